"""Rays in a cubic B-spline velocity field, with their derivatives.

A ray's state is (x, z, angle), the angle being from the upward vertical towards +x. With e the ray's normal,

    dx/dt = v sin(angle),   dz/dt = -v cos(angle),   d angle/dt = -e . grad v

A field is ``(coefficients, x0, z0, dx, dz)``: cell (i, j) starts at (x0 + i dx, z0 + j dz) and is shaped by
``coefficients[i : i + 4, j : j + 4]``. Outside the cells the velocity is that of the nearest edge.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from daskseis.kernels.jit import inner, kernel

STATE = 12
"""x, z and angle, then their 3 x 3 derivatives by the same at the ray's start."""


@inner
def _basis(position: float, size: float, cells: int) -> Any:
    """The cell that holds `position`, and its four splines' values, slopes and curvatures."""
    scaled = position / size
    rate = 1 / size if 0 <= scaled <= cells else 0.0
    scaled = min(scaled, cells) if scaled > 0 else 0.0
    cell = min(int(scaled), cells - 1)
    u = scaled - cell
    w = 1 - u
    square = rate * rate
    return (
        cell,
        (w * w * w / 6, 2 / 3 - u * u * (1 - u / 2), 2 / 3 - w * w * (1 - w / 2), u * u * u / 6),
        (-w * w / 2 * rate, u * (3 / 2 * u - 2) * rate, w * (2 - 3 / 2 * w) * rate, u * u / 2 * rate),
        (w * square, (3 * u - 2) * square, (3 * w - 2) * square, u * square),
    )


@inner
def _velocity(field: Any, x: float, z: float) -> tuple[float, float, float, float, float, float]:
    """The velocity, and its first and second derivatives."""
    coefficients, x0, z0, dx, dz = field
    i, across, across_slope, across_bend = _basis(x - x0, dx, coefficients.shape[0] - 3)
    j, down, down_slope, down_bend = _basis(z - z0, dz, coefficients.shape[1] - 3)
    v = vx = vz = vxx = vxz = vzz = 0.0
    for a in range(4):
        value = slope = bend = 0.0
        for b in range(4):
            value += coefficients[i + a, j + b] * down[b]
            slope += coefficients[i + a, j + b] * down_slope[b]
            bend += coefficients[i + a, j + b] * down_bend[b]
        v += across[a] * value
        vx += across_slope[a] * value
        vz += across[a] * slope
        vxx += across_bend[a] * value
        vxz += across_slope[a] * slope
        vzz += across[a] * bend
    return v, vx, vz, vxx, vxz, vzz


@inner
def _rates(field: Any, state: np.ndarray, out: np.ndarray) -> None:
    """The state's time derivative, then the velocity and its gradient."""
    v, vx, vz, vxx, vxz, vzz = _velocity(field, state[0], state[1])
    out[STATE], out[STATE + 1], out[STATE + 2] = v, vx, vz
    sin, cos = np.sin(state[2]), np.cos(state[2])
    out[0], out[1], out[2] = v * sin, -v * cos, -(vx * cos + vz * sin)
    for column in range(3):
        x, z, angle = state[3 + column], state[6 + column], state[9 + column]
        faster = vx * x + vz * z
        out[3 + column] = faster * sin + v * cos * angle
        out[6 + column] = -faster * cos + v * sin * angle
        out[9 + column] = (
            (vx * sin - vz * cos) * angle - (vxx * x + vxz * z) * cos - (vxz * x + vzz * z) * sin
        )


@kernel
def trace(field: Any, starts: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Follow rays from `starts`, rows of (x, z, angle, duration), by fourth-order Runge-Kutta.

    Returns the states as (ray, step + 1, STATE), and at each ray's end their time derivatives followed by
    v, dv/dx and dv/dz.
    """
    paths, final = np.zeros((len(starts), steps + 1, STATE)), np.zeros((len(starts), STATE + 3))
    trial, rate = np.zeros(STATE), np.zeros(STATE + 3)
    for ray in range(len(starts)):
        for k in range(3):
            paths[ray, 0, k], paths[ray, 0, 3 + 4 * k] = starts[ray, k], 1.0
        dt = starts[ray, 3] / steps
        for step in range(steps + 1):
            for k in range(STATE):
                trial[k] = paths[ray, step, k]
            for stage in range(4):
                _rates(field, trial, rate)
                if step == steps:
                    break
                weight, ahead = (dt / 6 if stage % 3 == 0 else dt / 3), (dt if stage == 2 else dt / 2)
                for k in range(STATE):
                    paths[ray, step + 1, k] += weight * rate[k] + paths[ray, step, k] / 4
                    trial[k] = paths[ray, step, k] + ahead * rate[k]
        for k in range(STATE + 3):
            final[ray, k] = rate[k]
    return paths, final


@kernel
def sensitivity(
    field: Any, paths: np.ndarray, durations: np.ndarray, weights: np.ndarray, direct: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Derivatives of one number per group of rays by the coefficients, as a CSR matrix's three arrays.

    `paths` is (group, ray, node, STATE) with an even number of steps. The number is the sum over the group
    of ``weights . (x, z, angle) + direct * v``, all taken at each ray's end. A change of velocity on the way
    is carried to the end by the ray's propagator, and these are added up by Simpson's rule.
    """
    coefficients, x0, z0, dx, dz = field
    groups, rays, nodes, _ = paths.shape
    width = coefficients.shape[1]
    room = groups * min(coefficients.size, 16 * rays * nodes)
    values, columns, ends = np.empty(room), np.empty(room, np.int32), np.zeros(groups + 1, np.int32)
    slots = np.full(coefficients.size, -1)
    used = 0
    for group in range(groups):
        for ray in range(rays):
            last, w = paths[group, ray, nodes - 1], weights[group, ray]
            p = w[0] * last[3] + w[1] * last[6] + w[2] * last[9]
            q = w[0] * last[4] + w[1] * last[7] + w[2] * last[10]
            r = w[0] * last[5] + w[1] * last[8] + w[2] * last[11]
            for node in range(nodes):
                s = paths[group, ray, node]
                # (p, q, r) times the inverse of the propagator, by Cramer's rule.
                by_x = _determinant(p, q, r, s[6], s[7], s[8], s[9], s[10], s[11])
                by_z = _determinant(s[3], s[4], s[5], p, q, r, s[9], s[10], s[11])
                by_angle = _determinant(s[3], s[4], s[5], s[6], s[7], s[8], p, q, r)
                scale = (
                    durations[group, ray]
                    / (3 * nodes - 3)
                    * (2 + 2 * (node % 2) if node % (nodes - 1) else 1)
                )
                scale /= _determinant(s[3], s[4], s[5], s[6], s[7], s[8], s[9], s[10], s[11])
                sin, cos = np.sin(s[2]) * scale, np.cos(s[2]) * scale
                by_v = by_x * sin - by_z * cos + (direct[group, ray] if node == nodes - 1 else 0.0)
                i, across, across_slope, _ = _basis(s[0] - x0, dx, coefficients.shape[0] - 3)
                j, down, down_slope, _ = _basis(s[1] - z0, dz, width - 3)
                for a in range(4):
                    for b in range(4):
                        column = (i + a) * width + j + b
                        if slots[column] < ends[group]:
                            slots[column], columns[used], values[used] = used, column, 0.0
                            used += 1
                        turn = across_slope[a] * down[b] * cos + across[a] * down_slope[b] * sin
                        values[slots[column]] += by_v * across[a] * down[b] - by_angle * turn
        ends[group + 1] = used
    return values[:used].copy(), columns[:used].copy(), ends


@inner
def _determinant(
    a: float, b: float, c: float, d: float, e: float, f: float, g: float, h: float, i: float
) -> float:
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)

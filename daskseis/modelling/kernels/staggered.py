"""Time steps of velocity and stress on a staggered grid, in 2-D or 3-D. `elastic` prepares the tables."""

from __future__ import annotations

from typing import Any

import numpy as np

from daskseis.kernels.jit import inner, kernel
from daskseis.kernels.simd import LANES, load, splat, store
from daskseis.modelling.kernels import denormals

SPECIAL = 4
"""Levels under a free surface that have their own depth derivative."""
TAPS = 5
HALO = 2
# Each half step trails the one before by this many levels, the furthest that a derivative reaches.
_LAG = 3


@kernel
def advance(
    state: np.ndarray,
    material: np.ndarray,
    grid: tuple[int, int, int],
    tables: Any,
    layers: Any,
    free: bool,
    emitter: Any,
    emitting_half: int,
    signal: np.ndarray,
) -> None:
    """Take one step for each value of `signal`, in one sweep down the grid."""
    setting = denormals.flush()
    starts, indices, weights = emitter
    flat = state.reshape(-1)
    for front in range(grid[0] + 2 * signal.size * _LAG):
        for stage in range(2 * signal.size):
            level = front - stage * _LAG
            if 0 <= level < grid[0]:
                _update(state, material, grid, tables, layers, free, stage % 2, level)
                if stage % 2 == emitting_half:
                    for entry in range(starts[level], starts[level + 1]):
                        flat[indices[entry]] += weights[entry] * signal[stage // 2]
    denormals.restore(setting)


@inner
def _update(
    state: np.ndarray,
    material: np.ndarray,
    grid: tuple[int, int, int],
    tables: Any,
    layers: Any,
    free: bool,
    stresses: int,
    level: int,
) -> None:
    """Half a step on one level: the velocities, or else the stresses. Derivatives go line by line."""
    terms, offsets, weights = tables
    absorbers, kept, clear, starts, memories, lines = layers
    ndim, columns, longest = len(clear), grid[2], kept.shape[1]
    field = state.shape[1] * state.shape[2] * state.shape[3]
    cursor = stresses * memories.shape[1] + starts[level]
    for row in range(grid[1]):
        start = ((level + HALO) * state.shape[2] + row + HALO * (ndim - 2)) * state.shape[3] + LANES
        for component in range(ndim):
            for axis in range(ndim):
                term = component * ndim + axis
                half, at, line = (
                    terms[stresses, term, 1],
                    terms[stresses, term, 0] * field + start,
                    term * columns,
                )
                kind = ndim + level if axis == 0 and free and level < SPECIAL else axis
                tap = (kind * 2 + half) * TAPS
                o, w = offsets.flat, weights.flat
                o0, o1, o2, o3, o4 = (
                    at + o[tap],
                    at + o[tap + 1],
                    at + o[tap + 2],
                    at + o[tap + 3],
                    at + o[tap + 4],
                )
                w0, w1, w2, w3, w4 = w[tap], w[tap + 1], w[tap + 2], w[tap + 3], w[tap + 4]
                for x in range(0, columns, LANES):
                    slope = w0 * load(state, o0 + x) + w1 * load(state, o1 + x)
                    store(lines, line + x, slope + w2 * load(state, o2 + x) + w3 * load(state, o3 + x))
                if w4 != 0:
                    for x in range(0, columns, LANES):
                        store(lines, line + x, load(lines, line + x) + w4 * load(state, o4 + x))
                node = level if axis == 0 else row
                if axis == ndim - 1:
                    profile = (axis * 2 + half) * 2 * longest
                    for side in (range(0, clear[axis, 0], LANES), range(clear[axis, 1], columns, LANES)):
                        for x in side:
                            slope = load(lines, line + x)
                            memory = load(absorbers, profile + x) * slope
                            memory += load(absorbers, profile + longest + x) * load(memories, cursor)
                            store(memories, cursor, memory)
                            store(lines, line + x, slope + memory)
                            cursor += LANES
                elif not clear[axis, 0] <= node < clear[axis, 1]:
                    a, b = absorbers[axis, half, 0, node], absorbers[axis, half, 1, node]
                    for x in range(0, columns, LANES):
                        slope = load(lines, line + x)
                        memory = a * slope + b * load(memories, cursor)
                        store(memories, cursor, memory)
                        store(lines, line + x, slope + memory)
                        cursor += LANES

        lame = (len(material) - 2) * field
        # Vertical stress on the free surface stays zero, and plane stress accounts for the vertical strain.
        first = 1 if free and level == 0 else 0
        for x in range(0, columns, LANES):
            at, keep = start + x, kept[0, level] * kept[1, row] * load(kept, 2 * longest + x)
            if not stresses:
                for i in range(ndim):
                    force = splat(0)
                    for j in range(ndim):
                        force += load(lines, (i * ndim + j) * columns + x)
                    moved = load(state, i * field + at) + load(material, i * field + at) * force
                    store(state, i * field + at, keep * moved)
                continue
            swelling = splat(0)
            for i in range(first, ndim):
                swelling += load(lines, i * (ndim + 1) * columns + x)
            swelling *= load(material, lame + at)
            for i in range(first, ndim):
                stretch = load(material, lame + field + at) * load(lines, i * (ndim + 1) * columns + x)
                target = (ndim + i) * field + at
                store(state, target, keep * (load(state, target) + swelling + stretch))
            pair = ndim
            for i in range(ndim):
                for j in range(i + 1, ndim):
                    strain = load(lines, (i * ndim + j) * columns + x) + load(
                        lines, (j * ndim + i) * columns + x
                    )
                    target = (ndim + pair) * field + at
                    store(
                        state,
                        target,
                        keep * (load(state, target) + load(material, pair * field + at) * strain),
                    )
                    pair += 1


@kernel
def kinetic_energy(state: np.ndarray, material: np.ndarray, bounds: np.ndarray) -> float:
    """The sum of squared velocity over buoyancy, between the stored `bounds` (axis, 2) of the model."""
    setting = denormals.flush()
    total, ndim = 0.0, len(bounds)
    for field in range(ndim):
        for level in range(bounds[0, 0], bounds[0, 1]):
            for row in range(bounds[1, 0], bounds[1, 1]) if ndim == 3 else range(1):
                velocity = state[field, level, row, bounds[-1, 0] : bounds[-1, 1]]
                buoyancy = material[field, level, row, bounds[-1, 0] : bounds[-1, 1]]
                line = np.float32(0)
                for x in range(velocity.size):
                    line += velocity[x] / buoyancy[x] * velocity[x]
                total += np.float64(line)
    denormals.restore(setting)
    return total

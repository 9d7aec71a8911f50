"""The 2-D acoustic wave equation, eighth order in space, inside a perfectly matched layer.

The layer is that of Pasalic and McGarry (2010) for the second-order equation.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse

from daskseis.kernels import aligned
from daskseis.kernels.jit import inner, kernel
from daskseis.kernels.simd import LANES, load, store
from daskseis.modelling.kernels import denormals, wavegrid
from daskseis.modelling.kernels.leapfrog import Clock
from daskseis.modelling.kernels.shuffles import straddle

LAYER = wavegrid.Layer(14)
_SECOND = np.array([-205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560])
_FIRST = np.array([4 / 5, -1 / 5, 4 / 105, -1 / 280])
_HALO = 4
_COURANT = 0.95  # The share of the longest stable step that is taken.
# Each step trails the one before by this many rows, so that several pass over rows that are still in cache.
_BAND = 2 * _HALO
# The fields: pressure at even and odd steps, (velocity dt)^2, and two memories of the layer for each axis.
_FIELDS = 7
_SPEED, _SLOPE_Z, _CURVE_Z, _SLOPE_X, _CURVE_X = range(2, _FIELDS)
# Compiled code cannot be interrupted, so it comes back after about this much work.
_UPDATES_PER_CALL = 10**8


def memory(axes: list[wavegrid.Axis]) -> int:
    """The bytes that a shot needs."""
    return 4 * (_FIELDS + 2) * math.prod(wavegrid.storage_shape(axes, _HALO))


def stable_step(fastest: float, spacing: np.ndarray) -> float:
    """A time step just inside the limit of stability."""
    largest = 2 * np.abs(_SECOND).sum() - abs(_SECOND[0])
    return float(_COURANT * 2 / (fastest * np.sqrt(largest * np.sum(1 / spacing**2))))


def solve(
    velocity: np.ndarray,
    axes: list[wavegrid.Axis],
    clock: Clock,
    source: np.ndarray,
    receivers: np.ndarray,
    signal: np.ndarray,
    frequency: float,
) -> np.ndarray:
    """Pressure (receiver, reading) from a source that emits `signal`; `velocity` covers the whole grid."""
    shape = wavegrid.storage_shape(axes, _HALO)
    state = aligned.zeros(_FIELDS, *shape)
    state[_SPEED][wavegrid.interior(axes, _HALO)] = (velocity * np.float32(clock.dt)) ** 2
    down, across = axes
    free = down.before == 0

    def stations(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nodes, weights = down.interpolation(points[:, 0], 2 * _HALO)
        if free:  # Pressure is odd about the surface.
            nodes, weights = np.abs(nodes), weights * np.sign(nodes)
        return wavegrid.footprint(
            [(nodes, weights), across.interpolation(points[:, 1], 2 * _HALO)], shape, _HALO
        )

    _, index, weights = stations(source[np.newaxis])
    weights = weights * state[_SPEED].ravel()[index] / (down.spacing * across.spacing)
    emitter = wavegrid.by_depth(index, weights, shape, _HALO)
    station, index, weights = stations(receivers)
    reader = scipy.sparse.csr_array(
        (weights.astype(np.float32), (station, index)), (len(receivers), math.prod(shape))
    )
    stencils = tuple(
        tuple(np.r_[_SECOND / axis.spacing**2, _FIRST / axis.spacing].astype(np.float32)) for axis in axes
    )
    layers = tuple(axis.absorber(float(velocity.max()), frequency, clock.dt) for axis in axes)
    # The layer's memory is differentiated, so it is felt a stencil's reach further in.
    clear = tuple(
        (int(inside[0]) + _HALO if axis.before else 0, int(inside[-1]) + 1 - _HALO)
        for axis in axes
        for inside in [np.flatnonzero(axis.depth() == 0)]
    )
    readings = np.empty((clock.readings, len(receivers)), np.float32)
    scheme = (stencils, layers, clear, free, emitter, signal)
    table = (reader.indptr.astype(np.int64), reader.indices.astype(np.int64), reader.data)
    batch = 1 + _UPDATES_PER_CALL // (velocity.size * clock.every)
    for done in range(0, clock.readings, batch):
        _record(state, done * clock.every, clock.every, scheme, table, readings[done : done + batch])
    return readings.T


@inner
def _column(state: np.ndarray, at: int, stride: int) -> Any:
    """The vector at `at`, and those 1 to 4 rows after and before it."""
    one, two, three, four = stride, 2 * stride, 3 * stride, 4 * stride
    after = load(state, at + one), load(state, at + two), load(state, at + three), load(state, at + four)
    before = load(state, at - one), load(state, at - two), load(state, at - three), load(state, at - four)
    return load(state, at), after, before


@inner
def _row(state: np.ndarray, at: int) -> Any:
    """The vector at `at`, and those 1 to 4 nodes after and before it."""
    a, b, c = load(state, at - LANES), load(state, at), load(state, at + LANES)
    after = straddle(b, c, 1), straddle(b, c, 2), straddle(b, c, 3), straddle(b, c, 4)
    return b, after, (straddle(a, b, 15), straddle(a, b, 14), straddle(a, b, 13), straddle(a, b, 12))


@inner
def _slope(nodes: Any, c: Any) -> Any:
    _, after, before = nodes
    near = c[5] * (after[0] - before[0]) + c[6] * (after[1] - before[1])
    return near + c[7] * (after[2] - before[2]) + c[8] * (after[3] - before[3])


@inner
def _curvature(nodes: Any, c: Any) -> Any:
    here, after, before = nodes
    near = c[0] * here + c[1] * (after[0] + before[0]) + c[2] * (after[1] + before[1])
    return near + c[3] * (after[2] + before[2]) + c[4] * (after[3] + before[3])


@inner
def _remember(state: np.ndarray, at: int, derivative: Any, a: Any, b: Any) -> Any:
    remembered = a * derivative + b * load(state, at)
    store(state, at, remembered)
    return remembered


@inner
def _leap(state: np.ndarray, now: int, new: int, speed: int, laplacian: Any) -> None:
    """The new pressure replaces that of the step before."""
    store(state, new, 2 * load(state, now) - load(state, new) + load(state, speed) * laplacian)


@kernel
def _record(state: np.ndarray, step: int, every: int, scheme: Any, table: Any, readings: np.ndarray) -> None:
    """Fill `readings`, with `every` steps before each. `table` is the receivers' sparse matrix."""
    setting = denormals.flush()
    starts, indices, weights = table
    for reading in readings:
        _advance(state, step, step + every, scheme)
        step += every
        pressure = state[step % 2].reshape(-1)
        for receiver in range(reading.size):
            total = np.float32(0)
            for entry in range(starts[receiver], starts[receiver + 1]):
                total += weights[entry] * pressure[indices[entry]]
            reading[receiver] = total
    denormals.restore(setting)


@kernel
def _advance(state: np.ndarray, first: int, last: int, scheme: Any) -> None:
    """Take the steps from `first` to `last` in one sweep down the grid."""
    stencils, layers, clear, free, emitter, signal = scheme
    (cz, cx), (layer_z, layer_x), ((top, bottom), (left, right)) = stencils, layers, clear
    starts, indices, weights = emitter
    rows, columns, stride = layer_z.shape[1], layer_x.shape[1], state.shape[2]
    field, flat = state.shape[1] * stride, state.reshape(-1)
    left, right = -(-left // LANES) * LANES, right // LANES * LANES
    right = max(left, right)
    for front in range(-_BAND, rows + (last - first) * _BAND, _BAND):
        for step in range(first, last):
            now, new = step % 2 * field, (step + 1) % 2 * field
            band = front - (step - first) * _BAND
            for row in range(max(band + _HALO, 0), min(band + _HALO + _BAND, rows)):
                a, b, start = layer_z[0, row], layer_z[1, row], (row + _HALO) * stride + LANES
                for at in range(start, start + (columns if a != 0 else 0), LANES):
                    _remember(flat, _SLOPE_Z * field + at, _slope(_column(flat, now + at, stride), cz), a, b)
            for row in range(max(band, 0), min(band + _BAND, rows)):
                start = (row + _HALO) * stride + LANES
                for side in (range(0, left, LANES), range(right, columns, LANES)):
                    for x in side:
                        ax, bx = load(layer_x, x), load(layer_x, columns + x)
                        slope = _slope(_row(flat, now + start + x), cx)
                        _remember(flat, _SLOPE_X * field + start + x, slope, ax, bx)
            for row in range(max(band, 0), min(band + _BAND, rows)):
                a, b, start = layer_z[0, row], layer_z[1, row], (row + _HALO) * stride + LANES
                absorbing = row < top or row >= bottom
                plain = left if absorbing else right
                for at in range(start + left, start + plain, LANES):
                    zz = _curvature(_column(flat, now + at, stride), cz)
                    xx = _curvature(_row(flat, now + at), cx)
                    _leap(flat, now + at, new + at, _SPEED * field + at, zz + xx)
                for side in (range(0, left, LANES), range(plain, columns, LANES)):
                    for x in side:
                        at = start + x
                        zz = _curvature(_column(flat, now + at, stride), cz)
                        xx = _curvature(_row(flat, now + at), cx)
                        if absorbing:
                            zz += _slope(_column(flat, _SLOPE_Z * field + at, stride), cz)
                            zz += _remember(flat, _CURVE_Z * field + at, zz, a, b)
                        if x < left or x >= right:
                            ax, bx = load(layer_x, x), load(layer_x, columns + x)
                            xx += _slope(_row(flat, _SLOPE_X * field + at), cx)
                            xx += _remember(flat, _CURVE_X * field + at, xx, ax, bx)
                        _leap(flat, now + at, new + at, _SPEED * field + at, zz + xx)
                for entry in range(starts[row], starts[row + 1]):
                    flat[new + indices[entry]] += weights[entry] * signal[step]
                if free and 0 < row <= _HALO:
                    for at in range(new + start, new + start + columns, LANES):
                        store(flat, at - 2 * row * stride, 0 - load(flat, at))

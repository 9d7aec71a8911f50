"""The common-reflection-surface operator, and the semblance of traces along it.

The operator has three coefficients: the zero-offset `slope` p, and the `bend` A and `moveout` B that
multiply the squares of the midpoint shift m and the half offset h in t^2. Times are in samples of the search
table, and distances in any one unit.

The vector lanes hold the semblance window. Each trace of the table is stored as interleaved phases, so the
sixteen samples around any time are one contiguous load.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from daskseis.kernels import simd
from daskseis.kernels.jit import inner, kernel
from daskseis.kernels.simd import LANES
from daskseis.kernels.summation import fetch

CENTRE = LANES // 2
"""The lane that lies on the operator."""
MARGIN = LANES + 1
"""Zero columns before and after each phase of the table."""
_TAPER = (np.cos(np.pi * (np.arange(LANES) - CENTRE) / LANES) ** 2).astype(np.float32)
# Traces are scaled to unit power; a window this much weaker holds only rounding errors.
_SILENCE = 1e-9
# At eight lanes to the period, a central difference is about this share of the derivative.
_DIFFERENCE_GAIN = 0.85
# Loads the diagonal of a 3 x 3 system that is singular where the aperture holds one midpoint or one offset.
_LOADED = 1.0001
# The weight left to a trace past the end of the record.
_PAST_THE_END = 0.25

# Rows of the work array, which describes the traces inside the aperture.
SHIFT, HALF, WEIGHT, _BY_SLOPE, _BY_BEND, _BY_MOVEOUT = range(6)


@kernel
def workspace(traces: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Room for an aperture: its geometry, each trace's start in the table, fetch positions, and sums."""
    size = traces + LANES
    return (
        np.zeros((6, size), np.float32),
        np.zeros(size, np.int64),
        np.zeros(size, np.int32),
        np.zeros((20, LANES), np.float32),
    )


@inner
def _taper(distance: Any, limit: Any) -> Any:
    return min(1.0, 4 * (1.0 - abs(distance) / limit))


@kernel
def select(
    space: Any,
    stride: int,
    traces: Any,
    first: int,
    last: int,
    centre: float,
    reach: float,
    half_limit: float,
) -> int:
    """Fill `space` with those of the traces `first` to `last` that lie in the aperture, and count them."""
    work, starts = space[0], space[1]
    midpoint, half = traces
    count = 0
    for trace in range(first, last):
        shift = midpoint[trace] - centre
        if abs(shift) < reach and half[trace] < half_limit:
            work[SHIFT, count], work[HALF, count] = shift, half[trace]
            work[WEIGHT, count] = _taper(shift, reach) * _taper(half[trace], half_limit)
            starts[count] = trace * stride
            count += 1
    for spare in range(count, count + LANES):
        work[SHIFT, spare] = work[HALF, spare] = work[WEIGHT, spare] = 0
    return count


@inner
def _operator(t0: Any, slope: Any, bend: Any, moveout: Any, m: Any, h: Any) -> Any:
    """Time on the non-hyperbolic operator, and its derivatives by the three coefficients."""
    convex = simd.maximum(bend, 0)
    before, after = m - h, m + h
    middle, early, late = t0 + slope * m, t0 + slope * before, t0 + slope * after
    left, right = early * early + convex * before * before, late * late + convex * after * after
    root = simd.sqrt(left * right) + 1e-6
    square = middle * middle + (2 * bend - convex) * m * m + (2 * moveout + slope * slope - convex) * h * h
    time = simd.sqrt(simd.maximum(0.5 * (square + root), 1e-6))
    scale, inverse = 0.5 / time, 0.5 / root
    by_slope = middle * m + slope * h * h + (early * before * right + late * after * left) * inverse
    curved = 0.5 * (m * m - h * h + (before * before * right + after * after * left) * inverse)
    by_bend = curved + simd.at_most(bend, 0) * (m * m - curved)
    return time, by_slope * scale, by_bend * scale, h * h * scale


@inner
def _locate(table: np.ndarray, places: np.ndarray, at: int, time: Any) -> Any:
    """Store where each trace's window starts, and return how much later than `time` its centre is."""
    _, phases, columns = table.shape
    nearest = simd.floor(time + 0.5)
    inside = simd.minimum(simd.maximum(nearest, CENTRE * phases), (columns - CENTRE - 1) * phases)
    column = simd.floor((inside + 0.5) * (1 / phases))
    simd.store_whole(places, at, (inside - column * phases) * columns + column - CENTRE)
    return nearest - time


@inner
def _ratio(sums: np.ndarray, total: Any) -> Any:
    """Semblance, from the weighted stack in row 0 and the weighted squares in row 1."""
    power = energy = np.float32(0)
    for lane in range(LANES):
        power += _TAPER[lane] * sums[0, lane] * sums[0, lane]
        energy += _TAPER[lane] * sums[1, lane]
    return power / (total * (energy + _SILENCE * total) + 1e-30)


@kernel
def semblance(
    table: np.ndarray,
    origin: float,
    space: Any,
    count: int,
    t0: float,
    slope: float,
    bend: float,
    moveout: float,
) -> float:
    """Semblance of the selected traces along one operator. Time zero is at position `origin` of the table."""
    return _semblance(table, origin, space, count, t0, slope, bend, moveout)


@inner
def _semblance(
    table: np.ndarray,
    origin: float,
    space: Any,
    count: int,
    t0: float,
    slope: float,
    bend: float,
    moveout: float,
) -> float:
    work, starts, places, sums = space
    size = work.shape[1]
    p, a, b = simd.splat(slope), simd.splat(bend), simd.splat(moveout)
    for at in range(0, count, LANES):
        time = _operator(t0, p, a, b, simd.load(work, at), simd.load(work, HALF * size + at))[0]
        _locate(table, places, at, time + origin)
    stack = energy = simd.splat(0)
    total = np.float32(0)
    for trace in range(np.uint64(count)):
        window = simd.load(table, starts[trace] + places[trace])
        weighted = window * work[WEIGHT, trace]
        stack += weighted
        energy += weighted * window
        total += work[WEIGHT, trace]
    simd.store(sums, 0, stack)
    simd.store(sums, LANES, energy)
    return _ratio(sums, total)


@inner
def _accumulate(table: np.ndarray, origin: float, space: Any, count: int, t0: float, point: Any) -> None:
    """One pass over the traces for all that a Gauss-Newton step needs.

    With w the weights, d the windows, J the operator's derivatives and e its rounding, the rows of sums are
    w d, w d d, w J d (3), w, w J (3), w J J (6), w e and w J e (3).
    """
    work, starts, places, sums = space
    size = work.shape[1]
    for row in range(5, 19):
        simd.store(sums, row * LANES, simd.splat(0))
    p, a, b = simd.splat(point[0]), simd.splat(point[1]), simd.splat(point[2])
    for at in range(0, count, LANES):
        time, j, k, n = _operator(t0, p, a, b, simd.load(work, at), simd.load(work, HALF * size + at))
        late = _locate(table, places, at, time + origin)
        w = simd.load(work, WEIGHT * size + at)
        wj, wk, wn = w * j, w * k, w * n
        simd.store(work, _BY_SLOPE * size + at, wj)
        simd.store(work, _BY_BEND * size + at, wk)
        simd.store(work, _BY_MOVEOUT * size + at, wn)
        _add(sums, 5, w, wj, wk, wn)
        _add(sums, 9, wj * j, wj * k, wj * n, wk * k)
        _add(sums, 13, wk * n, wn * n, w * late, wj * late)
        _add(sums, 16, simd.splat(0), wk * late, wn * late, simd.splat(0))
    stack = energy = first = second = third = simd.splat(0)
    for trace in range(np.uint64(count)):
        window = simd.load(table, starts[trace] + places[trace])
        weighted = window * work[WEIGHT, trace]
        stack += weighted
        energy += weighted * window
        first += window * work[_BY_SLOPE, trace]
        second += window * work[_BY_BEND, trace]
        third += window * work[_BY_MOVEOUT, trace]
    simd.store(sums, 0, stack)
    simd.store(sums, LANES, energy)
    simd.store(sums, 2 * LANES, first)
    simd.store(sums, 3 * LANES, second)
    simd.store(sums, 4 * LANES, third)


@inner
def _add(sums: np.ndarray, row: int, first: Any, second: Any, third: Any, fourth: Any) -> None:
    at = row * LANES
    simd.store(sums, at, simd.load(sums, at) + first)
    simd.store(sums, at + LANES, simd.load(sums, at + LANES) + second)
    simd.store(sums, at + 2 * LANES, simd.load(sums, at + 2 * LANES) + third)
    simd.store(sums, at + 3 * LANES, simd.load(sums, at + 3 * LANES) + fourth)


@kernel
def _total(sums: np.ndarray, row: int) -> float:
    total = 0.0
    for lane in range(LANES):
        total += sums[row, lane]
    return total


@kernel
def _dot(sums: np.ndarray, left: int, right: int) -> float:
    total = 0.0
    for lane in range(LANES):
        total += _TAPER[lane] * np.float64(sums[left, lane]) * sums[right, lane]
    return total


@kernel
def _solve(matrix: Any, first: float, second: float, third: float) -> tuple[float, float, float]:
    """Solve a symmetric 3 x 3 system, given as its upper triangle."""
    a, b, c, d, e, f = matrix
    i, j, k = d * f - e * e, c * e - b * f, b * e - c * d
    inverse = 1 / (a * i + b * j + c * k)
    mixed = b * c - a * e
    return (
        (i * first + j * second + k * third) * inverse,
        (j * first + (a * f - c * c) * second + mixed * third) * inverse,
        (k * first + mixed * second + (a * d - b * b) * third) * inverse,
    )


@kernel
def align(table: np.ndarray, origin: float, space: Any, count: int, t0: float, point: Any) -> Any:
    """A Gauss-Newton step from the coefficients `point` that lines the traces up with their own stack.

    Returns the semblance at `point`, the step, the RMS time shift that it makes, and the event's amplitude
    at the centre of the aperture (by linear regression) over its mean amplitude.
    """
    _accumulate(table, origin, space, count, t0, point)
    sums, phases = space[3], table.shape[1]
    row, slant = np.int64(0), np.int64(19)  # Typed, so that each helper is compiled once.
    total, power = _total(sums, row + 5), _dot(sums, row, row)
    if not power > _SILENCE * total * total:
        return 0.0, (0.0, 0.0, 0.0), 0.0, 0.0
    # The stack's time derivative, less its part along the stack: amplitude changes must not pass for shifts.
    sums[slant, 0] = 0
    sums[slant, LANES - 1] = sums[0, LANES - 1] - sums[0, LANES - 2]
    for lane in range(1, LANES - 1):
        sums[slant, lane] = 0.5 * (sums[0, lane + 1] - sums[0, lane - 1])
    along = _dot(sums, slant, row) / power
    for lane in range(LANES):
        sums[slant, lane] -= along * sums[0, lane]
    delay = -_DIFFERENCE_GAIN * phases * total / (_dot(sums, slant, slant) + 1e-6 * power)

    j, k, n = _total(sums, row + 6), _total(sums, row + 7), _total(sums, row + 8)
    late = _total(sums, row + 15) / total
    jj, kk, nn = _total(sums, row + 9), _total(sums, row + 12), _total(sums, row + 14)
    matrix = (
        _LOADED * jj - j * j / total + 1e-12,
        _total(sums, row + 10) - j * k / total,
        _total(sums, row + 11) - j * n / total,
        _LOADED * kk - k * k / total + 1e-12,
        _total(sums, row + 13) - k * n / total,
        _LOADED * nn - n * n / total + 1e-12,
    )
    first = delay * _dot(sums, row + 2, slant) + _total(sums, row + 16) - j * late
    second = delay * _dot(sums, row + 3, slant) + _total(sums, row + 17) - k * late
    third = delay * _dot(sums, row + 4, slant) + _total(sums, row + 18) - n * late
    step = _solve(matrix, first, second, third)
    shift = np.sqrt(abs(step[0] * first + step[1] * second + step[2] * third) / total)
    trend = _solve(
        matrix,
        total * _dot(sums, row + 2, row) / power - j,
        total * _dot(sums, row + 3, row) / power - k,
        total * _dot(sums, row + 4, row) / power - n,
    )
    return _ratio(sums, total), step, shift, 1 - (trend[0] * j + trend[1] * k + trend[2] * n) / total


@kernel
def stack(
    rows: np.ndarray,
    origin: float,
    scale: float,
    traces: Any,
    first: int,
    last: int,
    centre: float,
    curves: np.ndarray,
    out: np.ndarray,
) -> None:
    """The weighted mean along each output sample's operator, of rows from `summation.prepare`.

    The rows of `curves` are t0, the three coefficients, and the midpoint and half-offset apertures; they and
    `out` are padded to whole vectors. Time t lies at position ``origin + scale * t`` of a row.
    """
    midpoint, half = traces
    size, end = curves.shape[1], rows.shape[-1] - 3
    for at in range(0, size, LANES):
        t0, slope = simd.load(curves, at), simd.load(curves, size + at)
        bend, moveout = simd.load(curves, 2 * size + at), simd.load(curves, 3 * size + at)
        across, down = 4 / simd.load(curves, 4 * size + at), 4 / simd.load(curves, 5 * size + at)
        total = weights = simd.splat(0)
        for trace in range(first, last):
            m, h = simd.splat(midpoint[trace] - centre), simd.splat(half[trace])
            position = origin + scale * _operator(t0, slope, bend, moveout, m, h)[0]
            weight = simd.minimum(simd.maximum(4 - simd.absolute(m) * across, 0), 1)
            weight *= simd.minimum(simd.maximum(4 - h * down, 0), 1)
            total += weight * fetch(rows, trace, position)
            # Past the end of the record a trace fades from the mean, so that the last few do not rule it.
            weights += weight * simd.maximum(simd.at_most(position, end), _PAST_THE_END)
        simd.store(out, at, total / simd.maximum(weights, 1e-6))

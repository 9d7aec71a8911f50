r"""First arrivals where velocity depends on depth alone, by tracing rays.

Velocity is linear within each layer and may jump between layers, so a ray is a chain of circular arcs. It
keeps its apparent velocity $u$, and $dt/dx = 1/u$ along the travel-time curve, so a few rays give the whole
curve by Hermite interpolation. The first arrival is the earliest of the direct rays, the rays that turn
above or below both ends, and the head waves that leave any of those where it runs level.

A *side* is the ground above or below the station, as (node, 2): the distance from the station, from zero
up, and the velocity there. Its *rows* are the rising distances at which times are wanted.
"""

from __future__ import annotations

import numpy as np

from daskseis.kernels.jit import inner, kernel

_DISTANCE, _VELOCITY = 0, 1
_OFFSET, _TIME, _SLOPE = 0, 1, 2

# Rays are spaced evenly in asinh(tan(angle)), or in acosh(u / velocity) where they turn. Hermite's error goes
# as the fourth power of the step, and these keep it near 1e-4 of the time. The last direct ray is within a
# thousandth of a radian of level.
_DIRECT_STEP, _DIRECT_RAYS, _TURNING_STEP = 0.25, 32, 0.05
_ROUNDING = 1e-9


def mean_slowness(
    depths: np.ndarray, speeds: np.ndarray, station: float, z: np.ndarray, step: float, count: int
) -> np.ndarray:
    """Time over distance, as float32 (z, offset), from a station at depth `station`.

    Offset number k is ``step * k**2``, as time over distance changes fastest near the station.
    `depths` never fall, and one is repeated where velocity jumps. The end velocities hold beyond them.
    """
    down = np.asarray(z, np.float64) - station
    sides = [_side(depths - station, speeds, down), _side((station - depths)[::-1], speeds[::-1], -down)]
    table = np.empty((down.size, count), np.float32)
    for wanted, near, far in ((down >= 0, *sides), (down < 0, *sides[::-1])):
        if wanted.any():
            rows, back = np.unique(np.abs(down[wanted]), return_inverse=True)
            table[wanted] = _solve(near, far, rows, float(step), count)[back]
    return table


def _side(distances: np.ndarray, speeds: np.ndarray, rows: np.ndarray) -> np.ndarray:
    beyond = distances > 0
    side = np.empty((beyond.sum() + 2, 2))
    side[0] = 0, np.interp(0, distances, speeds)
    side[1:-1, _DISTANCE], side[1:-1, _VELOCITY] = distances[beyond], speeds[beyond]
    side[-1] = max(side[-2, _DISTANCE], rows.max()), side[-2, _VELOCITY]
    return side


@kernel
def _solve(near: np.ndarray, far: np.ndarray, rows: np.ndarray, step: float, count: int) -> np.ndarray:
    """Mean slowness (row, offset) to rows on the `near` side."""
    times = np.full((rows.size, count), np.inf)
    last, rays = np.zeros((rows.size, 3)), np.empty((rows.size, 3))
    layer, fastest = 0, near[0, _VELOCITY]
    sines = np.tanh(np.arange(_DIRECT_RAYS) * _DIRECT_STEP)
    for row in range(rows.size):
        while near[layer + 1, _DISTANCE] < rows[row]:
            layer += 1
            fastest = max(fastest, near[layer, _VELOCITY])
        limit = max(fastest, _velocity_at(near, layer, rows[row]))
        for ray in range(_DIRECT_RAYS):
            _trace(near, sines[ray] / limit, rows, row, row + 1, rays)
            _join(times, step, last, rays, row, ray > 0)
            if rays[row, _OFFSET] > step * count**2:
                break
    for toward in (True, False):
        _turning(times, step, near if toward else far, near, toward, rows, last, rays)
        for row in range(rows.size):
            _run_level(times, step, last, row)
            last[row, _OFFSET] = np.inf
    table = np.empty(times.shape, np.float32)
    for row in range(rows.size):
        for k in range(count):
            table[row, k] = np.float32(times[row, k]) / np.sqrt(
                np.float32(rows[row] ** 2 + (step * k * k) ** 2)
            )
    if rows[0] == 0:
        table[0, 0] = 1 / near[0, _VELOCITY]
    return table


@kernel
def _turning(
    times: np.ndarray,
    step: float,
    side: np.ndarray,
    near: np.ndarray,
    toward: bool,
    rows: np.ndarray,
    last: np.ndarray,
    rays: np.ndarray,
) -> None:
    """Add the rays that turn on `side`, which is the rows' own side if `toward`."""
    turn, half = np.zeros(1), np.empty((1, 3))
    record, reached = 0.0, -1.0
    for layer in range(len(side) - 1):
        upper, lower = side[layer, _VELOCITY], side[layer + 1, _VELOCITY]
        top, thickness = side[layer, _DISTANCE], side[layer + 1, _DISTANCE] - side[layer, _DISTANCE]
        first, fastest = max(record, upper), max(upper, lower)
        if fastest <= record * (1 + _ROUNDING):
            continue
        span = np.arccosh(fastest / first)
        steps = int(np.ceil(span / _TURNING_STEP))
        # Where velocity goes on rising from the layer before, that layer's last ray is this one's first.
        for ray in range(1 if upper == record and reached == top else 0, steps + 1):
            speed = fastest if ray == steps else first * np.cosh(span * ray / steps)
            reached = top + (thickness * (speed - upper) / (lower - upper) if lower > upper else 0)
            turn[0] = reached = side[layer + 1, _DISTANCE] if ray == steps and lower > upper else reached
            _trace(side, 1 / speed, turn, 0, 1, half)
            passed = _trace(near, 1 / speed, rows, 0, rows.size, rays)
            for row in range(passed):
                if toward and rows[row] > reached:
                    break
                for column in (_OFFSET, _TIME):
                    rays[row, column] = 2 * half[0, column] + (-1 if toward else 1) * rays[row, column]
                _join(times, step, last, rays, row, ray > 0)
        record = fastest


@inner
def _velocity_at(side: np.ndarray, layer: int, distance: float) -> float:
    top, thickness = side[layer, _DISTANCE], side[layer + 1, _DISTANCE] - side[layer, _DISTANCE]
    share = (distance - top) / thickness if thickness > 0 else 0.0
    return side[layer, _VELOCITY] + share * (side[layer + 1, _VELOCITY] - side[layer, _VELOCITY])


@inner
def _trace(side: np.ndarray, slope: float, rows: np.ndarray, start: int, stop: int, rays: np.ndarray) -> int:
    """Follow a ray from the station through rows `start` to `stop`; the first row that it does not reach."""
    layer, offset, time = 0, 0.0, 0.0
    for row in range(start, stop):
        while True:
            whole = side[layer + 1, _DISTANCE] < rows[row]
            end = side[layer + 1, _DISTANCE] if whole else rows[row]
            thickness, across, taken = end - side[layer, _DISTANCE], 0.0, 0.0
            if thickness > 0:
                upper, lower = side[layer, _VELOCITY], _velocity_at(side, layer, end)
                if max(upper, lower) * slope > 1 + _ROUNDING:
                    return row
                cosines = np.sqrt(max(1 - (slope * upper) ** 2, 0)) + np.sqrt(
                    max(1 - (slope * lower) ** 2, 0)
                )
                across = slope * thickness * (upper + lower) / max(cosines, _ROUNDING)
                taken = np.sqrt((across**2 + thickness**2) / (upper * lower))
                if upper != lower:
                    bend = taken * abs(lower - upper) / (2 * thickness)
                    taken *= np.arcsinh(bend) / bend if bend > 1 / 8 else 1 - bend**2 / 6 + 3 * bend**4 / 40
            if not whole:
                break
            layer, offset, time = layer + 1, offset + across, time + taken
        rays[row, _OFFSET], rays[row, _TIME], rays[row, _SLOPE] = offset + across, time + taken, slope
    return stop


@inner
def _join(times: np.ndarray, step: float, last: np.ndarray, rays: np.ndarray, row: int, linked: bool) -> None:
    """Offer the curve from a row's `last` ray to its new one, or else the last one's head wave."""
    start, width = last[row, _OFFSET], rays[row, _OFFSET] - last[row, _OFFSET]
    if not (linked and width >= 0):
        _run_level(times, step, last, row)
    elif width > 0 and start < step * times.shape[1] ** 2:
        time, slope = last[row, _TIME], last[row, _SLOPE]
        mean, after = (rays[row, _TIME] - time) / width, rays[row, _SLOPE]
        square, cube = (3 * mean - 2 * slope - after) / width, (slope + after - 2 * mean) / width**2
        stop = min(np.sqrt(max(rays[row, _OFFSET], 0) / step) + 1, times.shape[1])
        for k in range(np.uint64(np.ceil(np.sqrt(max(start, 0) / step))), np.uint64(stop)):
            x = step * k * k - start
            times[row, k] = min(times[row, k], time + x * (slope + x * (square + x * cube)))
    for column in range(3):
        last[row, column] = rays[row, column]


@inner
def _run_level(times: np.ndarray, step: float, last: np.ndarray, row: int) -> None:
    """Offer the head wave of a row's `last` ray: the same path, with a stretch added where it runs level."""
    start, time, slope = last[row, _OFFSET], last[row, _TIME], last[row, _SLOPE]
    if slope > 0 and start < step * times.shape[1] ** 2:
        for k in range(np.uint64(np.ceil(np.sqrt(max(start, 0) / step))), np.uint64(times.shape[1])):
            times[row, k] = min(times[row, k], time + (step * k * k - start) * slope)

"""Sums of traces along diffraction curves that are named by their apex time."""

from __future__ import annotations

from typing import Any

import numpy as np

from daskseis.kernels import simd
from daskseis.kernels.jit import inner, kernel
from daskseis.kernels.simd import LANES
from daskseis.kernels.summation import PAD, add_fetched, window_starts

_WIDE = 4 * LANES


@inner
def _curve(apex: Any, moveout: float, lift: float, legs: int, parabola: bool) -> Any:
    """Arrival times for apex times, of which `legs` of the path lengthen.

    `moveout` is (distance / velocity)^2, and `lift` is the trace's height above the apex's, over velocity.
    """
    if parabola:
        return apex + lift * legs + (moveout * legs) / simd.maximum(apex, 1e-6)
    fixed, down = apex * (1 - legs / 2), apex * 0.5 + lift
    return fixed + simd.sqrt(down * down + moveout) * legs


@kernel
def any_spacing(
    rows: np.ndarray,
    distance: np.ndarray,
    lift: np.ndarray,
    weight: np.ndarray,
    apex: np.ndarray,
    start: float,
    legs: int,
    parabola: bool,
    sums: np.ndarray,
) -> None:
    """Add into `sums` (apex, part, time). `distance`, `lift` and `weight` are (apex, trace).

    Distances are travel times, and all times are in prepared samples. `apex` fills whole vectors.
    """
    vectors = apex.size // LANES
    middles = np.zeros(-(-vectors // LANES) * LANES, np.float32)
    windows = np.zeros(middles.size, np.int32)
    for k in range(vectors):
        middles[k] = (apex[k * LANES] + apex[(k + 1) * LANES - 1]) / 2
    for point in range(len(sums)):
        total = sums[point]
        for trace in range(len(rows)):
            share, moveout, height = weight[point, trace], distance[point, trace] ** 2, lift[point, trace]
            if share > 0 and distance[point, trace] * legs - start < rows.shape[2] * (1 + parabola):
                for slot in range(0, middles.size, LANES):
                    middle = _curve(simd.load(middles, slot), moveout, height, legs, parabola) + (PAD - start)
                    simd.store_whole(windows, slot, window_starts(rows, middle))
                for k in range(vectors):
                    position = _curve(simd.load(apex, k * LANES), moveout, height, legs, parabola) + (
                        PAD - start
                    )
                    add_fetched(total, k * LANES, rows, trace, position, windows[k], share)


@kernel
def even_spacing(
    row: np.ndarray,
    spacing: float,
    first: int,
    reach: int,
    apex: np.ndarray,
    start: float,
    legs: int,
    parabola: bool,
    sums: np.ndarray,
) -> None:
    """The same for one part `row` (trace, position), already weighted, into `sums` (apex, time).

    Apex j lies at trace ``first + j``, and uses traces up to `reach` away. The moveout is the same at every
    apex, so with traces as the last axis each vector serves sixteen apexes and nothing is gathered.
    """
    count, length = row.shape
    width = count + 2 * _WIDE
    turned = np.zeros((length, width), np.float32)
    turned[:, _WIDE:-_WIDE] = row.T
    total, position = np.empty((LANES, _WIDE), np.float32), np.empty(LANES, np.float32)
    for left in range(0, len(sums), _WIDE):
        centre = first + left
        for slot in range(0, apex.size, LANES):
            total[:] = 0
            for lag in range(max(-reach, 1 - _WIDE - centre), min(reach + 1, count - centre)):
                times = _curve(simd.load(apex, slot), (lag * spacing) ** 2, np.float32(0), legs, parabola) + (
                    PAD - start
                )
                simd.store(position, 0, simd.minimum(simd.maximum(times, 0), length - PAD))
                for lane in range(LANES):
                    whole = np.int32(position[lane])
                    if whole < length - PAD:
                        fraction = position[lane] - np.float32(whole)
                        at = whole * width + _WIDE + centre + lag
                        for step in range(0, _WIDE, LANES):
                            here, after = simd.load(turned, at + step), simd.load(turned, at + width + step)
                            value = here + (after - here) * fraction
                            simd.store(
                                total, lane * _WIDE + step, simd.load(total, lane * _WIDE + step) + value
                            )
            for point in range(min(_WIDE, len(sums) - left)):
                for lane in range(LANES):
                    sums[left + point, slot + lane] = total[lane, point]

"""Sums of traces along first-arrival times, for several grounds at once.

Points come in patches of four columns by four depths, one to a vector, so that the sixteen lanes read
neighbouring samples. Each station's times to a run of patches are worked out once, and then serve all its
traces, whose sums stay in registers. In plain NumPy, for one ground and trace::

    sums += weight * np.interp(times[source] + times[receiver], record_times, trace)
"""

from __future__ import annotations

import numpy as np

from daskseis.kernels import simd
from daskseis.kernels.jit import kernel
from daskseis.kernels.simd import LANES
from daskseis.kernels.summation import PAD, fetch_close, window_starts

SIDE = 4
RUN = LANES * LANES
"""Points worked on together: as many patches as a vector has lanes."""

ROW, SOURCE, RECEIVER = 0, 1, 2
"""The columns of `links`: a trace's place among the prepared rows, and its two stations."""


@kernel
def add_traces(
    sums: np.ndarray,
    rows: np.ndarray,
    links: np.ndarray,
    weights: np.ndarray,
    stations: np.ndarray,
    table_of: np.ndarray,
    tables: np.ndarray,
    rates: np.ndarray,
    points: np.ndarray,
    step: float,
    start: float,
    aperture: float,
    scratch: np.ndarray,
) -> None:
    """Add traces to `sums` (run, ground, part, point); the parts are as in `beams`.

    `points` is (run, 4, point): x, y, z and the number of the depth. `tables` is (table, ground, ...), where
    one ground may stand for all, and `rates` (ground) turn its seconds into prepared samples. With a `step`,
    a table holds mean slowness as from `layered`; with none, it holds times by run and point. `scratch` has
    room for `RUN` values, four times for each station.
    """
    count, parts, nodes = len(stations), sums.shape[2], tables.shape[3]
    legs, distances, places, levels = 0, count * RUN, 2 * count * RUN, 3 * count * RUN
    centres, windows = np.empty((count, LANES), np.float32), np.empty((len(links), LANES), np.int32)
    limit, shift, bounded = np.float32(aperture**2), np.float32((PAD - start) / 2), aperture < np.inf
    for run in range(len(points)):
        here, top = run * 4 * RUN, points[run, 3, 0]
        for station in range(count):
            for slot in range(0, RUN, LANES):
                east = simd.load(points, here + slot) - stations[station, 0]
                north = simd.load(points, here + RUN + slot) - stations[station, 1]
                down = simd.load(points, here + 2 * RUN + slot) - stations[station, 2]
                level, at = east * east + north * north, station * RUN + slot
                simd.store(scratch, levels + at, level)
                if step > 0:
                    node = simd.minimum(simd.sqrt(simd.sqrt(level) * (1 / step)), nodes - 2)
                    depth = simd.load(points, here + 3 * RUN + slot) - top
                    simd.store(scratch, places + at, depth * nodes + node)
                    simd.store(scratch, distances + at, simd.sqrt(level + down * down))
        for ground in range(rates.size):
            for station in range(count):
                table = (
                    (table_of[station] * tables.shape[1] + ground % tables.shape[1]) * tables.shape[2] * nodes
                )
                for slot in range(0, RUN, LANES):
                    at = station * RUN + slot
                    if step > 0:
                        time = simd.interpolate(
                            tables, table + int(top) * nodes, simd.load(scratch, places + at)
                        )
                        time = time * simd.load(scratch, distances + at)
                    else:
                        time = simd.load(tables, table + run * RUN + slot)
                    simd.store(scratch, legs + at, time * rates[ground] + shift)
                for patch in range(LANES):  # Opposite corners give a patch's middle.
                    at = legs + station * RUN + patch * LANES
                    centres[station, patch] = (scratch[at] + scratch[at + LANES - 1]) / 2
            for trace in range(len(links)):
                middle = simd.load(centres, links[trace, SOURCE] * LANES)
                middle = middle + simd.load(centres, links[trace, RECEIVER] * LANES)
                simd.store_whole(windows, trace * LANES, window_starts(rows, middle))
            for patch in range(LANES):
                slot = patch * LANES
                real = imaginary = energy = simd.splat(0)
                for trace in range(len(links)):
                    row, first = links[trace, ROW] * rows.shape[1], windows[trace, patch]
                    source, receiver = links[trace, SOURCE] * RUN + slot, links[trace, RECEIVER] * RUN + slot
                    position = simd.load(scratch, legs + source) + simd.load(scratch, legs + receiver)
                    weight = simd.splat(weights[trace])
                    if bounded:
                        weight = weight * simd.at_most(simd.load(scratch, levels + receiver), limit)
                    value = fetch_close(rows, row, position, first)
                    real = real + weight * value
                    if parts > 1:
                        other = fetch_close(rows, row + 1, position, first)
                        imaginary = imaginary + weight * other
                        if parts > 2:
                            energy = energy + weight * (value * value + other * other)
                at = (run * rates.size + ground) * parts * RUN + slot
                simd.store(sums, at, simd.load(sums, at) + real)
                if parts > 1:
                    simd.store(sums, at + RUN, simd.load(sums, at + RUN) + imaginary)
                if parts > 2:
                    simd.store(sums, at + 2 * RUN, simd.load(sums, at + 2 * RUN) + energy)

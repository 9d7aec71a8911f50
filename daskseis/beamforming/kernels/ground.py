"""Sums of traces along first-arrival times, for several grounds at once.

Points come in patches of four columns by four depths, one to a vector, so that the sixteen lanes read
neighbouring samples. Each station's times to a run of patches are worked out once, and then serve all its
traces, whose sums stay in registers. In plain NumPy, for one ground and trace::

    sums += weight * np.interp(times[source] + times[receiver], record_times, trace)
"""

from __future__ import annotations

import numpy as np

from daskseis.kernels import simd
from daskseis.kernels.jit import inner, kernel
from daskseis.kernels.simd import LANES, WINDOW
from daskseis.kernels.summation import PAD, fetch_close, window_start

SIDE = 4
RUN = LANES * LANES
"""Points worked on together: as many patches as a vector has lanes."""

ROW, SOURCE, RECEIVER = 0, 1, 2
"""The columns of `links`: a trace's place among the prepared rows, and its two stations."""
X, Y, Z, STRIP = 0, 1, 2, 3
"""The fields of `points`. A strip is four depths."""
_LEG, _LEVEL, _DISTANCE, _PLACE = 0, 1, 2, 3
_BASE, _SPILLS = 0, 1
FIELDS = 4
"""How many fields of scratch a station needs, at each point and at each patch."""
_HALF = WINDOW // 2 - 1
"""The share of a window that each of a trace's two legs may span."""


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
    by_point: np.ndarray,
    by_patch: np.ndarray,
    nodes: np.ndarray,
    windows: np.ndarray,
) -> None:
    """Add traces to `sums` (part, ground, run, point); the parts are as in `beams`.

    `points` is (field, run, point). `tables` is (table, ground, ...), where one ground may stand for all, and
    `rates` (ground) turn its seconds into prepared samples. With a `step`, a table holds mean slowness as
    from `layered`, by strip and then by offset and depth, with a `WINDOW` to spare. With none, it holds times
    by run and point. The rest is scratch: (field, station, point), (field, station, patch), and int32
    (station, patch) and (trace, patch).
    """
    length = rows.shape[2]
    for run in range(points.shape[1]):
        for station in range(len(stations)):
            _place(by_point, nodes, station, stations, points, run, step, tables.shape[3])
        for ground in range(rates.size):
            rate, own, shift = rates[ground], ground % tables.shape[1], np.float32((PAD - start) / 2)
            for station in range(len(stations)):
                table = (table_of[station] * tables.shape[1] + own) * tables.shape[2]
                _legs(by_point, by_patch, station, tables, table, nodes, run, step, rate, shift)
            spills = _SPILLS * by_patch.shape[1] * LANES
            for trace in range(len(links)):
                source, receiver = links[trace, SOURCE] * LANES, links[trace, RECEIVER] * LANES
                first = simd.load(by_patch, source) + simd.load(by_patch, receiver)
                spilt = simd.load(by_patch, spills + source) + simd.load(by_patch, spills + receiver)
                fits = simd.at_most(spilt, 0) * simd.at_most(0, first) * simd.at_most(first, length - WINDOW)
                simd.store_whole(windows, trace * LANES, simd.maximum((first + 1) * fits - 1, -1))
            at = (ground * points.shape[1] + run) * RUN
            _add_run(sums, at, rows, links, weights, by_point, by_patch, windows, aperture)


@inner
def _place(
    by_point: np.ndarray,
    nodes: np.ndarray,
    station: int,
    stations: np.ndarray,
    points: np.ndarray,
    run: int,
    step: float,
    length: int,
) -> None:
    """A station's distances to a run, and the places of those points in its table.

    Places count from a patch's entry in `nodes`, whose bits are inverted if they overflow a window.
    """
    field, axis = by_point.shape[1] * RUN, points.shape[1] * RUN
    for patch in range(LANES):
        here, at = run * RUN + patch * LANES, station * RUN + patch * LANES
        east = simd.load(points, X * axis + here) - stations[station, X]
        north = simd.load(points, Y * axis + here) - stations[station, Y]
        down = simd.load(points, Z * axis + here) - stations[station, Z]
        level = east * east + north * north
        simd.store(by_point, _LEVEL * field + at, level)
        if step > 0:
            simd.store(by_point, _DISTANCE * field + at, simd.sqrt(level + down * down))
            node = simd.minimum(simd.sqrt(simd.sqrt(level) * (1 / step)), (length - WINDOW) // SIDE - 2)
            depth = simd.lane_numbers() - simd.floor(simd.lane_numbers() * (1 / SIDE)) * SIDE
            # Short of the next node, so that rounding cannot carry a place over to the next depth.
            place = simd.floor(node) * SIDE + depth + simd.minimum(node - simd.floor(node), 1 - 1 / 1024)
            simd.store(by_point, _PLACE * field + at, place)
            first = by_point[_PLACE, station, patch * LANES]
            for column in range(SIDE, LANES, SIDE):
                first = min(first, by_point[_PLACE, station, patch * LANES + column])
            place = place - np.floor(first)
            simd.store(by_point, _PLACE * field + at, place)
            start = int(points[STRIP, run, patch * LANES]) * length + int(first)
            nodes[station, patch] = start if simd.fits_window(place, 0, WINDOW - SIDE) else ~start


@inner
def _legs(
    by_point: np.ndarray,
    by_patch: np.ndarray,
    station: int,
    tables: np.ndarray,
    table: int,
    nodes: np.ndarray,
    run: int,
    step: float,
    rate: float,
    shift: float,
) -> None:
    """A station's times to a run, in samples after a whole number for each patch."""
    field, mine = by_point.shape[1] * RUN, station * RUN
    if step > 0:
        firsts, table = nodes[station], table * tables.shape[3]
        for patch in range(np.uint64(LANES)):
            at, first = mine + np.int64(patch) * LANES, firsts[patch]
            place = simd.load(by_point, _PLACE * field + at)
            if first >= 0:
                slowness = simd.interpolate_within(tables, table + first, place, SIDE)
            else:
                whole, first = simd.floor(place), table + ~first
                near, far = (
                    simd.interpolate(tables, first, whole),
                    simd.interpolate(tables, first + SIDE, whole),
                )
                slowness = near + (far - near) * (place - whole)
            simd.store(by_point, at, slowness * simd.load(by_point, _DISTANCE * field + at) * rate + shift)
    else:
        for slot in range(0, RUN, LANES):
            simd.store(by_point, mine + slot, simd.load(tables, (table + run) * RUN + slot) * rate + shift)
    # Opposite corners give a patch's middle.
    patches = simd.lane_numbers() * LANES
    corners = simd.interpolate(by_point, mine, patches) + simd.interpolate(
        by_point, mine + LANES - 1, patches
    )
    simd.store(by_patch, station * LANES, simd.floor((corners - (_HALF - 1)) * (1 / 2)))
    bases, least, most = by_patch[_BASE, station], simd.splat(0), simd.splat(0)
    for patch in range(np.uint64(LANES)):
        at = mine + np.int64(patch) * LANES
        leg = simd.load(by_point, at) - bases[patch]
        simd.store(by_point, at, leg)
        least, most = simd.minimum(least, leg), simd.maximum(most, leg)
    fits = simd.fits_window(simd.floor(least), 0, _HALF) and simd.fits_window(most, 0, _HALF)
    simd.store(by_patch, (_SPILLS * by_patch.shape[1] + station) * LANES, simd.splat(not fits))


@inner
def _add_run(
    sums: np.ndarray,
    at: int,
    rows: np.ndarray,
    links: np.ndarray,
    weights: np.ndarray,
    by_point: np.ndarray,
    by_patch: np.ndarray,
    windows: np.ndarray,
    aperture: float,
) -> None:
    parts, length, part = len(sums), rows.shape[2], sums.size // len(sums)
    levels, limit, plain = _LEVEL * by_point.shape[1] * RUN, np.float32(aperture**2), aperture == np.inf
    for patch in range(np.uint64(LANES)):
        slot, done = np.int64(patch) * LANES, 0
        real = imaginary = energy = simd.splat(0)
        if plain and parts == 2:  # The usual case has a loop of its own, which is twice as fast.
            for trace in range(np.uint64(len(links))):
                if windows[trace, patch] < 0:
                    break
                first, done = links[trace, ROW] * 2 * length + windows[trace, patch], done + 1
                place = simd.load(by_point, links[trace, SOURCE] * RUN + slot)
                place = place + simd.load(by_point, links[trace, RECEIVER] * RUN + slot)
                real = real + simd.interpolate_within(rows, first, place, 1) * weights[trace]
                imaginary = (
                    imaginary + simd.interpolate_within(rows, first + length, place, 1) * weights[trace]
                )
        for trace in range(np.uint64(done), np.uint64(len(links))):
            row, first = links[trace, ROW] * rows.shape[1], windows[trace, patch]
            source, receiver = links[trace, SOURCE], links[trace, RECEIVER]
            place = simd.load(by_point, source * RUN + slot) + simd.load(by_point, receiver * RUN + slot)
            weight = simd.at_most(simd.load(by_point, levels + receiver * RUN + slot), limit) * weights[trace]
            if first >= 0:
                value = other = simd.interpolate_within(rows, row * length + first, place, 1)
                if parts > 1:
                    other = simd.interpolate_within(rows, (row + 1) * length + first, place, 1)
            else:
                base = by_patch[_BASE, source, patch] + by_patch[_BASE, receiver, patch]
                window = window_start(rows, base + _HALF)
                value = other = fetch_close(rows, row, place + base, window)
                if parts > 1:
                    other = fetch_close(rows, row + 1, place + base, window)
            real, imaginary = real + weight * value, imaginary + weight * other
            if parts > 2:
                energy = energy + weight * (value * value + other * other)
        here = at + slot
        simd.store(sums, here, simd.load(sums, here) + real)
        if parts > 1:
            simd.store(sums, here + part, simd.load(sums, here + part) + imaginary)
        if parts > 2:
            simd.store(sums, here + 2 * part, simd.load(sums, here + 2 * part) + energy)

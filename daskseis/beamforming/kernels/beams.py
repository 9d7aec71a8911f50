"""Sums of traces along diffraction curves, t = (|source - p| + |p - receiver|) / v.

All kernels add into ``sums`` (part, velocity, column, z), whose parts are the real beam, then the imaginary
beam, then the energy, as far as asked for. ``traces`` is (trace, 7): source x, y, z, receiver x, y, z and
weight. ``columns`` is (2, column): the x and y of each vertical line of the grid.
"""

from __future__ import annotations

import numpy as np

from daskseis.beamforming.kernels import tiles
from daskseis.kernels import simd
from daskseis.kernels.jit import inner, kernel
from daskseis.kernels.simd import LANES
from daskseis.kernels.summation import PAD, add_fetched, aligned, fetch_close, window_start, window_starts

_TILE, _SMALL_TILE = 150, 28
"""Sides of tiles: with many velocities, enough to repay the tables; with one, in the first cache."""
_TABLED_POINTS = 512 * LANES
_GROUP = 8
"""Traces added per pass over a tile's sums."""
_ROW = 2 * LANES


@kernel
def one_velocity(
    sums: np.ndarray,
    which: int,
    rows: np.ndarray,
    traces: np.ndarray,
    columns: np.ndarray,
    z: np.ndarray,
    rate: float,
    start: float,
    aperture: float,
) -> None:
    """Fill velocity number `which`. A path of length d is read at position ``d * rate - start``."""
    parts = sums.shape[0]
    limit, shift = np.float32(aperture**2), np.float32(PAD - start)
    for tile in tiles.cut(columns.shape[1], z.size, _SMALL_TILE):
        points = tiles.list_points(columns, z, tile)
        box, size, centres = tiles.bounds(points), points.shape[1], tiles.patch_centres(points)
        total, leg = aligned(parts * size).reshape(parts, size), aligned(size)
        centre_leg, windows = aligned(centres.shape[1]), aligned(centres.shape[1]).view(np.int32)
        known = -1
        for trace in range(len(traces)):
            near, across = tiles.reach(box, traces, trace, 3, 3)[0], tiles.reach(box, traces, trace, 3, 2)[0]
            earliest = (near + tiles.reach(box, traces, trace, 0, 3)[0]) * rate + shift
            if earliest > rows.shape[2] or across > aperture:
                continue
            coincide = tiles.same_place(traces, trace, 0, trace, 3)
            if not coincide and (known < 0 or not tiles.same_place(traces, trace, 0, known, 0)):
                tiles.source_leg(points, traces, trace, leg)
                tiles.source_leg(centres, traces, trace, centre_leg)
                known = trace
            x, y, depth, weight = traces[trace, 3], traces[trace, 4], traces[trace, 5], traces[trace, 6]
            # Knowing each patch's window beforehand, the reads need not wait for its square roots.
            for slot in range(0, windows.size, LANES):
                back = tiles.distance(centres, slot, x, y, depth)[0]
                middle = (back + (back if coincide else simd.load(centre_leg, slot))) * rate + shift
                simd.store_whole(windows, slot, window_starts(rows, middle))
            for patch in range(size // LANES):
                slot = patch * LANES
                back, level = tiles.distance(points, slot, x, y, depth)
                position = (back + (back if coincide else simd.load(leg, slot))) * rate + shift
                share = simd.at_most(level, limit) * weight
                add_fetched(total, slot, rows, trace, position, windows[patch], share)
        for part in range(parts):
            tiles.put(sums[part, which : which + 1], tile, total[part], 0, 1)


@inner
def _tabulate(
    table: np.ndarray,
    at: int,
    raw: np.ndarray,
    rows: np.ndarray,
    row: int,
    rates: np.ndarray,
    shift: float,
    first: int,
    count: int,
) -> None:
    """Write `count` table rows, from path number `first`, for sixteen of the lanes. `raw` is scratch room."""
    # Neighbouring paths read neighbouring samples, and neighbouring velocities do not.
    for step in range(0, count + 2, LANES):
        paths = simd.lane_numbers() + (first - 1 + step)
        for lane in range(LANES):
            window = window_start(rows, (first + step + LANES // 2) * rates[lane] + shift)
            values = fetch_close(rows, row, paths * rates[lane] + shift, window)
            simd.store(raw, (step + lane) * LANES, values)
        simd.transpose(raw, step * LANES)
    before, here = simd.load(raw, 0), simd.load(raw, LANES)
    for step in range(count):
        after = simd.load(raw, (step + 2) * LANES)
        # Interpolating linearly between rows adds on average a twelfth of the second difference.
        simd.store(table, at + step * _ROW, here * (7 / 6) - (before + after) * (1 / 12))
        before, here = here, after


@inner
def _add_rows(total: np.ndarray, at: int, table: np.ndarray, index: np.ndarray, shares: np.ndarray) -> None:
    for lane in range(LANES):
        here = at + lane * _ROW
        low, high = simd.load(total, here), simd.load(total, here + LANES)
        next_low = next_high = simd.splat(0)
        for member in range(_GROUP):
            row = index[member * LANES + lane]
            this, following = shares[member * _ROW + lane], shares[member * _ROW + LANES + lane]
            low = low + simd.load(table, row) * this
            high = high + simd.load(table, row + LANES) * this
            next_low = next_low + simd.load(table, row + _ROW) * following
            next_high = next_high + simd.load(table, row + _ROW + LANES) * following
        simd.store(total, here, low + next_low)
        simd.store(total, here + LANES, high + next_high)


@inner
def _add_energy(
    energy: np.ndarray, at: int, table: np.ndarray, index: np.ndarray, shares: np.ndarray
) -> None:
    for lane in range(LANES):
        total = simd.load(energy, at + lane * LANES)
        for member in range(_GROUP):
            row = index[member * LANES + lane]
            this, following = shares[member * _ROW + lane], shares[member * _ROW + LANES + lane]
            if this + following > 0:
                real = simd.load(table, row) * this + simd.load(table, row + _ROW) * following
                imaginary = (
                    simd.load(table, row + LANES) * this + simd.load(table, row + _ROW + LANES) * following
                )
                total = total + (real * real + imaginary * imaginary) * (np.float32(1) / (this + following))
        simd.store(energy, at + lane * LANES, total)


@kernel
def many_velocities(
    sums: np.ndarray,
    which: int,
    rows: np.ndarray,
    traces: np.ndarray,
    columns: np.ndarray,
    z: np.ndarray,
    rate: np.ndarray,
    start: float,
    aperture: float,
) -> None:
    """Fill up to 32 velocities from number `which`, or up to 16 if the traces are analytic.

    Path length does not depend on velocity. So each trace is resampled into a table [path length, velocity];
    one square root per point and trace then serves every velocity, and the inner loop is contiguous.
    """
    parts, analytic = sums.shape[0], rows.shape[1] == 2
    # One table row per prepared sample at the slowest velocity.
    density = rate.max()
    rates = np.ones(_ROW, np.float32)
    for lane in range(rate.size):
        rates[lane] = rate[lane] / density
        if analytic:
            rates[LANES + lane] = rates[lane]
    limit, shift = np.float32(aperture**2), np.float32(PAD - start)
    silent = int((rows.shape[2] + start) * density / rate.min()) + 2  # From this row on, all are zero.
    index, shares = aligned(_GROUP * LANES).view(np.int32), aligned(_GROUP * _ROW)
    members = np.zeros((_GROUP, 8), np.float32)

    for tile in tiles.cut(columns.shape[1], z.size, _TILE):
        points = tiles.list_points(columns, z, tile)
        box, size = tiles.bounds(points), points.shape[1]
        diagonal = np.sqrt(sum([(box[1, axis] - box[0, axis]) ** 2 for axis in range(3)]))
        room = max(min(int(2 * diagonal * density), silent), 0) + 6
        table, total = aligned(_GROUP * room * _ROW), aligned(size * _ROW)
        energy, leg = aligned(size * LANES if parts > 2 else 0), aligned(size)
        raw, trace, known = aligned((room + 2 + LANES) * LANES), 0, -1
        while trace < len(traces):
            # Gather traces that share a source, or that each have their receiver at their source.
            count, coincide = 0, False
            while count < _GROUP and trace < len(traces):
                near, far = tiles.reach(box, traces, trace, 3, 3)
                source_near, source_far = tiles.reach(box, traces, trace, 0, 3)
                first = int(min((near + source_near) * density, silent)) - 1
                if first < silent - 1 and tiles.reach(box, traces, trace, 3, 2)[0] <= aperture:
                    together = tiles.same_place(traces, trace, 0, trace, 3)
                    same_source = known >= 0 and tiles.same_place(traces, trace, 0, known, 0)
                    if count and not (together if coincide else same_source):
                        break
                    if count == 0:
                        coincide = together
                        if not together and not same_source:
                            tiles.source_leg(points, traces, trace, leg)
                            known = trace
                    length = min(int(min((far + source_far) * density, silent)) + 3 - first, room)
                    for half in range(2):
                        row = 2 * trace + half if analytic else trace
                        at = count * room * _ROW + half * LANES
                        _tabulate(table, at, raw, rows, row, rates[half * LANES :], shift, first, length)
                    for field in range(4):
                        members[count, field] = traces[trace, 3 + field]
                    members[count, 4], members[count, 5] = first, length - 2
                    count += 1
                trace += 1
            shares[:] = 0
            index[:] = 0
            for slot in range(0, size if count else 0, LANES):
                out = simd.load(leg, slot)
                for m in range(count):
                    back, level = tiles.distance(points, slot, members[m, 0], members[m, 1], members[m, 2])
                    position = (back + (back if coincide else out)) * np.float32(density) - members[m, 4]
                    position = simd.minimum(simd.maximum(position, 0), members[m, 5])
                    whole, weight = simd.floor(position), simd.at_most(level, limit) * members[m, 3]
                    following = (position - whole) * weight
                    simd.store_whole(index, m * LANES, (whole + m * room) * _ROW)
                    simd.store(shares, m * _ROW, weight - following)
                    simd.store(shares, m * _ROW + LANES, following)
                _add_rows(total, slot * _ROW, table, index, shares)
                if parts > 2:
                    _add_energy(energy, slot * LANES, table, index, shares)
        for part in range(parts):
            source, width = (energy, LANES) if part == 2 else (total, _ROW)
            tiles.put(sums[part, which : which + rate.size], tile, source, (part == 1) * LANES, width)


@kernel
def weight_within(traces: np.ndarray, columns: np.ndarray, aperture: float) -> np.ndarray:
    """For each column, the summed weight of the traces whose receivers are within the aperture."""
    total, limit = np.zeros(columns.shape[1], np.float32), np.float32(aperture**2)
    for trace in range(len(traces)):
        x, y, weight = traces[trace, 3], traces[trace, 4], traces[trace, 6]
        for column in range(columns.shape[1]):
            if (columns[0, column] - x) ** 2 + (columns[1, column] - y) ** 2 <= limit:
                total[column] += weight
    return total


@kernel
def along_tables(
    sums: np.ndarray,
    rows: np.ndarray,
    numbers: np.ndarray,
    traces: np.ndarray,
    columns: np.ndarray,
    times: np.ndarray,
    start: float,
    aperture: float,
) -> None:
    """Add traces to `sums` (part, point) along tabled times (station, point), which are in prepared samples.

    `numbers` is (n, 3): a trace, and its source's and receiver's stations. Points, with their `columns`, fill
    whole vectors.
    """
    size, limit, flat = sums.shape[1], np.float32(aperture**2), times.ravel()
    for first in range(0, size, _TABLED_POINTS):
        for n in range(len(numbers)):
            trace, source, receiver = numbers[n, 0], numbers[n, 1] * size, numbers[n, 2] * size
            x, y, weight = traces[trace, 3], traces[trace, 4], traces[trace, 6]
            for slot in range(first, min(first + _TABLED_POINTS, size), LANES):
                east, north = simd.load(columns, slot) - x, simd.load(columns, size + slot) - y
                position = simd.load(times, source + slot) + simd.load(times, receiver + slot) + (PAD - start)
                middle = flat[source + slot + LANES // 2] + flat[receiver + slot + LANES // 2] + (PAD - start)
                share = simd.at_most(east * east + north * north, limit) * weight
                add_fetched(sums, slot, rows, trace, position, window_start(rows, middle), share)


@kernel
def measure(sums: np.ndarray, scale: np.ndarray, out: np.ndarray) -> None:
    """Amplitude, power or semblance, by the number of parts; `scale` (column) turns sums into means."""
    for which in range(sums.shape[1]):
        for column in range(sums.shape[2]):
            real, line, factor = sums[0, which, column], out[which, column], scale[column]
            if len(sums) == 1:
                for k in range(line.size):
                    line[k] = real[k] * factor
                continue
            imaginary = sums[1, which, column]
            for k in range(line.size):
                line[k] = (real[k] * factor) ** 2 + (imaginary[k] * factor) ** 2
            if len(sums) == 3:
                energy = sums[2, which, column]
                for k in range(line.size):
                    line[k] = min(line[k] / (energy[k] * factor), 1) if energy[k] * factor > 0 else 0

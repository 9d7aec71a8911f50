"""Sums of traces along diffraction curves, t = (|source - p| + |p - receiver|) / v.

All kernels add into ``sums`` (part, velocity, column, z), whose parts are the real beam, then the imaginary
beam, then the energy, as far as asked for. ``traces`` is (trace, 7): source x, y, z, receiver x, y, z and
weight. ``columns`` is (2, column): the x and y of each vertical line of the grid.

The grid is worked through in tiles whose sums stay in the processor's cache. A tile's points are listed in
patches of 4 x 4, so that the sixteen lanes read neighbouring samples.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from daskseis.kernels import simd
from daskseis.kernels.jit import inner, kernel
from daskseis.kernels.simd import LANES
from daskseis.kernels.summation import PAD, fetch, fetch_close

_STRIP = 4
_TILE, _SMALL_TILE = 100, 32
"""Sides of tiles that fit the second cache with 32 velocities, and the first with one."""
_GROUP = 8
"""Traces added per pass over a tile's sums."""
_ROW = 2 * LANES


@kernel
def _aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line; a vector that straddles two takes twice as long to load."""
    room = np.zeros(size + LANES, np.float32)
    skip = np.int64((64 - room.ctypes.data % 64) % 64) // 4
    return room[skip : skip + size]


@kernel
def _tiles(columns: int, depths: int, side: int) -> np.ndarray:
    """First column, column count, first depth and depth count of each tile."""
    down = -(-depths // side)
    across = -(-columns // (side * side // -(-depths // down)))
    tiles = np.empty((across * down, 4), np.int64)
    for i in range(across):
        for k in range(down):
            tile = tiles[i * down + k]
            tile[0], tile[2] = columns * i // across, depths * k // down
            tile[1], tile[3] = columns * (i + 1) // across - tile[0], depths * (k + 1) // down - tile[2]
    return tiles


@inner
def _slot(tile: np.ndarray, column: int, depth: int) -> int:
    """Where a tile's point is in its list."""
    return (depth // _STRIP * tile[1] + column) * _STRIP + depth % _STRIP


@kernel
def _points(columns: np.ndarray, z: np.ndarray, tile: np.ndarray) -> np.ndarray:
    """x, y and z of a tile's points, padded to whole vectors with copies."""
    count = -(-tile[3] // _STRIP) * _STRIP * tile[1]
    size = -(-count // LANES) * LANES
    points = _aligned(3 * size).reshape(3, size)
    for slot in range(size):
        strip, column = divmod(min(slot, count - 1) // _STRIP, tile[1])
        points[0, slot], points[1, slot] = columns[0, tile[0] + column], columns[1, tile[0] + column]
        points[2, slot] = z[tile[2] + min(strip * _STRIP + slot % _STRIP, tile[3] - 1)]
    return points


@kernel
def _bounds(points: np.ndarray) -> np.ndarray:
    box = np.empty((2, 3), np.float32)
    for axis in range(3):
        box[0, axis] = box[1, axis] = points[axis, 0]
        for value in points[axis]:
            box[0, axis], box[1, axis] = min(box[0, axis], value), max(box[1, axis], value)
    return box


@inner
def _reach(box: np.ndarray, traces: np.ndarray, trace: int, first: int, axes: int) -> tuple[float, float]:
    """The least and greatest distance to the box from the station in columns `first` onwards."""
    near = far = 0.0
    for axis in range(axes):
        below, above = box[0, axis] - traces[trace, first + axis], traces[trace, first + axis] - box[1, axis]
        near += max(below, above, 0.0) ** 2
        far += max(-below, -above) ** 2
    return np.sqrt(near), np.sqrt(far)


@inner
def _distance(points: np.ndarray, slot: int, x: float, y: float, z: float) -> tuple[Any, Any]:
    """Distance from a station to sixteen points, and the square of its horizontal part."""
    size = points.shape[1]
    east, north = simd.load(points, slot) - x, simd.load(points, size + slot) - y
    down = simd.load(points, 2 * size + slot) - z
    level = east * east + north * north
    return simd.root(level + down * down), level


@inner
def _same(traces: np.ndarray, one: int, first: int, other: int, second: int) -> bool:
    return (
        traces[one, first] == traces[other, second]
        and traces[one, first + 1] == traces[other, second + 1]
        and traces[one, first + 2] == traces[other, second + 2]
    )


@kernel
def _source_leg(points: np.ndarray, traces: np.ndarray, trace: int, out: np.ndarray) -> None:
    x, y, z = traces[trace, 0], traces[trace, 1], traces[trace, 2]
    for slot in range(0, points.shape[1], LANES):
        simd.store(out, slot, _distance(points, slot, x, y, z)[0])


@inner
def add_fetched(
    sums: np.ndarray, slot: int, rows: np.ndarray, trace: int, position: Any, weight: Any
) -> None:
    """Add one prepared trace, read at sixteen positions, to as many parts as `sums` (part, point) has."""
    parts, size = sums.shape
    real = fetch_close(rows, trace * rows.shape[1], position)
    simd.store(sums, slot, simd.load(sums, slot) + weight * real)
    if parts > 1:
        imaginary = fetch_close(rows, trace * 2 + 1, position)
        simd.store(sums, size + slot, simd.load(sums, size + slot) + weight * imaginary)
        if parts > 2:
            energy = weight * (real * real + imaginary * imaginary)
            simd.store(sums, 2 * size + slot, simd.load(sums, 2 * size + slot) + energy)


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
    for tile in _tiles(columns.shape[1], z.size, _SMALL_TILE):
        points = _points(columns, z, tile)
        box, size = _bounds(points), points.shape[1]
        total, leg = _aligned(parts * size).reshape(parts, size), _aligned(size)
        known = -1
        for trace in range(len(traces)):
            near, across = _reach(box, traces, trace, 3, 3)[0], _reach(box, traces, trace, 3, 2)[0]
            if (near + _reach(box, traces, trace, 0, 3)[0]) * rate + shift > rows.shape[
                2
            ] or across > aperture:
                continue
            coincide = _same(traces, trace, 0, trace, 3)
            if not coincide and (known < 0 or not _same(traces, trace, 0, known, 0)):
                _source_leg(points, traces, trace, leg)
                known = trace
            x, y, depth, weight = traces[trace, 3], traces[trace, 4], traces[trace, 5], traces[trace, 6]
            for slot in range(0, size, LANES):
                back, level = _distance(points, slot, x, y, depth)
                position = (back + (back if coincide else simd.load(leg, slot))) * rate + shift
                add_fetched(total, slot, rows, trace, position, simd.at_most(level, limit) * weight)
        for part in range(parts):
            for column in range(tile[1]):
                for k in range(tile[3]):
                    sums[part, which, tile[0] + column, tile[2] + k] = total[part, _slot(tile, column, k)]


@kernel
def _tabulate(
    table: np.ndarray,
    at: int,
    rows: np.ndarray,
    row: int,
    rates: np.ndarray,
    half: int,
    shift: float,
    first: int,
    count: int,
) -> None:
    """Write `count` table rows, from path number `first`, for sixteen of the lanes."""
    rate = simd.load(rates, half * LANES)
    before, here = fetch(rows, row, rate * (first - 1) + shift), fetch(rows, row, rate * first + shift)
    for step in range(count):
        after = fetch(rows, row, rate * (first + step + 1) + shift)
        # Interpolating linearly between rows adds on average a twelfth of the second difference.
        simd.store(table, at + step * _ROW + half * LANES, here * (7 / 6) - (before + after) * (1 / 12))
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
    index, shares = _aligned(_GROUP * LANES).view(np.int32), _aligned(_GROUP * _ROW)
    members = np.zeros((_GROUP, 8), np.float32)

    for tile in _tiles(columns.shape[1], z.size, _TILE):
        points = _points(columns, z, tile)
        box, size = _bounds(points), points.shape[1]
        diagonal = np.sqrt(sum([(box[1, axis] - box[0, axis]) ** 2 for axis in range(3)]))
        room = max(min(int(2 * diagonal * density), silent), 0) + 6
        table, total = _aligned(_GROUP * room * _ROW), _aligned(size * _ROW)
        energy, leg = _aligned(size * LANES if parts > 2 else 0), _aligned(size)
        trace, known = 0, -1
        while trace < len(traces):
            # Gather traces that share a source, or that each have their receiver at their source.
            count, coincide = 0, False
            while count < _GROUP and trace < len(traces):
                near, far = _reach(box, traces, trace, 3, 3)
                source_near, source_far = _reach(box, traces, trace, 0, 3)
                first = int(min((near + source_near) * density, silent)) - 1
                if first < silent - 1 and _reach(box, traces, trace, 3, 2)[0] <= aperture:
                    together = _same(traces, trace, 0, trace, 3)
                    same_source = known >= 0 and _same(traces, trace, 0, known, 0)
                    if count and not (together if coincide else same_source):
                        break
                    if count == 0:
                        coincide = together
                        if not together and not same_source:
                            _source_leg(points, traces, trace, leg)
                            known = trace
                    length = min(int(min((far + source_far) * density, silent)) + 3 - first, room)
                    for half in range(2):
                        row = 2 * trace + half if analytic else trace
                        _tabulate(table, count * room * _ROW, rows, row, rates, half, shift, first, length)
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
                    back, level = _distance(points, slot, members[m, 0], members[m, 1], members[m, 2])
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
            for column in range(tile[1]):
                for lane in range(rate.size):
                    line = sums[part, which + lane, tile[0] + column, tile[2] :]
                    for k in range(np.uint64(tile[3])):
                        line[k] = source[
                            np.uint64(_slot(tile, column, np.int64(k)) * width + (part == 1) * LANES + lane)
                        ]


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
    size, limit = sums.shape[1], np.float32(aperture**2)
    for first in range(0, size, _TILE**2 // LANES * LANES):
        for n in range(len(numbers)):
            trace, source, receiver = numbers[n, 0], numbers[n, 1] * size, numbers[n, 2] * size
            x, y, weight = traces[trace, 3], traces[trace, 4], traces[trace, 6]
            for slot in range(first, min(first + _TILE**2 // LANES * LANES, size), LANES):
                east, north = simd.load(columns, slot) - x, simd.load(columns, size + slot) - y
                position = simd.load(times, source + slot) + simd.load(times, receiver + slot) + (PAD - start)
                share = simd.at_most(east * east + north * north, limit) * weight
                add_fetched(sums, slot, rows, trace, position, share)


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

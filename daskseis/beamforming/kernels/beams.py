"""Sums of traces along diffraction curves, t = (|source - p| + |p - receiver|) / v.

Results are (part, velocity, column, z), whose parts are the real beam, then the imaginary beam, then the
energy, as far as asked for. ``traces`` is (trace, 7): `SOURCE`, `RECEIVER` and `WEIGHT`. ``columns`` is
(2, column): the x and y of each vertical line of the grid. In plain NumPy, for one part, velocity and point::

    path = norm(traces[:, SOURCE] - point, axis=1) + norm(traces[:, RECEIVER] - point, axis=1)
    read = [np.interp(at, np.arange(row.size), row) for at, row in zip(PAD + path * rate - start, rows)]
    total = traces[:, WEIGHT] @ read
"""

from __future__ import annotations

import numpy as np

from daskseis.beamforming.kernels import tiles
from daskseis.kernels import aligned, simd
from daskseis.kernels.jit import inner, kernel
from daskseis.kernels.simd import LANES
from daskseis.kernels.summation import (
    PAD,
    add_fetched,
    fetch_close,
    window_start,
    window_starts,
)

SOURCE, RECEIVER, WEIGHT = slice(0, 3), slice(3, 6), 6
_SOURCE_X, _SOURCE_Y, _SOURCE_Z, _RECEIVER_X, _RECEIVER_Y, _RECEIVER_Z = range(6)
# Kernels get two more columns: where time zero lies in the row, and the number of the trace's source.
_ZERO, _SHOT = 7, 8
_COINCIDE, _ALONE = -1, -2
"""In place of a source's number: where it is at the receiver, and where too few traces share it."""

_TILE, _SMALL_TILE = 150, 28
"""Sides of tiles: with many velocities, enough to repay the tables; with one, in the first cache."""
_GROUP = 8
"""Traces added per pass over a tile's sums."""
_ROW = 2 * LANES


def _described(traces: np.ndarray, start: np.ndarray | float) -> np.ndarray:
    described = np.zeros((len(traces), _SHOT + 1), np.float32)
    described[:, :_ZERO], described[:, _ZERO] = traces, PAD - start
    described[1:, _SHOT] = (traces[1:, SOURCE] != traces[:-1, SOURCE]).any(axis=1).cumsum()
    described[(traces[:, SOURCE] == traces[:, RECEIVER]).all(axis=1), _SHOT] = _COINCIDE
    return described


def each_velocity(
    sums: np.ndarray,
    rows: np.ndarray,
    traces: np.ndarray,
    columns: np.ndarray,
    z: np.ndarray,
    rates: np.ndarray,
    start: np.ndarray | float,
    aperture: float,
) -> None:
    """Fill `sums` velocity by velocity. A path of length d is read at position ``d * rate - start``."""
    points, edges, boxes, cells = tiles.cut(columns, z, _SMALL_TILE)
    patches, longest = cells.size // LANES, int(np.diff(edges).max())
    centres = np.zeros((3, patches + LANES), np.float32)
    centres[:, :patches] = (points[:, ::LANES] + points[:, LANES - 1 :: LANES]) / 2
    room = longest // LANES + LANES
    scratch = *(aligned.zeros(size) for size in (longest, room)), np.zeros(room, np.int32)
    described, limit = _described(traces, start), np.float32(aperture**2)
    slots = np.empty(columns.shape[1] * z.size, np.intp)
    slots[cells] = np.arange(cells.size)
    for which, rate in enumerate(rates):
        total = aligned.zeros(len(sums), cells.size)
        _sum_one(total, rows, described, points, centres, edges, boxes, np.float32(rate), limit, *scratch)
        for part, values in zip(sums, total, strict=True):
            np.take(values, slots.reshape(-1, z.size), out=part[which], mode="clip")


@kernel
def _sum_one(
    total: np.ndarray,
    rows: np.ndarray,
    traces: np.ndarray,
    points: np.ndarray,
    centres: np.ndarray,
    edges: np.ndarray,
    boxes: np.ndarray,
    rate: float,
    limit: float,
    leg: np.ndarray,
    centre_leg: np.ndarray,
    windows: np.ndarray,
) -> None:
    for tile in range(len(boxes)):
        first, size, known = edges[tile], edges[tile + 1] - edges[tile], np.float32(_COINCIDE)
        patches = size // LANES
        for trace in range(len(traces)):
            x, y, z = traces[trace, _RECEIVER_X], traces[trace, _RECEIVER_Y], traces[trace, _RECEIVER_Z]
            source = traces[trace, _SOURCE_X], traces[trace, _SOURCE_Y], traces[trace, _SOURCE_Z]
            weight, zero, shot = traces[trace, WEIGHT], traces[trace, _ZERO], traces[trace, _SHOT]
            near, across = tiles.gap(boxes, tile, x, y, z)
            near += tiles.gap(boxes, tile, source[0], source[1], source[2])[0]
            if near * rate + zero > rows.shape[2] or across > limit:
                continue
            coincide = shot == _COINCIDE
            if not coincide and shot != known:
                _source_leg(leg, points, first, size, source)
                _source_leg(centre_leg, centres, first // LANES, patches, source)
                known = shot
            # Knowing each patch's window beforehand, the reads need not wait for its square roots.
            for patch in range(0, patches, LANES):
                back = tiles.distance(centres, first // LANES + patch, x, y, z)[0]
                middle = (back + (back if coincide else simd.load(centre_leg, patch))) * rate + zero
                simd.store_whole(windows, patch, window_starts(rows, middle))
            for patch in range(patches):
                slot = patch * LANES
                back, level = tiles.distance(points, first + slot, x, y, z)
                position = (back + (back if coincide else simd.load(leg, slot))) * rate + zero
                share = simd.at_most(level, limit) * weight
                add_fetched(total, first + slot, rows, trace, position, windows[patch], share)


@inner
def _source_leg(out: np.ndarray, points: np.ndarray, first: int, size: int, source: tuple) -> None:
    for slot in range(0, size, LANES):
        simd.store(out, slot, tiles.distance(points, first + slot, source[0], source[1], source[2])[0])


def many_velocities(
    sums: np.ndarray,
    rows: np.ndarray,
    traces: np.ndarray,
    columns: np.ndarray,
    z: np.ndarray,
    rates: np.ndarray,
    start: np.ndarray | float,
    aperture: float,
) -> None:
    """`each_velocity` for up to 32 velocities at once, or up to 16 if the traces are analytic.

    Path length does not depend on velocity. So each trace is resampled into a table [path length, velocity];
    one square root per point and trace then serves every velocity, and the inner loop is contiguous.
    """
    density = rates.max()  # One table row per prepared sample at the slowest velocity.
    lanes = np.ones(_ROW, np.float32)
    lanes.reshape(rows.shape[1], -1)[:, : rates.size] = rates / density
    described = _described(traces, start)
    shots = described[:, _SHOT].astype(np.intp)
    described[(shots >= 0) & (np.bincount(shots - _COINCIDE)[shots - _COINCIDE] <= _GROUP // 2), _SHOT] = (
        _ALONE
    )
    silent = (rows.shape[2] - described[:, _ZERO]) * (density / rates.min()) + 2 * PAD  # Zeros from here on.
    points, edges, boxes, cells = tiles.cut(columns, z, _TILE)
    for box, first, end in zip(boxes, edges, edges[1:], strict=False):
        near, far = (each.sum(axis=1) for each in tiles.reach(box, traces[:, :WEIGHT].reshape(-1, 2, 3)))
        used = near * density < silent
        if aperture < np.inf:
            used &= tiles.reach(box[:, :2], traces[:, _RECEIVER_X:_RECEIVER_Z])[0] <= aperture
        lowest = (near[used] * density).astype(np.int64) - 1
        lengths = np.minimum(far * density, silent)[used].astype(np.int64) + 3 - lowest
        room, size = int(lengths.max(initial=0)), end - first
        total, energy = aligned.zeros(size, _ROW), aligned.zeros(size, LANES) if len(sums) > 2 else None
        _sum_many(
            total,
            energy,
            rows,
            described,
            np.column_stack([np.flatnonzero(used), lowest, lengths]),
            points,
            first,
            lanes,
            np.float32(density),
            np.float32(aperture**2),
            aligned.zeros(_GROUP, room, _ROW),
            aligned.zeros(room + 2 + LANES, LANES),
            aligned.zeros(size),
            aligned.zeros(_GROUP * LANES).view(np.int32),
            aligned.zeros(_GROUP * _ROW),
        )
        for part, (values, lane) in zip(sums, [(total, 0), (total, LANES), (energy, 0)], strict=False):
            _put(part.reshape(rates.size, -1), cells[first:end], values, lane)


@kernel
def _sum_many(
    total: np.ndarray,
    energy: np.ndarray | None,
    rows: np.ndarray,
    traces: np.ndarray,
    spans: np.ndarray,
    points: np.ndarray,
    first: int,
    lanes: np.ndarray,
    density: float,
    limit: float,
    table: np.ndarray,
    raw: np.ndarray,
    leg: np.ndarray,
    index: np.ndarray,
    shares: np.ndarray,
) -> None:
    """`spans` lists traces, each with the path number of its table's first row, and the count of rows."""
    room, size, head, known = table.shape[1], len(total), 0, np.float32(_COINCIDE)
    while head < len(spans):
        # A group of traces has one source, or each has its own.
        trace, count = spans[head, 0], 0
        shot = traces[trace, _SHOT]
        if shot >= 0 and shot != known:
            source = traces[trace, _SOURCE_X], traces[trace, _SOURCE_Y], traces[trace, _SOURCE_Z]
            _source_leg(leg, points, first, size, source)
            known = shot
        while count < _GROUP and head + count < len(spans) and traces[spans[head + count, 0], _SHOT] == shot:
            trace, lowest, length = spans[head + count, 0], spans[head + count, 1], spans[head + count, 2]
            for half in range(2):
                row, at = (
                    trace * rows.shape[1] + half * (rows.shape[1] - 1),
                    count * room * _ROW + half * LANES,
                )
                _tabulate(
                    table, at, raw, rows, row, lanes, half * LANES, traces[trace, _ZERO], lowest, length
                )
            count += 1
        for at in range(count * _ROW, _GROUP * _ROW, LANES):
            simd.store(shares, at, simd.splat(0))
        for slot in range(0, size, LANES):
            out = simd.load(leg, slot)
            for m in range(count):
                trace = spans[head + m, 0]
                x, y, z = traces[trace, _RECEIVER_X], traces[trace, _RECEIVER_Y], traces[trace, _RECEIVER_Z]
                back, level = tiles.distance(points, first + slot, x, y, z)
                if shot == _COINCIDE:
                    out = back
                elif shot == _ALONE:
                    x, y, z = traces[trace, _SOURCE_X], traces[trace, _SOURCE_Y], traces[trace, _SOURCE_Z]
                    out = tiles.distance(points, first + slot, x, y, z)[0]
                position = (back + out) * density - spans[head + m, 1]
                position = simd.minimum(simd.maximum(position, 0), spans[head + m, 2] - 2)
                whole, weight = simd.floor(position), simd.at_most(level, limit) * traces[trace, WEIGHT]
                following = (position - whole) * weight
                simd.store_whole(index, m * LANES, (whole + m * room) * _ROW)
                simd.store(shares, m * _ROW, weight - following)
                simd.store(shares, m * _ROW + LANES, following)
            _add_rows(total, slot * _ROW, table, index, shares)
            if energy is not None:
                _add_energy(energy, slot * LANES, table, index, shares)
        head += count


@inner
def _tabulate(
    table: np.ndarray,
    at: int,
    raw: np.ndarray,
    rows: np.ndarray,
    row: int,
    rates: np.ndarray,
    skip: int,
    zero: float,
    first: int,
    count: int,
) -> None:
    """Write `count` table rows, from path number `first`, for the sixteen `rates` after `skip`."""
    # Neighbouring paths read neighbouring samples, and neighbouring velocities do not.
    for step in range(0, count + 2, LANES):
        paths = simd.lane_numbers() + (first - 1 + step)
        for lane in range(LANES):
            rate = rates[skip + lane]
            window = window_start(rows, (first + step + LANES // 2) * rate + zero)
            simd.store(raw, (step + lane) * LANES, fetch_close(rows, row, paths * rate + zero, window))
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
def _put(grids: np.ndarray, cells: np.ndarray, values: np.ndarray, skip: int) -> None:
    """Copy `values` (slot, lane), from lane `skip` on, to `grids` (lane, cell)."""
    for first in range(0, len(cells), LANES):
        for lane in range(len(grids)):
            for slot in range(first, first + LANES):
                grids[lane, np.uint32(cells[slot])] = values[slot, skip + lane]


def weight_within(traces: np.ndarray, columns: np.ndarray, aperture: float) -> np.ndarray:
    """For each column, the summed weight of the traces whose receivers are within the aperture."""
    if aperture == np.inf:
        return np.full(columns.shape[1], traces[:, WEIGHT].sum(dtype=np.float64), np.float32)
    total = np.zeros(columns.shape[1], np.float32)
    _weigh(total, traces, columns, np.float32(aperture**2))
    return total


@kernel
def _weigh(total: np.ndarray, traces: np.ndarray, columns: np.ndarray, limit: float) -> None:
    for trace in range(len(traces)):
        x, y, weight = traces[trace, _RECEIVER_X], traces[trace, _RECEIVER_Y], traces[trace, WEIGHT]
        for column in range(columns.shape[1]):
            east, north = columns[0, column] - x, columns[1, column] - y
            if east * east + north * north <= limit:
                total[column] += weight


@kernel
def measure(sums: np.ndarray, scale: np.ndarray, out: np.ndarray) -> None:
    """Amplitude, power or semblance, by the number of parts; `scale` (column) turns sums into means."""
    for which in range(sums.shape[1]):
        for column in range(sums.shape[2]):
            factor = scale[column]
            for k in range(sums.shape[3]):
                value = sums[0, which, column, k] * factor
                if len(sums) > 1:
                    imaginary = sums[1, which, column, k] * factor
                    value = value * value + imaginary * imaginary
                if len(sums) > 2:
                    energy = sums[2, which, column, k] * factor
                    value = value / energy if energy > value else np.float32(energy > 0)
                out[which, column, k] = value

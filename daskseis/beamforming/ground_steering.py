"""The work of one `beam_power` task in ground that is not uniform: tables of times, and sums along them."""

from __future__ import annotations

import functools
import threading
from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from daskseis import traveltimes
from daskseis.beamforming.frame import WEIGHT
from daskseis.beamforming.ground import Ground
from daskseis.beamforming.kernels import ground as kernels
from daskseis.beamforming.kernels.ground import RUN, SIDE
from daskseis.beamforming.steering import Steering
from daskseis.kernels import aligned
from daskseis.kernels.simd import LANES, WINDOW

# Rough seconds on one core: per trace, point and velocity, and per node that a station's times are solved on.
_SUM_COST, _EIKONAL_COST = 6e-10, 2e-7
_TABLE_VALUES = 2**24
"""Travel times held at once."""
_SOURCES, _TRACES = 8, 48
"""Traces summed together, whose samples stay in the second cache, and the most sources among them."""


@dataclass(frozen=True)
class _Tabled(Steering):
    """Steering along tables, each of which serves one station or several."""

    shots_at_once: ClassVar[int] = _SOURCES
    """A receiver's times are worked out once for all the shots in a block."""

    @abstractmethod
    def plan(
        self, stations: np.ndarray, medium: np.ndarray, points: int, depths: int
    ) -> tuple[np.ndarray, int]:
        """The number of each station's table, and how many values a table holds for all of `medium`."""

    @abstractmethod
    def tables(
        self, numbers: np.ndarray, stations: np.ndarray, latest: float, *grid: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """These tables, a factor on their times for each velocity, and their step, as for the kernel."""

    def sums(
        self, rows: np.ndarray, traces: np.ndarray, columns: np.ndarray, *grid: np.ndarray
    ) -> np.ndarray:
        medium, z = grid[0], grid[3]
        order = _in_patches(columns.shape[1], z.size)
        points = aligned.zeros(4, *order.shape)
        column, depth = np.divmod(order, z.size)
        points[:2], points[kernels.Z], points[kernels.STRIP] = columns[:, column], z[depth], depth // SIDE
        sums = aligned.zeros(self.parts, medium.size, *order.shape)
        stations, ends = np.unique(traces[:, :WEIGHT].reshape(-1, 3), axis=0, return_inverse=True)
        ends, latest = ends.reshape(-1, 2), self.t0 + rows.shape[-1] / self.rate
        table_of, size = self.plan(stations, medium, order.size, z.size)
        scratch = [aligned.zeros(kernels.FIELDS, 2 * _TRACES + 1, size) for size in (RUN, LANES)]
        scratch += [np.empty((count, LANES), np.int32) for count in (2 * _TRACES, _TRACES)]
        for group in _sharing(table_of[ends], max(2, _TABLE_VALUES // size)):
            needed = np.unique(table_of[ends[group]])
            tables, factors, step = self.tables(needed, stations, latest, *grid)
            rates = (self.rate * factors).astype(np.float32)
            source = np.unique(ends[group, 0], return_inverse=True)[1]
            group = group[np.lexsort((source, ends[group, 1], source // _SOURCES))]
            for some in np.array_split(group, -(-group.size // _TRACES)):
                used, numbers = np.unique(ends[some], return_inverse=True)
                kernels.add_traces(
                    sums,
                    rows,
                    np.column_stack([some, numbers.reshape(-1, 2)]),
                    traces[some, WEIGHT],
                    stations[used],
                    np.searchsorted(needed, table_of[used]),
                    tables,
                    rates,
                    points,
                    step,
                    self.t0 * self.rate,
                    self.aperture,
                    *scratch,
                )
        return _from_patches(sums, columns.shape[1], z.size)


@functools.lru_cache(maxsize=4)
def _quads(columns: int, strips: int) -> np.ndarray:
    """The (column, strip) places of a grid, numbered strip within column, as (run, place).

    A run is as nearly square as wastes little, so that it reads few samples. It is padded with copies.
    """

    def padded(high: int) -> np.ndarray:
        wide = RUN // SIDE // high
        places = np.pad(
            np.arange(columns * strips).reshape(columns, -1),
            ((0, -columns % wide), (0, -strips % high)),
            "edge",
        )
        return (
            places.reshape(len(places) // wide, wide, -1, high).transpose(2, 0, 3, 1).reshape(-1, RUN // SIDE)
        )

    choices = [padded(high) for high in (SIDE, 2, 1)]
    return next(each for each in choices if each.size <= min(map(np.size, choices)) * 9 / 8)


def _in_patches(columns: int, depths: int) -> np.ndarray:
    """The numbers of a grid's (column, z) points, in the kernel's order (run, point)."""
    column, strip = np.divmod(_quads(columns, -(-depths // SIDE))[..., np.newaxis], -(-depths // SIDE))
    return (column * depths + np.minimum(strip * SIDE + np.arange(SIDE), depths - 1)).reshape(-1, RUN)


def _from_patches(sums: np.ndarray, columns: int, depths: int) -> np.ndarray:
    """(part, velocity, run, point) as (part, velocity, column, z)."""
    quads = _quads(columns, -(-depths // SIDE)).ravel()
    back = np.empty(quads.max() + 1, np.intp)
    back[quads] = np.arange(quads.size)
    # The four depths of a strip move as one number of that size.
    grid = sums.reshape(*sums.shape[:2], -1).view(np.complex128).take(back, axis=-1).view(np.float32)
    return np.ascontiguousarray(grid.reshape(*sums.shape[:2], columns, -1)[..., :depths])


def _in_strips(tables: np.ndarray) -> np.ndarray:
    """(velocity, z, offset) as the kernel wants it: (velocity, strip, offset and depth)."""
    tables = np.pad(tables, ((0, 0), (0, -tables.shape[1] % SIDE), (0, WINDOW // SIDE)), "edge")
    strips = tables.reshape(len(tables), -1, SIDE, tables.shape[2]).swapaxes(2, 3)
    return strips.reshape(*strips.shape[:2], -1)


def _sharing(ends: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Groups of traces, given their (trace, 2) tables, that use at most `most` of those."""
    if np.unique(ends).size <= most:
        yield from [np.arange(len(ends))][: len(ends)]
        return
    sources, receivers = (np.unique(column, return_inverse=True)[1] for column in ends.T)
    across = min(int(sources.max()) + 1, most // 2)
    keys = sources // across * len(ends) + receivers // (most - across)
    order = np.argsort(keys, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


@dataclass(frozen=True)
class ThroughLayers(_Tabled):
    """Rays through a `Ground`. The medium is the list of velocities."""

    ground: Ground
    """In the frame's coordinates."""
    classes: tuple[tuple[float, float], ...]
    span: tuple[float, float]
    step: float
    count: int

    def costs(self, medium: np.ndarray, velocities: int) -> tuple[float, float]:
        return velocities * _SUM_COST, 0

    def plan(
        self, stations: np.ndarray, medium: np.ndarray, points: int, depths: int
    ) -> tuple[np.ndarray, int]:
        z, levels = stations[:, 2], self.ground.levels(stations)
        depth, level = np.array(self.classes).T[:, :, np.newaxis]
        # Burial counts for far more than height, as it sets the path through the cover.
        apart = np.abs(z - levels - depth + level) * self.count + np.abs(levels - level)
        return apart.argmin(axis=0), (1 if self.ground.reference else medium.size) * depths * self.count

    def tables(
        self, numbers: np.ndarray, stations: np.ndarray, latest: float, *grid: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        medium, z, reference = grid[0], grid[3], self.ground.reference
        speeds = (reference,) if reference else tuple(medium.tolist())
        tables = [self._solved(number, speeds, z) for number in numbers]
        factors = reference / medium if reference else np.ones(medium.size)
        return np.stack(tables) if len(tables) > 1 else tables[0][np.newaxis], factors, self.step

    def _solved(self, number: int, speeds: tuple[float, ...], z: np.ndarray) -> np.ndarray:
        """A class's table, in strips. All blocks of shots need it, so recent ones are kept."""
        depth, level = self.classes[number]
        profiles = tuple(self.ground.profile(speed, level, self.span) for speed in speeds)
        key = (profiles, depth, z.tobytes(), self.step, self.count)
        with _LOCK:
            table = _RECENT.pop(key, None)
            if table is None:
                table = _in_strips(
                    np.stack([each.table(depth, z, self.step, self.count) for each in profiles])
                )
            _RECENT[key] = table
            while sum(each.size for each in _RECENT.values()) > _TABLE_VALUES:
                _RECENT.popitem(last=False)
        return table


_RECENT: OrderedDict[tuple[object, ...], np.ndarray] = OrderedDict()
_LOCK = threading.Lock()


def forget() -> None:
    """Drop the tables that this process has kept."""
    with _LOCK:
        _RECENT.clear()


@dataclass(frozen=True, eq=False)
class Meshed:
    """A prepared model, whose velocities are multiplied by `scale`."""

    slowness: np.ndarray
    mesh: traveltimes.Mesh
    scale: float = 1.0


@dataclass(frozen=True)
class ThroughModel(_Tabled):
    """First arrivals from the eikonal solver. The medium holds a `Meshed` for each velocity."""

    scaled: bool
    """Whether all are one model, so that its times serve for all."""

    def costs(self, medium: np.ndarray, velocities: int) -> tuple[float, float]:
        solves = 1 if self.scaled else velocities
        return velocities * _SUM_COST, solves * medium[0].slowness.size * _EIKONAL_COST / _SOURCES

    def plan(
        self, stations: np.ndarray, medium: np.ndarray, points: int, depths: int
    ) -> tuple[np.ndarray, int]:
        return np.arange(len(stations)), points * (1 if self.scaled else medium.size)

    def tables(
        self, numbers: np.ndarray, stations: np.ndarray, latest: float, *grid: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        medium, x, y, z = grid
        scales = np.array([member.scale for member in medium])
        members = medium[:1] if self.scaled else medium
        order = _in_patches(x.size * y.size, z.size)
        tables = np.empty((len(numbers), len(members), *order.shape), np.float32)
        for n, k in np.ndindex(tables.shape[:2]):
            model, station = (members[k].slowness, members[k].mesh), stations[numbers[n : n + 1]]
            times = traveltimes.travel_times(*model, station, x, y, z, latest=latest * scales.max())
            tables[n, k] = times.take(order)
        return tables, 1 / scales, 0.0

"""The work of one `beam_power` task in ground that is not uniform: tables of times, and sums along them."""

from __future__ import annotations

import threading
from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from daskseis import traveltimes
from daskseis.beamforming.ground import Ground
from daskseis.beamforming.kernels import ground as kernels
from daskseis.beamforming.kernels.ground import RUN, SIDE
from daskseis.beamforming.steering import Steering
from daskseis.kernels.summation import aligned

# Rough seconds on one core: per trace, point and velocity, and per node that a station's times are solved on.
_SUM_COST, _EIKONAL_COST = 4e-10, 2e-7
_TABLE_VALUES = 2**24
"""Travel times held at once."""
_SOURCES, _TRACES = 8, 48
"""Traces summed together, whose samples stay in the second cache, and the most sources among them."""


@dataclass(frozen=True)
class _Tabled(Steering):
    """Steering along tables, each of which serves one station or several."""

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
        shape = (columns.shape[1], z.size)
        places = [*columns[:, :, np.newaxis], z, np.arange(z.size)]
        points = np.stack(
            [_in_patches(np.broadcast_to(each, shape)) for each in places], axis=1, dtype=np.float32
        )
        sums = aligned(len(points) * medium.size * self.parts * RUN).reshape(-1, medium.size, self.parts, RUN)
        stations, ends = np.unique(traces[:, :6].reshape(-1, 3), axis=0, return_inverse=True)
        ends, latest = ends.reshape(-1, 2), self.t0 + rows.shape[-1] / self.rate
        table_of, size = self.plan(stations, medium, len(points) * RUN, z.size)
        scratch = aligned(4 * RUN * 2 * _TRACES)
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
                    traces[some, 6],
                    stations[used],
                    np.searchsorted(needed, table_of[used]),
                    tables,
                    rates,
                    points,
                    step,
                    self.t0 * self.rate,
                    self.aperture,
                    scratch,
                )
        return _from_patches(sums, *shape)


def _in_patches(values: np.ndarray) -> np.ndarray:
    """(column, z) as (run, point): strip by strip of four depths, padded with copies."""
    values = np.pad(values, [(0, -size % SIDE) for size in values.shape], "edge")
    strips = values.reshape(len(values), -1, SIDE).swapaxes(0, 1).ravel()
    return np.pad(strips, (0, -strips.size % RUN), "edge").reshape(-1, RUN)


def _from_patches(sums: np.ndarray, columns: int, depths: int) -> np.ndarray:
    """(run, velocity, part, point) as (part, velocity, column, z)."""
    across, strips = columns + -columns % SIDE, -(-depths // SIDE)
    # The four depths of a strip move as one number of that size.
    quads = sums.view(np.complex128).transpose(2, 1, 0, 3).reshape(*sums.shape[2:0:-1], -1)
    quads = quads[..., : strips * across].reshape(*quads.shape[:2], strips, across)[..., :columns]
    return np.ascontiguousarray(np.ascontiguousarray(quads.swapaxes(2, 3)).view(np.float32)[..., :depths])


def _sharing(ends: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Groups of traces, given their (trace, 2) tables, that use at most `most` of those."""
    if np.unique(ends).size <= most:
        yield from [np.arange(len(ends))][: len(ends)]
        return
    sources, receivers = (np.unique(column, return_inverse=True)[1] for column in ends.T)
    across = min(sources.max() + 1, most // 2)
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
        """A class's table (velocity, z, offset). All blocks of shots need it, so recent ones are kept."""
        depth, level = self.classes[number]
        profiles = tuple(self.ground.profile(speed, level, self.span) for speed in speeds)
        key = (profiles, depth, z.tobytes(), self.step, self.count)
        with _LOCK:
            table = _RECENT.pop(key, None)
            if table is None:
                table = np.stack([each.table(depth, z, self.step, self.count) for each in profiles])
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
        order = _in_patches(np.arange(x.size * y.size * z.size).reshape(-1, z.size))
        tables = np.empty((len(numbers), len(members), *order.shape), np.float32)
        for n, k in np.ndindex(tables.shape[:2]):
            model, station = (members[k].slowness, members[k].mesh), stations[numbers[n : n + 1]]
            times = traveltimes.travel_times(*model, station, x, y, z, latest=latest * scales.max())
            tables[n, k] = times.take(order)
        return tables, 1 / scales, 0.0

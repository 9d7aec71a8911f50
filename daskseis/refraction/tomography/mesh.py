"""Where the picks and the nodes of a first-arrival tomogram lie, and the times and rays through it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.ndimage
import scipy.sparse

from daskseis.kernels import eikonal
from daskseis.refraction.kernels.tomography_rays import follow
from daskseis.stations import distinct, outside_holes

_GROWTH = 1.15
"""Under a surface spread each layer is this much thicker than the last, as rays thin out with depth."""
_MOST_NODES = 2**16
"""In the part of the mesh that one shot works on."""
_AIR = 3
"""The air is this many times slower than the ground below it, so that no ray jumps a valley."""


@dataclass(frozen=True)
class Topography:
    """The z of the ground along a line, linear between points and level beyond them."""

    x: np.ndarray
    z: np.ndarray
    holes: bool
    """Whether some stations are in boreholes."""

    @classmethod
    def of(cls, sources: np.ndarray, receivers: np.ndarray) -> Topography:
        """From (n, 2) stations. Receivers stand on the ground, where there are any; shots may be buried."""
        every = [distinct(np.insert(each, 1, 0, axis=1)) for each in (receivers, sources)]
        marks, others = (outside_holes(each)[:, ::2] for each in every)
        holes = len(marks) + len(others) < sum(map(len, every))
        if not len(marks):
            marks, others = others, marks
        if not len(marks):
            return cls(np.zeros(1), np.array([min(each[:, 2].min() for each in every)]), holes)
        marks = marks[np.unique(marks[:, 0], return_index=True)[1]]
        burial = others[:, 1] - np.interp(others[:, 0], *marks.T)
        within = (others[:, 0] >= marks[0, 0]) & (others[:, 0] <= marks[-1, 0])
        # Shots beyond the spread are taken to be as deep as those within it.
        beyond = others[~within] - (0, max(np.median(burial[within]), 0) if within.any() else 0)
        points = np.vstack([marks, beyond])
        stations = np.vstack(every)[:, ::2]
        points = distinct(
            np.vstack([points, stations[stations[:, 1] < np.interp(stations[:, 0], *distinct(points).T)]])
        )
        x, z = points[np.unique(points[:, 0], return_index=True)[1]].T
        return cls(x, z, holes)

    def at(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x, self.x, self.z)


@dataclass(frozen=True)
class Mesh:
    """A model's nodes, which hang from the ground, and the even mesh on which times are solved.

    A model is the logarithm of slowness at (column, layer), and is linear between nodes.
    """

    topography: Topography
    columns: np.ndarray
    depths: np.ndarray
    x: np.ndarray
    z: np.ndarray

    @classmethod
    def of(
        cls, topography: Topography, stations: np.ndarray, longest: float, cell: float, depth: float
    ) -> Mesh:
        """For (n, 2) stations whose picks reach `longest` metres along the line."""
        margin = cell * topography.holes
        low, high = stations[:, 0].min() - margin, stations[:, 0].max() + margin
        columns = np.linspace(low, high, max(round((high - low) / cell), 2) + 1)
        if topography.holes:
            depths = np.linspace(0, depth, max(round(depth / cell), 2) + 1)
        else:
            count = max(int(np.ceil(np.log1p(depth * (_GROWTH - 1) / (cell / 4)) / np.log(_GROWTH))), 2)
            depths = depth * (_GROWTH ** np.arange(count + 1) - 1) / (_GROWTH**count - 1)
        ground = topography.at(np.append(columns, topography.x.clip(low, high)))
        steps = np.array([np.diff(columns)[0] / (1 if topography.holes else 2), depths[1]])
        height = np.ptp(ground) + depth
        steps *= max(
            np.sqrt(min(2 * longest + 2 * depth, high - low) * height / steps.prod() / _MOST_NODES), 1
        )
        x = np.linspace(low, high, max(round((high - low) / steps[0]), 2) + 1)
        return cls(
            topography,
            columns,
            depths,
            x,
            ground.min() + steps[1] * np.arange(np.ceil(height / steps[1]) + 1),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.size, self.depths.size

    @cached_property
    def spacing(self) -> np.ndarray:
        return np.array([self.x[1] - self.x[0], self.z[1] - self.z[0]])

    @cached_property
    def below(self) -> np.ndarray:
        """How far each mesh node lies under the ground."""
        return self.z - self.topography.at(self.x)[:, np.newaxis]

    @cached_property
    def places(self) -> np.ndarray:
        """The fractional column and layer of each mesh node; the layer is negative in the air."""
        column = np.interp(self.x, self.columns, np.arange(self.columns.size))[:, np.newaxis]
        layer = np.interp(self.below, self.depths, np.arange(self.depths.size))
        return np.stack(
            np.broadcast_arrays(column, np.where(self.below < 0, self.below / self.depths[1], layer))
        )

    def on_mesh(self, values: np.ndarray) -> np.ndarray:
        """Values at the model's nodes, on the mesh. Those at the ground hold above it."""
        return scipy.ndimage.map_coordinates(values.reshape(self.shape), self.places, order=1, mode="nearest")

    def solve(self, model: np.ndarray, gathers: list[SourcePicks]) -> list[np.ndarray]:
        """For each gather, time over distance on its stretch of the mesh."""
        slowness = np.exp(self.on_mesh(model))
        # The cells that the ground cuts are all ground, so that stations on a slope are inside it.
        highest = scipy.ndimage.minimum_filter1d(self.topography.at(self.x), 3)[:, np.newaxis]
        slowness[self.z < highest - self.spacing[1]] *= _AIR
        slowness = slowness.astype(np.float32)[:, np.newaxis]
        spacing, fields = np.insert(self.spacing, 1, 1), []
        for gather in gathers:
            part = slowness[gather.stretch]
            window = np.array([(0, size) for size in part.shape])
            fields.append(
                eikonal.march(part, spacing, np.insert(gather.source, 1, 0) * spacing, window, np.inf)[:, 0]
            )
        return fields

    def gathers(self, sources: np.ndarray, receivers: np.ndarray) -> list[SourcePicks]:
        """Picks, given by their (n, 2) ends, grouped by whichever end has fewer different places."""
        if len(distinct(receivers)) < len(distinct(sources)):
            sources, receivers = receivers, sources
        last, corner = np.array([self.x.size, self.z.size]) - 1, (self.x[0], self.z[0])
        sources, receivers = (((each - corner) / self.spacing).clip(0, last) for each in (sources, receivers))
        number = np.unique(sources[:, 0] + 1j * sources[:, 1], return_inverse=True)[1]
        order, margin, found = (
            np.argsort(number, kind="stable"),
            self.depths[-1] / 2 / self.spacing[0] + 2,
            [],
        )
        for picks in np.split(order, np.flatnonzero(np.diff(number[order])) + 1):
            source, ends = sources[picks[0]], receivers[picks]
            start = int(max(min(ends[:, 0].min(), source[0]) - margin, 0))
            stretch = slice(start, int(max(ends[:, 0].max(), source[0]) + margin) + 1)
            distances = np.hypot(*((ends - source) * self.spacing).T)
            found.append(SourcePicks(picks, stretch, source - (start, 0), ends - (start, 0), distances))
        return found

    def times(self, fields: list[np.ndarray], gathers: list[SourcePicks]) -> np.ndarray:
        """The time of every pick."""
        times = np.empty(sum(gather.picks.size for gather in gathers))
        for field, gather in zip(fields, gathers, strict=True):
            at = scipy.ndimage.map_coordinates(field, gather.receivers.T, order=1, mode="nearest")
            times[gather.picks] = at * gather.distances
        return times

    def lengths(self, fields: list[np.ndarray], gathers: list[SourcePicks]) -> scipy.sparse.csr_array:
        """Metres of each pick's ray at each node of the model."""
        size, parts, room = int(np.prod(self.shape)), [], sum(self.shape) * 4
        for field, gather in zip(fields, gathers, strict=True):
            given = (field, self.spacing, gather.source, gather.receivers)
            places, ends = (
                np.ascontiguousarray(self.places[:, gather.stretch]),
                np.zeros(gather.picks.size + 1, np.int32),
            )
            while True:
                nodes, values = (np.empty(room * gather.picks.size, kind) for kind in (np.int32, np.float64))
                if follow(*given, places, self.depths.size, np.zeros(size), nodes, values, ends[1:]):
                    break
                room *= 2
            parts.append((values[: ends[-1]].copy(), nodes[: ends[-1]].copy(), np.diff(ends)))
        values, nodes, counts = map(np.concatenate, zip(*parts, strict=True))
        rows = scipy.sparse.csr_array((values, nodes, np.append(0, counts.cumsum())), (counts.size, size))
        return rows[np.argsort(np.concatenate([gather.picks for gather in gathers]))]


@dataclass(frozen=True)
class SourcePicks:
    """The picks that share one end. Places are in cells of the `stretch` of mesh that their rays keep to."""

    picks: np.ndarray
    stretch: slice
    source: np.ndarray
    receivers: np.ndarray
    distances: np.ndarray
    """In metres."""

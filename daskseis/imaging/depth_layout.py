"""The geometry of a depth migration: where each trace lies under the line, and what it weighs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from daskseis import geometry
from daskseis.errors import DaskseisError
from daskseis.imaging import coverage
from daskseis.imaging.depth_tasks import FIELDS, Settings
from daskseis.survey import RECEIVER, SOURCE

# Stations keep to one line if they stray across it by under this share of their spread, and of their offset.
_STRAY = 0.2


def station_places(survey: xr.DataArray, line: geometry.Line) -> list[np.ndarray]:
    """Each trace's source, and its receiver, as (shot, receiver, 3): along the line, across it and down."""
    places = []
    for names in (SOURCE, RECEIVER):
        east, north, down = (survey[name].values.reshape(survey.sizes["shot"], -1) for name in names)
        place = np.stack([line.along(east, north), line.across(east, north), down], axis=-1)
        places.append(np.broadcast_to(place, (*survey.shape[:2], 3)))
    return places


@dataclass(frozen=True)
class Layout:
    """The traces that take part, in the frame of the line: x along it, y across it."""

    used: np.ndarray
    """(shot, receiver). All other arrays hold only the used traces."""
    sources: np.ndarray
    receivers: np.ndarray
    steps: np.ndarray
    weight: np.ndarray
    panel: np.ndarray
    direction: tuple[float, float]
    """x and z of the direction in which the aperture is measured."""
    common_offset: bool
    """Whether records overlap enough to be weighted as common-offset sections, and not one by one."""
    on_surface: bool
    """Whether sources and receivers share one line that runs more across than down."""

    @classmethod
    def of(cls, survey: xr.DataArray, line: geometry.Line, panel: np.ndarray) -> Layout:
        live, used = survey["live"].values, panel >= 0
        places = station_places(survey, line)
        ends = np.concatenate([place[..., ::2] for place in places], axis=-1)
        steps, family, blur = coverage.trace_steps(ends, live)
        direction, shared = _common_line(ends[live])
        ends, steps, family, panel = ends[used], steps[used], family[used], panel[used]
        midpoint, length = (
            (ends[:, :2] + ends[:, 2:]) @ direction / 2,
            (steps[:, :2] + steps[:, 2:]) @ direction / 2,
        )
        length = np.abs(length)
        shared = shared and np.median(length) > 1e-3 * np.abs(steps).max()
        weight = np.empty(panel.size)
        for number in np.unique(panel):
            members = panel == number
            if shared:
                weight[members] = 1 / coverage.local_fold(midpoint[members], length[members], blur)
            else:  # Midpoints mean nothing here, so the image is the mean of those of the records.
                weight[members] = 1 / np.unique(family[members]).size
        overlapping = bool(shared and np.median(coverage.local_fold(midpoint, length, blur)) > 2)
        steep = shared and abs(direction[1]) > abs(direction[0])
        aim = (float(direction[0]), float(direction[1])) if steep else (1.0, 0.0)
        return cls(
            used,
            places[0][used],
            places[1][used],
            steps,
            weight,
            panel,
            aim,
            overlapping,
            bool(shared and not steep),
        )

    @property
    def stations(self) -> np.ndarray:
        return np.concatenate([self.sources, self.receivers])

    @property
    def longest_step(self) -> float:
        return float((np.hypot(*self.steps[:, :2].T) + np.hypot(*self.steps[:, 2:].T)).max())

    def in_air(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The (x, z) points above a surface line, where an image only mirrors the ground.

        There are none if the whole image is above the stations, as when a tunnel's roof is imaged.
        """
        stations = self.stations
        if not self.on_surface or z.max() <= stations[:, 2].min():
            return np.zeros((x.size, z.size), bool)
        levels = []
        for ends in (self.sources, self.receivers):
            places, first = np.unique(ends[:, 0], return_index=True)
            levels.append(np.interp(x, places, ends[first, 2]))
        return z < np.minimum(*levels)[:, np.newaxis] - self.longest_step

    def table(self, origin: np.ndarray, cell: float) -> np.ndarray:
        """What the tasks need to know, as (shot, receiver, `FIELDS`).

        Stations within one `cell`, which a wave crosses in half a sample, share the first one's table of mean
        slowness. Each still uses its own distances.
        """
        stations = self.stations - origin
        cells = np.rint(stations[:, 0] / cell) + 1j * np.rint(stations[:, 2] / cell)
        _, first, back = np.unique(cells, return_index=True, return_inverse=True)
        ends = np.hstack([stations, stations[first[back], ::2]])
        table = np.zeros((*self.used.shape, FIELDS), np.float32)
        table[self.used] = np.column_stack([*np.split(ends, 2), self.steps, self.weight, self.panel])
        return table

    def shots_reaching(self, columns: np.ndarray, settings: Settings) -> slice:
        """The run of shots that add to these rising columns; at least one."""
        midpoint = (self.sources[:, 0] + self.receivers[:, 0]) / 2
        near = (midpoint > columns[0] - settings.reach) & (midpoint < columns[-1] + settings.reach)
        shots = np.nonzero(self.used)[0][near]
        return slice(shots[0], shots[-1] + 1) if shots.size else slice(0, 1)

    def require_reach(self, x: np.ndarray, z: np.ndarray, settings: Settings) -> None:
        """Refuse an image that no trace can reach."""
        low, high = np.array([x.min(), z.min()]), np.array([x.max(), z.max()])
        middle = (self.sources + self.receivers)[:, ::2] / 2
        gaps = np.maximum(np.maximum(low - middle, middle - high), 0)
        if np.hypot(*gaps.T).min() > settings.farthest:
            raise DaskseisError(
                f"the record is too short to reach the image: it reaches {settings.farthest:.4g} m from the "
                f"midpoints, which lie at x {middle[:, 0].min():.7g} to {middle[:, 0].max():.7g} m and z "
                f"{middle[:, 1].min():.7g} to {middle[:, 1].max():.7g} m (z points down). Move the image, or "
                "check the velocity's units."
            )
        if gaps[:, 0].min() >= settings.reach:
            raise DaskseisError("no midpoint is within the aperture of the image. Widen the aperture.")


def _common_line(ends: np.ndarray) -> tuple[np.ndarray, bool]:
    """The (x, z) direction in which stations spread, and whether sources and receivers both keep to it."""
    points = ends.reshape(-1, 2)
    variances, axes = np.linalg.eigh(np.cov(points.T, bias=True))
    across = points @ axes[:, 0]
    apart = np.abs(across[0::2] - across[1::2]).mean()
    offset = np.hypot(*(ends[:, :2] - ends[:, 2:]).T).mean()
    return axes[:, 1], bool(variances[0] <= _STRAY**2 * variances[1] and apart <= _STRAY * offset)

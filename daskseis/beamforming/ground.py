"""Ground that is not uniform, as a family with one member for each value on a scan's velocity axis."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskseis.traveltimes import Profile, shortest_wavelength

ATTRIBUTE = "ground"
_KEPT_STATIONS = 1024
"""Surface stations that a scan's attribute lists."""


@dataclass(frozen=True)
class Ground:
    """Velocity against depth, for any swept velocity. Places are a scan's, with y = 0 on a line.

    It is a host of ``velocity + gradient * (z - top)`` under `layers`, which may be empty. Or, with a
    `reference`, it is `layers` alone, scaled by ``velocity / reference``.
    """

    tolerance: float
    """The error allowed in a time, in seconds."""
    gradient: float = 0.0
    top: float = 0.0
    layers: Profile | None = None
    reference: float | None = None
    surface: tuple[tuple[float, float, float], ...] = ()
    """Points on the ground. With them, the depths of `layers` count from the one nearest to a station."""
    exact: bool = True
    """False for a model that also varies sideways, of which this is the mean."""

    def to_text(self) -> str:
        """JSON, which every store can keep as an attribute."""
        thinned = np.round(self.surface[:: -(-len(self.surface) // _KEPT_STATIONS) or 1], 6).tolist()
        return json.dumps(asdict(replace(self, surface=())) | {"surface": thinned})

    @classmethod
    def of(cls, scan: Any) -> Ground | None:
        """The ground that a scan, or its `best_velocity`, was steered through; None if that was uniform."""
        if ATTRIBUTE not in scan.attrs:
            return None
        fields = json.loads(scan.attrs[ATTRIBUTE])
        layers = fields["layers"] and Profile(
            **{name: tuple(each) for name, each in fields["layers"].items()}
        )
        return cls(**fields | {"layers": layers, "surface": tuple(map(tuple, fields["surface"]))})

    def options(self) -> dict[str, Any] | None:
        """What to give `beam_power`, beside a list of velocities, to sweep this again; None for a model."""
        if self.reference or not self.exact or (self.layers and not self.surface):
            return None
        cover = self.layers and (self.layers.depths[-1], self.layers.speeds[0])
        return {"gradient": self.gradient or None, "cover": cover}

    def host(self, velocity: Any, z: Any) -> Any:
        """The host's velocity at depth `z`."""
        return velocity + self.gradient * (z - self.top)

    def profile(self, velocity: float, level: float, span: tuple[float, float]) -> Profile:
        """One member over a `span` of z, where the depths of `layers` count from z = `level`."""
        depths = [level + depth for depth in self.layers.depths] if self.layers else []
        speeds = list(self.layers.speeds) if self.layers else []
        if self.reference:
            return Profile(tuple(depths), tuple(speed * velocity / self.reference for speed in speeds))
        start = depths[-1] if depths else span[0]
        ends = (start, max(start, span[1]))
        return Profile((*depths, *ends), (*speeds, *(self.host(velocity, end) for end in ends)))

    def span(self, stations: np.ndarray, z: np.ndarray, farthest: float) -> tuple[float, float]:
        """The z that rays can reach. One that turns in a gradient is an arc of at most half a circle."""
        every = np.append(stations[:, 2], z)
        return float(every.min()), float(every.max() + (farthest / 2 if self.gradient > 0 else 0))

    def levels(self, stations: np.ndarray) -> np.ndarray:
        """For each of (n, 3) stations, the z from which the depths of `layers` count."""
        if not self.surface:
            return np.zeros(len(stations))
        from scipy.spatial import KDTree

        surface = np.array(self.surface)
        return np.minimum(surface[KDTree(surface[:, :2]).query(stations[:, :2])[1], 2], stations[:, 2])

    def classes(
        self, stations: np.ndarray, velocity: float, span: tuple[float, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Stations that can share a table of time over distance, at `velocity` and above.

        The results are each class's z and level (class, 2), and each station's class. Every station still
        uses its own distances, so the error is its depth from its class, times the range of slowness.
        """
        z, levels = stations[:, 2], self.levels(stations)
        profile = self.profile(velocity, float(levels.mean()), span)
        steps = np.full(2, self.tolerance / max(profile.contrast, np.finfo(float).tiny))
        if self.surface and self.layers:
            # The cover moves with the station. That matters only near it, where a flat cover errs as much.
            host = Profile(profile.depths[-2:], profile.speeds[-2:])
            moved = max(self.layers.depths[-1] / 4, shortest_wavelength(min(profile.speeds), self.tolerance))
            steps[1] = min(moved, self.tolerance / max(host.contrast, np.finfo(float).tiny))
        keys = np.rint(np.column_stack([z - levels, levels]) / steps)
        members = np.unique(keys[:, 0] + 1j * keys[:, 1], return_inverse=True)[1]
        means = [np.bincount(members, each) / np.bincount(members) for each in (z, levels)]
        return np.column_stack(means), members

    def times(self, stations: ArrayLike, points: ArrayLike, velocity: ArrayLike | None = None) -> np.ndarray:
        """Seconds (point, station) between (n, 3) stations and points, at one velocity or one for each point.

        A gradient alone has a closed form. Otherwise it costs about 0.2 ms for each velocity and class of
        station, and 10 microseconds more for each depth among the points.
        """
        stations, points = (np.asarray(each, np.float64).reshape(-1, 3) for each in (stations, points))
        speeds = np.broadcast_to(
            np.asarray(self.reference if velocity is None else velocity, float), len(points)
        )
        arms = points[:, np.newaxis] - stations
        offsets, distances = np.linalg.norm(arms[..., :2], axis=-1), np.linalg.norm(arms, axis=-1)
        if self.layers is None and self.gradient > 0:
            ends = self.host(speeds, points[:, 2])[:, np.newaxis] * self.host(
                speeds[:, np.newaxis], stations[:, 2]
            )
            return 2 / self.gradient * np.arcsinh(self.gradient * distances / (2 * np.sqrt(ends)))
        if self.reference and (speeds != self.reference).any():
            return self.times(stations, points) * self.reference / speeds[:, np.newaxis]
        span, slowness = self.span(stations, points[:, 2], offsets.max()), np.empty(offsets.shape)
        classes, members = self.classes(stations, speeds.min(), span)
        for speed in np.unique(speeds):
            rows = np.flatnonzero(speeds == speed)
            for number, (depth, level) in enumerate(classes):
                profile, cells = self.profile(speed, level, span), np.ix_(rows, members == number)
                step, count = profile.offset_nodes(offsets.max(), self.tolerance)
                table = profile.table(depth, points[rows, 2], step, count)
                node, share = np.divmod(np.sqrt(offsets[cells] / step), 1)
                low, high = (np.take_along_axis(table, node.astype(int) + k, axis=1) for k in (0, 1))
                slowness[cells] = low + share * (high - low)
        return slowness * distances

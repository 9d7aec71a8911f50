"""What every stage of a fast sum reads: a block of traces, and a box of the scan."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from daskseis.beamforming.frame import WEIGHT, join
from daskseis.beamforming.kernels import beams, tiles
from daskseis.survey import usable


@dataclass(frozen=True, eq=False)
class Box:
    """Part of a scan: `index` cuts the axes velocity, x, y and z."""

    scan: tuple[np.ndarray, ...]
    index: tuple[slice, ...]

    @classmethod
    def whole(cls, *scan: np.ndarray) -> Box:
        """All of these velocities, x, y and z."""
        return cls(scan, tuple(slice(0, axis.size) for axis in scan))

    @cached_property
    def axes(self) -> list[np.ndarray]:
        """Its velocities, x, y and z."""
        return [axis[cut] for axis, cut in zip(self.scan, self.index, strict=True)]

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of `axes`."""
        return tuple(cut.stop - cut.start for cut in self.index)

    @property
    def points(self) -> int:
        """How many grid points it holds."""
        return math.prod(self.shape[1:])

    @cached_property
    def bounds(self) -> np.ndarray:
        """(2, 3): the least and greatest x, y and z."""
        return np.array([[pick(axis) for axis in self.axes[1:]] for pick in (np.min, np.max)], np.float64)

    @property
    def diagonal(self) -> float:
        """In metres."""
        return math.dist(*self.bounds)

    @property
    def columns(self) -> np.ndarray:
        """(2, column): the x and y of each vertical line."""
        _, x, y, _ = self.axes
        return np.stack([np.repeat(x, y.size), np.tile(y, x.size)])

    def times(self, stations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest one-way time from stations (..., 3)."""
        near, far = tiles.reach(self.bounds, stations)
        return near / self.axes[0].max(), far / self.axes[0].min()

    def nodes(self, shares: np.ndarray) -> np.ndarray:
        """Indices (4, n) for shares (4, n) from 0 to 1, closer together at the faces, where fits err most."""
        last = np.array(self.shape)[:, np.newaxis] - 1
        return np.rint(np.sin(np.pi / 2 * shares) ** 2 * last).astype(np.intp)

    def parts(self, batch: int | None = None) -> list[Box]:
        """Boxes nearer to cubes, from halving the long sides, and the velocities if they exceed a `batch`."""
        sides, count = self.bounds[1] - self.bounds[0], self.shape[0]
        first = -(-count // batch) // 2 * batch if batch else 0
        halves = ((sides * math.sqrt(2) > sides.max()) * self.shape[1:] // 2).tolist()
        if halves[2] > tiles.STRIP:  # The kernels pad depths to whole strips.
            halves[2] = round(halves[2] / tiles.STRIP) * tiles.STRIP
        cuts = [
            [slice(cut.start, cut.start + size), slice(cut.start + size, cut.stop)] if size else [cut]
            for cut, size in zip(self.index, [first, *halves], strict=True)
        ]
        return [Box(self.scan, index) for index in itertools.product(*cuts)]

    def holds(self, inner: Box) -> bool:
        """Whether `inner` is part of it."""
        pairs = zip(inner.index, self.index, strict=True)
        return all(whole.start <= cut.start and cut.stop <= whole.stop for cut, whole in pairs)

    def within(self, outer: Box) -> tuple[slice, ...]:
        """Its `index` in an array that covers only `outer`."""
        pairs = zip(self.index, outer.index, strict=True)
        return tuple(slice(cut.start - whole.start, cut.stop - whole.start) for cut, whole in pairs)

    def nearest(self, stations: np.ndarray) -> np.ndarray:
        """The grid point (n, 3) nearest to each station."""
        axes = [np.sort(axis) for axis in self.axes[1:]]
        pairs = zip(axes, stations.T, strict=True)
        return np.stack([axis[np.searchsorted((axis[1:] + axis[:-1]) / 2, at)] for axis, at in pairs], axis=1)

    def of(self, sums: np.ndarray) -> np.ndarray:
        """Its part of an array (..., velocity, x, y, z), as a view."""
        index: Any = (..., *self.index)
        return sums[index]


@dataclass(frozen=True, eq=False)
class Records:
    """A block's traces, as rows of `samples`. Only those in `used` count."""

    samples: np.ndarray
    """(row, time)."""
    used: np.ndarray
    """Row numbers, rising."""
    traces: np.ndarray
    """(used, 7): source, receiver and weight."""
    peaks: np.ndarray
    """(used,): the greatest absolute sample."""
    t0: float
    dt: float

    @classmethod
    def of(
        cls, block: np.ndarray, sources: np.ndarray, receivers: np.ndarray, t0: float, dt: float
    ) -> Records:
        """The live traces of a block (shot, receiver, time), which is copied only if it holds NaN."""
        samples, live = np.asarray(block, np.float32), receivers[..., WEIGHT] > 0
        peaks = _peaks(samples)
        if not np.isfinite(peaks[live]).all():
            samples, live = usable(samples, live)
            peaks = _peaks(samples)
        rows = samples.reshape(live.size, -1)
        return cls(rows, np.flatnonzero(live), join(sources, receivers)[live], peaks[live], t0, dt)

    def __len__(self) -> int:
        return self.used.size

    def __getitem__(self, chosen: np.ndarray | slice) -> Records:
        return replace(self, used=self.used[chosen], traces=self.traces[chosen], peaks=self.peaks[chosen])

    @property
    def values(self) -> np.ndarray:
        """(used, time), which may be a view."""
        first, last = self.used[0], self.used[-1]
        return self.samples[first : last + 1] if last - first < len(self) else self.samples[self.used]

    @property
    def weights(self) -> np.ndarray:
        """(used,)."""
        return self.traces[:, beams.WEIGHT]

    @property
    def count(self) -> int:
        """Samples per trace."""
        return self.samples.shape[1]

    @property
    def end(self) -> float:
        """The time of the last sample."""
        return self.t0 + self.dt * (self.count - 1)

    @cached_property
    def shots(self) -> np.ndarray:
        """Where each run of traces from one source begins, and the last ends."""
        sources = self.traces[:, beams.SOURCE]
        return np.flatnonzero(np.r_[True, (sources[1:] != sources[:-1]).any(axis=1), True])

    def times(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on when each trace is read for a box."""
        soonest, latest = box.times(self.traces[:, : beams.WEIGHT].reshape(-1, 2, 3))
        return soonest[:, 0] + soonest[:, 1], latest[:, 0] + latest[:, 1]

    def span(self, box: Box) -> float:
        """The shortest period with which no time that a box reads wraps round into the record."""
        soonest, latest = self.times(box)
        return max(latest.max() - self.t0, self.end - soonest.min())

    def reaching(self, box: Box, aperture: float) -> Records:
        """The traces that can add anything to a box."""
        soonest, latest = self.times(box)
        near = tiles.reach(box.bounds[:, :2], self.traces[:, beams.RECEIVER][:, :2])[0]
        recorded = (soonest <= self.end + self.dt) & (latest >= self.t0 - self.dt)
        return self[recorded & (near <= aperture) & (self.peaks > 0)]

    def draw(self, importance: np.ndarray, count: int) -> Records:
        """About `count` traces, picked in proportion to `importance` and weighted to keep sums unbiased."""
        running = np.cumsum(importance, dtype=np.float64)
        step = running[-1] / count
        marks = (np.arange(count) + np.random.default_rng(0).random(count)) * step
        chosen, repeats = np.unique(np.searchsorted(running, marks), return_counts=True)
        drawn = self[chosen]
        drawn.traces[:, beams.WEIGHT] *= repeats * step / importance[chosen]
        return drawn


def _peaks(samples: np.ndarray) -> np.ndarray:
    return np.stack([np.maximum(shot.max(axis=-1), -shot.min(axis=-1)) for shot in samples])

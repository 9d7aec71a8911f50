"""One shot's traces as the picker sees them. Times are in samples after the shot."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, spatial

from daskseis.refraction.kernels.paths import parents

SILENCE = 1e-3
"""Amplitudes under this share of a trace's peak count as silence, as rounding and filter tails must."""
NEIGHBOURS = 7
"""How many traces, counting itself, speak for a trace: three on either side of it on a line."""


@dataclass(frozen=True)
class Gather:
    """Live traces in order of distance from the shot, which is at sample `zero`."""

    samples: np.ndarray
    zero: float
    dt: float
    position: np.ndarray
    """(trace, axis), in metres from the shot; all zero where the geometry is unknown."""
    slowness: tuple[float, float]
    """The least and the most seconds per metre that an arrival may take."""

    @classmethod
    def of(
        cls, samples: np.ndarray, t0: float, dt: float, position: np.ndarray, slowness: tuple[float, float]
    ) -> Gather:
        """From sorted traces that start at `t0` seconds."""
        return cls(samples, -t0 / dt, dt, position, slowness)

    def __getitem__(self, rows: np.ndarray | slice) -> Gather:
        return replace(self, samples=self.samples[rows], position=self.position[rows])

    @cached_property
    def distance(self) -> np.ndarray:
        """From the shot, in metres."""
        return np.linalg.norm(self.position, axis=1)

    @property
    def earliest(self) -> np.ndarray:
        """The first time at which the bounds on velocity allow an arrival."""
        return self.distance * self.slowness[0] / self.dt

    @property
    def latest(self) -> np.ndarray:
        """The last such time."""
        bounded = self.distance.any() and np.isfinite(self.slowness[1])
        return self.distance * self.slowness[1] / self.dt if bounded else np.full(len(self), np.inf)

    @property
    def _places(self) -> np.ndarray:
        """Positions or, if those are all the same, places in the file."""
        return self.position if np.ptp(self.position, axis=0).any() else np.arange(len(self))[:, np.newaxis]

    @cached_property
    def parent(self) -> np.ndarray:
        """The nearest trace that is closer to the shot."""
        return parents(self._places)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """(trace, rank): the nearest traces, itself first."""
        nearest = spatial.KDTree(self._places).query(self._places, range(1, min(NEIGHBOURS, len(self)) + 1))[
            1
        ]
        nearest[:, 0] = np.arange(len(self))
        return nearest

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def far(self) -> np.ndarray:
        """The farther half of the traces."""
        return self.distance >= np.median(self.distance)

    @property
    def growth(self) -> np.ndarray:
        """By what share each trace is further from the shot than its parent."""
        nearer = np.maximum(self.distance[self.parent], SILENCE * self.distance + np.finfo(np.float32).tiny)
        return np.maximum(self.distance / nearer - 1, 0)

    def typical(self, values: np.ndarray) -> np.ndarray:
        """The median of `values` over each trace's neighbours."""
        return np.median(values[self.neighbours], axis=1)


def cut(samples: np.ndarray, at: np.ndarray, width: float = 0) -> np.ndarray:
    """Each row at the sample numbers in its row of `at`, after a Gaussian of deviation `width` samples.

    Beyond the record a row keeps its end value.
    """
    margin = int(4 * width) + 8
    start = np.floor(at.min(axis=1, keepdims=True)).astype(int) - margin
    index = start + np.arange(int(np.ptp(at, axis=1).max()) + 2 * margin + 2)
    part = np.take_along_axis(samples, np.clip(index, 0, samples.shape[1] - 1), axis=1).astype(np.float64)
    part = ndimage.gaussian_filter1d(part, width, axis=1) if width else part
    # The rows are joined end to end, which their margins allow, for one pass of cubic splines.
    joined = at - start + part.shape[1] * np.arange(len(part))[:, np.newaxis]
    return ndimage.map_coordinates(part.ravel(), joined[np.newaxis], mode="nearest")

"""One shot's traces as the picker sees them. Times are in samples after the shot."""

from __future__ import annotations

from dataclasses import dataclass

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
    distance: np.ndarray
    """All zero where the geometry is unknown."""
    earliest: np.ndarray
    latest: np.ndarray
    """The times between which the bounds on velocity allow an arrival."""
    parent: np.ndarray
    """The nearest trace that is closer to the shot."""
    neighbours: np.ndarray
    """(trace, rank): the nearest traces, itself first."""

    @classmethod
    def of(
        cls,
        samples: np.ndarray,
        zero: float,
        distance: np.ndarray,
        position: np.ndarray,
        slowness: tuple[float, float],
    ) -> Gather:
        """From sorted traces, their (trace, axis) positions, and the least and most samples per metre."""
        count = len(samples)
        if not np.ptp(position, axis=0).any():
            position = np.arange(count)[:, np.newaxis]
        nearest = spatial.KDTree(position).query(position, range(1, min(NEIGHBOURS, count) + 1))[1]
        nearest[:, 0] = np.arange(count)
        bounded = distance.any() and np.isfinite(slowness[1])
        latest = distance * slowness[1] if bounded else np.full(count, np.inf)
        return cls(samples, zero, distance, distance * slowness[0], latest, parents(position), nearest)

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def far(self) -> np.ndarray:
        """The farther half of the traces."""
        return self.distance >= np.median(self.distance)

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

"""How far noise and errors in the statics can move a target."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from daskseis.beamforming.acquisition import VELOCITY
from daskseis.finding.traces import Traces

_SAMPLED = 600
_STRETCH = 0.1
"""Errors in statics are alike over about this share of the survey's length."""


@dataclass(frozen=True)
class Location:
    r"""The fit of x, y, z and log velocity to a point's echo, linearised.

    A delay $\delta$ on the traces moves them by $C^{-1}$ mean$(S \delta)$, where the `curvature` C is that of
    `response.Response`, and the `sensitivity` S weighs the moveout by the echo's frequency, and the mean time
    by its bandwidth.
    """

    free: np.ndarray
    curvature: np.ndarray
    sensitivity: np.ndarray
    ends: np.ndarray
    """(source or receiver, trace, 3)."""
    used: np.ndarray
    """Which of the traces these are."""

    @classmethod
    def of(
        cls, traces: Traces, point: np.ndarray, pulse: np.ndarray, free: np.ndarray, aperture: float
    ) -> Location:
        """`free` lists which of the four were scanned, and `pulse` is as in `response.Response`."""
        times = traces.times(point)
        near = np.linalg.norm((traces.receivers - point[:3])[:, :2], axis=1) <= aperture
        used = np.flatnonzero(near & (times < traces.t0 + traces.dt * traces.envelopes.shape[1]))
        used = np.random.default_rng(0).permutation(used if used.size > 1 else times.size)[:_SAMPLED]
        slopes = np.column_stack([traces.slopes(point), -times])[used][:, free]
        weights = (times[used].min() / times[used]) ** (3 / 2)
        weights /= weights.sum()
        mean = weights @ slopes
        sensitivity = weights[:, np.newaxis] * (pulse[0] * (slopes - mean) + pulse[1] * mean)
        ends = np.array([traces.sources[used], traces.receivers[used]])
        return cls(free, sensitivity.T @ slopes, sensitivity, ends, used)

    def _inverse(self) -> np.ndarray:
        scale = np.sqrt(np.abs(np.diag(self.curvature))) + np.finfo(np.float32).tiny
        balanced = self.curvature / np.outer(scale, scale) + np.finfo(np.float32).eps * np.eye(scale.size)
        return np.linalg.inv(balanced) / np.outer(scale, scale)

    def drift(self, velocity: float) -> np.ndarray:
        """The metres that the peak moves along x, y and z for each m/s."""
        drift, inverse = np.zeros(4), self._inverse()
        if VELOCITY in self.free:
            drift[self.free] = inverse[:, -1] / inverse[-1, -1] / velocity
        return drift[:3]

    def without_slant(self, point: np.ndarray, thickness: np.ndarray, top_velocity: float) -> np.ndarray:
        """The point, had the statics allowed for rays that cross the cover at a slant.

        A static is the delay of a vertical ray. `thickness` is the cover's (source or receiver, trace).
        """
        rays, host = point[:3] - self.ends, point[VELOCITY]
        cosine = np.abs(rays[..., 2]) / np.linalg.norm(rays, axis=-1)
        in_cover = np.sqrt(np.maximum(top_velocity**-2 - (1 - cosine**2) / host**2, 0))
        delays = thickness[:, self.used] * (in_cover - 1 / top_velocity + (1 - cosine) / host)
        moved = np.zeros(4)
        moved[self.free] = -np.nansum(delays, axis=0) @ self.sensitivity @ self._inverse()
        return np.r_[point[:3] + moved[:3], host * np.exp(moved[VELOCITY])]

    def errors(self, contrast: float, station_error: float, time_error: float) -> np.ndarray:
        """Standard errors of the four; NaN for what was not scanned.

        `station_error` is that of the statics at either end of a trace, and `time_error` what all traces
        share.
        """
        length = _STRETCH * np.linalg.norm(np.ptp(self.ends.reshape(-1, 3), axis=0))
        delays = np.full((self.ends.shape[1],) * 2, time_error**2, float)
        for first in self.ends:
            for second in self.ends:
                apart = np.linalg.norm(first[:, np.newaxis] - second, axis=-1)
                delays += station_error**2 * np.exp(-((apart / length) ** 2) / 2)
        inverse = self._inverse()
        moved = self.sensitivity @ inverse
        errors = np.full(4, np.nan)
        errors[self.free] = np.sqrt(np.diag(inverse) / (2 * contrast) + np.diag(moved.T @ delays @ moved))
        return errors

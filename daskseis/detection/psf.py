"""What a point would look like at each peak of a scan: how long, and how well located."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from daskseis.beamforming.acquisition import HALF_WIDTH, VELOCITY, AcquisitionGeometry

_RINGING = (2.4, 12)
"""Bounds of a wavelet's mean frequency over its bandwidth. A Ricker wavelet has the first; others ring
longer."""
_BODY, _POINT = 5, 2
"""A body's image is at most the first of these times as long as a point's, and may always be the second."""


@dataclass(frozen=True)
class PointSpreadFunction:
    r"""The power at $d$ from a point falls as $\exp(-d^T (a V + b M) d)$.

    V and M come from `AcquisitionGeometry.moments`. $a$ is the mean square of the angular frequency, and $b$
    its variance. `spectral_moments` (peak, 2) holds those that give each peak's measured widths.
    """

    variance: np.ndarray
    square: np.ndarray
    spectral_moments: np.ndarray
    axes: np.ndarray
    """Which of x, y and z the scan extends along."""

    @classmethod
    def fitted(
        cls, acquisition: AcquisitionGeometry, points: np.ndarray, widths: np.ndarray, axes: np.ndarray
    ) -> PointSpreadFunction:
        """From `widths` (peak, 3) in metres. The pulse's length shows along the rays, and its frequency
        across."""
        variance, square = acquisition.moments(points)
        across, along = (
            np.einsum("pii->pi", each)[:, axes] + np.finfo(np.float32).tiny for each in (variance, square)
        )
        rates = (2 * HALF_WIDTH / widths[:, axes]) ** 2
        ray = np.arange(axes.size) == (along / across).argmax(axis=1, keepdims=True)
        low, high = 1 + np.square(_RINGING)
        # Close to the stations no axis lies along all the rays, and a long pulse would not show.
        high = np.clip((along / across)[ray], low, high)
        ratio = np.full(len(points), low)
        for _ in range(4):
            bandwidth = (rates / (np.clip(ratio, low, high)[:, np.newaxis] * across + along))[ray]
            if axes.size > 1:
                left = (rates / bandwidth[:, np.newaxis] - along).sum(axis=1, where=~ray)
                ratio = np.clip(left / across.sum(axis=1, where=~ray), 1, high)
        return cls(variance, square, np.column_stack([ratio * bandwidth, bandwidth]), axes)

    def _curvature(self, mean_square: np.ndarray) -> np.ndarray:
        return (
            mean_square[:, None, None] * self.variance + self.spectral_moments[:, 1, None, None] * self.square
        )

    def longest(self, illuminated_length: float) -> np.ndarray:
        """The length in metres beyond which a peak is a reflector's.

        That is several times a point's length, or less where even an endless plane would look shorter.
        """
        curvature = self._curvature(
            np.maximum(self.spectral_moments[:, 0], (1 + _RINGING[0] ** 2) * self.spectral_moments[:, 1])
        )
        least = np.linalg.eigvalsh(curvature[:, self.axes][:, :, self.axes])[:, 0]
        point = 2 * HALF_WIDTH / np.sqrt(np.maximum(least, np.finfo(np.float32).tiny))
        return np.clip(illuminated_length, _POINT * point, _BODY * point)

    def errors(self, contrast: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Standard errors (peak, 4) of x, y, z and log velocity; NaN along what was not scanned.

        They are the Cramér-Rao bound at `contrast`, the peak's power over the noise's. To that comes the
        rounding to a grid of `steps` (peak, 4), which moves a peak along its ridge too.
        """
        free = np.r_[self.axes, [VELOCITY] * bool(steps[:, VELOCITY].any())].astype(int)
        curvature = self._curvature(self.spectral_moments[:, 0])[:, free][:, :, free]
        scale = np.sqrt(np.einsum("pii->pi", curvature)) + np.finfo(np.float32).tiny
        # A direction that no trace constrains gets a huge error, not a singular matrix.
        balanced = curvature / scale[:, :, None] / scale[:, None] + np.finfo(np.float32).eps * np.eye(
            free.size
        )
        spread = np.linalg.inv(balanced) / scale[:, :, None] / scale[:, None]
        own = np.einsum("pii->pi", spread)
        rounding = steps[:, free] ** 2 / 12
        variances = own / (2 * contrast[:, np.newaxis]) + rounding
        if VELOCITY in free:
            variances[:, :-1] += (spread[:, :-1, -1] / own[:, -1:]) ** 2 * rounding[:, -1:]
        errors = np.full((len(steps), 4), np.nan)
        errors[:, free] = np.sqrt(variances)
        return errors

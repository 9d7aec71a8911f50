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
    def at(
        cls,
        acquisition: AcquisitionGeometry,
        point: np.ndarray,
        spectral_moments: np.ndarray,
        axes: np.ndarray,
    ) -> PointSpreadFunction:
        """Return the function at one point, for a wavelet whose two spectral moments are known."""
        return cls(*acquisition.moments(point[np.newaxis]), spectral_moments[np.newaxis], axes)

    def width(self, direction: np.ndarray) -> float:
        """Return the first peak's full width at half its amplitude, in metres along a unit vector."""
        curvature = self._curvature(self.spectral_moments[:, 0])[0, :VELOCITY, :VELOCITY]
        return float(2 * HALF_WIDTH / np.sqrt(direction @ curvature @ direction + np.finfo(np.float32).tiny))

    def greatest_width(self) -> float:
        """Return the first peak's `width` in the direction in which it is widest."""
        curvature = self._curvature(self.spectral_moments[:, 0])[0][np.ix_(self.axes, self.axes)]
        direction = np.zeros(3)
        direction[self.axes] = np.linalg.eigh(curvature)[1][:, 0]
        return self.width(direction)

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

    def wavelengths(self, velocity: np.ndarray) -> np.ndarray:
        """Return each peak's dominant wavelength in metres. An unknown `velocity` was taken as one."""
        return 2 * np.pi * np.nan_to_num(velocity, nan=1) / np.sqrt(self.spectral_moments[:, 0])

    def _inverse(self, free: np.ndarray, contrast: np.ndarray, velocity_spread: float) -> np.ndarray:
        """Return the inverse curvature (peak, 4, 4) along the `free` ones of x, y, z and log velocity."""
        curvature = self._curvature(self.spectral_moments[:, 0])
        curvature[:, VELOCITY, VELOCITY] += 1 / (2 * contrast * velocity_spread**2)
        curvature = curvature[:, free][:, :, free]
        scale = np.sqrt(np.einsum("pii->pi", curvature)) + np.finfo(np.float32).tiny
        scale = scale[:, :, np.newaxis] * scale[:, np.newaxis]
        # A direction that no trace constrains gets a huge error, not a singular matrix.
        balanced = curvature / scale + np.finfo(np.float32).eps * np.eye(free.size)
        inverse = np.zeros((len(curvature), 4, 4))
        inverse[:, free[:, np.newaxis], free] = np.linalg.inv(balanced) / scale
        return inverse

    def _free(self, with_velocity: bool) -> np.ndarray:
        return np.r_[self.axes, [VELOCITY] if with_velocity else []].astype(int)

    def drift(self) -> np.ndarray:
        """Return the metres (peak, 3) that each peak moves along x, y and z for a unit of log velocity."""
        inverse = self._inverse(self._free(True), np.ones(len(self.variance)), np.inf)
        return inverse[:, :VELOCITY, VELOCITY] / inverse[:, VELOCITY:, VELOCITY]

    def sensitivity(
        self, slopes: np.ndarray, shares: np.ndarray, contrast: float, velocity_spread: float
    ) -> np.ndarray:
        """Return how far a second's delay on a trace moves one peak's x, y, z and log velocity: (trace, 4).

        `slopes` and `shares` are that peak's from `AcquisitionGeometry.slopes`. Moveout counts by the
        diffraction's frequency, and the mean time by its bandwidth. The rest is as in `errors`; a
        `velocity_spread` of zero holds the velocity.
        """
        mean = shares @ slopes
        mean_square, bandwidth = self.spectral_moments[0]
        weighted = shares[:, np.newaxis] * (mean_square * (slopes - mean) + bandwidth * mean)
        free = self._free(velocity_spread > 0)
        return weighted @ self._inverse(free, np.array([contrast]), velocity_spread or np.inf)[0]

    def errors(self, contrast: np.ndarray, steps: np.ndarray, velocity_spread: float = np.inf) -> np.ndarray:
        """Return standard errors (peak, 4) of x, y, z and log velocity; NaN along what was not scanned.

        They are the Cramér-Rao bound at `contrast`, the peak's power over the noise's. To that comes the
        rounding to a grid of `steps` (peak, 4), which moves a peak along its ridge too. `velocity_spread` is
        the standard deviation of what was known of log velocity beforehand; zero if there is one velocity.
        """
        free = self._free(velocity_spread > 0)
        inverse = self._inverse(free, contrast, velocity_spread or np.inf)
        rounding = steps**2 / 12
        variances = np.einsum("pii->pi", inverse) / (2 * contrast[:, np.newaxis]) + rounding
        if VELOCITY in free:
            variances[:, :VELOCITY] += self.drift() ** 2 * rounding[:, VELOCITY:]
        return np.where(np.isin(np.arange(4), free), np.sqrt(variances), np.nan)

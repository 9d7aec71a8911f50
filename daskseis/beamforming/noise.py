"""How likely noise alone is to make a peak of a given height."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import gammaincc, gammaincinv, gammaln

from daskseis.beamforming.kernels.peaks import HIGH, LOW

_LEVEL = -np.log1p(-LOW)
"""The measured quantile of an exponential distribution of mean one."""
CELLS_NEARBY = 500
"""About how many separate chances for a peak there are beside one target, at its depth and velocity."""


@dataclass(frozen=True)
class Noise:
    """The beam power of Gaussian noise is exponentially distributed, with a mean that varies over the grid.

    An average of several beams, or the best of several velocities, scatters less: it is taken to follow a
    gamma distribution, whose shape is read from the map but is at most `shape`.
    """

    cells: float
    shape: float
    semblance: bool

    @classmethod
    def of(cls, scan: xr.DataArray) -> Noise:
        """The model for a scan, from its size and attributes."""
        shape = scan.attrs.get("beams_averaged", 1) + np.log(scan.attrs.get("velocities", 1))
        return cls(scan.size, float(shape), scan.attrs.get("measure") == "semblance")

    def least_contrast(self, threshold: float) -> float:
        """A peak that is not this many times above the noise level is far from significant."""
        most = max(threshold, 0) * np.log(10) + np.log(min(self.cells, CELLS_NEARBY))
        return float(1 if self.semblance else 0.5 * most / _LEVEL / self.shape)

    def significance(self, peaks: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Minus log10 of the count of such peaks that noise makes: anywhere, and beside a known target.

        Beside a target the loudest reading is that of its wings, so the plain level counts as the noise.
        """
        trials = self.cells * peaks["trials"]
        anywhere = -self._log_chance(peaks, peaks["loud"]) - np.log(trials)
        nearby = -self._log_chance(peaks, peaks["level"]) - np.log(np.minimum(trials, CELLS_NEARBY))
        return anywhere / np.log(10), nearby / np.log(10)

    def _log_chance(self, peaks: Mapping[str, np.ndarray], level: np.ndarray) -> np.ndarray:
        """Of one cell reaching the peak, given that the level is itself measured from only so many looks.

        This is the false-alarm rate of an ordered-statistic detector.
        """
        power, looks = peaks["power"], peaks["looks"]
        if self.semblance:  # That of noise follows a beta distribution, which this makes exponential.
            power, level = (-np.log1p(-np.minimum(each, 1 - 1e-7)) for each in (power, level))
        ratio = power / np.maximum(level, 1e-12 * power)
        if self.shape > 1:
            shapes = np.geomspace(4 * self.shape, 1, 50)
            measured = np.interp(
                peaks["scatter"], gammaincinv(shapes, HIGH) / gammaincinv(shapes, LOW), shapes
            )
            shape = np.clip(measured / 2, 1, self.shape)  # Halved, as it is only roughly known.
            height = ratio * gammaincinv(shape, LOW)
            tail = gammaincc(shape, height)
            ratio = np.where(tail > 0, -np.log(np.maximum(tail, 1e-300)), height) / _LEVEL
        rest = looks * (1 - LOW) + 1
        return gammaln(looks + 1) - gammaln(rest) + gammaln(rest + ratio) - gammaln(looks + 1 + ratio)

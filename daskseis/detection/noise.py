"""How likely noise alone is to make a peak of a given height."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import gammaincc, gammaincinv, gammaln

from daskseis.detection.kernels.peaks import HIGH, LOW

_LEVEL = -np.log1p(-LOW)
"""The measured quantile of an exponential distribution of mean one."""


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

    def significance(
        self, peaks: pd.DataFrame | dict[str, np.ndarray], power: ArrayLike, level: ArrayLike
    ) -> np.ndarray:
        """Minus log10 of the count of peaks of this `power` that noise of this `level` puts in the scan."""
        chance = self._log_chance(
            *(np.asarray(each, np.float64) for each in (power, level, peaks["looks"], peaks["scatter"]))
        )
        return -(chance + np.log(self.cells * np.asarray(peaks["trials"]))) / np.log(10)

    def _log_chance(
        self, power: np.ndarray, level: np.ndarray, looks: np.ndarray, scatter: np.ndarray
    ) -> np.ndarray:
        """Of one cell reaching the peak, given that the level is itself measured from only so many looks.

        This is the false-alarm rate of an ordered-statistic detector.
        """
        if self.semblance:  # That of noise follows a beta distribution, which this makes exponential.
            power, level = (-np.log1p(-np.minimum(each, 1 - 1e-7)) for each in (power, level))
        ratio = power / np.maximum(level, 1e-12 * power + 1e-300)
        if self.shape > 1:
            shapes = np.geomspace(4 * self.shape, 1, 50)
            measured = np.interp(scatter, gammaincinv(shapes, HIGH) / gammaincinv(shapes, LOW), shapes)
            shape = np.clip(measured / 2, 1, self.shape)  # Halved, as it is only roughly known.
            height = ratio * gammaincinv(shape, LOW)
            tail = gammaincc(shape, height)
            ratio = np.where(tail > 0, -np.log(np.maximum(tail, 1e-300)), height) / _LEVEL
        rest = looks * (1 - LOW) + 1
        return gammaln(looks + 1) - gammaln(rest) + gammaln(rest + ratio) - gammaln(looks + 1 + ratio)

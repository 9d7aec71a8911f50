"""How likely noise alone is to make a peak of a given height."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import gammaln

QUANTILE = 0.35
"""The noise level is read from this quantile around a peak: low enough that other targets do not raise it."""


@dataclass(frozen=True)
class Model:
    """The beam power of Gaussian noise is exponentially distributed, with a mean that varies over the grid."""

    cells: float

    @classmethod
    def of(cls, scan: xr.DataArray) -> Model:
        return cls(scan.size)

    def least_contrast(self, threshold: float) -> float:
        return 0.5 * (threshold * np.log(10) + np.log(self.cells)) / -np.log1p(-QUANTILE)

    def significance(self, power: np.ndarray, level: np.ndarray, looks: np.ndarray) -> np.ndarray:
        ratio = power / np.maximum(level, 1e-12 * power)
        rest = looks * (1 - QUANTILE) + 1
        chance = gammaln(looks + 1) - gammaln(rest) + gammaln(rest + ratio) - gammaln(looks + 1 + ratio)
        return -chance / np.log(10) - np.log10(self.cells)

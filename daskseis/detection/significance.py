"""The peaks of a detection statistic, and their significance as measured on the other peaks.

Nearly all the peaks of a scan are clutter. The highest of them follow an exponential tail, whose scale is
estimated from the scan itself and extrapolated: the peaks-over-threshold method of extreme values (Coles
2001). So the count of trials, the correlation between cells and velocities, and the heavy tails of real
clutter are all measured, not assumed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.ndimage
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from daskseis.detection.kernels import peaks
from daskseis.detection.scan_peaks import AXES, CELL, POINT
from daskseis.graphs import blocks

_LOWEST = 2.5
"""No lower peak of the contrast is looked at. Clutter has about one in every ten square wavelengths."""
_GAUSSIAN_SCALE = 0.72
"""The tail's scale where the records hold Gaussian noise alone."""
_PRIOR_PEAKS = 20
"""That scale counts as much as this many measured peaks."""
_TAIL_PEAKS, _WINDOW = 300, 5
"""The tail is fitted from where Gaussian noise would have so many peaks left, over this range of contrast."""
_MOST_SHAPE = 60
"""However many peaks there are, clutter varies over the grid, so one scale holds only to an eighth."""
_SAME_PEAK = 1 / 3
"""Wavelengths. Peaks this close at neighbouring velocities are one."""
_TILE = {"velocity": 16, "x": 1024, "y": 64, "z": 1024}


def contrast_peaks(scan: xr.Dataset) -> pd.DataFrame:
    """Return the local maxima of ``contrast`` at each velocity, with the ``power`` and ``background``.

    All three are (velocity, x, y, z). This computes, tile by tile.
    """
    both = scan[["contrast", "power", "background"]].to_dataarray("quantity")
    found = blocks.scan_tiles(
        _tile_peaks, both, {"quantity": 3, **_TILE}, dict.fromkeys(AXES, 1), name="peaks"
    )
    table = pd.DataFrame(np.vstack(found), columns=["speed", *CELL, "contrast", "power", "background"])
    table = table.astype(dict.fromkeys(["speed", *CELL], int))
    for name, index in zip(POINT, [*CELL, "speed"], strict=True):
        table[name] = scan[name].values[table[index]].astype(np.float64)
    return table.sort_values(["power", "speed", *CELL], ascending=[False, *[True] * 4], ignore_index=True)


def _tile_peaks(tile: np.ndarray, start: tuple[int, ...], core: tuple[slice, ...]) -> np.ndarray:
    rows = []
    for number, (contrast, power, background) in enumerate(zip(*tile, strict=True), start[1]):
        cells = peaks.maxima(np.ascontiguousarray(contrast), core[2:], _LOWEST)
        highest = scipy.ndimage.maximum_filter(power, 3, axes=(0, 2))
        speed = np.full(len(cells), number)
        rows.append(
            np.column_stack(
                [speed, cells + start[2:], contrast[*cells.T], highest[*cells.T], background[*cells.T]]
            )
        )
    return np.vstack(rows)


def one_per_ridge(table: pd.DataFrame, receivers: np.ndarray, period: float) -> pd.DataFrame:
    """Drop the peaks that are lower than themselves at the next velocity up or down.

    A peak moves away from the nearest of the (n, 3) `receivers` in proportion to the velocity.
    """
    if table.empty:
        return table
    places, speed = table[AXES].to_numpy(), table["velocity"].to_numpy()[:, np.newaxis]
    nearest, middle = receivers[KDTree(receivers).query(places)[1]], np.median(speed)
    scaled = (nearest + (places - nearest) * middle / speed) / (_SAME_PEAK * middle * period)
    pairs = KDTree(np.column_stack([scaled, table["speed"]])).query_pairs(1, np.inf, output_type="ndarray")
    contrast = table["contrast"].to_numpy()
    lower = np.where(contrast[pairs[:, 0]] < contrast[pairs[:, 1]], pairs[:, 0], pairs[:, 1])
    return table.drop(table.index[np.unique(lower)]).reset_index(drop=True)


@dataclass(frozen=True)
class Tail:
    r"""Clutter puts $n (1 + (c - u) / (a s))^{-a}$ peaks above a contrast $c$ in the scan.

    That is an exponential tail of `scale` $s$ above `start` $u$, where there are `count` $n$ peaks, averaged
    over the uncertainty of that scale. The `shape` $a$ is the effective number of peaks behind it.
    """

    start: float
    count: float
    scale: float
    shape: float

    @classmethod
    def gaussian(cls, contrast: np.ndarray) -> Tail:
        """Return the tail that these peaks would have if the records held only Gaussian noise."""
        return cls(_LOWEST, max(contrast.size, _PRIOR_PEAKS), _GAUSSIAN_SCALE, _MOST_SHAPE)

    @classmethod
    def fitted(cls, contrast: np.ndarray) -> Tail:
        """Fit the tail to the contrasts of a scan's peaks, within a window that targets mostly lie above."""
        lowest = np.count_nonzero((contrast >= _LOWEST) & (contrast < _LOWEST + _WINDOW))
        start = _LOWEST + _GAUSSIAN_SCALE * np.log(max(lowest / _TAIL_PEAKS, 1))
        excess = contrast[(contrast >= start) & (contrast < start + _WINDOW)] - start
        # The likeliest scale is that at which an exponential, cut off at the window's end, has their mean.
        scales = _GAUSSIAN_SCALE * np.geomspace(1, 8, 100)
        means = scales - _WINDOW / np.expm1(_WINDOW / scales)
        mean = (excess.sum() + _PRIOR_PEAKS * means[0]) / (excess.size + _PRIOR_PEAKS)
        scale = float(np.interp(mean, means, scales))
        count = max(excess.size / -np.expm1(-_WINDOW / scale), _PRIOR_PEAKS)
        return cls(float(start), float(count), scale, min(excess.size + _PRIOR_PEAKS, _MOST_SHAPE))

    def significance(self, contrast: ArrayLike) -> np.ndarray:
        """Return minus log10 of the number of clutter peaks that the scan should have above `contrast`."""
        excess = np.maximum(np.subtract(contrast, self.start), 0)
        return self.shape * np.log10(1 + excess / (self.shape * self.scale)) - np.log10(self.count)

    def contrast(self, significance: float) -> float:
        """Return the contrast that has this significance."""
        decades = np.clip((significance + np.log10(self.count)) / self.shape, 0, 100)
        return float(self.start + self.shape * self.scale * (10**decades - 1))

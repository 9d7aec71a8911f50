"""Following a peak through the velocities of a scan."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from daskseis.beamforming.acquisition import VELOCITY
from daskseis.detection.scan_peaks import AXES, POINT
from daskseis.kernels import signals

_JOINED = 1 / 3
"""Peaks are one body's if the power between them stays above this share of the weaker one's."""
_CORE = 0.5
"""A lobe's centroid is that of its part above this share of its top, which leaves out its uneven wings."""
_FARTHEST = 6
"""Wavelengths. Beyond, a body's image at another velocity is too faint to be joined to anything."""


@dataclass(frozen=True)
class Ridges:
    """A scan (velocity, x, y, z), of which a part around a peak is read at a time."""

    scan: xr.DataArray
    period: float

    @classmethod
    def of(cls, scan: xr.DataArray, period: float) -> Ridges:
        """From a scan with or without a y axis."""
        return cls(
            (scan if "y" in scan.dims else scan.expand_dims(y=[0.0])).transpose("velocity", *AXES), period
        )

    def _around(self, points: np.ndarray, reach: np.ndarray) -> xr.DataArray:
        low, high = points[:, :3].min(axis=0) - reach, points[:, :3].max(axis=0) + reach
        return self.scan.sel(
            {axis: slice(*ends) for axis, *ends in zip(AXES, low, high, strict=True)}
        ).compute()

    def _steps(self) -> np.ndarray:
        return np.array([np.diff(self.scan[axis].values).max(initial=0) for axis in AXES])

    def joined(self, weaker: pd.Series, stronger: pd.Series) -> bool:
        """Whether one peak is only the highest point on a flank of the other, at its own or other
        velocities."""
        ends = np.array([weaker[POINT], stronger[POINT]], float)
        wavelength = ends[0, VELOCITY] * self.period
        if np.linalg.norm(np.diff(ends[:, :3], axis=0)) > _FARTHEST * wavelength:
            return False
        reach = np.maximum(wavelength / 4, self._steps())
        part, speeds = self._around(ends, reach), self.scan["velocity"].values
        for point in np.linspace(ends[0], ends[1], 4 * _FARTHEST + 1):
            at = np.interp(point[VELOCITY], speeds, np.arange(speeds.size))
            near = [np.abs(part[axis].values - point[n]) <= reach[n] for n, axis in enumerate(AXES)]
            if (
                part.values[np.ix_([int(np.floor(at)), int(np.ceil(at))], *near)].max()
                < _JOINED * weaker["power"]
            ):
                return False
        return True

    def follow(self, peak: pd.Series, drift: np.ndarray) -> pd.DataFrame:
        """The peak's power and centre at each velocity. It moves by about `drift` metres per m/s."""
        speeds, start = self.scan["velocity"].values, peak[POINT].to_numpy(float)
        expected = start[:3] + np.outer(speeds - start[VELOCITY], drift)
        widths = np.nan_to_num(peak[[f"width_{axis}" for axis in AXES]].to_numpy(float))
        reach = np.maximum(widths * 3 / 4, self._steps())
        part, rows = self._around(expected, reach), []
        for power, centre in zip(part.values, expected, strict=True):
            near = [np.abs(part[axis].values - centre[n]) <= reach[n] for n, axis in enumerate(AXES)]
            lobe = power[np.ix_(*near)].astype(np.float64)
            if not lobe.any():
                rows.append([*centre, np.nan])
                continue
            # The centroid of the lobe is steadier than its top, which a body's faces split in two.
            weight = np.maximum(lobe - _CORE * lobe.max(), 0)
            axes = [part[axis].values[inside] for axis, inside in zip(AXES, near, strict=True)]
            centroid = [np.average(each, weights=weight) for each in np.meshgrid(*axes, indexing="ij")]
            rows.append([*centroid, _height(lobe)])
        return pd.DataFrame(rows, pd.Index(speeds, name="velocity"), [*AXES, "power"])


def _height(lobe: np.ndarray) -> float:
    """The top of a lobe, between its cells, if it is a Gaussian along each axis."""
    top, rise = np.unravel_index(lobe.argmax(), lobe.shape), 0.0
    for axis, at in enumerate(top):
        line = np.moveaxis(lobe, axis, -1)[top[:axis] + top[axis + 1 :]]
        if 0 < at < line.size - 1 and line[at - 1 : at + 2].all():
            before, middle, after = np.log(line[at - 1 : at + 2])
            rise += (after - before) * float(signals.parabolic_peak(before, middle, after)) / 4
    return float(lobe.max() * np.exp(rise))


def summit(ridge: pd.DataFrame, start: float) -> np.ndarray:
    """x, y, z and velocity where a ridge is highest, between its cells, climbing from velocity `start`."""
    power, speeds = np.nan_to_num(ridge["power"].to_numpy()), ridge.index.to_numpy()
    at = int(np.abs(speeds - start).argmin())
    while (best := max(at - 1, 0) + int(power[max(at - 1, 0) : at + 2].argmax())) != at and power[
        best
    ] > power[at]:
        at = best
    place = at + (float(signals.parabolic_peak(*power[at - 1 : at + 2])) if 0 < at < power.size - 1 else 0)
    return np.array(
        [np.interp(place, np.arange(power.size), each) for each in (*ridge[AXES].to_numpy().T, speeds)]
    )

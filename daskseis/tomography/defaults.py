"""Bins, grids and offset classes for a whole run, from the geometry and the picks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from daskseis import geometry
from daskseis.errors import DaskseisError
from daskseis.survey import standard
from daskseis.tomography.picking import stacking_velocity

_CLASSES = 8
_ROUND_STEPS = np.array([1, 2, 2.5, 4, 5, 10])
# The grid goes this much deeper than the picks, whose depths are only estimated when it is laid out.
_DEEPER = 1.2


def _round(length: float) -> float:
    """The nearest of 1, 2, 2.5, 4 and 5 times a power of ten."""
    steps = 10 ** np.floor(np.log10(length)) * _ROUND_STEPS
    return float(steps[np.abs(np.log(steps / length)).argmin()])


def _axis(start: float, stop: float, step: float) -> np.ndarray:
    return np.round(step * np.arange(np.floor(start / step), np.ceil(stop / step) + 1), 9)


@dataclass(frozen=True)
class SurfaceLine:
    """The extent of a line's live stations and offsets, each as (least, greatest), and a bin size."""

    x: tuple[float, float]
    z: tuple[float, float]
    offset: tuple[float, float]
    bin_size: float

    @classmethod
    def of(cls, survey: xr.DataArray) -> SurfaceLine:
        """Measure `survey`, and refuse one that is not shot records along the surface."""
        survey = standard(survey)
        geometry.require_positions(survey, "tomography")
        line, live = geometry.fit_line(survey), survey["live"].values
        if line.areal:
            raise DaskseisError(
                "the stations cover an area, but tomography works on a line. Select one line."
            )
        shots = live.any(axis=1)
        sources = line.along(survey["source_x"].values, survey["source_y"].values)[shots]
        receivers = np.where(
            live, line.along(survey["receiver_x"].values, survey["receiver_y"].values), np.nan
        )
        gaps = np.diff(np.sort(receivers, axis=1), axis=1)
        x = np.concatenate([sources, receivers[live]])
        z = np.concatenate([survey["source_z"].values[shots], survey["receiver_z"].values[live]])
        if not (gaps > 0).any() or np.ptp(z) > np.ptp(receivers[live]):
            raise DaskseisError(
                "tomography needs shot records with receivers spread along the surface, but these are a "
                "stacked section or lie down a hole. For a borehole, see the commands virtual, stack and "
                "migrate."
            )
        offset = geometry.distance(survey).values[live]
        size = float(f"{np.median(gaps[gaps > 0]) / 2:.3g}")
        return cls((x.min(), x.max()), (z.min(), z.max()), (offset.min(), offset.max()), size)

    def grid(self, crs: xr.Dataset, picks: pd.DataFrame) -> dict[str, np.ndarray]:
        """An x and z that hold every station and pick, and sample the image's wavelet."""
        wavelength = crs.attrs["v0"] / float(crs["frequency"].max())
        depths = (
            stacking_velocity(picks, crs.attrs["v0"]) * np.cos(np.radians(picks["angle"])) * picks["t0"] / 2
        )
        depth = _DEEPER * np.percentile(depths, 99) if len(picks) else wavelength
        across = _round(max(float(np.diff(crs["cmp"].values).min()), wavelength / 8))
        return {
            "x": _axis(*self.x, across),
            "z": _axis(self.z[0], self.z[1] + depth, _round(wavelength / 14)),
        }

    def offset_classes(self) -> np.ndarray:
        """The centres of even classes that hold every trace."""
        edges = np.linspace(*self.offset, _CLASSES + 1)
        return (edges[1:] + edges[:-1]) / 2

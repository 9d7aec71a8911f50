"""The grid and the velocity model of a depth migration, from what the command line gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import click
import numpy as np
import xarray as xr

from daskseis import arguments, geometry, imaging, labels, matching
from daskseis.errors import warn
from daskseis.imaging.depth_layout import station_places
from daskseis.imaging.depth_migration import on_line
from daskseis.stations import is_borehole

# Time zero is followed along the line at this many places.
_LEVELS = 64
# Midpoints stop half a spread short of the stations; a field that covers less than this is another line's.
_LEAST_COVER = 2 / 5


@dataclass(frozen=True)
class Stations:
    """Where the live traces of records or a section lie, in the frame of the image."""

    traces: xr.DataArray
    frame: geometry.Line | xr.DataArray
    ends: np.ndarray
    """(source or receiver, trace, x or z)."""

    @classmethod
    def of(cls, traces: xr.DataArray) -> Stations:
        """Measure `traces`."""
        survey, line = on_line(traces)
        ends = np.stack([end[survey["live"].values][:, ::2] for end in station_places(survey, line)])
        laid_out = "cmp" in traces.dims and "northing" in traces.coords and not matching.is_steep(traces)
        return cls(traces, traces if laid_out else line, ends)

    def default_x(self, step: float) -> np.ndarray:
        """Multiples of `step` from the first station to the last."""
        first, last = np.rint(np.array([self.ends[..., 0].min(), self.ends[..., 0].max()]) / step)
        if first == last:
            raise click.UsageError("the stations are all at one x, so say where the image lies with --x.")
        return step * np.arange(first, last + 1)

    def time_zero(self) -> xr.DataArray:
        """The z, along ``cmp``, from which two-way times count: midway between sources and receivers.

        Where the stations go down a hole it is the highest of them.
        """
        x, z = self.ends.mean(axis=0).T
        if is_borehole(np.insert(self.ends[1], 1, 0, axis=1)):
            z = np.full_like(z, self.ends[..., 1].min())
        part = np.unique(np.rint(_LEVELS * (x - x.min()) / (np.ptp(x) or 1)), return_inverse=True)[1]
        x, z = (np.bincount(part, each) / np.bincount(part) for each in (x, z))
        return xr.DataArray(z, {"cmp": x})


def is_rms(velocity: Any) -> bool:
    """Whether `velocity` is a table or field in time, which has to be converted to depth."""
    return isinstance(velocity, dict) or "time" in getattr(velocity, "dims", ())


def from_rms(velocity: Any, stations: Stations, x: Any, z: Any, **options: Any) -> xr.DataArray:
    """An RMS table or field as a model that covers the stations and the image."""
    if isinstance(velocity, dict):
        arguments.velocities("--velocity", list(velocity.values()), stations.traces, each=True)
        velocity = xr.DataArray(list(velocity.values()), coords={"time": list(velocity)})
    arguments.times("a time in --velocity", velocity["time"].values, stations.traces)
    _compare_statics(velocity, stations.traces)
    (left, top), (right, bottom) = stations.ends.min(axis=(0, 1)), stations.ends.max(axis=(0, 1))
    ends, level = (min(x[0], left), max(x[-1], right)), stations.time_zero()
    if "cmp" in velocity.dims:
        velocity = matching.onto(velocity, stations.frame, "--velocity")
        cmp = velocity["cmp"].values
        if min(ends[1], cmp.max()) - max(ends[0], cmp.min()) < _LEAST_COVER * (right - left):
            raise click.UsageError(
                f"--velocity covers x from {cmp.min():g} to {cmp.max():g} m, but the stations lie from "
                f"{left:g} to {right:g} m."
            )
    else:
        cmp = level["cmp"].values
        velocity = velocity.drop_vars(["cmp", *matching.MAP], errors="ignore").expand_dims(cmp=cmp)
    if "z" not in velocity.coords:
        velocity = velocity.assign_coords(z=("cmp", np.interp(cmp, level["cmp"].values, level.values)))
    step = z[1] - z[0]
    depths = z[0] + step * np.arange(
        min(np.floor((top - z[0]) / step), 0), (max(z[-1], bottom) - z[0]) / step + 1
    )
    places = np.union1d(cmp, [ends[0] - step, ends[1] + step])
    model = imaging.interval_velocity(velocity, x=places, z=depths, **options)
    if isinstance(stations.frame, geometry.Line):
        return model.assign_coords(stations.frame.map_coordinates("x", places))
    return model.assign_coords(matching.map_coordinates(stations.frame, "x", places))


def _compare_statics(velocity: xr.DataArray, traces: xr.DataArray) -> None:
    def shifted(array: xr.DataArray) -> bool:
        return labels.has_step(array, "shift", "apply_statics", "elevation_statics")

    if shifted(velocity) and traces.sizes.get("receiver", 1) > 1 and not shifted(traces):
        warn(
            "the velocities were picked after statics, but none are applied to these records. Unless the "
            "files already hold them, give --statics with the store that the stack used or wrote."
        )

"""From the peaks of a sweep to targets: which are bodies of their own, where exactly, and how surely."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from daskseis import geometry
from daskseis.beamforming import detection
from daskseis.beamforming.candidates import POINT, PULSE
from daskseis.beamforming.summed import VELOCITY
from daskseis.finding import mirrors, ridges
from daskseis.finding.preparing import Prepared
from daskseis.finding.sweeping import Sweep
from daskseis.finding.traces import Traces, nearest_shots
from daskseis.finding.uncertainty import Location

_REST = 12
"""Without a reflector's traces, a body on it must still have this many times the noise's power."""
_STATICS_ERROR = 0.1
"""Statics are right to about this share of how much they vary, as the cover's velocity is no better known."""


@dataclass(frozen=True)
class Vetted:
    """Targets with all the columns of `detection.measured`, and for each its ridge from `Ridges.follow`."""

    targets: pd.DataFrame
    ridges: list[pd.DataFrame]
    unfocused: list[tuple[float, float]]
    """The velocity and significance of each peak that was left out for lying at an end of the sweep."""


def vet(scan: xr.DataArray, prepared: Prepared, sweep: Sweep, threshold: float) -> Vetted:
    """The targets in a scan of the prepared records."""
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*(end of the velocity range|edge of the grid|follows the direct wave)"
        )
        peaks = detection.measured(scan, threshold)
    volume, on_line = ridges.Ridges.of(scan, sweep.period), "y" not in scan.dims
    free = np.flatnonzero([volume.scan.sizes[name] > 1 for name in POINT])
    kept, followed, unfocused, traces, shots = [], [], [], None, None
    for number, peak in peaks.iterrows():
        if any(volume.joined(peak, stronger) for _, stronger in peaks.loc[: number - 1].iterrows()):
            continue
        point = peak[POINT].to_numpy(float)
        near = nearest_shots(prepared.records, point, on_line)
        if traces is None or not np.array_equal(near, shots):
            traces, shots = Traces.of(prepared.records.isel(shot=near), on_line), near
        rest = mirrors.rest_without_reflector(traces, point, sweep.period)
        if rest is not None and rest < _REST * peak["noise"]:
            continue
        location = Location.of(
            traces, point, peak[PULSE].to_numpy(float), free, sweep.beam.get("aperture") or np.inf
        )
        ridge = volume.follow(peak, location.drift(point[VELOCITY]))
        point = ridges.summit(ridge, point[VELOCITY])
        if sweep.velocity.size > 2 and point[VELOCITY] in sweep.velocity[[0, -1]]:
            unfocused.append((point[VELOCITY], peak["significance"]))
            continue
        errors = location.errors(peak["power"] / peak["noise"], _station_error(prepared), prepared.time_error)
        errors[VELOCITY] *= point[VELOCITY]
        peak[POINT], peak[[f"{name}_error" for name in POINT]] = point, errors
        kept.append(peak)
        followed.append(ridge)
    targets = pd.DataFrame(kept, columns=peaks.columns).reset_index(drop=True)
    if "easting" in targets:
        targets["easting"], targets["northing"] = geometry.fit_line(prepared.records).to_map(
            targets["x"].to_numpy(float)
        )
    return Vetted(targets, followed, unfocused)


def _station_error(prepared: Prepared) -> float:
    if prepared.statics is None or "receiver_static" not in prepared.statics:
        return 0
    live = prepared.records["live"].values
    values, errors = (
        prepared.statics[name].values[live] for name in ("receiver_static", "receiver_static_error")
    )
    return float(np.hypot(_STATICS_ERROR * np.nanstd(values), np.nanmedian(errors)))

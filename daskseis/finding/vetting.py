"""From the peaks of a sweep to targets: which are bodies of their own, where exactly, and how surely."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from daskseis import geometry
from daskseis.beamforming.acquisition import VELOCITY
from daskseis.detection import scans
from daskseis.detection.scan_peaks import POINT, PULSE, WIDTHS
from daskseis.finding import mirrors, ridges
from daskseis.finding.preparing import Prepared
from daskseis.finding.sweeping import Sweep
from daskseis.finding.traces import Traces, nearest_shots
from daskseis.finding.uncertainty import Location

_REST = 12
"""Without a reflector's traces, or its best shot's, a body must still have this many times the noise's
power."""
_FAINTEST = 0.01
"""The share of a reflector's power that may stay behind when it is taken out."""
_CLEAREST = 400
"""No body and no ground match the model of a point in uniform rock to better than one part in 20."""
_OUTGOING = np.cos(np.radians(35))
"""A ray this close to the direction from shot to receiver crosses the spread under a quarter faster than a
guided wave can."""
_FLAT, _PATCHY = 4 / 3, 7
"""Layered rock has flat patches that are far brighter than Gaussian noise would be. So a peak that is this
many wavelengths wide needs this much more significance; in the elastic scenes, patches reached 4 over."""
_NEAR = 8
"""Wavelengths, within which other peaks could pass for a reflector through this one."""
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
        peaks = scans.measure_peaks(scan, threshold)
    volume, on_line = ridges.Ridges.of(scan, sweep.period), "y" not in scan.dims
    free = np.flatnonzero([volume.scan.sizes[name] > 1 for name in POINT])
    kept, followed, unfocused, traces, shots = [], [], [], None, np.empty(0)
    points = peaks[POINT].to_numpy(float)
    for number, peak in peaks.iterrows():
        if any(volume.joined(peak, stronger) for _, stronger in peaks.loc[: number - 1].iterrows()):
            continue
        point = peak[POINT].to_numpy(float)
        flat = np.fmax.reduce(peak[WIDTHS[:2]].to_numpy(float)) > _FLAT * point[VELOCITY] * sweep.period
        # Of a peak at the side of the grid, it cannot be seen whether it ends there.
        cut = np.abs(sweep.grid["x"][[0, -1]] - peak["x"]).min() < peak["width_x"]
        doubtful = peak["significance"] < threshold + _PATCHY
        if (flat and doubtful) or (cut and (doubtful or peak["power"] < peaks["power"].iloc[0] / 10)):
            continue
        near = nearest_shots(prepared.records, point, on_line)
        if traces is None or not np.array_equal(near, shots):
            traces, shots = Traces.of(prepared.records.isel(shot=near), on_line), near
        others = [
            each
            for each in points
            if 0 < np.linalg.norm((each - point)[:3]) < _NEAR * point[VELOCITY] * sweep.period
        ]
        least = _REST * peak["noise"]
        rest = mirrors.rest_without_reflector(traces, point, sweep.period, peak["power"], others)
        if rest is not None and rest < least:
            continue
        if peak["power"] * _share_without_guided_waves(traces, point) < least or _muted(
            traces, point, prepared
        ):
            continue
        if _left_by_reflector(traces, point, sweep.period, peak["power"], peaks["power"].iloc[0]):
            continue
        location = Location.of(
            traces, point, peak[PULSE].to_numpy(float), free, sweep.beam.get("aperture") or np.inf
        )
        ridge = volume.follow(peak, location.drift(point[VELOCITY]))
        point = ridges.summit(ridge, point[VELOCITY])
        if sweep.velocity.size > 2 and point[VELOCITY] in sweep.velocity[[0, -1]]:
            unfocused.append((point[VELOCITY], peak["significance"]))
            continue
        if (statics := prepared.statics) is not None and "receiver_thickness" in statics:
            cover = statics.reindex(
                shot=prepared.records["shot"].values[near], receiver=prepared.records["receiver"].values
            )
            thickness = xr.broadcast(cover["source_thickness"], cover["receiver_thickness"])
            point = location.without_slant(
                point, np.array(thickness)[:, traces.live], float(cover["top_velocity"])
            )
        errors = location.errors(
            min(peak["power"] / peak["noise"], _CLEAREST), _station_error(prepared), prepared.time_error
        )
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


def _share_without_guided_waves(traces: Traces, point: np.ndarray) -> float:
    """What is left of a peak's contrast without its best shot, or without its outgoing rays, whichever is
    less.

    A guided wave that happens to fit a curve does so on one shot, where the curve runs out as the wave does.
    """
    shot, echo = np.nonzero(traces.live)[0], traces.at(traces.times(point))
    shares = (echo / (echo.sum() or 1)).real
    rising = traces.receivers - point[:3]
    along = np.sum(rising * (traces.receivers - traces.sources), axis=1)
    outgoing = along > _OUTGOING * np.linalg.norm(rising, axis=1) * traces.distance
    best = (shot == np.bincount(shot, shares).argmax()) & (np.unique(shot).size > 2)
    return min(
        max(shares[~out].sum(), 0) ** 2 / np.mean(~out) if not out.all() else 0 for out in (outgoing, best)
    )


def _left_by_reflector(
    traces: Traces, point: np.ndarray, period: float, power: float, strongest: float
) -> bool:
    """Whether a peak beside a brighter reflector is as faint as its remains, or a body's multiple off it."""
    lags = period * np.arange(-12, 13)[:, np.newaxis] / 4
    beside = np.abs(traces.at(traces.times(point) + lags).mean(axis=1) * traces.scale).max() ** 2
    return bool(beside > 4 * power and power < _FAINTEST * max(beside, strongest))


def _muted(traces: Traces, point: np.ndarray, prepared: Prepared) -> bool:
    """Whether the echo would lie in the mute or its taper on most traces, so that the peak is the mute's
    edge."""
    if prepared.mute is False:
        return False
    clear = (
        traces.times(point) > traces.distance / prepared.mute[0] + sum(prepared.mute[1:]) + prepared.period
    )
    return bool(clear.mean() < 1 / 5)


def _station_error(prepared: Prepared) -> float:
    if prepared.statics is None or "receiver_static" not in prepared.statics:
        return 0
    records = prepared.records
    statics = prepared.statics.reindex(shot=records["shot"].values, receiver=records["receiver"].values)
    live = records["live"].values
    values, errors = (statics[name].values[live] for name in ("receiver_static", "receiver_static_error"))
    return float(np.hypot(_STATICS_ERROR * np.nanstd(values), np.nanmedian(errors)))

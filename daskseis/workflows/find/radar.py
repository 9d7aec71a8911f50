"""The direct wave of a radar line: its time, its height, and its removal with the antenna's ringing."""

from __future__ import annotations

import numpy as np
import scipy.ndimage
import scipy.signal
import xarray as xr

from daskseis import conditioning, geometry, physics
from daskseis.detection.kernels.dips import LONGEST_BODY
from daskseis.kernels import signals
from daskseis.survey import map_traces, sampling
from daskseis.workflows.find.choices import Choices
from daskseis.workflows.find.traces import some_shots

_FEWEST_TRACES = 30
"""With fewer, a running median follows the top of a diffraction."""
_AIR_WAVE = 1 / 3
"""The least share of the direct wave's height that an earlier peak must have to be the air wave."""
_COUPLING = 2
"""The greatest factor by which traces are scaled, for the antenna's coupling to the ground."""


def time_zero(survey: xr.DataArray, period: float) -> float | None:
    """Return the peak of the direct wave's envelope, less the time that it takes between the antennas.

    Where their separation is not recorded, it is taken to be the usual half a wavelength. Return None to keep
    the records' own times: if those were given, or are plain arrays that start before zero or show no late
    direct wave.
    """
    if (known := survey.attrs.get("time_zero")) == "given":
        return None
    records = some_shots(survey)
    traces = records.values[records["live"].values]
    mean = traces.mean(axis=0)
    envelope = np.abs(signals.analytic(mean - np.median(mean)))
    separation, at = float(np.nanmedian(geometry.distance(records).values)), int(envelope.argmax())
    if separation:  # The air wave comes first, but the ground wave may be the stronger.
        at = scipy.signal.find_peaks(envelope, height=_AIR_WAVE * envelope[at])[0].min(initial=at)
    at, (t0, dt) = int(np.clip(at, 1, envelope.size - 2)), sampling(survey)
    crossing = separation / physics.LIGHT or period / 2
    zero = t0 + dt * float(at + signals.parabolic_peak(*envelope[at - 1 : at + 2])) - crossing
    if known is not None:
        return zero
    # A direct wave is the strongest event of most traces, and is alike on all.
    is_direct = envelope.max() > np.median(np.abs(traces).max(axis=1)) / 2
    return zero if is_direct and t0 >= 0 and zero > period / 2 else None


def antenna_coupling(records: xr.DataArray, period: float) -> np.ndarray:
    """Return for each trace the height of the direct wave over its median, smoothed along the line."""
    direct = records.sel(time=slice(-period, period)).isel(receiver=0)
    height = np.sqrt((direct.astype(np.float64) ** 2).sum("time").values)
    live = records["live"].values[:, 0] & (height > 0)
    if not live.any():
        return np.ones(height.size)
    shots = np.arange(height.size)
    height = np.interp(shots, shots[live], height[live]) / np.median(height[live])
    smooth = scipy.ndimage.median_filter(height, _FEWEST_TRACES | 1, mode="mirror")
    return np.clip(smooth, 1 / _COUPLING, _COUPLING)


def without_background(records: xr.DataArray, period: float, choices: Choices) -> xr.DataArray:
    """Return a line less its running median trace, which follows the direct wave as the ground changes."""
    steps = np.hypot(*(np.diff(records[name].values) for name in ("source_x", "source_y")))
    length = LONGEST_BODY * period * physics.LIGHT / 3
    reach = int(np.clip(length / (np.nanmedian(steps) or length), _FEWEST_TRACES, steps.size) / 2)
    traces = 2 * max(reach, 1) + 1
    reason = f"the median of {traces} traces holds the direct wave and the antenna's ringing"
    choices.add("background", None, reason, "removed")
    rest = conditioning.remove_flat_events(records, traces=traces)
    return map_traces(_without_drift, rest, records, name="remove_drift", whole=["shot"], reach=reach)


def _without_drift(rest: np.ndarray, live: np.ndarray, records: np.ndarray, *, reach: int) -> np.ndarray:
    """Remove what a drift of gain or time zero leaves at each end of a line, where the median is one-sided.

    That is the background and its time derivative, growing smoothly over the last `reach` traces. It is
    fitted by least squares.
    """
    result = rest.copy()
    for end in (np.arange(reach), len(rest) - 1 - np.arange(reach)):
        if (end := end[live[end, 0]]).size < 3:
            continue
        background = np.median(records[end, 0], axis=0).astype(np.float64)
        shapes = np.array([background, np.gradient(background)])
        growth = np.vander(np.linspace(1, 0, end.size), 3)
        weights = np.linalg.pinv(growth) @ rest[end, 0] @ np.linalg.pinv(shapes)
        result[end, 0] -= growth @ weights @ shapes
    return result

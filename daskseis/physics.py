"""The basic questions about waves: which kind a survey records, how fast they can be, and their frequency."""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis import geometry
from daskseis.errors import DaskseisError, warn
from daskseis.kernels import signals
from daskseis.survey import RECEIVER, sampling, usable

LIGHT = 299_792_458.0
"""The speed of light, in m/s."""
FASTEST_SOUND = 10_000.0
"""No rock or common metal carries a P wave faster, in m/s. A faster arrival is an error or crosstalk."""
FASTEST_ROCK = 7000
"""Hardly any rock of the crust is faster, in m/s. Inversions take it as their bound."""

_RADAR_INTERVALS = (2e-9, 1e-7)
"""Seconds. Ultrasound is never sampled as fast as the first, and radar never as slowly as the second."""
_OF_ANTENNA = (0.3, 1.7)
"""The shares of an antenna's nominal frequency at which its records may peak. Ground can halve it."""
_SAMPLED_SHOTS, _SAMPLED_TRACES = 3, 400


def is_radar(survey: xr.DataArray) -> bool:
    """Return whether a standard survey holds radar waves rather than elastic ones.

    Its attribute ``wave`` decides, if it has one. Otherwise the sample interval does. Where that suits both
    radar and ultrasound, the records are radar if they end before sound could reach the next trace.
    """
    if "wave" in survey.attrs:
        return bool(survey.attrs["wave"] == "radar")
    dt = sampling(survey)[1]
    if not _RADAR_INTERVALS[0] <= dt < _RADAR_INTERVALS[1]:
        return dt < _RADAR_INTERVALS[0]
    receivers = np.column_stack([survey[name].values.ravel() for name in RECEIVER])
    steps = np.linalg.norm(np.diff(receivers, axis=0), axis=1)
    lengths = [each[each > 0] for each in (steps, geometry.distance(survey).values)]
    distance = max((float(np.median(each)) for each in lengths if each.size), default=0)
    return bool(FASTEST_SOUND * survey["time"].values[-1] < distance)


def fastest_wave(survey: xr.DataArray) -> float:
    """Return the velocity in m/s that no wave in a standard survey can exceed."""
    return LIGHT if is_radar(survey) else FASTEST_SOUND


def dominant_frequency(survey: xr.DataArray) -> float:
    """Return the frequency in hertz at the centre of a standard survey's spectrum. This reads a few traces.

    It is the median over the traces, each with its strongest wave deciding: a gain would give a say to drift
    and noise in the dead end of a record. What all the traces of a radar line share is left out, as the
    direct wave is longer than the echoes. A frequency far from that of the antenna in the file's header gets
    a warning, and the antenna's is used.
    """
    shots = np.flatnonzero(survey["live"].values.any(axis=1))
    count = min(shots.size, max(_SAMPLED_SHOTS, _SAMPLED_TRACES // survey.sizes["receiver"]))
    some = survey.isel(shot=shots[np.linspace(0, shots.size - 1, count).astype(int)])
    samples, live = usable(some.values, some["live"].values)
    samples = samples[live][np.ptp(samples[live], axis=1) > 0]
    if not samples.size:
        raise DaskseisError("the traces are all zero or constant, so they have no frequency.")
    if is_radar(survey) and survey.sizes["receiver"] == 1 and np.ptp(samples, axis=0).any():
        samples = samples - samples.mean(axis=0)
    frequency = 1 / (float(np.median(signals.trace_periods(samples))) * sampling(survey)[1])
    antenna = survey.attrs.get("antenna_frequency")
    if antenna is None or _OF_ANTENNA[0] <= frequency / antenna <= _OF_ANTENNA[1]:
        return frequency
    warn(
        f"the records are strongest at {frequency / 1e6:.3g} MHz, but their header names an antenna of "
        f"{antenna / 1e6:g} MHz, which is used. If the header is wrong, give find frequency= (or "
        "--frequency) in hertz, and a sweep its grid."
    )
    return float(antenna)

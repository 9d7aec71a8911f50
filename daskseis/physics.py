"""The basic questions about waves: which kind a survey records, and how fast they can be."""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis import geometry
from daskseis.survey import RECEIVER, sampling

LIGHT = 299_792_458.0
"""The speed of light, in m/s."""
FASTEST_SOUND = 10_000.0
"""No rock or common metal carries a P wave faster, in m/s. A faster arrival is an error or crosstalk."""
FASTEST_ROCK = 7000
"""Hardly any rock of the crust is faster, in m/s. Inversions take it as their bound."""

_RADAR_INTERVALS = (2e-9, 1e-7)
"""Seconds. Ultrasound is never sampled as fast as the first, and radar never as slowly as the second."""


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

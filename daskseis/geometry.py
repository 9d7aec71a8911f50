"""Positions of sources and receivers: offsets, and the line that a 2-D survey follows.

Every function takes a survey that has been through `survey.standard`.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis.errors import DaskseisError, warn
from daskseis.lines import Line as Line
from daskseis.survey import DIMS, RECEIVER, SOURCE, live_traces, sampling, survey_line

# Moveout of this share of the time puts a reflector too deep by as much, which no section can bear.
_MOST_MOVEOUT = 0.05


def require_positions(survey: xr.DataArray, purpose: str) -> None:
    """Refuse a survey in which a live trace has no position, or none is live."""
    live = survey["live"].values
    if not live.any():
        raise DaskseisError(f"{purpose} needs live traces, but every trace is dead.")
    unknown = {name: ~np.isfinite(survey[name].values).reshape(len(live), -1) for name in SOURCE + RECEIVER}
    missing = {name: gaps & live for name, gaps in unknown.items() if gaps.any() and (gaps & live).any()}
    if missing:
        traces = np.logical_or.reduce(list(missing.values()))
        raise DaskseisError(
            f"{purpose} needs geometry, but {', '.join(missing)} are unknown for {traces.sum()} of "
            f"{live.sum()} live traces (first in shot {survey['shot'].values[traces.any(axis=1)][0]}). "
            "Pass geometry= (or --geometry) with SPS files or a station table when opening, or use "
            "assign_coords."
        )


def distance(survey: xr.DataArray) -> xr.Variable:
    """Straight distance from source to receiver in metres, (shot, receiver)."""
    squares = sum(
        (survey[receiver].values - survey[source].values[:, np.newaxis]) ** 2
        for source, receiver in zip(SOURCE, RECEIVER, strict=True)
    )
    return xr.Variable(DIMS[:2], np.sqrt(squares))


def signed_offset(survey: xr.DataArray) -> xr.Variable:
    """Horizontal distance from source to receiver, negative where the receiver is earlier on the line."""
    east = survey["receiver_x"].values - survey["source_x"].values[:, np.newaxis]
    north = survey["receiver_y"].values - survey["source_y"].values[:, np.newaxis]
    direction = fit_line(survey).direction
    side = np.where(east * direction[0] + north * direction[1] < 0, -1.0, 1.0)
    return xr.Variable(DIMS[:2], side * np.hypot(east, north))


def fit_line(survey: xr.DataArray | xr.Dataset) -> Line:
    """The line along which x is measured.

    Where all y are equal it is the x axis. Otherwise it is the best fit to the receivers (and to the sources
    too, if the receivers barely spread, as in a borehole). It starts at the projection of the first shot's
    first receiver and grows towards its last or, where those coincide, towards the last shot. A selection
    keeps the line of the survey that it was taken from.
    """
    return survey_line(survey)


def require_zero_offset(traces: xr.DataArray, velocity: float, purpose: str) -> None:
    """Refuse a section whose sources and receivers are too far apart to be taken as one point.

    `traces` is a standard survey, or has ``offset``. Moveout is judged halfway down the record, at the
    slowest `velocity`. Where it is over a sample but small, as with a radar's two antennas, this warns.
    """
    t0, dt = sampling(traces)
    offsets = traces["offset"].variable if "cmp" in traces.dims else distance(traces)
    offset = float(abs(offsets).where(live_traces(traces), 0).values.max(initial=0))
    middle = max(t0 + dt * traces.sizes["time"] / 2, 0)
    if (late := np.hypot(middle, offset / velocity) - middle) > dt:
        message = (
            f"{purpose} needs a zero-offset section, but receivers are up to {offset:.4g} m from their "
            f"sources, which delays an event at {middle:.3g} s by {late:.3g} s. Apply cmp_gathers, nmo and "
            "stack first, or use migrate_depth on the records. If the moveout is out already, open the file "
            "with stacked=True (or --stacked)."
        )
        if late > _MOST_MOVEOUT * middle:
            raise DaskseisError(message)
        warn(message)

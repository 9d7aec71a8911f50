"""Refraction beams to look at: the velocity scan, and the beam of each branch."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import signal

from daskseis import arguments
from daskseis.graphs import blocks
from daskseis.labels import step
from daskseis.refraction import onsets, shots, tracking
from daskseis.refraction.branches import (
    DIMS,
    branch_coordinates,
    branches_of,
    columns,
    offset_ranges,
    shot_coordinates,
    surface_spread,
)
from daskseis.refraction.tracking import Spread
from daskseis.survey import sampling, usable


@step
def refraction_scan(
    survey: xr.DataArray,
    *,
    velocity: ArrayLike,
    intercept: ArrayLike,
    offsets: tuple[float, float] | None = None,
    measure: str = "onset",
) -> xr.DataArray:
    """Beams along every line ``t = intercept + offset / velocity``, on each side of each shot.

    Parameters
    ----------
    survey
        Shots into a surface spread.
    velocity, intercept
        The lines to try, in metres per second and in seconds.
    offsets
        The nearest and farthest offset to use, in metres; all by default.
    measure
        ``"onset"`` is the mean of an onset function, from 0 to 1, which peaks just after first arrivals and
        passes over later phases. It needs arrivals that show on single traces. ``"power"`` is the squared
        envelope of the mean trace, each scaled to a peak of one. It reaches into the noise, but favours the
        strongest phase.

    Returns
    -------
    xarray.DataArray
        (shot, side, velocity, intercept); NaN for a side with fewer than three traces.

    Examples
    --------
    >>> from daskseis import modelling
    >>> empty = modelling.acquisition(source_x=0, receiver_x=range(20, 68, 2), dt=0.0005, duration=0.2)
    >>> wavelet = modelling.damped_sine(100)
    >>> shot = modelling.head_waves(empty, velocity=[500, 2000], thickness=3, wavelet=wavelet)
    >>> scan = refraction_scan(shot, velocity=range(500, 4001, 500), intercept=np.arange(0, 0.03, 0.001))
    >>> float(scan.sel(shot=1, side=1).max("intercept").idxmax("velocity"))
    2000.0
    """
    survey, offset = surface_spread(survey, "refraction_scan")
    velocity = arguments.axis("velocity", velocity, above_zero=True)
    intercept = arguments.axis("intercept", intercept)
    arguments.choice("measure", measure, ("onset", "power"))
    t0, dt = sampling(survey)
    dims = ("shot", "side", "velocity", "intercept")
    scan = blocks.map_blocks(
        _scan,
        dims,
        survey,
        survey["live"],
        offset,
        xr.Variable("velocity", velocity * dt),
        xr.Variable("intercept", intercept / dt),
        name="refraction_scan",
        sizes={"side": 2},
        zero=-t0 / dt,
        span=(0.0, np.inf) if offsets is None else offset_ranges([offsets])[0],
        measure=measure,
    )
    coords = {
        **shot_coordinates(survey),
        "side": branch_coordinates(0)["side"],
        "velocity": velocity,
        "intercept": ("intercept", intercept, {"long_name": "intercept time", "units": "s"}),
    }
    attrs = {"long_name": f"beam {measure}", "units": "1"}
    return xr.DataArray(scan, dims=dims, coords=coords, attrs=attrs).rename(measure)


def _scan(
    samples: np.ndarray,
    live: np.ndarray,
    offset: np.ndarray,
    velocity: np.ndarray,
    intercept: np.ndarray,
    *,
    zero: float,
    span: tuple[float, float],
    measure: str,
) -> np.ndarray:
    scans = np.full((len(samples), 2, velocity.size, intercept.size), np.nan, np.float32)
    for scan, *shot in zip(scans, *usable(samples, live), offset, strict=True):
        for side, (_, spread) in enumerate(shots.sides(*shot, zero)):  # type: ignore[call-arg,arg-type]
            spread = spread[shots.within(spread.offset, span)]
            if len(spread) < shots.FEWEST:
                continue
            time, image = _onsets(spread) if measure == "onset" else _analytic(spread)
            beams = sum(
                np.interp(intercept + distance / velocity[:, np.newaxis], time, trace, left=0, right=0)
                for distance, trace in zip(spread.offset, image, strict=True)
            )
            scan[side] = np.abs(beams / len(spread)) ** (1 if measure == "onset" else 2)
    return scans


def _onsets(spread: Spread) -> tuple[np.ndarray, np.ndarray]:
    guide = tracking.find_first_arrival(spread)
    if guide is None:
        return np.zeros(1), np.zeros((len(spread), 1))
    return tracking.onset_function(spread, guide.period)


def _analytic(spread: Spread) -> tuple[np.ndarray, np.ndarray]:
    length = spread.samples.shape[1]
    # Padding keeps the end of a trace from wrapping round to its start.
    return np.arange(length) - spread.zero, signal.hilbert(spread.samples, 2 * length)[:, :length]


@step
def refraction_beams(survey: xr.DataArray, branches: xr.Dataset | None = None) -> xr.DataArray:
    """The beam of each branch: the mean of its traces, each advanced by ``offset / velocity``.

    The result is (shot, side, layer, time). A beam's onset is the branch's intercept, which comes along as
    the coordinate ``intercept``, and its noise is that of one trace over the root of their number. `branches`
    is a result of `refractors`, which is run if none is given. A branch that was not found has a NaN beam.

    Examples
    --------
    >>> from daskseis import modelling
    >>> empty = modelling.acquisition(source_x=0, receiver_x=range(20, 68, 2), dt=0.0005, duration=0.2)
    >>> wavelet = modelling.damped_sine(100)
    >>> shot = modelling.head_waves(empty, velocity=[500, 2000], thickness=3, wavelet=wavelet)
    >>> round(float(refraction_beams(shot).sel(shot=1, side=1, layer=1).idxmax("time")), 4)
    0.0135
    """
    survey, offset = surface_spread(survey, "refraction_beams")
    branches = branches_of(survey, branches, "refraction_beams")
    *lines, intercept = columns(branches, "velocity", "min_offset", "max_offset", "intercept")
    dims, dt = (*DIMS, "time"), sampling(survey)[1]
    beams = blocks.map_blocks(
        _beams, dims, survey, survey["live"], offset, *lines, name="refraction_beams", whole=dims[1:], dt=dt
    )
    coords = {
        **shot_coordinates(survey),
        **branch_coordinates(branches.sizes["layer"]),
        "time": survey["time"].variable,
        "intercept": intercept,
    }
    attrs = {"long_name": "beam amplitude", "units": survey.attrs.get("units", "1")}
    return xr.DataArray(beams, dims=dims, coords=coords, attrs=attrs).rename("beam")


def _beams(
    samples: np.ndarray,
    live: np.ndarray,
    offset: np.ndarray,
    velocity: np.ndarray,
    nearest: np.ndarray,
    farthest: np.ndarray,
    *,
    dt: float,
) -> np.ndarray:
    samples, live = usable(samples, live)
    beams = np.full((*velocity.shape, samples.shape[-1]), np.nan, np.float32)
    for shot, side, layer in np.argwhere(np.isfinite(velocity)):
        at = shot, side, layer
        distance = offset[shot] * (2 * side - 1)
        used = live[shot] & samples[shot].any(axis=1) & shots.within(distance, (nearest[at], farthest[at]))
        if used.any():
            spread = Spread(samples[shot, used], distance[used], 0)
            moveout = spread.offset / (velocity[at] * dt)
            beams[at] = onsets.aligned(spread, moveout, np.arange(samples.shape[-1])).mean(axis=0)
    return beams

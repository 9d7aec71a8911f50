"""Refraction beams to look at: the velocity scan, and the beam of each branch."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.graphs import blocks
from daskseis.kernels.signals import analytic
from daskseis.labels import step
from daskseis.refraction.layers import branch_analysis
from daskseis.refraction.layers.branches import (
    DIMS,
    branch_coordinates,
    branches_of,
    columns,
    offset_ranges,
    shot_coordinates,
    surface_spread,
)
from daskseis.refraction.picking import picker, tracking
from daskseis.refraction.picking.gathers import Gather, cut
from daskseis.refraction.picking.shot_arrival import prepare
from daskseis.refraction.picking.slant_stack import FEWEST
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
    >>> import numpy as np
    >>> import daskseis as ds
    >>> from daskseis import modelling
    >>> empty = modelling.acquisition(source_x=0, receiver_x=range(20, 68, 2), dt=0.0005, duration=0.2)
    >>> wavelet = modelling.damped_sine(100)
    >>> shot = modelling.head_waves(empty, velocity=[500, 2000], thickness=3, wavelet=wavelet)
    >>> scan = ds.refraction_scan(shot, velocity=range(500, 4001, 500), intercept=np.arange(0, 0.03, 0.001))
    >>> float(scan.sel(shot=1, side=1).max("intercept").idxmax("velocity"))
    2000.0
    """
    survey, offset = surface_spread(survey, "refraction_scan")
    velocity = arguments.velocities("velocity", arguments.axis("velocity", velocity, above_zero=True), survey)
    intercept = arguments.times("intercept", arguments.axis("intercept", intercept), survey)
    arguments.choice("measure", measure, ("onset", "power"))
    t0, dt = sampling(survey)
    dims = ("shot", "side", "velocity", "intercept")
    scan = blocks.map_blocks(
        _scan,
        dims,
        survey,
        survey["live"],
        offset,
        picker.positions(survey),
        xr.Variable("velocity", velocity * dt),
        xr.Variable("intercept", intercept / dt),
        name="refraction_scan",
        sizes={"side": 2},
        t0=t0,
        dt=dt,
        slowness=picker.slowness_range(survey, None),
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
    position: np.ndarray,
    velocity: np.ndarray,
    intercept: np.ndarray,
    *,
    span: tuple[float, float],
    measure: str,
    **options: Any,
) -> np.ndarray:
    scans = np.full((len(samples), 2, velocity.size, intercept.size), np.nan, np.float32)
    for scan, record, alive, signed, place in zip(
        scans, *usable(samples, live), offset, position, strict=True
    ):
        used, whole = prepare(record, alive, place, **options)
        for side in (0, 1):
            distance = ((2 * side - 1) * signed * ~branch_analysis.at_the_shot(signed))[used]
            inside = (distance > 0) & branch_analysis.within(distance, span)
            if whole is None or inside.sum() < FEWEST:
                continue
            gather = whole[inside]
            stride, image = _onsets(gather) if measure == "onset" else (1, analytic(gather.samples))
            time = stride * np.arange(image.shape[1]) - gather.zero
            beams = sum(
                np.interp(intercept + each / velocity[:, np.newaxis], time, trace, left=0, right=0)
                for each, trace in zip(gather.distance, image, strict=True)
            )
            scan[side] = np.abs(beams / len(gather)) ** (1 if measure == "onset" else 2)
    return scans


def _onsets(gather: Gather) -> tuple[int, np.ndarray]:
    """The step and the onset function of the octave that shows the first arrival best."""
    if paths := tracking.follow(gather):
        period = tracking.earliest(gather, paths).period
        for stride, band in tracking.octaves(gather.samples):
            if stride * tracking.CYCLE == period:
                return stride, np.maximum(tracking.onsets(tracking.rises(band)), 0)
    return 1, np.zeros_like(gather.samples)


@step
def refraction_beams(survey: xr.DataArray, branches: xr.Dataset | None = None) -> xr.DataArray:
    """The beam of each branch: the mean of its traces, each advanced by ``offset / velocity``.

    The result is (shot, side, layer, time). A beam's onset is the branch's intercept, which comes along as
    the coordinate ``intercept``, and its noise is that of one trace over the root of their number. `branches`
    is a result of `refractors`, which is run if none is given. A branch that was not found has a NaN beam.

    Examples
    --------
    >>> import daskseis as ds
    >>> from daskseis import modelling
    >>> empty = modelling.acquisition(source_x=0, receiver_x=range(20, 68, 2), dt=0.0005, duration=0.2)
    >>> wavelet = modelling.damped_sine(100)
    >>> shot = modelling.head_waves(empty, velocity=[500, 2000], thickness=3, wavelet=wavelet)
    >>> round(float(ds.refraction_beams(shot).sel(shot=1, side=1, layer=1).idxmax("time")), 4)
    0.0135
    """
    survey, offset = surface_spread(survey, "refraction_beams")
    branches = branches_of(survey, branches, "refraction_beams")
    *lines, intercept, trigger = columns(
        branches, "velocity", "min_offset", "max_offset", "intercept", "trigger_error"
    )
    intercept = (intercept + trigger.fillna(0)).copy()
    intercept.attrs = branches["intercept"].attrs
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
        used = (
            live[shot]
            & samples[shot].any(axis=1)
            & branch_analysis.within(distance, (nearest[at], farthest[at]))
        )
        if used.any():
            index = distance[used, np.newaxis] / (velocity[at] * dt) + np.arange(samples.shape[-1])
            inside = (index >= 0) & (index <= samples.shape[-1] - 1)
            beams[at] = (cut(samples[shot, used], index) * inside).mean(axis=0)
    return beams

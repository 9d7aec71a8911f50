"""The direct wave and the head waves of every shot: velocities, intercepts and offset ranges."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments, geometry
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks
from daskseis.labels import step
from daskseis.refraction import shots
from daskseis.refraction.tables import unpack
from daskseis.survey import SOURCE, sampling, standard, usable

DIMS = ("shot", "side", "layer")
_FIELDS = {
    "velocity": ("apparent velocity", "m/s"),
    "intercept": ("intercept time", "s"),
    "min_offset": ("nearest offset on the branch", "m"),
    "max_offset": ("farthest offset on the branch", "m"),
    "velocity_error": ("standard error of velocity", "m/s"),
    "intercept_error": ("standard error of intercept time", "s"),
    "misfit": ("RMS of picks about the branch", "s"),
    "period": ("period of the first arrival", "s"),
    "traces": ("traces on the branch", "1"),
    "status": ("status", "1"),
    "zero_phase": ("timed at the peak of the wavelet", "1"),
}
STATUSES = (
    "ok",
    "uncertain",
    "not straight",
    "slower layer",
    "time skip",
    "too few traces",
    "not seen",
    "no arrival",
    "no traces",
)


@step
def refractors(
    survey: xr.DataArray,
    *,
    layers: int | None = None,
    offsets: Sequence[tuple[float, float] | None] | None = None,
    zero_phase: bool | None = None,
) -> xr.Dataset:
    """Find the direct wave and the head waves on each side of each shot, without picks.

    A branch is the line ``t = intercept + offset / velocity``. The first arrival is found by steering beams
    of an onset function, which prefers the earliest phase to the strongest, and is cut into branches where it
    bends. Where single traces are too noisy to time, the velocity is that of the strongest waveform beam and
    the intercept is that beam's onset (Ogah and Chinedu 2012). Every window comes from the data.

    Parameters
    ----------
    survey
        Shots into a surface spread, with time zero at the shot. Do not mute, gain or filter them first.
    layers
        How many layers to look for, counting the top one: 2 is one refractor. By default each side gets as
        many as it shows, up to 4.
    offsets
        The (nearest, farthest) offset in metres of each layer from the top down, to use in place of the
        automatic choice. None stands for a layer that was not recorded.
    zero_phase
        True times the wavelet's peak, as correlated vibroseis needs, and False its onset. By default the
        peak is timed for a shot whose direct wave is centred on time zero.

    Returns
    -------
    xarray.Dataset
        Over (shot, side, layer): ``velocity``, ``intercept``, ``min_offset``, ``max_offset``, the standard
        errors ``velocity_error`` and ``intercept_error``, ``misfit``, ``period``, ``traces`` and ``status``.
        Side 1 is further along the line than the shot, and side -1 is behind it. Layer 0 is the direct wave.
        What was not found is NaN, and ``status`` says why.

    Examples
    --------
    >>> from daskseis.survey import from_arrays
    >>> offset = np.arange(2.0, 50, 2)
    >>> arrival = np.minimum(offset / 500, 0.015 + offset / 2000)
    >>> time = np.maximum(np.arange(400) * 0.00025 - arrival[:, None], 0)
    >>> record = np.sin(600 * time) * np.exp(-150 * time)
    >>> survey = from_arrays(record, dt=0.00025, source_x=0, receiver_x=offset)
    >>> found = refractors(survey, layers=2).sel(shot=1, side=1)
    >>> found.velocity.values.round(-2), found.intercept.values.round(3)
    (array([ 500., 2000.]), array([0.   , 0.015]))
    """
    survey, offset = surface_spread(survey, "refractors")
    ranges = None if offsets is None else offset_ranges(offsets)
    if layers is not None:
        layers = layer_count(layers)
        if ranges is not None and len(ranges) != layers:
            raise DaskseisError(
                f"offsets has {len(ranges)} ranges, but layers is {layers}. Give one a layer."
            )
    arguments.choice("zero_phase", zero_phase, (None, True, False))
    _check_history(survey)
    t0, dt = sampling(survey)
    if (after := int((survey["time"].values > 0).sum())) < 32:
        raise DaskseisError(f"refractors needs 32 samples after the shot, but there are {after}. Keep more.")
    count = len(ranges) if ranges else layers or shots.MOST_LAYERS
    table = blocks.map_blocks(
        _find_branches,
        (*DIMS, "field"),
        survey,
        survey["live"],
        offset,
        name="refractors",
        dtype=np.float64,
        sizes={"side": 2, "layer": count, "field": len(_FIELDS)},
        chunks=None if blocks.is_lazy(survey) else {"shot": max(survey.sizes["shot"] // 64, 1)},
        t0=t0,
        dt=dt,
        layers=layers,
        ranges=ranges,
        zero_phase=zero_phase,
    )
    coords = {**shot_coordinates(survey), **branch_coordinates(count)}
    result = unpack(table, DIMS, _FIELDS, coords, STATUSES)
    result["traces"] = result["traces"].astype(np.int32)
    result["zero_phase"] = result["zero_phase"].isel(side=0, layer=0, drop=True).astype(bool)
    return result


def _check_history(survey: xr.DataArray) -> None:
    for line in str(survey.attrs.get("history", "")).splitlines():
        name = line.partition("(")[0]
        if name in ("mute", "agc") or (name == "bandpass" and "minimum" not in line):
            warn(
                f"the survey has been through {name}, which makes false onsets. Give refractors raw records."
            )


def _find_branches(
    samples: np.ndarray, live: np.ndarray, offset: np.ndarray, *, t0: float, dt: float, **options: Any
) -> np.ndarray:
    rows = []
    for record, alive, distance in zip(*usable(samples, live), offset, strict=True):
        spreads = [spread for _, spread in shots.sides(record, alive, distance, -t0 / dt)]
        found, zero_phase = shots.analyse(spreads, **options)
        rows.append([[_row(branch, dt, zero_phase) for branch in side] for side in found])
    return np.array(rows, np.float64)


def _row(branch: shots.Branch, dt: float, zero_phase: bool) -> list[float]:
    velocity = 1 / (branch.slowness * dt or 1e-30)
    return [
        velocity,
        branch.intercept * dt,
        branch.min_offset,
        branch.max_offset,
        branch.slowness_error * dt * velocity**2,
        branch.intercept_error * dt,
        branch.misfit * dt,
        branch.period * dt,
        branch.traces,
        STATUSES.index(branch.status),
        zero_phase,
    ]


def layer_count(layers: Any) -> int:
    """`layers` as a whole number that a refraction spread could resolve."""
    if arguments.number("layers", layers) not in range(1, 11):
        raise DaskseisError(f"layers must be a whole number from 1 to 10, not {layers!r}.")
    return int(layers)


def offset_ranges(offsets: Any) -> tuple[shots.Range, ...]:
    """The argument `offsets`, checked."""
    example = "one (nearest, farthest) pair in metres for each layer, such as [(0, 10), (10, 60)]"
    try:
        ranges = tuple(None if pair is None else tuple(map(float, pair)) for pair in offsets)
    except (TypeError, ValueError):
        raise DaskseisError(f"offsets must be {example}, not {offsets!r}.") from None
    if not any(ranges) or any(r is not None and not (len(r) == 2 and 0 <= r[0] < r[1]) for r in ranges):
        raise DaskseisError(f"offsets must be {example}, the same for both sides, not {offsets!r}.")
    return ranges  # type: ignore[return-value]


def surface_spread(survey: xr.DataArray, purpose: str) -> tuple[xr.DataArray, xr.Variable]:
    """The standard survey, and the straight distance to each receiver with the sign of its side."""
    survey = standard(survey)
    geometry.require_positions(survey, purpose)
    level, distance = geometry.signed_offset(survey), geometry.distance(survey)
    live = survey["live"].values
    if not distance.values[live].any():
        raise DaskseisError(f"{purpose} needs shot records, but every offset is zero. Check the geometry.")
    if np.median(np.abs(level.values[live])) < 0.5 * np.median(distance.values[live]) or (
        np.ptp(survey["receiver_z"].values[live]) > np.ptp(level.values[live])
    ):
        raise DaskseisError(
            f"{purpose} needs a surface spread, but the receivers lie more above or below the shots than "
            "beside them. Check source_z and receiver_z."
        )
    return survey, distance * np.sign(level)


def shot_coordinates(survey: xr.DataArray) -> dict[str, Any]:
    """Shot numbers and positions, with ``x``, the distance along the line: NaN for an areal spread."""
    line = geometry.fit_line(survey)
    along = line.along(survey["source_x"].values, survey["source_y"].values)
    x = "shot", along * (np.nan if line.areal else 1), {"long_name": "distance along the line", "units": "m"}
    return {**{name: survey[name].variable for name in ("shot", *SOURCE)}, "x": x}


def branch_coordinates(layers: int) -> dict[str, Any]:
    """``side`` and ``layer``."""
    return {
        "side": ("side", [-1, 1], {"long_name": "side of the shot", "units": "1"}),
        "layer": ("layer", np.arange(layers), {"long_name": "layer", "units": "1"}),
    }


def standard_branches(branches: xr.Dataset, purpose: str) -> xr.Dataset:
    """A result of `refractors` with all three dims in order, whatever was selected from it."""
    needed = ("velocity", "intercept", "min_offset", "max_offset", "status", *DIMS)
    if not isinstance(branches, xr.Dataset) or any(name not in branches.variables for name in needed):
        found = list(branches) if isinstance(branches, xr.Dataset) else type(branches).__name__
        raise DaskseisError(f"{purpose} needs the Dataset that refractors returns, but got {found}.")
    alone = [dim for dim in DIMS if dim not in branches.dims]
    result = branches.expand_dims(alone).transpose(*DIMS).sortby("layer")
    if "shot" in alone:
        names = [name for name in (*SOURCE, "x") if name in result.coords]
        result = result.assign_coords({name: result[name].variable.set_dims("shot") for name in names})
    if not np.array_equal(result["layer"].values, np.arange(result.sizes["layer"])):
        raise DaskseisError(
            f"{purpose} needs every layer from 0 down, not {result['layer'].values.tolist()}."
        )
    return result


def columns(branches: xr.Dataset, *names: str) -> list[xr.Variable]:
    """Variables of `standard_branches` over (shot, side, layer), with both sides. Absent ones are NaN."""
    both = branches.drop_vars("status").reindex(side=[-1, 1])
    blank = both["velocity"] * np.nan
    return [both.get(name, blank).broadcast_like(blank).transpose(*DIMS).variable for name in names]


def branches_of(survey: xr.DataArray, branches: xr.Dataset | None, purpose: str) -> xr.Dataset:
    """The branches of the shots in a standard survey, in its order; found now if none are given."""
    if branches is None:
        return refractors(survey)
    branches = standard_branches(branches, purpose)
    wanted = survey["shot"].values
    if not np.array_equal(wanted, branches["shot"].values):
        if (missing := np.setdiff1d(wanted, branches["shot"].values)).size:
            raise DaskseisError(f"branches has no shot {missing[0]}. Select the same shots from the survey.")
        branches = branches.sel(shot=wanted)
    for name in set(SOURCE) & set(branches.coords):
        if not np.allclose(blocks.in_memory(branches[name]), survey[name].values, 1e-9, 0, equal_nan=True):
            raise DaskseisError(f"branches and the survey differ in {name}. Run refractors on this survey.")
    return branches

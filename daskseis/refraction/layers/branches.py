"""The direct wave and the head waves of every shot: velocities, intercepts and offset ranges."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.graph_manipulation import bind

from daskseis import arguments, geometry
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.labels import step
from daskseis.refraction.layers import branch_analysis
from daskseis.refraction.picking import picker
from daskseis.refraction.picking.gathers import Gather
from daskseis.refraction.picking.shot_arrival import prepare
from daskseis.refraction.picking.slant_stack import FEWEST
from daskseis.refraction.tables import TRACES, break_coordinates, pick_table, unpack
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
}
_PICKED = (
    *("offset", "picked", "error", "guide", "later", "signal_to_noise"),
    *("period", "trigger_error", "zero_phase"),
)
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
    survey: xr.DataArray | xr.Dataset,
    *,
    layers: int | None = None,
    offsets: Sequence[tuple[float, float] | None] | None = None,
    zero_phase: bool | None = None,
    velocity_range: tuple[float, float] | None = None,
) -> xr.Dataset:
    """Find the direct wave and the head waves on each side of each shot.

    A branch is the line ``t = intercept + offset / velocity``. The picks of `first_breaks` are cut into
    branches where they bend by more than relief explains. Where single traces are too noisy to pick, the
    velocity is that of the strongest beam and the intercept is that beam's onset (Ogah and Chinedu 2012).

    Parameters
    ----------
    survey
        Raw records of shots into a surface spread, or picks from `first_breaks` or `read_first_breaks`.
    layers
        How many layers to look for, counting the top one: 2 is one refractor. By default each side gets as
        many as it shows, up to 4.
    offsets
        The (nearest, farthest) offset in metres of each layer from the top down, to use in place of the
        automatic choice. None stands for a layer that was not recorded.
    zero_phase, velocity_range
        As in `first_breaks`.

    Returns
    -------
    xarray.Dataset
        Over (shot, side, layer): ``velocity``, ``intercept``, ``min_offset``, ``max_offset``, the standard
        errors ``velocity_error`` and ``intercept_error``, ``misfit``, ``period``, ``traces`` and ``status``.
        Side 1 is further along the line than the shot, and side -1 is behind it. Layer 0 is the direct wave.
        What was not found is NaN, and ``status`` says why.
        Intercepts are without the shot's ``trigger_error``.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> from daskseis.survey import from_arrays
    >>> offset = np.arange(2.0, 50, 2)
    >>> arrival = np.minimum(offset / 500, 0.015 + offset / 2000)
    >>> time = np.maximum(np.arange(400) * 0.00025 - arrival[:, None], 0)
    >>> record = np.sin(600 * time) * np.exp(-150 * time)
    >>> survey = from_arrays(record, dt=0.00025, source_x=0, receiver_x=offset)
    >>> found = ds.refractors(survey, layers=2).sel(shot=1, side=1)
    >>> found.velocity.values.round(-2), found.intercept.values.round(3)
    (array([ 500., 2000.]), array([0.   , 0.015]))
    """
    layers, ranges = layer_choice(layers, offsets)
    if isinstance(survey, xr.Dataset):
        return branches_from(pick_table(survey, "refractors"), None, layers, ranges, velocity_range)
    survey, _ = surface_spread(survey, "refractors")
    picker.check_history(survey, "refractors")
    if (after := int((survey["time"].values > 0).sum())) < 32:
        raise DaskseisError(f"refractors needs 32 samples after the shot, but there are {after}. Keep more.")
    picks = picker.pick(survey, velocity_range, zero_phase).assign_coords(break_coordinates(survey))
    return branches_from(picks, survey, layers, ranges, velocity_range)


def branches_from(
    picks: xr.Dataset,
    survey: xr.DataArray | None,
    layers: int | None = None,
    ranges: Sequence[branch_analysis.Range] | None = None,
    velocity_range: Any = None,
) -> xr.Dataset:
    """The branches of picks that have coordinates. With the standard `survey`, noisy ones are beamed."""
    if not picker.on_the_surface(picks):
        raise _not_on_the_surface("refractors")
    count = len(ranges) if ranges else layers or branch_analysis.MOST_LAYERS
    blank = picks["picked"] * np.nan
    found = {name: picks.get(name, blank) for name in _PICKED}
    found["later"] = picks["status"] == "later phase"
    found["guide"] = found["guide"].where(
        (picks["status"] == "no arrival") | (picks["status"] == "ambiguous")
    )
    found["offset"] = picks["offset"].where(picks["status"] != "dead")
    inputs = [found[name].variable.set_dims(blank.sizes).transpose(*TRACES) for name in _PICKED]
    options: dict[str, Any] = {
        "t0": 0.0,
        "dt": 1.0,
        "slowness": picker.slowness_range(picks, velocity_range),
    }
    if survey is not None:
        options["t0"], options["dt"] = sampling(survey)
        samples = survey.variable
        if blocks.is_lazy(survey) and blocks.is_lazy(blank) and survey.data.numblocks[0] > 1:
            # The samples are read again once all picks are in, instead of being held until then.
            samples = samples.copy(data=bind(survey.data, blank.data, seed=blank.data.name))
        inputs += [samples, survey["live"].variable, picker.positions(survey)]
    table = blocks.map_blocks(
        _find_branches,
        (*DIMS, "field"),
        *inputs,
        name="refractors",
        dtype=np.float64,
        sizes={"side": 2, "layer": count, "field": len(_FIELDS)},
        chunks=None if survey is None else {"shot": picker.shot_chunks(survey)},
        layers=layers,
        ranges=ranges,
        **options,
    )
    table = xr.Variable((*DIMS, "field"), table)
    table = blocks.map_blocks(_same_top, table.dims, table, name="same_top", dtype=np.float64, whole=DIMS)
    coords = {name: picks[name].variable for name in ("shot", *SOURCE)} | branch_coordinates(count)
    result = unpack(table, DIMS, _FIELDS, coords | {"x": picks["source_along"].variable}, STATUSES)
    result["traces"] = result["traces"].astype(np.int32)
    result = result.assign({name: picks[name].variable for name in ("zero_phase", "trigger_error")})
    return result.unify_chunks()


def _find_branches(*inputs: np.ndarray, t0: float, dt: float, slowness: Any, **options: Any) -> np.ndarray:
    table = []
    for shot in zip(*inputs, strict=True):
        picks, record = dict(zip(_PICKED, shot, strict=False)), shot[len(_PICKED) :]
        offset, error, trigger = picks["offset"], picks["error"], picks["trigger_error"][0]
        picked = np.isfinite(picks["picked"])
        period = picks["period"][0]
        if np.isnan(period) and picked.any():
            period = picker.period_of(error[picked])
        time = np.where(picked, picks["picked"], picks["guide"] - trigger)
        # A guide is good to about a quarter of a period.
        weight = 1 / ((np.where(picked, error, period / 4) / period) ** 2 + 1 / 64)
        # The live traces in order of offset are the gather's rows too.
        order = np.flatnonzero(np.isfinite(offset))
        order = order[np.argsort(np.abs(offset[order]), kind="stable")]

        @functools.cache
        def traces(record: Any = record, order: Any = order, trigger: float = trigger) -> Gather | None:
            if not record:
                return None
            samples, live = usable(record[0], record[1])
            used, gather = prepare(samples, live, record[2], t0 - trigger, dt, slowness)
            return gather and gather[np.argsort(used)[np.searchsorted(np.sort(used), order)]]

        whole = branch_analysis.Side(
            offset=np.abs(offset[order]),
            time=time[order] / dt,
            weight=weight[order],
            picked=picked[order],
            later=picks["later"][order],
            signal_to_noise=picks["signal_to_noise"][order],
            row=np.arange(order.size),
            traces=traces,
            period=period / dt,
            zero_phase=bool(picks["zero_phase"][0]),
            fastest=slowness[0] / dt / 2,  # Shooting up a dip, a branch looks faster than its rock.
        )
        beside = offset[order] * ~branch_analysis.at_the_shot(offset[order])
        sides = (branch_analysis.analyse(whole[side * beside > 0], **options) for side in (-1, 1))
        table.append([[_row(branch, dt) for branch in side] for side in sides])
    return np.array(table, np.float64)


def _same_top(table: np.ndarray) -> np.ndarray:
    """The table without direct waves that are more like the other shots' refractor than like their cover.

    Where the cover is thin, the refracted wave seems to come straight from the shot.
    """
    table, velocity = table.copy(), table[..., list(_FIELDS).index("velocity")]
    if velocity.shape[-1] < 2 or (both := (velocity[..., :2] > 0).all(axis=-1)).sum() < FEWEST:
        return table
    for side in map(tuple, np.argwhere(velocity[..., 0] ** 2 > np.median(velocity[both, :2], axis=0).prod())):
        if velocity[side][0] > 3 / 2 * np.median(velocity[both, 0]):
            if np.isnan(velocity[side][1]):
                table[side][1] = table[side][0]
            table[side][0] = _row(branch_analysis.Branch("not seen"), 1)
    return table


def _row(branch: branch_analysis.Branch, dt: float) -> list[float]:
    velocity = 1 / (branch.slowness * dt) if branch.slowness else np.nan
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
    ]


def layer_choice(layers: Any, offsets: Any) -> tuple[int | None, tuple[branch_analysis.Range, ...] | None]:
    """The arguments `layers` and `offsets`, checked."""
    ranges = None if offsets is None else offset_ranges(offsets)
    layers = None if layers is None else layer_count(layers)
    if layers and ranges and len(ranges) != layers:
        raise DaskseisError(f"offsets has {len(ranges)} ranges, but layers is {layers}. Give one a layer.")
    return layers, ranges


def layer_count(layers: Any) -> int:
    """`layers` as a whole number that a refraction spread could resolve."""
    if arguments.number("layers", layers) not in range(1, 11):
        raise DaskseisError(f"layers must be a whole number from 1 to 10, not {layers!r}.")
    return int(layers)


def offset_ranges(offsets: Any) -> tuple[branch_analysis.Range, ...]:
    """The argument `offsets`, checked."""
    example = "one (nearest, farthest) pair in metres for each layer, such as [(0, 10), (10, 60)]"
    try:
        ranges = tuple(None if pair is None else tuple(map(float, pair)) for pair in offsets)
    except TypeError, ValueError:
        raise DaskseisError(f"offsets must be {example}, not {offsets!r}.") from None
    if not any(ranges) or any(r is not None and not (len(r) == 2 and 0 <= r[0] < r[1]) for r in ranges):
        raise DaskseisError(f"offsets must be {example}, the same for both sides, not {offsets!r}.")
    return ranges  # type: ignore[return-value]


def surface_spread(survey: xr.DataArray, purpose: str) -> tuple[xr.DataArray, xr.Variable]:
    """The standard survey, and the straight distance to each receiver with the sign of its side."""
    survey = standard(survey)
    geometry.require_positions(survey, purpose)
    offset = break_coordinates(survey)["offset"]
    if not offset.values[survey["live"].values].any():
        raise DaskseisError(f"{purpose} needs shot records, but every offset is zero. Check the geometry.")
    if not picker.on_the_surface(survey):
        raise _not_on_the_surface(purpose)
    return survey, offset


def _not_on_the_surface(purpose: str) -> DaskseisError:
    return DaskseisError(
        f"{purpose} needs a surface spread, but the receivers lie more above or below the shots than "
        "beside them. Check source_z and receiver_z."
    )


def shot_coordinates(survey: xr.DataArray) -> dict[str, Any]:
    """Shot numbers and positions, with ``x``, the distance along the line: NaN for an areal spread."""
    coords = break_coordinates(survey)
    return {**{name: coords[name] for name in ("shot", *SOURCE)}, "x": coords["source_along"]}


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
    """Variables of `standard_branches` over (shot, side, layer), with both sides. Absent ones are NaN.

    ``status`` is 1 for ``"ok"``.
    """
    both = branches.assign(status=1.0 * (branches["status"] == "ok")).reindex(side=[-1, 1])
    blank = both["velocity"] * np.nan
    return [both.get(name, blank).broadcast_like(blank).transpose(*DIMS).variable for name in names]


def branches_of(survey: Any, branches: xr.Dataset | None, purpose: str) -> xr.Dataset:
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

"""First breaks on every trace: the picks, and what the branches of the layers predict."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import spatial

from daskseis import geometry
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks
from daskseis.labels import step
from daskseis.refraction.delay_times import StationLayout
from daskseis.refraction.layers import branch_analysis
from daskseis.refraction.layers.branches import branches_from, branches_of, columns
from daskseis.refraction.picking import picker
from daskseis.refraction.tables import TRACES, break_coordinates, pick_table, standard_breaks, unpack
from daskseis.survey import standard

__all__ = ["first_breaks", "standard_breaks"]

_FIELDS = {
    "predicted": ("predicted first break", "s"),
    "predicted_error": ("standard error of the predicted first break", "s"),
    "layer": ("layer of the first arrival", "1"),
    "velocity": ("apparent velocity", "m/s"),
    "sound": ("the trace's branch has the status ok", "1"),
}
_LINE = ("velocity", "intercept", "min_offset", "max_offset", "velocity_error", "misfit", "period", "status")


@step
def first_breaks(
    survey: xr.DataArray | xr.Dataset,
    branches: xr.Dataset | None = None,
    *,
    velocity_range: tuple[float, float] | None = None,
    zero_phase: bool | None = None,
) -> xr.Dataset:
    """Pick the first arrival of every trace, with an error and a status.

    Spikes, hum, trigger crosstalk and the air wave are taken out. The first rise of power is followed from
    the shot outwards, and timed with the help of neighbouring traces. The shots are then compared, which
    shows skipped cycles and trigger errors. Lines, areal spreads and boreholes are all picked in this way.

    Parameters
    ----------
    survey
        Raw records with time zero at the shot: do not mute, gain or filter them. Or breaks, whose picks are
        kept and given the predictions of `branches`.
    branches
        A result of `refractors`. For a surface spread that is run if none is given.
    velocity_range
        The least and greatest straight distance over time that a pick may have, in metres per second. By
        default it is up to 10,000, or to the speed of light in records so short that they must be radar.
    zero_phase
        True times the wavelet's middle, as correlated vibroseis needs, and False its onset. By default the
        middle is timed if the arrivals near the shots, traced back to them, begin well before time zero.

    Returns
    -------
    xarray.Dataset
        Over (shot, receiver): ``picked``, which is NaN unless ``status`` is ``"ok"``; its standard ``error``;
        and ``signal_to_noise``. ``predicted`` is ``intercept + offset / velocity`` on the trace's branch,
        whose ``layer``, ``velocity`` and whether it is ``sound`` are given too; where there is no pick,
        ``error`` is that of the prediction. Over (shot): ``period``, ``zero_phase`` and ``trigger_error``,
        which has been taken out of the times: on the record, the arrival is at ``picked + trigger_error``.

    Examples
    --------
    >>> import daskseis as ds
    >>> empty = ds.modelling.acquisition(source_x=0, receiver_x=range(2, 50, 2), dt=0.00025, duration=0.1)
    >>> wavelet = ds.modelling.damped_sine(100)
    >>> shot = ds.modelling.head_waves(empty, velocity=[500, 1000], thickness=3, wavelet=wavelet)
    >>> ds.first_breaks(shot).picked.sel(shot=1, receiver=[2, 20]).values.round(3)
    array([0.008, 0.05 ])
    """
    if isinstance(survey, xr.Dataset):
        picks, records = pick_table(survey, "first_breaks"), None
    else:
        records = standard(survey)
        geometry.require_positions(records, "first_breaks")
        if branches is not None:
            branches = branches_of(records, branches, "first_breaks")
            # Picks must be of the same point on the wavelet as the branches are.
            told = (
                zero_phase is None and "zero_phase" in branches and not blocks.is_lazy(branches["zero_phase"])
            )
            zero_phase = bool(branches["zero_phase"].any()) if told else zero_phase
        picker.check_history(records, "first_breaks")
        picks = picker.pick(records, velocity_range, zero_phase).assign_coords(break_coordinates(records))
        if not blocks.is_lazy(records) and (said := trigger_report(picks)):
            warn(said)
    if branches is not None:
        branches = branches_of(picks, branches, "first_breaks")
    elif picker.on_the_surface(picks):
        branches = branches_from(picks, records, velocity_range=velocity_range)
    return with_predictions(picks, branches)


def trigger_report(picks: xr.Dataset) -> str:
    """A sentence on the shots with trigger errors; empty if there are none."""
    late = picks["trigger_error"].to_series().loc[lambda error: error != 0]
    listed = ", ".join(f"{shot} ({1000 * error:+.3g} ms)" for shot, error in late.head(8).items())
    return (
        ""
        if late.empty
        else (
            f"the arrivals of shot {listed}{' and more' * (late.size > 8)} are out of step with the rest, "
            "as from a trigger error or a wrong position. Their picks have been moved back by that much."
        )
    )


def with_predictions(picks: xr.Dataset, branches: xr.Dataset | None) -> xr.Dataset:
    """The picks and, from standard `branches` of the same shots if there are any, the rest of the breaks."""
    if branches is None:
        table = (picks["picked"].variable * xr.Variable("field", np.full(len(_FIELDS), np.nan))).data
    else:
        table = blocks.map_blocks(
            _predictions,
            (*TRACES, "field"),
            picks["offset"].variable,
            *columns(branches, *_LINE),
            name="first_breaks",
            dtype=np.float64,
            whole=["receiver"],
            sizes={"field": len(_FIELDS)},
        )
    rest = unpack(table, TRACES, _FIELDS, {})
    error = xr.where(picks["picked"].notnull(), picks["error"], rest["predicted_error"].variable)
    rest["sound"] = (rest["sound"] == 1).assign_attrs(rest["sound"].attrs)
    rest["error"] = error.assign_attrs(picks["error"].attrs).variable
    return (
        picks.drop_vars("guide", errors="ignore")
        .assign(rest.drop_vars("predicted_error").variables)
        .unify_chunks()
    )


def _predictions(offset: np.ndarray, *lines: np.ndarray) -> np.ndarray:
    table = np.full((*offset.shape, len(_FIELDS)), np.nan)
    for shot, rows in enumerate(table):
        at_the_shot = branch_analysis.at_the_shot(offset[shot])
        rows[at_the_shot, :3] = 0
        for side in (0, 1):
            beside = ((2 * side - 1) * offset[shot] > 0) & ~at_the_shot
            rows[beside] = _predict(np.abs(offset[shot, beside]), *(line[shot, side] for line in lines))
    return table


def _predict(
    offset: np.ndarray,
    velocity: np.ndarray,
    intercept: np.ndarray,
    nearest: np.ndarray,
    farthest: np.ndarray,
    velocity_error: np.ndarray,
    misfit: np.ndarray,
    period: np.ndarray,
    valid: np.ndarray,
) -> np.ndarray:
    """One side's rows of the table."""
    rows = np.full((offset.size, len(_FIELDS)), np.nan)
    found = np.isfinite(velocity + intercept)
    for layer in np.flatnonzero(found):
        # A branch reaches as far as its neighbours' traces, and in the gap the earlier of the two holds.
        # Nothing says how far a head wave reaches back if the wave before it was not seen.
        before, after = farthest[:layer], nearest[layer + 1 :]
        reaches = branch_analysis.within(offset, (nearest[layer], farthest[layer]))
        if layer == 0 or found[layer - 1]:
            reaches |= (offset < nearest[layer]) & (offset > before[-1:].max(initial=0))
        reaches |= (offset > farthest[layer]) & (offset < np.fmin.reduce(after, initial=np.inf))
        time = intercept[layer] + offset / velocity[layer]
        tilt = (
            (offset - (nearest[layer] + farthest[layer]) / 2) * velocity_error[layer] / velocity[layer] ** 2
        )
        error = np.sqrt(tilt**2 + np.fmax(misfit[layer], period[layer] / 20) ** 2)
        first = reaches & ~(rows[:, 0] <= time)
        rows[first] = np.transpose(np.broadcast_arrays(time, error, layer, velocity[layer], valid[layer]))[
            first
        ]
    return rows


def breaks_of(survey: xr.DataArray, breaks: xr.Dataset, purpose: str) -> xr.Dataset:
    """Picks on the traces of a standard survey, in memory.

    They are matched by position, since a file of picks numbers its shots and geophones in its own way.
    """
    breaks = pick_table(breaks, purpose).compute()
    sources, receivers = picker.stations(survey)
    layout = StationLayout(sources.values, receivers.values, surface=True)
    coords, best = break_coordinates(survey), None
    has_pick = breaks["picked"].notnull().values

    def ends(located: xr.Dataset | dict, names: str) -> np.ndarray:
        source, receiver = (
            [np.asarray(located[f"{end}_{axis}"]) for axis in names.split()] for end in ("source", "receiver")
        )
        return np.stack(np.broadcast_arrays(*(each[:, np.newaxis] for each in source), *receiver), axis=-1)

    # A file of a line may hold map coordinates, or only distances along it.
    for ours, theirs in (("x y", "x y"), ("along", "x"), ("along", "along")):
        here, there = ends(coords, ours), ends(breaks, theirs)[has_pick]
        if not there.size or not np.isfinite(there).all():
            continue
        placed = np.isfinite(here).all(axis=-1)
        gap, index = np.full(placed.shape, np.inf), np.zeros(placed.shape, int)
        gap[placed], index[placed] = spatial.KDTree(there).query(here[placed])
        if best is None or (gap < layout.spacing / 4).sum() > best[0].sum():
            best = gap < layout.spacing / 4, index
    same = all(np.array_equal(breaks[name], coords[name]) for name in TRACES)
    if same and np.allclose(ends(coords, "x y"), ends(breaks, "x y"), 0, layout.spacing / 4, equal_nan=True):
        return breaks
    if best is None or not best[0].any():
        raise DaskseisError(
            f"{purpose} found no pick at the survey's stations. Give the picks of this survey."
        )
    matched, (shot, receiver) = best[0], (each[best[1]] for each in np.nonzero(has_pick))
    result = xr.Dataset(coords=coords)
    for name in ("picked", "error"):
        result[name] = TRACES, np.where(matched, breaks[name].values[shot, receiver], np.nan)
    own = shot[np.arange(len(shot)), matched.argmax(axis=1)]
    for name in ("trigger_error", "period", "zero_phase"):
        result[name] = "shot", np.where(matched.any(axis=1), breaks[name].values[own], np.nan)
    return pick_table(result, purpose)

"""First breaks on every trace, and their export for tomography."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from daskseis import arguments, geometry
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.io.outputs import replacing
from daskseis.io.tables import write_csv
from daskseis.labels import step
from daskseis.refraction import shots
from daskseis.refraction.branches import branches_of, columns, shot_coordinates, surface_spread, unpack
from daskseis.refraction.tracking import Spread
from daskseis.survey import RECEIVER, SOURCE, sampling, usable

_TRACES = ("shot", "receiver")
_FIELDS = {
    "predicted": ("predicted first break", "s"),
    "picked": ("picked first break", "s"),
    "error": ("standard error of the predicted first break", "s"),
    "layer": ("layer of the first arrival", "1"),
    "velocity": ("apparent velocity", "m/s"),
}
_LINE = ("velocity", "intercept", "min_offset", "max_offset", "velocity_error", "misfit", "period")


@step
def first_breaks(survey: xr.DataArray, branches: xr.Dataset | None = None) -> xr.Dataset:
    """The first break of every trace, as its branch predicts it and as picked near that time.

    Parameters
    ----------
    survey
        Shots into a surface spread.
    branches
        A result of `refractors`, which is run if none is given.

    Returns
    -------
    xarray.Dataset
        Over (shot, receiver). ``predicted`` is ``intercept + offset / velocity`` on the trace's branch, whose
        ``layer`` and ``velocity`` are given too; dead and noisy traces have one. ``error`` is its standard
        error as an estimate of the true break. ``picked`` is the trace's own onset, which shows statics and
        relief; it is NaN where that is not clear. All are NaN where no branch reaches.

    Examples
    --------
    >>> from daskseis import modelling
    >>> empty = modelling.acquisition(source_x=0, receiver_x=range(2, 50, 2), dt=0.00025, duration=0.1)
    >>> wavelet = modelling.damped_sine(100)
    >>> shot = modelling.head_waves(empty, velocity=[500, 1000], thickness=3, wavelet=wavelet)
    >>> first_breaks(shot).predicted.sel(shot=1, receiver=[2, 20]).values.round(3)
    array([0.008, 0.05 ])
    """
    survey, offset = surface_spread(survey, "first_breaks")
    branches = branches_of(survey, branches, "first_breaks")
    t0, dt = sampling(survey)
    table = blocks.map_blocks(
        _first_breaks,
        (*_TRACES, "field"),
        survey,
        survey["live"],
        offset,
        *columns(branches, "zero_phase", *_LINE),
        name="first_breaks",
        dtype=np.float64,
        whole=["receiver"],
        sizes={"field": len(_FIELDS)},
        t0=t0,
        dt=dt,
    )
    line = geometry.fit_line(survey)
    along = line.along(survey["receiver_x"].values, survey["receiver_y"].values) * (
        np.nan if line.areal else 1
    )
    coords = {**shot_coordinates(survey), **{name: survey[name].variable for name in ("receiver", *RECEIVER)}}
    coords["source_along"] = coords.pop("x")
    coords["receiver_along"] = _TRACES, along, coords["source_along"][2]
    coords["offset"] = offset
    return unpack(table, _TRACES, _FIELDS, coords)


def _first_breaks(
    samples: np.ndarray,
    live: np.ndarray,
    offset: np.ndarray,
    zero_phase: np.ndarray,
    *lines: np.ndarray,
    t0: float,
    dt: float,
) -> np.ndarray:
    samples, live = usable(samples, live)
    table = np.full((*offset.shape, len(_FIELDS)), np.nan)
    for shot, rows in enumerate(table):
        rows[shots.at_the_shot(offset[shot]), :4] = 0, np.nan, 0, 0
        for side, (used, spread) in enumerate(shots.sides(samples[shot], live[shot], offset[shot], -t0 / dt)):
            branches = [line[shot, side] for line in lines]
            beside = ((2 * side - 1) * offset[shot] > 0) & ~shots.at_the_shot(offset[shot])
            rows[beside] = _predict(np.abs(offset[shot, beside]), *branches)
            known, periods = np.isfinite(rows[used, 0]), branches[-1][np.isfinite(branches[-1])]
            if known.any() and periods.size:
                time, period = rows[used[known], 0] / dt, np.median(periods) / dt
                rows[used[known], 1] = dt * _pick(spread[known], time, period, zero_phase[shot, side, 0] == 1)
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
) -> np.ndarray:
    """One side's rows of the table, without picks."""
    rows = np.full((offset.size, len(_FIELDS)), np.nan)
    found = np.isfinite(velocity + intercept)
    for layer in np.flatnonzero(found):
        # A branch reaches as far as its neighbours' traces, and in the gap the earlier of the two holds.
        # Nothing says how far a head wave reaches back if the wave before it was not seen.
        before, after = farthest[:layer], nearest[layer + 1 :]
        reaches = shots.within(offset, (nearest[layer], farthest[layer]))
        if layer == 0 or found[layer - 1]:
            reaches |= (offset < nearest[layer]) & (offset > before[-1:].max(initial=0) * (1 + 1e-9))
        reaches |= (offset > farthest[layer]) & (offset < np.fmin.reduce(after, initial=np.inf) * (1 - 1e-9))
        time = intercept[layer] + offset / velocity[layer]
        tilt = (
            (offset - (nearest[layer] + farthest[layer]) / 2) * velocity_error[layer] / velocity[layer] ** 2
        )
        error = np.sqrt(tilt**2 + np.fmax(misfit[layer], period[layer] / 20) ** 2)
        first = reaches & ~(rows[:, 0] <= time)
        rows[first] = np.transpose(np.broadcast_arrays(time, np.nan, error, layer, velocity[layer]))[first]
    return rows


def _pick(spread: Spread, predicted: np.ndarray, period: float, zero_phase: bool) -> np.ndarray:
    arrival = shots.Arrival.near(spread, predicted - 0.8 * period * zero_phase, period)
    arrival = arrival.peaks() if zero_phase else arrival
    lag = arrival.time - predicted
    wild = np.abs(lag - ndimage.median_filter(lag, 5, mode="mirror")) > period / 3
    return np.where((arrival.clarity > 0) & ~wild, arrival.time, np.nan)


def standard_breaks(breaks: xr.Dataset, purpose: str) -> xr.Dataset:
    """A result of `first_breaks` with every variable and coordinate over (shot, receiver)."""
    names = (*_FIELDS, *SOURCE, *RECEIVER, "source_along", "receiver_along", "offset")
    if not isinstance(breaks, xr.Dataset) or any(name not in breaks.variables for name in (*names, *_TRACES)):
        found = list(breaks) if isinstance(breaks, xr.Dataset) else type(breaks).__name__
        raise DaskseisError(f"{purpose} needs the result of first_breaks(survey, branches), but got {found}.")
    breaks = breaks.expand_dims([dim for dim in _TRACES if dim not in breaks.dims])
    sizes = {dim: breaks.sizes[dim] for dim in _TRACES}
    if 0 in sizes.values():
        raise DaskseisError(f"{purpose} was given no traces: {sizes}. Check the selection.")
    full = {name: breaks[name].variable.set_dims(sizes).transpose(*_TRACES) for name in names}
    return xr.Dataset(full, {dim: breaks[dim].variable for dim in _TRACES}, breaks.attrs)


def write_first_breaks(
    breaks: xr.Dataset, path: str | os.PathLike[str], *, times: str = "predicted", overwrite: bool = False
) -> None:
    """Write a result of `first_breaks` as a table (``.csv``) or for pyGIMLi (``.sgt``).

    Units are metres and seconds. The table has one row for each trace with a first break, and both kinds of
    time. The ``.sgt`` file holds the `times` that are asked for, ``"predicted"`` or ``"picked"``, without
    zero offsets. Its stations are (distance along the line, elevation), or (x, y, elevation) over an area.
    """
    arguments.choice("times", times, ("predicted", "picked"))
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".sgt"):
        raise DaskseisError(f"{path}: the name must end in .csv (a table) or .sgt (pyGIMLi).")
    table = standard_breaks(breaks, "write_first_breaks").compute().to_dataframe(_TRACES)
    table = table[table["predicted"].notna()] if suffix == ".csv" else table[table[times] > 0]
    if table.empty:
        raise DaskseisError(f"{path} was not written: there are no first breaks. See the branches' status.")
    if suffix == ".csv":
        write_csv(table.astype({"layer": "Int64"}), path, overwrite)
        return
    text = _sgt(table, times).encode("ascii")
    with replacing(path, overwrite, len(text)) as partial:
        partial.write_bytes(text)


def _sgt(table: pd.DataFrame, times: str) -> str:
    axes = ["x", "y", "z"] if table["source_along"].isna().any() else ["along", "z"]
    ends = np.vstack([table[[f"{end}_{axis}" for axis in axes]] for end in ("source", "receiver")])
    ends[:, -1] *= -1
    # A shot and a geophone that share a peg must be one station, whatever rounding did to them.
    digits = 5 - int(np.log10(table["offset"].abs().max()))
    stations, index = np.unique(ends.round(digits) + 0.0, axis=0, return_inverse=True)
    source, receiver = index.reshape(2, -1) + 1
    error = table["error"].fillna(0.03 * table[times])
    return "\n".join(
        [
            f"{len(stations)} # shot/geophone points",
            "#x y z" if len(axes) == 3 else "#x y",
            *(" ".join(f"{value:.13g}" for value in station) for station in stations),
            f"{len(table)} # measurements",
            "#s g t err",
            *map("{} {} {:.7g} {:.3g}".format, source, receiver, table[times], error),
            "",
        ]
    )

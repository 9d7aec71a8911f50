"""First breaks on every trace, and their export for tomography."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskseis import arguments, geometry
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.io.outputs import replacing
from daskseis.io.tables import write_csv
from daskseis.labels import step
from daskseis.refraction import picking, shots
from daskseis.refraction.branches import branches_of, columns, shot_coordinates
from daskseis.refraction.picking import TRACES
from daskseis.refraction.tables import unpack
from daskseis.survey import RECEIVER, SOURCE, standard

_TRACES = TRACES
_FIELDS = {
    "predicted": ("predicted first break", "s"),
    "error": picking.FIELDS["error"],
    "layer": ("layer of the first arrival", "1"),
    "velocity": ("apparent velocity", "m/s"),
}
_LINE = ("velocity", "intercept", "min_offset", "max_offset", "velocity_error", "misfit", "period")


@step
def first_breaks(
    survey: xr.DataArray,
    branches: xr.Dataset | None = None,
    *,
    velocity_range: tuple[float, float] | None = None,
    zero_phase: bool | None = None,
) -> xr.Dataset:
    """Pick the first arrival of every trace, with an error and a status."""
    survey = standard(survey)
    geometry.require_positions(survey, "first_breaks")
    picks, coords = picking.pick(survey, velocity_range, zero_phase), break_coordinates(survey)
    if branches is None and not picking.on_the_surface(survey):
        blank = picks["picked"] * np.nan
        return picks.assign(predicted=blank, layer=blank, velocity=blank).assign_coords(coords)
    branches = branches_of(survey, branches, "first_breaks")
    table = blocks.map_blocks(
        _predictions,
        (*TRACES, "field"),
        coords["offset"],
        *columns(branches, *_LINE),
        name="first_breaks",
        dtype=np.float64,
        whole=["receiver"],
        sizes={"field": len(_FIELDS)},
    )
    result = unpack(table, TRACES, _FIELDS, coords)
    error = picks["error"].variable.fillna(result["error"].variable)
    return result.assign(picks.variables).assign(error=error)


def _predictions(offset: np.ndarray, *lines: np.ndarray) -> np.ndarray:
    table = np.full((*offset.shape, len(_FIELDS)), np.nan)
    for shot, rows in enumerate(table):
        rows[shots.at_the_shot(offset[shot]), :3] = 0
        for side in (0, 1):
            beside = ((2 * side - 1) * offset[shot] > 0) & ~shots.at_the_shot(offset[shot])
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
        rows[first] = np.transpose(np.broadcast_arrays(time, error, layer, velocity[layer]))[first]
    return rows


def break_coordinates(survey: xr.DataArray) -> dict[str, Any]:
    """Positions, distances along the line, and the signed distance, for a standard survey."""
    line = geometry.fit_line(survey)
    along = line.along(survey["receiver_x"].values, survey["receiver_y"].values) * (
        np.nan if line.areal else 1
    )
    coords = {**shot_coordinates(survey), **{name: survey[name].variable for name in ("receiver", *RECEIVER)}}
    coords["source_along"] = coords.pop("x")
    coords["receiver_along"] = _TRACES, along, coords["source_along"][2]
    coords["offset"] = geometry.distance(survey) * np.where(geometry.signed_offset(survey) < 0, -1, 1)
    return coords


def breaks_of(survey: xr.DataArray, breaks: xr.Dataset, purpose: str) -> xr.Dataset:
    """Breaks on the traces of a standard survey."""
    return breaks.compute()


def standard_breaks(breaks: xr.Dataset, purpose: str) -> xr.Dataset:
    """A result of `first_breaks` with every variable and coordinate over (shot, receiver)."""
    names = (*_FIELDS, "picked", *SOURCE, *RECEIVER, "source_along", "receiver_along", "offset")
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

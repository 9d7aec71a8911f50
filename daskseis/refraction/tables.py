"""The Datasets of this package: labelling a kernel's table, and accepting picks from anywhere."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from daskseis import geometry
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.survey import RECEIVER, SOURCE

TRACES = ("shot", "receiver")
_PLACES = (*SOURCE, *RECEIVER, "source_along", "receiver_along", "offset")
_OF_SHOTS = {"trigger_error": 0.0, "period": np.nan, "zero_phase": False}


def unpack(
    table: Any,
    dims: Sequence[str],
    fields: dict[str, tuple[str, str]],
    coords: dict[Any, Any],
    statuses: Sequence[str] = (),
) -> xr.Dataset:
    """A Dataset with one variable for each column of a kernel's table. ``status`` indexes `statuses`."""
    result = xr.Dataset(coords=coords)
    for column, (name, (long_name, units)) in enumerate(fields.items()):
        values = table[..., column]
        if name == "status":
            codes, dtype = xr.Variable(dims, values), np.array(statuses).dtype
            values = blocks.map_blocks(_words, dims, codes, name="status", dtype=dtype, words=tuple(statuses))
        result[name] = dims, values, {"long_name": long_name, "units": units}
    return result


def _words(codes: np.ndarray, words: tuple[str, ...]) -> np.ndarray:
    return np.array(words)[codes.astype(int)]


def break_coordinates(survey: xr.DataArray) -> dict[str, Any]:
    """Positions, distances along the line (NaN over an area), and straight distances signed by side."""
    line = geometry.fit_line(survey)
    coords: dict[str, Any] = {name: survey[name].variable for name in (*TRACES, *SOURCE, *RECEIVER)}
    for end in ("source", "receiver"):
        east, north = survey[f"{end}_x"], survey[f"{end}_y"]
        along = line.along(east.values, north.values) * (np.nan if line.areal else 1)
        attrs = {"long_name": "distance along the line", "units": "m"}
        coords[f"{end}_along"] = xr.Variable(east.dims, along, attrs)
    coords["offset"] = geometry.distance(survey) * np.where(geometry.signed_offset(survey) < 0, -1, 1)
    return coords


def _require_breaks(breaks: xr.Dataset, purpose: str) -> xr.Dataset:
    names = ("picked", "error", *_PLACES, *TRACES)
    if not isinstance(breaks, xr.Dataset) or any(name not in breaks.variables for name in names):
        found = list(breaks) if isinstance(breaks, xr.Dataset) else type(breaks).__name__
        raise DaskseisError(
            f"{purpose} needs the result of first_breaks or read_first_breaks, but got {found}."
        )
    breaks = breaks.expand_dims([dim for dim in TRACES if dim not in breaks.dims])
    if 0 in (sizes := {dim: breaks.sizes[dim] for dim in TRACES}).values():
        raise DaskseisError(f"{purpose} was given no traces: {sizes}. Check the selection.")
    return breaks


def pick_table(breaks: xr.Dataset, purpose: str) -> xr.Dataset:
    """Breaks with the dims that `first_breaks` gives them, whatever xarray did, and with every variable."""
    breaks = _require_breaks(breaks, purpose)
    sizes = {dim: breaks.sizes[dim] for dim in TRACES}

    def shaped(name: str, variable: xr.Variable) -> xr.Variable:
        variable = variable.set_dims(sizes).transpose(*TRACES)
        if name in _OF_SHOTS or name.startswith("source_"):  # ``where`` spreads these over the receivers.
            variable = (
                variable[:, 0] if name.startswith("source_") else variable.astype(float).max("receiver")
            )
        return variable

    given = {str(name): array.variable for name, array in breaks.items() if set(array.dims) <= set(TRACES)}
    defaults = {name: xr.Variable((), value) for name, value in _OF_SHOTS.items()}
    variables = {name: shaped(name, variable) for name, variable in (defaults | given).items()}
    variables["trigger_error"] = variables["trigger_error"].fillna(0)
    variables["zero_phase"] = variables["zero_phase"] == 1
    # A pick that was deleted or added by hand has kept its old status.
    status = variables["status"].fillna("ok").astype("U16") if "status" in variables else "ok"
    status = xr.where(variables["picked"].notnull(), "ok", xr.where(status == "ok", "not picked", status))
    variables["status"] = xr.Variable(TRACES, status.data, {"long_name": "status", "units": "1"})
    coords = {name: shaped(name, breaks[name].variable).compute() for name in _PLACES}
    return xr.Dataset(variables, coords | {dim: breaks[dim].variable for dim in TRACES}, breaks.attrs)


def standard_breaks(breaks: xr.Dataset, purpose: str) -> xr.Dataset:
    """Breaks with every variable and coordinate over (shot, receiver)."""
    breaks = pick_table(breaks, purpose)
    sizes = {dim: breaks.sizes[dim] for dim in TRACES}
    blank = breaks["picked"].variable * np.nan
    full = {"predicted": blank, "layer": blank, "velocity": blank} | {
        name: breaks[name].variable.set_dims(sizes).transpose(*TRACES) for name in (*breaks, *_PLACES)
    }
    return xr.Dataset(full, {dim: breaks[dim].variable for dim in TRACES}, breaks.attrs)

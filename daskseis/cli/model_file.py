"""The TOML file of ``daskseis model``. Each table is one call to `daskseis.modelling`."""

from __future__ import annotations

import datetime
import functools
import operator
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click
import xarray as xr

from daskseis import configuration, io, modelling
from daskseis.cli.values import Range
from daskseis.configuration import Table
from daskseis.errors import DaskseisError
from daskseis.modelling import models


def _kinds(*functions: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    return {function.__name__.removeprefix("add_"): function for function in functions}


_WAVELETS = _kinds(modelling.ricker, modelling.minimum_phase, modelling.damped_sine)
_HOSTS = _kinds(modelling.uniform, modelling.gradient, modelling.layers)
_BODIES = _kinds(
    modelling.add_box,
    modelling.add_polygon,
    modelling.add_lens,
    modelling.add_dyke,
    modelling.add_layer,
    modelling.add_von_karman,
)
_SOLVERS = _kinds(modelling.acoustic, modelling.elastic)
_RECORDS = _SOLVERS | _kinds(
    modelling.direct_wave,
    modelling.diffractions,
    modelling.reflection,
    modelling.head_waves,
    modelling.ground_roll,
)
_SPOILERS = _kinds(
    modelling.add_noise,
    modelling.add_noisy_traces,
    modelling.add_statics,
    modelling.add_gaps,
    modelling.add_gain_errors,
    modelling.add_position_errors,
)
_FLAGS = ("free_surface", "two_valued")


def build(path: Path) -> tuple[xr.DataArray, models.Model | None]:
    """The lazy survey that a file describes, and its model if it has one."""
    top = configuration.read(path)
    top.check(["wavelet", "acquisition", "model", "body", "record", "spoiler"])
    for name in ("acquisition", "record"):
        if not top.tables(name):
            raise top.error(f"there is no [{name}] table. See: daskseis model --example")
    layout = _only(top, "acquisition")
    empty = _from_file(layout, io.open_survey) if "file" in layout else _call(layout, modelling.acquisition)

    model = None
    if "model" in top:
        host = _only(top, "model")
        model = _from_file(host, _load_model) if "file" in host else _call(host, _HOSTS[_kind(host, _HOSTS)])
    for body in top.tables("body"):
        if model is None:
            raise body.error("a [[body]] needs a [model] to lie in.")
        model = _call(body, _BODIES[_kind(body, _BODIES)], model)

    shared, records, solved = _wavelet(top), [], False
    for table in top.tables("record"):
        kind = _kind(table, _RECORDS)
        if kind in _SOLVERS and model is None:
            raise table.error(f"a record of kind {kind!r} needs a [model].")
        if isinstance(table.get("component"), list):
            raise table.error("component must be one name, since a survey holds one.", "component")
        table.update(_wavelet(table))
        inputs = (empty, model) if kind in _SOLVERS else (empty,)
        records.append(_call(table, _RECORDS[kind], *inputs, **shared))
        solved |= kind in _SOLVERS
    if model is not None and not solved:
        raise top.error('no record uses the model. Add one of kind "acoustic" or "elastic".', "model")

    history = "\n".join(record.attrs["history"].splitlines()[-1] for record in records)
    survey = functools.reduce(operator.add, records).assign_attrs(records[0].attrs, history=history)
    for table in top.tables("spoiler"):
        survey = _call(table, _SPOILERS[_kind(table, _SPOILERS)], survey)
    return survey, model


def _only(top: Table, name: str) -> Table:
    if len(found := top.tables(name)) != 1:
        raise top.error(f"there must be one [{name}] table, not {len(found)}.", name)
    return found[0]


def _kind(table: Table, kinds: Mapping[str, Any]) -> str:
    """Take ``kind`` out of the table."""
    kind = table.pop("kind", None)
    if (name := str(kind).strip().lower()) not in kinds:
        found = "needs a kind" if kind is None else f"has the unknown kind {kind!r}"
        raise table.error(f"{table.title} {found}. Give one of {', '.join(kinds)}.", "kind")
    return name


def _call(table: Table, function: Callable[..., Any], *inputs: Any, **defaults: Any) -> Any:
    for key, value in table.items():
        if key not in _FLAGS and _holds_flag(value):
            raise table.error(f"{key} cannot be true or false.", key)
        if isinstance(value, datetime.time):
            raise table.error(f'{key} reads as a time of day. Put a range in quotes: "{value}".', key)
        if isinstance(value, str) and ":" in value:
            try:
                table[key] = Range().convert(value, None, None)
            except click.BadParameter as error:
                raise table.error(f"{key}: {error.message}", key) from None
    return table.call(function, *inputs, **defaults)


def _holds_flag(value: Any) -> bool:
    return any(map(_holds_flag, value)) if isinstance(value, list) else isinstance(value, bool)


def _wavelet(table: Table) -> dict[str, xr.DataArray]:
    """The table's wavelet as a keyword argument, if it has one."""
    if "wavelet" not in table:
        return {}
    if isinstance(value := table["wavelet"], Table):
        return {"wavelet": _call(value, _WAVELETS[_kind(value, _WAVELETS)])}
    if isinstance(value, bool):
        raise table.error("wavelet must be a Ricker frequency or a table.", "wavelet")
    with table.blame("wavelet"):
        return {"wavelet": modelling.ricker(value)}


def _from_file(table: Table, opener: Callable[[Path], Any]) -> Any:
    table.check(["file"])
    with table.blame("file"):
        if not isinstance(table["file"], str):
            raise DaskseisError("file must be a path in quotes.")
        return opener(table.path.parent / Path(table["file"]).expanduser())


def _load_model(path: Path) -> models.Model:
    model = io.load(path)
    models.unpack(model)
    return model.compute()

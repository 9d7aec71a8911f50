"""Flow files: inputs, then steps that each call one public function. Nothing in them is evaluated as code."""

from __future__ import annotations

import difflib
import glob
import inspect
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import pandas as pd
import xarray as xr

import daskseis
from daskseis import configuration, io
from daskseis.cli.values import Range
from daskseis.cluster import formats
from daskseis.configuration import Table
from daskseis.errors import DaskseisError
from daskseis.io.discovery import is_saved
from daskseis.io.store.locations import Location
from daskseis.io.tables import write_csv

_OWN_KEYS = ("call", "name", "from", "out")
_NOT_STEPS = ("save", "write_segy", "plot.viewer")
_ENDINGS = {"array": (".zarr", ".nc", ".sgy"), "table": (".csv",), "picture": (".png", ".pdf", ".svg")}
_NUMBER = r"\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?\s*"


@dataclass(frozen=True)
class Use:
    """The result of an earlier input or step, or one variable of it."""

    index: int
    variable: str | None = None

    def of(self, results: Mapping[int, Any]) -> Any:
        """Look it up."""
        result = results[self.index]
        if self.variable is None:
            return result
        if not isinstance(result, xr.Dataset) or self.variable not in result:
            known = ", ".join(map(str, result)) if isinstance(result, xr.Dataset) else "no variables"
            raise DaskseisError(f"from names the variable {self.variable!r}, but that result has {known}.")
        return result[self.variable]


@dataclass(frozen=True)
class Step:
    """One call. An input is a step without a `source`."""

    table: Table
    title: str
    function: Callable[..., Any]
    source: Use | None
    parameters: dict[str, Any]
    gives: str = "array"
    out: Any = None
    """A `Path`, or a `Location` for a URL."""

    @property
    def uses(self) -> set[int]:
        """The steps whose results this one takes."""
        return {each.index for each in (self.source, *self.parameters.values()) if isinstance(each, Use)}

    def call(self, results: Mapping[int, Any]) -> Any:
        """Call the function on the results of earlier steps."""
        with self.table.blame():
            first = [self.source.of(results)] if self.source else []
            given = {
                key: each.of(results) if isinstance(each, Use) else each
                for key, each in self.parameters.items()
            }
            try:
                result = self.function(*first, **given)
                return result.targets if type(result).__name__ == "Findings" else result
            except DaskseisError:
                raise
            except (TypeError, ValueError, KeyError, AttributeError) as error:
                raise DaskseisError(
                    f"{self.title} cannot take this input and these values ({error})."
                ) from error


def read(path: str | Path) -> tuple[list[Step], str]:
    """The inputs and steps of a flow file, checked without opening the inputs, and its text."""
    document = configuration.read(path)
    document.check(("input", "step"), ("input", "step"))
    folder = Path(path).expanduser().resolve().parent
    inputs, calls = document.tables("input"), document.tables("step")
    if not (inputs and calls):
        raise document.error("a flow needs an [input] and at least one [[step]].")
    steps: list[Step] = []
    names: dict[str, int] = {}
    last = 0
    for index, table in enumerate((*inputs, *calls)):
        step = _input(table, folder) if index < len(inputs) else _step(table, folder, names, last, steps)
        if "name" in table:
            if "." in _text(table, "name") or table["name"] in names:
                raise table.error(f"name must be new, and have no dot, unlike {table['name']!r}.", "name")
            names[table["name"]] = index
        elif index == 0:
            names["input"] = 0
        if step.out and any(step.out == other.out for other in steps):
            raise table.error(f"two steps write {table['out']}. Give each its own.", "out")
        last = index if step.source and step.gives != "picture" else last
        steps.append(step)
    for index, step in enumerate(steps):
        if not step.out and step.gives != "table" and not any(index in other.uses for other in steps):
            example = f'out = "result{_ENDINGS[step.gives][0]}"'
            advice = (
                f"Give it {example}, or remove it."
                if step.source
                else "Name it, and use it in a step's from."
            )
            raise step.table.error(f"the result of {step.title} is neither written nor used. {advice}")
    return steps, document._text


def _text(table: Table, key: str) -> str:
    if not isinstance(table[key], str) or not table[key].strip():
        raise table.error(f"{key} must be text in quotes, not {table[key]!r}.", key)
    return table[key]


def _path(folder: Path, text: str) -> str:
    """Paths are relative to the flow file, and either kind of slash parts them."""
    return text if "://" in text else os.path.join(folder, os.path.expanduser(text.replace("\\", "/")))


def _paths(folder: Path, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _paths(folder, each) for key, each in value.items()}
    if isinstance(value, list):
        return [_paths(folder, each) for each in value]
    return _path(folder, value) if isinstance(value, str) else value


def _input(table: Table, folder: Path) -> Step:
    options = list(inspect.signature(io.open_survey).parameters)[1:]
    table.check(("files", "name", *options), ("files",))
    listed = table["files"] if isinstance(table["files"], list) else [table["files"]]
    if not listed or not all(isinstance(each, str) and each.strip() for each in listed):
        raise table.error(
            'files must be a name or pattern, such as "line/*.sgy", or a list of them.', "files"
        )
    # The folder's own name may hold brackets, which are not part of a pattern.
    paths = [_path(folder, each) for each in listed]
    patterns = [_path(Path(glob.escape(str(folder))), each) for each in listed]
    paths = [
        path if os.path.exists(path) or not re.search(r"[*?[]", each) else pattern
        for each, path, pattern in zip(listed, paths, patterns, strict=True)
    ]
    given = {key: table[key] for key in options if key in table}
    if "geometry" in given:
        given["geometry"] = _paths(folder, given["geometry"])
    if len(paths) == 1 and not given and is_saved(paths[0]):
        return Step(table, "the input", io.load, None, {"path": paths[0]})
    return Step(table, "the input", io.open_survey, None, {"paths": paths, **_plain(given)})


def _step(table: Table, folder: Path, names: dict[str, int], last: int, earlier: list[Step]) -> Step:
    if "call" not in table:
        raise table.error('a step needs call, such as call = "bandpass".')
    name = _text(table, "call").strip()
    function = _function(table, name)
    if function is not _select:
        first, *others = (
            each for each in inspect.signature(function).parameters.values() if each.name != "ax"
        )
        taken = [each for each in others if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
        table.check(
            [*(each.name for each in taken), *_OWN_KEYS], [p.name for p in taken if p.default is p.empty]
        )
        for each in taken:
            if each.name in table:
                _check_type(table, each)
    source = _use(table, names) if "from" in table else Use(last)
    wants = "array" if function is _select else str(first.annotation)
    has = earlier[source.index]
    if has.gives == "picture" or (
        "DataFrame" not in wants if has.gives == "table" else "xr." not in wants and "DataFrame" in wants
    ):
        raise table.error(
            f"{name} cannot take the {has.gives} from {has.title}. Name another step in from.", "call"
        )
    returned = str(inspect.signature(function).return_annotation)
    gives = (
        "picture"
        if name.startswith("plot.")
        else "table"
        if re.search("DataFrame|Findings", returned)
        else "array"
    )
    out: Any = Location.of(_path(folder, _text(table, "out"))) if "out" in table else None
    if out and out.remote and formats.of(out) != "zarr":
        raise table.error(f"only a Zarr store can be written to a URL, not {out.name}.", "out")
    out = out if out is None or out.remote else Path(out)
    if out and not (formats.of(out) if gives == "array" else out.suffix.lower() in _ENDINGS[gives]):
        raise table.error(
            f"the output of {name} must end in {' or '.join(_ENDINGS[gives])}, not {out.name}.", "out"
        )
    parameters = {key: _value(table, key, names) for key in table if key not in _OWN_KEYS}
    return Step(table, name, function, source, parameters, gives, out)


def _check_type(table: Table, parameter: inspect.Parameter) -> None:
    """Python would take the text "false" for true, and true for the number 1."""
    key, value, kinds = parameter.name, table[parameter.name], str(parameter.annotation)
    if kinds == "bool" and not isinstance(value, bool):
        raise table.error(f"{key} must be true or false, without quotes, not {value!r}.", key)
    if isinstance(value, bool) and "bool" not in kinds:
        raise table.error(f"{key} takes a value, not true or false.", key)
    if isinstance(value, str) and re.fullmatch(_NUMBER, value) and "str" not in kinds:
        raise table.error(f"{key} must be a number: write {value} without quotes.", key)


def _function(table: Table, name: str) -> Callable[..., Any]:
    """Only what daskseis lists as public, and takes a result first, can be called."""
    known = ["select", *dir(daskseis), *(f"plot.{each}" for each in dir(daskseis.plot))]
    if name == "select":
        return _select
    if name in known and name not in _NOT_STEPS:
        function = getattr(daskseis.plot if "." in name else daskseis, name.rpartition(".")[2])
        if inspect.isfunction(function):
            first = next(iter(inspect.signature(function).parameters.values()), None)
            if first and re.search(r"DataArray|Dataset|DataFrame", str(first.annotation)):
                return function
    if name in known:
        raise table.error(
            f"{name} cannot be a step. Files are read by [input], and written by a step's out.", "call"
        )
    close = difflib.get_close_matches(name.lower(), known, 1)
    hint = f"Did you mean {close[0]!r}?" if close else "A step calls a public function, such as bandpass."
    raise table.error(f"daskseis has no function {name!r}. {hint}", "call")


def _use(table: Table, names: dict[str, int]) -> Use:
    name, _, variable = _text(table, "from").partition(".")
    if name not in names:
        raise table.error(
            f"no earlier step has the name {name!r}. Those named are: {', '.join(names)}.", "from"
        )
    return Use(names[name], variable or None)


def _value(table: Table, key: str, names: dict[str, int]) -> Any:
    value = table[key]
    if isinstance(value, Table) and "from" in value:
        value.check(("from",))
        return _use(value, names)
    if isinstance(value, str) and re.fullmatch(f"{_NUMBER}:{_NUMBER}(:{_NUMBER})?", value):
        try:
            if table["call"].strip() == "select" and value.count(":") == 1:
                return slice(*map(float, value.split(":")))
            return Range().convert(value, None, None)
        except (click.BadParameter, ValueError) as error:
            raise table.error(f"{key}: {error}", key) from None
    return _plain(value)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return list(map(_plain, value)) if isinstance(value, list) else value


def _select(result: xr.DataArray | xr.Dataset, **labels: Any) -> xr.DataArray | xr.Dataset:
    if unknown := [dim for dim in labels if dim not in result.dims]:
        raise DaskseisError(
            f"{unknown[0]} is not an axis here. There are {', '.join(map(str, result.dims))}."
        )
    for dim, wanted in labels.items():
        try:
            chosen = result.sel({dim: wanted})
        except KeyError:
            chosen = None
        if chosen is None or chosen.sizes.get(dim) == 0:
            low, high = result[dim].values[[0, -1]]
            raise DaskseisError(f"{dim} runs from {low:g} to {high:g}, and lacks some of what is selected.")
        result = chosen
    words = ", ".join(f"{dim}={wanted}" for dim, wanted in labels.items())
    return result.assign_attrs(history=f"{result.attrs.get('history', '')}\nselect({words})".lstrip())


def write_side_file(result: Any, path: Path) -> None:
    """Write a table or a picture, whole or not at all."""
    if isinstance(result, pd.DataFrame):
        write_csv(result, path, overwrite=True)
        return
    from daskseis.plot import canvas

    canvas.save(result, path)

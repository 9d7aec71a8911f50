"""The FILES argument and the options that say how to read them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import click

from daskseis.errors import DaskseisError

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class SurveyFiles:
    """Files named on the command line, and the options for `open_survey`."""

    paths: tuple[str, ...]
    options: dict[str, Any] = field(default_factory=dict)

    def open(self) -> xr.DataArray:
        """The lazy survey, which is in time."""
        if "time" not in (survey := self.open_any()).dims:
            raise DaskseisError(
                f"{self.paths[0]} is in depth, and this command needs traces in time. If they are, pass "
                "--sample-axis time."
            )
        return survey

    def open_any(self) -> xr.DataArray:
        """The lazy survey, or the depth image."""
        from daskseis.io import discovery, open_survey

        # The shell puts 10.dat before 2.dat.
        return open_survey(sorted(self.paths, key=discovery.natural), **self.options)


def _headers(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> dict[str, Any] | None:
    headers: dict[str, Any] = {}
    for item in given:
        name, _, where = item.partition("=")
        byte, _, kind = where.partition(":")
        if byte.isdecimal():
            headers[name] = (int(byte), kind) if kind else int(byte)
        else:
            headers[name] = None if where.lower() == "none" else where or name
    return headers or None


def _columns(ctx: click.Context, param: click.Parameter, given: str | None) -> str | dict[str, str] | None:
    if given is None or "=" not in given:
        return given
    pairs = [item.split("=") for item in given.split(",")]
    if any(len(pair) != 2 for pair in pairs):
        raise click.BadParameter(f"{given!r} is neither a list of names nor OLD=NEW pairs between commas.")
    return dict(pairs)


def _component(ctx: click.Context, param: click.Parameter, given: str | None) -> str | int | None:
    return int(given) if given and given.isdecimal() else given


_OPTIONS: dict[str, dict[str, Any]] = {
    "--geometry": {
        "multiple": True,
        "metavar": "PATH",
        "help": "SPS files, a table of stations or shots, or an elevation profile. May be repeated.",
    },
    "--columns": {
        "callback": _columns,
        "metavar": "NAMES",
        "help": "A table's columns: station,x,y,elevation, or OLD=NEW.",
    },
    "--header": {
        "multiple": True,
        "callback": _headers,
        "metavar": "FIELD=BYTE[:TYPE]",
        "help": "Where a trace header lies, or FIELD=none. May be repeated.",
    },
    "--component": {
        "callback": _component,
        "metavar": "NAME",
        "help": "vertical, inline, crossline, pressure, auxiliary, ...",
    },
    "--stacked/--unstacked": {
        "default": None,
        "help": "Whether FILES are a section, if their headers do not tell.",
    },
    "--dt": {"type": float, "metavar": "SECONDS", "help": "Sample interval, instead of the headers'."},
    "--t0": {
        "type": float,
        "metavar": "SECONDS",
        "help": "Time of the first sample, instead of the headers'.",
    },
    "--samples": {"type": int, "metavar": "N", "help": "Samples per trace, instead of the headers'."},
    "--byte-order": {"type": click.Choice(["big", "little"]), "help": "Byte order of SEG-Y and SU."},
    "--sample-format": {"metavar": "NAME", "help": "ibm, ieee, int16, int32, ..., instead of the headers'."},
    "--units": {"metavar": "m|ft|degrees", "help": "Unit of the positions in the headers."},
    "--salvage": {
        "is_flag": True,
        "default": None,
        "help": "Keep the whole traces of a file that is cut short.",
    },
    "--nonfinite": {
        "type": click.Choice(["raise", "zero", "dead"]),
        "help": "Stop at NaN samples, zero them, or leave their traces out.",
    },
    "--sample-axis": {
        "type": click.Choice(["time", "depth"]),
        "help": "What the traces of SEG-Y or SU are in, instead of the headers'.",
    },
    "--crs": {"metavar": "EPSG:CODE", "help": "The map grid. Longitude and latitude are projected onto it."},
    "--trace-spacing": {"type": float, "metavar": "METRES", "help": "Radar: distance between traces."},
    "--antenna-separation": {
        "type": float,
        "metavar": "METRES",
        "help": "Radar: distance between the antennas, or the two boreholes.",
    },
    "--record-length": {
        "type": float,
        "metavar": "SECONDS",
        "help": "Nodes and fibre: how much to cut out at each shot time in --geometry.",
    },
    "--timezone": {
        "metavar": "NAME",
        "help": "Nodes and fibre: that of the shot times, such as Europe/Oslo.",
    },
    "--gaps": {
        "type": click.Choice(["dead", "zero"]),
        "help": "Nodes and fibre: leave out traces with a gap, or fill it.",
    },
}
_ARGUMENTS = {flag: flag[2:].partition("/")[0].replace("-", "_") for flag in _OPTIONS} | {
    "--header": "headers"
}


def survey_input(function: Callable[..., None]) -> Callable[..., None]:
    """Add FILES and the reading options to a command, which receives them as ``files: SurveyFiles``."""

    @functools.wraps(function)
    def command(files: tuple[str, ...], **others: Any) -> None:
        values = {name: others.pop(name, None) for name in _ARGUMENTS.values()}
        options = {name: value for name, value in values.items() if value is not None and value != ()}
        function(files=SurveyFiles(files, options), **others)

    decorated: Callable[..., None] = command
    for flag, settings in reversed(_OPTIONS.items()):
        decorated = click.option(flag, _ARGUMENTS[flag], **settings)(decorated)
    return click.argument("files", nargs=-1, required=True)(decorated)

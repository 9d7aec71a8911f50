"""``daskseis info``."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click

from daskseis.cli.inputs import SurveyFiles, survey_input
from daskseis.errors import DaskseisError

_PICTURES = (".png", ".pdf", ".svg")


@click.command()
@survey_input
@click.option("--text", is_flag=True, help="Print the text header of each file, and nothing else.")
@click.option(
    "--map", "picture", type=click.Path(path_type=Path), help="Draw the stations to a .png, .pdf or .svg."
)
@click.option("--overwrite", is_flag=True, help="Replace the map if it exists.")
def command(files: SurveyFiles, text: bool, picture: Path | None, overwrite: bool) -> None:
    """Describe a survey from its headers, and flag geometry that cannot be right.

    FILES are seismic, radar, nodal or fibre files, folders or patterns, or one saved result.
    """
    from daskseis.io import discovery
    from daskseis.io.store import save_load
    from daskseis.io.summary import Summary

    if picture is not None and picture.suffix.lower() not in _PICTURES:
        raise DaskseisError(f"--map {picture}: the name must end in one of {', '.join(_PICTURES)}.")
    if text:
        for name, lines in discovery.text_headers(files.paths):
            _echo([f"{name}:", *(lines or ["(no text header)"])])
        return
    if len(files.paths) == 1 and discovery.is_saved(files.paths[0]) and picture is None:
        result = save_load.load(files.paths[0])
        if set(result.dims) != {"shot", "receiver", "time"} or hasattr(result, "data_vars"):
            _table(_contents(result))
            return
    survey = files.open() if picture else files.open_any()
    if "time" not in survey.dims:
        _table([("Files", f"{survey.attrs['file_format']}; in depth"), *_contents(survey)])
        return
    if survey.sizes["time"] < 2:
        raise DaskseisError(f"{files.paths[0]}: its traces hold one sample each, so there is no time axis.")
    summary = Summary(survey)
    _table(summary.facts())
    if sketch := summary.sketch():
        _echo(["", f"Map: {sketch[0]}", *(f"  {line}" for line in sketch[1:])])
    if flags := [f"Check: {flag}" for flag in summary.flags()]:
        _echo(["", *flags])
    if picture is not None:
        from daskseis.io.outputs import replacing
        from daskseis.plot import surveys

        drawn = surveys.survey_map(survey)
        with replacing(picture, overwrite) as partial:
            drawn.figure.savefig(partial, format=picture.suffix[1:].lower(), dpi=110)  # type: ignore[union-attr]
        _echo([f"Wrote {picture}"])


def _contents(result: Any) -> Iterator[tuple[str, str]]:
    """A saved result that is not a survey."""
    arrays = result.data_vars.values() if hasattr(result, "data_vars") else [result]
    for array in arrays:
        yield str(array.name), f"({', '.join(map(str, array.dims))}), units {array.attrs.get('units', '1')}"
    for dim, size in result.sizes.items():
        axis = result[dim]
        ranged = dim in result.coords and axis.dtype.kind in "iuf" and size
        units = "" if axis.attrs.get("units", "1") == "1" else f" {axis.attrs['units']}"
        yield (
            str(dim),
            f"{size} values"
            + (f", {axis.values[0]:.10g} to {axis.values[-1]:.10g}{units}" if ranged else ""),
        )
    for number, line in enumerate(str(result.attrs.get("history", "")).splitlines()):
        yield "" if number else "History", line


def _table(rows: Iterable[tuple[str, str]]) -> None:
    _echo(f"{label:<13} {text}" for label, text in rows)


def _echo(lines: Iterable[str]) -> None:
    for line in lines:  # Text from a file must not steer the terminal.
        click.echo("".join(c if c.isprintable() else " " for c in line).rstrip())

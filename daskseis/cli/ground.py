"""Options that describe ground that is not uniform, for the commands that sweep."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from daskseis.cli.values import Numbers, Range

NAMES = ("gradient", "cover", "model", "scale")
"""The parameters that `ground_options` adds."""

_FILE = click.Path(exists=True, path_type=Path)


class _Cover(Numbers):
    """Two numbers, or the file of a model."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if isinstance(value, Path) or (
            isinstance(value, str) and Path(value).suffix.lower() in (".zarr", ".nc")
        ):
            return _FILE.convert(value, param, ctx)
        return super().convert(value, param, ctx)


def ground_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --gradient, --cover, --model and --scale. Give their values to `beam_arguments`."""
    options = (
        click.option(
            "--gradient", type=float, help="The rise in the host's velocity per metre of depth, in 1/s."
        ),
        click.option(
            "--cover",
            type=_Cover("THICKNESS,V"),
            metavar="THICKNESS,V|FILE",
            help="A layer over the host, in metres and m/s; or its model (.zarr or .nc), such as a tomogram.",
        ),
        click.option("--model", type=_FILE, help="A velocity model (.zarr or .nc), in place of --velocity."),
        click.option("--scale", type=Range(), help="Factors on --model to sweep, such as 0.9:1.1:0.01."),
    )
    for option in reversed(options):
        command = option(command)
    return command


def beam_arguments(
    velocity: Sequence[float] | None,
    *,
    gradient: float | None = None,
    cover: Sequence[float] | Path | str | None = None,
    model: Path | str | None = None,
    scale: Sequence[float] | None = None,
) -> dict[str, Any]:
    """The keywords for `beam_power`, with files read. Those that were not given are left out."""
    if model is not None and velocity is not None:
        raise click.UsageError("give --velocity or --model, not both. To sweep a model, give --scale.")
    if scale is not None and model is None:
        raise click.UsageError("--scale multiplies a model. Give one with --model, or sweep --velocity.")
    given = {
        "velocity": velocity if model is None else _read(model, "--model"),
        "gradient": gradient,
        "cover": _read(cover, "--cover") if isinstance(cover, Path | str) else cover,
        "scale": [1.0] if scale is None and model is not None else scale,
    }
    return {name: value for name, value in given.items() if value is not None}


def swept_velocities(given: dict[str, Any]) -> Any:
    """What stands for `beam_arguments` when a grid is chosen: the list, or a model's median, scaled."""
    import numpy as np

    if "scale" not in given:
        return given.get("velocity")
    return float(np.nanmedian(given["velocity"])) * np.asarray(given["scale"])


def _read(path: Path | str, flag: str) -> Any:
    import daskseis as ds

    model = ds.load(path)
    if "velocity" in getattr(model, "data_vars", ()):
        model = model["velocity"]
    if "z" not in model.dims or model.attrs.get("units", "m/s") != "m/s" or hasattr(model, "data_vars"):
        raise click.UsageError(
            f"{flag} {path} is not a velocity model: it must hold m/s along (x, z) or (z)."
        )
    return model.compute()

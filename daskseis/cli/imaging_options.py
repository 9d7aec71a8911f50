"""Options that ``daskseis stack`` and ``daskseis migrate`` share."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from daskseis.cli.values import Range


class Velocity(click.ParamType):
    """A number, ``T=V,T=V`` or a store; with `scan`, ``A:B:STEP`` too. Gives a float, dict, Path or list."""

    name = "VELOCITY"

    def __init__(self, scan: bool) -> None:
        self.scan = scan

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str):
            return value
        if Path(value).suffix.lower() in (".zarr", ".nc"):
            return Path(value).expanduser()
        if ":" in value and self.scan:
            return Range().convert(value, param, ctx)
        try:
            if "=" not in value:
                return float(value)
            pairs = [(float(t), float(v)) for t, v in (pair.split("=") for pair in value.split(","))]
        except ValueError:
            scan = "A:B:STEP, " if self.scan else ""
            self.fail(f"{value!r} is not {scan}a number, T=V,T=V,... or a .nc or .zarr file.", param, ctx)
        if len(dict(pairs)) < len(pairs):
            self.fail(f"{value!r} gives one time twice.", param, ctx)
        return dict(pairs)


def read_velocity(value: Any) -> Any:
    """What `Velocity` gave, with a store read into memory."""
    if not isinstance(value, Path):
        return value
    import xarray as xr

    from daskseis import io

    stored = io.load(value)
    stored = stored.get("velocity") if isinstance(stored, xr.Dataset) else stored
    if stored is None or stored.name in ("stack", "image", "amplitude"):
        raise click.BadParameter(f"{value} holds no velocity.", param_hint="--velocity")
    return stored.compute()

"""Options that ``daskseis stack`` and ``daskseis migrate`` share."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskseis.cli.values import Numbers, Range

if TYPE_CHECKING:
    import xarray as xr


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


@dataclass(frozen=True)
class Cleaning:
    """What is done to the traces first."""

    mute: tuple[float, ...] | None
    band: tuple[float, ...] | None
    gain: float | None
    agc: float | None

    def apply(self, traces: xr.DataArray) -> xr.DataArray:
        """The traces, still lazy, after each step that was asked for."""
        from daskseis import conditioning

        if self.gain is not None:
            traces = conditioning.gain(traces, power=self.gain)
        if self.band is not None:
            traces = conditioning.bandpass(traces, self.band)
        if self.mute is not None:  # After the filter, which would smear its zeros.
            traces = conditioning.mute(traces, velocity=self.mute[0], delay=sum(self.mute[1:]))
        return traces if self.agc is None else conditioning.agc(traces, self.agc)


def cleaning_options(function: Callable[..., None]) -> Callable[..., None]:
    """Add the options of `Cleaning` to a command, which receives them as ``cleaning``."""

    @click.option("--gain", type=float, metavar="POWER", help="First multiply by time to this power.")
    @click.option("--band", type=Numbers("F1,F2,F3,F4"), help="Then band-pass, with these corners in hertz.")
    @click.option("--mute", type=Numbers("V,DELAY", optional=1), help="Then zero before DELAY + offset / V.")
    @click.option("--agc", type=float, metavar="SECONDS", help="Then apply AGC with this window.")
    @functools.wraps(function)
    def command(mute: Any, band: Any, gain: Any, agc: Any, **others: Any) -> None:
        function(cleaning=Cleaning(mute, band, gain, agc), **others)

    return command

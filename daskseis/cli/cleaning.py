"""The one set of cleaning flags, for every command that takes records."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskseis.cli.values import Numbers
from daskseis.errors import DaskseisError

if TYPE_CHECKING:
    import xarray as xr

Command = Callable[..., None]

_OFF = "off"
STATICS = ("statics", "datum", "replacement_velocity")
"""The flags that move traces in time, which a command that measures statics leaves out."""


@dataclass(frozen=True)
class Cleaning:
    """What is done to the traces first, in the order of these fields. None is a flag that was not given."""

    despike: bool | None = None
    kill_bad: bool | None = None
    notch: tuple[float, ...] | None = None
    gain: float | None = None
    fan: float | None = None
    decon: tuple[float, ...] | None = None
    decon_window: tuple[float, ...] | None = None
    decon_by: str | None = None
    band: tuple[float, ...] | None = None
    mute: tuple[float, ...] | None = None
    agc: float | None = None
    statics: Path | None = None
    datum: float | None = None
    replacement_velocity: float | None = None
    off: tuple[str, ...] = ()
    """The flags given as ``off``. Their fields are None."""

    def __post_init__(self) -> None:
        if (self.datum is None) != (self.replacement_velocity is None):
            raise click.UsageError("elevation statics need both --datum and --replacement-velocity.")
        if self.decon is None and (self.decon_window or self.decon_by):
            raise click.UsageError("--decon-window and --decon-by go with --decon. Give that too.")

    def given(self, name: str) -> bool:
        """Whether the user decided this step, by a value or by ``off``."""
        return getattr(self, name) is not None or name in self.off

    def with_defaults(self, **chosen: Any) -> Cleaning:
        """The same, with a command's own choices for the steps that the user left open."""
        return dataclasses.replace(self, **{name: v for name, v in chosen.items() if not self.given(name)})

    def apply(self, traces: xr.DataArray, *, mute_first: bool = False, phase: str = "zero") -> xr.DataArray:
        """The traces after `filter` and then `to_datum`."""
        return self.to_datum(self.filter(traces, mute_first=mute_first, phase=phase))

    def filter(self, traces: xr.DataArray, *, mute_first: bool = False, phase: str = "zero") -> xr.DataArray:
        """The traces, still lazy, after every step but the statics. Only ``--kill-bad`` reads them.

        With `mute_first` the mute comes before the fan, the deconvolution and the band-pass, so that a strong
        direct wave cannot ring on. Otherwise it comes after, and its zeros stay. `phase` is the band-pass's.
        """
        from daskseis import conditioning

        if self.despike:
            traces = conditioning.despike(traces)
        if self.kill_bad:
            traces = conditioning.kill(traces, conditioning.bad_traces(traces)["bad"].compute())
        if self.notch is not None:
            frequency, *harmonics = self.notch
            traces = conditioning.notch(traces, frequency, harmonics=next(iter(harmonics), 1))  # type: ignore[arg-type]
        if self.gain is not None:
            traces = conditioning.gain(traces, power=self.gain)
        if mute_first:
            traces = self._muted(traces)
        if self.fan is not None:
            traces = conditioning.fk_filter(traces, self.fan)
        if self.decon is not None:
            asked: dict[str, Any] = dict(zip(("operator_length", "gap"), self.decon, strict=False))
            asked |= {"time_range": self.decon_window, "by": self.decon_by}
            traces = conditioning.deconvolve(traces, **{k: v for k, v in asked.items() if v is not None})
        if self.band is not None:
            more: dict[str, Any] = {} if phase == "zero" else {"phase": phase}
            traces = conditioning.bandpass(traces, self.band, **more)
        if not mute_first:
            traces = self._muted(traces)
        return traces if self.agc is None else conditioning.agc(traces, self.agc)

    def _muted(self, traces: xr.DataArray) -> xr.DataArray:
        from daskseis import conditioning

        if self.mute is None:
            return traces
        return conditioning.mute(traces, velocity=self.mute[0], delay=sum(self.mute[1:]))

    def to_datum(self, traces: xr.DataArray) -> xr.DataArray:
        """The traces after ``--datum`` and ``--statics``, whose sum is added to the ``static`` coordinate."""
        from daskseis import conditioning, io
        from daskseis.conditioning.stored_statics import datum_of

        if "cmp" in traces.dims and (self.datum is not None or self.statics is not None):
            raise click.UsageError(
                "--statics and --datum are for shot records, and this is a stacked section."
            )
        if self.datum is not None and self.replacement_velocity is not None:
            traces = conditioning.elevation_statics(
                traces, datum=self.datum, velocity=self.replacement_velocity
            )
        if self.statics is None:
            return traces
        stored = io.load(self.statics)
        if "static" not in getattr(stored, "data_vars", [getattr(stored, "name", None)]):
            raise DaskseisError(
                f"{self.statics} holds no statics. Give the NAME.statics.nc that daskseis stack or daskseis "
                "refraction writes."
            )
        stored = stored if hasattr(stored, "data_vars") else stored.to_dataset()
        if self.datum is not None and (datum := datum_of(stored)) is not None:  # type: ignore[arg-type]
            raise click.UsageError(f"{self.statics} already leads to a datum at {datum:g} m. Drop --datum.")
        return conditioning.apply_statics(traces, stored)


class _OrOff(click.ParamType):
    """Another kind of value, or ``off``."""

    def __init__(self, kind: click.ParamType) -> None:
        self.kind, self.name = kind, kind.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return _OFF if value == _OFF else self.kind.convert(value, param, ctx)


def _value(kind: click.ParamType, help: str, metavar: str | None = None) -> dict[str, Any]:
    return {"type": _OrOff(kind), "help": help, "metavar": metavar or kind.name}


_OPTIONS: dict[str, dict[str, Any]] = {
    "--despike/--keep-spikes": {"default": None, "help": "Mend lone samples that are far too large."},
    "--kill-bad/--keep-bad": {"default": None, "help": "Kill traces that are unlike their neighbours."},
    "--notch": _value(Numbers("HZ,HARMONICS", optional=1), "Remove mains hum, as in 50 or 60,3."),
    "--gain": _value(click.FLOAT, "Multiply by time to this power.", "POWER"),
    "--fan": _value(click.FLOAT, "Remove ground roll: all that is slower than V m/s, by an f-k filter.", "V"),
    "--decon": _value(
        Numbers("LENGTH,GAP", optional=1),
        "Deconvolve, with an operator of LENGTH seconds: spiking, or gapped if GAP is given.",
    ),
    "--decon-window": {"type": Numbers("T1,T2"), "help": "Seconds to design it on.  [default: all]"},
    "--decon-by": {
        "type": click.Choice(["trace", "shot"]),
        "help": "One operator for each.  [default: trace]",
    },
    "--band": _value(Numbers("F1,F2,F3,F4"), "Band-pass, with these corners in hertz."),
    "--mute": _value(Numbers("V,DELAY", optional=1), "Zero all before DELAY + distance / V."),
    "--agc": _value(click.FLOAT, "Automatic gain control, with this window.", "SECONDS"),
    "--statics": _value(
        click.Path(path_type=Path), "Apply the statics that stack or refraction wrote.", "STORE"
    ),
    "--datum": {"type": float, "metavar": "ELEVATION", "help": "Elevation statics to this level, in metres."},
    "--replacement-velocity": {"type": float, "metavar": "V", "help": "For --datum, in m/s."},
}


def cleaning_options(
    *, without: Collection[str] = (), help: Mapping[str, str] | None = None
) -> Callable[[Command], Command]:
    """Add the flags of `Cleaning` to a command, which receives them as ``cleaning``.

    `without` names fields whose flags the command does not take, and `help` rewords the help of others.
    """
    names = {flag: flag[2:].partition("/")[0].replace("-", "_") for flag in _OPTIONS}
    names = {flag: name for flag, name in names.items() if name not in without}

    def decorate(function: Command) -> Command:
        @functools.wraps(function)
        def command(**others: Any) -> None:
            values = {name: others.pop(name, None) for name in names.values()}
            off = tuple(name for name, value in values.items() if value == _OFF)
            kept = {name: value for name, value in values.items() if name not in off}
            function(cleaning=Cleaning(**kept, off=off), **others)

        decorated: Command = command
        for flag, name in reversed(names.items()):
            reworded = {"help": help[name]} if help and name in help else {}
            settings: dict[str, Any] = _OPTIONS[flag] | reworded
            decorated = click.option(flag, name, **settings)(decorated)
        return decorated

    return decorate

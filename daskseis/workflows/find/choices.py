"""What the user asked of `find_scatterers`, and what it chose."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class FindOptions:
    """The options of `find_scatterers`. None is left to it, and False is a step turned off."""

    velocity: Any = None
    x: Any = None
    y: Any = None
    z: Any = None
    band: Any = None
    mute: Any = None
    agc: Any = None
    statics: Any = None
    time_zero: float | None = None
    frequency: float | None = None
    despike: bool = True
    edit: bool = True
    whiten: bool = True
    focus: bool = True
    threshold: float = 3.0
    beam: dict[str, Any] = field(default_factory=dict)
    """Further arguments of `beam_power`."""


@dataclass(frozen=True)
class Choice:
    """One decision: its `value` is what to pass as `name` to repeat it, and `text` how that is typed."""

    name: str
    value: Any
    text: str
    reason: str

    def __str__(self) -> str:
        return f"{self.name:<11}{self.text}: {self.reason}"


class Choices(dict[str, Choice]):
    """Decisions by name, each told to `log` as it is made."""

    def __init__(self, log: Callable[[str], None] | None = None) -> None:
        super().__init__()
        self._log = log

    def add(self, name: str, value: Any, reason: str, text: str | None = None) -> Any:
        """Record a decision, and return its value."""
        self[name] = Choice(name, value, typed(name, value) if text is None else text, reason)
        if self._log:
            self._log(str(self[name]))
        return value

    def skip(self, name: str, reason: str) -> bool:
        """Record a step that is not taken."""
        return self.add(name, False, reason, "skipped")

    def given(self, name: str, value: Any) -> Any:
        """Record the user's own decision."""
        return self.skip(name, "as asked") if value is False else self.add(name, value, "as given")

    def __str__(self) -> str:
        return "\n".join(map(str, self.values()))


def typed(name: str, value: Any) -> str:
    """A value as the command takes it: ``A:B:STEP`` for an even axis, and otherwise a list."""
    values = np.atleast_1d(value)
    if (
        name in ("velocity", "x", "y", "z")
        and values.size > 2
        and np.allclose(np.diff(values, 2) / values.std(), 0)
    ):
        return ":".join(
            f"{each:.10g}" for each in (values[0], values[-1], np.ptp(values) / (values.size - 1))
        )
    return ",".join(f"{each:.10g}" for each in values)


def rounded(values: ArrayLike, digits: int = 2) -> Any:
    """To a few significant digits, so that what is printed is what is used."""
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values).tolist()

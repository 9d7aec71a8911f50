"""The units in which values are shown. They are computed and stored in metres, seconds and hertz."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = {
    "s": ((5e-3, 1, "s"), (5e-6, 1e-6, "µs"), (0, 1e-9, "ns")),
    "m/s": ((1e6, 1e9, "m/ns"), (0, 1, "m/s")),
    "Hz": ((1e9, 1e9, "GHz"), (1e6, 1e6, "MHz"), (1e3, 1e3, "kHz"), (0, 1, "Hz")),
}
"""For each SI unit: the least value that is shown in another, and that unit's size and name."""


def shown(unit: str, largest: float) -> tuple[float, str]:
    """Return the size and the name of the unit that suits values up to `largest` of an SI `unit`."""
    suitable = ((size, name) for least, size, name in _SHOWN.get(unit, ()) if abs(largest) > least)
    return next(suitable, (1, unit))


def speed_unit(table: pd.DataFrame) -> tuple[float, str]:
    """Return the size and name of the unit in which a table's velocities are shown."""
    return shown("m/s", table["velocity"].max() if "velocity" in table else 0)


def hertz(frequency: float) -> str:
    """Return a frequency as text."""
    size, name = shown("Hz", frequency * (1 + 1e-9))
    return f"{frequency / size:.3g} {name}"


def speed(velocity: float) -> str:
    """Return a velocity as text: in m/ns for radar, and otherwise in m/s."""
    size, name = shown("m/s", velocity)
    return f"{velocity:.0f} {name}" if size == 1 else f"{velocity / size:.3g} {name}"

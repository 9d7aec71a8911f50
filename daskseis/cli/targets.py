"""A table of targets, as the commands print it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import click

from daskseis.units import speed_unit

if TYPE_CHECKING:
    import pandas as pd

_PRINTED = 20


def readable(targets: pd.DataFrame) -> pd.DataFrame:
    """Targets as text, numbered from 1, each position with its error and to as many digits as that allows."""
    import pandas as pd

    shown, per_metre = pd.DataFrame(index=range(1, len(targets) + 1)), speed_unit(targets)[0]
    for name in ("x", "y", "z", "cross_line", "velocity", "easting", "northing"):
        if name in targets:
            errors, size = (
                targets.get(f"{name}_error", targets["x_error"]),
                per_metre if name == "velocity" else 1,
            )
            shown[name] = [
                _with_error(*each, f"{name}_error" in targets)
                for each in zip(targets[name] / size, errors / size, strict=True)
            ]
    if "cross_line" in targets:
        shown.loc[(targets["cross_line_error"] == math.inf).to_numpy(), "cross_line"] = "unknown"
    # A body's size says more than the widths of its peak.
    measures = "depth|length|dip|strength" if "strength" in targets else "power|width_."
    for name in targets.filter(regex=f"^({measures}|significance)$"):
        shown[name] = [short(value) for value in targets[name]]
    return shown


def short(value: float) -> str:
    """Return a number to three digits, or whole if it is large; a dash if it is not known."""
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def _with_error(value: float, error: float, said: bool) -> str:
    if not 0 < error < math.inf:
        return f"{value:.9g}" + " +- ?" * (said and error > 0)
    digits = 1 - math.floor(math.log10(error))
    value, error = round(value, digits), round(error, digits)
    return f"{value:.{max(digits, 0)}f}" + f" +- {error:.{max(digits, 0)}f}" * said


def echo_targets(targets: pd.DataFrame, threshold: float) -> None:
    """Print the first of them."""
    if targets.empty:
        click.echo(f"No target reaches a significance of {threshold:g}.")
        return
    count = f"{len(targets)} target{'s' * (len(targets) > 1)}"
    click.echo(f"\n{count}, strongest first (metres, {speed_unit(targets)[1]}):")
    click.echo(readable(targets.head(_PRINTED)).to_string())
    if len(targets) > _PRINTED:
        click.echo(f"... and {len(targets) - _PRINTED} more.")
    click.echo()

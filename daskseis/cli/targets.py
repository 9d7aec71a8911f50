"""A table of targets, as the commands print it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    import pandas as pd

_PRINTED = 20


def readable(targets: pd.DataFrame) -> pd.DataFrame:
    """Targets as text, numbered from 1, each position with its error and to as many digits as that allows."""
    import pandas as pd

    shown = pd.DataFrame(index=range(1, len(targets) + 1))
    for name in ("x", "y", "z", "velocity", "easting", "northing"):
        if name in targets:
            errors = targets.get(f"{name}_error", targets["x_error"])
            shown[name] = [
                _with_error(*each, f"{name}_error" in targets)
                for each in zip(targets[name], errors, strict=True)
            ]
    for name in targets.filter(regex="^(power|width_.|significance)$"):
        shown[name] = [f"{value:.3g}" for value in targets[name]]
    return shown


def _with_error(value: float, error: float, said: bool) -> str:
    import math

    if not 0 < error < math.inf:
        return f"{value:.9g}" + " +- ?" * (said and error > 0)
    digits = 1 - math.floor(math.log10(error))
    value, error = round(value, digits), round(error, digits)
    if error >= 10_000:  # Radar velocities.
        return f"{value:.6g} +- {error:.2g}"
    return f"{value:.{max(digits, 0)}f}" + f" +- {error:.{max(digits, 0)}f}" * said


def echo_targets(targets: pd.DataFrame, threshold: float) -> None:
    """Print the first of them."""
    if targets.empty:
        click.echo(f"No target reaches a significance of {threshold:g}.")
        return
    click.echo(f"\n{len(targets)} target{'s' * (len(targets) > 1)}, strongest first (metres, m/s):")
    click.echo(readable(targets.head(_PRINTED)).to_string())
    if len(targets) > _PRINTED:
        click.echo(f"... and {len(targets) - _PRINTED} more.")
    click.echo()

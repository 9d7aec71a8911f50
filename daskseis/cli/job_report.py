"""What ``daskseis status`` prints."""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from rich.console import Group, RenderableType
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from daskseis.cluster.preview import Preview
from daskseis.cluster.progress import Status
from daskseis.cluster.terminal import percent, printable, summary

_SHADES = " .:-=+*#%@"
_UNITS = {"x": " (m)", "y": " (m)", "z": " (m)", "velocity": " (m/s)"}


def report(now: Status, preview: Preview | None, width: int) -> RenderableType:
    """A job's state, steps, map and targets."""
    threads = f" on {now.threads} thread{'s' * (now.threads > 1)}" if now.threads else ""
    parts: list[RenderableType] = [Text(f"{printable(Path(now.path).name)}: {now.state}{threads}", "bold")]
    if not now.blocks:
        return Group(*parts)
    if now.state != "finished" and sys.stdout.isatty():
        parts.append(Group(ProgressBar(1, now.fraction, width=min(width, 60)), Text()))
    if now.elapsed or now.state != "finished":
        parts.append(Text(f"{percent(now)}, {summary(now)}"))
    if now.note:
        parts.append(Text(printable(now.note)))
    if now.lost:
        parts.append(Text(f"Workers lost: {now.lost}"))
    if now.state == "stopped":
        parts.append(Text("Run the same command again to resume."))
    if now.dashboard:
        parts.append(Text(f"Dashboard: {printable(now.dashboard)}"))
    if now.history:
        parts.append(Text(f"\n{printable(now.history)}", "dim"))
    if preview is not None:
        parts.append(_map(preview, min(width - 2, 72)))
    if now.targets:
        table = Table(box=None)
        for key in now.targets[0]:
            table.add_column(Text(printable(key + _UNITS.get(key, ""))), justify="right")
        for target in now.targets:
            table.add_row(*(f"{value:.{8 if key in _UNITS else 3}g}" for key, value in target.items()))
        parts += [Text(f"\nStrongest peaks{' so far' * (now.state != 'finished')}", "bold"), table]
    return Group(*parts)


def _map(preview: Preview, width: int) -> Text:
    levels = preview.levels()
    for axis, count in ((0, 20), (1, max(width, 1))):
        starts = np.arange(count) * levels.shape[axis] // count
        levels = np.maximum.reduceat(levels, np.unique(starts) if axis == 0 else starts, axis)
    shades = np.where(levels == 0, "/", np.array(list(_SHADES))[levels.astype(int) * len(_SHADES) // 256])
    edge = f"+{'-' * levels.shape[1]}+"
    x0, x1, z0, z1 = preview.arrays["extent"]
    name = printable(str(preview.arrays["name"]))
    legend = f"{name}: x {x0:.8g} to {x1:.8g} m across, z {z0:.8g} to {z1:.8g} m down"
    legend += "; / is still to come" * bool((levels == 0).any())
    return Text("\n".join(["", legend, edge, *(f"|{''.join(row)}|" for row in shades), edge]))

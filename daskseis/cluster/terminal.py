"""A job as the terminal shows it."""

from __future__ import annotations

import math
import sys
import time
from pathlib import Path

import numpy as np
from rich.console import Console, Group, RenderableType
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from daskseis.cluster.preview import Preview
from daskseis.cluster.progress import Status, summary

_SHADES = " .:-=+*#%@"
_UNITS = {"x": " (m)", "y": " (m)", "z": " (m)", "velocity": " (m/s)"}


def printable(text: str) -> str:
    """`text` without the control characters by which a file's name could command a terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in text)


class Display:
    """Progress on standard error: a bar on a terminal, and now and then a line anywhere else."""

    def __init__(self, name: str, shown: bool) -> None:
        self._name, self._shown = printable(name), shown
        self._bar: Progress | None = None
        self._printed = time.monotonic(), 0.0

    def say(self, message: str) -> None:
        """Print a line."""
        if self._shown:
            print(printable(message), file=sys.stderr, flush=True)

    def show(self, now: Status) -> None:
        """Draw the bar, or print a line if it is time for one."""
        if self._shown and sys.stderr.isatty():
            if self._bar is None:
                name, detail = (
                    TextColumn(f"{{task.{key}}}", markup=False) for key in ("description", "fields[detail]")
                )
                self._bar = Progress(
                    name, BarColumn(20), TaskProgressColumn(), detail, console=Console(stderr=True)
                )
                self._bar.add_task(self._name, total=1, detail="")
                self._bar.start()
            self._bar.update(self._bar.task_ids[0], completed=now.fraction, detail=summary(now))
            return
        waited, gained = time.monotonic() - self._printed[0], now.fraction - self._printed[1]
        if now.state == "finished" or waited >= 60 or (waited >= 5 and gained >= 0.1):
            self._printed = time.monotonic(), now.fraction
            self.say(f"{self._name}: {percent(now)}, {summary(now)}")

    def close(self) -> None:
        """Leave the terminal as it was."""
        if self._bar is not None:
            self._bar.stop()


def percent(now: Status) -> str:
    """The share that is done, which reads 100% only when all is."""
    return f"{math.floor(100 * now.fraction + 1e-9)}%"


def report(now: Status, preview: Preview | None, width: int) -> RenderableType:
    """What `daskseis status` prints."""
    threads = f" on {now.threads} thread{'s' * (now.threads > 1)}" if now.threads else ""
    parts: list[RenderableType] = [Text(f"{printable(Path(now.path).name)}: {now.state}{threads}", "bold")]
    if not now.blocks:
        return Group(*parts)
    if now.state != "finished" and sys.stdout.isatty():
        parts.append(Group(ProgressBar(1, now.fraction, width=min(width, 60)), Text()))
    if now.elapsed or now.state != "finished":
        parts.append(Text(f"{percent(now)}, {summary(now)}"))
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

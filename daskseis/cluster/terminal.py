"""A job as the terminal shows it."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console, Group, RenderableType
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from daskseis.cluster.preview import Preview
from daskseis.cluster.progress import Status, Tracker, duration, for_page, look
from daskseis.errors import DaskseisError

_SHADES = " .:-=+*#%@"
_UNITS = {"x": " (m)", "y": " (m)", "z": " (m)", "velocity": " (m/s)"}


def printable(text: str) -> str:
    """`text` without the control characters by which a file's name could command a terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in text)


class Display:
    """Progress on the page, and on standard error: a bar on a terminal, and now and then a line elsewhere."""

    def __init__(self, name: str, shown: bool, announced: bool = False) -> None:
        self._name, self._shown, self._announced = printable(name), shown, announced
        self._bar: Progress | None = None
        self._printed, self._state, self._lost = (time.monotonic(), 0.0), "running", 0
        self.page: Any = None
        self.growth: dict[str, Any] = {}
        """For a sweep that grows, more for the page: its targets, and the last whole map."""

    @contextlib.contextmanager
    def following(self, tracker: Tracker, place: Any) -> Iterator[Callable[[], None]]:
        """Give a function that shows a running job anew when that is due."""
        if self.page is None and place.is_cluster:
            from daskseis.cluster.dashboard import Page

            self.page = Page(place.client)
            if self.page.link and not self._announced:
                self.say(f"Dashboard: {self.page.link}")

        def tick(end: str | None = None) -> None:
            if tracker.update(place, self.page and self.page.link, end):
                self.show(tracker.status)
                self.post(tracker.status, tracker.preview, tiles=[] if end else tracker.partial_tiles())

        try:
            tick()
            yield tick
        except BaseException:
            with contextlib.suppress(Exception):
                tick("stopped")
            raise
        tick("finished")

    def post(self, now: Status, preview: Preview | None, **more: Any) -> None:
        """Put a job on the page, if there is one."""
        if self.page is not None:
            self.page.show(for_page(now, preview, **more, **self.growth))

    def end(self, path: Any) -> None:
        """Leave on the page what the store holds, however the command has ended."""
        with contextlib.suppress(DaskseisError, OSError):
            now, preview = look(path)
            self.post(
                dataclasses.replace(now, state="finished" if now.fraction == 1 else "stopped", note=""),
                preview,
            )

    def say(self, message: str) -> None:
        """Print a line."""
        if self._shown:
            print(printable(message), file=sys.stderr, flush=True)

    def show(self, now: Status) -> None:
        """Draw the bar, or print a line if it is time for one."""
        if now.lost > self._lost:
            self.say(
                f"{self._name}: {now.lost} worker{'s' * (now.lost > 1)} lost so far. The work is done again."
            )
        if now.note and now.state != self._state:
            self.say(now.note)
        self._state, self._lost = now.state, now.lost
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
        self._bar, self._printed = None, (time.monotonic(), 0.0)


def summary(now: Status) -> str:
    """Blocks, rate and time, on one line."""
    parts = [f"{now.blocks_done} of {now.blocks} blocks"]
    if now.rate:
        parts.append(f"{now.rate:,.{0 if now.rate >= 10 else 2}f} tasks/s")
    parts.append(f"{duration(now.elapsed)} spent")
    if now.time_left is not None:
        parts.append(f"about {duration(now.time_left)} left")
    return ", ".join(parts)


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

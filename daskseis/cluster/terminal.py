"""A job as the terminal shows it."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from daskseis.cluster.preview import Preview
from daskseis.cluster.progress import Status, Tracker, duration, for_page, look
from daskseis.errors import DaskseisError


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
    def following(self, tracker: Tracker, executor: Any) -> Iterator[Callable[[], None]]:
        """Give a function that shows a running job anew when that is due."""
        if self.page is None and executor.is_cluster:
            from daskseis.cluster.dashboard import Page

            self.page = Page(executor.client)
            if self.page.link and not self._announced:
                self.say(f"Dashboard: {self.page.link}")

        def tick(end: str | None = None) -> None:
            if tracker.update(executor, self.page and self.page.link, end):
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

"""Following a folder while a crew shoots into it."""

from __future__ import annotations

import contextlib
import dataclasses
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from daskseis.cli.inputs import SurveyFiles
from daskseis.cli.jobs import Job
from daskseis.errors import DaskseisError, warn

# Seconds. A file must stay as it is for a while; for longer if it is shorter than any before it, since a copy
# that pauses between two traces leaves a file that opens.
_POLL, _SETTLE, _SETTLE_SHORT, _RETRY = 0.5, 1.5, 5, 5
_PASSING = (".part", ".partial", ".tmp", ".crdownload", ".filepart", ".csv", ".png", ".geojson", ".html")


@dataclasses.dataclass
class _Seen:
    stamp: Any
    since: float
    whole: bool = False
    problem: str = ""
    tried: float = -float("inf")


class Arrivals:
    """The files that match some names, and which of them are whole: at rest, and readable to the end."""

    def __init__(self, files: SurveyFiles) -> None:
        self.files = files
        self.seen: dict[str, _Seen] = {}

    def _names(self) -> Iterator[str]:
        from daskseis.io import discovery

        for given in discovery.names(self.files.paths):
            with contextlib.suppress(DaskseisError, OSError):  # Nothing is there yet.
                yield from (name for name in discovery.expand(given) if not name.lower().endswith(_PASSING))

    def look(self, now: float) -> dict[str, Any]:
        """The stamps of the files that are whole at the time `now`, by name."""
        from daskseis.io.store.locations import Location

        stamps = {name: stamp for name in self._names() if (stamp := Location.of(name).stamp())}
        self.seen = {
            name: self.seen[name]
            if name in self.seen and self.seen[name].stamp == stamp
            else _Seen(stamp, now)
            for name, stamp in stamps.items()
        }
        least = min((each.stamp[0] for each in self.seen.values() if each.whole), default=0)
        for name, each in self.seen.items():
            rested = now - each.since >= (_SETTLE if each.stamp[0] >= least else _SETTLE_SHORT)
            if rested and not each.whole and now - each.tried >= _RETRY:
                self._try(name, each, now)
        return {name: each.stamp for name, each in self.seen.items() if each.whole}

    def _try(self, name: str, seen: _Seen, now: float) -> None:
        seen.tried = now
        try:
            with warnings.catch_warnings(action="ignore"):
                SurveyFiles((name,), {k: v for k, v in self.files.options.items() if k != "salvage"}).open()
        except (DaskseisError, OSError) as error:
            if str(error) != seen.problem:
                click.echo(f"Not taken yet: {error}", err=True)
            seen.problem = str(error)
        else:
            seen.whole = True

    def set_aside(self, name: str, problem: str) -> None:
        """Leave a file out until it changes."""
        self.seen[name] = dataclasses.replace(
            self.seen[name], whole=False, problem=problem, tried=float("inf")
        )

    @property
    def settling(self) -> set[str]:
        """The files that have not been judged since they last changed."""
        return {name for name, each in self.seen.items() if not (each.whole or each.problem)}

    @property
    def note(self) -> str:
        """What the watch is waiting for."""
        waiting = [Path(name).name for name, each in self.seen.items() if not each.whole]
        more = f" and {len(waiting) - 3} more" if len(waiting) > 3 else ""
        count = len(self.seen) - len(waiting)
        left_out = f" Not taken yet: {', '.join(waiting[:3])}{more}." if waiting else ""
        return f"Watching for new files; {count} so far.{left_out}"


def follow(files: SurveyFiles, job: Job, update: Callable[[SurveyFiles, bool], None]) -> None:
    """Call ``update(files, first)`` whenever the whole files change, until Ctrl-C or SIGTERM."""
    arrivals, done = Arrivals(files), dict[str, Any]()
    if all(Path(name).is_file() for name in files.paths):
        warn(
            "only these very files are watched. To take new ones, give their folder, or a pattern in quotes."
        )
    click.echo(f"Watching {', '.join(files.paths[:3])}. Ctrl-C ends the watch.", err=True)
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    while True:
        try:
            whole = arrivals.look(time.monotonic())
            # A file that is being written again is waited for, or its shots would be dropped and added anew.
            if (
                not whole
                or whole == done
                or arrivals.settling & (done.keys() or job.grown_from(arrivals.seen))
            ):
                job.idle(arrivals.note)
                time.sleep(_POLL)
                continue
        except KeyboardInterrupt:
            click.echo("The watch has ended. The same command takes it up again.", err=True)
            return
        new = [name for name in whole if whole[name] != done.get(name)]
        # All at once; and if that fails, one by one, to find the file that does not belong.
        for taken in [new, *([name] for name in new if done and len(new) > 1)]:
            trial = {name: whole[name] for name in whole if name in taken or done.get(name) == whole[name]}
            try:
                update(SurveyFiles(tuple(trial), files.options), not done)
            except DaskseisError as error:
                if not done or not taken:
                    raise
                if len(taken) == 1:
                    warn(f"{taken[0]} is left out: {error}")
                    arrivals.set_aside(taken[0], str(error))
            else:
                done = trial
                if taken is new:
                    break

"""How far a job is: while it runs, and from its store."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import time
import zipfile
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr

from daskseis.cluster import formats
from daskseis.cluster.checkpoint import Checkpoint, is_locked, read_json, write_file
from daskseis.cluster.execution import Execution, sketch
from daskseis.cluster.graph import Block
from daskseis.cluster.preview import Patch, Preview, Sketcher
from daskseis.errors import DaskseisError

_HEARTBEAT, _RECENT = 1.0, 600.0


@dataclass(frozen=True)
class Status:
    """The state of a job.

    Attributes
    ----------
    state
        ``"running"``, ``"stopped"`` or ``"finished"``.
    blocks, blocks_done
        How many blocks the result has, and how many are stored.
    fraction
        The share of the work that is done, counting blocks under way.
    elapsed, time_left
        Seconds spent over all runs, and still needed at the recent rate; None where that is not known.
    rate
        Tasks per second, on `threads` threads.
    targets
        The strongest separate peaks of a beam map so far. They are a first look; `detect` tests them.
    """

    path: str
    state: str
    blocks: int
    blocks_done: int
    fraction: float
    elapsed: float = 0.0
    time_left: float | None = None
    rate: float | None = None
    threads: int | None = None
    dashboard: str | None = None
    history: str = ""
    targets: list[dict[str, float]] = field(default_factory=list)


def status(path: str | os.PathLike[str]) -> Status:
    """The state of the job whose output is `path`. It works from any machine that sees `path`."""
    return look(path)[0]


def look(path: str | os.PathLike[str]) -> tuple[Status, Preview | None]:
    """`status`, and the preview of the map if there is one."""
    out = Path(path).expanduser().resolve()
    out = out.with_suffix("") if out.suffix == ".partial" else out
    locked = is_locked(out)
    checkpoint = Checkpoint.of(out)
    if not checkpoint.record:
        if locked:
            return Status(str(out), "running", 0, 0, 0.0), None
        if not out.exists():
            raise DaskseisError(f"{path} does not exist, and no job is writing it. Check the name.")
        if not formats.is_ours(out):
            raise DaskseisError(f"{path} is not an output of daskseis. Give what a command's --out named.")
        return Status(str(out), "finished", 1, 1, 1.0), None
    last = read_json(checkpoint.folder / "progress.json") or {}
    if locked is None:
        locked = time.time() - last.get("time", 0) < 60
    total, done = checkpoint.record["blocks"], checkpoint.count()
    delivered = checkpoint.complete and (checkpoint.root == out or "delivered" in checkpoint.record)
    state = "finished" if delivered else "running" if locked else "stopped"
    live = ("time_left", "rate", "threads", "dashboard") if state == "running" else ()
    preview = _saved_preview(checkpoint)
    return Status(
        str(out),
        state,
        total,
        done,
        max(done / total if total else 1.0, last.get("fraction", 0) if live else 0),
        elapsed=last.get("elapsed", 0.0),
        history=checkpoint.record["history"],
        targets=preview.targets() if preview else [],
        **{key: last.get(key) for key in live},
    ), preview


def _saved_preview(checkpoint: Checkpoint) -> Preview | None:
    try:
        return Preview.from_bytes((checkpoint.folder / "preview.npz").read_bytes())
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None


class Tracker:
    """Follows a running job, and keeps its `Status` and preview in the store."""

    def __init__(
        self, out: Path, checkpoint: Checkpoint, stored: xr.Dataset, blocks: list[Block], missing: list[Block]
    ) -> None:
        self._checkpoint, self._stored = checkpoint, stored
        self._before = self._done = len(blocks) - len(missing)
        self._earlier = (read_json(checkpoint.folder / "progress.json") or {}).get("elapsed", 0.0)
        self._start, self._saved = time.monotonic(), 0.0
        self._samples: deque[tuple[float, float, int]] = deque([(self._start, 0.0, 0)])
        self._changed = True
        self.status = Status(
            str(out),
            "running",
            len(blocks),
            self._done,
            self._done / len(blocks),
            self._earlier,
            history=checkpoint.record["history"],
        )
        self.sketcher = Sketcher.of(stored)
        self.preview = None
        if self.sketcher:
            self.preview = _saved_preview(checkpoint) or Preview.empty(stored, self.sketcher, len(blocks))
            seen = {block.number for block in missing} | set(self.preview.arrays["included"].nonzero()[0])
            for block in blocks:  # Those finished in the last moments of a run that was killed.
                if block.number not in seen:
                    self._draw(block, sketch(block, self.sketcher, checkpoint.read(block)))

    def _draw(self, block: Block, patch: Patch | None) -> None:
        if self.preview is not None and patch is not None:
            self.preview.add(patch, self._stored)
            self.preview.arrays["included"][block.number] = self._changed = True

    def finished(self, block: Block, patch: Patch | None) -> None:
        """Count a block that is now stored."""
        self._done += 1
        self._draw(block, patch)

    def update(self, execution: Execution, dashboard: str | None, end: str | None = None) -> bool:
        """Renew `status` and save it, if that is due or the job is at its `end`. Says whether it did."""
        now = time.monotonic()
        if now - self._saved < _HEARTBEAT and not end:
            return False
        self._saved = now
        if not execution.tasks_done:  # Kernels are still being compiled, which says nothing of the rate.
            self._samples.clear()
        self._samples.append((now, execution.fraction, execution.tasks_done))
        while len(self._samples) > 100 and now - self._samples[1][0] > max(_RECENT, (now - self._start) / 4):
            self._samples.popleft()
        then, fraction, tasks = self._samples[0]
        moving = execution.fraction > fraction and now > then and not end
        left = 1 - self._before / self.status.blocks
        self.status = dataclasses.replace(
            self.status,
            state=end or "running",
            blocks_done=self._done,
            fraction=self._done / self.status.blocks if end else 1 - left * (1 - execution.fraction),
            elapsed=self._earlier + now - self._start,
            time_left=(1 - execution.fraction) * (now - then) / (execution.fraction - fraction)
            if moving
            else None,
            rate=(execution.tasks_done - tasks) / (now - then) if moving else None,
            threads=execution.runner.threads,
            dashboard=dashboard,
            targets=self.preview.targets() if self.preview and self._changed else self.status.targets,
        )
        progress: dict[str, Any] = dataclasses.asdict(self.status) | {"time": time.time()}
        with contextlib.suppress(OSError):  # If the disk is full, the next block will say so.
            write_file(
                self._checkpoint.folder / "progress.json", json.dumps(progress).encode(), durable=False
            )
            if self.preview and self._changed:
                write_file(self._checkpoint.folder / "preview.npz", self.preview.to_bytes(), durable=False)
            self._changed = False
        return True


def duration(seconds: float) -> str:
    """A time as people say it: ``42 s``, ``3 min 5 s``, ``7 h 20 min``."""
    if seconds < 9.5:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"


def summary(now: Status) -> str:
    """Blocks, rate and time, on one line."""
    parts = [f"{now.blocks_done} of {now.blocks} blocks"]
    if now.rate:
        parts.append(f"{now.rate:,.{0 if now.rate >= 10 else 2}f} tasks/s")
    parts.append(f"{duration(now.elapsed)} spent")
    if now.time_left is not None:
        parts.append(f"about {duration(now.time_left)} left")
    return ", ".join(parts)

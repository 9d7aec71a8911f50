"""How far a job is: while it runs, and from its store."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import time
import zipfile
from collections import Counter, deque
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from daskseis.cluster import formats
from daskseis.cluster.executors import Executor
from daskseis.cluster.graph import Graph
from daskseis.cluster.preview import Patch, Preview, PreviewBuilder
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.io.store.checkpoint import Block, Checkpoint, read_json
from daskseis.io.store.locations import Location
from daskseis.io.store.locks import is_locked

_HEARTBEAT, _RECENT = 1, 600
# A job has stalled if no task has ended for this many seconds, and for four times as long as ever before.
_STALL = 60
_LIVE = ("state", "note", "time_left", "rate", "threads", "workers", "lost", "dashboard")
Region = tuple[int, int, int, int]


@dataclass(frozen=True)
class Status:
    """The state of a job.

    Attributes
    ----------
    state, note
        ``"running"``, ``"stopped"`` or ``"finished"``; or else ``"waiting"`` for workers, ``"stalled"``, or
        ``"watching"`` for new files, and `note` then says more.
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
    workers, lost
        Each worker's ``name``, ``threads``, ``memory`` and ``limit`` in bytes, and ``state``; and how many
        have died in this run.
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
    note: str = ""
    workers: list[dict[str, Any]] = field(default_factory=list)
    lost: int = 0


def status(path: str | os.PathLike[str]) -> Status:
    """The state of the job whose output is `path`. It works from any machine that sees `path`."""
    return look(path)[0]


def look(path: str | os.PathLike[str]) -> tuple[Status, Preview | None]:
    """`status`, and the preview of the map if there is one."""
    out = Location.of(path)
    out = out.with_name(out.stem) if out.suffix == ".partial" else out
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
        locked = time.time() - last.get("time", 0) < _STALL
    total, done = checkpoint.record["blocks"], checkpoint.count()
    delivered = checkpoint.complete and (checkpoint.root == out or "delivered" in checkpoint.record)
    now: dict[str, Any] = {"state": "finished" if delivered else "running" if locked else "stopped"}
    live = locked and last.get("state") in (("watching",) if delivered else ("running", "waiting", "stalled"))
    now |= {key: last[key] for key in _LIVE if live and key in last}
    preview = saved_preview(checkpoint)
    return Status(
        path=str(out),
        blocks=total,
        blocks_done=done,
        fraction=max(done / total if total else 1.0, last["fraction"] if live else 0),
        elapsed=last.get("elapsed", 0.0),
        history=checkpoint.record["history"],
        targets=preview.targets() if preview else [],
        **now,
    ), preview


def saved_preview(checkpoint: Checkpoint) -> Preview | None:
    """The preview in a store, if it has a sound one."""
    try:
        return Preview.from_bytes((checkpoint.folder / "preview.npz").read() or b"")
    except OSError, ValueError, EOFError, zipfile.BadZipFile:
        return None


def save_status(checkpoint: Checkpoint, now: Status) -> None:
    """Leave a job's state in its store, for `status`."""
    with contextlib.suppress(OSError):  # If the disk is full, the next block will say so.
        data = json.dumps(dataclasses.asdict(now) | {"time": time.time()}).encode()
        (checkpoint.folder / "progress.json").write(data, durable=False)


class Tracker:
    """Follows a running job, and keeps its `Status` and preview in the store."""

    def __init__(
        self,
        out: Location,
        checkpoint: Checkpoint,
        stored: xr.Dataset,
        every: list[Block],
        missing: list[Block],
    ) -> None:
        self._checkpoint, self._stored, self._every = checkpoint, stored, every
        self.left = {block.number: block for block in missing}
        self._earlier = (read_json(checkpoint.folder / "progress.json") or {}).get("elapsed", 0.0)
        self._start = self._moved = time.monotonic()
        self._samples: deque[tuple[float, float, int]] = deque()
        self._saved, self._longest_gap, self._tasks, self._changed = 0.0, 0.0, 0, True
        self._pending: dict[Any, float] = {}
        self._work, self._kept, self._share, self._later = 1.0, 0.0, 0, len(missing)
        self._regions: dict[Any, Region] = {}
        self._units: Counter[Region] = Counter()
        done = len(every) - len(missing)
        self.status = Status(str(out), "running", len(every), done, 0, history=checkpoint.record["history"])
        self.preview_builder, self.preview = PreviewBuilder.of(stored), None
        if self.preview_builder:
            self.preview = saved_preview(checkpoint) or Preview.empty(
                stored, self.preview_builder, len(every)
            )

    def catch_up(self, files: dict[str, Any]) -> None:
        """Draw the blocks that were finished in the last moments of a run that was killed."""
        for block in self._every:
            drawn = self.preview is None or self.preview.arrays["included"][block.number]
            if self.preview_builder and not drawn and block.number not in self.left:
                self.stored(block, self.preview_builder(self._checkpoint.read(block, files), block))

    def begin(self, graph: Graph, ends: dict[Any, Block]) -> None:
        """Follow these tasks, which end in storing these blocks."""
        self._pending, self._kept = dict(graph.seconds), graph.saved
        self._work, self._share = sum(graph.seconds.values()) + graph.saved, len(ends)
        self._later = len(self.left) - len(ends)
        self._longest_gap = max(self._longest_gap, *graph.seconds.values())
        if self.preview_builder is None:
            return
        # Where on the map each task works: the terms of a sum on the map's own grid, or else the blocks.
        sizes = [self._stored.sizes[axis] for axis in "xz"]
        plans = [p for p in graph.sums if [sum(p.chunks.get(axis, ())) for axis in "xz"] == sizes]
        tiles, self._units = {}, Counter()
        for plan in plans:
            cuts = {dim: blocks.slices(lengths) for dim, lengths in plan.chunks.items()}
            for number, (index, _) in enumerate(plan.tiles):
                across, down = (cuts[axis][index[list(cuts).index(axis)]] for axis in "xz")
                tiles[plan.name, number] = region = across.start, across.stop, down.start, down.stop
                self._units[region] += len(plan.seconds)
        places = {key: tiles.get((plan.name, tile)) for key, (plan, tile) in graph.terms.items()}
        if not plans:
            places = {key: self.preview_builder.region(block) for key, block in ends.items()}
            self._units.update(filter(None, map(self.preview_builder.region, self._every)))
        self._regions = {key: region for key, region in places.items() if region}

    def ran(self, keys: list[Any]) -> None:
        """Count tasks that have ended. Those of other jobs are passed over."""
        if count := sum(self._pending.pop(key, None) is not None for key in keys):
            now = time.monotonic()
            if self.status.state != "stalled":
                self._longest_gap = max(self._longest_gap, now - self._moved)
            self._moved, self._tasks = now, self._tasks + count

    def stored(self, block: Block, patch: Patch | None) -> None:
        """Count a block that is now stored."""
        self.left.pop(block.number, None)
        if self.preview is not None:
            if patch is not None:
                self.preview.add(patch, self._stored)
            self.preview.arrays["included"][block.number] = self._changed = True

    def kept(self) -> tuple[int, float]:
        """What a new attempt would start from, as something that grows."""
        return -len(self.left), self._kept

    def partial_tiles(self) -> list[list[float]]:
        """Tiles under way: left, right, top and bottom as shares of the map, and the share that is done."""
        waiting = Counter(region for key, region in self._regions.items() if key in self._pending)
        sizes = [self._stored.sizes.get(axis, 1) for axis in "xxzz"]
        return [
            [
                *(float(edge / size) for edge, size in zip(region, sizes, strict=True)),
                1 - count / self._units[region],
            ]
            for region, count in waiting.items()
            if count < self._units[region]
        ]

    def update(self, executor: Executor, dashboard: str | None, end: str | None = None) -> bool:
        """Renew `status` and save it, if that is due or the job is at its `end`. Says whether it did."""
        now = time.monotonic()
        if now - self._saved < _HEARTBEAT and not end:
            return False
        self._saved, state, note = now, end or "running", ""
        if not (end or executor.threads):
            state, note, self._moved = "waiting", "Waiting for workers to join the cluster.", now
        elif not end and now - self._moved > max(_STALL, 4 * self._longest_gap):
            state, note = "stalled", f"No task has ended for {duration(now - self._moved)}."
        total, done = len(self._every), len(self._every) - len(self.left)
        left = self._later + self._share * sum(self._pending.values()) / self._work
        fraction = done / total if end else 1 - left / total
        if not self._tasks or state != "running":  # Compiling and waiting say nothing of the rate.
            self._samples.clear()
        self._samples.append((now, fraction, self._tasks))
        while len(self._samples) > 100 and now - self._samples[1][0] > max(_RECENT, (now - self._start) / 4):
            self._samples.popleft()
        then, before, tasks = self._samples[0]
        moving = fraction > before and now > then
        self.status = dataclasses.replace(
            self.status,
            state=state,
            note=note,
            blocks_done=done,
            fraction=fraction,
            elapsed=self._earlier + now - self._start,
            time_left=(1 - fraction) * (now - then) / (fraction - before) if moving else None,
            rate=(self._tasks - tasks) / (now - then) if moving else None,
            threads=executor.threads,
            workers=executor.workers(),
            lost=executor.lost,
            dashboard=dashboard,
            targets=self.preview.targets() if self.preview and self._changed else self.status.targets,
        )
        save_status(self._checkpoint, self.status)
        if self.preview and self._changed:
            with contextlib.suppress(OSError):
                (self._checkpoint.folder / "preview.npz").write(self.preview.to_bytes(), durable=False)
                self._changed = False
        return True


def for_page(now: Status, preview: Preview | None, **more: Any) -> dict[str, Any]:
    """A job as the page takes it."""
    return dataclasses.asdict(now) | {
        "name": Location(now.path).name,
        "elapsed": duration(now.elapsed),
        "time_left": None if now.time_left is None else duration(now.time_left),
        "map": preview.for_page() if preview else None,
        **more,
    }


def duration(seconds: float) -> str:
    """A time as people say it: ``42 s``, ``3 min 5 s``, ``7 h 20 min``."""
    if round(seconds) < 10:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"

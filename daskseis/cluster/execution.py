"""Computing the missing blocks of a job, batch after batch."""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from dask.task_spec import DataNode, Task, TaskRef

from daskseis.cluster.batches import Batch, Planner
from daskseis.cluster.checkpoint import store_block
from daskseis.cluster.graph import Block, Key, kind
from daskseis.cluster.preview import Patch, Sketcher
from daskseis.cluster.runners import Runner

_TICK = 0.25


def _store(stage: Path, block: Block, sketcher: Sketcher | None, *values: Any) -> Patch | None:
    store_block(stage, block, values)
    return sketch(block, sketcher, {p.variable: v for p, v in zip(block.pieces, values, strict=True)})


def sketch(block: Block, sketcher: Sketcher | None, values: dict[str, Any]) -> Patch | None:
    """A block's part of the preview, if it has one."""
    if sketcher is None or sketcher.variable not in values:
        return None
    return sketcher(values, next(p.region for p in block.pieces if p.variable == sketcher.variable))


class Execution:
    """Feeds a planner's batches to a runner, the next one just before the workers would fall idle."""

    def __init__(self, planner: Planner, runner: Runner, stage: Path, sketcher: Sketcher | None) -> None:
        self.planner, self.runner, self.stage, self.sketcher = planner, runner, stage, sketcher
        self.tasks_done = 0
        self.fraction = 0.0
        self._run = f"0{uuid.uuid4().hex[:10]}"
        self._submitted = self._tasks_ended = 0
        self._share_ended = 0.0
        self._flying: dict[int, tuple[Batch, int]] = {}
        self._awaited: dict[Key, tuple[int, Block | Key]] = {}
        self._held: dict[Key, Any] = {}

    def run(self, finished: Callable[[Block, Patch | None], None], tick: Callable[[], None]) -> None:
        """Compute everything. `finished` hears of each stored block, and `tick` is called all the while."""
        start, pending = time.monotonic(), 0
        while self.planner.left or self._flying:
            if self.planner.left and self._has_room(
                pending, self.tasks_done / (time.monotonic() - start + 1)
            ):
                self._submit(self.planner.next(self.runner.threads, self.runner.memory))
                self.planner.look_ahead()
            news = self.runner.wait(_TICK)
            for name, seconds in news.durations:
                self.planner.learn(name, seconds)
            for key, value in news.results.items():
                _, what = self._awaited.pop(key)
                if isinstance(what, Block):
                    finished(what, value)
                else:
                    self._held[what] = value
            for number in set(self._flying) - {number for number, _ in self._awaited.values()}:
                batch, tasks = self._flying.pop(number)
                self._share_ended += batch.share
                self._tasks_ended += tasks
            done = {number: tasks - news.pending[number] for number, (_, tasks) in self._flying.items()}
            pending = sum(news.pending[number] for number in self._flying)
            self.tasks_done = self._tasks_ended + sum(done.values())
            shares = (batch.share * done[number] / tasks for number, (batch, tasks) in self._flying.items())
            self.fraction = min(self._share_ended + sum(shares), 1.0)
            tick()

    def _has_room(self, pending: int, rate: float) -> bool:
        # A lone local thread gains nothing from overlap, and without it batches end in their order.
        alone = self.runner.threads == 1 and not self.runner.lookahead
        if alone or len(self._flying) != 1:
            return not self._flying
        ((batch, _),) = self._flying.values()
        # Each block ends in a few quick tasks, which keep nobody busy.
        enough = 2 * self.runner.threads + 4 * len(batch.blocks) + rate * self.runner.lookahead
        return not batch.hold and pending <= enough

    def _submit(self, batch: Batch) -> None:
        graph, number = self.planner.graph, self._submitted
        self._submitted += 1
        # Names of their own keep a batch from inheriting the order of the last, whose inputs it reads again.
        tag = f"{self._run}{number}"
        names: dict[Key, Any] = {
            key: key if graph.indivisible else (f"{kind(key)}-{tag}", n) for n, key in enumerate(batch.keys)
        }
        used = {each for key in batch.keys for each in graph.dependencies(key)}
        used.update(piece.key for block in batch.blocks for piece in block.pieces)
        held = {key: self._held[key] for key in used if key in self._held}
        tasks: dict[Key, Any] = {node.key: node for node in held.values() if isinstance(node, DataNode)}
        given = len(tasks)
        names |= {key: node.key for key, node in held.items()}
        for key in batch.keys:
            node = (
                graph.nodes[key] if graph.indivisible else graph.nodes[key].substitute(names, key=names[key])
            )
            if type(node) is Task and graph.is_first(key):
                # The scheduler holds such a task back until a thread is free, so reading never runs ahead.
                node = Task(node.key, node.func, *node.args, _data_producer=True, **node.kwargs)
            tasks[names[key]] = node
        wanted: dict[Key, Block | Key] = {names[key]: key for key in batch.hold}
        for block in batch.blocks:
            key = (f"store-{tag}", block.number)
            values = (TaskRef(cast(Key, names.get(p.key, p.key))) for p in block.pieces)
            tasks[key] = Task(key, _store, self.stage, block, self.sketcher, *values)
            wanted[key] = block
        self._awaited |= {key: (number, what) for key, what in wanted.items()}
        self._flying[number] = batch, len(tasks) - given
        self.runner.submit(number, tasks, list(wanted), bool(batch.hold))
        # The scheduler knows of the new tasks before it hears that their inputs are let go.
        for key in self.planner.release() if batch.blocks else ():
            del self._held[key]

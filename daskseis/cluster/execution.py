"""Computing the missing blocks of a job. Dask gets them all at once, and does the scheduling."""

from __future__ import annotations

import contextlib
import errno
import itertools
import time
import uuid
from collections.abc import Callable
from typing import Any

import xarray as xr
from dask.task_spec import Task, TaskRef

from daskseis.cluster.executors import Executor, ResubmitError
from daskseis.cluster.graph import Graph, chunk_keys
from daskseis.cluster.preview import Patch, PreviewBuilder
from daskseis.cluster.progress import Tracker
from daskseis.cluster.sums import PartialSumStore
from daskseis.errors import warn
from daskseis.graphs import metadata
from daskseis.graphs.streaming import Sum
from daskseis.io.store.checkpoint import Block, Stage, store_block

NO_ROOM = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC))
_LASTING = (*NO_ROOM, errno.EACCES, errno.EISDIR, errno.EROFS)
_PAUSES = (0.2, 1, 4)
"""Seconds before each new attempt after an error of reading or writing."""
_TIDY_EVERY = 10


def _store(stage: Stage, block: Block, preview_builder: PreviewBuilder | None, *values: Any) -> Patch | None:
    store_block(stage, block, values)
    named = {piece.variable: value for piece, value in zip(block.pieces, values, strict=True)}
    return preview_builder(named, block) if preview_builder else None


def execute(
    stored: xr.Dataset, stage: Stage, executor: Executor, tracker: Tracker, tick: Callable[[], None]
) -> None:
    """Compute and store the blocks that the tracker has left. `tick` is called all the while."""
    plans = metadata.find(stored, Sum)
    sum_stores = [
        PartialSumStore(stage, number, plan, executor.is_cluster) for number, plan in enumerate(plans)
    ]
    pauses, best = iter(_PAUSES), tracker.kept()
    while tracker.left:
        try:
            _attempt(
                stored, _wave(stored, tracker, executor.memory), stage, sum_stores, executor, tracker, tick
            )
        except ResubmitError:
            pass
        except Exception as error:
            if (reached := tracker.kept()) > best:
                pauses, best = iter(_PAUSES), reached
            if not _may_pass(error) or (pause := next(pauses, None)) is None:
                raise
            warn(f"trying again after an error: {error}")
            time.sleep(pause)


def _wave(stored: xr.Dataset, tracker: Tracker, memory: float) -> list[Block]:
    """All the blocks that are left, unless they are sums over shared inputs, which Dask holds all at once."""
    left = list(tracker.left.values())
    plans, sums = metadata.find(stored, Sum), metadata.find(stored, metadata.Reduction)
    if all(plan.streams for plan in plans) if plans else not sums:
        return left
    # A tree of sums holds about eight results, and the workers need room for themselves.
    sizes = itertools.accumulate(block.nbytes for block in left)
    return left[: max(1, sum(size <= memory / 16 for size in sizes))]


def _attempt(
    stored: xr.Dataset,
    wanted: list[Block],
    stage: Stage,
    sum_stores: list[PartialSumStore],
    executor: Executor,
    tracker: Tracker,
    tick: Callable[[], None],
) -> None:
    graph = Graph(stored, wanted, [(sum_store.plan, sum_store.tasks()) for sum_store in sum_stores])
    name = f"store-0{uuid.uuid4().hex}"
    ends: dict[Any, Block] = {(name, block.number): block for block in wanted}
    graph.add(
        name,
        {
            key: Task(
                key, _store, stage, block, tracker.preview_builder, *map(TaskRef, chunk_keys(stored, block))
            )
            for key, block in ends.items()
        },
    )
    tracker.begin(graph, ends)
    is_all, tidied, count = len(wanted) == len(tracker.left), time.monotonic(), len(ends)
    with contextlib.closing(executor.run(graph, list(ends))) as progress_reports:
        for finished, results in progress_reports:
            tracker.ran(finished)
            for key, patch in results.items():
                tracker.stored(ends.pop(key), patch)
            if sum_stores and is_all and 0 < len(ends) < count and time.monotonic() - tidied > _TIDY_EVERY:
                needed = list(graph.tiles(graph.behind(list(ends))))
                for sum_store in sum_stores:
                    sum_store.keep_only({tile for plan, tile in needed if plan is sum_store.plan})
                tidied, count = time.monotonic(), len(ends)
            tick()


def _may_pass(error: BaseException | None) -> bool:
    """Whether an error of the storage lies behind this one, such as a stale file handle."""
    while error is not None and not isinstance(error, OSError):
        error = error.__cause__ or error.__context__
    return error is not None and error.errno not in _LASTING and not isinstance(error, ConnectionError)

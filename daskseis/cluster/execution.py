"""Computing the missing blocks of a job. Dask gets them all at once, and does the scheduling."""

from __future__ import annotations

import contextlib
import errno
import itertools
import time
import uuid
from collections.abc import Callable
from typing import Any, cast

import xarray as xr
from dask.task_spec import Task, TaskRef
from dask.utils import key_split

from daskseis.cluster.graph import Graph, chunk_keys
from daskseis.cluster.places import Place, ResubmitError
from daskseis.cluster.preview import Patch, Sketcher
from daskseis.cluster.progress import Tracker
from daskseis.cluster.sums import Shelf
from daskseis.errors import warn
from daskseis.graphs import notes
from daskseis.graphs.streaming import Sum
from daskseis.io.store.checkpoint import Block, Stage, store_block

NO_ROOM = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC))
_LASTING = (*NO_ROOM, errno.EACCES, errno.EISDIR, errno.EROFS)
_PAUSES = (0.2, 1, 4)
"""Seconds before each new attempt after an error of reading or writing."""
_TIDY_EVERY = 10


def _store(stage: Stage, block: Block, sketcher: Sketcher | None, *values: Any) -> Patch | None:
    store_block(stage, block, values)
    named = {piece.variable: value for piece, value in zip(block.pieces, values, strict=True)}
    return sketcher(named, block) if sketcher else None


def execute(
    stored: xr.Dataset, stage: Stage, place: Place, tracker: Tracker, tick: Callable[[], None]
) -> None:
    """Compute and store the blocks that the tracker has left. `tick` is called all the while."""
    plans = notes.find(stored, Sum)
    shelves = [Shelf(stage, number, plan, place.is_cluster) for number, plan in enumerate(plans)]
    pauses, best = iter(_PAUSES), tracker.kept()
    while tracker.left:
        try:
            _attempt(stored, _wave(stored, tracker, place.memory), stage, shelves, place, tracker, tick)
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
    plans, graph = notes.find(stored, Sum), cast(Any, stored.__dask_graph__())
    sums = any(key_split(name).endswith(("_sum", "virtual_sources")) for name in graph.layers)
    if all(plan.streams for plan in plans) if plans else not sums:
        return left
    # A tree of sums holds about eight results, and the workers need room for themselves.
    sizes = itertools.accumulate(block.nbytes for block in left)
    return left[: max(1, sum(size <= memory / 16 for size in sizes))]


def _attempt(
    stored: xr.Dataset,
    wanted: list[Block],
    stage: Stage,
    shelves: list[Shelf],
    place: Place,
    tracker: Tracker,
    tick: Callable[[], None],
) -> None:
    graph = Graph(stored, wanted, [(shelf.plan, shelf.tasks()) for shelf in shelves])
    name = f"store-0{uuid.uuid4().hex}"
    ends: dict[Any, Block] = {(name, block.number): block for block in wanted}
    graph.add(
        name,
        {
            key: Task(key, _store, stage, block, tracker.sketcher, *map(TaskRef, chunk_keys(stored, block)))
            for key, block in ends.items()
        },
    )
    tracker.begin(graph, ends)
    is_all, tidied, count = len(wanted) == len(tracker.left), time.monotonic(), len(ends)
    with contextlib.closing(place.run(graph, list(ends))) as news:
        for finished, results in news:
            tracker.ran(finished)
            for key, patch in results.items():
                tracker.stored(ends.pop(key), patch)
            if shelves and is_all and 0 < len(ends) < count and time.monotonic() - tidied > _TIDY_EVERY:
                needed = list(graph.tiles(graph.behind(list(ends))))
                for shelf in shelves:
                    shelf.keep_only({tile for plan, tile in needed if plan is shelf.plan})
                tidied, count = time.monotonic(), len(ends)
            tick()


def _may_pass(error: BaseException | None) -> bool:
    """Whether an error of the storage lies behind this one, such as a stale file handle."""
    while error is not None and not isinstance(error, OSError):
        error = error.__cause__ or error.__context__
    return error is not None and error.errno not in _LASTING and not isinstance(error, ConnectionError)

"""The executor that runs a job's graph on this machine's threads."""

from __future__ import annotations

import contextlib
import queue
import threading
from collections.abc import Callable, Generator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import dask
import dask.threaded
import psutil
from dask.system import CPU_COUNT

from daskseis.cluster.graph import Graph
from daskseis.graphs import blocks

Progress = tuple[list[Any], dict[Any, Any]]
"""The keys of the tasks that have just ended, and the results of those that were wanted."""
_TICK = 0.25


class ResubmitError(Exception):
    """The tasks that are left must be handed to Dask again."""


class Executor:
    """Dask's threaded scheduler. `size` workers have `threads` threads and `memory` bytes together."""

    is_cluster = False

    def __init__(self) -> None:
        self.size, self.lost, self.memory = 1, 0, memory_here() / 2
        self.threads = 1 if blocks.is_serial() else int(dask.config.get("num_workers", None) or CPU_COUNT)

    def workers(self) -> list[dict[str, Any]]:
        """The name, threads, memory and state of each worker."""
        used = psutil.Process().memory_info().rss
        return [
            {
                "name": "this process",
                "threads": self.threads,
                "memory": used,
                "limit": memory_here(),
                "state": "running",
            }
        ]

    def require(self, paths: dict[str, int | None]) -> None:
        """Use only workers that see these paths, with these sizes."""

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Run one function where tasks run."""
        return function(*arguments)

    def run(self, graph: Graph, wanted: list[Any]) -> Generator[Progress]:
        """Compute, with news a few times a second. Closing the generator cancels what is left."""
        events: queue.SimpleQueue[Any] = queue.SimpleQueue()
        closed, left = threading.Event(), set(wanted)

        def starting(*_: Any) -> None:
            if closed.is_set():
                raise CancelledError

        def ended(key: Any, value: Any, *_: Any) -> None:
            events.put((key, value if key in left else None))

        def compute() -> None:
            try:
                dask.threaded.get(
                    graph.tasks, wanted, pool=pool, callbacks=[(None, None, starting, ended, None)]
                )
            except BaseException as error:
                events.put(error)

        with ThreadPoolExecutor(self.threads, "daskseis") as pool:
            threading.Thread(target=compute, daemon=True).start()
            try:
                while left:
                    found = drain(events)
                    values = dict(each for each in found if not isinstance(each, BaseException))
                    results = {key: values[key] for key in left.intersection(values)}
                    left -= results.keys()
                    yield list(values), results
                    if found and isinstance(found[-1], BaseException):
                        raise found[-1]
            finally:
                closed.set()


def drain(events: queue.SimpleQueue[Any]) -> list[Any]:
    """All that is in a queue, after waiting a moment for the first."""
    found = []
    with contextlib.suppress(queue.Empty):
        found.append(events.get(timeout=_TICK))
        while True:
            found.append(events.get_nowait())
    return found


def memory_here() -> int:
    """The bytes of memory on this machine, or in its container."""
    limit = psutil.virtual_memory().total
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError), open(path, encoding="ascii") as file:
            limit = min(limit, int(file.read()))
    return limit

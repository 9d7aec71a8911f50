"""Running batches of tasks, on this machine's threads or on a cluster, behind one interface."""

from __future__ import annotations

import contextlib
import queue
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import dask
from dask.local import get_async
from dask.system import CPU_COUNT
from dask.task_spec import DataNode

from daskseis.cluster.graph import Key, kind
from daskseis.cluster.places import News, Runner, memory_here

_SERIAL = ("sync", "synchronous", "single-threaded")


def current_client() -> Any:
    """The distributed Client that Dask would compute on, or None. It does not import distributed."""
    if "distributed" not in sys.modules:
        return None
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if isinstance(client, sys.modules["distributed"].Client) else None


class Threads:
    """Dask's local scheduler, once per batch, with one pool of threads for all."""

    size, lookahead = 1, 0.0

    def __init__(self) -> None:
        serial = dask.config.get("scheduler", None) in _SERIAL
        self.threads = 1 if serial else int(dask.config.get("num_workers", None) or CPU_COUNT)
        self.memory: float = memory_here() / 2
        self._pool = ThreadPoolExecutor(self.threads, "daskseis")
        self._events: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._pending: Counter[int] = Counter()
        self._closed = False

    def require(self, paths: dict[str, int | None]) -> None:
        pass

    def submit(self, number: int, tasks: dict[Key, Any], wanted: list[Key], hold: bool) -> None:
        self._pending[number] = sum(not isinstance(task, DataNode) for task in tasks.values())
        # Dask reports the end of tasks, but not of constants.
        constants = {key: tasks[key] for key in wanted if isinstance(tasks[key], DataNode)}
        self._events.put(News(constants))
        threading.Thread(target=self._run, args=(number, tasks, set(wanted), hold), daemon=True).start()

    def _run(self, number: int, tasks: dict[Key, Any], wanted: set[Key], hold: bool) -> None:
        seconds: dict[Key, float] = {}

        def timed(function: Callable[..., Any], calls: list[Any]) -> Any:
            if self._closed:
                raise CancelledError
            start = time.perf_counter()
            try:
                return function(calls)
            finally:
                seconds[calls[0][0]] = time.perf_counter() - start

        def finished(key: Key, value: Any, *_: Any) -> None:
            results = {key: DataNode(key, value) if hold else value} if key in wanted else {}
            self._events.put(News(results, [(kind(key), seconds.pop(key))], Counter({number: -1})))

        try:
            get_async(
                lambda *call: self._pool.submit(timed, *call),
                self.threads,
                tasks,
                list(wanted),
                callbacks=[(None, None, None, finished, None)],
                chunksize=1,
            )
        except BaseException as error:
            self._events.put(error)

    def wait(self, seconds: float) -> News:
        news = News()
        with contextlib.suppress(queue.Empty):
            event = self._events.get(timeout=seconds)
            while not isinstance(event, BaseException):
                self._pending.update(event.pending)
                news.durations += event.durations
                news.results |= event.results
                event = self._events.get_nowait()
            raise event
        news.pending = self._pending = +self._pending
        return news

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def close(self) -> None:
        self._closed = True
        self._pool.shutdown()


def runner(paths: dict[str, int | None], say: Callable[[str], None]) -> Runner:
    """The current cluster, whose workers must see `paths` (with these sizes), or else this machine."""
    if (client := current_client()) is None:
        return Threads()
    from daskseis.cluster.workers import Workers

    return Workers(client, paths, say)

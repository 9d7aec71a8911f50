"""Running batches on a distributed cluster, whose workers are checked first."""

from __future__ import annotations

import contextlib
import queue
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from dask.highlevelgraph import HighLevelGraph
from dask.utils import format_bytes
from distributed import KilledWorker
from distributed.comm import CommClosedError
from distributed.utils import key_split_group

import daskseis
from daskseis.cluster.graph import Key, kind
from daskseis.cluster.places import News, memory_here
from daskseis.errors import DaskseisError
from daskseis.kernels import allocator

_POLL = 0.3
_LONGEST_PAUSE = 30.0
_AGAIN = "Finished blocks are kept: run the job again to resume."


class Workers:
    """A `Runner` on a distributed Client. Workers may come and go; each new one is checked."""

    lookahead = 2.0

    def __init__(self, client: Any, paths: dict[str, int | None], say: Callable[[str], None]) -> None:
        self.client, self._paths = client, paths
        self.size, self.threads, self.memory = 1, 1, 0.0
        self.workers: dict[str, tuple[int, int]] = {}
        self._futures: dict[Key, tuple[int, Any, bool]] = {}
        self._groups: dict[int, Counter[str]] = {}
        self._begun: set[int] = set()
        self._pending: Counter[int] = Counter()
        self._averages: dict[str, float] = {}
        self._ready: queue.SimpleQueue[Key] = queue.SimpleQueue()
        self._polled = 0.0
        self._paused_since: float | None = None
        self._restarted = False
        with _explained():
            _judge("the scheduler", client.run_on_scheduler(_inspection(), {}))
            self._poll(News())
            if not self.workers:
                say("Waiting for workers to join the cluster.")
            while not self.workers:
                time.sleep(_POLL)
                self._poll(News())

    def require(self, paths: dict[str, int | None]) -> None:
        self._paths, self.workers = self._paths | paths, {}
        with _explained():
            self._poll(News())

    def submit(self, number: int, tasks: dict[Key, Any], wanted: list[Key], hold: bool) -> None:
        self._groups[number] = Counter(map(key_split_group, tasks))
        self._pending[number] = len(tasks)
        # Given a plain dict, the client would hash every task first.
        graph = HighLevelGraph.from_collections(f"batch-{number}", tasks)
        with _explained(), warnings.catch_warnings():
            # What makes a graph large here is geometry; the advice to load data on the workers is moot.
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self.client.get(graph, wanted, sync=False, priority=-number)
        ready = self._ready
        for key, future in zip(wanted, futures, strict=True):
            self._futures[key] = (number, future, hold)
            future.add_done_callback(lambda done: ready.put(done.key))

    def wait(self, seconds: float) -> News:
        news, keys = News(), []
        with contextlib.suppress(queue.Empty):
            keys.append(self._ready.get(timeout=min(seconds, _POLL)))
            while True:
                keys.append(self._ready.get_nowait())
        with _explained():
            fetch = {}
            for key in keys:
                number, future, hold = self._futures.pop(key)
                self._begun.add(number)
                if hold and future.status in ("finished", "lost", "pending"):
                    news.results[key] = future
                else:
                    fetch[key] = future
            # These futures are dropped at once: one that outlived its worker would be computed again.
            news.results |= self.client.gather(fetch) if fetch else {}
            for number in set(self._groups) - {number for number, _, _ in self._futures.values()}:
                del self._groups[number], self._pending[number]
            if time.monotonic() - self._polled >= _POLL:
                self._poll(news)
        news.pending = self._pending
        return news

    def _poll(self, news: News) -> None:
        names = [name for groups in self._groups.values() for name in groups]
        try:
            workers, pending, averages, paused = self.client.run_on_scheduler(
                _counter(), names, set(map(kind, names))
            )
        except (OSError, RuntimeError, AttributeError) as error:  # A client that has closed has no scheduler.
            raise CommClosedError from error
        self._polled = time.monotonic()
        for number, groups in self._groups.items():
            if not pending.keys().isdisjoint(groups):
                self._begun.add(number)
            if number in self._begun:
                self._pending[number] = sum(pending.get(name, 0) for name in groups)
        news.durations = [(k, v) for k, v in averages.items() if v >= 0 and self._averages.get(k) != v]
        self._averages |= averages
        if joined := [address for address in workers if address not in self.workers]:
            reports = self.client.run(_inspection(), self._paths, workers=joined, on_error="ignore")
            for address, report in reports.items():
                _judge(f"the worker at {address}", report)
        self.workers = workers
        if workers:
            self.size = len(workers)
            self.threads = sum(threads for threads, _ in workers.values())
            self.memory = sum(limit or memory_here() / len(workers) for _, limit in workers.values())
        self._watch_pauses(paused)

    def _watch_pauses(self, paused: list[str]) -> None:
        """Dask pauses a worker that is short of memory, and waits for ever if it has nothing to spill."""
        if not paused or len(paused) < len(self.workers):
            self._paused_since = None
        elif self._paused_since is None:
            self._paused_since = time.monotonic()
            self.client.run(allocator.release, workers=paused, on_error="ignore")
        elif not self._restarted and time.monotonic() - self._paused_since > _LONGEST_PAUSE / 6:
            # Compiling takes some 80 MB for good. A new process loads the kernels from their cache instead.
            self._restarted = True
            with contextlib.suppress(ValueError):  # They have no nanny to restart them.
                self.client.restart_workers(paused, raise_for_error=False)
        elif time.monotonic() - self._paused_since > _LONGEST_PAUSE:
            each = format_bytes(int(self.memory / self.size))
            raise DaskseisError(
                f"every worker has paused for lack of memory, with {each} each. "
                f"Give them more (--memory-limit). {_AGAIN}"
            )

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with _explained():
            return self.client.submit(function, *arguments, pure=False).result()

    def close(self) -> None:
        futures = [future for _, future, _ in self._futures.values()]
        self._futures.clear()
        if futures and self.client.status == "running":
            with contextlib.suppress(OSError):
                self.client.cancel(futures)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except KilledWorker as error:
        raise DaskseisError(
            f"{error.allowed_failures + 1} workers died while running the same {kind(error.task)} task, "
            f"probably for lack of memory. Give each thread more memory. {_AGAIN}"
        ) from None
    except (CommClosedError, CancelledError) as error:
        raise DaskseisError(f"the scheduler was lost, or it cancelled the job. {_AGAIN}") from error


def _judge(who: str, report: tuple[str | None, list[str]]) -> None:
    version, unseen = report
    if version != daskseis.__version__:
        raise DaskseisError(
            f"{who} has {f'daskseis {version}' if version else 'no daskseis'}, and this process has "
            f"{daskseis.__version__}. Install the same version everywhere."
        )
    if unseen:
        others = f" and {len(unseen) - 1} more" if len(unseen) > 1 else ""
        raise DaskseisError(
            f"{who} cannot use {unseen[0]}{others}. Workers read inputs and write results themselves, so "
            "put them on shared storage that has the same path on every machine."
        )


# These two are nested so that pickle sends their code: the other side may lack daskseis, or have another.


def _inspection() -> Callable[..., Any]:
    def inspect(paths: dict[str, int | None]) -> tuple[str | None, list[str]]:
        import importlib
        import os

        try:
            version = importlib.import_module("daskseis").__version__
        except (ImportError, AttributeError):
            version = None
        unseen = []
        for path, size in paths.items():
            if not os.path.exists(path):
                unseen.append(f"{path} (not found)")
            elif not os.access(path, os.R_OK):
                unseen.append(f"{path} (not readable)")
            elif size is not None and os.path.getsize(path) != size:
                unseen.append(f"{path} (another file of that name)")
        return version, unseen

    return inspect


def _counter() -> Callable[..., Any]:
    def count_pending(groups: list[str], kinds: set[str], dask_scheduler: Any) -> Any:
        known, prefixes = dask_scheduler.task_groups, dask_scheduler.task_prefixes
        unfinished = ("waiting", "queued", "no-worker", "processing")
        return (
            {address: (each.nthreads, each.memory_limit) for address, each in dask_scheduler.workers.items()},
            {
                name: sum(known[name].states[state] for state in unfinished)
                for name in groups
                if name in known
            },
            {name: prefixes[name].duration_average for name in kinds if name in prefixes},
            [
                address
                for address, each in dask_scheduler.workers.items()
                if each.status.name == "paused" and not each.executing
            ],
        )

    return count_pending

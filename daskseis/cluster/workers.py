"""A job on a distributed cluster, whose workers may come and go."""

from __future__ import annotations

import contextlib
import queue
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from typing import Any

import dask
from dask.utils import format_bytes, key_split
from distributed import Future, KilledWorker
from distributed.comm import CommClosedError

import daskseis
from daskseis.cluster import dashboard
from daskseis.cluster.executors import Executor, Progress, ResubmitError, drain, memory_here
from daskseis.cluster.graph import Graph
from daskseis.errors import DaskseisError, warn
from daskseis.kernels import allocator

_POLL, _RETRIES = 1, 2
# Seconds for which every worker may be paused, or unfit, before the job gives up.
_PATIENCE = 30
# A task's priority falls by this for each second of work before it, and so stays within 1 of Dask's default.
_PER_SECOND = 1e-10
_AGAIN = "What is finished is kept: run the job again to resume."


class ClusterExecutor(Executor):
    """A distributed Client. Each worker is checked as it joins, and left out if it is not fit for the job."""

    is_cluster = True

    def __init__(self, client: Any, paths: dict[str, int | None]) -> None:
        self.client, self._paths, self.lost = client, paths, 0
        self.size, self.threads, self.memory = 0, 0, memory_here() / 2
        self._known: dict[str, dict[str, Any]] = {}
        self._faults: dict[str, str | None] = {}
        self._permit: str | None = None
        """A resource that only fit workers get, and every task needs, once an unfit one has been seen."""
        self._polled, self._stuck_since, self._restarted, self._any_fit = 0.0, float("inf"), False, False
        with _explained():
            if fault := _fault(client.run_on_scheduler(_inspection(), {})):
                raise DaskseisError(f"the scheduler {fault}")
            dashboard.install(client)
        self.require({})

    def workers(self) -> list[dict[str, Any]]:
        return [
            {
                "name": address,
                "threads": each["nthreads"],
                "memory": each["metrics"].get("memory", 0),
                "limit": each["memory_limit"] or 0,
                "state": "left out" if self._faults.get(address) else each.get("status", "running"),
            }
            for address, each in self._known.items()
        ]

    def require(self, paths: dict[str, int | None]) -> None:
        self._paths |= paths
        self._faults = {address: fault for address, fault in self._faults.items() if fault}
        self._any_fit = False
        with _explained():
            self._poll(at_once=True)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        fit = [address for address, fault in self._faults.items() if not fault]
        with _explained():
            return self.client.submit(
                function, *arguments, workers=fit or None, pure=False, priority=1
            ).result()

    def run(self, graph: Graph, wanted: list[Any]) -> Generator[Progress]:
        events: queue.SimpleQueue[Any] = queue.SimpleQueue()
        futures: dict[Any, Any] = {}
        with _explained(), dashboard.following(self.client, events.put) as turns:
            first = turns.next()
            priorities = {key: first - _PER_SECOND * start for key, start in graph.starts().items()}
            waiting = dict.fromkeys(key for key in priorities if key in graph.seconds)
            turns.set(first)
            try:
                futures = dict(zip(wanted, self._submit(graph, wanted, priorities), strict=True))
                for key in futures:
                    futures[key].add_done_callback(events.put)
                while futures:
                    found = drain(events)
                    keys = [each.key if isinstance(each, Future) else each for each in found]
                    # These futures are dropped at once: one that outlived its worker would be computed again.
                    ended = {each.key: futures.pop(each.key) for each in found if isinstance(each, Future)}
                    failed = [
                        ended.pop(key) for key in list(ended) if ended[key].status in ("error", "cancelled")
                    ]
                    futures |= {future.key: future for future in failed}
                    results = self.client.gather(ended) if ended else {}
                    del found, ended
                    for key in keys:
                        waiting.pop(key, None)
                    yield keys, results
                    if failed or time.monotonic() - self._polled >= _POLL:
                        turns.set(priorities[next(iter(waiting), wanted[-1])])
                        if self._poll():
                            raise ResubmitError
                    if failed:
                        failed[0].result()
                        raise ResubmitError
                self._poll()
            finally:
                if futures and self.client.status == "running":
                    with contextlib.suppress(OSError):
                        self.client.cancel(list(futures.values()))

    def _submit(self, graph: Graph, wanted: list[Any], priorities: dict[Any, float]) -> list[Any]:
        priority, permit = priorities.get, self._permit

        def annotations(own: dict[str, Any]) -> dict[str, Any]:
            asked: Any = {"retries": _RETRIES, "priority": priority} | dask.get_annotations() | own
            if permit and not callable(resources := asked.get("resources", {})):
                asked["resources"] = resources | {permit: 1}
            return asked

        with warnings.catch_warnings():
            # What makes a graph large here is geometry; the advice to load data on the workers is moot.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.get(graph.annotated(annotations), wanted, sync=False)

    def _poll(self, at_once: bool = False) -> bool:
        """Look at the workers. Says whether tasks that Dask has already would be misplaced."""
        if self.client.status != "running":
            raise CommClosedError
        now, self._polled = self.client.scheduler_info(n_workers=-1)["workers"], time.monotonic()
        for address in self._known.keys() - now.keys():
            reasons = [event for _, event in self.client.get_events(address) if isinstance(event, dict)]
            unfinished = (each.get("processing-tasks") or each.get("lost-computed-tasks") for each in reasons)
            self.lost += any(unfinished) or any(each.get("expected") is False for each in reasons)
            self._faults.pop(address, None)
        self._known, before = now, (self._permit, self.threads)
        if joined := [address for address in now if address not in self._faults]:
            self._judge(joined, at_once)
        fit = {address: each for address, each in now.items() if not self._faults.get(address)}
        self.size, self.threads = len(fit), sum(each["nthreads"] for each in fit.values())
        if fit:
            self.memory = sum(each["memory_limit"] or memory_here() / len(fit) for each in fit.values())
        self._any_fit |= bool(fit)
        idle = [
            a
            for a, e in fit.items()
            if e.get("status") == "paused" and not e["metrics"].get("task_counts", {}).get("executing")
        ]
        if now and len(idle) == len(fit) and (fit or not self._any_fit):
            self._stuck(idle, at_once)
        else:
            self._stuck_since = float("inf")
        # Dask looks for a worker for a task that had none only when one joins, which is before it is judged.
        return self._permit != before[0] or bool(self._permit and self.threads and not before[1])

    def _judge(self, joined: list[str], at_once: bool) -> None:
        reports = self.client.run(_inspection(), self._paths, workers=joined, on_error="ignore")
        self._faults |= {address: _fault(report) for address, report in reports.items()}
        unfit = [address for address in reports if self._faults[address]]
        for address in unfit if not (at_once and all(self._faults.values())) else ():
            warn(f"the worker at {address} is left out of this job: it {self._faults[address]}")
        fresh = list(self._faults if unfit and not self._permit else reports)
        if unfit:
            self._permit = self._permit or f"daskseis-{uuid.uuid4().hex[:8]}"
        if self._permit and (fit := [address for address in fresh if not self._faults[address]]):
            self.client.run(_grant, self._permit, workers=fit, on_error="ignore")

    def _stuck(self, paused: list[str], at_once: bool) -> None:
        """Dask pauses a worker that is short of memory, and waits for ever if it has nothing to spill."""
        if paused and self._stuck_since == float("inf"):
            self.client.run(allocator.release, workers=paused, on_error="ignore")
        self._stuck_since = min(self._stuck_since, time.monotonic())
        waited = time.monotonic() - self._stuck_since
        if not paused and (at_once or waited > _PATIENCE):
            address, fault = next(iter(self._faults.items()))
            raise DaskseisError(f"no worker is fit for the job: the worker at {address} {fault}")
        if paused and not self._restarted and waited > _PATIENCE / 6:
            # Compiling takes some 80 MB for good. A new process loads the kernels from their cache instead.
            self._restarted = True
            with contextlib.suppress(ValueError):  # They have no nanny to restart them.
                self.client.restart_workers(paused, raise_for_error=False)
        elif paused and waited > _PATIENCE:
            each = format_bytes(int(self.memory / self.size))
            raise DaskseisError(
                f"every worker has paused for lack of memory, with {each} each. "
                f"Give them more (--memory-limit). {_AGAIN}"
            )


async def _grant(permit: str, dask_worker: Any) -> None:
    await dask_worker.set_resources(**{permit: 2**20})


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except KilledWorker as error:
        raise DaskseisError(
            f"{error.allowed_failures + 1} workers died while running the same {key_split(error.task)} task, "
            f"probably for lack of memory. Give each thread more memory. {_AGAIN}"
        ) from None
    except (CommClosedError, CancelledError) as error:
        lost = ConnectionError(str(error))
        raise DaskseisError(f"the scheduler was lost, or it cancelled the job. {_AGAIN}") from lost


def _fault(report: tuple[str | None, list[str]]) -> str | None:
    """What is wrong with a process, as the end of a sentence."""
    version, unseen = report
    if version != daskseis.__version__:
        return (
            f"has {f'daskseis {version}' if version else 'no daskseis'}, and this process has "
            f"{daskseis.__version__}. Install the same version everywhere."
        )
    others = f" and {len(unseen) - 1} more" if len(unseen) > 1 else ""
    advice = "Workers read and write for themselves, so they need the same paths, or the same keys for a URL."
    return f"cannot use {unseen[0]}{others}. {advice}" if unseen else None


def _inspection() -> Callable[..., Any]:
    """Nested, so that pickle sends its code: the other side may lack daskseis, or have another."""

    async def inspect(paths: dict[str, int | None]) -> tuple[str | None, list[str]]:
        import asyncio
        import importlib
        import os

        def problem(path: str, size: int | None) -> str | None:
            if "://" in path:
                try:
                    system, name = importlib.import_module("fsspec").core.url_to_fs(
                        path, use_listings_cache=False
                    )
                    return None if system.exists(name) else "not found"
                except Exception as error:
                    return str(error)
            if not os.path.exists(path):
                return "not found"
            if not os.access(path, os.R_OK):
                return "not readable"
            other = size is not None and os.path.isfile(path) and os.path.getsize(path) != size
            return "another file of that name" if other else None

        def look() -> tuple[str | None, list[str]]:
            try:
                version = importlib.import_module("daskseis").__version__
            except ImportError, AttributeError:
                version = None
            # Keys that open one object in a folder open the others.
            chosen = {path.rpartition("/")[0] if "://" in path else path: path for path in paths}.values()
            return version, [f"{path} ({why})" for path in chosen if (why := problem(path, paths[path]))]

        return await asyncio.to_thread(look)  # A slow mount must not stop the worker's heartbeat.

    return inspect

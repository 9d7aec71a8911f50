"""Timing beside a peer, and the rows that each benchmark reports."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import dask
from threadpoolctl import threadpool_limits


@dataclass(frozen=True)
class Row:
    """One measured figure."""

    what: str
    measured: str


def figure(what: str, value: float, unit: str = "x", detail: str = "") -> Row:
    """A ratio, or a figure in another `unit`."""
    return Row(what, f"{value:.3g}{unit}" + (f" ({detail})" if detail else ""))


@contextlib.contextmanager
def cores(count: int) -> Iterator[None]:
    """Give Dask `count` threads, and BLAS and OpenMP one."""
    scheduler = "synchronous" if count == 1 else "threads"
    with threadpool_limits(1), dask.config.set(scheduler=scheduler, num_workers=count):
        yield


def best_times(*calls: Callable[[], object], repeats: int = 5, clock=time.perf_counter) -> list[float]:
    """The shortest time of each call. They take turns, after one untimed round that compiles them."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(repeats + 1):
        for call, taken in zip(calls, times, strict=True):
            start = clock()
            call()
            taken.append(clock() - start)
    return [min(taken[1:]) for taken in times]


def peak_bytes() -> int:
    """The most memory that this process has held."""
    # On Linux, getrusage would report the parent's peak, which a child inherits.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

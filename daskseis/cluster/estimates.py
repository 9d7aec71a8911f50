"""What a job will take, found without running it."""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import dask
import xarray as xr
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task
from dask.utils import format_bytes, key_split

from daskseis.cluster import formats
from daskseis.cluster.graph import Graph, chunk_keys
from daskseis.cluster.progress import duration
from daskseis.cluster.scheduling import current_executor
from daskseis.errors import DaskseisError
from daskseis.graphs import metadata
from daskseis.graphs.streaming import Sum, TaskPayload
from daskseis.io.store.checkpoint import Block, output_blocks

# Python with NumPy, Numba and Dask loaded; a kernel's working arrays, in sizes of its input and result.
_AT_REST, _WORKSPACE = 300 * 2**20, 4
_SAMPLES = 3


@dataclass(frozen=True)
class Estimate:
    """What `estimate` found. Printing it gives a short table.

    Attributes
    ----------
    nbytes, blocks
        The output's size before compression, and how many of its blocks are to be computed.
    tasks
        How many tasks will run.
    task_seconds
        The measured time of one task, by its name on the dashboard; None where it could not be run alone.
    memory
        The expected peak of one worker, or of this process if there is no cluster, in bytes.
    seconds
        The expected time on `workers` workers with `threads` threads in all.
    """

    nbytes: int
    blocks: int
    tasks: int
    task_seconds: dict[str, float | None]
    memory: int
    seconds: float
    workers: int
    threads: int

    def __str__(self) -> str:
        timed = {name: seconds for name, seconds in self.task_seconds.items() if seconds is not None}
        longest = max(timed, key=timed.__getitem__, default=None)
        slowest = f"; the longest, {longest}, takes {timed[longest]:.2g} s" if longest else ""
        blocks = f"{self.blocks:,} block{'s' * (self.blocks != 1)}"
        threads = f"{self.threads} thread{'s' * (self.threads > 1)}"
        untimed = ", ".join(name for name in self.task_seconds if name not in timed)
        return "\n".join(
            [
                f"output             {format_bytes(self.nbytes)}; {blocks} to compute",
                f"tasks              {self.tasks:,}{slowest}",
                f"memory per worker  about {format_bytes(self.memory)}",
                f"estimated time     about {duration(self.seconds)} on {threads}"
                + (f", and the time for {untimed}" if untimed else ""),
            ]
        )


def estimate(result: xr.DataArray | xr.Dataset) -> Estimate:
    """Estimate what `store` will take for a lazy result, on the current cluster or else on this machine.

    It runs and times a few tasks of each kind, on a worker, and counts the rest. It writes nothing.

    Examples
    --------
    >>> import numpy as np, xarray as xr, daskseis as ds
    >>> found = ds.cluster.estimate(xr.DataArray(np.zeros((4, 250))).chunk({"dim_0": 1}) + 1)
    >>> found.nbytes, found.blocks
    (8000, 4)
    """
    stored = formats.storable(result)
    return for_blocks(stored, output_blocks(stored))


def for_blocks(stored: xr.Dataset, wanted: list[Block]) -> Estimate:
    """`estimate` for some of the blocks, after checking that the workers see the inputs."""
    executor = current_executor(metadata.inputs(stored))
    counts: Counter[str] = Counter()
    timed: dict[str, tuple[float, int]] = {}
    if wanted:
        graph = Graph(stored, wanted, [(plan, plan.tasks()) for plan in metadata.find(stored, Sum)])
        counts.update(map(key_split, graph.seconds))
        timed = executor.call(_time_tasks, _Samples(graph, chunk_keys(stored, wanted[0])))
    work = sum(count * timed[name][0] for name, count in counts.items() if name in timed)
    workers, threads = max(executor.size, 1), max(executor.threads, 1)
    running = _WORKSPACE * max((size for _, size in timed.values()), default=0)
    return Estimate(
        nbytes=stored.nbytes,
        blocks=len(wanted),
        tasks=counts.total() + len(wanted),
        task_seconds={name: timed[name][0] if name in timed else None for name in counts},
        memory=int(_AT_REST + running * threads / workers),
        seconds=work / max(1, min(threads, max(counts.values(), default=1))),
        workers=workers,
        threads=threads,
    )


class _Samples:
    """A few tasks of each kind behind one block, each after its inputs."""

    def __init__(self, graph: Graph, keys: list[Any]) -> None:
        counts: Counter[str] = Counter()
        self.tasks: dict[Any, tuple[Any, list[Any], float]] = {}
        """A task, its inputs, and how many times longer the real one is."""
        needs = graph.behind(keys)
        for key in (key for key in graph.starts() if key in needs):
            counts[key_split(key)] += 1
            if counts[key_split(key)] > _SAMPLES and key in graph.seconds:
                continue
            task, scale = graph.tasks[key], 1.0
            if key in graph.terms:  # It may take a minute. Its first traces stand for the rest.
                plan, tile = graph.terms[key]
                loads = plan.parcels[key[-1]]()
                task = Task(
                    key,
                    *plan.call(tile, key[-1], TaskPayload([replace(loads[0], pieces=loads[0].pieces[:1])])),
                )
                first = loads[0].tables[-1][loads[0].pieces[0]].size
                share = first / sum(load.tables[-1].size for load in loads) * plan.seconds[key[-1]]
                scale = sum(plan.seconds) / len(plan.seconds) / share
            self.tasks[key] = task, needs[key], scale
        used = {each for _, inputs, _ in self.tasks.values() for each in inputs}
        self.tasks = {key: each for key, each in self.tasks.items() if key in used or key in graph.seconds}


def _time_tasks(samples: _Samples) -> dict[str, tuple[float, int]]:
    """By kind of task: the least seconds, and the most bytes that one takes and gives."""
    values: dict[Any, Any] = {}
    examples: dict[str, Any] = {}
    found: dict[str, tuple[float, int]] = {}
    for key, (task, inputs, scale) in samples.tasks.items():
        name, exact = key_split(key), all(each in values for each in inputs)
        try:
            # An input that was left out has a stand-in: another of its kind.
            given = {each: values[each] if each in values else examples[key_split(each)] for each in inputs}
            for _ in range(1 + (name not in found)):  # The first call compiles.
                start = time.perf_counter()
                value = dask.get(
                    {k: DataNode(k, v) for k, v in given.items()} | {key: task}, key, callbacks=[]
                )
                took = scale * (time.perf_counter() - start)
        except Exception as error:
            if exact and isinstance(error, DaskseisError | OSError):
                raise
            continue
        examples.setdefault(name, value)
        if exact:
            values[key] = value
        seconds, size = found.get(name, (took, 0))
        found[name] = min(seconds, took), max(size, sizeof(value) + sum(map(sizeof, given.values())))
    return found

"""What a job will take, found without running it."""

from __future__ import annotations

import contextlib
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from dask.sizeof import sizeof
from dask.utils import format_bytes

from daskseis.cluster import formats, runners
from daskseis.cluster.batches import Planner
from daskseis.cluster.graph import Block, Graph, Key, graphs, kind, output_blocks
from daskseis.cluster.progress import duration
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks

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
        How many tasks will run, counting those that run again for another batch of blocks.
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
    >>> found = estimate(xr.DataArray(np.zeros((4, 250))).chunk({"dim_0": 1}) + 1)
    >>> found.nbytes, found.blocks
    (8000, 4)
    """
    stored = formats.storable(result)
    return for_blocks(stored, output_blocks(stored), {})


def for_blocks(stored: xr.Dataset, wanted: list[Block], inputs: dict[str, list[int]]) -> Estimate:
    """`estimate` for some of the blocks, after checking that the workers see the `inputs`."""
    graph = next(graphs(stored, wanted))  # Of a very large job, the first part stands for all.
    planner = Planner(iter([graph]), graph.blocks, blocks.block_bytes())
    scale = len(wanted) / max(len(graph.blocks), 1)
    with contextlib.closing(runners.runner(graph.inputs(inputs), lambda _: None)) as runner:
        timed = runner.call(_time_tasks, _Samples(graph, wanted[0])) if wanted else {}
        workers, threads, memory = runner.size, runner.threads, runner.memory
    for name, (seconds, _) in timed.items():
        planner.learn(name, seconds)
    counts: Counter[str] = Counter()
    waiting = 0.0
    while planner.left:
        batch = planner.next(threads, memory)
        counts.update(map(kind, batch.keys))
        waiting = max(waiting, sum(map(graph.nbytes, planner.held)) + planner.waiting_bytes(batch))
        if batch.blocks:
            planner.release()
    work = scale * sum(count * timed[name][0] for name, count in counts.items() if name in timed)
    running = _WORKSPACE * max((size for _, size in timed.values()), default=0)
    return Estimate(
        nbytes=stored.nbytes,
        blocks=len(wanted),
        tasks=round(scale * counts.total()) + len(wanted),
        task_seconds={name: timed[name][0] if name in timed else None for name in counts},
        memory=int(_AT_REST + (running * threads + waiting) / workers),
        seconds=work / max(1, min(threads, max(counts.values(), default=1))),
        workers=workers,
        threads=threads,
    )


class _Samples:
    """A few tasks of each kind behind one block, each after its inputs, and the shapes of those left out."""

    def __init__(self, graph: Graph, block: Block) -> None:
        counts: Counter[str] = Counter()
        self.tasks: dict[Key, Any] = {}
        for key in graph.needs(block):
            counts[kind(key)] += 1
            if counts[kind(key)] <= _SAMPLES:
                self.tasks[key] = graph.nodes[key]
        self.shapes = {each: graph.shape(each) for node in self.tasks.values() for each in node.dependencies}


def _time_tasks(samples: _Samples) -> dict[str, tuple[float, int]]:
    """By kind of task: the least seconds, and the most bytes that one takes and gives."""
    values: dict[Key, Any] = {}
    examples: dict[str, Any] = {}
    found: dict[str, tuple[float, int]] = {}

    def value(key: Key) -> Any:
        """An input that was left out has a stand-in: another of its kind, repeated to its shape."""
        if key in values:
            return values[key]
        example, shape = examples[kind(key)], samples.shapes[key]
        return np.resize(example, shape) if isinstance(example, np.ndarray) and shape else example

    for key, node in samples.tasks.items():
        name, exact = kind(key), all(each in values for each in node.dependencies)
        try:
            given = {each: value(each) for each in node.dependencies}
            for _ in range(1 + (name not in found)):  # The first call compiles.
                start = time.perf_counter()
                examples[name] = node(given)
                took = time.perf_counter() - start
        except Exception as error:
            if exact and isinstance(error, DaskseisError | OSError):
                raise
            continue
        if exact:
            values[key] = examples[name]
        seconds, size = found.get(name, (took, 0))
        found[name] = min(seconds, took), max(size, sizeof(examples[name]) + sum(map(sizeof, given.values())))
    return found

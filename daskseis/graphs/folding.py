"""The tree of tasks that adds up many terms, four at a time, so that few are ever held."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from daskseis.graphs import metadata

_FAN_IN = 4


def branches(terms: range) -> list[range]:
    """The runs of terms that are added to make the sum of `terms`. A fixed tree gives the same bits."""
    length = 1
    while length * _FAN_IN < len(terms):
        length *= _FAN_IN
    return [terms[start : start + length] for start in range(0, len(terms), length)]


def fold(shares: Any, axes: int, combine: Callable[[Any, Any], Any], finish: Any, name: str) -> Any:
    """Combine a Dask array's blocks along its last `axes` axes."""
    token, kept = tokenize(shares, combine, finish), shares.ndim - axes
    label, places = f"{name}-{token}", list(np.ndindex(shares.numblocks[kept:]))
    tasks: dict[Any, Task] = {}

    def total(key: Any, block: tuple[int, ...], terms: range, last: Any = None) -> TaskRef:
        parts = [
            total((f"{label}-part", *block, run.start, run.stop), block, run)
            if len(run) > 1
            else TaskRef((shares.name, *block, *places[run.start]))
            for run in branches(terms)
        ]
        tasks[key] = Task(key, _fold, combine, last, *parts)
        return TaskRef(key)

    for block in np.ndindex(shares.numblocks[:kept]):
        total((label, *block), block, range(len(places)), finish)
    graph = HighLevelGraph.from_collections(label, tasks, dependencies=[shares])
    total_array = da.Array(graph, label, shares.chunks[:kept], meta=np.empty((0,) * kept, shares.dtype))
    return metadata.attach(total_array, metadata.Reduction())


def _fold(combine: Callable[[Any, Any], Any], finish: Callable[..., np.ndarray] | None, *shares: Any) -> Any:
    total = functools.reduce(combine, shares)
    return total if finish is None else finish(*total)

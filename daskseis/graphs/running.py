"""The graph of a sum whose terms are each as large as its result.

Each tile of the result keeps a running total rather than a tree of partial sums. Memory then holds the result
and one block of input per thread, however many blocks there are.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from daskseis.graphs import blocks, metadata

Call = tuple[Any, ...]
"""A function and its first arguments."""


def running_totals(
    inputs: Sequence[Any],
    lengths: tuple[int, ...],
    *,
    prepare: Sequence[Call],
    share: Sequence[Call],
    serves: np.ndarray,
    add: Callable[[Any, Any], Any],
    finish: Mapping[tuple[int, ...], tuple[int, Call]],
    chunks: tuple[tuple[int, ...], ...],
    names: tuple[str, str, str, str],
) -> Any:
    """A float32 array in `chunks`; lazy if one of the `inputs` is.

    The inputs are cut into `lengths` along their first axes, and each block goes once through its call in
    `prepare`. Where `serves` (tile, block) is true, the tile's call in `share` turns that into a term.
    `finish` gives each chunk of the result a tile and a call, which gets that tile's total, or None. `names`
    label those four kinds of task.
    """
    inputs = [
        each.rechunk((lengths, *each.shape[1:])) if isinstance(each, da.Array) else each for each in inputs
    ]
    lazy: list[Any] = [each for each in inputs if isinstance(each, da.Array)]
    # A graph that is computed here and now needs no name of its own, and so no hash of its samples.
    token = tokenize(inputs if lazy else None, prepare, share, finish, chunks)
    tasks: dict[Any, Task] = {}

    def task(label: str, index: tuple[int, ...], *call: Any) -> TaskRef:
        key: Any = (f"{label}-{token}", *index)
        tasks[key] = Task(key, *call)
        return TaskRef(key)

    prepared = []
    for block, part in enumerate(blocks.slices(lengths)):
        data = [
            TaskRef((each.name, block, *[0] * (each.ndim - 1))) if isinstance(each, da.Array) else each[part]
            for each in inputs
        ]
        prepared.append(task(names[0], (block,), *prepare[block], *data))
    totals = []
    for tile, wanted in enumerate(serves):
        total = None
        for block in np.flatnonzero(wanted).tolist():
            term = task(names[1], (tile, block), *share[tile], prepared[block])
            total = term if total is None else task(names[2], (tile, block), add, total, term)
        totals.append(total)
    for index, (tile, call) in finish.items():
        task(names[3], index, *call, totals[tile])
    name = f"{names[3]}-{token}"
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=lazy)
    result = da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), np.float32))
    return metadata.attach(result, metadata.Reduction()) if lazy else blocks.compute_here(result)

"""The tasks behind one chunk of an array, taken out of its graph so that another task can run them itself."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
from dask.optimization import cull
from dask.task_spec import DataNode, TaskRef

# A result with more users than this is shared, as a mean over the survey is. Dask computes it, once.
_FEW_USERS, _MOST_SHARED = 8, 16
# A filter that reaches into the neighbouring chunks runs their tasks too.
_MOST_REPEATS = 4
_SMALL_CONSTANT = 2**16


@dataclass(frozen=True)
class Subgraph:
    """How to make one chunk, given the `Subgraphs.shared` results."""

    tasks: dict[Any, Any]
    key: Any

    def __call__(self, shared: Mapping[Any, Any]) -> np.ndarray:
        given = {key: DataNode(key, value) for key, value in shared.items()}
        return dask.get(self.tasks | given, self.key, callbacks=[])


@dataclass(frozen=True)
class Subgraphs:
    """A `Subgraph` for each chunk of an array, by the chunk's index."""

    chunks: dict[tuple[int, ...], Subgraph]
    shared: list[Any]
    annotations: dict[str, Any]
    """What `dask.annotate` asked for these tasks, which now holds for the task that runs them."""

    @classmethod
    def of(cls, array: Any) -> Subgraphs | None:
        """None if the chunks are in memory already, or have too much in common to be made one by one."""
        keys = {index: (array.name, *index) for index in np.ndindex(array.numblocks)}
        graph = array.dask.cull(set(keys.values()))
        asked = [layer.annotations for layer in graph.layers.values() if layer.annotations]
        if any(each != asked[0] or any(map(callable, each.values())) for each in asked):
            return None
        tasks = {key: task for layer in graph.layers.values() for key, task in layer.items()}
        if any("p2p" in name for name in graph.layers) or any(isinstance(t, TaskRef) for t in tasks.values()):
            return None  # Only a cluster's scheduler can run a shuffle, or find what was persisted.
        try:
            tasks, needs = cull(tasks, list(keys.values()))
        except KeyError:  # A task takes a future.
            return None
        sizes = {key: _constant_bytes(task) for key, task in tasks.items()}
        if sum(size or 0 for size in sizes.values()) > array.nbytes / 2:
            return None
        users = Counter(key for each in needs.values() for key in set(each))
        shared = [
            key
            for key, count in users.items()
            if count > _FEW_USERS and (sizes[key] is None or (sizes[key] or 0) > _SMALL_CONSTANT)
        ]
        if len(shared) > _MOST_SHARED:
            return None
        chunks, budget = {}, _MOST_REPEATS * len(tasks)
        for index, key in keys.items():
            own, wanted = {}, [key]
            while wanted:
                if (each := wanted.pop()) not in own and each not in shared:
                    own[each] = tasks[each]
                    wanted += needs[each]
            if (budget := budget - sum(sizes[each] is None for each in own)) < 0:
                return None
            chunks[index] = Subgraph(own, key)
        return cls(chunks, sorted(shared, key=str), dict(asked[0]) if asked else {})


def _constant_bytes(task: Any) -> int | None:
    """The size of an array that stands in a graph; zero for other constants, and None for a real task."""
    if isinstance(task, DataNode):
        task = task.value
    elif hasattr(task, "dependencies") or type(task) in (tuple, list):
        return None
    return task.nbytes if isinstance(task, np.ndarray) else 0

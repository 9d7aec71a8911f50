"""The tree of tasks that adds up blocks for `blocks.sum_blocks`."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Task, TaskRef

_FAN_IN = 4


def fold(shares: Any, axes: int, combine: Callable[[Any, Any], Any], finish: Any, name: str) -> Any:
    """Combine a Dask array's blocks along its last `axes` axes, four at a time, so that few are ever held."""
    label, kept = f"{name}-{tokenize(shares, combine, finish)}", shares.ndim - axes
    tree = _Tree(label, shares.name, shares.numblocks[:kept], shares.numblocks[kept:], combine, finish)
    graph = HighLevelGraph.from_collections(label, tree, dependencies=[shares])
    return da.Array(graph, label, shares.chunks[:kept], meta=np.empty((0,) * kept, shares.dtype))


def _fold(combine: Callable[[Any, Any], Any], finish: Callable[..., np.ndarray] | None, *shares: Any) -> Any:
    total = functools.reduce(combine, shares)
    return total if finish is None else finish(*total)


class _Tree(Layer):
    """A graph layer that makes its tasks only when asked: a large sweep has hundreds of thousands."""

    has_legacy_tasks = False

    def __init__(
        self, label: str, source: str, kept: tuple[int, ...], summed: tuple[int, ...], *functions: Any
    ) -> None:
        super().__init__()
        self.kept, self.summed, self.functions = kept, summed, functions
        # The name of each level from the source up, and how many results it has for one block.
        self.names, self.counts = [source], [math.prod(summed)]
        while self.counts[-1] > _FAN_IN:
            self.names.append(f"{label}-{len(self.counts)}")
            self.counts.append(-(-self.counts[-1] // _FAN_IN))
        self.names.append(label)
        self.counts.append(1)

    def _shape(self, level: int) -> tuple[int, ...]:
        return self.kept if level == len(self.names) - 1 else (*self.kept, self.counts[level])

    def __contains__(self, key: Any) -> bool:
        if not (isinstance(key, tuple) and key and key[0] in self.names[1:]):
            return False
        shape = self._shape(self.names.index(key[0]))
        return len(key) == len(shape) + 1 and all(i in range(n) for i, n in zip(key[1:], shape, strict=True))

    def __getitem__(self, key: Any) -> Task:
        if key not in self:
            raise KeyError(key)
        below, block = self.names.index(key[0]) - 1, key[1 : 1 + len(self.kept)]
        last = key[0] == self.names[-1]
        first = 0 if last else key[-1] * _FAN_IN
        inputs = []
        for number in range(first, min(first + _FAN_IN, self.counts[below])):
            place = (number,) if below else _unravel(number, self.summed)
            inputs.append(TaskRef((self.names[below], *block, *place)))
        combine, finish = self.functions
        return Task(key, _fold, combine, finish if last else None, *inputs)

    def __iter__(self) -> Iterator[Any]:
        for level, name in enumerate(self.names[1:], 1):
            yield from itertools.product([name], *map(range, self._shape(level)))

    def __len__(self) -> int:
        return math.prod(self.kept) * sum(self.counts[1:])

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> Any:
        return set(itertools.product(self.names[-1:], *map(range, self.kept)))

    def cull(self, keys: Any, all_hlg_keys: Any) -> Any:
        tasks: dict[Any, Task] = {}
        wanted = list(keys)
        while wanted:
            if (key := wanted.pop()) in self and key not in tasks:
                tasks[key] = self[key]
                wanted += tasks[key].dependencies
        needs = {key: set(task.dependencies) for key, task in tasks.items()}
        return MaterializedLayer(tasks, annotations=self.annotations), needs


def _unravel(number: int, shape: tuple[int, ...]) -> list[int]:
    return [number // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape)]

"""The Dask graph that computes and stores some blocks of a result."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import dask
import dask.array as da
import xarray as xr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.optimization import cull
from dask.order import order
from dask.task_spec import DataNode, TaskRef

from daskseis.graphs.streaming import Sum
from daskseis.io.store.checkpoint import Block

# Seconds that stand for a task of unknown length, and for one beside the terms of a streamed sum.
_ORDINARY, _TRIFLE = 0.25, 0.01


def chunk_keys(stored: xr.Dataset, block: Block) -> list[Any]:
    """The keys of a block's chunks."""
    return [(stored.variables[piece.variable].data.name, *piece.index) for piece in block.pieces]


def with_layers(graph: Any, layers: Mapping[str, Mapping[Any, Any]]) -> HighLevelGraph:
    """A graph in which some layers have other tasks, and the same annotations."""
    new = {name: MaterializedLayer(each, graph.layers[name].annotations) for name, each in layers.items()}
    return HighLevelGraph({**graph.layers, **new}, graph.dependencies)


class Graph:
    """The optimised tasks behind the blocks `wanted`. `sums` gives each streamed sum its tasks."""

    def __init__(self, stored: xr.Dataset, wanted: Sequence[Block], sums: Sequence[tuple[Sum, Any]]) -> None:
        keys = [key for block in wanted for key in chunk_keys(stored, block)]
        whole = with_layers(stored.__dask_graph__(), {plan.name: tasks for plan, tasks in sums})
        with dask.config.set({"optimization.fuse.active": False}):  # That fusion would drop annotations.
            optimised = da.Array.__dask_optimize__(whole, keys)
        self._layers = {name: (dict(each), each.annotations or {}) for name, each in optimised.layers.items()}
        self._uses = dict(optimised.dependencies)
        self.tasks = {key: task for tasks, _ in self._layers.values() for key, task in tasks.items()}
        self.sums = [plan for plan, _ in sums]
        self._other = _TRIFLE if sums else _ORDINARY
        self.seconds = {key: self._other for key, task in self.tasks.items() if _is_work(task)}
        """The rough time of each task."""
        self.terms: dict[Any, tuple[Sum, int]] = {}
        """The terms of streamed sums that are to be computed, with their sums and tiles."""
        self.saved = 0.0
        """The rough time of the other terms of those tiles."""
        for plan, tile in self.tiles(self.tasks):
            for parcel, seconds in enumerate(plan.seconds):
                if (key := plan.term(tile, parcel)) in self.tasks:
                    self.seconds[key], self.terms[key] = seconds, (plan, tile)
                else:
                    self.saved += seconds

    def tiles(self, tasks: Mapping[Any, Any]) -> Iterator[tuple[Sum, int]]:
        """The tiles of streamed sums that are among `tasks`."""
        for plan in self.sums:
            yield from ((plan, n) for n, (index, _) in enumerate(plan.tiles) if (plan.name, *index) in tasks)

    def add(self, name: str, tasks: dict[Any, Any]) -> None:
        """Put a last layer on top."""
        self._uses[name] = set(self._layers)
        self._layers[name] = tasks, {}
        self.tasks |= tasks
        self.seconds |= dict.fromkeys(tasks, self._other)

    def behind(self, keys: list[Any]) -> dict[Any, list[Any]]:
        """The tasks that these keys need, each with its inputs. Futures are not among them."""
        return {key: each for key, each in cull(self._closed(), keys)[1].items() if key in self.tasks}

    def _closed(self) -> dict[Any, Any]:
        """The tasks, with a constant in the place of each future."""
        used = {key: None for task in self.tasks.values() for key in getattr(task, "dependencies", ())}
        return used | {key: None if isinstance(task, TaskRef) else task for key, task in self.tasks.items()}

    def starts(self) -> dict[Any, float]:
        """For each task, in Dask's own order, the seconds of work before it."""
        places = order(self._closed())
        keys = sorted(self.tasks, key=lambda key: places.get(key, 0))
        # Constants take no time, and must keep their places all the same.
        spans = (self.seconds.get(key, _TRIFLE / 10) for key in keys)
        return dict(zip(keys, itertools.accumulate(spans, initial=0.0), strict=False))

    def annotated(self, ours: Callable[[dict[str, Any]], dict[str, Any]]) -> HighLevelGraph:
        """The graph, with annotations that `ours` makes from each layer's own."""
        layers = {name: MaterializedLayer(tasks, ours(own)) for name, (tasks, own) in self._layers.items()}
        return HighLevelGraph(layers, self._uses)


def _is_work(task: Any) -> bool:
    if isinstance(task, DataNode | TaskRef):
        return False
    return hasattr(task, "dependencies") or (type(task) is tuple and bool(task) and callable(task[0]))

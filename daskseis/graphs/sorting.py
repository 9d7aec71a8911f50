"""The graph that puts traces in another order, such as from shots to midpoints."""

from __future__ import annotations

from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef


def take_traces(data: Any, index: np.ndarray, chunks: tuple[int, ...], *, name: str) -> Any:
    """Traces of `data` (..., time) as a new (gather, trace, time) array, lazy if `data` is.

    `index` (gather, trace) counts over all of the leading axes of `data`; -1 gives a trace of zeros. `chunks`
    cuts up the gathers.

    One task cuts each output block's share out of each input block that has one, and another joins those
    shares. So only blocks that have traces in common are linked, an input block is let go once it is cut up,
    and no trace that is not wanted travels between workers.
    """
    if not isinstance(data, da.Array):
        traces = data[np.unravel_index(np.maximum(index, 0), data.shape[:-1])]
        traces[index < 0] = 0
        return traces
    data = data.rechunk({data.ndim - 1: -1})
    token = tokenize(data, index, chunks)
    label, cut = f"{name}-{token}", f"{name}_split-{token}"
    edges = [np.cumsum((0, *lengths)) for lengths in data.chunks[:-1]]
    tasks: dict[Any, Any] = {}
    for number, rows in enumerate(np.split(index, np.cumsum(chunks)[:-1])):
        slots = np.flatnonzero(rows >= 0).astype(np.int32)
        places = np.unravel_index(rows.ravel()[slots], data.shape[:-1])
        homes = [np.searchsorted(e, place, "right") - 1 for e, place in zip(edges, places, strict=True)]
        within = np.array([p - e[h] for p, e, h in zip(places, edges, homes, strict=True)], np.int32)
        block = np.ravel_multi_index(homes, data.numblocks[:-1])
        order = np.argsort(block, kind="stable")
        shares = []
        for members in np.split(order, np.flatnonzero(np.diff(block[order])) + 1) if order.size else ():
            home = tuple(int(along[members[0]]) for along in homes)
            key: Any = (cut, number, *home)
            source: Any = (data.name, *home, 0)
            tasks[key] = Task(key, _cut, TaskRef(source), within[:, members], slots[members])
            shares.append(TaskRef(key))
        key = (label, number, 0, 0)
        tasks[key] = Task(key, _join, (*rows.shape, data.shape[-1]), data.dtype, *shares)
    graph = HighLevelGraph.from_collections(label, tasks, dependencies=[data])
    shape = (chunks, (index.shape[1],), (data.shape[-1],))
    return da.Array(graph, label, shape, meta=np.empty((0, 0, 0), data.dtype))


def _cut(block: np.ndarray, within: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return slots, block[tuple(within)]


def _join(shape: tuple[int, ...], dtype: np.dtype, *shares: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    block = np.zeros(shape, dtype)
    for slots, traces in shares:
        block.reshape(-1, shape[-1])[slots] = traces
    return block

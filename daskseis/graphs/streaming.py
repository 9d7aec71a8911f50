"""The graph of a sum over a whole survey for each tile of a grid.

If every tile used the same reading tasks, Dask would have to hold the survey or else a sum for every tile.
So each task reads and conditions its own run of shots, a few at a time. It depends on no other task, and
memory holds only the tiles that are under way.
"""

from __future__ import annotations

import functools
import itertools
import math
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import cloudpickle
import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef

from daskseis.graphs import blocks, folding, metadata
from daskseis.graphs.subgraphs import Subgraph, Subgraphs

Arrays = tuple[np.ndarray, ...]
# A survey and sums of so few blocks are both held instead, so that the traces are conditioned once.
_FEW_BLOCKS = 4
_LARGEST_INLINE = 2**16
_LONGEST_CHUNK = 120
"""Seconds. A chunk that takes longer to sum is made once, and shared among several tasks."""


@dataclass(frozen=True)
class Partition:
    """How the work is divided: one call of the kernel takes at most `shots` by `receivers` traces."""

    tiles: Mapping[Any, Any]
    """Chunks of the grid's axes."""
    shots: int
    receivers: int
    trace_seconds: float
    """The rough time for one trace and tile."""
    task_seconds: float
    tile_bytes: int
    """The size of one tile's sums."""


@dataclass(frozen=True)
class ShotBatch:
    """Traces that are read together, with their tables."""

    samples: Any
    """An array; the key of a task; or a function of the shared results, which reads them."""
    tables: Arrays
    pieces: list[tuple[slice, slice]]


class TaskPayload:
    """One task's loads. It travels as bytes, so that a scheduler passes it on without looking inside."""

    def __init__(self, loads: list[ShotBatch] | bytes) -> None:
        self._loads = loads

    def packed(self) -> bytes:
        """The loads, pickled."""
        return self._loads if isinstance(self._loads, bytes) else cloudpickle.dumps(self._loads)

    def __call__(self) -> list[ShotBatch]:
        return pickle.loads(self._loads) if isinstance(self._loads, bytes) else self._loads

    def __reduce__(self) -> Any:
        return TaskPayload, (self.packed(),)


class Checkpointer(Protocol):
    """What saves partial sums as they are made. A tile's sum of a run of terms is ``(tile, run)``."""

    def saved(self, tile: int, run: range) -> Callable[[], Arrays] | None:
        """How to read that sum, if an earlier run saved it."""

    def wrap(self, tile: int, line: Sequence[range], function: Callable[..., Any]) -> Callable[..., Any]:
        """What to call for the sum of ``line[0]``, which is part of each of the longer runs after it."""


@dataclass(frozen=True)
class Sum:
    """A streamed sum, from which its tasks can be made again. Its array carries it as a note."""

    name: str
    kernel: Callable[..., Arrays]
    finish: Callable[..., np.ndarray]
    parcels: Sequence[Callable[[], list[ShotBatch]]]
    needs: list[list[Any]]
    """For each parcel, the keys of other tasks that it takes."""
    tiles: list[tuple[tuple[int, ...], list[Any]]]
    """Each tile's index in the result, and its part of the grid."""
    seconds: list[float]
    """The rough time of each parcel's task."""
    tile_bytes: int
    chunks: dict[Any, tuple[int, ...]]
    streams: bool
    constants: dict[Any, Any] = field(default_factory=dict)

    def term(self, tile: int, parcel: int) -> Any:
        """The key of the task that sums one parcel for one tile."""
        label, token = self.name.rsplit("_sum-", 1)
        return (f"{label}-{token}", tile, parcel)

    def call(self, tile: int, parcel: int, source: Any = None) -> tuple[Any, ...]:
        """That task's function and arguments. `source` stands in for the parcel."""
        keys = self.needs[parcel]
        term = _Term(self.kernel, source or self.parcels[parcel], keys)
        return (term, *map(TaskRef, keys), *self.tiles[tile][1])

    def tasks(self, checkpointer: Checkpointer | None = None) -> dict[Any, Any]:
        """The layer of the graph."""
        tasks = dict(self.constants)

        def total(tile: int, line: list[range]) -> Any:
            run = line[0]
            if checkpointer and (saved := checkpointer.saved(tile, run)):
                return saved
            if len(run) == 1:
                key, (function, *arguments) = self.term(tile, run.start), self.call(tile, run.start)
            else:
                key, function = (f"{self.name}-part", tile, run.start, run.stop), _add
                arguments = [total(tile, [each, *line]) for each in folding.branches(run)]
            tasks[key] = Task(
                key, checkpointer.wrap(tile, line, function) if checkpointer else function, *arguments
            )
            return TaskRef(key)

        for tile, (index, _) in enumerate(self.tiles):
            key: Any = (self.name, *index)
            tasks[key] = Task(key, _finish, self.finish, total(tile, [range(len(self.parcels))]))
        return tasks


@dataclass(frozen=True)
class _Term:
    kernel: Callable[..., Arrays]
    parcel: Callable[[], list[ShotBatch]]
    keys: list[Any]

    def __call__(self, *arguments: Any) -> Arrays:
        shares = self._shares(dict(zip(self.keys, arguments, strict=False)), arguments[len(self.keys) :])
        total = next(shares)
        for share in shares:
            for mine, more in zip(total, share, strict=True):
                mine += more
            del share, more  # Before the next is made.
        return total

    def _shares(self, given: dict[Any, Any], grid: Sequence[Any]) -> Iterator[Arrays]:
        for load in self.parcel():
            samples = load.samples
            if not isinstance(samples, np.ndarray):
                samples = samples(given) if callable(samples) else given[samples]
            for piece in load.pieces:
                yield self.kernel(samples[piece], *(_part(each, piece) for each in load.tables), *grid)


def _part(table: np.ndarray, piece: tuple[slice, slice]) -> np.ndarray:
    """A table is (shot, column) or (shot, receiver, column)."""
    return np.ascontiguousarray(table[piece[: table.ndim - 1]])


def _add(*parts: Any) -> Arrays:
    values = (part() if callable(part) else part for part in parts)
    total = tuple(map(np.add, next(values), next(values), strict=False))
    for value in values:
        for mine, more in zip(total, value, strict=True):
            mine += more
    return total


def _finish(finish: Callable[..., np.ndarray], total: Any) -> np.ndarray:
    return finish(*(total() if callable(total) else total))


def streamed_sum(
    kernel: Callable[..., Arrays],
    samples: Any,
    tables: Arrays,
    grid: Sequence[xr.Variable],
    *,
    dims: Sequence[Any],
    cut: Partition,
    finish: Callable[..., np.ndarray],
    name: str,
    sizes: Mapping[Any, int] | None = None,
) -> Any:
    """Add up ``kernel(samples, *tables, *grid)`` over the traces for each tile; lazy if `samples` is.

    `samples` are (shot, receiver, time), and `tables` are (shot, column) or (shot, receiver, column). The
    kernel returns a tuple of new arrays, and ``finish(*sums)`` makes the tile, with axes `dims`. `sizes` are
    the lengths of those that the grid lacks.
    """
    lengths = {dim: size for each in grid for dim, size in each.sizes.items()} | dict(sizes or {})
    chunks = {dim: _lengths(lengths[dim], cut.tiles.get(dim, lengths[dim])) for dim in dims}
    count = math.prod(map(len, chunks.values()))
    lazy, recipes = isinstance(samples, da.Array), None
    if lazy and max(samples.nbytes, count * cut.tile_bytes) > _FEW_BLOCKS * blocks.block_bytes():
        whole = _rechunk(samples, samples.chunks[0], cut)
        traces = math.prod(whole.chunksize[:2])
        small = traces * whole.shape[2] * whole.itemsize <= 2 * _FEW_BLOCKS * blocks.block_bytes()
        recipes = Subgraphs.of(whole) if small and traces * cut.trace_seconds <= _LONGEST_CHUNK else None
        samples = whole if recipes else samples
    if lazy and not recipes:
        given = [sum(samples.chunks[0][n] for n in each) for each in _joined(samples.chunks[0], cut.shots)]
        pieces = [part for size in given for part in blocks.even_chunks(size, cut.shots)]
        samples = _rechunk(samples, tuple(pieces), cut)
    # A graph that is computed here and now needs no name of its own, and so no hash of its samples.
    token = (
        tokenize(kernel, finish, samples, tables, list(grid), cut, dims, bool(recipes)) if lazy else "0" * 32
    )
    runs, seconds = _runs(samples, tables, recipes, cut)
    needs = [recipes.shared if recipes else [load.samples for load in run] if lazy else [] for run in runs]
    tiles, constants = _tiles(grid, chunks, f"grid-{token}")
    label = f"{name}_sum-{token}"
    plan = Sum(
        label,
        kernel,
        finish,
        [TaskPayload(run) for run in runs],
        needs,
        tiles,
        seconds,
        cut.tile_bytes,
        chunks,
        streams=bool(recipes),
        constants=constants,
    )
    annotations = (recipes.annotations if recipes else {}) | dask.get_annotations()
    layers: dict[str, Any] = {label: MaterializedLayer(plan.tasks(), annotations=annotations or None)}
    uses: dict[str, set[str]] = {label: set()}
    if any(needs):
        layers, uses = {**samples.dask.layers, **layers}, {**samples.dask.dependencies}
        uses[label] = {n for n, each in samples.dask.layers.items() if any(key in each for key in needs[0])}
    meta = np.empty((0,) * len(dims), np.float32)
    result = da.Array(HighLevelGraph(layers, uses), label, tuple(chunks.values()), meta=meta)
    if not lazy:
        return blocks.compute_here(result)
    return metadata.attach(metadata.attach(result, plan), metadata.Inputs(metadata.inputs(samples)))


def _lengths(size: int, chunks: Any) -> tuple[int, ...]:
    return (
        chunks
        if isinstance(chunks, tuple)
        else (chunks,) * (size // chunks) + (size % chunks,) * (size % chunks > 0)
    )


def _joined(lengths: Sequence[int], most: int) -> list[list[int]]:
    """The numbers of neighbouring chunks, in groups that are about equal and hold at most `most`."""

    def grouped(enough: float) -> list[list[int]]:
        groups: list[list[int]] = []
        size = 0
        for number, length in enumerate(lengths):
            if not groups or size >= enough or size + length > most:
                groups.append([])
                size = 0
            groups[-1].append(number)
            size += length
        return groups

    return grouped(sum(lengths) / len(grouped(most)))


def _read(recipes: list[Subgraph], shots: int, given: dict[Any, Any]) -> np.ndarray:
    """Chunks that follow each other, each let go before the next is made."""
    chunk = recipes[0](given)
    if len(recipes) == 1:
        return chunk
    samples, start = np.empty((shots, *chunk.shape[1:]), chunk.dtype), 0
    for number, recipe in enumerate(recipes):
        chunk = recipe(given) if number else chunk
        samples[start : (start := start + len(chunk))] = chunk
    return samples


def _rechunk(samples: Any, shots: tuple[int, ...], cut: Partition) -> Any:
    whole = cut.receivers >= samples.shape[1]
    return samples.rechunk((shots, -1 if whole else samples.chunks[1], -1), method="tasks")


def _runs(
    samples: Any, tables: Arrays, recipes: Subgraphs | None, cut: Partition
) -> tuple[list[list[ShotBatch]], list[float]]:
    """The loads of each task, and its seconds."""
    lazy = isinstance(samples, da.Array)
    limits = (cut.shots, cut.receivers)
    down, across = (
        samples.chunks[:2] if lazy else map(blocks.even_chunks, samples.shape, limits, strict=False)
    )
    groups = _joined(down, cut.shots) if recipes else [[number] for number in range(len(down))]
    lengths = tuple(sum(down[number] for number in group) for group in groups), across
    # Chunks that other tasks make must all be in memory when this one starts.
    held = samples.shape[2] * samples.itemsize / blocks.block_bytes() if lazy and not recipes else 0
    most = 1 / max(cut.trace_seconds / cut.task_seconds, held)
    runs: list[list[ShotBatch]] = []
    traces: list[int] = []
    for (i, shots), (j, receivers) in itertools.product(*(enumerate(blocks.slices(n)) for n in lengths)):
        shape = int(shots.stop - shots.start), int(receivers.stop - receivers.start)
        if not min(shape):
            continue
        if not runs or traces[-1] + math.prod(shape) > most:
            runs.append([])
            traces.append(0)
        made: Any = (samples.name, i, j, 0) if lazy else samples[shots, receivers]
        if recipes:
            made = functools.partial(_read, [recipes.chunks[n, j, 0] for n in groups[i]], shape[0])
        parts = (blocks.slices(blocks.even_chunks(*each)) for each in zip(shape, limits, strict=True))
        own = tuple(_part(table, (shots, receivers)) for table in tables)
        runs[-1].append(ShotBatch(made, own, list(itertools.product(next(parts), next(parts)))))
        traces[-1] += math.prod(shape)
    return runs, [count * cut.trace_seconds for count in traces]


def _tiles(
    grid: Sequence[xr.Variable], chunks: dict[Any, tuple[int, ...]], name: str
) -> tuple[list[tuple[tuple[int, ...], list[Any]]], dict[Any, Any]]:
    """Each tile's index and arguments, and the large ones among those, which go in the graph only once."""
    cuts = {dim: blocks.slices(lengths) for dim, lengths in chunks.items()}
    tiles, constants = [], {}
    for index in np.ndindex(*map(len, cuts.values())):
        place, arguments = dict(zip(cuts, index, strict=True)), []
        for number, each in enumerate(grid):
            part: Any = each.values[tuple(cuts[d][place[d]] if d in cuts else slice(None) for d in each.dims)]
            part = np.array(part, order="C") if part.nbytes <= _LARGEST_INLINE else part
            if part.nbytes > _LARGEST_INLINE:
                key: Any = (name, number, *(place[dim] for dim in each.dims if dim in place))
                if key not in constants:
                    constants[key] = DataNode(key, np.array(part, order="C"))
                part = TaskRef(key)
            arguments.append(part)
        tiles.append((index, arguments))
    return tiles, constants

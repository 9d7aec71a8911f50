"""A lazy result's tasks, seen from its output blocks: what each block needs, and what blocks share."""

from __future__ import annotations

import itertools
import math
import os
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import xarray as xr
from dask._task_spec import convert_legacy_graph
from dask.blockwise import optimize_blockwise
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task
from dask.utils import key_split

from daskseis.graphs import blocks
from daskseis.io.stores import is_store

Key = Any
# Geometry and grid axes up to this size travel inside the tasks that use them.
_LARGEST_INLINE = 2**19
# A task takes some kilobytes and a fraction of a millisecond to make, and a sweep may have millions.
_LARGEST_PART = 100_000


@dataclass(frozen=True)
class Piece:
    """One chunk of one variable."""

    variable: str
    index: tuple[int, ...]
    region: tuple[slice, ...]
    key: Key


@dataclass(frozen=True)
class Block:
    """The chunks of all variables that start at one position: what is stored, and resumed, in one go."""

    number: int
    pieces: tuple[Piece, ...]
    nbytes: int


def output_blocks(stored: xr.Dataset) -> list[Block]:
    """The blocks of a Dataset's lazy variables. Velocity runs fastest, so that a map fills tile by tile."""
    lazy = {str(name): each.variable for name, each in stored.data_vars.items() if blocks.is_lazy(each)}
    dims = list(dict.fromkeys(dim for variable in lazy.values() for dim in variable.dims))
    dims.sort(key=lambda dim: dim == "velocity")
    found: dict[tuple[int, ...], list[Piece]] = defaultdict(list)
    for name, variable in lazy.items():
        array = variable.data
        regions = da.core.slices_from_chunks(array.chunks)
        for index, region in zip(np.ndindex(array.numblocks), regions, strict=True):
            starts = {dim: part.start for dim, part in zip(variable.dims, region, strict=True)}
            position = tuple(starts.get(dim, 0) for dim in dims)
            found[position].append(Piece(name, index, region, (array.name, *index)))

    def size(piece: Piece) -> int:
        return lazy[piece.variable].dtype.itemsize * math.prod(s.stop - s.start for s in piece.region)

    return [
        Block(number, tuple(found[position]), sum(map(size, found[position])))
        for number, position in enumerate(sorted(found))
    ]


def graphs(stored: xr.Dataset, wanted: list[Block]) -> Iterator[Graph]:
    """The graph of the blocks `wanted`; in parts, each made when it is asked for, if it is very large."""
    layers: Any = stored.__dask_graph__() or HighLevelGraph({}, {})
    keys = [piece.key for block in wanted for piece in block.pieces]
    tasks = sum(map(len, optimize_blockwise(layers, keys).layers.values()))
    length = max(1, _LARGEST_PART * len(output_blocks(stored)) // max(tasks, 1))
    if any("p2p" in name for name in layers.layers):  # See `Graph.indivisible`.
        length = max(1, len(wanted))
    for start in range(0, max(len(wanted), 1), length):
        yield Graph(layers, wanted[start : start + length])


class Graph:
    """The optimised tasks behind the blocks `wanted`, with small constants folded into their users."""

    def __init__(self, layers: HighLevelGraph, wanted: list[Block]) -> None:
        keys = [piece.key for block in wanted for piece in block.pieces]
        self.blocks = wanted
        notes = {name: layer.collection_annotations or {} for name, layer in layers.layers.items()}
        self._sizes = {name: _chunk_bytes(each) for name, each in notes.items()}
        self._chunks = {name: each.get("chunks") for name, each in notes.items()}
        nodes = (
            convert_legacy_graph(optimize_blockwise(layers, keys).cull(set(keys)).to_dict()) if keys else {}
        )
        # A persisted input has no node here: its cluster knows it by name.
        self.nodes: dict[Key, Any] = dict(nodes)
        constants: dict[Any, Any] = {
            key: node
            for key, node in nodes.items()
            if isinstance(node, DataNode) and getattr(node.value, "nbytes", 0) <= _LARGEST_INLINE
        }
        for key, node in nodes.items():
            if isinstance(node, Task) and not node.block_fusion:
                used = {each: constants[each] for each in node.dependencies if each in constants}
                self.nodes[key] = node.substitute(used) if used else node
        # Peer-to-peer rechunking keeps state under its tasks' names, so such a graph goes in one piece.
        self.indivisible = any(getattr(node, "block_fusion", False) for node in nodes.values())

        self.last_user: dict[Key, int] = {}
        for block in reversed(wanted):
            self.last_user |= dict.fromkeys(self.needs(block, self.last_user), block.number)
        self.shared: set[Key] = set()
        seen: set[Key] = set()
        for block in wanted:
            fresh = self.needs(block, seen)
            seen.update(fresh)
            self.shared.update(key for key in fresh if self.last_user[key] != block.number)

    def dependencies(self, key: Key) -> Iterable[Key]:
        """The tasks whose results `key` takes."""
        return (each for each in getattr(self.nodes[key], "dependencies", ()) if each in self.nodes)

    def is_first(self, key: Key) -> bool:
        """Whether a task needs no other, only constants."""
        return all(isinstance(self.nodes[each], DataNode) for each in self.dependencies(key))

    def ancestors(self, keys: Iterable[Key], *known: Container[Key]) -> list[Key]:
        """`keys` and all that they need, each after its inputs, without going past what is `known`."""
        found: dict[Key, None] = {}
        opened: set[Key] = set()
        stack = [(key, False) for key in keys if key in self.nodes][::-1]
        while stack:
            key, ready = stack.pop()
            if ready:
                found[key] = None
            elif key not in opened and not any(key in each for each in known):
                opened.add(key)
                stack.append((key, True))
                stack.extend(
                    (each, False) for each in sorted(self.dependencies(key), key=_place, reverse=True)
                )
        return list(found)

    def needs(self, block: Block, *known: Container[Key]) -> list[Key]:
        """The `ancestors` of a block."""
        return self.ancestors((piece.key for piece in block.pieces), *known)

    def nbytes(self, key: Key) -> int:
        """The size of a task's result, where its array states one."""
        name = key[0] if isinstance(key, tuple) else key
        return self._sizes.get(name) or 0

    def shape(self, key: Key) -> tuple[int, ...] | None:
        """The shape of a task's result, where its array states one."""
        chunks = self._chunks.get(key[0]) if isinstance(key, tuple) else None
        if not chunks or len(chunks) != len(key) - 1:
            return None
        return tuple(lengths[index] for lengths, index in zip(chunks, key[1:], strict=True))

    def inputs(self, files: dict[str, list[int]]) -> dict[str, int | None]:
        """The stores that the first tasks read, and, if they read any of `files`, all with their sizes."""
        finder = _PathFinder()
        for key in filter(self.is_first, self.last_user):
            try:
                finder.dump(self.nodes[key])
            except Exception:  # It cannot be sent to a worker either, and Dask will say why.
                break
        stores = {path: None for path in finder.found if os.path.exists(path) and is_store(path)}
        reads_files = not finder.found.isdisjoint(files)
        return {**stores, **{path: size for path, (size, _) in files.items() if reads_files}}


def kind(key: Key) -> str:
    """A task's name on the dashboard."""
    return key_split(key)


def _place(key: Key) -> tuple[Any, ...]:
    parts = key if isinstance(key, tuple) else (key,)
    return (str(parts[0]), *itertools.takewhile(lambda part: isinstance(part, int), parts[1:]))


def _chunk_bytes(notes: Any) -> int | None:
    size = math.prod(notes["chunksize"]) * notes["dtype"].itemsize if "chunksize" in notes else math.nan
    return None if math.isnan(size) else int(size)


class _PathFinder(cloudpickle.Pickler):
    """Walks objects as pickle does, and notes the absolute paths in them."""

    def __init__(self) -> None:
        super().__init__(self)
        self.found: set[str] = set()

    def write(self, data: bytes) -> None:
        pass

    def persistent_id(self, value: Any) -> int | None:
        if isinstance(value, Path) or (type(value) is str and len(value) < 4096 and os.path.isabs(value)):
            self.found.add(os.fspath(value))
        numbers = isinstance(value, np.ndarray) and value.dtype != object
        return 0 if numbers or isinstance(value, FunctionType | ModuleType | type) else None

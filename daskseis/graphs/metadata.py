"""Facts about a lazy array that stay in the graph of whatever is made from it.

A note is a constant that no task uses, so Dask drops it before computing.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.highlevelgraph import HighLevelGraph

_PREFIX = "daskseis_note-"


@dataclass(frozen=True)
class Inputs:
    """The files and stores that an array reads: for each path or URL, its size and a stamp of its content."""

    stamps: dict[str, list[Any]]


class Reduction:
    """Marks a sum over inputs that its blocks share. Dask would hold the terms of all its blocks at once."""


class _Wrapped:
    """A note is for this process: a graph that is sent to a scheduler goes without."""

    def __init__(self, note: object = None) -> None:
        self.note = note

    def __reduce__(self) -> Any:
        return _Wrapped, ()


def layer(kind: type, array: str) -> str:
    """The name of the layer that holds an array's note of one class."""
    return f"{_PREFIX}{kind.__name__}-{array}"


def attach(array: Any, note: object) -> Any:
    """The same Dask array, carrying `note`. It holds one note of each class."""
    name = layer(type(note), array.name)
    graph = HighLevelGraph.merge(array.dask, HighLevelGraph({name: {name: _Wrapped(note)}}, {name: set()}))
    return type(array)(graph, array.name, array.chunks, meta=np.empty((0,) * array.ndim, array.dtype))


def find[N](collection: Any, kind: type[N]) -> list[N]:
    """The notes of one class behind a Dask array or an xarray object, in an order that runs share."""
    layers = getattr(collection.__dask_graph__(), "layers", {})
    names = sorted(name for name in layers if str(name).startswith(_PREFIX))
    return [note for name in names if isinstance(note := layers[name][name].note, kind)]


def inputs(collection: Any) -> dict[str, list[Any]]:
    """All `Inputs` behind a collection."""
    return dict(sorted(item for note in find(collection, Inputs) for item in note.stamps.items()))

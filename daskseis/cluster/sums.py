"""Partial sums, saved in the job's store as they are made, so that little work is ever lost.

A sum that is saved takes the place of those that it was added from. Tasks hand on its name rather than its
values, so it does not matter which workers die or retire.
"""

from __future__ import annotations

import functools
import hashlib
import io
import itertools
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskseis.errors import DaskseisError
from daskseis.graphs import folding
from daskseis.graphs.streaming import Sum, TaskPayload
from daskseis.io.store.checkpoint import Stage
from daskseis.io.store.locations import Location

# A sum is saved if it took this many seconds, and if saving adds at most 2% on storage that writes 200 MB/s.
_WORTH_SAVING, _BYTES_PER_SECOND = 10, 4e6
# Bytes of geometry and trace indices that a graph may carry. More reach the workers through the store.
_IN_THE_GRAPH = 2**22


class PartialSumStore:
    """The `Checkpointer` of one streamed sum of a job."""

    def __init__(self, stage: Stage, number: int, plan: Sum, send: bool) -> None:
        self.stage, self.folder = stage, stage.folder / "sums" / str(number)
        self.plan = _with_parcels_stored(plan, stage) if send else plan
        self._elapsed = [0, *itertools.accumulate(plan.seconds)]
        self._least = max(_WORTH_SAVING, plan.tile_bytes / _BYTES_PER_SECOND)
        self._there: set[str] = set()

    def tasks(self) -> dict[Any, Any]:
        """The sum's tasks, less those whose work is saved."""
        self._there = set(self.folder.stamps())
        return self.plan.tasks(self)

    def _names(self, tile: int, runs: Sequence[range]) -> list[str]:
        worth = (run for run in runs if self._elapsed[run.stop] - self._elapsed[run.start] >= self._least)
        return [f"{tile}-{run.start}-{run.stop}" for run in worth]

    def saved(self, tile: int, run: range) -> Callable[[], Any] | None:
        found = self._there.intersection(self._names(tile, [run]))
        return functools.partial(_read, self.folder / found.pop()) if found else None

    def wrap(self, tile: int, line: Sequence[range], function: Callable[..., Any]) -> Callable[..., Any]:
        own, above = self._names(tile, line[:1]), self._names(tile, line[1:])
        below = self._names(tile, folding.branches(line[0]) if len(line[0]) > 1 else ())
        return _Saving(function, self.stage, self.folder, own, above, below) if own or above else function

    def keep_only(self, tiles: set[int]) -> None:
        """Remove the sums of all other tiles."""
        for name in self.folder.stamps():
            if int(name.partition("-")[0]) not in tiles:
                (self.folder / name).remove()


@dataclass(frozen=True)
class _Saving:
    function: Callable[..., Any]
    stage: Stage
    folder: Location
    own: list[str]
    above: list[str]
    below: list[str]

    def __call__(self, *arguments: Any) -> Any:
        # Dask runs a task again if its worker is lost. By then its work may be part of a saved sum.
        for name in (*self.own, *self.above):
            if (self.folder / name).exists():
                return functools.partial(_read, self.folder / name) if name in self.own else None
        total = self.function(*arguments)
        if not self.own:
            return total
        buffer = io.BytesIO()
        np.savez(buffer, *total)
        self.stage.write(self.folder / self.own[0], buffer.getbuffer())
        for name in self.below:
            (self.folder / name).remove()
        return functools.partial(_read, self.folder / self.own[0])


def _read(file: Location) -> tuple[np.ndarray, ...]:
    if (data := file.read()) is None:
        raise FileNotFoundError(f"{file} was removed while the job ran.")
    try:
        with np.load(io.BytesIO(data)) as arrays:
            return tuple(arrays.values())
    except zipfile.BadZipFile, ValueError, EOFError:
        file.remove()
        raise OSError(f"{file} was damaged, and has been removed.") from None


def _with_parcels_stored(plan: Sum, stage: Stage) -> Sum:
    parcels: Any = plan.parcels
    if len(parcels[0].packed()) * len(parcels) <= _IN_THE_GRAPH:
        return plan
    stored = []
    for number, parcel in enumerate(parcels):
        data, file = parcel.packed(), stage.folder / "parcels" / f"{plan.name}-{number}"
        file.write(data, durable=False, through=stage.folder)
        stored.append(functools.partial(_loads, file, hashlib.sha256(data).digest()))
    return replace(plan, parcels=stored)


def _loads(file: Location, digest: bytes) -> Any:
    """A parcel is a pickle, so only the very bytes that the job wrote are opened."""
    data = file.read()
    if data is None or hashlib.sha256(data).digest() != digest:
        raise DaskseisError(f"{file} cannot be seen from a worker, or was changed while the job ran.")
    return TaskPayload(data)()

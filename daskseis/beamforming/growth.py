"""A beam made from the sums of an earlier one, and from the shots and velocities that those lack.

A shot is known by where its live traces are, and by a signature of their conditioned samples. So neither the
names of files nor the numbers of shots matter.
"""

from __future__ import annotations

import hashlib
from collections import Counter
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias

from daskseis.beamforming.frame import WEIGHT
from daskseis.beamforming.tasks import GRID, Beam
from daskseis.graphs import blocks, metadata
from daskseis.graphs.streaming import Sum
from daskseis.survey import DIMS, RECEIVER, SOURCE


def grown_sums(beam: Beam, old: Any, new: np.ndarray, lanes: np.ndarray) -> Any:
    """`Beam.sums` of all shots and velocities, from the `old` sums, the `new` shots, and `reusable` lanes."""
    shots, known, fresh = np.arange(len(beam.sources)), np.flatnonzero(lanes >= 0), np.flatnonzero(lanes < 0)
    parts = [beam.sums(shots, fresh)] if fresh.size else []
    if known.size:
        before = old[:, _index(lanes[known])]
        more = beam.sums(new, known) if new.size else None
        parts.insert(0, before if more is None else before.rechunk(more.chunks, method="tasks") + more)
    sums = da.concatenate(parts, axis=1)[:, _index(np.argsort(np.concatenate([known, fresh])))]
    tiles = beam.cut().tiles
    return sums.rechunk((-1, *(tiles[dim] for dim in GRID)), method="tasks")


def shot_names(beam: Beam) -> list[str]:
    """For each shot, a hash of its live traces' places and weights; repeats are numbered."""
    sources = np.column_stack([beam.stations[name].values for name in SOURCE])
    receivers = [*(beam.stations[name].values for name in RECEIVER), beam.receivers[..., WEIGHT]]
    seen: Counter[str] = Counter()
    names = []
    for shot, live in enumerate(beam.receivers[..., WEIGHT] > 0):
        places = np.concatenate([sources[shot], *(each[shot, live] for each in receivers)], dtype=np.float64)
        name = hashlib.sha256(places.tobytes()).hexdigest()[:12]
        names.append(f"{name}-{seen[name]}")
        seen[name] += 1
    return names


def places_among(names: list[str], old: list[str]) -> np.ndarray:
    """Where each name is among the old ones; -1 if it is new."""
    known = {name: place for place, name in enumerate(old)}
    return np.array([known.get(name, -1) for name in names], int)


def signatures_of(beam: Beam, shots: np.ndarray) -> Any:
    samples = xr.Variable(DIMS, beam.samples_of(shots))
    live = xr.Variable(DIMS[:2], beam.receivers[shots, :, WEIGHT] > 0)
    return blocks.map_blocks(
        _signature, ("shot", "part"), samples, live, name="signature", dtype=np.float64, sizes={"part": 3}
    )


def _signature(block: np.ndarray, live: np.ndarray) -> np.ndarray:
    """For each shot, the norm of its live samples and two sums of them, with weights of no pattern."""
    along_time = np.cos(np.outer(np.arange(block.shape[2]) ** 2, np.sqrt([2, 3])))
    found = np.zeros((len(block), 3))
    for shot, used in enumerate(live):
        traces = np.nan_to_num(block[shot, used].astype(np.float64), copy=False)
        found[shot] = np.linalg.norm(traces), *(np.cos(np.arange(len(traces)) ** 2) @ (traces @ along_time))
    return found


def reusable(wanted: list[str], old: list[str], batch: int) -> np.ndarray:
    """Where each velocity's sums are among the old; -1 if it is to be summed over all shots.

    Velocities are summed a batch at a time, on a table that the batch's slowest sets. So a batch that has
    changed is summed again, to equal a fresh sweep, unless the new velocities alone cost much less.
    """
    places = places_among(wanted, old)
    batches = [old[start : start + batch] for start in range(0, len(old), batch)]
    exact = np.array([wanted[n - n % batch :][:batch] in batches for n in range(len(wanted))])
    cost, least = (-(-np.count_nonzero(each) // batch) for each in (~exact, places < 0))
    return np.where(exact, places, -1) if least and cost <= least + 1 else places


def _index(places: np.ndarray) -> Any:
    """A slice where one will do, since it leaves the chunks as they are."""
    return slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places


def with_measure(result: Any, name: str, measure: Any) -> Any:
    """`result`, in whose graph the array `name` has the blocks of `measure`."""

    def replaced(array: xr.DataArray) -> xr.DataArray:
        if not blocks.is_lazy(array) or name not in array.data.dask.layers:
            return array
        data, graph = array.data, HighLevelGraph.merge(array.data.dask, measure.dask)
        aliases = {(name, *i): Alias((name, *i), (measure.name, *i)) for i in np.ndindex(measure.numblocks)}
        uses = {**graph.dependencies, name: {measure.name}}
        layers: dict[str, Any] = {**graph.layers, name: aliases}
        del layers[metadata.layer(Sum, name)]
        graph = HighLevelGraph(layers, {key: uses[key] for key in layers})
        return array.copy(
            data=da.Array(graph, data.name, data.chunks, meta=np.empty((0,) * data.ndim, data.dtype))
        )

    if isinstance(result, xr.DataArray):
        return replaced(result)
    return result.assign({key: replaced(each).variable for key, each in result.data_vars.items()})

"""A sweep that takes more shots or velocities later.

A beam is a sum over shots, so the store keeps the sums beside the scan. The next scan is an ordinary job,
whose graph adds the new shots to those sums, and the old store stays whole until that job has finished.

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
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias

from daskseis.beamforming.tasks import GRID, Beam
from daskseis.cluster import formats
from daskseis.cluster.checkpoint import Checkpoint
from daskseis.cluster.outputs import OVERWRITE, Output
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks, notes
from daskseis.graphs.streaming import Sum
from daskseis.io import stores
from daskseis.survey import DIMS, RECEIVER, SOURCE

_SUMS, _SIGNATURES = f"{stores.OWN}sums", f"{stores.OWN}signatures"
# Shots that are checked again although their files are unchanged, in case a step draws on the whole survey.
_PROBES = 2
# Signatures agree to this share of a shot's RMS sum, well above float32's rounding.
_SAME = 1e-5


def plan(
    output: Output, result: Any, settings: str | None = None, reads: Any = None, strict: bool = True
) -> tuple[Any, ...] | None:
    """The arguments for `Output.write` that bring the store up to `result`; None if it is there.

    `settings` stands for every step before the beam, and `reads` for their files. While these and the
    inputs stay the same, old shots are not read again. If `strict`, the lack of an old input is refused.
    """
    if formats.of(output.path) != "zarr":
        raise DaskseisError(f"{output.name}: only a Zarr store can grow. End its name in .zarr.")
    beams = notes.find(result, Beam) if isinstance(result, xr.DataArray | xr.Dataset) else []
    if len(beams) != 1:
        raise DaskseisError(
            "only a sweep can grow: one lazy result of beam_power, with shots='coherent' or 'incoherent'. "
            "For a survey in memory, use survey.chunk()."
        )
    (beam,), inputs = beams, notes.inputs(result) | (reads or {})
    medium, batch = beam.medium, beam.steering.batch
    each = (
        [medium[{"velocity": n}] for n in range(medium.sizes["velocity"])]
        if "velocity" in medium.dims
        else [medium]
    )
    growth: dict[str, Any] = {
        "grid": _grid(result, beam),
        "method": tokenize(beam.steering, beam.samples.shape[2], result.attrs.get("ground")),
        "settings": settings,
        "inputs": inputs,
        "shots": _shot_names(beam),
        "velocities": [tokenize(np.array(one.values))[:12] for one in each],
        "form": tokenize(sorted(result.data_vars) if isinstance(result, xr.Dataset) else None),
    }
    old, stored = _earlier(output, growth, strict)
    shots, speeds = np.arange(len(growth["shots"])), np.arange(len(each))
    places = _places(growth["shots"], old.get("shots", []))
    if old and not _are_unchanged(beam, growth, old, places, stored[_SIGNATURES].values):
        warn(f"shots in {output.name}, or the steps before the beam, have changed. All are summed again.")
        old, places = {}, _places(growth["shots"], [])
    lanes = _reusable(growth["velocities"], old.get("velocities", []), batch)
    new, known, fresh = shots[places < 0], speeds[lanes >= 0], speeds[lanes < 0]
    # A command makes its result in one way. In Python, the steps after the beam may have changed.
    if settings is not None and all(
        growth[key] == old.get(key) for key in ("shots", "velocities", "form", "inputs")
    ):
        return None
    if old:
        said = f"{new.size} new shot{'s' * (new.size != 1)} of {shots.size}"
        output.display.say(
            f"Growing {output.name}: {said}; {fresh.size} of {speeds.size} velocities for all."
        )

    parts = [beam.sums(shots, fresh)] if fresh.size else []
    if known.size:
        before = stored[_SUMS].data[:, _index(lanes[known])]
        more = beam.sums(new, known) if new.size else None
        parts.insert(0, before if more is None else before.rechunk(more.chunks, method="tasks") + more)
    sums = da.concatenate(parts, axis=1)[:, _index(np.argsort(np.concatenate([known, fresh])))]
    tiles = beam.cut().tiles
    sums = sums.rechunk((-1, *(tiles[dim] for dim in GRID)), method="tasks")
    signatures = [stored[_SIGNATURES].values[places[places >= 0]]] if old else []
    signatures += [_signatures(beam, new)] if new.size else []
    in_order = da.concatenate(signatures).rechunk(-1)[np.argsort(np.concatenate([shots[places >= 0], new]))]
    kept = {
        _SUMS: xr.Variable([f"{stores.OWN}{dim}" for dim in ("part", *GRID)], sums),
        _SIGNATURES: xr.Variable([f"{stores.OWN}shot", f"{stores.OWN}signature"], in_order.rechunk(-1)),
    }
    return (
        _with_measure(result, beam.name, beam.measure_of(sums)),
        kept,
        growth | {"steps": old.get("steps", [])},
    )


def _earlier(output: Output, growth: dict[str, Any], strict: bool) -> tuple[dict[str, Any], Any]:
    """The growth of the finished store, if this sweep can build on it, and its variables."""
    latest = Checkpoint.of(output.path)
    if latest.complete and latest.record.get("growth") and output.is_locked:
        output.deliver(latest)  # The last run was killed as it put its store in place.
    checkpoint = Checkpoint(output.path)
    old, problem = checkpoint.record.get("growth", {}), None
    if not old:
        problem = "was not made to grow" if checkpoint.record or formats.is_marked(output.path) else None
    elif differs := [
        key for key, value in old["grid"].items() if not _is_near(value, growth["grid"].get(key))
    ]:
        problem = f"holds a sweep with another {differs[0]}"
    elif None not in (old["settings"], growth["settings"]) and old["settings"] != growth["settings"]:
        problem = f"holds a sweep with other options ({old['settings'] or 'none'})"
    elif strict and not set(old["shots"]) <= set(growth["shots"]):
        lost = [path for path in old["inputs"] if path not in growth["inputs"]]
        if lost or not old["inputs"]:
            problem = (
                f"holds shots {f'from {lost[0]} ' if lost else ''}that this sweep lacks: give old and new"
            )
    if problem and not output.overwrite:
        raise DaskseisError(f"{output.name} {problem}. {OVERWRITE}")
    if problem or not old or not checkpoint.complete:
        return {}, None
    return old, stores.open_stored(output.path)


def _grid(result: Any, beam: Beam) -> dict[str, Any]:
    """What must stay as it is for the sums to be of any use."""
    axes = [axis for axis in (*"xyz", "easting", "northing") if axis in result.coords]
    return {axis: np.ravel(result[axis].values).tolist() for axis in axes} | {
        "size": [axis.size for axis in beam.axes.values()],
        "measure": [beam.steering.parts, beam.shots == "coherent"],
        "aperture": [min(beam.steering.aperture, np.finfo(np.float32).max.item())],
    }


def _is_near(old: list[float], new: list[float] | None) -> bool:
    """Equal but for rounding, which is small beside the axis's own length."""
    return (
        new is not None
        and len(old) == len(new)
        and np.allclose(old, new, 1e-12, 1e-7 * np.ptp(np.array(old, float)))
    )


def _shot_names(beam: Beam) -> list[str]:
    """For each shot, a hash of its live traces' places and weights; repeats are numbered."""
    sources = np.column_stack([beam.stations[name].values for name in SOURCE])
    receivers = [*(beam.stations[name].values for name in RECEIVER), beam.receivers[..., 3]]
    seen: Counter[str] = Counter()
    names = []
    for shot, live in enumerate(beam.receivers[..., 3] > 0):
        places = np.concatenate([sources[shot], *(each[shot, live] for each in receivers)], dtype=np.float64)
        name = hashlib.sha256(places.tobytes()).hexdigest()[:12]
        names.append(f"{name}-{seen[name]}")
        seen[name] += 1
    return names


def _places(names: list[str], old: list[str]) -> np.ndarray:
    """Where each name is among the old ones; -1 if it is new."""
    known = {name: place for place, name in enumerate(old)}
    return np.array([known.get(name, -1) for name in names], int)


def _are_unchanged(
    beam: Beam, growth: dict[str, Any], old: dict[str, Any], places: np.ndarray, signatures: Any
) -> bool:
    """Whether every shot in the sums is here, and would add the same again."""
    known = np.flatnonzero(places >= 0)
    if known.size < len(old["shots"]) or old["method"] != growth["method"]:
        return False
    same_files = all(growth["inputs"].get(path) == stamp for path, stamp in old["inputs"].items())
    if old["inputs"] and same_files and growth["settings"] is not None and old["settings"] is not None:
        # A new shot that repeats an old one may have taken its place.
        repeated = {growth["shots"][shot].partition("-")[0] for shot in np.flatnonzero(places < 0)}
        doubtful = [shot for shot in known if growth["shots"][shot].partition("-")[0] in repeated]
        live = known[signatures[places[known], 0] > 0]
        live = live if live.size else known
        known = np.union1d(doubtful, live[np.linspace(0, live.size - 1, _PROBES).astype(int)]).astype(int)
    now, then = _signatures(beam, known).compute(), signatures[places[known]]
    return bool((np.abs(now - then) <= _SAME * then[:, :1]).all())


def _signatures(beam: Beam, shots: np.ndarray) -> Any:
    samples = xr.Variable(DIMS, beam.samples_of(shots))
    live = xr.Variable(DIMS[:2], beam.receivers[shots, :, 3] > 0)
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


def _reusable(wanted: list[str], old: list[str], batch: int) -> np.ndarray:
    """Where each velocity's sums are among the old; -1 if it is to be summed over all shots.

    Velocities are summed a batch at a time, on a table that the batch's slowest sets. So a batch that has
    changed is summed again, to equal a fresh sweep, unless the new velocities alone cost much less.
    """
    places = _places(wanted, old)
    batches = [old[start : start + batch] for start in range(0, len(old), batch)]
    exact = np.array([wanted[n - n % batch :][:batch] in batches for n in range(len(wanted))])
    cost, least = (-(-np.count_nonzero(each) // batch) for each in (~exact, places < 0))
    return np.where(exact, places, -1) if least and cost <= least + 1 else places


def _index(places: np.ndarray) -> Any:
    """A slice where one will do, since it leaves the chunks as they are."""
    return slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places


def _with_measure(result: Any, name: str, measure: Any) -> Any:
    """`result`, in whose graph the array `name` has the blocks of `measure`."""

    def replaced(array: xr.DataArray) -> xr.DataArray:
        if not blocks.is_lazy(array) or name not in array.data.dask.layers:
            return array
        data, graph = array.data, HighLevelGraph.merge(array.data.dask, measure.dask)
        aliases = {(name, *i): Alias((name, *i), (measure.name, *i)) for i in np.ndindex(measure.numblocks)}
        uses = {**graph.dependencies, name: {measure.name}}
        layers = {**graph.layers, name: aliases}
        del layers[notes.layer(Sum, name)]
        graph = HighLevelGraph(layers, {key: uses[key] for key in layers})
        return array.copy(
            data=da.Array(graph, data.name, data.chunks, meta=np.empty((0,) * data.ndim, data.dtype))
        )

    if isinstance(result, xr.DataArray):
        return replaced(result)
    return result.assign({key: replaced(each).variable for key, each in result.data_vars.items()})

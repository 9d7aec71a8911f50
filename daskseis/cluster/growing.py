"""A sweep that takes more shots or velocities later.

A beam is a sum over shots, so the store keeps the sums beside the scan. The next scan is an ordinary job,
whose graph adds the new shots to those sums, and the old store stays whole until that job has finished.
"""

from __future__ import annotations

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from daskseis.beamforming.growth import (
    grown_sums,
    places_among,
    reusable,
    shot_names,
    signatures_of,
    with_measure,
)
from daskseis.beamforming.tasks import GRID, Beam
from daskseis.cluster import formats
from daskseis.cluster.outputs import OVERWRITE, Output
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import metadata
from daskseis.io.store import save_load
from daskseis.io.store.checkpoint import Checkpoint

_SUMS, _SIGNATURES = f"{save_load.OWN}sums", f"{save_load.OWN}signatures"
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
    beams = metadata.find(result, Beam) if isinstance(result, xr.DataArray | xr.Dataset) else []
    if len(beams) != 1:
        raise DaskseisError(
            "only a sweep can grow: one lazy result of beam_power, with shots='coherent' or 'incoherent'. "
            "For a survey in memory, use survey.chunk()."
        )
    (beam,), inputs = beams, metadata.inputs(result) | (reads or {})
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
        "shots": shot_names(beam),
        "velocities": [tokenize(np.array(one.values))[:12] for one in each],
        "form": tokenize(sorted(map(str, result.data_vars)) if isinstance(result, xr.Dataset) else None),
    }
    old, stored = _earlier(output, growth, strict)
    shots, speeds = np.arange(len(growth["shots"])), np.arange(len(each))
    places = places_among(growth["shots"], old.get("shots", []))
    if old and not _are_unchanged(beam, growth, old, places, stored[_SIGNATURES].values):
        warn(f"shots in {output.name}, or the steps before the beam, have changed. All are summed again.")
        old, places = {}, places_among(growth["shots"], [])
    lanes = reusable(growth["velocities"], old.get("velocities", []), batch)
    new, fresh = shots[places < 0], speeds[lanes < 0]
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

    sums = grown_sums(beam, stored[_SUMS].data if old else None, new, lanes)
    signatures = [stored[_SIGNATURES].values[places[places >= 0]]] if old else []
    signatures += [signatures_of(beam, new)] if new.size else []
    in_order = da.concatenate(signatures).rechunk(-1)[np.argsort(np.concatenate([shots[places >= 0], new]))]
    kept = {
        _SUMS: xr.Variable([f"{save_load.OWN}{dim}" for dim in ("part", *GRID)], sums),
        _SIGNATURES: xr.Variable([f"{save_load.OWN}shot", f"{save_load.OWN}signature"], in_order.rechunk(-1)),
    }
    return (
        with_measure(result, beam.name, beam.measure_of(sums)),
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
    return old, save_load.open_stored(output.path)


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
    now, then = signatures_of(beam, known).compute(), signatures[places[known]]
    return bool((np.abs(now - then) <= _SAME * then[:, :1]).all())

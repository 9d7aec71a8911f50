"""Beam power on a grid in depth."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes
from numpy.typing import ArrayLike

from daskseis import arguments, geometry, traveltimes
from daskseis.beamforming import measures
from daskseis.beamforming.frame import Frame, local_frame, require_reach, trace_weights
from daskseis.beamforming.sidelobes import Spread
from daskseis.beamforming.steering import Steering, ThroughModel, Uniform
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.labels import step
from daskseis.survey import DIMS, sampling, standard

_GRID = ("velocity", "x", "y", "z")
_SHORTEST_TASK, _LONGEST_TASK, _ENOUGH_TASKS = 0.1, 3.0, 16
_LONG_JOB, _ENOUGH_TILES = 10.0, 8
_CLUSTER_JOB, _CLUSTER_TASK = 3600.0, 1.0
_MOST_TASKS = 5_000_000
_PREPARE_COST = 2e-8
"""Rough seconds per sample that a task spends before it can start summing."""


@step
def beam_power(
    survey: xr.DataArray,
    *,
    velocity: Any,
    x: ArrayLike,
    z: ArrayLike,
    y: ArrayLike | None = None,
    measure: str = "power",
    shots: str = "coherent",
    aperture: float | None = None,
    weights: ArrayLike | None = None,
) -> xr.DataArray:
    """Treat each grid point p as a scatterer, and average the traces along its travel-time curve.

    The beam is b(p) = sum(w a(t)) / sum(w) over the live traces, where a is the analytic trace and
    t = (|source - p| + |p - receiver|) / v. Outside the record a trace is zero. After Azad (2012).

    Parameters
    ----------
    velocity
        One velocity in m/s; a list to sweep; or a model, which is a DataArray along x, y or z.
    x, y, z
        Grid axes in metres; z points down. With no `y`, x is distance along the survey's line.
    measure
        ``"power"`` is ``|b|^2``; ``"amplitude"`` is the real part of b; ``"semblance"`` is ``|b|^2`` over the
        mean of ``|a|^2``, from 0 to 1.
    shots
        ``"coherent"`` forms one beam from all traces; ``"incoherent"`` averages the measure of each shot's
        beam; ``"keep"`` returns the measure per shot.
    aperture
        Use only receivers within this horizontal distance of the point, in metres.
    weights
        The weights w: one per receiver, or per shot and receiver.

    Returns
    -------
    DataArray
        ``([shot], [velocity], x, [y], z)``; lazy if the survey is.

    Examples
    --------
    >>> import daskseis as ds
    >>> receivers, time = np.arange(0, 400, 10), np.arange(300) * 0.001
    >>> arrival = (150 + np.hypot(receivers - 200, 150)) / 3000
    >>> pulses = np.sinc((time - arrival[:, None]) * 150)
    >>> survey = ds.from_arrays(pulses, dt=0.001, source_x=200, receiver_x=receivers)
    >>> beam = beam_power(survey, velocity=3000, x=[150, 200, 250], z=[100, 150, 200], measure="amplitude")
    >>> round(float(beam.sel(x=200, z=150)), 2)
    1.0
    """
    survey = standard(survey)
    arguments.choice("measure", measure, measures.PARTS)
    arguments.choice("shots", shots, ("coherent", "incoherent", "keep"))
    reach = measures.reach(aperture)
    geometry.require_positions(survey, "beam_power")
    frame = local_frame(survey, x, y, z, trace_weights(survey, weights))
    settings = (*sampling(survey), measures.PARTS[measure], reach)

    steering: Steering
    labels: dict[str, Any] = {}
    if isinstance(velocity, xr.Dataset) or set(getattr(velocity, "dims", ())) & {"x", "y", "z", "time"}:
        grid: dict[str, Any] = {name: frame.coords.get(name) for name in "xyz"}
        medium, mesh = traveltimes.prepare_model(velocity, frame.stations(), origin=frame.origin, **grid)
        steering, speeds = ThroughModel(*settings, mesh), 1 / medium.values
    else:
        speeds = arguments.axis("velocity", velocity, above_zero=True)
        steering, medium = Uniform(*settings), xr.Variable("velocity", speeds)
        labels["velocity"] = speeds if np.ndim(velocity) else speeds[0]
    require_reach(survey, frame, (speeds.min(), speeds.max()), reach)

    single = {"y": y is None, "velocity": not labels or np.ndim(velocity) == 0}
    dims = ("shot",) * (shots == "keep") + tuple(dim for dim in _GRID if not single.get(dim))
    data = _sum_over_blocks(steering, survey, frame, medium, shots, dims)

    coords = labels | frame.coords
    if shots == "keep":
        coords |= {str(name): each.variable for name, each in survey.coords.items() if each.dims == ("shot",)}
    attrs: dict[str, Any] = measures.describe(survey, measure, "beam") | {"shots": shots}
    attrs["spread"] = Spread.sample(frame, shots == "coherent", reach, float(survey["time"][-1])).to_text()
    if shots == "incoherent":
        attrs["beams_averaged"] = int(survey["live"].values.any(axis=1).sum())
    return xr.DataArray(data, coords, dims, measure, attrs)


def _sum_over_blocks(
    steering: Steering,
    survey: xr.DataArray,
    frame: Frame,
    medium: xr.Variable,
    shots: str,
    dims: tuple[str, ...],
) -> Any:
    inputs = (
        survey.variable,
        xr.Variable(("shot", "xyz"), frame.sources),
        xr.Variable((*DIMS[:2], "xyzw"), frame.receivers),
        medium,
        *(xr.Variable(name, values) for name, values in frame.axes.items()),
    )
    chunks = _chunks(steering, survey, frame, medium, shots)
    options: dict[str, Any] = {"name": "beam_power", "chunks": chunks}
    without = tuple(axis for axis, dim in enumerate(_GRID) if dim not in dims)
    if shots == "keep":
        return blocks.map_blocks(steering.kept, dims, *inputs, without=without, **options)
    kernel, over = (steering.together, DIMS[:2]) if shots == "coherent" else (steering.averaged, DIMS[:1])
    finish = functools.partial(measures.finish, without=without)
    return blocks.sum_blocks(kernel, dims, *inputs, over=over, finish=finish, **options)


def _chunks(
    steering: Steering, survey: xr.DataArray, frame: Frame, medium: xr.Variable, shots: str
) -> dict[str, Any]:
    """Blocks that fit in memory and take a few seconds at most, and enough of them for several cores.

    They depend on the job and the block size alone, so that a job can be resumed on another cluster.
    """
    room = blocks.block_bytes() // 4
    shot_count, receivers, samples = survey.shape
    lengths = {name: values.size for name, values in frame.axes.items()}
    points, count = math.prod(lengths.values()), medium.sizes.get("velocity", 1)
    # Whole batches only, so that a velocity's neighbours in the vector lanes do not depend on the chunks.
    batches = max(1, min(room // steering.parts, 2**20) // (points * steering.batch))
    velocities = min(count, batches * steering.batch)
    per_point, per_trace = steering.costs(medium.values, velocities)
    per_trace += samples * _PREPARE_COST

    # Every tile reads and prepares its traces again, so tiles are large. A long job still gets several,
    # where that costs little: a tile is what is saved, and what the dashboard shows.
    spare = room / (steering.parts * velocities)
    given = survey.chunksizes.get("shot", (shot_count,))
    if (work := shot_count * receivers * points * per_point * count / velocities) > _LONG_JOB:
        # In a job for many workers, short tasks would make the scheduler the limit.
        least = _CLUSTER_TASK / (max(given) * receivers * per_point) if work > _CLUSTER_JOB else 0
        spare = min(spare, max(points / _ENOUGH_TILES, 6 * per_trace / per_point, least))
    chunks: dict[str, Any] = {"velocity": velocities}
    for name in "zyx":
        chunks[name] = blocks.even_chunks(lengths[name], spare ** (1 / 2 if name == "y" else 1))
        spare /= chunks[name][0]
    tile = np.prod([chunks[name][0] for name in "xyz"])
    per_trace += tile * per_point

    total = shot_count * receivers * per_trace * (points / tile) * (count / velocities)
    seconds = np.clip(total / _ENOUGH_TASKS, _SHORTEST_TASK, _LONGEST_TASK)
    # A prepared trace is up to four times its size, and its transform as large again.
    traces = max(1, int(min(seconds / per_trace, room / (2 * samples))))
    if shots == "keep":
        traces = min(traces, receivers * max(1, int(room // (tile * velocities))))
    if max(given) * receivers * 16 < min(traces, 1024):  # Tiny chunks: each would still fill a whole tile.
        given = (shot_count,)
    chunks["shot"] = tuple(part for size in given for part in blocks.even_chunks(size, traces // receivers))
    chunks["receiver"] = blocks.even_chunks(receivers, traces)
    tasks = -(-count // velocities) * math.prod(len(chunks[dim]) for dim in ("shot", "receiver", *"xyz"))
    if tasks == 1 and total > _SHORTEST_TASK / 2:  # Halves of the grid need no adding up, so they are cheap.
        chunks["x"] = blocks.even_chunks(lengths["x"], (lengths["x"] + 1) // 2)
    if tasks > _MOST_TASKS:
        raise DaskseisError(
            f"{count} velocities on {points:.3g} points make a scan of {format_bytes(4 * count * points)} in "
            f"{tasks:.3g} tasks, more than Dask can hold. Use a coarser grid, or sweep it in parts."
        )
    return chunks

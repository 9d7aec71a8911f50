"""A beam's direct sum, cut into Dask tasks."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from daskseis.beamforming import measures
from daskseis.beamforming.frame import Frame
from daskseis.beamforming.steering import Steering
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.survey import DIMS

GRID = ("velocity", "x", "y", "z")
_SHORTEST_TASK, _LONGEST_TASK, _ENOUGH_TASKS = 0.1, 3.0, 16
_LONG_JOB, _ENOUGH_TILES = 10.0, 8
_CLUSTER_JOB, _CLUSTER_TASK = 3600.0, 1.0
_MOST_TASKS = 5_000_000
_PREPARE_COST = 2e-8
"""Rough seconds per sample that a task spends before it can start summing."""


def sum_over_blocks(
    steering: Steering,
    survey: xr.DataArray,
    frame: Frame,
    medium: xr.Variable,
    shots: str,
    dims: tuple[str, ...],
) -> Any:
    """The measure, as a bare array with axes `dims`."""
    inputs = (
        survey.variable,
        xr.Variable(("shot", "xyz"), frame.sources),
        xr.Variable((*DIMS[:2], "xyzw"), frame.receivers),
        medium,
        *(xr.Variable(name, values) for name, values in frame.axes.items()),
    )
    chunks = _chunks(steering, survey, frame, medium, shots)
    options: dict[str, Any] = {"name": "beam_power", "chunks": chunks}
    without = tuple(axis for axis, dim in enumerate(GRID) if dim not in dims)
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

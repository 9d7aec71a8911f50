"""A beam's sum over the traces, cut into Dask tasks."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from daskseis.beamforming import measures
from daskseis.beamforming.frame import Frame
from daskseis.beamforming.steering import Steering
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks, metadata, streaming
from daskseis.survey import DIMS

GRID = ("velocity", "x", "y", "z")
# Seconds. A task outlasts the scheduler's work for it, and one call of a kernel outlasts adding its result.
_SHORTEST_TASK, _LONGEST_CALL, _LONGEST_TASK = 0.1, 3, 60
# Tasks enough for one machine, and for a cluster of some thousands of threads.
_FOR_A_MACHINE, _FOR_A_CLUSTER = 16, 4096
_LONG_JOB, _ENOUGH_TILES = 10, 8
_MOST_TASKS = 1_000_000
# Rough seconds per sample that a task spends before it can sum: to read and filter, and to resample.
_READ_COST, _PREPARE_COST = 1.5e-8, 2e-8


@dataclass(frozen=True)
class Beam:
    """What one beam sums. Its lazy result carries it as a note, so that a sweep can be grown."""

    steering: Steering
    samples: Any
    sources: np.ndarray
    receivers: np.ndarray
    medium: xr.Variable
    axes: dict[str, np.ndarray]
    shots: str
    dims: tuple[str, ...]
    stations: Any
    """The survey's coordinates."""
    name: str = ""
    """That of the array which `measure` made."""

    @classmethod
    def of(
        cls,
        steering: Steering,
        survey: xr.DataArray,
        frame: Frame,
        medium: xr.Variable,
        shots: str,
        dims: tuple[str, ...],
    ) -> Beam:
        """Describe the beam of a standard survey."""
        samples = survey.data if blocks.is_lazy(survey) else survey.values
        return cls(
            steering, samples, frame.sources, frame.receivers, medium, frame.axes, shots, dims, survey.coords
        )

    @property
    def _grid(self) -> list[xr.Variable]:
        return [self.medium, *(xr.Variable(name, values) for name, values in self.axes.items())]

    @property
    def _without(self) -> tuple[int, ...]:
        return tuple(axis for axis, dim in enumerate(GRID) if dim not in self.dims)

    def measure(self) -> Any:
        """The measure, as a bare array with axes `dims`."""
        if self.shots != "keep":
            data = self._sum(self.dims, functools.partial(measures.finish, without=self._without))
            return (
                data if isinstance(data, np.ndarray) else metadata.attach(data, replace(self, name=data.name))
            )
        cut, shots = self.cut(), getattr(self.samples, "chunks", [self.samples.shape[:1]])[0]
        shots = [self.samples.shape[0]] if max(shots) * _FOR_A_MACHINE < cut.shots else shots
        pieces = tuple(part for size in shots for part in blocks.even_chunks(size, cut.shots))
        return blocks.map_blocks(
            self.steering.kept,
            self.dims,
            xr.Variable(DIMS, self.samples),
            xr.Variable(("shot", "xyz"), self.sources),
            xr.Variable((*DIMS[:2], "xyzw"), self.receivers),
            *self._grid,
            name="beam_power",
            chunks={**cut.tiles, "shot": pieces},
            without=self._without,
        )

    def sums(self, shots: np.ndarray, velocities: np.ndarray) -> Any:
        """The sums (part, velocity, x, y, z) for these shots and velocities. The last part is the weight."""
        part = replace(self, medium=self.medium.isel(velocity=velocities, missing_dims="ignore"))
        if len(shots) < len(self.sources):
            tables = {"sources": self.sources[shots], "receivers": self.receivers[shots]}
            part = replace(part, samples=self.samples_of(shots), **tables)  # type: ignore[arg-type]
        parts = self.steering.parts if self.shots == "coherent" else 1
        return part._sum(("part", *GRID), _with_weight, {"part": parts + 1, "velocity": len(velocities)})

    def complex_mean(self) -> Any:
        """Return the mean of the analytic traces, as a bare array with axes `dims`."""
        sums = self.sums(np.arange(len(self.sources)), np.arange(self.medium.size))
        return blocks.map_blocks(
            _complex_mean,
            self.dims,
            xr.Variable(("part", *GRID), sums),
            name="complex_beam",
            dtype=np.complex64,
            without=self._without,
        )

    def samples_of(self, shots: np.ndarray) -> Any:
        """The samples of these shots, which are in rising order."""
        runs = np.split(shots, np.flatnonzero(np.diff(shots) > 1) + 1)
        return np.concatenate([self.samples[run[0] : run[-1] + 1] for run in runs])

    def measure_of(self, sums: Any) -> Any:
        """The `measure`, from lazy `sums` of all shots and velocities."""
        given = xr.Variable(("part", *GRID), sums)
        return blocks.map_blocks(_measure, self.dims, given, name="beam_measure", without=self._without)

    def _sum(self, dims: tuple[str, ...], finish: Any, sizes: dict[str, int] | None = None) -> Any:
        return streaming.streamed_sum(
            self.steering.together if self.shots == "coherent" else self.steering.averaged,
            self.samples,
            (self.sources, self.receivers),
            self._grid,
            dims=dims,
            cut=self.cut(),
            finish=finish,
            name="beam_power",
            sizes=sizes,
        )

    def cut(self) -> streaming.Partition:
        """Tiles that fit in memory, and tasks enough for as many cores as the job could use.

        They depend on the job and the block size alone, so that a job can be resumed on another cluster.
        """
        steering, room = self.steering, blocks.block_bytes() // 4
        shots, receivers, samples = self.samples.shape
        lengths = {name: values.size for name, values in self.axes.items()}
        points, count = math.prod(lengths.values()), self.medium.sizes.get("velocity", 1)
        # Whole batches only, so that a velocity's neighbours in the vector lanes do not depend on the chunks.
        batches = max(1, min(room // steering.parts, 2**20) // (points * steering.batch))
        velocities = min(count, batches * steering.batch)
        per_point, per_trace = steering.costs(self.medium.values, velocities)
        per_trace += samples * (_PREPARE_COST + _READ_COST * (not isinstance(self.samples, np.ndarray)))

        # Every tile reads and prepares its traces again, so tiles are large. A long job still gets several,
        # where that costs little: a tile is what the dashboard shows.
        spare = room / (steering.parts * velocities)
        if shots * receivers * points * per_point * count / velocities > _LONG_JOB:
            spare = min(spare, max(points / _ENOUGH_TILES, 6 * per_trace / per_point))
        tiles: dict[str, Any] = {"velocity": velocities}
        for name in "zyx":
            tiles[name] = blocks.even_chunks(lengths[name], spare ** (1 / 2 if name == "y" else 1))
            spare /= tiles[name][0]
        tile = math.prod(tiles[name][0] for name in "xyz")
        per_trace += tile * per_point
        count_of_tiles = -(-count // velocities) * math.prod(len(tiles[name]) for name in "xyz")

        total = shots * receivers * per_trace * (points / tile) * (count / velocities)
        call = min(max(total / _FOR_A_MACHINE, _SHORTEST_TASK), _LONGEST_CALL)
        # A prepared trace is up to four times its size, and its transform as large again.
        traces = max(1, int(min(call / per_trace, room / (2 * samples))))
        if (together := getattr(steering, "shots_at_once", 1)) > 1:
            traces = max(traces, int(min(together * receivers, 5 * room / (2 * samples))))
        if self.shots == "keep":
            traces = min(traces, receivers * max(1, int(room // (tile * velocities))))
        seconds = min(max(call, total / _FOR_A_CLUSTER), _LONGEST_TASK)
        if count_of_tiles == 1 and traces >= shots * receivers and total > _SHORTEST_TASK / 2:
            tiles["x"] = blocks.even_chunks(lengths["x"], (lengths["x"] + 1) // 2)  # These need no adding up.
        if (tasks := max(total / seconds, count_of_tiles)) > _MOST_TASKS:
            raise DaskseisError(
                f"{count} velocities on {points:.3g} points make {format_bytes(4 * count * points)} "
                f"in {tasks:.3g} tasks, more than Dask can hold. Use a coarser grid, or sweep it in parts."
            )
        return streaming.Partition(
            tiles,
            shots=max(1, traces // receivers),
            receivers=min(traces, receivers) if self.shots == "coherent" else receivers,
            trace_seconds=float(per_trace),
            task_seconds=float(seconds),
            tile_bytes=4 * steering.parts * velocities * tile,
        )


def _complex_mean(sums: np.ndarray, without: tuple[int, ...]) -> np.ndarray:
    real, imaginary, weight = sums
    return ((real + 1j * imaginary) / np.where(weight > 0, weight, np.float32(np.inf))).squeeze(without)


def _with_weight(sums: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.concatenate([sums, np.broadcast_to(weight, (1, *sums.shape[1:]))], dtype=np.float32)


def _measure(sums: np.ndarray, without: tuple[int, ...]) -> np.ndarray:
    return measures.finish(sums[:-1].copy(), sums[-1, 0, ..., :1], without)

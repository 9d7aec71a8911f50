"""The work of one `beam_power` task: a block of traces, steered at a tile of the grid.

The block methods take the samples, the frame's sources and receivers, the medium, and the tile's x, y and z.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from daskseis.beamforming import measures
from daskseis.beamforming.frame import WEIGHT, join
from daskseis.beamforming.kernels import beams
from daskseis.kernels import summation
from daskseis.kernels.simd import LANES
from daskseis.survey import usable

# Rough seconds on one core, per trace and point: for a batch of velocities, and for one velocity and part.
_BATCH_COST, _SINGLE_COST = 2.5e-9, 0.6e-9


@dataclass(frozen=True)
class Steering(ABC):
    """How traces are sampled, and what is summed."""

    t0: float
    dt: float
    parts: int
    aperture: float

    @property
    def batch(self) -> int:
        """How many velocities fill the vector lanes."""
        return 2 * LANES if self.parts == 1 else LANES

    @property
    def rate(self) -> float:
        """Prepared samples per second."""
        return measures.OVERSAMPLE / self.dt

    @abstractmethod
    def costs(self, medium: np.ndarray, velocities: int) -> tuple[float, float]:
        """Rough seconds per trace and point, and further seconds per trace, for so many velocities."""

    @abstractmethod
    def sums(
        self, rows: np.ndarray, traces: np.ndarray, columns: np.ndarray, *grid: np.ndarray
    ) -> np.ndarray:
        """The parts (part, velocity, ...) of prepared traces, given the medium, x, y and z."""

    def together(
        self, block: np.ndarray, sources: np.ndarray, receivers: np.ndarray, *grid: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Summed parts (part, velocity, x, y, z), and the summed weight (x, y, 1)."""
        _, x, y, z = grid
        samples, live = usable(block, receivers[..., WEIGHT] > 0)
        samples = samples.reshape(live.size, -1) if live.all() else samples[live]
        traces = join(sources, receivers)[live]
        columns = np.stack([np.repeat(x, y.size), np.tile(y, x.size)])
        samples, unit = measures.to_unit(samples) if self.parts == 3 else (samples, 1)
        rows = summation.prepare(samples, measures.OVERSAMPLE, analytic=self.parts > 1)
        sums = self.sums(rows, traces, columns, *grid).reshape(self.parts, -1, x.size, y.size, z.size)
        weight = beams.weight_within(traces, columns, self.aperture).reshape(x.size, y.size, 1)
        if self.parts == 3:
            traces[:, beams.WEIGHT] = measures.water_level(samples, traces[:, beams.WEIGHT])
            sums[2] += beams.weight_within(traces, columns, self.aperture).reshape(weight.shape)
            sums = measures.from_unit(sums, unit)
        return sums, weight

    def _each_shot(
        self, block: np.ndarray, sources: np.ndarray, receivers: np.ndarray, *grid: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for shot in range(len(block)):
            sums, weight = self.together(block[shot], sources[shot], receivers[shot], *grid)
            yield measures.finish(sums, weight), (weight > 0).astype(np.float32)

    def kept(self, *inputs: np.ndarray, without: tuple[int, ...]) -> np.ndarray:
        """Each shot's measure, less the axes `without`."""
        return np.stack([measure.squeeze(without) for measure, _ in self._each_shot(*inputs)])

    def averaged(self, *inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shots' measures summed as a single part, and how many shots reach each column."""
        shots = self._each_shot(*inputs)
        total, count = next(shots)
        for measure, reached in shots:
            total += measure
            count += reached
        return total[np.newaxis], count


@dataclass(frozen=True)
class Uniform(Steering):
    """Straight rays. The medium is the list of velocities."""

    def is_batched(self, speeds: np.ndarray) -> bool:
        """Whether a table pays: its length grows with the ratio of the velocities."""
        return bool(len(speeds) > self.batch // 8 and speeds.max() <= 8 * speeds.min())

    def costs(self, medium: np.ndarray, velocities: int) -> tuple[float, float]:
        if self.is_batched(medium[: self.batch]):
            return -(-velocities // self.batch) * _BATCH_COST, 0
        return velocities * self.parts * _SINGLE_COST, 0

    def sums(
        self, rows: np.ndarray, traces: np.ndarray, columns: np.ndarray, *grid: np.ndarray
    ) -> np.ndarray:
        return self.read(rows, self.rate, self.t0, traces, columns, grid[0], grid[3])

    def read(
        self,
        rows: np.ndarray,
        rate: float,
        t0: np.ndarray | float,
        traces: np.ndarray,
        columns: np.ndarray,
        speeds: np.ndarray,
        z: np.ndarray,
    ) -> np.ndarray:
        """`sums` (part, velocity, column, z) of rows with `rate` samples a second, which start at `t0`."""
        sums = np.zeros((self.parts, speeds.size, columns.shape[1], z.size), np.float32)
        for first in range(0, speeds.size, self.batch):
            batch = slice(first, first + self.batch)
            fill = beams.many_velocities if self.is_batched(speeds[batch]) else beams.each_velocity
            fill(sums[:, batch], rows, traces, columns, z, rate / speeds[batch], t0 * rate, self.aperture)
        return sums

"""Beam power on a grid in depth."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, blocks, geometry
from daskseis.beamforming import measures
from daskseis.beamforming.frame import Frame, join, local_frame, require_reach, trace_weights
from daskseis.beamforming.sidelobes import Spread
from daskseis.kernels import beams, summation
from daskseis.labels import step
from daskseis.survey import DIMS, sampling, standard, usable

# Rough seconds on one core, which size the tasks: per trace and point for a batch of velocities, the same
# for one velocity and part, and per sample that is prepared.
_BATCH_COST, _SINGLE_COST, _PREPARE_COST = 2.5e-9, 0.6e-9, 2e-8
_SHORTEST_TASK, _LONGEST_TASK, _ENOUGH_TASKS = 0.1, 3.0, 16


@step
def beam_power(
    survey: xr.DataArray,
    *,
    velocity: ArrayLike,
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
        One velocity in m/s, or a list to sweep.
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
    speeds = arguments.axis("velocity", velocity, above_zero=True)
    # The margin keeps a receiver that is exactly at the aperture inside it, whatever the rounding.
    reach = np.inf if aperture is None else arguments.positive("aperture", aperture) * (1 + 1e-5)
    geometry.require_positions(survey, "beam_power")
    frame = local_frame(survey, x, y, z, trace_weights(survey, weights))
    require_reach(survey, frame, (speeds.min(), speeds.max()), reach)

    beam = _Beam(*sampling(survey), measures.PARTS[measure], reach)
    data = _sum_over_blocks(beam, survey, frame, speeds, shots)

    dims = ("shot",) * (shots == "keep") + _GRID
    coords = {"velocity": speeds, **frame.coords}
    if shots == "keep":
        coords |= {name: each.variable for name, each in survey.coords.items() if each.dims == ("shot",)}
    attrs = measures.describe(survey, measure, "beam") | {"shots": shots}
    attrs["spread"] = Spread.sample(frame, shots == "coherent", reach).to_text()
    result = xr.DataArray(data, dims=dims, coords=coords, attrs=attrs).rename(measure)
    result = result.squeeze("y") if y is None else result
    return result.squeeze("velocity") if np.ndim(velocity) == 0 else result


_GRID = ("velocity", "x", "y", "z")


@dataclass(frozen=True)
class _Beam:
    """The sum for one block of traces and one tile of the grid."""

    t0: float
    dt: float
    parts: int
    aperture: float

    @property
    def batch(self) -> int:
        """How many velocities fill the vector lanes."""
        return 32 if self.parts == 1 else 16

    def is_batched(self, speeds: np.ndarray) -> bool:
        """Whether a table pays: its length grows with the ratio of the velocities."""
        return len(speeds) > self.batch // 8 and speeds.max() <= 8 * speeds.min()

    def together(
        self, block: np.ndarray, sources: np.ndarray, receivers: np.ndarray, *grid: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Summed parts (part, velocity, x, y, z), and the summed weight (x, y, 1)."""
        speeds, x, y, z = grid
        samples, live = usable(block, receivers[..., 3] > 0)
        samples, traces = samples[live], join(sources, receivers)[live]
        columns = np.stack([np.repeat(x, y.size), np.tile(y, x.size)])
        sums = np.zeros((self.parts, speeds.size, columns.shape[1], z.size), np.float32)
        rows = summation.prepare(samples, measures.OVERSAMPLE, analytic=self.parts > 1)
        rate, start = measures.OVERSAMPLE / self.dt, measures.OVERSAMPLE * self.t0 / self.dt
        where = (rows, traces, columns, np.array(z))
        for first in range(0, speeds.size, self.batch):
            batch = speeds[first : first + self.batch]
            if self.is_batched(batch):
                beams.many_velocities(sums, first, *where, rate / batch, start, self.aperture)
            else:
                for which, speed in enumerate(batch, first):
                    beams.one_velocity(sums, which, *where, rate / speed, start, self.aperture)
        weight = beams.weight_within(traces, columns, self.aperture)
        if self.parts == 3:
            traces[:, 6] = measures.water_level(samples, traces[:, 6])
            sums[2] += beams.weight_within(traces, columns, self.aperture)[:, np.newaxis]
        return sums.reshape(self.parts, -1, x.size, y.size, z.size), weight.reshape(x.size, y.size, 1)

    def _each(self, block: np.ndarray, sources: np.ndarray, receivers: np.ndarray, *grid: np.ndarray) -> Any:
        for shot in range(len(block)):
            sums, weight = self.together(block[shot], sources[shot], receivers[shot], *grid)
            yield measures.finish(sums, weight), np.float32(weight > 0)

    def kept(self, *inputs: np.ndarray) -> np.ndarray:
        """Each shot's measure."""
        return np.stack([measure for measure, _ in self._each(*inputs)])

    def averaged(self, *inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shots' measures summed as a single part, and how many shots reach each column."""
        shots = self._each(*inputs)
        total, count = next(shots)
        for measure, reached in shots:
            total += measure
            count += reached
        return total[np.newaxis], count


def _sum_over_blocks(beam: _Beam, survey: xr.DataArray, frame: Frame, speeds: np.ndarray, shots: str) -> Any:
    inputs = (
        survey.variable,
        xr.Variable(("shot", "xyz"), frame.sources),
        xr.Variable((*DIMS[:2], "xyzw"), frame.receivers),
        xr.Variable("velocity", speeds),
        *(xr.Variable(name, values) for name, values in frame.axes.items()),
    )
    options: dict[str, Any] = {"name": "beam_power", "chunks": _chunks(beam, survey, frame, speeds, shots)}
    if shots == "keep":
        return blocks.map_blocks(beam.kept, ("shot", *_GRID), *inputs, **options)
    kernel, over = (beam.together, DIMS[:2]) if shots == "coherent" else (beam.averaged, DIMS[:1])
    return blocks.sum_blocks(kernel, _GRID, *inputs, over=over, finish=measures.finish, **options)


def _chunks(
    beam: _Beam, survey: xr.DataArray, frame: Frame, speeds: np.ndarray, shots: str
) -> dict[str, Any]:
    """Blocks that fit in memory and take a few seconds at most, and enough of them for several cores.

    Tiles are as large as memory allows, since every tile reads and prepares its traces again.
    """
    room = blocks.block_bytes() / 4
    shot_count, receivers, samples = survey.shape
    lengths = {name: values.size for name, values in frame.axes.items()}
    points = int(np.prod(list(lengths.values())))
    # Whole batches only, so that a velocity's neighbours in the lanes do not depend on the chunks.
    velocities = min(
        speeds.size, beam.batch * max(1, min(room // beam.parts, 2**20) // (points * beam.batch))
    )
    chunks: dict[str, Any] = {"velocity": int(velocities)}
    spare = room / (beam.parts * velocities)
    for name in "zyx":
        chunks[name] = blocks.even_chunks(lengths[name], spare ** (1 / 2 if name == "y" else 1))
        spare /= chunks[name][0]
    tile = np.prod([chunks[name][0] for name in "xyz"])
    outputs = -(-speeds.size // velocities) * np.prod([len(chunks[name]) for name in "xyz"])

    batched = beam.is_batched(speeds[: beam.batch])
    per_point = (
        -(-velocities // beam.batch) * _BATCH_COST if batched else velocities * beam.parts * _SINGLE_COST
    )
    per_trace = tile * per_point + samples * _PREPARE_COST
    seconds = np.clip(
        shot_count * receivers * per_trace * outputs / _ENOUGH_TASKS, _SHORTEST_TASK, _LONGEST_TASK
    )
    # A prepared trace is up to four times its size, and its transform as large again.
    traces = max(1, int(min(seconds / per_trace, room / (2 * samples))))
    if shots == "keep":
        traces = min(traces, receivers * max(1, int(room // (tile * velocities))))
    given = survey.chunksizes.get("shot", (shot_count,))
    if max(given) * receivers * 16 < min(traces, 1024):  # Tiny chunks: each would still fill a whole tile.
        given = (shot_count,)
    chunks["shot"] = tuple(part for size in given for part in blocks.even_chunks(size, traces // receivers))
    chunks["receiver"] = blocks.even_chunks(receivers, traces)
    return chunks

"""Beam power against the position and time of a diffraction's apex."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, geometry
from daskseis.beamforming import measures
from daskseis.beamforming.frame import trace_weights
from daskseis.beamforming.kernels import apex
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.kernels import summation
from daskseis.kernels.simd import LANES
from daskseis.labels import step
from daskseis.survey import DIMS, RECEIVER, sampling, standard, usable

_SAMPLES_PER_TASK = 4e9
# The columns of a station after x, y and z.
_WEIGHT, _GROUND = 3, 4


@step
def apex_power(
    survey: xr.DataArray,
    *,
    velocity: ArrayLike,
    measure: str = "power",
    curve: str = "hyperbola",
    aperture: float | None = None,
    weights: ArrayLike | None = None,
    method: str | None = None,
    receiver_aperture: float | None = None,
) -> xr.DataArray:
    """Treat each sample as the apex of a diffraction, and average the traces along that curve (Azad 2012).

    On a shot record the source is taken to be above the scatterer, so that for an apex at (x0, t0)

        t = t0 / 2 + sqrt((t0 / 2)^2 + (x - x0)^2 / v^2).

    In a borehole x runs down the hole. A survey with one receiver per shot, at the source, is a stacked
    section, where t = sqrt(t0^2 + 4 (x - x0)^2 / v^2). Apex times before the shot give zero.

    On hills, t0 counts from the ground at the apex, and a trace that stands h higher has the scatterer that
    much further below it.

    Parameters
    ----------
    velocity
        One velocity in m/s, or a list to sweep.
    measure
        As in `beam_power`, or ``"absolute"`` for the size of the amplitude, which the thesis plots.
    method, curve
        Two names for the curve. ``"parabola"`` is the thesis' approximation t0 + (x - x0)^2 / (v^2 t0), or
        twice that moveout on a stacked section.
    receiver_aperture, aperture
        Two names for one limit: use only traces within this distance of the apex, in metres.
    weights
        One per receiver, or per shot and receiver.

    Returns
    -------
    DataArray
        ``([velocity], shot, receiver, time)``, with the survey's coordinates; lazy if the survey is.
    """
    survey = standard(survey)
    arguments.choice("measure", measure, [*measures.PARTS, "absolute"])
    curve = arguments.either(("curve", curve), ("method", method), "hyperbola")
    aperture = arguments.either(("aperture", aperture), ("receiver_aperture", receiver_aperture))
    arguments.choice("curve", curve, ("hyperbola", "parabola"))
    speeds = arguments.axis("velocity", velocity, above_zero=True)
    reach = measures.reach(aperture)
    geometry.require_positions(survey, "apex_power")
    stations = np.stack(
        [*(survey[name].values for name in RECEIVER), trace_weights(survey, weights)], axis=-1
    )
    arguments.velocities("velocity", speeds, survey)
    stacked = _is_stacked(survey, stations)

    beam = _ApexBeam(
        *sampling(survey), measures.PARTS.get(measure, 1), reach, 1 + stacked, curve == "parabola"
    )
    data = (_along_section if stacked else _within_shots)(beam, survey, _flattened(stations, stacked), speeds)

    coords = {"velocity": speeds, **survey.coords.variables}
    attrs = measures.describe(survey, measure, "apex")
    result = xr.DataArray(
        abs(data) if measure == "absolute" else data, coords, ("velocity", *DIMS), attrs=attrs
    )
    return (result.squeeze("velocity") if np.ndim(velocity) == 0 else result).rename(measure)


def _is_stacked(survey: xr.DataArray, stations: np.ndarray) -> bool:
    if survey.sizes["receiver"] > 1:
        return False
    live = survey["live"].values
    offset = geometry.distance(survey).values[live].max()
    if offset > np.ptp(stations[live][:, :3], axis=0).max() / live.sum() / 100:
        raise DaskseisError(
            "with one receiver per shot, apex_power needs a zero-offset section, but offsets reach "
            f"{offset:g} m. Use beam_power, which takes any geometry."
        )
    return True


def _flattened(stations: np.ndarray, stacked: bool) -> np.ndarray:
    """Stations with their z moved to a fifth column, except in spreads that run more down than across."""
    stations = np.concatenate([stations, np.zeros_like(stations[..., :1])], axis=-1)
    spreads = stations.swapaxes(0, 1) if stacked else stations
    live = spreads[..., _WEIGHT, np.newaxis] > 0
    extent = spreads.max(axis=1, where=live, initial=-np.inf) - spreads.min(
        axis=1, where=live, initial=np.inf
    )
    surface = extent[:, 2] <= np.hypot(extent[:, 0], extent[:, 1])
    spreads[surface, :, _GROUND] = spreads[surface, :, 2]
    spreads[surface, :, 2] = 0
    return stations


@dataclass(frozen=True)
class _ApexBeam:
    """The sum for one block. Stations are (trace, 5): x, y, z in a hole, weight, and z on the ground."""

    t0: float
    dt: float
    parts: int
    aperture: float
    legs: int
    parabola: bool

    def sums(
        self, block: np.ndarray, stations: np.ndarray, apexes: np.ndarray, speeds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Summed parts (part, velocity, apex, time), and the summed weight (apex, 1)."""
        samples, live = usable(block, stations[:, _WEIGHT] > 0)
        samples, unit = measures.to_unit(samples) if self.parts == 3 else (samples, 1)
        weights = (stations[:, _WEIGHT] * live).astype(np.float32)
        distance = np.sqrt(sum((apexes[:, np.newaxis, axis] - stations[:, axis]) ** 2 for axis in range(3)))
        shares = np.where(distance <= self.aperture, weights, np.float32(0))
        count, rate = samples.shape[-1], measures.OVERSAMPLE / self.dt
        times = np.arange(-(-count // LANES) * LANES, dtype=np.float32) * measures.OVERSAMPLE + self.t0 * rate
        curve = (times, self.t0 * rate, self.legs, self.parabola)
        rows = summation.prepare(samples, measures.OVERSAMPLE, analytic=self.parts > 1)
        lift = np.nan_to_num(apexes[:, np.newaxis, _GROUND] - stations[:, _GROUND]) * (shares > 0)
        # Relief that delays no trace by a hundredth of a sample is level ground.
        level = self.legs * np.abs(lift).max() < speeds.min() * self.dt / 100
        lattice = _lattice(stations, apexes) if self.parts < 3 and level else None
        sums = np.zeros((self.parts, len(speeds), len(apexes), times.size), np.float32)
        for which, speed in enumerate(speeds):
            if lattice is None:
                total = np.zeros((len(apexes), self.parts, times.size), np.float32)
                paths = (np.float32(each * (rate / speed)) for each in (distance, lift))
                apex.any_spacing(rows, *paths, shares, *curve, total)
                sums[:, which] = total.swapaxes(0, 1)
                continue
            spacing, first = lattice
            reach = int(min(self.aperture / spacing, abs(first) + len(stations) + len(apexes)))
            for part in range(self.parts):
                row = rows[:, part] * weights[:, np.newaxis]
                apex.even_spacing(row, spacing * rate / speed, first, reach, *curve, sums[part, which])
        if self.parts == 3:
            sums[2] += measures.water_level(samples, shares).sum(axis=1, keepdims=True)
            sums = measures.from_unit(sums, unit)
        sums[..., times < -1e-3] = 0
        return sums[..., :count], shares.sum(axis=1, keepdims=True)

    def shots(self, block: np.ndarray, stations: np.ndarray, speeds: np.ndarray) -> np.ndarray:
        """The measure (velocity, shot, receiver, time)."""
        each = zip(block, stations, stations, strict=True)
        return np.stack([measures.finish(*self.sums(*shot, speeds)) for shot in each], axis=1)


def _lattice(stations: np.ndarray, apexes: np.ndarray) -> tuple[float, int] | None:
    """The spacing, and the first apex's trace number, if traces and apexes are steps along one even line."""
    both = np.vstack([stations[:, :3], apexes[:, :3]])
    stride = (stations[-1, :3] - stations[0, :3]) / max(len(stations) - 1, 1)
    spacing = float(np.linalg.norm(stride))
    if not (spacing > 0 and np.isfinite(both).all()):
        return None
    first = round(float((apexes[0, :3] - both[0]) @ stride) / spacing**2)
    numbers = np.concatenate([np.arange(len(stations)), first + np.arange(len(apexes))])
    even = np.abs(both - both[0] - numbers[:, np.newaxis] * stride).max() <= 1e-5 * spacing
    return (spacing, first) if even else None


def _within_shots(beam: _ApexBeam, survey: xr.DataArray, stations: np.ndarray, speeds: np.ndarray) -> Any:
    shots, receivers, samples = survey.shape
    records = min(blocks.block_bytes() / 4, _SAMPLES_PER_TASK / receivers) / (
        beam.parts * receivers * samples
    )
    velocities = blocks.even_chunks(speeds.size, records)
    given = survey.chunksizes.get("shot", (shots,))
    longest = min(records / velocities[0], -(-shots // 8))
    return blocks.map_blocks(
        beam.shots,
        ("velocity", *DIMS),
        survey.variable,
        xr.Variable((*DIMS[:2], "column"), stations),
        xr.Variable("velocity", speeds),
        name="apex_power",
        whole=DIMS[1:],
        chunks={
            "velocity": velocities,
            "shot": tuple(n for size in given for n in blocks.even_chunks(size, longest)),
        },
    )


def _along_section(beam: _ApexBeam, survey: xr.DataArray, stations: np.ndarray, speeds: np.ndarray) -> Any:
    shots, _, samples = survey.shape
    room = blocks.block_bytes() / (4 * samples)
    traces, apexes = (
        blocks.even_chunks(shots, min(room / 4, 2048)),
        blocks.even_chunks(shots, min(room / 4, 512)),
    )
    velocities = min(room / apexes[0], _SAMPLES_PER_TASK / (traces[0] * apexes[0] * samples)) / beam.parts
    data = blocks.sum_blocks(
        beam.sums,
        ("velocity", "apex", "time"),
        survey.variable[:, 0],
        xr.Variable(("shot", "column"), stations[:, 0]),
        xr.Variable(("apex", "column"), stations[:, 0]),
        xr.Variable("velocity", speeds),
        over=["shot"],
        finish=measures.finish,
        name="apex_power",
        whole=["time"],
        chunks={"shot": traces, "apex": apexes, "velocity": blocks.even_chunks(speeds.size, velocities)},
    )
    return data[:, :, np.newaxis]

"""The velocities and the grid of the sweep, and the sweep itself, with reflectors turned down."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.beamforming import beam_power, grids, measures
from daskseis.beamforming.summed import Summed
from daskseis.errors import DaskseisError
from daskseis.finding.arrivals import LIGHT
from daskseis.finding.choices import Asked, Choices
from daskseis.finding.kernels import dips
from daskseis.finding.preparing import Prepared
from daskseis.finding.traces import some_shots
from daskseis.graphs import blocks

_CELLS_PER_WAVELENGTH = 8
"""An image holds two cycles to the wavelength, so this samples twice the dominant frequency."""
_STEP = 0.02
"""Between velocities. It changes the moveout of an echo by well under a quarter of a period."""
_AROUND_ARRIVAL, _AROUND_FOCUS = (0.9, 1.2), (0.8, 1.26)
"""Rock is mostly faster at depth than where a first arrival runs. One focus may be off either way."""
_POSSIBLE = {"radar": (LIGHT / 9, LIGHT), "elastic": (1200, 7500)}
"""From water to air; and from under the speed of sound in water to that in the fastest rock or metal."""
_FEW_SAMPLES = 2**18


@dataclass(frozen=True)
class Sweep:
    """Where and at which velocities the records are summed."""

    velocity: np.ndarray
    grid: dict[str, np.ndarray]
    period: float
    beam: dict[str, Any]

    @property
    def signed(self) -> bool:
        """Whether the beams have a sign, without which dips cannot be told apart."""
        plain = (
            self.beam.get("measure", "power") == "power" and self.beam.get("shots", "coherent") == "coherent"
        )
        return plain and min(self.grid["x"].size, self.grid["z"].size) > 1

    def scan(self, records: xr.DataArray) -> xr.DataArray:
        """Beam power without reflectors; lazy if the records are."""
        if not self.signed:
            return beam_power(records, velocity=self.velocity, **self.grid, **self.beam)
        return self._split(records, 0)

    def reflectors(self, records: xr.DataArray, velocity: float) -> xr.DataArray:
        """The power of the reflectors alone, at one velocity."""
        return replace(self, velocity=np.array([velocity]))._split(records, 1).isel(velocity=0)

    def _split(self, records: xr.DataArray, part: int) -> xr.DataArray:
        # A signed image must sample its wavelet, and fade out beyond the grid. So more is swept than is kept.
        wavelengths, fine, kept = self.velocity * self.period, dict(self.grid), {}
        for name in "xz":
            axis = self.grid[name]
            every = int(np.ceil((axis[1] - axis[0]) * _CELLS_PER_WAVELENGTH / wavelengths.min() / (1 + 1e-6)))
            step = np.ptp(axis) / (axis.size - 1) / every
            margin, count = int(wavelengths.max() / step), (axis.size - 1) * every + 1
            fine[name] = axis[0] + step * np.arange(-margin, count + margin)
            kept[name] = slice(margin, margin + count, every)
        image = beam_power(records, velocity=self.velocity, **fine, **self.beam | {"measure": "amplitude"})
        power = blocks.map_blocks(
            _part,
            image.dims,
            image.variable,
            image["velocity"].variable.to_base_variable(),
            name="split_by_dip",
            whole=["x", "z"],
            steps=tuple(float(fine[name][1] - fine[name][0]) for name in "xz"),
            period=self.period,
            rays=_rays(image),
            part=part,
        )
        result = (
            image.copy(data=power).assign_attrs(measures.describe(records, "power", "beam")).rename("power")
        )
        result.attrs["history"] += f"\nsplit_by_dip(keep={('bodies', 'reflectors')[part]!r})"
        return result.isel(kept).assign_coords(
            {name: result[name][kept[name]].copy(data=self.grid[name]) for name in "xz"}
        )


def _part(image: np.ndarray, velocity: np.ndarray, *, period: float, part: int, **options: Any) -> np.ndarray:
    maps = np.moveaxis(image, 1, -2)
    parts = [
        dips.split(each, wavelength=speed * period, **options)[part]
        for each, speed in zip(maps, velocity, strict=True)
    ]
    return np.moveaxis(np.array(parts), -2, 1)


def _rays(image: xr.DataArray) -> float:
    """The angle from z towards x of the line along which most rays reach the grid."""
    summed = Summed.of(image)
    assert summed is not None
    x, z = (np.quantile(image[name].values, [1 / 4, 1 / 2, 3 / 4]) for name in "xz")
    y = float(image["y"].mean()) if "y" in image.coords else 0
    points = np.array([[at_x, y, at_z, np.nan] for at_x in x for at_z in z])
    moments = sum(summed.moments(points)).sum(axis=0)  # type: ignore[union-attr]
    return float(np.arctan2(2 * moments[0, 2], moments[2, 2] - moments[0, 0]) / 2)


def choose(prepared: Prepared, asked: Asked, choices: Choices, around: float | None = None) -> Sweep:
    """The sweep for these records. `around` is a velocity that it must take in too."""
    if asked.velocity is not None:
        velocity = choices.given(
            "velocity", np.sort(arguments.axis("velocity", asked.velocity, above_zero=True))
        )
        arguments.velocities("velocity", velocity, prepared.records)
    else:
        if prepared.arrival:
            middle, (low, high) = arrival_velocity(prepared), _AROUND_ARRIVAL
            reason = f"around the first arrival's {middle:.4g} m/s"
        else:
            middle, (low, high) = _best_focus(prepared, asked), _AROUND_FOCUS
            reason = f"around {middle:.3g} m/s, which focuses best in a coarse sweep"
        step = grids.round_step(_STEP * middle, np.less_equal)
        ends = [low * middle, high * middle, *(np.multiply(around, _AROUND_FOCUS) if around else ())]
        velocity = grids.covering(min(ends), max(ends), step)
        choices.add("velocity", velocity, reason + ", and on past a peak at the end" * bool(around))
    grid = _grid(prepared, asked, velocity)
    for name, axis in grid.items():
        reasons = {"z": "as deep as a beam focuses, in steps of about an eighth of a wavelength"}
        choices.add(
            name,
            axis,
            "as given" if getattr(asked, name) is not None else reasons.get(name, "under the stations"),
        )
    return Sweep(velocity, grid, prepared.period, asked.beam)


def arrival_velocity(prepared: Prepared) -> float:
    """That of the rock in which the first arrival runs."""
    assert prepared.arrival is not None
    if prepared.statics is not None and "refractor_velocity" in prepared.statics:
        return float(prepared.statics["refractor_velocity"])
    return prepared.arrival.velocity


def _grid(prepared: Prepared, asked: Asked, velocity: np.ndarray) -> dict[str, np.ndarray]:
    given = {
        name: np.sort(arguments.axis(name, axis))
        for name in "xyz"
        if (axis := getattr(asked, name)) is not None
    }
    for name, axis in given.items():
        if axis.size > 2 and np.ptp(np.diff(axis)) > np.diff(axis).min() / 100:
            raise DaskseisError(f"{name} must be evenly spaced, so that reflectors can be told by their dip.")
    spans = grids.extent(prepared.records, float(velocity.min()))
    if ("y" in given) != ("y" in spans) and ("x" in given) != ("y" in given):
        raise DaskseisError("a 3-D grid needs both x and y (--x and --y), in survey coordinates.")
    if (start := float(prepared.records["time"][0])) > 0:  # A record that starts late misses what is shallow.
        (top, bottom), width = spans["z"], np.ptp(spans["x"])
        spans["z"] = (min(top + np.sqrt(max((velocity.min() * start / 2) ** 2 - width**2 / 4, 0)), (top + bottom) / 2), bottom)
    step = grids.round_step(velocity.min() * prepared.period / _CELLS_PER_WAVELENGTH, np.less_equal)
    axes = {name: grids.covering(*spans[name], step) for name in spans} | given
    return {name: axes[name] for name in "xyz" if name in axes}


def _best_focus(prepared: Prepared, asked: Asked) -> float:
    """The velocity, of all that are possible, that gathers the power into the fewest cells."""
    low, high = _POSSIBLE["radar" if prepared.kind == "radar" else "elastic"]
    section = prepared.records.sizes["receiver"] == 1
    records = prepared.records if section else some_shots(prepared.records, _FEW_SAMPLES)
    trials, heights = np.geomspace(low, high, int(np.log(high / low) / (4 * _STEP))), []
    for velocity in trials[:, np.newaxis]:
        grid = _grid(prepared, Asked(x=asked.x, y=asked.y), velocity)
        # Reflectors focus at the right velocity too, except on a section, where they only hide the points.
        if section:
            power = Sweep(velocity, grid, prepared.period, asked.beam).scan(records).values
        else:
            power = beam_power(records, velocity=velocity, **{name: axis[::2] for name, axis in grid.items()}).values
        power = power.astype(np.float64)
        heights.append(np.mean(power**2) / (np.mean(power) ** 2 or 1))
    return float(trials[np.argmax(heights)])

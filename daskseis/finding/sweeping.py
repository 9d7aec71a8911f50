"""The velocities and the grid of the sweep, and the sweep itself, with reflectors turned down."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.beamforming import beam_power, grids, tasks
from daskseis.errors import DaskseisError
from daskseis.finding.arrivals import FASTEST, LIGHT
from daskseis.finding.choices import Asked, Choices, rounded
from daskseis.finding.kernels import dips
from daskseis.finding.preparing import Prepared
from daskseis.finding.traces import some_shots
from daskseis.graphs import blocks, metadata
from daskseis.kernels.simd import LANES

_CELLS_PER_WAVELENGTH = 8
"""An image holds two cycles to the wavelength, so this samples twice the dominant frequency."""
_TRIAL_STEP = 0.1
"""Between the velocities of a coarse sweep, as a share."""
_AROUND_ARRIVAL, _AROUND_FOCUS = (0.9, 1.2), (0.8, 1.26)
"""Rock is mostly faster at depth than where a first arrival runs. One focus may be off either way."""
_POSSIBLE = {"radar": (LIGHT / 9, LIGHT), "elastic": (1200, FASTEST)}
"""From water to air; and from under the speed of sound in water to that in the fastest rock or metal."""
_ROUND = np.array([10, 12, 15, 20, 25, 30, 40, 50, 60, 80])
_FEW_SAMPLES = 2**18


@dataclass(frozen=True)
class Sweep:
    """Where and at which velocities the records are summed."""

    velocity: np.ndarray
    grid: dict[str, Any]
    period: float
    beam: dict[str, Any]

    @property
    def coherent(self) -> bool:
        """Whether the beams keep their phase, without which dips cannot be told apart."""
        plain = (
            self.beam.get("measure", "power") == "power" and self.beam.get("shots", "coherent") == "coherent"
        )
        return plain and min(self.grid["x"].size, self.grid["z"].size) > 1

    def scan(self, records: xr.DataArray) -> xr.DataArray:
        """Beam power without reflectors, still lazy."""
        if not self.coherent:
            return beam_power(records.chunk(), velocity=self.velocity, **self.grid, **self.beam)
        return self._split(records, False)

    def reflectors(self, records: xr.DataArray, velocity: float) -> xr.DataArray:
        """The power of the reflectors alone, at one velocity."""
        return replace(self, velocity=np.array([velocity]))._split(records, True).isel(velocity=0)

    def _split(self, records: xr.DataArray, reflectors: bool) -> xr.DataArray:
        # The image must sample its wavelet, and fade out beyond the grid. So more is swept than is kept.
        wavelengths, fine, kept = self.velocity * self.period, dict(self.grid), {}
        for name in "xz":
            axis = self.grid[name]
            every = int(np.ceil((axis[1] - axis[0]) * _CELLS_PER_WAVELENGTH / wavelengths.min() / (1 + 1e-6)))
            step = np.ptp(axis) / (axis.size - 1) / every
            margin, count = int(wavelengths.max() / step), (axis.size - 1) * every + 1
            fine[name] = axis[0] + step * np.arange(-margin, count + margin)
            kept[name] = slice(margin, margin + count, every)
        scan = beam_power(records.chunk(), velocity=self.velocity, **fine, **self.beam)
        (beam,) = (each for each in metadata.find(scan, tasks.Beam) if each.name == scan.data.name)
        sums = beam.sums(np.arange(records.sizes["shot"]), np.arange(self.velocity.size))
        power = blocks.map_blocks(
            _power,
            tasks.GRID,
            xr.Variable(("part", *tasks.GRID), sums),
            xr.Variable("velocity", wavelengths),
            name="split_by_dip",
            whole=["x", "z"],
            steps=tuple(float(fine[name][1] - fine[name][0]) for name in "xz"),
            reflectors=reflectors,
        )
        result = scan.copy(data=power if "y" in scan.dims else power[:, :, 0])
        result.attrs["history"] += f"\nsplit_by_dip(reflectors={reflectors})"
        return result.isel(kept).assign_coords(
            {name: result[name][kept[name]].copy(data=self.grid[name]) for name in "xz"}
        )


def _power(
    sums: np.ndarray, wavelengths: np.ndarray, *, steps: tuple[float, float], reflectors: bool
) -> np.ndarray:
    """From the real and imaginary sums and their weight, each (velocity, x, y, z)."""
    power = np.empty(sums.shape[1:], np.float32)
    for number, wavelength in enumerate(wavelengths):
        real, imaginary, weight = sums[:, number].transpose(0, 2, 1, 3)
        image = ((real + 1j * imaginary) / np.where(weight > 0, weight, np.inf)).astype(np.complex64)
        lines = dips.reflectors(image, steps, wavelength)
        power[number] = np.abs(lines if reflectors else image - lines).transpose(1, 0, 2) ** 2
    return power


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
        ends = [low * middle, high * middle, *(np.multiply(around, _AROUND_FOCUS) if around else ())]
        count = LANES * (2 if around else 1)  # So many are summed at once.
        step = rounded(np.ptp(ends) / (count - 1))
        velocity = step * (round(min(ends) / step) + np.arange(count))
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


def _grid(prepared: Prepared, asked: Asked, velocity: np.ndarray) -> dict[str, Any]:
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
        spans["z"] = (
            min(top + np.sqrt(max((velocity.min() * start / 2) ** 2 - width**2 / 4, 0)), (top + bottom) / 2),
            bottom,
        )
    finest = velocity.min() * prepared.period / _CELLS_PER_WAVELENGTH
    steps = _ROUND * 10 ** np.floor(np.log10(finest) - 1)
    step = steps[steps <= finest].max(initial=steps[0])
    # Dips are told along x and z, so y need only follow the beam's width.
    axes = {name: grids.covering(*spans[name], step * (2 if name == "y" else 1)) for name in spans} | given
    return {name: axes[name] for name in "xyz" if name in axes}


def _best_focus(prepared: Prepared, asked: Asked) -> float:
    """The velocity, of all that are possible, that gathers the power into the fewest cells."""
    low, high = _POSSIBLE["radar" if prepared.kind == "radar" else "elastic"]
    section = prepared.records.sizes["receiver"] == 1
    records = prepared.records if section else some_shots(prepared.records, _FEW_SAMPLES)
    trials, heights = np.geomspace(low, high, int(np.log(high / low) / _TRIAL_STEP)), []
    for velocity in trials[:, np.newaxis]:
        grid = _grid(prepared, Asked(x=asked.x, y=asked.y), velocity)
        grid = {name: axis[::2] for name, axis in grid.items()}
        try:
            whole = beam_power(records, velocity=velocity, **grid).values.astype(np.float64)
        except DaskseisError:  # At this velocity, the record holds no echo from the grid.
            whole = np.zeros(1)
        # Reflectors focus at the right velocity too, except on a section, where they only hide the points.
        points = (
            Sweep(velocity, grid, prepared.period, {}).scan(records).values
            if prepared.kind == "section" and whole.any()
            else whole
        )
        heights.append(np.mean((points / (whole.mean() or 1)) ** 2))
    return float(trials[np.argmax(heights)])

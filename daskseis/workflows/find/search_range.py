"""The velocities and the grid of the sweep, and the velocity that is expected at each place."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments, physics, units
from daskseis.beamforming import grids
from daskseis.errors import DaskseisError, warn
from daskseis.kernels.simd import LANES
from daskseis.workflows.find.choices import Choices, FindOptions, rounded
from daskseis.workflows.find.near_surface import Blocks
from daskseis.workflows.find.preparation import Prepared
from daskseis.workflows.find.sweep import CELLS_PER_WAVELENGTH, CrossLine, Sweep
from daskseis.workflows.find.traces import some_shots, stations

_AROUND_ARRIVAL, _AROUND_FOCUS = (0.9, 1.2), (0.8, 1.26)
"""Rock is mostly faster at depth than where a first arrival runs. One focus may be off either way."""
FEW_SHOTS, _IMPOSTORS = 2, (0.78, 1.6)
"""To so few shots, a plane reflector is a point in rock that is 1.4 times as fast, and a wave that left
as S is a point in slower rock. The sweep takes those in, so that they can be recognised."""
_GRADIENT = 0.8
"""In m/s for each metre of depth: about the steepest that sediments keep up for long."""
_BELOW_REFRACTOR, _SPREAD = 1.02, 0.06
"""Under the weathered rock in which a head wave runs, rock is this much faster, give or take this share."""
_OTHER_ROCK = 1.5
"""A branch of the first breaks that is this many times as fast is more than a gradient or a contact."""
_VELOCITY_STEP, _TRIAL_STEP = 0.03, 0.1
"""The greatest share between the velocities of the sweep, and the share between those of a coarse one."""
_POSSIBLE = {
    "radar": (physics.LIGHT / 9, physics.LIGHT / 1.3),
    "elastic": (1200, 1.15 * physics.FASTEST_ROCK),
}
"""From water to dry snow; and from under the speed of sound in water to that in the fastest rock or metal."""
_USUAL = {"radar": physics.LIGHT / 3, "elastic": 3000}
_FOCUSED = 20
"""The contrast from which a coarse sweep is taken to have focused a diffraction."""
_ROUND = np.array([10, 12, 15, 20, 25, 30, 40, 50, 60, 80])
_FEW_SAMPLES, _FEW_TRACES, _FEW_CELLS = 2**18, 1200, 2**17
_WIDEST_ANGLE = np.radians(60)


@dataclass(frozen=True)
class ExpectedVelocity:
    """The RMS velocity that the first arrival leads one to expect above a point."""

    bedrock: float
    blocks: Blocks | None

    @classmethod
    def of(cls, prepared: Prepared, sweep: Sweep) -> ExpectedVelocity | None:
        """Return None if there is no first arrival, or if the sweep was told to look elsewhere."""
        bedrock = prepared.near_surface.bedrock_velocity(prepared.arrival)
        if bedrock is None or not sweep.velocity[0] * (1 - 2 * _SPREAD) < bedrock < sweep.velocity[-1]:
            return None
        return cls(bedrock, prepared.near_surface.blocks if sweep.on_line else None)

    def at(self, x: float, depth: float) -> tuple[float, float]:
        """Return the velocity, and the standard deviation of its logarithm."""
        bedrock, spread = self.bedrock, _SPREAD
        if self.blocks is not None:
            bedrock = 1 / float(self.blocks.mean_slowness(x - depth, x + depth))
            spread += float(np.ptp(np.log(self.blocks.slowness))) / 2
        rise = _greatest_rise(2 * max(depth, 0) / bedrock) / 2
        return _BELOW_REFRACTOR * bedrock * np.exp(rise), spread + rise


def _greatest_rise(time: float) -> float:
    """Return the log of RMS over surface velocity at a two-way `time`, under the steepest gradient."""
    return _GRADIENT * time / 4


def choose(
    prepared: Prepared, records: xr.DataArray, options: FindOptions, choices: Choices, around: list[float]
) -> Sweep:
    """Return the sweep for some cleaned `records`. `around` are further velocities that it must take in."""
    if options.velocity is not None:
        velocity = choices.given(
            "velocity", np.sort(arguments.axis("velocity", options.velocity, above_zero=True))
        )
        arguments.velocities("velocity", velocity, records)
    else:
        ends, reason = _velocity_range(prepared, records, options)
        ends += np.outer(around, _AROUND_FOCUS).ravel().tolist()
        # What focuses faster than any ground is a radar's echo from something in the air.
        fastest = _POSSIBLE["radar"][1] if prepared.kind == "radar" else physics.FASTEST_SOUND
        ends = np.minimum(ends, fastest).tolist()
        count = LANES * max(round(np.ptp(ends) / min(ends) / _VELOCITY_STEP / LANES), 1)  # Summed at once.
        step = rounded(np.ptp(ends) / (count - 1))
        velocity = step * (round(min(ends) / step) + np.arange(count))
        reason += ", and on past a peak at the end" if around else ""
        if prepared.kind == "radar":
            reason = f"{units.speed(velocity[0])} to {units.speed(velocity[-1])}, {reason}"
        choices.add("velocity", velocity, reason)
    grid = _grid(records, prepared.period, options, velocity)
    reasons = {"z": "as deep as a beam focuses, in steps of about an eighth of a wavelength"}
    for name, axis in grid.items():
        chosen = reasons.get(name, "under the stations")
        choices.add(name, axis, chosen if getattr(options, name) is None else "as given")
    # A grid over a tunnel is lit from below.
    from_above = prepared.from_above and grid["z"][-1] > np.nanmin(records["receiver_z"].values)
    sweep = Sweep(velocity, grid, prepared.period, options.beam, bool(from_above))
    if sweep.on_line and sweep.coherent and from_above:
        sweep = replace(sweep, cross_line=_cross_line(records, velocity[0] * prepared.period, choices))
    return sweep


def host_velocity(prepared: Prepared, records: xr.DataArray, options: FindOptions) -> tuple[float, str]:
    """Return the velocity of the ground before any target is known, and where that comes from."""
    if bedrock := prepared.near_surface.bedrock_velocity(prepared.arrival):
        return bedrock, f"the bedrock's {units.speed(bedrock)}"
    wave = "radar" if prepared.kind == "radar" else "elastic"
    if focus := _best_focus(prepared, records, options, _POSSIBLE[wave]):
        return focus, f"{units.speed(focus)}, which focuses best in a coarse sweep"
    usual = _USUAL[wave]
    return usual, f"{units.speed(usual)}, which is assumed, as nothing focuses in a coarse sweep"


def deepest_in_range(prepared: Prepared, sweep: Sweep) -> float:
    """Return the depth below which a deeper refractor makes the ground faster than the sweep, and warn of it.

    Most first breaks then run in a thick cover, which has been taken for the bedrock.
    """
    arrival, upper = prepared.arrival, prepared.near_surface.bedrock_velocity(prepared.arrival)
    if arrival is None or upper is None or arrival.muted or not sweep.from_above:
        return np.inf
    lower, intercept = arrival.farthest_branch(prepared.edited) or (0, 0)
    fastest, delay = max(sweep.velocity[-1], upper), intercept - arrival.intercept
    if lower <= max(fastest, _OTHER_ROCK * upper) or delay <= 0:
        return np.inf
    thickness = delay / 2 / np.sqrt(upper**-2 - lower**-2)
    # Dix's equation, solved for the time in the lower layer at which the RMS velocity is the fastest swept.
    time = thickness / upper * (fastest**2 - upper**2) / (lower**2 - fastest**2)
    depth = rounded(thickness + lower * time)
    warn(
        f"the first breaks at the longest offsets show rock of {units.speed(rounded(lower, 3))} about "
        f"{rounded(thickness):g} m down, under ground of {units.speed(rounded(upper, 3))}. The sweep does "
        f"not reach that, so it is blind below {depth:g} m. To search the rock, sweep through this "
        "cover, with cover= in beam_power (or daskseis sweep --cover)."
    )
    return depth


def _velocity_range(
    prepared: Prepared, records: xr.DataArray, options: FindOptions
) -> tuple[list[float], str]:
    middle, origin = host_velocity(prepared, records, options)
    if prepared.arrival is None:
        return [middle * factor for factor in _AROUND_FOCUS], f"around {origin}"
    blocks = prepared.near_surface.blocks
    speeds = np.array([middle]) if blocks is None else 1 / blocks.slowness
    top, bottom = grids.extent(records, middle)["z"]
    bottom = bottom if options.z is None else arguments.numbers("z", options.z).max()
    time = min(2 * (bottom - top) / middle, float(records["time"][-1]))
    rise = max(_AROUND_ARRIVAL[1], np.exp(_greatest_rise(time)))
    if records["live"].values.any(axis=1).sum() <= FEW_SHOTS:
        reason = f"around {origin}, and far enough for reflections and converted waves to focus apart"
        slower, faster = _IMPOSTORS[0], _IMPOSTORS[1] * rise / _AROUND_ARRIVAL[1]
    else:
        reason = f"from just under {origin}, rising with depth"
        slower, faster = _AROUND_ARRIVAL[0], rise
    return [slower * speeds.min(), faster * speeds.max()], reason


def _grid(records: xr.DataArray, period: float, options: FindOptions, velocity: np.ndarray) -> dict[str, Any]:
    given = {
        name: np.sort(arguments.axis(name, axis))
        for name in "xyz"
        if (axis := getattr(options, name)) is not None
    }
    for name, axis in given.items():
        if axis.size > 2 and np.ptp(np.diff(axis)) > np.diff(axis).min() / 100:
            raise DaskseisError(f"{name} must be evenly spaced, so that reflectors can be told by their dip.")
    spans = grids.extent(records, float(np.quantile(velocity, 1 / 4)))
    if ("y" in given) != ("y" in spans) and ("x" in given) != ("y" in given):
        raise DaskseisError("a 3-D grid needs both x and y (--x and --y), in survey coordinates.")
    if (start := float(records["time"][0])) > 0:  # A record that starts late misses what is shallow.
        (top, bottom), width = spans["z"], np.ptp(spans["x"])
        shallowest = np.sqrt(max((velocity.min() * start / 2) ** 2 - width**2 / 4, 0))
        spans["z"] = (min(top + shallowest, (top + bottom) / 2), bottom)
    if "y" in spans:  # A strip, such as a winding line, also lights the ground to either side.
        for name, other in ("xy", "yx"):
            lacking = max(np.ptp(spans[other]) / 2 - np.ptp(spans[name]), 0)
            spans[name] = (spans[name][0] - lacking / 2, spans[name][1] + lacking / 2)
    finest = velocity.min() * period / CELLS_PER_WAVELENGTH
    steps = _ROUND * 10 ** np.floor(np.log10(finest) - 1)
    step = steps[steps <= finest].max(initial=steps[0])
    # Dips are told along x and z, so y need only follow the beam's width.
    axes = {name: grids.covering(*spans[name], step * (2 if name == "y" else 1)) for name in spans} | given
    return {name: axes[name] for name in "xyz" if name in axes}


def _cross_line(records: xr.DataArray, wavelength: float, choices: Choices) -> CrossLine | None:
    """Return the planes to search across the line; None if it is too straight to tell its sides apart."""
    live = records["live"].values
    sources, receivers = (end[live] for end in stations(records, on_line=True))
    # Turning the plane changes a path by the sine of the angle, times how far its two ends lie off the line.
    radians = 2 * np.pi * np.std(sources[:, 1] + receivers[:, 1]) / wavelength
    if radians < 0.05:
        return None
    # Half way between two planes, the phases are then half a radian out.
    count = round(np.sin(_WIDEST_ANGLE) * radians)
    angles = np.arcsin(np.sin(_WIDEST_ANGLE) * np.arange(-count, count + 1) / (count + 0.5))
    if count:
        reason = "the line is crooked, so a body beside it focuses in a plane that slants"
        choices.add("cross_line", None, reason, f"{angles.size} planes")
    return CrossLine(angles, float(receivers[:, 2].mean()))


def _best_focus(
    prepared: Prepared, records: xr.DataArray, options: FindOptions, possible: tuple[float, float]
) -> float | None:
    """Return the velocity, of all that are possible, at which diffractions are brightest; None if none is."""
    section = records.sizes["receiver"] == 1
    records = _liveliest_stretch(records) if section else some_shots(records, _FEW_SAMPLES)
    trials = np.geomspace(*possible, int(np.log(possible[1] / possible[0]) / _TRIAL_STEP))
    heights, contrasts = np.zeros((2, trials.size))
    for number, velocity in enumerate(trials):
        where = FindOptions() if section else FindOptions(x=options.x, y=options.y)
        grid = _grid(records, prepared.period, where, np.array([velocity]))
        if "y" in grid:
            grid["y"] = grid["y"][:: -(-grid["y"].size // 8)]
        if section:  # What is shallow focuses most sharply.
            grid["z"] = grid["z"][: max(_FEW_CELLS // grid["x"].size, 8 * CELLS_PER_WAVELENGTH)]
        try:
            image = Sweep(trials, grid, prepared.period, {}, prepared.from_above).image(records, velocity)
        except DaskseisError:  # At this velocity, the record holds nothing from the grid.
            continue
        if section:  # Every reflector is cut off at the ends, and diffracts there.
            margin = min(CELLS_PER_WAVELENGTH, image.sizes["x"] // 4)
            image = image.isel(x=slice(margin, image.sizes["x"] - margin))
        # The first factor is high where any event focuses, and the second only where diffractions do.
        power = image["real"].values.astype(np.float64) ** 2 + image["imaginary"].values ** 2
        peakedness = np.sqrt(np.mean(power**2)) / (power.mean() or 1)
        heights[number] = peakedness * np.sqrt(np.mean(image["contrast"].values.clip(0) ** 2))
        contrasts[number] = image["contrast"].max()
    best = int(heights.argmax())
    if section and contrasts[best] <= _FOCUSED:  # A few weak diffractions show only in the highest peak.
        best = int(contrasts.argmax())
    return float(trials[best]) if contrasts[best] > _FOCUSED or not section else None


def _liveliest_stretch(section: xr.DataArray) -> xr.DataArray:
    """Return the run of a section's traces that differ most from their neighbours, as diffractions do."""
    if section.sizes["shot"] <= _FEW_TRACES:
        return section.compute()
    change = (section.diff("shot") ** 2).sum(["receiver", "time"]).values.astype(np.float64)
    totals = np.cumsum(np.r_[0, np.minimum(change, np.quantile(change, 0.99))])
    first = int(np.argmax(totals[_FEW_TRACES:] - totals[:-_FEW_TRACES]))
    return section.isel(shot=slice(first, first + _FEW_TRACES)).compute()

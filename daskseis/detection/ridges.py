"""Following a peak through the velocities of a scan, and measuring it where it focuses best."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.signal
import xarray as xr

from daskseis.beamforming.acquisition import VELOCITY
from daskseis.detection import segments
from daskseis.detection.kernels import peaks
from daskseis.detection.kernels.background import local_level
from daskseis.detection.kernels.dips import LONGEST_BODY
from daskseis.detection.scan_peaks import AXES, WIDTHS, in_metres
from daskseis.detection.segments import Segment
from daskseis.kernels import signals

_FOLLOWED = 0.3
"""Wavelengths from its expected place, within which a peak is sought at the next velocity."""
_EDGE, _WHITENED_EDGE = 0.45, 0.3
"""A body ends where its image falls to this share of its peak amplitude. Whitening attenuates the flash off a
lens' face more than the diffractions from its tips, so the second holds for whitened records."""
_ABOVE_NOISE = 1.45
"""It also ends at this multiple of the noise's RMS amplitude, which one sample of noise in twenty reaches."""
_POOLED = 0.45
"""Wavelengths along the rays, to either side, over which the power of a lens' top and base is averaged."""
_WING = 0.25
"""Wavelengths from a body, at which the wings of its image have half its amplitude."""
_REACH = LONGEST_BODY + 2
_LEVEL_RIDGE = 0.7
"""A peak that keeps this share of its power from an end of the velocity range to the middle, as one within a
wavelength of the stations may, is in focus throughout."""
_RIVAL = 0.5
"""Wrong statics or a contact split a ridge. A summit with this share of the power may be the true one."""
RESOLVED = 1.4
"""Wavelengths. A shorter image has no dip that can be told."""
THICKNESS = 0.6
"""Wavelengths to either side of a body's axis, within which its top and base may image apart."""


@dataclass(frozen=True)
class Outline:
    """A body as one velocity's map shows it."""

    segment: Segment
    """Its axis, through the centroid of its image."""
    peak: np.ndarray
    """x, y and z of its brightest cell."""
    measures: dict[str, float]
    """That cell's ``power``, its widths and its ``sidelobe_ratio``."""

    def moved(self, move: np.ndarray) -> Outline:
        """Return the outline so many metres further along x, y and z."""
        return Outline(
            replace(self.segment, centre=self.segment.centre + move), self.peak + move, self.measures
        )


@dataclass(frozen=True)
class BestVelocity:
    """The likeliest velocity of a body, given its ridge and what was expected."""

    value: float
    nearest: int
    """The number of the scan's map that is nearest to it."""
    spread: float
    """The standard deviation of log velocity before the sweep: infinite if unknown, and zero if given."""
    misfit: float
    """How many of those the velocity at which the body is brightest lies from the expected one."""
    at_end: bool
    """Whether the body is still gaining at an end of the range."""
    doubt: float
    """The error of its logarithm where the ridge is level, has several summits, or falls between the maps."""


def best_velocity(
    ridge: pd.DataFrame, start: int, snr: float, expected: float, spread: float
) -> BestVelocity:
    """Climb a ridge from the map numbered `start`, where its peak has the power SNR `snr`."""
    speeds, power = ridge.index.to_numpy(), ridge["cross_dip_power"].fillna(0).to_numpy()
    misfit, numbers = np.log(speeds / expected) / spread, np.arange(speeds.size)
    posterior = snr * power / (power[start] or 1) - misfit**2 / 2
    best = _summit(np.where(power > 0, posterior, posterior.min() - 1), start)
    at_end, doubt = speeds.size > 2 and best in (0, speeds.size - 1), 0.0
    if at_end and power[speeds.size // 2] > _LEVEL_RIDGE * power[round(best)]:
        at_end, best, doubt = False, speeds.size // 2, np.log(speeds[-1] / speeds[0]) / 2
    else:
        doubt = np.hypot(_rival_spread(speeds, power, best), _rounding(speeds, power, round(best)))
    return BestVelocity(
        value=float(np.interp(best, numbers, speeds)),
        nearest=round(best),
        spread=spread if speeds.size > 1 else 0,
        misfit=float(np.interp(_summit(power, round(best)), numbers, misfit)),
        at_end=at_end,
        doubt=doubt,
    )


def _rival_spread(speeds: np.ndarray, power: np.ndarray, best: float) -> float:
    """Return the RMS distance in log velocity from the index `best` to the comparable summits of a ridge."""
    summits = scipy.signal.find_peaks(power, _RIVAL * power[round(best)])[0]
    apart = np.log(speeds[summits] / speeds[round(best)])
    rivals = np.abs(summits - best) > 1
    weights = power[summits][rivals] ** 2
    return float(np.sqrt(weights @ apart[rivals] ** 2 / (weights.sum() + power[round(best)] ** 2 or 1)))


def _rounding(speeds: np.ndarray, power: np.ndarray, top: int) -> float:
    """Return the error in log velocity of a summit that is too narrow to be placed between the velocities."""
    if not 0 < top < speeds.size - 1 or not power[top] > 0:
        return 0
    sharpness = max(1 - (power[top - 1] + power[top + 1]) / (2 * power[top]), 0)
    return float(sharpness * np.log(speeds[top + 1] / speeds[top - 1]) / 2 / np.sqrt(12))


class Scan:
    """A scan (velocity, x, y, z), of which a part around a peak is read at a time."""

    def __init__(self, scan: xr.Dataset, period: float, whitened: bool) -> None:
        power = scan["power"]
        self._power, self._cross = power.data, (scan["contrast"] * scan["background"]).data
        self.period, self._edge = period, _WHITENED_EDGE if whitened else _EDGE
        self.speeds = power["velocity"].values.astype(np.float64)
        self.axes = [power[axis].values.astype(np.float64) for axis in AXES]
        self.steps = np.array([np.diff(axis).max(initial=0) for axis in self.axes])

    def _around(self, points: np.ndarray, reach: np.ndarray | float) -> tuple[list[slice], list[np.ndarray]]:
        """Return the slices of the grid within `reach` of (n, 3) points, and their axes."""
        reach = np.maximum(reach, self.steps) * (1 + 1e-6)
        ends = np.array([points.min(axis=0) - reach, points.max(axis=0) + reach]).T
        box = [
            slice(np.searchsorted(axis, low), np.searchsorted(axis, high, "right"))
            for axis, (low, high) in zip(self.axes, ends, strict=True)
        ]
        return box, [axis[part] for axis, part in zip(self.axes, box, strict=True)]

    def follow(self, start: np.ndarray, drift: np.ndarray) -> pd.DataFrame:
        """Return a peak's place, power and cross-dip power at each velocity.

        `start` is its x, y, z and velocity, and `drift` the metres it moves for a unit of log velocity.
        """
        moves = np.outer(np.log(self.speeds / start[VELOCITY]), drift)
        reach = np.maximum(_FOLLOWED * start[VELOCITY] * self.period, self.steps) * (1 + 1e-6)
        box, axes = self._around(start[:3] + moves, reach)
        powers, crosses = (np.asarray(each[:, *box]) for each in (self._power, self._cross))
        rows = []
        for power, cross, centre in zip(powers, crosses, start[:3] + moves, strict=True):
            near = [np.abs(axis - centre[n]) <= reach[n] for n, axis in enumerate(axes)]
            lobe = cross[np.ix_(*near)].astype(np.float64)
            if not lobe.any():
                rows.append([*centre, np.nan, np.nan])
                continue
            top = np.unravel_index(lobe.argmax(), lobe.shape)
            place = [axis[inside][at] for axis, inside, at in zip(axes, near, top, strict=True)]
            rows.append([*place, power[np.ix_(*near)].max(), _height(lobe)])
        columns = [*AXES, "power", "cross_dip_power"]
        return pd.DataFrame(rows, pd.Index(self.speeds, name="velocity"), columns, dtype=float)

    def outline(
        self, seed: np.ndarray, speed: int, ray: np.ndarray, others: list[tuple[Segment, float]]
    ) -> Outline:
        """Measure the body whose peak is near `seed` on the map numbered `speed`.

        `ray` is the mean gradient of the traveltimes there. `others` are stronger bodies, with their powers.
        """
        wavelength, ray = self.speeds[speed] * self.period, ray / np.linalg.norm(ray)
        box, axes = self._around(seed[np.newaxis], _REACH * wavelength)
        power = np.array(self._power[speed, *box], order="C")
        cell = np.array([np.abs(axis - at).argmin() for axis, at in zip(axes, seed, strict=True)])
        height = float(np.sqrt(power[*cell]))
        others = [other for other in others if other[0].distance(seed) < _REACH * wavelength]

        def skirts(places: np.ndarray) -> np.ndarray:
            """Return the amplitude that the other bodies' wings may have there."""
            wings = (
                np.sqrt(top) / (1 + axis.distance(places) / (_WING * wavelength)) for axis, top in others
            )
            return functools.reduce(np.maximum, wings, np.zeros(places.shape[:-1]))

        along = segments.directions(axes[1].size > 1, ray)
        places = segments.lines(seed, along, wavelength, _REACH)
        lags = np.linspace(-1, 1, 7)[1:-1]
        layers = [segments.sampled(power, axes, places + lag * _POOLED * wavelength * ray) for lag in lags]
        amplitude = np.sqrt(np.average(layers, axis=0, weights=np.cos(np.pi / 2 * lags)))
        level = local_level(
            power[:, cell[1]], wavelength / np.where(self.steps > 0, self.steps, wavelength)[::2]
        )
        noise = segments.sampled(np.sqrt(level)[:, np.newaxis], [axes[0], axes[1][:1], axes[2]], places)
        # Towards the mute the level falls steeply, and is read too low.
        noise = np.maximum(noise, noise[0, noise.shape[1] // 2])
        least = np.maximum(self._edge * amplitude[0, amplitude.shape[1] // 2], _ABOVE_NOISE * noise)
        least += skirts(places)
        segment = segments.brightest_segment(amplitude, seed, along, wavelength, least=least, noise=noise)
        if segment.length < RESOLVED * wavelength:  # It is then measured across the rays.
            flat = [int(np.abs(along @ ray).argmin())]
            segment = segments.brightest_segment(
                amplitude[flat], seed, along[flat], wavelength, least=least[flat], noise=noise[flat]
            )

        # The centroid is steadier than the peak, which may be on the top, the base or a tip.
        bright = np.argwhere(power > (_EDGE * height) ** 2)
        places = np.column_stack([axis[index] for axis, index in zip(axes, bright.T, strict=True)])
        beyond, aside = segment.offsets(places)
        weights = np.clip(np.sqrt(power[*bright.T]) - skirts(places) / 2 - _EDGE * height, 0, _EDGE * height)
        weights *= (beyond <= self.steps.max() / 2) & (aside <= THICKNESS * wavelength)
        centre = np.average(places, axis=0, weights=weights) if weights.any() else seed
        if segment.length >= RESOLVED * wavelength:  # Its two ends place it better than its brighter tip.
            centre = centre + ((segment.centre - centre) @ segment.direction) * segment.direction

        sides = peaks.flanks(power, cell[np.newaxis])[0]
        sides = np.where(sides < 0, np.nan, sides)
        measures = {name: float(in_metres(axes[n], cell[n], *sides[n])) for n, name in enumerate(WIDTHS)}
        measures["sidelobe_ratio"] = min(peaks.first_sidelobe(power, cell, sides) / height**2, 1)
        return Outline(
            Segment(centre, segment.direction, segment.length), seed, measures | {"power": height**2}
        )


def _height(lobe: np.ndarray) -> float:
    """Return the top of a lobe, between its cells, if it is a Gaussian along each axis."""
    top, rise = np.unravel_index(lobe.argmax(), lobe.shape), 0.0
    for axis, at in enumerate(top):
        line = np.moveaxis(lobe, axis, -1)[top[:axis] + top[axis + 1 :]]
        if 0 < at < line.size - 1 and line[at - 1 : at + 2].all():
            before, middle, after = np.log(line[at - 1 : at + 2])
            rise += (after - before) * float(signals.parabolic_peak(before, middle, after)) / 4
    return float(lobe.max() * np.exp(rise))


def _summit(height: np.ndarray, start: int) -> float:
    """Return the index, between cells, at which a curve is highest, climbing from the index `start`."""
    at = start
    while True:
        first = max(at - 2, 0)
        best = first + int(height[first : at + 3].argmax())
        if not height[best] > height[at]:
            break
        at = best
    return at + (float(signals.parabolic_peak(*height[at - 1 : at + 2])) if 0 < at < height.size - 1 else 0)

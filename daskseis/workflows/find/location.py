"""Where a body lies, beside the line and under real ground, and how surely."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from daskseis.beamforming.acquisition import VELOCITY
from daskseis.detection.psf import PointSpreadFunction
from daskseis.workflows.find.body import Body
from daskseis.workflows.find.contacts import refocused
from daskseis.workflows.find.near_surface import NearSurface
from daskseis.workflows.find.sweep import CrossLine
from daskseis.workflows.find.traces import Curve, TraceGeometry, read_along

_READ_TRACES, _STATICS_TRACES = 4000, 300
_STRETCH = 0.1
"""Errors in statics are alike over about this share of the stations' extent."""
_SHOT_GROUPS, _DIP_GROUPS = 4, 3
_ANGLES = np.radians(np.linspace(-75, 75, 31))
_UNTOLD = 0.3
"""Where a body's offset from the line is uncertain by this share of its distance, the side is not known."""
_ANGLE_SNR = 30
"""The cap on the SNR across the line. The moveout there follows the road's bends, as errors in statics do."""
_CENTROID_NOISE, _CENTROID_BIAS = 1.2, 1 / 70
"""On closed-form points, a centroid scatters this many times the Cramér-Rao bound, and a lopsided spread
moves it by this many wavelengths."""
_MUTE_BIAS = 1 / 4
"""The mute cuts a shallow body's diffraction unevenly. On closed-form points, that moves the image by this
many wavelengths at one wavelength from the receivers, and less by the square of the distance."""
_CONTACT_ERROR = 0.25
"""Contacts are seldom upright, so the correction for them is uncertain by this share of itself."""


@dataclass(frozen=True)
class Location:
    """A body's x, y, z and velocity, and their standard errors. On a line, y is across it."""

    point: np.ndarray
    errors: np.ndarray
    imaged: np.ndarray
    """The point whose straight-ray curve its diffraction follows."""


@dataclass(frozen=True)
class Locator:
    """The cleaned records, and the ground above the bodies."""

    records: xr.DataArray
    traces: TraceGeometry
    near_surface: NearSurface
    cross_line: CrossLine | None
    on_line: bool

    def locate(self, bodies: list[Body]) -> list[Location]:
        """Return where each body lies. This reads the records along their curves."""
        placed = self.across_line(bodies)
        focused = [self._focused(body, point) for body, (point, _) in zip(bodies, placed, strict=True)]
        curves = [self._curve(body, point, _READ_TRACES) for body, point in zip(bodies, focused, strict=True)]
        values = read_along(self.records, [(self.traces.index[rows], times) for rows, times in curves])
        return [
            self._located(body, *placed[number], focused[number], curves[number][0], values[number])
            for number, body in enumerate(bodies)
        ]

    def curves(self, bodies: list[Body]) -> list[Curve]:
        """Return the traveltime curve of each body's brightest point, on every trace that sees it."""
        placed = zip(bodies, self.across_line(bodies), strict=True)
        return [self._curve(body, self._focused(body, point)) for body, (point, _) in placed]

    def _curve(self, body: Body, centre: np.ndarray, most: int | None = None) -> Curve:
        peak, rows = centre + body.brightest - body.point, self.traces.seeing(centre, most)
        return rows, self.near_surface.times(peak, self.traces.ends(rows))

    def _focused(self, body: Body, point: np.ndarray) -> np.ndarray:
        if not body.is_beside_contact:
            return point
        return refocused(self.records, self.traces, self.near_surface, body, point)

    def across_line(self, bodies: list[Body]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each body's point, off a crooked line if it focuses there; and the errors that adds."""
        unknown = np.array([0, np.inf if self.on_line else 0, 0, 0])
        if (planes := self.cross_line) is None:
            return [(body.point, unknown) for body in bodies]
        seen = [self.traces.seeing(body.point, _READ_TRACES) for body in bodies]
        peaks = [body.brightest for body in bodies]
        families = [np.array([planes.turned(peak, angle) for angle in planes.angles]) for peak in peaks]
        angles = [planes.angles[power.argmax()] for power in self._powers(families, seen)]
        families = [
            self._turned(body, peak, angle, rows)
            for body, peak, angle, rows in zip(bodies, peaks, angles, seen, strict=True)
        ]
        found = []
        for body, peak, family, power in zip(
            bodies, peaks, families, self._powers(families, seen), strict=True
        ):
            likelihood = np.exp(min(body.snr, _ANGLE_SNR) * (power / (power.max() or 1) - 1))
            mean = np.average(family, axis=0, weights=likelihood)
            deviation = np.sqrt(np.average((family - mean) ** 2, axis=0, weights=likelihood))
            if deviation[1] > _UNTOLD * abs(peak[2] - planes.axis_z):
                found.append((body.point, unknown))
            else:
                deviation[VELOCITY] /= mean[VELOCITY]
                found.append((mean + body.point - peak, deviation))
        return found

    def _powers(self, families: list[np.ndarray], seen: list[np.ndarray]) -> list[np.ndarray]:
        """Return the beam power at each of the points (n, 4) of each family, from the traces that see it."""
        curves = [
            (self.traces.index[rows], np.array([self.traces.times(point, rows) for point in family]))
            for family, rows in zip(families, seen, strict=True)
        ]
        values = read_along(self.records, curves)
        return [np.abs(read.sum(axis=-1)) ** 2 for read in values]

    def _turned(self, body: Body, peak: np.ndarray, angle: float, rows: np.ndarray) -> np.ndarray:
        """Return points (n, 4) beside the line, fitted to the curve of `peak` in the plane at `angle`."""
        assert self.cross_line is not None
        # Among several planes, the body lies within two of the best.
        steps = np.diff(self.cross_line.angles)
        reach = min(2 * steps.max() / _ANGLES[-1], 1) if steps.size else 1
        angles = np.clip(angle * (1 - reach) + reach * _ANGLES, *_ANGLES[[0, -1]])
        rows = rows[:: rows.size // _STATICS_TRACES + 1]
        times = self.traces.times(self.cross_line.turned(peak, angle), rows)
        uniform = NearSurface()
        return np.array(
            [self._matched(body, self.cross_line.turned(peak, each), rows, times, uniform) for each in angles]
        )

    def _sensitivity(self, body: Body, point: np.ndarray, rows: np.ndarray) -> np.ndarray:
        acquisition = self.traces.acquisition(rows)
        psf = PointSpreadFunction.at(acquisition, point, body.psf.spectral_moments[0], body.psf.axes)
        slopes, shares = acquisition.slopes(point[np.newaxis])
        return psf.sensitivity(slopes[0], shares[0], body.snr, body.velocity.spread)

    def _matched(
        self,
        body: Body,
        point: np.ndarray,
        rows: np.ndarray,
        times: np.ndarray,
        ground: NearSurface,
    ) -> np.ndarray:
        """Return the point near `point` whose curve through `ground` best fits `times` (Gauss-Newton)."""
        ends = self.traces.ends(rows)
        for _ in range(3):
            misfit = times - ground.times(point, ends, self.traces.index[rows])
            move = misfit @ self._sensitivity(body, point, rows)
            point = np.r_[point[:3] + move[:3], point[VELOCITY] * np.exp(np.clip(move[VELOCITY], -0.2, 0.2))]
        return point

    def _located(
        self,
        body: Body,
        imaged: np.ndarray,
        across: np.ndarray,
        focused: np.ndarray,
        rows: np.ndarray,
        values: np.ndarray,
    ) -> Location:
        """Correct a body for rays that slant through the weathering layer, and add up its errors."""
        noise = body.psf.errors(np.array([body.snr]), np.zeros((1, 4)), body.velocity.spread)[0]
        if rows.size < 2:
            return Location(imaged, noise * [1, 1, 1, imaged[VELOCITY]], imaged)
        times = self.near_surface.times(focused, self.traces.ends(rows))
        point = self._matched(body, focused, rows, times, self.near_surface)
        sensitivity = self._sensitivity(body, focused, rows)
        disagreement = self._disagreement(body, focused, rows, values, sensitivity)
        variance = np.maximum((_CENTROID_NOISE * noise) ** 2, disagreement)
        variance += self._from_statics(body, focused, rows)
        variance[:3] += (_CENTROID_BIAS * body.wavelength) ** 2 + self._from_mute(body)
        variance[:3] += ((body.outline.segment.centre - body.point[:3]) / 2) ** 2
        variance += (body.velocity.doubt * np.r_[body.drift, 1]) ** 2
        correction = np.r_[(focused - imaged)[:3], np.log(focused[VELOCITY] / imaged[VELOCITY])]
        variance += (_CONTACT_ERROR * correction) ** 2
        if self.on_line:
            variance[1] = 0
        return Location(point, np.sqrt(variance + across**2) * [1, 1, 1, point[VELOCITY]], imaged)

    def _disagreement(
        self,
        body: Body,
        point: np.ndarray,
        rows: np.ndarray,
        values: np.ndarray,
        sensitivity: np.ndarray,
    ) -> np.ndarray:
        """Return the variances that follow from how groups of shots and sides of the spread differ in phase.

        This is the cluster-robust, or sandwich, estimate: each group's delay is one draw of the errors.
        """
        shot = np.unique(self.traces.shot[rows], return_inverse=True)[1]
        dip_rank = np.argsort(np.argsort(self.traces.dips(point, rows)))
        count = int(shot.max()) + 1
        shots = min(count, _SHOT_GROUPS) if count < rows.size else 1
        sides = max(_DIP_GROUPS, 2 * _SHOT_GROUPS // shots)
        group = shot * shots // count * sides + dip_rank * sides // rows.size
        member = group == np.unique(group)[:, np.newaxis]
        beam = values.mean()
        if not beam:
            return np.zeros(4)
        phase = np.clip((member @ values / member.sum(axis=1) / beam).imag, -np.pi / 2, np.pi / 2)
        moves = (member @ sensitivity) * (phase / np.sqrt(body.psf.spectral_moments[0, 0]))[:, np.newaxis]
        return (moves**2).sum(axis=0) * len(member) / max(len(member) - 3, 1)

    def _from_mute(self, body: Body) -> float:
        """Return the variance of each coordinate that the mute causes, if there is one."""
        if self.traces.start.max() <= self.records["time"].values[0]:
            return 0
        distance = np.linalg.norm(self.traces.receiver_places - body.point[:3], axis=1).min()
        return (_MUTE_BIAS * body.wavelength / max(distance / body.wavelength, 1) ** 2) ** 2

    def _from_statics(self, body: Body, point: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the variances that the errors of the statics and of time zero cause."""
        some = np.random.default_rng(0).permutation(rows.size)[:_STATICS_TRACES]
        sensitivity = self._sensitivity(body, point, rows[some])
        ends = np.vstack([self.traces.sources[rows[some]], self.traces.receivers[rows[some]]])
        apart = np.linalg.norm(ends[:, np.newaxis] - ends, axis=-1)
        correlation = np.exp(-((apart / (_STRETCH * apart.max() + np.finfo(float).tiny)) ** 2) / 2)
        both = np.vstack([sensitivity, sensitivity])
        variance = self.near_surface.station_error**2 * np.einsum("ti,ti->i", both, correlation @ both)
        variance += (self.near_surface.time_error * sensitivity.sum(axis=0)) ** 2
        if (unreversed := self.near_surface.unreversed) is not None:
            variance += ((unreversed.trends(ends[:, 0]) @ both) ** 2).sum(axis=0)
        return variance

"""From the peaks of a scan to bodies: which peaks are a stronger body's, and how significant the rest are."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from daskseis.beamforming.acquisition import VELOCITY
from daskseis.detection import ridges
from daskseis.detection.psf import PointSpreadFunction
from daskseis.detection.scan_peaks import AXES, POINT, WIDTHS
from daskseis.detection.significance import Tail, contrast_peaks, one_per_ridge
from daskseis.workflows.find.body import BLUR, Body, power_snr
from daskseis.workflows.find.near_surface import NearSurface
from daskseis.workflows.find.search_range import ExpectedVelocity
from daskseis.workflows.find.traces import IN_DIRECT_WAVE, TraceGeometry

_SAMPLED_TRACES = 256
_SAME_DIFFRACTION = 0.8
"""Two peaks that can get this share of each other's amplitude are images of one diffraction."""
_CLEAR = 3
"""A peak counts as clutter if bodies leak less than this many times the background into it."""
_OUT_OF_FOCUS, _BLURRED = 0.5, 3
"""Where a body has under this share of its best power, its blurred image reaches this many wavelengths."""
_CROSSING = 0.08
"""A point whose curve gets less than this share of a body's amplitude does not cross its diffraction."""
_BESIDE = 0.3
"""Wavelengths beyond a body's ends, within which a peak is part of it."""
_OUTLINING_SHOTS = 4
"""With fewer shots, a long image may be the arc of one shot's flash, so the body is put at its peak."""
_TIP_SIGNIFICANCE, _TIP_SHARE = 3, 0.03
"""A slab's tips are each this significant, and have this share of the cross-dip power of its flash."""
_TIP_REACH, _TIP_VELOCITY, _TIPS_TRIED = 3.5, 0.1, 4
"""They lie within so many wavelengths of its middle, and this share of its velocity. So many are tried."""
_SAME_VELOCITY = 0.03
"""Peaks whose velocities differ by less than this share are on the same map, or on the next."""


@dataclass(frozen=True)
class Screened:
    """The peaks of a scan, the bodies among them, and the tail of the clutter.

    Beside those of `contrast_peaks`, the peaks have the columns ``left``, the contrast that remains once
    stronger bodies are allowed for, and ``owner``, the number of the body that explains most of the rest.
    """

    peaks: pd.DataFrame
    bodies: list[Body]
    tail: Tail


@dataclass(frozen=True)
class Screening:
    """What peaks are judged by."""

    traces: TraceGeometry
    grid: dict[str, np.ndarray]
    period: float
    spectral_moments: np.ndarray
    expected: ExpectedVelocity | None
    near_surface: NearSurface
    whitened: bool
    time_gain: tuple[np.ndarray, np.ndarray]
    """Times, and the gain that the records were given at each."""

    def screen(self, scan: xr.Dataset, threshold: float) -> Screened:
        """Measure each body in a (velocity, x, y, z) scan that could reach the significance `threshold`."""
        peaks = one_per_ridge(contrast_peaks(scan), self.traces.receiver_places, self.period)
        points, contrast = peaks[POINT].to_numpy(float), peaks["contrast"].to_numpy()
        power = contrast * peaks["background"].to_numpy()
        least = Tail.gaussian(contrast).contrast(min(threshold, 2))
        certain = Tail.gaussian(contrast).contrast(_TIP_SIGNIFICANCE)
        volume = ridges.Scan(scan, self.period, self.whitened)
        leaked, most, owner = np.zeros(len(peaks)), np.zeros(len(peaks)), np.full(len(peaks), -1)
        left, settled = contrast.copy(), np.zeros(len(peaks), bool)
        bodies: list[Body] = []
        # A peak above the ground comes last, as it may be the mirror image of one below.
        in_air = points[:, 2] < self.traces.ground(points)
        depth = KDTree(self.traces.receiver_places).query(points[:, :3])[0]
        ungained = power / np.interp(2 * depth / points[:, VELOCITY], *self.time_gain) ** 2
        for row in np.lexsort([-ungained, in_air]):
            if settled[row] or left[row] < least:
                continue
            if (body := self._body(volume, peaks.loc[row], left[row], bodies)) is None:
                continue
            tips = peaks[~settled & (left >= certain)]
            body = self._slab(volume, body, tips, bodies) or body
            if self._has_two_tips(body, tips):
                body.point[:3] = body.outline.segment.centre
            row = body.peak
            shares = body.leaked(points)
            own = ~settled & (self._within(body, points, power, shares) | (shares >= _SAME_DIFFRACTION))
            own[row] = True
            body.contrast = float(left[own].max())
            twins = own & ~in_air & (power > _SAME_DIFFRACTION**2 * body.cross_power)
            body.mirrors = self._mirrors(body, points, twins)
            explained = np.where(own, np.inf, body.shadow(shares))
            owner = np.where((explained > most) & ~settled, len(bodies), owner)
            most, leaked = np.maximum(most, explained), leaked + explained
            left = np.where(settled, left, contrast * np.maximum(1 - leaked / power, 0))
            left[row] = body.contrast
            settled |= own
            bodies.append(body)
        # Clutter where nothing is listed does not count, except the direct wave's, which rings on below.
        clutter = leaked < _CLEAR * peaks["background"].to_numpy()
        zones = self.traces.blind_zones(points, points[:, VELOCITY] * self.period, self.grid)
        for reason in zones.keys() - {IN_DIRECT_WAVE}:
            clutter &= ~zones[reason]
        return Screened(peaks.assign(left=left, owner=owner), bodies, Tail.fitted(contrast[clutter]))

    def _body(
        self,
        volume: ridges.Scan,
        peak: pd.Series,
        contrast: float,
        stronger: list[Body],
        as_point: bool = True,
    ) -> Body | None:
        """Follow a peak to its best velocity, and measure it there. Return None if no trace sees it.

        Unless it is taken `as_point`, its focus says nothing of the velocity, which is then the expected one.
        """
        start = peak[POINT].to_numpy(float)
        rows = self.traces.seeing(start, _SAMPLED_TRACES)
        if rows.size < 2:
            return None
        acquisition, speeds = self.traces.acquisition(rows), volume.speeds
        axes = np.flatnonzero([axis.size > 1 for axis in volume.axes])
        drift = PointSpreadFunction.at(acquisition, start, self.spectral_moments, axes).drift()[0]
        ridge = volume.follow(start, drift)
        depth = start[2] - self.traces.ground(start[np.newaxis])[0]
        prior = (start[VELOCITY], np.inf) if self.expected is None else self.expected.at(start[0], depth)
        velocity = ridges.best_velocity(
            ridge, int(peak["speed"]), power_snr(contrast) if as_point else 0, *prior
        )
        if not as_point:
            velocity = replace(velocity, misfit=0, doubt=velocity.spread / 2)

        nearest, (slopes, shares) = velocity.nearest, acquisition.slopes(start[np.newaxis])
        others = [(body.imaged_at(speeds[nearest]), body.power) for body in stronger]
        outline = volume.outline(
            ridge[AXES].to_numpy()[nearest], nearest, shares[0] @ slopes[0, :, :3], others
        )
        outline = outline.moved(drift * np.log(velocity.value / speeds[nearest]))
        smeared = np.unique(self.traces.shot[rows]).size < _OUTLINING_SHOTS
        smeared &= outline.segment.length >= ridges.RESOLVED * velocity.value * self.period
        point = np.r_[outline.peak if smeared else outline.segment.centre, velocity.value]

        blur = 0.0
        if self.near_surface.blocks is not None:
            misfit = self.near_surface.times(point, self.traces.ends(rows)) - self.traces.times(point, rows)
            blur = BLUR * velocity.value * float(np.std(misfit))
        return Body(
            peak=int(peak.name),  # type: ignore[call-overload]
            contrast=contrast,
            point=point,
            velocity=velocity,
            ridge=ridge,
            outline=outline,
            acquisition=acquisition,
            psf=PointSpreadFunction.at(acquisition, point, self.spectral_moments, axes),
            wavelength=velocity.value * self.period,
            blur=blur,
        )

    def _slab(
        self, volume: ridges.Scan, flash: Body, peaks: pd.DataFrame, stronger: list[Body]
    ) -> Body | None:
        """Return the slab whose reflection `flash` is, if some of the `peaks` show one.

        To few shots, a smooth face looks like a point in faster rock, and is brightest there. At the ground's
        own velocity it is a segment with a diffraction at each tip.
        """
        misfit, spread = flash.velocity.misfit, flash.velocity.spread
        if misfit <= (1 / 2 if flash.is_resolved else 1):
            return None
        if self.traces.shots_seeing(flash.point) > _OUTLINING_SHOTS:
            return None
        expected = flash.point[VELOCITY] * np.exp(-misfit * spread)
        apart = np.linalg.norm(peaks[AXES].to_numpy() - flash.imaged_at(expected).centre, axis=1)
        cross_power = peaks["contrast"] * peaks["background"]
        tips = peaks[
            (apart < _TIP_REACH * expected * self.period) & (cross_power > _TIP_SHARE * flash.cross_power)
        ]
        for row in np.log(tips["velocity"] / expected).abs().nsmallest(_TIPS_TRIED).index:
            body = self._body(volume, tips.loc[row], tips.loc[row, "contrast"], stronger, as_point=False)
            if body and self._has_two_tips(body, tips):
                return body
        return None

    def _has_two_tips(self, body: Body, peaks: pd.DataFrame) -> bool:
        """Return whether some of the `peaks` lie towards each end of a body that is no endless plane."""
        segment, points = body.outline.segment, peaks[POINT].to_numpy(float)
        places = body.moved_here(
            points[np.abs(np.log(points[:, VELOCITY] / body.point[VELOCITY])) < _TIP_VELOCITY]
        )
        along = (places[segment.distance(places) < body.wavelength / 2] - segment.centre) @ segment.direction
        reach = min(-along.min(initial=0), along.max(initial=0))
        spanned = body.is_resolved and reach > ridges.RESOLVED * body.wavelength / 2
        return spanned and not self.traces.could_be_plane(segment)

    def _within(self, body: Body, points: np.ndarray, power: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return which points lie within a body's outline, once they are moved to its velocity."""
        moved = body.moved_here(points)
        beyond, aside = (np.array(body.outline.segment.offsets(moved)) - body.blur) / body.wavelength
        faint = np.maximum(body.cross_power_at(points[:, VELOCITY]), power) < _OUT_OF_FOCUS * body.cross_power
        blurred = faint & (shares > _CROSSING) & (beyond < _BLURRED) & (aside < _BLURRED / 2)
        return ((beyond < _BESIDE) & (aside < ridges.THICKNESS)) | blurred

    def _mirrors(self, body: Body, points: np.ndarray, twins: np.ndarray) -> list[int]:
        """Return the rows of those `twins` that are far from a body, at its own velocity."""
        widths = np.fmax.reduce([body.outline.measures[name] for name in WIDTHS], initial=0)
        far = body.outline.segment.distance(points[:, :3]) > 2 * max(widths, body.wavelength)
        same_velocity = np.abs(points[:, VELOCITY] / body.point[VELOCITY] - 1) < _SAME_VELOCITY
        return np.flatnonzero(twins & far & same_velocity).tolist()

"""A body as the scan shows it, and the power that it puts elsewhere."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from daskseis.beamforming.acquisition import VELOCITY, AcquisitionGeometry
from daskseis.detection import ridges
from daskseis.detection.psf import PointSpreadFunction
from daskseis.detection.segments import Segment

_SNR_PER_CONTRAST = 1.5
"""A point's power over the noise's is about this many times its contrast."""
_MAX_SNR = 400
"""The cap on the power SNR that is used for errors, 26 dB: no body and no ground match the model of a point
in uniform rock to better than one part in twenty."""
_REVERBERATION, _DECAY_PERIODS = 0.7, 4
"""A body's multiples and conversions start at this share of its amplitude, and halve in this many periods."""
_CODA = 0.03
"""They never fall below this share, since waves that it scatters twice may come at any later time."""
_MOVEOUT, _MOVEOUT_GROWTH = 0.7, 0.2
"""Periods of RMS difference in moveout at which a multiple is halved, and how that grows with its delay."""
_MARGIN = 1.5
"""A body may leak this many times the amplitude that a point would."""
BLUR = 2
"""A sweep at one velocity splits the image of a body beside a contact over this many times the RMS error of
its paths."""
_FARTHEST = 40
"""Wavelengths, beyond which a body's sidelobes are left to the background."""


@dataclass
class Body:
    """A peak that no stronger one explains, where it focuses best. Positions are the scan's."""

    peak: int
    """Its row in the table of peaks."""
    contrast: float
    point: np.ndarray
    """x, y, z and velocity."""
    velocity: ridges.BestVelocity
    ridge: pd.DataFrame
    outline: ridges.Outline
    acquisition: AcquisitionGeometry
    """A sample of the traces that see it."""
    psf: PointSpreadFunction
    wavelength: float
    blur: float
    """Metres over which a contact may have split its image."""
    mirrors: list[int] = field(default_factory=list)
    """Rows of the peaks elsewhere that the traces cannot tell from it."""

    @property
    def snr(self) -> float:
        """Return its power over the noise's, as far as that can be trusted."""
        return power_snr(self.contrast)

    @property
    def brightest(self) -> np.ndarray:
        """Return x, y, z and velocity of its brightest cell. A long body's centre may be dark."""
        return np.r_[self.outline.peak, self.point[VELOCITY]]

    @property
    def is_resolved(self) -> bool:
        """Return whether its image is long enough to have a dip."""
        return self.outline.segment.length >= ridges.RESOLVED * self.wavelength

    @property
    def is_beside_contact(self) -> bool:
        """Return whether a contact moves its paths by enough to matter: a sixteenth of a wavelength."""
        return self.blur > BLUR * self.wavelength / 16

    @property
    def power(self) -> float:
        """Return the power of its brightest cell."""
        return self.outline.measures["power"]

    @property
    def cross_power(self) -> float:
        """Return its cross-dip power, at its own velocity."""
        return float(self.cross_power_at(self.point[VELOCITY]))

    def cross_power_at(self, velocity: np.ndarray) -> np.ndarray:
        """Return its cross-dip power at other velocities."""
        return np.interp(velocity, self.ridge.index, self.ridge["cross_dip_power"].fillna(0))

    def imaged_at(self, velocity: float) -> Segment:
        """Return where its axis is imaged at another velocity."""
        segment = self.outline.segment
        return replace(segment, centre=segment.centre + self.drift * np.log(velocity / self.point[VELOCITY]))

    def moved_here(self, points: np.ndarray) -> np.ndarray:
        """Return where (n, 4) points near it would be imaged at its own velocity."""
        return points[:, :3] + np.outer(np.log(self.point[VELOCITY] / points[:, VELOCITY]), self.drift)

    @functools.cached_property
    def drift(self) -> np.ndarray:
        """Return the metres that it moves along x, y and z for a unit of log velocity."""
        return self.psf.drift()[0]

    def shadow(self, shares: np.ndarray) -> np.ndarray:
        """Return the cross-dip power that is put down to it, where these `leaked` shares of it may be."""
        # Most of a long body's power lies in one dip, but it leaks all the same.
        power = max(self.power, self.cross_power) if self.is_resolved else self.cross_power
        return power * (_MARGIN * shares) ** 2

    def leaked(self, points: np.ndarray) -> np.ndarray:
        """Return the share of its amplitude that each of `points` can get, as a sidelobe or a multiple."""
        segment, wavelength = self.outline.segment, self.wavelength
        period = wavelength / self.point[VELOCITY]
        shares = np.zeros(len(points))
        near = np.flatnonzero(np.linalg.norm(points[:, :3] - segment.centre, axis=1) < _FARTHEST * wavelength)
        places = np.linspace(segment.ends[0], segment.ends[1], int(segment.length / wavelength) + 2)[1:-1]
        for place in (self.outline.peak, *places):
            origin = np.r_[place, self.point[VELOCITY]]
            for batch in np.array_split(near, near.size // 4096 + 1):
                bound = self.acquisition.sidelobes(origin, self.psf.spectral_moments[0], points[batch])
                late, scatter = np.array(self.acquisition.lags(origin, points[batch])) / period
                # A multiple has the body's own moveout, which matches another's over fewer Fresnel zones.
                multiple = np.maximum(_REVERBERATION * np.exp2(-np.abs(late) / _DECAY_PERIODS), _CODA)
                multiple /= 1 + (scatter / (_MOVEOUT + _MOVEOUT_GROWTH * np.abs(late))) ** 2
                shares[batch] = np.maximum.reduce([shares[batch], bound, np.where(late > 0, multiple, 0)])
        return shares


def power_snr(contrast: float) -> float:
    """Return the power of a peak of this contrast over the noise's, as far as that can be trusted."""
    return min(_SNR_PER_CONTRAST * contrast, _MAX_SNR)

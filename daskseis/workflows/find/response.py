"""The beam amplitude that a scatterer of unit strength would have at each place.

The geometry gives it for ideal records. Weak test bodies, carried through the records' own filters and gains,
show what cleaning makes of that.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import xarray as xr

from daskseis.beamforming.acquisition import VELOCITY
from daskseis.detection.kernels.illumination import illuminate
from daskseis.kernels.signals import interpolate_axis
from daskseis.workflows.find.cleaning import Cleaning
from daskseis.workflows.find.source import Source
from daskseis.workflows.find.sweep import Sweep
from daskseis.workflows.find.traces import TraceGeometry, read_along, stations

_SEEING_TRACES, _READ_TRACES = 400, 1600
"""About so many of the traces that see a point are used for its geometry, and for its test body."""
_ROWS, _SPACING = 8, 2
"""Test bodies lie in at most this many rows, and at least this many wavelengths apart."""


@dataclass(frozen=True)
class Response:
    """The records before cleaning, and all that is done to them up to the beam."""

    corrected: xr.DataArray
    cleaning: Cleaning
    traces: TraceGeometry
    source: Source
    sweep: Sweep
    velocity: float
    """The one at which the response is stated."""

    @property
    def wavelength(self) -> float:
        """Return the dominant wavelength at that velocity."""
        return self.velocity * self.sweep.period

    def ideal(self, points: np.ndarray) -> np.ndarray:
        """Return the three rows of `illuminate` for (n, 4) points, which share one velocity."""
        traces, velocity = self.traces, points[0, VELOCITY]
        # On a long line, each point is seen by only a share of the traces.
        extent, reach = (
            np.ptp(traces.receivers, axis=0).max(),
            min(velocity * traces.end, 2 * traces.aperture),
        )
        count = min(traces.index.size, int(_SEEING_TRACES * max(extent / reach, 1)))
        rows = np.sort(np.random.default_rng(0).permutation(traces.index.size)[:count])
        columns = [
            traces.sources,
            traces.receivers,
            self.source.amplitude[traces.shot],
            velocity * traces.start,
        ]
        table = np.column_stack([column[rows] for column in columns])
        paths = (velocity * float(self.corrected["time"][0]), velocity * traces.end)
        found, places = np.empty((3, len(points))), np.ascontiguousarray(points[:, :3])
        illuminate(places, table, paths, velocity * self.sweep.period, traces.aperture, found)
        return found

    def with_bodies(
        self, records: xr.DataArray, points: np.ndarray, strengths: np.ndarray, shots: slice = slice(None)
    ) -> xr.DataArray:
        """Return some `shots` of records like `corrected`, with the diffractions from (n, 4) points added."""
        sources, receivers = stations(self.corrected, self.sweep.on_line)
        ends, amplitude = (sources[shots], receivers[shots]), self.source.amplitude[shots, np.newaxis]
        return self.source.add_diffractions(
            records.isel(shot=shots), ends, points, strengths, amplitude=amplitude
        )

    def cleaning_gain(self, axes: list[np.ndarray], targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the response over the `ideal` one at each cell of a grid; and itself at (n, 4) `targets`."""
        spacing = max(_SPACING * self.wavelength, np.ptp(axes[2]) / _ROWS)
        lattice = [_centres(axis, spacing * (1 if self.sweep.on_line else 1.5)) for axis in axes]
        regular = lattice_points(lattice, self.velocity)
        clear = np.ones(len(regular), bool)
        for target in targets:
            clear &= np.linalg.norm(regular[:, :3] - target[:3], axis=1) >= spacing / 2
        measured, gains = self._gains(np.vstack([regular[clear], targets])), np.zeros(len(regular))
        gains[clear], of_targets = np.split(measured, [clear.sum()])
        smooth = _smoothed_log(gains.reshape([axis.size for axis in lattice]))
        ideal = [self.ideal(target[np.newaxis])[0, 0] for target in targets]
        return np.exp(resampled(smooth, lattice, axes)).ravel(), of_targets * ideal

    def _gains(self, points: np.ndarray) -> np.ndarray:
        """Return what cleaning multiplies the beam of a weak body by, at each point; zero if none sees it."""
        traces, curves = self.traces, []
        strengths, expected = np.zeros((2, len(points)))
        for number, point in enumerate(points):
            if not (rows := traces.seeing(point, _READ_TRACES)).size:
                continue
            times = traces.times(point, rows)
            spreading = np.maximum(
                np.linalg.norm(traces.legs(point, rows), axis=-1), self.wavelength / 4
            ).prod(axis=0)
            inside = np.minimum(times - traces.start[rows], traces.end - times) / self.sweep.period
            # Bodies whose diffractions are equally strong, and of random sign, disturb one another least.
            strengths[number] = np.median(spreading)
            heights = strengths[number] * self.source.amplitude[traces.shot[rows]] / spreading
            expected[number] = heights @ np.minimum(inside, 1)
            curves.append((traces.index[rows], times))
        strengths *= np.random.default_rng(0).choice([-1, 1], len(points))
        seen, gains = strengths != 0, np.zeros(len(points))
        alone = self.with_bodies(self.corrected * 0, points[seen], strengths[seen])
        values = read_along(self.cleaning.apply(self.corrected, alone), curves)
        gains[seen] = np.abs([read.sum() for read in values]) / expected[seen]
        return gains


def lattice_points(axes: list[np.ndarray], velocity: float) -> np.ndarray:
    """Return x, y, z and velocity (n, 4) of each cell of a grid."""
    return np.stack(np.meshgrid(*axes, [velocity], indexing="ij"), axis=-1).reshape(-1, 4)


def resampled(values: np.ndarray, axes: list[np.ndarray], onto: list[np.ndarray]) -> np.ndarray:
    """Interpolate a volume linearly onto other axes. It is level beyond its ends."""
    for number, (old, new) in enumerate(zip(axes, onto, strict=True)):
        values = interpolate_axis(values, np.interp(new, old, np.arange(old.size)), number)
    return values


def _centres(axis: np.ndarray, step: float) -> np.ndarray:
    """Return the middles of equal parts of an axis, which are about `step` long."""
    count = max(round(np.ptp(axis) / step), 1)
    return axis[0] + np.ptp(axis) * (np.arange(count) + 0.5) / count


def _smoothed_log(gains: np.ndarray) -> np.ndarray:
    """Return the logarithm of gains (x, y, z), smoothed sideways; zeros are filled from their neighbours."""
    if not (known := gains > 0).any():
        return np.zeros(gains.shape)
    nearest = scipy.ndimage.distance_transform_edt(
        ~known, (1, 1, 3), return_distances=False, return_indices=True
    )
    return scipy.ndimage.gaussian_filter(np.log(gains[*nearest]), (0.7, 0.7, 0), mode="nearest")

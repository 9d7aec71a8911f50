"""The traces that see a point, and their values along its traveltime curve."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import geometry
from daskseis.beamforming.acquisition import VELOCITY, AcquisitionGeometry
from daskseis.detection.segments import OF_PLANE, Segment
from daskseis.graphs import blocks
from daskseis.kernels import signals
from daskseis.stations import distinct
from daskseis.survey import RECEIVER, SOURCE, sampling, usable

_PILOT_SAMPLES = 2**24
_CACHED_SAMPLES = 2**26
ABOVE_GROUND, IN_DIRECT_WAVE = "above the ground", "within the direct wave"
_SHALLOW = 2
"""Wavelengths. Above this depth, a point's traveltime curve runs close to the ground roll's."""

Curve = tuple[np.ndarray, np.ndarray]
"""Rows of a `TraceGeometry`, and a traveltime for each."""


def some_shots(survey: xr.DataArray, most: int = _PILOT_SAMPLES // 16) -> xr.DataArray:
    """Return live shots from all along the survey, in memory, with at most about `most` samples."""
    shots = np.flatnonzero(survey["live"].values.any(axis=1))
    count = int(np.clip(most // survey[0].size, 2, None))
    return survey.isel(shot=shots[:: -(-shots.size // count)]).compute()


def pilot_shots(survey: xr.DataArray) -> xr.DataArray:
    """Return the shots that choices are tried on: all of them, unless the survey is large."""
    return survey if survey.size <= _PILOT_SAMPLES else some_shots(survey, _PILOT_SAMPLES)


def cached(survey: xr.DataArray) -> xr.DataArray:
    """Return a survey in memory if it is small, since it is to be read several times."""
    return survey.compute() if survey.size <= _CACHED_SAMPLES else survey


def stations(
    survey: xr.DataArray, on_line: bool, line: geometry.Line | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return sources and receivers (shot, receiver, 3): along and across the line, or on the map."""
    line, ends = line or geometry.fit_line(survey), []
    for names in (SOURCE, RECEIVER):
        x, y, z = (survey[name].variable.set_dims(survey["live"].sizes).values for name in names)
        ends.append(np.stack([line.along(x, y), line.across(x, y), z] if on_line else [x, y, z], axis=-1))
    return ends[0], ends[1]


@dataclass(frozen=True)
class TraceGeometry:
    """Where the live traces of a survey are, in the frame of a scan, and which part of each is summed."""

    live: np.ndarray
    """(shot, receiver)."""
    sources: np.ndarray
    receivers: np.ndarray
    """Both are (trace, 3)."""
    start: np.ndarray
    """The time at which each trace's mute ends, or else its first sample's."""
    end: float
    aperture: float

    @classmethod
    def of(
        cls, records: xr.DataArray, on_line: bool, start: np.ndarray | None = None, aperture: float = np.inf
    ) -> TraceGeometry:
        """Return that of a survey. `start` is the time (shot, receiver) at which each trace's mute ends."""
        live, (first, last) = records["live"].values, records["time"].values[[0, -1]]
        sources, receivers = (end[live] for end in stations(records, on_line))
        start = np.broadcast_to(first if start is None else start, live.shape)
        return cls(live, sources, receivers, start[live], float(last), aperture)

    @functools.cached_property
    def index(self) -> np.ndarray:
        """Return each trace's place in the flattened (shot, receiver)."""
        return np.flatnonzero(self.live)

    @functools.cached_property
    def shot(self) -> np.ndarray:
        """Return the index of each trace's shot."""
        return self.index // self.live.shape[1]

    @functools.cached_property
    def receiver_places(self) -> np.ndarray:
        """Return the different positions of the receivers."""
        return distinct(self.receivers)

    @functools.cached_property
    def _whole(self) -> AcquisitionGeometry:
        return self.acquisition(np.arange(len(self.sources)))

    def ground(self, points: np.ndarray) -> np.ndarray:
        """Return the z of the surface above each of (n, 3) points."""
        return self._whole.ground(points) if len(points) else np.empty(0)

    def blind_zones(
        self, points: np.ndarray, wavelength: ArrayLike, grid: dict[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Return which (n, 3) points lie where no body is listed, under the reason for each such zone."""
        wavelength, depth = np.asarray(wavelength), points[:, 2] - self.ground(points)
        low, high = self.receivers.min(axis=0), self.receivers.max(axis=0)
        inside = np.minimum(points[:, :3] - low, high - points[:, :3]) / wavelength[..., np.newaxis]
        zones = {}
        if low[2] < grid["z"][-1]:  # Otherwise the grid lies over a tunnel.
            zones[ABOVE_GROUND] = depth < 0
        if "y" not in grid and self.live.shape[1] == 1:  # Every reflector is cut off there, and diffracts.
            zones["at the end of the line"] = np.abs(inside[:, 0]) < 1 / 2
            offset = np.median(np.linalg.norm(self.sources - self.receivers, axis=1))
            zones[IN_DIRECT_WAVE] = np.hypot(2 * depth, offset) - offset < wavelength / 2
        if "y" in grid:
            # Dips are told apart along x only, so ground roll along a row of one y is like a diffraction.
            wide, shallow = high[1] - low[1] >= _SHALLOW * wavelength, depth < _SHALLOW * wavelength
            reason = "just under the side of the spread, where ground roll looks like a body"
            zones[reason] = wide & shallow & (inside[:, 1] < 1 / 2)
        return zones

    def ends(self, rows: np.ndarray | slice) -> np.ndarray:
        """Return the positions (source or receiver, trace, 3) of some traces."""
        return np.array([self.sources[rows], self.receivers[rows]])

    def legs(self, point: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the vectors (source or receiver, trace, 3) from both ends of some traces to a point."""
        return point[:3] - self.ends(rows)

    def times(self, point: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the traveltimes of the diffraction from x, y, z at a velocity, along straight rays."""
        return np.linalg.norm(self.legs(point, rows), axis=-1).sum(axis=0) / point[VELOCITY]

    def dips(self, point: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the direction of each trace's traveltime gradient at a point, in radians from vertical."""
        legs = self.legs(point, rows)
        gradient = (legs / (np.linalg.norm(legs, axis=-1, keepdims=True) + np.finfo(float).tiny)).sum(axis=0)
        return np.arctan2(gradient[:, 0], gradient[:, 2])

    def could_be_plane(self, segment: Segment) -> bool:
        """Return whether a segment is about as long as the image of an endless plane through it would be.

        One shot images half its spread. All together may image less, as under the end of a borehole.
        """
        if self.live.shape[1] == 1:
            return False
        starts = np.flatnonzero(np.diff(self.shot, prepend=-1))
        extents = np.maximum.reduceat(self.receivers, starts) - np.minimum.reduceat(self.receivers, starts)
        lit = np.median(extents.max(axis=1)) / 2

        # A reflection point divides the way between its stations in the ratio of their heights.
        ends = self.ends(slice(None)) - segment.centre
        along = ends @ segment.direction
        across = ends - along[..., np.newaxis] * segment.direction
        heights, same_side = np.linalg.norm(across, axis=-1), (across[0] * across[1]).sum(axis=-1) > 0
        if same_side.any():
            points = (along * heights[::-1]).sum(axis=0)[same_side] / heights.sum(axis=0)[same_side]
            lit = min(lit, np.ptp(np.quantile(points, [0.05, 0.95])))
        return bool(segment.length > OF_PLANE * lit)

    def shots_seeing(self, point: np.ndarray) -> int:
        """Return how many shots record a point's diffraction."""
        return np.unique(self.shot[self.seeing(point)]).size

    def plane_velocities(self, point: np.ndarray) -> np.ndarray:
        """Return for each shot that sees a point the velocity at which a plane reflector has its moveout.

        A reflection comes from the shot's mirror image, so its squared time is a quadratic in the receiver's
        position, whose leading term is the squared slowness.
        """
        seen, found = self.seeing(point), []
        for shot in np.unique(self.shot[seen]):
            rows = seen[self.shot[seen] == shot]
            times, places = self.times(point, rows), self.receivers[rows] - self.receivers[rows].mean(axis=0)
            places /= point[VELOCITY] * times.min()
            terms = np.column_stack([(places**2).sum(axis=1), places, np.ones(rows.size)])
            weights = (times.min() / times)[:, np.newaxis] ** 2
            # The cut-off leaves out the directions in which the receivers hardly spread.
            leading = np.linalg.lstsq(terms * weights, np.ones(rows.size), rcond=1e-3)[0][0]
            found.append(point[VELOCITY] / np.sqrt(leading) if leading > 0 else np.inf)
        return np.array(found)

    def seeing(self, point: np.ndarray, most: int | None = None) -> np.ndarray:
        """Return the rows of the traces that record a point's diffraction, or of `most` of them at random."""
        across = np.hypot(*(self.receivers[:, :2] - point[:2]).T)
        rows = np.flatnonzero(across <= min(self.aperture, point[VELOCITY] * self.end))
        times = self.times(point, rows)
        rows = rows[(times > self.start[rows]) & (times < self.end)]
        if most is not None and rows.size > most:
            return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
        return rows

    def acquisition(self, rows: np.ndarray) -> AcquisitionGeometry:
        """Return some traces in the form that a point-spread function takes."""
        table = np.column_stack([self.sources[rows], self.receivers[rows], np.ones(rows.size)])
        return AcquisitionGeometry([table], np.zeros(3), self.aperture, self.end)


def read_along(records: xr.DataArray, curves: Sequence[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    """Return the analytic traces along each of some curves, in one pass; zero outside the record.

    A curve is a pair: the traces' places in the flattened (shot, receiver), and times (..., trace).
    """
    if not curves:
        return []
    t0, dt = sampling(records)
    index = np.concatenate([np.broadcast_to(traces, times.shape).ravel() for traces, times in curves])
    position = (np.concatenate([times.ravel() for _, times in curves]) - t0) / dt
    order = np.argsort(index, kind="stable")
    first, last = index[order[[0, -1]]] // records.sizes["receiver"] if index.size else (0, 0)
    part = records.isel(shot=slice(first, last + 1))
    shots = max(part.chunks[0]) if part.chunks else max(blocks.block_bytes() // (16 * part[0].nbytes), 1)
    found = blocks.scan_tiles(
        _read_tile,
        part,
        dict(part.sizes) | {"shot": shots},
        {},
        name="read_along_curves",
        index=index[order] - first * records.sizes["receiver"],
        position=position[order],
    )
    values = np.empty(index.size, complex)
    values[order] = np.concatenate(found)
    pieces = np.split(values, np.cumsum([times.size for _, times in curves])[:-1])
    return [piece.reshape(times.shape) for piece, (_, times) in zip(pieces, curves, strict=True)]


def effective_shots(
    records: xr.DataArray, traces: TraceGeometry, points: Sequence[np.ndarray]
) -> list[float]:
    """Return how many shots make the beam at each point: the square of their sum over their summed squares.

    That is the number of shots if they add alike, and one if a single shot's event outweighs the rest.
    """
    seen = [traces.seeing(point) for point in points]
    curves = [
        (traces.index[rows], traces.times(point, rows)) for point, rows in zip(points, seen, strict=True)
    ]
    counts = []
    for rows, values in zip(seen, read_along(records, curves), strict=True):
        sums = np.bincount(traces.shot[rows], values.real) + 1j * np.bincount(traces.shot[rows], values.imag)
        counts.append(float(abs(sums.sum()) ** 2 / (np.sum(np.abs(sums) ** 2) or 1)))
    return counts


def _read_tile(
    tile: np.ndarray,
    start: tuple[int, ...],
    core: tuple[slice, ...],
    *,
    index: np.ndarray,
    position: np.ndarray,
) -> np.ndarray:
    first, count = start[0] * tile.shape[1], tile.shape[-1]
    own = slice(*np.searchsorted(index, [first, first + len(tile) * tile.shape[1]]))
    needed, row = np.unique(index[own] - first, return_inverse=True)
    if not needed.size:
        return np.empty(0, complex)
    samples = np.nan_to_num(tile.reshape(-1, count)[needed])
    scale = float(np.abs(samples).max()) or 1.0
    analytic = signals.analytic(samples / scale)
    # Between samples the envelope is interpolated, and the carrier turns at its mean rate.
    turn = float(np.angle(np.vdot(analytic[:, :-1], analytic[:, 1:])))
    inside = (position[own] >= 0) & (position[own] < count - 1)
    before, share = np.divmod(np.where(inside, position[own], 0), 1)
    early, late = (analytic[row, before.astype(np.intp) + side] for side in (0, 1))
    return scale * inside * np.exp(1j * turn * share) * (early + share * (late * np.exp(-1j * turn) - early))


def spectral_moments(records: xr.DataArray) -> np.ndarray:
    """Return the mean square and the variance of angular frequency, as a point's image has them."""
    some = some_shots(records)
    samples, live = usable(some.values, some["live"].values)
    samples = samples[live] / (np.abs(samples).max() or 1)
    power = (np.abs(scipy.fft.rfft(samples)) ** 2).mean(axis=0, dtype=np.float64)
    power += np.finfo(np.float32).tiny
    frequency = 2 * np.pi * scipy.fft.rfftfreq(samples.shape[-1], sampling(records)[1])
    # The envelope of a zero-phase wavelet follows from its amplitude spectrum, less the floor of noise.
    amplitude = np.sqrt(np.maximum(power - power.max() / 100, 0))
    mean, mean_square = (np.average(frequency**order, weights=amplitude) for order in (1, 2))
    return np.array([mean_square, max(mean_square - mean**2, mean_square / 100)])

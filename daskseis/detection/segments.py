"""The straight segment along which an image stays bright around a peak."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

STEP = 1 / 8
"""Wavelengths between the samples along a segment."""
_POINT_SAMPLES, _ALIKE_SAMPLES = 5, 4
"""Samples that a point's image reaches to either side, and over which noise is correlated."""
_SIGNIFICANT = 4.5
"""Standard deviations. On modelled lines, noise drew points out by under 4, and lenses had over 5."""
_SCATTER = 0.35
"""The standard deviation of an amplitude that is averaged along the rays, over the noise's RMS."""
OF_PLANE = 0.8
"""A body's image is shorter than this share of an endless plane's, or the two cannot be told apart."""
_DIPS = np.radians(np.arange(-90, 90, 3))
_PARALLEL = np.cos(np.radians(15))
_STEEPEST = np.sin(np.radians(50))
"""A segment that is nearer than this to the mean ray cannot be told from a ringing wavelet."""


@dataclass(frozen=True)
class Segment:
    """A straight segment, in metres."""

    centre: np.ndarray
    direction: np.ndarray
    """A unit vector (x, y, z) that does not point towards lesser x."""
    length: float

    @property
    def ends(self) -> np.ndarray:
        """Return the two ends, as (2, 3)."""
        return self.centre + np.outer([-0.5, 0.5], self.length * self.direction)

    @property
    def dip(self) -> float:
        """Return the degrees by which it dips, positive downwards towards greater x."""
        return float(np.degrees(np.arcsin(self.direction[2])))

    def offsets(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far (..., 3) points lie beyond its ends, and how far to its side."""
        along = (points - self.centre) @ self.direction
        aside = np.linalg.norm(points - self.centre - along[..., np.newaxis] * self.direction, axis=-1)
        return np.maximum(np.abs(along) - self.length / 2, 0), aside

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Return how far (..., 3) points lie from its nearest point."""
        return np.hypot(*self.offsets(points))

    def is_parallel(self, other: Segment) -> bool:
        """Return whether another segment has the same direction, within about a sector of dip."""
        return bool(abs(self.direction @ other.direction) > _PARALLEL)


def directions(in_volume: bool, ray: np.ndarray | None = None) -> np.ndarray:
    """Return unit vectors (n, 3) to try a segment along; with the mean `ray`, those that it can image."""
    azimuths = np.radians([0, 45, 90, -45] if in_volume else [0])[:, np.newaxis]
    parts = np.broadcast_arrays(
        np.cos(_DIPS) * np.cos(azimuths), np.cos(_DIPS) * np.sin(azimuths), np.sin(_DIPS)
    )
    found = np.stack(parts, axis=-1).reshape(-1, 3)
    return found if ray is None else found[np.abs(found @ ray) <= _STEEPEST * np.linalg.norm(ray)]


def lines(seed: np.ndarray, along: np.ndarray, wavelength: float, reach: float) -> np.ndarray:
    """Return points (direction, sample, 3) on lines through `seed`, for `reach` wavelengths each way."""
    count = int(reach / STEP)
    return seed + along[:, np.newaxis] * (STEP * wavelength * np.arange(-count, count + 1))[:, np.newaxis]


def sampled(image: np.ndarray, axes: list[np.ndarray], places: np.ndarray) -> np.ndarray:
    """Return an image (x, y, z) at `places` (..., 3), interpolated linearly; zero outside it."""
    cells = [
        (places[..., n] - axis[0]) / (axis[1] - axis[0]) if axis.size > 1 else 0 * places[..., n]
        for n, axis in enumerate(axes)
    ]
    return scipy.ndimage.map_coordinates(image, cells, order=1)


def brightest_segment(
    amplitude: np.ndarray,
    seed: np.ndarray,
    along: np.ndarray,
    wavelength: float,
    *,
    least: np.ndarray | float,
    noise: np.ndarray | float,
) -> Segment:
    """Return the segment through `seed` that best covers where the amplitudes on some `lines` are bright.

    A sample counts for the segment as far as it is above `least`, up to the scatter of the noise, and against
    it as far as it is below, without limit. So a gap that noise of this RMS amplitude could have made is
    bridged, and the clear gap between two bodies is not. Of the many directions, noise alone makes some
    bright, so either side reaches past a point's own image only if its power there is significant.
    """
    middle = amplitude.shape[1] // 2
    noise = noise + 1e-6 * np.max(least)

    def sides(values: np.ndarray) -> np.ndarray:
        """Return the samples (direction, side, sample) outwards from the seed."""
        return np.stack([values[:, middle - 1 :: -1], values[:, middle + 1 :]], axis=1)

    excess = np.minimum((amplitude - least) / (_SCATTER * noise), 1)
    scores = np.cumsum(np.pad(sides(excess), [(0, 0), (0, 0), (1, 0)]), axis=-1)
    counts, samples = scores.argmax(axis=-1, keepdims=True), np.arange(middle)

    # The power of noise has a standard deviation equal to its mean.
    beyond = (samples >= _POINT_SAMPLES) & (samples < counts)
    surplus = np.sum(sides((amplitude / noise) ** 2 - 1), axis=-1, where=beyond, keepdims=True)
    deviation = np.sqrt(_ALIKE_SAMPLES * beyond.sum(axis=-1, keepdims=True))
    counts = np.where(surplus < _SIGNIFICANT * deviation, _POINT_SAMPLES, counts)

    # Of directions that score alike, as those through a bright event do, the brightest is taken.
    total = np.take_along_axis(scores, counts, axis=-1).sum(axis=(1, 2))
    brightness = np.sum(sides(amplitude), axis=(1, 2), where=samples < counts) + amplitude[:, middle]
    best = int(np.argmax(brightness * (total >= total.max() - abs(total.max()) / 5)))
    before, after = (counts[best, :, 0] + 0.5) * STEP * wavelength
    return Segment(seed + (after - before) / 2 * along[best], along[best], before + after)

"""A list of the bright events in an image that are not diffractions."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy.ndimage

from daskseis.detection import segments
from daskseis.detection.kernels import peaks
from daskseis.detection.kernels.background import local_level
from daskseis.detection.kernels.dips import LONGEST_BODY
from daskseis.detection.segments import Segment

COLUMNS = ["x_start", "z_start", "x_end", "z_end", "dip", "length", "power"]
_SEED, _BRIGHT = 9, 14
"""Multiples of the background's mean power. A reflector has a peak of the first; noise has about one in a
thousand square wavelengths. An event that reaches the second is listed however short it is."""
_SMOOTHING = 1.5
"""Wavelengths over which the complex image is averaged along each dip that is tried."""
_ABOVE_NOISE = 1.2
_EDGE = 0.3
"""A reflector ends where it falls to this share of its peak amplitude."""
_SIDELOBE, _FAINTEST = 0.04, 0.003
"""Under these shares of the greatest power within two wavelengths, or in the image, a peak is an artefact."""
_REACH = 40
"""Wavelengths to either side of a peak, over which a reflector is followed in one piece."""


def find_reflectors(
    image: np.ndarray,
    axes: list[np.ndarray],
    wavelength: float,
    explained: Callable[[np.ndarray], np.ndarray],
) -> list[tuple[Segment, float]]:
    """Return the reflectors in a complex image (x, z), each with its mean power, strongest first.

    `axes` are x, one y, and z. `explained` gives the power that diffractors can have put at (n, 3) places.
    """
    power = np.abs(image).astype(np.float64) ** 2
    cells = wavelength / np.array([axes[0][1] - axes[0][0], axes[2][1] - axes[2][0]])
    background = local_level(power, cells)
    floor = np.maximum(
        _SIDELOBE * scipy.ndimage.maximum_filter(power, (4 * cells).astype(int) | 1), _FAINTEST * power.max()
    )
    hopeful = power > np.maximum(_SEED * background, floor)
    seeds = peaks.maxima(np.ascontiguousarray(power[:, np.newaxis]), (slice(0, None),) * 3, 0)
    seeds = seeds[hopeful[seeds[:, 0], seeds[:, 2]]]
    seeds = seeds[np.argsort(-power[seeds[:, 0], seeds[:, 2]], kind="stable")]
    places = np.column_stack([axis[index] for axis, index in zip(axes, seeds.T, strict=True)])
    unexplained = power[seeds[:, 0], seeds[:, 2]] > 2 * explained(places)
    along = segments.directions(in_volume=False)
    found: list[tuple[Segment, float]] = []
    for (i, _, k), seed in zip(seeds[unexplained], places[unexplained], strict=True):
        if any(segment.distance(seed) < wavelength for segment, _ in found):
            continue
        # A reflector keeps its phase along itself, and the speckle of clutter does not.
        sampled = segments.sampled(
            image[:, np.newaxis], axes, segments.lines(seed, along, wavelength, _REACH)
        )
        amplitude = np.abs(scipy.ndimage.uniform_filter1d(sampled, int(_SMOOTHING / segments.STEP) | 1))
        height, noise = amplitude[:, amplitude.shape[1] // 2].max(), np.sqrt(background[i, k])
        least = max(_EDGE * height, _ABOVE_NOISE * noise)
        segment = segments.brightest_segment(amplitude, seed, along, wavelength, least=least, noise=noise)
        if segment.length >= LONGEST_BODY * wavelength or height**2 >= _BRIGHT * background[i, k]:
            found = _joined(found, *_along_crest(power, axes, segment, wavelength), wavelength)
    return sorted(found, key=lambda reflector: -reflector[1])


def _along_crest(
    power: np.ndarray, axes: list[np.ndarray], segment: Segment, wavelength: float
) -> tuple[Segment, float]:
    """Fit a segment again to the crest beside it, and return it with the crest's mean power."""
    normal = np.array([-segment.direction[2], 0, segment.direction[0]])
    along = np.linspace(-0.5, 0.5, int(4 * segment.length / wavelength) + 3) * segment.length
    aside = np.linspace(-0.5, 0.5, 17) * wavelength
    places = segment.centre + along[:, None, None] * segment.direction + aside[:, None] * normal
    cells = [(places[..., n] - axes[n][0]) / (axes[n][1] - axes[n][0]) for n in (0, 2)]
    sampled = scipy.ndimage.map_coordinates(power, cells, order=1)
    crest = sampled.max(axis=1)
    if np.count_nonzero(crest) < 2:
        return segment, float(crest.mean())
    slope, shift = np.polyfit(along, aside[sampled.argmax(axis=1)], 1, w=np.sqrt(crest / crest.max()))
    direction = (segment.direction + slope * normal) / np.hypot(1, slope)
    direction *= np.copysign(1, direction[0])
    return Segment(segment.centre + shift * normal, direction, segment.length), float(crest.mean())


def _joined(
    found: list[tuple[Segment, float]], segment: Segment, power: float, wavelength: float
) -> list[tuple[Segment, float]]:
    """Add a reflector to the list, as part of an earlier one if it continues that."""
    for number, (other, other_power) in enumerate(found):
        beyond, aside = other.offsets(segment.ends)
        if other.is_parallel(segment) and aside.max() < wavelength and beyond.min() < 2 * wavelength:
            ends = np.vstack([other.ends, segment.ends])
            along = ends @ other.direction
            first, last = ends[along.argmin()], ends[along.argmax()]
            length = float(np.linalg.norm(last - first))
            mean = float(np.average([other_power, power], weights=[other.length, segment.length]))
            whole = Segment((first + last) / 2, (last - first) / length, length)
            return [*found[:number], (whole, mean), *found[number + 1 :]]
    return [*found, (segment, power)]


def reflector_table(found: list[tuple[Segment, float]]) -> pd.DataFrame:
    """Return the reflectors as a table; ``dip`` is in degrees, positive where z grows with x."""
    rows = [[*segment.ends[:, ::2].ravel(), segment.dip, segment.length, power] for segment, power in found]
    return pd.DataFrame(rows, columns=COLUMNS, dtype=float)

"""Figures of merit of an array: beam width, sidelobes, aliasing and the near field."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.ndimage
import scipy.spatial
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.arrays.layouts import by_name, elements
from daskseis.arrays.responses import check_grid, common_nyquist, on_grid, typical_spacing
from daskseis.errors import DaskseisError

# An array narrower than this share of its length, and than this share of its spacing, is a line.
_LINE, _LINE_SCATTER = 0.05, 0.4
# The full width at half power of an even line, times the deviation of its positions: 0.886 / sqrt(12).
EVEN_BEAM = 0.256
# Aliases are sought out to this many times 1 / spacing, which reaches the second one of an even line.
_FARTHEST_ALIAS = 2.5


def near_field_limit(aperture: float, wavelength: float) -> float:
    r"""The distance in metres beyond which waves count as plane, $L^2 / (4 \lambda)$ for an aperture $L$.

    >>> import daskseis as ds
    >>> ds.arrays.near_field_limit(320, 80)
    320.0
    """
    return arguments.positive("aperture", aperture) ** 2 / (4 * arguments.positive("wavelength", wavelength))


def fresnel_radius(wavelength: float, depth: float) -> float:
    r"""The radius in metres of the first Fresnel zone of a reflection, $\sqrt{\lambda z / 2}$.

    >>> import daskseis as ds
    >>> ds.arrays.fresnel_radius(90, 500)
    150.0
    """
    return (arguments.positive("wavelength", wavelength) * arguments.positive("depth", depth) / 2) ** 0.5


def _least_sampled(fineness: int) -> float:
    """The share of a lobe's power left half a cell from its top, with `fineness` cells to 1 / aperture.

    That is for the narrowest lobe there can be, a pair's, and along both axes at once.
    """
    return float(np.cos(np.pi / (2 * fineness)) ** 4)


class _Pattern:
    """An array's power response, in the frame of its principal axes."""

    def __init__(self, receivers: Any, weights: ArrayLike | None) -> None:
        points, shares = elements(receivers, weights)
        self.count = len(points)
        points, self.weights = points[shares != 0], shares[shares != 0]
        self.spacing = typical_spacing(points)
        points = points - points.mean(axis=0)
        self.points = points @ np.linalg.svd(points, full_matrices=False)[2].T
        self.extent = np.ptp(self.points, axis=0)
        self.line = (
            self.extent[1] < _LINE * self.extent[0] and self.points[:, 1].std() < _LINE_SCATTER * self.spacing
        )
        self.directions = np.exp(1j * np.radians(np.zeros(1) if self.line else np.arange(180)))
        self.along = self.points @ np.array([self.directions.real, self.directions.imag])

    def power(self, k: np.ndarray) -> np.ndarray:
        """At wavenumbers kx + i ky."""
        runs = np.array_split(k, max(k.size * len(self.points) // 2**21, 1))
        cycles = (np.column_stack([run.real, run.imag]) @ self.points.T for run in runs)
        return np.concatenate([np.abs(np.exp(-2j * np.pi * each) @ self.weights) ** 2 for each in cycles])

    def aperture(self) -> float:
        outermost = np.union1d(self.along.argmin(axis=0), self.along.argmax(axis=0))
        return float(scipy.spatial.distance.pdist(self.points[outermost]).max())

    def widths(self) -> np.ndarray:
        """Full width at half power in each direction; NaN where the power never falls that far."""
        stride = EVEN_BEAM / 6 / self.along.std(axis=0)
        low, inside = np.zeros_like(stride), np.ones(stride.size, bool)
        for _ in range(200):
            inside[inside] = self.power(((low + stride) * self.directions)[inside]) > 0.5
            low += stride * inside
            if not inside.any():
                break
        for _ in range(18):
            stride /= 2
            low += stride * (self.power((low + stride) * self.directions) > 0.5)
        return np.where(inside, np.nan, 2 * low + stride)

    def peaks(self, limit: float, fineness: int) -> tuple[np.ndarray, np.ndarray]:
        """Local maxima other than the main lobe on a grid that reaches `limit`, and their powers."""
        steps = self._steps(fineness)
        counts = np.ceil(limit / steps) + 1
        check_grid(counts[0], 1 if self.line else 2 * counts[1])
        kx = steps[0] * np.arange(-1, counts[0] + 1)
        ky = np.zeros(1) if self.line else steps[1] * np.arange(-counts[1], counts[1] + 1)
        power = np.abs(on_grid(self.points, self.weights, kx, ky)) ** 2
        k = kx[:, np.newaxis] + 1j * ky
        top = (power == scipy.ndimage.maximum_filter(power, 3)) & (k != 0) & (k.real >= 0)
        top &= np.abs(k) <= limit + (steps[0] if self.line else steps.max()) / 2
        return k[top], power[top]

    def _steps(self, fineness: int) -> np.ndarray:
        return 1 / (fineness * np.maximum(self.extent, 1e-3 * self.extent[0]))

    def climb(self, k: complex) -> tuple[complex, float]:
        """The top of the lobe at `k`."""
        steps, near = self._steps(4), np.arange(-2, 3) / 2
        for _ in range(10):
            kx, ky = k.real + steps[0] * near, np.zeros(1) if self.line else k.imag + steps[1] * near
            power = np.abs(on_grid(self.points, self.weights, kx, ky)) ** 2
            i, j = np.unravel_index(power.argmax(), power.shape)
            k, steps = complex(kx[i], ky[j]), steps / 2
        return k, float(power.max())

    def sidelobe(self, limit: float) -> float:
        """The highest secondary peak within `limit`, counting lobes that the limit cuts."""
        k, power = self.peaks(limit, 8)
        rivals = np.argsort(-power)[
            : np.clip(np.sum(power > _least_sampled(8) * power.max(initial=0)), 8, 100)
        ]
        tops = [self.climb(each) for each in k[rivals]]
        found = [height for at, height in tops if self._steps(8)[0] < abs(at) <= limit * (1 + 1e-4)]
        count = 1 if self.line else int(np.clip(25 * limit * self.extent[0], 180, 4000))
        rim = limit * np.exp(1j * np.pi * np.arange(count) / count)
        height = self.power(rim)
        found += height[height >= self.power(rim * (1 - 1e-5))].tolist()
        return max(found, default=np.nan)

    def aliasing_limit(self) -> float:
        """Half the wavenumber of the nearest lobe that reaches half power; NaN if none is found."""
        cells = 1e6 / self.extent[0] if self.line else np.sqrt(2e5 / self.extent.prod())
        k, power = self.peaks(min(_FARTHEST_ALIAS / self.spacing, cells), 4)
        tops = (self.climb(each) for each in sorted(k[power > _least_sampled(4) / 2], key=abs)[:200])
        least = self._steps(8)[0]
        return next((abs(at) / 2 for at, height in tops if height >= 0.5 and abs(at) > least), np.nan)


def describe(
    receivers: Any,
    *,
    weights: ArrayLike | None = None,
    max_wavenumber: float | None = None,
    wavelength: float | None = None,
    depth: float | None = None,
) -> pd.Series:
    """An array's figures of merit. Wavenumbers are in cycles per metre; a line is measured along itself.

    Parameters
    ----------
    receivers, weights
        As in `response`.
    max_wavenumber
        How far out sidelobes count. The default is the Nyquist wavenumber of the typical spacing.
    wavelength, depth
        Metres. They add the last three figures.

    Returns
    -------
    - ``receivers``; ``aperture``, the greatest distance between two; ``spacing``, the median distance to the
      nearest neighbour.
    - ``beam_width`` and ``narrowest_beam``: the full width at half power, in the worst and best direction.
    - ``sidelobe_ratio``: the power of the highest secondary peak, out to ``max_wavenumber``.
    - ``aliasing_limit``: half the wavenumber of the nearest lobe that reaches half power, which is
      1 / (2 spacing) for an even line. NaN if there is none out to 2.5 / spacing.
    - ``beam_angle``: the beam's full width in degrees at broadside; ``near_field_limit``; ``fresnel_radius``.

    Examples
    --------
    >>> import daskseis as ds
    >>> ds.arrays.describe("square")[["beam_width", "sidelobe_ratio", "aliasing_limit"]].round(4).tolist()
    [0.0027, 0.0475, 0.05]
    """
    if depth is not None and wavelength is None:
        raise DaskseisError("the Fresnel radius at a depth needs a wavelength too.")
    pattern = _Pattern(receivers, weights)
    limit = 0.5 / pattern.spacing
    limit = limit if max_wavenumber is None else arguments.positive("max_wavenumber", max_wavenumber)
    widths = pattern.widths()
    figures = {
        "receivers": pattern.count,
        "aperture": pattern.aperture(),
        "spacing": pattern.spacing,
        "beam_width": widths.max(),
        "narrowest_beam": np.fmin.reduce(widths),
        "sidelobe_ratio": pattern.sidelobe(limit),
        "max_wavenumber": limit,
        "aliasing_limit": pattern.aliasing_limit(),
    }
    if wavelength is not None:
        sine = arguments.positive("wavelength", wavelength) * widths.max() / 2
        figures["beam_angle"] = 2 * np.degrees(np.arcsin(np.minimum(sine, 1)))
        figures["near_field_limit"] = near_field_limit(figures["aperture"], wavelength)
        if depth is not None:
            figures["fresnel_radius"] = fresnel_radius(wavelength, depth)
    return pd.Series(figures, dtype=float)


def compare(
    layouts: Mapping[str, Any] | Iterable[str],
    *,
    max_wavenumber: float | None = None,
    wavelength: float | None = None,
    depth: float | None = None,
) -> pd.DataFrame:
    """`describe` for several layouts, one a row.

    `layouts` is a list of names from `LAYOUTS`, or a dict of anything that `response` takes. Sidelobes count
    out to one wavenumber for all: by default the Nyquist wavenumber of the most closely spaced layout.

    Examples
    --------
    >>> import daskseis as ds
    >>> ds.arrays.compare(["cross", "star"]).receivers.to_dict()
    {'cross': 65, 'star': 129}
    """
    named = by_name(layouts)
    max_wavenumber = common_nyquist(named.values(), max_wavenumber)
    rows = [
        describe(each, max_wavenumber=max_wavenumber, wavelength=wavelength, depth=depth)
        for each in named.values()
    ]
    return pd.DataFrame(rows, pd.Index(list(named), name="layout")).astype({"receivers": int})

"""The search for a layout with low sidelobes."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.optimize
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.arrays.measures import EVEN_BEAM, describe
from daskseis.errors import DaskseisError, warn

# The default beam, over that of the area filled evenly. The slack buys much lower sidelobes.
_DEFAULT_BEAM = 1.15
# Sidelobes begin this many half-power widths from the centre.
_MAIN_LOBE = 1.1
# The beam's edge is held a little under half power, as a penalty always gives way a little. A beam that
# still ends up this much wider than asked is reported.
_BEAM_EDGE, _WIDEST_MISS = 0.497, 1.02
_CELLS = 5  # Wavenumbers tried to each 1 / size.
_SHARPNESS = (2, 6, 20, 60)
_LARGEST_GRID = 1_000_000


class _Area:
    """A polygon or a line, with points as complex numbers measured from its middle, in units of its size."""

    def __init__(self, area: ArrayLike) -> None:
        given = arguments.numbers("area", area)
        if given.shape in ((), (2,)) and given.min() >= 0 and given.max() > 0:
            given = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * given / 2
        if given.ndim != 2 or given.shape[1] != 2 or len(np.unique(given, axis=0)) < 2:
            raise DaskseisError(
                "area must be a side, (width, height), or a polygon's (x, y) corners, in metres."
            )
        corners = given @ np.array([1, 1j])
        self.middle = corners.mean()
        # Turning the longest direction to x keeps the wavenumber grid of a thin area small.
        self.unit = np.exp(0.5j * np.angle(np.sum((corners - self.middle) ** 2)))
        self.unit *= np.ptp(((corners - self.middle) / self.unit).real)
        self.corners = (corners - self.middle) / self.unit
        self.line = np.ptp(self.corners.imag) < 1e-9
        self.edges = np.roll(self.corners, -1) - self.corners

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Each point, or the nearest point of the boundary if it lies outside."""
        relative = points[:, np.newaxis] - self.corners
        share = (relative * self.edges.conj()).real / np.maximum(np.abs(self.edges) ** 2, 1e-30)
        misses = relative - np.clip(share, 0, 1) * self.edges
        miss = misses[np.arange(len(points)), np.abs(misses).argmin(axis=1)]
        winding = np.angle(np.roll(relative, -1, axis=1) * relative.conj()).sum(axis=1)
        return np.where((np.abs(winding) > np.pi) & (not self.line), points, points - miss)

    def scatter(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Points drawn evenly from the area."""
        x, y = (
            random.uniform(a.min(), a.max(), 40 * count + 4000)
            for a in (self.corners.real, self.corners.imag)
        )
        moved = self.nearest(x + 1j * y)
        return moved[np.argsort(np.abs(moved - x - 1j * y), kind="stable")[:count]]


class _Cost:
    """A smooth stand-in for the log of the highest sidelobe, plus penalties for a wide beam and straying."""

    def __init__(self, area: _Area, limit: float, width: float | None) -> None:
        self.area = area
        even = area.scatter(2000, np.random.default_rng(0))
        moments = np.cov([even.real, even.imag])

        def spread(k: np.ndarray) -> np.ndarray:
            return np.sqrt(
                moments[0, 0] * k.real**2 + 2 * moments[0, 1] * k.real * k.imag + moments[1, 1] * k.imag**2
            )

        directions = np.exp(1j * np.pi * np.arange(1 if area.line else 36) / 36)
        # The beam takes the area's shape.
        widest = EVEN_BEAM / spread(directions).min()
        self.width = _DEFAULT_BEAM * widest if width is None else width
        level = EVEN_BEAM * self.width / widest
        self.edge = directions * level / spread(directions) / 2
        counts = np.ceil(
            _CELLS * limit * np.array([1, 0 if area.line else np.ptp(area.corners.imag)])
        ).astype(int)
        if (counts[0] + 1) * (2 * counts[1] + 1) > _LARGEST_GRID:
            raise DaskseisError("max_wavenumber is too high for this area. It is in cycles per metre.")
        self.kx = np.linspace(0, limit, counts[0] + 1)
        self.ky = np.arange(-counts[1], counts[1] + 1) * (limit / max(counts[1], 1))
        k = self.kx[:, np.newaxis] + 1j * self.ky
        self.sidelobes = (spread(k) >= _MAIN_LOBE * level) & (np.abs(k) <= limit + 1 / _CELLS)
        if not self.sidelobes.any():
            raise DaskseisError("max_wavenumber lies inside the main lobe. Raise it, or narrow beam_width.")

    def __call__(self, flat: np.ndarray, sharpness: float) -> tuple[float, np.ndarray]:
        points = flat.view(np.complex128)
        along = np.exp(-2j * np.pi * np.outer(self.kx, points.real)) / points.size
        across = np.exp(-2j * np.pi * np.outer(points.imag, self.ky))
        beam = along @ across
        power = (beam.real**2 + beam.imag**2) * self.sidelobes
        highest = power.max()
        shares = np.maximum(power / highest, 1e-3) ** (sharpness - 1) * self.sidelobes
        total = np.sum(shares * power)
        cost = np.log(highest) + np.log(total / highest) / sharpness
        pull = beam.conj() * shares * (4 * np.pi / total)
        gradient = (self.kx @ (along * (pull @ across.T))).imag
        gradient = gradient + 1j * (along * ((pull * self.ky) @ across.T)).sum(axis=0).imag

        waves = np.exp(-2j * np.pi * np.outer(self.edge.conj(), points).real) / points.size
        beam = waves.sum(axis=1)
        excess = np.maximum(np.abs(beam) ** 2 - _BEAM_EDGE, 0)
        stiffness = 2000 * sharpness / excess.size
        cost += stiffness * np.sum(excess**2)
        gradient += 8 * np.pi * stiffness * (excess * self.edge) @ (beam.conj()[:, np.newaxis] * waves).imag

        stray = points - self.area.nearest(points)
        cost += 20 * sharpness * np.sum(np.abs(stray) ** 2)
        gradient += 40 * sharpness * stray
        return float(cost), gradient.view(np.float64)


def search(
    count: int,
    area: ArrayLike = 320,
    *,
    max_wavenumber: float,
    beam_width: float | None = None,
    tries: int = 4,
    seed: int = 0,
) -> pd.DataFrame:
    """Place `count` receivers in an area so that the highest sidelobe is as low as can be found.

    From each of `tries` random starts, L-BFGS moves all the receivers down the gradient of a norm of the
    sidelobes that sharpens towards their maximum. The best result is kept; it is a local optimum.

    Parameters
    ----------
    area
        In metres: the side of a square, or (width, height), centred on the origin; a height of 0 gives a
        line. Or the (x, y) corners of any polygon.
    max_wavenumber
        Sidelobes count out to here, in cycles per metre: the highest frequency over the lowest velocity.
    beam_width
        The greatest full width at half power, in cycles per metre. The default is 15% more than that of the
        area filled evenly. A wider beam allows lower sidelobes.

    Examples
    --------
    >>> import daskseis as ds
    >>> found = ds.arrays.search(8, (100, 0), max_wavenumber=0.06)
    >>> bool(ds.arrays.describe(found, max_wavenumber=0.06).sidelobe_ratio < 0.07)
    True
    """
    count, region = arguments.whole("count", count, 3), _Area(area)
    size, limit = abs(region.unit), arguments.positive("max_wavenumber", max_wavenumber)
    cost = _Cost(
        region,
        limit * size,
        None if beam_width is None else arguments.positive("beam_width", beam_width) * size,
    )
    random = np.random.default_rng(arguments.whole("seed", seed, 0))
    results = []
    for _ in range(arguments.whole("tries", tries, 1)):
        flat = region.scatter(count, random).view(np.float64)
        for sharpness in _SHARPNESS:
            options = {"maxiter": 100}
            flat = scipy.optimize.minimize(cost, flat, (sharpness,), "L-BFGS-B", jac=True, options=options).x
        points = region.nearest(flat.view(np.complex128))
        results.append((cost(points.view(np.float64), _SHARPNESS[-1])[0], points))
    best = np.sort(min(results, key=lambda result: result[0])[1] * region.unit + region.middle)
    table = pd.DataFrame({"x": best.real, "y": best.imag})
    reached = describe(table, max_wavenumber=limit).beam_width
    if beam_width is not None and reached > _WIDEST_MISS * beam_width:
        warn(f"beam_width {beam_width:g} is too narrow for this area; the layout found has {reached:.3g}.")
    return table

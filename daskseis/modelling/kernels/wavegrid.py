"""The grid that both finite-difference solvers use: absorbing edges, and stations between the nodes.

Axes run z, [y], x, so that vectors lie along x. Positions are metres from the model's first node.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from daskseis.kernels.simd import LANES

# Cells between the model's edge and the start of the damping, which keep it off stations at the edge.
_GAP = 2
# Damping grows as the cube of depth into a layer, to this many times velocity / spacing. A wave that crosses
# n cells of it head on, and comes back, loses n / 2 times this in nepers.
_STRENGTH = 3.0
# The loss that the most glancing path through a layer must suffer, and the head-on loss of a gentle layer.
_LOSS, _GENTLE_LOSS = 6.5, 8.0
# A sponge begins this many times sqrt(wavelength x path) from a ray: three and a half Fresnel radii.
_CLEARANCE = 1.75
# The layer's frequency shift falls from this share at its start, so that a little is left at its end.
_SHIFT = 1.05


@dataclass(frozen=True)
class Layer:
    """The kind of absorbing layer at both ends of an axis."""

    thinnest: int
    sponge: float = 0.0
    """The share of the layer's rate at which the fields themselves are damped too."""
    wavelength: float | None = None
    """If given, the layer is gentle, and thick enough that waves this long can glance along its sponge."""

    def strength(self, cells: np.ndarray) -> float | np.ndarray:
        """The highest damping, in units of velocity / spacing."""
        return _STRENGTH if self.wavelength is None else 2 * _GENTLE_LOSS / cells

    def cells(self, across: np.ndarray, along: np.ndarray, spacing: float) -> int:
        """The thickness for paths of `across` cells to the edge and back, and `along` cells beside it."""
        cells = self.thinnest
        if self.wavelength is not None:  # The sponge stays out of the Fresnel zone.
            clear = _CLEARANCE * np.sqrt(self.wavelength / spacing * along) - across / 2
            return max(cells + _GAP, math.ceil(clear.max()))
        while True:  # The loss goes as the cosine of the angle of incidence.
            normal = across + 2 * (cells + _GAP)
            if _STRENGTH / 2 * cells * (normal / np.hypot(normal, along)).min() >= _LOSS:
                return cells + _GAP
            cells += 1


@dataclass(frozen=True)
class Axis:
    """The model's nodes `kept`, with `before` and `after` more that absorb. A free surface has 0 before."""

    spacing: float
    kept: range
    before: int
    after: int
    layer: Layer

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.before + len(self.kept) + self.after

    def depth(self, shift: float = 0) -> np.ndarray:
        """How far each node, moved by `shift` cells, lies into an absorbing layer: from 0 to 1."""
        at = np.arange(self.size) + shift
        early = 1 - at / (self.before - _GAP) if self.before else 0
        return np.clip(np.maximum(early, 1 - (self.size - 1 - at) / (self.after - _GAP)), 0, 1)

    def damping(self, velocity: float, shift: float = 0) -> np.ndarray:
        """The layer's rate of damping at each node, per second."""
        cells = np.where(np.arange(self.size) < self.before, self.before, self.after) - _GAP
        return self.layer.strength(cells) * velocity / self.spacing * self.depth(shift) ** 3

    def absorber(self, velocity: float, frequency: float, dt: float, shift: float = 0) -> np.ndarray:
        """Rows a and b of a convolutional perfectly matched layer (Komatitsch and Martin 2007).

        A derivative D is replaced by ``D + m``, where each step makes the memory ``m = a D + b m``.
        """
        damping = self.damping(velocity, shift)
        total = damping + 0.5 * np.pi * frequency * (_SHIFT - self.depth(shift))
        decay = np.exp(-total * dt)
        return np.array([damping / total * (decay - 1), decay], np.float32)

    def interpolation(
        self, position: np.ndarray, points: int, shift: float = 0, one_sided: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and Lagrange weights (station, point) for a field that lies `shift` cells past the nodes.

        With `one_sided`, a station too near the first node uses the first four instead.
        """
        at = position / self.spacing - self.kept.start + self.before - shift
        at = np.where(np.abs(at - np.rint(at)) < 1e-6, np.rint(at), at)
        first = np.floor(at).astype(np.int64) - points // 2 + 1
        near = one_sided & (first < 0)
        first[near] = 0
        weights = _lagrange(at - first, points)
        if near.any():
            weights[near] = np.pad(_lagrange(at[near], 4), ((0, 0), (0, points - 4)))
        return first[:, np.newaxis] + np.arange(points), weights


def _lagrange(at: np.ndarray, points: int) -> np.ndarray:
    factors = [[(at - m) / (n - m) for m in range(points) if m != n] for n in range(points)]
    return np.prod(factors, axis=1).T


def plan(
    shape: tuple[int, ...],
    spacing: np.ndarray,
    source: np.ndarray,
    receivers: np.ndarray,
    reach: float,
    free_surface: bool,
    layers: list[Layer],
) -> list[Axis]:
    """The grid for one shot. It leaves out what no path of length `reach` to a receiver can touch."""
    axes = []
    for n, (count, step, layer) in enumerate(zip(shape, spacing, layers, strict=True)):
        here, there = source[n] / step, receivers[:, n] / step
        low = min((here + there.min() - reach / step) / 2, here, there.min())
        high = max((here + there.max() + reach / step) / 2, here, there.max())
        kept = range(max(0, math.floor(low) - 8), min(count, math.ceil(high) + 9))
        along = np.linalg.norm(np.delete(receivers - source, n, axis=1), axis=1) / step
        before = layer.cells(here + there - 2 * kept.start, along, step)
        after = layer.cells(2 * (kept.stop - 1) - here - there, along, step)
        if free_surface and n == 0 and kept.start == 0:
            before = 0
        if n == len(shape) - 1:
            spare = -(before + len(kept) + after) % LANES
            before, after = before + spare // 2, after + spare - spare // 2
        axes.append(Axis(float(step), kept, before, after, layer))
    return axes


def extend(values: np.ndarray, axes: list[Axis]) -> np.ndarray:
    """A property of the model on the grid, its edges continued through the absorbing layers."""
    kept = values[tuple(slice(axis.kept.start, axis.kept.stop) for axis in axes)]
    margins = [(axis.before, axis.after) for axis in axes]
    return np.pad(np.ascontiguousarray(kept, np.float32), margins, "edge")


def storage_shape(axes: list[Axis], halo: int) -> tuple[int, ...]:
    """The shape of a field with its border of zeros: `halo` nodes in z and y, and a vector before a row."""
    # An odd number of cache lines to the row keeps neighbouring rows out of each other's cache sets.
    return (*(axis.size + 2 * halo for axis in axes[:-1]), LANES * ((axes[-1].size // LANES + 1) | 1))


def interior(axes: list[Axis], halo: int) -> tuple[slice, ...]:
    """Where the nodes lie in a stored field."""
    return (*(slice(halo, halo + axis.size) for axis in axes[:-1]), slice(LANES, LANES + axes[-1].size))


def footprint(
    along_axes: list[tuple[np.ndarray, np.ndarray]], shape: tuple[int, ...], halo: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Station, flat index in a stored field, and weight, from each axis's `Axis.interpolation`."""

    def spread(n: int, values: np.ndarray) -> np.ndarray:
        return np.expand_dims(values, tuple(1 + other for other in range(len(shape)) if other != n))

    borders = [halo] * (len(shape) - 1) + [LANES]
    nodes = [spread(n, each[0] + borders[n]) for n, each in enumerate(along_axes)]
    weights = functools.reduce(np.multiply, (spread(n, each[1]) for n, each in enumerate(along_axes)))
    used = np.nonzero(weights)
    return used[0], np.ravel_multi_index(nodes, shape)[used], weights[used]


def by_depth(
    index: np.ndarray, weights: np.ndarray, shape: tuple[int, ...], halo: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A source's indices and weights in order of depth, after where each depth's share of them starts."""
    level = index % math.prod(shape) // math.prod(shape[1:]) - halo
    order = np.argsort(level, kind="stable")
    starts = np.searchsorted(level[order], np.arange(shape[0] - 2 * halo + 1))
    return starts, index[order], weights[order].astype(np.float32)

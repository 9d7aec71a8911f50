"""A few stations, or frequencies, that stand for the rest, and the real weights that make them do so.

Both are interpolative decompositions. A pivoted Cholesky factorisation of the members' correlations picks
the worst predicted member, again and again, until all are predicted within a tolerance.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.spatial
import scipy.special
from scipy.linalg import blas, lapack

from daskseis.beamforming.fast.band import Band
from daskseis.beamforming.fast.records import Box
from daskseis.beamforming.kernels import tiles

GROUP = 320
"""Stations fitted together. The cost grows with the cube of this."""
_LEAST_SAMPLES, _AT_CORNERS = 128, 64
_SHARES = np.random.default_rng(0).random((5, _LEAST_SAMPLES + 2 * GROUP))
"""Where stations are compared: velocity, x, y, z and frequency. Fixed, so that a sum can be repeated."""
_SHARES[:4, :_AT_CORNERS] = np.tile(np.indices((2, 2, 2, 2)).reshape(4, -1), _AT_CORNERS // 16)
_SHARES[4, :_AT_CORNERS] = (_SHARES[4, :_AT_CORNERS] + 4 + np.arange(_AT_CORNERS) // 16) / 8
_SINGLE = 16 * np.sqrt(np.finfo(np.float32).eps)
"""Tolerances whose squares stand well clear of the rounding in float32 correlations."""
_CHEBYSHEV = (1 + np.sqrt(3) / 2 * (np.indices((3, 3, 3)).reshape(3, -1).T - 1)) / 2


@dataclass(frozen=True)
class Stations:
    """Sources or receivers, whose traces have been advanced by `delays`."""

    positions: np.ndarray
    delays: np.ndarray

    def __len__(self) -> int:
        return self.delays.size


@dataclass(frozen=True)
class Merge:
    """How the traces of some stations become those of fewer: advance each by `shifts`, then mix them."""

    shifts: np.ndarray
    free: np.ndarray
    """The stations that are mixed."""
    passes: list[list[np.ndarray]]
    """Block-diagonal matrices, to be applied to those in turn."""
    alone: np.ndarray
    """The stations that go on as they are. Any others are dropped."""
    result: Stations

    @property
    def _is_diagonal(self) -> bool:
        return len(self.passes) == 1 and self.free.size == self.shifts.size

    @property
    def size(self) -> int:
        """How many weights the `blocks` hold."""
        whole = len(self.result) * self.shifts.size
        return sum(block.size for block in self.passes[0]) if self._is_diagonal else whole

    def blocks(self) -> list[tuple[slice, slice, np.ndarray]]:
        """The weights (result, station), as rows, columns and values. All others are zero."""
        blocks = self.passes[0] if self._is_diagonal else [self._matrix()]
        ends = np.cumsum([block.shape for block in blocks], axis=0).tolist()
        return [
            (slice(row - block.shape[0], row), slice(column - block.shape[1], column), block)
            for (row, column), block in zip(ends, blocks, strict=True)
        ]

    def _matrix(self) -> np.ndarray:
        mixed = len(self.result) - self.alone.size
        product = np.eye(mixed, dtype=np.float32)
        for blocks in reversed(self.passes):
            pieces = np.split(product, np.cumsum([len(block) for block in blocks[:-1]], dtype=int), axis=1)
            product = np.hstack([piece @ block for piece, block in zip(pieces, blocks, strict=True)])
        if self.free.size == self.shifts.size:
            return product
        weights = np.zeros((len(self.result), self.shifts.size), np.float32)
        weights[:mixed, self.free] = product
        weights[mixed + np.arange(self.alone.size), self.alone] = 1
        return weights


def pick(correlations: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The members that predict all within `tolerance`, RMS, and the weights (picked, member).

    `correlations` has ones on its diagonal. Its upper triangle alone is read, and it is overwritten.
    """
    factor, pivots, rank, _ = lapack.get_lapack_funcs("pstrf", [correlations])(
        correlations, tol=tolerance**2, overwrite_a=True
    )
    pivots -= 1
    weights = np.zeros((rank, pivots.size), np.float32)
    weights[np.arange(rank), pivots[:rank]] = 1
    if rank < pivots.size:
        weights[:, pivots[rank:]] = blas.get_blas_funcs("trsm", [factor])(
            1, factor[:rank, :rank], factor[:rank, rank:]
        )
    order = np.argsort(pivots[:rank])
    return pivots[order], weights[order]


def frequencies(given: np.ndarray, reach: float, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """`pick` among frequencies, for times within `reach` of zero."""
    return pick(scipy.special.j0(2 * np.pi * reach * (given - given[:, np.newaxis])).T, tolerance)


@dataclass(frozen=True)
class Fitter:
    r"""Merges stations so that each one's $e^{i \omega t}$ is matched within `tolerance`, RMS over a box.

    Frequencies count by their amplitude, not their power. Then, by Cauchy and Schwarz, a trace errs by at
    most the tolerance times the sum of its amplitude spectrum, however weak some parts of that are.
    """

    band: Band
    tolerance: float

    @cached_property
    def _tones(self) -> tuple[np.ndarray, np.ndarray]:
        """Angular frequencies and their gains. Weak ones are drawn more often than they count."""
        chance = np.sqrt(self.band.amplitudes)
        bins = np.searchsorted(np.cumsum(chance), _SHARES[4] * chance.sum())
        return 2 * np.pi * self.band.frequencies[bins], np.sqrt(chance[bins])

    def merge(self, stations: Stations, box: Box, aperture: float = np.inf) -> Merge:
        """Stations whose aperture ends inside the box are left alone: they count for part of it only."""
        positions, (low, high) = stations.positions, box.bounds
        slowness = (1 / box.axes[0].min() + 1 / box.axes[0].max()) / 2
        delays = slowness * _distances(positions, low + _CHEBYSHEV * (high - low)).mean(
            axis=1, dtype=np.float64
        )
        free, alone = np.arange(len(stations)), np.arange(0)
        if aperture < np.inf:
            near, far = tiles.reach(box.bounds[:, :2], positions[:, :2])
            inside = far < aperture * (1 - 4 * np.finfo(np.float32).eps)
            free, alone = np.flatnonzero(inside), np.flatnonzero(~inside & (near <= aperture))
        kept, passes = free, []
        while kept.size > 1:
            groups = np.array_split(kept, -(-kept.size // GROUP))
            fits = [self._fit(positions[group], delays[group], box) for group in groups]
            passes.append([weights for _, weights in fits])
            before, kept = kept, np.concatenate([g[fit[0]] for g, fit in zip(groups, fits, strict=True)])
            if len(groups) == 1 or 2 * kept.size > before.size:
                break
        kept = np.concatenate([kept, alone])
        return Merge(delays - stations.delays, free, passes, alone, Stations(positions[kept], delays[kept]))

    def _fit(self, positions: np.ndarray, delays: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
        count = _LEAST_SAMPLES + 3 * len(positions) // 2
        speeds, *axes = (axis[at] for axis, at in zip(box.axes, box.nodes(_SHARES[:4, :count]), strict=True))
        points = np.stack(axes, axis=1)
        # Times bend most at the point nearest to a station, which chance would seldom pick.
        points[-len(positions) :] = box.nearest(positions)
        omega, gains = (each[:count] for each in self._tones)
        phases = _distances(positions, points)
        phases *= (omega / speeds).astype(np.float32)
        phases -= np.outer(delays.astype(np.float32), omega.astype(np.float32))
        waves = np.empty((len(positions), 2, count), np.float32)
        np.cos(phases, out=waves[:, 0])
        np.sin(phases, out=waves[:, 1])
        waves *= (gains / np.linalg.norm(gains)).astype(np.float32)
        waves = waves.reshape(len(positions), -1).astype(  # type: ignore[assignment]
            "f4" if self.tolerance > _SINGLE else "f8", copy=False
        )
        return pick(blas.get_blas_funcs("syrk", [waves])(1, waves.T, trans=True), self.tolerance)


def _distances(stations: np.ndarray, points: np.ndarray) -> np.ndarray:
    return scipy.spatial.distance.cdist(stations, points).astype(np.float32)


def distinct(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different positions (n, 3), neighbours next to each other, and the number of each given one."""
    order = np.lexsort(positions.T)
    new = np.r_[True, (positions[order[1:]] != positions[order[:-1]]).any(axis=1)]
    found = positions[order[new]]
    nearby = _in_clusters(found, np.arange(len(found)))
    numbers = np.empty(len(positions), np.intp)
    numbers[order] = np.argsort(nearby)[np.cumsum(new) - 1]
    return found[nearby], numbers


def _in_clusters(positions: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The members, halved again and again across their longest side."""
    places = positions[members]
    members = members[np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")]
    if members.size <= GROUP // 8:
        return members
    return np.concatenate([_in_clusters(positions, half) for half in np.array_split(members, 2)])

"""The iterations of stereotomography, in the scaled units of `kernels.ray_pairs`."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import xarray as xr

from daskseis.graphs import blocks
from daskseis.tomography.kernels import ray_pairs
from daskseis.tomography.kernels.ray_pairs import Fit
from daskseis.tomography.splines import Axis, Field

# The columns of a table of picks.
SOURCE_X, SOURCE_Z, SOURCE_SLOPE, RECEIVER_X, RECEIVER_Z, RECEIVER_SLOPE, TIME = range(7)
ENDS_X, ENDS_Z, SLOPES = [SOURCE_X, RECEIVER_X], [SOURCE_Z, RECEIVER_Z], [SOURCE_SLOPE, RECEIVER_SLOPE]
# From coarse to fine: the cell size and the smoothing, as multiples of the last. The first stage is all but a
# linear gradient, which cannot bend to fit late outliers such as multiples, so that they stand out. Its cell
# is laid out again while the scattering points sink out of it: their depth follows the velocity.
_STAGES = (*[(np.inf, 100)] * 4, (4, 3), (2, 1), (1, 1))
_CELLS_IN_DEPTH, _MOST_CELLS_ACROSS = 14, 400
_PICKS_PER_TASK = 1000
_CAUCHY = 2.5
_HOPELESS = 25.0  # Nominal errors; about a tenth of the velocity.
# However well the picks fit, they are not trusted beyond this share of their nominal errors.
_LEAST_SCATTER = 0.25
# Weights of the field's curvature, of its gradient, and of its departure from v0 at the surface.
_CURVATURE, _GRADIENT, _SURFACE = 3.0, 0.3, 1.0
# Rocks are layered: curvature in depth costs this share of that along the line.
_LAYERING = 0.4
TRUSTED = 0.1
"""A pick that keeps no more than this share of its weight is an outlier."""
# Lengths and times are in units of the median pick's depth and one-way time.
# Picks share their errors within this much midpoint, offset and two-way time.
_SHARED_ERRORS = np.array([0.25, 0.5, 0.2])
# The cells hold all but this share of the scattering points at each edge, so that wild ones stretch nothing.
_STRAY = 0.005
# The cells reach at least this deep, and have these margins, in depths, for rays that move as they settle.
_LEAST_DEPTH, _BESIDE, _ABOVE, _BELOW = 0.1, 0.05, 0.03, 0.15
_RAY_STEPS_PER_CELL = 2.5
# A third of the absolute values of a unit normal distribution lie below this.
_LOWEST_THIRD = NormalDist().inv_cdf(2 / 3)
# An update has settled if it gains, or promised, less than these shares of the cost; if it changes no
# velocity by more than the third; and only while the scatter falls by less than the last.
_LITTLE_GAIN, _LITTLE_PROMISE, _LITTLE_CHANGE, _LITTLE_FALL = 0.01, 0.02, 0.002, 0.05
# A step that promised more than this share of the cost, and gave nothing, met a dead end.
_BROKEN_PROMISE = 0.1


@dataclass(frozen=True)
class Outcome:
    """Where the iterations ended. `misfit` and `cell` have a value for the start, then one per iteration."""

    field: Field
    fit: Fit
    trust: np.ndarray
    scatter: float
    misfit: list[float]
    cell: list[float]
    converged: bool


def invert(
    picks: np.ndarray, weight: np.ndarray, cell: float | None, smoothing: float, iterations: int
) -> Outcome:
    """Fit `picks` from a uniform field of 1, with at most `iterations` updates on each size of cell."""
    weight = weight * independent(picks) / weight.sum()
    unit = Axis(0.0, 1.0, 1)
    field, pairs = Field(unit, unit, np.ones((4, 4))), ray_pairs.straight_pairs(picks, 1.0)
    trusted = np.ones(len(picks), bool)
    misfits: list[float] = []
    cells: list[float] = []
    for multiple, stiffness in _STAGES:
        if (
            misfits
            and multiple == np.inf
            and np.quantile(pairs[trusted, 1], 1 - _STRAY) < field.z.points(1)[-1]
        ):
            continue
        field = field.onto(*_axes(picks, pairs[trusted], cell, multiple))
        longest = np.hypot(picks[:, ENDS_X] - pairs[:, :1], picks[:, ENDS_Z] - pairs[:, 1:2])[trusted].max()
        steps = 8 * int(
            np.clip(np.ceil(_RAY_STEPS_PER_CELL * longest / min(field.x.size, field.z.size) / 8), 1, 16)
        )
        prior = _prior(field, stiffness * smoothing, float(np.median(picks[:, ENDS_Z])))
        fit = _trace(field, picks, pairs, steps)
        if not misfits:
            misfits, cells = [_misfit(fit, weight)], [field.z.size]
        converged = False
        for _ in range(iterations):
            field, fit, converged = _update(field, fit, picks, weight, prior, steps)
            misfits.append(_misfit(fit, weight))
            cells.append(field.z.size)
            if converged:
                break
        pairs, trusted = fit.pairs, _trust(fit, _scatter(fit)) > TRUSTED
    return Outcome(field, fit, _trust(fit, _scatter(fit)), _scatter(fit), misfits, cells, converged)


def independent(picks: np.ndarray) -> int:
    """How many picks differ enough in place, offset or time to have errors of their own.

    Sharing out this much weight keeps the result the same however densely an event is picked.
    """
    place = [
        (picks[:, SOURCE_X] + picks[:, RECEIVER_X]) / 2,
        np.abs(picks[:, RECEIVER_X] - picks[:, SOURCE_X]),
        picks[:, TIME],
    ]
    return len(np.unique(np.floor(np.transpose(place) / _SHARED_ERRORS), axis=0))


def _axes(picks: np.ndarray, pairs: np.ndarray, cell: float | None, multiple: float) -> tuple[Axis, Axis]:
    """Cells that hold every station and nearly every scattering point."""
    top = picks[:, ENDS_Z].min()
    depth = max(np.quantile(pairs[:, 1], 1 - _STRAY), picks[:, ENDS_Z].max(), top + _LEAST_DEPTH) - top
    places = np.concatenate(
        [picks[:, SOURCE_X], picks[:, RECEIVER_X], np.quantile(pairs[:, 0], [_STRAY, 1 - _STRAY])]
    )
    size = (cell or depth / _CELLS_IN_DEPTH) * multiple
    across = max(size, np.ptp(places) / _MOST_CELLS_ACROSS)
    return (
        Axis.spanning(places.min() - _BESIDE * depth, places.max() + _BESIDE * depth, across),
        Axis.spanning(top - _ABOVE * depth, top + (1 + _BELOW) * depth, size),
    )


def _prior(field: Field, smoothing: float, surface: float) -> tuple[Any, np.ndarray]:
    """Rows and targets of the penalty. A linear gradient has no curvature, and so costs next to nothing."""
    curvature = [
        field.derivative(2, 0),
        np.sqrt(2 * _LAYERING) * field.derivative(1, 1),
        _LAYERING * field.derivative(0, 2),
    ]
    at_surface = _SURFACE * scipy.sparse.kron(field.x.derivative(0), field.z.basis(np.array([surface])))
    rows = scipy.sparse.vstack(
        [
            *(smoothing * _CURVATURE * each for each in curvature),
            _GRADIENT * field.derivative(1, 0),
            _GRADIENT * field.derivative(0, 1),
            at_surface,
        ],
        format="csr",
    )
    return rows, rows @ np.ones(rows.shape[1])


def _trace(field: Field, picks: np.ndarray, pairs: np.ndarray, steps: int) -> Fit:
    """`ray_pairs.fit` on Dask's current scheduler."""
    table = xr.DataArray(np.hstack([picks, pairs]), dims=("pick", "column")).chunk()
    tiles = {"pick": min(_PICKS_PER_TASK, max(100, -(-len(picks) // 4))), "column": table.shape[1]}
    parts = blocks.scan_tiles(_trace_tile, table, tiles, {}, name="trace_rays", field=field.bare, steps=steps)
    joins: list[Any] = [
        scipy.sparse.vstack if name == "derivatives" else np.concatenate for name in Fit._fields
    ]
    return Fit(*(join(each) for join, each in zip(joins, zip(*parts, strict=True), strict=True)))


def _trace_tile(tile: np.ndarray, start: Any, core: Any, *, field: Any, steps: int) -> Fit:
    return ray_pairs.fit(field, tile[:, : TIME + 1], tile[:, TIME + 1 :], steps)


def _scatter(fit: Fit) -> float:
    """The misfit's standard deviation, from its lowest third, which outliers hardly change."""
    return max(float(np.quantile(fit.misfit, 1 / 3)) / _LOWEST_THIRD, _LEAST_SCATTER)


def _trust(fit: Fit, scatter: float) -> np.ndarray:
    """Weights that turn least squares into the Cauchy loss, under which a wild pick loses its pull."""
    return 1 / (1 + (fit.misfit / (_CAUCHY * scatter)) ** 2)


def _least_trust(scatter: float) -> float:
    """Below this a pick is hopeless, and counts as a constant: no rays fit it, so its misfit is erratic."""
    return 1 / (1 + (max(_HOPELESS, 6 * scatter) / (_CAUCHY * scatter)) ** 2)


def _loss(fit: Fit, weight: np.ndarray, scatter: float) -> float:
    return -(_CAUCHY**2) * float(weight @ np.log(np.maximum(_trust(fit, scatter), _least_trust(scatter))))


def _misfit(fit: Fit, weight: np.ndarray) -> float:
    """The RMS misfit where it is small, growing only slowly with wild picks."""
    return float(np.sqrt(_loss(fit, weight, 1.0) / weight.sum()))


def _update(
    field: Field, fit: Fit, picks: np.ndarray, weight: np.ndarray, prior: Any, steps: int
) -> tuple[Field, Fit, bool]:
    """One Gauss-Newton update of the field and the pairs together, and whether it found little to gain."""
    rows, targets = prior
    scatter = _scatter(fit)

    def cost(field: Field, fit: Fit) -> float:
        return _loss(fit, weight, scatter) + float(np.sum((rows @ field.coefficients.ravel() - targets) ** 2))

    trust = _trust(fit, scatter)
    scale = np.sqrt(weight * trust * (trust > _least_trust(scatter))) / scatter
    matrix = scipy.sparse.vstack([scipy.sparse.diags_array(scale) @ fit.derivatives, rows], format="csr")
    pull = matrix.T @ np.concatenate([scale * fit.residual, targets - rows @ field.coefficients.ravel()])
    # Rays are short beside the line, so the normal equations are banded as they stand.
    change = scipy.sparse.linalg.spsolve((matrix.T @ matrix).tocsc(), pull, permc_spec="NATURAL")
    before = cost(field, fit)
    # No step changes a velocity by more than half, which also keeps it positive.
    grid = field.x.points(4), field.z.points(4)
    largest = np.abs(field.moved(change)(*grid) / field(*grid) - 1).max()
    share = min(1.0, 0.5 / (largest + 1e-12))
    for _ in range(5):
        moved = field.moved(share * change)
        new = _trace(moved, picks, fit.pairs, steps)
        if (after := cost(moved, new)) < before:
            settled = share == 1 and (before - after < _LITTLE_GAIN * before or largest < _LITTLE_CHANGE)
            # A smaller scatter trusts the picks more, which gives the next update something to gain.
            steady = _scatter(new) > (1 - _LITTLE_FALL) * scatter
            return moved, new, bool(steady and (settled or change @ pull < _LITTLE_PROMISE * before))
        share /= 3
    # No step helps. That is a minimum if little was promised, and a dead end otherwise.
    return field, fit, bool(change @ pull < _BROKEN_PROMISE * before or largest < _LITTLE_CHANGE)

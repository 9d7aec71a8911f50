"""Fit each pick with a pair of rays from one scattering point, and linearise what is left over.

A pick is (source x, source z, source slope, receiver x, receiver z, receiver slope, time). Its pair is
(x, z, source angle, receiver angle, source time, receiver time). Seven data less six unknowns leave one
condition on the velocity. Lengths are in units of a typical depth and velocities in units of a typical one,
so that all are near unity.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from daskseis.tomography.kernels import rays

ERRORS = np.array([0.002, 0.002, 0.004, 0.002, 0.002, 0.004, 0.003])
"""The nominal error of each datum: about a metre and a millisecond at 600 m, and a quarter of a degree."""

_SOURCE, _RECEIVER, _TIME = 0, 3, 6
"""Where the parts of a pick begin."""
NODES = 9
# A first guess has a path this much longer than its offset at least, and no steeper sine than this.
_LEAST_DETOUR, _STEEPEST = 1.05, 0.9
# In radians: the most that one step turns a ray.
_SHARPEST_TURN = 0.3


class Fit(NamedTuple):
    """The best pairs in one field."""

    pairs: np.ndarray
    misfit: np.ndarray
    """The length of each pick's residual, in nominal errors."""
    residual: np.ndarray
    """The part of the residual that only the velocity can remove."""
    derivatives: Any
    """Those of `residual` by the coefficients, with the pairs following; sparse (pick, coefficient)."""
    paths: np.ndarray
    """x and z as (pick, ray, NODES, 2)."""


def straight_pairs(picks: np.ndarray, velocity: np.ndarray | float) -> np.ndarray:
    """Pairs of straight rays that meet each pick's time, and the mean of its slopes."""
    sx, sz, source_slope, rx, rz, receiver_slope, time = picks.T
    half = np.abs(rx - sx) / 2
    major = np.maximum(velocity * time / 2, _LEAST_DETOUR * half)
    minor = np.sqrt(major**2 - half**2)
    sine = np.clip(velocity * (source_slope + receiver_slope) / 2, -_STEEPEST, _STEEPEST)
    x = (sx + rx) / 2 - major * sine
    z = np.maximum(sz, rz) + minor * np.sqrt(1 - sine**2)
    down, up = np.hypot(sx - x, sz - z), np.hypot(rx - x, rz - z)
    angles = np.arctan2(sx - x, z - sz), np.arctan2(rx - x, z - rz)
    return np.stack([x, z, *angles, time * down / (down + up), time * up / (down + up)], axis=1)


def predict(field: Any, pairs: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    """The picks that `pairs` make, their derivatives (pick, 7, 6), the paths, and the end slopes' terms."""
    count = len(pairs)
    starts = np.ascontiguousarray(pairs[:, [[0, 1, 2, 4], [0, 1, 3, 5]]]).reshape(-1, 4)
    paths, rates = rays.trace(field, starts, steps)
    paths, rates = paths.reshape(count, 2, steps + 1, -1), rates.reshape(count, 2, -1)
    ends = paths[:, :, -1]
    velocity, vx, vz = np.moveaxis(rates[..., rays.STATE :], -1, 0)
    sine, cosine = np.sin(ends[..., 2]), np.cos(ends[..., 2])
    # A slope is sin(angle) / v, and v changes as the end moves.
    by_velocity = -sine / velocity**2
    by_state = np.stack([by_velocity * vx, by_velocity * vz, cosine / velocity], axis=-1)
    moves = np.concatenate([ends[..., 3:].reshape(count, 2, 3, 3), rates[..., :3, np.newaxis]], axis=-1)
    moves[:, :, 2] = (by_state[..., np.newaxis] * moves).sum(axis=2)
    derivatives = np.zeros((count, 7, 6))
    derivatives[:, :3, [0, 1, 2, 4]], derivatives[:, 3:6, [0, 1, 3, 5]] = moves[:, 0], moves[:, 1]
    derivatives[:, 6, 4:] = 1
    data = np.stack([ends[..., 0], ends[..., 1], sine / velocity], axis=-1).reshape(count, 6)
    return np.column_stack([data, pairs[:, 4] + pairs[:, 5]]), derivatives, paths, (by_state, by_velocity)


def by_coefficients(field: Any, pairs: np.ndarray, paths: np.ndarray, terms: Any, weights: np.ndarray) -> Any:
    """Derivatives of ``weights . picks`` by the coefficients with the pairs held; the rest is `predict`'s."""
    by_state, by_velocity = terms
    ends = weights[:, :6].reshape(-1, 2, 3)
    on_state = ends * [1, 1, 0] + ends[..., 2:] * by_state
    durations = np.ascontiguousarray(pairs[:, 4:])
    arrays = rays.sensitivity(
        field, paths, durations, *map(np.ascontiguousarray, (on_state, ends[..., 2] * by_velocity))
    )
    return scipy.sparse.csr_array(arrays, shape=(len(pairs), field[0].size))


def _settle(field: Any, picks: np.ndarray, pairs: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton on each pair alone, halving steps that fail. Returns pairs and squared misfits."""
    best, trial, cost = pairs.copy(), pairs.copy(), np.full(len(pairs), np.inf)
    active = np.arange(len(pairs))
    for _ in range(12):
        data, derivatives = predict(field, trial[active], steps)[:2]
        residual, derivatives = (picks[active] - data) / ERRORS, derivatives / ERRORS[:, np.newaxis]
        new = (residual**2).sum(axis=1)
        better = new < cost[active]
        good, bad = active[better], active[~better]
        best[good], cost[good] = trial[good], new[better]
        transposed = derivatives[better].swapaxes(1, 2)
        pull = transposed @ residual[better, :, np.newaxis]
        normal = (transposed @ derivatives[better]) * (1 + 1e-10 * np.eye(6)) + np.eye(6)
        change = np.linalg.solve(normal, pull)[..., 0]
        gain = (change * pull[..., 0]).sum(axis=1)
        # No step turns a ray too sharply, or changes its time by more than half.
        size = np.maximum(
            np.abs(change[:, 2:4]) / _SHARPEST_TURN, 2 * np.abs(change[:, 4:]) / best[good, 4:]
        ).max(axis=1)
        trial[good] = best[good] + change / np.maximum(size, 1)[:, np.newaxis]
        trial[bad] = (best[bad] + trial[bad]) / 2
        # A last small step is safe to take unseen.
        done = gain < 1e-2 + 1e-3 * cost[good]
        best[good[done]] = trial[good[done]]
        active = np.concatenate([good[~done], bad])
        if not active.size:
            break
    return best, cost


def fit(field: Any, picks: np.ndarray, pairs: np.ndarray, steps: int) -> Fit:
    """Move `pairs` to fit `picks` in `field`, and eliminate them from the linearised problem.

    `steps` is a multiple of ``NODES - 1``.
    """
    pairs, cost = _settle(field, picks, pairs, steps)
    if (lost := np.flatnonzero(~(cost < 100))).size:  # They may be stuck where an early model put them.
        fresh, new = _settle(
            field, picks[lost], straight_pairs(picks[lost], _mean_velocity(picks, pairs)[lost]), steps
        )
        pairs[lost[new < cost[lost]]] = fresh[new < cost[lost]]
    data, derivatives, paths, terms = predict(field, pairs, steps)
    residual = (picks - data) / ERRORS
    # The one direction in the data that no change of the pair can reach.
    free = np.linalg.qr(derivatives / ERRORS[:, np.newaxis], mode="complete")[0][..., -1]
    return Fit(
        pairs,
        np.linalg.norm(residual, axis=1),
        (free * residual).sum(axis=1),
        by_coefficients(field, pairs, paths, terms, free / ERRORS),
        paths[:, :, :: steps // (NODES - 1), :2].copy(),
    )


def _mean_velocity(picks: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    down, up = (np.hypot(*(picks[:, at : at + 2] - pairs[:, :2]).T) for at in (_SOURCE, _RECEIVER))
    return (down + up) / picks[:, _TIME]

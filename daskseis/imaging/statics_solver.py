"""Lags between pairs of traces, split into statics, structure and residual moveout. On bare arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.interpolate import BSpline
from scipy.sparse import csr_array
from scipy.sparse.linalg import lsqr, splu

from daskseis.errors import warn
from daskseis.kernels.signals import parabolic_peak

# Dip is taken as linear over this many bins.
_DIP_BINS = 8
# The error of a clear lag, over the size of a static: what damps stations that few traces reach.
_DAMPING = 0.15
# Round by round, how far from the last solution's lag a peak is sought, in units of max_static.
_SEARCHES = (3, 2, 3 / 2, 1, 2 / 3, 1 / 2, 1 / 2, 1 / 2)
# A pattern of statics is resolved if it shows in the lags with this share of the energy of random statics.
_RESOLVED = 0.05
_PAIRS_AT_ONCE = 2**15
_ROUNDING = 1e-9


class Traces(NamedTuple):
    """The live traces. Shots and then stations are numbered as one list of unknowns."""

    shot: np.ndarray
    station: np.ndarray
    midpoint: np.ndarray
    offset: np.ndarray
    reach: np.ndarray
    """How far along the line the receiver lies from the midpoint; the source lies as far the other way."""


def solve(
    correlations: np.ndarray,
    live: np.ndarray,
    partners: np.ndarray,
    fields: np.ndarray,
    *,
    lags: np.ndarray,
    max_static: float,
    bin_size: float,
    shots: np.ndarray,
) -> np.ndarray:
    """The corrections of `shots` and then stations. They and `lags` are in seconds; `fields` are `Traces`."""
    traces, lags = Traces(*fields.T), lags / max_static
    correlations = correlations[live]
    paired = (partners >= 0) & correlations.any(axis=-1)  # Not with a trace that is masked or muted.
    correlations, own, other = correlations[paired], np.nonzero(paired)[0], partners[paired]
    rows, ends = np.tile(np.arange(len(fields)), 2), np.append(traces.shot, traces.station).astype(int)
    surface = csr_array((np.ones(rows.size), (rows, ends)))
    if not own.size:
        warn("the traces are silent at the times that were compared, so every static is zero.")
        return np.zeros(surface.shape[1])
    midpoint, square = traces.midpoint, (traces.offset / (longest := np.abs(traces.offset).max() or 1)) ** 2
    statics = surface[other] - surface[own]
    geology = scipy.sparse.hstack(
        [
            _splines(midpoint[own], longest, 1) * (square[other] - square[own])[:, np.newaxis],
            _splines(midpoint[own], _DIP_BINS * bin_size, 1)
            * ((midpoint[other] - midpoint[own]) / bin_size)[:, np.newaxis],
        ],
        format="csr",
    )
    matrix = scipy.sparse.hstack([statics, geology], format="csr")
    solution = np.zeros(matrix.shape[1])
    for search in _SEARCHES:
        expected = matrix @ solution
        parts = np.array_split(np.arange(own.size), 1 + own.size // _PAIRS_AT_ONCE)
        lag, height = np.hstack([_peak(correlations[part], lags, expected[part], search) for part in parts])
        weight = height / (np.percentile(height, 90) or 1)
        weight /= 1 + ((lag - expected) / (search / 2)) ** 2
        solution = lsqr(matrix * weight[:, np.newaxis], lag * weight, _DAMPING)[0]

    place = np.bincount(ends, np.append(midpoint - traces.reach, midpoint + traces.reach)) / np.bincount(ends)
    delays = _resolved(solution[: place.size], statics, geology, place, shots.size, longest)
    _warn_at_limit(delays, shots, place, max_static)
    return -np.clip(delays, -1, 1) * max_static


def _splines(place: np.ndarray, spacing: float, degree: int) -> csr_array:
    """B-splines at each `place`, on even knots that span the places and are about `spacing` apart."""
    extent = np.ptp(place)
    count = max(round(extent / spacing), 1)
    knots = np.arange(-degree, count + degree + 1.0)
    return BSpline.design_matrix(
        np.minimum(count * (place - place.min()) / (extent or 1), count), knots, degree
    )


def _resolved(
    delays: np.ndarray, statics: csr_array, geology: csr_array, place: np.ndarray, shots: int, longest: float
) -> np.ndarray:
    r"""`delays` without the smooth patterns that structure and moveout could equally explain.

    A delay of $x^2$ at both ends of a trace is $2 m^2 + 2 h^2$ at midpoint $m$ and half offset $h$: exactly
    an anticline and a lower velocity. Of the patterns longer than the `longest` offset, those that
    are so hidden come from a generalised eigenproblem: the energy of the lags that no `geology` explains,
    over the energy that unrelated statics of the same size would give. It depends on the geometry alone, so
    further rounds cannot creep along them either.
    """
    pairs = np.asarray((statics * statics).sum(axis=0)).ravel()
    used = np.flatnonzero(pairs)
    sides = [side for side in (used[used < shots], used[used >= shots]) if side.size]
    smooth = scipy.sparse.block_diag([_splines(place[side], longest / 2, 3) for side in sides], format="csr")
    sizes, axes = scipy.linalg.eigh((smooth.T @ (smooth * pairs[used, np.newaxis])).toarray())
    distinct = sizes > _ROUNDING * sizes.max()
    unit = axes[:, distinct] / np.sqrt(sizes[distinct])

    lags = statics[:, used] @ smooth
    shared = (geology.T @ lags).toarray()
    normal = geology.T @ geology + _ROUNDING * scipy.sparse.eye_array(geology.shape[1])
    unexplained = (lags.T @ lags).toarray() - shared.T @ splu(normal.tocsc()).solve(shared)
    shown, patterns = scipy.linalg.eigh(unit.T @ unexplained @ unit)
    hidden = smooth @ (unit @ patterns[:, shown < _RESOLVED])

    # Every part of the line counts alike, whatever its fold, and the shots as much as the stations.
    root = np.concatenate([np.full(side.size, side.size**-0.5) for side in sides])
    result = np.zeros_like(delays)
    result[used] = (
        delays[used] - hidden @ np.linalg.lstsq(hidden * root[:, np.newaxis], delays[used] * root)[0]
    )
    return result


def _warn_at_limit(delays: np.ndarray, shots: np.ndarray, place: np.ndarray, max_static: float) -> None:
    if not (beyond := np.abs(delays) >= 1).any():
        return
    worst = np.abs(delays).argmax()
    which = f"shot {shots[worst]}" if worst < shots.size else f"the station at {place[worst]:.6g} m"
    warn(
        f"the statics of {beyond[: shots.size].sum()} shots and {beyond[shots.size :].sum()} stations reach "
        f"the limit, max_static = {max_static:g} s, and were cut there; {which} asks for "
        f"{abs(delays[worst]) * max_static:.2g} s or more. Raise it, or apply refraction statics first."
    )


def _peak(correlations: np.ndarray, lags: np.ndarray, expected: np.ndarray, search: float) -> np.ndarray:
    """The lag and height of each correlation's best peak, favouring those near the `expected` lag."""
    values = correlations.astype(np.float32)
    inner = values[:, 1:-1]
    peaks = np.maximum(inner, 0) * ((inner >= values[:, :-2]) & (inner > values[:, 2:]))
    best = (peaks / (1 + ((lags[1:-1] - expected[:, np.newaxis]) / search) ** 2)).argmax(axis=1)
    shift = parabolic_peak(*np.take_along_axis(values, best[:, np.newaxis] + np.arange(3), 1).T)
    return np.array([lags[best + 1] + shift * (lags[1] - lags[0]), peaks[np.arange(best.size), best]])

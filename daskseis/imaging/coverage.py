"""How much of the line each trace stands for, which sets its weight and its alias limit in a migration."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter1d

from daskseis.errors import DaskseisError

# A trace beside a gap stands for at most this many usual steps on that side.
_WIDEST = 2.0
# Shots and channels that are sampled alike but for surveying errors count as a tie.
_TIE = 1.01


def line_steps(points: np.ndarray) -> np.ndarray:
    """For (n, k) points in any order along a line, the (n, k) stretch of it that is nearest to each.

    Points at one place share their stretch. With only one place, the stretches are zero.
    """
    spread = points - points.mean(axis=0)
    along = spread @ np.linalg.eigh(spread.T @ spread)[1][:, -1]
    if not np.ptp(along) > 1e-12 * np.abs(points).max():
        return np.zeros(points.shape)
    _, first, back, repeats = np.unique(
        np.rint(along / np.ptp(along) * 1e7), return_index=True, return_inverse=True, return_counts=True
    )
    gaps = np.diff(points[first], axis=0)
    lengths = np.linalg.norm(gaps, axis=1)
    # The upper quartile, since stations that were surveyed twice leave many gaps of almost nothing.
    usual = np.sort(lengths)[3 * (lengths.size - 1) // 4]
    gaps *= np.minimum(1, 2 * _WIDEST * usual / lengths)[:, np.newaxis]
    gaps = np.concatenate([gaps[:1], gaps, gaps[-1:]])
    return ((gaps[:-1] + gaps[1:]) / (2 * repeats[:, np.newaxis]))[back]


def trace_steps(ends: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """How source and receiver move from each trace to the next.

    `ends` is (shot, receiver, 4): x and z of the source, then of the receiver. Traces are followed along each
    shot, or along each channel if that is more finely sampled, as in a section.

    Returns the steps, shaped like `ends`; the number of each trace's shot or channel, whichever was followed;
    and the usual distance between midpoints in the other direction.
    """
    options = []
    for axis in (0, 1):
        steps = np.zeros(ends.shape)
        for points, flags, row in zip(*(np.swapaxes(a, 0, axis) for a in (ends, live, steps)), strict=True):
            if np.count_nonzero(flags) > 1:
                row[flags] = line_steps(points[flags])
        lengths = np.linalg.norm(steps[..., :2], axis=-1) + np.linalg.norm(steps[..., 2:], axis=-1)
        moving = lengths[live & (lengths > 0)]
        usual = float(np.median(moving)) / 2 if 2 * moving.size > live.sum() else np.inf
        # A trace that is alone in its row takes a step that is usual for the others.
        if usual < np.inf:
            steps[live & (lengths == 0)] = steps[live][np.abs(lengths[live] - 2 * usual).argmin()]
        options.append((usual, steps, np.indices(live.shape)[axis]))
    if min(options[0][0], options[1][0]) == np.inf:
        raise DaskseisError("migration needs live traces at several places along the line, or down the hole.")
    chosen, other = options if options[0][0] <= _TIE * options[1][0] else options[::-1]
    return chosen[1], chosen[2], other[0] if other[0] < np.inf else 0.0


def local_fold(midpoint: np.ndarray, length: np.ndarray, blur: float) -> np.ndarray:
    """How many times traces that each cover `length` of line cover it at each `midpoint`, on average."""
    usual = float(np.median(length))
    blur = max(blur, usual)
    start, span = midpoint.min() - usual / 2, np.ptp(midpoint) + usual
    cells = int(min(np.ceil(8 * span / blur), 2**20))
    position = np.clip((midpoint - start) * cells / span - 0.5, 0, cells - 1)
    low, part = position.astype(int), position % 1
    covered = np.bincount(low, length * (1 - part), cells + 1) + np.bincount(
        low + 1, length * part, cells + 1
    )
    smooth = gaussian_filter1d(covered[:cells] * cells / span, blur * cells / span, mode="reflect")
    return np.interp(position, np.arange(cells), smooth)

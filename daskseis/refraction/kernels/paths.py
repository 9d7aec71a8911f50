"""The tree that joins a shot's receivers, and the best path of times along it."""

from __future__ import annotations

import numpy as np

from daskseis.kernels.jit import kernel


def parents(position: np.ndarray) -> np.ndarray:
    """For each row of (receiver, axis) positions, the nearest earlier row; -1 for the first."""
    found = np.full(len(position), -1)
    for row in range(1, len(position)):
        # Of rows that are equally near, the last is taken, so that receivers in one place form a chain.
        found[row] = row - 1 - ((position[row - 1 :: -1] - position[row]) ** 2).sum(axis=1).argmin()
    return found


def best_path(
    score: np.ndarray, parent: np.ndarray, growth: np.ndarray, origin: float, slope: float, most: float
) -> np.ndarray:
    """The sample on each row of (trace, time) `score` that gives the greatest sum, less the cost of steps.

    A step from sample t on a trace's `parent`, which is an earlier row, is free if it ends between t and
    ``t + growth * (t - origin)``. Each sample beyond those costs `slope`, up to `most` in all. This is
    Viterbi's algorithm on a tree, so the best path is found exactly.
    """
    total, path = np.array(score, np.float32, order="C"), np.zeros(len(score), np.int64)
    scratch = np.empty(score.shape[1], np.float32), np.empty(score.shape[1], np.int64)
    _viterbi(total, parent, growth, float(origin), float(slope), float(most), *scratch, path)
    return path


@kernel
def _viterbi(
    total: np.ndarray,
    parent: np.ndarray,
    growth: np.ndarray,
    origin: float,
    slope: float,
    most: float,
    reach: np.ndarray,
    queue: np.ndarray,
    path: np.ndarray,
) -> None:
    traces, samples = total.shape
    for row in range(traces - 1, 0, -1):
        # `reach` is the best total of this row's subtree for a step whose free range includes each sample.
        best = reach[0] = total[row, 0]
        for t in range(1, samples):
            reach[t] = max(total[row, t], reach[t - 1] - slope)
            best = max(best, total[row, t])
        for t in range(samples - 2, -1, -1):
            reach[t] = max(reach[t], reach[t + 1] - slope)
        head = tail = entered = 0
        for t in range(samples):
            while entered <= min(t + round(growth[row] * max(t - origin, 0)), samples - 1):
                while tail > head and reach[queue[tail - 1]] <= reach[entered]:
                    tail -= 1
                queue[tail] = entered
                tail += 1
                entered += 1
            while queue[head] < t:
                head += 1
            total[parent[row], t] += max(reach[queue[head]] - best, -most)

    for row in range(traces):
        first = path[parent[row]] if row else 0
        last = first + round(growth[row] * max(first - origin, 0)) if row else samples
        highest = -np.inf
        for t in range(samples):
            value = total[row, t] - min(slope * max(first - t, t - last, 0), most)
            if value > highest:
                highest, path[row] = value, t

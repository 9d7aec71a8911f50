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


@kernel
def best_path(
    score: np.ndarray, parent: np.ndarray, growth: np.ndarray, origin: float, slope: float, most: float
) -> np.ndarray:
    """The sample on each row of (trace, time) `score` that gives the greatest sum, less the cost of steps.

    A step from sample t on a trace's `parent`, which is an earlier row, is free if it ends between t and
    ``t + growth * (t - origin)``. Each sample beyond those costs `slope`, up to `most` in all. This is
    Viterbi's algorithm on a tree, so the best path is found exactly.
    """
    traces, samples = score.shape
    total = score.copy()
    reach = np.empty(samples, np.float32)
    queue = np.empty(samples, np.int64)
    for row in range(traces - 1, 0, -1):
        best = np.float32(-1e30)
        for t in range(samples):
            reach[t] = max(total[row, t], reach[t - 1] - slope) if t else total[row, t]
            best = max(best, total[row, t])
        for t in range(samples - 2, -1, -1):
            reach[t] = max(reach[t], reach[t + 1] - slope)
        head = tail = entered = 0
        for t in range(samples):
            last = min(t + int(growth[row] * max(t - origin, 0.0) + 0.5), samples - 1)
            while entered <= last:
                while tail > head and reach[queue[tail - 1]] <= reach[entered]:
                    tail -= 1
                queue[tail] = entered
                tail += 1
                entered += 1
            while queue[head] < t:
                head += 1
            total[parent[row], t] += max(reach[queue[head]], best - most) - best

    path = np.zeros(traces, np.int64)
    for row in range(traces):
        first = path[parent[row]] if row else 0
        last = first + int(growth[row] * max(first - origin, 0.0) + 0.5) if row else samples
        highest = -1e30
        for t in range(samples):
            value = total[row, t] - min(slope * max(first - t, t - last, 0), most)
            if value > highest:
                highest, path[row] = value, t
    return path

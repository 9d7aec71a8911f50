"""Sums along straight and kinked lines through a (trace, time) image, in whole samples."""

from __future__ import annotations

import numpy as np

from daskseis.kernels.jit import kernel


@kernel
def slant_sums(image: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """``sums[p, t]`` adds ``image[i, t + shifts[p, i]]`` over traces i. Shifts are not negative."""
    traces, samples = image.shape
    sums = np.zeros((len(shifts), samples), np.float32)
    for p in range(len(shifts)):
        total = sums[p]
        for i in range(traces):
            row = image[i, min(shifts[p, i], samples) :]
            for t in range(len(row)):
                total[t] += row[t]
    return sums


@kernel
def best_kinked_line(
    image: np.ndarray, shifts: np.ndarray, flatten: float, steepen: float
) -> tuple[np.ndarray, float]:
    """The chain of straight pieces with the greatest sum: its sample on each trace, and that sum.

    ``shifts[p, i]`` is the moveout of trace i at slope p, and rises with both; there are at most 256 slopes.
    A change to a smaller slope costs `flatten`, and to a greater one `steepen`. This is Viterbi's algorithm
    on the states (slope, time), so the best chain is found exactly.
    """
    traces, samples = image.shape
    slopes = len(shifts)
    score = np.zeros((slopes, samples), np.float32)
    turned = np.empty((slopes, samples), np.float32)
    previous = np.empty((traces, slopes, samples), np.uint8)
    best = np.empty(samples, np.float32)
    holder = np.zeros(samples, np.uint8)
    for i in range(traces):
        for p in range(slopes):
            for t in range(samples):
                turned[p, t] = score[p, t]
                previous[i, p, t] = p
        for sweep in range(2):
            cost = np.float32(steepen if sweep else flatten)
            for t in range(samples):
                best[t] = -1e9
            for k in range(slopes):
                p = k if sweep else slopes - 1 - k
                own, new, origin = score[p], turned[p], previous[i, p]
                for t in range(samples):
                    turn, lead = best[t] - cost > new[t], own[t] > best[t]
                    new[t] = best[t] - cost if turn else new[t]
                    origin[t] = holder[t] if turn else origin[t]
                    best[t] = own[t] if lead else best[t]
                    holder[t] = np.uint8(p) if lead else holder[t]
        for p in range(slopes):
            step = min(shifts[p, i] - shifts[p, i - 1], samples) if i else 0
            for t in range(step):
                score[p, t] = -1e9
            own, new, row = score[p, step:], turned[p], image[i, step:]
            for t in range(len(own)):
                own[t] = new[t] + row[t]

    total, p, t = -np.inf, 0, 0
    for slope in range(slopes):
        for sample in range(samples):
            if score[slope, sample] > total:
                total, p, t = score[slope, sample], slope, sample
    path = np.empty(traces, np.int64)
    for i in range(traces - 1, 0, -1):
        path[i] = t
        t -= shifts[p, i] - shifts[p, i - 1]
        p = int(previous[i, p, t])
    path[0] = t
    return path, total

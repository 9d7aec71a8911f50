"""Picking and gating the trace at a virtual source, and the filter that it becomes."""

from __future__ import annotations

import numpy as np

from daskseis.kernels.jit import kernel
from daskseis.kernels.signals import trace_periods
from daskseis.kernels.windows import ramp

# An earlier arrival peaks at this many times the power before it, which counts as no less than that
# share of the trace's peak power.
_CONTRAST, _FLOOR = 50.0, 1e-5
# The share of a gate's length over which each edge tapers: half a period of the default gate.
_EDGE = 0.25


@kernel
def onsets(rows: np.ndarray, shot: int) -> np.ndarray:
    """The sample at which the first arrival starts on each (trace, time) row; NaN for a silent one.

    The trace, up to its peak, is split where two parts of steady power fit best (Akaike's criterion). The
    earlier part is split again for as long as that finds a clear arrival, so a weak head wave is not
    passed over for the ground roll behind it. That search does not go back beyond sample `shot`.
    """
    result = np.full(len(rows), np.nan)
    energy = np.zeros(rows.shape[1] + 1)
    for row in range(len(rows)):
        peak, end = 0.0, 0
        for i in range(rows.shape[1]):
            power = np.float64(rows[row, i]) ** 2
            energy[i + 1] = energy[i] + power
            if power > peak:
                peak, end = power, i + 1
        if peak == 0:
            continue
        floor, first = _FLOOR * peak, True
        while True:
            best, split = np.inf, 0
            for k in range(1 if first else max(shot, 1), end):
                before, after = energy[k] / k + floor, (energy[end] - energy[k]) / (end - k) + floor
                cost = k * np.log(before) + (end - k) * np.log(after)
                if cost < best and after > before:
                    best, split = cost, k
            if not first:
                loudest = 0.0
                for i in range(split, end):
                    loudest = max(loudest, np.float64(rows[row, i]) ** 2)
                if split < 8 or loudest < _CONTRAST * (energy[split] / split + floor):
                    break
            end, first = split, False
        result[row] = end
    return result


def gated(rows: np.ndarray, arrivals: np.ndarray, gate: str, length: float | None) -> np.ndarray:
    """The part of each (trace, time) row that a gate lets through. Times are in samples.

    The direct wave is whole from half a `length` before its arrival to one `length` after it, and each edge
    tapers over a further quarter. The direct wave and the coda add up to ``"direct+coda"``.
    """
    arrivals = np.nan_to_num(arrivals)
    lengths = 2 * trace_periods(rows) if length is None else np.full(len(rows), length)
    since = (np.arange(rows.shape[-1]) - arrivals[:, np.newaxis]) / lengths[:, np.newaxis]
    if gate == "coda":
        return rows * ramp(since - 1, _EDGE)
    opened = ramp(since + 0.5 + _EDGE, _EDGE)
    return rows * (opened - ramp(since - 1, _EDGE) if gate == "direct" else opened)


def source_side(spectra: np.ndarray, water_level: float | None) -> np.ndarray:
    """What multiplies a receiver's spectrum: conj(A), or conj(A) / (|A|^2 + water_level * mean |A|^2).

    Frequency is the first axis.
    """
    if water_level is None:
        return spectra.conj()
    size = np.abs(spectra)
    peak = np.maximum(size.max(axis=0), np.float32(1e-30))  # Squares must stay within float32.
    power = (size / peak) ** 2
    divisor = power + np.float32(water_level) * power.mean(axis=0)
    return spectra.conj() / peak / np.where(divisor > 0, divisor, 1) / peak

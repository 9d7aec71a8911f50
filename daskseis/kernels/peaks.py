"""Peaks of a beam map, with their widths and the noise around them.

Maps are (x, y, z); any axis may have length one. Widths and reaches are in cells.
"""

from __future__ import annotations

import numpy as np

from daskseis.kernels.jit import inner, kernel

FIELDS = ("i", "j", "k", "power", "noise", "looks", "sidelobe") + tuple(
    f"{side}_{axis}" for axis in "xyz" for side in ("before", "after")
)
"""Columns of the table. ``before`` and ``after`` are distances to a quarter of the peak, NaN past an edge."""

_WINDOW = 6.0
"""The noise is measured this many beam widths to each side."""
_LOOKS_PER_WIDTH = 1.4
"""Independent noise values per beam width: they decorrelate over the width at half the peak power."""


@inner
def _at(power: np.ndarray, i: int, j: int, k: int, axis: int, step: int) -> float:
    """The value `step` cells along `axis`; -1 outside the map."""
    i, j, k = i + step * (axis == 0), j + step * (axis == 1), k + step * (axis == 2)
    inside = 0 <= i < power.shape[0] and 0 <= j < power.shape[1] and 0 <= k < power.shape[2]
    return power[i, j, k] if inside else np.float32(-1)


@inner
def _is_peak(power: np.ndarray, i: int, j: int, k: int) -> bool:
    """Whether no neighbour is higher. Of equal neighbours, the first is the peak."""
    peak = power[i, j, k]
    for a in range(max(i - 1, 0), min(i + 2, power.shape[0])):
        for b in range(max(j - 1, 0), min(j + 2, power.shape[1])):
            for c in range(max(k - 1, 0), min(k + 2, power.shape[2])):
                if power[a, b, c] > peak or (power[a, b, c] == peak and (a, b, c) < (i, j, k)):
                    return False
    return True


@inner
def _flank(power: np.ndarray, i: int, j: int, k: int, axis: int, sign: int) -> float:
    """Distance to a quarter of the peak, or to the saddle before a resolved neighbour.

    NaN if the map ends first; -1 if the map rises above the peak without dipping to half, as on a shoulder.
    """
    peak = last = power[i, j, k]
    for step in range(1, power.shape[axis]):
        value = _at(power, i, j, k, axis, sign * step)
        if value < 0:
            break
        if value <= peak / 4:
            return step - 1 + (np.sqrt(last) - np.sqrt(peak / 4)) / (np.sqrt(last) - np.sqrt(value))
        if value > last and last <= peak / 2:
            return step - 1.0
        if value > peak:
            return -1.0
        last = value
    return np.nan


@inner
def _sidelobe(power: np.ndarray, i: int, j: int, k: int, axis: int, sign: int, flank: float) -> float:
    """The first maximum beyond the main lobe, or else the level at three beam widths."""
    first = int(np.ceil(flank))
    last, rising = _at(power, i, j, k, axis, sign * first), False
    for step in range(first + 1, int(6 * flank) + 2):
        value = _at(power, i, j, k, axis, sign * step)
        if value < 0 or (rising and value < last):
            break
        rising, last = rising or value > last, value
    return last


@inner
def _sample(power: np.ndarray, box: np.ndarray, most: int, values: np.ndarray) -> int:
    """Put an even lattice of the box (axis, first or last) into `values`, and count it. Zeros are no data."""
    count = 0
    for a in range(box[0, 0], box[0, 1] + 1, (box[0, 1] - box[0, 0]) // most + 1):
        for b in range(box[1, 0], box[1, 1] + 1, (box[1, 1] - box[1, 0]) // most + 1):
            for c in range(box[2, 0], box[2, 1] + 1, (box[2, 1] - box[2, 0]) // most + 1):
                values[count] = power[a, b, c]
                count += power[a, b, c] > 0
    return count


@inner
def _place(box: np.ndarray, shape: tuple[int, ...], centre: np.ndarray, width: np.ndarray, axis: int, low: float, high: float) -> None:
    """Make the box span `low` to `high` beam widths from the centre along one axis, within the map."""
    box[axis, 0] = max(centre[axis] - int(np.ceil(-low * width[axis])), 0)
    box[axis, 1] = min(centre[axis] + int(np.ceil(high * width[axis])), shape[axis] - 1)


@kernel
def _looks(box: np.ndarray, width: np.ndarray) -> float:
    """How many independent values the box holds."""
    looks = 1.0
    for axis in range(3):
        looks *= max(1.0, (box[axis, 1] - box[axis, 0] + 1) * min(1.0, _LOOKS_PER_WIDTH / width[axis]))
    return looks


@kernel
def _quantile(values: np.ndarray, share: float) -> float:
    """Select in place, by repeated partition."""
    rank, low, high = int(share * (values.size - 1) + 0.5), 0, values.size - 1
    while low < high:
        pivot, left, right = values[rank], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = (left if right < rank else low), (right if rank < left else high)
    return values[rank]


@kernel
def _noise(power: np.ndarray, centre: np.ndarray, width: np.ndarray, share: float, values: np.ndarray) -> tuple[float, float]:
    """The `share` quantile of the map around a peak, and the count of independent values behind it.

    Where the noise level changes, a window centred on the peak would take in quieter ground. So the highest is
    used of the window's halves on every side, and of long strips through the peak along each axis.
    """
    most = 32 if min(power.shape) == 1 else 10
    box, highest = np.empty((3, 2), np.int64), 0.0
    for axis in range(3):
        _place(box, power.shape, centre, width, axis, -_WINDOW, _WINDOW)
    looks = _looks(box, width)
    for axis in range(3):
        for low, high, others in ((-_WINDOW, 0.0, _WINDOW), (0.0, _WINDOW, _WINDOW), (-1.0, 1.0, 2 * _WINDOW)):
            for other in range(3):
                _place(box, power.shape, centre, width, other, -others, others)
            _place(box, power.shape, centre, width, axis, low, high)
            # A part that is little more than the peak's own lobe says nothing about the noise.
            if power.shape[axis] > 1 and _looks(box, width) >= min(24, looks / 2.5):
                highest = max(highest, _quantile(values[: max(_sample(power, box, most, values), 1)], share))
    return highest, looks


@kernel
def find(power: np.ndarray, core: np.ndarray, share: float, screen: float) -> np.ndarray:
    """A row of `FIELDS` for each peak within `core` (axis, start or stop) that stands out.

    A peak is passed over unless it is `screen` times higher than a good part of its surroundings.
    """
    table, count = np.empty((64, 13)), 0
    centre, width, flanks = np.empty(3, np.int64), np.empty(3), np.empty((3, 2))
    box, values = np.empty((3, 2), np.int64), np.empty(1025, np.float32)
    depth = power.shape[2]
    for i in range(core[0, 0], core[0, 1]):
        for j in range(core[1, 0], core[1, 1]):
            line = power[i, j]
            for k in range(core[2, 0], core[2, 1]):
                peak = line[k]
                if peak <= 0 or peak < line[max(k - 1, 0)] or peak < line[min(k + 1, depth - 1)]:
                    continue
                if not _is_peak(power, i, j, k):
                    continue
                centre[0], centre[1], centre[2] = i, j, k
                shoulder = False
                for axis in range(3):
                    before, after = _flank(power, i, j, k, axis, -1), _flank(power, i, j, k, axis, 1)
                    shoulder |= before < 0 or after < 0
                    flanks[axis, 0], flanks[axis, 1] = before, after
                    both = before + after if before + after > 0 else 2 * before if before > 0 else 2 * after
                    width[axis] = both if both > 0 else power.shape[axis]
                    _place(box, power.shape, centre, width, axis, -_WINDOW, _WINDOW)
                if shoulder:
                    continue
                sampled, louder = _sample(power, box, 8, values), 0
                for value in values[:sampled]:
                    louder += value * screen > peak
                if louder > 0.7 * sampled:
                    continue
                if count == len(table):
                    table = np.concatenate((table, table))
                row = table[count]
                row[0], row[1], row[2], row[3], row[6] = i, j, k, peak, 0
                row[4], row[5] = _noise(power, centre, width, share, values)
                for axis in range(3):
                    for side in range(2):
                        row[7 + 2 * axis + side] = flank = flanks[axis, side]
                        if flank > 0:
                            row[6] = max(row[6], _sidelobe(power, i, j, k, axis, 2 * side - 1, flank))
                count += 1
    return table[:count]

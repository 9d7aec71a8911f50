"""Peaks of a beam map, with their widths and the noise around them.

Maps are (x, y, z); any axis may have length one. Widths and reaches are in cells.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from daskseis.kernels.jit import inner, kernel

FIELDS = (
    *("i", "j", "k", "power", "sidelobe"),
    *("loud", "level", "scatter", "looks", "trials"),
    *(f"{side}_{axis}" for axis in "xyz" for side in ("before", "after")),
)
"""Columns of the table; see `_surroundings` for the second group.

``before`` and ``after`` are distances to a quarter of the peak, and NaN where the map ends first.
"""

LOW, HIGH = 0.35, 0.8
"""Noise is measured by these quantiles; its level by the first, which other targets hardly raise."""

_COLUMNS = len(FIELDS)
_WINDOW, _ENOUGH_LOOKS = 6.0, 280
"""The noise is measured this many beam widths to each side, or further if that gives too few values."""
_LOOKS_PER_WIDTH = 1.4
"""Independent noise values per beam width: they decorrelate over the width at half the peak power."""
_TRIALS_PER_LOOK = 4.0
"""Per axis, a search between independent values finds high peaks about this much more often."""


@inner
def _at(power: np.ndarray, i: int, j: int, k: int, axis: int, step: int) -> Any:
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


@kernel
def flanks(profile: np.ndarray, index: int) -> tuple[float, float]:
    """The flanks before and after the peak of one profile."""
    power = profile.reshape(1, 1, -1)
    return _flank(power, 0, 0, index, 2, -1), _flank(power, 0, 0, index, 2, 1)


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
def _place(
    box: np.ndarray,
    shape: tuple[int, ...],
    centre: np.ndarray,
    width: np.ndarray,
    axis: int,
    low: float,
    high: float,
) -> None:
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
def _surroundings(
    power: np.ndarray, centre: np.ndarray, width: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """Describe the noise around a peak.

    Where its level changes, a window centred on the peak takes in quieter ground. So besides its ``level``,
    it is read on every side of the peak and in long strips through it, and ``loud`` is the highest reading.
    ``scatter`` is the ratio of the two quantiles, ``looks`` the count of independent values in the window,
    and ``trials`` the share of the map's cells that count as separate chances for a peak of this width.
    """
    most = 32 if min(power.shape) == 1 else 10
    # Broadband noise frays a weak target into narrow peaks, whose own windows would lie within its lobe.
    unit = np.maximum(width, 6.0 if most == 32 else 2.0)
    box, reach, looks = np.empty((3, 2), np.int64), _WINDOW / 1.25, 0.0
    while looks < _ENOUGH_LOOKS and reach < 8 * _WINDOW:
        reach *= 1.25
        for axis in range(3):
            _place(box, power.shape, centre, unit, axis, -reach, reach)
        looks = _looks(box, width)
    window = values[: max(_sample(power, box, most, values), 1)]
    loud = level = _quantile(window, LOW)
    scatter, trials = _quantile(window, HIGH) / loud, 1.0
    for axis in range(3):
        trials *= max(min(1.0, _TRIALS_PER_LOOK * _LOOKS_PER_WIDTH / width[axis]), 1 / power.shape[axis])
        for low, high, others in ((-reach, 0.0, reach), (0.0, reach, reach), (-1.0, 1.0, 2 * reach)):
            for other in range(3):
                _place(box, power.shape, centre, unit, other, -others, others)
            _place(box, power.shape, centre, unit, axis, low, high)
            # A part that is little more than the peak's own lobe says nothing about the noise.
            if power.shape[axis] > 1 and _looks(box, width) >= 24:
                part = values[: max(_sample(power, box, most, values), 1)]
                loud = max(loud, _quantile(part, LOW))
                # Loud ground that fills less than a side, as along a mute, shows only in the higher quantile.
                if others == reach and _looks(box, width) >= 64:
                    loud = max(loud, _quantile(part, HIGH) * np.log1p(-LOW) / np.log1p(-HIGH))
    out[0], out[1], out[2], out[3], out[4] = loud, level, scatter, looks, trials


@kernel
def find(power: np.ndarray, core: np.ndarray, screen: float, bright: float) -> np.ndarray:
    """A row of `FIELDS` for each peak within `core` (axis, start or stop) that stands out.

    A peak is passed over unless it is `screen` times higher than a good part of its surroundings, or reaches
    `bright`.
    """
    table, count = np.empty((64, _COLUMNS)), 0
    centre, width, sides = np.empty(3, np.int64), np.empty(3), np.empty((3, 2))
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
                    sides[axis, 0], sides[axis, 1] = before, after
                    both = before + after if before + after > 0 else 2 * before if before > 0 else 2 * after
                    width[axis] = both if both > 0 else power.shape[axis]
                    _place(box, power.shape, centre, width, axis, -_WINDOW, _WINDOW)
                if shoulder:
                    continue
                sampled, louder = _sample(power, box, 8, values), 0
                for value in values[:sampled]:
                    louder += value * screen > peak
                if louder > 0.8 * sampled and peak < bright:
                    continue
                if count == len(table):
                    table = np.concatenate((table, table))
                row = table[count]
                row[0], row[1], row[2], row[3], row[4] = i, j, k, peak, 0
                _surroundings(power, centre, width, values, row[5:10])
                for axis in range(3):
                    for side in range(2):
                        row[10 + 2 * axis + side] = flank = sides[axis, side]
                        if flank > 0:
                            row[4] = max(row[4], _sidelobe(power, i, j, k, axis, 2 * side - 1, flank))
                count += 1
    return table[:count]

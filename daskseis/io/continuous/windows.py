"""Cutting shot records out of continuous ones. Times are whole nanoseconds since 1970."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from daskseis.errors import DaskseisError
from daskseis.io.continuous.shot_times import SECOND, shown

REACH = 16
"""Samples on either side of a window that interpolation needs."""
# With that reach, this keeps the error under 3e-4 up to 0.8 of the Nyquist frequency.
_KAISER_BETA = 8
# Samples that lie within this share of an interval of each other are the same sample.
_SAME_SAMPLE = 1 / 200

Run = tuple[int, np.ndarray]
"""The time of the first sample, and (receiver, time) samples without a gap."""


class Piece(Protocol):
    """What a task needs to read some windows of a recording."""

    def runs(self) -> Iterable[Run]:
        """Samples that hold the windows, as far as they were recorded."""


@dataclass(frozen=True, eq=False)
class Recording:
    """A channel, or all those of a fibre, in one file or trace."""

    name: str
    channel: str
    dt: float
    extents: Sequence[tuple[int, int]]
    """The first and last sample of each stretch without a gap. Those far from any shot may be left out."""
    span: tuple[int, int]
    piece: Callable[[np.ndarray, slice], Piece]
    """From (n, 2) windows, and which of its receivers are wanted."""


@dataclass(frozen=True, eq=False)
class InMemory:
    """A `Piece` of samples that are here already."""

    held: list[Run]

    @classmethod
    def of(cls, start: int, dt: float, samples: np.ndarray, windows: np.ndarray, rows: slice) -> InMemory:
        """The parts of a run that `windows` need."""
        parts = sample_ranges(windows, start, dt, samples.shape[1])
        return cls([(start + round(a * dt * SECOND), samples[rows, a:b].copy()) for a, b in parts])

    def runs(self) -> list[Run]:
        return self.held


def sample_ranges(windows: np.ndarray, start: int, dt: float, count: int) -> list[tuple[int, int]]:
    """The samples of a run that `windows` need, as ranges that do not touch."""
    at = np.clip(
        np.floor((windows - start) / (dt * SECOND)) + np.array([-REACH, REACH + 2]), 0, count
    ).astype(np.int64)
    return merged([(a, b) for a, b in at.tolist() if a < b], 0)


def merged(ranges: Iterable[tuple[int, int]], slack: float) -> list[tuple[int, int]]:
    """`ranges` in order, joined where one starts within `slack` of another's end."""
    result: list[tuple[int, int]] = []
    for start, end in sorted(ranges):
        if result and start - result[-1][1] <= slack:
            result[-1] = (result[-1][0], max(result[-1][1], end))
        else:
            result.append((start, end))
    return result


def coverage(
    recordings: Sequence[Recording], windows: np.ndarray, dt: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each window, whether a receiver's `recordings` hold all of it, and whether they hold any."""
    half = round(dt * SECOND / 2)
    extents = np.array(merged((each for one in recordings for each in one.extents), 3 * half)).reshape(-1, 2)
    if not extents.size:
        return np.zeros(len(windows), bool), np.zeros(len(windows), bool)
    before = np.searchsorted(extents[:, 0], windows + np.array([half, 0]), "right") - 1
    ends = extents[before, 1]
    whole = (before[:, 0] >= 0) & (ends[:, 0] + half >= windows[:, 1])
    return whole, whole | ((before[:, 1] >= 0) & (ends[:, 1] >= windows[:, 0]))


@dataclass(frozen=True, eq=False)
class Cut:
    """One (shot, receiver) chunk of a survey, as `graphs.reading` wants it."""

    starts: np.ndarray
    dt: float
    count: int
    live: np.ndarray
    whole: np.ndarray
    groups: list[tuple[slice, str, list[Piece]]]
    """Receivers that were recorded together, a name for messages, and their pieces."""
    zero_nonfinite: bool

    def read(self) -> np.ndarray:
        """The samples, with zeros for dead traces and in gaps."""
        block = self._cut(self.zero_nonfinite)
        if (bad := np.argwhere(~np.isfinite(block).all(axis=-1))).size:
            name = next(name for rows, name, _ in self.groups if rows.start <= bad[0, 1] < rows.stop)
            raise DaskseisError(
                f"{name} has NaN or infinite samples after {shown(self.starts[bad[0, 0]])}. Pass "
                "nonfinite='zero' (or --nonfinite zero) to zero them, or 'dead' to leave such traces out."
            )
        return block

    def nonfinite(self) -> np.ndarray:
        """Which of the traces hold NaN or infinite samples."""
        return ~np.isfinite(self._cut(False)).all(axis=-1)

    def _cut(self, zero_nonfinite: bool) -> np.ndarray:
        block = np.zeros((*self.live.shape, self.count), np.float32)
        for rows, name, pieces in self.groups:
            runs = list(_joined([run for piece in pieces for run in piece.runs()], self.dt))
            if zero_nonfinite:
                runs = [(start, np.nan_to_num(samples, posinf=0, neginf=0)) for start, samples in runs]
            for shot in np.flatnonzero(self.live[:, rows].any(axis=1)):
                filled = np.zeros(self.count, bool)
                for start, samples in runs:
                    position = (int(self.starts[shot]) - start) / (self.dt * SECOND)
                    filled[_interpolate(samples, position, block[shot, rows])] = True
                if not filled.all() and self.whole[shot, rows].any():
                    raise DaskseisError(
                        f"{name} is damaged: after {shown(self.starts[shot])} it has fewer samples than its "
                        "headers say. Copy it again."
                    )
        block[~self.live] = 0
        return block


def _joined(runs: list[Run], dt: float) -> Iterator[Run]:
    """Join runs that continue one another, as files do at midnight, so that interpolation sees no edge."""
    start, parts, count = 0, list[np.ndarray](), 0
    for begins, samples in sorted(runs, key=lambda run: run[0]):
        at = (begins - start) / (dt * SECOND)
        if parts and abs(at - round(at)) < _SAME_SAMPLE and round(at) <= count:
            parts.append(samples[:, count - round(at) :])
            count += parts[-1].shape[1]
            continue
        if count:
            yield start, np.hstack(parts)
        start, parts, count = begins, [samples], samples.shape[1]
    if count:
        yield start, np.hstack(parts)


def _interpolate(samples: np.ndarray, position: float, out: np.ndarray) -> slice:
    """Fill `out` from the sample `position` on, as far as `samples` reach, and say how far that is."""
    from scipy.ndimage import correlate1d

    from daskseis.kernels import signals

    # A quarter of a sample more than `coverage` allows, so that rounding leaves no sample out.
    first = max(0, int(np.ceil(-position - 3 / 4)))
    stop = min(out.shape[1], int(np.floor(samples.shape[1] - 1 / 4 - position)) + 1)
    if first >= stop:
        return slice(0)
    nearest = round(position)
    reach = REACH if abs(position - nearest) > _SAME_SAMPLE / 10 else 0
    part = samples[:, np.clip(nearest + np.arange(first - reach, stop + reach), 0, samples.shape[1] - 1)]
    with np.errstate(all="ignore"):
        if reach:
            taps = signals.windowed_sinc(
                np.arange(-reach, reach + 1) - (position - nearest), reach + 1, _KAISER_BETA
            )
            part = correlate1d(part.astype(np.float64), taps)[:, reach:-reach]
        out[:, first:stop] = part
    return slice(first, stop)


def plan(
    receivers: Sequence[tuple[slice, Sequence[Recording]]],
    windows: np.ndarray,
    dt: float,
    live: np.ndarray,
    whole: np.ndarray,
    lengths: Sequence[Sequence[int]],
    zero_nonfinite: bool,
) -> np.ndarray:
    """A `Cut` for each block of the (shot, receiver) grid."""
    bounds = [list(itertools.pairwise([0, *itertools.accumulate(axis)])) for axis in lengths[:2]]
    chunks, margin = np.empty((len(bounds[0]), len(bounds[1])), object), (REACH + 1) * dt * SECOND
    for i, j in np.ndindex(chunks.shape):
        shots, (low, high) = slice(*bounds[0][i]), bounds[1][j]
        groups = []
        for rows, recordings in receivers:
            first, stop = max(rows.start, low), min(rows.stop, high)
            if first >= stop or not (needed := windows[shots][live[shots, first:stop].any(axis=1)]).size:
                continue
            early, late = int(needed.min()) - margin, int(needed.max()) + margin
            near = [each for each in recordings if each.span[0] <= late and early <= each.span[1]]
            pieces = [each.piece(needed, slice(first - rows.start, stop - rows.start)) for each in near]
            groups.append((slice(first - low, stop - low), near[0].name, pieces))
        cells = (shots, slice(low, high))
        chunks[i, j] = Cut(
            windows[shots, 0], dt, sum(lengths[2]), live[cells], whole[cells], groups, zero_nonfinite
        )
    return chunks

"""The first arrival of one shot: its traces are cleaned, followed, timed and judged. Times are in samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from daskseis.refraction.picking import interference, tracking
from daskseis.refraction.picking.gathers import NEIGHBOURS, Gather
from daskseis.refraction.picking.slant_stack import FEWEST, faint_lead
from daskseis.refraction.picking.timing import Timing, time_arrival
from daskseis.refraction.picking.windows import first_period

STATUSES = (
    "ok",
    "dead",
    "no arrival",
    "later phase",
    "air wave",
    "ambiguous",
    "out of bounds",
    "inconsistent",
    "not reciprocal",
)
OK, _NONE, _LATER = (STATUSES.index(word) for word in ("ok", "no arrival", "later phase"))
# The greatest swing of an arrival's first cycle, in deviations of the noise before it: what a trace needs
# among clear neighbours, what they need, and what it needs alone. Where a path has been free to seek them
# out, the swings of pure noise typically reach 3.
_MIN_SNR_SUPPORTED, _MIN_NEIGHBOUR_SNR, _MIN_SNR_ISOLATED = 3, 5, 12


@dataclass(frozen=True)
class Arrival:
    """What one shot says of each of its traces."""

    guide: np.ndarray
    """A rough onset, which traces without a pick have too; NaN where nothing was seen."""
    times: Timing
    period: float
    status: np.ndarray
    forerunner: np.ndarray
    """The nearest trace towards the shot that has a pick, or -1."""


def prepare(
    samples: np.ndarray,
    live: np.ndarray,
    position: np.ndarray,
    t0: float,
    dt: float,
    slowness: tuple[float, float],
) -> tuple[np.ndarray, Gather | None]:
    """Which of a shot's receivers can be picked, and their cleaned traces. Positions count from the shot."""
    used = live & (np.ptp(samples, axis=1) > 0)
    position = position if np.isfinite(position[used]).all() else np.zeros_like(position)
    distance = np.linalg.norm(position, axis=1)
    used = np.flatnonzero(used)[np.argsort(distance[used], kind="stable")]
    if not used.size:
        return used, None

    def scaled(rows: np.ndarray) -> np.ndarray:
        rows = rows - np.median(rows, axis=1, keepdims=True)
        return rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), np.finfo(np.float32).tiny)

    rows = scaled(interference.without_spikes(scaled(interference.unclipped(samples[used]))))
    rows = scaled(interference.without_hum(rows, -t0 / dt, dt))
    return used, interference.without_crosstalk(Gather.of(rows, t0, dt, position[used], slowness))


def find_arrival(gather: Gather, side: np.ndarray | None) -> Arrival | None:
    """The first arrival, unless the record is too short. On the surface, traces have a `side` of the shot."""
    if not (paths := tracking.follow(gather)):
        return None
    # A coarse octave shows an arrival most surely, but only one near its period shows where it starts.
    period = _period(gather, tracking.earliest(gather, paths))
    gather, in_air = interference.without_air_wave(gather, period)
    path = tracking.earliest(gather, tracking.follow(gather, period) or paths)
    guide, period = path.time, _period(gather, path)
    times = time_arrival(gather, guide, period)
    seen = _seen(gather, times, period)

    faint = np.zeros(len(gather), bool)
    if side is not None:
        known = np.where(seen, np.nan_to_num(times.onset, nan=-gather.zero), np.nan)
        lead, period = faint_lead(gather, side, known, period)
        if (faint := np.isfinite(lead)).any():
            guide = np.where(faint, lead, guide)
            times = time_arrival(gather, guide, period)
            seen = _seen(gather, times, period)

    onset = np.nan_to_num(times.onset, nan=-gather.zero)
    status = np.where(seen, OK, _NONE)
    status[seen & in_air & interference.with_the_air_wave(gather, onset, period)] = STATUSES.index("air wave")
    forerunner = _mark_later_phases(gather, onset, period, status)
    return Arrival(
        np.where(faint & ~seen, guide, np.where(seen, onset, np.nan)), times, period, status, forerunner
    )


def _period(gather: Gather, path: tracking.Path) -> float:
    """Of the traces on which `path` is clear, or the clearest few."""
    least = min(tracking.CLEAR, np.quantile(path.rise, 3 / 4))
    rows = np.flatnonzero(path.rise >= least)
    rows = rows[:: -(-rows.size // 32)]
    return first_period(gather[rows], path.time[rows], path.period)


def _seen(gather: Gather, times: Timing, period: float) -> np.ndarray:
    own = times.signal_to_noise
    seen = (own > _MIN_SNR_ISOLATED) | (
        (own > _MIN_SNR_SUPPORTED) & (gather.typical(own) > _MIN_NEIGHBOUR_SNR) & (len(gather) > 2)
    )
    return seen & ~(gather.zero + times.onset + period / 2 > gather.samples.shape[1])


def _mark_later_phases(gather: Gather, time: np.ndarray, period: float, status: np.ndarray) -> np.ndarray:
    """Mark where the first arrival has faded and the picks have jumped to a later one; return forerunners.

    A first arrival goes on from the picks before it at no more than their mean slowness. That is counted from
    a period before the shot, which allows for a zero-phase wavelet or a late trigger.
    """
    distance = gather.distance
    forerunners: list[list[int]] = []
    for row, parent in enumerate(gather.parent):
        before: list[int] = forerunners[parent] if parent >= 0 else []
        if parent >= 0 and status[parent] == OK and distance[parent] > 0:
            before = [parent, *before[: NEIGHBOURS - 1]]
        forerunners.append(before)
        if status[row] != OK or len(before) < FEWEST or time[before[0]] < period:
            continue
        slowness = np.median((time[before[:FEWEST]] + period) / distance[before[:FEWEST]])
        limit = np.median(time[before] + slowness * (distance[row] - distance[before])) + period / 2
        if status[parent] == _LATER:  # It stays one until it jumps back, or is far within the limit.
            onward = time[parent] + slowness * (distance[row] - distance[parent])
            limit = np.clip(onward - period / 2, limit - 3 * period, limit)
        status[row] = _LATER if time[row] > limit else OK
    return np.array([before[0] if before else -1 for before in forerunners])

"""Which traces belong to which layer: cutting a travel-time curve into straight branches."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

FEWEST = 3
"""The least number of traces that give a velocity, an intercept and some check on them."""


@dataclass(frozen=True)
class Segment:
    """The line ``intercept + slowness * offset`` on traces `start` to `stop`."""

    start: int
    stop: int
    intercept: float
    slowness: float

    def at(self, offset: np.ndarray) -> np.ndarray:
        """The line's time."""
        return self.intercept + self.slowness * offset


def robust_weights(residual: np.ndarray, least: float) -> np.ndarray:
    """Tukey's biweights, for a scatter of at least `least`."""
    scale = 6 * max(1.4826 * float(np.median(np.abs(residual))), least)
    return np.maximum(1 - (residual / scale) ** 2, 1e-3) ** 2


def fit_straight(offset: np.ndarray, time: np.ndarray, least: float) -> tuple[float, float, np.ndarray]:
    """Intercept, slowness and final weights of a line that wild picks do not pull."""
    # Start from the repeated median, which up to half of the picks cannot mislead.
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.ma.masked_invalid((time[:, np.newaxis] - time) / (offset[:, np.newaxis] - offset))
    slowness = float(np.ma.median(np.ma.median(slopes, axis=1)))
    intercept = float(np.median(time - slowness * offset))
    for _ in range(4):
        weight = robust_weights(time - intercept - slowness * offset, least)
        slowness, intercept = np.polyfit(offset, time, 1, w=np.sqrt(weight))
    return float(intercept), float(slowness), weight


def is_direct(segment: Segment, offset: np.ndarray, period: float, eager: bool = False) -> bool:
    """Whether a first branch passes close enough to the shot to be the direct wave."""
    middle = segment.at(offset[segment.start : segment.stop]).mean()
    return bool(
        segment.intercept <= 0.4 * middle and (eager or segment.intercept <= max(period / 3, middle / 8))
    )


def _skips(one: Segment, two: Segment, offset: np.ndarray, period: float) -> bool:
    """Whether the second branch starts too late to be a continuation of the first arrival."""
    joint = offset[two.start - 1 : two.start + 1]
    return bool((two.at(joint) - one.at(joint)).min() > period)


def first_skip(segments: list[Segment], offset: np.ndarray, period: float) -> int | None:
    """The first trace after a jump to a later arrival. A slow stretch between two branches is one too."""
    for one, two, three in zip(segments, segments[1:], [*segments[2:], None], strict=False):
        ramp = three is not None and two.slowness > one.slowness and _skips(one, three, offset, period)
        if ramp or _skips(one, two, offset, period):
            return two.start
    return None


def split(
    offset: np.ndarray, time: np.ndarray, weight: np.ndarray, period: float, layers: int, eager: bool
) -> list[Segment]:
    """The branches of at most `layers` layers that explain first-arrival times most simply.

    Each number of branches is fitted exactly, by dynamic programming. A kink then has to pay for itself in
    log RMS misfit. It costs what chance would gain, and unless `eager` also more the less the velocity
    changes, because relief on one refractor bends its branch too.
    """
    best, lowest = [], np.inf
    weight = weight * np.where(time > 0, 1, 1e-3)
    tables = _Tables(offset, time, weight)
    for from_shot in (True, False):
        for lines in range(0 if from_shot else 1, layers + (not from_shot)):
            segments = tables.cut(from_shot, lines)
            if not segments:
                continue
            # Once more without wild picks, which are known only now.
            trust = weight * robust_weights(time - _curve(segments, offset), period / 12)
            if (trust < 0.5 * weight).any():
                segments = _Tables(offset, time, trust).cut(from_shot, lines) or segments
            direct = is_direct(segments[0], offset, period, eager and len(segments) == layers)
            if len(segments) + (not direct) > layers or (direct and segments[0].slowness <= 0):
                continue
            residual = time - _curve(segments, offset)
            most = max(6 * np.median(np.abs(residual)), period / 4)
            residual = np.clip(residual, -most, most) * np.sqrt(weight)
            scatter = np.hypot(np.sqrt(residual @ residual / weight.sum()), period / 100)
            cost = np.log(scatter) + (len(segments) - from_shot / 2) * np.log(len(offset)) / len(offset)
            cost += sum(_kink_cost(*pair, offset, scatter, period, eager) for pair in pairwise(segments))
            cost += 0.3 * (segments[0].intercept < -period / 4)
            if cost < lowest:
                best, lowest = segments, cost
    return best


def _kink_cost(
    one: Segment, two: Segment, offset: np.ndarray, scatter: float, period: float, eager: bool
) -> float:
    if _skips(one, two, offset, period) and not eager:
        return 0.4
    if one.slowness <= 0:
        return np.inf
    change = np.log(one.slowness / max(two.slowness, 0.1 * one.slowness))
    # A line through the shot has all the way from the shot to show its slope.
    spans = [offset[part.stop - 1] - offset[part.start] * (part.intercept != 0) for part in (one, two)]
    bend = abs(one.slowness - two.slowness) * min(spans)
    if abs(change) < 0.08 or bend < 3 * scatter:
        return np.inf
    if one.intercept == 0 and change > 1 and one.at(offset[0]) < 0.75 * two.at(offset[0]):
        return -0.05  # The direct wave is to be expected, even on one trace.
    cost = np.log(len(offset)) / len(offset) + (0.05 if eager else min(0.5 / abs(change), 1.1))
    # Branches of layers that get faster downwards meet where they change over, and rise with offset.
    joint = offset[two.start - 1 : two.start + 1]
    gaps = two.at(joint) - one.at(joint)
    parted = gaps[0] * gaps[1] > 0 and np.abs(gaps).min() > 2 * scatter
    # A head wave on a handful of traces is more often a static than a layer.
    heads = [two] if is_direct(one, offset, period) else [one, two]
    cost += sum(max(6 - (part.stop - part.start), 0) for part in heads) * (0.1 if eager else 0.15)
    return cost + 0.4 * (change < 0) + 0.3 * parted + 0.3 * (two.slowness <= 0)


def _curve(segments: list[Segment], offset: np.ndarray) -> np.ndarray:
    return np.concatenate([segment.at(offset[segment.start : segment.stop]) for segment in segments])


class _Tables:
    """The least-squares line and its misfit for every run of traces, indexed [start, stop]."""

    def __init__(self, offset: np.ndarray, time: np.ndarray, weight: np.ndarray) -> None:
        terms = weight * np.array([offset**0, offset, time, offset**2, offset * time, time**2])
        totals = np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0)))
        w, x, t, xx, xt, tt = totals[:, np.newaxis, :] - totals[:, :, np.newaxis]
        index = np.arange(len(offset) + 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            spread, trend = xx - x * x / w, xt - x * t / w
            self.slowness = trend / spread
            self.intercept = (t - self.slowness * x) / w
            enough = (index - index[:, np.newaxis] >= FEWEST) & (spread > 1e-8 * xx)
            self.misfit = np.where(enough, tt - t * t / w - self.slowness * trend, np.inf)
            self.direct_slowness = xt[0] / xx[0]
            self.direct_misfit = np.where(index > 0, tt[0] - self.direct_slowness * xt[0], np.inf)

    def cut(self, from_shot: bool, lines: int) -> list[Segment]:
        """The best `lines` free lines, after one through the shot if `from_shot`; empty if none fit in."""
        stop = len(self.misfit) - 1
        total = self.direct_misfit if from_shot else np.r_[0, np.full(stop, np.inf)]
        starts = []
        for _ in range(lines):
            trials = total[:, np.newaxis] + self.misfit
            starts.append(trials.argmin(axis=0))
            total = trials.min(axis=0)
        if not np.isfinite(total[stop]):
            return []
        segments = []
        for table in reversed(starts):
            start = int(table[stop])
            segments.append(Segment(start, stop, self.intercept[start, stop], self.slowness[start, stop]))
            stop = start
        if from_shot:
            segments.append(Segment(0, stop, 0.0, self.direct_slowness[stop]))
        return segments[::-1]

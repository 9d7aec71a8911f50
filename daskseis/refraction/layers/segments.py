"""Which traces belong to which layer: cutting a travel-time curve into straight branches."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from daskseis.refraction.delay_times import DEVIATION
from daskseis.refraction.picking.slant_stack import FEWEST

# Two branches are two layers only if their velocities differ by this factor.
_CONTRAST = 5 / 4
# Relief on a refractor bends its branch too, by an RMS of up to about this share of its intercept.
_RELIEF = 1 / 20
# Tukey's weights with this scale, in deviations, are 95% efficient on Gaussian noise.
_TUKEY = 4.685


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
    """Tukey's biweights, for a scatter of at least `least`. None is quite zero."""
    scale = _TUKEY * max(DEVIATION * float(np.median(np.abs(residual))), least)
    return np.maximum(1 - (residual / scale) ** 2, 1 / 1000) ** 2


def fit_straight(
    offset: np.ndarray, time: np.ndarray, least: float, weight: np.ndarray | float = 1
) -> tuple[float, float, np.ndarray]:
    """Intercept, slowness and final weights of a line that wild picks do not pull."""
    # Start from the repeated median, which up to half of the picks cannot mislead.
    some = np.s_[:: -(-offset.size // 256)]
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.subtract.outer(time[some], time[some]) / np.subtract.outer(offset[some], offset[some])
    slowness = float(np.ma.median(np.ma.median(np.ma.masked_invalid(slopes), axis=1)))
    intercept = float(np.median(time - slowness * offset))
    for _ in range(4):
        robust_weight = weight * robust_weights(time - intercept - slowness * offset, least)
        slowness, intercept = np.polyfit(offset, time, 1, w=np.sqrt(robust_weight))
    return float(intercept), float(slowness), robust_weight


def is_direct(segments: list[Segment], offset: np.ndarray, period: float, expected: bool) -> bool:
    """Whether the first branch passes close enough to the shot to be the direct wave.

    It may miss by more if it is `expected`, as the first of as many as were asked for, or is far slower than
    the next: soil that firms up with depth bends the direct wave.
    """
    first = segments[0]
    expected = len(segments) > 1 and (expected or first.slowness > 2 * segments[1].slowness)
    middle = first.at(offset[first.start : first.stop]).mean()
    # With a geophone beside the shot, there is no room for a direct wave that was missed.
    beside = expected and offset[0] <= 3 / 2 * np.median(np.diff(offset))
    return bool(
        first.intercept <= middle / (2 if beside else 3) and (expected or first.intercept <= period / 3)
    )


def split(
    offset: np.ndarray, time: np.ndarray, weight: np.ndarray, period: float, layers: int, expected: bool
) -> list[Segment]:
    """The branches of at most `layers` layers that explain first-arrival times most simply.

    Each number of branches is fitted exactly, by dynamic programming, with and without a first one through
    the shot. Of the fits whose every kink is a layer's, the best by Schwarz's criterion is taken. If that
    many layers are `expected`, relief is not considered as the cause of a kink.
    """
    best, lowest, count = [], np.inf, len(offset)
    tables = _Tables(offset, time, weight)
    for from_shot in (True, False):
        for lines in range(0 if from_shot else 1, layers + (not from_shot)):
            if not (segments := tables.cut(from_shot, lines)):
                continue
            # Once more without wild picks, which are known only now.
            robust_weight = weight * robust_weights(time - _curve(segments, offset), period / 12)
            if (2 * robust_weight < weight).any():
                segments = _Tables(offset, time, robust_weight).cut(from_shot, lines) or segments
            direct = is_direct(segments, offset, period, expected and len(segments) == layers)
            if len(segments) + (not direct) > layers or (direct and segments[0].slowness <= 0):
                continue
            residual = np.abs(time - _curve(segments, offset))
            residual = np.minimum(residual, max(_TUKEY * DEVIATION * np.median(residual), period / 4))
            variance = np.average(residual**2, weights=weight) + (period / 64) ** 2
            # A line has two unknowns and its start a third.
            cost = count * np.log(variance) + (3 * lines + from_shot) * np.log(count)
            if cost < lowest and all(
                _is_kink(*pair, offset, period, expected) for pair in pairwise(segments)
            ):
                best, lowest = segments, cost
    return best


def _is_kink(one: Segment, two: Segment, offset: np.ndarray, period: float, expected: bool) -> bool:
    """Whether two branches are those of two layers, and not one that is bent."""
    if one.slowness <= 0 or 1 / _CONTRAST < two.slowness / one.slowness < _CONTRAST:
        return False
    if one.intercept == 0:
        own = max(period / 4, two.at(offset[two.start]) / 4)  # Or `two` is the direct wave itself.
        return bool(two.intercept > own if two.slowness < one.slowness else one.stop >= FEWEST)
    if two.slowness <= 0:
        return False
    if two.slowness > one.slowness:  # Unless it starts with a jump, that is the refractor falling away.
        return bool(two.at(offset[two.start]) - one.at(offset[two.start]) > period / 2)
    own = offset[one.start : two.stop]
    both = _curve([one, two], offset)
    bend = np.std(both - np.polyval(np.polyfit(own, both, 1), own))
    return bool(bend > max(period / 32, 0 if expected else _RELIEF * abs(two.intercept)))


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
            variation, trend = xx - x * x / w, xt - x * t / w
            self.slowness = trend / variation
            self.intercept = (t - self.slowness * x) / w
            enough = (index - index[:, np.newaxis] >= FEWEST) & (variation > xx * np.finfo(np.float32).eps)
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

"""From the traces of one shot to its branches. Times are in samples."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from daskseis.refraction import onsets, segments
from daskseis.refraction.measuring import Branch, measure
from daskseis.refraction.onsets import Windows
from daskseis.refraction.segments import FEWEST
from daskseis.refraction.tracking import DETECTED, Spread, find_first_arrival, strongest_line

MOST_LAYERS = 4
# A first peak this many times the noise can be picked on its own trace.
_CLEAR = 5.0
Range = tuple[float, float] | None


def sides(
    samples: np.ndarray, live: np.ndarray, offset: np.ndarray, zero: float
) -> Iterator[tuple[np.ndarray, Spread]]:
    """For side -1, then side 1: the receivers that can be used, and their traces scaled to a peak of one."""
    samples = samples - np.median(samples, axis=1, keepdims=True).astype(np.float64)
    peak = np.abs(samples).max(axis=1)
    for side in (-1, 1):
        used = np.flatnonzero(live & (peak > 0) & (side * offset > 0) & ~at_the_shot(offset))
        used = used[np.argsort(side * offset[used], kind="stable")]
        yield used, Spread(samples[used] / peak[used, np.newaxis], side * offset[used], zero)


def at_the_shot(offset: np.ndarray) -> np.ndarray:
    """Which of a shot's geophones are on neither side, and say nothing of velocity."""
    distance = np.abs(offset)
    return distance <= 1e-4 * (np.nanmedian(distance) if np.isfinite(distance).any() else 0)


def within(offset: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """Which offsets lie in `span`. Those from map coordinates are rarely round, so its ends give a little."""
    return (offset >= span[0] * (1 - 1e-4)) & (offset <= span[1] * (1 + 1e-4))


@dataclass(frozen=True)
class Arrival:
    """The first arrival on `levelled` traces: picks where they are clear, and elsewhere a rough guide."""

    spread: Spread
    time: np.ndarray
    clarity: np.ndarray
    """The first peak over the noise; zero where that is too little for a pick."""
    period: float

    @classmethod
    def near(cls, spread: Spread, guide: np.ndarray, period: float) -> Arrival:
        """Pick what can be picked around the times in `guide`."""
        spread = onsets.levelled(spread, period)
        lag = onsets.pick_onsets(spread, guide, period) - guide
        clarity = Windows.cut(spread, guide + lag, period).clarity()
        # Noise makes a lone trace look clear now and then; it does not do so to several in a row.
        clear = (ndimage.median_filter(clarity, 5) > _CLEAR) & (clarity > _CLEAR / 2)
        lag = np.where(clear, lag, np.median(lag[clear]) if clear.sum() >= FEWEST else 0)
        return cls(spread, guide + lag, clarity * clear, period)

    def __getitem__(self, traces: slice | np.ndarray) -> Arrival:
        return Arrival(self.spread[traces], self.time[traces], self.clarity[traces], self.period)

    @property
    def clear(self) -> bool:
        """Whether most traces have a pick."""
        return bool((self.clarity > 0).mean() >= 0.7)

    def measure(self, direct: bool, zero_phase: bool) -> Branch:
        """These traces as one branch."""
        return measure(
            self.spread, self.time, self.period, self.clarity, direct=direct, zero_phase=zero_phase
        )

    def split(self, layers: int = MOST_LAYERS, eager: bool = False) -> list[segments.Segment]:
        """These traces as straight branches."""
        weight = np.where(self.clarity > 0, 1, 0.4)
        return segments.split(self.spread.offset, self.time, weight, self.period, layers, eager)

    def peaks(self) -> Arrival:
        """The same arrival, timed at the peak of its wavelet."""
        windows = Windows.cut(self.spread, self.time, self.period)
        lag = onsets.pick_peaks(windows, windows.samples, 0, 1.5)
        return replace(self, time=self.time + np.where(self.clarity > 0, lag, np.median(lag)))


def _arrival(spread: Spread, period: float | None) -> Arrival | None:
    guide = find_first_arrival(spread, period) if len(spread) >= FEWEST else None
    if guide is None:
        return None
    # A guide that runs off the record trails along its end, where there is no cycle to measure.
    whole = guide.time + 2 * guide.period < spread.length
    whole |= whole.sum() < FEWEST
    period = onsets.dominant_period(spread[whole], guide.time[whole], period or guide.period)
    return Arrival.near(spread, guide.time, period)


def _centred_on_the_shot(arrival: Arrival) -> bool:
    """Whether the direct wave begins before the shot and peaks at it, as only a zero-phase wavelet does."""
    peaks, period = arrival.peaks(), arrival.period
    windows = Windows.cut(arrival.spread, peaks.time, period)
    beam = windows.smooth((windows.samples / windows.size(windows.samples)).sum(axis=0))
    lobes = beam[windows.between(-0.75, 0.75)]
    if lobes @ lobes[::-1] < 0.85 * lobes @ lobes or not (parts := peaks.split()):
        return False
    near = np.s_[: max(parts[0].stop, FEWEST)]
    offset = arrival.spread.offset[near]
    if not arrival[near].clear or np.ptp(offset) == 0:
        return False
    onset, peak = (
        segments.fit_straight(offset, each.time[near], period / 32)[0] for each in (arrival, peaks)
    )
    return onset < -0.4 * period and abs(peak) < 0.2 * period


def analyse(
    spreads: Sequence[Spread], layers: int | None, ranges: Sequence[Range] | None, zero_phase: bool | None
) -> tuple[list[list[Branch]], bool]:
    """The branches on each side, from the top layer down, and whether they were timed at their peaks."""
    arrivals: list[Arrival | None] = [None] * len(spreads)
    period = None
    # Close to the shot the air wave leads, so the longer side decides what the first arrival looks like.
    for side in np.argsort([-len(spread) for spread in spreads], kind="stable"):
        arrivals[side] = arrival = _arrival(spreads[side], period)
        period = period or (arrival.period if arrival else None)
    if zero_phase is None:
        zero_phase = any(_centred_on_the_shot(arrival) for arrival in arrivals if arrival)
    results = []
    for spread, arrival in zip(spreads, arrivals, strict=True):
        arrival = arrival.peaks() if arrival and zero_phase else arrival
        if ranges is not None:
            branches = [_in_range(spread, arrival, k, each, zero_phase) for k, each in enumerate(ranges)]
        elif arrival is None:
            status = "no arrival" if len(spread) >= FEWEST else "too few traces"
            branches = [Branch(status if len(spread) else "no traces")] * (layers or MOST_LAYERS)
        else:
            branches = _by_itself(arrival, layers, zero_phase)
        results.append(_mark_slower(branches))
    return results, zero_phase


def _in_range(spread: Spread, whole: Arrival | None, layer: int, span: Range, zero_phase: bool) -> Branch:
    if span is None or not len(spread):
        return Branch("not seen" if len(spread) else "no traces")
    inside = within(spread.offset, span)
    if inside.sum() < (FEWEST if layer or whole is None else 1):
        return Branch("too few traces", traces=int(inside.sum()))
    arrival = whole[inside] if whole else None
    if arrival is None or (layer > 0 and not arrival.clear):
        # The user says that a branch is here, so the best beam is wanted even if noise could have made it.
        spread, period = spread[inside], arrival.period if arrival else None
        limit = arrival.time + 2.5 * arrival.period if arrival else np.full(len(spread), np.inf)
        latest = arrival.time[-1] + arrival.period if arrival else np.inf
        steps = [max(round(period / 10), 1)] if period else None
        guide = strongest_line(spread, limit, steps=steps, latest=latest, head=layer > 0)
        if guide is None:
            return Branch("no arrival", traces=len(spread))
        period = period or onsets.dominant_period(spread, guide.time, guide.period)
        arrival = Arrival(onsets.levelled(spread, period), guide.time, np.zeros(len(spread)), period)
        branch = arrival.measure(layer == 0, zero_phase)
        return branch if guide.score >= DETECTED else replace(branch, status="uncertain")
    return arrival.measure(layer == 0, zero_phase)


def _by_itself(arrival: Arrival, layers: int | None, zero_phase: bool) -> list[Branch]:
    count = layers or MOST_LAYERS
    above, below = Branch("not seen"), Branch("not seen")
    # Where the record ends before the arrival comes, there is nothing to follow.
    recorded = np.minimum.accumulate(arrival.time + arrival.period < arrival.spread.length)
    if recorded.sum() < FEWEST:
        return [Branch("no arrival")] * count
    arrival = arrival[recorded]
    parts = arrival.split(max(count, MOST_LAYERS))
    offset, period = arrival.spread.offset, arrival.period
    if skip := segments.first_skip(parts, offset, period):
        # One side of a jump is not the first arrival of a layered earth. Keep the near one, unless short.
        if skip >= len(offset) / 4:
            below, arrival = _skipped(offset[skip:]), arrival[:skip]
        else:
            above, arrival = _skipped(offset[:skip]), arrival[skip:]
        parts = arrival.split(max(count, MOST_LAYERS))
    kinks = [part.start for part in parts[1:]]
    if layers is not None and layers > 1:
        parts = arrival.split(layers, eager=True)
    if not parts:
        return [Branch("too few traces", traces=len(offset))] * count

    offset = arrival.spread.offset
    first = arrival[: parts[0].stop]
    if parts[0].intercept != 0 and not first.clear:  # So far it is only a rough guide.
        beam = first.measure(False, zero_phase)
        parts[0] = replace(parts[0], intercept=beam.intercept, slowness=beam.slowness)
    direct = segments.is_direct(parts[0], offset, period, eager=len(parts) == layers and layers > 1)
    branches = [] if direct else [above]
    for part in parts:
        branch = arrival[part.start : part.stop].measure(not branches, zero_phase)
        # Fewer layers were asked for than the traces show.
        bent = any(part.start + FEWEST <= kink <= part.stop - FEWEST for kink in kinks)
        branches.append(replace(branch, status="not straight") if bent and branch.status == "ok" else branch)
    _meet_at_crossovers(branches, offset)
    if below.status == "not seen" and (len(offset) <= FEWEST or _ends_early(arrival, branches[-1])):
        below = Branch("too few traces")
    return [*branches, below, *[Branch("not seen")] * count][:count]


def _meet_at_crossovers(branches: list[Branch], offset: np.ndarray) -> None:
    """Give a head wave the traces on which it must be first, though a stronger wave just behind hid it."""
    for k in range(1, len(branches)):
        slow, fast = branches[k - 1 : k + 1]
        lead = slow.intercept - fast.intercept + (slow.slowness - fast.slowness) * offset
        own = within(offset, (slow.min_offset, slow.max_offset))
        hidden, kept = own & (lead > 0), own & (lead <= 0)
        if fast.slowness < slow.slowness and kept.any() and (lead[own] > slow.period / 4).any():
            count = int(hidden.sum())
            branches[k - 1] = replace(slow, max_offset=offset[kept][-1], traces=slow.traces - count)
            branches[k] = replace(fast, min_offset=offset[hidden][0], traces=fast.traces + count)


def _skipped(offset: np.ndarray) -> Branch:
    return Branch("time skip", min_offset=offset[0], max_offset=offset[-1], traces=len(offset))


def _ends_early(arrival: Arrival, last: Branch) -> bool:
    """Whether the farthest trace arrives well ahead of the last branch, as where a deeper one just begins."""
    lead = last.intercept + last.slowness * arrival.spread.offset[-1] - arrival.time[-1]
    return bool(arrival.clarity[-1] > 0 and lead > 5 * last.misfit and lead > arrival.period / 4)


def _mark_slower(branches: list[Branch]) -> list[Branch]:
    """A head wave has to outrun every layer above it."""
    marked, fastest = [], np.inf
    for branch in branches:
        marked.append(replace(branch, status="slower layer") if branch.slowness >= fastest else branch)
        fastest = min(fastest, branch.slowness) if branch.status in ("ok", "not straight") else fastest
    return marked

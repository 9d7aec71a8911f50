"""From the picks on one side of a shot to its branches. Times are in samples."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from daskseis.refraction.layers import segments
from daskseis.refraction.layers.beam_fit import strongest_beam
from daskseis.refraction.layers.branch_fit import Branch, Fit, along_picks, branch_of
from daskseis.refraction.picking.gathers import SILENCE, Gather
from daskseis.refraction.picking.slant_stack import DETECTED, FEWEST, strongest_line
from daskseis.refraction.picking.windows import first_period

MOST_LAYERS = 4
Range = tuple[float, float] | None
# Where the first cycle swings this many times as far as the noise, a beam has nothing to add to the picks.
_SHARP = 10


def at_the_shot(offset: np.ndarray) -> np.ndarray:
    """Which of a shot's geophones are on neither side: within a tenth of their spacing, where it stands."""
    gaps = np.diff(np.unique(offset[np.isfinite(offset)]))
    return np.abs(offset) <= (np.median(gaps) / 10 if gaps.size else 0)


def within(offset: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """Which offsets lie in `span`. Those from map coordinates are rarely round, so its ends give a little."""
    return (offset >= span[0] * (1 - 1 / 10_000)) & (offset <= span[1] * (1 + 1 / 10_000))


@dataclass(frozen=True)
class Side:
    """The live traces on one side of a shot, in order of offset."""

    offset: np.ndarray
    time: np.ndarray
    """Picks, or where there is none a rough guide, or NaN."""
    weight: np.ndarray
    picked: np.ndarray
    later: np.ndarray
    """Where only a later phase was seen."""
    signal_to_noise: np.ndarray
    row: np.ndarray
    """Of `traces()`, which is None where there are only picks."""
    traces: Callable[[], Gather | None]
    period: float
    zero_phase: bool
    fastest: float

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, rows: slice | np.ndarray) -> Side:
        names = ("offset", "time", "weight", "picked", "later", "signal_to_noise", "row")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def split(self, layers: int, expected: bool = False) -> list[segments.Segment]:
        """Straight branches; every trace must have a time."""
        return segments.split(self.offset, self.time, self.weight, self.period, layers, expected)

    def fit(self) -> Fit | None:
        """One line through these traces: picks withstand statics, and a beam withstands noise."""
        if len(self) < FEWEST or np.ptp(self.offset) <= SILENCE * self.offset[-1]:
            return None
        picks, fits = self[self.picked], []
        if len(picks) >= max(min(2 * len(self) / 3, 8), FEWEST) and 2 * np.ptp(picks.offset) >= np.ptp(
            self.offset
        ):
            fits.append(along_picks(picks.offset, picks.time, picks.weight, self.period))
        if (not fits or np.median(self.signal_to_noise) < _SHARP) and (gather := self.traces()):
            fits.append(strongest_beam(gather[self.row], self.time, self.period, self.zero_phase))
        # A beam that starts well after the picks has missed a weak first lobe.
        fits = [fit for fit in fits if abs(fit.at(fits[0].middle) - fits[0].time) < self.period / 5]
        return min(fits, key=lambda fit: fit.slowness_error, default=None)

    def measure(self, direct: bool) -> Branch:
        """These traces as one branch."""
        own = self
        if direct:  # Beside the shot a pick may be on the ground roll, which shows if most others agree.
            late = self.time - np.median(self.time / self.offset) * self.offset
            if (np.abs(late) < self.period / 10).sum() > len(self) / 2:
                own = self[np.abs(late) < self.period / 4]
        fit = own.fit()
        if fit is None and direct:
            error = self.period / (16 if own.picked.all() else 4)
            fit = Fit(own.offset.mean(), own.time.mean(), 0, error, np.inf, np.nan)
        if fit is None:
            return _unmeasured("too few traces", self.offset)
        return branch_of(fit, self.offset, self.period, self.fastest, direct=direct)


def _unmeasured(status: str, offset: np.ndarray) -> Branch:
    return Branch(status, min_offset=offset[0], max_offset=offset[-1], traces=len(offset))


def analyse(side: Side, layers: int | None, ranges: Sequence[Range] | None) -> list[Branch]:
    """The branches from the top layer down."""
    if ranges is not None:
        branches = [_in_range(side, layer, span) for layer, span in enumerate(ranges)]
    elif len(side) < FEWEST:
        branches = [Branch("too few traces" if len(side) else "no traces")] * (layers or MOST_LAYERS)
    else:
        branches = _by_itself(side, layers)
    # A head wave has to outrun every layer above it.
    marked, fastest = [], np.inf
    for branch in branches:
        marked.append(replace(branch, status="slower layer") if branch.slowness >= fastest else branch)
        fastest = min(fastest, branch.slowness) if branch.status in ("ok", "not straight") else fastest
    return marked


def _in_range(whole: Side, layer: int, span: Range) -> Branch:
    if span is None or not len(whole):
        return Branch("not seen" if len(whole) else "no traces")
    side = whole[within(whole.offset, span)]
    timed = side[np.isfinite(side.time)]
    if len(side) < (FEWEST if layer or not len(timed) else 1):
        return Branch("too few traces", traces=len(side))
    if (layer == 0 and len(timed)) or side.picked.mean() >= 2 / 3 or not (gather := side.traces()):
        return timed.measure(layer == 0) if len(timed) else Branch("no arrival", traces=len(side))
    # The user says that a branch is here, so the best beam is wanted even if noise could have made it.
    gather, seen = gather[side.row], np.isfinite(whole.time)
    limit, steps = np.full(len(side), np.inf), None
    if seen.sum() >= FEWEST:
        limit = np.median(whole.time[seen] / whole.offset[seen]) * side.offset + 5 * side.period / 2
        steps = [max(round(side.period / 10), 1)]
    if (beam := strongest_line(gather, limit, steps=steps, head=layer > 0)) is None:
        return Branch("no arrival", traces=len(side))
    period = side.period if steps else first_period(gather, beam.time, beam.period, stacked=True)
    branch = replace(side, time=beam.time, picked=side.picked & False, period=period).measure(layer == 0)
    return branch if beam.height >= DETECTED else replace(branch, status="uncertain")


def _by_itself(whole: Side, layers: int | None) -> list[Branch]:
    count, below = layers or MOST_LAYERS, Branch("not seen")
    side = whole[np.isfinite(whole.time)]
    if len(side) < FEWEST:
        return [Branch("no arrival")] * count
    if (skipped := whole.offset[whole.later & (whole.offset > side.offset[-1])]).size >= FEWEST:
        below = _unmeasured("time skip", skipped)
    parts = side.split(max(count, MOST_LAYERS))
    for one, two in pairwise(parts):
        if (
            two.at(side.offset[two.start]) - one.at(side.offset[two.start]) > side.period / 2
            and one.intercept
        ):
            side, below = side[: two.start], _unmeasured("time skip", side.offset[two.start :])
            parts = side.split(max(count, MOST_LAYERS))
            break
    kinks = [part.start for part in parts[1:]]
    if layers is not None:
        parts = side.split(layers, expected=True) or parts
    if not parts:
        return [Branch("too few traces", traces=len(side))] * count

    first = side[: parts[0].stop]
    if parts[0].intercept != 0 and not first.picked.all() and (fit := first.fit()):  # It was only a guide.
        parts[0] = replace(parts[0], intercept=fit.at(0), slowness=fit.slowness)
    direct = segments.is_direct(parts, side.offset, side.period, len(parts) == layers)
    branches = [] if direct else [Branch("not seen")]
    for part in parts:
        branch = side[part.start : part.stop].measure(not branches)
        # Fewer layers were asked for than the traces show.
        bent = any(part.start + FEWEST <= kink <= part.stop - FEWEST for kink in kinks)
        branches.append(replace(branch, status="not straight") if bent and branch.status == "ok" else branch)
    _meet_at_crossovers(branches, side.offset)
    for k, branch in enumerate(branches):
        branches[k] = replace(
            branch, traces=int(within(whole.offset, (branch.min_offset, branch.max_offset)).sum())
        )
    if below.status == "not seen" and (len(side) <= FEWEST or _ends_early(side, branches[-1])):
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
            branches[k - 1] = replace(slow, max_offset=offset[kept][-1])
            branches[k] = replace(fast, min_offset=offset[hidden][0])


def _ends_early(side: Side, last: Branch) -> bool:
    """Whether the farthest trace arrives well ahead of the last branch, as where a deeper one just begins."""
    lead = last.intercept + last.slowness * side.offset[-1] - side.time[-1]
    return bool(side.picked[-1] and lead > 5 * last.misfit and lead > side.period / 4)

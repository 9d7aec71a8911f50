"""A task that merges traces where that is faster, checks the result, and sums directly wherever it must."""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from daskseis.beamforming import measures
from daskseis.beamforming.fast import band as bands
from daskseis.beamforming.fast import checking, merging, plan
from daskseis.beamforming.fast.checking import Check, Verdict
from daskseis.beamforming.fast.records import Box, Records
from daskseis.beamforming.frame import Frame
from daskseis.beamforming.kernels import beams
from daskseis.beamforming.steering import Uniform
from daskseis.kernels import summation, threads

_LOG = logging.getLogger("daskseis.fast")

_FIT_SHARE, _BAND_SHARE = 1, 1 / 12
"""The shares of `max_error` that a first try allows the worst station, and the spectrum left out."""
_LEAST_ERROR = 1 / 1000
"""About the direct sum's own error. No other sum can be shown to match it more closely."""
_SHORTEST = 1 / 10
"""Seconds of direct summing below which planning cannot pay."""
_SAMPLE_COST = 1e-8
"""Rough seconds per recorded sample, to transform and check it."""
_USUAL_GAIN = 12
_LEAST_SHOTS = 3
_LEAST_REGION, _MOST_PADDED = 2**12, 4
_LEAST_ROOM = 2**24
_PREPARED = 2**20
"""Samples that are prepared at once for the direct sum."""


@dataclass(frozen=True)
class Merging(Uniform):
    """Straight rays, with the beam within `max_error` of the greatest in the task. It sums no energy."""

    max_error: float = 0

    @property
    def shots_at_once(self) -> int:
        """As many as memory allows: merging gains with their number."""
        return 2**16

    def costs(self, medium: np.ndarray, velocities: int) -> tuple[float, float]:
        return super().costs(medium, velocities)[0] / _USUAL_GAIN, 0

    @property
    def direct(self) -> Uniform:
        """The same, without merging."""
        return Uniform(self.t0, self.dt, self.parts, self.aperture)

    @threads.one_for_blas()
    def together(
        self, block: np.ndarray, sources: np.ndarray, receivers: np.ndarray, *grid: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        records, scan = Records.of(block, sources, receivers, self.t0, self.dt), Box.whole(*grid)
        weight = beams.weight_within(records.traces, scan.columns, self.aperture).reshape(*scan.shape[1:3], 1)
        sums = np.zeros((self.parts, *scan.shape), np.float32)
        attempts, unmerged = [], []
        for box, near in self._regions(scan, records):
            if attempt := self._attempt(sums, near, box):
                attempts.append(attempt)
            else:
                unmerged.append(box)
        self._sum_directly(sums, records, unmerged)
        if attempts:
            # Over the greatest weight: a column that few of these traces reach may get many from other tasks.
            peak = max(checking.size(each).max() for each in sums.swapaxes(0, 1))
            allowed = np.where(weight > 0, weight / weight.max(), 1) * np.float32(self.max_error * peak)
            failed = [tile for attempt in attempts for tile in self._failing(sums, allowed, *attempt)]
            self._sum_directly(sums, records, failed)
        return sums, weight

    def _regions(self, box: Box, records: Records) -> Iterator[tuple[Box, Records]]:
        """Boxes with the traces that reach them, small enough that their transforms need little padding."""
        if not len(near := records.reaching(box, self.aperture)):
            return
        length, small = records.end - records.t0, box.points < _LEAST_REGION
        if small or near.span(box) <= _MOST_PADDED * length or box.diagonal <= length * box.axes[0].min():
            yield box, near
            return
        for part in box.parts():
            yield from self._regions(part, near)

    def _seconds(self, records: Records, box: Box) -> float:
        """Of the direct sum."""
        return len(records) * plan.direct_seconds(self.direct, box)

    def _attempt(
        self, sums: np.ndarray, records: Records, box: Box, care: float = 1, budget: float = np.inf
    ) -> tuple[Check, float] | None:
        """Fill a box by merging, `care` times better than at first, unless the direct sum is as fast.

        The result is how to check it, and roughly the seconds that it took.
        """
        budget = min(budget, self._seconds(records, box))
        seconds = records.count * len(records) * _SAMPLE_COST
        if budget < _SHORTEST or budget < seconds:
            return None
        # As much white noise as the check could show to be harmless, were the traces' peak the beam's.
        noise = self.max_error * math.sqrt(checking.MOST_DRAWN * len(records)) / checking.CREST * (care == 1)
        band = bands.choose(records, box, _BAND_SHARE * self.max_error / care**2, noise)
        # A wide band's spectra would outgrow the samples, so its shots are then merged in several lots.
        room = max(records.samples.nbytes // 2, _LEAST_ROOM)
        count = -(-len(records) * band.frequencies.size * np.dtype(np.complex64).itemsize // room)
        ends = np.unique(records.shots[np.linspace(0, records.shots.size - 1, count + 1).astype(int)])
        lots = []
        for lot in (records[first:end] for first, end in itertools.pairwise(ends)):
            tree = plan.make(self.direct, lot, box, band, _FIT_SHARE * self.max_error / care, budget / count)
            if tree is None or (seconds := seconds + tree.root.seconds) > budget:
                _LOG.debug("merging %d traces would gain nothing", len(records))
                return None
            lots.append((lot, tree))
        box.of(sums)[:] = 0
        levels = []
        for lot, tree in lots:
            spectra, above = bands.spectra(lot, band)
            merging.add(sums, self.direct, tree, spectra, lot.shots)
            levels.append(above)
            del spectra
        _LOG.debug(
            "merged %d traces up to %.4g Hz, in about %.2g s", len(records), band.frequencies[-1], seconds
        )
        return Check(self.direct, records, box, band, np.concatenate(levels)), seconds

    def _failing(self, sums: np.ndarray, allowed: np.ndarray, check: Check, seconds: float) -> list[Box]:
        """The tiles that are left to the direct sum, after a second try if that is worth it."""
        if not allowed.min() > 0:
            return [check.box]
        failed = _failed(check.verdicts(sums, allowed))
        curable = [verdict for verdict in failed if verdict.curable]
        budget = sum(self._seconds(check.records, verdict.tile) for verdict in curable) / 2
        if budget > seconds:
            care = float(np.clip(2 * np.median([verdict.error for verdict in curable]), 3, 16))
            if again := self._attempt(sums, check.records, check.box, care, budget):
                failed = _failed(again[0].verdicts(sums, allowed))
        return self._covering(check.box, [verdict.tile for verdict in failed])

    def _covering(self, box: Box, tiles: list[Box]) -> list[Box]:
        """The boxes over which the direct sum covers these tiles soonest: one large one may beat many."""
        inside = [tile for tile in tiles if box.holds(tile)]
        if len(inside) < 2:
            return inside
        found = [each for part in box.parts() for each in self._covering(part, inside)]
        return min(
            [box], found, key=lambda boxes: sum(plan.direct_seconds(self.direct, each) for each in boxes)
        )

    def _sum_directly(self, sums: np.ndarray, records: Records, boxes: list[Box]) -> None:
        for box in boxes:
            box.of(sums)[:] = 0
        step = max(1, _PREPARED // records.count)
        for first in range(0, len(records) if boxes else 0, step):
            some = records[first : first + step]
            rows = summation.prepare(some.values, measures.OVERSAMPLE, analytic=self.parts > 1)
            for box in boxes:
                total = box.of(sums)
                total += self.sums(rows, some.traces, box.columns, *box.axes).reshape(total.shape)


def _failed(verdicts: list[Verdict]) -> list[Verdict]:
    failed = [verdict for verdict in verdicts if not verdict.error <= 1]
    worst = max(verdict.error for verdict in verdicts)
    _LOG.debug("%d of %d tiles failed; the worst has %.2g of the bound", len(failed), len(verdicts), worst)
    return failed


def fastest(direct: Uniform, frame: Frame, speeds: np.ndarray, max_error: float) -> Uniform:
    """`Merging`, unless the job cannot gain by it: its long tasks would then only leave cores idle."""
    live = frame.live
    points = math.prod(axis.size for axis in frame.axes.values())
    seconds = live.sum() * points * direct.costs(speeds, speeds.size)[0]
    if direct.parts > 2 or min(live.shape) < _LEAST_SHOTS or seconds < _SHORTEST or max_error < _LEAST_ERROR:
        return direct
    return Merging(direct.t0, direct.dt, direct.parts, direct.aperture, max_error)

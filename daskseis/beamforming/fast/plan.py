"""The cheapest tree of boxes for a fast sum. It follows from the geometry and the band, with no samples."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from daskseis.beamforming.fast import interpolative
from daskseis.beamforming.fast.band import Band
from daskseis.beamforming.fast.interpolative import Fitter, Merge, Stations
from daskseis.beamforming.fast.records import Box, Records
from daskseis.beamforming.kernels import beams
from daskseis.beamforming.steering import Uniform
from daskseis.kernels.summation import PAD

_NANOSECOND = 1e-9
# Rough times on one core: a real multiply-add in a matrix product; a complex product in a pass over memory;
# a row of a velocity table; fitting one station; and what any box costs in Python.
_PRODUCT, _PASS, _TABLE_ROW, _FIT, _BOX = np.array([1 / 32, 2, 12, 18_000, 1_500_000]) * _NANOSECOND
_VISIT = 500 * _NANOSECOND
"""What a trace costs in any box that it is summed over."""
_MOST_WEIGHTS = 2**24
_WINDOW_STEPS = 4
"""Lengths of windows per octave. Boxes with the same one share their weights."""
_FINER_SAMPLES = 3
"""The tolerance is for the worst station, and the mean one is fitted about this much better."""
_FINER_IN_TIME = 128
"""Strong arrivals outside a window leak into it, so frequencies are fitted this much better than stations."""


@dataclass(eq=False)
class Window:
    """Frequencies that hold traces within `reach` seconds of their delays."""

    frequencies: np.ndarray
    reach: float
    rate: float
    weights: np.ndarray | None = None
    """(parent's frequency, frequency), unless they are the same."""
    _within: dict[int, Window] = field(default_factory=dict)

    def narrowed(self, reach: float, tolerance: float) -> Window:
        """A window inside this one."""
        step = math.ceil(_WINDOW_STEPS * math.log2(reach + 2 * PAD / self.rate))
        if step not in self._within:
            window = Window(self.frequencies, 2 ** (step / _WINDOW_STEPS), self.rate)
            if 3 * window.reach * self.frequencies[-1] < self.frequencies.size:  # Two would gain nothing.
                kept, weights = interpolative.frequencies(self.frequencies, window.reach, tolerance)
                window.frequencies, window.weights = self.frequencies[kept], weights.T.astype(np.complex64)
            self._within[step] = window
        return self._within[step]

    @property
    def samples(self) -> int:
        """How many cover it."""
        return math.ceil(2 * self.reach * self.rate) + 1

    @cached_property
    def waves(self) -> np.ndarray:
        """(2 x frequency, part, position): takes spectra, seen as floats, to rows as `prepare` makes them."""
        times = np.arange(self.samples) / self.rate - self.reach
        waves = np.zeros((self.frequencies.size, 2, 2, self.samples + 2 * PAD), np.float32)
        wave = turned(self.frequencies, times) / np.sinc(self.frequencies / self.rate)[:, np.newaxis] ** 2
        waves[:, 0, 0, PAD:-PAD] = waves[:, 1, 1, PAD:-PAD] = wave.real
        waves[:, 0, 1, PAD:-PAD], waves[:, 1, 0, PAD:-PAD] = wave.imag, -wave.imag
        return waves.reshape(-1, *waves.shape[2:])


def turned(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The phase factors of every product of a time and a frequency."""
    cycles = np.outer(first, second)
    angles = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).view(np.complex64)[..., 0]


@dataclass(frozen=True)
class Layout:
    """What the spectra that reach a box stand for."""

    sources: Stations
    receivers: Stations
    window: Window
    traces: int


@dataclass(frozen=True)
class Node:
    """A box. Its spectra are merged if it has `merges`, then handed to its children or else summed."""

    box: Box
    layout: Layout
    merges: tuple[Merge, Merge] | None
    """For sources and receivers."""
    children: list[Node]
    seconds: float


@dataclass(frozen=True)
class Plan:
    """A tree, and the number of each recorded trace's receiver in its first layout."""

    root: Node
    layout: Layout
    receivers: np.ndarray


def make(
    direct: Uniform, records: Records, box: Box, band: Band, tolerance: float, budget: float
) -> Plan | None:
    """None where the traces share too few stations, or planning would take much of `budget` seconds."""
    sources = records.traces[records.shots[:-1], beams.SOURCE]
    receivers, numbers = interpolative.distinct(records.traces[:, beams.RECEIVER])
    fitting = _FIT * (len(sources) + len(receivers))
    if 4 * min(len(sources), len(receivers)) > len(records) or 4 * fitting > budget:
        return None
    layout = Layout(
        Stations(sources, np.full(len(sources), records.t0)),
        Stations(receivers, np.zeros(len(receivers))),
        Window(band.frequencies, np.inf, band.rate(tolerance / _FINER_SAMPLES, records.dt)),
        len(records),
    )
    return Plan(_Planner(direct, Fitter(band, tolerance)).node(box, layout), layout, numbers)


@dataclass(frozen=True)
class _Planner:
    direct: Uniform
    fitter: Fitter

    def node(self, box: Box, given: Layout) -> Node:
        merges, merged, merging = self._merge(box, given)
        if not merged.traces:
            return Node(box, merged, None, [], 0)
        per_point = self.direct.costs(box.axes[0], box.shape[0])[0]
        summing, overhead = (
            merged.traces * each for each in (box.points * per_point, self._overhead(box, merged))
        )
        best = Node(box, merged, merges, [], _BOX + merging + summing + overhead)
        parts = box.parts(self.direct.batch)
        planning = len(parts) * (_BOX + _FIT * (len(merged.sources) + len(merged.receivers)))
        # Halving a box's sides roughly halves its traces, and each part then prepares its own.
        if len(parts) == 1 or summing / 2 < planning + overhead * (len(parts) / 4 - 1):
            return best
        fewer = len(given.sources) + len(given.receivers) - len(merged.sources) - len(merged.receivers)
        saving = merging * (1 - merged.traces / given.traces) / 2 + _FIT * fewer
        if merging < len(parts) * saving:
            split = replace(best, children=[self.node(part, merged) for part in parts], seconds=merging)
        else:
            split = Node(box, given, None, [self.node(part, given) for part in parts], 0)
        split = replace(split, seconds=split.seconds + sum(child.seconds for child in split.children))
        return split if split.seconds < best.seconds else best

    def _merge(self, box: Box, given: Layout) -> tuple[tuple[Merge, Merge], Layout, float]:
        sources = self.fitter.merge(given.sources, box)
        receivers = self.fitter.merge(given.receivers, box, self.direct.aperture)
        early = late = 0.0
        for side in (sources.result, receivers.result) if len(receivers.result) else ():
            soonest, latest = box.times(side.positions)
            early, late = early + (soonest - side.delays).min(), late + (latest - side.delays).max()
        middle = (early + late) / 2
        centred = replace(sources.result, delays=sources.result.delays + middle)
        sources = replace(sources, shifts=sources.shifts + middle, result=centred)
        window = given.window.narrowed(late - middle, self.fitter.tolerance / _FINER_IN_TIME)
        merged = Layout(centred, receivers.result, window, len(centred) * len(receivers.result))
        return (sources, receivers), merged, self._merging(given, merged, sources, receivers)

    def _merging(self, given: Layout, merged: Layout, by_source: Merge, by_receiver: Merge) -> float:
        shots, receivers = len(given.sources), len(merged.receivers)
        if max(by_source.size, by_receiver.size) > _MOST_WEIGHTS or shots * receivers > 2 * given.traces:
            return np.inf  # They would take much more memory than the spectra that they replace.
        products = 2 * (by_receiver.size * given.traces / len(given.receivers) + by_source.size * receivers)
        if merged.window.weights is not None:
            products += 4 * merged.traces * merged.window.frequencies.size
        return given.window.frequencies.size * (
            products * _PRODUCT + (given.traces + shots * receivers) * _PASS
        )

    def _overhead(self, box: Box, layout: Layout) -> float:
        """Seconds per trace before it can be summed."""
        window = layout.window
        rows = window.samples * self.direct.parts * (2 * window.frequencies.size * _PRODUCT + _PASS / 4)
        return rows + _tabling(self.direct, box, window.rate)


def _tabling(direct: Uniform, box: Box, rate: float) -> float:
    speeds = box.axes[0]
    tables = -(-speeds.size // direct.batch) * direct.is_batched(speeds[: direct.batch])
    return tables * 2 * box.diagonal / speeds.min() * rate * _TABLE_ROW


def direct_seconds(direct: Uniform, box: Box) -> float:
    """Roughly what the direct sum takes over a box, per prepared trace."""
    return (
        box.points * direct.costs(box.axes[0], box.shape[0])[0] + _tabling(direct, box, direct.rate) + _VISIT
    )

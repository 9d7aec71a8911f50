"""Beams at a few scattered cells of a scan, read from the recorded samples by sinc interpolation."""

from __future__ import annotations

import functools

import numpy as np

from daskseis.beamforming.kernels import tiles
from daskseis.beamforming.kernels.beams import RECEIVER, SOURCE, WEIGHT
from daskseis.kernels import aligned, signals, simd
from daskseis.kernels.jit import kernel
from daskseis.kernels.simd import LANES

MARGIN = LANES // 2
_PHASES, _KAISER = 512, 6
_GROUP = 4
_SOURCE, _RECEIVER = SOURCE.start, RECEIVER.start


@functools.cache
def _taps() -> np.ndarray:
    taps = aligned.zeros(_PHASES, LANES)
    lags = np.arange(1 - MARGIN, 1 + MARGIN) - (np.arange(_PHASES)[:, np.newaxis] + 1 / 2) / _PHASES
    taps[:] = signals.windowed_sinc(lags, MARGIN, _KAISER)
    return taps


class Probes:
    """Running sums at `points` (3, cell), each with its own speed. The cells fill whole vectors."""

    def __init__(self, points: np.ndarray, speeds: np.ndarray, t0: float, dt: float, aperture: float) -> None:
        assert speeds.size % LANES == 0
        self._cells = np.ascontiguousarray(points, np.float32), (1 / (speeds * dt)).astype(np.float32)
        self._limits = np.float32(t0 / dt), np.float32(aperture**2)
        self._total = aligned.zeros(speeds.size, LANES)
        self._scratch = np.zeros((2, _GROUP, LANES), np.int32), aligned.zeros(_GROUP, LANES)

    def add(self, rows: np.ndarray, traces: np.ndarray) -> None:
        """Add traces, whose samples lie in `rows` with `MARGIN` zeros on either side."""
        _add(self._total, rows, traces, *self._cells, *self._limits, _taps(), *self._scratch)

    @property
    def sums(self) -> np.ndarray:
        """(cell,)."""
        return self._total.sum(axis=1)


@kernel
def _add(
    total: np.ndarray,
    rows: np.ndarray,
    traces: np.ndarray,
    points: np.ndarray,
    rates: np.ndarray,
    start: float,
    limit: float,
    taps: np.ndarray,
    index: np.ndarray,
    shares: np.ndarray,
) -> None:
    """The taps fill the lanes, and are added up by the caller."""
    last = rows.shape[1] - 2 * MARGIN - 1
    for first in range(0, len(traces), _GROUP):
        for slot in range(0, rates.size, LANES):
            for member in range(_GROUP):
                trace = min(first + member, len(traces) - 1)
                x, y, z = traces[trace, _SOURCE], traces[trace, _SOURCE + 1], traces[trace, _SOURCE + 2]
                out = tiles.distance(points, slot, x, y, z)[0]
                x, y, z = traces[trace, _RECEIVER], traces[trace, _RECEIVER + 1], traces[trace, _RECEIVER + 2]
                back, level = tiles.distance(points, slot, x, y, z)
                position = (out + back) * simd.load(rates, slot) - start
                inside = simd.minimum(simd.maximum(position, 0), last)
                # The direct sum fades to zero over the half sample beyond each end.
                share = simd.maximum(1 - 2 * simd.absolute(position - inside), 0) * simd.at_most(level, limit)
                whole = simd.floor(inside)
                simd.store_whole(index, member * LANES, whole + 1)
                simd.store_whole(
                    index, (_GROUP + member) * LANES, simd.floor((inside - whole) * _PHASES) * LANES
                )
                simd.store(
                    shares, member * LANES, share * (traces[trace, WEIGHT] * (trace == first + member))
                )
            for lane in range(LANES):
                value = simd.load(total, (slot + lane) * LANES)
                for member in range(_GROUP):
                    row = min(first + member, len(traces) - 1) * rows.shape[1]
                    read = simd.load(rows, row + index[0, member, lane]) * simd.load(
                        taps, index[1, member, lane]
                    )
                    value = value + read * shares[member, lane]
                simd.store(total, (slot + lane) * LANES, value)

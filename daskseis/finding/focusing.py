"""Mending the statics by the focus of the targets, and checking that on other traces."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from daskseis.finding.traces import Traces

_LENGTHS = (0.3, 1, 2, 4)
"""Station spacings over which receiver statics may be smoothed."""
_PRIORS = (0.2, 0.6)
"""Radians: how large the errors left in the statics may be taken to be."""
_SURE = 3
"""Standard deviations by which the held-out traces must gain."""
_NEIGHBOURS, _BLOCKS = 25, 6


@dataclass(frozen=True)
class Focus:
    """Seconds to add to each trace, and the share by which the targets' amplitude rises with them."""

    statics: np.ndarray
    gain: float
    sureness: float

    @property
    def holds(self) -> bool:
        """Whether the gain is beyond chance."""
        return self.sureness >= _SURE


def focus(traces: Traces, points: np.ndarray) -> Focus:
    """The surface-consistent statics that line up the echoes from `points` (target, 4).

    No trace has a say in its own static. Its receiver's part comes from the other shots, and its shot's part
    from other stretches of the spread. So noise cannot be lined up, and the gain is that on held-out traces.
    """
    echoes = np.array([traces.at(traces.times(point)) for point in points])
    beams = echoes.mean(axis=1, keepdims=True)
    # The imaginary part of `score` is the slope of each trace's likelihood by its phase.
    score = (2 * echoes * beams.conj() / (np.abs(echoes - beams) ** 2).mean(axis=1, keepdims=True)).sum(
        axis=0
    )
    shot = np.nonzero(traces.live)[0]
    places, station = np.unique(traces.receivers, axis=0, return_inverse=True)
    station, block = station.ravel(), np.arange(len(places)) * _BLOCKS // len(places)
    table = np.zeros((len(traces.live), len(places)), complex)
    np.add.at(table, (shot, station), score)
    apart, near = KDTree(places).query(places, np.arange(min(_NEIGHBOURS, len(places))) + 1)
    by_block = table @ (block[:, np.newaxis] == np.arange(_BLOCKS))
    other_blocks = (table.sum(axis=1, keepdims=True) - by_block)[shot, block[station]]
    # Each shot speaks for the receivers with its own static taken out.
    table *= np.exp(-1j * np.angle(table.sum(axis=1, keepdims=True) + _PRIORS[-1] ** -2))

    best = Focus(np.zeros(score.size), 0, 0)
    for length in _LENGTHS:
        weights = np.exp(
            -((apart / (length * np.median(apart[:, -1:] if apart.shape[1] < 2 else apart[:, 1]))) ** 2) / 2
        )
        smooth = (table[:, near] * weights).sum(axis=-1)
        other_shots = (smooth.sum(axis=0) - smooth)[shot, station]
        for prior in _PRIORS:
            phase = np.angle(other_shots + prior**-2) + np.angle(other_blocks + prior**-2)
            gain = np.sum(score * (np.exp(-1j * phase) - 1)).real
            # Two traces that vouch for each other count twice.
            deviation = np.sqrt(2 * np.sum((score.imag * phase) ** 2)) or np.inf
            if gain / score.sum().real > best.gain:
                best = Focus(phase / traces.carrier, gain / score.sum().real, gain / deviation)
    return best

"""Residual statics that maximise the stack power of the targets, cross-validated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from daskseis import conditioning
from daskseis.beamforming.beam import beam_power
from daskseis.stations import receiver_stations
from daskseis.workflows.find.sweep import Sweep
from daskseis.workflows.find.traces import Curve, TraceGeometry, pilot_shots, read_along

_LENGTHS = (0.3, 1, 2, 4)
"""Station spacings over which receiver statics may be smoothed."""
_PRIORS = (0.2, 0.6)
"""Radians: how large the errors left in the statics may be taken to be."""
_MIN_Z_SCORE = 3
"""Standard deviations by which the held-out traces must gain."""
_KEPT_POWER = 0.97
"""Statics that are right for the targets leave at least this share of the whole image's power."""
_NEIGHBOURS, _BLOCKS = 25, 6


@dataclass(frozen=True)
class Focus:
    """Seconds to add to each live trace, and the share by which the targets' amplitude rises with them."""

    statics: np.ndarray
    gain: float
    z_score: float

    @property
    def is_significant(self) -> bool:
        """Return whether the gain is beyond chance."""
        return self.z_score >= _MIN_Z_SCORE


def focus(records: xr.DataArray, traces: TraceGeometry, curves: list[Curve], frequency: float) -> Focus:
    """Return the surface-consistent statics that line up the diffractions along some `curves`.

    The statics are cross-validated: each trace's receiver term is estimated from the other shots, and its
    shot term from other stretches of the spread. So noise cannot be lined up, and the gain is that on
    held-out traces. Every shot is read. `frequency` is the records' mean angular frequency.
    """
    read = read_along(records, [(traces.index[rows], times) for rows, times in curves])
    # The imaginary part of `score` is the slope of each trace's likelihood by its phase.
    score = np.zeros(traces.index.size, complex)
    for (rows, _), values in zip(curves, read, strict=True):
        if rows.size > 1 and (scatter := values.var()):
            score[rows] += 2 * values * values.mean().conj() / scatter
    best = Focus(np.zeros(score.size), 0, 0)
    if not score.sum().real > 0:
        return best

    spread = np.zeros((*traces.live.shape, 3))
    spread[traces.live] = traces.receivers
    places, station = receiver_stations(spread, traces.live)
    station, shot = station[traces.live], traces.shot
    rank = (np.cumsum(traces.live, axis=1) - 1)[traces.live]
    block = rank * _BLOCKS // traces.live.sum(axis=1)[shot]
    by_block = sparse.coo_array((score, (shot, block)), (len(traces.live), _BLOCKS)).toarray()
    by_shot = by_block.sum(axis=1)
    other_blocks = by_shot[shot] - by_block[shot, block]
    # Each shot speaks for the receivers with its own static taken out.
    aligned = score * np.exp(-1j * np.angle(by_shot + _PRIORS[-1] ** -2))[shot]
    table = sparse.csr_array((aligned, (shot, station)), (len(traces.live), len(places)))

    count = min(_NEIGHBOURS, len(places))
    apart, near = KDTree(places).query(places, np.arange(count) + 1)
    spacing = np.median(apart[:, min(1, count - 1)]) or 1
    for length in _LENGTHS:
        weights = np.exp(-((apart / (length * spacing)) ** 2) / 2)
        smoothing = sparse.csr_array((weights.ravel(), near.ravel(), count * np.arange(len(places) + 1)))
        smooth = (table @ smoothing.T).tocsr()
        other_shots = smooth.sum(axis=0)[station] - smooth[shot, station]
        for prior in _PRIORS:
            phase = np.angle(other_shots + prior**-2) + np.angle(other_blocks + prior**-2)
            gain = np.sum(score * (np.exp(-1j * phase) - 1)).real
            # Each pair of traces enters the sum twice, which doubles the variance.
            deviation = np.sqrt(2 * np.sum((score.imag * phase) ** 2)) or np.inf
            if gain / score.sum().real > best.gain:
                best = Focus(phase / frequency, gain / score.sum().real, gain / deviation)
    return best


def blurs_image(records: xr.DataArray, statics: xr.DataArray, sweep: Sweep, velocity: float) -> bool:
    """Return whether residual statics (shot, receiver) would weaken the image as a whole.

    Held-out traces also gain where statics bend a reflection into a diffraction, but other events then lose.
    """
    powers = []
    for each in (records, conditioning.apply_statics(records, statics)):
        beam = beam_power(pilot_shots(each), velocity=velocity, **sweep.grid, **sweep.beam)
        powers.append(float(beam.mean()))
    return powers[1] < _KEPT_POWER * powers[0]

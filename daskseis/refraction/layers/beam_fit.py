"""A branch that is too noisy to pick, measured by its strongest beam (Ogah and Chinedu 2012).

Times are in samples, except within windows, where they are in steps of those.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage, optimize, signal

from daskseis.refraction.layers.branch_fit import Fit, line_errors
from daskseis.refraction.layers.segments import fit_straight
from daskseis.refraction.picking.gathers import SILENCE, Gather
from daskseis.refraction.picking.slant_stack import FEWEST
from daskseis.refraction.picking.windows import INDEX, LAGS, NOW, STEPS, Windows, between, tops

# A beam with less than this many times the power of its own noise may be noise.
_FAINT = 5


def strongest_beam(gather: Gather, guide: np.ndarray, period: float, zero_phase: bool) -> Fit:
    """The line near `guide` along which the traces add up best, at the onset or the peak of their sum."""
    intercept, slowness, _ = fit_straight(gather.distance, guide, period / 8)
    gather = _clear_of_stronger_waves(gather, intercept + slowness * gather.distance, period)
    apart = gather.distance - gather.distance.mean()
    place, step = apart / np.ptp(apart), period / STEPS
    time = intercept + slowness * gather.distance.mean()
    for turn in range(3):
        traces = _traces(gather, time + slowness * apart, period)
        size = _smooth(traces)[:, between(-2, 1)].std(axis=1, keepdims=True)
        traces = _without_crossing_wave(traces / np.maximum(size, np.median(size) + SILENCE**2), place)
        if turn < 2:
            gate = between(-3 / 4, 3 / 4) if zero_phase else between(-1 / 2, 5 / 4)
            slowness += _best_tilt(traces, place, gate) * step / np.ptp(apart)
    beam, gate = traces.mean(axis=0), between(-3 / 4, 3 / 4)
    if zero_phase:
        size = np.abs(beam[np.newaxis])
        lag, lag_error = float(tops(size, gate.start + size[:, gate].argmax(axis=1))[0]) - NOW, 0.0
    else:
        lag, lag_error = _noisy_onset(beam)

    # What each trace has in common with the slope of the beam is, to first order, its delay.
    start = lag / STEPS - zero_phase / 2
    gate, smooth = between(start, start + 5 / 4), _smooth(traces)
    beam = smooth.mean(axis=0)
    left, slope = (smooth - beam)[:, gate], np.gradient(beam)[gate]
    above_noise = (beam[gate] ** 2).mean() / ((left**2).mean() / (len(gather) - 1) + SILENCE**4) + SILENCE
    delays = step * left @ slope / (slope @ slope * max(1 - 1 / above_noise, 1 / 3) + SILENCE**4)
    middle, time_error, slowness_error, _ = line_errors(gather.distance, delays, np.ones(len(gather)), period)
    errors = max(time_error, lag_error * step), slowness_error
    return Fit(middle, time + lag * step, slowness, *errors, np.nan, bool(above_noise < _FAINT))


def _traces(gather: Gather, time: np.ndarray, period: float) -> np.ndarray:
    windows = Windows.cut(gather, time, period, slowest=16)
    rows = windows.rows * windows.size[:, np.newaxis]
    return rows - rows[:, between(-4, -1)].mean(axis=1, keepdims=True)


def _smooth(rows: np.ndarray) -> np.ndarray:
    """A filter about as wide as a wavelet's spectrum."""
    return ndimage.gaussian_filter1d(rows, STEPS / 11, axis=-1, mode="nearest")


def _clear_of_stronger_waves(gather: Gather, time: np.ndarray, period: float) -> Gather:
    """The traces on which no far stronger wave follows closely, if there are enough of those."""
    smooth = _smooth(_traces(gather, time, period))
    after, before = (smooth[:, between(*span)].std(axis=1) for span in ((-1, 7 / 4), (-4, -1)))
    rise = after / (before + SILENCE)
    kept = rise <= 5 / 2 * np.quantile(rise, 1 / 5)
    enough = kept.sum() >= 2 * FEWEST and np.ptp(gather.distance[kept]) > np.ptp(gather.distance) / 4
    return gather[kept] if enough else gather


def _best_tilt(traces: np.ndarray, place: np.ndarray, gate: slice) -> float:
    """The extra moveout across the branch that gives the beam most energy; `place` spans one."""
    tilts = np.arange(-5 * STEPS // 4, 5 * STEPS // 4 + 1)
    frequency = fft.rfftfreq(LAGS.size)
    frequency = frequency[frequency < 5 / STEPS]
    spectra = fft.rfft(_smooth(traces))[:, : frequency.size]
    steered = [
        (spectra * np.exp(2j * np.pi * np.outer(tilt * place, frequency))).sum(axis=0) for tilt in tilts
    ]
    energy = (fft.irfft(steered, LAGS.size)[:, gate] ** 2).sum(axis=1)[np.newaxis]
    return float(tilts[0] + tops(energy, energy.argmax(axis=1))[0])


def _without_crossing_wave(traces: np.ndarray, place: np.ndarray) -> np.ndarray:
    """`traces` less the strongest slower wave that crosses their beam, if there is a clear one.

    Just beyond the crossover the previous branch follows within a period, and would tilt the beam.
    """

    def along(rows: np.ndarray, tilt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        index = (INDEX + np.rint(tilt * (place.max() - place)).astype(int)[:, np.newaxis]).ravel()
        return np.bincount(index, rows.ravel()), np.maximum(np.bincount(index), 1), index

    def energy(rows: np.ndarray, tilt: float) -> np.ndarray:
        total, count, _ = along(rows, tilt)
        return ndimage.uniform_filter1d(total**2 / count, 3 * STEPS // 2)

    smooth = _smooth(traces)
    left = smooth - smooth.mean(axis=0)
    tilt = max(np.geomspace(STEPS, 12 * STEPS, 85), key=lambda tilt: energy(left, tilt).max())
    strength = energy(left, tilt)
    if strength.max() < 8 * left[:, between(-4, -1)].var():
        return traces
    gate = np.abs(np.arange(strength.size) - strength.argmax()) < 3 * STEPS / 2
    wave = np.zeros_like(traces)
    for _ in range(4):  # Each of the two beams holds a little of the other.
        total, count, index = along(traces - (traces - wave).mean(axis=0), tilt)
        wave = (gate * total / np.maximum(count, FEWEST))[index].reshape(traces.shape)
    return traces - wave


def _berlage(cycles: np.ndarray, damping: float, rise: int) -> np.ndarray:
    cycles = np.maximum(cycles, 0)
    return cycles**rise * np.exp(-damping * cycles) * np.sin(2 * np.pi * cycles)


def _noisy_onset(beam: np.ndarray) -> tuple[float, float]:
    """The lag of the onset of a noisy beam, and its standard error.

    A threshold would be crossed late, so a Berlage wavelet, t^n exp(-a t) sin(2 pi f t), is fitted to the
    first cycles and its start is taken. The sharp start, n = 0, stands unless the beam speaks against it.
    """
    gate = between(-3 / 2, 7 / 4)
    time, beam = LAGS[gate] / STEPS, beam[gate]
    starts = LAGS[between(-1, 3 / 4)] / STEPS
    fits = []
    for rise in (0, 1):

        def residual(values: np.ndarray, rise: int = rise) -> np.ndarray:
            start, frequency, damping = values
            wavelet = _berlage((time - start) * frequency, damping, rise)
            return beam - wavelet * (wavelet @ beam) / (wavelet @ wavelet or 1)

        trials = []
        for frequency in np.geomspace(2 / 3, 3 / 2, 7):
            for damping in (2 / 3 + rise, 2 + rise):
                wavelets = _berlage((time - starts[:, np.newaxis]) * frequency, damping, rise)
                match = (wavelets @ beam) ** 2 / (wavelets**2).sum(axis=1)
                trials.append((match.max(), starts[match.argmax()], frequency, damping))
        fits.append(optimize.least_squares(residual, max(trials)[1:], bounds=([-5 / 4, 1 / 2, 0], [1, 2, 8])))
    # What is left is coloured noise, with far fewer degrees of freedom than samples.
    left = fits[0].fun
    lagged = signal.correlate(left, left)[left.size - 1 :] / (left @ left or 1)
    variance = left.var() * (1 + 2 * (lagged[1:STEPS] ** 2).sum())
    fit = fits[int(2 * (fits[0].cost - fits[1].cost) > 3**2 * variance)]
    error = np.sqrt(variance * np.linalg.pinv(fit.jac.T @ fit.jac)[0, 0])
    return float(fit.x[0] * STEPS), float(error * STEPS)

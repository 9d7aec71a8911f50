"""Slowness and intercept of one branch, with their standard errors. Times are in samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, special

from daskseis.refraction import onsets
from daskseis.refraction.onsets import Windows
from daskseis.refraction.segments import FEWEST, fit_straight
from daskseis.refraction.tracking import SILENCE, Spread

# Where the first peak is this many times the noise, a waveform beam has nothing to add to the picks.
_SHARP = 15.0


@dataclass(frozen=True)
class Branch:
    """What is known of one layer on one side of a shot."""

    status: str
    slowness: float = np.nan
    intercept: float = np.nan
    slowness_error: float = np.nan
    intercept_error: float = np.nan
    min_offset: float = np.nan
    max_offset: float = np.nan
    traces: int = 0
    misfit: float = np.nan
    period: float = np.nan


@dataclass(frozen=True)
class _Line:
    """A branch as its time at the offset `middle`, where that is independent of its slowness."""

    middle: float
    time: float
    slowness: float
    time_error: float
    slowness_error: float
    misfit: float
    faint: bool = False

    def at(self, offset: float) -> float:
        return self.time + self.slowness * (offset - self.middle)


def measure(
    spread: Spread, time: np.ndarray, period: float, clarity: np.ndarray, *, direct: bool, zero_phase: bool
) -> Branch:
    """One branch from `levelled` traces, and first-arrival times on them.

    `clarity` is each first peak over the noise, or zero where the time is no pick but a rough guide.
    """
    offset, clear = spread.offset, clarity > 0
    if len(spread) >= FEWEST and np.ptp(offset) > 1e-3 * offset[-1]:
        # Picks withstand statics and changes of waveform, and the beam withstands noise.
        enough = clear.sum() >= max(min(0.7 * len(spread), 8), FEWEST)
        picked = enough and np.ptp(offset[clear]) >= np.ptp(offset) / 2
        lines = [_along_picks(spread[clear], time[clear], period, zero_phase)] if picked else []
        if not picked or np.median(clarity) < _SHARP:
            lines.append(_strongest_beam(spread, time, period, zero_phase))
        # A beam that starts well after the picks has missed a weak first lobe.
        lines = [line for line in lines if abs(line.at(lines[0].middle) - lines[0].time) < period / 5]
        line = min(lines, key=lambda line: line.slowness_error)
    elif direct:
        lead = _lead(spread, time, period, clear) if clear.all() and not zero_phase else 0
        line = _Line(
            offset.mean(), time.mean() + lead, 0, period / (16 if clear.all() else 4), np.inf, np.nan
        )
    else:
        return Branch("too few traces", min_offset=offset[0], max_offset=offset[-1], traces=len(spread))
    slowness, slowness_error = line.slowness, line.slowness_error
    intercept, intercept_error = line.time - slowness * line.middle, line.middle * slowness_error
    # Where an onset lies on its wavelet is a matter of a few percent of a period, however many traces agree.
    time_error = np.hypot(line.time_error, period / 40)
    # A few traces can fall in line by chance, so it takes more to believe them.
    doubt = special.stdtrit(max(len(spread) - 2, 1), 0.95)
    if direct and abs(intercept) <= doubt * intercept_error:
        # The direct wave leaves the shot at time zero, which fixes its slope best unless the trigger is off.
        ignored = abs(intercept) / 2 if np.isfinite(intercept_error) else 0
        slowness, slowness_error = line.time / line.middle, max(time_error, ignored) / line.middle
        intercept = intercept_error = doubt = 0.0
    else:
        intercept_error = np.hypot(intercept_error, time_error)
    if line.faint or intercept < -period or slowness < max(3, 2 * doubt) * slowness_error:
        status = "uncertain"
    else:
        astray = np.std(time - slowness * offset) > period / 2
        status = "not straight" if astray or line.misfit > period / 4 else "ok"
    errors = slowness_error, intercept_error
    return Branch(
        status, slowness, intercept, *errors, offset[0], offset[-1], len(spread), line.misfit, period
    )


def _errors(
    offset: np.ndarray, residual: np.ndarray, weight: np.ndarray, least: float
) -> tuple[float, float, float, float]:
    """The mean offset, the standard errors of the time there and of the slope, and the RMS residual."""
    middle = float(np.average(offset, weights=weight))
    residual = residual * np.sqrt(weight)
    misfit = np.sqrt(residual @ residual / max(weight.sum() - 2, 0.5)) + least
    # Relief delays neighbouring traces alike, so there are fewer independent residuals than traces.
    alike = np.clip(residual[1:] @ residual[:-1] / (residual @ residual + 1e-30), 0, 0.8)
    scatter = misfit * np.sqrt((1 + alike) / (1 - alike))
    return middle, scatter / np.sqrt(weight.sum()), scatter / np.sqrt(weight @ (offset - middle) ** 2), misfit


def _lead(spread: Spread, picks: np.ndarray, period: float, weight: np.ndarray) -> float:
    """How early smoothing made the picks, from the onset of the beam that is aligned on them."""
    windows = Windows.cut(spread, picks, period)
    beam = weight @ (windows.samples / windows.size(windows.samples))
    return float(np.clip(onsets.clear_onset(windows, beam), 0, period / 16))


def _along_picks(spread: Spread, picks: np.ndarray, period: float, zero_phase: bool) -> _Line:
    intercept, slowness, weight = fit_straight(spread.offset, picks, period / 32)
    middle, *errors = _errors(
        spread.offset, picks - intercept - slowness * spread.offset, weight, period / 200
    )
    lag = 0 if zero_phase else _lead(spread, picks, period, weight)
    return _Line(middle, intercept + slowness * middle + lag, slowness, *errors)  # type: ignore[arg-type]


def _best_tilt(windows: Windows, traces: np.ndarray, place: np.ndarray, gate: np.ndarray) -> float:
    """The extra moveout across the branch that gives the beam most energy; `place` spans one."""
    tilts = np.linspace(-1.25, 1.25, 61) * windows.period
    frequency = fft.rfftfreq(windows.lags.size, windows.step)
    frequency = frequency[frequency < 5 / windows.period]
    spectra = fft.rfft(windows.smooth(traces, 1 / 10))[:, : frequency.size]
    steered = [
        (spectra * np.exp(2j * np.pi * np.outer(tilt * place, frequency))).sum(axis=0) for tilt in tilts
    ]
    energy = (fft.irfft(steered, windows.lags.size)[:, gate] ** 2).sum(axis=1)
    return float(np.interp(onsets.vertex(energy, energy.argmax()), np.arange(tilts.size), tilts))


def _without_crossing_wave(windows: Windows, traces: np.ndarray, place: np.ndarray) -> np.ndarray:
    """`traces` less the strongest slower wave that crosses their beam, if there is a clear one.

    Just beyond the crossover the previous branch follows within a period, and would tilt the beam.
    """
    length = windows.lags.size

    def along(rows: np.ndarray, tilt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        delay = np.rint(tilt * (place.max() - place) / windows.step).astype(int)
        index = (np.arange(length) + delay[:, np.newaxis]).ravel()
        return np.bincount(index, rows.ravel()), np.maximum(np.bincount(index), 1), index

    def energy(rows: np.ndarray, tilt: float) -> np.ndarray:
        total, count, _ = along(rows, tilt)
        return ndimage.uniform_filter1d(total**2 / count, int(1.5 * windows.period / windows.step))

    smooth = windows.smooth(traces, 1 / 10)
    left = smooth - smooth.mean(axis=0)
    tilt = max(windows.period * 1.03 ** np.arange(85), key=lambda tilt: energy(left, tilt).max())
    strength = energy(left, tilt)
    if strength.max() < 8 * left[:, windows.between(-4, -1)].var():
        return traces
    gate = np.abs(np.arange(strength.size) - strength.argmax()) * windows.step < 1.5 * windows.period
    wave = np.zeros_like(traces)
    for _ in range(4):  # Each of the two beams holds a little of the other.
        total, count, index = along(traces - (traces - wave).mean(axis=0), tilt)
        wave = (gate * total / np.maximum(count, FEWEST))[index].reshape(traces.shape)
    return traces - wave


def _unswamped(spread: Spread, time: np.ndarray, period: float) -> Spread:
    """The traces on which no far stronger wave follows closely, if there are enough of those."""
    windows = Windows.cut(spread, time, period)
    smooth = windows.smooth(windows.samples, 1 / 10)
    after, before = (smooth[:, windows.between(*span)].std(axis=1) for span in ((-1, 1.75), (-4, -1)))
    rise = after / (before + SILENCE)
    kept = rise <= 2.5 * np.percentile(rise, 20)
    enough = kept.sum() >= 2 * FEWEST and np.ptp(spread.offset[kept]) > np.ptp(spread.offset) / 4
    return spread[kept] if enough else spread


def _strongest_beam(spread: Spread, guide: np.ndarray, period: float, zero_phase: bool) -> _Line:
    intercept, slowness, _ = fit_straight(spread.offset, guide, period / 8)
    spread = _unswamped(spread, intercept + slowness * spread.offset, period)
    apart = spread.offset - spread.offset.mean()
    place = apart / np.ptp(apart)
    time = intercept + slowness * spread.offset.mean()
    for turn in range(3):
        windows = Windows.cut(spread, time + slowness * apart, period)
        size = windows.smooth(windows.samples, 1 / 10)[:, windows.between(-2, 1)].std(axis=1, keepdims=True)
        traces = _without_crossing_wave(
            windows, windows.samples / np.maximum(size, np.median(size) + 1e-12), place
        )
        if turn < 2:
            gate = windows.between(-0.75, 0.75) if zero_phase else windows.between(-0.5, 1.25)
            slowness += _best_tilt(windows, traces, place, gate) / np.ptp(apart)
    beam = traces.mean(axis=0)
    if zero_phase:
        lag, lag_error = float(onsets.pick_peaks(windows, beam[np.newaxis], -0.75, 0.75)[0]), 0.0
    else:
        lag, lag_error = onsets.noisy_onset(windows, beam)

    # What each trace has in common with the slope of the beam is, to first order, its delay.
    start = lag / period - 0.5 * zero_phase
    gate = windows.between(start, start + 1.25)
    smooth = windows.smooth(traces, 1 / 10)
    beam = smooth.mean(axis=0)
    left = (smooth - beam)[:, gate]
    slope = np.gradient(beam, windows.step)[gate]
    above_noise = (beam[gate] ** 2).mean() / ((left**2).mean() / (len(spread) - 1) + 1e-30)
    delays = left @ slope / (slope @ slope * max(1 - 1 / above_noise, 0.3) + 1e-30)
    middle, time_error, slowness_error, _ = _errors(spread.offset, delays, np.ones(len(spread)), period / 200)
    faint = bool(above_noise < 5)
    return _Line(middle, time + lag, slowness, max(time_error, lag_error), slowness_error, np.nan, faint)

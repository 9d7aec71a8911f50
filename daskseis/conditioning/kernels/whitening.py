"""Whitening shot records in frequency and wavenumber, window by window.

Ground roll, guided waves and the ringing of the weathering layer are narrow ridges in the spectrum of a
window, aliased or not. A diffraction is broad in both frequency and wavenumber. So dividing the spectrum by
its own smoothed amplitude, as the matched filter for coloured noise does, attenuates the ridges most.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage

from daskseis.kernels.windows import running_sum

FEWEST_TRACES = 12
"""Fewer evenly spaced receivers resolve no wavenumber."""
_WINDOW_TRACES, _WINDOW_PERIODS = 32, 20
"""On modelled elastic lines, windows from half to twice this size find the same bodies."""
_WATER_LEVEL = 0.01
"""Of the mean power in the band. Nothing weaker is raised."""
_STEEPEST = 1.15
"""The pass band ends at this multiple of a horizontal wave's wavenumber."""
_UNEVEN = 0.5
"""A step between receivers that differs from the usual one by this share of it ends a run."""


def slow_share(samples: np.ndarray, slope: float) -> float:
    """The power of shots outside the cone of `slope` samples per trace, over that inside, per wavenumber."""
    samples = samples / (np.abs(samples).max(axis=-1, keepdims=True) + np.finfo(np.float32).tiny)
    power = (np.abs(scipy.fft.rfft2(samples * np.hanning(samples.shape[1])[:, np.newaxis])) ** 2).sum(axis=0)
    outside = _outside(samples.shape[1:], slope)
    inner, outer = (
        (power * side).sum(axis=0) / np.maximum(side.sum(axis=0), 1) for side in (~outside, outside)
    )
    return float(np.where(outside.any(axis=0), outer, inner).sum() / (inner.sum() or 1))


def _outside(shape: Sequence[int], slope: float) -> np.ndarray:
    return np.abs(scipy.fft.fftfreq(shape[0]))[:, np.newaxis] > slope * scipy.fft.rfftfreq(shape[1])


def automatic_gain(samples: np.ndarray, reach: int) -> np.ndarray:
    """Return one over the RMS of the unmuted samples within `reach` of each, along the last axis."""
    count = running_sum(samples != 0, reach, reach)
    rms = np.sqrt(running_sum(np.square(samples, dtype=np.float64), reach, reach) / np.maximum(count, 1))
    # What lies below the rounding error of the trace's peak is not signal, and is not raised in full.
    rms = np.maximum(rms, 1e-6 * rms.max(axis=-1, keepdims=True))
    return np.divide(1, rms, out=np.zeros_like(rms), where=rms > 0)


def even_runs(receivers: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """Return the runs of evenly spaced receivers among one shot's (receiver, 3), each with its spacing.

    A run holds indices. Receivers follow their channels, or their positions if that makes a shorter path.
    """
    placed = np.flatnonzero(np.isfinite(receivers).all(axis=1))
    if placed.size < FEWEST_TRACES:
        return []
    by_position = placed[np.argsort(receivers[placed, np.ptp(receivers[placed], axis=0).argmax()])]
    paths = [
        (order, np.linalg.norm(np.diff(receivers[order], axis=0), axis=1)) for order in (placed, by_position)
    ]
    order, steps = min(paths, key=lambda path: path[1].sum())
    if not (spacing := float(np.median(steps))):
        return []
    # A gap of a few stations is filled with zeros, which the index -1 stands for.
    stations = np.rint(steps / spacing).astype(int)
    ends = np.flatnonzero((steps < _UNEVEN * spacing) | (stations > FEWEST_TRACES // 2)) + 1
    runs = []
    for part in np.split(np.arange(order.size), ends):
        if part.size >= FEWEST_TRACES:
            places = np.r_[0, np.cumsum(stations[part[:-1]])]
            run = np.full(places[-1] + 1, -1)
            run[places] = order[part]
            runs.append((run, spacing))
    return runs


@dataclass(frozen=True)
class Whitening:
    """The filter's settings. Times are in samples, and frequencies in cycles per sample."""

    period: float
    band: tuple[float, ...]
    """The four corners of the spectrum that the result is given."""
    velocity: float
    """Metres per sample of the slowest wave that is wanted."""
    obliquity: bool
    """Whether to weight each wave by the squared cosine of its angle of emergence, as suits the surface: once
    for a vertical geophone's response, and once for the obliquity of the sum."""

    def apply(self, layers: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        """Filter a shot (layer, receiver, time) by the gains that whiten its first layer.

        The filter has no phase, and so moves no event. Receivers in no even run are left as they are.
        """
        result = layers.copy()
        for run, spacing in even_runs(receivers):
            there = run >= 0
            result[:, run[there]] = self._filter(layers[:, run] * there[:, np.newaxis], spacing)[:, there]
        return result

    def _filter(self, layers: np.ndarray, spacing: float) -> np.ndarray:
        traces, samples = layers.shape[1:]
        hop = (
            min(_WINDOW_TRACES, traces) // 2,
            scipy.fft.next_fast_len(int(min(_WINDOW_PERIODS * self.period, samples) / 2), real=True),
        )
        size = (2 * hop[0], 2 * hop[1])
        count = (-(-traces // hop[0]) + 1, -(-samples // hop[1]) + 1)
        padded = np.zeros((len(layers), (count[0] + 1) * hop[0], (count[1] + 1) * hop[1]), np.float32)
        inside = (slice(None), slice(hop[0], hop[0] + traces), slice(hop[1], hop[1] + samples))
        padded[inside] = layers
        # Sine windows that overlap by half, applied before and after the filter, add up to one.
        taper = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in size)).astype(np.float32)
        windows = np.lib.stride_tricks.sliding_window_view(padded, size, (1, 2))[:, :: hop[0], :: hop[1]]
        spectra = scipy.fft.rfft2(windows * taper)

        wavenumber, frequency = np.abs(scipy.fft.fftfreq(size[0], spacing)), scipy.fft.rfftfreq(size[1])
        shape = np.interp(frequency, self.band, [0, 1, 1, 0])
        sine = wavenumber[:, np.newaxis] / (_STEEPEST * frequency / self.velocity + wavenumber[1])
        passed = (np.maximum(1 - sine**2, 0) if self.obliquity else sine < 1) * shape
        power = spectra[0].real ** 2 + spectra[0].imag ** 2
        power = np.abs(scipy.ndimage.uniform_filter(power, 3, axes=(-2, -1), mode=("wrap", "nearest")))
        # Samples of unit RMS have a mean power of a quarter of the window's size.
        power /= np.float32(size[0] * size[1] / 4 / max(shape.mean(), 1 / size[1]))
        spectra *= passed.astype(np.float32) / np.sqrt(power + np.float32(_WATER_LEVEL))

        windows, total = scipy.fft.irfft2(spectra, size) * taper, np.zeros_like(padded)
        for i, j in np.ndindex(count):
            total[:, i * hop[0] : i * hop[0] + size[0], j * hop[1] : j * hop[1] + size[1]] += windows[:, i, j]
        return total[inside]

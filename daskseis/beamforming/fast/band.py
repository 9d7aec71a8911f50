"""The frequencies that a fast sum keeps, and the traces' spectra there.

The band is a guess from a few traces. `checking` holds what it leaves out to the bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage

from daskseis.beamforming import measures
from daskseis.beamforming.fast.records import Box, Records
from daskseis.kernels import summation
from daskseis.kernels.summation import PAD

_SAMPLED, _SMOOTHED = 128, 17
"""Traces and frequency bins that a spectrum is averaged over: together they leave 1.4% of scatter."""
_FLOOR_MARGIN = 1 + 6 * 14 / 1000
"""Six times that scatter."""
_UNDER_FLOOR = 3 / 2
"""A wavelet's spectrum runs on under a floor of noise, so the band is made this much wider."""
_TAPER = 32
_RINGING = 4
"""What a step at the record's end leaves has fallen by more than this, a taper's length away."""
_BATCH = 64
"""Traces transformed at a time, so that their spectra stay in the cache."""


@dataclass(frozen=True)
class Band:
    """The first bins of a Fourier transform of `length` samples."""

    length: int
    early: int
    late: int
    """The samples from minus `early` to `late` hold the record, and all that the box reads."""
    frequencies: np.ndarray
    amplitudes: np.ndarray
    """The mean amplitude spectrum, which sums to one."""

    @property
    def whole(self) -> bool:
        """Whether nothing is left out."""
        return self.frequencies.size > self.length // 2

    def rate(self, tolerance: float, dt: float) -> float:
        r"""Samples per second between which two linear interpolations err by `tolerance`.

        Each errs by $(\omega h)^2 / \sqrt{720}$, RMS. It is never finer than the direct sum's, so that the
        check sees at least as much of this error as that sum has.
        """
        bend = np.sqrt(self.amplitudes @ (2 * np.pi * self.frequencies) ** 4)
        needed = max(np.sqrt(bend / np.sqrt(360) / tolerance), 4 * self.frequencies[-1])
        return float(min(needed, measures.OVERSAMPLE / dt))


def choose(records: Records, box: Box, share: float, noise: float) -> Band:
    """The band that holds all but `share` of the amplitude spectrum.

    White noise is not counted if its RMS is under `noise` times the traces' peak.
    """
    soonest, latest = records.times(box)
    span = records.span(box) / records.dt + _TAPER
    length = max(
        summation.padded_length(records.count, analytic=True), scipy.fft.next_fast_len(int(span), True)
    )
    drawn = records.draw(records.weights * records.peaks, _SAMPLED)
    spectra = np.abs(scipy.fft.rfft(_tapered(drawn.values / drawn.peaks[:, np.newaxis]), length))
    amplitudes = np.average(spectra, axis=0, weights=drawn.weights * drawn.peaks.astype(np.float64))
    amplitudes = np.abs(scipy.ndimage.uniform_filter1d(amplitudes, _SMOOTHED)) + np.finfo(np.float32).eps
    bins = _holding(amplitudes, share)
    floor = np.median(amplitudes[3 * amplitudes.size // 4 :])
    if floor < noise * np.sqrt(records.count):
        signal = np.sqrt(np.maximum(amplitudes**2 - (_FLOOR_MARGIN * floor) ** 2, 0))
        bins = min(bins, int(_UNDER_FLOOR * _holding(signal, share)))
    amplitudes = amplitudes[: max(bins, 2)]
    early = max(math.ceil((records.t0 - soonest.min()) / records.dt), 0) + 1
    late = max(math.ceil((latest.max() - records.t0) / records.dt), records.count) + 1
    return Band(
        length, early, late, np.arange(amplitudes.size) / (length * records.dt), amplitudes / amplitudes.sum()
    )


def _holding(amplitudes: np.ndarray, share: float) -> int:
    running = np.cumsum(amplitudes)
    return int(np.searchsorted(running, (1 - share) * running[-1])) + 1


def _tapered(samples: np.ndarray) -> np.ndarray:
    """Traces without the steps at their ends, which would fill every band."""
    count = samples.shape[-1]
    inside = np.minimum(np.arange(1, count + 1), np.arange(count, 0, -1)) / min(_TAPER, count / 8)
    return samples * (np.sin(np.pi / 2 * np.minimum(inside, 1)) ** 2).astype(np.float32)


def spectra(records: Records, band: Band) -> tuple[np.ndarray, np.ndarray]:
    """Weighted spectra (trace, frequency) that sum to the analytic traces, and the levels left out."""
    bins = band.frequencies.size
    kept, above = np.empty((len(records), bins), np.complex64), np.zeros(len(records))
    padded = np.zeros((_BATCH, band.length), np.float32)
    for first in range(0, len(records), _BATCH):
        rows = slice(first, first + _BATCH)
        batch = records[rows]
        padded[: len(batch), : records.count] = batch.values
        spectrum = scipy.fft.rfft(padded[: len(batch)]).view(np.float32)
        gain = batch.weights[:, np.newaxis] * np.float32(2 / band.length)
        np.multiply(spectrum[:, : 2 * bins], gain, out=kept[rows].view(np.float32))
        rest = spectrum[:, 2 * bins :]
        if not 2.0**-32 < batch.peaks.min() <= batch.peaks.max() < 2.0**32:  # Squares would leave float32.
            rest = rest.astype(np.float64)
        above[rows] = np.sqrt(np.vecdot(rest, rest) * (2 / band.length / records.count))
    kept[:, 0] /= 2
    if band.whole and band.length % 2 == 0:
        kept[:, -1] /= 2
    return kept, above


def remainder(records: Records, band: Band, parts: int) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """The direct sum's prepared rows less the band's, and the time at which they start.

    Also each one's size well inside the record, and about its ends.
    """
    fine, samples = measures.OVERSAMPLE, records.values
    gain = fine / np.sinc(band.frequencies * records.dt / fine) ** 2
    if band.whole and band.length % 2 == 0:
        gain[-1] /= 2
    factors = np.array([-gain, 1j * gain][:parts], np.complex64)
    spectrum = scipy.fft.rfft(samples, band.length)[:, np.newaxis, : gain.size]
    period = scipy.fft.irfft(spectrum * factors, fine * band.length)
    rows = period.take(np.arange(-fine * band.early - PAD, fine * band.late + PAD), axis=-1, mode="wrap")
    rows[..., :PAD] = rows[..., -PAD:] = 0
    del period
    whole = summation.prepare(samples, fine, analytic=parts > 1)
    first, margin = fine * band.early, fine * min(_TAPER, records.count // 4)
    rows[..., first : first + whole.shape[-1]] += whole
    inner = np.abs(rows[..., first + margin : first + whole.shape[-1] - margin]).max(axis=(1, 2))
    outer = np.abs(rows).max(axis=(1, 2))
    return rows, records.t0 - band.early * records.dt, inner, outer / _RINGING

"""Spiking deconvolution.

Both sides have one core, and design one operator of 80 samples for each of 4,800 traces of 2,000 samples, in
double precision. The peer takes a shot's autocorrelations by FFT, solves each with SciPy's `solve_toeplitz`,
and filters by FFT.
"""

import numpy as np
import scipy.fft
import scipy.linalg

import daskseis as ds
from benchmarks.harness import best_times, cores, figure

SHOTS, CHANNELS, SAMPLES, LENGTH, DT = 20, 240, 2000, 80, 0.002


def scipy_deconvolve(record):
    size = scipy.fft.next_fast_len(SAMPLES + LENGTH + 1, real=True)
    spectra = scipy.fft.rfft(record.astype(np.float64), size)
    lags = scipy.fft.irfft(spectra * spectra.conj(), size)[:, : LENGTH + 1].copy()
    lags[:, 0] *= 1.01
    filters = [np.r_[1, -scipy.linalg.solve_toeplitz(r[:-1], r[1:], check_finite=False)] for r in lags]
    return scipy.fft.irfft(spectra * scipy.fft.rfft(filters, size), size)[:, :SAMPLES]


def run():
    noise = np.random.default_rng(0).standard_normal((SHOTS, CHANNELS, SAMPLES), np.float32)
    survey = ds.from_arrays(noise, dt=DT, source_x=np.arange(SHOTS), receiver_x=np.arange(CHANNELS))
    survey = ds.bandpass(survey, (10, 60), phase="minimum")
    expected = scipy_deconvolve(survey.values[0])
    error = abs(ds.deconvolve(survey[0], operator_length=LENGTH * DT).values - expected).max()
    with cores(1):
        ours, peer = best_times(
            lambda: ds.deconvolve(survey, operator_length=LENGTH * DT),
            lambda: [scipy_deconvolve(record) for record in survey.values],
            repeats=3,
        )
    yield figure("Deconvolution over SciPy", peer / ours, detail=f"{ours:.2f} s against {peer:.2f} s")
    yield figure("Largest difference from it", error / abs(expected).max(), unit=" of the peak")

"""Plane-wave beams on one record.

A look direction is a slowness vector s, and a sensor at place p is read s . p later. `slowness` is
(2, look) and `place` is (2, trace), both float32.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from daskseis.kernels import hermitian, simd, summation
from daskseis.kernels.jit import inner, kernel

CAPON_REACH = 3
"""Capon's covariance is averaged over this many frequency bins on each side."""
_OVERSAMPLE = 16
_CELLS = 1 << 19


@inner
def _turn(cycles: Any) -> tuple[Any, Any]:
    """Cosine and sine of 2 pi cycles, from series for half the angle."""
    a = (cycles - simd.floor(cycles + 0.5)) * np.pi
    a2 = a * a
    sine = a * (
        1 + a2 * (-1 / 6 + a2 * (1 / 120 + a2 * (-1 / 5040 + a2 * (1 / 362880 - a2 * (1 / 40560000)))))
    )
    cosine = 1 + a2 * (-1 / 2 + a2 * (1 / 24 + a2 * (-1 / 720 + a2 * (1 / 40320 - a2 * (1 / 3696000)))))
    return 1 - 2 * sine * sine, 2 * sine * cosine


@kernel
def _steer(spectra: np.ndarray, frequency: np.ndarray, slowness: np.ndarray, place: np.ndarray) -> np.ndarray:
    rows, _, traces = spectra.shape
    looks = slowness.shape[1]
    beams = np.empty((rows, 2, looks), np.float32)
    for row in range(rows):
        for look in range(0, looks, simd.LANES):
            kx = simd.load(slowness, look) * frequency[row]
            ky = simd.load(slowness, looks + look) * frequency[row]
            real, imaginary = simd.splat(0), simd.splat(0)
            for trace in range(traces):
                cosine, sine = _turn(kx * place[0, trace] + ky * place[1, trace])
                real += cosine * spectra[row, 0, trace] - sine * spectra[row, 1, trace]
                imaginary += cosine * spectra[row, 1, trace] + sine * spectra[row, 0, trace]
            simd.store(beams, 2 * row * looks + look, real)
            simd.store(beams, (2 * row + 1) * looks + look, imaginary)
    return beams


def steer(spectra: np.ndarray, frequency: np.ndarray, slowness: np.ndarray, place: np.ndarray) -> np.ndarray:
    """The sums over traces of ``spectra[row, trace] * exp(2 pi i frequency[row] s . p)``, as (row, look)."""
    looks = slowness.shape[1]
    padded = np.pad(slowness, ((0, 0), (0, -looks % simd.LANES)))
    inputs = hermitian.split_parts(spectra), frequency, padded, place
    return hermitian.join_parts(_steer(*(np.ascontiguousarray(a, np.float32) for a in inputs))[..., :looks])


def look_blocks(looks: int, rows: int) -> list[slice]:
    """Runs of looks whose (row, look) arrays stay small."""
    size = max(_CELLS // (rows * simd.LANES), 1) * simd.LANES
    return [slice(start, start + size) for start in range(0, looks, size)]


def capon(
    spectra: np.ndarray, frequency: np.ndarray, slowness: np.ndarray, place: np.ndarray, loading: float
) -> np.ndarray:
    """1 / (1' inv(R + l I) 1) - l / traces, as (row, look), for `spectra` (row, bin, trace).

    R is the mean over a row's bins of y y', where y is the spectrum after steering, so that the look
    direction is the same vector of ones in every bin; l is `loading` times the mean power. R has low rank,
    and Woodbury's identity leaves a system with one unknown per bin.
    """
    rows, bins, traces = spectra.shape
    power = np.mean(np.abs(spectra) ** 2, axis=(1, 2))
    spectra = spectra / np.sqrt(bins * np.where(power > 0, power, 1))[:, np.newaxis, np.newaxis]
    i, j = np.tril_indices(bins)
    beams = steer(spectra.reshape(-1, traces), frequency.ravel(), slowness, place)
    products = (spectra[:, i] * spectra[:, j].conj()).reshape(-1, traces)
    lower = steer(products, (frequency[:, i] - frequency[:, j]).ravel(), slowness, place)
    beams = beams.reshape(rows, bins, -1).swapaxes(1, 2).astype(np.complex128)
    lower = lower.reshape(rows, i.size, -1).swapaxes(1, 2)
    gram = np.empty((*beams.shape, bins), np.complex128)
    gram[..., i, j], gram[..., j, i] = lower, lower.conj()
    solved = np.linalg.solve(gram + loading * np.eye(bins), beams[..., np.newaxis])[..., 0]
    explained = np.sum(beams.conj() * solved, axis=-1).real
    found = loading * explained / (traces * np.maximum(traces - explained, 1e-9))
    # Capon's power never exceeds that of the plain sum; only rounding could make it.
    return power[:, np.newaxis] * np.clip(found, 0, np.sum(np.abs(beams) ** 2, axis=-1) / traces**2)


def delay_and_sum(samples: np.ndarray, slowness: np.ndarray, place: np.ndarray) -> np.ndarray:
    """The sum of the traces, each read s . p samples later, as (look, time)."""
    count = samples.shape[-1]
    beams = np.zeros((slowness.shape[1], count + -count % simd.LANES), np.float32)
    for start in range(0, len(samples), 64):
        rows = summation.prepare(samples[start : start + 64], _OVERSAMPLE, unbias=False)
        delays = slowness.T.astype(np.float64) @ place[:, start : start + 64]
        _add_delayed(rows, delays, beams)
    return beams[:, :count]


@kernel
def _add_delayed(rows: np.ndarray, delays: np.ndarray, beams: np.ndarray) -> None:
    ramp = simd.load(np.arange(simd.LANES).astype(np.float32), 0) * _OVERSAMPLE
    looks, count = beams.shape
    for trace in range(len(rows)):
        for look in range(looks):
            for at in range(0, count, simd.LANES):
                position = ramp + (summation.PAD + _OVERSAMPLE * (at + delays[look, trace]))
                total = simd.load(beams, look * count + at) + summation.fetch(rows, trace, position)
                simd.store(beams, look * count + at, total)

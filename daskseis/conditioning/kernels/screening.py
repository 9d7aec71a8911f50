"""Finding the traces of a gather that are unlike their neighbours."""

from __future__ import annotations

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

FAULTS = ("silent", "weak", "noisy", "spiky", "reversed")

_NEIGHBOURS = 12
_OPPOSED = -0.3  # Pure noise stays above this agreement.
# Traces within this many spacings of the source, two on each side, follow no trend.
_BESIDE_SOURCE = 2.5


def faults(gather: np.ndarray, distance: np.ndarray, threshold: float) -> np.ndarray:
    """Booleans (fault, trace), in the order of `FAULTS`. `distance` is all zero where it is unknown."""
    found = np.zeros((len(FAULTS), len(gather)), bool)
    found[0] = np.ptp(gather, axis=1) == 0
    used = np.flatnonzero(~found[0])
    if used.size < 5:
        return found
    traces = gather[used].astype(np.float64)
    traces -= traces.mean(axis=1, keepdims=True)
    steps = np.diff(traces, axis=1)
    rms, roughness = (np.sqrt(np.mean(each**2, axis=1)) for each in (traces, steps))
    measures = np.log([rms, roughness / rms, np.abs(steps).max(axis=1) / roughness])

    distance = distance[used]
    spacing = np.median(np.abs(np.diff(distance)))
    if spacing > 1e-6 * distance.max():
        # Amplitude falls as a power of distance, until the source is too close for any trend to hold.
        place, beside_source = np.log(distance + spacing / 2), distance < _BESIDE_SOURCE * spacing
    else:
        place, beside_source = used.astype(np.float64), np.zeros(used.size, bool)
    level, pitch, crest = (_excess(measure, place) / np.log(threshold) for measure in measures)
    found[1, used] = (level < -1) & ~beside_source
    found[3, used] = (crest > 0.5) & ~beside_source
    found[2, used] = ((level > 1) | (np.abs(pitch) > 0.5)) & ~beside_source & ~found[:, used].any(axis=0)
    sound = ~found[:, used].any(axis=0)
    found[4, used[sound]] = _opposed(traces[sound] / rms[sound, np.newaxis])
    return found


def _excess(values: np.ndarray, place: np.ndarray) -> np.ndarray:
    """How far each value lies from a repeated-median line through its neighbours."""
    count = values.size
    size = min(_NEIGHBOURS, count - 1)
    own = np.arange(count)[:, np.newaxis]
    near = np.clip(own - size // 2, 0, count - 1 - size) + np.arange(size)
    near += near >= own
    x, y = place[near] - place[own], values[near]
    run, rise = (each[:, :, np.newaxis] - each[:, np.newaxis] for each in (x, y))
    slopes = np.divide(rise, run, out=np.zeros_like(rise), where=np.abs(run) > 1e-9)
    slope = np.median(
        np.median(slopes[:, ~np.eye(size, dtype=bool)].reshape(count, size, -1), axis=2), axis=1
    )
    return values - np.median(y - slope[:, np.newaxis] * x, axis=1)


def _agreement(traces: np.ndarray) -> np.ndarray:
    """How well each inner trace matches its two neighbours, from -1 to 1.

    Half a period of moveout looks like a reversal. So in each short window the lag between the neighbours
    is found first, and the trace is compared with both at half of that. Windows vote by their coherence.
    """
    width = min(max(traces.shape[1] // 10, 32), traces.shape[1])
    windows = sliding_window_view(np.float32(traces), width, axis=1)[:, :: max(width // 2, 1)]
    windows = (windows - windows.mean(axis=-1, keepdims=True)) * np.float32(np.hanning(width + 2)[1:-1])
    windows /= np.linalg.norm(windows, axis=-1, keepdims=True) + np.float32(1e-4)
    length = scipy.fft.next_fast_len(2 * width, real=True)
    spectra = scipy.fft.rfft(windows, length)
    across = scipy.fft.irfft(spectra[2:] * spectra[:-2].conj(), length)
    lag = (across.argmax(axis=-1) + length // 2) % length - length // 2
    beside = spectra[1:] * spectra[:-1].conj()
    beside = 2 * scipy.fft.irfft(beside[1:] + beside[:-1], 2 * length)  # At half samples.
    match = np.take_along_axis(beside, lag[..., np.newaxis], axis=-1)[..., 0] / 2
    weight = across.max(axis=-1) ** 4
    return (weight * match).sum(axis=1) / (weight.sum(axis=1) + 1e-30)


def _opposed(traces: np.ndarray) -> np.ndarray:
    """Which traces disagree with their neighbours, and more than those do. The two at the ends never do."""
    if len(traces) < 3:
        return np.zeros(len(traces), bool)
    score = np.pad(_agreement(traces), 2, constant_values=1)
    return (score[1:-1] < _OPPOSED) & (score[1:-1] < np.minimum(score[:-2], score[2:]))

"""Finding the traces of a gather that are unlike their neighbours."""

from __future__ import annotations

import numpy as np
import scipy.fft

FAULTS = ("silent", "weak", "noisy", "spiky", "reversed")

_NEIGHBOURS = 12
# Two traces are alike, or opposite, when their best correlation reaches this, and beats the other sign's so.
_ALIKE, _MARGIN = 0.6, 1.15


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
        place, beside_source = np.log(distance + spacing / 2), distance < 2.5 * spacing
    else:
        place, beside_source = used.astype(np.float64), np.zeros(used.size, bool)
    level, pitch, crest = (_excess(measure, place) / np.log(threshold) for measure in measures)
    found[1, used] = (level < -1) & ~beside_source
    found[2, used] = ((level > 1) | (np.abs(pitch) > 0.5)) & ~beside_source & ~found[1, used]
    found[3, used] = (crest > 0.5) & ~beside_source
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


def _opposed(traces: np.ndarray) -> np.ndarray:
    """Which traces, of RMS one, are the opposite of their two nearest neighbours, which are alike."""
    opposed = np.zeros(len(traces), bool)
    if len(traces) < 4:
        return opposed
    count = traces.shape[1]
    length = scipy.fft.next_fast_len(2 * count, real=True)
    spectra = scipy.fft.rfft(traces.astype(np.float32), length)

    def likeness(gap: int) -> np.ndarray:
        correlation = scipy.fft.irfft(spectra[gap:] * spectra[:-gap].conj(), length) / count
        same, opposite = correlation.max(axis=1), -correlation.min(axis=1)
        return 1 * (same > np.maximum(_ALIKE, _MARGIN * opposite)) - (
            opposite > np.maximum(_ALIKE, _MARGIN * same)
        )

    beside, skipping = likeness(1), likeness(2)
    opposed[1:-1] = (beside[:-1] < 0) & (beside[1:] < 0) & (skipping > 0)
    for end, inner in ((0, 1), (-1, -2)):
        opposed[end] = beside[end] < 0 and skipping[end] < 0 and beside[inner] > 0
    return opposed

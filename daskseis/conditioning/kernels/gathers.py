"""Filters across the traces of one gather, which is an array (trace, time)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from daskseis.conditioning.kernels import baseline
from daskseis.kernels.windows import ramp, running_sum

# A gap is filled from live traces this many places away, by the coherence of those three times as far.
_FILL_REACH = 4
# The share of the power that is taken as noise when a gap is filled.
_FILL_NOISE = 0.01
# A fitted trend is kept within this many times the largest sample that it was fitted to.
_WILDEST = 1.5


def each_gather(
    block: np.ndarray, live: np.ndarray, *inputs: np.ndarray, function: Any, axis: int, **parameters: Any
) -> np.ndarray:
    """Apply ``function(gather, live, *inputs, **parameters)`` to each gather; traces lie along `axis`."""
    result = np.zeros_like(block)
    gathers, results, live, *others = (
        np.moveaxis(a, axis, live.ndim - 1) for a in (block, result, live, *inputs)
    )
    for index in np.ndindex(live.shape[:-1]):
        if live[index].any():
            results[index] = function(gathers[index], live[index], *(a[index] for a in others), **parameters)
    return result


def on_grid(
    gather: np.ndarray,
    live: np.ndarray,
    slot: np.ndarray,
    *inputs: np.ndarray,
    work: Any,
    steady: float,
    **parameters: Any,
) -> np.ndarray:
    """Set traces at their places on an even row, fill its gaps, apply `work`, and take the traces back.

    The offset and drift of each trace are no wave. They stay out of `work`, and are kept times `steady`.
    """
    if live.sum() < 2:
        return gather
    slot = slot[live] - slot[live].min()
    row = np.zeros((slot.max() + 1, gather.shape[-1]), np.float32)
    lines = baseline.drift(gather[live])
    row[slot] = gather[live] if lines is None else gather[live] - lines
    result = np.zeros_like(gather)
    filled = fill_gaps(row, np.isin(np.arange(len(row)), slot))
    result[live] = work(filled, *(each[live][0] for each in inputs), **parameters)[slot]
    if lines is not None:
        result[live] += steady * lines
    return result


def fill_gaps(gather: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Predict unknown (zero) traces from their neighbours, by a Wiener filter for each frequency.

    A gap in a strong event would otherwise spread over all wavenumbers, and pass any fan.
    """
    if known.all():
        return gather
    count = gather.shape[-1]
    length = scipy.fft.next_fast_len(count + count // 4, real=True)
    spectra = scipy.fft.rfft(gather, length)
    result = gather.copy()
    for gap in np.flatnonzero(~known):
        near = np.flatnonzero(known & (np.abs(np.arange(known.size) - gap) <= _FILL_REACH))
        if not near.size:
            continue
        local = spectra[max(gap - 3 * _FILL_REACH, 0) : gap + 3 * _FILL_REACH + 1].astype(np.complex128)
        power = np.abs(scipy.fft.fft(local, 8 * _FILL_REACH + 4, axis=0)) ** 2
        # Squaring sharpens the spectrum's peaks over the leakage that the gaps themselves have caused.
        power = (power / np.maximum(power.max(axis=0), 1e-300)) ** 2
        coherence = scipy.fft.ifft(power, axis=0).T
        loading = (_FILL_NOISE * coherence[:, :1, np.newaxis].real + 1e-30) * np.eye(near.size)
        system = coherence[:, near[:, np.newaxis] - near] + loading
        weights = np.linalg.solve(system, spectra[near].T[..., np.newaxis])[..., 0]
        result[gap] = scipy.fft.irfft((coherence[:, gap - near] * weights).sum(axis=-1), length)[:count]
    return result


def _filter_fk(gather: np.ndarray, response: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """Multiply by ``response(f, k)``, in cycles per sample and per trace; k > 0 travels to later traces."""
    traces, count = gather.shape
    width, length = scipy.fft.next_fast_len(2 * traces), 2 * scipy.fft.next_fast_len(count, real=True)
    spectrum = scipy.fft.fft(scipy.fft.rfft(gather, length), width, axis=0, overwrite_x=True)
    f, k = scipy.fft.rfftfreq(length), -scipy.fft.fftfreq(width)[:, np.newaxis]
    spectrum *= response(f.astype(np.float32), k.astype(np.float32))
    return scipy.fft.irfft(scipy.fft.ifft(spectrum, axis=0, overwrite_x=True)[:traces], length)[:, :count]


def fan(
    gather: np.ndarray,
    spacing: float,
    *,
    dt: float,
    slow: tuple[float, float] | None,
    fast: tuple[float, float] | None,
    reject: bool,
) -> np.ndarray:
    """Keep slownesses below `slow` and above `fast`, each a rising pair of s/m between which it tapers."""

    def response(f: np.ndarray, k: np.ndarray) -> np.ndarray:
        slowness = np.abs(k) / np.maximum(f, np.float32(1e-12))
        scale = float(spacing / dt)
        kept = np.ones_like(slowness)
        if slow is not None:
            kept *= ramp(slow[1] * scale - slowness, (slow[1] - slow[0]) * scale)
        if fast is not None:
            kept *= ramp(slowness - fast[0] * scale, (fast[1] - fast[0]) * scale)
        return 1 - kept if reject else kept

    return _filter_fk(gather, response)


def one_way(gather: np.ndarray, *, sign: int) -> np.ndarray:
    """Keep what travels towards later (`sign` 1) or earlier (-1) traces. The two halves add to the whole."""
    # The row cannot tell apart wavenumbers closer than this, and a sharper cut would only ring.
    blur = 1 / len(gather)

    def response(f: np.ndarray, k: np.ndarray) -> np.ndarray:
        clear = np.minimum(np.minimum(np.abs(k), 0.5 - np.abs(k)) / blur, 1)
        return 0.5 + 0.5 * sign * np.sign(k) * np.sin(np.pi / 2 * clear) * ((f > 0) & (f < 0.5))

    return _filter_fk(gather, response)


def local_average(
    gather: np.ndarray, live: np.ndarray, traces: int, samples: int, median: bool
) -> np.ndarray:
    """The mean or median of the live samples in a window centred on each one; both sizes are odd.

    NaN samples are left out too. A window that holds nothing gives zero.
    """
    values = np.where(live[:, np.newaxis], gather, np.float32(np.nan))
    across, down = min(traces // 2, len(gather) - 1), min(samples // 2, gather.shape[1] - 1)
    if not median:
        total, count = (
            running_sum(running_sum(part, down, down).T, across, across).T
            for part in (np.nan_to_num(values), ~np.isnan(values))
        )
        return (total / np.maximum(count, 1)).astype(np.float32)
    if across == len(gather) - 1 and down == 0:
        return np.broadcast_to(_median(values.T), gather.shape)
    padded = np.pad(values, ((across, across), (down, down)), constant_values=np.nan)
    windows = sliding_window_view(padded, (2 * across + 1, 2 * down + 1))
    return np.stack([_median(row.reshape(len(row), -1)) for row in windows])


def trend(gather: np.ndarray, live: np.ndarray, place: np.ndarray, median: bool) -> np.ndarray:
    """A quadratic in `place` fitted to the live samples at each time, leaving out NaN.

    It has the least squared error or, for `median`, nearly the least absolute error.
    """
    known = live[:, np.newaxis] & ~np.isnan(gather)
    values = np.where(known, gather, 0).astype(np.float64)
    values /= (scale := np.abs(values).max(axis=0) + 1e-300)
    terms = 3 if live.sum() >= 24 else 2 if live.sum() >= 12 else 1
    basis = np.polynomial.legendre.legvander(
        2 * (place - place[live].min()) / (np.ptp(place[live]) or 1) - 1, terms - 1
    )
    products = (basis[:, :, np.newaxis] * basis[:, np.newaxis]).reshape(len(basis), -1)
    weights = known.astype(np.float64)
    for _ in range(12 if median else 1):
        system = (weights.T @ products).reshape(-1, terms, terms)
        system += (1e-9 * system[:, :1, :1] + 1e-30) * np.eye(terms)
        fitted = basis @ np.linalg.solve(system, ((weights * values).T @ basis)[..., np.newaxis])[..., 0].T
        weights = known / np.maximum(np.abs(values - fitted), 1e-3)
    # Beyond the samples that it was fitted to, a polynomial can run wild.
    return (np.clip(fitted, -_WILDEST, _WILDEST) * scale).astype(np.float32)


def _median(values: np.ndarray) -> np.ndarray:
    """Like `numpy.nanmedian` over the last axis of a 2-D array, but many times faster on short rows."""
    missing = np.isnan(values)
    ranked = np.ascontiguousarray(np.where(missing, np.float32(np.inf), values))
    ranked.sort()
    count, row = values.shape[1] - missing.sum(axis=1), np.arange(len(values))
    return np.where(count > 0, ranked[row, (count - 1) // 2] / 2 + ranked[row, count // 2] / 2, np.float32(0))

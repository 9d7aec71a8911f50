"""The search for CRS coefficients on one block of midpoints: one at a time, then all three together."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from daskseis.kernels import signals, summation
from daskseis.kernels.jit import kernel
from daskseis.kernels.simd import LANES
from daskseis.tomography.kernels import crs

FIELDS = ("stack", "coherence", "slope", "bend", "moveout", "offset", "traces")

SIGNIFICANT = 9.0
"""Semblance times the number of traces is 1 for noise, and seldom this much at the best of a search."""

# The bend lies within this many times the moveout: 1 is a diffraction, and negative is a syncline.
_BEND = 1.5
# Multiples of the dominant frequency: the band rises to the first, and falls from the second to twice that.
_BAND_LOW, _BAND_HIGH = 0.3, 1.6
# Refinement stops once semblance falls below this share of its best, or moves by this share of a step.
_NO_WORSE, _SETTLED = 0.995, 0.01
# An event has this semblance, however few its traces, and this share of its amplitude at the centre.
_ALWAYS_CLEAR, _CENTRAL = 0.6, 0.4
# In bins: reaches two neighbours on each side.
_NEIGHBOURS = 2.5


class Limits(NamedTuple):
    """Bounds on the coefficients."""

    slope: float
    least_moveout: float
    most_moveout: float


def signal_band(frequency: np.ndarray) -> np.ndarray:
    """A band-pass gain, at frequencies given as multiples of the dominant one."""
    return (
        np.sin(np.pi / 2 * np.clip(np.minimum(frequency / _BAND_LOW, 2 - frequency / _BAND_HIGH), 0, 1)) ** 2
    )


def _table(samples: np.ndarray, period: float, oversample: int, phases: int) -> np.ndarray:
    """Traces in the signal's band and balanced in time, as (trace, phase, column)."""
    count = samples.shape[-1]
    length = scipy.fft.next_fast_len(count + int(4 * period), real=True)
    gain = signal_band(scipy.fft.rfftfreq(length) * period)
    columns = -(-count * oversample // phases)
    table = np.zeros((len(samples), phases, columns + 2 * crs.MARGIN), np.float32)
    for start in range(0, len(samples), 64):
        part = samples[start : start + 64]
        peak = np.abs(part).max(axis=1, keepdims=True)
        spectrum = scipy.fft.rfft(part / np.where(peak > 0, peak, 1), length) * gain.astype(np.float32)
        band = scipy.fft.irfft(spectrum, length)
        spectrum = scipy.fft.rfft((band * signals.smooth_gain(band, 4 * period)).astype(np.float32))
        fine = oversample * scipy.fft.irfft(spectrum, length * oversample)[:, : columns * phases]
        inner = table[start : start + 64, :, crs.MARGIN : -crs.MARGIN]
        inner[...] = fine.reshape(len(part), columns, phases).transpose(0, 2, 1)
    return table


@kernel
def _largest(space: Any, row: int, count: int) -> float:
    largest = 1e-6
    for trace in range(count):
        largest = max(largest, abs(space[0][row, trace]))
    return largest


@kernel
def scan_moveout(
    table: np.ndarray, origin: float, traces: Any, aperture: Any, curves: np.ndarray, limits: Limits
) -> None:
    """Set the moveout in `curves` to the best of trials a quarter period apart at the longest offset.

    The rows of `curves` are those of `crs.stack`. The bend keeps its ratio to the moveout.
    """
    first, last, centre = aperture
    space = crs.workspace(last - first)
    stride, quarter = table.shape[1] * table.shape[2], float(2 * table.shape[1])
    for node in range(curves.shape[1]):
        t0, slope, ratio = curves[0, node], curves[1, node], curves[2, node] / curves[3, node]
        count = crs.select(space, stride, traces, first, last, centre, curves[4, node], curves[5, node])
        if count < 2:
            continue
        square = _largest(space, np.int64(crs.HALF), count) ** 2
        early = np.sqrt(t0 * t0 + limits.least_moveout * square)
        late = np.sqrt(t0 * t0 + limits.most_moveout * square)
        trials, best = 3 + int((late - early) / quarter), 0.0
        for trial in range(trials):
            time = early + (late - early) * (trial + 0.5) / trials
            moveout = max((time * time - t0 * t0) / square, limits.least_moveout)
            value = crs.semblance(table, origin, space, count, t0, slope, ratio * moveout, moveout)
            if value > best:
                best, curves[2, node], curves[3, node] = value, ratio * moveout, moveout


@kernel
def scan_section(
    table: np.ndarray, origin: float, traces: Any, aperture: Any, curves: np.ndarray, limits: Limits
) -> None:
    """Set the slope, then the bend, from a zero-offset section."""
    first, last, centre = aperture
    space = crs.workspace(last - first)
    stride, quarter = table.shape[1] * table.shape[2], float(2 * table.shape[1])
    for node in range(curves.shape[1]):
        t0, moveout = curves[0, node], curves[3, node]
        count = crs.select(space, stride, traces, first, last, centre, curves[4, node], curves[5, node])
        if count < 2:
            continue
        reach = _largest(space, np.int64(crs.SHIFT), count)
        trials, best, slope, bend = 1 + int(limits.slope * reach / quarter), 0.0, 0.0, 0.0
        for trial in range(-trials, trials + 1):
            for curved in range(2):  # A plane would miss a diffraction's flanks.
                p = limits.slope * trial / trials
                value = crs.semblance(table, origin, space, count, t0, p, curved * moveout, moveout)
                if value > best:
                    best, slope, bend = value, p, curved * moveout
        trials = 3 + int(_BEND * (np.sqrt(t0 * t0 + moveout * reach * reach) - t0) / quarter)
        for trial in range(-trials, trials + 1):
            a = _BEND * moveout * trial / trials
            value = crs.semblance(table, origin, space, count, t0, slope, a, moveout)
            if value > best:
                best, bend = value, a
        curves[1, node], curves[2, node] = slope, bend


@kernel
def refine(
    table: np.ndarray, origin: float, traces: Any, aperture: Any, curves: np.ndarray, limits: Limits
) -> np.ndarray:
    """Improve all three coefficients together on the whole aperture, and say which nodes hold an event."""
    first, last, centre = aperture
    space = crs.workspace(last - first)
    stride, eighth = table.shape[1] * table.shape[2], 1.0 * table.shape[1]
    found = np.zeros(curves.shape[1], np.bool_)
    for node in range(curves.shape[1]):
        t0 = curves[0, node]
        count = crs.select(space, stride, traces, first, last, centre, curves[4, node], curves[5, node])
        if count < 4:
            continue
        # The node above often lies on the same wavelet, and may have found it where the scans did not.
        start, best = node, -1.0
        for other in range(max(node - 1, 0), node + 1):
            p, a, b = curves[1, other], curves[2, other], curves[3, other]
            value = crs.semblance(table, origin, space, count, t0, p, a, b)
            if value > best:
                start, best = other, value
        point = kept = (curves[1, start], curves[2, start], curves[3, start])
        best = central = 0.0
        for _ in range(8):
            value, step, shift, amplitude = crs.align(table, origin, space, count, t0, point)
            if not (value > _NO_WORSE * best and shift < np.inf):
                break
            best, central = value, amplitude
            share = min(1.0, eighth / (shift + 1e-9))
            moveout = min(max(point[2] + share * step[2], limits.least_moveout), limits.most_moveout)
            slope = min(max(point[0] + share * step[0], -limits.slope), limits.slope)
            bend = min(max(point[1] + share * step[1], -_BEND * moveout), _BEND * moveout)
            kept, point = point, (slope, bend, moveout)
            if shift < _SETTLED * eighth:
                kept = point
                break
        curves[1, node], curves[2, node], curves[3, node] = kept
        # An operator that only grazes an event at the edge of its aperture has not found one.
        found[node] = (
            best > min(SIGNIFICANT / _moments(space, count)[0], _ALWAYS_CLEAR) and central > _CENTRAL
        )
    return found


@kernel
def _moments(space: Any, count: int) -> tuple[float, float, float]:
    """The effective number of traces, a half offset, and how many zero-offset traces they are worth.

    At that half offset a fitted moveout has the true slope: the least-squares line through a parabola in
    u = h^2 is parallel to it at cov(u^2, u) / (2 var(u)). The worth is in fixing that line's intercept.
    """
    total = squares = first = second = third = 0.0
    for trace in range(count):
        weight, u = np.float64(space[0][crs.WEIGHT, trace]), np.float64(space[0][crs.HALF, trace]) ** 2
        total += weight
        squares += weight * weight
        first += weight * u
        second += weight * u * u
        third += weight * u * u * u
    if not squares > 0:
        return 0.0, 0.0, 0.0
    first, second, third = first / total, second / total, third / total
    variance = second - first * first
    tangent = (third - second * first) / (2 * variance) if variance > 1e-6 * second else 0.0
    number = total * total / squares
    return number, np.sqrt(max(tangent, 0.0)), number * (variance / second if second > 0 else 1.0)


@kernel
def measure(table: np.ndarray, origin: float, traces: Any, aperture: Any, curves: np.ndarray) -> np.ndarray:
    """Semblance and `_moments` at every node."""
    first, last, centre = aperture
    space = crs.workspace(last - first)
    stride = table.shape[1] * table.shape[2]
    out = np.zeros((4, curves.shape[1]))
    for node in range(curves.shape[1]):
        count = crs.select(space, stride, traces, first, last, centre, curves[4, node], curves[5, node])
        if count > 1:
            t0, slope, bend, moveout = curves[0, node], curves[1, node], curves[2, node], curves[3, node]
            out[0, node] = min(crs.semblance(table, origin, space, count, t0, slope, bend, moveout), 1.0)
        out[1, node], out[2, node], out[3, node] = _moments(space, count)
    return out


def _audible(trace: np.ndarray, period: float) -> np.ndarray:
    """Near 1, except 40 dB below an event close by: without noise, its faint tails are coherent too."""
    power = scipy.ndimage.gaussian_filter1d(trace.astype(np.float64) ** 2, period / 2)
    return power / (power + 1e-4 * scipy.ndimage.maximum_filter1d(power, int(20 * period)) + 1e-300)


def search(
    samples: np.ndarray,
    bins: np.ndarray,
    midpoint: np.ndarray,
    half: np.ndarray,
    centres: np.ndarray,
    wanted: np.ndarray,
    *,
    time: np.ndarray,
    period: float,
    reach: np.ndarray,
    half_limit: np.ndarray,
    spacing: float,
    v0: float,
    limits: Limits,
) -> np.ndarray:
    """`FIELDS` as (field, bin, time), in seconds and metres, for the `wanted` bins; zero for the others.

    `samples` are live traces, sorted by `bins`, their index into the rising `centres`. `period` is in
    samples. `reach` and `half_limit` are the apertures at each time, and `spacing` that of the bins.
    """
    dt = (time[-1] - time[0]) / (time.size - 1)
    oversample = int(np.ceil(64 / period))
    phases = round(period * oversample / 8)
    # Table samples, and the distance that v0 covers in one, keep every number near unity at any scale.
    tick = dt / oversample
    unit = v0 * tick
    origin = crs.MARGIN * phases - time[0] / tick
    limits = Limits(limits.slope * v0, limits.least_moveout * v0**2, limits.most_moveout * v0**2)
    traces = (midpoint / unit, half / unit)
    centres, spacing = centres / unit, spacing / unit
    edges = np.searchsorted(bins, np.arange(centres.size + 1))
    stray = np.abs(traces[0] - centres[bins]).max(initial=0)

    after = slice(int(np.searchsorted(time, 0.5 * dt)), None)
    plain = np.zeros((6, time[after].size))
    plain[0], plain[3] = time[after] / tick, np.clip(4, limits.least_moveout, limits.most_moveout)
    plain[4], plain[5] = reach[after] / unit, half_limit[after] / unit
    nodes = np.ascontiguousarray(plain[:, :: max(1, round(period / 5))])
    table = _table(samples, period, oversample, phases)
    rows = summation.prepare(samples, min(oversample, 4))

    def near(number: int, distance: float) -> tuple[int, int]:
        first, last = np.searchsorted(centres, centres[number] + np.array([-distance, distance]))
        return int(first), int(last)

    def stacked(aperture: tuple[int, int, float], curves: np.ndarray) -> np.ndarray:
        padded = np.pad(curves.astype(np.float32), ((0, 0), (0, -curves.shape[1] % LANES)), "edge")
        out, rate = np.empty(padded.shape[1], np.float32), min(oversample, 4) / dt
        start = summation.PAD - time[0] * rate
        crs.stack(rows, start, rate * tick, traces, *aperture, np.ascontiguousarray(padded), out)
        return out[: curves.shape[1]]

    def spread(curves: np.ndarray) -> np.ndarray:
        full = plain.copy()
        if curves.size:
            full[1:4] = [np.interp(plain[0], curves[0], row) for row in curves[1:4]]
        return full

    # The moveout of each gather alone gives a first zero-offset section.
    filled = np.flatnonzero(np.diff(edges))
    section = np.zeros((filled.size, time.size), np.float32)
    searched = np.repeat(nodes[np.newaxis], centres.size, axis=0)
    for row, number in enumerate(filled.tolist()):
        aperture = (int(edges[number]), int(edges[number + 1]), float(centres[number]))
        scan_moveout(table, origin, traces, aperture, searched[number], limits)
        section[row, after] = stacked(aperture, spread(searched[number]))
    places = np.array([traces[0][edges[number] : edges[number + 1]].mean() for number in filled])
    section_table, section_traces = (
        _table(section, period, oversample, phases),
        (places, np.zeros(filled.size)),
    )

    out = np.zeros((len(FIELDS), centres.size, time.size), np.float32)
    for number in np.flatnonzero(wanted).tolist():
        first, last = near(number, plain[4].max() + stray)
        aperture = (int(edges[first]), int(edges[last]), float(centres[number]))
        curves = searched[number]
        zero_offset = (*map(int, np.searchsorted(filled, [first, last])), aperture[2])
        scan_section(section_table, origin, section_traces, zero_offset, curves, limits)
        # With the dip known, neighbouring gathers can share in a second, less noisy, scan of the moveout.
        curves[4] = np.minimum(nodes[4], _NEIGHBOURS * spacing)
        scan_moveout(table, origin, traces, aperture, curves, limits)
        curves[4] = nodes[4]
        # Between events the search has fitted noise, and would stack it up. Interpolate across instead.
        full = spread(curves[:, refine(table, origin, traces, aperture, curves, limits)])
        coherence, count, tangent, worth = measure(table, origin, traces, aperture, full)
        coefficients = full[1:4] / [[v0], [v0**2], [v0**2]]
        # A few far offsets, as at the end of a line, fit an event at any t0. Fade out there.
        fade = np.clip((worth - 1) / 4, 0, 1)
        trace = fade * stacked(aperture, full)
        coherence *= fade * _audible(trace, period)
        out[:, number, after] = trace, coherence, *coefficients, 2 * tangent * unit, count
    return out

"""Kirchhoff migration: traces, half differentiated, weighted and summed along diffraction curves.

Times are positions on prepared rows, so nothing here depends on the scale of the survey.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.fft
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from daskseis.kernels import simd
from daskseis.kernels.jit import inner, kernel
from daskseis.kernels.simd import LANES
from daskseis.kernels.summation import PAD, fetch

OVERSAMPLE = 2

_BANDS_PER_OCTAVE = 2
_MOST_BANDS = 20
# A band's response falls between these multiples of the frequency at which the operator starts to alias.
_PASS, _STOP = 0.7, 1.4
# The outer share of the aperture that is tapered; the same for the cosine of the opening angle.
_APERTURE_TAPER, _MUTE_TAPER = 0.25, 0.25
_END_TAPER = 8
_NYQUIST_TAPER = 0.15
# Stations' tables are made for about this many image points at a time, so that they stay in the cache.
_TILE = 3072


def band_count(steepest: float) -> int:
    """How many bands serve an operator that moves by up to `steepest` samples from trace to trace."""
    return min(1 + int(np.ceil(_BANDS_PER_OCTAVE * np.log2(max(steepest, 1)))), _MOST_BANDS)


def filter_bank(samples: np.ndarray, bands: int, *, t0: float, dt: float) -> np.ndarray:
    """Traces (trace, time) as rows (trace, band, position), each band half an octave narrower than the last.

    Summing along a curve that touches an event scales the event by ``sqrt(2 pi i / (w T''))``, so the rows
    are filtered by ``sqrt(-i w / (2 pi))``. They are also divided by the root of time, as every weight is.
    """
    count = samples.shape[-1]
    length = scipy.fft.next_fast_len(count + max(count // 8, 32), real=True)
    frequency = 2 * scipy.fft.rfftfreq(length)
    ratio = frequency * 2 ** (np.arange(bands)[:, np.newaxis] / _BANDS_PER_OCTAVE)
    response = np.cos(np.pi / 2 * np.clip((ratio - _PASS) / (_STOP - _PASS), 0, 1)) ** 2
    response[0] = 1
    # The filter's phase jumps at Nyquist, so a strong first sample would ring there down the whole trace.
    response *= np.sin(np.pi / 2 * np.minimum((1 - frequency) / _NYQUIST_TAPER, 1)) ** 2
    # As in `summation.prepare`, the rows are finer, and the mean loss of linear interpolation is divided out.
    gain = OVERSAMPLE / np.sinc(frequency / (2 * OVERSAMPLE)) ** 2
    response = (response * gain * np.sqrt(-0.5j * frequency / OVERSAMPLE)).astype(np.complex64)
    # The end of the record is a step, which would be drawn out into a smile.
    ramp = np.sin(np.pi / 2 * np.minimum(np.arange(count, 0, -1) / min(_END_TAPER, count / 16), 1)) ** 2
    spectrum = scipy.fft.rfft(samples * ramp.astype(np.float32), length)
    kept = (count - 1) * OVERSAMPLE + 1
    fine = scipy.fft.irfft(spectrum[:, np.newaxis] * response, length * OVERSAMPLE)[..., :kept]
    time = np.maximum(OVERSAMPLE * t0 / dt + np.arange(kept), OVERSAMPLE).astype(np.float32)
    rows = np.zeros((len(samples), bands, kept + 2 * PAD), np.float32)
    np.multiply(fine, time**-0.5, out=rows[..., PAD:-PAD])
    return rows


def _log2(typing: Any, value: Any) -> Any:
    """The base-2 logarithm of each lane, up to 0.09 too low, read from the bits of the number."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floats = args[0].type
        bits = builder.sitofp(builder.bitcast(args[0], ir.VectorType(ir.IntType(32), LANES)), floats)
        return builder.fsub(builder.fmul(bits, floats([2**-23] * LANES)), floats([float(127)] * LANES))

    return simd.vector(simd.vector), build


def _least(typing: Any, value: Any) -> Any:
    """The smallest of the lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.FloatType(), [args[0].type])
        least = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fmin.v{LANES}f32")
        return builder.call(least, args, fastmath=("nnan",))

    return types.float32(simd.vector), build


_rough_log2: Any = intrinsic(_log2)
_least_lane: Any = intrinsic(_least)


@inner
def _read(rows: np.ndarray, trace: int, position: Any, step: Any) -> Any:
    """A trace at sixteen positions, in the band that does not alias when they move by `step` per trace."""
    bands, length = rows.shape[1:]
    if bands == 1:
        return fetch(rows, trace, position)
    band = _rough_log2(simd.absolute(step) * (1 / OVERSAMPLE)) * _BANDS_PER_OCTAVE
    band = simd.minimum(simd.maximum(band, 0), bands - (1 + 1e-3))
    wider = simd.floor(band)
    place = simd.minimum(simd.maximum(position, 0), length - PAD) + wider * length
    first = simd.interpolate(rows, trace * bands * length, place)
    return first + (band - wider) * (simd.interpolate(rows, (trace * bands + 1) * length, place) - first)


@inner
def _ramp(value: Any) -> Any:
    """Zero below 0 and one above 1, joined smoothly."""
    part = simd.minimum(simd.maximum(value, 0), 1)
    return part * part * (3 - 2 * part)


@kernel
def add_time_image(
    rows: np.ndarray,
    places: np.ndarray,
    steps: np.ndarray,
    x: np.ndarray,
    slowness: np.ndarray,
    times: np.ndarray,
    aperture: float,
    image: np.ndarray,
) -> None:
    """Add zero-offset traces at `places`, each standing for `steps` of line, to an (x, time) image.

    `places` and `x` are (n, 2): along the line, and z. `slowness` (x, time) is two-way, in positions per
    metre, and `times` are in positions after the shot. Both are padded to whole vectors, as the image is.
    """
    shift, end = PAD - times[0], times[0] + rows.shape[2]
    least = np.empty(times.size // LANES, np.float32)
    for column in range(len(x)):
        for part in range(least.size):
            least[part] = _least_lane(simd.load(slowness, column * times.size + part * LANES))
        for trace in range(len(places)):
            arm, lift = abs(x[column, 0] - places[trace, 0]), x[column, 1] - places[trace, 1]
            if arm >= aperture:
                continue
            taper = _ramp(simd.splat((1 - arm / aperture) / _APERTURE_TAPER)) * steps[trace]
            for part in range(least.size):
                start = part * LANES
                if max(times[start], 0) ** 2 * (lift >= 0) + (arm * least[part]) ** 2 > end * end:
                    continue
                at = column * times.size + start
                slow = simd.load(slowness, at)
                vertical = simd.maximum(simd.load(times, start) + slow * lift, 0)
                across = slow * arm
                time = simd.sqrt(vertical * vertical + across * across)
                scale = slow / simd.maximum(time, 1e-3)
                value = _read(rows, trace, time + shift, across * scale * steps[trace])
                simd.store(image, at, simd.load(image, at) + value * vertical * scale * taper)


@kernel
def add_depth_image(
    rows: np.ndarray,
    traces: np.ndarray,
    links: np.ndarray,
    stations: np.ndarray,
    tables: np.ndarray,
    table_of: np.ndarray,
    x: np.ndarray,
    span: np.ndarray,
    z: np.ndarray,
    limits: np.ndarray,
    image: np.ndarray,
) -> None:
    """Add traces to an (offset, x, z) image, which is padded to whole vectors in z.

    Parameters
    ----------
    traces
        (trace, 5): the steps in x and z of source and then receiver to the next trace, and a weight.
    links
        (trace, 3): the source's and the receiver's number in `stations`, and the offset class.
    tables, table_of
        Mean slowness (table, x, z) in positions per metre, and the table that serves each station.
    x, z
        (2, n): the image's coordinates, and their fractional node numbers in the tables.
    span
        The start and stop of the columns that these traces can reach.
    limits
        Time of the first sample in positions; the aperture, and the x and z of the direction in which it is
        measured; the least cosine of the opening angle; the least distance from a station; and whether
        weights are for common offsets, in which source and receiver share each step.
    """
    depths = z.shape[1]
    width = max(1, _TILE // depths)
    roots = np.empty((len(stations), width, depths), np.float32)
    inverses = np.empty((len(stations), width, depths), np.float32)
    earliest = np.empty((len(stations), width, depths // LANES), np.float32)
    profile = np.zeros(tables.shape[2] + 1, np.float32)
    for first in range(span[0], span[1], width):
        last = min(first + width, span[1])
        for station in range(len(stations)):
            for column in range(first, last):
                node = int(x[1, column])
                beyond, part = min(node + 1, tables.shape[1] - 1), x[1, column] - np.float32(node)
                for k in range(tables.shape[2]):
                    left = tables[table_of[station], node, k]
                    profile[k] = left + part * (tables[table_of[station], beyond, k] - left)
                square = (x[0, column] - stations[station, 0]) ** 2 + stations[station, 1] ** 2
                at = (station * width + column - first) * depths
                for start in range(0, depths, LANES):
                    down = simd.load(z, start) - stations[station, 2]
                    distance = simd.sqrt(down * down + square)
                    time = distance * simd.interpolate(profile, 0, simd.load(z, depths + start))
                    simd.store(roots, at + start, simd.sqrt(time))
                    simd.store(inverses, at + start, 1 / simd.maximum(distance, limits[5]))
                    earliest[station, column - first, start // LANES] = _least_lane(time)
        for trace in range(len(traces)):
            _add_trace(
                rows,
                trace,
                traces,
                links,
                stations,
                roots,
                inverses,
                earliest,
                x,
                first,
                last,
                z,
                limits,
                image,
            )


@inner
def _add_trace(
    rows: np.ndarray,
    trace: int,
    traces: np.ndarray,
    links: np.ndarray,
    stations: np.ndarray,
    roots: np.ndarray,
    inverses: np.ndarray,
    earliest: np.ndarray,
    x: np.ndarray,
    first: int,
    last: int,
    z: np.ndarray,
    limits: np.ndarray,
    image: np.ndarray,
) -> None:
    """Add one trace to one tile. Names that end in s belong to the source's leg, and in r the receiver's.

    The weight is ``|angle_s + angle_r| sqrt(t_s t_r / (t_s + t_r))``, where each angle is the one that the
    station's step to the next trace subtends at the image point.
    """
    source, receiver, panel = links[trace, 0], links[trace, 1], links[trace, 2]
    step_xs, step_zs, step_xr, step_zr = (
        traces[trace, 0],
        traces[trace, 1],
        traces[trace, 2],
        traces[trace, 3],
    )
    swing_xs, swing_zs, swing_xr, swing_zr = step_xs, step_zs, step_xr, step_zr
    if limits[6]:
        swing_xs = swing_xr = np.float32(0.5) * (step_xs + step_xr)
        swing_zs = swing_zr = np.float32(0.5) * (step_zs + step_zr)
    width, depths = roots.shape[1:]
    shift, end, weight = PAD - limits[0], limits[0] + rows.shape[2], traces[trace, 4]
    narrowing = np.float32(1 / (_APERTURE_TAPER * limits[1]))
    along_x, along_z = limits[2] * narrowing / 2, limits[3] * narrowing / 2
    muting = np.float32(1 / min(_MUTE_TAPER, (1 - limits[4]) / 2))
    z_s, z_r, aside = stations[source, 2], stations[receiver, 2], stations[source, 1] * stations[receiver, 1]
    for column in range(first, last):
        dx_s, dx_r = x[0, column] - stations[source, 0], x[0, column] - stations[receiver, 0]
        if along_z == 0 and abs(dx_s + dx_r) >= 2 * limits[1]:
            continue
        at_s, at_r = (source * width + column - first) * depths, (receiver * width + column - first) * depths
        at = (panel * image.shape[1] + column) * depths
        opening, sideways = dx_s * dx_r + aside, (dx_s + dx_r) * along_x
        for part in range(depths // LANES):
            if earliest[source, column - first, part] + earliest[receiver, column - first, part] > end:
                continue
            start = part * LANES
            dz_s, dz_r = simd.load(z, start) - z_s, simd.load(z, start) - z_r
            root_s, root_r = simd.load(roots, at_s + start), simd.load(roots, at_r + start)
            near_s, near_r = simd.load(inverses, at_s + start), simd.load(inverses, at_r + start)
            time_s, time_r, curve_s, curve_r = (
                root_s * root_s,
                root_r * root_r,
                near_s * near_s,
                near_r * near_r,
            )
            angle = (dz_s * swing_xs - dx_s * swing_zs) * curve_s
            angle += (dz_r * swing_xr - dx_r * swing_zr) * curve_r
            step = (dz_s * step_zs + dx_s * step_xs) * curve_s * time_s
            step += (dz_r * step_zr + dx_r * step_xr) * curve_r * time_r
            taper = _ramp(((dz_s * dz_r + opening) * near_s * near_r - limits[4]) * muting)
            taper *= _ramp(1 / _APERTURE_TAPER - simd.absolute((dz_s + dz_r) * along_z + sideways))
            value = _read(rows, trace, time_s + time_r + shift, step)
            value *= simd.absolute(angle) * root_s * root_r * taper * weight
            simd.store(image, at + start, simd.load(image, at + start) + value)

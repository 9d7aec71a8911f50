"""The diffractions of point scatterers: their samples, and the beam that a survey's geometry gives them."""

from __future__ import annotations

import math

import numpy as np

from daskseis.detection.kernels.dips import SECTOR, SECTORS
from daskseis.kernels.jit import kernel

AMPLITUDE, MUTE = 6, 7
"""Columns of a table of traces, after the source's and the receiver's x, y and z."""


@kernel
def add_wavelets(
    samples: np.ndarray, centres: np.ndarray, heights: np.ndarray, wavelet: np.ndarray, finer: int
) -> None:
    """Add a wavelet to `samples` (trace, time) for each of `centres` (event, trace), which are in samples.

    `wavelet` has `finer` values to a sample and its centre in the middle, and is scaled by `heights`.
    """
    half = wavelet.size // 2
    for event in range(centres.shape[0]):
        for trace in range(centres.shape[1]):
            centre = centres[event, trace]
            if not (heights[event, trace] != 0 and abs(centre) < 1e9):
                continue
            first = max(math.ceil(centre - half / finer), 0)
            for sample in range(first, min(math.ceil(centre + half / finer), samples.shape[1])):
                place = (sample - centre) * finer + half
                before = min(int(place), wavelet.size - 2)
                value = wavelet[before] + (place - before) * (wavelet[before + 1] - wavelet[before])
                samples[trace, sample] += heights[event, trace] * value


@kernel
def illuminate(
    points: np.ndarray,
    traces: np.ndarray,
    paths: tuple[float, float],
    wavelength: float,
    aperture: float,
    out: np.ndarray,
) -> None:
    """Write what a scatterer of unit strength at each of `points` (n, 3) would give an ideal beam.

    `traces` has the columns above, with the mute as a path length, and `paths` are the shortest and the
    longest that are recorded. The rows of `out` are the beam's amplitude; the share of its power that is
    cross-dip power; and the share of the traces that see it.
    """
    sectors = np.empty(SECTORS)
    for point in range(points.shape[0]):
        x, y, z = points[point, 0], points[point, 1], points[point, 2]
        sectors[:] = 0
        count, total_weight = 0, 0.0
        for trace in traces:
            across = (x - trace[3]) ** 2 + (y - trace[4]) ** 2
            if across > aperture**2:
                continue
            count += 1
            if across > paths[1] ** 2:
                continue
            down = math.sqrt((x - trace[0]) ** 2 + (y - trace[1]) ** 2 + (z - trace[2]) ** 2)
            up = math.sqrt(across + (z - trace[5]) ** 2)
            inside = min(down + up - max(trace[MUTE], paths[0]), paths[1] - down - up)
            if inside <= 0:
                continue
            down, up = max(down, wavelength / 4), max(up, wavelength / 4)
            dip = math.atan2(
                (x - trace[0]) / down + (x - trace[3]) / up, (z - trace[2]) / down + (z - trace[5]) / up
            )
            weight = min(inside / wavelength, 1.0)
            total_weight += weight
            below = math.floor(dip / SECTOR)
            share, amplitude = dip / SECTOR - below, weight * trace[AMPLITUDE] / (down * up)
            sectors[below % SECTORS] += (1 - share) * amplitude
            sectors[(below + 1) % SECTORS] += share * amplitude
        beam, same_dip = sectors.sum(), 0.0
        for sector in range(SECTORS):
            same_dip += sectors[sector] * (sectors[sector] + 2 * sectors[sector - 1])
        out[0, point] = beam / max(count, 1)
        out[1, point] = max(1 - same_dip / beam**2, 0.0) if beam > 0 else 0.0
        out[2, point] = total_weight / max(count, 1)

r"""Separating diffractions from reflections in a complex image, by dip.

The image is split into overlapping sectors of dip, $b = \sum b_d$. A reflector, or the arc that one wave
makes, lies in one sector or two neighbouring ones. A diffractor lies in all that the survey illuminates,
in phase. So only a diffractor gives much to the products of sectors that are not neighbours:

$$T = |b|^2 - \sum_d |b_d|^2 - 2 \sum_d \operatorname{Re} b_d \bar b_{d+1}$$

This is the cross-dip power. A bright reflector would still multiply the noise in the other sectors, so where
a sector holds an event that persists along its own dip, it is attenuated first.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from daskseis.detection.kernels.background import local_level
from daskseis.kernels.jit import kernel
from daskseis.kernels.windows import ramp

LONGEST_BODY = 5
"""Wavelengths. A longer event is a reflector."""
SECTOR = np.radians(12)
"""The spacing of the sectors. In one, a point's image is about 2.5 wavelengths long."""
SECTORS = 30

_PERSISTENCE = LONGEST_BODY + 1
"""Wavelengths over which a reflector keeps its power in a sector, which smears each end by half of one."""
_OF_BACKGROUND, _OF_OWN = 0.55, 0.15
"""A sector is halved where its persistent power is these shares of the background and of its own power."""
_LEAKAGE, _EDGE_LEAKAGE = 0.002, 0.03
"""The share of an attenuated reflector's power that may be left as cross-dip power; and near the edges."""
_POOLING, _POOLED_SHARE = 0.15, 0.37
"""The positive cross-dip power is averaged over this many wavelengths, which gathers the top, base and tips
of a small body. That leaves about this share of a point's, which is divided out."""
_SHARP_SHARE = 0.85
"""A peak that is too sharp to gain by that counts with this share of its own cross-dip power."""
_TILE = 1024


class Separated(NamedTuple):
    """Powers on an image's grid."""

    power: np.ndarray
    """With reflectors attenuated."""
    contrast: np.ndarray
    """The detection statistic: the pooled cross-dip power over `background`."""
    background: np.ndarray
    """The mean of `power` where there is only clutter."""
    real: np.ndarray
    imaginary: np.ndarray
    """The complex image, with no reflector attenuated."""
    same_dip: np.ndarray
    """Its power less the cross-dip power: reflectors whole, and about a third of each diffractor."""


def separate(image: np.ndarray, steps: tuple[float, float], wavelength: float, from_above: bool) -> Separated:
    """Separate a complex image (x, z) whose cells are `steps` metres apart.

    A reflector that an edge cuts off would end in a point, so the last wavelength on every side is faded out.
    If all rays come `from_above`, as from a surface spread, what has its rays from below is a mirror image.
    """
    cells, scale = wavelength / np.array(steps), np.float32(np.abs(image).max() or 1)
    lit, leakage = image != 0, np.full(image.shape, _LEAKAGE, np.float32)
    image = (image / scale).astype(np.complex64)
    for axis, size in enumerate(image.shape):
        inward = np.minimum(np.arange(size), np.arange(size)[::-1]) + 1
        image *= np.expand_dims(ramp(inward, cells[axis]), 1 - axis)
        leakage += _EDGE_LEAKAGE * np.expand_dims(1 - ramp(inward - cells[axis], 2 * cells[axis]), 1 - axis)
    power, cross, removed = np.empty((3, *image.shape), np.float32)
    whole_image = np.empty_like(image)
    halo = int(2 * _PERSISTENCE * cells[0])
    for start in range(0, len(image), _TILE):
        first = max(start - halo, 0)
        found = _split(image[first : start + _TILE + halo], steps, cells, from_above)
        for whole, tile in zip((power, cross, whole_image, removed), found, strict=True):
            whole[start : start + _TILE] = tile[start - first :][:_TILE]
    background = local_level(power * lit, cells)
    background += leakage * scipy.ndimage.maximum_filter(removed, cells.astype(int) | 1)
    pooled = scipy.ndimage.gaussian_filter(np.maximum(cross, 0), _POOLING * cells, truncate=3) / _POOLED_SHARE
    np.maximum(pooled, _SHARP_SHARE * cross, out=pooled)
    contrast = np.divide(pooled, background, out=np.zeros_like(cross), where=lit & (background > 0))
    same_dip = np.maximum(np.abs(whole_image) ** 2 - np.maximum(cross, 0), 0)
    whole_image *= scale
    return Separated(
        power * scale**2,
        contrast,
        background * scale**2,
        whole_image.real,
        whole_image.imag,
        same_dip * scale**2,
    )


def _split(
    image: np.ndarray, steps: tuple[float, float], cells: np.ndarray, from_above: bool
) -> tuple[np.ndarray, ...]:
    """Return the attenuated power, the cross-dip power, the image itself, and the power that was removed."""
    padded = [
        scipy.fft.next_fast_len(size + int(cell)) for size, cell in zip(image.shape, cells, strict=True)
    ]
    across, down = (
        scipy.fft.fftfreq(size, step).astype(np.float32) for size, step in zip(padded, steps, strict=True)
    )
    dip = np.arctan2(across[:, np.newaxis], down)
    spectrum = scipy.fft.fft2(image, padded)
    if from_above:
        spectrum[:, down <= 0] = 0
    spectrum[0, 0] = 0  # It has no dip.
    inside = (slice(image.shape[0]), slice(image.shape[1]))
    whole = scipy.fft.ifft2(spectrum)[inside]
    plain = whole.real**2 + whole.imag**2

    # Each wavenumber is shared between the two sectors on either side of it.
    place = dip / np.float32(SECTOR)
    below = np.floor(place)
    share_above = np.sin(np.float32(np.pi / 2) * (place - below)) ** 2
    below = below.astype(np.int32) % SECTORS
    block = np.maximum(cells // 4, 1).astype(int)
    least = _OF_BACKGROUND * local_level(plain, cells)[:: block[0], :: block[1]]
    total, previous, first = np.zeros((3, *image.shape), np.complex64)
    same_dip, sector = np.zeros(image.shape, np.float32), np.empty_like(spectrum)
    energy, gain = np.empty((2, *least.shape), np.float32)
    quarter = SECTORS // 4
    for number in range(-quarter, quarter + 1) if from_above else range(SECTORS):
        _select(spectrum, below, share_above, number % SECTORS, (number - 1) % SECTORS, sector)
        part = scipy.fft.ifft2(sector, overwrite_x=True)
        _pool(part, block[0], block[1], image.shape[0], image.shape[1], energy)
        _gains(
            energy,
            _dilated(energy),
            least,
            _offsets(number, cells / block),
            (cells // block).astype(np.int64),
            gain,
        )
        _add(part, gain, block[0], block[1], previous, total, same_dip)
        if number == 0 and not from_above:
            first[:] = previous
    same_dip += 2 * (previous * first.conj()).real
    power = total.real**2 + total.imag**2
    return power, power - same_dip, whole, np.abs(whole - total) ** 2


def _dilated(values: np.ndarray) -> np.ndarray:
    """Return the greatest of each value and its eight neighbours."""
    for _ in range(2):
        wider = values.copy()
        np.maximum(wider[1:], values[:-1], out=wider[1:])
        np.maximum(wider[:-1], values[1:], out=wider[:-1])
        values = wider.T
    return np.ascontiguousarray(values)


def _offsets(sector: int, cells: np.ndarray) -> np.ndarray:
    """Return the cells (dip, sample, axis) at each wavelength along five dips that span a sector."""
    dips = SECTOR * (sector + np.linspace(-0.8, 0.8, 5))
    along = np.arange(-_PERSISTENCE, _PERSISTENCE + 1)[:, np.newaxis] * cells
    return np.rint(np.column_stack([np.cos(dips), -np.sin(dips)])[:, np.newaxis] * along).astype(np.int64)


@kernel
def _select(
    spectrum: np.ndarray, below: np.ndarray, share_above: np.ndarray, own: int, before: int, out: np.ndarray
) -> None:
    """Write one sector's part of a spectrum."""
    for i in range(spectrum.shape[0]):
        for k in range(spectrum.shape[1]):
            share = share_above[i, k]
            weight = (below[i, k] == own) * (np.float32(1) - share) + (below[i, k] == before) * share
            out[i, k] = spectrum[i, k] * weight


@kernel
def _pool(part: np.ndarray, wide: int, high: int, columns: int, rows: int, out: np.ndarray) -> None:
    """Write the power at the first cell of each block, averaged with the cells half a block further on."""
    for i in range(out.shape[0]):
        for k in range(out.shape[1]):
            first = part[i * wide, k * high]
            second = part[min(i * wide + wide // 2, columns - 1), min(k * high + high // 2, rows - 1)]
            out[i, k] = (first.real**2 + first.imag**2 + second.real**2 + second.imag**2) / 2


@kernel
def _gains(
    energy: np.ndarray,
    dilated: np.ndarray,
    least: np.ndarray,
    offsets: np.ndarray,
    rim: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the gain that attenuates persistent power: the least on any stretch that holds the block."""
    reach = offsets.shape[1] // 2
    sides, seen = np.empty((2, reach + 1), np.float32), np.empty(2, np.int64)
    for i in range(out.shape[0]):
        for k in range(out.shape[1]):
            half = least[i, k] + _OF_OWN * energy[i, k]
            negligible, persistent = half / 3, np.float32(0)
            for dip in range(offsets.shape[0] if dilated[i, k] > negligible else 0):
                for side in range(2):
                    lowest = dilated[i, k]
                    sides[side, 0], seen[side] = lowest, reach
                    for step in range(1, reach + 1):
                        if lowest > negligible:
                            sample = reach + step * (2 * side - 1)
                            x, z = i + offsets[dip, sample, 0], k + offsets[dip, sample, 1]
                            if rim[0] <= x < out.shape[0] - rim[0] and rim[1] <= z < out.shape[1] - rim[1]:
                                lowest = min(lowest, dilated[x, z])
                            else:
                                # An event may run on beyond the image, but half the stretch must be seen.
                                seen[side] = min(seen[side], step - 1)
                        sides[side, step] = lowest
                for step in range(reach + 1):
                    if min(step, seen[0]) + min(reach - step, seen[1]) > reach // 2:
                        persistent = max(persistent, min(sides[0, step], sides[1, reach - step]))
            out[i, k] = 1 / (1 + (persistent / half) ** 3) if persistent > negligible else 1


@kernel
def _add(
    part: np.ndarray,
    gain: np.ndarray,
    wide: int,
    high: int,
    previous: np.ndarray,
    total: np.ndarray,
    same_dip: np.ndarray,
) -> None:
    """Add a sector, times its gain, to the total; and its products with itself and the `previous` one."""
    column = np.empty(gain.shape[1] + 1, np.float32)
    for i in range(total.shape[0]):
        left, right, share = i // wide, min(i // wide + 1, gain.shape[0] - 1), np.float32(i % wide / wide)
        for k in range(gain.shape[1]):
            column[k] = gain[left, k] + share * (gain[right, k] - gain[left, k])
        column[-1] = column[-2]
        for block in range(gain.shape[1]):
            factor, slope = column[block], (column[block + 1] - column[block]) / np.float32(high)
            for k in range(block * high, min((block + 1) * high, total.shape[1])):
                real, imaginary = part[i, k].real * factor, part[i, k].imag * factor
                before = previous[i, k]
                same_dip[i, k] += real * (real + before.real + before.real)
                same_dip[i, k] += imaginary * (imaginary + before.imag + before.imag)
                previous[i, k] = complex(real, imaginary)
                total[i, k] += previous[i, k]
                factor += slope

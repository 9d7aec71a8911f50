"""Taking the reflectors out of an image, dip by dip.

The image is split by dip into overlapping sectors. A compact body is a short streak in every sector. A
reflector is a long line in one, and there that sector is turned down, while the others still show a body on
it.
"""

from __future__ import annotations

import numpy as np
import scipy.fft
import scipy.ndimage

from daskseis.kernels.windows import ramp

SHORTEST = 5
"""Wavelengths for which an event must keep its dip to be a reflector. A point's streak is under four long."""

_SECTORS = 24
"""Each is 15 degrees wide at half height: about a reflector's Fresnel zone, six wavelengths down."""
_SWELL, _SECTOR_SWELL = 5, 12
"""A reflector's power rises to at most these times the least that it keeps: in the whole image, and in one
sector, which it enters and leaves as it bends. A row of points, or one point's streak, rises far more."""
_QUIET, _ABOVE_NOISE = 25, 10
"""A reflector keeps this many times the power at that percentile of its surroundings; noise seldom does."""
_TILE = 1024


def reflectors(image: np.ndarray, steps: tuple[float, float], wavelength: float) -> np.ndarray:
    """The part of a complex image (..., x, z) that is reflectors.

    One that an edge cuts off would end in a point, so the last wavelength on every side is faded out.
    """
    result, scale = np.empty_like(image), np.float32(np.abs(image).max() or 1)
    for axis, step in zip((-2, -1), steps, strict=True):
        inward = np.minimum(np.arange(image.shape[axis]), np.arange(image.shape[axis])[::-1]) + 1
        image = image * ramp(inward, wavelength / step).reshape(-1, *[1] * (-1 - axis))
    halo = int(2 * SHORTEST * wavelength / steps[0])
    for start in range(0, image.shape[-2], _TILE):
        first = max(start - halo, 0)
        found = _reflectors(image[..., first : start + _TILE + halo, :] / scale, steps, wavelength)
        result[..., start : start + _TILE, :] = scale * found[..., start - first :, :][..., :_TILE, :]
    return result


def _reflectors(image: np.ndarray, steps: tuple[float, float], wavelength: float) -> np.ndarray:
    # Where reflectors lie is judged on blocks of a quarter of a wavelength.
    block = np.maximum(wavelength / np.array(steps) // 4, 1).astype(int)
    cells, width = wavelength / np.array(steps) / block, 2 * np.pi / _SECTORS
    whole = _pooled(image, block)
    least = _ABOVE_NOISE * _quiet(whole, cells)
    # A row of points is a line in one sector, but not in the whole image.
    level = _lines(whole, least, cells, np.arange(_SECTORS) * width / 2, _SWELL)
    # A body that far outshines a line needs no help, and the line may be no more than its own wing.
    around = 2 * cells.astype(int) + 1
    near = scipy.ndimage.maximum_filter(level, around, axes=(-2, -1))
    outshines = (near > 0) & (whole > _SWELL**2 * near)
    spared = scipy.ndimage.maximum_filter(outshines, around, axes=(-2, -1))
    anywhere = scipy.ndimage.maximum_filter(level > 0, 3, axes=(-2, -1)) & ~spared
    found = np.zeros_like(image)
    if not anywhere.any():
        return found
    lengths = image.shape[-2:]
    padded = [scipy.fft.next_fast_len(size) for size in lengths]
    across, down = (scipy.fft.fftfreq(size, step) for size, step in zip(padded, steps, strict=True))
    direction, spectrum = np.angle(down + 1j * across[:, np.newaxis]), scipy.fft.fft2(image, padded)
    spectrum[..., 0, 0] = 0  # It has no dip.
    energy = np.abs(spectrum.reshape(-1, *padded)) ** 2
    for middle in width * np.arange(_SECTORS):
        off = np.clip(((direction - middle + np.pi) % (2 * np.pi) - np.pi) / width, -1, 1)
        response = np.cos(np.pi / 2 * off.astype(np.float32)) ** 2
        # By Parseval's theorem, most sectors have too little energy to hold a reflector.
        faintest = least.min() * SHORTEST * (cells * block).prod() / 4
        if np.tensordot(energy, response**2).max() < faintest * response.size:
            continue
        part = scipy.fft.ifft2(spectrum * response, overwrite_x=True)[..., : lengths[0], : lengths[1]]
        dips = middle + width * np.array([-0.5, 0, 0.5])
        mask = _lines(_pooled(part, block), np.where(anywhere, least, np.inf), cells, dips, _SECTOR_SWELL)
        if (mask := (mask > 0) & ~spared).any():
            found += _weight(mask, block, lengths) * part
    return found


def _pooled(image: np.ndarray, block: np.ndarray) -> np.ndarray:
    """The highest power in each block."""
    power = image.real**2 + image.imag**2
    for axis, size in zip((-2, -1), block, strict=True):
        power = np.maximum.reduceat(power, np.arange(0, power.shape[axis], size), axis)
    return power


def _lines(
    power: np.ndarray, least: np.ndarray, cells: np.ndarray, dips: np.ndarray, swell: float
) -> np.ndarray:
    """The power of steady lines above `least` at these dips, carried some way on; elsewhere zero."""
    level = np.zeros_like(power)
    for dip in dips if (power > least).any() else ():
        span = SHORTEST * cells * (np.cos(dip), -np.sin(dip))
        kept = _along(np.minimum, power, span)
        if (middles := kept > least).any():
            middles &= swell * kept > _along(np.maximum, power, span)
            level = np.maximum(
                level, _along(np.maximum, _along(np.maximum, kept * middles, 3 * span / 2), span / 8)
            )
    return level


def _weight(mask: np.ndarray, block: np.ndarray, lengths: tuple[int, ...]) -> np.ndarray:
    """One on the mask and a block beyond. It falls off slowly, so as to make no peaks of its own."""
    weight = scipy.ndimage.maximum_filter(mask, 5, axes=(-2, -1)).astype(np.float32)
    weight = scipy.ndimage.uniform_filter(weight, 3, axes=(-2, -1))
    weight = weight.repeat(block[0], -2).repeat(block[1], -1)[..., : lengths[0], : lengths[1]]
    return scipy.ndimage.uniform_filter(weight, block | 1, axes=(-2, -1))


def _quiet(power: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A low percentile of the power within `SHORTEST` wavelengths, and at least that of the whole image."""
    every = np.maximum(cells.astype(int), 1)
    sample = power[..., :: every[0], :: every[1]]
    size = (*[1] * (power.ndim - 2), 2 * SHORTEST + 1, 2 * SHORTEST + 1)
    local = np.maximum(scipy.ndimage.percentile_filter(sample, _QUIET, size), np.percentile(sample, _QUIET))
    return local.repeat(every[0], -2).repeat(every[1], -1)[..., : power.shape[-2], : power.shape[-1]]


def _along(combine: np.ufunc, values: np.ndarray, span: np.ndarray) -> np.ndarray:
    """The least or the greatest value on a stretch of `span` cells centred on each; zero beyond the image."""
    for share in (1 / 4, 1 / 8, 1 / 16, 1 / 32):
        shift = np.rint(span * share).astype(int)
        values = combine(_shifted(values, shift), _shifted(values, -shift))
    return values


def _shifted(values: np.ndarray, shift: np.ndarray) -> np.ndarray:
    result = np.zeros_like(values)
    to, start = (tuple(slice(max(s, 0), s if s < 0 else None) for s in sign * shift) for sign in (1, -1))
    result[..., *to] = values[..., *start]
    return result

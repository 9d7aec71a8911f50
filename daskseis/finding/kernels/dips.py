"""Taking the reflectors out of an image, dip by dip.

The image is split by dip into overlapping sectors. A compact body is a short streak in every sector. A
reflector is a long line in one, and there that sector is turned down, while the others still show a body on it.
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
_SWELL = 12
"""A reflector's power rises to at most this many times the least that it keeps. A point's streak rises far more."""
_QUIET, _ABOVE_NOISE = 25, 12
"""A reflector keeps this many times the power at that percentile of its surroundings: 3.5 times the noise's mean."""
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
    cells = wavelength / np.array(steps)
    lengths, inner = image.shape[-2:], (..., slice(image.shape[-2]), slice(image.shape[-1]))
    padded = [scipy.fft.next_fast_len(int(n)) for n in lengths]
    across, down = (scipy.fft.fftfreq(size, step) for size, step in zip(padded, steps, strict=True))
    direction, spectrum = down + 1j * across[:, np.newaxis], scipy.fft.fft2(image, padded)
    least = _ABOVE_NOISE * _quiet(np.abs(image) ** 2, cells)
    energy, width = np.abs(spectrum.reshape(-1, *padded)) ** 2, 2 * np.pi / _SECTORS
    found = np.zeros_like(image)
    for middle in width * np.arange(_SECTORS):
        off = np.clip(np.angle(direction * np.exp(-1j * middle)) / width, -1, 1)
        response = np.cos(np.pi / 2 * off).astype(np.float32) ** 2
        # By Parseval's theorem, most sectors have too little energy to hold a reflector.
        if np.tensordot(energy, response**2).max() < least.min() * SHORTEST * cells.prod() / 4 * response.size:
            continue
        part = scipy.fft.ifft2(spectrum * response, overwrite_x=True)[inner]
        power, mask = part.real**2 + part.imag**2, np.zeros(image.shape, bool)
        if not (power > least).any():
            continue
        for dip in middle + width * np.array([-0.5, 0, 0.5]):
            span = SHORTEST * cells * (np.cos(dip), -np.sin(dip))
            kept = _along(np.minimum, power, span)
            if (middles := kept > least).any():
                middles &= _SWELL * kept > _along(np.maximum, power, span)
                # It goes on for a while beyond where it was last seen.
                mask |= _along(np.maximum, middles, 3 * span / 2)
        if mask.any():
            # A weight that changes slowly makes no peaks of its own.
            size = (*[1] * (image.ndim - 2), *(2 * (cells // 4).astype(int) + 1))
            weight = scipy.ndimage.maximum_filter(mask, 2 * np.array(size) - 1).astype(np.float32)
            found += (
                scipy.ndimage.uniform_filter(scipy.ndimage.uniform_filter(weight, size), size) * part
            )
    return found


def _quiet(power: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A low percentile of the power within `SHORTEST` wavelengths, and at least that of the whole image."""
    every = np.maximum(cells.astype(int), 1)
    sample = power[..., :: every[0], :: every[1]]
    size = (*[1] * (power.ndim - 2), 2 * SHORTEST + 1, 2 * SHORTEST + 1)
    local = np.maximum(scipy.ndimage.percentile_filter(sample, _QUIET, size), np.percentile(sample, _QUIET))
    return local.repeat(every[0], -2).repeat(every[1], -1)[..., : power.shape[-2], : power.shape[-1]]


def _along(combine: np.ufunc, values: np.ndarray, span: np.ndarray) -> np.ndarray:
    """The least or the greatest value on a stretch of `span` cells centred on each; zero beyond the image."""
    for share in (1 / 4, 1 / 8, 1 / 16):
        shift = np.rint(span * share).astype(int)
        values = combine(_shifted(values, shift), _shifted(values, -shift))
    return values


def _shifted(values: np.ndarray, shift: np.ndarray) -> np.ndarray:
    result = np.zeros_like(values)
    to, start = (tuple(slice(max(s, 0), s if s < 0 else None) for s in sign * shift) for sign in (1, -1))
    result[..., *to] = values[..., *start]
    return result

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

_SECTORS = 12
"""Each is 15 degrees wide at half height: about a reflector's Fresnel zone, six wavelengths down."""
_SWELL = 12
"""A reflector's power rises to at most this many times the least that it keeps. A point's streak rises far more."""
_QUIET, _ABOVE_NOISE = 25, 12
"""A reflector keeps this many times the power at that percentile of its surroundings: 3.5 times the noise's mean."""
_TILE = 1024


def split(image: np.ndarray, steps: tuple[float, float], wavelength: float, rays: float) -> np.ndarray:
    """The power of a real image (..., x, z) without its reflectors, and that of the reflectors.

    `rays` is the angle from z towards x, in radians, around which the rays run. A reflector that an edge
    cuts off would end in a point, so the image is faded out over the last wavelength on every side.
    """
    result = np.empty((2, *image.shape), np.float32)
    halo, scale = int(2 * SHORTEST * wavelength / steps[0]), float(np.abs(image).max()) or 1.0
    for axis, step in zip((-2, -1), steps, strict=True):
        inward = np.minimum(np.arange(image.shape[axis]), np.arange(image.shape[axis])[::-1]) + 1
        image = image * ramp(inward, wavelength / abs(step)).reshape(-1, *[1] * (-1 - axis))
    for start in range(0, image.shape[-2], _TILE):
        first = max(start - halo, 0)
        both = _split(
            image[..., first : start + _TILE + halo, :] / np.float32(scale), steps, wavelength, rays
        )
        result[..., start : start + _TILE, :] = (
            np.abs(both[..., start - first :, :][..., :_TILE, :]) * scale
        ) ** 2
    return result


def _split(image: np.ndarray, steps: tuple[float, float], wavelength: float, rays: float) -> np.ndarray:
    cells = wavelength / np.array(steps)
    lengths, inner = image.shape[-2:], (..., slice(image.shape[-2]), slice(image.shape[-1]))
    padded = [scipy.fft.next_fast_len(int(n + c)) for n, c in zip(lengths, cells, strict=True)]
    across, down = (scipy.fft.fftfreq(size, step) for size, step in zip(padded, steps, strict=True))
    angle = np.angle((down + 1j * across[:, np.newaxis]) * np.exp(-1j * rays)) * _SECTORS / np.pi
    spectrum = scipy.fft.fft2(image, padded) * (2 * (np.abs(angle) < _SECTORS / 2)).astype(np.float32)
    whole = scipy.fft.ifft2(spectrum)[inner]
    least = _ABOVE_NOISE * _quiet(np.abs(whole) ** 2, cells)
    reflectors = np.zeros_like(whole)
    for sector in range(-_SECTORS // 2, _SECTORS // 2 + 1):
        response = np.cos(np.pi / 2 * np.clip(angle - sector, -1, 1)).astype(np.float32) ** 2
        part = scipy.fft.ifft2(spectrum * response, overwrite_x=True)[inner]
        power, mask = part.real**2 + part.imag**2, np.zeros(image.shape, bool)
        if not (power > least).any():
            continue
        for dip in rays + (sector + np.array([-0.5, 0, 0.5])) * np.pi / _SECTORS:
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
            reflectors += (
                scipy.ndimage.uniform_filter(scipy.ndimage.uniform_filter(weight, size), size) * part
            )
    return np.array([whole - reflectors, reflectors])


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

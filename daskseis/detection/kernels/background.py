"""The local level of an image's background."""

from __future__ import annotations

import numpy as np
import scipy.ndimage

from daskseis.kernels.signals import interpolate_axis

_WINDOWS = ((20, 0.4, 0.4, 0.4), (2.5, 2.5, 0.4, 0.5))
"""Wavelengths that each window reaches to either side, above and below; and the quantile that is taken in it.

The first follows the change of level with depth, and is too long for a large lens to fill. The second follows
changes along the line, and reaches upwards because multiples and ringing hang below their source.
"""


def local_level(power: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Estimate the mean power of the clutter around each cell of an (x, z) image; zero where there is none.

    `cells` is the number of cells in a wavelength along each axis. The power of clutter is exponentially
    distributed, so its mean follows from a quantile, which targets hardly move. Of the windows, the one with
    the highest level counts, as in a greatest-of CFAR detector. Zeros are cells that no trace reaches.
    """
    every = np.maximum(np.rint(cells / 2.5), 1).astype(int)
    samples = power[:: every[0], :: every[1]]
    samples = np.where(samples > 0, samples, np.float32(np.inf))
    stride = np.maximum(np.rint(0.8 * cells / every), 1).astype(int)
    level = np.zeros((), np.float32)
    for aside, above, below, share in _WINDOWS:
        reach = np.rint(np.array([[aside, aside], [above, below]]) * (cells / every)[:, np.newaxis])
        quantiles = _window_quantiles(samples, reach.astype(int), stride, share)
        level = np.maximum(level, quantiles / -np.log1p(-np.float32(share)))
    lit = scipy.ndimage.uniform_filter((level > 0).astype(np.float32), 3)
    level = np.abs(scipy.ndimage.uniform_filter(level, 3)) / np.maximum(lit, 1 / 9)
    for axis, step in enumerate(every * stride):
        level = interpolate_axis(level, np.arange(power.shape[axis]) / step, axis)
    return level


def _window_quantiles(samples: np.ndarray, reach: np.ndarray, stride: np.ndarray, share: float) -> np.ndarray:
    """Return a quantile of the finite samples within `reach` (axis, side) of every `stride`-th one."""
    padded = np.pad(samples, reach, constant_values=np.inf)
    windows = np.lib.stride_tricks.sliding_window_view(padded, reach.sum(axis=1) + 1)
    windows = windows[:: stride[0], :: stride[1]]
    ordered = np.sort(windows.reshape(*windows.shape[:2], -1), axis=-1)
    count = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    return np.where(count, np.take_along_axis(ordered, (share * count).astype(int), axis=-1), 0)[..., 0]

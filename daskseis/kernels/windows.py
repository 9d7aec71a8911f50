"""Tapers and running sums."""

from __future__ import annotations

import numpy as np


def ramp(distance: np.ndarray, width: float) -> np.ndarray:
    """Zero below a `distance` of zero, one from `width` on, and a raised cosine between; float32."""
    if width == 0:
        return (distance >= 0).astype(np.float32)
    phase = np.clip(distance / width, 0, 1).astype(np.float32)
    return np.where(phase < 1, np.sin(np.float32(np.pi / 2) * phase) ** 2, np.float32(1))


def running_sum(values: np.ndarray, before: int, after: int) -> np.ndarray:
    """Float64 sums along the last axis, from `before` samples earlier to `after` samples later.

    Each is the tail of one block plus the head of the next. Nothing is subtracted, as it is in a difference
    of cumulative sums, so a quiet window keeps its precision after a loud one.
    """
    count, width = values.shape[-1], before + after + 1
    padded = np.zeros((*values.shape[:-1], (count // width + 2) * width))
    padded[..., before : before + count] = values
    blocks = padded.reshape(*values.shape[:-1], -1, width)
    sums = np.cumsum(blocks[..., :-1, ::-1], axis=-1)[..., ::-1]
    sums[..., 1:] += np.cumsum(blocks[..., 1:, :-1], axis=-1)
    return sums.reshape(*values.shape[:-1], -1)[..., :count]

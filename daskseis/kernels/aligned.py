"""Arrays in which no vector of sixteen lanes straddles two cache lines."""

from __future__ import annotations

import math

import numpy as np

from daskseis.kernels.simd import LANES


def zeros(*shape: int) -> np.ndarray:
    """Float32 zeros that start on a cache line, with a spare vector after them."""
    size = math.prod(shape)
    raw = np.zeros(size + 2 * LANES, np.float32)
    start = -raw.ctypes.data % (4 * LANES) // 4
    return raw[start : start + size].reshape(shape)

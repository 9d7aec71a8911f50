"""IBM System/360 floating point, which SEG-Y took as its first sample format."""

from __future__ import annotations

import numpy as np

from daskseis.kernels.jit import kernel


@kernel
def to_ieee(words: np.ndarray) -> None:
    """Turn 1-D uint32 IBM words, ``sign * fraction / 2**24 * 16**(exponent - 64)``, into float32 bits.

    Every IBM value is exact in float64, so unnormalised ones are right too, and there is one rounding.
    """
    for i in range(words.size):
        word = np.int64(words[i])
        scale = np.int64((word >> 31) << 63 | (4 * ((word >> 24) & 127) - 280 + 1023) << 52)
        value = np.float32(np.int32(word & 0xFFFFFF) * scale.view(np.float64))
        words[i] = np.float32(value).view(np.uint32)

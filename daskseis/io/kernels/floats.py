"""Four-byte IBM and IEEE floats, in either byte order, to float32 in one pass."""

from __future__ import annotations

import numpy as np

from daskseis.kernels.jit import inline, kernel

_U = np.uint32


@inline
def _swapped(word: np.uint32) -> np.uint32:
    return _U(
        _U(word << _U(24))
        | _U((word & _U(0xFF00)) << _U(8))
        | _U(word >> _U(8)) & _U(0xFF00)
        | _U(word >> _U(24))
    )


@inline
def _from_ibm(word: np.uint32) -> np.uint32:
    """The bits of ``sign * fraction / 2**24 * 16**(exponent - 64)``, normalised or not, rounded once.

    The power of two can lie outside float32's range where the result does not, so it is applied in halves.
    """
    half = max(np.int32(np.int32(_U(word >> _U(23)) & _U(0xFE)) - np.int32(13)), np.int32(1))
    scale = np.int32(half << 23).view(np.float32)
    partial = np.float32(np.float32(np.int32(word & _U(0xFFFFFF))) * scale).view(_U)
    # Setting the sign in between also keeps the compiler from multiplying the halves first.
    return np.float32(_U(partial | word & _U(0x80000000)).view(np.float32) * scale).view(_U)


@kernel
def convert(words: np.ndarray, starts: np.ndarray, swap: bool, ibm: bool, out: np.ndarray) -> bool:
    """Fill each row of `out`, float32 viewed as uint32, from ``words[start:]``; say whether all is finite."""
    largest = _U(0)
    for trace in range(out.shape[0]):
        source, target = words[starts[trace] :], out[trace]
        for i in range(target.size):
            word = _swapped(source[i]) if swap else source[i]
            word = _from_ibm(word) if ibm else word
            target[i] = word
            largest = max(largest, _U(word & _U(0x7FFFFFFF)))
    return bool(largest < 0x7F800000)

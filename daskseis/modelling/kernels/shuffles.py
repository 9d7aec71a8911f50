"""Vectors that straddle two others. Shuffling registers is faster than loading across a cache line."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from daskseis.kernels.simd import LANES, vector


def _straddle(typing: Any, first: Any, second: Any, start: Any) -> Any:
    """The lanes from the constant `start` onwards, of `first` followed by `second`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = [start.literal_value + lane for lane in range(LANES)]
        return builder.shuffle_vector(
            args[0], args[1], ir.Constant(ir.VectorType(ir.IntType(32), LANES), lanes)
        )

    return (vector(vector, vector, start), build) if isinstance(start, types.IntegerLiteral) else None


straddle: Any = intrinsic(prefer_literal=True)(_straddle)

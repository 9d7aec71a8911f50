"""Seeded random draws."""

from __future__ import annotations

import zlib

import numpy as np

from daskseis import arguments


def generator(seed: int, purpose: str, *more: int) -> np.random.Generator:
    """A generator of its own for each purpose, so that two uses of one seed are not correlated."""
    return np.random.default_rng([arguments.whole("seed", seed, 0), zlib.crc32(purpose.encode()), *more])

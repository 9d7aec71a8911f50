"""Checks of arguments, and the seeded draws, that several modelling functions share."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np

from daskseis import arguments
from daskseis.errors import DaskseisError


def generator(seed: int, purpose: str, *more: int) -> np.random.Generator:
    """A generator of its own for each purpose, so that two uses of one seed are not correlated."""
    return np.random.default_rng([arguments.whole("seed", seed, 0), zlib.crc32(purpose.encode()), *more])


def not_negative(name: str, value: Any) -> float:
    """`value` as one float, zero or more."""
    if (number := arguments.number(name, value)) < 0:
        raise DaskseisError(f"{name} must be zero or more, not {number:g}.")
    return number


def pair(name: str, value: Any) -> tuple[float, float]:
    """`value` as the two ends of a range."""
    ends = arguments.numbers(name, value)
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise DaskseisError(f"{name} must be two numbers, the lower first, not {ends.tolist()}.")
    return float(ends[0]), float(ends[1])


def dip(value: Any) -> float:
    """`value` as a dip in degrees."""
    if abs(angle := arguments.number("dip", value)) > 90:
        raise DaskseisError(f"dip must lie between -90 and 90 degrees, not {angle:g}.")
    return angle


def flag(name: str, value: Any) -> bool:
    """`value` as a truth value. Text is refused, since "false" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise DaskseisError(f"{name} must be true or false, not {value!r}.")
    return bool(value)

"""Checks of arguments that many functions share."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskseis.errors import DaskseisError


def numbers(name: str, values: ArrayLike) -> np.ndarray:
    """`values` as a finite float64 array of any shape."""
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise DaskseisError(f"{name} must be numeric, not {values!r}.") from None
    if array.size == 0:
        raise DaskseisError(f"{name} is empty. Give at least one value.")
    if not np.isfinite(array).all():
        raise DaskseisError(f"{name} must be finite, but holds {array[~np.isfinite(array)].flat[0]}.")
    return array


def number(name: str, value: Any) -> float:
    """`value` as one finite float."""
    array = numbers(name, value)
    if array.size != 1:
        raise DaskseisError(f"{name} must be one number, not {array.size}.")
    return float(array.flat[0])


def positive(name: str, value: Any) -> float:
    """`value` as one float above zero."""
    return float(axis(name, number(name, value), above_zero=True)[0])


def whole(name: str, value: Any, least: int = 1, *, odd: bool = False) -> int:
    """`value` as an integer of at least `least`."""
    if (found := number(name, value)) < least or found % 1 or (odd and found % 2 == 0):
        kind = "an odd" if odd else "a whole"
        raise DaskseisError(f"{name} must be {kind} number, {least} or more, not {value!r}.")
    return value if type(value) is int else int(found)  # A large seed does not survive as a float.


def axis(name: str, values: ArrayLike, *, above_zero: bool = False) -> np.ndarray:
    """A number or a list of distinct numbers as a 1-D float64 array, in the order given."""
    array = np.atleast_1d(numbers(name, values))
    if array.ndim != 1:
        raise DaskseisError(f"{name} must be a number or a 1-D list, but has shape {array.shape}.")
    if above_zero and array.min() <= 0:
        raise DaskseisError(f"{name} must be above zero, but {array.min():g} was given.")
    distinct, counts = np.unique(array, return_counts=True)
    if distinct.size != array.size:
        raise DaskseisError(f"{name} holds {distinct[counts > 1][0]:g} more than once. Give each value once.")
    return array


def choice(name: str, value: Any, options: Collection[Any]) -> None:
    """Refuse a `value` that is not among `options`."""
    if value not in tuple(options):
        raise DaskseisError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def not_negative(name: str, value: Any) -> float:
    """`value` as one float, zero or more."""
    if (found := number(name, value)) < 0:
        raise DaskseisError(f"{name} must be zero or more, not {found:g}.")
    return found


def pair(name: str, value: Any) -> tuple[float, float]:
    """`value` as the two ends of a range."""
    ends = numbers(name, value)
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise DaskseisError(f"{name} must be two numbers, the lower first, not {ends.tolist()}.")
    return float(ends[0]), float(ends[1])


def dip(value: Any) -> float:
    """`value` as a dip in degrees."""
    if abs(angle := number("dip", value)) > 90:
        raise DaskseisError(f"dip must lie between -90 and 90 degrees, not {angle:g}.")
    return angle


def flag(name: str, value: Any) -> bool:
    """`value` as a truth value. Text is refused, since "false" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise DaskseisError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def either(released: tuple[str, Any], spelled: tuple[str, Any], default: Any = None) -> Any:
    """The value of an argument that has two spellings, each given as (name, value).

    The `released` one has the function's `default`; the unambiguous one has None.
    """
    if spelled[1] is None:
        return released[1]
    if not (released[1] is default or np.array_equal(released[1], default)):
        raise DaskseisError(f"{released[0]} and {spelled[0]} are two names for one argument. Give one.")
    return spelled[1]

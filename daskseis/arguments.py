"""Checks of arguments that many functions share."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskseis.errors import DaskseisError, warn

# Halfway, as a ratio, between a right value and one that is a thousand times off.
_SLIP = 1000**0.5
# In m/s, elastic waves (from peat to diamond) and radar waves (from water up) lie in these ranges. In km/s
# they lie outside both.
_WAVES = ((20, 2e4), (1e7, np.inf))
# A record is expected to last while a wave passes this many traces, or half of all if that is fewer.
_TRACES_PASSED = 16


def numbers(name: str, values: ArrayLike) -> np.ndarray:
    """`values` as a finite float64 array of any shape."""
    try:
        array = np.asarray(values, dtype=np.float64)
    except TypeError, ValueError:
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
    if not (isinstance(value, int | np.integer | np.bool_) and value in (0, 1)):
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


def _record_length(record: Any) -> float:
    """Seconds from the shot, or from the first sample if that is earlier, to the end of the last sample."""
    time = np.asarray(record["time"].values, np.float64).ravel()
    return float(max(time.max(), 0) - min(time.min(), 0) + np.ptp(time) / max(time.size - 1, 1))


def seconds(name: str, value: Any, record: Any, *, records: float = 1) -> float:
    """`value` as one time or duration, of either sign, no longer than `record`, which has a ``time`` axis.

    A window that may sensibly be longer than the record allows that many `records`.
    """
    found, length = number(name, value), _record_length(record)
    if abs(found) > records * length:
        raise DaskseisError(
            f"{name} is {found:g} s, but the record is only {length:.4g} s long. Give seconds, not "
            f"milliseconds: {found:g} ms is {found / 1000:g}."
        )
    return found


def times(name: str, values: ArrayLike, record: Any) -> np.ndarray:
    """The times of a table or range. They may run on past the end of `record`, but not as milliseconds do."""
    array = numbers(name, values)
    seconds(name, array.flat[np.abs(array).argmax()], record, records=_SLIP)
    return array


def velocities(name: str, values: ArrayLike, record: Any, *, each: bool = False) -> np.ndarray:
    """Velocities above zero, of any shape, that can be m/s on `record`: a survey, gathers or a section.

    The fastest is judged, since a scan may start anywhere; in a table, `each` has to pass. It fails if it
    could be km/s and gets nowhere among the stations while the record lasts or if, whatever its size, it gets
    hardly any of the way to the next trace. So any consistent scale passes.
    """
    array = numbers(name, values)
    if array.min() <= 0:
        raise DaskseisError(f"{name} must be above zero, but holds {array.min():g} m/s.")
    Reach.of(record).require(name, float(array.min() if each else array.max()))
    return array


@dataclass(frozen=True)
class Reach:
    """What `velocities` judges by, small enough to go to a task that has lazy velocities to judge."""

    length: float
    spacing: float
    distance: float

    @classmethod
    def of(cls, record: Any) -> Reach:
        """Measure a survey, gathers or a section."""
        return cls(_record_length(record), *_scales(record))

    def require(self, name: str, speed: float) -> None:
        """Refuse a `speed` that cannot be m/s."""
        usual = any(low <= speed <= high for low, high in _WAVES)
        if speed * self.length < (self.spacing / _SLIP if usual else self.distance):
            raise DaskseisError(
                f"{name} is {speed:g} m/s, at which a wave travels {speed * self.length:.3g} m in the whole "
                f"record of {self.length:.4g} s, among traces {self.spacing:.3g} m apart. Check the units: "
                "give m/s, not km/s."
            )


@contextlib.contextmanager
def as_warning() -> Iterator[None]:
    """Within this, a guard warns and does not refuse: for a value that is doubtful, but has a meaning."""
    try:
        yield
    except DaskseisError as error:
        warn(str(error))


def _scales(record: Any) -> tuple[float, float]:
    """The usual step between traces, and a distance that waves should cover; zero where unknown."""
    from daskseis.graphs.blocks import in_memory

    def rows(*names: str) -> np.ndarray:
        """Points as (gather, trace, axis), from the first few gathers."""
        found = [record.coords[name].variable for name in names if name in record.coords]
        found = [each.copy(data=in_memory(each)) if each.chunks else each for each in found]
        sizes = {dim: size for dim, size in record.sizes.items() if dim != "time"}
        order = sorted(sizes, key=lambda dim: dim in ("receiver", "trace"))
        full = [each.set_dims(sizes).transpose(*order).values for each in found if "time" not in each.dims]
        full = [each.reshape(1, -1) if each.ndim != 2 or each.shape[1] == 1 else each for each in full]
        return np.stack([each[:: -(-len(each) // 8)] for each in full], -1) if full else np.zeros((1, 1, 1))

    if "cmp" in record.coords:
        points, offsets = rows("cmp").reshape(1, -1, 1), np.abs(rows("offset"))
        points = offsets if "trace" in record.dims and offsets.any() else np.unique(points, axis=1)
    else:
        points, sources = (rows(*(f"{end}_{axis}" for axis in "xyz")) for end in ("receiver", "source"))
        offsets = np.linalg.norm(points - sources, axis=-1) if points.shape == sources.shape else np.zeros(1)
    steps = np.linalg.norm(np.diff(points, axis=1), axis=-1)
    spacing, offset = (float(np.median(v[v > 0])) if (v > 0).any() else 0.0 for v in (steps, offsets))
    return spacing, max(offset, spacing * min(_TRACES_PASSED, steps.shape[1] / 2))

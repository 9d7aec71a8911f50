"""What every reader is given and hands back: one file's traces as a table, with no sample read."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskseis.errors import DaskseisError

Columns = dict[str, np.ndarray]

METRES = {"m": 1.0, "ft": 0.3048, "usft": 1200 / 3937, "km": 1000.0, "cm": 0.01, "mm": 0.001, "in": 0.0254}

# SEG-Y's trace identification codes stand for the kind of trace in every format.
SEISMIC, DEAD, DEPTH, OTHER = 1, 2, 25, -1
# Not the standard's: bytes that only look like a trace.
PADDING = -(2**15)
DEAD_CODES = (2, 3)
AUXILIARY_CODES = (OTHER, *range(4, 11), *range(18, 25))
COMPONENTS = {
    "pressure": 11,
    "vertical": 12,
    "crossline": 13,
    "inline": 14,
    "rotated_vertical": 15,
    "transverse": 16,
    "radial": 17,
}


@dataclass(frozen=True)
class Options:
    """The arguments of `open_survey` that bear on single files."""

    headers: Mapping[str, Any] = field(default_factory=dict)
    dt: float | None = None
    t0: float | None = None
    samples: int | None = None
    byte_order: str | None = None
    sample_format: str | None = None
    units: str | None = None
    project: Callable[..., Any] | None = None
    stacked: bool | None = None
    salvage: bool = False
    has_geometry: bool = False
    component: str | int | None = None
    trace_spacing: float | None = None
    antenna_separation: float | None = None
    sample_axis: str | None = None
    projection: Any = None
    continuous: bool = False

    @property
    def orders(self) -> str:
        """The byte orders to consider, as NumPy writes them."""
        return {"big": ">", "little": "<", None: "><"}[self.byte_order]


@dataclass
class Traces:
    """The traces of one file, in file order.

    Every reader gives the `columns` ``start`` (byte of the first sample), ``count``, ``encoding`` (an index
    into `samples.ENCODINGS`), ``gain``, ``dt``, ``t0``, ``code``, ``record``, ``channel``, the six positions,
    ``source_station`` and ``receiver_station`` (NaN if not recorded). `extras` become coordinates.
    """

    order: str
    description: str
    columns: Columns
    extras: Columns = field(default_factory=dict)
    stacked: bool = False
    units: str = "1"
    attrs: dict[str, Any] = field(default_factory=dict)


def optional(module: str, extra: str, purpose: str) -> Any:
    """A library that only an extra of daskseis installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DaskseisError(f"{purpose} needs {module} ({error}). Install daskseis[{extra}].") from None


def repeated(value: Any, length: int) -> np.ndarray:
    """A column of one value, which takes no memory."""
    return np.broadcast_to(value, (length,))


def is_constant(column: np.ndarray) -> bool:
    """Whether a column holds one value only; NaN counts as a value."""
    if column.size < 2 or column.strides == (0,):
        return True
    return bool(np.isnan(column).all() if column[0] != column[0] else (column == column[0]).all())


def is_zero(*columns: np.ndarray) -> bool:
    """Whether the columns hold nothing but zeros."""
    return not any(short(column).any() for column in columns)


def short(column: np.ndarray) -> np.ndarray:
    """A `repeated` column as one element, so that arithmetic on it costs nothing; any other as it is."""
    return column[:1] if column.strides == (0,) else column


def select(column: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``column[rows]`` for an array of row numbers, without spelling out a `repeated` column."""
    return np.broadcast_to(column[0], rows.shape) if column.strides == (0,) else column[rows]


def join(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Columns end to end."""
    if len(parts) == 1:
        return parts[0]
    if any(
        part.dtype.kind == "U" for part in parts
    ):  # A keyword may be text in one file and a number in the next.
        return np.concatenate(
            [p if p.dtype.kind == "U" else [f"{v:.15g}" * (v == v) for v in p.tolist()] for p in parts]
        )
    if all(map(is_constant, parts)) and is_constant(np.array([part[0] for part in parts])):
        return repeated(parts[0][0], sum(map(len, parts)))
    return np.concatenate(parts)


def listed(items: Iterable[Any], most: int = 4) -> str:
    """``a, b, c, d and 7 more``, for messages."""
    names = [f"{item:.10g}" if isinstance(item, float) else str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")

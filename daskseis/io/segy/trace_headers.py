"""The fields of SEG-Y and SU trace headers, and reading them from every trace in one pass."""

from __future__ import annotations

import functools
import math
import mmap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from daskseis.errors import DaskseisError
from daskseis.io.access import read_at
from daskseis.io.segy.trace_extent import Layout
from daskseis.io.traces import Columns, repeated

Field = tuple[int, str]
"""The first byte, counted from 1, and the type."""

FIELDS: dict[str, Field | None] = {
    "record": (9, "i4"),
    "channel": (13, "i4"),
    "source_station": (17, "i4"),
    "receiver_station": None,
    "cdp": (21, "i4"),
    "code": (29, "i2"),
    "fold": (33, "i2"),
    "offset": (37, "i4"),
    "receiver_elevation": (41, "i4"),
    "receiver_depth": None,
    "source_elevation": (45, "i4"),
    "source_depth": (49, "i4"),
    "elevation_scalar": (69, "i2"),
    "coordinate_scalar": (71, "i2"),
    "source_x": (73, "i4"),
    "source_y": (77, "i4"),
    "receiver_x": (81, "i4"),
    "receiver_y": (85, "i4"),
    "coordinate_units": (89, "i2"),
    "delay": (109, "i2"),
    "count": (115, "u2"),
    "interval": (117, "u2"),
    "weighting": (169, "i2"),
    "cdp_x": (181, "i4"),
    "cdp_y": (185, "i4"),
    "inline": (189, "i4"),
    "crossline": (193, "i4"),
    "time_scalar": (215, "i2"),
}
# Trace Header Extension 1 of revision 2. Where one of these is not zero it replaces its namesake, unscaled.
EXTENSION: dict[str, Field] = {
    "record": (257, "i8"),
    "cdp": (265, "i8"),
    "receiver_elevation": (273, "f8"),
    "receiver_depth": (281, "f8"),
    "source_elevation": (289, "f8"),
    "source_depth": (297, "f8"),
    "source_x": (337, "f8"),
    "source_y": (345, "f8"),
    "receiver_x": (353, "f8"),
    "receiver_y": (361, "f8"),
    "count": (377, "u4"),
    "interval": (385, "f8"),
    "cdp_x": (401, "f8"),
    "cdp_y": (409, "f8"),
}
# Where `write_segy` puts the x of an image along its line, in bytes that the standard leaves free.
ALONG: Field = (233, "f8")
GROUPS = {
    "coordinates": ("source_x", "source_y", "receiver_x", "receiver_y", "cdp_x", "cdp_y"),
    "elevations": ("source_elevation", "source_depth", "receiver_elevation"),
}
_TYPES = {"ieee": "f4", "float32": "f4", "float64": "f8", "ibm": "ibm"} | {
    f"{kind}{8 * size}": f"{kind[0]}{size}" for kind in ("int", "uint") for size in (1, 2, 4, 8)
}
_WINDOW = 1 << 25


@functools.cache
def _standard() -> tuple[dict[str, int], dict[int, str]]:
    """Bytes by segyio's and Seismic Unix's names for the standard fields, and types by byte."""
    import segyio

    bytes_ = {name.lower(): int(byte) for name, byte in segyio.tracefield.keys.items()}
    starts = sorted(bytes_.values())
    types = {byte: f"i{min(after - byte, 4)}" for byte, after in zip(starts, [*starts[1:], 241], strict=True)}
    su = {name: int(b) for name, b in vars(segyio.su.words).items() if isinstance(b, int) and b in types}
    return su | bytes_, types | {115: "u2", 117: "u2"}


def spelled_out(given: Mapping[str, Any]) -> dict[str, Any]:
    """The `given` headers, in which a type alone stands for the usual byte, and a group for its fields."""
    found: dict[str, Any] = {}
    for name, where in given.items():
        members = GROUPS.get(name, (name,))
        if isinstance(where, str) and where in _TYPES and all(map(FIELDS.get, members)):
            found |= {
                each: (at[0], where)
                for each in members
                if each not in given.keys() - {name} and (at := FIELDS[each])
            }
        else:
            found[name] = where
    return found


def parse(name: str, where: Any, header: int) -> Field | None:
    """The field that ``headers={name: where}`` means: a byte, (byte, type), a standard name, or None."""
    if where is None or (isinstance(where, str) and where in FIELDS and where != name and FIELDS[where]):
        return None if where is None else FIELDS[where]
    by_name, types = _standard()
    if isinstance(where, str):
        if where.lower() not in by_name and not FIELDS.get(where):
            raise DaskseisError(
                f"headers: {where!r} is not a trace header. Give its first byte, or its name in segyio or SU."
            )
        where = FIELDS.get(where) or by_name[where.lower()]
    byte, kind = where if isinstance(where, tuple | list) and len(where) == 2 else (where, None)
    if not isinstance(byte, int | np.integer):
        raise DaskseisError(
            f"headers: {name!r} needs a byte, (byte, type) or a header's name, not {where!r}."
        )
    kind = types.get(int(byte), "i4") if kind is None else _TYPES.get(str(kind), str(kind))
    if kind not in _TYPES.values():
        raise DaskseisError(
            f"headers: the type of {name!r} must be one of {', '.join(_TYPES)}, not {kind!r}."
        )
    if not 1 <= byte <= header + 1 - _width(kind):
        raise DaskseisError(
            f"headers: {name!r} at byte {byte} is outside the trace header, bytes 1 to {header}."
        )
    return int(byte), kind


def scan(handle: Any, layout: Layout, fields: Mapping[str, Field]) -> Columns:
    """Each field for every trace. One that never changes takes no memory."""
    ends = {name: byte - 1 + _width(kind) for name, (byte, kind) in fields.items()}
    columns: Columns = {}
    done, first = 0, np.zeros(0, np.uint8)
    for raw in headers(handle, layout, min(layout.header, -(-max(ends.values()) // 8) * 8)):
        if not done:
            first = raw[:1].copy()
            columns = {
                n: repeated(_stored(first, *at, layout.order)[0], layout.traces) for n, at in fields.items()
            }
        changed = _changed_bytes(raw, first)
        for name, (byte, kind) in fields.items():
            if not columns[name].flags.writeable:
                if not any(changed[byte - 1 : ends[name]]):
                    continue
                columns[name], same = np.empty(layout.traces, columns[name].dtype), columns[name][0]
                columns[name][:done] = same
            columns[name][done : done + len(raw)] = _stored(raw, byte, kind, layout.order)
        done += len(raw)
    return columns


def _width(kind: str) -> int:
    return 4 if kind == "ibm" else int(kind[1])


def _changed_bytes(raw: np.ndarray, first: np.ndarray) -> bytes:
    """Not zero for each byte in which any of the headers differs from the first."""
    # NumPy reduces long rows much faster than short ones, so many headers are folded into each.
    fold = math.gcd(len(raw), 64)
    words = raw.view(np.uint64).reshape(len(raw) // fold, -1)
    ones, zeros = (
        each.reduce(each.reduce(words).reshape(fold, -1)) for each in (np.bitwise_or, np.bitwise_and)
    )
    return ((ones ^ zeros) | (ones ^ first.view(np.uint64)[0])).tobytes()


def _stored(raw: np.ndarray, byte: int, kind: str, order: str) -> np.ndarray:
    if kind == "ibm":  # In float64, since float32 would round a map coordinate.
        words = _stored(raw, byte, "u4", order).astype(np.int64)
        return np.ldexp((1.0 - 2 * (words >> 31)) * (words & 0xFFFFFF), 4 * (words >> 24 & 127) - 280)
    return np.ndarray(len(raw), order + kind, raw, byte - 1, raw.strides[:1])


def headers(handle: Any, layout: Layout, reach: int) -> Iterator[np.ndarray]:
    """The first `reach` bytes of the traces as (trace, byte), some thousands at a time."""
    stride = layout.size(layout.count)
    step = max(1, min(4096, 2 ** int(math.log2(_WINDOW / stride))))
    for first in range(0, layout.traces, step):
        size = min(step, layout.traces - first)
        if layout.starts is not None:
            starts = layout.starts[first : first + size].tolist()
        else:
            starts = range(layout.first + first * stride, layout.first + (first + size) * stride, stride)
            # Mapping spares a call for each trace, but would draw in all the samples of long ones.
            if stride <= 1 << 15 and (mapped := _mapped(handle, starts, reach)) is not None:
                yield mapped
                continue
        raw = b"".join(read_at(handle, start, reach) for start in starts)
        yield np.frombuffer(raw, np.uint8).reshape(size, reach)


def _mapped(handle: Any, starts: range, reach: int) -> np.ndarray | None:
    base = starts[0] - starts[0] % mmap.ALLOCATIONGRANULARITY
    try:
        window = mmap.mmap(handle.fileno(), starts[-1] + reach - base, access=mmap.ACCESS_READ, offset=base)
    except OSError, ValueError:  # Some network file systems cannot map.
        return None
    with window:
        return np.ndarray((len(starts), reach), np.uint8, window, starts[0] - base, (starts.step, 1)).copy()

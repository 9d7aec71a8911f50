"""Finding the records of a miniSEED file that hold given windows, so that ObsPy decodes only those."""

from __future__ import annotations

import struct
from typing import Any

import numpy as np

from daskseis.errors import DaskseisError
from daskseis.io import access, formats
from daskseis.io.access import read_at
from daskseis.io.continuous.shot_times import SECOND
from daskseis.io.continuous.windows import REACH
from daskseis.io.segy import trace_headers
from daskseis.io.segy.trace_extent import SALVAGE, Layout

# The fixed header of SEED 2.4, chapter 8.
_FIELDS = {
    "quality": (6, "S1"),
    "code": (8, "S12"),
    "year": (20, "u2"),
    "day": (22, "u2"),
    "hour": (24, "u1"),
    "minute": (25, "u1"),
    "second": (26, "u1"),
    "ticks": (28, "u2"),
    "count": (30, "u2"),
    "factor": (32, "i2"),
    "multiplier": (34, "i2"),
    "activity": (36, "u1"),
    "correction": (40, "i4"),
}
_FIXED, _SHORTEST, _TICK = 48, 128, SECOND // 10_000
_CORRECTED = 2
RECORDS = np.dtype([("at", "i8"), ("size", "i4"), ("start", "i8"), ("end", "i8")])
"""Where a record lies, and the times for which it is needed."""


def _order(head: bytes) -> str:
    year, day = struct.unpack_from(">HH", head, 20)
    return ">" if 1900 <= year <= 2100 and 1 <= day <= 366 else "<"


def _size_byte(head: bytes) -> int | None:
    """Where blockette 1000 gives the record's length, as a power of two."""
    if formats.delegated(head, 0) != "miniSEED":
        return None
    order = _order(head)
    (at,) = struct.unpack_from(f"{order}H", head, 46)
    while _FIXED <= at <= len(head) - 8:
        kind, following = struct.unpack_from(f"{order}HH", head, at)
        if kind == 1000:
            return at + 6 if 7 <= head[at + 6] <= 20 else None
        at = following if following > at else 0
    return None


def _headers(handle: Any, salvage: bool, notes: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first byte, length and fixed header of every record."""
    size, head = access.length(handle), read_at(handle, 0, 2 * _SHORTEST)
    if (byte := _size_byte(head)) is not None and size % (length := 2 ** head[byte]) == 0:
        equal = Layout(">", "int8", 0, size, length, 0, size // length)
        raw = np.vstack([each.copy() for each in trace_headers.headers(handle, equal, byte + 1)])
        if (raw[:, byte] == head[byte]).all() and np.isin(raw[:, 6], list(b"DRQM")).all():
            return np.arange(0, size, length), np.full(len(raw), length), raw[:, :_FIXED]
    found, at = list[tuple[int, int, np.ndarray]](), 0
    while at < size:
        head = read_at(handle, at, 2 * _SHORTEST)
        if not head[6:_SHORTEST].strip(b" \0") and len(head) >= _SHORTEST:  # Padding.
            at += _SHORTEST
            continue
        if (byte := _size_byte(head)) is None or at + 2 ** head[byte] > size:
            cut = byte is not None or len(head) < _SHORTEST
            where = f"it is cut short at byte {size}," if cut else f"it is damaged at byte {at},"
            where += f" in miniSEED record {len(found) + 1}."
            if not (salvage and found):
                raise DaskseisError(f"{where} {SALVAGE if found else 'Copy it again.'}")
            notes.append(f"{where} The records before it are kept.")
            break
        found.append((at, 2 ** head[byte], np.frombuffer(head, np.uint8, _FIXED)))
        at += 2 ** head[byte]
    starts, lengths, heads = zip(*found, strict=True)
    return np.array(starts), np.array(lengths), np.array(heads)


def index(handle: Any, salvage: bool, notes: list[str]) -> dict[str, np.ndarray]:
    """The `RECORDS` of each channel that has samples, by its name NET.STA.LOC.CHA."""
    starts, lengths, raw = _headers(handle, salvage, notes)
    layout: Any = {name: (f">{kind}", at) for name, (at, kind) in _FIELDS.items()}
    layout["last"] = ("u1", _FIXED - 1)
    h = np.ascontiguousarray(raw).view(np.dtype(layout))[:, 0]
    if (little := (h["year"] < 1900) | (h["year"] > 2100) | (h["day"] > 366)).any():
        h = h.copy()
        h[little] = h[little].byteswap()
    year = np.clip(h["year"].astype(np.int64), 1900, 2100) - 1970
    days = year.astype("M8[Y]").astype("M8[D]").astype(np.int64) + np.minimum(h["day"], 366) - 1
    seconds = ((24 * days + h["hour"]) * 60 + h["minute"]) * 60 + h["second"]
    ticks = h["ticks"] + np.where(h["activity"] & _CORRECTED, 0, h["correction"]).astype(np.int64)
    factor, multiplier = (
        np.abs(h[name].astype(float)) ** np.sign(h[name]) for name in ("factor", "multiplier")
    )
    step = np.minimum(SECOND / (factor * multiplier), 1000 * SECOND)
    records = np.empty(len(h), RECORDS)
    records["at"], records["size"] = starts, lengths
    # A tick more allows for the microseconds in blockette 1001.
    margin, start = ((REACH + 2) * step + _TICK).astype(np.int64), seconds * SECOND + ticks * _TICK
    records["start"], records["end"] = start - margin, start + (h["count"] * step).astype(np.int64) + margin
    sampled, channels = (h["count"] > 0) & (h["factor"] != 0), {}
    codes = h["code"] if (h["code"] != h["code"][0]).any() else h["code"][:1]
    for code in np.unique(codes):
        text = code.decode("latin-1").replace("\0", " ").ljust(12)
        name = ".".join(text[a:b].strip() for a, b in ((10, 12), (0, 5), (5, 7), (7, 10)))
        if (own := records[sampled & (h["code"] == code)]).size:
            channels[name] = own
    return channels


def within(records: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """The records that any of the (n, 2) `windows`, which are equally long, needs."""
    begins, ends = np.sort(windows[:, 0]), np.sort(windows[:, 1])
    return records[np.searchsorted(begins, records["end"], "right") > np.searchsorted(ends, records["start"])]


def byte_ranges(records: np.ndarray) -> list[tuple[int, int]]:
    """The first byte and length of each stretch of records."""
    ends = records["at"] + records["size"]
    first = np.flatnonzero(records["at"] != np.r_[-1, ends[:-1]])
    last = np.r_[first[1:], records.size][: first.size] - 1
    return list(zip(records["at"][first].tolist(), (ends[last] - records["at"][first]).tolist(), strict=True))

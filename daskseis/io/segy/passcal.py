"""PASSCAL SEG-Y: one trace of integers with no file header, and its own use of bytes 181 to 240."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from daskseis.errors import DaskseisError
from daskseis.io.access import read_at
from daskseis.io.segy.trace_extent import HEADER, Layout, is_text, locate, number_at
from daskseis.io.segy.validation import look_like_integers
from daskseis.io.traces import Options

_LONG_INTERVAL, _FORM, _START_MILLISECONDS, _LONG_COUNT = 201, 205, 207, 229
_START, _TRIGGER = 157, 209
_ENCODINGS = {0: "int16", 1: "int32"}


def _described(head: bytes, order: str) -> tuple[int, int, str | None]:
    """Sample count, interval and encoding. A count of 32767, or an interval of 1, defers to a long field."""
    count, interval = (number_at(head, order, byte, "H") for byte in (115, 117))
    long_count, long_interval = (number_at(head, order, byte, "i") for byte in (_LONG_COUNT, _LONG_INTERVAL))
    return (
        long_count if count in (0, 0x7FFF) and long_count > 0 else count,
        long_interval if interval in (0, 1) and long_interval > 0 else interval,
        _ENCODINGS.get(number_at(head, order, _FORM, "H")),
    )


def byte_order(handle: Any, size: int, options: Options) -> str | None:
    """The byte order of a PASSCAL file. An SU file has the same first 180 bytes, but floats."""
    head = read_at(handle, 0, HEADER)
    scores = {}
    for order in options.orders if len(head) == HEADER and not is_text(head) else ():
        count, interval, encoding = _described(head, order)
        if encoding is None or not count or not interval:
            continue
        fits = size == HEADER + count * (2 if encoding == "int16" else 4)
        raw = read_at(handle, HEADER, 4 * min(count, 4096))
        integers = encoding == "int32" and look_like_integers(np.frombuffer(raw, f"{order}u4", len(raw) // 4))
        repeated = (number_at(head, order, _LONG_COUNT, "i") == count) + (
            number_at(head, order, _LONG_INTERVAL, "i") == interval
        )
        dated = encoding == "int16" and _moment(head, order, _START, _START_MILLISECONDS) is not None
        if (score := fits + repeated + integers + (fits and dated)) >= 2:
            scores[order] = score
    return max(scores, key=scores.__getitem__, default=None)


def layout(handle: Any, size: int, options: Options, notes: list[str]) -> Layout:
    """The layout of a PASSCAL file."""
    if (order := byte_order(handle, size, options)) is None:
        raise DaskseisError("it has changed since it was recognised. Open it again.")
    count, interval, encoding = _described(read_at(handle, 0, HEADER), order)
    found = Layout(order, options.sample_format or str(encoding), 0, size, interval=interval)
    return locate(handle, found, count, options, notes)


def _moment(head: bytes, order: str, at: int, milliseconds_at: int) -> datetime.datetime | None:
    year, day, hour, minute, second = (number_at(head, order, at + 2 * i, "H") for i in range(5))
    if not (1900 < year < 2200 and 1 <= day <= 366 and hour < 24 and minute < 60 and second <= 60):
        return None
    milliseconds = 1000 * second + number_at(head, order, milliseconds_at, "H")
    return datetime.datetime(year, 1, 1, hour, minute) + datetime.timedelta(
        day - 1, milliseconds=milliseconds
    )


def start_time(handle: Any, order: str) -> float | None:
    """Seconds from the trigger to the first sample, if the header dates both."""
    head = read_at(handle, 0, HEADER)
    start, trigger = _moment(head, order, _START, _START_MILLISECONDS), _moment(head, order, _TRIGGER, 219)
    return None if start is None or trigger is None else (start - trigger).total_seconds()

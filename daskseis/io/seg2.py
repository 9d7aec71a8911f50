"""Reading SEG-2, the format of engineering seismographs (Pullan, 1990, Geophysics 55, 1260-1271)."""

from __future__ import annotations

import math
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from daskseis.errors import DaskseisError
from daskseis.io import access
from daskseis.io.access import File, read_at
from daskseis.io.samples import ENCODINGS, stored_bytes
from daskseis.io.traces import (
    COMPONENTS,
    DEAD,
    METRES,
    OTHER,
    SEISMIC,
    Columns,
    Options,
    Traces,
    is_constant,
    repeated,
)
from daskseis.survey import RECEIVER, SOURCE

_FORMATS = {1: "int16", 2: "int32", 3: "float20", 4: "ieee", 5: "float64"}
_UNITS = {
    "MET": "m",
    "FEE": "ft",
    "FOO": "ft",
    "INC": "in",
    "CEN": "cm",
    "MIL": "mm",
    "KIL": "km",
    "NON": "m",
}
_DIRECTIONS = {"X": "inline", "Y": "crossline", "Z": "vertical"}
_KEYWORDS = {
    "record": "SHOT_SEQUENCE_NUMBER",
    "channel": "CHANNEL_NUMBER",
    "source_station": "SOURCE_STATION_NUMBER",
    "receiver_station": "RECEIVER_STATION_NUMBER",
}
# What loses nothing by becoming a float: not 007, nor "12 North", nor a long serial number.
_PLAIN_NUMBER = re.compile(r"[+-]?((0|[1-9]\d{0,14})([.,]\d*)?|\.\d+)([eE][+-]?\d{1,3})?")
Strings = dict[str, str]


def byte_order(head: bytes) -> str | None:
    """The byte order of a SEG-2 file, or None if `head` does not start as one."""
    return {b"\x55\x3a": "<", b"\x3a\x55": ">"}.get(head[:2])


def is_certain(head: bytes) -> bool:
    """Whether more than the first two bytes say SEG-2: the revision is 1."""
    return head[:4] in (b"\x55\x3a\1\0", b"\x3a\x55\0\1")


def file_strings(handle: Any) -> Strings:
    """The keywords and values that describe the whole file."""
    head = read_at(handle, 0, 36).ljust(36, b"\0")
    order = byte_order(head) or "<"
    (table,), (first,) = struct.unpack_from(f"{order}H", head, 4), struct.unpack_from(f"{order}I", head, 32)
    return _strings(read_at(handle, 32 + table, min(max(first - 32 - table, 0), 1 << 20)), order, head)


def _strings(raw: bytes, order: str, head: bytes) -> Strings:
    """Each string is its length, a keyword and a value. Terminators vary, whatever the file declares."""
    declared = head[9 : 9 + min(head[8], 2)]
    found: Strings = {}
    position = 0
    while position + 2 <= len(raw) and (length := struct.unpack_from(f"{order}H", raw, position)[0]) >= 2:
        text = raw[position + 2 : position + length].split(b"\0")[0]
        text = text if declared.isalnum() else text.removesuffix(declared)
        try:
            decoded = text.decode()
        except UnicodeDecodeError:
            decoded = text.decode("latin-1")
        words = re.sub(r"[\x00-\x20\x7f-\xa0\xff]+", " ", decoded).strip().split(" ", 1)
        found.setdefault(words[0].upper(), words[1] if len(words) > 1 else "")
        position += length
    return found


def read(file: File, kind: str, options: Options, notes: list[str]) -> Traces:
    """The traces of a SEG-2 file. Doubts are added to `notes`."""
    with file.open() as handle:
        order, places, strings = _descriptors(handle, access.length(handle), options, notes)
    count = len(strings)
    keywords = _KEYWORDS | dict(options.headers)

    def numbers(name: str) -> np.ndarray:
        keyword = keywords[name]
        if not isinstance(keyword, str | None):
            raise DaskseisError(f"headers: SEG-2 has keywords, such as 'STACK', and no byte {keyword!r}.")
        if keyword and name in options.headers and not any(keyword.upper() in trace for trace in strings):
            raise DaskseisError(f"headers: no trace has {keyword!r}. They have {', '.join(strings[0])}.")
        return np.array(
            [(_numbers(trace.get((keyword or "").upper(), "")) or [np.nan])[0] for trace in strings]
        )

    def whole(name: str, default: Any) -> np.ndarray:
        values = numbers(name)
        return values.astype(np.int64) if (np.abs(values) < 2**53).all() else np.broadcast_to(default, count)

    in_name = re.findall(r"\d{1,9}", Path(file.path).name.split(".")[0])
    gains = _required(strings, "DESCALING_FACTOR", 1.0, "Correct the header.")
    if (gains == 0).any():
        notes.append("a DESCALING_FACTOR of zero is taken as one.")
    columns = {
        "start": places[:, 0],
        "count": places[:, 1],
        "encoding": places[:, 2],
        "gain": np.where(gains == 0, 1.0, gains),
        "dt": _interval(strings, options),
        "t0": _start_time(strings, options, notes),
        "code": np.array(
            [_code(trace) if n else DEAD for trace, n in zip(strings, places[:, 1], strict=True)]
        ),
        "record": whole("record", int(in_name[0]) if len(in_name) == 1 else 0),
        "channel": whole("channel", np.arange(1, count + 1)),
        "source_station": numbers("source_station"),
        "receiver_station": numbers("receiver_station"),
    }
    columns |= _positions(
        strings, columns["receiver_station"], options, [] if options.has_geometry else notes
    )
    extras = {}
    for name in options.headers:
        if name in SOURCE + RECEIVER:
            columns[name] = numbers(name) * METRES.get(options.units or "m", 1)
        elif name not in ("record", "channel") and keywords[name] is not None:
            values, texts = numbers(name), [trace.get(keywords[name].upper(), "") for trace in strings]
            extras[name] = (
                values if all(map(_PLAIN_NUMBER.fullmatch, filter(None, texts))) else np.array(texts)
            )
    if options.stacked:
        columns |= {s: columns[r] for s, r in zip(SOURCE, RECEIVER, strict=True)} | {
            "record": columns["channel"]
        }
    formats = "/".join(ENCODINGS[code] for code in np.unique(places[:, 2]))
    units = strings[0].get("SCALE_UNIT", "mV") if all("DESCALING_FACTOR" in t for t in strings) else "1"
    description = f"SEG-2, {'big' if order == '>' else 'little'}-endian, {formats} samples"
    return Traces(order, description, columns, extras, bool(options.stacked), units)


def _descriptors(
    handle: Any, size: int, options: Options, notes: list[str]
) -> tuple[str, np.ndarray, list[Strings]]:
    """The byte order; each whole trace's first byte, sample count and encoding; and its strings."""
    head = read_at(handle, 0, 32)
    order = byte_order(head) or "<"
    table, count = struct.unpack_from(f"{order}HH", head.ljust(8, b"\0"), 4)
    if size < 32 + 4 * count:
        raise DaskseisError(f"it is cut short at byte {size}, in its file header. Copy it again.")
    if count == 0 or 4 * count > table:
        raise DaskseisError(
            f"its header claims {count} traces, with pointers to {table // 4}. Copy it again."
        )
    pointers = struct.unpack(f"{order}{count}I", read_at(handle, 32, 4 * count))
    common = file_strings(handle)
    places, strings, lost, taken = [], [], [], 0
    for number, pointer in enumerate(pointers, 1):
        fixed = read_at(handle, pointer, 32) if pointer + 32 <= size else b""
        mark, block, stated, samples, code = struct.unpack_from(f"{order}HHIIB", fixed.ljust(32, b"\0"))
        encoding = options.sample_format or _FORMATS.get(code)
        samples = options.samples or samples
        if not fixed:
            lost.append(f"it is cut short at byte {size}, before the samples of trace {number} of {count}")
        elif mark != 0x4422 or block < 32:
            lost.append(f"it is damaged: no trace {number} is at byte {pointer}, where its header points")
        elif encoding is None:
            lost.append(
                f"trace {number} has sample format {code}, which SEG-2 does not define (see sample_format=)"
            )
        elif 0 < stated < (length := stored_bytes(encoding, samples)) - 3 and not options.samples:
            lost.append(
                f"trace {number} claims {samples} samples, but has {stated} bytes for them (see samples=)"
            )
        elif pointer + block + stored_bytes(encoding, samples) > size:
            lost.append(
                f"it is cut short at byte {size}, {size - pointer} bytes into trace {number} of {count}"
            )
        else:
            length = stored_bytes(encoding, samples)
            if (taken := taken + block + length) > size:
                raise DaskseisError(
                    f"it is damaged: its traces overlap, and claim more than its {size} bytes."
                )
            places.append((pointer + block, samples, ENCODINGS.index(encoding)))
            strings.append(common | _strings(handle.read(block - 32), order, head))
    if lost and not (options.salvage and places):
        keep = ", or pass salvage=True (or --salvage) to keep the whole traces" if places else ""
        raise DaskseisError(f"{lost[0]}. Copy it again{keep}.")
    if lost:
        notes.append(f"{lost[0]}. The {len(places)} whole traces are kept.")
    return order, np.array(places, np.int64), strings


def _numbers(text: str) -> list[float]:
    """The numbers at the start of a value. Some recorders write them with a decimal comma."""
    values = []
    for word in (
        text.split() if "." not in text and text.count(",") <= len(text.split()) else re.split(r"[ ,]+", text)
    ):
        try:
            value = float(word.rstrip(",;").replace(",", "."))
        except ValueError:
            break
        if not math.isfinite(value) or abs(value) > 1e30:
            break
        values.append(value)
    return values


def _required(strings: list[Strings], keyword: str, default: float, advice: str) -> np.ndarray:
    """A value that may be absent, but that cannot be passed over if it is unreadable."""
    values = [_numbers(trace[keyword]) if trace.get(keyword) else [default] for trace in strings]
    if [] in values:
        number = values.index([])
        raise DaskseisError(
            f"{keyword} of trace {number + 1} is {strings[number][keyword]!r}, not a number. {advice}"
        )
    return np.array([value[0] for value in values])


def _interval(strings: list[Strings], options: Options) -> np.ndarray:
    advice = "Pass dt= (or --dt), in seconds."
    try:
        intervals = _required(strings, "SAMPLE_INTERVAL", 0.0, advice)
        if not (sound := (intervals > 1e-15) & (intervals < 1e3)).all():
            raise DaskseisError(f"trace {sound.argmin() + 1} has no usable SAMPLE_INTERVAL. {advice}")
    except DaskseisError:
        if options.dt is None:
            raise
        return repeated(np.nan, len(strings))
    return intervals


def _start_time(strings: list[Strings], options: Options, notes: list[str]) -> np.ndarray:
    if options.t0 is not None:
        return repeated(options.t0, len(strings))
    delays = _required(strings, "DELAY", 0.0, "Pass t0= (or --t0), in seconds.")
    if delays.max() > 0 and strings[0].get("INSTRUMENT", "").upper().startswith("SUMMIT X"):
        notes.append(
            f"DELAY is +{delays.max():g} s, which in SEG-2 means after the shot; but Summit X recorders are "
            "known to write their pre-trigger time that way, so records are taken to start at "
            f"-{delays.max():g} s. Pass t0= (or --t0) to settle it."
        )
        return -delays
    return delays


def _code(trace: Strings) -> int:
    kind = trace.get("TRACE_TYPE", "").upper()
    if kind.startswith("DEAD"):
        return DEAD
    if kind.startswith(("TEST", "UPHOLE", "AUX", "SWEEP", "PILOT", "TIME")):
        return OTHER
    return COMPONENTS.get(_DIRECTIONS.get(trace.get("REGISTRATION_DIRECTION", "").upper(), ""), SEISMIC)


def _positions(strings: list[Strings], stations: np.ndarray, options: Options, notes: list[str]) -> Columns:
    """A location is x, then y and elevation if given."""
    ends = []
    for keyword in ("SOURCE_LOCATION", "RECEIVER_LOCATION"):
        given = [_numbers(trace.get(keyword, ""))[:3] for trace in strings]
        ends.append(
            np.array([[*values, 0, 0][:3] if values else [np.nan] * 3 for values in given], np.float64)
        )
    source, receiver = ends
    if not np.nan_to_num(receiver).any() and (len(strings) > 1 or not np.nan_to_num(source).any()):
        receiver[:] = np.nan
        source[:] = source if np.nan_to_num(source).any() else np.nan
    stated = strings[0].get("UNITS", "")
    unit = options.units or (
        stated.lower() if stated.lower() in METRES else _UNITS.get(stated.upper()[:3] or "NON")
    )
    if unit is None and not options.has_geometry and np.isfinite(ends).any():
        raise DaskseisError(
            f"its UNITS are {stated!r}, which is no length that we know. Pass units= (or --units)."
        )
    counted = receiver[:, 0] - stations
    if len(strings) > 2 and np.isfinite(counted).all() and is_constant(counted) and options.units is None:
        notes.append(
            "its receiver locations rise by one from station to station, and may be station numbers. Pass "
            "geometry= (or --geometry) with true positions, or units='m' (or --units m) if they are metres."
        )
    metres = np.hstack(ends) * METRES.get(unit or "m", 1) * [1, 1, -1, 1, 1, -1] + 0.0
    for x in (0, 3) if unit == "degrees" else ():
        metres[:, x], metres[:, x + 1] = (options.project or options.projection)(*metres[:, x : x + 2].T)
    return dict(zip(SOURCE + RECEIVER, np.ascontiguousarray(metres.T), strict=True))

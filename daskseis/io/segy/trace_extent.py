"""Where the traces of a SEG-Y or SU file lie, and, if its size does not fit its headers, the true reason."""

from __future__ import annotations

import array
import bisect
import re
import string
import struct
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskseis.errors import DaskseisError
from daskseis.io.access import read_at
from daskseis.io.samples import WIDTHS
from daskseis.io.traces import Options

TEXT, HEADER = 3200, 240
SALVAGE = "Copy it again, or pass salvage=True (or --salvage) to keep the whole traces."
# The sample count and interval, which are alike in the headers of equal traces.
_MARK = slice(114, 118)
# With the mute times before them, these are rare among samples.
_TIMES = slice(110, 118)
_LONGEST_TRACE = 1 << 24
_LETTERS = {code: f"{string.ascii_letters}{string.digits} ".encode(code) for code in ("latin-1", "cp037")}
_UNPRINTABLE = re.compile(r"[^ -~\r\n]")


@dataclass(frozen=True)
class Layout:
    """The structure of a file. Without `starts`, traces have `count` samples and follow one another."""

    order: str
    encoding: str
    first: int
    end: int
    header: int = HEADER
    count: int = 0
    traces: int = 0
    starts: np.ndarray | None = None
    counts: np.ndarray | None = None
    revision: int | None = None
    """None for SU."""
    interval: float = 0
    """Microseconds, in the file header."""
    feet: bool = False
    sorting: int = 0
    ensemble: int = 0
    text: str = ""

    def size(self, count: int) -> int:
        """The bytes of a trace with `count` samples, headers included."""
        return self.header + count * WIDTHS[self.encoding]


def number_at(raw: bytes, order: str, byte: int, kind: str) -> Any:
    """The field that starts at `byte`, counted from 1 as the standard does."""
    return struct.unpack_from(order + kind, raw, byte - 1)[0]


def as_text(raw: bytes) -> str:
    """A text header, decoded as EBCDIC or ASCII, whichever gives more letters, digits and spaces."""
    return raw.decode(max(_LETTERS, key=lambda code: -len(raw[:400].translate(None, _LETTERS[code]))))


def is_text(raw: bytes) -> bool:
    """Whether bytes start as text: six in seven can be printed."""
    others = _UNPRINTABLE.findall(as_text(raw[:HEADER]))
    return len(raw) >= 80 and 7 * len(others) <= len(raw[:HEADER])


def has_extension(raw: bytes, layout: Layout) -> bool:
    """Whether the second header of a trace is the standard Extension 1."""
    names = (b"SEG00001", "SEG00001".encode("cp037"), bytes(8))
    return layout.header > HEADER and raw[2 * HEADER - 8 : 2 * HEADER] in names


def _own_count(raw: bytes, layout: Layout) -> int:
    """The sample count in a trace's headers."""
    extended = number_at(raw, layout.order, HEADER + 137, "I") if has_extension(raw, layout) else 0
    return extended or number_at(raw, layout.order, 115, "H")


def locate(handle: Any, layout: Layout, stated: int, options: Options, notes: list[str]) -> Layout:
    """Settle the sample count, and with it the place of every trace."""
    layout = _past_stray_text(handle, layout, stated, notes)
    room = layout.end - layout.first
    if room == 0:
        raise DaskseisError("it has file headers but no traces. Copy it again, or leave it out.")
    if room < layout.header:
        raise DaskseisError(f"it is cut short at byte {layout.end}, in the header of trace 1. Copy it again.")
    head = read_at(handle, layout.first, min(layout.header, 2 * HEADER))
    own = _own_count(head, layout)
    own = stated if stated > 0x7FFF and own in (stated & 0xFFFF, 0xFFFF, 0x7FFF) else own
    counts = [options.samples] if options.samples else [n for n in dict.fromkeys((stated, own)) if n]
    filler = _filler(handle, layout)

    def steady(count: int) -> bool:
        """Whether headers like the first turn up where traces of this length would put them."""
        if filler <= layout.first + layout.size(count) <= layout.end:
            return True
        return any(_mark(handle, layout.first + k * layout.size(count)) == head[_MARK] for k in (1, 2))

    both = f"traces have {stated} samples by the file header and {own} by the trace headers"
    fitting = [count for count in counts if room % layout.size(count) == 0]
    if len(fitting) == 2:
        raise DaskseisError(f"{both}, and the file size fits both. Pass samples= (or --samples) to choose.")
    if not (fitting and steady(fitting[0])) and not options.samples:
        walked, stop = walk(handle, layout, filler)
        if walked.counts is not None and np.unique(walked.counts).size > 1:
            return _whole(handle, walked, stop, filler, "", options, notes)
        likely = [count for count in counts if steady(count)]
        fitting = likely if len(likely) == 1 else fitting
        if not likely and (true := _by_recurrence(handle, layout, head, counts, both, notes)):
            counts = fitting = [true]
    if not counts:
        raise DaskseisError("no header gives the number of samples in a trace. Pass samples= (or --samples).")
    if len(counts) == 2 and not fitting:
        raise DaskseisError(
            f"{both}, and the file size fits neither: it may be cut short too, at byte {layout.end}. "
            "Pass samples= (or --samples) to choose."
        )
    count = (fitting or counts)[0]
    if len(counts) == 2:
        notes.append(f"{both}. Taking {count}, which fits the file.")
    size = layout.size(count)
    widths = [width for width in (1, 2, 4, 8) if room % (layout.header + count * width) == 0]
    hint = f"Traces should hold {count} samples of {WIDTHS[layout.encoding]} bytes. "
    if widths and not steady(count):
        hint += f"The size would fit {widths[0]}-byte samples: see sample_format=. "
    elif own and not steady(count) and room > size + _MARK.stop:
        hint += "It is damaged too, or that is wrong: no second trace header follows the first trace. "
    traces = room // size
    if traces and len(set(head)) > 1:  # Where headers are blank, a silent trace cannot be told from padding.
        traces = min(traces, -((layout.first - filler) // size))
    located = replace(layout, count=count, traces=traces)
    return _whole(handle, located, layout.first + traces * size, filler, hint, options, notes)


def _mark(handle: Any, start: int) -> bytes:
    return read_at(handle, start + _MARK.start, _MARK.stop - _MARK.start)


def _filler(handle: Any, layout: Layout) -> int:
    """Where the run of one repeated byte at the end of the traces begins."""
    last, position = read_at(handle, layout.end - 1, 1), layout.end
    while position > layout.first:
        start = max(layout.first, position - max(TEXT, min(layout.end - position, _LONGEST_TRACE)))
        if rest := read_at(handle, start, position - start).rstrip(last):
            return start + len(rest)
        position = start
    return position


def _past_stray_text(handle: Any, layout: Layout, stated: int, notes: list[str]) -> Layout:
    """Leave out blocks of text, before or after the traces, that the file header does not count."""
    first, end = layout.first, layout.end
    if layout.revision is None:
        return layout
    while first + TEXT < end and is_text(read_at(handle, first, HEADER)):
        first += TEXT
    if first > layout.first and (layout.end - layout.first) % layout.size(stated) == 0:
        first = first if (end - first) % layout.size(stated) == 0 else layout.first
    while (end - first) % layout.size(stated) and end - TEXT > first:
        if not all(is_text(read_at(handle, at, HEADER)) for at in range(end - TEXT, end, TEXT // 8)):
            break
        end -= TEXT
    end = layout.end if (end - first) % layout.size(stated) else end
    for count, where in ((first - layout.first, "before"), (layout.end - end, "after")):
        if count:
            notes.append(f"{count} bytes of text {where} the traces, which no header declares, are left out.")
    return replace(layout, first=first, end=end)


def _by_recurrence(
    handle: Any, layout: Layout, head: bytes, counts: list[int], both: str, notes: list[str]
) -> int | None:
    """The sample count of a whole file, from how often its trace header recurs, if 16 bits lost it."""
    room, width = layout.end - layout.first, WIDTHS[layout.encoding]
    raw = read_at(handle, layout.first, min(room, _LONGEST_TRACE))
    stride = raw.find(head[_TIMES], layout.header + _TIMES.start) - _TIMES.start
    recurs = any(head[_MARK]) and stride > 0
    if recurs and (room % stride or _mark(handle, layout.end - stride) != head[_MARK]):
        return None
    stride = stride if recurs else room
    true, left = divmod(stride - layout.header, width)
    clipped = recurs and {0x7FFF, 0xFFFF} & set(counts)
    if not left and true > 0x7FFF and (true & 0xFFFF in (counts or [0]) or clipped):
        notes.append(
            f"its traces have {true} samples, which the headers' 16 bits cannot hold, and give as "
            f"{(counts or [0])[0]}. Taking {true}, which fits the file; samples= (or --samples) confirms it."
        )
        return true
    if not recurs or not counts:
        return None
    ways = [f"{true} samples: pass samples={true} (or --samples {true})"] * (not left)
    ways += [
        f"{count} samples of {size} bytes: pass sample_format= (or --sample-format)"
        for count in counts
        for size in (1, 2, 3, 4, 8)
        if layout.header + count * size == stride
    ]
    said = f"{both}, and the file size fits neither" if len(counts) == 2 else None
    raise DaskseisError(
        f"{said or f'traces should hold {counts[0]} samples of {width} bytes'}, but it holds "
        f"{room // stride} whole traces of {stride} bytes each. That would be "
        f"{'; or '.join(ways) or 'a longer trace header than the standard one, which is not read'}."
    )


def second_file(handle: Any, at: int) -> None:
    """Refuse a file in which another's file header begins `at` this byte."""
    head = read_at(handle, at, TEXT + 400)
    if len(head) > TEXT and is_text(head) and is_text(head[TEXT - HEADER :]) and head[TEXT:].count(0) > 200:
        raise DaskseisError(
            f"it is several SEG-Y files end to end; the second starts at byte {at}. Split it."
        )


def _whole(
    handle: Any, layout: Layout, stop: int, filler: int, hint: str, options: Options, notes: list[str]
) -> Layout:
    """`layout`, whose last whole trace ends at `stop`, unless what follows is neither nothing nor padding."""
    if stop == layout.end:
        return layout
    left, head = layout.end - stop, read_at(handle, layout.first, HEADER)
    where = f"it is cut short at byte {layout.end}, {left} bytes into trace {layout.traces + 1}."
    if layout.traces == 0:
        raise DaskseisError(f"{where} {hint}Copy it again, or pass samples= if the header is wrong.")
    rest = read_at(handle, stop, HEADER)
    if stop >= filler and not head.startswith(rest):
        notes.append(
            f"its last {left} bytes, after trace {layout.traces}, are all 0x{rest[0]:02X} and are left out. "
            "They are padding, unless a copy did not finish."
        )
        return replace(layout, end=stop)
    if layout.starts is None and any(head[_MARK]):
        starts = range(layout.first, layout.end - _MARK.stop + 1, layout.size(layout.count))
        sound = bisect.bisect_left(starts, True, key=lambda start: _mark(handle, start) != head[_MARK])
        if sound < len(starts):
            second_file(handle, starts[sound])
        if 1 < sound == layout.traces < len(starts):
            where = (
                f"its last {left} bytes, after trace {sound}, do not start as a trace: damaged, or foreign."
            )
        elif 1 < sound < len(starts):
            where = (
                f"it is damaged: no header is at byte {starts[sound]}, where trace {sound + 1} should start. "
                "Bytes were lost or gained, as in a transfer that was not binary."
            )
    if not options.salvage:
        raise DaskseisError(f"{where} {hint}{SALVAGE}")
    notes.append(f"{where} The {layout.traces} whole traces are kept.")
    return layout


def walk(handle: Any, layout: Layout, filler: int | None = None) -> tuple[Layout, int]:
    """Follow traces of unequal length by their own sample counts, and give the byte where that ends."""
    starts, counts, position, interval = array.array("q"), array.array("q"), layout.first, None
    while position + layout.header <= layout.end and position < (filler or layout.end):
        raw = read_at(handle, position, min(layout.header, 2 * HEADER))
        count, interval = _own_count(raw, layout), interval or raw[116:118]
        size = layout.size(count)
        if has_extension(raw, layout) and (more := number_at(raw, layout.order, HEADER + 157, "H")):
            size += HEADER * (1 + more) - layout.header
        # A header that gives another interval is more likely not a header at all, unless it is auxiliary.
        foreign = raw[116:118] != interval and not 2 <= number_at(raw, layout.order, 29, "h") <= 24
        if count == 0 or foreign:
            return replace(layout, starts=None, counts=None), position
        if position + size > layout.end:
            break
        starts.append(position)
        counts.append(count)
        position += size
    bounds = np.array([*starts, position], np.int64)
    return replace(layout, traces=len(starts), starts=bounds, counts=np.array(counts)), position

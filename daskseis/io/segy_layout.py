"""Where the traces of a SEG-Y or SU file lie: what its file header says, checked against its size."""

from __future__ import annotations

import array
import dataclasses
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskseis.errors import DaskseisError
from daskseis.io.access import read_at
from daskseis.io.samples import WIDTHS
from daskseis.io.traces import Options

FORMAT_CODES = {
    1: "ibm",
    2: "int32",
    3: "int16",
    4: "gain",
    5: "ieee",
    6: "float64",
    7: "int24",
    8: "int8",
    9: "int64",
    10: "uint32",
    11: "uint16",
    12: "uint64",
    15: "uint24",
    16: "uint8",
}
_TEXT, _HEADER = 3200, 240
TAPE_LABEL = 128
_SALVAGE = "Copy it again, or pass salvage=True (or --salvage) to keep the whole traces."


@dataclass(frozen=True)
class Layout:
    """The structure of a file. Without `starts`, traces have `count` samples and follow one another."""

    order: str
    encoding: str
    first: int
    end: int
    header: int = _HEADER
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

    def size(self, count: int) -> int:
        """The bytes of a trace with `count` samples, headers included."""
        return self.header + count * WIDTHS[self.encoding]


def _number(raw: bytes, order: str, byte: int, kind: str) -> Any:
    return struct.unpack_from(order + kind, raw, byte - 1)[0]


def as_text(raw: bytes) -> str:
    """A text header, decoded as EBCDIC or ASCII, whichever gives more letters, digits and spaces."""
    readings = (raw.decode("latin-1"), raw.decode("cp037"))
    return max(readings, key=lambda text: sum(c.isascii() and (c.isalnum() or c == " ") for c in text[:400]))


def is_ebcdic(raw: bytes) -> bool:
    """Whether bytes read better as EBCDIC than as ASCII."""
    return as_text(raw) != raw.decode("latin-1")


def text_header(handle: Any) -> str:
    """The 3,200 characters at the start of a SEG-Y file."""
    return as_text(read_at(handle, 0, _TEXT))


def passcal_order(handle: Any, size: int, options: Options) -> str | None:
    return None


def _is_text(raw: bytes) -> bool:
    return len(raw) >= 80 and sum(" " <= c <= "~" or c in "\r\n" for c in as_text(raw[:240])) > 0.85 * len(
        raw[:240]
    )


def is_segy(head: bytes, options: Options) -> bool:
    """Whether the first 3,600 bytes of a file are SEG-Y's, be they damaged."""
    if len(head) < 3600:
        return False
    coded = any(_number(head, order, 3225, "H") in FORMAT_CODES for order in "><")
    texty = _is_text(head)
    # Bare samples can hold a format code by chance, but not the long run of unassigned zeros as well.
    blank = head[3320:3500].count(0) > 150
    return (
        (coded and (texty or blank or not any(head[:80])))
        or (texty and blank)
        or options.sample_format is not None
    )


def su_orders(handle: Any, size: int, options: Options) -> list[str]:
    """The byte orders in which the file reads as SU: one trace exactly, or a second header like the first."""
    head = read_at(handle, 0, _HEADER)
    if len(head) < _HEADER or _is_text(head):
        return []
    scores = {}
    for order in options.orders:
        count = _number(head, order, 115, "H")
        stride = _HEADER + (options.samples or count) * WIDTHS[options.sample_format or "ieee"]
        seconds = [read_at(handle, k * stride + 114, 4) for k in (1, 2, max(1, size // stride - 1))]
        alike = sum(found == head[114:118] for found in seconds)
        # Cut within its second header, a file still shows its sample interval among many unset fields.
        lone = size == stride or (stride < size < stride + 118 and head.count(0) > 120)
        # Bytes gained or lost in a transfer leave the second header near its place.
        near = head.count(0) > 120 and any(head[116:118]) and head[108:120] in read_at(handle, stride, 360)
        if count and (alike or lone or near):
            scores[order] = (size % stride == 0 and (lone or alike == 3 or size == 2 * stride), alike)
    return [order for order, score in scores.items() if score == max(scores.values())]


def su(handle: Any, size: int, options: Options, notes: list[str]) -> Layout:
    """The layout of an SU file."""
    orders = su_orders(handle, size, options)
    if len(orders) > 1:  # The sample count reads alike both ways; the right way makes small trace numbers.
        head = read_at(handle, 0, _HEADER)
        bits = {o: sum(abs(n).bit_length() for n in struct.unpack_from(f"{o}7i4h8i", head)) for o in orders}
        orders = [order for order in orders if bits[order] == min(bits.values())]
    if len(orders) > 1:
        raise DaskseisError(
            "the SU headers read alike in both byte orders. Pass byte_order= (or --byte-order)."
        )
    return _locate(handle, Layout(orders[0], options.sample_format or "ieee", 0, size), 0, options, notes)


def segy(handle: Any, size: int, options: Options, notes: list[str]) -> Layout:
    """The layout of a SEG-Y file."""
    head = read_at(handle, 0, 3600)
    order = _byte_order(head, size, options)

    def number(byte: int, kind: str) -> Any:
        return _number(head, order, byte, kind)

    encoding = options.sample_format or FORMAT_CODES.get(number(3225, "H"))
    if encoding is None:
        raise DaskseisError(
            f"the sample format code is {number(3225, 'H')}, which SEG-Y does not define. "
            "Pass sample_format= (or --sample-format), such as ibm or ieee."
        )
    # The revision is two bytes, major and minor, but many writers store it as one 16-bit number.
    major = head[3500] or head[3501]
    revision = major if major <= 2 else 0
    count, interval = number(3221, "H"), float(number(3217, "H"))
    if revision == 2 or number(3297, "I") == 0x01020304:
        count = max(number(3269, "i"), 0) or count
        interval = number(3273, "d") if 1e-9 < number(3273, "d") < 1e9 else interval
    layout = Layout(
        order,
        encoding,
        3600,
        size,
        revision=revision,
        interval=interval,
        feet=number(3255, "h") == 2,
        sorting=number(3229, "h"),
        ensemble=number(3213, "H"),
    )
    claimed = 0
    if revision == 2:
        # Revision 2.0 counts further trace headers in four bytes, and 2.1 in the first two of them.
        more = number(3507, "H") or (number(3507, "I") if head[3501] != 1 else 0)
        claimed, trailers = number(3513, "Q"), number(3529, "i")
        layout = dataclasses.replace(layout, header=_HEADER * (1 + more), end=size - _TEXT * max(trailers, 0))
    first = (number(3521, "Q") if revision == 2 else 0) or _after_text(
        handle, layout, number(3505, "h"), count
    )
    if not 3600 <= first <= layout.end:
        raise DaskseisError(
            f"the file header puts the traces between bytes {first} and {layout.end}, but the file ends at "
            f"byte {size}: it is cut short, or the header is damaged. Copy it again."
        )
    if first > 3600 and "seg:layout" in as_text(read_at(handle, 3600, _TEXT)).lower().replace(" ", ""):
        notes.append("its own trace header layout is not used. If it moves standard fields, pass headers=.")
    layout = dataclasses.replace(layout, first=first)
    if claimed and number(3529, "i") < 0:  # Trailers of unknown number follow the traces.
        layout = dataclasses.replace(layout, end=min(size, first + claimed * layout.size(count)))
    layout = _locate(handle, layout, count, options, notes)
    if claimed and claimed != layout.traces:
        found = f"the file header claims {claimed} traces, but {layout.traces} end by byte {size}."
        if claimed > layout.traces and not options.salvage:
            raise DaskseisError(f"{found} {_SALVAGE}")
        notes.append(found)
    return layout


def _byte_order(head: bytes, size: int, options: Options) -> str:
    if head[3296:3300] in (b"\2\1\4\3", b"\3\4\1\2") and options.byte_order is None:
        raise DaskseisError(
            "its bytes are swapped in pairs, which cannot be read. Swap them back (dd conv=swab)."
        )
    width = WIDTHS[options.sample_format or "ieee"]
    return max(
        options.orders,
        key=lambda order: (
            _number(head, order, 3225, "H") in FORMAT_CODES,
            (size - 3600) % (_HEADER + width * _number(head, order, 3221, "H")) == 0,
        ),
    )


def _after_text(handle: Any, layout: Layout, blocks: int, count: int) -> int:
    """The byte that follows the extended text headers."""
    if blocks == -1:
        for position in range(3600, min(layout.end, _TEXT * 2**15), _TEXT):
            raw = read_at(handle, position, _TEXT)
            if any("((seg:endtext))" in raw.decode(c).lower().replace(" ", "") for c in ("latin-1", "cp037")):
                return position + _TEXT
        if layout.revision or _is_text(read_at(handle, 3600, _HEADER)):
            raise DaskseisError(
                "its extended text headers never end: it is cut short or damaged. Copy it again."
            )
    first = 3600 + _TEXT * max(blocks, 0)
    if blocks > 0 and not layout.revision and not _is_text(read_at(handle, 3600, _HEADER)):
        # Revision 0 left these bytes free, so they may hold anything.
        fits = first <= layout.end and (layout.end - first) % layout.size(count) == 0
        return first if fits else 3600
    return first


def _own_count(raw: bytes, layout: Layout) -> int:
    """The sample count in a trace's headers."""
    extended = _number(raw, layout.order, _HEADER + 137, "I") if has_extension(raw, layout) else 0
    return extended or _number(raw, layout.order, 115, "H")


def has_extension(raw: bytes, layout: Layout) -> bool:
    """Whether the second header of a trace is the standard Extension 1."""
    names = (b"SEG00001", "SEG00001".encode("cp037"), bytes(8))
    return layout.header > _HEADER and raw[2 * _HEADER - 8 : 2 * _HEADER] in names


def _locate(handle: Any, layout: Layout, stated: int, options: Options, notes: list[str]) -> Layout:
    """Settle the sample count, and with it the place of every trace."""
    room = layout.end - layout.first
    if room == 0:
        raise DaskseisError("it has file headers but no traces. Copy it again, or leave it out.")
    if room < layout.header:
        raise DaskseisError(f"it is cut short at byte {layout.end}, in the header of trace 1. Copy it again.")
    head = read_at(handle, layout.first, min(layout.header, 2 * _HEADER))
    own = _own_count(head, layout)
    own = stated if stated > 0xFFFF and own in (stated & 0xFFFF, 0xFFFF, 0x7FFF) else own
    counts = [options.samples] if options.samples else [n for n in dict.fromkeys((stated, own)) if n]
    if not counts:
        raise DaskseisError("no header gives the number of samples in a trace. Pass samples= (or --samples).")

    def steady(count: int) -> bool:
        """Whether headers like the first turn up where traces of this length would put them."""
        places = [layout.first + k * layout.size(count) + 114 for k in (1, 2)]
        return room == layout.size(count) or any(read_at(handle, at, 4) == head[114:118] for at in places)

    both = f"traces have {stated} samples by the file header and {own} by the trace headers"
    fitting = [count for count in counts if room % layout.size(count) == 0]
    if len(fitting) == 2:
        raise DaskseisError(f"{both}, and the file size fits both. Pass samples= (or --samples) to choose.")
    if not (fitting and steady(fitting[0])) and not options.samples:
        walked, stop = walk(handle, layout)
        if walked.counts is not None and np.unique(walked.counts).size > 1:
            return _whole(walked, stop, "", options, notes)
        likely = [count for count in counts if steady(count)]
        fitting = likely if len(likely) == 1 else fitting
    if len(counts) == 2 and not fitting:
        raise DaskseisError(
            f"{both}, and the file size fits neither: it may be cut short too, at byte {layout.end}. "
            "Pass samples= (or --samples) to choose."
        )
    count = (fitting or counts)[0]
    if len(counts) == 2:
        notes.append(f"{both}. Taking {count}, which fits the file.")
    traces = room // layout.size(count)
    widths = [width for width in (1, 2, 4, 8) if room % (layout.header + count * width) == 0]
    hint = f"Traces should hold {count} samples of {WIDTHS[layout.encoding]} bytes. "
    if widths and not steady(count):
        hint += f"The size would fit {widths[0]}-byte samples: see sample_format=. "
    elif own and not steady(count) and room > layout.size(count) + 118:
        hint += "It is damaged too, or that is wrong: no second trace header follows the first trace. "
    located = dataclasses.replace(layout, count=count, traces=traces)
    return _whole(located, layout.first + traces * layout.size(count), hint, options, notes)


def _whole(layout: Layout, stop: int, hint: str, options: Options, notes: list[str]) -> Layout:
    """`layout`, whose last whole trace ends at `stop`, unless the file is cut."""
    if stop != layout.end:
        where = (
            f"it is cut short at byte {layout.end}, {layout.end - stop} bytes into trace {layout.traces + 1}."
        )
        if layout.traces == 0:
            raise DaskseisError(f"{where} {hint}Copy it again, or pass samples= if the header is wrong.")
        if not options.salvage:
            raise DaskseisError(f"{where} {hint}{_SALVAGE}")
        notes.append(f"{where} The {layout.traces} whole traces are kept.")
    return layout


def walk(handle: Any, layout: Layout) -> tuple[Layout, int]:
    """Follow traces of unequal length by their own sample counts, and give the byte where that ends."""
    starts, counts, position, interval = array.array("q"), array.array("q"), layout.first, None
    while position + layout.header <= layout.end:
        raw = read_at(handle, position, min(layout.header, 2 * _HEADER))
        count, interval = _own_count(raw, layout), interval or raw[116:118]
        size = layout.size(count)
        if has_extension(raw, layout) and (more := _number(raw, layout.order, _HEADER + 157, "H")):
            size += _HEADER * (1 + more) - layout.header
        # A header that gives another interval is more likely not a header at all, unless it is auxiliary.
        foreign = raw[116:118] != interval and not 2 <= _number(raw, layout.order, 29, "h") <= 24
        if count == 0 or foreign:
            return dataclasses.replace(layout, starts=None, counts=None), position
        if position + size > layout.end:
            break
        starts.append(position)
        counts.append(count)
        position += size
    bounds = np.array([*starts, position], np.int64)
    return dataclasses.replace(layout, traces=len(starts), starts=bounds, counts=np.array(counts)), position

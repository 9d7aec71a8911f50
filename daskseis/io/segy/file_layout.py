"""Where the traces of a SEG-Y or SU file lie: what its file header says, checked against its size."""

from __future__ import annotations

import dataclasses
import re
import struct
from typing import Any

from daskseis.errors import DaskseisError
from daskseis.io.access import read_at
from daskseis.io.samples import WIDTHS
from daskseis.io.segy.trace_extent import HEADER, SALVAGE, TEXT, Layout, as_text, is_text, locate, number_at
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
TAPE_LABEL = 128
_FILE_HEADER = 3600


def is_ebcdic(raw: bytes) -> bool:
    """Whether bytes read better as EBCDIC than as ASCII."""
    return as_text(raw) != raw.decode("latin-1")


def _label(head: bytes) -> int:
    """The length of the tape label that may come before the text header."""
    readings = (head[:15].decode("latin-1"), head[:15].decode("cp037"))
    return TAPE_LABEL * any(re.match(r"[ \0\d]{4}SY\d\.\d", text) for text in readings)


def text_header(handle: Any) -> str:
    """The 3,200 characters at the start of a SEG-Y file."""
    return as_text(read_at(handle, _label(read_at(handle, 0, TAPE_LABEL)), TEXT))


def is_segy(head: bytes, options: Options) -> bool:
    """Whether the first 3,600 bytes of a file are SEG-Y's, be they damaged."""
    head = head[_label(head) :]
    if len(head) < 3600:
        return False
    coded = any(number_at(head, order, 3225, "H") in FORMAT_CODES for order in "><")
    texty = is_text(head)
    # Bare samples can hold a format code by chance, but not the long run of unassigned zeros as well.
    blank = head[3320:3500].count(0) > 150
    return (
        (coded and (texty or blank or not any(head[:80])))
        or (texty and blank)
        or options.sample_format is not None
    )


def lacks_text(head: bytes, size: int) -> bool:
    """Whether a file starts with SEG-Y's binary header, and is as long as that says."""
    for order in "><" if len(head) > 400 else ():
        count, encoding = number_at(head, order, 21, "H"), FORMAT_CODES.get(number_at(head, order, 25, "H"))
        if count and encoding and (size - 400) % (HEADER + count * WIDTHS[encoding]) == 0:
            return True
    return False


def su_orders(handle: Any, size: int, options: Options) -> list[str]:
    """The byte orders in which the file reads as SU: one trace exactly, or a second header like the first."""
    head = read_at(handle, 0, HEADER)
    if len(head) < HEADER or is_text(head):
        return []
    scores = {}
    for order in options.orders:
        count = number_at(head, order, 115, "H")
        stride = HEADER + (options.samples or count) * WIDTHS[options.sample_format or "ieee"]
        seconds = [read_at(handle, k * stride + 114, 4) for k in (1, 2, max(1, size // stride - 1))]
        alike = sum(found == head[114:118] for found in seconds)
        # Cut within its second header, a file still shows its sample interval among many unset fields.
        lone = size == stride or (stride < size < stride + 118 and head.count(0) > 120)
        # Bytes gained or lost in a transfer leave the second header near its place.
        near = head.count(0) > 120 and any(head[116:118]) and head[108:120] in read_at(handle, stride, 360)
        # A count over 65535 has lost its high bits.
        longer = (
            [stride + 4 * 0x10000 * k for k in range(1, 9)]
            if head.count(0) > 120 and any(head[116:118])
            else []
        )
        wrapped = any(
            size % each == 0 and read_at(handle, size - each + 114, 4) == head[114:118] for each in longer
        )
        if wrapped or (count and (alike or lone or near)):
            scores[order] = (
                wrapped or (size % stride == 0 and (lone or alike == 3 or size == 2 * stride)),
                alike,
            )
    return [order for order, score in scores.items() if score == max(scores.values())]


def su(handle: Any, size: int, options: Options, notes: list[str]) -> Layout:
    """The layout of an SU file."""
    orders = su_orders(handle, size, options)
    if len(orders) > 1:  # The sample count reads alike both ways; the right way makes small trace numbers.
        head = read_at(handle, 0, HEADER)
        bits = {o: sum(abs(n).bit_length() for n in struct.unpack_from(f"{o}7i4h8i", head)) for o in orders}
        orders = [order for order in orders if bits[order] == min(bits.values())]
    if len(orders) > 1:
        raise DaskseisError(
            "the SU headers read alike in both byte orders. Pass byte_order= (or --byte-order)."
        )
    return locate(handle, Layout(orders[0], options.sample_format or "ieee", 0, size), 0, options, notes)


def segy(handle: Any, size: int, options: Options, notes: list[str]) -> Layout:
    """The layout of a SEG-Y file."""
    label = _label(read_at(handle, 0, TAPE_LABEL))
    head, start = read_at(handle, label, _FILE_HEADER), label + _FILE_HEADER
    order = _byte_order(head, size - label, options)

    def number(byte: int, kind: str) -> Any:
        return number_at(head, order, byte, kind)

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
        if -1e9 < number(3273, "d") < -1e-9 and options.dt is None:
            notes.append(f"its extended sample interval is negative ({number(3273, 'd'):g}), and is ignored.")
        interval = number(3273, "d") if 1e-9 < number(3273, "d") < 1e9 else interval
    layout = Layout(
        order,
        encoding,
        start,
        size,
        revision=revision,
        interval=interval,
        feet=number(3255, "h") == 2,
        sorting=number(3229, "h"),
        ensemble=number(3213, "H"),
        text=as_text(head[:TEXT]),
    )
    claimed = 0
    if revision == 2:
        # Revision 2.0 counts further trace headers in four bytes, and 2.1 in the first two of them.
        more = number(3507, "H") or (number(3507, "I") if head[3501] != 1 else 0)
        claimed, trailers = number(3513, "Q"), number(3529, "i")
        layout = dataclasses.replace(layout, header=HEADER * (1 + more), end=size - TEXT * max(trailers, 0))
    first = number(3521, "Q") if revision == 2 else 0
    # Writers differ on whether that offset counts a tape label.
    first += label * bool(first and (first - _FILE_HEADER) % TEXT == 0)
    first = first or _after_text(handle, layout, number(3505, "h"), count)
    if not start <= first <= layout.end:
        raise DaskseisError(
            f"the file header puts the traces between bytes {first} and {layout.end}, but the file ends at "
            f"byte {size}: it is cut short, or the header is damaged. Copy it again."
        )
    if first > start and "seg:layout" in as_text(read_at(handle, start, TEXT)).lower().replace(" ", ""):
        notes.append("its own trace header layout is not used. If it moves standard fields, pass headers=.")
    layout = dataclasses.replace(layout, first=first)
    if claimed and number(3529, "i") < 0:  # Trailers of unknown number follow the traces.
        layout = dataclasses.replace(layout, end=min(size, first + claimed * layout.size(count)))
    layout = locate(handle, layout, count, options, notes)
    if claimed and claimed != layout.traces:
        found = f"the file header claims {claimed} traces, but {layout.traces} end by byte {size}."
        if claimed > layout.traces and not options.salvage:
            raise DaskseisError(f"{found} {SALVAGE}")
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
            number_at(head, order, 3225, "H") in FORMAT_CODES,
            (size - 3600) % (HEADER + width * number_at(head, order, 3221, "H")) == 0,
        ),
    )


def _after_text(handle: Any, layout: Layout, blocks: int, count: int) -> int:
    """The byte that follows the extended text headers."""
    if blocks == -1:
        for position in range(layout.first, min(layout.end, TEXT * 2**15), TEXT):
            raw = read_at(handle, position, TEXT)
            if any("((seg:endtext))" in raw.decode(c).lower().replace(" ", "") for c in ("latin-1", "cp037")):
                return position + TEXT
        if layout.revision or is_text(read_at(handle, layout.first, HEADER)):
            raise DaskseisError(
                "its extended text headers never end: it is cut short or damaged. Copy it again."
            )
    first = layout.first + TEXT * max(blocks, 0)
    if blocks > 0 and not layout.revision and not is_text(read_at(handle, layout.first, HEADER)):
        # Revision 0 left these bytes free, so they may hold anything.
        fits = first <= layout.end and (layout.end - first) % layout.size(count) == 0
        return first if fits else layout.first
    return first

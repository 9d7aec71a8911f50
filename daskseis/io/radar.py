"""Reading ground-penetrating radar: GSSI DZT, pulseEKKO DT1 with its HD, and MALA RD3 or RD7 with its RAD.

A line is a section whose traces lie at the midpoint of the antennas, until `part_antennas` moves them apart.
"""

from __future__ import annotations

import os
import re
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from daskseis.errors import DaskseisError
from daskseis.io import access
from daskseis.io.access import File, read_at
from daskseis.io.geometry import delimited
from daskseis.io.samples import ENCODINGS, WIDTHS
from daskseis.io.segy import trace_headers
from daskseis.io.segy.trace_extent import Layout
from daskseis.io.traces import DEAD, METRES, SEISMIC, Columns, Options, Traces, listed, repeated
from daskseis.survey import RECEIVER, SOURCE

KINDS = {"DZT": (".dzt",), "DT1": (".dt1",), "MALA": (".rd7", ".rd3")}
SIDECARS = {"DT1": (".hd",), "MALA": (".rad", ".tlf")}
_NANOSECOND = 1e-9
_DZT_BLOCK, _DT1_HEADER = 1024, 128
_DZT_FIELDS = {
    "data offset": (2, "H"),
    "samples": (4, "H"),
    "bits": (6, "H"),
    "scans per second": (10, "f"),
    "scans per metre": (14, "f"),
    "position (ns)": (22, "f"),
    "range (ns)": (26, "f"),
    "channels": (52, "H"),
    "relative permittivity": (54, "f"),
}
_DT1_FIELDS = {"position": (5, "f4"), "samples": (9, "f4"), "elevation": (13, "f4"), "silent": (85, "f4")}
_NO_TIME_ZERO = (
    "time zero is not in the file, so time counts from the first sample. Pass t0= (or --t0), the time of "
    "that sample in seconds, such as -2e-9. `find` estimates it from the direct wave."
)


def kind(head: bytes, suffix: str) -> str | None:
    """Which radar format a file has. MALA's are bare samples, known by their suffix alone."""
    if suffix in KINDS["MALA"]:
        return "MALA" if head else None
    if len(head) >= _DT1_HEADER:
        gssi = _dzt_header(head)
        if gssi["bits"] in (8, 16, 32) and 1 <= gssi["channels"] <= 8 and 1 <= gssi["range (ns)"] < 1e6:
            return "DZT"
        number, _, samples, _, _, width = struct.unpack_from("<6f", head)
        if width in (2, 4) and number % 1 == samples % 1 == 0 and 1 < samples < 1e6:
            return "DT1"
    return next((name for name, suffixes in KINDS.items() if suffix in suffixes and head), None)


def _beside(name: str, suffixes: tuple[str, ...]) -> str | None:
    """The file with the stem of `name` and one of `suffixes`, in either case, gzipped or not."""
    stem = os.path.splitext(name.removesuffix(".gz"))[0]
    others = [stem + case + end for s in suffixes for end in ("", ".gz") for case in (s, s.upper())]
    if not access.is_url(name):
        return next(filter(os.path.isfile, others), None)
    with access.reaching(name) as (system, _):
        return next(filter(system.isfile, others), None)


def described_by(name: str) -> str | None:
    """The file of samples, if `name` is the header that goes with one."""
    suffix = os.path.splitext(name)[1].lower()
    return next((_beside(name, KINDS[kind]) for kind, own in SIDECARS.items() if suffix in own), None)


def _sidecar(name: str, suffix: str) -> list[str]:
    if (found := _beside(name, (suffix,))) is None:
        raise DaskseisError(
            f"its header file, of the same name but ending in {suffix.upper()}, is missing. Put it beside it."
        )
    return delimited.read_lines(found)


def text_header(name: str, handle: Any, kind: str) -> list[str]:
    """The header as lines of text."""
    if kind != "DZT":
        return [line for line in _sidecar(name, SIDECARS[kind][0]) if line.strip()]
    head = read_at(handle, 0, _DZT_BLOCK)
    return [f"antenna: {_antenna(head)}", *(f"{key}: {value:g}" for key, value in _dzt_header(head).items())]


class _Keywords:
    """The lines ``KEYWORD = value`` or ``KEYWORD:value`` of a header file."""

    def __init__(self, name: str, suffix: str) -> None:
        pairs = (re.split("[=:]", line, maxsplit=1) for line in _sidecar(name, suffix))
        self.text = {" ".join(p[0].upper().split()): delimited.clean(p[1]) for p in pairs if len(p) == 2}
        self.file = f"its {suffix[1:].upper()} file"

    def number(self, keyword: str, default: float | None = None) -> float:
        words = self.text.get(keyword, "").split()
        if not words and default is not None:
            return default
        try:
            value = float(words[0].replace(",", "."))
        except IndexError, ValueError:
            value = np.nan
        if not abs(value) < 1e12:
            found = f"{keyword} as {words[0]!r}, not a number" if words else f"no {keyword}"
            raise DaskseisError(f"{self.file} gives {found}. Correct it, or copy it again.")
        return value


def read(name: str, file: File, kind: str, options: Options, notes: list[str]) -> Traces:
    """The traces of a radar file. Doubts are added to `notes`."""
    if options.headers:
        raise DaskseisError(f"headers: {kind} files have no trace headers to map. Leave it out.")
    if options.component is not None and kind != "DZT":
        raise DaskseisError(f"component: {kind} files hold one channel. Leave it out.")
    readers: dict[str, Callable[..., Traces]] = {"DZT": _gssi, "DT1": _pulse_ekko, "MALA": _mala}
    with file.open() as handle:
        traces = readers[kind](name, handle, options, notes)
    zero = "given" if options.t0 is not None else "header" if "t0" in traces.columns else "unknown"
    if zero == "unknown":
        notes.append(_NO_TIME_ZERO)
    if zero != "header":
        traces.columns["t0"] = repeated(options.t0 or 0.0, traces.columns["start"].size)
    traces.attrs = {"wave": "radar", "time_zero": zero}
    if frequency := antenna_frequency(traces.description.rpartition("antenna ")[2]):
        traces.attrs["antenna_frequency"] = frequency
    return traces


def antenna_frequency(name: str) -> float | None:
    """Return the frequency in hertz in an antenna's name, such as ``400MHz``; None if it gives none."""
    found = re.search(r"(\d+(?:[.,]\d+)?)\s*([MG])HZ", name.upper())
    if found is None:
        return None
    return float(found[1].replace(",", ".")) * {"M": 1e6, "G": 1e9}[found[2]] or None


def _layout(
    size: int, first: int, header: int, count: float, encoding: str, options: Options, notes: list[str]
) -> Layout:
    """Equal traces that fill the file from byte `first`."""
    count = options.samples or count
    if not 2 < count < 1e7 or count % 1:
        raise DaskseisError(f"its header gives {count:g} samples in a trace. Pass samples= (or --samples).")
    stride = header + int(count) * WIDTHS[encoding]
    traces, left = divmod(size - first, stride)
    if traces < 1:
        raise DaskseisError(f"it ends at byte {size}, before trace 1 does. Copy it again.")
    if left:
        _cut(f"it is cut short at byte {size}, {left} bytes into trace {traces + 1}", traces, options, notes)
    return Layout("<", encoding, first, size, header, int(count), traces)


def _cut(where: str, traces: int, options: Options, notes: list[str]) -> None:
    if not options.salvage:
        raise DaskseisError(
            f"{where}. Copy it again, or pass salvage=True (or --salvage) to keep the whole traces."
        )
    notes.append(f"{where}. The {traces} whole traces are kept.")


def _check_total(layout: Layout, keys: _Keywords, keyword: str, options: Options, notes: list[str]) -> None:
    claimed = keys.number(keyword, 0)
    found = f"{keys.file} claims {claimed:g} traces, and it holds {layout.traces}"
    if claimed > layout.traces:
        _cut(f"{found}: it is cut short at byte {layout.end}", layout.traces, options, notes)
    elif 0 < claimed < layout.traces:
        notes.append(f"{found}. All are read; check that the two files belong together.")


def _columns(layout: Layout, dt: float, options: Options) -> Columns:
    """A section with no positions yet."""
    if not 1e-15 < dt < 1e-3 and options.dt is None:
        raise DaskseisError(f"its header gives a sample interval of {dt:g} s. Pass dt= (or --dt).")
    size = layout.traces
    constants = {
        "count": layout.count,
        "encoding": ENCODINGS.index(layout.encoding),
        "gain": 1.0,
        "dt": options.dt or dt,
        "code": SEISMIC,
        "channel": 1,
        **dict.fromkeys(("source_station", "receiver_station", *SOURCE, *RECEIVER), np.nan),
    }
    return {name: repeated(value, size) for name, value in constants.items()} | {
        "start": layout.first + layout.header + layout.size(layout.count) * np.arange(size, dtype=np.int64),
        "record": np.arange(1, size + 1),
    }


def _on_line(
    columns: Columns, x: Any, separation: Any, options: Options, notes: list[str], z: Any = 0.0
) -> None:
    """Put the traces at `x`. It, or the `separation` of the antennas, is None if the file has none."""
    size = columns["start"].size
    if options.trace_spacing is not None:
        x = options.trace_spacing * np.arange(size)
    elif x is not None and (not np.isfinite(x).all() or (size > 1 and not np.ptp(x))):
        x = None
    if x is None and not options.has_geometry:
        notes.append(
            "the positions of its traces are not in the file, as when they are triggered by time. Pass "
            "trace_spacing= (or --trace-spacing) in metres, or a table as geometry= (or --geometry)."
        )
    separation = separation if options.antenna_separation is None else options.antenna_separation
    if separation is None:
        notes.append(
            "the antenna separation is not in the file, and is taken as zero. It matters for targets no "
            "deeper than a few separations; pass antenna_separation= (or --antenna-separation) in metres."
        )
    for end in (SOURCE, RECEIVER) if x is not None else ():
        columns |= {name: repeated(values, size) for name, values in zip(end, (x, 0.0, z), strict=True)}
    columns["separation"] = repeated(0.0 if separation is None else separation, size)


def part_antennas(table: Columns) -> None:
    """Move each source back along its line, and each receiver forward, by half their separation."""
    half = table.pop("separation") / 2
    if not half.any():
        return
    heading = np.ones(half.size, complex)
    for rows in np.split(np.arange(half.size), np.flatnonzero(np.diff(table["file"])) + 1):
        track = table["source_x"][rows] + 1j * table["source_y"][rows]
        steps = np.gradient(track) if rows.size > 1 else np.zeros(1)
        if (moving := np.flatnonzero(np.abs(steps) > 0)).size:  # At a halt, the heading is the next one.
            steps = steps[moving[np.minimum(np.searchsorted(moving, np.arange(rows.size)), moving.size - 1)]]
            heading[rows] = steps / np.abs(steps)
    for end, sign in (("source", -1), ("receiver", 1)):
        table[f"{end}_x"] = table[f"{end}_x"] + sign * half * heading.real
        table[f"{end}_y"] = table[f"{end}_y"] + sign * half * heading.imag


def _dzt_header(head: bytes) -> dict[str, Any]:
    head = head.ljust(_DZT_BLOCK, b"\0")
    return {name: struct.unpack_from(f"<{kind}", head, at)[0] for name, (at, kind) in _DZT_FIELDS.items()}


def _antenna(head: bytes) -> str:
    return re.sub(r"[^ -~]", "", head[98:112].split(b"\0")[0].decode("latin-1")).strip() or "unnamed"


def _gssi(name: str, handle: Any, options: Options, notes: list[str]) -> Traces:
    """Each channel has a header block. The scans of the channels then take turns."""
    size, first = access.length(handle), _dzt_header(read_at(handle, 0, _DZT_BLOCK))
    channels, bits, offset = first["channels"], first["bits"], first["data offset"]
    if size < _DZT_BLOCK:
        raise DaskseisError(f"it is cut short at byte {size}, in its DZT header. Copy it again.")
    if bits not in (8, 16, 32) or not 1 <= channels <= 8:
        raise DaskseisError(f"its DZT header is damaged: {channels} channels of {bits} bits. Copy it again.")
    heads = [read_at(handle, i * _DZT_BLOCK, _DZT_BLOCK) for i in range(channels)]
    present = listed((f"{i} ({_antenna(head)})" for i, head in enumerate(heads, 1)), 8)
    channel = 1 if options.component is None else options.component
    if channel not in range(1, channels + 1):
        raise DaskseisError(f"component must be one of its channels, {present}, not {channel!r}.")
    if channels > 1 and options.component is None:
        notes.append(f"it has the channels {present}; 1 is read. Pass component= (or --component) to choose.")
    head, encoding = heads[int(channel) - 1], f"dzt{bits}"
    own, count = _dzt_header(head), options.samples or first["samples"]
    start = _DZT_BLOCK * (offset if 0 < offset < _DZT_BLOCK else channels)
    scan = count * WIDTHS[encoding]
    layout = _layout(size, start, (channels - 1) * scan, count, encoding, options, notes)
    columns = _columns(layout, own["range (ns)"] * _NANOSECOND / count, options)
    columns["start"] = columns["start"] - (channels - int(channel)) * scan
    density = first["scans per metre"]
    _on_line(columns, np.arange(layout.traces) / density if density > 1e-6 else None, None, options, notes)
    return Traces("<", f"GSSI DZT, {bits}-bit samples, antenna {_antenna(head)}", columns, stacked=True)


def _pulse_ekko(name: str, handle: Any, options: Options, notes: list[str]) -> Traces:
    """Each trace starts with 25 floats and a comment."""
    keys = _Keywords(name, ".hd")
    _, _, own, _, _, width = struct.unpack("<6f", read_at(handle, 0, 24).ljust(24, b"\0"))
    count, encoding = keys.number("NUMBER OF PTS/TRC", own), "ieee" if width == 4 else "int16"
    layout = _layout(access.length(handle), 0, _DT1_HEADER, count, encoding, options, notes)
    raw = trace_headers.scan(handle, layout, _DT1_FIELDS)
    if (odd := np.flatnonzero(raw["samples"] != layout.count)).size:
        raise DaskseisError(
            f"traces should have {layout.count} samples, but the header of trace {odd[0] + 1} gives "
            f"{raw['samples'][odd[0]]:g}. It is damaged there, or the HD file is another's. Copy both again."
        )
    _check_total(layout, keys, "NUMBER OF TRACES", options, notes)
    columns = _columns(
        layout, (options.dt or keys.number("TOTAL TIME WINDOW") * _NANOSECOND / count), options
    )
    columns["code"] = np.where(raw["silent"] == 1, DEAD, SEISMIC)
    if options.t0 is None and keys.text.get("TIMEZERO AT POINT"):
        columns["t0"] = (1 - keys.number("TIMEZERO AT POINT")) * columns["dt"]
    stated = keys.text.get("POSITION UNITS") or "m"
    unit = METRES.get(options.units or "") or delimited.LENGTHS.get(stated.lower())
    if unit is None:
        raise DaskseisError(f"its POSITION UNITS are {stated!r}, no length that we know. Pass units=.")
    x, z = unit * raw["position"].astype(np.float64), 0.0 - unit * raw["elevation"].astype(np.float64)
    separation = unit * keys.number("ANTENNA SEPARATION") if keys.text.get("ANTENNA SEPARATION") else None
    mode = keys.text.get("SURVEY MODE") or "Reflection"
    if re.search("CMP|WARR", mode.upper()):
        notes.append(
            f"its survey mode is {mode}, so each position is taken as the separation of the antennas about "
            "x = 0. Check that the first was entered as the starting separation."
        )
        if options.trace_spacing is not None:
            x = x[0] + options.trace_spacing * np.arange(x.size)
        columns |= dict.fromkeys(SOURCE + RECEIVER, repeated(0.0, x.size)) | {"separation": x}
    elif mode.upper().startswith("REFL"):
        _on_line(columns, x, separation, options, notes, z)
    elif not options.has_geometry:
        notes.append(f"its survey mode is {mode}, so positions are unknown. Pass geometry= (or --geometry).")
    antenna = f"antenna {keys.number('NOMINAL FREQUENCY', 0):g} MHz"
    return Traces(
        "<", f"pulseEKKO DT1, {encoding} samples, {antenna}", columns, stacked="separation" in columns
    )


def _mala(name: str, handle: Any, options: Options, notes: list[str]) -> Traces:
    """Bare integers. Between boreholes, a TLF file says where the antennas were."""
    keys = _Keywords(name, ".rad")
    suffix = name.upper().removesuffix(".GZ")[-3:]
    encoding = "int32" if suffix == "RD7" else "int16"
    count = options.samples or keys.number("SAMPLES")
    layout = _layout(access.length(handle), 0, 0, count, encoding, options, notes)
    _check_total(layout, keys, "LAST TRACE", options, notes)
    dt = options.dt or 1e-6 / (keys.number("FREQUENCY") or np.inf)  # It is in megahertz.
    window = keys.number("TIMEWINDOW", 0) * _NANOSECOND
    if options.dt is None and window and dt and abs(window / dt - count) > 2:
        notes.append(
            f"its FREQUENCY gives {dt / _NANOSECOND:.5g} ns between samples, which is used, and its "
            f"TIMEWINDOW {window / count / _NANOSECOND:.5g} ns. Pass dt= (or --dt) to choose."
        )
    columns = _columns(layout, dt, options)
    description = f"MALA {suffix}, {encoding} samples, antenna {keys.text.get('ANTENNAS') or 'unnamed'}"
    if _beside(name, (".tlf",)):
        columns |= _between_holes(_sidecar(name, ".tlf"), layout.traces, options, notes)
        return Traces("<", description, columns, {"trace": np.arange(1, layout.traces + 1)})
    step = keys.number("DISTANCE INTERVAL", 0) if keys.number("DISTANCE FLAG", 1) else 0
    x = keys.number("START POSITION", 0) + step * np.arange(layout.traces) if step else None
    _on_line(columns, x, keys.number("ANTENNA SEPARATION", 0) or None, options, notes)
    return Traces("<", description, columns, stacked=True)


def _between_holes(lines: list[str], size: int, options: Options, notes: list[str]) -> Columns:
    """A TLF line is a pass: first and last trace, the moving antenna's two depths, and the fixed one's."""
    record, channel = np.zeros(size, int), np.zeros(size, int)
    depths = np.full((2, size), np.nan)
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.lstrip()[0] == "#":
            continue
        try:
            first, last, start, stop, fixed = (float(word.replace(",", ".")) for word in line.split())
            rows = np.arange(max(int(first), 0), min(int(last) + 1, size))
        except ValueError, OverflowError:
            raise DaskseisError(f"line {number} of its TLF file is not five numbers. Correct it.") from None
        depths[0, rows], depths[1, rows] = (
            fixed,
            start + (stop - start) * (rows - first) / max(last - first, 1),
        )
        record[rows] = record.max() + 1
        channel[rows] = np.arange(1, rows.size + 1)[:: 1 if stop >= start else -1]
    if (loose := record == 0).any():
        notes.append(
            f"its TLF file leaves out {loose.sum()} traces, which become a last shot with no position."
        )
        record[loose], channel[loose] = record.max() + 1, np.arange(1, loose.sum() + 1)
    apart = options.antenna_separation
    if apart is None and not options.has_geometry:
        notes.append(
            "its TLF file gives depths down two holes, but not where the holes are. Pass their distance as "
            "antenna_separation= (or --antenna-separation), or geometry= (or --geometry)."
        )
    plan = (np.nan,) * 4 if apart is None else (0.0, 0.0, apart, 0.0)
    names = (*SOURCE[:2], *RECEIVER[:2])
    return {name: repeated(value, size) for name, value in zip(names, plan, strict=True)} | {
        "record": record,
        "channel": channel,
        "source_z": depths[0],
        "receiver_z": depths[1],
        "source_depth": depths[0],
        "receiver_depth": depths[1],
    }

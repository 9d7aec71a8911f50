"""Reading SEG-Y and SU: from trace headers to times, kinds of trace, and record numbers."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from daskseis.errors import DaskseisError
from daskseis.io.access import File, length, read_at
from daskseis.io.samples import ENCODINGS, WIDTHS
from daskseis.io.segy import (
    coordinates,
    depth,
    file_layout,
    passcal,
    text_header,
    trace_extent,
    trace_headers,
    validation,
)
from daskseis.io.segy.trace_extent import Layout
from daskseis.io.segy.trace_headers import EXTENSION, FIELDS
from daskseis.io.traces import (
    AUXILIARY_CODES,
    DEAD_CODES,
    METRES,
    PADDING,
    Columns,
    Options,
    Traces,
    is_constant,
    is_zero,
    listed,
    repeated,
    short,
)
from daskseis.survey import RECEIVER, SOURCE

_LAYOUTS = {"SEG-Y": file_layout.segy, "SU": file_layout.su, "PASSCAL": passcal.layout}
# Intervals of common recorders, by the whole microseconds that SEG-Y leaves of them.
_ROUNDED = {15: 15.625, 21: 20.8333, 31: 31.25, 41: 41.6667, 42: 41.6667, 62: 62.5, 63: 62.5}
# A depth step under this many metres or feet is no seismic one: its field was not in thousandths.
_FINEST_STEP = 1 / 10
_NOT_IN_SU = ("cdp_x", "cdp_y", "time_scalar", "weighting")
# Fields that become coordinates too when `headers` names them.
_LOADED = ("cdp", "fold", "offset", "inline", "crossline", "source_station", "receiver_station")


def read(file: File, kind: str, options: Options, notes: list[str]) -> Traces:
    """The traces of a SEG-Y, SU or PASSCAL file. Doubts are added to `notes`."""
    options = dataclasses.replace(options, headers=trace_headers.spelled_out(options.headers))
    with file.open() as handle:
        layout = _LAYOUTS[kind](handle, length(handle), options, notes)
        kept = text_header.read(layout.text)
        if kept.get("image") == "section":
            options = dataclasses.replace(
                options, headers={depth.ALONG: trace_headers.ALONG, **options.headers}
            )
        raw, extras = _scan(handle, layout, options)
        if layout.starts is None and not options.samples and not is_constant(raw["count"]):
            counts = raw["count"]
            if (revised := _recheck_lengths(handle, layout, counts, options, notes)) is not layout:
                layout = revised
                raw, extras = _scan(handle, layout, options)
            elif counts[0] == 0 and (junk := (counts != 0) & (counts != layout.count)).any():
                raw = {name: np.where(junk, 0, column) for name, column in raw.items()}
        size, width = layout.traces, WIDTHS[layout.encoding]
        if layout.starts is None or layout.counts is None:
            stride, counts = layout.size(layout.count), repeated(layout.count, size)
            starts = np.arange(
                layout.first + layout.header, layout.first + size * stride, stride, dtype=np.int64
            )
        else:
            starts, counts = layout.starts[1:] - layout.counts * width, layout.counts
        if options.sample_format is None and width == 4 and "int" not in layout.encoding:
            validation.check_samples(handle, layout, starts, counts, notes)
        validation.mark_padding(handle, layout, raw, starts, counts, notes)
        own_axis = validation.su_axis(handle, layout) if kind == "SU" else None
        triggered = passcal.start_time(handle, layout.order) if kind == "PASSCAL" else None

    code = raw["code"]
    used = repeated(~np.isin(short(code), (*DEAD_CODES, *AUXILIARY_CODES, PADDING)), size)
    used = used if short(used).any() else repeated(True, size)
    if kind == "PASSCAL":
        raw["interval"] = repeated(layout.interval, size)
    if validation.sample_axis(code, layout, options, notes) == "depth":
        kept["sample_axis"] = "depth"
        axis = _depth_axis(raw, used, layout, own_axis, options, notes)
    else:
        kept.pop("image", None)
        if own_axis is not None:
            validation.check_su_step(own_axis[1], raw["interval"][used.argmax()], options, notes)
        axis = {
            "dt": _interval(raw, used, layout, options, notes),
            "t0": _start_time(raw, layout, options, notes),
        }
    if triggered and options.t0 is None and is_zero(raw["delay"]):
        axis["t0"] = repeated(triggered, size)
        notes.append("its delay is zero, so the start is counted from its trigger time. t0= overrides that.")
    lost = validation.question_floats(raw, layout, options, notes)
    columns = axis | {
        "start": starts,
        "count": counts,
        "encoding": repeated(ENCODINGS.index(layout.encoding), size),
        "gain": _gain(raw["weighting"], layout),
        "code": code,
        "channel": raw["channel"],
    }
    for name in ("source_station", "receiver_station"):
        columns[name] = repeated(np.nan, size) if is_zero(raw[name]) else raw[name]
    positions, stacked = coordinates.positions(raw, used, layout, options, notes)
    unknown = [
        name for name in SOURCE + RECEIVER if ("elevations" if "_z" in name else "coordinates") in lost
    ]
    positions |= dict.fromkeys(unknown, repeated(np.nan, size))
    if stacked:
        columns["record"] = _section_numbers(raw)
        if layout.revision is not None and not is_zero(raw["inline"]) and not is_zero(raw["crossline"]):
            extras = {"inline": raw["inline"], "crossline": raw["crossline"]} | extras
    else:
        columns["record"] = _records(raw, layout, bool(np.isnan(short(positions["source_x"])).all()), notes)
    name = kind if layout.revision is None else f"SEG-Y revision {layout.revision}"
    description = f"{name}, {'big' if layout.order == '>' else 'little'}-endian, {layout.encoding} samples"
    return Traces(layout.order, description, columns | positions, extras, stacked, attrs=kept)


def _scan(handle: Any, layout: Layout, options: Options) -> tuple[Columns, Columns]:
    """The fields that we interpret, with Extension 1's as ``wide NAME``, and those to load as they are."""
    given = {name: trace_headers.parse(name, at, layout.header) for name, at in options.headers.items()}
    fields = FIELDS | dict.fromkeys(_NOT_IN_SU if layout.revision is None else ()) | given
    if trace_extent.has_extension(read_at(handle, layout.first, 480), layout):
        fields |= {f"wide {name}": at for name, at in EXTENSION.items() if name not in given}
    raw = trace_headers.scan(handle, layout, {name: at for name, at in fields.items() if at is not None})
    extras = {name: raw[name] for name in given if name in raw and (name not in FIELDS or name in _LOADED)}
    raw = dict.fromkeys(FIELDS, repeated(np.int32(0), layout.traces)) | raw
    for name in ("record", "cdp", "count", "interval"):
        if (wide := raw.pop(f"wide {name}", None)) is not None and not is_zero(wide):
            raw[name] = np.where(wide != 0, wide, raw[name])
    for name in ("record", "channel", "code"):
        if raw[name].dtype.kind == "f":
            if not (np.abs(raw[name]) < 2**53).all() or (raw[name] % 1).any():
                raise DaskseisError(f"headers: the values of {name!r} are not whole numbers. Check its type.")
            raw[name] = raw[name].astype(np.int64)
    return raw, extras


def _recheck_lengths(
    handle: Any, layout: Layout, counts: np.ndarray, options: Options, notes: list[str]
) -> Layout:
    """The layout of a file that should hold equal traces, but whose trace headers give several lengths."""
    unlike = (counts != counts[0]) & (counts != layout.count)
    odd = np.flatnonzero(unlike & (counts != 0))
    if odd.size == 0:
        return layout
    walked, stop = trace_extent.walk(handle, layout)
    if walked.starts is not None and stop == layout.end:
        return walked
    trace_extent.second_file(handle, layout.first + int(unlike.argmax()) * layout.size(layout.count))
    found = f"traces should have {layout.count} samples, but the header of trace {odd[0] + 1} gives "
    found += str(counts[odd[0]])
    found += f", and {odd.size - 1} more differ" * (odd.size > 1)
    sound = int(unlike.argmax()) - 1  # The trace before the first strange header may hold the damage.
    if counts[0] == 0:
        notes.append(f"{found}. Those headers are taken as blank, like the first.")
    elif odd.size == 1 and not (options.salvage and odd[0] == counts.size - 1):
        notes.append(f"{found}. Taking {layout.count}, which fits the file.")
    elif options.salvage and sound > 0:
        notes.append(f"{found}: it is damaged there, so only the first {sound} traces are kept.")
        return dataclasses.replace(layout, traces=sound)
    else:
        raise DaskseisError(
            f"{found}: the file is damaged by byte "
            f"{layout.first + (sound + 1) * layout.size(layout.count)}, or its sample count or format is "
            "wrong. Copy it again in binary mode, or pass samples= or sample_format="
            + (", or salvage=True (or --salvage) to keep the traces before it." if sound else ".")
        )
    return layout


def _gain(weighting: np.ndarray, layout: Layout) -> np.ndarray:
    """Integer samples count in units of 2 to the minus trace weighting factor."""
    exponent = short(weighting).astype(np.float64)
    applies = "int" in layout.encoding and np.abs(exponent).max() <= 64
    return repeated(2.0**-exponent if applies else 1.0, weighting.size)


def _interval(
    raw: Columns, used: np.ndarray, layout: Layout, options: Options, notes: list[str]
) -> np.ndarray:
    """Each trace's interval in seconds as the headers give it; NaN where `dt` settles a doubt."""
    own, stated = raw["interval"], layout.interval
    found = np.unique(short(own) if is_constant(own) else own[used]).astype(np.float64)
    found = found[found != 0]
    # The 16-bit fields can only approach what revision 2 states exactly.
    others = (
        found[~(np.abs(found - stated) < 1)] if 0 < stated <= 0xFFFF else found[:0] if stated else found[1:]
    )
    exact = found[0] if found.size and (not stated or found[0] % 1) else stated
    if others.size or not 1e-9 < exact < 1e9:
        if options.dt is not None:
            return repeated(np.nan, own.size)
        if stated and others.size:
            problem = (
                f"is {stated / 1000:g} ms in the file header and {listed(others / 1000)} ms in the traces"
            )
        else:
            problem = (
                f"differs between traces: {listed(found / 1000)} ms"
                if others.size
                else "is not set in any header"
            )
        raise DaskseisError(f"the sample interval {problem}. Pass dt= (or --dt), in seconds, to choose.")
    if 0x7FFF < exact <= 0xFFFF and exact % 100 and options.dt is None:
        problem = (
            f"the sample interval is {exact - 2**16:g} microseconds if its field is signed, and {exact:g} if "
            "not. Pass dt= (or --dt), in seconds, to choose."
        )
        if (2**16 - exact) % 5 == 0:  # Only the negative one is a round number.
            raise DaskseisError(problem)
        notes.append(problem)
    if exact in _ROUNDED and options.dt is None:
        true = _ROUNDED[int(exact)]
        notes.append(
            f"the sample interval of {exact:g} microseconds may be {true:g} cut to a whole number. "
            f"If so, pass dt={true / 1e6:g} (or --dt)."
        )
    if is_constant(own) or used.all():
        return repeated(exact / 1e6, own.size)
    return np.where(np.isin(raw["code"], AUXILIARY_CODES) & (own != 0) & ~used, own, exact) / 1e6


def _depth_axis(
    raw: Columns,
    used: np.ndarray,
    layout: Layout,
    own: tuple[float, float] | None,
    options: Options,
    notes: list[str],
) -> Columns:
    """The columns ``dt`` and ``t0`` in metres. By custom, a millisecond stands for one unit of length."""
    unit = METRES.get(options.units or "", METRES["ft" if layout.feet else "m"])
    factor = unit * depth.METRES_PER_SECOND
    if own is not None:
        start, step = (np.array([unit * value]) for value in own)
    else:
        step = short(_interval(raw, used, layout, options, [])) * factor
        if not text_header.is_ours(layout.text):  # Revision 2 asks for whole units, which few files follow.
            step = np.where(step < _FINEST_STEP * unit, 1000 * step, step)
        start = short(_start_time(raw, layout, options, notes)) * factor
    step, start = (
        found if given is None else np.array([given])
        for given, found in ((options.dt, step), (options.t0, start))
    )
    if not text_header.is_ours(layout.text) and (options.sample_axis is None or options.dt is None):
        notes.append(
            f"its traces are in depth, and are taken to start at {start[0]:g} m in steps of {step[0]:g} m. "
            "To settle that, pass sample_axis='depth' with dt= and t0= in metres (or the same flags)."
        )
    return {"dt": repeated(step, used.size), "t0": repeated(start, used.size)}


def _start_time(raw: Columns, layout: Layout, options: Options, notes: list[str]) -> np.ndarray:
    delay, scalar = raw["delay"], short(raw["time_scalar"])
    if options.t0 is not None or is_zero(delay):
        return repeated(options.t0 or 0.0, delay.size)
    odd = ~np.isin(scalar, coordinates.SCALARS)
    # Revision 0 left these bytes free, so they may hold anything.
    applied = bool(layout.revision) or "time_scalar" in options.headers
    if odd.any():
        notes.append(
            f"the time scalar is {scalar[odd][0]}, not a power of ten, and is "
            f"{'applied' if applied else 'ignored'}. Pass t0= (or --t0) if the start time is wrong."
        )
        scalar = scalar if applied else np.where(odd, 1, scalar)
    if not applied and (stray := np.abs(scalar) > 1).any():
        # A divisor is how programs that leave the revision at 0 write parts of a millisecond.
        notes.append(
            f"bytes 215 and 216, a time scalar from revision 1 on, hold {scalar[stray][0]} in this revision "
            f"0 file, which is {'applied to' if scalar[stray][0] < 0 else 'ignored for'} the delay. Pass "
            "headers={'time_scalar': 215} (or --header time_scalar=215) to apply it, or None to ignore it."
        )
        scalar = np.minimum(scalar, 1)
    return repeated(coordinates.scaled(delay, scalar) / 1000, delay.size)


def _section_numbers(raw: Columns) -> np.ndarray:
    """What numbers the traces of a section: record or CDP numbers if they can, and otherwise their order."""
    for name in ("record", "cdp"):
        if not is_zero(raw[name]) and coordinates.all_differ(raw[name]):
            return raw[name]
    return np.arange(1, raw["record"].size + 1)


def _records(raw: Columns, layout: Layout, unplaced: bool, notes: list[str]) -> np.ndarray:
    """Field record numbers, or what stands in for them. Zeros leave it to the source positions."""
    record, station, channel = raw["record"], raw["source_station"], raw["channel"]
    if not is_zero(record):
        return record
    advice = "Pass headers={'record': BYTE} (or --header record=BYTE) if that is wrong."
    if (
        not is_zero(station)
        and station.dtype.kind != "f"
        and np.unique(station).size <= max(1, station.size // 2)
    ):
        notes.append(f"its field record numbers are all zero, so source points number the shots. {advice}")
        return station
    if not unplaced or record.size == 1:
        return record
    steps = np.diff(channel.astype(np.int64))
    restarts = steps * np.sign(np.median(steps)) <= 0
    if np.median(steps) != 0 and restarts.any():
        how, record = "a shot starts wherever the channels start again", np.cumsum([1, *restarts])
    elif 1 < layout.ensemble < record.size and record.size % layout.ensemble == 0:
        how, record = (
            f"each {layout.ensemble} traces make a shot",
            1 + np.arange(record.size) // layout.ensemble,
        )
    else:
        how = "all its traces make one shot"
    notes.append(f"it has neither field record numbers nor source positions, so {how}. {advice}")
    return record

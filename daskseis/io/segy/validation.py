"""Questioning SEG-Y and SU files: values that cannot be right, and traces that are not in time."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from daskseis.errors import DaskseisError
from daskseis.io.access import read_at
from daskseis.io.segy import text_header
from daskseis.io.segy.coordinates import EARTH, scaled
from daskseis.io.segy.trace_extent import HEADER, Layout, number_at
from daskseis.io.segy.trace_headers import GROUPS
from daskseis.io.traces import DEPTH, PADDING, Columns, Options, is_constant, is_zero, repeated, short

# Seismic Unix's code for depth, and the one that it had before it adopted revision 1.
_SU_DEPTH, _OLD_SU_DEPTH = 130, 30
# Seismic Unix's trace identification codes for what is neither time nor depth.
_NOT_TRACES = {
    **dict.fromkeys((110, 111, 112, 114, 116, 117, 118, 119, 126), "spectra"),
    **dict.fromkeys((113, 115), "pairs of numbers (complex traces)"),
    121: "in wavenumber and time",
    122: "in wavenumber and frequency",
    127: "cepstra",
    **dict.fromkeys((201, 202), "packed by supack"),
}
_SAYS_DEPTH = re.compile(
    r"\b(DEPTH[ _-]+(DOMAIN|MIGRAT\w+|SECTION|IMAGE|STACK|CONVER\w+|VOLUME|STEP|SAMPL\w+|INCREMENT)"
    r"|FREQUENCY[ _-]+DOMAIN|(AMPLITUDE|POWER|PHASE) SPECTR(UM|A)"
    r"|PSDM|PRESDM|(DOMAIN|AXIS|DATA TYPE)\W{1,30}DEPTH"
    r"|SAMPL\w+ (INTERVAL|RATE|INCREMENT)[ .:=]{1,30}\d[\d.]* ?(M|FT|FEET|MET(ER|RE)S?))\b"
)
_AXIS_OPTION = "Pass sample_axis='time' or 'depth' (or --sample-axis) to settle it."
# The bits of a float from a hundredth to 1e8, which holds for IBM's from a sixteenth to 1e7 too.
_FLOAT_BITS = np.array([1 / 100, 1e8], np.float32).view(np.int32)
# The deepest borehole, in metres.
_DEEPEST = 13_000


def sample_axis(code: np.ndarray, layout: Layout, options: Options, notes: list[str]) -> str:
    """Whether the traces are in "time" or "depth". Any other kind is refused."""
    if options.sample_axis is not None:
        return options.sample_axis
    codes = short(code)
    for found in np.unique(codes[codes > DEPTH]).tolist():
        if found in _NOT_TRACES:
            raise DaskseisError(
                f"its traces are {_NOT_TRACES[found]}, by Seismic Unix's identification code {found}, and "
                "not samples in time. Transform them back; or, if the code is wrong, pass "
                "sample_axis='time' (or --sample-axis time)."
            )
    if text_header.DEPTH_MARK in layout.text:
        return "depth"
    if np.isin(codes, (DEPTH, _SU_DEPTH, *[_OLD_SU_DEPTH] * (layout.revision is None))).any():
        return "depth"
    if not text_header.is_ours(layout.text) and (said := _SAYS_DEPTH.search(layout.text.upper())):
        notes.append(
            f"its text header says {said[0]!r}, so it may be in depth or frequency, but it is read as time. "
            f"{_AXIS_OPTION}"
        )
    return "time"


def su_axis(handle: Any, layout: Layout) -> tuple[float, float] | None:
    """SU's own start and step of the samples (f1, d1), which it sets for what is not in time."""
    if layout.revision is not None:
        return None
    step, start = (
        number_at(read_at(handle, layout.first, HEADER), layout.order, at, "f") for at in (181, 185)
    )
    if not (1e-12 < step < 1e6 and abs(start) < 1e9):
        return None
    return float(str(np.float32(start))), float(str(np.float32(step)))


def check_su_step(step: float, microseconds: float, options: Options, notes: list[str]) -> None:
    """Question an SU file in time whose d1 is not its dt."""
    if options.dt is not None or options.sample_axis is not None or abs(step * 1e6 - microseconds) < 1:
        return
    if not microseconds:
        raise DaskseisError(
            f"the sample interval is not set, but d1 is {step:g}, as in SU files that are in depth or "
            "frequency. Pass sample_axis='depth' (or --sample-axis depth); for time, pass dt= (or --dt)."
        )
    notes.append(
        f"its d1 is {step:g}, unlike its sample interval of {microseconds / 1e6:g} s, so it may be in depth "
        f"or frequency, but it is read as time. {_AXIS_OPTION}"
    )


def mark_padding(
    handle: Any, layout: Layout, raw: Columns, starts: np.ndarray, counts: np.ndarray, notes: list[str]
) -> None:
    """Give the code `PADDING` to traces that are nothing but zero bytes, among others that have headers."""
    telling = [name for name in ("count", "record", "channel", "cdp") if not is_constant(raw[name])]
    if not telling or any(raw[name].all() for name in telling):
        return
    rows = np.flatnonzero(raw[telling[0]] == 0)
    for column in raw.values():
        rows = rows[column[rows] == 0]
    if not 0 < rows.size < starts.size // 2 + 1 or (rows.tolist() == [0] and is_zero(raw["count"])):
        return
    empty = [i for i in rows if not any(read_at(handle, starts[i] - layout.header, layout.size(counts[i])))]
    if empty:
        raw["code"] = raw["code"].copy()
        raw["code"][empty] = PADDING
        notes.append(
            f"{len(empty)} traces are nothing but zero bytes, headers too, and are left out as padding; the "
            f"first is trace {empty[0] + 1}."
        )
    if (blank := np.setdiff1d(rows, empty)).size:
        notes.append(
            f"{blank.size} traces have samples but a blank header, so their record, channel and position "
            f"are taken as zero; the first is trace {blank[0] + 1}."
        )


def _as_floats(columns: list[np.ndarray]) -> np.ndarray | None:
    """The integers that are not zero, if every one of them has the bits of an ordinary float."""
    if any(column.dtype != np.int32 for column in columns):
        return None
    for some in (slice(1), slice(None)):  # The first trace nearly always settles it.
        words = np.concatenate([short(column)[some] for column in columns])
        words = words[words != 0]
        if ((words & 0x7FFFFFFF < _FLOAT_BITS[0]) | (words & 0x7FFFFFFF > _FLOAT_BITS[1])).any():
            return None
    return words if words.size else None


def question_floats(raw: Columns, layout: Layout, options: Options, notes: list[str]) -> list[str]:
    """Find floats in integer fields. Those that cannot be integers become zero; give their groups."""
    lost = []
    groups = {name: GROUPS[name] for name in ("coordinates", "elevations")}
    groups |= {name: (name,) for name in ("record", "channel", "offset")}
    for group, members in groups.items() if not text_header.is_ours(layout.text) else ():
        # Sources, receivers and midpoints may each have been written in their own way.
        sets = [members[at : at + 2] for at in range(0, len(members), 2)]
        sets = sets if group == "coordinates" else [(member,) for member in members]
        for names in (each for each in sets if not set(each) & set(options.headers)):
            if (words := _as_floats([raw[name] for name in names])) is None:
                continue
            value = float(words[:1].view(np.float32)[0])
            scalar, limit = (
                ("coordinate_scalar", EARTH) if len(names) == 2 else ("elevation_scalar", _DEEPEST)
            )
            if group not in GROUPS and (words.view(np.float32) % 1).any() and group != "offset":
                continue
            absurd = group in GROUPS and abs(scaled(words[:1], raw[scalar][:1])[0]) > limit
            if absurd:
                raw |= dict.fromkeys(names, repeated(np.int32(0), raw[names[0]].size))
            if group not in lost and not (options.has_geometry and group in GROUPS):
                notes.append(
                    f"its {names[0]} of {words[0]} looks like a float ({value:.8g}) in a field for integers"
                    + (f", so its {group} are unknown" if absurd else "")
                    + f". Pass headers={{'{group}': 'ieee'}} (or --header {group}=ieee); or 'ibm', or "
                    "'int32' if they are integers after all."
                )
            if absurd and group not in lost:
                lost.append(group)
            elif not absurd:
                break
    return lost


def check_samples(
    handle: Any, layout: Layout, starts: np.ndarray, counts: np.ndarray, notes: list[str]
) -> None:
    """Look at a few traces for signs that the format code is wrong."""
    some = np.unique(np.linspace(0, starts.size - 1, 8).astype(int))
    raw = b"".join(read_at(handle, int(starts[i]), 4 * min(int(counts[i]), 4096)) for i in some)
    words = np.frombuffer(raw, f"{layout.order}u4").astype(np.uint32)
    if layout.encoding == "gain":
        if (words >> 24).any():
            raise DaskseisError(
                "its samples are labelled fixed point with gain (format 4), but lack that format's zero "
                "byte. Pass sample_format= (or --sample-format); ieee and ibm are the likely ones."
            )
        notes.append(
            "its samples are in the obsolete format 4, whose use varies. Each is read as a 16-bit integer "
            "times 2 to the minus gain byte; check the amplitudes. sample_format='gain' confirms it."
        )
        return
    if look_like_integers(words):
        notes.append(
            "its samples should be floats but look like integers, and are read as floats. Pass "
            "sample_format='int32' (or --sample-format int32) to read them as integers."
        )
        return
    words = np.unique(words[words & 0xFFFFFF != 0])
    # An IBM fraction starts with a digit other than zero; in IEEE numbers those bits are zero one time in 12.
    unnormalised = np.count_nonzero(words & 0xF00000 == 0)
    if layout.encoding == "ibm" and unnormalised > max(1, words.size / 100):
        notes.append(
            "its samples are labelled IBM but look like IEEE floats, and are read as labelled. "
            "Pass sample_format='ieee' or 'ibm' (or --sample-format) to settle it."
        )
    varied = words.size > 500 and np.unique(words >> 24).size > 4
    if layout.encoding == "ieee" and varied and unnormalised == 0:
        notes.append(
            "its samples should be IEEE floats but look like IBM, and are read as IEEE. "
            "Pass sample_format='ibm' or 'ieee' (or --sample-format) to settle it."
        )


def look_like_integers(words: np.ndarray) -> bool:
    """Whether all samples are under 2**27 as integers. As floats they would be under 1e-33, or over 1e33."""
    values = words.astype(np.uint32).view(np.int32).astype(np.int64)
    return bool(np.unique(values).size > 2 and np.abs(values).max() < 2**27)

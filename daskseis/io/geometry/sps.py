"""Shell Processing Support files: source points (S), receiver points (R) and their relations (X)."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from daskseis.errors import DaskseisError, warn
from daskseis.io.traces import METRES, Columns, listed
from daskseis.survey import RECEIVER, SOURCE

# First and last column of each field, in revision 2.1 and in the layout of 1990 that came before it.
_PLACE = {"x": (47, 55), "y": (56, 65), "elevation": (66, 71)}
_POINTS = (
    {"line": (2, 11), "point": (12, 21), "blank": (22, 22), "index": (24, 24), "depth": (31, 34), **_PLACE},
    {"line": (2, 17), "point": (18, 25), "index": (26, 26), "depth": (33, 36), **_PLACE},
)
_RELATION = (
    "record",
    "line",
    "point",
    "index",
    "first",
    "last",
    "step",
    "receiver_line",
    "from",
    "to",
    "receiver_index",
)
_RELATIONS = tuple(
    dict(zip(_RELATION, spans, strict=True))
    for spans in (
        (
            (8, 15),
            (18, 27),
            (28, 37),
            (38, 38),
            (39, 43),
            (44, 48),
            (49, 49),
            (50, 59),
            (60, 69),
            (70, 79),
            (80, 80),
        ),
        (
            (8, 11),
            (14, 29),
            (30, 37),
            (38, 38),
            (39, 42),
            (43, 46),
            (47, 47),
            (48, 63),
            (64, 71),
            (72, 79),
            (80, 80),
        ),
    )
)
_DEFAULTS = {"index": 1.0, "receiver_index": 1.0, "step": 1.0, "depth": 0.0, "elevation": 0.0}
_KEY = ["line", "point", "index"]


def is_sps(lines: list[str]) -> bool:
    """Whether lines are SPS: long records that all start with S, R or X, after any headers."""
    records = [line for line in lines[:2000] if line.strip() and line[0] not in "HC#"]
    fixed = sum(
        line[0] in "SRX" and len(line.rstrip()) >= 62 and "  " in line and not re.search("[,;\t]", line)
        for line in records
    )
    return bool(records) and (fixed > 0.8 * len(records) or (fixed > 0 and lines[0].startswith("H00")))


def _value(field: str, text: str) -> Any:
    if field == "blank":
        if text:
            raise ValueError
        return 0
    if field.endswith("line"):  # A name, or a number that other files may write with decimals.
        return f"{float(text):.2f}" if re.fullmatch(r"-?\d+\.?\d*", text) else text
    value = float(text) if text or field not in _DEFAULTS else _DEFAULTS[field]
    if not abs(value) < 1e12:
        raise ValueError
    return value


class _MisfitError(Exception):
    """A record that does not fit a layout: line, first and last column, and field. Later ones sort higher."""


def _row(number: int, line: str, layout: dict[str, tuple[int, int]]) -> dict[str, Any]:
    row = {}
    for field, (first, last) in layout.items():
        cut = first <= len(line) < last and field in ("y", "elevation", "to")
        try:
            row[field] = _value(field, "cut" if cut else line[first - 1 : last].strip())
        except ValueError:
            raise _MisfitError(number, first, last, field.replace("_", " ")) from None
    if "step" in layout and not _is_sound(row):
        raise _MisfitError(number, layout["first"][0], layout["step"][1], "channel range")
    return row


def _records(name: str, lines: list[str], kind: str) -> pd.DataFrame | None:
    """The records of one kind, in whichever layout they all fit."""
    records = [(number, line) for number, line in enumerate(lines, 1) if line.startswith(kind)]
    if not records:
        return None
    layouts = list(_RELATIONS if kind == "X" else _POINTS)
    if any(line.startswith("H00") and "2.1" in line for line in lines[:50]):  # No gap is needed to tell.
        layouts.append({field: span for field, span in layouts[0].items() if field != "blank"})
    failures = []
    for layout in layouts:
        try:
            frame = pd.DataFrame([_row(number, line, layout) for number, line in records])
        except _MisfitError as misfit:
            failures.append(misfit.args)
            continue
        frame = frame.assign(file=name, number=[number for number, _ in records])
        return frame if kind == "X" else _in_metres(frame, name, lines)
    number, first, last, field = max(failures)
    raise DaskseisError(
        f"{name}, line {number}: SPS columns {first} to {last} should give the {field}, but hold "
        f"{lines[number - 1][first - 1 : last]!r}. Check that the file is whole, and no column has shifted."
    )


def _is_sound(row: dict[str, Any]) -> bool:
    whole = all(row[field] % 1 == 0 for field in ("record", "first", "last"))
    return (
        whole and 0 <= row["first"] <= row["last"] and (row["last"] - row["first"]) % max(row["step"], 1) == 0
    )


def _in_metres(points: pd.DataFrame, name: str, lines: list[str]) -> pd.DataFrame:
    """Header H201 gives metres per grid unit, and H20 the unit's name."""
    unit = " ".join(line[32:] for line in lines if line.startswith("H20 ")).lower()
    factors = re.findall(r"\d*\.\d+", " ".join(line[32:] for line in lines if line.startswith("H201")))
    if re.search("degree|arc", unit):
        raise DaskseisError(
            f"{name}: its grid unit is {unit.strip()!r}. Project the positions to metres first."
        )
    factor = (
        METRES["usft" if re.search(r"\bus\b|u\.s|americ|survey", unit) else "ft"]
        if re.search("f(ee|oo)?t", unit)
        else 1.0
    )
    factor = float(factors[0]) if factors and float(factors[0]) not in (0, 1) else factor
    if factor != 1:
        warn(
            f"{name}: its grid unit is {factor:.6g} m; elevations and depths are taken to be in that unit "
            "too."
        )
    return points.assign(
        x=points["x"] * factor,
        y=points["y"] * factor,
        z=(points["depth"] - points["elevation"]) * factor + 0.0,
    )


def _locate(points: pd.DataFrame, line: np.ndarray, point: np.ndarray, index: np.ndarray) -> np.ndarray:
    """(x, y, z) of each point asked for; NaN for one that is not listed."""
    points = points.assign(point=points["point"].round(2)).drop_duplicates([*_KEY, "x", "y", "z"])
    if (twice := points[points.duplicated(_KEY)]).size:
        row = twice.iloc[0]
        raise DaskseisError(
            f"{row['file']}, line {row['number']}: point {row['point']:g} of line {row['line']} is listed "
            "again, at another place. Remove one, or give it its own point index."
        )
    found = pd.MultiIndex.from_frame(points[_KEY]).get_indexer(
        pd.MultiIndex.from_arrays([line, point.round(2), index])
    )
    return np.where(found[:, np.newaxis] >= 0, points[["x", "y", "z"]].to_numpy()[found], np.nan)


def positions(files: Sequence[tuple[str, list[str]]], record: np.ndarray, channel: np.ndarray) -> Columns:
    """The six positions of each trace; NaN where the files do not cover it."""
    frames = {}
    for kind, what in (("S", "source point"), ("R", "receiver point"), ("X", "relation")):
        parts = [part for name, lines in files if (part := _records(name, lines, kind)) is not None]
        if not parts:
            raise DaskseisError(
                f"{listed(name for name, _ in files)}: no {what} ({kind}) records. SPS geometry needs its "
                "S, R and X files."
            )
        frames[kind] = pd.concat(parts, ignore_index=True)
    relations = frames["X"][frames["X"]["record"].isin(np.unique(record))].drop_duplicates(list(_RELATION))
    if relations.empty:
        raise DaskseisError(
            f"{frames['X']['file'][0]} relates records {listed(frames['X']['record'].unique().tolist())}, "
            f"but the survey has {listed(np.unique(record))}. Check that they belong together, or see "
            "headers=."
        )
    x = {field: relations[field].to_numpy() for field in relations}
    # Each trace is matched against its own record's relations, so that a wild channel range costs nothing.
    order = np.argsort(record, kind="stable")
    bounds = [np.searchsorted(record[order], x["record"], side) for side in ("left", "right")]
    relation = np.full(record.size, -1)
    for i, (start, stop) in enumerate(zip(*bounds, strict=True)):
        rows = order[start:stop]
        along = channel[rows] - x["first"][i]
        rows = rows[(along >= 0) & (channel[rows] <= x["last"][i]) & (along % max(x["step"][i], 1) == 0)]
        if (relation[rows] >= 0).any():
            raise DaskseisError(
                f"{x['file'][i]}, line {x['number'][i]}: channels of record {x['record'][i]:.0f} are "
                "related a second time. Keep the relations that belong to these files."
            )
        relation[rows] = i
    x = {field: values[relation] for field, values in x.items()}
    share = (channel - x["first"]) / np.maximum(x["last"] - x["first"], 1)
    source = _locate(frames["S"], x["line"], x["point"], x["index"])
    receiver = _locate(
        frames["R"], x["receiver_line"], x["from"] + share * (x["to"] - x["from"]), x["receiver_index"]
    )
    found = np.where(relation[:, np.newaxis] >= 0, np.hstack([source, receiver]), np.nan)
    return dict(zip(SOURCE + RECEIVER, np.ascontiguousarray(found.T), strict=True))

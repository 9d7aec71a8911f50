"""What the columns of a station table mean, whatever they are called."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from daskseis.errors import DaskseisError
from daskseis.io import delimited
from daskseis.io.delimited import Row
from daskseis.io.traces import METRES, Columns, listed

_PLACE = {
    "x": "x easting east xcoord xcoordinate utmx utme utmeasting",
    "y": "y northing north ycoord ycoordinate utmy utmn utmnorthing",
    "z": "z",
    "elevation": "elevation elev altitude height topography topo",
    "depth": "depth holedepth burial",
}
_ENDS = {
    "source": ("source", "shot", "src", "s"),
    "receiver": ("receiver", "geophone", "group", "rec", "r", "g"),
}
_SPELLINGS = {
    **_PLACE,
    **{
        f"{end}_{name}": " ".join(prefix + word for prefix in prefixes for word in words.split())
        for end, prefixes in _ENDS.items()
        for name, words in _PLACE.items()
    },
    "file": "file filename",
    "shot": "shot source",
    "record": "record ffid fieldrecord fldr",
    "receiver": "receiver geophone",
    "channel": "channel chan ch tracf trace",
    "station": "station point stn peg",
    "source_station": "sourcestation shotstation shotpoint sourcepoint sp",
    "receiver_station": "receiverstation receiverpoint geophonestation",
    "first_station": "firststation firstgeophone firstreceiver",
    "is_receiver": "isreceiver isgeophone",
    "kind": "kind type",
    "t0": "t0 starttime timeoffirstsample",
    "angle": "lon long longitude lat latitude",
}
_NAMES = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_LENGTHS = (
    METRES
    | dict.fromkeys(("metres", "meters", "metre", "meter", "masl"), 1.0)
    | {"feet": 0.3048, "ftus": METRES["usft"]}
)
_TIMES = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6}
_TEXT = ("file", "kind")
_FLAGS = {"true": "1", "yes": "1", "y": "1", "false": "0", "no": "0", "n": "0"}
Meaning = tuple[str | None, str]
ColumnNames = str | Sequence[str] | Mapping[str, str] | None


@dataclass(frozen=True)
class Table:
    """A station table with standard column names, in metres and seconds. `lines` numbers its rows."""

    name: str
    columns: Columns
    lines: np.ndarray

    def rows(self, chosen: np.ndarray) -> Table:
        """Some of the rows."""
        return Table(self.name, {key: c[chosen] for key, c in self.columns.items()}, self.lines[chosen])


def _meaning(label: str) -> Meaning:
    """The standard name and the unit in a label such as ``Easting (ft)``, ``shot no.`` or ``x_m``."""
    label = label.casefold()
    bracketed = re.search(r"[(\[]([^)\]]*)[)\]]", label)
    unit = re.sub(r"[\W_]", "", bracketed[1]) if bracketed else ""
    words = re.findall(r"[^\W_]+", re.sub(r"[(\[][^)\]]*[)\]]", " ", label))
    if len(words) > 1 and (words[-1] in _LENGTHS or words[-1] in _TIMES):
        unit = words.pop()
        words = words[:-1] if len(words) > 1 and words[-1] == "in" else words
    word = "".join(words)
    return _NAMES.get(word) or _NAMES.get(re.sub("(number|num|no|nr|id)$", "", word)), unit


def from_frame(frame: pd.DataFrame, names: ColumnNames, alone: bool) -> Table:
    """A DataFrame as a table."""
    frame = (
        frame.reset_index()
        if any(n is not None and n not in frame.columns for n in frame.index.names)
        else frame
    )

    def text(value: Any) -> str:
        if isinstance(value, float | np.floating):  # With an exponent, no digits look like thousands.
            return "" if np.isnan(value) else f"{value:.17e}"
        return "" if value is None or value is pd.NA else delimited.clean(str(value))

    labelled = any(isinstance(label, str) for label in frame.columns)
    rows = [Row(0, [delimited.clean(str(label)) for label in frame.columns])] if labelled else []
    rows += [Row(i, [text(value) for value in row]) for i, row in enumerate(frame.itertuples(index=False), 1)]
    return _table("the geometry DataFrame", [row for row in rows if any(row.cells)], ",", names, alone)


def from_lines(name: str, lines: list[str], names: ColumnNames, alone: bool) -> Table:
    """The lines of a text file as a table. A list of `names` overrides a header row only if it is `alone`."""
    return _table(name, *delimited.split_rows(lines), names, alone)


def _header(name: str, rows: list[Row], names: ColumnNames, alone: bool) -> tuple[list[str], list[Row]]:
    """The column labels, and the rows below them."""
    renamed = (
        {str(old).strip().casefold(): new for old, new in names.items()} if isinstance(names, Mapping) else {}
    )

    def labels(row: Row) -> list[str]:
        return [renamed.get(cell.casefold(), cell) for cell in row.cells]

    def known(row: Row) -> int:
        return len({_meaning(label)[0] for label in labels(row)} - {None})

    top = max(range(min(len(rows), 100)), key=lambda i: (known(rows[i]), i), default=None)
    listing = [part.strip() for part in names.split(",")] if isinstance(names, str) else names
    if top is not None and known(rows[top]) >= 2:
        placed = any(
            (_meaning(label)[0] or "").endswith(("x", "t0", "station")) for label in labels(rows[top])
        )
        if listing is None or isinstance(listing, Mapping) or (placed and not alone):
            return labels(rows[top]), rows[top + 1 :]
    if listing is None or isinstance(listing, Mapping):
        start = f"It starts with {listed(rows[0].cells, 8)}" if rows else "It is empty"
        raise DaskseisError(
            f"{name} has no header row with names that we know. {start}. Name its columns with columns= (or "
            "--columns), such as 'station,x,y,elevation'."
        )
    numeric = [
        not row.comment
        and 2 * sum(map(delimited.is_number, row.cells)) >= min(len(listing), max(3, len(row.cells)))
        for row in rows
    ]
    body = rows[numeric.index(True) :] if True in numeric else []
    widest = max((len(_trimmed(row.cells)) for row in body if not row.comment), default=len(listing))
    if widest > len(listing) or all(len(row.cells) < len(listing) for row in body or [Row(0, list(listing))]):
        raise DaskseisError(
            f"{name} has {widest} columns, but columns= names {len(listing)}. Name each; '-' skips one."
        )
    return [str(label) for label in listing], body


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _body(name: str, labels: list[str], rows: list[Row], separator: str) -> tuple[list[Meaning], list[Row]]:
    """What each column means, and the rows of values: no comments, units, headers or closing notes."""
    meanings = [_meaning(label) for label in labels]
    known = {meaning for meaning, _ in meanings if meaning}

    def is_header(row: Row) -> bool:
        return not any(map(delimited.is_number, row.cells)) and known <= {_meaning(c)[0] for c in row.cells}

    body = [row for row in rows if not row.comment and not is_header(row)]
    if body and not any(map(delimited.is_number, body[0].cells)):
        units = [re.sub(r"\W", "", cell.casefold()) for cell in body[0].cells]
        if any(unit in _LENGTHS or unit in _TIMES for unit in units):
            if separator == " " and len(units) != len(labels):
                raise DaskseisError(
                    f"{name}, line {body[0].line}: the units do not line up. Put them in the names: x (ft)."
                )
            units += [""] * len(labels)
            meanings, body = [(key, unit or units[i]) for i, (key, unit) in enumerate(meanings)], body[1:]
    while body and not any(map(delimited.is_number, body[-1].cells)):
        body.pop()
    if not body:
        raise DaskseisError(f"{name} has no rows of numbers. Check the file.")
    needed = max((i + 1 for i, (key, _) in enumerate(meanings) if key), default=0)
    for row in body:
        width = len(_trimmed(row.cells))
        if width > len(labels) or len(row.cells) < needed:
            raise DaskseisError(
                f"{name}, line {row.line}: {width} cells under {len(labels)} column names. Check its "
                "separators and decimal marks."
            )
    return meanings, body


def _table(name: str, rows: list[Row], separator: str, names: ColumnNames, alone: bool) -> Table:
    labels, below = _header(name, rows, names, alone)
    meanings, body = _body(name, labels, below, separator)
    used = _used_columns(name, labels, meanings)
    cells = {key: [row.cells[i] for row in body] for key, i in used.items()}
    for key in {"is_receiver", "receiver"} & set(cells):
        cells[key] = [_FLAGS.get(cell.lower(), cell) for cell in cells[key]]
    numbers = delimited.Numbers(
        [c for key, column in cells.items() if key not in _TEXT for c in column], separator
    )
    columns = {key: np.array(cells[key], object) for key in _TEXT if key in cells}
    for key in [key for key in cells if key not in _TEXT]:
        values = []
        for row, cell in zip(body, cells[key], strict=True):
            try:
                values.append(numbers.read(cell))
            except ValueError as error:
                raise DaskseisError(
                    f"{name}, line {row.line}: {labels[used[key]]} is {cell!r}, {error}."
                ) from None
        columns[key] = np.array(values) * _scale(name, key, labels[used[key]], meanings[used[key]][1])
    return Table(name, columns, np.array([row.line for row in body]))


def _used_columns(name: str, labels: list[str], meanings: list[Meaning]) -> dict[str, int]:
    used: dict[str, int] = {}
    for i, (key, _) in enumerate(meanings):
        if key in used and key != "angle":
            raise DaskseisError(
                f"{name}: columns {labels[used[key]]!r} and {labels[i]!r} both give {key}. Remove one, or "
                "rename it with columns=."
            )
        if key is not None:
            used[key] = i
    if used.pop("angle", None) is not None and not any(key.endswith("x") for key in used):
        raise DaskseisError(f"{name} gives longitude and latitude. Project them, and give x and y in metres.")
    return used


def _scale(name: str, key: str, label: str, unit: str) -> float:
    known = _TIMES if key == "t0" else _LENGTHS if key.rpartition("_")[2] in _PLACE else None
    if known is None or not unit:
        return 1.0
    if unit not in known:
        raise DaskseisError(
            f"{name}: the unit of {label!r} is not one of {listed(known, 7)}. Convert or rename it."
        )
    return known[unit]

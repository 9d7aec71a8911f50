"""What the columns of a station table mean, whatever they are called."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from daskseis.errors import DaskseisError, warn
from daskseis.io.geometry import delimited
from daskseis.io.geometry.column_names import ANGLES, PLACE, TIMES, Meaning, looks_placed, meaning
from daskseis.io.geometry.delimited import LENGTHS, Row
from daskseis.io.traces import METRES, Columns, listed

_TEXT = ("file", "kind", "units", "time", "date", "network")
_NAMED = ("station", "source_station", "receiver_station", "receiver", "channel")
_FLAGS = {"true": "1", "yes": "1", "y": "1", "false": "0", "no": "0", "n": "0"}
_LENGTH_KEYS = (*PLACE, "distance")
_SKIPPED = "-"
ColumnNames = str | Sequence[str] | Mapping[str, str] | None


@dataclass(frozen=True)
class Table:
    """A station table with standard column names, in metres and seconds. `lines` numbers its rows."""

    name: str
    columns: Columns
    lines: np.ndarray
    labels: Mapping[str, str] = field(default_factory=dict)
    """What the file calls each column."""

    def rows(self, chosen: np.ndarray) -> Table:
        """Some of the rows."""
        return replace(
            self, columns={k: c[chosen] for k, c in self.columns.items()}, lines=self.lines[chosen]
        )

    def without(self, *keys: str) -> Table:
        """The other columns."""
        return replace(self, columns={key: c for key, c in self.columns.items() if key not in keys})


def pointing_down(table: Table) -> np.ndarray | None:
    """z from whichever heights and depths a table has. The column ``down`` is z for certain."""
    has = table.columns
    if "elevation" in has or ("depth" in has and "z" not in has and "down" not in has):
        z = np.nan_to_num(has.get("depth", 0.0)) - has.get("elevation", np.zeros(table.lines.size))
        unused = ["z", "down"]
    elif "z" in has and "depth" in has:  # Beside a depth, z can only be the height of the ground.
        z, unused = np.nan_to_num(has["depth"]) - has["z"], ["down"]
    elif "down" in has:
        z, unused = has["down"], ["depth"]
    elif "z" in has:
        z, unused = has["z"], []
        if np.nan_to_num(z).any():
            warn(
                f"{table.name}: z is taken to point down. If it is height, pass "
                f"columns={{'z': 'elevation'}} (or --columns z=elevation); calling it 'depth' confirms it."
            )
    else:
        return None
    name_unused(table.name, [table.labels.get(key, key) for key in unused if key in has], "another gives z")
    return z + 0.0


def name_unused(name: str, labels: Sequence[str], why: str) -> None:
    """Say that columns which may matter are left out."""
    if labels:
        warn(
            f"{name}: column {listed(map(repr, labels), 8)} is not used; {why}. To use it, rename it with "
            f"columns={{{labels[0]!r}: ...}} (or --columns OLD=NEW); the name '-' says that it is not needed."
        )


def from_frame(
    frame: pd.DataFrame, names: ColumnNames, alone: bool, projection: Any = None, clocked: bool = False
) -> Table:
    """A DataFrame as a table."""
    frame = (
        frame.reset_index()
        if any(n is not None and n not in frame.columns for n in frame.index.names)
        else frame
    )

    def text(value: Any) -> str:
        if isinstance(value, float | np.floating):  # With an exponent, no digits look like thousands.
            return "" if np.isnan(value) else f"{value:.0f}" if value % 1 == 0 else f"{value:.17e}"
        return "" if value is None or value is pd.NA else delimited.clean(str(value))

    labelled = any(isinstance(label, str) for label in frame.columns)
    rows = [Row(0, [delimited.clean(str(label)) for label in frame.columns])] if labelled else []
    rows += [Row(i, [text(value) for value in row]) for i, row in enumerate(frame.itertuples(index=False), 1)]
    rows = [row for row in rows if any(row.cells)]
    return _table("the geometry DataFrame", rows, ",", names, alone, projection, clocked)


def from_lines(
    name: str,
    lines: list[str],
    names: ColumnNames,
    alone: bool,
    projection: Any = None,
    clocked: bool = False,
) -> Table:
    """The lines of a text file as a table. A list of `names` overrides a header row only if it is `alone`.

    `projection` turns longitude and latitude into x and y. A `clocked` table, for continuous records, may
    have times of day, and names for stations.
    """
    return _table(name, *delimited.split_rows(lines), names, alone, projection, clocked)


def _header(
    name: str, rows: list[Row], names: ColumnNames, alone: bool, clocked: bool
) -> tuple[list[str], list[Row]]:
    """The column labels, and the rows below them."""
    renamed = (
        {str(old).strip().casefold(): new for old, new in names.items()} if isinstance(names, Mapping) else {}
    )

    def labels(row: Row) -> list[str]:
        return [renamed.get(cell.casefold(), cell) for cell in row.cells]

    def known(row: Row) -> int:
        return len({meaning(label, clocked).key for label in labels(row)} - {None})

    top = max(range(min(len(rows), 100)), key=lambda i: (known(rows[i]), i), default=None)
    listing = [part.strip() for part in names.split(",")] if isinstance(names, str) else names
    if top is not None and known(rows[top]) >= 2:
        placed = any(
            (meaning(label, clocked).key or "").endswith(
                ("x", "t0", "station", "longitude", "time", "distance")
            )
            for label in labels(rows[top])
        )
        if listing is None or isinstance(listing, Mapping) or (placed and not alone):
            return labels(rows[top]), rows[top + 1 :]
    values = [row for row in rows if not row.comment]
    paired = len(values) > 1 and all(
        len(_trimmed(r.cells)) == 2 and all(map(delimited.is_number, r.cells[:2])) for r in values
    )
    if paired and not clocked and (listing is None or (not alone and len(listing) != 2)):
        warn(
            f"{name} has two columns and no header row, and is taken as a profile of x and elevation. "
            "columns='x,elevation' (or --columns) confirms it."
        )
        return ["x", "elevation"], values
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


def _body(
    name: str, labels: list[str], rows: list[Row], separator: str, clocked: bool
) -> tuple[list[Meaning], list[Row]]:
    """What each column means, and the rows of values: no comments, units, headers or closing notes."""
    meanings = [meaning(label, clocked) for label in labels]
    known = {each.key for each in meanings if each.key}

    def has_values(row: Row) -> bool:
        return any(delimited.is_number(c) or (clocked and re.search(r"\d:\d\d:\d", c)) for c in row.cells)

    def is_header(row: Row) -> bool:
        return not has_values(row) and known <= {meaning(c, clocked).key for c in row.cells}

    body = [
        row
        for row in rows
        if not (row.comment or is_header(row) or all(map(delimited.is_missing, row.cells)))
    ]
    if body and not has_values(body[0]):
        units = [re.sub(r"\W", "", cell.casefold()) for cell in body[0].cells]
        if any(unit in LENGTHS or unit in TIMES for unit in units):
            if separator == " " and len(units) != len(labels):
                raise DaskseisError(
                    f"{name}, line {body[0].line}: the units do not line up. Put them in the names: x (ft)."
                )
            units += [""] * len(labels)
            meanings, body = [m._replace(unit=m.unit or units[i]) for i, m in enumerate(meanings)], body[1:]
    while body and not has_values(body[-1]):
        body.pop()
    if not body:
        raise DaskseisError(f"{name} has no rows of numbers. Check the file.")
    needed = max((i + 1 for i, each in enumerate(meanings) if each.key and each.exact), default=0)
    for row in body:
        width = len(_trimmed(row.cells))
        if width > len(labels) or len(row.cells) < needed:
            raise DaskseisError(
                f"{name}, line {row.line}: {width} cells under {len(labels)} column names. Check its "
                "separators and decimal marks."
            )
    return meanings, body


def _table(
    name: str,
    rows: list[Row],
    separator: str,
    names: ColumnNames,
    alone: bool,
    projection: Any,
    clocked: bool,
) -> Table:
    labels, below = _header(name, rows, names, alone, clocked)
    meanings, body = _body(name, labels, below, separator, clocked)
    used = _used_columns(name, labels, meanings, body, clocked)
    cells = {key: [row.cells[i] if i < len(row.cells) else "" for row in body] for key, i in used.items()}
    for key in {"is_receiver", "receiver"} & set(cells):
        cells[key] = [_FLAGS.get(cell.lower(), cell) for cell in cells[key]]
    text = _TEXT + _NAMED * clocked
    numbers = delimited.Numbers(
        [c for key, column in cells.items() if key not in text for c in column], separator
    )
    columns = {key: np.array(cells[key], object) for key in text if key in cells}
    for key in [key for key in cells if key not in text]:
        values = []
        for row, cell in zip(body, cells[key], strict=True):
            try:
                values.append(numbers.read(cell))
            except ValueError as error:
                raise DaskseisError(
                    f"{name}, line {row.line}: {labels[used[key]]} is {cell!r}, {error}."
                ) from None
        columns[key] = np.array(values)
    table = Table(
        name, columns, np.array([row.line for row in body]), {k: labels[i] for k, i in used.items()}
    )
    notes = [" ".join(row.cells) for row in rows if row.comment or row.line < body[0].line]
    _convert(table, {key: meanings[i].unit for key, i in used.items()}, notes)
    _project(table, projection)
    if "distance" in columns and not clocked and not any(key.endswith("x") for key in columns):
        columns["x"] = columns["distance"]
    return table


def _used_columns(
    name: str, labels: list[str], meanings: list[Meaning], body: list[Row], clocked: bool
) -> dict[str, int]:
    """The column for each standard name. Others that may be positions, heights or units are named."""

    def cells(i: int) -> list[str]:
        return [row.cells[i] for row in body if i < len(row.cells) and not delimited.is_missing(row.cells[i])]

    used: dict[str, int] = {}
    for i, (key, _, exact) in enumerate(meanings):
        if key is None or not exact:
            continue
        if key in used:
            raise DaskseisError(
                f"{name}: columns {labels[used[key]]!r} and {labels[i]!r} both give {key}. Remove one, or "
                "rename it with columns=."
            )
        used[key] = i
    for i, (key, _, _) in enumerate(meanings):
        if key is None or key in used or sum(each.key == key for each in meanings) > 1:
            continue
        end, _, axis = key.rpartition("_")
        placed = f"{end}_x".lstrip("_") in (each.key for each in meanings)
        if key == "units":
            serves = all(_unit(cell) in LENGTHS for cell in cells(i))
        elif axis in ANGLES or key == "distance":
            serves = not placed or (clocked and key == "distance")
        elif axis == "elevation":
            serves = any(map(delimited.is_number, cells(i))) and f"{end}_z".lstrip("_") not in used
        else:
            serves = True
        if serves:
            used[key] = i
    axes = {key.rpartition("_")[2] for key in used}
    lacking = ["y"] * ("x" in axes and "y" not in axes) + ["x"] * (
        bool(axes & set(PLACE)) and not axes & {"x", "longitude", "distance"}
    )
    lacking += ["height"] * (bool(axes & {"x", "longitude"}) and not axes & {"z", "elevation"})
    doubted = []
    for i, label in enumerate(labels):
        if i not in used.values() and label != _SKIPPED and (own := cells(i)):
            numeric = 2 * sum(map(delimited.is_number, own)) > len(own)
            lengths = all(_unit(cell) in LENGTHS for cell in own)
            counts = own == [str(n) for n in range(own[0] != "0", len(own) + (own[0] != "0"))]
            if (
                lengths
                or (meanings[i].key or "").rpartition("_")[2] in (*_LENGTH_KEYS, *ANGLES, "units")
                or (numeric and (looks_placed(label) or (lacking and not counts)))
            ):
                doubted.append(label)
    why = f"the table gives no {' or '.join(lacking)}" if lacking else "it may be a position, height or unit"
    name_unused(name, doubted, why)
    return used


def _unit(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.casefold())


def _convert(table: Table, units: dict[str, str], notes: list[str]) -> None:
    """Bring lengths to metres and times to seconds. A length without a unit has that of the others."""
    name, columns = table.name, table.columns
    lengths = [key for key in columns if key.rpartition("_")[2] in _LENGTH_KEYS]
    stated = {}
    for key in [*lengths, *["t0"] * ("t0" in columns)]:
        known = TIMES if key == "t0" else LENGTHS
        if units[key] and units[key] not in known:
            raise DaskseisError(
                f"{name}: the unit of {table.labels[key]!r} is not one of {listed(known, 7)}. Convert or "
                "rename it."
            )
        if units[key]:
            columns[key], stated[key] = columns[key] * known[units[key]], known[units[key]]
    stated.pop("t0", None)
    bare, factors = [key for key in lengths if key not in stated], set(stated.values())

    def shown(keys: Any) -> str:
        return listed((repr(table.labels[key]) for key in keys), 6)

    if "units" in columns:
        cells = pd.Series([LENGTHS.get(_unit(cell), np.nan) for cell in columns.pop("units")])
        if cells.isna().any() and cells.nunique() > 1:
            raise DaskseisError(
                f"{name}, line {table.lines[cells.isna()][0]}: the unit is missing. Fill it in."
            )
        factor = cells.fillna(cells.max() if cells.notna().any() else 1).to_numpy()
        if not bare and factors - set(factor):
            raise DaskseisError(
                f"{name}: {shown(['units'])} and the units in {shown(stated)} differ. Keep one."
            )
    elif not bare:
        flat = {stated[key] for key in stated if key.endswith(("x", "y"))}
        if len(flat) > 1:
            warn(f"{name}: {shown(stated)} are in different units. Each is converted as it says; check them.")
        return
    elif len(factors) > 1:
        raise DaskseisError(
            f"{name}: {shown(stated)} are in different units, and {shown(bare)} gives none. Add it: x (m)."
        )
    elif factors:
        (factor,) = factors
        plain = any(key.endswith(("x", "y")) for key in stated)
        # Feet on the map mean feet in height. Kilometres seldom do, and feet in height say little of the map.
        sure = plain and (
            np.isclose(factor, METRES["ft"], rtol=1e-5) or all(k.endswith(("x", "y")) for k in bare)
        )
        if factor != 1 and not sure:
            warn(
                f"{name}: {shown(bare)} gives no unit, so that of {shown(stated)} is taken for it. If that "
                "is wrong, add its own, as in 'x (m)'."
            )
    else:
        words = re.findall(
            r"\b(?:feet|foot|ft|usft|ftus|km|cm|mm|(?:kilo|centi|milli)met\w+)\b", " ".join(notes).lower()
        )
        if words:
            warn(
                f"{name} mentions {words[0]!r} in a title or comment, but its columns give no unit, and are "
                "taken as metres. Put the unit in their names, as in 'x (ft)' or 'x (m)'."
            )
        return
    columns.update({key: columns[key] * factor for key in bare})


def _project(table: Table, projection: Any) -> None:
    """Turn longitude and latitude into x and y."""
    name, columns = table.name, table.columns
    for prefix in ("", "source_", "receiver_"):
        angles = [columns.pop(prefix + axis) for axis in ANGLES if prefix + axis in columns]
        if len(angles) == 1:
            raise DaskseisError(
                f"{name} gives one of longitude and latitude, but not the other. Check its names."
            )
        if angles and projection is None:
            raise DaskseisError(
                f"{name} gives longitude and latitude. Pass crs= (or --crs EPSG:...), the map grid to "
                "project them onto."
            )
        if angles and (odd := (np.abs(angles[0]) > 360) | (np.abs(angles[1]) > 90)).any():
            raise DaskseisError(
                f"{name}, line {table.lines[odd][0]}: {angles[0][odd][0]:g} and {angles[1][odd][0]:g} are no "
                "longitude and latitude in decimal degrees. Convert them, or check the columns."
            )
        if angles:
            columns[f"{prefix}x"], columns[f"{prefix}y"] = (np.asarray(v, float) for v in projection(*angles))

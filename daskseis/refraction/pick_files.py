"""First breaks in files: a table to read or edit in a spreadsheet, and pyGIMLi's ``.sgt``."""

from __future__ import annotations

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from daskseis import arguments
from daskseis.errors import DaskseisError, warn
from daskseis.io.geometry import delimited
from daskseis.io.outputs import replacing
from daskseis.io.tables import write_csv
from daskseis.labels import step
from daskseis.refraction.breaks import with_predictions
from daskseis.refraction.layers.branches import branches_from
from daskseis.refraction.picking import picker
from daskseis.refraction.tables import TRACES, break_coordinates, pick_table, standard_breaks
from daskseis.survey import RECEIVER, SOURCE

# A pick that comes without an error is given this share of its time, as pyGIMLi does, and a hundredth of
# the median time besides, so that picks near the shot do not outweigh the rest.
_ASSUMED_ERROR = 0.03
# Even shear waves in peat are faster, in metres per second.
_SLOWEST = 10
_SECONDS = {
    "s": 1,
    "sec": 1,
    "seconds": 1,
    "ms": 1000,
    "msec": 1000,
    "us": 10**6,
    "\u03bcs": 10**6,
    "ns": 10**9,
}
_TIMES = ("picked", "error", "trigger_error", "period", "uphole")
_NAMES = {
    **{name.replace("_", ""): name for name in (*TRACES, *SOURCE, *RECEIVER, *_TIMES, "zero_phase")},
    **{f"{end}elevation": f"{end}_elevation" for end in ("source", "receiver")},
    **dict.fromkeys(("time", "t", "pick", "firstbreak", "traveltime"), "picked"),
    **{"err": "error", "channel": "receiver", "upholetime": "uphole"},
    **{short + axis: f"{end}_{axis}" for short, end in (("s", "source"), ("g", "receiver")) for axis in "xy"},
}


def write_first_breaks(
    breaks: xr.Dataset, path: str | os.PathLike[str], *, times: str = "picked", overwrite: bool = False
) -> None:
    """Write first breaks as a table (``.csv``) or for pyGIMLi (``.sgt``), in metres and seconds.

    Only traces whose pick passed are written. With ``times="predicted"`` it is those on a sound branch, and
    the ``.sgt`` file holds the branch's times; the table always has both. The ``.sgt`` file leaves out zero
    offsets. Its stations are (distance along the line, elevation), or (x, y, elevation) over an area.
    """
    arguments.choice("times", times, ("predicted", "picked"))
    overwrite = arguments.flag("overwrite", overwrite)
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".sgt"):
        raise DaskseisError(f"{path}: the name must end in .csv (a table) or .sgt (pyGIMLi).")
    table = standard_breaks(breaks, "write_first_breaks").compute().to_dataframe(TRACES)
    kept = table[times].notna() & (table.get("sound", True) if times == "predicted" else True)
    table = table[kept & ((table[times] > 0) & (table["offset"] != 0) if suffix == ".sgt" else True)]
    if table.empty:
        raise DaskseisError(f"{path} was not written: no trace has a {times} first break. See their status.")
    if suffix == ".csv":
        first = ["picked", "error", *SOURCE, *RECEIVER]
        write_csv(table[[*first, *table.columns.drop(first)]].astype({"layer": "Int64"}), path, overwrite)
        return
    text = _sgt(table, times).encode("ascii")
    with replacing(path, overwrite, len(text)) as partial:
        partial.write_bytes(text)


def _sgt(table: pd.DataFrame, times: str) -> str:
    axes = ["x", "y", "z"] if table["source_along"].isna().any() else ["along", "z"]
    ends = np.vstack([table[[f"{end}_{axis}" for axis in axes]] for end in ("source", "receiver")])
    ends[:, -1] *= -1
    # A shot and a geophone that share a peg must be one station, whatever rounding did to them.
    digits = 5 - int(np.log10(table["offset"].abs().max()))
    stations, index = np.unique(ends.round(digits) + 0.0, axis=0, return_inverse=True)
    source, receiver = index.reshape(2, -1) + 1
    error = table["error"].fillna(_ASSUMED_ERROR * table[times])
    return "\n".join(
        [
            f"{len(stations)} # shot/geophone points",
            "#x y z" if len(axes) == 3 else "#x y",
            *(" ".join(f"{value:.13g}" for value in station) for station in stations),
            f"{len(table)} # measurements",
            "#s g t err",
            *map("{} {} {:.7g} {:.3g}".format, source, receiver, table[times], error, strict=False),
            "",
        ]
    )


@step
def read_first_breaks(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read picks, your own or edited ones, as the Dataset that `first_breaks` returns.

    A ``.sgt`` file is pyGIMLi's: stations as (x, elevation) or (x, y, elevation), then rows of ``s``, ``g``,
    ``t`` and optionally ``err`` and ``valid``. Its shots and receivers are numbered as its stations are.

    Any other file is a table with a header row. It needs ``picked`` (or ``time``), ``source_x`` and
    ``receiver_x``. It may have ``error``, ``shot``, ``receiver``, and for either end ``_y``, and ``_z``
    (down) or ``_elevation``. Units are seconds and metres unless the header says, as in ``time (ms)``.
    To drop a pick, delete its row or empty its time. Picks without an error are given 3% of their time.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import daskseis as ds
    >>> path = pathlib.Path(tempfile.mkdtemp(), "picks.csv")
    >>> _ = path.write_text("source_x,receiver_x,time (ms)\\n0,5,10\\n0,10,20\\n")
    >>> ds.read_first_breaks(path).picked.values
    array([[0.01, 0.02]])
    """
    name = os.fspath(path)
    lines = delimited.read_lines(name)
    table = _read_sgt(name, lines) if re.search(r"\.sgt(\.gz)?$", name, re.I) else _read_picks(name, lines)
    picks = pick_table(_on_a_grid(name, table), "read_first_breaks")
    distance, time = np.abs(picks["offset"].values), picks["picked"].values
    if (speed := np.median(distance[time > 0] / time[time > 0])) < _SLOWEST:
        warn(f"{name}: the picks travel at about {speed:.3g} m/s. Give seconds, or a header 'time (ms)'.")
    return with_predictions(picks, branches_from(picks, None) if picker.on_the_surface(picks) else None)


def read_upholes(path: str | os.PathLike[str]) -> xr.DataArray:
    """Uphole times over ``shot``, from a table with those two columns."""
    name = os.fspath(path)
    table = _read_table(name, delimited.read_lines(name), ("shot", "uphole")).dropna(
        subset=["shot", "uphole"]
    )
    return table.groupby("shot")["uphole"].mean().to_xarray()


def _numbers(path: str, rows: list[delimited.Row], columns: dict[int, str], separator: str) -> pd.DataFrame:
    """The cells in `columns` of each row, indexed by line."""
    cells = [[row.cells[k] if k < len(row.cells) else "" for k in columns] for row in rows]
    reader = delimited.Numbers([cell for row in cells for cell in row], separator)
    values = np.empty((len(rows), len(columns)))
    for row, texts, numbers in zip(rows, cells, values, strict=True):
        for k, (name, cell) in enumerate(zip(columns.values(), texts, strict=True)):
            try:
                numbers[k] = reader.read({"true": "1", "false": "0"}.get(cell.lower(), cell))
            except ValueError as error:
                raise DaskseisError(f"{path}, line {row.line}: {name} is {cell!r}, {error}.") from None
    return pd.DataFrame(values, [row.line for row in rows], list(columns.values()))


def _read_table(path: str, lines: list[str], needed: tuple[str, ...]) -> pd.DataFrame:
    """The columns with known names, in seconds and metres."""
    rows, separator = delimited.split_rows(lines)

    def parsed(cell: str) -> tuple[str | None, str]:
        """A header's standard name and its unit."""
        words = re.findall(r"[^\W_]+", cell.lower())
        if (name := _NAMES.get("".join(words))) or len(words) < 2:
            return name, ""
        bracketed = re.search(r"[(\[].+[)\]]\s*$", cell) or words[-1] in (*_SECONDS, *delimited.LENGTHS)
        return (_NAMES.get("".join(words[:-1])) if bracketed else None), words[-1]

    header = next((row for row in rows if sum(bool(parsed(cell)[0]) for cell in row.cells) > 1), None)
    found = {k: parsed(cell) for k, cell in enumerate(header.cells if header else []) if parsed(cell)[0]}
    names = {k: str(name) for k, (name, _) in found.items()}
    missing = [name for name in needed if name not in names.values()]
    if header is None or missing:
        raise DaskseisError(
            f"{path} has no column {', '.join(missing)}. It needs a header row with {', '.join(needed)}."
        )
    if len(set(names.values())) < len(names):
        twice = next(name for name in names.values() if list(names.values()).count(name) > 1)
        raise DaskseisError(f"{path}, line {header.line}: two columns are {twice}. Remove or rename one.")
    body = [row for row in rows if row.line > header.line and not row.comment and row.cells != header.cells]
    for row in body:
        if any(row.cells[len(header.cells) :]):
            raise DaskseisError(
                f"{path}, line {row.line} has more cells than the header. Check its decimal marks."
            )
    table = _numbers(path, body, names, separator)
    for k, (name, unit) in found.items():
        units = {each: 1 / count for each, count in _SECONDS.items()} if name in _TIMES else delimited.LENGTHS
        if unit and unit not in units:
            raise DaskseisError(
                f"{path}: the unit of {header.cells[k]!r} is not known. Use seconds and metres."
            )
        table[name] *= units.get(unit, 1)
    return table


def _read_picks(path: str, lines: list[str]) -> pd.DataFrame:
    table = _read_table(path, lines, ("picked", "source_x", "receiver_x"))
    for end in ("source", "receiver"):
        if f"{end}_z" not in table:
            table[f"{end}_z"] = 0.0 - table.get(f"{end}_elevation", 0)
        table[f"{end}_y"] = table.get(f"{end}_y", 0.0)
    return table


def _read_sgt(path: str, lines: list[str]) -> pd.DataFrame:
    rows = [
        delimited.Row(number, [delimited.clean(cell) for cell in text.split()], not data.strip())
        for number, line in enumerate(lines, 1)
        for data, _, remark in [line.partition("#")]
        if (text := data.strip() or remark.strip())
    ]

    def block(what: str, default: list[str]) -> pd.DataFrame:
        """A count, the names of the columns if they are given, and that many rows."""
        while rows and rows[0].comment:
            rows.pop(0)
        if not rows or len(rows[0].cells) > 1 or not rows[0].cells[0].isdecimal():
            where = f"line {rows[0].line}" if rows else "the end"
            raise DaskseisError(
                f"{path}: {where} should give the number of {what}. Check the counts in the file."
            )
        count, names = int(rows.pop(0).cells[0]), None
        body: list[delimited.Row] = []
        while rows and len(body) < count:
            if not (row := rows.pop(0)).comment:
                body.append(row)
            elif not body and set(default[:1]) <= set(words := [cell.lower() for cell in row.cells]):
                names = words
        names = names or default[: len(body[0].cells) if body else 0]
        if len(body) < count or not body:
            raise DaskseisError(f"{path} announces {count} {what}, but holds {len(body)}. Export it again.")
        if short := [row for row in body if len(row.cells) != len(names)]:
            raise DaskseisError(
                f"{path}, line {short[0].line} should hold {' '.join(names)}. Check the counts."
            )
        return _numbers(path, body, dict(enumerate(names)), " ")

    stations, data = block("stations", ["x", "y", "z"]), block("measurements", ["s", "g", "t", "err"])
    if (left := next((row for row in rows if not row.comment), None)) and len(left.cells) > 1:
        raise DaskseisError(
            f"{path}, line {left.line} is beyond the {len(data)} measurements announced. Mend the count."
        )
    for name in [name for name in data if name.partition("/")[2] in _SECONDS]:
        data[name.partition("/")[0]] = data.pop(name) / _SECONDS[name.partition("/")[2]]
    if not {"s", "g", "t"} <= set(data):
        raise DaskseisError(f"{path}: the measurements need the columns s, g and t, not {' '.join(data)}.")
    x, y, z = (stations.get(axis, 0 * stations["x"]).to_numpy() for axis in "xyz")
    # pyGIMLi writes a line as x, elevation and a column of zeros.
    y, z = (z, y) if not z.any() else (y, z)
    data = data[data.get("valid", 1) != 0] if "valid" in data else data
    table = pd.DataFrame(
        {"picked": data["t"], "error": data.get("err", np.nan), "shot": data["s"], "receiver": data["g"]}
    )
    for end, column in (("source", "s"), ("receiver", "g")):
        if (wrong := ~data[column].isin(range(1, len(x) + 1))).any():
            raise DaskseisError(
                f"{path}, line {wrong.idxmax()}: {column} is {data[column][wrong.idxmax()]:g}, but "
                f"the stations are numbered from 1 to {len(x)}."
            )
        for axis, values in zip("xyz", (x, y, 0.0 - z), strict=True):
            table[f"{end}_{axis}"] = values[data[column].to_numpy(int) - 1]
    return table


def _on_a_grid(path: str, table: pd.DataFrame) -> xr.Dataset:
    """One row a pick, as (shot, receiver). Picks of one trace are averaged."""
    table = table[table["picked"].notna()].copy()
    if not (table["picked"] > 0).any():
        raise DaskseisError(f"{path} holds no picks. Give times after the shot, in seconds.")
    needed = [name for name in (*TRACES, *SOURCE, *RECEIVER) if name in table]
    if (gaps := table[needed].isna()).any(axis=None):
        line = gaps.any(axis=1).idxmax()
        raise DaskseisError(f"{path}, line {line} has a pick but no {gaps.loc[line].idxmax()}. Fill it in.")
    assumed = _ASSUMED_ERROR * table["picked"].abs() + table["picked"].median() / 100
    table["error"] = table["error"].where(table["error"] > 0, assumed) if "error" in table else assumed
    for dim, names in zip(TRACES, (SOURCE, RECEIVER), strict=True):
        if dim not in table:
            table[dim] = table.groupby(list(names)).ngroup() + 1
        if (broken := table[dim] % 1 != 0).any():
            raise DaskseisError(f"{path}, line {broken.idxmax()}: {dim} must be a whole number.")
    table = table.astype(dict.fromkeys(TRACES, np.int64))
    for keys, names in ((["shot"], SOURCE), (list(TRACES), RECEIVER)):
        moved = (table[list(names)] != table.groupby(keys)[list(names)].transform("first")).any(axis=1)
        if moved.any():
            which = " ".join(f"{key} {table[key][moved.idxmax()]}" for key in keys)
            raise DaskseisError(f"{path}, line {moved.idxmax()} puts {which} in a second place. Give it one.")
    grid = table.groupby(list(TRACES)).mean().to_xarray()
    located = grid[[*SOURCE, *RECEIVER]].assign({name: grid[name].max("receiver") for name in SOURCE})
    rest = [name for name in (*_TIMES, "zero_phase") if name in grid and name in picker.FIELDS]
    result = xr.Dataset(
        {name: grid[name].variable for name in rest}, break_coordinates(located.set_coords(located))
    )
    for name in rest:
        result[name].attrs = dict(zip(("long_name", "units"), picker.FIELDS[name], strict=True))
    return result

"""Geometry from outside the files: matching SPS files and station tables to traces."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from daskseis.errors import DaskseisError, warn
from daskseis.io import access, discovery
from daskseis.io.geometry import delimited, profiles, sps, station_tables
from daskseis.io.geometry.station_tables import ColumnNames, Table
from daskseis.io.shots import Grid
from daskseis.io.traces import Columns, listed
from daskseis.survey import RECEIVER, SOURCE

_ENDS = ("source", "receiver")
_PARTS = ("x", "y", "z", "elevation", "depth")
_HEIGHTS = ("z", "down", "elevation", "depth")
_ROLES = {
    "source": r"shot|source|src|^s$|^sp$|^vp$",
    "receiver": r"receiver|geophone|rcv|channel|^r$|^g$|^rec$",
}


def apply(
    geometry: Any,
    columns: ColumnNames,
    traces: Columns,
    grid: Grid,
    names: Sequence[str],
    stacked: bool,
    keep_t0: bool,
    projection: Any,
) -> None:
    """Replace positions, and start times unless `keep_t0`, in `traces` by what `geometry` says."""
    tables, sps_files = gather(geometry, columns, projection)
    grounds = [(table, role) for table, role in tables if profiles.is_profile(table)]
    tables = [(table, role) for table, role in tables if not profiles.is_profile(table)]
    if stacked:  # A section's traces are its shots.
        tables = [(_as_shots(table), role) for table, role in tables]
    keys = _keys(traces, grid, names)
    given: dict[str, str] = {}
    if sps_files:
        _require_distinct(keys, grid, ["record", "channel"], sps_files[0][0])
        traces |= sps.positions(sps_files, keys["record"], keys["channel"])
        given = dict.fromkeys(_ENDS, listed(name for name, _ in sps_files))
    parts = [part for table, role in tables for part in by_end(table, "source" if stacked else role)]
    # Tables that say which stations a shot used come first, since others are looked up by those stations.
    for table, end in parts:
        if end != "receiver":
            _assign(table, keys, traces, grid, keep_t0)
    for table, end in sorted(parts, key=lambda part: "x" not in part[0].columns):
        if {"x", *_HEIGHTS} & set(table.columns):
            _place(table, end, keys, traces, grid)
            given.setdefault(end, table.name)
    if stacked:
        traces |= {receiver: traces[source] for source, receiver in zip(SOURCE, RECEIVER, strict=True)}
        given = {"source": given["source"]} if "source" in given else {}
    _report(given, keys, traces, grid, stacked)
    for table, role in grounds:
        profiles.drape(table, [role] if role in _ENDS else _ENDS, traces, grid)


def _as_shots(table: Table) -> Table:
    if "channel" not in table.columns or {"shot", "record"} & set(table.columns):
        return table
    return replace(
        table, columns={"record" if key == "channel" else key: c for key, c in table.columns.items()}
    )


def gather(
    geometry: Any, columns: ColumnNames, projection: Any, clocked: bool = False
) -> tuple[list[tuple[Table, str | None]], list[tuple[str, list[str]]]]:
    """Every table with the end that it is said to describe, and the lines of every SPS file."""
    if isinstance(geometry, Mapping):
        roles = {key: _role(str(key)) for key in geometry}
        if unknown := [key for key, role in roles.items() if role is None]:
            raise DaskseisError(f"geometry: the keys are 'sources' and 'receivers', not {unknown[0]!r}.")
        items = [(item, roles[key]) for key, value in geometry.items() for item in _items(value)]
    else:
        items = [(item, None) for item in _items(geometry)]
    if not items:
        raise DaskseisError("geometry is empty. Give SPS files or station tables.")
    tables, sps_files = [], []
    for item, role in items:
        if isinstance(item, pd.DataFrame):
            tables.append(
                (station_tables.from_frame(item, columns, len(items) == 1, projection, clocked), role)
            )
        elif sps.is_sps(lines := delimited.read_lines(item)):
            sps_files.append((item, lines))
        else:
            table = station_tables.from_lines(item, lines, columns, len(items) == 1, projection, clocked)
            tables.append(
                (table, role or _role(os.path.basename(item).rpartition(".")[0] or item, by_name=True))
            )
    return tables, sps_files


def _items(value: Any) -> Iterator[Any]:
    for item in (
        value if isinstance(value, list | tuple) else [value] if not isinstance(value, Iterator) else value
    ):
        if isinstance(item, pd.DataFrame):
            yield item
        elif not isinstance(item, str | os.PathLike):
            raise DaskseisError(f"geometry must be paths or DataFrames, not {type(item).__name__}.")
        elif (paths := discovery.expand(name := discovery.names(item)[0])) == [name]:
            yield name
        else:  # Beside SPS files there are often notes and records.
            found = [path for path in paths if _holds_sps(path)]
            if not found and os.path.isdir(name):
                raise DaskseisError(f"{name} holds no SPS files. Name the station tables in it one by one.")
            yield from found or paths


def _holds_sps(path: str) -> bool:
    with access.File.at(path).open() as file:
        return sps.is_sps(file.read(1 << 16).removeprefix(b"\xef\xbb\xbf").decode("latin-1").splitlines())


def _role(word: str, by_name: bool = False) -> str | None:
    """The end that a word names. A file's name only counts for tables that do not tell, hence the mark."""
    found = [end for end, pattern in _ROLES.items() if re.search(pattern, word.lower())]
    return ("?" if by_name else "") + found[0] if len(found) == 1 else None


def _file_name(path: str) -> str:
    return unicodedata.normalize("NFKC", re.split(r"[/\\]", path)[-1]).casefold()


def _keys(traces: Columns, grid: Grid, names: Sequence[str]) -> Columns:
    """For each trace, all that a table can be matched by."""
    keys = {name: np.array(traces[name], np.float64) for name in ("source_station", "receiver_station")}
    shots, receivers = np.nonzero(grid.trace >= 0)
    order = np.argsort(grid.trace[shots, receivers])
    keys |= {
        "row": shots[order],
        "shot": grid.shots[shots[order]],
        "receiver": grid.receivers[receivers[order]],
    }
    keys["record"] = np.array(traces["record"]) if traces["record"].any() else keys["shot"]
    keys["channel"] = np.array(traces["channel"]) if traces["channel"].any() else keys["receiver"]
    keys["file"] = np.array([_file_name(name) for name in names], object)[traces["file"]]
    return keys


def by_end(table: Table, role: str | None, only: bool = False) -> list[tuple[Table, str]]:
    """A table as one for sources, one for receivers, or both, with plain x, y and so on.

    With `only`, it is for the end `role`, whatever its columns.
    """
    taken: set[str] = set()
    parts = list(_parts(table, role, only, taken))
    unused = [key for key in table.columns if key.rpartition("_")[2] in _PARTS and key not in taken]
    station_tables.name_unused(table.name, [table.labels.get(key, key) for key in unused], "it fits no end")
    return parts


def _parts(table: Table, role: str | None, only: bool, taken: set[str]) -> Iterator[tuple[Table, str]]:
    columns = dict(table.columns)
    flags = columns.get("receiver", np.zeros(0))
    if not only and "shot" in columns and "x" in columns and flags.size > 2 and np.isin(flags, (0, 1)).all():
        columns["is_receiver"] = columns.pop("receiver")

    def part(
        end: str, rows: Any = slice(None), without: Sequence[str] = (), **more: np.ndarray
    ) -> tuple[Table, str]:
        keys = {key: key for key in columns if key not in without}
        keys |= {name: f"{end}_{name}" for name in _PARTS if f"{end}_{name}" in columns}
        keys |= {"down": keys.pop("z")} if f"{end}_z" in columns else {}
        if "station" in keys and f"{end}_station" not in keys:
            keys[f"{end}_station"] = keys.pop("station")
        taken.update(keys[name] for name in (*_PARTS, "down") if name in keys)
        own = {key: columns[old] for key, old in keys.items()}
        labels = {key: table.labels.get(old, old) for key, old in keys.items()}
        return Table(table.name, own | more, table.lines, labels).rows(rows), end

    shot_keys = ("file", "shot", "record", "source_station")
    kinds = np.array([_role(kind) or "" for kind in columns.get("kind", ())])
    own = ("x",) if "x" in columns else ("x", *_HEIGHTS)
    named = [end for end in _ENDS if any(f"{end}_{name}" in columns for name in own)]
    if only:
        yield part(str(role))
    elif "is_receiver" in columns:  # Each row is a place, with a geophone, a shot, or both.
        planted = columns["is_receiver"] == 1
        numbers = (
            {} if {"station", "channel"} & set(columns) else {"receiver_station": np.cumsum(planted) * 1.0}
        )
        yield part("receiver", planted, shot_keys, **numbers)
        yield part("source", columns.get("shot", columns.get("record", np.ones(planted.size))) >= 0)
    elif kinds.size and kinds.all() and not named:
        yield from (part(end, kinds == end, shot_keys * (end == "receiver")) for end in _ENDS if end in kinds)
    elif named:
        yield from (part(end, without=_PARTS if len(named) == 2 else ()) for end in named)
        if named == ["receiver"] and {"t0", "first_station"} & set(columns):
            yield part("source", without=_PARTS)
    elif "x" not in columns and ("y" in columns or not {"elevation", "depth"} & set(columns)):
        if not {"t0", "first_station", "source_station", "station"} & set(columns) or not set(
            shot_keys
        ) & set(columns):
            raise DaskseisError(
                f"{table.name} has no x column; we know {listed(columns, 8)}. Rename with columns= (or "
                "--columns)."
            )
        yield part("source", without=_PARTS)
    elif role in _ENDS:
        yield part(str(role))
    elif {"receiver", "channel", "receiver_station"} & set(columns):
        yield part("receiver")
    elif set(shot_keys) & set(columns):
        yield part("source")
    else:  # Stations only: the name of the file tells whose, or else they serve both ends.
        yield from (part(end) for end in ([role[1:]] if role else _ENDS))


def _require_distinct(keys: Columns, grid: Grid, by: Sequence[str], name: str) -> None:
    """Refuse header numbers that do not tell shots, or a shot's receivers, apart."""
    if "record" in by and "record" in grid.kept and "file" not in by:
        raise DaskseisError(
            f"{name} goes by field record numbers, which repeat in these files. Open the files apart, or "
            "use a table with a 'file' or 'shot' column."
        )
    if "channel" in by and "channel" in grid.kept:
        keys["channel"] = keys["receiver"]
        warn(
            f"{name}: its channels are matched to the new receiver numbers, since the headers' do not serve."
        )


def _match(table: Table, by: Sequence[str], keys: Columns, values: Sequence[str]) -> np.ndarray:
    """For each trace its row in the table, or -1."""
    frame = pd.DataFrame({name: table.columns[name] for name in (*by, *values)})
    asked = [keys[name] if name == "file" else keys[name].astype(np.float64) for name in by]
    if "file" in by:
        frame["file"] = [_file_name(name) for name in frame["file"]]
        if not frame["file"].isin(set(keys["file"])).any():  # Names without their suffix.
            asked[by.index("file")] = np.array([name.rpartition(".")[0] for name in keys["file"]], object)
    frame = frame.dropna(subset=list(by)).drop_duplicates()
    if (twice := frame.index[frame.duplicated(list(by))]).size:
        what = ", ".join(f"{name.replace('_', ' ')} {listed([frame[name][twice[0]]])}" for name in by)
        raise DaskseisError(
            f"{table.name}, line {table.lines[twice[0]]}: {what} comes again, with other values. Keep one."
        )
    found = (
        pd.MultiIndex.from_frame(frame[list(by)]).get_indexer(pd.MultiIndex.from_arrays(asked))
        if len(frame)
        else np.full(asked[0].size, -1)
    )
    if (found < 0).all():
        raise DaskseisError(
            f"{table.name} matches no trace: its {by[-1].replace('_', ' ')} runs "
            f"{listed(frame[by[-1]].tolist())}, and the survey's {listed(pd.unique(asked[-1]).tolist())}. "
            "Check that they belong together, and the column names."
        )
    return np.where(found >= 0, frame.index.to_numpy()[found], -1)


def _shot_key(table: Table, keys: Columns, grid: Grid) -> list[str]:
    """The columns that say which shot a row is about; none if it is only a source station."""
    has = table.columns
    one_each = np.unique(keys["file"][grid.lead]).size == grid.lead.size
    if "file" in has and one_each:
        return ["file"]
    by: list[str] = ["shot"] if "shot" in has else []
    if not by and "record" in has:
        by = ["file", "record"] if "file" in has else ["record"]
    if "file" in has and not by and "source_station" not in has:
        raise DaskseisError(
            f"{table.name} goes by file name, but a name stands for several shots. Add a 'record' column."
        )
    _require_distinct(keys, grid, by, table.name)
    if (
        by
        and not np.isin(keys[by[-1]], has[by[-1]]).all()
        and np.isin(keys["source_station"], has[by[-1]]).all()
    ):
        raise DaskseisError(
            f"{table.name}: its {by[-1]} numbers miss some field records, but fit the source stations in "
            "the headers. If that is what they are, call the column 'source_station' with columns= (or "
            "--columns)."
        )
    return by


def _source_rows(table: Table, keys: Columns, grid: Grid, values: Sequence[str]) -> np.ndarray:
    if by := _shot_key(table, keys, grid):
        return _match(table, by, keys, values)
    if "source_station" not in table.columns:
        raise DaskseisError(
            f"{table.name} does not say which shot a row is for. Add a 'shot', 'file' or 'station' column."
        )
    if np.isnan(keys["source_station"]).all():
        raise DaskseisError(
            f"{table.name} goes by station, but the headers give no source stations. Call the column 'shot' "
            "if it holds field record numbers, or add a table with the columns 'shot' and 'source_station'."
        )
    rows = _match(table, ["source_station"], keys, values)
    used, times = np.unique(keys["source_station"][grid.lead], return_counts=True)
    for station in used[times > 1] if np.median(times) == 1 else ():
        if unused := [
            s for s in (station - 1, station + 1) if s in table.columns["source_station"] and s not in used
        ]:
            shots = grid.shots[keys["source_station"][grid.lead] == station]
            warn(
                f"{table.name}: the headers put shots {listed(shots)} at station {station:g} and none at "
                f"{unused[0]:g}. If one is wrong, give positions by 'file' or 'shot' instead."
            )
    return rows


def _receiver_rows(table: Table, keys: Columns, grid: Grid, values: Sequence[str]) -> np.ndarray:
    has, shots = table.columns, _shot_key(table, keys, grid)
    for name in ("receiver", "channel"):
        if name in has:
            _require_distinct(keys, grid, [name], table.name)
            own = keys | {name: keys["rolled"]} if "rolled" in keys and not shots else keys
            return _match(table, [*shots, name], own, values)
    if "receiver_station" not in has:
        raise DaskseisError(
            f"{table.name} does not say which receiver a row is for. Add a 'channel' or 'station' column."
        )
    if np.isnan(keys["receiver_station"]).all():
        if np.unique(has["receiver_station"]).size > grid.receivers.size:
            warn(
                f"{table.name} has more stations than there are channels, and the headers name none, so "
                "station N is taken as channel N. If the spread moved, give each shot's 'first_station'."
            )
        keys = keys | {"receiver_station": keys["receiver"]}
    return _match(table, [*shots, "receiver_station"], keys, values)


def _assign(table: Table, keys: Columns, traces: Columns, grid: Grid, keep_t0: bool) -> None:
    """Take each shot's start time and stations."""
    has = table.columns
    names: list[str] = [name for name in ("t0", "first_station") if name in has]
    names += ["source_station"] if "source_station" in has and _shot_key(table, keys, grid) else []
    if not names:
        return
    rows = _source_rows(table, keys, grid, names)
    for name in names:
        values = np.where(rows >= 0, has[name][rows], np.nan)
        if name == "first_station":
            # The spread runs up from this station with the channel numbers, which start at 1.
            keys["receiver_station"] = keys["rolled"] = values + keys["receiver"] - min(1, grid.receivers[0])
        elif name == "source_station":
            keys[name] = np.where(np.isnan(values), keys[name], values)
        elif not keep_t0:
            traces["t0"] = np.where(np.isnan(values), traces["t0"], values)
            if np.isnan(values).any():
                warn(
                    f"{table.name} has no start time for shot "
                    f"{listed(np.unique(keys['shot'][np.isnan(values)]))}; the headers' is used."
                )


def _place(table: Table, end: str, keys: Columns, traces: Columns, grid: Grid) -> None:
    has = table.columns
    values = [name for name in (*_PARTS, "down") if name in has]
    rows = (_source_rows if end == "source" else _receiver_rows)(table, keys, grid, values)
    z, old, buried = station_tables.pointing_down(table), traces[f"{end}_z"], traces.get(f"{end}_depth", 0.0)
    depth = np.nan_to_num(has["depth"][rows]) if "depth" in has else 0.0
    if z is None:
        new, depth = {"z": np.nan_to_num(old)}, buried
    elif "x" in has or {"elevation", "depth"} <= set(has) or {"z", "down"} & set(has):
        new = {"z": z[rows]}
    elif "elevation" in has:  # Heights alone, or depths alone, leave the other as it was.
        new, depth = {"z": z[rows] + buried}, buried
    else:
        new = {"z": np.nan_to_num(old) - buried + z[rows]}
    if "x" in has:
        new |= {"x": has["x"][rows], "y": has["y"][rows] if "y" in has else np.zeros(1)}
    traces[f"{end}_depth"] = np.where(rows >= 0, depth, buried)
    # Several tables may each cover a part. What none covers is unknown, not left in the headers' frame.
    mark = f"{end}_placed" if "x" in has else f"{end}_raised"
    placed = keys[mark] = (rows >= 0) | keys.get(mark, False)
    for axis, column in new.items():
        traces[f"{end}_{axis}"] = np.where(
            rows >= 0, column, np.where(placed, traces[f"{end}_{axis}"], np.nan)
        )


def _report(given: Mapping[str, str], keys: Columns, traces: Columns, grid: Grid, stacked: bool) -> None:
    """Say which live traces are left without a position, and refuse a shot with two."""
    live = traces["live"]
    for end, name in given.items():
        place = np.stack([traces[f"{end}_{axis}"] for axis in "xyz"])
        known = np.isfinite(place).all(axis=0)
        if end == "source":  # Any trace of a shot can give its source.
            giver = grid.lead.copy()
            giver[keys["row"][known]] = np.flatnonzero(known)
            shared = place[:, giver[keys["row"]]]
            if (differs := known & (shared != place).any(axis=0)).any():
                raise DaskseisError(
                    f"{name} gives shot {keys['shot'][differs][0]} more than one source position. Keep one."
                )
            traces.update(zip(SOURCE, shared, strict=True))
            known = np.isfinite(shared).all(axis=0)
        if (lost := live & ~known).any():
            which = f"receiver {listed(np.unique(keys['receiver'][lost]))} of " * (end == "receiver")
            warn(
                f"{name} gives no {end} position for {lost.sum()} of {live.sum()} live traces ({which}shot "
                f"{listed(np.unique(keys['shot'][lost]))}). Their positions are unknown."
            )
    if len(given) == 1 and not stacked and f"{next(iter(given))}_placed" in keys:
        (end,) = set(_ENDS) - set(given)
        if np.isfinite(traces[f"{end}_x"]).any():
            warn(
                f"geometry gives no {end} positions, so those in the headers are used. Check that the two "
                "agree."
            )

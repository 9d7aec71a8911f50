"""What nodes and fibre share: from continuous recordings and tables of shots and stations to a survey."""

from __future__ import annotations

import hashlib
import json
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import reading
from daskseis.io import chunking
from daskseis.io.access import File
from daskseis.io.continuous import shot_times, windows
from daskseis.io.continuous.shot_times import SECOND, shown
from daskseis.io.continuous.windows import Recording
from daskseis.io.geometry import station_tables, stations
from daskseis.io.geometry.station_tables import Table
from daskseis.io.traces import listed
from daskseis.survey import RECEIVER, SOURCE, assemble

STATION_KEYS = ("receiver_station", "station", "receiver", "channel")
# Recorders state the same rate to about this share.
_SAME_RATE = 1e-6
_LONGEST_RECORD = 10**8


@dataclass(frozen=True)
class Request:
    """What to cut, and how: the arguments that `from_obspy`, `from_dascore` and `open_survey` share."""

    shots: Table | None
    stations: list[Table]
    times: np.ndarray | None
    record_length: float | None
    t0: float | None
    gaps: str
    nonfinite: str
    chunks: Any
    projection: Any

    def spans(self) -> np.ndarray | None:
        """(shot, 2): when each record starts and ends."""
        if self.times is None or self.record_length is None:
            return None
        return (
            self.times[:, np.newaxis]
            + round((self.t0 or 0) * SECOND)
            + [0, round(self.record_length * SECOND)]
        )


def by_role(shots: Any, stations: Any) -> dict[str, Any] | None:
    """Two tables, either of which may be None, as `geometry`."""
    tables = {"sources": shots, "receivers": stations}
    return {role: table for role, table in tables.items() if table is not None} or None


def request(
    geometry: Any,
    columns: Any,
    projection: Any,
    record_length: float | None,
    t0: float | None,
    timezone: Any,
    gaps: str,
    nonfinite: str,
    chunks: Any,
) -> Request:
    """Read the tables in `geometry`, and check the other arguments."""
    arguments.choice("gaps", gaps, ("dead", "zero"))
    arguments.choice("nonfinite", nonfinite, ("raise", "dead", "zero"))
    t0 = None if t0 is None else arguments.number("t0", t0)
    record_length = None if record_length is None else arguments.positive("record_length", record_length)
    if max(abs(t0 or 0), record_length or 0) > 86400:
        raise DaskseisError("record_length and t0 are in seconds, and must be under a day.")
    tables, sps = (
        stations.gather(geometry, columns, projection, clocked=True) if geometry is not None else ([], [])
    )
    if sps:
        raise DaskseisError(f"{sps[0][0]}: SPS files give no fractions of a second. Give a table of shots.")
    shots = [table for table, role in tables if _lists_shots(table, role)]
    if len(shots) > 1:
        raise DaskseisError(
            f"{shots[0].name} and {shots[1].name} both seem to list shots. Join them, or say which is which "
            "with geometry={'sources': ..., 'receivers': ...}."
        )
    times = None
    if shots and {"time", "date"} & set(shots[0].columns):
        times = shot_times.read(shots[0], timezone)
        if record_length is None:
            raise DaskseisError("pass record_length= (or --record-length), the seconds to cut for each shot.")
    elif timezone is not None or (shots and record_length is not None):
        raise DaskseisError(
            f"{shots[0].name + ' has no' if shots else 'no table of shots has a'} column 'time'. Add it, or "
            "rename one with columns= (or --columns)."
        )
    others = [table for table, _ in tables if not shots or table is not shots[0]]
    return Request(
        shots[0] if shots else None, others, times, record_length, t0, gaps, nonfinite, chunks, projection
    )


def _lists_shots(table: Table, role: str | None) -> bool:
    has = set(table.columns)
    if role in ("source", "receiver"):
        return role == "source"
    if has & {"shot", "record", "source_x", "source_station"}:
        return True
    return role == "?source" or ("time" in has and not has & {*STATION_KEYS, "distance"})


def places(table: Table, end: str) -> np.ndarray | None:
    """(row, 3) positions, if the table gives any."""
    (own, _), *_ = stations.by_end(table.without("kind", "is_receiver"), end, only=True)
    if "x" not in own.columns:
        return None
    z = station_tables.pointing_down(own)
    zeros = np.zeros(own.lines.size)
    return np.stack([own.columns["x"], own.columns.get("y", zeros), zeros if z is None else z], axis=1)


def station_name(text: Any) -> str:
    """A station's name, such that 0042, 42 and 42.0 are one."""
    text = str(text).strip().upper()
    try:
        return f"{float(text):.15g}" if text.replace(".", "", 1).isdecimal() else text
    except ValueError:
        return text


def station_places(tables: Sequence[Table]) -> dict[str, np.ndarray]:
    """Positions by station name, in the order of the tables. With a network, the name is NET.STATION."""
    found: dict[str, np.ndarray] = {}
    for table in tables:
        key, at = next((key for key in STATION_KEYS if key in table.columns), None), places(table, "receiver")
        if key is None or at is None:
            raise DaskseisError(
                f"{table.name} needs the columns 'station' and 'x' (or 'longitude'), but has "
                f"{listed(table.columns, 8)}. Rename them with columns= (or --columns)."
            )
        networks = table.columns.get("network", [""] * len(at))
        for line, network, name, place in zip(table.lines, networks, table.columns[key], at, strict=True):
            name = f"{station_name(network)}.{station_name(name)}".removeprefix(".")
            if name and not np.array_equal(found.setdefault(name, place), place, equal_nan=True):
                raise DaskseisError(
                    f"{table.name}, line {line}: station {name} comes again, at another place. Keep one; "
                    "open the times before and after a node was moved apart."
                )
    return found


@dataclass
class Receivers:
    """The receivers of a survey to be: their numbers, (receiver, 3) positions, and who recorded which."""

    numbers: np.ndarray
    positions: np.ndarray
    recorded: list[tuple[slice, list[Recording]]]
    coords: dict[str, Any] = field(default_factory=dict)


def _sources(request: Request, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and (shot, 3) positions of the shots, in the table's order."""
    table = request.shots
    if table is None:
        return np.arange(1, count + 1), np.full((count, 3), np.nan)
    if table.lines.size != count:
        raise DaskseisError(
            f"{table.name} lists {table.lines.size} shots without times, for {count} records. Give one row "
            "for each record, or a column 'time'."
        )
    numbers = table.columns.get("shot", table.columns.get("record", np.arange(1.0, count + 1)))
    if (odd := ~(np.abs(numbers) < 2**53) | (np.nan_to_num(numbers) % 1 != 0)).any():
        raise DaskseisError(f"{table.name}, line {table.lines[odd][0]}: the shot needs a whole number.")
    for values, what in ((numbers, "shot number"), (request.times, "time")):
        if (
            values is not None
            and (again := np.setdiff1d(range(count), np.unique(values, return_index=True)[1])).size
        ):
            raise DaskseisError(
                f"{table.name}, line {table.lines[again[0]]}: its {what} comes again. Keep one."
            )
    at = places(table, "source")
    if at is None:
        names = table.columns.get("source_station", table.columns.get("station"))
        known = station_places(request.stations) if names is not None else {}
        at = np.array(
            [known.get(station_name(n), [np.nan] * 3) for n in (numbers if names is None else names)]
        )
        at[:, 2] += np.nan_to_num(table.columns.get("depth", table.columns.get("source_depth", 0)))
    if (lost := ~np.isfinite(at).all(axis=1)).any():
        warn(f"{table.name} gives no position for shot {listed(numbers[lost].tolist())}, so that is unknown.")
    return numbers.astype(np.int64), at


def interval(recordings: Sequence[Recording]) -> float:
    """The one sample interval."""
    fastest, slowest = (pick(recordings, key=lambda each: each.dt) for pick in (min, max))
    if slowest.dt > fastest.dt * (1 + _SAME_RATE):
        raise DaskseisError(
            f"sample intervals differ: {1000 * fastest.dt:g} ms in {fastest.name}; {1000 * slowest.dt:g} ms "
            f"in {slowest.name}. Open them apart, or resample them."
        )
    return float(np.median([each.dt for each in recordings]))


def survey_of(
    request: Request,
    receivers: Receivers,
    starts: np.ndarray,
    t0: float,
    length: float,
    files: Sequence[File],
    attrs: Mapping[str, str],
) -> xr.DataArray:
    """The records that begin at `starts`, which is `t0` after their shots."""
    recordings = [each for _, group in receivers.recorded for each in group]
    dt = interval(recordings)
    if not 2 <= (count := round(length / dt)) <= _LONGEST_RECORD:
        raise DaskseisError(f"a record of {length:g} s has {count} samples of {dt:g} s. Check record_length.")
    numbers, sources = _sources(request, starts.size)
    order = np.argsort(numbers)
    numbers, sources = numbers[order], sources[order]
    spans = starts[order, np.newaxis] + [0, round((count - 1) * dt * SECOND)]
    whole, some = np.zeros((2, numbers.size, receivers.numbers.size), bool)
    for rows, group in receivers.recorded:
        whole[:, rows], some[:, rows] = (each[:, np.newaxis] for each in windows.coverage(group, spans, dt))
    live = some if request.gaps == "zero" or request.times is None else whole
    _report(recordings, spans, numbers, receivers, live, whole, some)
    lengths = chunking.chunk_lengths(request.chunks, (*live.shape, count))

    def plan() -> tuple[np.ndarray, Any, str]:
        chunks = windows.plan(
            receivers.recorded, spans, dt, live, whole, lengths, request.nonfinite == "zero"
        )
        return chunks, lengths, hashlib.blake2b(pickle.dumps(chunks), digest_size=16).hexdigest()

    if request.nonfinite == "dead" and (bad := reading.nonfinite(*plan())).any():
        warn(f"{bad.sum()} traces with NaN or infinite samples are taken as dead.")
        live = live & ~bad
    survey = assemble(
        reading.lazy_samples(*plan(), files),
        time=t0 + dt * np.arange(count),
        shot=numbers,
        receiver=receivers.numbers,
        live=live,
        **dict(zip(SOURCE, sources.T, strict=True)),
        **{name: at[np.newaxis] for name, at in zip(RECEIVER, receivers.positions.T, strict=True)},
    ).assign_coords(receivers.coords)
    if request.times is not None:
        survey.coords["shot_time"] = (
            "shot",
            request.times[order].astype("M8[ns]"),
            {"long_name": "shot time, UTC"},
        )
    if request.projection is not None:
        request.projection.check(*receivers.positions.T[:2])
        survey.attrs["crs"] = request.projection.name
    return survey.assign_attrs({**attrs, "files": json.dumps([file.path for file in files])})


def _report(
    recordings: Sequence[Recording],
    spans: np.ndarray,
    numbers: np.ndarray,
    receivers: Receivers,
    live: np.ndarray,
    whole: np.ndarray,
    some: np.ndarray,
) -> None:
    """Say which traces were not recorded, or only in part."""
    if not live.any():
        first, last = min(each.span[0] for each in recordings), max(each.span[1] for each in recordings)
        raise DaskseisError(
            f"no shot was recorded{' whole' * bool(some.any())}: the records run from {shown(first)} to "
            f"{shown(last)} UTC, and the shots from {shown(spans.min())} to {shown(spans.max())} UTC. Check "
            + (
                "record_length, or pass gaps='zero' (or --gaps zero)."
                if some.any()
                else "the dates and timezone."
            )
        )
    names = np.asarray(receivers.coords["station"][1]) if "station" in receivers.coords else receivers.numbers
    partly = "filled with zeros" if (live & ~whole).any() else "dead; gaps='zero' (or --gaps zero) keeps them"
    for cells, what in (
        (~some, "were not recorded, and are dead"),
        (some & ~whole, f"have a gap, and are {partly}"),
    ):
        if cells.any():
            warn(
                f"{cells.sum()} of {cells.size} traces (station {listed(names[cells.any(axis=0)])}; shot "
                f"{listed(numbers[cells.any(axis=1)])}) {what}."
            )

"""Shot records from nodes and other continuous recorders, which ObsPy reads."""

from __future__ import annotations

import functools
import io
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskseis import arguments
from daskseis.errors import DaskseisError, warn
from daskseis.io import access, discovery, formats
from daskseis.io.access import File, read_at
from daskseis.io.continuous import mseed, shot_records, windows
from daskseis.io.continuous.shot_records import Receivers, Request, station_name
from daskseis.io.continuous.shot_times import SECOND, shown
from daskseis.io.continuous.windows import REACH, InMemory, Recording, Run
from daskseis.io.discovery import Found
from daskseis.io.geometry import projections
from daskseis.io.traces import Options, listed, optional
from daskseis.labels import step

# The last letter of a channel's code. Fairfield numbers its channels, and has the vertical one as 2.
_LETTERS = {
    "vertical": "Z",
    "inline": "N1X",
    "crossline": "E2Y",
    "radial": "R",
    "transverse": "T",
    "pressure": "H",
}
_FAIRFIELD = {"vertical": "2", "inline": "3", "crossline": "4"}
# ObsPy's miniSEED library keeps its message handlers in global variables.
_OBSPY = threading.Lock()


@step
def from_obspy(
    stream: Any,
    *,
    shots: Any = None,
    stations: Any = None,
    record_length: float | None = None,
    t0: float | None = None,
    timezone: str | None = None,
    component: str | None = None,
    gaps: str = "dead",
    crs: Any = None,
    columns: Any = None,
    nonfinite: str = "raise",
    salvage: bool = False,
    chunks: Any = None,
) -> xr.DataArray:
    """Cut shot records out of continuous ones, as a lazy (shot, receiver, time) survey.

    Of files, only the headers are read now, and only the shots' windows later. A shot that falls between
    samples is interpolated with a windowed sinc. Amplitudes are ObsPy's ``data``; no response is removed.

    Parameters
    ----------
    stream
        An ObsPy ``Stream``; or miniSEED, SAC or Fairfield files, as a name, folder, pattern or list.
    shots
        A table or DataFrame of ``shot``, ``time``, ``x``, ``y``, ``elevation`` and ``depth``. Without
        times, the whole stream is one record.
    stations
        A table or DataFrame of ``station``, ``x``, ``y`` and ``elevation``; or an ObsPy ``Inventory``.
    record_length, t0
        The length of each record, and the time of its first sample after the shot, in seconds.
    timezone
        That of shot times which do not give theirs: "Europe/Oslo", "+02:00", "UTC" or "GPS".
    component
        "vertical", "inline", "crossline", ...; or a channel's code, or its last letter.
    gaps
        A trace that was recorded only in part is "dead", or is filled with "zero".
    crs, columns, nonfinite, salvage, chunks
        As in `open_survey`.

    Examples
    --------
    >>> import numpy as np, obspy, pandas as pd
    >>> import daskseis as ds
    >>> header = {"station": "A1", "channel": "DPZ", "delta": 0.01, "starttime": "2024-05-27T10:00:00Z"}
    >>> stream = obspy.Stream([obspy.Trace(np.arange(6000.0), header)])
    >>> shots = pd.DataFrame({"time": ["2024-05-27 12:00:30.005"], "x": [0]})
    >>> stations = pd.DataFrame({"station": ["A1"], "x": [50]})
    >>> survey = ds.from_obspy(stream, shots=shots, stations=stations, record_length=2, timezone="+02:00")
    >>> survey.shape, round(float(survey[0, 0, 0]), 2)
    ((1, 1, 200), 3000.5)
    """
    obspy = optional("obspy", "nodes", "from_obspy")
    if isinstance(stations, obspy.Inventory):
        names = ("network", "station", "longitude", "latitude", "elevation")
        rows = [
            (net.code, s.code, *map(float, (s.longitude, s.latitude, s.elevation)))
            for net in stations
            for s in net
        ]
        stations = pd.DataFrame(rows, columns=names)
    projection = None if crs is None else projections.Projection(crs)
    tables = shot_records.by_role(shots, stations)
    request = shot_records.request(
        tables, columns, projection, record_length, t0, timezone, gaps, nonfinite, chunks
    )
    if not isinstance(stream, obspy.Stream | obspy.Trace):
        found = discovery.find(stream, Options(continuous=True))
        return from_files(found, request, component, arguments.flag("salvage", salvage))
    recordings = []
    for trace in [stream] if isinstance(stream, obspy.Trace) else stream:
        for part in trace.split() if np.ma.isMaskedArray(trace.data) else [trace]:
            if part.stats.npts and part.data.dtype.kind in "iuf":
                piece = functools.partial(
                    InMemory.of, part.stats.starttime.ns, part.stats.delta, part.data[None]
                )
                recordings.append(_recording(part.id, part.id, [part], piece))
    fairfield = any(trace.stats.get("_format") == "RG16" for trace in obspy.Stream(stream))
    return _survey(recordings, request, component, fairfield, [], {})


def from_files(found: Sequence[Found], request: Request, component: Any, salvage: bool) -> xr.DataArray:
    """The survey in miniSEED, SAC or Fairfield files."""
    recordings: list[Recording] = []
    for name, file, kind in found:
        if kind not in formats.NODAL:
            raise DaskseisError(
                f"{name} is {kind}, not miniSEED, SAC or Fairfield. Open it apart, with open_survey."
            )
        optional("obspy", "nodes", f"{name} is {kind}, which")
        notes: list[str] = []
        try:
            with file.open() as handle:
                if kind == "miniSEED":
                    recordings += _in_mseed(name, file, handle, request.spans(), salvage, notes)
                else:
                    recordings += (_in_sac if kind == "SAC" else _in_fairfield)(name, file, handle)
        except DaskseisError as error:
            raise DaskseisError(
                str(error) if str(error).startswith(file.path) else f"{name}: {error}"
            ) from error
        for note in notes:
            warn(f"{name}: {note}")
    kinds = dict.fromkeys(each.kind for each in found)
    files = [each.file for each in found]
    return _survey(
        recordings, request, component, "Fairfield" in kinds, files, {"file_format": "; ".join(kinds)}
    )


def _read(file: File, source: Any, kind: str, **options: Any) -> list[Any]:
    """ObsPy's traces in an open file. It is never given a name, which it might take for a pattern or URL."""
    import obspy

    buffered = io.BytesIO(source) if isinstance(source, bytes) else io.BufferedReader(source)
    buffered.seek(0)
    try:
        with _OBSPY:
            return [t for t in obspy.read(buffered, format=formats.NODAL[kind], **options) if t.stats.npts]
    except DaskseisError:
        raise
    except Exception as error:  # ObsPy raises plain Exception, among others.
        said = " ".join(str(error).split())[:200]
        raise DaskseisError(
            f"{file.path} is {kind}, but is cut short or damaged. ObsPy says: {said}"
        ) from None
    finally:
        if isinstance(buffered, io.BufferedReader):
            buffered.detach()


def _recording(name: str, channel: str, traces: Sequence[Any], piece: Any) -> Recording:
    extents = [(trace.stats.starttime.ns, trace.stats.endtime.ns) for trace in traces]
    steps = sorted(trace.stats.delta for trace in traces)
    span = (min(start for start, _ in extents), max(end for _, end in extents))
    if not (0 < steps[0] <= steps[-1] < steps[0] * (1 + 1e-6) and max(map(abs, span)) < 2**62):
        raise DaskseisError(
            f"{channel} has sample intervals of {listed(sorted(set(steps)))} s from "
            f"{traces[0].stats.starttime.year} on. It is damaged, or its rate changes; select one part with "
            "ObsPy, and use from_obspy."
        )
    return Recording(name, channel, steps[0], extents, span, piece)


@dataclass(frozen=True)
class _Records:
    """Byte ranges of a miniSEED file."""

    file: File
    ranges: list[tuple[int, int]]

    @classmethod
    def of(cls, file: File, records: np.ndarray, spans: np.ndarray, rows: slice) -> _Records:
        return cls(file, mseed.byte_ranges(mseed.within(records, spans)))

    def traces(self, handle: Any, **options: Any) -> list[Any]:
        raw = b"".join(read_at(handle, start, size) for start, size in self.ranges)
        return _read(self.file, raw, "miniSEED", **options) if raw else []

    def runs(self) -> list[Run]:
        with self.file.open() as handle:
            traces = self.traces(handle)
        return [(t.stats.starttime.ns, t.data[np.newaxis]) for t in traces if t.data.dtype.kind in "iuf"]


def _in_mseed(
    name: str, file: File, handle: Any, spans: np.ndarray | None, salvage: bool, notes: list[str]
) -> Iterator[Recording]:
    for channel, records in mseed.index(handle, salvage, notes).items():
        needed = records if spans is None else mseed.within(records, spans)
        # The first and last records tell a user whose shots all miss when the node was recording.
        known = np.unique(np.concatenate([records[[0, -1]], needed]))
        if traces := _Records(file, mseed.byte_ranges(known)).traces(handle, headonly=True):
            yield _recording(name, channel, traces, functools.partial(_Records.of, file, needed))


@dataclass(frozen=True)
class _SacSamples:
    """Ranges of the samples that follow a SAC header."""

    file: File
    order: str
    start: int
    dt: float
    ranges: list[tuple[int, int]]

    def runs(self) -> Iterator[Run]:
        with self.file.open() as handle:
            for first, stop in self.ranges:
                raw = read_at(handle, formats.SAC_HEADER + 4 * first, 4 * (stop - first))
                yield (
                    self.start + round(first * self.dt * SECOND),
                    np.frombuffer(raw, f"{self.order}f4")[None],
                )


def _in_sac(name: str, file: File, handle: Any) -> Iterator[Recording]:
    size, head = access.length(handle), read_at(handle, 0, formats.SAC_HEADER)
    for trace in _read(file, head, "SAC", headonly=True, fsize=False):
        start, dt, count = trace.stats.starttime.ns, trace.stats.delta, trace.stats.npts
        if trace.stats.sac.get("iftype", 1) != 1 or not trace.stats.sac.get("leven", 1):
            raise DaskseisError("it is SAC, but holds a spectrum or uneven samples, not a time series.")
        if size < formats.SAC_HEADER + 4 * count:
            raise DaskseisError(
                f"it is SAC with {count} samples, but is cut short at byte {size}. Copy it again."
            )
        order = str(formats.sac_order(head, size))

        def piece(
            spans: np.ndarray, rows: slice, at: tuple[str, int, float] = (order, start, dt), n: int = count
        ) -> Any:
            return _SacSamples(file, *at, windows.sample_ranges(spans, *at[1:], n))

        yield _recording(name, trace.id, [trace], piece)


@dataclass(frozen=True)
class _Gathers:
    """Stretches of time in one channel of a Fairfield file."""

    file: File
    channel: str
    times: list[tuple[int, int]]

    @classmethod
    def of(cls, file: File, channel: str, dt: float, spans: np.ndarray, rows: slice) -> _Gathers:
        margin = round((REACH + 2) * dt * SECOND)
        return cls(file, channel, windows.merged(((a - margin, b + margin) for a, b in spans.tolist()), 0))

    def runs(self) -> Iterator[Run]:
        from obspy import UTCDateTime

        with self.file.open() as handle:
            for start, end in self.times:
                limits = {"starttime": UTCDateTime(ns=start), "endtime": UTCDateTime(ns=end)}
                for trace in _read(self.file, handle, "Fairfield", **limits):
                    if trace.id == self.channel:
                        yield trace.stats.starttime.ns, trace.data[np.newaxis]


def _in_fairfield(name: str, file: File, handle: Any) -> Iterator[Recording]:
    channels: dict[str, list[Any]] = {}
    for trace in _read(file, handle, "Fairfield", headonly=True):
        channels.setdefault(trace.id, []).append(trace)
    for channel, traces in channels.items():
        yield _recording(
            name, channel, traces, functools.partial(_Gathers.of, file, channel, traces[0].stats.delta)
        )


def _one_component(recordings: list[Recording], component: Any, fairfield: bool) -> list[Recording]:
    codes = sorted({each.channel.rpartition(".")[2] for each in recordings})
    if component is None and len({code[-1:] for code in codes}) == 1:
        return recordings
    asked = "vertical" if component is None else str(component)
    letters = (_FAIRFIELD if fairfield and codes[0][-1:].isdecimal() else _LETTERS).get(asked)
    endings = tuple(letters) if letters else (asked.upper(),)
    chosen = [each for each in recordings if each.channel.upper().endswith(endings)]
    if not chosen:
        raise DaskseisError(
            f"no channel is of component {asked!r}. Pass one of {listed(codes, 8)} as component= (or "
            "--component)."
        )
    if component is None:
        warn(
            f"the records have the channels {listed(codes, 8)}, of which "
            f"{chosen[0].channel.rpartition('.')[2]} is taken as the vertical one. Pass component= (or "
            "--component) to choose."
        )
    return chosen


def _receivers(recordings: list[Recording], request: Request) -> Receivers:
    """One receiver for each station, in the order of the table."""
    known = shot_records.station_places(request.stations)
    groups: dict[tuple[str, str], list[Recording]] = {}
    for each in recordings:
        network, station, *_ = each.channel.split(".")
        group = groups.setdefault((network, station), [])
        group.append(each)
        if group[0].channel != each.channel:
            raise DaskseisError(
                f"station {station} has both {group[0].channel} and {each.channel}. Pass the end of one "
                f"name, such as {'.'.join(each.channel.split('.')[2:])!r}, as component= (or --component)."
            )
    rows = {name: row for row, name in enumerate(known)}
    listed_as = {}
    for network, station in groups:
        names = (f"{station_name(network)}.{station_name(station)}", station_name(station))
        listed_as[network, station] = next((name for name in names if name in known), None)
    matched = [name for name in listed_as.values() if name is not None]
    labels = {key: key[1] if len({s for _, s in groups}) == len(groups) else ".".join(key) for key in groups}
    tables = listed(table.name for table in request.stations)
    if known and not matched:
        raise DaskseisError(
            f"{tables} matches no record: its stations are {listed(known)}, and the records' "
            f"{listed(labels.values())}. Check that they belong together."
        )
    if len(set(matched)) < len(matched):
        raise DaskseisError(f"stations of several networks share a name. Give {tables} a column 'network'.")
    lost = [labels[key] for key, name in listed_as.items() if name is None or np.isnan(known[name]).any()]
    if known and lost:
        warn(f"{tables} gives no position for station {listed(lost)}, so that is unknown.")
    shot_at = request.shots is not None and "x" not in request.shots.columns
    if (idle := [name for name in known if name not in set(matched)]) and not shot_at:
        warn(f"{tables}: station {listed(idle)} has no records, and is left out.")
    numbered = all(label.isdecimal() and len(label) < 16 for label in labels.values())
    numbered = numbered and len({int(label) for label in labels.values()}) == len(groups)
    order = sorted(
        groups,
        key=lambda k: (
            0 if numbered else rows.get(listed_as[k] or "", len(rows)),
            discovery.natural(labels[k]),
        ),
    )
    return Receivers(
        np.array([int(labels[key]) for key in order]) if numbered else np.arange(1, len(order) + 1),
        np.array([known.get(listed_as[key] or "", [np.nan] * 3) for key in order]),
        [(slice(i, i + 1), groups[key]) for i, key in enumerate(order)],
        {"station": ("receiver", [labels[key] for key in order], {"long_name": "station code"})},
    )


def _survey(
    recordings: list[Recording],
    request: Request,
    component: Any,
    fairfield: bool,
    files: list[File],
    attrs: dict[str, str],
) -> xr.DataArray:
    if not recordings:
        raise DaskseisError(f"{listed(file.path for file in files) or 'the stream'} holds no samples.")
    if files and request.times is None and request.record_length is None:
        first, last = min(each.span[0] for each in recordings), max(each.span[1] for each in recordings)
        raise DaskseisError(
            f"{listed(each.name for each in recordings[:1])} is {attrs['file_format']}: continuous records "
            f"of {listed(dict.fromkeys(each.channel for each in recordings))} at {1 / recordings[0].dt:g} "
            f"Hz, from {shown(first)} to {shown(last)} UTC. To cut shots out, pass a table of shot times "
            "and one of stations as geometry= (or --geometry), with record_length= (or --record-length); "
            "or see from_obspy."
        )
    recordings = _one_component(recordings, component, fairfield)
    receivers, spans = _receivers(recordings, request), request.spans()
    if spans is not None and request.record_length is not None:
        starts, length = spans[:, 0], request.record_length
    else:
        starts = np.array([min(each.span[0] for each in recordings)])
        recorded = (max(each.span[1] for each in recordings) - starts[0]) / SECOND + recordings[0].dt
        length = request.record_length or recorded
        if files and request.t0 is None:
            warn(f"no shot times are given, so time zero is the first sample, at {shown(starts[0])} UTC.")
    return shot_records.survey_of(request, receivers, starts, request.t0 or 0, length, files, attrs)

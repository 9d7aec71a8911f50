"""Shot records from distributed acoustic sensing, which DASCore reads."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from daskseis.errors import DaskseisError, warn
from daskseis.io import access, discovery, formats
from daskseis.io.access import File
from daskseis.io.continuous import shot_records, windows
from daskseis.io.continuous.shot_records import Receivers, Request
from daskseis.io.continuous.shot_times import SECOND, shown
from daskseis.io.continuous.windows import REACH, InMemory, Recording, Run
from daskseis.io.discovery import Found
from daskseis.io.geometry import projections
from daskseis.io.geometry.station_tables import Table
from daskseis.io.traces import Options, listed, optional
from daskseis.labels import step

# Some of DASCore's readers use PyTables, which threads cannot share.
_DASCORE = threading.Lock()


@step
def from_dascore(
    patch: Any,
    *,
    shots: Any = None,
    stations: Any = None,
    record_length: float | None = None,
    t0: float | None = None,
    timezone: str | None = None,
    gaps: str = "dead",
    crs: Any = None,
    columns: Any = None,
    nonfinite: str = "raise",
    chunks: Any = None,
) -> xr.DataArray:
    """Make a lazy (shot, receiver, time) survey of fibre records, with a receiver for each channel.

    With shot times, records are cut out as in `from_obspy`. Without them, each patch is one shot. Samples
    stay what they are, such as strain rate along the fibre.

    Parameters
    ----------
    patch
        A DASCore ``Patch`` of time and distance, a ``Spool`` or list of them, or files that DASCore reads.
        Files are read a window at a time; a spool is read once now.
    shots
        A table or DataFrame of ``x``, ``y``, ``elevation`` and ``depth``, with each shot's ``time`` or with
        one row for each patch.
    stations
        A table of ``distance`` along the fibre (or ``channel``, from 1) and ``x``, ``y`` and ``elevation``.
        Channels between its rows are interpolated, and those beyond them left out. Without it, positions are
        the patch's coordinates x, y and z (up), or else x is the distance along the fibre.
    record_length, t0, timezone, gaps, crs, columns, nonfinite, chunks
        As in `from_obspy`.

    Examples
    --------
    >>> import dascore, numpy as np, pandas as pd
    >>> import daskseis as ds
    >>> coords = {"distance": np.arange(100.0, 150.0), "time": np.arange(400) / 1000}
    >>> patch = dascore.Patch(data=np.zeros((50, 400)), coords=coords, dims=("distance", "time"))
    >>> well = pd.DataFrame({"distance": [110, 140], "x": [0, 0], "depth": [0, 30]})
    >>> survey = ds.from_dascore(patch, shots=pd.DataFrame({"shot": [1], "x": [25]}), stations=well)
    >>> survey.shape, float(survey.receiver_z[0, 12])
    ((1, 31, 400), 12.0)
    """
    dascore = optional("dascore", "fibre", "from_dascore")
    projection = None if crs is None else projections.Projection(crs)
    tables = shot_records.by_role(shots, stations)
    request = shot_records.request(
        tables, columns, projection, record_length, t0, timezone, gaps, nonfinite, chunks
    )
    given = (
        [patch]
        if isinstance(patch, dascore.Patch | str | os.PathLike) or not isinstance(patch, Iterable)
        else patch
    )
    if isinstance(given, list | tuple) and all(isinstance(each, str | os.PathLike) for each in given):
        return from_files(discovery.find(given, Options(continuous=True)), request)
    parts = []
    for number, each in enumerate(given, 1):
        if not isinstance(each, dascore.Patch):
            raise DaskseisError(
                f"patch must be a DASCore Patch or Spool, or files, not {type(each).__name__}."
            )
        part, (start, samples) = _described(f"patch {number}", each), _run(each)
        spans = request.spans()
        ranges = (
            [(0, part.count)] if spans is None else windows.sample_ranges(spans, start, part.dt, part.count)
        )
        held = [(start + round(a * part.dt * SECOND), np.array(samples[:, a:b])) for a, b in ranges]
        parts.append(replace(part, piece=functools.partial(_held, held, part.dt)))
    return _survey(parts, request, [], {})


@dataclass(frozen=True, eq=False)
class _Part:
    """A patch, without its samples."""

    name: str
    start: int
    dt: float
    count: int
    dated: bool
    """Whether `start` is a date, rather than a time after the shot."""
    distance: np.ndarray
    positions: np.ndarray | None
    attrs: dict[str, str]
    piece: Any = None


def _nanoseconds(time: Any) -> int:
    value = np.asarray(time)
    return (
        int(value.astype(f"{value.dtype.kind}8[ns]").astype(np.int64))
        if value.dtype.kind in "mM"
        else round(float(value) * SECOND)
    )


def _run(patch: Any) -> Run:
    ordered = patch.transpose(next(dim for dim in patch.dims if dim != "time"), "time")
    return _nanoseconds(patch.get_coord("time").min()), np.asarray(ordered.data)


def _described(name: str, patch: Any) -> _Part:
    if len(patch.dims) != 2 or "time" not in patch.dims or np.dtype(patch.data.dtype).kind not in "iuf":
        raise DaskseisError(f"{name} must hold real samples in time and distance, but has dims {patch.dims}.")
    if patch.get_coord("time").dtype.kind not in "mM" and patch.get_coord("time").units is not None:
        patch = patch.convert_units(time="s")
    time, along = patch.get_array("time"), next(dim for dim in patch.dims if dim != "time")
    elapsed = (time - time[0]) / (np.timedelta64(1, "s") if time.dtype.kind in "mM" else 1)
    dt = float(elapsed[-1]) / max(time.size - 1, 1)
    if not dt > 0 or np.abs(elapsed - dt * np.arange(time.size)).max() > dt / 100:
        raise DaskseisError(
            f"{name}: its times do not rise in even steps. See DASCore's snap_coords and chunk."
        )

    def metres(coordinate: str) -> np.ndarray:
        if patch.get_coord(coordinate).units is None:
            return np.asarray(patch.get_array(coordinate), np.float64)
        try:
            return np.asarray(patch.convert_units(**{coordinate: "m"}).get_array(coordinate), np.float64)
        except TypeError, ValueError:
            raise DaskseisError(
                f"{name}: its coordinate {coordinate!r} is not a length. Convert or drop it."
            ) from None

    own = [key for key, dims in patch.coords.dim_map.items() if dims == (along,)]
    distance = metres("distance") if "distance" in own else np.full(patch.get_array(along).size, np.nan)
    positions = None
    if {"x", "y"} <= set(own):
        down = (
            0.0 - metres("z")
            if "z" in own
            else metres("depth")
            if "depth" in own
            else np.zeros(distance.size)
        )
        positions = np.stack([metres("x"), metres("y"), down], axis=1)
    units = patch.attrs.data_units
    attrs = {"units": "1" if units is None else f"{units:~}".removeprefix("1.0 ").removeprefix("1 ")}
    attrs["long_name"] = str(patch.attrs.data_type or "amplitude").replace("_", " ")
    return _Part(
        name, _nanoseconds(time[0]), dt, time.size, time.dtype.kind == "M", distance, positions, attrs
    )


def _held(held: list[Run], dt: float, spans: np.ndarray, rows: slice) -> InMemory:
    return InMemory([run for start, s in held for run in InMemory.of(start, dt, s, spans, rows).held])


def _patches(file: File, kind: str, time: tuple[Any, Any]) -> list[Any]:
    import dascore

    with file.open(), _DASCORE:
        try:
            return [patch for patch in dascore.read(file.path, time=time) if patch.size]
        except Exception as error:  # Each of its readers has errors of its own.
            raise DaskseisError(
                f"{file.path} is {kind}, but cut short or damaged. DASCore says: {error}"
            ) from None


@dataclass(frozen=True)
class _Stretches:
    """Stretches of time in a file, for some of its channels."""

    file: File
    kind: str
    clock: str
    """The NumPy kind of the file's times."""
    times: list[tuple[int, int]]
    rows: slice

    @classmethod
    def of(cls, file: File, kind: str, clock: str, part: _Part, spans: np.ndarray, rows: slice) -> _Stretches:
        ranges = windows.sample_ranges(spans, part.start, part.dt, part.count)
        times = [tuple(part.start + round((at - 1 / 2) * part.dt * SECOND) for at in each) for each in ranges]
        return cls(file, kind, clock, times, rows)  # type: ignore[arg-type]

    def runs(self) -> Iterator[Run]:
        for times in self.times:
            for start, samples in map(_run, _patches(self.file, self.kind, _limits(times, self.clock))):
                yield start, samples[self.rows]


def _limits(times: tuple[int, int], clock: str) -> tuple[Any, Any]:
    first, last = (np.array(time, f"{clock}8[ns]")[()] if clock in "mM" else time / SECOND for time in times)
    return first, last


def from_files(found: Sequence[Found], request: Request) -> xr.DataArray:
    """The survey in HDF5 or TDMS files."""
    parts, described = [], {}
    for name, file, kind in found:
        if kind not in formats.FIBRE:
            raise DaskseisError(f"{name} is {kind}, not fibre records in HDF5 or TDMS. Open it apart.")
        dascore = optional("dascore", "fibre", f"{name} is {kind}, perhaps of fibre records, which")
        if file.zipped or access.is_url(file.path):
            raise DaskseisError(
                f"{name} is {kind}, which DASCore reads only unpacked and from a disk. Copy it so."
            )
        try:
            with _DASCORE:
                described[" ".join(dascore.get_format(file.path))] = kind
                summaries = [each.coords["time"] for each in dascore.scan(file.path, progress=None)]
            extents = [(_nanoseconds(t.min), _nanoseconds(t.max), _nanoseconds(t.step)) for t in summaries]
        except Exception:  # Each of its readers has errors of its own.
            extents = []
        if not extents or not all(0 < tick <= last - first for first, last, tick in extents):
            raise DaskseisError(
                f"{name} is {kind}, but neither a result of daskseis nor fibre records that DASCore knows"
                f"{_contents(file) if kind == 'HDF5' else ''}. If it is whole, read its samples with "
                f"{'h5py' if kind == 'HDF5' else 'npTDMS'}, and use from_arrays."
            )
        if len(extents) > 1 and len(windows.merged((each[:2] for each in extents), 0)) < len(extents):
            raise DaskseisError(
                f"{name} holds patches of the same time. Choose among them, and use from_dascore."
            )
        for summary, (first, last, tick) in zip(summaries, extents, strict=True):
            clock = np.asarray(summary.min).dtype.kind
            # Its first few samples tell all but the length.
            starts = _patches(file, kind, _limits((first, min(last, first + REACH * tick)), clock))
            if not starts:
                raise DaskseisError(f"{name} is {kind}, but DASCore finds no samples in it. Copy it again.")
            part = _described(name, starts[0])
            part = replace(part, count=round((last - first) / (part.dt * SECOND)) + 1)
            parts.append(replace(part, piece=functools.partial(_Stretches.of, file, kind, clock, part)))
    file_format = "; ".join(f"{kind} ({name})" for name, kind in described.items())
    return _survey(parts, request, [each.file for each in found], {"file_format": file_format})


def _contents(file: File) -> str:
    import h5py

    arrays = []
    try:
        with h5py.File(file.path) as opened:
            opened.visititems(
                lambda key, item: (
                    arrays.append((item.size or 0, f"{key} {item.shape}")) if hasattr(item, "shape") else None
                )
            )
    except OSError, KeyError, RuntimeError, TypeError, ValueError:
        return ", and is cut short or damaged"
    return f". It holds {listed(text for _, text in sorted(arrays, reverse=True)) or 'no arrays'}"


def _along_table(tables: list[Table], distance: np.ndarray) -> np.ndarray:
    """The channels' positions, between those of the rows; NaN beyond them."""
    table = tables[0]
    key = next((key for key in ("distance", *shot_records.STATION_KEYS) if key in table.columns), None)
    at = shot_records.places(table, "receiver")
    if len(tables) > 1 or key is None or at is None:
        raise DaskseisError(
            f"{listed(each.name for each in tables)}: a fibre takes one table, with the columns 'distance' "
            "(or 'channel') and 'x'. Rename them with columns= (or --columns)."
        )
    try:
        known = table.columns[key].astype(np.float64)
    except ValueError:
        raise DaskseisError(f"{table.name}: its {key} must be numbers. Correct it.") from None
    sound = np.isfinite(known) & np.isfinite(at).all(axis=1)
    order = np.flatnonzero(sound)[np.argsort(known[sound], kind="stable")]
    if (again := order[1:][(np.diff(known[order]) == 0) & np.diff(at[order], axis=0).any(axis=1)]).size:
        raise DaskseisError(f"{table.name}, line {table.lines[again[0]]}: its {key} comes again. Keep one.")
    wanted = distance if key == "distance" else np.arange(1.0, distance.size + 1)
    if not order.size or not ((known[order[0]] <= wanted) & (wanted <= known[order[-1]])).any():
        raise DaskseisError(
            f"{table.name} matches no channel: its {key} runs {listed(known.tolist())}, and the fibre's from "
            f"{wanted.min():g} to {wanted.max():g}. Check that they belong together, and the units."
        )
    return np.stack([np.interp(wanted, known[order], axis[order], np.nan, np.nan) for axis in at.T], axis=1)


@dataclass(frozen=True)
class _Shifted:
    """A piece on another clock."""

    piece: windows.Piece
    by: int

    @classmethod
    def of(cls, make: Any, by: int, first: int, spans: np.ndarray, rows: slice) -> _Shifted:
        return cls(make(spans - by, slice(first + rows.start, first + rows.stop)), by)

    def runs(self) -> Iterator[Run]:
        return ((start + self.by, samples) for start, samples in self.piece.runs())


def _survey(parts: list[_Part], request: Request, files: list[File], attrs: dict[str, str]) -> xr.DataArray:
    if not parts:
        raise DaskseisError("there are no patches. Check the selection.")
    first = parts[0]
    for part in parts:
        if not np.array_equal(part.distance, first.distance, equal_nan=True) or part.attrs != first.attrs:
            raise DaskseisError(f"{first.name} and {part.name} differ in channels or units. Open them apart.")
    if request.stations:
        positions = _along_table(request.stations, first.distance)
    elif (positions := first.positions) is None:  # type: ignore[assignment]
        positions = first.distance[:, np.newaxis] * [1, 0, 0]
        warn(
            f"{first.name} does not say where the fibre lies, so x is the distance along it. Give a table of "
            "distance, x, y and elevation as stations= or geometry= (or --geometry)."
        )
    placed = np.flatnonzero(np.isfinite(positions[:, 0]) | (not request.stations))
    if placed[-1] - placed[0] >= placed.size:
        raise DaskseisError(f"{first.name}: distances along the fibre must be in order. Sort the patch.")

    spans, t0 = request.spans(), request.t0
    length = request.record_length or max(part.count * part.dt for part in parts)
    if spans is not None:
        if not all(part.dated for part in parts):
            raise DaskseisError(
                f"{first.name} has no dates, so shot times cannot be found in it. Leave them out."
            )
        starts, shifts = spans[:, 0], [0] * len(parts)
    else:  # Each patch is a shot. They are put on one clock, well apart.
        apart = 2 * max(length, *((part.count + 2 * REACH) * part.dt for part in parts))
        starts = round(apart * SECOND) * np.arange(len(parts))
        late = [
            0 if part.dated or t0 is not None else part.start - min(p.start for p in parts) for part in parts
        ]
        shifts = [
            int(start) + after - part.start for start, after, part in zip(starts, late, parts, strict=True)
        ]
        if t0 is None and first.dated:
            warn(
                f"no shot times are given, so time zero is the first sample of {first.name}, at "
                f"{shown(first.start)} UTC. Pass t0= (or --t0), or a table of shot times."
            )
        elif t0 is None:
            t0 = min(part.start for part in parts) / SECOND
    recordings = []
    for part, shift in zip(parts, shifts, strict=True):
        span = (part.start + shift, part.start + shift + round((part.count - 1) * part.dt * SECOND))
        piece = functools.partial(_Shifted.of, part.piece, shift, int(placed[0]))
        recordings.append(Recording(part.name, "fibre", part.dt, [span], span, piece))
    distance = ("receiver", first.distance[placed], {"long_name": "distance along the fibre", "units": "m"})
    receivers = Receivers(
        placed + 1, positions[placed], [(slice(0, placed.size), recordings)], {"fibre_distance": distance}
    )
    return shot_records.survey_of(request, receivers, starts, t0 or 0, length, files, attrs | first.attrs)

"""Opening field files as a survey."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import reading
from daskseis.io import chunking, finding, seg2, segy, shots, stations, stores
from daskseis.io.samples import ENCODINGS
from daskseis.io.traces import (
    AUXILIARY_CODES,
    COMPONENTS,
    DEAD_CODES,
    METRES,
    Columns,
    File,
    Options,
    Traces,
    join,
    listed,
    repeated,
    select,
    short,
)
from daskseis.labels import step
from daskseis.survey import DIMS, RECEIVER, SOURCE, as_survey, assemble

_READERS = {"SEG-Y": segy.read, "SU": segy.read, "SEG-2": seg2.read}
_LONG_NAMES = {
    "record": "field record number in the file",
    "channel": "channel number in the file",
    "file": "index into the attribute files",
    "component": "SEG-Y trace identification code",
}
Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


@step
def open_survey(
    paths: Paths,
    *,
    geometry: Any = None,
    chunks: Any = None,
    columns: str | Sequence[str] | Mapping[str, str] | None = None,
    headers: Mapping[str, Any] | Sequence[str] | None = None,
    component: str | int | None = None,
    stacked: bool | None = None,
    dt: float | None = None,
    t0: float | None = None,
    samples: int | None = None,
    byte_order: str | None = None,
    sample_format: str | None = None,
    units: str | None = None,
    project: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None,
    salvage: bool = False,
    nonfinite: str = "raise",
) -> xr.DataArray:
    """Open SEG-Y, SU or SEG-2 files as a lazy (shot, receiver, time) survey.

    Formats are told by content. Samples are read when they are computed, so the files must stay as they are.
    An ordinary file needs no options; where one is ambiguous, the error names the option that settles it.

    Parameters
    ----------
    paths
        A file, folder or pattern, or a list of them; or one survey or section that `save` wrote.
    geometry
        Positions that replace those in the headers: SPS files or station tables, as paths or DataFrames,
        alone, in a list, or as ``{"sources": ..., "receivers": ...}``.
    chunks
        Shots per chunk, or lengths by dimension. By default chunks hold whole shots, about 8 MB of them.
    columns
        Names for the columns of a table without a header row, such as ``"station,x,y,elevation"``; or a
        dict that renames columns.
    headers
        Where fields lie, as ``{"record": 17, "receiver_depth": (41, "int32"), "channel": None}``. A name that
        is not a field loads that header as a coordinate, and so does a list of header names.
    component
        Which traces of multi-component records to take: "vertical", "inline", "crossline", "pressure", ...,
        "auxiliary", or a trace identification code.
    stacked
        Whether the file is a section, with one receiver per shot at the source, if its headers do not tell.
    dt, t0
        Sample interval and time of the first sample after the shot, in seconds, instead of the headers'.
    samples, byte_order, sample_format
        Samples per trace; "big" or "little"; and "ibm", "ieee", "int16", ..., instead of the headers'.
    units
        The unit of header positions, "m" or "ft", instead of the headers'.
    project
        For SEG-Y and SU positions that are angles: a function from longitude and latitude in degrees to x
        and y in metres.
    salvage
        Keep the whole traces of a file that is cut short.
    nonfinite
        For traces with NaN or infinite samples: "raise" when they are read, or "dead" to leave them out,
        which reads every sample once while opening.

    Examples
    --------
    >>> import tempfile
    >>> import daskseis as ds
    >>> made = ds.from_arrays(np.ones((2, 3, 50)), dt=0.002, source_x=[0, 40], receiver_x=[10, 20, 30])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ds.write_segy(made, f"{folder}/line.sgy")
    ...     survey = open_survey(folder)
    ...     dict(survey.sizes), survey.source_x.values, float(survey.mean())
    ({'shot': 2, 'receiver': 3, 'time': 50}, array([ 0., 40.]), 1.0)
    """
    arguments.choice("nonfinite", nonfinite, ("raise", "dead"))
    for name, value, known in (
        ("byte_order", byte_order, ("big", "little")),
        ("sample_format", sample_format, ENCODINGS[:-1]),
        ("units", units, METRES),
    ):
        if value is not None:
            arguments.choice(name, value, known)
    if samples is not None and arguments.positive("samples", samples) % 1:
        raise DaskseisError(f"samples must be a whole number, not {samples}.")
    if columns is not None and geometry is None:
        raise DaskseisError(
            "columns names the columns of a geometry table. Pass geometry= (or --geometry) too."
        )
    options = Options(
        _header_map(headers),
        None if dt is None else arguments.positive("dt", dt),
        None if t0 is None else arguments.number("t0", t0),
        None if samples is None else int(samples),
        byte_order,
        sample_format,
        units,
        project,
        stacked,
        salvage,
        geometry is not None,
    )
    given = finding.names(paths)
    if any(map(stores.is_store, given)):
        return _from_store(given, chunks, options == Options() and component is None and nonfinite == "raise")

    found = finding.find(given, options)
    names = [name for name, _, _ in found]
    parts = _read_headers(found, options)
    files = [(file, part.order) for (_, file, _), part in zip(found, parts, strict=True)]
    attrs = _attributes(parts, files, names)
    is_section, notes = parts[0].stacked, list[str]()
    try:
        table = _choose_traces(_joined(parts), component, notes)
        interval = _interval(table, options.dt, names, notes)
        grid = shots.arrange(table, is_section, options.has_geometry, notes)
    except DaskseisError as error:
        raise DaskseisError(f"{listed(names, 1)}: {error}") from None
    for note in notes:
        warn(f"{listed(names, 1)}: {note}")
    if geometry is not None:
        stations.apply(geometry, columns, table, grid, names, is_section, keep_t0=t0 is not None)
    notes.clear()
    time = chunking.time_axis(table, interval, names, notes)
    for note in notes:
        warn(note)
    return _survey(table, grid, files, time, chunks, nonfinite == "dead").assign_attrs(attrs)


def _header_map(headers: Any) -> dict[str, Any]:
    if isinstance(headers, Mapping):
        mapping = dict(headers)
    else:
        mapping = {name: name for name in ([headers] if isinstance(headers, str) else headers or ())}
    for name in mapping:
        if not isinstance(name, str) or not name.isidentifier():
            raise DaskseisError(f"headers: {name!r} cannot name a coordinate. Use {{'name': {name!r}}}.")
        hints = {"shot": "'record'", "receiver": "'channel'", "time": "'delay'", "live": "'code'"}
        hints |= {f"{end}_z": f"'{end}_depth' or '{end}_elevation'" for end in ("source", "receiver")}
        if name in hints:
            raise DaskseisError(
                f"headers: {name!r} is worked out from other fields. Map {hints[name]} instead."
            )
    return mapping


def _from_store(given: list[str], chunks: Any, plain: bool) -> xr.DataArray:
    if len(given) > 1 or not plain:
        raise DaskseisError(
            f"{listed(given)}: a saved survey opens alone, and takes no reading options. Use load and xarray."
        )
    stored = stores.load(given[0])
    try:
        survey = as_survey(stored)
    except DaskseisError as error:
        raise DaskseisError(f"{given[0]} holds neither a survey nor a section: {error}") from None
    if chunks is not None:
        survey = survey.copy(data=survey.data.rechunk(chunking.chunk_lengths(chunks, survey.shape)))
    where = given[0] if "://" in given[0] else os.path.realpath(given[0])
    survey.attrs.pop("file_format", None)
    return survey.assign_attrs(files=json.dumps([] if "://" in where else [where]))


def _read_headers(found: list[tuple[str, File, str]], options: Options) -> list[Traces]:
    """Each file's traces. A doubt that several files share is voiced once."""
    parts, doubts = [], dict[str, list[str]]()
    for name, file, kind in found:
        notes: list[str] = []
        try:
            with np.errstate(all="ignore"):  # Damaged headers may hold any bits.
                parts.append(_READERS[kind](file, kind, options, notes))
        except DaskseisError as error:
            raise DaskseisError(
                str(error) if str(error).startswith(file.path) else f"{name}: {error}"
            ) from None
        for note in notes:
            doubts.setdefault(note, []).append(name)
    for note, names in doubts.items():
        warn(f"{listed(names, 1)}: {note}")
    return parts


def _attributes(parts: list[Traces], files: list[tuple[File, str]], names: list[str]) -> dict[str, str]:
    """The survey's attributes, if the files can make one survey."""
    several = [i for i, part in enumerate(parts) if part.columns["start"].size > 1]
    kinds = {parts[i].stacked: names[i] for i in several or [0]}
    if len(kinds) > 1:
        raise DaskseisError(
            f"{kinds[True]} is a stacked section, and {kinds[False]} holds shot records. Open them apart, or "
            "pass stacked= (or --stacked, --unstacked)."
        )
    parts[0].stacked = next(iter(kinds))
    units = {part.units: name for part, name in zip(parts, names, strict=True)}
    if len(units) > 1:
        warn(
            "amplitudes are in different units: "
            f"{listed(f'{unit} in {name}' for unit, name in units.items())}."
        )
    return {
        "units": parts[0].units if len(units) == 1 else "1",
        "files": json.dumps([file.path for file, _ in files]),
        "file_format": "; ".join(dict.fromkeys(part.description for part in parts)),
    }


def _joined(parts: list[Traces]) -> Columns:
    """One table of all traces, which takes over the parts' columns. Extras are named ``extra NAME``."""
    sizes = [part.columns["start"].size for part in parts]
    table = {name: join([part.columns.pop(name) for part in parts]) for name in list(parts[0].columns)}
    for name in [name for name in parts[0].extras if all(name in part.extras for part in parts)]:
        table[f"extra {name}"] = join([part.extras.pop(name) for part in parts])
    table["file"] = join([repeated(np.int32(i), size) for i, size in enumerate(sizes)])
    table["number"] = join([np.arange(1, size + 1, dtype=np.int32) for size in sizes])
    return table


def _choose_traces(table: Columns, component: str | int | None, notes: list[str]) -> Columns:
    """The traces that were asked for, with the columns ``live`` and ``component``."""
    size = table["code"].size
    code = short(table["code"])
    dead, auxiliary = np.isin(code, DEAD_CODES), np.isin(code, AUXILIARY_CODES)
    labels = {number: name for name, number in COMPONENTS.items()}
    present = [labels.get(number, f"code {number}") for number in np.unique(code[~dead]).tolist()]
    if component is None:
        keep = ~auxiliary | auxiliary.all()
        if auxiliary.any():
            notes.append(
                f"{repeated(auxiliary, size).sum()} auxiliary traces (identification code "
                f"{listed(np.unique(code[auxiliary]))}) are "
                + (
                    "all that there is, and are opened."
                    if keep.all()
                    else "left out; component='auxiliary' opens them."
                )
            )
    else:
        if not isinstance(component, int | np.integer):
            arguments.choice("component", component, (*COMPONENTS, "auxiliary"))
        keep = auxiliary if component == "auxiliary" else code == COMPONENTS.get(str(component), component)
        if not keep.any():
            raise DaskseisError(f"no trace is of component {component!r}. There are: {listed(present, 8)}.")
    kinds = np.where(np.isin(code, list(labels)), code, 1).astype(np.int8)
    if np.unique(kinds[keep & ~dead]).size > 1:
        notes.append(
            "the records hold several components "
            f"({listed(labels.get(k, 'unlabelled') for k in np.unique(kinds[keep & ~dead]).tolist())}), "
            "which methods would add together. Pass component= (or --component) to take one."
        )
        table["extra component"] = table["code"]
    else:
        kinds = kinds[:1] * 0
    table |= {"live": repeated(~dead, size), "component": repeated(kinds, size)}
    if keep.all():
        return table
    rows = np.flatnonzero(keep)
    return {name: select(table.pop(name), rows) for name in list(table)}


def _interval(table: Columns, dt: float | None, names: list[str], notes: list[str]) -> float:
    """The one sample interval of the live traces."""
    rows = np.flatnonzero(table["live"]) if table["live"].any() else np.arange(table["live"].size)
    stated = short(select(table["dt"], rows))
    values = np.unique(stated[np.isfinite(stated)])
    if values.size > 1 and values[-1] > values[0] * (1 + 1e-6):
        groups = sorted(
            ((np.unique(table["file"][rows[stated == v]]), v) for v in values[:8]), key=lambda g: g[0].size
        )
        found = "; ".join(f"{1000 * v:g} ms in {listed((names[i] for i in files), 3)}" for files, v in groups)
        if dt is None:
            raise DaskseisError(
                f"sample intervals differ: {found}. Open them apart or, if a header is wrong, pass dt=."
            )
        notes.append(f"dt={dt:g} is applied to all, though the headers differ: {found}.")
    return dt or float(values[0])


def _survey(
    table: Columns,
    grid: shots.Grid,
    files: list[tuple[File, str]],
    time: np.ndarray,
    chunks: Any,
    check: bool,
) -> xr.DataArray:
    present = grid.trace >= 0

    def gridded(column: np.ndarray) -> np.ndarray:
        return column[grid.trace] if present.all() else np.where(present, column[grid.trace], np.nan)

    live = table["live"][grid.trace] & present
    coordinates = {name: table.pop(name)[grid.lead] for name in SOURCE}
    coordinates |= {name: gridded(table.pop(name)) for name in RECEIVER}
    lengths = chunking.chunk_lengths(chunks, (*live.shape, time.size))
    digest = hashlib.blake2b(repr((files, live.shape)).encode(errors="replace"), digest_size=16)
    described = [short(table[name]) for name in ("file", "start", "count", "encoding", "gain", "shift")]
    for array in (*described, grid.trace, live, time, grid.shots, grid.receivers, *coordinates.values()):
        digest.update(np.ascontiguousarray(array).data)

    def plan() -> np.ndarray:
        return chunking.plan(table, np.where(live, grid.trace, -1), files, lengths)

    if check and (bad := reading.nonfinite(plan(), lengths, digest.hexdigest())).any():
        first = grid.trace[bad][0]
        warn(
            f"{bad.sum()} traces with NaN or infinite samples are taken as dead; the first is trace "
            f"{table['number'][first]} of {files[table['file'][first]][0].path}."
        )
        live &= ~bad
        digest.update(live.data)
    data = reading.lazy_samples(plan(), lengths, digest.hexdigest())
    survey = assemble(data, time=time, shot=grid.shots, receiver=grid.receivers, live=live, **coordinates)

    # A shot that is spread over several files has no one file.
    whole = (
        len(files) > 1 and (table["file"][grid.trace] == table["file"][grid.lead, np.newaxis])[present].all()
    )
    extras = {name: table[name] for name in (*grid.kept, *["file"] * bool(whole))}
    extras |= {
        name.removeprefix("extra "): column for name, column in table.items() if name.startswith("extra ")
    }
    for name, column in extras.items():
        per_shot = name in ("record", "file") or (live.shape[1] == 1 and name in ("inline", "crossline"))
        attrs = {"long_name": _LONG_NAMES.get(name, f"trace header {name}"), "units": "1"}
        survey.coords[name] = (
            ("shot", column[grid.lead], attrs) if per_shot else (DIMS[:2], gridded(column), attrs)
        )
    return survey

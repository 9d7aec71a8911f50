"""From the files of shot records or sections to one lazy survey."""

from __future__ import annotations

import hashlib
import json
import zlib
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import reading
from daskseis.io import chunking, radar, seg2, shots
from daskseis.io.access import File
from daskseis.io.discovery import Found
from daskseis.io.geometry import stations
from daskseis.io.segy import depth, reader
from daskseis.io.traces import (
    AUXILIARY_CODES,
    COMPONENTS,
    DEAD_CODES,
    PADDING,
    Columns,
    Options,
    Traces,
    join,
    listed,
    repeated,
    select,
    short,
)
from daskseis.lines import LINE
from daskseis.survey import DIMS, RECEIVER, SOURCE, assemble, remember_line

_LONG_NAMES = {
    "record": "field record number in the file",
    "channel": "channel number in the file",
    "trace": "trace number in the file",
    "file": "index into the attribute files",
    "component": "SEG-Y trace identification code",
}


def survey_of(
    found: list[Found], options: Options, geometry: Any, columns: Any, chunks: Any, nonfinite: str
) -> xr.DataArray:
    """Read the files' headers, and sort their traces into a survey."""
    names = [each.name for each in found]
    parts = _read_headers(found, options)
    files = [(each.file, part.order) for each, part in zip(found, parts, strict=True)]
    attrs = _attributes(parts, files, names)
    is_section, notes = parts[0].stacked, list[str]()
    is_radar = found[0].kind in radar.KINDS
    if not is_radar and (options.trace_spacing, options.antenna_separation) != (None, None):
        raise DaskseisError(
            f"trace_spacing and antenna_separation are for radar files, and {names[0]} is {found[0].kind}. "
            "Pass geometry= (or --geometry) instead."
        )
    if is_radar and is_section and len(found) > 1 and geometry is None:
        notes.append(
            "each radar line starts from its own x, with y zero, so they lie on top of each other. Open them "
            "apart, or give a table of file, trace, x and y as geometry= (or --geometry)."
        )
    try:
        table = _choose_traces(_joined(parts), None if is_radar else options.component, notes)
        interval = _interval(table, options.dt, names, notes)
        grid = shots.arrange(table, is_section, options.has_geometry, notes)
    except DaskseisError as error:
        raise DaskseisError(f"{listed(names, 1)}: {error}") from None
    for note in notes:
        warn(f"{listed(names, 1)}: {note}")
    if geometry is not None:
        stations.apply(
            geometry,
            columns,
            table,
            grid,
            names,
            is_section,
            options.t0 is not None,
            options.project or options.projection,
        )
    if "separation" in table:
        radar.part_antennas(table)
    notes.clear()
    time = chunking.time_axis(table, interval, names, notes)
    for note in notes:
        warn(note)
    line = attrs.pop(LINE, None)
    survey = _survey(table, grid, files, time, chunks, nonfinite).assign_attrs(attrs)
    survey = survey if line is None else remember_line(survey, line)
    if options.projection is not None:
        options.projection.check(survey["receiver_x"].values, survey["receiver_y"].values)
    elif geometry is not None:  # The positions are no longer those of the file's grid.
        survey.attrs.pop("crs", None)
    return depth.as_image(survey) if "sample_axis" in attrs else survey


def _read_headers(found: list[Found], options: Options) -> list[Traces]:
    """Each file's traces. A doubt that several files share is voiced once."""
    parts, doubts = [], dict[str, list[str]]()
    for name, file, kind in found:
        notes: list[str] = []
        try:
            with np.errstate(all="ignore"):  # Damaged headers may hold any bits.
                if kind in radar.KINDS:
                    parts.append(radar.read(name, file, kind, options, notes))
                else:
                    parts.append((seg2 if kind == "SEG-2" else reader).read(file, kind, options, notes))
        except DaskseisError as error:
            raise DaskseisError(
                str(error) if str(error).startswith(file.path) else f"{name}: {error}"
            ) from None
        for note in notes:
            doubts.setdefault(note, []).append(name)
    for note, names in doubts.items():
        warn(f"{listed(names, 1)}: {note}")
    return parts


def _attributes(parts: list[Traces], files: list[tuple[File, str]], names: list[str]) -> dict[str, Any]:
    """The survey's attributes, if the files can make one survey."""
    for key, what in (("wave", "radar"), ("sample_axis", "in depth")):
        having = {key in part.attrs: name for part, name in zip(parts, names, strict=True)}
        if len(having) > 1:
            raise DaskseisError(f"{having[True]} is {what}, and {having[False]} is not. Open them apart.")
    shared = {key: v for key, v in parts[0].attrs.items() if all(p.attrs.get(key) == v for p in parts)}
    if any("time_zero" in part.attrs for part in parts):
        shared.setdefault("time_zero", "unknown")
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
    return shared | {
        "units": parts[0].units if len(units) == 1 else "1",
        "files": json.dumps([file.path for file, _ in files]),
        "file_format": "; ".join(dict.fromkeys(part.description for part in parts)),
    }


def _joined(parts: list[Traces]) -> Columns:
    """One table of all traces, which takes over the parts' columns. Extras are named ``extra NAME``."""
    sizes = [part.columns["start"].size for part in parts]
    names = dict.fromkeys(name for part in parts for name in part.columns)
    table = {
        name: join([p.columns.pop(name, repeated(0.0, size)) for p, size in zip(parts, sizes, strict=True)])
        for name in names
    }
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
    padding = code == PADDING
    labels = {number: name for name, number in COMPONENTS.items()}
    present = [labels.get(number, f"code {number}") for number in np.unique(code[~dead & ~padding]).tolist()]
    if component is None:
        keep = ~padding & (~auxiliary | auxiliary.all())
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
    nonfinite: str,
) -> xr.DataArray:
    present = grid.trace >= 0
    in_order = bool(present.all() and (np.diff(grid.trace.ravel()) == 1).all())

    def gridded(column: np.ndarray) -> np.ndarray:
        if in_order:
            return (column if column.flags.writeable else column.copy()).reshape(present.shape)
        return (
            column[grid.trace]
            if present.all()
            else np.where(present, column[grid.trace], "" if column.dtype.kind == "U" else np.nan)
        )

    live = present.copy() if short(table["live"]).all() else table["live"][grid.trace] & present
    coordinates = {name: table.pop(name)[grid.lead] for name in SOURCE}
    coordinates |= {name: gridded(table.pop(name)) for name in RECEIVER}
    lengths = chunking.chunk_lengths(chunks, (*live.shape, time.size))
    digest = hashlib.sha256(repr((files, live.shape, nonfinite)).encode(errors="replace"))
    described = [short(table[name]) for name in ("file", "start", "count", "encoding", "gain", "shift")]
    for array in (*described, grid.trace, live, time, grid.shots, grid.receivers):
        digest.update(np.ascontiguousarray(array).data)
    for array in coordinates.values():  # They change no sample, so a checksum will do.
        digest.update(zlib.crc32(np.ascontiguousarray(array).data).to_bytes(4))

    def plan() -> np.ndarray:
        return chunking.plan(table, np.where(live, grid.trace, -1), files, lengths, nonfinite == "zero")

    if nonfinite == "dead" and (bad := reading.nonfinite(plan(), lengths, digest.hexdigest())).any():
        first = grid.trace[bad][0]
        warn(
            f"{bad.sum()} traces with NaN or infinite samples are taken as dead; the first is trace "
            f"{table['number'][first]} of {files[table['file'][first]][0].path}."
        )
        live &= ~bad
        digest.update(live.data)
    data = reading.lazy_samples(plan(), lengths, digest.hexdigest(), [file for file, _ in files])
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

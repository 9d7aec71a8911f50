"""Opening field files as a survey."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.errors import DaskseisError
from daskseis.io import assembly, chunking, discovery, formats
from daskseis.io.continuous import fibre, nodes, shot_records
from daskseis.io.geometry import projections
from daskseis.io.samples import SEGY_WIDTHS
from daskseis.io.store import save_load
from daskseis.io.traces import (
    METRES,
    Options,
    listed,
)
from daskseis.labels import step
from daskseis.survey import as_survey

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
    sample_axis: str | None = None,
    crs: Any = None,
    trace_spacing: float | None = None,
    antenna_separation: float | None = None,
    record_length: float | None = None,
    timezone: str | None = None,
    gaps: str = "dead",
) -> xr.DataArray:
    """Open seismic, radar, nodal or fibre files as a lazy (shot, receiver, time) survey.

    It reads SEG-Y, SU, SEG-2 and PASSCAL; GSSI, pulseEKKO and MALA radar; and what `from_obspy` and
    `from_dascore` read. Formats are told by content, gzipped or not. Samples are read when they are computed,
    so the files must stay as they are. An ordinary file needs no options; where one is ambiguous, the error
    names the option that settles it. A SEG-Y or SU file in depth comes back with z in place of time.

    Parameters
    ----------
    paths
        A file, folder, pattern or URL, or a list of them; or one survey or section that `save` wrote.
    geometry
        Positions that replace those in the headers: SPS files or station tables, as paths or DataFrames,
        alone, in a list, or as ``{"sources": ..., "receivers": ...}``. A table of x and elevation
        alone is a profile, which gives the stations their heights.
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
        "auxiliary", or a trace identification code; for a DZT file, the number of the channel.
    stacked
        Whether the file is a section, with one receiver per shot at the source, if its headers do not tell.
    dt, t0
        Sample interval and time of the first sample after the shot, in seconds, instead of the headers'.
    samples, byte_order, sample_format
        Samples per trace; "big" or "little"; and "ibm", "ieee", "int16", ..., instead of the headers'.
    units
        The unit of header positions, "m", "ft" or "degrees", instead of the headers'.
    project
        For SEG-Y and SU positions that are angles: a function from longitude and latitude in degrees to x
        and y in metres.
    salvage
        Keep the whole traces of a file that is cut short.
    nonfinite
        For traces with NaN or infinite samples: "raise" when they are read, "zero" those samples, or "dead"
        to leave the traces out, which reads every sample once while opening.
    sample_axis
        Whether SEG-Y or SU traces are in "time" or "depth", instead of the headers'. In depth, `dt` and `t0`
        are in metres.
    crs
        The map grid, such as "EPSG:32632". WGS 84 longitudes and latitudes are projected onto it, and it is
        kept in ``attrs["crs"]`` for `write_geojson`.
    trace_spacing, antenna_separation
        For radar, in metres, instead of the headers'. Between boreholes, the separation is that of the holes.
    record_length, timezone, gaps
        For nodes and fibre, as in `from_obspy`. The tables of shots and stations go in `geometry`.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import daskseis as ds
    >>> made = ds.from_arrays(np.ones((2, 3, 50)), dt=0.002, source_x=[0, 40], receiver_x=[10, 20, 30])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ds.write_segy(made, f"{folder}/line.sgy")
    ...     survey = ds.open_survey(folder)
    ...     dict(survey.sizes), survey.source_x.values, float(survey.mean())
    ({'shot': 2, 'receiver': 3, 'time': 50}, array([ 0., 40.]), 1.0)
    """
    arguments.choice("nonfinite", nonfinite, ("raise", "dead", "zero"))
    for name, value, known in (
        ("byte_order", byte_order, ("big", "little")),
        ("sample_format", sample_format, SEGY_WIDTHS),
        ("units", units, (*METRES, "degrees")),
        ("sample_axis", sample_axis, ("time", "depth")),
    ):
        if value is not None:
            arguments.choice(name, value, known)
    if samples is not None and arguments.positive("samples", samples) % 1:
        raise DaskseisError(f"samples must be a whole number, not {samples}.")
    if columns is not None and geometry is None:
        raise DaskseisError(
            "columns names the columns of a geometry table. Pass geometry= (or --geometry) too."
        )
    if units == "degrees" and crs is None and project is None:
        raise DaskseisError("units='degrees' needs a grid to project onto. Pass crs= (or --crs EPSG:...).")
    stacked = None if stacked is None else arguments.flag("stacked", stacked)
    projection = None if crs is None else projections.Projection(crs)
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
        component,
        None if trace_spacing is None else arguments.positive("trace_spacing", trace_spacing),
        None
        if antenna_separation is None
        else arguments.not_negative("antenna_separation", antenna_separation),
        sample_axis,
        projection,
    )
    given = discovery.names(paths)
    clocked = {"record_length": record_length, "timezone": timezone, "gaps": None if gaps == "dead" else gaps}
    asked = [name for name, value in clocked.items() if value is not None]
    if any(map(discovery.is_saved, given)):
        plain = options == Options(projection=projection) and nonfinite == "raise" and not asked
        survey = _from_store(given, chunks, plain)
    elif (found := discovery.find(given, replace(options, continuous=bool(asked))))[
        0
    ].kind in discovery.CONTINUOUS:
        _refuse_others(found[0], options)
        request = shot_records.request(
            geometry, columns, projection, record_length, t0, timezone, gaps, nonfinite, chunks
        )
        if found[0].kind in formats.FIBRE:
            return fibre.from_files(found, request)
        return nodes.from_files(found, request, component, salvage)
    elif odd := [each for each in found if each.kind in discovery.CONTINUOUS]:
        raise DaskseisError(
            f"{odd[0].name} is {odd[0].kind}, and {found[0].name} is {found[0].kind}. Open them apart."
        )
    elif asked:
        raise DaskseisError(
            f"{asked[0]} is for continuous records, and {found[0].name} is {found[0].kind}. Leave it out."
        )
    else:
        survey = assembly.survey_of(found, options, geometry, columns, chunks, nonfinite)
    return survey if projection is None else survey.assign_attrs(crs=projection.name)


def _refuse_others(found: discovery.Found, options: Options) -> None:
    """Options that mend headers do not reach the libraries that read continuous records."""
    taken = ["t0", "has_geometry", "projection", *("component", "salvage") * (found.kind in formats.NODAL)]
    for name, value in vars(options).items():
        if name not in taken and value != getattr(Options(), name):
            raise DaskseisError(
                f"{found.name} is {found.kind}, to which {name} does not apply. Leave it out."
            )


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
    stored = save_load.load(given[0])
    try:
        survey = as_survey(stored)
    except DaskseisError as error:
        raise DaskseisError(f"{given[0]} holds neither a survey nor a section: {error}") from None
    if chunks is not None:
        survey = survey.copy(data=survey.data.rechunk(chunking.chunk_lengths(chunks, survey.shape)))
    where = given[0] if "://" in given[0] else os.path.realpath(given[0])
    survey.attrs.pop("file_format", None)
    return survey.assign_attrs(files=json.dumps([] if "://" in where else [where]))

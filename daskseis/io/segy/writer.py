"""Writing surveys and sections as SEG-Y revision 1, in the form that most programs read."""

from __future__ import annotations

import itertools
import os
import struct
import sys
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

import daskseis
from daskseis import arguments, geometry
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks
from daskseis.io.chunking import chunk_lengths
from daskseis.io.outputs import finish, replacing
from daskseis.io.segy import depth, text_header
from daskseis.io.segy.trace_headers import ALONG, FIELDS
from daskseis.io.traces import COMPONENTS, DEAD, DEPTH, SEISMIC, Columns
from daskseis.survey import DIMS, RECEIVER, SOURCE, as_survey, sampling, standard, usable

_INT16, _INT32 = 2**15 - 1, 2**31 - 1
_WRITTEN = {name: at for name, at in FIELDS.items() if at} | {
    "in_line": (1, "i4"),
    "in_file": (5, "i4"),
    depth.ALONG: ALONG,
}
_ELSEWHERE = "Use save for Zarr or NetCDF, which hold it exactly."


def write_segy(
    survey: xr.DataArray | xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a survey, a section or a depth image as big-endian SEG-Y revision 1 with IEEE samples.

    A section is (cmp, time), and an image (x, z) or (x, y, z). In an image's headers a millisecond stands for
    a metre, as other programs expect, and `open_survey` gives it back in depth.

    Chunks are written as they are computed. Start time, interval, positions and dead traces are kept.
    Positions are rounded to the finest step that SEG-Y can hold, at best 0.1 mm and 1 cm in map coordinates.
    What SEG-Y cannot hold, such as an interval of 62.5 microseconds, is refused. The file appears only once
    it is whole, so a failure leaves an earlier one as it was.

    Examples
    --------
    >>> import os, tempfile
    >>> import numpy as np
    >>> import daskseis as ds
    >>> survey = ds.from_arrays(np.zeros((3, 100)), dt=0.002, source_x=0, receiver_x=[10, 20, 30])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ds.write_segy(survey, f"{folder}/shot.sgy")
    ...     os.path.getsize(f"{folder}/shot.sgy") == 3600 + 3 * (240 + 4 * 100)
    True
    """
    if not isinstance(survey, xr.DataArray | xr.Dataset):
        raise DaskseisError(
            f"write_segy takes a survey or a section, not {type(survey).__name__}. See from_arrays."
        )
    overwrite, attrs, image = arguments.flag("overwrite", overwrite), dict(survey.attrs), None
    if isinstance(survey, xr.DataArray) and set(survey.dims) in depth.DIMS:
        survey, image = depth.as_traces(survey)
    if "time" not in survey.dims or set(survey.dims) - {*DIMS, "cmp"}:
        raise DaskseisError(
            "SEG-Y holds a (shot, receiver, time) survey, a (cmp, time) section, or an (x, z) or (x, y, z) "
            f"image, not {tuple(survey.dims)}. {_ELSEWHERE}"
        )
    if (unit := survey["time"].attrs.get("units")) in ("m", "ft", "Hz"):
        raise DaskseisError(
            f"its axis 'time' is in {unit}, and would come back as seconds. Call a depth axis z. {_ELSEWHERE}"
        )
    original = survey
    survey = as_survey(survey) if "cmp" in survey.dims or isinstance(survey, xr.Dataset) else standard(survey)
    fields = _times(survey, image is not None) | _numbers(survey, original) | _positions(survey)
    if image is not None:
        fields["code"] = np.array(DEPTH)
    if image == "section":
        fields[depth.ALONG] = survey[depth.ALONG].values[:, np.newaxis]
    section = survey.sizes["receiver"] == 1 and all(
        np.array_equal(survey[s].values, survey[r].values[:, 0], equal_nan=True)
        for s, r in zip(SOURCE, RECEIVER, strict=True)
    )
    if section:
        fields.setdefault("cdp", fields["record"])
    size = 3600 + survey.sizes["shot"] * survey.sizes["receiver"] * (240 + 4 * survey.sizes["time"])
    with replacing(path, overwrite, size) as partial:
        with partial.open("wb") as file:
            file.write(_text_header(survey, attrs, image) + _binary_header(survey, fields, section))
            file.truncate(size)
        _stream(survey, _Traces(str(partial), survey.shape, fields, survey["live"].values))


def _times(survey: xr.DataArray, in_depth: bool) -> Columns:
    t0, dt = sampling(survey)
    count, interval = survey.sizes["time"], round(dt * 1e6)
    # Rounding may move the last sample by a hundredth of an interval at most.
    if not 1 <= interval <= _INT16 or abs(interval / 1e6 - dt) * count > 0.01 * dt:
        what = "depth step is {:.8g} mm" if in_depth else "sample interval is {:.8g} microseconds"
        raise DaskseisError(
            f"the {what.format(dt * 1e6)}, but SEG-Y holds a whole number from 1 to {_INT16}. {_ELSEWHERE}"
        )
    if count > 0xFFFF:
        raise DaskseisError(f"traces have {count} samples, but SEG-Y revision 1 holds 65535. {_ELSEWHERE}")
    if count > _INT16:
        warn(
            f"traces have {count} samples. Programs that take SEG-Y's count as signed, ObsPy among them, "
            f"read at most {_INT16}; shorten the record with sel(time=slice(...)) for those."
        )
    for tolerance, scalar in itertools.product((1e-9, 1e-3), (1, -10, -100, -1000, -10000, 10, 100)):
        unit = 1e-3 * (scalar if scalar > 0 else -1 / scalar)
        delay = round(t0 / unit)
        if abs(delay) <= _INT16 and abs(delay * unit - t0) <= tolerance * dt:
            values = {"count": count, "interval": interval, "delay": delay, "time_scalar": scalar}
            return {name: np.array(value) for name, value in values.items()}
    short, whole, dim = ("m", "metre", "z") if in_depth else ("ms", "millisecond", "time")
    raise DaskseisError(
        f"the first sample is at {t0 * 1000:.8g} {short}, which SEG-Y's 16-bit delay cannot hold. Start the "
        f"record at a whole {whole} with sel({dim}=slice(...)). {_ELSEWHERE}"
    )


def _is_whole(values: np.ndarray, limit: int = _INT32) -> bool:
    return values.dtype.kind in "iuf" and bool(
        ((np.abs(values) <= limit) & (values == np.rint(values))).all()
    )


def _numbers(survey: xr.DataArray, original: xr.DataArray | xr.Dataset) -> Columns:
    """The fields that number and classify traces, each of which broadcasts to (shot, receiver)."""
    fields = {}
    for dim, name, shape in (("shot", "record", (-1, 1)), ("receiver", "channel", (1, -1))):
        values = survey[dim].values
        if values.dtype.kind in "iu" and not _is_whole(values):
            raise DaskseisError(
                f"{dim} numbers reach {np.abs(values).max()}, but SEG-Y holds {_INT32}. Renumber them."
            )
        if not _is_whole(values):
            warn(f"the {dim} labels are not whole numbers, so SEG-Y gets 1 to {values.size} instead.")
            values = np.arange(1, values.size + 1)
        fields[name] = values.reshape(shape)
    fields["code"] = np.array(SEISMIC)
    for name in ("cdp", "inline", "crossline", "source_station", "component", "fold"):
        if name in original.coords and set(original[name].dims) <= {"shot", "receiver", "cmp"}:
            dims = ["shot" if dim == "cmp" else dim for dim in original[name].dims]
            values = xr.Variable(dims, blocks.in_memory(original[name])).set_dims(DIMS[:2]).values
            if values.dtype.kind in "iuf" and _is_whole(
                values := np.nan_to_num(values), _INT16 if name == "fold" else _INT32
            ):
                fields[name] = values
    if "component" in fields:
        fields["code"] = np.where(
            np.isin(fields["component"], list(COMPONENTS.values())), fields.pop("component"), SEISMIC
        )
    return fields


def _positions(survey: xr.DataArray) -> Columns:
    live = survey["live"].values
    at = {name: survey[name].values.reshape(len(live), -1) for name in SOURCE + RECEIVER}
    unknown = {name: ~np.isfinite(values) for name, values in at.items()}
    if all((unknown[name] | ~live).all() for name in ("source_x", "receiver_x")) and live.any():
        return {}
    for name, gaps in unknown.items():
        if (gaps & live).any():
            raise DaskseisError(
                f"{name} is unknown for {(gaps & live).sum()} of {live.sum()} live traces, and SEG-Y would "
                f"make that zero, a real place. Give the positions, or drop those traces. {_ELSEWHERE}"
            )
    placed = ~(unknown["receiver_x"] | unknown["receiver_y"])
    unknown |= dict.fromkeys(RECEIVER[:2], ~placed)
    at = {name: np.where(unknown[name], 0, values) for name, values in at.items()}
    at |= {
        f"cdp_{axis}": np.where(placed, (at[f"source_{axis}"] + at[f"receiver_{axis}"]) / 2, 0)
        for axis in "xy"
    }
    flat = ("source_x", "source_y", "receiver_x", "receiver_y")
    across, down = _divisor([at[name] for name in flat]), _divisor([at["source_z"], at["receiver_z"]])
    steps = np.sqrt(sum(np.diff(at[name][placed]) ** 2 for name in RECEIVER))
    error = max(np.abs(np.rint(at[name] * across) / across - at[name]).max() for name in flat)
    if (steps > 0).any() and error > 0.05 * np.median(steps[steps > 0]):
        raise DaskseisError(
            f"SEG-Y would round positions by {error:.2g} m, and stations are "
            f"{np.median(steps[steps > 0]):.2g} m apart. Subtract a local origin. {_ELSEWHERE}"
        )
    east, north = at["receiver_x"] - at["source_x"], at["receiver_y"] - at["source_y"]
    heading = east if np.abs(east[placed]).sum() >= np.abs(north[placed]).sum() else north
    return {
        **{name: np.rint(at[name] * across) for name in (*flat, "cdp_x", "cdp_y")},
        "source_elevation": np.rint(-at["source_z"] * down),
        "receiver_elevation": np.rint(-at["receiver_z"] * down),
        "offset": np.where(
            placed, np.rint(np.copysign(np.hypot(east, north), heading)).clip(-_INT32, _INT32), 0
        ),
        "coordinate_scalar": np.array(-across if across > 1 else 1),
        "elevation_scalar": np.array(-down if down > 1 else 1),
        # Left at zero, this tells a dead trace with no position from one at the origin.
        "coordinate_units": placed,
    }


def _divisor(arrays: list[np.ndarray]) -> int:
    """Steps per metre: a hundred if that is exact and fits, and otherwise as many as do fit."""
    largest = max(np.abs(values).max() for values in arrays)
    fitting = [divisor for divisor in (100, 1000, 10000) if largest * divisor < _INT32] or [
        d for d in (1, 10) if largest * d < _INT32
    ]
    if not fitting:
        raise DaskseisError(f"positions reach {largest:.3g} m, more than SEG-Y holds. Check their units.")
    exact = (
        d for d in fitting if d >= 100 and all(np.abs(v * d - np.rint(v * d)).max() < 1e-6 for v in arrays)
    )
    return next(exact, fitting[-1])


def _text_header(survey: xr.DataArray, attrs: dict[Any, Any], image: str | None) -> bytes:
    t0, dt = sampling(survey)
    unit = "m" if image else "ms"
    facts = [
        "{} records x {} channels x {} samples".format(*survey.shape),
        f"Interval {dt * 1000:.8g} {unit}; first sample at {t0 * 1000:.8g} {unit}; IEEE floats; metres",
        "Bytes: record 9, channel 13, dead = 2 at 29, delay 109 with scalar 215",
        "Source x y 73 77, receiver x y 81 85, midpoint x y 181 185, scalar 71",
        "Elevation of receiver 41 and of source 45, burial included, scalar 69",
    ]
    if image:
        facts += [text_header.DEPTH_MARK, "Depth is below the datum, positive down. Trace code 25."]
        facts += ["Distance along the line is a 64-bit float at byte 233"] * (image == "section")
    line = geometry.fit_line(survey)
    kept = attrs | {"line": line.to_text() if line.fitted else "", "image": image or ""}
    return text_header.write(daskseis.__version__, facts, kept, str(attrs.get("history", "")))


def _binary_header(survey: xr.DataArray, fields: Columns, section: bool) -> bytes:
    header, receivers = bytearray(400), survey.sizes["receiver"]
    for byte, value in {
        3213: receivers if receivers <= _INT16 else 0,
        3217: int(fields["interval"]),
        3221: int(fields["count"]),
        3225: 5,
        3229: 4 if section else 1,
        3255: 1,
        3501: 0x0100,
        3503: 1,
    }.items():
        struct.pack_into(">H", header, byte - 3201, value)
    return bytes(header)


@dataclass(frozen=True, eq=False)
class _Traces:
    """The traces of a file that has its full size already, to be filled by assigning blocks in any order."""

    path: str
    shape: tuple[int, ...]
    fields: Columns
    live: np.ndarray

    def __dask_tokenize__(self) -> str:
        return self.path

    def __setitem__(self, where: tuple[slice, ...], block: np.ndarray) -> None:
        cells = where[:2]
        samples, live = usable(block, self.live[cells])
        layout: Any = {name: (f">{kind}", byte - 1) for name, (byte, kind) in _WRITTEN.items()}
        traces: Any = np.zeros(live.shape, np.dtype(layout | {"samples": ((">f4", (self.shape[2],)), 240)}))
        for name, values in self.fields.items():
            traces[name] = np.broadcast_to(values, self.shape[:2])[cells]
        number = np.add.outer(
            np.arange(self.shape[0])[cells[0]] * self.shape[1], np.arange(self.shape[1])[cells[1]]
        )
        traces["in_line"] = traces["in_file"] = number + 1
        traces["code"][~live] = DEAD
        traces["samples"] = samples
        runs = traces.reshape(1, -1) if live.shape[1] == self.shape[1] else traces
        with open(self.path, "r+b") as file:
            for first, run in zip(number[:, 0], runs, strict=False):
                file.seek(3600 + int(first) * traces.itemsize)
                file.write(run.view(np.uint8).data)


def _stream(survey: xr.DataArray, traces: _Traces) -> None:
    if not blocks.is_lazy(survey):
        for where in da.core.slices_from_chunks(chunk_lengths(None, survey.shape)):
            traces[where] = survey.values[where]
        return
    data = survey.data.rechunk({2: -1})
    client = getattr(dask.base.get_scheduler(collections=[data]), "__self__", None)
    if "distributed" not in sys.modules or not isinstance(client, sys.modules["distributed"].Client):
        finish(da.store(data, traces, lock=False, compute=False))  # type: ignore[arg-type]
        return
    # Machines that write into one file over a network can undo each other's bytes, so only this one writes.
    futures: Any = client.compute(data.to_delayed().ravel().tolist())
    places = dict(
        zip((future.key for future in futures), da.core.slices_from_chunks(data.chunks), strict=True)
    )
    finished = sys.modules["distributed"].as_completed(futures, loop=client.loop)
    del futures
    for future in finished:
        traces[places[future.key]] = future.result()
        future.release()

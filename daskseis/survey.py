"""The data model: a float32 DataArray with dims (shot, receiver, time), and its geometry as coordinates."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, lines
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks
from daskseis.labels import attributes, has_step, step

DIMS = ("shot", "receiver", "time")
SOURCE = ("source_x", "source_y", "source_z")
RECEIVER = ("receiver_x", "receiver_y", "receiver_z")


def assemble(data: Any, *, time: ArrayLike, **coordinates: ArrayLike | None) -> xr.DataArray:
    """Label a (shot, receiver, time) array as a survey, without looking at its samples.

    `coordinates` may hold ``shot``, ``receiver``, ``live`` and the six positions, which broadcast.
    Positions that are left out are unknown.
    """
    shots, receivers, _ = data.shape
    defaults: dict[str, tuple[tuple[str, ...], Any]] = {
        "shot": (("shot",), np.arange(1, shots + 1)),
        "receiver": (("receiver",), np.arange(1, receivers + 1)),
        **dict.fromkeys(SOURCE, (("shot",), np.nan)),
        **dict.fromkeys(RECEIVER, (DIMS[:2], np.nan)),
        "live": (DIMS[:2], True),
    }
    if unknown := set(coordinates) - set(defaults):
        raise TypeError(f"not survey coordinates: {sorted(unknown)}")
    coords = {"time": xr.Variable("time", np.asarray(time, np.float64), attributes("time"))}
    for name, (dims, default) in defaults.items():
        given = coordinates.get(name)
        dtype = None if name in DIMS else np.asarray(default).dtype
        values = np.asarray(default if given is None else given, dtype)
        shape = tuple(data.shape[DIMS.index(dim)] for dim in dims)
        if values.shape != shape:
            # One value per shot: unambiguous for a source, and where each shot has one receiver.
            if values.size == shots and np.prod(shape) == shots:
                values = values.reshape(shape)
            try:
                values = np.broadcast_to(values, shape).copy()
            except ValueError:
                raise DaskseisError(
                    f"{name} has shape {values.shape}, which does not fit ({', '.join(dims)}) = {shape}."
                ) from None
        coords[name] = xr.Variable(dims, values, attributes(name))
    attrs = {"long_name": "amplitude", "units": "1"}
    return remember_line(xr.DataArray(data, dims=DIMS, coords=coords, name="amplitude", attrs=attrs))


def survey_line(survey: xr.DataArray | xr.Dataset) -> lines.Line:
    """The line of anything that has a standard survey's coordinates; see `geometry.fit_line`."""
    x, y, *sources = (survey[name].values for name in (*RECEIVER[:2], *SOURCE[:2]))
    live = survey["live"].values if "live" in survey.coords else np.ones(x.shape, bool)
    return lines.fit(np.stack(sources), x, y, live, survey.attrs.get(lines.LINE))


def remember_line(survey: xr.DataArray, text: str | None = None) -> xr.DataArray:
    """A standard survey with its line as an attribute, so that selections from it measure x as it does.

    `text` is that attribute from where the survey came from. It is kept if the stations bear it out.
    """
    survey = survey.assign_attrs({} if text is None else {lines.LINE: text})
    if (line := survey_line(survey)).fitted:
        survey.attrs[lines.LINE] = line.to_text()
    elif lines.Line.from_text(survey.attrs.get(lines.LINE)):
        del survey.attrs[lines.LINE]
    return survey


@step
def from_arrays(
    data: Any,
    *,
    dt: float,
    t0: float = 0,
    source_x: ArrayLike,
    receiver_x: ArrayLike,
    source_y: ArrayLike = 0,
    receiver_y: ArrayLike = 0,
    source_z: ArrayLike = 0,
    receiver_z: ArrayLike = 0,
    live: ArrayLike = True,
    wave: str | None = None,
) -> xr.DataArray:
    """Make a survey from a NumPy or Dask array.

    Parameters
    ----------
    data
        Samples as (shot, receiver, time). A 2-D array is one shot (receiver, time) or, when `source_x` has
        one value per trace, a section with one receiver per shot.
    dt, t0
        Sample interval, and time of the first sample after the shot, in seconds.
    source_x, source_y, source_z
        Metres, one value or one per shot; z points down. NaN is unknown.
    receiver_x, receiver_y, receiver_z
        Metres; anything that broadcasts to (shot, receiver).
    live
        False for dead traces, whose samples become zero. A trace that is wholly NaN is dead too.
    wave
        ``"radar"`` or ``"elastic"``. By default the sample interval and the stations' spacing tell which.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> survey = ds.from_arrays(np.zeros((2, 24, 500)), dt=0.001, source_x=[-10, 56], receiver_x=range(24))
    >>> dict(survey.sizes)
    {'shot': 2, 'receiver': 24, 'time': 500}
    """
    dt, t0 = arguments.positive("dt", dt), arguments.number("t0", t0)
    data = data.data if isinstance(data, xr.DataArray) else data
    lazy = hasattr(data, "dask")
    if not lazy:
        data = np.ma.filled(data * 1.0, np.nan) if np.ma.isMaskedArray(data) else np.asarray(data)
    if data.ndim not in (2, 3) or 0 in data.shape or data.dtype.kind not in "fiu":
        raise DaskseisError(
            f"data must be real samples shaped (shot, receiver, time), not {data.dtype} {data.shape}."
        )
    if data.ndim == 2:
        data = data[:, np.newaxis] if np.size(source_x) > 1 else data[np.newaxis]
    survey = assemble(
        data.astype(np.float32),
        time=t0 + dt * np.arange(data.shape[-1]),
        source_x=source_x,
        source_y=source_y,
        source_z=source_z,
        receiver_x=receiver_x,
        receiver_y=receiver_y,
        receiver_z=receiver_z,
        live=live,
    )
    if wave is not None:
        arguments.choice("wave", wave, ("radar", "elastic"))
        survey.attrs["wave"] = wave
    if not lazy:
        survey["live"] = survey.live.copy(data=survey.live.values & ~np.isnan(survey.values).all(axis=-1))
    numbers = (survey[dim].variable.to_base_variable() for dim in DIMS[:2])
    return survey.copy(
        data=blocks.map_blocks(_admit, DIMS, survey, survey.live, *numbers, name="from_arrays")
    )


def _admit(samples: np.ndarray, live: np.ndarray, shot: np.ndarray, receiver: np.ndarray) -> np.ndarray:
    samples = samples if live.all() else np.where(live[..., np.newaxis], samples, np.float32(0))
    bad = ~np.isfinite(samples).all(axis=-1) & ~np.isnan(samples).all(axis=-1)
    if bad.any():
        i, j = np.argwhere(bad)[0]
        raise DaskseisError(
            f"data has NaN or infinite samples, first in shot {shot[i]}, receiver {receiver[j]}. "
            "Replace them (numpy.nan_to_num), or mark those traces with live=False."
        )
    return samples


@step
def as_survey(section: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Turn a stacked (cmp, time) section into a survey with one receiver per shot, at the source.

    Positions come from the section's ``easting``, ``northing`` and ``z`` coordinates. Without them, x is
    ``cmp`` and y and z are zero. Midpoints whose ``fold`` is zero become dead traces. A Dataset from
    `crs_stack` gives its ``stack``. On a straight line, x stays what ``cmp`` was.
    """
    if isinstance(section, xr.Dataset):
        if "stack" not in section:
            raise DaskseisError(f"the Dataset has no 'stack', only {list(section)}. Pass one of them.")
        section = section["stack"]
    if "cmp" not in section.coords and "shot" in section.coords:
        return standard(section)
    if set(section.dims) != {"cmp", "time"}:
        raise DaskseisError(f"a section has dims (cmp, time), not {section.dims}. Stack the gathers first.")
    sampling(section)
    if has_moveout(section):
        warn(
            "these traces have offsets and have not been through nmo, but are taken as a zero-offset section."
        )
    live = live_traces(section).values
    position = {}
    for axis, name, default in (("x", "easting", section["cmp"].values), ("y", "northing", 0), ("z", "z", 0)):
        values = blocks.in_memory(section[name]) if name in section.coords else default
        position[f"source_{axis}"] = position[f"receiver_{axis}"] = values
    if "fold" in section.coords and section["fold"].dims == ("cmp",):
        live = live & (blocks.in_memory(section["fold"]) > 0)
    data = section.transpose("cmp", "time").data[:, np.newaxis].astype(np.float32)
    survey = assemble(data, time=section["time"].values, live=live, **position)
    line = lines.through(section["cmp"].values, survey["source_x"].values, survey["source_y"].values)
    return remember_line(survey, line.to_text() if line else section.attrs.get(lines.LINE))


def has_moveout(section: xr.DataArray) -> bool:
    """Whether (cmp, time) traces were taken from gathers at some offset, without `nmo`."""
    if "offset" not in section.coords or has_step(section, "nmo"):
        return False
    return bool(np.nan_to_num(blocks.in_memory(section["offset"])).any())


def sampling(array: xr.DataArray, dim: str = "time") -> tuple[float, float]:
    """The first time and the sample interval. An uneven or reversed axis is refused."""
    if not isinstance(array, xr.DataArray):
        raise DaskseisError(f"expected an xarray.DataArray, not {type(array).__name__}. See from_arrays.")
    if dim not in array.dims or dim not in array.coords or array.sizes[dim] < 2:
        raise DaskseisError(f"the array needs a labelled {dim!r} axis of two samples or more: {array.sizes}.")
    time = np.asarray(array[dim].values, np.float64)
    dt = (time[-1] - time[0]) / (time.size - 1)
    if not (dt > 0 and np.abs(time - time[0] - dt * np.arange(time.size)).max() <= dt / 100):
        raise DaskseisError(
            f"{dim} must rise in even steps, but its steps run from {np.diff(time).min():g} to "
            f"{np.diff(time).max():g} s. Select with slices, or interpolate onto an even axis."
        )
    return float(time[0]), float(dt)


def live_traces(array: xr.DataArray) -> xr.Variable:
    """Which traces count, over every dimension but time: those that are ``live`` and not masked.

    Masks on lazy samples cannot be seen here: kernels find them through `usable`, and `masks.settled` reads
    them.
    """
    live = _flagged_live(array)
    if not blocks.is_lazy(array) and array.dtype.kind == "f" and array.sizes.get("time"):
        samples = array.variable.transpose(..., "time").values
        if (masked := np.array(np.isnan(samples[..., 0]))).any():
            masked[masked.copy()] = np.isnan(samples[masked]).all(axis=-1)
            return live.copy(data=live.values & ~masked)
    return live


def _flagged_live(array: xr.DataArray) -> xr.Variable:
    """``live`` in memory, over every dimension but time; all True where the array has none."""
    sizes = {dim: size for dim, size in array.sizes.items() if dim != "time"}
    if "live" not in array.coords:
        return xr.Variable(tuple(sizes), np.ones(tuple(sizes.values()), bool))
    values = blocks.in_memory(array["live"])
    # An outer join fills the traces that it adds with NaN.
    live = xr.Variable(array["live"].dims, values if values.dtype == bool else np.asarray(values == 1))
    live = live.any("time") if "time" in live.dims else live
    return live.set_dims(sizes).transpose(*sizes).copy()


def standard(survey: xr.DataArray) -> xr.DataArray:
    """The survey as the data model states it, whatever xarray did to it.

    It has all three dims in order, float32 samples, and every geometry coordinate in memory at full shape.
    If its samples are in memory, masked traces are not ``live``.
    """
    sampling(survey)
    if extra := [dim for dim in survey.dims if dim not in DIMS]:
        hint = "Use as_survey for a section." if "cmp" in extra else f"Select one {extra[0]!r} first."
        raise DaskseisError(f"a survey has dims (shot, receiver, time), not {survey.dims}. {hint}")
    if survey.size == 0:
        raise DaskseisError(f"the survey is empty: {dict(survey.sizes)}. Check the selection.")
    if survey.dtype.kind not in "fiub":
        raise DaskseisError(f"samples must be real numbers, not {survey.dtype}.")
    for dim in DIMS[:2]:
        survey = survey if dim in survey.dims else survey.expand_dims(dim)
        if dim not in survey.coords:
            survey = survey.assign_coords({dim: np.arange(1, survey.sizes[dim] + 1)})
    survey = survey if survey.dims == DIMS else survey.transpose(*DIMS)
    survey = survey if survey.dtype == np.float32 else survey.astype(np.float32)
    survey, mended = survey.copy(deep=False), {}
    mended["live"] = xr.Variable(DIMS[:2], live_traces(survey).values, attributes("live"))
    for name in (*SOURCE, *RECEIVER):
        dims = DIMS[:1] if name in SOURCE else DIMS[:2]
        old = survey.coords.variables.get(name)
        if old is not None and old.dims == dims and old.dtype == np.float64:
            old.data = blocks.in_memory(old)
        else:
            old = xr.Variable((), np.nan) if old is None else old
            mended[name] = _position(name, old, {dim: survey.sizes[dim] for dim in dims})
    return survey.assign_coords(mended)


def _position(name: str, old: xr.Variable, sizes: dict[str, int]) -> xr.Variable:
    new = xr.Variable(old.dims, blocks.in_memory(old).astype(np.float64))
    if extra := [dim for dim in new.dims if dim not in sizes]:  # Concatenation repeats coordinates.
        if (new.max(extra) > new.min(extra)).any():
            raise DaskseisError(f"{name} varies along {extra[0]!r}, but may only depend on {tuple(sizes)}.")
        new = new.max(extra)
    return xr.Variable(tuple(sizes), new.set_dims(sizes).transpose(*sizes).values.copy(), attributes(name))


def labelled(values: Any) -> Any:
    """A pandas Series with an index of ``shot`` or ``receiver`` as a DataArray; anything else as it is."""
    names = set(getattr(getattr(values, "index", None), "names", [None]))
    return values.to_xarray() if names <= set(DIMS[:2]) and np.ndim(values) == 1 else values


def drop_added_dims(result: xr.DataArray, original: xr.DataArray) -> xr.DataArray:
    """Undo `standard`'s added dims, so that one selected shot in gives one shot out."""
    added = [dim for dim in DIMS[:2] if dim not in original.dims and result.sizes.get(dim) == 1]
    return result.squeeze(added) if added else result


def usable(samples: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A block's samples, finite, contiguous float32 with dead traces zero, and which traces are live.

    NaN is what ``where`` and outer joins leave for "not here": it counts as zero, and a trace that is all
    NaN is dead. Every kernel that reads samples gets them through this. It may return `samples` itself.
    """
    samples = np.ascontiguousarray(samples, np.float32)
    if not live.all():
        samples = np.where(live[..., np.newaxis], samples, np.float32(0))
    if np.isfinite(samples).all():
        return samples, live
    if np.isinf(samples).any():
        raise DaskseisError("some samples are infinite. Kill those traces, or replace the samples.")
    missing = np.isnan(samples)
    if (missing[..., 1:-1] & ~missing[..., :-2] & ~missing[..., 2:]).any():
        warn("isolated NaN samples were taken as zero. Use fillna(0) to say that this is meant.")
    return np.where(missing, np.float32(0), samples), live & ~missing.all(axis=-1)


def map_traces(
    kernel: Callable[..., np.ndarray],
    array: xr.DataArray,
    *inputs: blocks.Labelled,
    name: str,
    whole: Sequence[Hashable] = (),
    time: np.ndarray | None = None,
    **parameters: Any,
) -> xr.DataArray:
    """Replace the samples of a survey, gathers or a section by ``kernel(samples, live, *inputs, ...)``.

    The kernel gets `usable` blocks with time last and whole, and returns a new array. Dead traces stay zero,
    and masked ones NaN. `whole` names further dims that it needs in one piece; `time` is the new time axis,
    if it changes that.
    """
    sampling(array)
    array = array.transpose(*(dim for dim in DIMS[:2] if dim in array.dims), ..., "time")
    data = blocks.map_blocks(
        _on_traces,
        array.dims,
        array,
        _flagged_live(array),
        *inputs,
        name=name,
        whole=whole,
        sizes={"time": array.sizes["time"] if time is None else len(time)},
        trace_kernel=kernel,
        **parameters,
    )
    coords = {key: c for key, c in array.coords.variables.items() if time is None or "time" not in c.dims}
    if time is not None:
        coords["time"] = xr.Variable("time", time, attributes("time"))
    result = xr.DataArray(data, dims=array.dims, coords=coords, attrs=array.attrs)
    result.name = array.name
    return result


def _on_traces(
    block: np.ndarray, flags: np.ndarray, *inputs: np.ndarray, trace_kernel: Any, **parameters: Any
) -> np.ndarray:
    flags = np.asarray(flags)
    samples, live = usable(block, flags)
    result = np.asarray(trace_kernel(samples, live, *inputs, **parameters), np.float32)
    if live.all():
        return result
    # `live` is a coordinate and cannot follow lazy samples, so a masked trace keeps its NaN as the mark.
    return np.where(live[..., np.newaxis], result, np.where(flags, np.nan, 0).astype(np.float32)[..., None])

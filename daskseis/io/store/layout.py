"""How a result is laid out in a Zarr store or NetCDF file.

The store holds a Dataset. Its root has the attributes `VERSION` and `COMPLETE`, and, where the result is a
DataArray, `ARRAY`: the JSON list of the stored variable's name and the array's own.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from daskseis.errors import DaskseisError

FORMAT_VERSION = 1
VERSION = "daskseis_format"
COMPLETE = "daskseis_complete"
ARRAY = "daskseis_array"
IDENTITY = "daskseis_id"
JOB = "daskseis_job"
"""The subgroup in which a job keeps its records."""
# Attributes that one of the two formats would change (None, booleans, tuples, arrays) go in here, as JSON.
_TYPED = "daskseis_attributes"


def to_stored(result: xr.DataArray | xr.Dataset, *, complete: bool = True) -> xr.Dataset:
    """The Dataset to write: coordinates in memory, no inherited encoding, and chunks that Zarr can hold.

    Pass ``complete=False`` for a store that is filled later, and set `COMPLETE` to true on its root once it
    has been. Root attributes that start with ``daskseis_`` are not handed back by `from_stored`.
    """
    from daskseis.graphs.blocks import in_memory

    marks: dict[str, Any] = {VERSION: FORMAT_VERSION, COMPLETE: complete}
    if isinstance(result, xr.DataArray):
        name = result.name if isinstance(result.name, str) and result.name else "values"
        while name in result.coords or name in result.dims:
            name += "_values"
        marks[ARRAY] = json.dumps([name, None if result.name is None else str(result.name)])
        result = result.to_dataset(name=name)
    if not isinstance(result, xr.Dataset):
        raise DaskseisError(
            f"only a DataArray or Dataset can be saved, not {type(result).__name__}. A table has to_csv."
        )
    for key in {*result.variables, *result.dims}:
        if not isinstance(key, str) or "/" in key or (" " in key and key in result.coords):
            raise DaskseisError(f"the name {key!r} cannot be stored. Rename it, without slashes or spaces.")
    if stacked := [dim for dim in result.dims if getattr(result.indexes.get(dim), "nlevels", 1) > 1]:
        raise DaskseisError(f"{stacked[0]!r} is a stacked index. Use unstack or reset_index before saving.")
    coords = {
        key: xr.Variable(c.dims, in_memory(c), _packed(c.attrs)) for key, c in result.coords.variables.items()
    }
    data = {
        key: xr.Variable(v.dims, _evenly(v.data), _packed(v.attrs)) for key, v in result.data_vars.items()
    }
    return xr.Dataset(data, coords, _packed(result.attrs) | marks)


def check(attrs: Mapping[Any, Any], where: str) -> None:
    """Refuse a store that is unfinished, or newer than this daskseis."""
    version = attrs.get(VERSION, FORMAT_VERSION)
    if not isinstance(version, int | np.integer) or version > FORMAT_VERSION:
        raise DaskseisError(
            f"{where} has format version {version}, and this daskseis reads up to {FORMAT_VERSION}. "
            "Upgrade daskseis."
        )
    if not attrs.get(COMPLETE, True):
        raise DaskseisError(
            f"{where} is unfinished: the job that writes it is still running, or was stopped. "
            "Wait for it, or run it again to resume; `daskseis status` shows how far it is."
        )


def from_stored(stored: xr.Dataset, where: str) -> xr.DataArray | xr.Dataset:
    """Undo `to_stored`. `where` names the store in messages."""
    check(stored.attrs, where)
    result = stored.copy()
    for variable in result.variables.values():
        variable.attrs, variable.encoding = _unpacked(variable.attrs), {}
    result.attrs, result.encoding = _unpacked(stored.attrs), {}
    if ARRAY not in stored.attrs:
        return result
    key, name = json.loads(stored.attrs[ARRAY])
    if key not in result:
        raise DaskseisError(f"{where} is damaged: its variable {key!r} is missing. Write it again.")
    array = result[key]
    array.name = name
    return array


def _evenly(data: Any) -> Any:
    """Zarr's chunks are all of one length, but for a shorter last one."""
    if not hasattr(data, "dask"):
        return data
    uneven = {
        axis: max(lengths)
        for axis, lengths in enumerate(data.chunks)
        if len(set(lengths[:-1])) > 1 or lengths[-1] > lengths[0] or (lengths[-1] == 0 and any(lengths))
    }
    return data.rechunk(uneven) if uneven else data


# xarray would act on these when writing or reading, and so change the values.
_RESERVED = ("scale_factor", "add_offset", "missing_value", "coordinates", "dtype", "calendar")


def _plain(key: Any, value: Any) -> bool:
    if not (isinstance(key, str) and key.isidentifier()) or key.startswith("_") or key in _RESERVED:
        return False
    if type(value) is str:
        printable = value.replace("\n", "").isprintable()
        return bool(value) and printable and not (key == "units" and " since " in value)
    return type(value) in (int, float) and abs(value) < 2**63


def _packed(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    plain = {key: value for key, value in attrs.items() if _plain(key, value)}
    typed = {str(key): _tagged(key, value) for key, value in attrs.items() if key not in plain}
    return plain | ({_TYPED: json.dumps(typed)} if typed else {})


def _tagged(key: Any, value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        return {"array": value.tolist(), "dtype": value.dtype.str}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_tagged(key, item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[_tagged(key, k), _tagged(key, v)] for k, v in value.items()]}
    if value is None or isinstance(value, str | int | float):
        return value
    raise DaskseisError(
        f"attribute {key!r} is a {type(value).__name__}, which cannot be saved. Make it text."
    )


def _untagged(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"], value["dtype"])[()]
    if "dict" in value:
        return {_untagged(k): _untagged(v) for k, v in value["dict"]}
    return list(map(_untagged, value["list"])) if "list" in value else tuple(map(_untagged, value["tuple"]))


def _unpacked(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    plain = {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in attrs.items()
        if not str(key).startswith("daskseis_")
    }
    return plain | {key: _untagged(value) for key, value in json.loads(attrs.get(_TYPED, "{}")).items()}

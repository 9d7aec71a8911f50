"""The formats that a job can end in."""

from __future__ import annotations

import contextlib
import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from daskseis import io
from daskseis.errors import DaskseisError
from daskseis.io.store import layout, save_load
from daskseis.io.store.checkpoint import group_attributes
from daskseis.io.store.locations import Location

_FORMATS = {".zarr": "zarr", ".sgy": "segy", ".segy": "segy", **dict.fromkeys(save_load.NETCDF, "netcdf")}


def of(path: Path | Location) -> str | None:
    """``zarr``, ``netcdf`` or ``segy``, by the end of the name."""
    return _FORMATS.get(path.suffix.lower())


def is_empty(path: Location) -> bool:
    """Whether a file or folder on a disk holds nothing."""
    return not os.listdir(path) if os.path.isdir(path) else os.path.isfile(path) and not os.path.getsize(path)


def is_marked(store: Location) -> bool:
    """Whether daskseis wrote a Zarr store."""
    return layout.VERSION in group_attributes(store)


def _netcdf_attribute(path: Location, name: str) -> Any:
    if of(path) == "netcdf" and os.path.isfile(path):
        import h5py  # Workers import this module too, and do without the memory.

        with contextlib.suppress(OSError), h5py.File(path, "r", locking=False) as file:
            return file.attrs.get(name)
    return None


def job_in(path: Location) -> str | None:
    """The fingerprint of the job that wrote a NetCDF file."""
    return _netcdf_attribute(path, layout.JOB)


def is_ours(path: Location) -> bool:
    """Whether daskseis wrote what is at `path`, or it is an empty file."""
    if not os.path.isfile(path):
        return of(path) == "zarr" and is_marked(path)
    if _netcdf_attribute(path, layout.VERSION) is not None:
        return True
    with open(path, "rb") as file:
        text = file.read(3200)
    marked = any("daskseis" in text.decode(code).lower() for code in ("cp037", "latin-1"))
    return of(path) != "zarr" and (not text or (of(path) == "segy" and marked))


def storable(
    result: xr.DataArray | xr.Dataset, path: Path | Location | None = None, kept: Any = None
) -> xr.Dataset:
    """The Dataset to fill block by block, once it is clear that the format of `path` can hold it."""
    if path is not None and of(path) is None:
        raise DaskseisError(f"{path.name}: the name must end in .zarr (Zarr), .nc (NetCDF) or .sgy (SEG-Y).")
    stored = save_load.as_stored(result, complete=False).assign(kept or {})
    for variable in stored.variables.values():
        # xarray encodes text and dates as a whole, and Zarr has no chunk for an empty array.
        if variable.chunks is not None and (variable.dtype.kind not in "biufc" or not variable.size):
            variable.load()
    if path is not None and of(path) == "segy":
        _try_segy(result, Path(path))
    return stored


def convert(result: xr.DataArray | xr.Dataset, path: Path, job: str | None = None) -> None:
    """Write the finished result of a `job` as one NetCDF or SEG-Y file."""
    write: Any = io.write_segy if of(path) == "segy" else io.save
    write(result, path, overwrite=True)
    if job and of(path) == "netcdf":
        import h5py

        with h5py.File(path, "r+") as file:
            file.attrs[layout.JOB] = job


class _SamplesAskedError(Exception):
    pass


def _refuse() -> np.ndarray:
    raise _SamplesAskedError


def _try_segy(result: xr.DataArray | xr.Dataset, path: Path) -> None:
    """Let the writer make its checks now, not after a night's work: it gets as far as the first sample."""

    def hollow(array: xr.DataArray) -> xr.DataArray:
        chunks = array.chunks or [(size,) for size in array.shape]
        return array.copy(
            data=da.map_blocks(_refuse, chunks=chunks, meta=np.empty((0,) * array.ndim, array.dtype))
        )

    stand_in = hollow(result) if isinstance(result, xr.DataArray) else result.map(hollow, keep_attrs=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=next(p for p in path.parents if p.exists())) as folder:
        try:
            with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(action="ignore"):
                convert(stand_in, Path(folder) / path.name)
        except _SamplesAskedError:
            pass
        except DaskseisError as error:
            raise DaskseisError(str(error).replace(folder, str(path.parent))) from None

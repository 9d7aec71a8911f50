"""The formats that a job can end in."""

from __future__ import annotations

import contextlib
import tempfile
import warnings
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from daskseis import io
from daskseis.cluster.checkpoint import group_attributes
from daskseis.errors import DaskseisError
from daskseis.io import layout
from daskseis.io.stores import NETCDF

_FORMATS = {".zarr": "zarr", ".sgy": "segy", ".segy": "segy", **dict.fromkeys(NETCDF, "netcdf")}


def of(path: Path) -> str | None:
    """``zarr``, ``netcdf`` or ``segy``, by the end of the name."""
    return _FORMATS.get(path.suffix.lower())


def is_empty(path: Path) -> bool:
    """Whether a file or folder holds nothing."""
    return not any(path.iterdir()) if path.is_dir() else path.is_file() and path.stat().st_size == 0


def is_ours(path: Path) -> bool:
    """Whether daskseis wrote what is at `path`, or it is an empty file."""
    if not path.is_file():
        return of(path) == "zarr" and layout.VERSION in group_attributes(path)
    if of(path) == "netcdf":
        import h5py  # Workers import this module too, and do without the memory.

        with contextlib.suppress(OSError), h5py.File(path, "r", locking=False) as file:
            return layout.VERSION in file.attrs
    with path.open("rb") as file:
        text = file.read(3200)
    marked = any("daskseis" in text.decode(code).lower() for code in ("cp037", "latin-1"))
    return of(path) != "zarr" and (not text or (of(path) == "segy" and marked))


def storable(result: xr.DataArray | xr.Dataset, path: Path | None = None) -> xr.Dataset:
    """The Dataset to fill block by block, once it is clear that the format of `path` can hold it."""
    if path is not None and of(path) is None:
        raise DaskseisError(f"{path.name}: the name must end in .zarr (Zarr), .nc (NetCDF) or .sgy (SEG-Y).")
    stored = layout.to_stored(result, complete=False)
    for variable in stored.variables.values():
        # xarray encodes text and dates as a whole, and Zarr has no chunk for an empty array.
        if variable.chunks is not None and (variable.dtype.kind not in "biufc" or not variable.size):
            variable.load()
    if path is not None and of(path) == "segy":
        _try_segy(result, path)
    return stored


def convert(result: xr.DataArray | xr.Dataset, path: Path) -> None:
    """Write a finished result as one NetCDF or SEG-Y file."""
    write: Any = io.write_segy if of(path) == "segy" else io.save
    write(result, path, overwrite=True)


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

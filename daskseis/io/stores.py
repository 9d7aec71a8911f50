"""Saving and loading results as Zarr or NetCDF."""

from __future__ import annotations

import contextlib
import json
import os
import uuid
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import fsspec
import numpy as np
import xarray as xr
from dask.base import tokenize

from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.io import layout
from daskseis.io.outputs import finish, replacing

NETCDF = (".nc", ".nc4", ".netcdf")
_HDF5 = b"\x89HDF"
_IDENTITY = "daskseis_id"


def save(result: xr.DataArray | xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Compute a survey or any other result into a Zarr store (``.zarr``) or a NetCDF file (``.nc``).

    `load` gives back the same values, coordinates and attributes. The output appears only once it is whole,
    so a failure leaves an earlier one as it was. A Zarr `path` may be an fsspec URL.

    Examples
    --------
    >>> import tempfile
    >>> power = xr.DataArray([1.0, 4.0], coords={"x": [0, 10]}, name="power")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(power, f"{folder}/power.zarr")
    ...     load(f"{folder}/power.zarr").identical(power)
    True
    """
    where = _local(os.fspath(path))
    suffix = Path(where.rstrip("/")).suffix.lower()
    if suffix != ".zarr" and suffix not in NETCDF:
        hint = "Use write_segy for SEG-Y." if suffix in (".sgy", ".segy") else "Choose one of those."
        raise DaskseisError(f"{path}: the name must end in .zarr (Zarr) or .nc (NetCDF). {hint}")
    # The identity tells this store from an earlier one of the same name.
    stored = layout.to_stored(result).assign_attrs({_IDENTITY: uuid.uuid4().hex})
    if suffix == ".zarr" and "://" in where:
        _save_remote(stored, where, overwrite)
        return
    with replacing(where, overwrite, stored.nbytes) as partial:
        if suffix == ".zarr":
            _write_zarr(stored, str(partial))
        else:
            marked = stored.assign_attrs({layout.COMPLETE: 1})  # NetCDF has no booleans.
            finish(marked.to_netcdf(partial, engine="h5netcdf", compute=False))


def _local(where: str) -> str:
    return fsspec.core.url_to_fs(where)[1] if where.startswith("file://") else where


def _write_zarr(stored: xr.Dataset, where: str) -> None:
    with _quiet_zarr():
        # With every chunk written, one that is missing later has been lost.
        finish(stored.to_zarr(where, mode="w-", consolidated=True, write_empty_chunks=True, compute=False))


@contextlib.contextmanager
def _quiet_zarr() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Zarr format 3|Zarr V3) specification")
        warnings.filterwarnings("ignore", ".*consolidated metadata", RuntimeWarning)
        yield


def _filesystem(url: str) -> tuple[Any, str]:
    try:
        system, root = fsspec.core.url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise DaskseisError(f"{url} cannot be reached: {error}") from None
    return system, root.rstrip("/")


def _save_remote(stored: xr.Dataset, url: str, overwrite: bool) -> None:
    system, root = _filesystem(url)
    if system.exists(root) and not overwrite:
        raise DaskseisError(f"{url} exists. Pass overwrite=True (or --overwrite) to replace it.")
    if system.exists(root) and not any(system.exists(f"{root}/{mark}") for mark in ("zarr.json", ".zgroup")):
        raise DaskseisError(f"{url} is not a Zarr store, so it is kept. Choose another name.")
    ending = f".{uuid.uuid4().hex[:8]}.partial"
    try:
        _write_zarr(stored, url.rstrip("/") + ending)
    except BaseException:
        with contextlib.suppress(OSError):
            system.rm(root + ending, recursive=True)
        raise
    # Object stores cannot rename a folder. The root's metadata moves last, so half a store never opens.
    if system.exists(root):
        system.rm(root, recursive=True)
    start = len(root + ending)
    for key in sorted(system.find(root + ending), key=lambda key: key[start:] == "/zarr.json"):
        system.makedirs((root + key[start:]).rpartition("/")[0], exist_ok=True)
        system.cp_file(key, root + key[start:])
    system.rm(root + ending, recursive=True)


def is_store(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is for `load`: a URL, a Zarr folder or an HDF5 file."""
    where = Path(path).expanduser()
    if "://" in os.fspath(path):
        return True
    if os.path.isfile(where):
        with where.open("rb") as file:
            return file.read(4) == _HDF5
    return any(os.path.exists(where / mark) for mark in ("zarr.json", ".zgroup"))


def load(path: str | os.PathLike[str]) -> Any:
    """Open what `save` or a command wrote, as the DataArray or Dataset that it was.

    Values stay on disk, in Dask chunks; coordinates are in memory. `path` is a Zarr store, which may be an
    fsspec URL, or a NetCDF file. An unfinished store is refused, and so is one from a newer daskseis.
    """
    where = _local(os.fspath(path))
    stamp = None
    if "://" in where:
        if Path(where).suffix.lower() in (*NETCDF, ".sgy", ".segy", ".su", ".sg2", ".seg2"):
            raise DaskseisError(f"{path}: only Zarr stores can be read from a URL. Copy the file here first.")
        _filesystem(where)
    else:
        found = Path(where).expanduser().resolve()
        if not found.exists():
            raise DaskseisError(f"{path} does not exist. Check the name.")
        if not is_store(found):
            raise DaskseisError(
                f"{path} is neither a Zarr store nor a NetCDF-4 file. Use open_survey for SEG-Y, SU and "
                "SEG-2."
            )
        where, stamp = str(found), _stamp(str(found))
    engine = "h5netcdf" if os.path.isfile(where) else "zarr"
    try:
        with _quiet_zarr():
            stored = xr.open_dataset(where, engine=engine, chunks=None, cache=False, decode_timedelta=False)
            layout.check(stored.attrs, os.fspath(path))
            for coordinate in stored.coords.variables.values():
                coordinate.load()
    except DaskseisError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise DaskseisError(
            f"{path} cannot be opened; it is missing, cut short or damaged ({error})."
        ) from None
    token = tokenize(where, stamp, sorted(map(repr, stored.attrs.items())))
    for name in list(stored.data_vars):
        variable = stored.variables[name]
        if variable.size and variable.dtype.kind in "biufc":
            chunks = variable.encoding.get("chunks") or _rows(variable)
            values = _Values(variable, where, stamp, _marks(stored.attrs))
            meta = np.empty((0,) * variable.ndim, variable.dtype)
            lazy = da.from_array(values, chunks, f"load-{tokenize(token, name)}", meta=meta, fancy=False)
            if stamp is not None and engine == "zarr" and _IDENTITY in stored.attrs:
                _require_chunks(Path(where, str(name)), lazy.npartitions)
            stored[name] = variable.copy(deep=False, data=lazy)
        else:
            variable.load()
    stored.close()  # Tasks open the file again; meanwhile it may be replaced, also on Windows.
    return layout.from_stored(stored, os.fspath(path))


def _stamp(where: str) -> int:
    """When a file, or the root of a store, was last written."""
    root = Path(where, "zarr.json")
    return os.stat(root if os.path.exists(root) else where).st_mtime_ns


def _marks(attrs: Mapping[Any, Any]) -> dict[str, str]:
    return {key: str(value) for key, value in attrs.items() if key.startswith("daskseis_")}


def _require_chunks(array: Path, expected: int) -> None:
    """Zarr takes a chunk that is missing for one that is empty."""
    found = sum(len(files) for _, _, files in os.walk(array)) - 1
    if found < expected:
        raise DaskseisError(f"{array} holds {found} of its {expected} chunks. Copy or write the store again.")


@dataclass(frozen=True, eq=False)
class _Values:
    """A stored variable, which refuses to be read once its store has been replaced or removed."""

    variable: xr.Variable
    where: str
    stamp: int | None
    marks: dict[str, str]

    def __getattr__(self, name: str) -> Any:
        if name not in ("shape", "dtype", "ndim"):
            raise AttributeError(name)
        return getattr(self.variable, name)

    def __getitem__(self, key: Any) -> np.ndarray:
        if not self._unchanged():
            raise DaskseisError(f"{self.where} has changed since it was loaded, or is gone. Load it again.")
        try:
            return self.variable[key].values
        except (OSError, ValueError, RuntimeError) as error:
            raise DaskseisError(
                f"{self.where} is damaged or out of reach ({error}). Copy it again."
            ) from None

    def _unchanged(self) -> bool:
        try:
            if self.stamp is None or _stamp(self.where) == self.stamp:
                return True
            root = json.loads(Path(self.where, "zarr.json").read_bytes())
        except (OSError, ValueError):
            return False
        return bool(self.marks) and _marks(root.get("attributes", {})) == self.marks


def _rows(variable: xr.Variable) -> tuple[Any, ...]:
    """Chunks for an array that is stored in one piece: cut along as few leading axes as will do."""
    limit, shape = blocks.block_bytes() // 2, list(variable.shape)
    size = variable.nbytes
    for axis, length in enumerate(variable.shape):
        size //= length
        shape[axis] = min(length, max(1, limit // size))
        if size <= limit:
            break
    return da.core.normalize_chunks(tuple(shape), variable.shape)

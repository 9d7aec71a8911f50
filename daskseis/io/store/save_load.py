"""Saving and loading results as Zarr or NetCDF."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import math
import os
import uuid
import warnings
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import fsspec
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.utils import SerializableLock
from zarr.storage import FsspecStore

from daskseis import arguments, masks
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks, metadata
from daskseis.io.outputs import check_output, finish, replacing
from daskseis.io.store import layout
from daskseis.io.store.layout import IDENTITY, JOB
from daskseis.io.store.locations import Location
from daskseis.io.store.locks import writer_lock
from daskseis.io.store.replacement import move

NETCDF = (".nc", ".nc4", ".netcdf")
_HDF5 = b"\x89HDF"
_MASKED = "daskseis_masked"
OWN = "daskseis_"
"""How the names of variables start that a job keeps for itself, and that `load` leaves out."""


def save(result: xr.DataArray | xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Compute a survey or any other result into a Zarr store (``.zarr``) or a NetCDF file (``.nc``).

    `load` gives back the same values, coordinates and attributes. The output appears only once it is whole,
    so a failure leaves an earlier one as it was. A Zarr `path` may be an fsspec URL.

    Examples
    --------
    >>> import xarray as xr
    >>> import daskseis as ds
    >>> import tempfile
    >>> power = xr.DataArray([1.0, 4.0], coords={"x": [0, 10]}, name="power")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ds.save(power, f"{folder}/power.zarr")
    ...     ds.load(f"{folder}/power.zarr").identical(power)
    True
    """
    overwrite = arguments.flag("overwrite", overwrite)
    where = _local(os.fspath(path))
    suffix = Path(where.rstrip("/")).suffix.lower()
    if suffix != ".zarr" and suffix not in NETCDF:
        hint = "Use write_segy for SEG-Y." if suffix in (".sgy", ".segy") else "Choose one of those."
        raise DaskseisError(f"{path}: the name must end in .zarr (Zarr) or .nc (NetCDF). {hint}")
    # The identity tells this store from an earlier one of the same name.
    stored = as_stored(result).assign_attrs({IDENTITY: uuid.uuid4().hex})
    if suffix == ".zarr" and "://" in where:
        _save_remote(stored, Location.of(where), overwrite)
        return
    target = check_output(where, overwrite, stored.nbytes)
    target.parent.mkdir(parents=True, exist_ok=True)
    with writer_lock(Location.of(target)), replacing(where, overwrite, stored.nbytes) as partial:
        if suffix == ".zarr":
            _write_zarr(stored, str(partial))
        else:
            marked = stored.assign_attrs({layout.COMPLETE: 1})  # NetCDF has no booleans.
            if dask.is_dask_collection(marked):
                finish(marked.to_netcdf(partial, engine="h5netcdf", compute=False))
            else:  # Such a file gets a lock that cannot be sent to a cluster.
                marked.to_netcdf(partial, engine="h5netcdf")


def as_stored(result: xr.DataArray | xr.Dataset, *, complete: bool = True) -> xr.Dataset:
    """`layout.to_stored`, with a mark if it may hold masked traces, which `load` then has looked for."""
    stored = layout.to_stored(result, complete=complete)
    traces = [each for each in stored.data_vars.values() if each.sizes.get("time") and each.dtype.kind == "f"]
    masked = any(masks.may_be_masked(e) if e.chunks else np.isnan(e.isel(time=0)).any() for e in traces)
    return stored.assign_attrs({_MASKED: 1}) if masked else stored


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
        warnings.filterwarnings("ignore", "Object at .* is not recognized")  # In an unfinished store.
        yield


def _check_remote(target: Location, overwrite: bool) -> None:
    """Refuse a URL that holds anything, unless that is a Zarr store and may be replaced."""
    if not target.exists():
        return
    if not overwrite:
        raise DaskseisError(f"{target} exists. Pass overwrite=True (or --overwrite) to replace it.")
    if not any((target / mark).exists() for mark in ("zarr.json", ".zgroup")):
        raise DaskseisError(f"{target} is not a Zarr store, so it is kept. Choose another name.")


def _save_remote(stored: xr.Dataset, target: Location, overwrite: bool) -> None:
    partial = target.with_name(f"{target.name}.{uuid.uuid4().hex[:8]}.partial")
    _check_remote(target, overwrite)
    with writer_lock(target) as require_held:
        try:
            _write_zarr(stored, str(partial))
            # Computing may have taken hours, and not every writer takes the lease.
            require_held()
            _check_remote(target, overwrite)
        except BaseException:
            with contextlib.suppress(OSError):
                partial.remove()
            raise
        move(partial, target)


def is_store(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is for `load`: a Zarr store, here or at a URL, or an HDF5 file."""
    where = Location.of(path)
    if where.remote and where.suffix.lower() == ".zarr":
        return True
    if not where.remote and os.path.isfile(where):
        with open(where, "rb") as file:
            return file.read(4) == _HDF5
    return any((where / mark).exists() for mark in ("zarr.json", ".zgroup"))


def load(path: str | os.PathLike[str]) -> Any:
    """Open what `save` or a command wrote, as the DataArray or Dataset that it was.

    Values stay on disk, in Dask chunks; coordinates are in memory. `path` is a Zarr store, which may be an
    fsspec URL, or a NetCDF file. A store that is unfinished, lacks a chunk, or is from a newer daskseis is
    refused, and so is reading one that has changed since it was loaded.
    """
    stored = open_stored(path)
    own = [name for name in stored.data_vars if str(name).startswith(OWN)]
    return layout.from_stored(stored.drop_vars(own), os.fspath(path))


def open_stored(path: str | os.PathLike[str]) -> xr.Dataset:
    """The Dataset in a store, as it was written, with lazy values."""
    from daskseis.io.discovery import is_saved

    where = Location.of(path)
    is_file = os.path.isfile(where)
    if where.remote and where.suffix.lower() in (*NETCDF, ".sgy", ".segy", ".su", ".sg2", ".seg2"):
        raise DaskseisError(f"{path}: load reads only Zarr from a URL. Use open_survey for field files.")
    if not where.exists():
        raise DaskseisError(f"{path} does not exist. Check the name.")
    if not is_store(where):
        raise DaskseisError(
            f"{path} is neither a Zarr store nor a NetCDF-4 file. Use open_survey for SEG-Y, SU and SEG-2."
        )
    if is_file and not is_saved(str(where)):
        raise DaskseisError(f"{path} is HDF5 that daskseis did not write. Use open_survey for fibre records.")
    files = contents(where)
    try:
        with _quiet_zarr():
            stored = _open_dataset(where, is_file)
            layout.check(stored.attrs, os.fspath(path))
            for coordinate in stored.coords.variables.values():
                coordinate.load()
    except DaskseisError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise DaskseisError(
            f"{path} cannot be opened; it is missing, cut short or damaged ({error})."
        ) from None
    read = metadata.Inputs({str(where): summary(files)})
    label = f"{masks.MASKED}_load" if stored.attrs.get(_MASKED) else "load"
    for name in list(stored.data_vars):
        variable = stored.variables[name]
        if not variable.size or variable.dtype.kind not in "biufc":
            variable.load()
            continue
        chunks = variable.encoding.get("chunks") or _rows(variable)
        count = math.prod(map(len, da.core.normalize_chunks(chunks, variable.shape)))
        own = {key: stamp for key, stamp in files.items() if is_file or key.startswith(f"{name}/")}
        if not is_file and IDENTITY in stored.attrs and len(own) - 1 < count:
            # Zarr takes a chunk that is missing for one that is empty.
            raise DaskseisError(
                f"{where / str(name)} holds {len(own) - 1} of its {count} chunks. "
                "Copy or write the store again."
            )
        values = _Values(variable, where, "" if is_file else str(name), own)
        meta = np.empty((0,) * variable.ndim, variable.dtype)
        lazy = da.from_array(values, chunks, f"{label}-{tokenize(read.stamps, name)}", meta=meta, fancy=False)
        stored[name] = variable.copy(deep=False, data=metadata.attach(lazy, read))
    stored.close()  # Tasks open the file again; meanwhile it may be replaced, also on Windows.
    return stored


def _open_dataset(where: Location, is_file: bool) -> xr.Dataset:
    options: dict[str, Any] = {"chunks": None, "cache": False, "decode_timedelta": False}
    if is_file:
        # With its usual lock, xarray shares one handle for each name, and would read a file that has since
        # been replaced. h5py already lets only one thread into HDF5.
        return xr.open_dataset(str(where), engine="h5netcdf", lock=SerializableLock(), **options)
    store: Any = str(where)
    if where.remote:
        store = FsspecStore.from_url(store, {"use_listings_cache": False}, read_only=True)
    return xr.open_dataset(store, engine="zarr", **options)


def contents(where: Location) -> dict[str, tuple[int, Any]]:
    """The size and stamp of each file of a store, less a job's records. A lone file has the name ""."""
    if os.path.isfile(where) or (where.remote and where.suffix.lower() != ".zarr" and not where.stamps()):
        return {"": stamp} if (stamp := where.stamp()) else {}
    return {name: stamp for name, stamp in where.stamps().items() if not name.startswith(f"{JOB}/")}


def summary(files: Mapping[str, tuple[int, Any]]) -> list[Any]:
    """One size and one stamp for the `contents` of a store, so that an edit to any chunk shows."""
    if "" in files:
        return list(files[""])
    digest = hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()
    return [sum(size for size, _ in files.values()), digest[:24]]


class _Values:
    """A stored variable, which refuses to be read from a file that has changed since it was loaded."""

    def __init__(self, variable: xr.Variable, where: Location, name: str, files: Mapping[str, Any]) -> None:
        self.variable, self.where, self.name = variable, where, name
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim
        self.lengths = variable.encoding.get("chunks") or ()
        # Every task carries this, so each chunk has only a checksum of its stamp.
        counts = [-(-size // length) for size, length in zip(self.shape, self.lengths, strict=False)]
        chunked = (
            bool(name) and len(counts) == self.ndim and any(key.startswith(f"{name}/c") for key in files)
        )
        self.marks = np.zeros(counts, np.uint32) if chunked else None
        for index in np.ndindex(*counts) if self.marks is not None else ():
            self.marks[index] = _mark(files.get(self._file(index)))  # type: ignore[index]
        self.first = next((key for key in files if key.endswith(("zarr.json", ".zarray"))), "")
        self.mark = _mark(files.get(self.first))

    def _file(self, index: tuple[int, ...]) -> str:
        return "/".join([self.name, "c", *map(str, index)])

    def __getitem__(self, key: Any) -> np.ndarray:
        try:
            self._check(key)
            values = self.variable[key].values
            self._check(key)
        except DaskseisError:
            raise
        except (OSError, ValueError, RuntimeError) as error:
            raise DaskseisError(
                f"{self.where} is damaged or out of reach ({error}). Copy it again."
            ) from None
        return values

    def _check(self, key: Any) -> None:
        expected = {self.first: self.mark}
        if self.marks is not None:
            given = (*(key if isinstance(key, tuple) else (key,)), *[slice(None)] * self.ndim)
            spans = [
                np.unique(np.arange(size)[part] // length).tolist()
                for size, length, part in zip(self.shape, self.lengths, given, strict=False)
            ]
            expected = {self._file(index): self.marks[index] for index in itertools.product(*spans)}
        for name, mark in expected.items():
            if _mark((self.where / name if name else self.where).stamp()) != mark:
                raise DaskseisError(
                    f"{self.where} has changed since it was loaded, or is gone. Load it again."
                )


def _mark(stamp: Any) -> int:
    return zlib.crc32(repr(stamp).encode())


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

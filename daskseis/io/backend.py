"""The xarray engine "daskseis"."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

_SUFFIXES = (".sgy", ".segy", ".su", ".sg2", ".seg2", ".dzt", ".dt1", ".rd3", ".rd7")


class _Chunked(BackendArray):
    """A Dask array behind xarray's own lazy indexing, which reads only the selected chunks."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        part = self.array
        for axis in reversed(range(len(key))):
            part = part[(slice(None),) * axis + (key[axis],)]
        return np.asarray(part.compute(scheduler="synchronous", callbacks=[]))


class DaskseisBackend(BackendEntrypoint):
    """``xr.open_dataarray(path, engine="daskseis")``, for field files and for saved results.

    Further keywords go to `daskseis.open_survey`. As with any engine, ``chunks={}`` gives a Dask array.
    """

    description = "Open seismic and radar files as surveys, and results that daskseis saved"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: str | Iterable[str] | None = None, **options: Any
    ) -> xr.Dataset:
        """The survey or result as a Dataset."""
        # xarray imports every engine, whichever is asked for.
        from daskseis.io import discovery, open_survey
        from daskseis.io.store import save_load

        saved = isinstance(filename_or_obj, str | os.PathLike) and discovery.is_saved(filename_or_obj)
        result = (
            save_load.load(filename_or_obj)
            if saved and not options
            else open_survey(filename_or_obj, **options)
        )
        if isinstance(result, xr.DataArray):
            result = result.to_dataset(name=result.name or "__xarray_dataarray_variable__")
        for name, array in list(result.data_vars.items()):
            if array.chunks is not None:
                encoding = {"preferred_chunks": dict(zip(array.dims, array.chunks, strict=True))}
                lazy = indexing.LazilyIndexedArray(_Chunked(array.data))
                result[name] = xr.Variable(array.dims, lazy, array.attrs, encoding)
        return result.drop_vars(drop_variables or (), errors="ignore")

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        """Whether the name is that of a field file."""
        return isinstance(filename_or_obj, str | os.PathLike) and os.fspath(filename_or_obj).lower().endswith(
            _SUFFIXES
        )

"""The one place that builds Dask graphs: kernels on bare arrays, mapped over blocks by dimension name."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.utils import parse_bytes
from numpy.typing import DTypeLike

Labelled = xr.DataArray | xr.Variable


def block_bytes() -> int:
    """The size that one block of input or output should not exceed.

    It is the Dask setting ``daskseis.block-size``. A task may need several times this while it runs.
    """
    return parse_bytes(dask.config.get("daskseis.block-size", "32MiB"))


def is_lazy(array: Labelled) -> bool:
    """Whether the values are a Dask array."""
    return array.chunks is not None


def in_memory(array: Labelled) -> np.ndarray:
    """The values of a coordinate. `DataArray.chunk` wraps those in Dask too; this runs no job for them."""
    if not is_lazy(array):
        return array.values
    try:
        return array.data.compute(scheduler="synchronous", callbacks=[])
    except Exception:  # Persisted on a cluster, so only its scheduler can fetch them.
        return array.values


def compute_here(array: Any) -> np.ndarray:
    """Compute in this process, on its threads: how NumPy-backed input gets NumPy-backed output."""
    serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
    return array.compute(scheduler="synchronous" if serial or array.npartitions == 0 else "threads")


def map_blocks(
    kernel: Callable[..., np.ndarray],
    dims: Sequence[Hashable],
    *inputs: Labelled,
    name: str,
    dtype: DTypeLike = np.float32,
    whole: Sequence[Hashable] = (),
    sizes: Mapping[Any, int] | None = None,
    chunks: Mapping[Any, int | tuple[int, ...]] | None = None,
    **parameters: Any,
) -> Any:
    """Call ``kernel(*blocks, **parameters)`` block by block, and return a bare array with axes `dims`.

    Each input arrives as a NumPy block with its own axes in its own order. Inputs are matched by dimension
    name, and NumPy-backed ones (geometry, grids) are cut to match the lazy ones. The result is lazy if any
    input is; otherwise the same blocks are computed here and now.

    Parameters
    ----------
    kernel
        A module-level function that leaves its inputs unchanged.
    dims
        The result's axes. Input dimensions that are not among them are passed whole.
    name
        The task's label on the dashboard; use underscores.
    whole
        Further dimensions that the kernel needs in one piece.
    sizes
        Lengths of the result's axes that are new or that the kernel resizes; these are in one piece too.
    chunks
        Chunks to impose, for example to cut up an output grid or to bound the size of a block.
    parameters
        Small values, sent with every task. Anything that grows with the survey belongs in `inputs`.
    """
    sizes = dict(sizes or {})
    present = {dim for array in inputs for dim in array.dims}
    single = (present - set(dims)) | set(whole) | set(sizes)
    result = _blockwise(
        kernel,
        dims,
        _align(inputs, {**(chunks or {}), **dict.fromkeys(single, -1)}),
        name,
        dtype,
        new_axes={dim: size for dim, size in sizes.items() if dim not in present},
        adjust_chunks={dim: size for dim, size in sizes.items() if dim in present},
        parameters=parameters,
    )
    return result if any(map(is_lazy, inputs)) else compute_here(result)


def sum_blocks(
    kernel: Callable[..., np.ndarray],
    dims: Sequence[Hashable],
    *inputs: Labelled,
    over: Sequence[Hashable],
    name: str,
    dtype: DTypeLike = np.float32,
    sizes: Mapping[Any, int] | None = None,
    chunks: Mapping[Any, int | tuple[int, ...]] | None = None,
    lazy: bool | None = None,
    **parameters: Any,
) -> Any:
    """Like `map_blocks`, but the dimensions in `over` stay in chunks, and the kernel's results are added.

    The kernel returns one block's share, with axes `dims`. `sizes` gives the lengths of new axes. With
    ``lazy=True`` the result is a Dask array even for NumPy-backed input.
    """
    present = {dim for array in inputs for dim in array.dims}
    single = present - set(dims) - set(over)
    shares = _blockwise(
        _Share(kernel, len(over)),
        (*over, *dims),
        _align(inputs, {**(chunks or {}), **dict.fromkeys(single, -1)}),
        name,
        dtype,
        new_axes=dict(sizes or {}),
        adjust_chunks=dict.fromkeys(over, 1),
        parameters=parameters,
    )
    axes = tuple(range(len(over)))
    if all(shares.numblocks[axis] == 1 for axis in axes):
        total = shares.map_blocks(np.squeeze, axes, drop_axis=axes, token=name, meta=_meta(dims, dtype))
    else:
        total = da.reduction(
            shares,
            _unchanged,
            _add,
            axis=axes,
            dtype=dtype,
            split_every=dict.fromkeys(axes, 4),
            concatenate=False,
            name=f"{name}_sum",
            meta=_meta(dims, dtype),
        )
    return total if lazy or any(map(is_lazy, inputs)) else compute_here(total)


class _Share:
    """A kernel whose result gets leading axes of length one, along which blocks are then added."""

    def __init__(self, kernel: Callable[..., np.ndarray], axes: int) -> None:
        self.kernel, self.axes = kernel, axes

    def __call__(self, *blocks: np.ndarray, **parameters: Any) -> np.ndarray:
        return self.kernel(*blocks, **parameters)[(np.newaxis,) * self.axes]

    def __dask_tokenize__(self) -> Any:
        return dask.base.tokenize(self.kernel), self.axes


def _unchanged(block: np.ndarray, axis: Any, keepdims: bool) -> np.ndarray:
    return block


def _add(blocks: Any, axis: tuple[int, ...], keepdims: bool) -> np.ndarray:
    total = functools.reduce(np.add, dask.core.flatten([blocks], container=list))
    return total if keepdims else total.squeeze(axis)


def _meta(dims: Sequence[Hashable], dtype: DTypeLike) -> np.ndarray:
    return np.empty((0,) * len(dims), dtype)


def _align(inputs: Sequence[Labelled], imposed: Mapping[Any, Any]) -> list[Any]:
    """Dask arrays with equal chunks along equal dimensions, each followed by its dimension names."""
    chunks = dict(imposed)
    for array in inputs:
        for dim, lengths in zip(array.dims, array.chunks or (), strict=False):
            chunks.setdefault(dim, lengths)
    pairs: list[Any] = []
    for array in inputs:
        wanted = tuple(chunks.get(dim, -1) for dim in array.dims)
        if is_lazy(array):
            pairs += [array.data.rechunk(wanted), array.dims]
        else:
            pairs += [da.from_array(array.values, chunks=wanted), array.dims]
    return pairs


def _blockwise(
    kernel: Callable[..., np.ndarray],
    dims: Sequence[Hashable],
    pairs: list[Any],
    name: str,
    dtype: DTypeLike,
    *,
    new_axes: dict[Any, int],
    adjust_chunks: dict[Any, int],
    parameters: dict[str, Any],
) -> Any:
    return da.blockwise(
        functools.partial(kernel, **parameters),
        tuple(dims),
        *pairs,
        token=name,
        new_axes=new_axes,
        adjust_chunks=adjust_chunks,
        concatenate=True,
        align_arrays=False,
        meta=_meta(dims, dtype),
    )

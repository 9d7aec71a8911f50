"""Kernels on bare arrays, mapped over blocks by dimension name."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.utils import parse_bytes
from numpy.typing import DTypeLike

from daskseis.graphs import folding

Labelled = xr.DataArray | xr.Variable

_LARGEST_BLOCK = 2**25


def block_bytes() -> int:
    """The size that one block of input or output should not exceed.

    It is the Dask setting ``daskseis.block-size``. Unset, it is 32 MiB, or less where the current cluster's
    workers have under 1 GiB per thread: running tasks and the sums that wait for them hold many blocks.
    """
    if (setting := dask.config.get("daskseis.block-size", None)) is not None:
        return parse_bytes(setting)
    try:
        workers = sys.modules["distributed"].Client.current().scheduler_info(n_workers=-1)["workers"]
        memory = min(w["memory_limit"] / w["nthreads"] for w in workers.values() if w["memory_limit"])
    except KeyError, TypeError, ValueError:  # No client, no workers yet, or no limit.
        return _LARGEST_BLOCK
    return suited_block_bytes(memory)


def suited_block_bytes(memory: float) -> int:
    """The block size for workers with this much memory per thread."""
    return int(np.clip(2 ** np.floor(np.log2(memory / 32)), 2**20, _LARGEST_BLOCK))


def is_lazy(array: Labelled) -> bool:
    """Whether the values are a Dask array."""
    return array.chunks is not None


def in_memory(array: Labelled) -> np.ndarray:
    """The values of a coordinate. `DataArray.chunk` wraps those in Dask too; this runs no job for them."""
    if not is_lazy(array):
        return array.values
    data = array.data
    if len(data.dask.layers) == 1:  # Most often the graph just holds the blocks.
        pieces = np.empty(data.numblocks, object)
        for index in np.ndindex(data.numblocks):
            pieces[index] = data.dask[data.name, *index]
        if all(isinstance(piece, np.ndarray) for piece in pieces.flat):
            return np.block(pieces.tolist())
    try:
        return data.compute(scheduler="synchronous", callbacks=[])
    except Exception:  # Persisted on a cluster, so only its scheduler can fetch them.
        return array.values


def compute_here(array: Any) -> np.ndarray:
    """Compute in this process, on its threads: how NumPy-backed input gets NumPy-backed output."""
    return array.compute(scheduler="synchronous" if is_serial() else "threads")


def is_serial() -> bool:
    """Whether Dask has been told to use one thread."""
    return dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")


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
    kernel: Callable[..., Any],
    dims: Sequence[Hashable],
    *inputs: Labelled,
    over: Sequence[Hashable],
    name: str,
    dtype: DTypeLike = np.float32,
    whole: Sequence[Hashable] = (),
    sizes: Mapping[Any, int] | None = None,
    chunks: Mapping[Any, int | tuple[int, ...]] | None = None,
    combine: Callable[[Any, Any], Any] | None = None,
    finish: Callable[..., np.ndarray] | None = None,
    lazy: bool | None = None,
    **parameters: Any,
) -> Any:
    """Like `map_blocks`, but the dimensions in `over` stay in chunks, and the kernel's results are added.

    The kernel returns one block's share, with axes `dims`. With `finish` it returns a tuple of any arrays
    instead; each is added up, and ``finish(*sums)`` makes the block, in their memory if it likes. `sizes`
    gives the lengths of new axes. `combine` takes the place of adding. With ``lazy=True`` the result is a
    Dask array even for NumPy-backed input.
    """
    present = {dim for array in inputs for dim in array.dims}
    single = (present - set(dims) - set(over)) | set(whole)
    pairs = _align(inputs, {**(chunks or {}), **dict.fromkeys(single, -1)})
    counts = (
        zip(names, array.numblocks, strict=True) for array, names in zip(pairs[::2], pairs[1::2], strict=True)
    )
    options: dict[str, Any] = {"new_axes": dict(sizes or {}), "parameters": parameters}
    if finish is not None and all(count == 1 for each in counts for dim, count in each if dim in over):
        alone = functools.partial(_finish_alone, kernel, finish)
        total = _blockwise(alone, dims, pairs, name, dtype, adjust_chunks={}, **options)
    else:
        adjust = dict.fromkeys(over, 1)
        shares = _blockwise(kernel, (*dims, *over), pairs, name, dtype, adjust_chunks=adjust, **options)
        total = folding.fold(shares, len(over), combine or _add, finish, f"{name}_sum")
    return total if lazy or any(map(is_lazy, inputs)) else compute_here(total)


def _finish_alone(kernel: Any, finish: Any, *inputs: np.ndarray, **parameters: Any) -> np.ndarray:
    return finish(*kernel(*inputs, **parameters))


def _add(left: Any, right: Any) -> Any:
    return tuple(map(np.add, left, right, strict=True)) if isinstance(left, tuple) else left + right


def scan_tiles(
    kernel: Callable[..., Any],
    array: xr.DataArray,
    tiles: Mapping[Any, int],
    halos: Mapping[Any, int],
    *,
    name: str,
    **parameters: Any,
) -> list[Any]:
    """Compute ``kernel(tile, start, core, **parameters)`` for overlapping tiles, and list the results.

    Tiles are at most `tiles` long, whatever the array's chunks, and reach `halos` further on each side.
    `start` is the index of the tile's first cell in the array; `core` holds the slices without the halo.
    """
    lengths = tuple(even_chunks(size, tiles[dim]) for dim, size in array.sizes.items())
    depths = [
        min(halos.get(dim, 0), *cut) * (len(cut) > 1) for dim, cut in zip(array.dims, lengths, strict=True)
    ]
    data = (
        array.data.rechunk(lengths, method="tasks")
        if is_lazy(array)
        else da.from_array(array.data, lengths, name=False)
    )
    if any(depths):
        data = da.overlap.overlap(data, dict(enumerate(depths)), "none", allow_rechunk=False)
    results = data.map_blocks(
        _on_tile,
        functools.partial(kernel, **parameters),
        lengths=lengths,
        depths=depths,
        chunks=(1,) * array.ndim,
        token=name,
        meta=_meta(array.dims, object),
    )
    return list((results.compute() if is_lazy(array) else compute_here(results)).flat)


def _on_tile(tile: np.ndarray, kernel: Any, lengths: Any, depths: Any, block_id: Any = None) -> np.ndarray:
    start, core = [], []
    for cut, depth, number in zip(lengths, depths, block_id, strict=True):
        before = depth if number else 0
        start.append(sum(cut[:number]) - before)
        core.append(slice(before, before + cut[number]))
    boxed = np.empty((1,) * tile.ndim, object)
    boxed[(0,) * tile.ndim] = kernel(tile, tuple(start), tuple(core))
    return boxed


def even_chunks(size: int, longest: float) -> tuple[int, ...]:
    """The fewest chunks no longer than `longest`, as short as can be, and equal but for the last."""
    count = -(-size // max(1, int(longest)))
    whole, rest = divmod(size, -(-size // count))
    return (-(-size // count),) * whole + (rest,) * (rest > 0)


def slices(lengths: tuple[int, ...]) -> list[slice]:
    """Where chunks of these lengths lie."""
    return [slice(end - length, end) for length, end in zip(lengths, np.cumsum(lengths), strict=True)]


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
            pairs += [array.data.rechunk(wanted, method="tasks"), array.dims]
        else:
            pairs += [_in_chunks(array.values, wanted), array.dims]
    return pairs


def _in_chunks(values: np.ndarray, chunks: tuple[Any, ...]) -> Any:
    """`dask.array.from_array`, without its overhead for one block: a small job has several such inputs."""
    whole = tuple((size,) for size in values.shape)
    if not all(given in (-1, *size, size) for given, size in zip(chunks, whole, strict=True)):
        return da.from_array(values, chunks=chunks)
    name = f"array-{tokenize(values)}"
    graph = {(name, *(0,) * values.ndim): values.copy()}
    return da.Array(graph, name, whole, meta=np.empty((0,) * values.ndim, values.dtype))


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

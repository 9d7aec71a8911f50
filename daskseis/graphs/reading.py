"""The graph that reads a survey from files.

`chunks` is an object array with one entry per (shot, receiver) block. Each has ``read()``, which gives the
block, and ``nonfinite()``, which marks its traces that hold NaN or infinity.
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.array as da
import dask.system
import numpy as np
from dask.base import tokenize

from daskseis.graphs import blocks, metadata

DIMS = ("shot", "receiver", "time")


def lazy_samples(
    chunks: np.ndarray, lengths: tuple[tuple[int, ...], ...], token: str, files: Sequence[Any]
) -> da.Array:
    """The survey's samples as one Blockwise layer, which fuses with the steps that follow."""
    samples = _mapped(_read, chunks, lengths, "read_traces", token, np.float32)
    samples = samples.rechunk(lengths)
    samples = _Samples(samples.dask, samples.name, samples.chunks, meta=samples._meta)
    return metadata.attach(
        samples, metadata.Inputs({file.path: [file.size, file.modified] for file in files})
    )


class _Samples(da.Array):
    """Samples straight from the files. Any operation on them gives a plain Dask array.

    Dask computes every block and then copies them together on one core, which takes as long as reading did.
    Asked for all its values, this array has that copy shared between threads.
    """

    __slots__ = ()

    def __array__(self, dtype: Any = None, copy: Any = None, **kwargs: Any) -> np.ndarray:
        if dask.base.get_scheduler(collections=[self]) not in (dask.threaded.get, dask.local.get_sync):
            return super().__array__(dtype, **kwargs)
        target = _Target(np.empty(self.shape, self.dtype))
        da.store(self, target, lock=False)  # type: ignore[arg-type]
        return np.asarray(target.values, dtype)

    def __dask_postcompute__(self) -> Any:
        return _put_together, (self.chunks,)


class _Target:
    """An array to store into, whose contents Dask does not hash."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def __setitem__(self, where: Any, block: np.ndarray) -> None:
        self.values[where] = block

    def __dask_tokenize__(self) -> int:
        return id(self)


def _put_together(results: list[Any], lengths: tuple[tuple[int, ...], ...]) -> np.ndarray:
    parts = list(dask.core.flatten(results))
    if len(parts) == 1:
        return parts[0].copy()
    values = np.empty([sum(axis) for axis in lengths], parts[0].dtype)
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or dask.system.CPU_COUNT) as pool:
        list(pool.map(values.__setitem__, da.core.slices_from_chunks(lengths), parts))
    return values


def nonfinite(chunks: np.ndarray, lengths: tuple[tuple[int, ...], ...], token: str) -> np.ndarray:
    """Read every trace now, and say which (shot, receiver) hold NaN or infinite samples."""
    return blocks.compute_here(_mapped(_check, chunks, lengths[:2], "check_traces", token, bool))


def _mapped(
    task: Any, chunks: np.ndarray, lengths: Sequence[tuple[int, ...]], name: str, token: str, dtype: Any
) -> da.Array:
    token = tokenize(token, lengths)
    index = da.from_array(chunks, chunks=1, name=f"trace_index-{token}", meta=np.empty((0, 0), object))
    return da.blockwise(
        task,
        DIMS[: len(lengths)],
        index,
        DIMS[:2],
        name=f"{name}-{token}",
        new_axes={"time": sum(lengths[2])} if len(lengths) == 3 else {},
        adjust_chunks=dict(zip(DIMS[:2], lengths, strict=False)),
        concatenate=True,
        align_arrays=False,
        meta=np.empty((0,) * len(lengths), dtype),
    )


def _read(chunk: np.ndarray) -> np.ndarray:
    return chunk.item().read()


def _check(chunk: np.ndarray) -> np.ndarray:
    return chunk.item().nonfinite()

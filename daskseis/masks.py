"""Traces that `where` or a lazy `kill` removed, for methods that must know them before they build a graph.

Such a trace is all NaN, while its ``live`` flag still says True. Kernels see that through `survey.usable`,
which is enough for a mean. Folds, weights that follow the spacing of traces, and warnings need it sooner.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import xarray as xr

from daskseis.graphs import blocks
from daskseis.labels import attributes
from daskseis.survey import live_traces

MASKED = "masked"
"""How the name of a task starts if it may put NaN in the place of whole traces."""
_SETTLED = "settle_masks"
# What lies behind tasks of these names masks no trace.
_CLEAN = (_SETTLED, "velocity_field")


def may_be_masked(array: xr.DataArray | xr.Variable) -> bool:
    """Whether lazy samples may hold masked traces, judged from their graph. Nothing is computed."""
    if not blocks.is_lazy(array):
        return False
    graph = array.data.dask
    waiting, seen = [array.data.name], set()
    while waiting:
        if (name := waiting.pop()) in seen or name.startswith(_CLEAN):
            continue
        seen.add(name)
        if name.startswith(("where", MASKED)):
            return True
        if graph.dependencies[name]:
            waiting += graph.dependencies[name]
        elif graph.layers[name].is_materialized() and any(map(_holds_mask, graph.layers[name].values())):
            return True
    return False


def _holds_mask(block: Any) -> bool:
    """For a block that a graph holds itself, after ``chunk`` or ``persist``. Positions are never float32."""
    if isinstance(block, np.ndarray):
        samples = block.dtype == np.float32 or (block.dtype.kind == "f" and block.ndim == 3)
        return bool(samples and block.ndim and np.isnan(block[..., :1]).any())
    return type(block).__name__ == "Future"


def settled(array: xr.DataArray) -> xr.DataArray:
    """A survey, gathers or a section in which masked traces are dead: zero, and not ``live``.

    Lazy samples that `may_be_masked` are read once for this; others are not touched.
    """
    live, lazy = live_traces(array), blocks.is_lazy(array)
    if may_be_masked(array):
        found = blocks.map_blocks(
            _present, live.dims, array.variable.transpose(..., "time"), name="find_masks", dtype=bool
        )
        live = live.copy(data=live.values & _computed(found))
    elif lazy or not np.isnan(array.variable.isel(time=0).values).any():
        return array
    samples = array.variable.transpose(..., "time")
    data = blocks.map_blocks(_zeroed, samples.dims, samples, live, name=_SETTLED, dtype=array.dtype)
    result = array.copy(data=xr.Variable(samples.dims, data).transpose(*array.dims).data)
    return with_live(result, live)


def with_live(array: xr.DataArray, live: xr.Variable) -> xr.DataArray:
    """`array` with these traces live, and a ``fold`` that agrees."""
    result = array.assign_coords(live=(live.dims, live.values, attributes("live")))
    if "fold" in array.coords and array["fold"].dims == ("cmp",):
        fold = live.sum("trace") if "trace" in live.dims else live * blocks.in_memory(array["fold"])
        result = result.assign_coords(fold=("cmp", fold.values, array["fold"].attrs))
    return result


def _present(block: np.ndarray) -> np.ndarray:
    return ~np.isnan(block).all(axis=-1)


def _zeroed(block: np.ndarray, live: np.ndarray) -> np.ndarray:
    return block if live.all() else np.where(live[..., np.newaxis], block, block.dtype.type(0))


def _computed(array: Any) -> np.ndarray:
    """On the cluster, if there is one."""
    try:
        client = sys.modules["distributed"].default_client()
    except KeyError, ValueError:
        return blocks.compute_here(array)
    return client.compute(array).result()

"""Midpoint gathers and sections in standard form, whatever xarray did to them."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.masks import with_live
from daskseis.survey import live_traces, sampling

GATHER_DIMS = ("cmp", "trace", "time")


def with_cmp(array: xr.DataArray) -> xr.DataArray:
    """`array` with a labelled ``cmp`` dim, even if one midpoint was selected."""
    array = array if "cmp" in array.dims else array.expand_dims("cmp")
    return array if "cmp" in array.coords else array.assign_coords(cmp=np.arange(float(array.sizes["cmp"])))


def as_given(result: xr.DataArray, original: xr.DataArray) -> xr.DataArray:
    """Drop the dims that were added to `original`, so that one gather in gives one gather out."""
    return result.squeeze([d for d in GATHER_DIMS[:2] if d in result.dims and d not in original.dims])


def standard_gathers(gathers: xr.DataArray, purpose: str, *, offsets: bool = True) -> xr.DataArray:
    """Gathers as (cmp, trace, time), with ``live`` and ``offset`` in memory at full shape."""
    sampling(gathers)
    if not set(gathers.dims) <= set(GATHER_DIMS) or not {"trace", "offset"} & {
        *gathers.dims,
        *gathers.coords,
    }:
        raise DaskseisError(
            f"{purpose} needs gathers with dims (cmp, trace, time), not {gathers.dims}. "
            "Make them with cmp_gathers."
        )
    if gathers.size == 0:
        raise DaskseisError(f"the gathers are empty: {dict(gathers.sizes)}. Check the selection.")
    if gathers.dtype.kind not in "fiub":
        raise DaskseisError(f"samples must be real numbers, not {gathers.dtype}.")
    gathers = with_cmp(gathers if "trace" in gathers.dims else gathers.expand_dims("trace"))
    gathers = gathers.transpose(*GATHER_DIMS)
    gathers = with_live(gathers, live_traces(gathers))
    live = gathers["live"].values
    if not offsets:
        return gathers
    if "offset" not in gathers.coords:
        raise DaskseisError(f"{purpose} needs an offset coordinate on the gathers. cmp_gathers gives one.")
    offset = per_trace(gathers, "offset").astype(np.float64)
    if (unknown := live & ~np.isfinite(offset)).any():
        raise DaskseisError(f"offset is unknown for {unknown.sum()} live traces. Give it, or kill them.")
    return gathers.assign_coords(offset=(GATHER_DIMS[:2], np.where(np.isfinite(offset), offset, 0)))


def per_trace(gathers: xr.DataArray, name: str) -> np.ndarray:
    """A coordinate of standard gathers, in memory as (cmp, trace)."""
    values = xr.Variable(gathers[name].dims, blocks.in_memory(gathers[name]))
    return values.set_dims({dim: gathers.sizes[dim] for dim in GATHER_DIMS[:2]}).values


def section_coords(array: xr.DataArray) -> dict[Hashable, Any]:
    """The coordinates that outlast a sum over traces."""
    return {name: c for name, c in array.coords.variables.items() if set(c.dims) <= {"cmp", "time"}}

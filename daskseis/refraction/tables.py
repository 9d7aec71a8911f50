"""From a kernel's table of numbers to a labelled Dataset."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from daskseis.graphs import blocks


def unpack(
    table: Any,
    dims: Sequence[str],
    fields: dict[str, tuple[str, str]],
    coords: dict[Any, Any],
    statuses: Sequence[str] = (),
) -> xr.Dataset:
    """A Dataset with one variable for each column of a kernel's table. ``status`` indexes `statuses`."""
    result = xr.Dataset(coords=coords)
    for column, (name, (long_name, units)) in enumerate(fields.items()):
        values = table[..., column]
        if name == "status":
            codes, dtype = xr.Variable(dims, values), np.array(statuses).dtype
            values = blocks.map_blocks(_words, dims, codes, name="status", dtype=dtype, words=tuple(statuses))
        result[name] = dims, values, {"long_name": long_name, "units": units}
    return result


def _words(codes: np.ndarray, words: tuple[str, ...]) -> np.ndarray:
    return np.array(words)[codes.astype(int)]

"""What makes two runs the same job, and how to say why they are not."""

from __future__ import annotations

import hashlib
from itertools import zip_longest
from typing import Any

import xarray as xr
from dask.base import tokenize
from dask.utils import format_bytes

import daskseis
from daskseis.graphs import blocks, metadata
from daskseis.io.store import save_load
from daskseis.io.store.locations import Location

# These say how a job was spelt, not what it computes.
_SPELLING = ("history", "flow", "files")


def describe(stored: xr.Dataset, history: str) -> dict[str, Any]:
    """A job's record, whose ``id`` is the fingerprint.

    The name of a Dask array is a hash of every step and parameter behind it. To that come the labels, the
    size and stamp of each input that the graph reads, and the version of daskseis.
    """

    def attributes(attrs: dict[Any, Any]) -> str:
        return repr(sorted((key, value) for key, value in attrs.items() if key not in _SPELLING))

    def content(variable: xr.Variable) -> Any:
        return variable.data.name if blocks.is_lazy(variable) else variable.values

    variables = [
        (name, each.dims, each.chunks, attributes(each.attrs), content(each))
        for name, each in sorted(stored.variables.items(), key=lambda item: str(item[0]))
    ]
    inputs = metadata.inputs(stored)
    token = tokenize(variables, attributes(stored.attrs), list(inputs.items()), daskseis.__version__)
    return {
        "id": hashlib.sha256(token.encode()).hexdigest()[:24],
        "version": daskseis.__version__,
        "block_size": blocks.block_bytes(),
        "history": history,
        "inputs": inputs,
    }


def changed(inputs: dict[str, list[Any]]) -> str | None:
    """The first input that is there and not as recorded. One that has gone was not needed again."""
    for path, (size, stamp) in inputs.items():
        where = Location(path)
        if where.remote and where.suffix.lower() != ".zarr":
            continue  # Its reader has checked each request.
        if (files := save_load.contents(where)) and save_load.summary(files) != [size, stamp]:
            return path
    return None


def difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    """The first way in which the job `new` differs from `old`, as the end of a sentence."""
    if old["version"] != new["version"]:
        return f"it was made by daskseis {old['version']}, and this is {new['version']}"
    for path in sorted(old["inputs"] | new["inputs"]):
        if path not in new["inputs"]:
            return f"it read {path}, and this one does not"
        if path not in old["inputs"]:
            return f"it did not read {path}"
        if old["inputs"][path] != new["inputs"][path]:
            return f"its input {path} has changed since"
    steps = zip_longest(old["history"].splitlines(), new["history"].splitlines(), fillvalue="no such step")
    # The first step names the inputs, which may be the same files spelt another way.
    for was, now in sorted(steps, key=lambda pair: pair[0].startswith("open_survey")):
        if was != now:
            return f"it had {was}, and this one has {now}"
    if old["block_size"] != new["block_size"]:
        return (
            f"it was cut into blocks of {format_bytes(old['block_size'])}, and this one into "
            f"{format_bytes(new['block_size'])}. To resume it, call "
            f"dask.config.set({{'daskseis.block-size': {old['block_size']}}}) before building the result"
        )
    return "its data, parameters or chunks differ, or the version of Dask does"

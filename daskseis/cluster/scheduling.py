"""Choosing where a job computes: on the current cluster, or else on this machine's threads."""

from __future__ import annotations

import contextlib
import sys
from typing import Any

import dask

from daskseis.cluster.executors import Executor


def current_client() -> Any:
    """Return the distributed Client that Dask would compute on, or None. It does not import distributed."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    chosen = dask.config.get("scheduler", None)
    if chosen in (None, "dask.distributed", "distributed"):
        with contextlib.suppress(ValueError):
            return distributed.Client.current()
    chosen = getattr(getattr(chosen, "func", chosen), "__self__", chosen)  # It may be a client's `get`.
    return chosen if isinstance(chosen, distributed.Client) else None


def current_executor(inputs: dict[str, list[Any]]) -> Executor:
    """Return the current cluster, whose workers must see the `inputs`, or else this machine."""
    if (client := current_client()) is None:
        return Executor()
    from daskseis.cluster.workers import ClusterExecutor

    return ClusterExecutor(client, {path: size for path, (size, _) in inputs.items()})

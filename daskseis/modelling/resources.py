"""Refusing a grid that the machine cannot hold, before the system ends the process without a word."""

from __future__ import annotations

from collections.abc import Sequence

import dask
from dask.system import CPU_COUNT
from dask.utils import format_bytes

from daskseis.errors import DaskseisError, warn

# Below this there is no need to ask, which saves importing distributed.
_SMALL = 2**26


def require(size: int, purpose: str, shape: Sequence[int]) -> None:
    """Refuse `size` bytes if this process may not have them."""
    if size > _SMALL and size > (limit := _limit()):
        raise DaskseisError(
            f"{purpose} needs {format_bytes(size)} for {' x '.join(f'{n:,}' for n in shape)} nodes, but the "
            f"memory here is {format_bytes(limit)}. Use a smaller model, or a coarser grid and a lower "
            "frequency."
        )


def require_for_tasks(size: int, tasks: int, purpose: str, shape: Sequence[int]) -> None:
    """The same for tasks yet to run. On a cluster, the workers check for themselves."""
    scheduler = dask.config.get("scheduler", None)
    if size <= _SMALL or scheduler in ("dask.distributed", "distributed"):
        return
    require(size, purpose, shape)
    serial = scheduler in ("sync", "synchronous", "single-threaded")
    together = 1 if serial else min(tasks, dask.config.get("num_workers", None) or CPU_COUNT)
    if size * together > (limit := _limit()):
        warn(
            f"{purpose} needs {format_bytes(size)}, and {together} at once exceed the {format_bytes(limit)} "
            f"of memory. Compute with num_workers={limit // size}."
        )


def _limit() -> int:
    import distributed

    try:
        return int(distributed.get_worker().memory_manager.memory_limit or distributed.system.MEMORY_LIMIT)
    except ValueError:  # Not on a worker.
        return int(distributed.system.MEMORY_LIMIT)

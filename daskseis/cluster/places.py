"""What every place to compute offers."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import psutil

from daskseis.cluster.graph import Key


@dataclass
class News:
    """What has happened since the last look."""

    results: dict[Key, Any] = field(default_factory=dict)
    durations: list[tuple[str, float]] = field(default_factory=list)
    pending: Counter[int] = field(default_factory=Counter)
    """Tasks still to run, by batch."""


class Runner(Protocol):
    """Somewhere to compute."""

    size: int
    """How many workers there are; `threads` and bytes of `memory` are theirs together."""
    threads: int
    memory: float
    lookahead: float
    """Seconds of work to keep submitted beyond what is running."""

    def require(self, paths: dict[str, int | None]) -> None:
        """Refuse workers, now and later, that do not see these paths with these sizes."""

    def submit(self, number: int, tasks: dict[Key, Any], wanted: list[Key], hold: bool) -> None:
        """Start batch `number`. Results to `hold` come back as graph nodes that stand for them."""

    def wait(self, seconds: float) -> News:
        """Return once a wanted result is ready, or the time is up. Raises what a task raised."""

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Run one function where tasks run."""

    def close(self) -> None:
        """Cancel whatever is left."""


def memory_here() -> int:
    """The bytes of memory on this machine, or in its container."""
    limit = psutil.virtual_memory().total
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError), open(path, encoding="ascii") as file:
            limit = min(limit, int(file.read()))
    return limit

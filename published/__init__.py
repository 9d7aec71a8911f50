"""The published experiments, run again. ``python -m published`` rewrites docs/published.md.

Each ``study_*`` module has a ``run()`` that yields figures. Its docstring is a title, then the method.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    """A published figure beside ours. `remark` says where we fall short or disagree, and why."""

    case: str
    published: str
    ours: str
    remark: str = ""

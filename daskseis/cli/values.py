"""Kinds of option value that several commands take."""

from __future__ import annotations

import math
from typing import Any

import click

_LONGEST_RANGE = 10_000_000


def _parse(text: str, separator: str) -> list[float] | None:
    try:
        values = [float(part) for part in text.split(separator)]
    except ValueError:
        return None
    return values if all(map(math.isfinite, values)) else None


class Range(click.ParamType):
    """``A:B:STEP``, which includes B, or one number; gives a list of floats."""

    name = "A:B:STEP"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[float]:
        if not isinstance(value, str):
            return list(value)
        values = _parse(value, ":")
        if values is None or len(values) not in (1, 3):
            self.fail(f"{value!r} is neither a number nor A:B:STEP, such as 4000:5000:50.", param, ctx)
        if len(values) == 1:
            return values
        start, end, step = values
        if step <= 0 or end < start:
            self.fail(f"in {value!r}, STEP must be above zero and B at least A.", param, ctx)
        steps = (end - start) / step
        if steps > _LONGEST_RANGE:
            self.fail(f"{value!r} has {steps:.3g} values. Use a larger STEP.", param, ctx)
        # Rounding keeps 0.1 + 2 * 0.1 selectable as 0.3.
        digits = 9 - math.floor(math.log10(step))
        return [round(start + i * step, digits) for i in range(math.floor(steps + 1e-6) + 1)]


class Numbers(click.ParamType):
    """Numbers between commas, named as in ``Numbers("V,DELAY")``; the last `optional` may be left out."""

    def __init__(self, name: str, optional: int = 0) -> None:
        self.name, self.optional = name, optional

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[float, ...]:
        if not isinstance(value, str):
            return tuple(value)
        values, count = _parse(value, ","), self.name.count(",") + 1
        if values is None or not count - self.optional <= len(values) <= count:
            self.fail(f"{value!r} is not {self.name}: {count} numbers between commas.", param, ctx)
        return tuple(values)

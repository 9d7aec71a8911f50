"""Finding bodies in outside data.

`find_scatterers` has no option unless stated. A target is true within the given distance of a body's outline,
and every other target counts against it. daskseis made [none of these data](credits.md#test-data), but the
method was developed with them in view, so other lines may do worse. The last rows take every evenly spaced
subset of the shots of ``ore``, ``barren`` and ``deep``.
"""

from __future__ import annotations

from collections.abc import Iterator

from benchmarks.harness import Row
from benchmarks.known_answers import CASES, few_shots


def run() -> Iterator[Row]:
    for name, case in CASES.items():
        listed, others = case.score(case.find().targets)
        bodies = f"{listed} of {len(case.rows)} within {case.within:g} m" if case.rows else "no body"
        yield Row(f"`{name}`: {case.description}", f"{bodies}; {others} other")
    for count, name in enumerate(("One shot", "Two shots", "Three shots", "Four shots"), 1):
        runs, bodies, listed, others = sum(few_shots(line, count) for line in ("ore", "barren", "deep"))
        yield Row(name, f"{listed} of {bodies} ({listed / bodies:.0%}); {others} other in {runs} runs")

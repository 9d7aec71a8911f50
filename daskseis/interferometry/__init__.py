"""Virtual sources, and the design of surveys for them."""

from daskseis.interferometry.design import source_line_needed, stationary_phase
from daskseis.interferometry.gates import first_arrivals
from daskseis.interferometry.virtual import correlation_gather, virtual_sources

__all__ = [
    "correlation_gather",
    "first_arrivals",
    "source_line_needed",
    "stationary_phase",
    "virtual_sources",
]

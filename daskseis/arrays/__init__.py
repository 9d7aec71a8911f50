"""Array design: layouts, their response to plane waves, figures of merit, and a search for good layouts."""

from daskseis.arrays.layouts import LAYOUTS, layout
from daskseis.arrays.measures import compare, describe, fresnel_radius, near_field_limit
from daskseis.arrays.optimising import search
from daskseis.arrays.responses import response

__all__ = [
    "LAYOUTS",
    "compare",
    "describe",
    "fresnel_radius",
    "layout",
    "near_field_limit",
    "response",
    "search",
]

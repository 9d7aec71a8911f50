"""Depth velocity models without hand picking: the CRS stack, automatic picks and stereotomography."""

from daskseis.tomography.crs import crs_stack
from daskseis.tomography.flatness import gather_flatness
from daskseis.tomography.picking import pick_events
from daskseis.tomography.stereo import stereotomography

__all__ = ["crs_stack", "gather_flatness", "pick_events", "stereotomography"]

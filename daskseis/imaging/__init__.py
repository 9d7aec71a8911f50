"""From clean records to images: midpoint gathers, velocity analysis, stacks and Kirchhoff migration."""

from daskseis.imaging.binning import cmp_gathers
from daskseis.imaging.depth_migration import migrate_depth
from daskseis.imaging.dix import interval_velocity
from daskseis.imaging.picking import pick_velocity
from daskseis.imaging.stacking import nmo, stack
from daskseis.imaging.statics import residual_statics
from daskseis.imaging.time_migration import migrate_time
from daskseis.imaging.velocity_analysis import semblance

__all__ = [
    "cmp_gathers",
    "interval_velocity",
    "migrate_depth",
    "migrate_time",
    "nmo",
    "pick_velocity",
    "residual_statics",
    "semblance",
    "stack",
]

"""From clean records to images: midpoint gathers, velocity analysis, stacks and Kirchhoff migration."""

from daskseis.imaging.binning import cmp_gathers
from daskseis.imaging.stacking import nmo, stack

__all__ = ["cmp_gathers", "nmo", "stack"]

"""Targets in beam scans: finding them, and measuring their positions, sizes and errors."""

from daskseis.detection.refinement import refine_targets
from daskseis.detection.scans import detect

__all__ = ["detect", "refine_targets"]

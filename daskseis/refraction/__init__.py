"""Refraction: first breaks, and the layers, statics and velocities that they reveal."""

from daskseis.refraction.breaks import first_breaks
from daskseis.refraction.layers.beams import refraction_beams, refraction_scan
from daskseis.refraction.layers.branches import refractors
from daskseis.refraction.layers.section import refractor_section
from daskseis.refraction.layers.thickness import dipping_refractors, layer_thickness
from daskseis.refraction.pick_files import read_first_breaks, write_first_breaks
from daskseis.refraction.statics import refraction_statics
from daskseis.refraction.tomography.first_arrivals import first_arrival_tomography

__all__ = [
    "dipping_refractors",
    "first_arrival_tomography",
    "first_breaks",
    "layer_thickness",
    "read_first_breaks",
    "refraction_beams",
    "refraction_scan",
    "refraction_statics",
    "refractor_section",
    "refractors",
    "write_first_breaks",
]

"""Refraction: first breaks, and the layers, statics and velocities that they reveal."""

from daskseis.refraction.beams import refraction_beams, refraction_scan
from daskseis.refraction.branches import refractors
from daskseis.refraction.breaks import first_breaks
from daskseis.refraction.exchange import read_first_breaks, write_first_breaks
from daskseis.refraction.layers import dipping_refractors, layer_thickness
from daskseis.refraction.section import refractor_section
from daskseis.refraction.statics import refraction_statics
from daskseis.refraction.tomography import first_arrival_tomography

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

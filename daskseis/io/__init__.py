"""Reading field files, and writing results."""

from daskseis.io.maps import write_geojson
from daskseis.io.opening import open_survey
from daskseis.io.segy_writer import write_segy
from daskseis.io.stores import load, save

__all__ = ["load", "open_survey", "save", "write_geojson", "write_segy"]

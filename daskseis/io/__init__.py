"""Reading field files, and writing results."""

from daskseis.io.fibre import from_dascore
from daskseis.io.maps import write_geojson
from daskseis.io.nodes import from_obspy
from daskseis.io.opening import open_survey
from daskseis.io.segy_writer import write_segy
from daskseis.io.stores import load, save

__all__ = ["from_dascore", "from_obspy", "load", "open_survey", "save", "write_geojson", "write_segy"]

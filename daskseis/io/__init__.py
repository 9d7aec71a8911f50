"""Reading field files, and writing results."""

from daskseis.io.continuous.fibre import from_dascore
from daskseis.io.continuous.nodes import from_obspy
from daskseis.io.geometry.projections import write_geojson
from daskseis.io.opening import open_survey
from daskseis.io.segy.writer import write_segy
from daskseis.io.store.save_load import load, save

__all__ = ["from_dascore", "from_obspy", "load", "open_survey", "save", "write_geojson", "write_segy"]

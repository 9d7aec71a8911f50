"""Beams steered at points and at plane waves."""

from daskseis.beamforming.apex import apex_power
from daskseis.beamforming.beam import beam_power
from daskseis.beamforming.best import best_velocity
from daskseis.beamforming.grids import choose_grid
from daskseis.beamforming.plane_wave import plane_wave_beam, plane_wave_power

__all__ = [
    "apex_power",
    "beam_power",
    "best_velocity",
    "choose_grid",
    "plane_wave_beam",
    "plane_wave_power",
]

"""Beams steered at points and at plane waves, and the targets that they show."""

from daskseis.beamforming.apex import apex_power
from daskseis.beamforming.beam import beam_power
from daskseis.beamforming.best import best_velocity
from daskseis.beamforming.detection import detect

__all__ = ["apex_power", "beam_power", "best_velocity", "detect"]

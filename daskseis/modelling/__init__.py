"""Synthetic surveys: lay out an `acquisition`, fill it with records that add with ``+``, and spoil it.

Examples
--------
>>> from daskseis import modelling
>>> empty = modelling.acquisition(source_x=0, receiver_x=range(5, 405, 5), dt=0.002, duration=1)
>>> signal = modelling.reflection(empty, z=300, velocity=2000, wavelet=36)
>>> record = signal + modelling.ground_roll(empty, velocity=440, wavelet=16, amplitude=3)
>>> modelling.add_noise(record, snr=2, seed=1).shape
(1, 80, 501)
"""

from daskseis.modelling.analytic import diffractions, direct_wave, ground_roll, head_waves, reflection
from daskseis.modelling.bodies import add_box, add_dyke, add_layer, add_lens, add_polygon
from daskseis.modelling.field_effects import (
    add_gain_errors,
    add_gaps,
    add_noise,
    add_noisy_traces,
    add_position_errors,
    add_statics,
)
from daskseis.modelling.finite_differences import acoustic, elastic
from daskseis.modelling.layout import acquisition
from daskseis.modelling.models import gradient, layers, uniform
from daskseis.modelling.random_media import add_von_karman
from daskseis.modelling.wavelets import damped_sine, minimum_phase, ricker

__all__ = [
    "acoustic",
    "acquisition",
    "add_box",
    "add_dyke",
    "add_gain_errors",
    "add_gaps",
    "add_layer",
    "add_lens",
    "add_noise",
    "add_noisy_traces",
    "add_polygon",
    "add_position_errors",
    "add_statics",
    "add_von_karman",
    "damped_sine",
    "diffractions",
    "direct_wave",
    "elastic",
    "gradient",
    "ground_roll",
    "head_waves",
    "layers",
    "minimum_phase",
    "reflection",
    "ricker",
    "uniform",
]

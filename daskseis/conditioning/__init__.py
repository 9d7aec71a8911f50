"""Cleaning records: statics, edits, mutes, gains and filters."""

from daskseis.conditioning.amplitudes import agc, balance, gain, time_variant_gain
from daskseis.conditioning.coherence import fx_decon, remove_flat_events, spatial_filter
from daskseis.conditioning.deconvolution import deconvolve
from daskseis.conditioning.editing import bad_traces, kill, reverse
from daskseis.conditioning.frequency import bandpass, notch, time_variant_bandpass
from daskseis.conditioning.mutes import mute, mute_air_blast
from daskseis.conditioning.resampling import resample
from daskseis.conditioning.spikes import despike
from daskseis.conditioning.statics import elevation_statics, shift
from daskseis.conditioning.stored_statics import apply_statics
from daskseis.conditioning.summing import cross_line_stack, stack_blows
from daskseis.conditioning.wavenumber import fk_filter, fk_spectrum, separate_waves

__all__ = [
    "agc",
    "apply_statics",
    "bad_traces",
    "balance",
    "bandpass",
    "cross_line_stack",
    "deconvolve",
    "despike",
    "elevation_statics",
    "fk_filter",
    "fk_spectrum",
    "fx_decon",
    "gain",
    "kill",
    "mute",
    "mute_air_blast",
    "notch",
    "remove_flat_events",
    "resample",
    "reverse",
    "separate_waves",
    "shift",
    "spatial_filter",
    "stack_blows",
    "time_variant_bandpass",
    "time_variant_gain",
]

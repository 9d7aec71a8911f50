"""Cleaning records: statics, edits, mutes, gains and filters."""

from daskseis.conditioning.amplitudes import agc
from daskseis.conditioning.frequency import bandpass, time_variant_bandpass
from daskseis.conditioning.mutes import mute, mute_air_blast
from daskseis.conditioning.statics import shift

__all__ = ["agc", "bandpass", "mute", "mute_air_blast", "shift", "time_variant_bandpass"]

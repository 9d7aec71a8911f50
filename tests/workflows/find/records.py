"""Closed-form records with a direct wave, as `find_scatterers` expects them."""

import numpy as np

import daskseis as ds
from tests.beamforming.cases import path, wavelet, with_noise

VELOCITY, FREQUENCY = 4500.0, 50.0
WAVELENGTH = VELOCITY / FREQUENCY
SOURCE = 1000.0
"""The direct wave's amplitude is this over the distance."""


def empty(source_x=(105, 405, 705), receiver_x=None, samples=200, **where):
    receiver_x = np.arange(0, 800, 10.0) if receiver_x is None else receiver_x
    shape = (np.size(source_x), np.shape(where.get("receiver_z", receiver_x))[-1], samples)
    return ds.from_arrays(np.zeros(shape), dt=0.002, source_x=source_x, receiver_x=receiver_x, **where)


def offsets(line):
    steps = [line[f"receiver_{axis}"] - line[f"source_{axis}"] for axis in "xyz"]
    return np.sqrt(sum(step**2 for step in steps)).values


def event(line, seconds, amplitude):
    pulse = wavelet(line.time.values - seconds[..., None], FREQUENCY).real
    return line.copy(data=(np.asarray(amplitude)[..., None] * pulse).astype(np.float32))


def direct(line):
    return event(line, offsets(line) / VELOCITY, SOURCE / np.maximum(offsets(line), 5))


def diffraction(line, x, z, strength, y=0, velocity=VELOCITY):
    """With the amplitude that defines `strength`."""
    up = np.sqrt((line.receiver_x - x) ** 2 + (line.receiver_y - y) ** 2 + (line.receiver_z - z) ** 2).values
    both = path(line, (x, y, z))
    return event(line, both / velocity, SOURCE * strength / (up * (both - up)))


def slab(line, x, z, length, dip, strength):
    """Points an eighth of a wavelength apart, which share the `strength` of each wavelength."""
    along = np.arange(-length / 2, length / 2, WAVELENGTH / 8)
    places = x + 1j * z + along * np.exp(1j * np.radians(dip))
    return sum(diffraction(line, place.real, place.imag, strength / 8) for place in places)


def raw(line, *events, noise=0.02, seed=0):
    return with_noise(direct(line) + sum(events), noise, seed)

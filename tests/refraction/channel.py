"""A gradient with a buried channel, under hills."""

import numpy as np
import xarray as xr

import daskseis as ds

RECEIVERS = np.arange(0, 241, 4.0)
SOURCES = RECEIVERS[::5]


def ground(x):
    return -120 - 6 * np.sin(x / 30) - 0.02 * x


def velocity(x, z):
    """600 m/s at the ground and 30 more each metre down; 30% less in a channel 50 m wide and 16 m thick."""
    depth = np.maximum(z - ground(x), 0)
    return (600 + 30 * depth) * (1 - 0.3 * np.exp(-(((x - 130) / 25) ** 4 + ((depth - 14) / 8) ** 4)))


def model(cell, air):
    x = xr.DataArray(np.arange(-8, 248.1, cell), dims="x")
    z = xr.DataArray(np.arange(-136, -20, cell), dims="z")
    return velocity(x, z).where(z > ground(x) - cell, air).assign_coords(x=x, z=z).transpose("x", "z")


def records():
    """Finite-difference shots at 50 Hz, half a metre down, with noise of 0.3% of each trace's peak."""
    places = {"source_x": SOURCES, "receiver_x": RECEIVERS}
    places |= {name.replace("x", "z"): ground(x) + 0.5 for name, x in places.items()}
    survey = ds.modelling.acquisition(**places, dt=0.0005, duration=0.22, t0=-0.02)
    clean = ds.modelling.acoustic(survey, model(0.5, 340.0), wavelet=ds.modelling.minimum_phase(50)).compute()
    noise = 0.003 * np.abs(clean.values).max(axis=-1, keepdims=True)
    return clean.copy(
        data=np.float32(clean.values + noise * np.random.default_rng(0).standard_normal(clean.shape))
    )


def error(result):
    """RMS relative error of the lit cells."""
    return float(np.sqrt(((result["velocity"] / velocity(result["x"], result["z"]) - 1) ** 2).mean()))

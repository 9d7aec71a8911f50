"""Small records with known answers."""

import numpy as np
import xarray as xr

import daskseis as ds


def ricker(time, frequency):
    a = (np.pi * frequency * time) ** 2
    return (1 - 2 * a) * np.exp(-a)


def shot(data, dt=0.002, spacing=5.0, **options):
    data = np.asarray(data)
    geometry = {"source_x": 0, "receiver_x": spacing * (1 + np.arange(data.shape[-2]))}
    return ds.from_arrays(data, dt=dt, **geometry | options)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def plane_wave(velocity, frequency, *, x, centre=0.5, dt=0.002, count=500):
    return ricker(np.arange(count) * dt - centre - (x[:, None] - x.mean()) / velocity, frequency)


def error(found, expected):
    """RMS difference over the RMS of what was expected."""
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def gathers(data, dt=0.002):
    cmps, traces, count = data.shape
    grid = np.ones((cmps, traces))
    coords = {
        "cmp": 10.0 * np.arange(cmps),
        "time": dt * np.arange(count),
        "offset": (("cmp", "trace"), grid * 20 * np.arange(traces)),
        "live": (("cmp", "trace"), grid > 0),
        "shot": (("cmp", "trace"), np.add.outer(np.arange(cmps), np.arange(traces)) + 1),
    }
    return xr.DataArray(np.float32(data), coords, ("cmp", "trace", "time"))

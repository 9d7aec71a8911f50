"""Diffractions in closed form, and float64 beams of them."""

import numpy as np
from scipy.special import dawsn

import daskseis as ds


def wavelet(time, frequency=50.0):
    """The Ricker wavelet plus i times its Hilbert transform."""
    u = np.pi * frequency * time
    return (1 - 2 * u**2) * np.exp(-(u**2)) + 2j / np.sqrt(np.pi) * (u + (1 - 2 * u**2) * dawsn(u))


def path(survey, point):
    """Source to point to receiver, (..., shot, receiver), for points (..., 3)."""
    point = np.asarray(point, float)[..., None, None, :]
    source = np.stack([survey[f"source_{axis}"].values for axis in "xyz"], -1)[:, None]
    receiver = np.stack([survey[f"receiver_{axis}"].values for axis in "xyz"], -1)
    return np.linalg.norm(point - source, axis=-1) + np.linalg.norm(point - receiver, axis=-1)


def record(points, *, velocity=4500.0, samples=500, dt=0.001, t0=0.0, frequency=50.0, gains=None, **where):
    """A survey of point diffractors; the default is one shot into 48 unevenly spaced receivers."""
    where.setdefault("source_x", 300.0)
    where.setdefault("receiver_x", np.sort(np.random.default_rng(0).uniform(0, 600, 48)))
    shape = (np.size(where["source_x"]), np.shape(where["receiver_x"])[-1], samples)
    empty = ds.from_arrays(np.zeros(shape), dt=dt, t0=t0, **where)
    data = np.zeros(shape)
    for point, gain in zip(points, gains or [1] * len(points), strict=True):
        data += gain * wavelet(empty.time.values - path(empty, point)[..., None] / velocity, frequency).real
    return empty.copy(data=data.astype(np.float32))


def steered(survey, point, velocity, x, z, y=(0,), true_velocity=4500.0):
    """Analytic traces on every grid point's curve: (velocity, x, y, z, shot, receiver)."""
    grid = np.stack(np.meshgrid(x, y, z, indexing="ij"), -1)
    times = path(survey, grid) / np.reshape(velocity, (-1, 1, 1, 1, 1, 1))
    recorded = (times >= survey.time.values[0]) & (times <= survey.time.values[-1])
    return wavelet(times - path(survey, point) / true_velocity) * recorded


def with_noise(survey, deviation, seed=0):
    noise = np.random.default_rng(seed).standard_normal(survey.shape) * deviation
    return survey.copy(data=(survey.values + noise).astype(np.float32))

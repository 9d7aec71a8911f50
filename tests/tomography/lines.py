"""Reflection lines and picks from closed-form travel times."""

import numpy as np
import pandas as pd

import daskseis as ds


def gradient_time(x1, z1, x2, z2, v0, gx, gz):
    """Time between two points where v = v0 + gx x + gz z."""
    gradient = np.hypot(gx, gz)
    product = (v0 + gx * x1 + gz * z1) * (v0 + gx * x2 + gz * z2)
    return 2 * np.arcsinh(gradient * np.sqrt(((x1 - x2) ** 2 + (z1 - z2) ** 2) / product) / 2) / gradient


def gradient_picks(count, medium=(1700, 0.1, 0.7), seed=0):
    """Exact picks of random scatterers, with slopes by central differences of the closed form."""
    random = np.random.default_rng(seed)
    x, z = random.uniform(0, 3000, count), random.uniform(200, 1100, count)
    centre, half = x + z * random.uniform(-0.3, 0.3, count), z * random.uniform(0.25, 0.7, count)
    picks = pd.DataFrame(
        {"source_x": centre - half, "receiver_x": centre + half, "time": 0.0, "x": x, "z": z}
    )
    for end in ("source", "receiver"):
        before, at, after = (gradient_time(picks[f"{end}_x"] + d, 0, x, z, *medium) for d in (-0.01, 0, 0.01))
        picks[f"{end}_slope"] = (after - before) / 0.02
        picks["time"] += at
    return picks


def line(*events, shots=None, offsets=None, dt=0.004, t0=0.0, samples=200, frequency=25):
    """An end-on line with a Ricker wavelet at ``event(source_x, receiver_x)`` for each event."""
    shots = np.arange(0, 1200, 40.0) if shots is None else shots
    offsets = np.arange(20, 620, 20.0) if offsets is None else offsets
    source, receiver = shots[:, np.newaxis], shots[:, np.newaxis] + offsets
    data = np.zeros((*receiver.shape, samples), np.float32)
    for event in events:
        late = (t0 + dt * np.arange(samples) - event(source, receiver)[..., np.newaxis]).astype(np.float32)
        square = np.minimum((np.float32(np.pi * frequency) * late) ** 2, 50)
        data += (1 - 2 * square) * np.exp(-square)
    return ds.from_arrays(data, dt=dt, t0=t0, source_x=shots, receiver_x=receiver)


def plane(depth, dip, velocity=2000):
    """A reflector `depth` below x = 0, in a uniform medium."""
    sine, cosine = np.sin(np.radians(dip)), np.cos(np.radians(dip))

    def time(source, receiver):
        normal = depth * cosine + (source + receiver) / 2 * sine
        return np.hypot(2 * normal, (receiver - source) * cosine) / velocity

    return time


def diffractor(x, z, velocity=2000):
    return lambda source, receiver: (np.hypot(source - x, z) + np.hypot(receiver - x, z)) / velocity


def gradient_reflector(depth, slope, medium):
    """The reflector z = depth + slope x in a linear gradient, by a search for Fermat's point."""

    def time(source, receiver):
        def through(x):
            return sum(gradient_time(end, 0, x, depth + slope * x, *medium) for end in (source, receiver))

        low, high = source - 2 * depth + 0 * receiver, receiver + 2 * depth
        for _ in range(30):
            left, right = (2 * low + high) / 3, (low + 2 * high) / 3
            falling = through(left) > through(right)
            low, high = np.where(falling, left, low), np.where(falling, high, right)
        return through(low)

    return time


def rms_error(velocity, true, **region):
    """The RMS relative error inside `region`."""
    return float(np.sqrt(((velocity / true - 1).sel(region) ** 2).mean()))

"""Refraction records from textbook travel times, made without the code under test."""

import numpy as np

import daskseis as ds


def damped_sine(cycles):
    cycles = np.maximum(cycles, 0)
    return np.sin(2 * np.pi * cycles) * np.exp(-1.5 * cycles)


def ricker(cycles):
    return (1 - 2 * (np.pi * cycles) ** 2) * np.exp(-((np.pi * cycles) ** 2))


def intercepts(velocity, thickness):
    return np.array(
        [
            2 * sum(thickness[k] * np.sqrt(v**2 - velocity[k] ** 2) / (velocity[k] * v) for k in range(n))
            for n, v in enumerate(velocity)
        ]
    )


def record(events, *, source_x=0, receiver_x, frequency=100, dt=0.00025, samples=600, t0=0, **options):
    """A survey of `events`, which are pairs of (shot, receiver) times and amplitudes."""
    time = t0 + dt * np.arange(samples)
    wavelet = options.get("wavelet", damped_sine)
    data = sum(
        np.atleast_2d(size)[..., None] * wavelet(frequency * (time - np.atleast_2d(arrival)[..., None]))
        for arrival, size in events
    )
    data = data + options.get("noise", 0) * np.random.default_rng(1).normal(size=data.shape)
    return ds.from_arrays(data, dt=dt, t0=t0, source_x=source_x, receiver_x=receiver_x)


def flat(velocity=(500, 1500), thickness=(4,), *, source_x=0, receiver_x=range(2, 50, 2), head=1, **options):
    """Flat layers. `roll` adds a slow wave of that amplitude, and `delay` is added to every time."""
    offset = np.abs(np.asarray(receiver_x) - np.reshape(source_x, (-1, 1)))
    delay, events = options.pop("delay", 0), []
    for n, (v, intercept) in enumerate(zip(velocity, intercepts(velocity, thickness), strict=True)):
        critical = 2 * sum(thickness[k] * np.tan(np.arcsin(velocity[k] / v)) for k in range(n))
        events.append((delay + intercept + offset / v, (offset >= critical) * (head if n else 1)))
    events.append((delay + offset / (0.45 * velocity[0]), options.pop("roll", 0)))
    return record(events, source_x=source_x, receiver_x=receiver_x, **options)


def dipping(dip, depth=3, *, source_x=(0, 72), receiver_x=range(2, 72, 2), **options):
    """500 over 1,000 m/s; `depth` is straight down at x = 0."""
    source, receiver = np.reshape(source_x, (-1, 1)), np.asarray(receiver_x)
    tilt, critical = np.radians(dip), np.arcsin(0.5)
    square = (depth + source * np.tan(tilt)) * np.cos(tilt)
    offset = np.abs(receiver - source)
    head = (
        offset * np.sin(critical + np.sign(receiver - source) * tilt) + 2 * square * np.cos(critical)
    ) / 500
    return record(
        [(offset / 500, 1), (head, offset > square)], source_x=source_x, receiver_x=receiver, **options
    )

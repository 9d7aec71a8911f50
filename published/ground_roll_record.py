"""The test record of Panea (2007): ground roll and one reflection on 80 sensors, 5 m apart."""

import numpy as np

import daskseis as ds

CASES = {
    "clean": {},
    "20% position errors": {"position_error": 0.2},
    "20% gain errors": {"gain_error": 0.2},
    "noisy traces": {"noisy": 4},
    "ground roll 10 times stronger": {"roll": 10},
}


def ricker(time, frequency):
    phase = (np.pi * frequency * time) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


def record(
    *, roll=1, position_error=0, gain_error=0, noisy=0, source=(-20, 0), lines=1, dt=0.004, t0=0, seed=0
):
    """The record, and its reflection alone on perfect sensors.

    `roll` is the ground roll's peak over the reflection's. The errors are Gaussian deviations, as shares of
    the spacing and of the gain, and are not in the headers. `noisy` traces on each line get white noise with
    a deviation of half the reflection's peak.
    """
    random = np.random.default_rng(seed)
    y, x = 5.0 * np.indices((lines, 80)).reshape(2, -1, 1)
    y -= y.mean()
    time = t0 + dt * np.arange(round(1.3 / dt))

    def reflection(offset):
        return ricker(time - np.hypot(600, offset) / 2000, 36)

    offset = np.hypot(x + 5 * position_error * random.normal(size=x.shape) - source[0], y - source[1])
    samples = reflection(offset) + roll * ricker(time - offset / 440, 16)
    samples *= 1 + gain_error * random.normal(size=x.shape)
    samples[random.choice(x.size, noisy * lines, replace=False)] += random.normal(
        0, 0.5, (noisy * lines, time.size)
    )
    places = {"source_x": source[0], "source_y": source[1], "receiver_x": x.T, "receiver_y": y.T}
    signal = reflection(np.hypot(x - source[0], y - source[1]))
    return tuple(ds.from_arrays(data, dt=dt, t0=t0, **places) for data in (samples, signal))

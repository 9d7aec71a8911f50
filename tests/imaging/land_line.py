"""A land line traced through flat layers, with hills, weathering, ground roll and a ringing wavelet."""

import numpy as np
import scipy.fft

import daskseis as ds

GROUND, DATUM, WEATHERING = 350.0, 335.0, 700.0
# The elevations of the reflectors, and the velocities above them.
REFLECTORS, SPEEDS = np.array([50.0, -250, -600]), np.array([2000.0, 2500, 3100])
DT, COUNT, INTERVAL = 0.002, 560, 20.0


def elevation(x):
    return GROUND + 14 * np.sin(x / 150) + 6 * np.sin(x / 47 + 1)


def thickness(x):
    rough = np.random.default_rng(5).uniform(-1.2, 1.2, 400)[np.rint(x / INTERVAL).astype(int)]
    return 12 + 4 * np.sin(x / 310 + 2) + 2 * np.sin(x / 61) + rough


def reflection_time(source, receiver, number):
    """By Snell's law, with the weathering locally flat under each end."""
    soil = thickness(source) + thickness(receiver)
    first = elevation(source) + elevation(receiver) - soil - 2 * REFLECTORS[0]
    legs = [soil, first, *(-2 * np.diff(REFLECTORS)[:number])]
    layers = list(zip(legs, [WEATHERING, *SPEEDS], strict=False))
    low, high = 0 * first, 0 * first + 1 / SPEEDS[number]
    for _ in range(40):
        p = (low + high) / 2
        short = sum(h * p * v / np.sqrt(1 - (p * v) ** 2) for h, v in layers) < abs(receiver - source)
        low, high = np.where(short, p, low), np.where(short, high, p)
    return sum(h / v / np.sqrt(1 - (p * v) ** 2) for h, v in layers)


def land_line(shots=36, seed=0):
    rng = np.random.default_rng(seed)
    source = 2 * INTERVAL * np.arange(shots)[:, None] + 24 * INTERVAL
    receiver = source + INTERVAL * np.r_[-24:0, 1:25]
    offset = abs(receiver - source)
    frequency = scipy.fft.rfftfreq(4 * COUNT, DT)
    delay = np.exp(-2j * np.pi * frequency * DT)

    def resonance(hertz, decay):
        pole = np.exp((2j * np.pi * hertz - 1 / decay) * DT)
        spectrum = (1 - 0.98 * delay) / ((1 - pole * delay) * (1 - pole.conjugate() * delay))
        return spectrum / abs(scipy.fft.irfft(spectrum)).max()

    def arrival(time, size):
        return size[..., None] * np.exp(-2j * np.pi * frequency * time[..., None])

    base = [elevation(x) - thickness(x) for x in (source, receiver)]
    slant = np.sqrt(WEATHERING**-2 - SPEEDS[0] ** -2)
    head = np.hypot(offset, base[0] - base[1]) / SPEEDS[0] + slant * (thickness(source) + thickness(receiver))
    body = arrival(offset / WEATHERING, 100 * np.exp(-offset / 40) / offset) + arrival(
        head, 300 / (offset + 100)
    )
    for number in range(REFLECTORS.size):
        time = reflection_time(source, receiver, number)
        body += arrival(time, 0.15 / time)
    speed = 300 + 200 * np.exp(-frequency / 12)
    roll = (
        np.exp(-2j * np.pi * frequency * (0.02 + offset[..., None] / speed)) * 25 / np.sqrt(offset[..., None])
    )
    hump = (frequency / 8) ** 2 * np.exp(-((frequency / 8) ** 2))
    smooth = 1 / (1 - 0.4 * delay) ** 3
    spectra = body * resonance(32, 0.06) * smooth / abs(smooth[0]) + roll * hump / scipy.fft.irfft(hump).max()
    data = scipy.fft.irfft(spectra)[..., :COUNT] + 0.004 * rng.normal(size=(*offset.shape, COUNT))
    places = {}
    for end, x in (("source", source[:, 0]), ("receiver", receiver)):
        places |= {f"{end}_x": 512_000 - 0.6 * x, f"{end}_y": 6_200_000 + 0.8 * x, f"{end}_z": -elevation(x)}
    return ds.from_arrays(data, dt=DT, **places)

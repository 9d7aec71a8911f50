"""Seeded surveys over real-looking ground, built from ray times, with the truth about each.

They take nothing from daskseis but the container. `elastic_scenes` has those from finite differences.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.fft
import scipy.ndimage
import xarray as xr

import daskseis as ds

DT = 0.002


@dataclass(frozen=True)
class Scene:
    kind: str
    survey: xr.DataArray
    barren: xr.DataArray
    """The same ground and the same noise, without the bodies."""
    bodies: pd.DataFrame
    """``x``, ``y``, ``z``, ``length``, ``thickness``, ``dip``, and the RMS ``velocity`` above each."""
    statics: xr.DataArray
    """What replaces the cover by bedrock."""
    wavelength: float


def ray_scene(seed: int, areal: bool = False) -> Scene:
    return _from_rays(np.random.default_rng([seed, 11]), areal)


def rough(rng, size, lengths=(600, 200, 60)):
    """A random function of x and y, of unit RMS, with relief on several scales."""
    waves = [
        (rng.normal(size=2) * 2 * np.pi / length, rng.uniform(0, 2 * np.pi), (length / lengths[0]) ** 0.6)
        for length in lengths
        for _ in range(4)
    ]
    norm = np.sqrt(sum(a**2 for *_, a in waves) / 2)
    return lambda x, y: size / norm * sum(a * np.cos(k[0] * x + k[1] * y + phase) for k, phase, a in waves)


def random_places(rng, count, low, high, apart):
    places = []
    while len(places) < count:
        place = rng.uniform(low, high)
        if all(np.linalg.norm(place - other) > apart for other in places):
            places.append(place)
    return np.reshape(places, (-1, 3))


class _Ground:
    """Slow cover over bedrock whose velocity grows with depth, under hills."""

    def __init__(self, rng):
        self.top, self.rock = rng.uniform(900, 2200), rng.uniform(4200, 6200)
        self.gradient = rng.choice([0, rng.uniform(0.1, 0.7)])
        self.level, mean = -rng.uniform(0, 900), rng.uniform(6, 25)
        self.hills = rough(rng, rng.choice([0, rng.uniform(3, 18)]), (1500, 600))
        swell = rough(rng, rng.uniform(0.15, 0.4))
        self.thickness = lambda x, y: mean * np.maximum(1 + swell(x, y), 0.25)

    def surface(self, x, y):
        return self.level + self.hills(x, y)

    def velocity(self, z):
        return self.rock + self.gradient * (z - self.level)

    def foot(self, station):
        """Where bedrock begins under a station, and the cover between."""
        x, y, z = np.moveaxis(station, -1, 0)
        base = np.maximum(self.surface(x, y) + self.thickness(x, y), z)
        return np.stack([x, y, base], -1), base - z

    def through_rock(self, a, b):
        distance = np.linalg.norm(a - b, axis=-1)
        speeds = self.velocity(a[..., 2]) * self.velocity(b[..., 2])
        g = max(self.gradient, 1e-3)
        return np.arccosh(1 + (g * distance) ** 2 / (2 * speeds)) / g

    def delay(self, cover, sine):
        return cover * np.sqrt(self.top**-2 - (sine / self.rock) ** 2)

    def leg(self, station, point):
        foot, cover = self.foot(station)
        ray = point - foot
        sine = np.linalg.norm(ray[..., :2], axis=-1) / np.linalg.norm(ray, axis=-1)
        return self.through_rock(foot, point) + self.delay(cover, sine), np.sqrt(1 - sine**2)

    def rms_velocity(self, z):
        speeds = self.velocity(np.linspace(self.level, z, 50))
        return np.sqrt(speeds.sum(axis=0) / (1 / speeds).sum(axis=0))


def _layout(rng, areal):
    if areal:
        length = rng.uniform(600, 800)
        axis = np.linspace(0, length, 18)
        receivers = np.stack([each.ravel() for each in np.meshgrid(axis, axis)], -1)
        receivers += rng.normal(size=receivers.shape) * 4
        return length, rng.uniform(0.05, 0.95, (rng.integers(6, 15), 2)) * length, receivers
    length, shots = rng.uniform(1000, 1600), rng.integers(3, 21)
    along = np.arange(0, length, rng.choice([8, 10, 12.5]))
    at = (np.arange(shots) + rng.uniform(0.3, 0.7, shots)) * length / shots
    return length, np.stack([at, 0 * at], -1), np.stack([along, 0 * along], -1)


def _from_rays(rng, areal):
    ground, frequency = _Ground(rng), rng.uniform(35, 50 if areal else 70)
    wavelength = ground.rock / frequency
    length, sources, receivers = _layout(rng, areal)
    sources = np.column_stack([sources, ground.surface(*sources.T) + rng.choice([0, 3])])[:, None]
    receivers = np.column_stack([receivers, ground.surface(*receivers.T)])[None]
    offset = np.linalg.norm(sources - receivers, axis=-1)
    samples = int((0.1 + 2.1 * length / ground.rock) / DT)
    size = scipy.fft.next_fast_len(3 * samples, real=True)
    f = scipy.fft.rfftfreq(size, DT)
    kept = f < 3.2 * frequency
    f = f[kept]

    def ricker(peak):
        spectrum = (f / peak) ** 2 * np.exp(-((f / peak) ** 2))
        return spectrum / (2 * spectrum.sum() / size)

    def event(time, amplitude):
        return (amplitude * (time < 2 * samples * DT))[..., None] * np.exp(-2j * np.pi * f * time[..., None])

    (source_foot, source_cover), (receiver_foot, receiver_cover) = map(ground.foot, (sources, receivers))
    head = ground.through_rock(source_foot, receiver_foot) + ground.delay(source_cover + receiver_cover, 1)
    first = np.minimum(head, offset / ground.top)
    body_waves = event(first, 300 / (offset + 30))
    body_waves += event(1.75 * head, rng.uniform(0, 2) * 300 / (offset + 30))  # The refracted shear wave.

    low = np.array([0.15 * length, 0.15 * length * areal, ground.level + 0.18 * length])
    high = np.array([0.85 * length, 0.85 * length * areal, ground.level + 0.6 * length])
    points = random_places(rng, rng.integers(0, 4), low, high, 2 * wavelength)
    noise = np.exp(rng.uniform(np.log(0.01), np.log(0.08)))
    diffractions = np.zeros_like(body_waves)
    for point in points:
        (down, _), (up, cosine) = ground.leg(sources, point), ground.leg(receivers, point)
        strength = noise * np.exp(rng.uniform(np.log(12), np.log(120))) / np.sqrt(offset.size)
        diffractions += event(
            down + up, rng.choice([-1, 1]) * strength * cosine * (down + up).min() / (down + up)
        )
    for _ in range(rng.integers(0, 3)):
        depth, slope = (
            ground.level + rng.uniform(0.25, 0.8) * length,
            np.tan(np.radians(rng.uniform(-35, 35))),
        )
        strength = noise * rng.uniform(0.3, 3)
        if areal:
            turn = rng.uniform(0, np.pi)
            normal = np.array([-slope * np.cos(turn), -slope * np.sin(turn), 1]) / np.hypot(1, slope)
            above = ([length / 2, length / 2, depth] - source_foot) @ normal
            path = np.linalg.norm(source_foot + 2 * above[..., None] * normal - receiver_foot, axis=-1)
            time = path / ground.rms_velocity(depth) + ground.delay(source_cover + receiver_cover, 0.4)
            there = (above > 0) & (([length / 2, length / 2, depth] - receiver_foot) @ normal > 0)
        else:
            x = np.arange(-length, 2 * length, 3.0)
            z = depth + slope * (x - length / 2) + rough(rng, rng.choice([0, 8]), (2500,))(x, 0)
            curve = np.stack([x, 0 * x, z], -1)[z > ground.level + 80][:, None, None]
            times = ground.leg(sources, curve)[0] + ground.leg(receivers, curve)[0]
            # It fades out where it ends, as a sharp end would be a scatterer.
            where = np.minimum(times.argmin(axis=0), len(curve) - 1 - times.argmin(axis=0))
            time, there = times.min(axis=0), np.clip(where / 50, 0, 1)
        body_waves += event(time, strength * there * time.min() / time)
    # The cover rings under each receiver, and the wavelet may start at its arrival time.
    ringing = 1 + rng.uniform(0, 0.35) * np.exp(-4j * np.pi * f * (receiver_cover / ground.top)[..., None])
    wavelet = ricker(frequency)
    if rng.random() < 0.4:
        wavelet = _minimum_phase(wavelet, size, kept)
    spectra = np.array([body_waves + diffractions, body_waves]) / ringing * wavelet
    speed = ground.top * rng.uniform(0.35, 0.55) * (1 + np.exp(-f / (0.3 * frequency)))
    roll = ricker(0.4 * frequency) * np.exp(-np.pi * f * offset[..., None] / speed * (2j + 1 / 30))
    roll *= offset[..., None] / speed < 2 * samples * DT
    spectra = spectra + rng.uniform(2, 10) * roll / np.sqrt(1 + offset / 100)[..., None]
    data = scipy.fft.irfft(spectra, size)[..., :samples]

    names = {f"source_{axis}": sources[:, 0, i] for i, axis in enumerate("xyz")}
    names |= {f"receiver_{axis}": receivers[0, :, i] for i, axis in enumerate("xyz")}
    statics = -(source_cover + receiver_cover) * (1 / ground.top - 1 / ground.rock)
    survey, barren = (ds.from_arrays(spoiled(rng, each, noise), dt=DT, **names) for each in data)
    bodies = pd.DataFrame(points, columns=["x", "y", "z"]).assign(length=0.0, thickness=0.0, dip=0.0)
    return Scene(
        "areal" if areal else "line",
        survey,
        barren,
        bodies.assign(velocity=ground.rms_velocity(points[:, 2])),
        xr.DataArray(statics, dims=("shot", "receiver")),
        wavelength,
    )


def _minimum_phase(spectrum, size, kept):
    whole = np.zeros(kept.size)
    whole[kept] = spectrum
    cepstrum = scipy.fft.irfft(np.log(whole + 0.01 * whole.max()), size)
    cepstrum[1 : size // 2] *= 2
    cepstrum[size // 2 + 1 :] = 0
    return np.exp(scipy.fft.rfft(cepstrum))[kept]


def spoiled(rng, data, noise):
    """With noise, unequal shots and geophones, dead, noisy and reversed channels, spikes and DC.

    The generator is left as it was, so that two surveys can be spoiled alike.
    """
    rng = copy.deepcopy(rng)
    shots, receivers, samples = data.shape
    data = data * np.exp(rng.normal(size=(shots, 1, 1)) * 0.4 + rng.normal(size=(receivers, 1)) * 0.2)
    hiss = scipy.ndimage.gaussian_filter1d(rng.normal(size=data.shape), 0.7)
    data += noise * hiss / hiss.std()
    dead, noisy, turned = np.array_split(rng.permutation(receivers)[: rng.integers(0, receivers // 10)], 3)
    data[:, dead] = 0
    data[:, turned] *= -1
    data[:, noisy] += 30 * noise * rng.normal(size=(shots, noisy.size, samples))
    for _ in range(rng.integers(0, 8)):
        data[tuple(rng.integers(data.shape))] = rng.choice([-1, 1]) * rng.uniform(5, 200)
    return data + rng.choice([0, 10 * noise]) * rng.normal(size=(receivers, 1))

"""Adaptive group forming and plane-wave power.

Both sides have one core. Adaptive (MVDR) weights are found for every 12-element window of 8 shots x 160
channels x 1,000 samples. Our time includes splitting each record into signal and noise, and the peer's does
not: it is one batched `numpy.linalg.solve` for all the windows and frequencies of a shot, in single
precision, with the covariance of five frequencies.

Plane-wave power takes one window of 1,024 samples, from 10 to 60 Hz, on 80 x 80 slownesses. One peer is a
NumPy loop over frequency in single precision, which steps its phases by multiplying. The other is ObsPy's
`array_processing`, on as many slownesses.
"""

import numpy as np
import obspy
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from obspy.core.util import AttribDict
from obspy.signal.array_analysis import array_processing

import daskseis as ds
from benchmarks.harness import best_times, cores, figure

SHOTS, CHANNELS, SAMPLES, ELEMENTS = 8, 160, 1000, 12


def numpy_mvdr(record):
    windows = sliding_window_view(scipy.fft.rfft(record).T, ELEMENTS, axis=1)
    near = np.ascontiguousarray(sliding_window_view(np.pad(windows, [(2, 2), (0, 0), (0, 0)]), 5, axis=0))
    covariance = near @ near.conj().swapaxes(2, 3)
    diagonal = np.einsum("...ii->...i", covariance)
    diagonal += 0.03 * diagonal.real.mean(axis=-1, keepdims=True)
    weights = np.linalg.solve(covariance, np.ones(ELEMENTS, np.complex64))
    return scipy.fft.irfft((np.vecdot(weights, windows) / weights.sum(axis=-1).conj()).T)


def mvdr():
    places = {"source_x": np.linspace(0, 795, SHOTS), "receiver_x": 5.0 * np.arange(CHANNELS)}
    empty = ds.modelling.acquisition(dt=0.002, duration=0.002 * (SAMPLES - 1), **places)
    survey = ds.modelling.reflection(empty, z=300, velocity=2000, wavelet=36)
    survey = survey + ds.modelling.ground_roll(empty, velocity=440, wavelet=16, amplitude=3)
    survey = ds.modelling.add_noise(survey, snr=100, seed=1).compute()
    ours, peer = best_times(
        lambda: ds.group_form(survey, elements=ELEMENTS, method="mvdr", min_velocity=1500),
        lambda: [numpy_mvdr(record) for record in survey.values],
        repeats=2,
    )
    return figure("MVDR over batched NumPy solves", peer / ours, detail=f"{ours:.2f} s against {peer:.2f} s")


def numpy_power(samples, x, y, velocity, azimuth):
    spectra, step = scipy.fft.rfft(samples).T, 1 / (0.002 * samples.shape[1])
    towards = np.outer(np.sin(np.radians(azimuth)), x) + np.outer(np.cos(np.radians(azimuth)), y)
    angle = np.float32(2 * np.pi * step * np.multiply.outer(1 / velocity, towards)).reshape(-1, x.size)
    first, last = int(np.ceil(10 / step)), int(60 / step)
    turn, steering = (np.cos(each) + 1j * np.sin(each) for each in (angle, first * angle))
    power = 0
    for spectrum in spectra[first : last + 1]:
        power += np.abs(steering @ spectrum) ** 2
        steering *= turn
    return power.reshape(velocity.size, -1)


def plane_waves(sensors):
    random = np.random.default_rng(0)
    x, y = random.uniform(-50, 50, (2, sensors))
    phase = (np.pi * 30 * (0.002 * np.arange(1025) - 1 - (1.2e-3 * x + 1.6e-3 * y)[:, np.newaxis])) ** 2
    samples = (1 - 2 * phase) * np.exp(-phase) + random.normal(0, 0.01, phase.shape)
    survey = ds.from_arrays(samples[:, :1024], dt=0.002, source_x=np.nan, receiver_x=x, receiver_y=y)
    stream = obspy.Stream([obspy.Trace(trace, {"delta": 0.002}) for trace in samples])
    for trace, east, north in zip(stream, x / 1000, y / 1000, strict=True):
        trace.stats.coordinates = AttribDict(x=east, y=north, elevation=0.0)
    span = {
        "stime": stream[0].stats.starttime,
        "etime": stream[0].stats.endtime,
        "win_len": 2.048,
        "win_frac": 1,
    }
    grid = {"sll_x": -4, "slm_x": 3.9, "sll_y": -4, "slm_y": 3.9, "sl_s": 0.1, "frqlow": 10, "frqhigh": 60}
    others = {"semb_thres": -1e9, "vel_thres": -1e9, "prewhiten": 0, "coordsys": "xy", "timestamp": "julsec"}
    looks = {"velocity": 1 / (5e-5 * np.arange(1, 81)), "azimuth": 4.5 * np.arange(80)}

    def ours():
        return ds.plane_wave_power(survey, band=(10, 60), **looks)

    def loop():
        return numpy_power(survey.values[0], x, y, **looks)

    def peer():
        return array_processing(stream, **span, **grid, **others)

    power, ((*_, back_azimuth, slowness),) = ours(), peer()
    peak = power.isel(power.argmax(...))
    assert (
        abs(1000 / peak.velocity - slowness) < 0.05 and abs((back_azimuth + 180) % 360 - peak.azimuth) < 2.3
    )
    assert loop().argmax() == power.squeeze().transpose("velocity", "azimuth").values.argmax()
    fast, *slow = best_times(ours, loop, peer, repeats=3)
    for name, taken in zip(("the NumPy loop", "ObsPy"), slow, strict=True):
        detail = f"{1000 * fast:.0f} ms against {1000 * taken:.0f} ms"
        yield figure(f"plane-wave power over {name}, {sensors} sensors", taken / fast, detail=detail)


def run():
    with cores(1):
        yield mvdr()
        yield from plane_waves(12)
        yield from plane_waves(48)

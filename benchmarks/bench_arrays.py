"""Adaptive group forming and plane-wave power.

Both sides have one core. MVDR forms every 12-element window of 157 shots x 160 channels x 1,000 samples,
which includes splitting each record into signal and noise. Its peer is `scipy.linalg.solve` for each window
and frequency, with the covariance of five bins; it is timed on 20 windows of one shot and scaled up, and its
split is not timed. Plane-wave power is set against ObsPy's `array_processing` on one window of 1,024 samples,
from 10 to 60 Hz, with the same 80 x 80 slownesses (ours as velocities and azimuths, which cost the same to
steer).
"""

import time

import numpy as np
import obspy
import scipy.linalg
from obspy.core.util import AttribDict
from obspy.signal.array_analysis import array_processing

import daskseis as ds
from benchmarks.harness import best_times, cores, figure

SHOTS, CHANNELS, SAMPLES, ELEMENTS, SAMPLED = 157, 160, 1000, 12, 20


def scipy_loop(record):
    spectra, ones = np.fft.rfft(record), np.ones(ELEMENTS)
    groups = np.zeros((SAMPLED, spectra.shape[1]), complex)
    for window, frequency in np.ndindex(groups.shape):
        bins = spectra[window : window + ELEMENTS, max(frequency - 2, 0) : frequency + 3]
        covariance = bins @ bins.conj().T
        covariance.flat[:: ELEMENTS + 1] += 0.03 * covariance.trace().real / ELEMENTS
        weights = scipy.linalg.solve(covariance, ones, assume_a="pos", check_finite=False)
        groups[window, frequency] = np.vdot(
            weights / weights.sum(), spectra[window : window + ELEMENTS, frequency]
        )
    return np.fft.irfft(groups)


def mvdr():
    places = {"source_x": np.linspace(0, 795, SHOTS), "receiver_x": 5.0 * np.arange(CHANNELS)}
    empty = ds.modelling.acquisition(dt=0.002, duration=0.002 * (SAMPLES - 1), **places)
    survey = ds.modelling.reflection(empty, z=300, velocity=2000, wavelet=36)
    survey = survey + ds.modelling.ground_roll(empty, velocity=440, wavelet=16, amplitude=3)
    survey = ds.modelling.add_noise(survey, snr=100, seed=1).compute()
    options = {"elements": ELEMENTS, "method": "mvdr", "min_velocity": 1500}
    ds.group_form(survey[:1], **options)
    start = time.perf_counter()
    windows = ds.group_form(survey, **options).sizes["receiver"]
    ours = time.perf_counter() - start
    peer = (
        best_times(lambda: scipy_loop(survey.values[0].astype(float)), repeats=3)[0]
        * SHOTS
        * windows
        / SAMPLED
    )
    return figure(
        "MVDR against a loop of SciPy solves", peer / ours, detail=f"{ours:.1f} s against {peer:.0f} s"
    )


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

    def peer():
        return array_processing(stream, **span, **grid, **others)

    power, ((*_, back_azimuth, slowness),) = ours(), peer()
    peak = power.isel(power.argmax(...))
    assert (
        abs(1000 / peak.velocity - slowness) < 0.05 and abs((back_azimuth + 180) % 360 - peak.azimuth) < 2.3
    )
    fast, slow = best_times(ours, peer, repeats=3)
    detail = f"{1000 * fast:.0f} ms against {1000 * slow:.0f} ms"
    return figure(f"plane-wave power against ObsPy, {sensors} sensors", slow / fast, detail=detail)


def run():
    with cores(1):
        yield mvdr()
        yield plane_waves(12)
        yield plane_waves(48)

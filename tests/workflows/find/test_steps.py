"""The pieces of `find_scatterers`, on closed-form inputs."""

import numpy as np
import pytest

import daskseis as ds
from daskseis.workflows.find import focusing
from daskseis.workflows.find.arrivals import Arrival
from daskseis.workflows.find.sweep import Sweep
from daskseis.workflows.find.traces import TraceGeometry
from tests.beamforming.cases import record, with_noise
from tests.workflows.find.records import VELOCITY, diffraction, empty, raw

LINE = {
    "source_x": np.arange(50, 1200, 140.0),
    "receiver_x": np.arange(0, 1200, 12.0),
    "samples": 250,
    "dt": 0.002,
}
POINT = np.array([560, 0, 400, 4500.0])
BAND = (15, 30, 80, 110)


def focus(survey, point):
    traces = TraceGeometry.of(survey, on_line=True)
    rows = traces.seeing(point)
    return focusing.focus(survey, traces, [(rows, traces.times(point, rows))], 2 * np.pi * 55)


def test_spikes_go_and_waves_stay():
    clean = with_noise(record([POINT[:3]], frequency=90, **LINE), 0.01)
    spiked = clean.copy()
    spiked[1, 4, 30], spiked[2, 7, 200:202], spiked[0, 0, 0] = 40, -25, 9
    mended = ds.despike(spiked + 100) - 100
    assert float(abs(mended - clean).max()) < 0.08
    assert float((abs(mended - clean) > 1e-4).mean()) < 2e-4


def test_focusing_recovers_statics():
    rng = np.random.default_rng(0)
    late = 0.0015 * (rng.normal(size=(9, 1)) + rng.normal(size=100))
    found = focus(with_noise(ds.shift(record([POINT[:3]], **LINE), late), 0.3).seis.bandpass(BAND), POINT)
    assert found.is_significant
    assert np.std(found.statics + late.ravel()) < late.std() / 3


def test_focusing_makes_nothing_of_noise():
    """Not even of its brightest points, whose traces already agree more than by chance."""
    for seed in range(4):
        noise = with_noise(record([], **LINE), 1, seed).seis.bandpass(BAND)
        power = ds.beam_power(noise, velocity=4500, x=np.arange(0, 1200, 20), z=np.arange(200, 800, 20))
        top = power.isel(power.argmax(["x", "z"]))
        assert not focus(noise, np.array([top.x, 0, top.z, 4500], float)).is_significant


def test_statics_that_blur_a_reflector_are_refused():
    plane = ds.modelling.reflection(record([], **LINE), x=560, z=400, dip=0, velocity=4500, wavelet=50)
    grid = {"x": np.arange(0, 1200, 10.0), "z": np.arange(200, 600, 10.0)}
    sweep = Sweep(np.array([4500.0]), grid, 0.02, {}, from_above=True)
    rough = (0.004 * np.sin(plane.receiver_x / 25)).reset_coords(drop=True).drop_attrs()
    assert focusing.blurs_image(plane, rough, sweep, 4500)
    assert not focusing.blurs_image(ds.shift(plane, -rough), rough, sweep, 4500)


def test_a_direct_wave_is_a_first_arrival():
    arrival = Arrival.of(raw(empty()))
    assert arrival.velocity == pytest.approx(VELOCITY, rel=0.01)
    assert not arrival.muted


def test_a_reflection_is_not():
    line = ds.modelling.acquisition(source_x=[0, 100], offset=np.arange(20, 960, 20), dt=0.002, duration=0.8)
    plane = ds.modelling.reflection(line, x=0, z=300, dip=0, velocity=2000, wavelet=30)
    assert Arrival.of(with_noise(plane.compute(), 0.001)) is None


def test_muted_records_keep_their_depths():
    line = empty()
    muted = ds.mute(raw(line, diffraction(line, 480, 300, 10), noise=0.005), velocity=VELOCITY, delay=0.03)
    np.testing.assert_allclose(ds.find_scatterers(muted).targets[["x", "z"]], [[480, 300]], atol=10)

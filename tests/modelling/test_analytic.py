import numpy as np
import pytest
import scipy.optimize
import xarray as xr

import daskseis as ds
from daskseis import modelling
from daskseis.errors import DaskseisError, DaskseisWarning

MAP = np.array([612_345.0, 7_012_345.0, -350.0])


def ricker(time, frequency):
    u = (np.pi * frequency * time) ** 2
    return (1 - 2 * u) * np.exp(-u)


def scattered_layout(shift=(0, 0, 0), relief=20):
    random = np.random.default_rng(0)
    sources, receivers = (random.uniform(0, [400, 300, relief], (n, 3)) + shift for n in (2, 5))
    where = {f"source_{axis}": sources[:, n] for n, axis in enumerate("xyz")}
    where |= {f"receiver_{axis}": receivers[:, n] for n, axis in enumerate("xyz")}
    return modelling.acquisition(**where, dt=0.002, t0=-0.031, duration=0.8), sources, receivers


def test_layouts():
    rolling = modelling.acquisition(source_x=[0, 40], offset=[20, 30, 50], dt=0.1, duration=0.3)
    assert rolling.receiver_x.values.tolist() == [[20, 30, 50], [60, 70, 90]]
    np.testing.assert_allclose(rolling.time, [0, 0.1, 0.2, 0.3])
    hole = modelling.acquisition(source_x=10, receiver_x=0, receiver_z=[5, 9], dt=0.1, duration=1)
    assert hole.shape == (1, 2, 11)
    section = modelling.acquisition(source_x=range(1000), offset=0, dt=0.1, duration=1)
    assert section.shape[:2] == (1000, 1) and section.data.npartitions < 10


@pytest.mark.parametrize("shift", [np.zeros(3), MAP])
def test_diffractions_in_3d(shift):
    empty, sources, receivers = scattered_layout(shift)
    points = np.array([[100, 50, 200], [300, 280, 350]]) + shift
    x, y, z = points.T
    record = modelling.diffractions(
        empty, x=x, y=y, z=z, velocity=2500, wavelet=30, amplitude=[1e4, -2e4], spreading=1
    )
    expected = np.zeros(empty.shape)
    for i, j in np.ndindex(2, 5):
        for point, amplitude in zip(points, [1e4, -2e4], strict=True):
            down, up = np.linalg.norm(sources[i] - point), np.linalg.norm(receivers[j] - point)
            expected[i, j] += amplitude / (down * up) * ricker(empty.time.values - (down + up) / 2500, 30)
    np.testing.assert_allclose(record, expected, atol=2e-4 * np.abs(expected).max())


def test_a_dipping_reflection_obeys_fermat():
    empty, sources, receivers = scattered_layout()
    record = modelling.reflection(
        empty, x=50, y=10, z=300, dip=25, azimuth=30, velocity=2000, wavelet=30
    ).values

    def time(at, i, j):
        point = [*at, 300 + np.tan(np.radians(25)) * ((at[0] - 50) / 2 + (at[1] - 10) * np.sqrt(0.75))]
        return (np.linalg.norm(sources[i] - point) + np.linalg.norm(receivers[j] - point)) / 2000

    for i, j in np.ndindex(2, 5):
        least = scipy.optimize.minimize(time, [0, 0], (i, j), tol=1e-10).fun
        np.testing.assert_allclose(record[i, j], ricker(empty.time.values - least, 30), atol=1e-3)


def test_a_wall_reflects_only_to_its_own_side():
    empty = modelling.acquisition(source_x=0, receiver_x=[100, 400], dt=0.001, duration=0.5)
    record = modelling.reflection(empty, x=300, z=0, dip=90, velocity=2000, wavelet=50)[0]
    assert record[0].idxmax() == pytest.approx(0.25)
    assert not record[1].any()


def test_head_waves_of_flat_layers_skip_a_slow_one():
    empty = modelling.acquisition(source_x=0, receiver_x=[2, 90], dt=0.0002, duration=0.25)
    speeds, thickness = np.array([500, 1000, 800, 3000]), np.array([3, 4, 5])
    record = modelling.head_waves(empty, velocity=speeds, thickness=thickness, wavelet=100).values[0]
    time = empty.time.values
    intercept = 2 * np.sum(thickness * np.sqrt(1 / speeds[:3] ** 2 - 1 / 3000**2))
    expected = sum(ricker(time - t, 100) for t in (90 / 500, 90 / 1000 + 0.0103923, 90 / 3000 + intercept))
    np.testing.assert_allclose(record[1], expected, atol=1e-3)
    np.testing.assert_allclose(
        record[0], ricker(time - 2 / 500, 100), atol=1e-3
    )  # Before the critical distance.


def test_a_dipping_refractor_has_the_textbook_times():
    empty = modelling.acquisition(source_x=[0, 80], receiver_x=[80, 0], dt=0.0002, duration=0.2)
    record = modelling.head_waves(
        empty, velocity=[500, 1500], thickness=4, dip=5, wavelet=100, amplitude=[0, 1]
    )
    critical, dip = np.arcsin(1 / 3), np.radians(5)
    time = (80 * np.sin(critical + dip) + 2 * 4 * np.cos(dip) * np.cos(critical)) / 500
    for shot in range(2):
        np.testing.assert_allclose(record[shot, shot], ricker(empty.time.values - time, 100), atol=1e-3)
    with pytest.raises(DaskseisError, match="under the top layer"):
        modelling.head_waves(empty, velocity=[500, 1500], thickness=4, dip=-5, wavelet=100)


def test_ground_roll_without_dispersion_does_not_wrap_round():
    offset = np.array([0, 33.3, 215, 300, 5000])
    empty = modelling.acquisition(source_x=0, receiver_x=offset, dt=0.002, t0=0.011, duration=0.5)
    expected = ricker(empty.time.values - offset[:, np.newaxis] / 440, 16)
    np.testing.assert_allclose(modelling.ground_roll(empty, velocity=440, wavelet=16)[0], expected, atol=2e-4)


def test_ground_roll_has_the_asked_phase_velocity_and_absorption():
    empty = modelling.acquisition(source_x=0, receiver_x=[100, 104], dt=0.002, t0=-0.2, duration=1.998)
    curve = {30: 300, 8: 520, 15: 400}
    near, far = np.fft.rfft(modelling.ground_roll(empty, velocity=curve, wavelet=16, quality=30).values[0])
    for frequency, speed in curve.items():
        ratio = far[2 * frequency] / near[2 * frequency]
        assert -2 * np.pi * frequency * 4 / np.angle(ratio) == pytest.approx(speed, rel=0.005)
        assert abs(ratio) == pytest.approx(np.exp(-np.pi * frequency * 4 / (30 * speed)), rel=0.005)


def test_minimum_phase_wavelet():
    wavelet = modelling.minimum_phase((20, 80), order=2)
    frequency, time = np.array([5, 20, 40, 80, 160]), wavelet.time.values
    spectrum = np.exp(-2j * np.pi * np.outer(frequency, time)) @ wavelet.values
    s = 1j * (frequency**2 - 1600) / (60 * frequency)
    np.testing.assert_allclose(spectrum / spectrum[2], 1 / (s**2 + np.sqrt(2) * s + 1), atol=2e-3)


def test_a_coarsely_sampled_wavelet_is_interpolated():
    time = np.arange(-15, 16) * 0.004
    empty = modelling.acquisition(source_x=0, receiver_x=101, dt=0.001, duration=0.2)
    record = modelling.direct_wave(
        empty, velocity=1000, wavelet=xr.DataArray(ricker(time, 30), {"time": time})
    )
    np.testing.assert_allclose(record[0, 0], ricker(empty.time.values - 0.101, 30), atol=2e-3)


def test_radar_scales():
    empty = modelling.acquisition(source_x=[0, 0.06], offset=0, dt=1e-11, duration=4e-9)
    record = modelling.diffractions(empty, x=0, z=0.08, velocity=1e8, wavelet=2e9)
    np.testing.assert_allclose(record.idxmax("time")[:, 0], [1.6e-9, 2e-9])


@pytest.mark.parametrize("event", [modelling.direct_wave, modelling.ground_roll])
def test_any_survey_is_a_template(event, no_compute):
    empty = modelling.add_gaps(scattered_layout()[0], fraction=0.2)
    options = {"velocity": 900, "wavelet": 20, "spreading": 0.5}
    with no_compute():
        lazy = event(empty.chunk(shot=1, receiver=2, time=50), **options)
    eager = event(empty.compute(), **options)
    assert isinstance(eager.data, np.ndarray) and lazy.dtype == np.float32
    xr.testing.assert_equal(lazy.compute(), eager)
    xr.testing.assert_equal(event(empty.isel(shot=1).T, **options).compute(), eager.isel(shot=1))
    np.testing.assert_array_equal(eager.any("time"), empty.live)
    assert event(empty, **options).data.name == event(empty, **options).data.name
    assert event(empty, **options).data.name != event(empty, **options | {"wavelet": 21}).data.name


def test_bad_input():
    empty = scattered_layout()[0]
    with pytest.warns(DaskseisWarning, match="aliased"):
        modelling.direct_wave(empty, velocity=900, wavelet=200)
    with pytest.raises(DaskseisError, match="x has 2, y has 1, z has 3"):
        modelling.diffractions(empty, x=[1, 2], z=[1, 2, 3], velocity=900, wavelet=20)
    with pytest.raises(DaskseisError, match="need 1 thicknesses"):
        modelling.head_waves(empty, velocity=[500, 900], thickness=[30, 40], wavelet=20)
    with pytest.raises(DaskseisError, match="either receiver_x"):
        modelling.acquisition(source_x=0, dt=0.1, duration=1)
    with pytest.raises(DaskseisError, match="do not fit"):
        modelling.acquisition(source_x=0, receiver_x=[1, 2], receiver_z=[1, 2, 3], dt=0.1, duration=1)
    unplaced = ds.from_arrays(np.zeros((2, 9)), dt=0.001, source_x=np.nan, receiver_x=[1, 2])
    with pytest.raises(DaskseisError, match="needs geometry"):
        modelling.direct_wave(unplaced, velocity=900, wavelet=20)


@pytest.mark.parametrize("event", [modelling.direct_wave, modelling.ground_roll])
def test_kilometres_per_second_are_refused(event):
    empty = modelling.acquisition(source_x=0, receiver_x=range(50, 400, 10), dt=0.002, duration=1)
    with pytest.raises(DaskseisError, match="km/s"):
        event(empty, velocity=2.5, wavelet=30)

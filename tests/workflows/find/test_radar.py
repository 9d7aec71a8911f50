"""Radar records, as the instrument wrote them."""

import numpy as np
import pytest

import daskseis as ds
from daskseis import physics
from daskseis.cli import targets as printed
from daskseis.io.radar import antenna_frequency
from tests.beamforming.cases import wavelet

PIPES = [(1.5, 0.6), (2.1, 0.6), (4.0, 1.1)]


def ungained(frequency=400e6, scale=1, late=0, drift=0, pipes=PIPES):
    """A direct wave, pipes that fade with depth, and a drift that outweighs both in the dead tail."""
    x, time = scale * np.arange(0, 5.5, 0.025), np.arange(400) * scale * 1e-10
    rng = np.random.default_rng(0)
    since = time - late - drift * np.linspace(0, 1, x.size)[:, None]
    data = 30 * wavelet(since, frequency).real + rng.normal(size=since.shape) * 0.01
    for at, depth in scale * np.array(pipes):
        path = 2 * np.hypot(x - at, depth)[:, None]
        data += wavelet(since - path / 1e8, frequency).real * (scale / path) ** 2
    data += (5 + 0.05 * rng.normal(size=(x.size, 1))) * np.exp(-time / time[-1])
    return ds.from_arrays(data[:, None], dt=time[1], source_x=x, receiver_x=x[:, None], wave="radar")


@pytest.mark.parametrize("scale", [1, 32])
def test_pipes_in_ungained_records(scale):
    found = ds.find_scatterers(ungained(400e6 / scale, scale))
    assert scale / found.period == pytest.approx(400e6, rel=0.2)
    np.testing.assert_allclose(found.targets.sort_values("x")[["x", "z"]] / scale, PIPES, atol=0.04)
    np.testing.assert_allclose(found.targets.velocity, 1e8, rtol=0.05)
    assert printed.speed_unit(found.targets) == (1e9, "m/ns")
    assert "3 targets, with velocities in m/ns" in repr(found)


def test_time_zero_follows_the_air_wave_where_the_ground_wave_is_stronger():
    x, time, apart = np.arange(0, 4, 0.025)[:, None], np.arange(400) * 1e-10 - 6e-9, 0.6
    rng = np.random.default_rng(0)
    data = 20 * wavelet(time - apart / 3e8, 400e6).real - 30 * wavelet(time - apart / 1e8, 400e6).real
    path = np.hypot(x - 2 - apart / 2, 0.8) + np.hypot(x - 2 + apart / 2, 0.8)
    data = (data + wavelet(time - path / 1e8, 400e6).real / path**2) * rng.uniform(0.9, 1.1, x.shape)
    data += 0.01 * rng.normal(size=data.shape)
    where = {"source_x": x[:, 0] - apart / 2, "receiver_x": x + apart / 2}
    found = ds.find_scatterers(ds.from_arrays(data[:, None], dt=1e-10, wave="radar", **where))
    assert found.choices["time_zero"].value == pytest.approx(6e-9, abs=2e-10)
    np.testing.assert_allclose(found.targets[["x", "z"]], [[2, 0.8]], atol=0.02)


def test_a_late_direct_wave_in_plain_arrays_gives_time_zero():
    targets = ds.find_scatterers(ungained(late=6e-9)).targets.sort_values("x")
    assert (abs(targets.z - np.array(PIPES)[:, 1]) < 3 * targets.z_error).all()
    assert targets.z_error.max() < 0.06


def test_a_drift_of_time_zero_leaves_no_target_and_an_unknown_velocity_is_named():
    with pytest.warns(ds.DaskseisWarning, match="no target gives the ground's velocity"):
        found = ds.find_scatterers(ungained(late=6e-9, drift=0.6e-9, pipes=[]))
    assert found.targets.empty


def test_the_band_and_the_grid_follow_a_given_frequency():
    choices = ds.find_scatterers(ungained(), frequency=250e6, velocity=1e8).choices
    np.testing.assert_allclose(choices["band"].value, 250e6 * np.array([0.4, 0.8, 1.8, 2.8]))
    assert np.diff(choices["x"].value)[0] == pytest.approx(1e8 / 250e6 / 8)


def test_megahertz_are_not_taken_for_hertz():
    with pytest.raises(ds.DaskseisError, match="400 MHz is 4e8"):
        ds.find_scatterers(ungained(), frequency=400)


def test_a_frequency_far_from_the_antennas_gets_a_warning():
    assert physics.dominant_frequency(ungained().assign_attrs(antenna_frequency=500e6)) < 480e6
    with pytest.warns(ds.DaskseisWarning, match="antenna of 2000 MHz"):
        assert physics.dominant_frequency(ungained().assign_attrs(antenna_frequency=2e9)) == 2e9


@pytest.mark.parametrize(
    ("name", "hertz"), [("400MHz", 4e8), ("1.5/1.6GHz", 1.6e9), ("250 MHz shielded", 2.5e8), ("5103", None)]
)
def test_antenna_names(name, hertz):
    assert antenna_frequency(name) == hertz


def test_an_unknown_wave_is_refused():
    with pytest.raises(ds.DaskseisError, match="wave"):
        ds.from_arrays(np.zeros((1, 2, 8)), dt=1e-9, source_x=0, receiver_x=[0, 1], wave="gpr")


@pytest.mark.slow
def test_the_direct_wave_between_two_holes_is_no_target(data):
    found = ds.find_scatterers(ds.open_survey(data / "crosshole-radar", antenna_separation=2.97, t0=0))
    assert found.targets.empty

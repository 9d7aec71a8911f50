"""Recorded data, and data modelled without daskseis. Every list is checked whole, so false targets count."""

import importlib.util

import numpy as np
import pytest

import daskseis as ds
from benchmarks.scenes import scene
from tests.beamforming.test_known_answers import BARS, BODIES

pytestmark = pytest.mark.filterwarnings("ignore::daskseis.DaskseisWarning")


@pytest.fixture(scope="module")
def load(data):
    spec = importlib.util.spec_from_file_location("load", data / "load.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def misses(targets, truth, columns=("x", "z")):
    """The distance from each body to its nearest target, and from each target to its nearest body."""
    apart = np.linalg.norm(targets[list(columns)].to_numpy() - np.array(truth)[:, None], axis=-1)
    return apart.min(axis=1, initial=np.inf), apart.min(axis=0)


@pytest.mark.slow
def test_both_lenses_and_nothing_else(data):
    found = ds.find_scatterers(ds.open_survey(data / "hard-rock/ore.sgy"))
    assert len(found.targets) == 2
    assert misses(found.targets, [(480, 380), (950, 560)])[0].max() < 30
    np.testing.assert_allclose(found.targets.velocity, 5800, rtol=0.03)
    shear = found.reflectors.iloc[0]
    assert shear.z_start == pytest.approx(800 - 0.12 * shear.x_start, abs=30)


@pytest.mark.slow
def test_nothing_on_barren_ground(data):
    assert ds.find_scatterers(ds.open_survey(data / "hard-rock/barren.sgy")).targets.empty


@pytest.mark.slow
def test_diffractors_among_dipping_beds(load):
    grid = {"x": np.arange(400, 5600, 20), "z": np.arange(600, 3000, 8)}
    found = ds.find_scatterers(load.dipping_beds(), velocity=np.arange(3200, 4701, 100), **grid)
    # In time, as depth follows the velocity: 30 ms counts as 60 m.
    targets = found.targets.assign(z=2000 * 2 * found.targets.z / found.targets.velocity)
    truth = [(x, 2000 * t) for x in range(1000, 5001, 1000) for t in (0.572, 0.808, 1.016, 1.208)]
    true = (misses(targets, truth)[0] < 80).sum()
    assert true >= 18 and len(targets) - true <= 1
    assert len(found.reflectors) == 5


@pytest.mark.slow
def test_the_radar_line_as_it_is(data):
    targets = ds.find_scatterers(ds.open_survey(data / "radar-rebar/Lab_specimen_data.DZT")).targets
    np.testing.assert_allclose(np.sort(targets.x), BARS, atol=0.015, rtol=0)
    assert 0.09e9 < targets.velocity.median() < 0.113e9


@pytest.mark.slow
@pytest.mark.parametrize("name", BODIES)
def test_scatterers(data, name):
    targets = ds.find_scatterers(ds.open_survey(data / "scatterers" / f"{name}.sgy")).targets
    assert len(targets) == len(BODIES[name])
    assert misses(targets, BODIES[name])[0].max() < 40


@pytest.mark.slow
def test_pins_without_their_aliases(load):
    grid = {"x": np.arange(-5, 36, 0.15) * 1e-3, "z": np.arange(30, 54, 0.1) * 1e-3}
    pins, speeds = load.steel_pins().isel(shot=[4, 16, 28]), np.arange(1400, 1560, 10)
    swept = ds.detect(pins.seis.bandpass((0.5e6, 1.5e6, 6e6, 8e6)).seis.beam_power(velocity=speeds, **grid))
    for targets in (swept, ds.find_scatterers(pins, velocity=speeds, **grid).targets):
        assert len(targets) == 2
        assert misses(targets, [(0.006, 0.0426), (0.026, 0.0376)])[0].max() < 0.0006


@pytest.mark.slow
def test_the_notch_without_the_back_wall(load):
    sweep = {
        "velocity": np.arange(6000, 6700, 80),
        "x": np.arange(-20, 20, 0.2) * 1e-3,
        "z": np.arange(3, 50, 0.15) * 1e-3,
    }
    for targets in (
        ds.detect(ds.beam_power(load.notch(), **sweep)),
        ds.find_scatterers(load.notch(), **sweep).targets,
    ):
        (target,) = targets.itertuples()
        assert 0.004 < target.x < 0.009 and 0.0175 < target.z < 0.0225


@pytest.mark.slow
def test_a_line_over_hills_with_a_gradient():
    truth = scene(1007)
    targets = ds.find_scatterers(truth.survey).targets
    assert len(targets) == len(truth.bodies) == 1
    assert misses(targets, truth.bodies[:, [0, 2]])[0].max() < 15

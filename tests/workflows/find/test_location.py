"""Positions, their errors, and what the stations cannot tell."""

import numpy as np
import pandas as pd
import pytest

import daskseis as ds
from benchmarks import scoring
from benchmarks.scenes import ray_scene
from daskseis.workflows.find import traces
from tests.beamforming.cases import with_noise
from tests.workflows.find.records import SOURCE, VELOCITY, diffraction, empty, event, offsets, raw


def test_errors_cover_the_truth_and_are_not_idle():
    line, truth = empty(), {"x": 480, "z": 300, "velocity": VELOCITY}
    body = diffraction(line, 480, 300, 3)
    found = pd.concat(
        [ds.find_scatterers(raw(line, body, noise=0.05, seed=seed)).targets for seed in range(10)]
    )
    assert len(found) == 10
    for name, value in truth.items():
        scores = (found[name] - value) / found[f"{name}_error"]
        assert 0.25 < np.sqrt(np.mean(scores**2)) < 1.5, name


def test_shots_that_disagree_widen_the_errors():
    line = empty()
    body = diffraction(line, 480, 300, 10)
    late = np.outer([1, -1, 1], np.ones(80)) * 0.002 * np.sign(line.receiver_x.values - 480)
    steady, shifted = (
        ds.find_scatterers(raw(line, each), velocity=VELOCITY).targets.iloc[0]
        for each in (body, ds.shift(body, late))
    )
    assert shifted.x_error > 2 * steady.x_error
    assert abs(shifted.x - 480) < 3 * shifted.x_error


@pytest.mark.parametrize(("x", "z"), [(505, 175), (1405, 145)])
def test_errors_cover_a_shallow_body_under_an_end_on_spread(x, z):
    shots = np.arange(900, 1700, 100.0)
    line = empty(shots, shots[:, np.newaxis] - np.arange(60, 800, 10.0))
    (target,) = ds.find_scatterers(raw(line, diffraction(line, x, z, 4))).targets.itertuples()
    assert abs(target.x - x) < 3 * target.x_error < 40
    assert abs(target.z - z) < 3 * target.z_error < 40


def test_a_straight_line_says_that_it_cannot_tell_the_side():
    line = empty()
    found = ds.find_scatterers(raw(line, diffraction(line, 480, 240, 8, y=180)))
    (target,) = found.targets.itertuples()
    assert target.z == pytest.approx(300, abs=10)
    assert target.cross_line == 0 and target.cross_line_error == np.inf
    assert "too straight" in found.ambiguities[0][0]


@pytest.mark.parametrize("side", [-1, 1])
def test_a_crooked_line_finds_the_side(side):
    shots, receivers = np.array([55, 355, 645, 945.0]), np.arange(0, 1000, 12.5)
    winding = {f"{end}_y": 35 * np.sin(x / 100) for end, x in (("source", shots), ("receiver", receivers))}
    line = empty(shots, receivers, **winding)
    found = ds.find_scatterers(raw(line, diffraction(line, 500, 300, 8, y=side * 200)))
    (target,) = found.targets.itertuples()
    assert abs(target.northing - side * 200) < 3 * target.cross_line_error < 150
    assert abs(target.z - 300) < 3 * target.z_error
    assert found.ambiguities == [[]]


def test_shots_on_one_side_of_a_hole_leave_no_ghost():
    line = empty([20, 200, 400], 0, receiver_z=np.arange(30, 650, 8.0))
    found = ds.find_scatterers(raw(line, diffraction(line, 280, 500, 8)))
    np.testing.assert_allclose(found.targets[["x", "z"]], [[280, 500]], atol=15)
    assert "one hole" in found.ambiguities[0][0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_plane_under_the_end_of_a_hole_is_no_target(seed):
    line = empty(np.arange(40, 600, 70.0), 0, receiver_z=np.arange(40, 800, 10.0), samples=230)
    plane = ds.modelling.reflection(line, x=0, z=900, dip=0, velocity=VELOCITY, wavelet=50, amplitude=0.2)
    assert ds.find_scatterers(raw(line, plane.compute(), seed=seed)).targets.empty


@pytest.mark.slow
def test_a_body_beside_a_line_that_winds_into_a_strip():
    shots, receivers = np.arange(5, 600, 85.0), np.arange(0, 600, 10.0)
    winding = {f"{end}_y": 60 * np.sin(x / 70) for end, x in (("source", shots), ("receiver", receivers))}
    line = empty(shots, receivers, samples=130, **winding)
    found = ds.find_scatterers(raw(line, diffraction(line, 400, 200, 8, y=115)))
    np.testing.assert_allclose(found.targets[["x", "y", "z"]], [[400, 115, 200]], atol=15)


@pytest.mark.parametrize("delay", [0, 0.015], ids=["zero phase", "causal"])
def test_time_zero_between_holes_is_the_peak_of_the_wavelet(delay):
    shots, receivers = np.arange(50, 700, 170.0), np.arange(30, 700, 8.0)
    line = empty(0 * shots, 300, source_z=shots, receiver_z=receivers)
    found = ds.find_scatterers(ds.shift(raw(line), delay), velocity=VELOCITY, x=[100, 110], z=[300, 310])
    assert found.records.time[0] == pytest.approx(-delay, abs=0.003)


def test_a_shot_at_the_collar_leaves_a_mirror_image():
    line = empty([0], 0, receiver_z=np.arange(30, 650, 8.0))
    with pytest.warns(ds.DaskseisWarning, match="mirror image"):
        found = ds.find_scatterers(raw(line, diffraction(line, 250, 350, 10)), x=np.arange(-500, 500, 8))
    (target,) = found.targets.itertuples()
    assert abs(target.x) == pytest.approx(250, abs=25)
    assert "mirror image" in found.ambiguities[0][1]


@pytest.mark.slow
def test_bodies_on_both_sides_of_a_contact_get_their_own_velocities():
    line = empty(np.arange(105, 1600, 280.0), np.arange(0, 1600, 16.0), samples=260)
    shots, receivers = line.source_x.values[:, None] + 0 * line.receiver_x.values, line.receiver_x.values

    def slowness(first, second):
        """The mean along a straight ray, with 4,000 m/s left of x = 800 and 5,000 right of it."""
        low, high = np.minimum(first, second), np.maximum(first, second) + 1e-6
        left = np.clip((800 - low) / (high - low), 0, 1)
        return left / 4000 + (1 - left) / 5000

    survey = event(line, offsets(line) * slowness(shots, receivers), SOURCE / offsets(line).clip(5))
    for x in (400, 1200):
        down, up = np.hypot(shots - x, 400), np.hypot(receivers - x, 400)
        seconds = down * slowness(shots, x) + up * slowness(receivers, x)
        survey = survey + event(line, seconds, 15 * SOURCE / (down * up))
    targets = ds.find_scatterers(with_noise(survey, 0.02)).targets.sort_values("x")
    for name, truth in (("x", [400, 1200]), ("z", [400, 400]), ("velocity", [4000, 5000])):
        assert (abs(targets[name] - truth) < 3 * targets[f"{name}_error"]).all(), name
    np.testing.assert_allclose(targets.velocity, [4000, 5000], rtol=0.04)


@pytest.mark.parametrize("cached", [2**26, 2**12])
def test_a_survey_larger_than_its_pilot_is_focused_on_every_shot(monkeypatch, cached):
    line = empty(np.arange(25, 800, 65.0))
    monkeypatch.setattr(traces, "_PILOT_SAMPLES", line.size // 3)
    monkeypatch.setattr(traces, "_CACHED_SAMPLES", cached)
    late = 0.002 * np.random.default_rng(1).normal(size=(12, 1)) + np.zeros(80)
    survey = raw(line, ds.shift(diffraction(line, 480, 300, 10), late)).chunk(shot=3)
    found = ds.find_scatterers(survey, velocity=VELOCITY)
    np.testing.assert_allclose(found.targets[["x", "z"]], [[480, 300]], atol=10)
    assert np.std(found.statics.values + late) < late.std() / 2


@pytest.mark.slow
def test_a_line_over_hills_with_a_gradient():
    truth = ray_scene(1007)
    targets = ds.find_scatterers(truth.survey).targets
    assert scoring.match(targets, truth.bodies, within=15) == ([0], 0, 0)

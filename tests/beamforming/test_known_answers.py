"""Recorded data, and data modelled with Seismic Unix."""

import numpy as np
import pytest

import daskseis as ds
from benchmarks.known_answers import BARS
from tests.beamforming.cases import with_noise

SWEEP = {"velocity": np.arange(4000, 5001, 50), "x": np.arange(0, 1200, 4), "z": np.arange(0, 1200, 4)}
BODIES = {
    "centre": [(600, 250)],
    "deep": [(600, 1000)],
    "pair": [(475, 600), (725, 600)],
    "three_shots": [(850, 450)],
    "borehole": [(600, 375)],
}


def muted(data, name):
    return ds.open_survey(data / "scatterers" / f"{name}.sgy").seis.mute(velocity=4500, delay=0.03)


def targets_in(survey):
    return ds.detect(survey.seis.bandpass((8, 15, 100, 140)).seis.beam_power(**SWEEP))


@pytest.mark.parametrize("name", BODIES)
def test_scatterers(data, name):
    targets = targets_in(muted(data, name))
    assert len(targets) == len(BODIES[name])
    for x, z in BODIES[name]:
        assert np.hypot(targets.x - x, targets.z - z).min() <= 40
    assert targets.width_x[0] <= {"centre": 60, "deep": 110}.get(name, np.inf)
    assert abs(targets.velocity[0] - 4500) <= 100


@pytest.mark.parametrize("seed", range(3))
def test_centre_is_found_at_an_snr_of_five_thousandths(data, seed):
    survey = muted(data, "centre").compute()
    signal = float((survey.sel(time=slice(0.09, 0.27)) ** 2).mean())
    targets = targets_in(with_noise(survey, np.sqrt(signal / 0.005), seed))
    assert len(targets) == 1
    assert np.hypot(targets.x[0] - 600, targets.z[0] - 250) <= 40


@pytest.mark.parametrize(("step", "deepest"), [(0.004, 0.3), (0.005, 0.16), (0.01, 0.4)])
def test_every_bar_in_a_concrete_slab(data, step, deepest):
    samples = np.fromfile(data / "radar-rebar" / "Lab_specimen_data.DZT", "<u2", offset=1024).reshape(
        332, 512
    )[:, 2:]
    x, dt = np.arange(332) / 118.11, 15.625e-12
    survey = ds.from_arrays(
        samples - samples.mean(axis=0), dt=dt, t0=2 * dt - 1.7e-9, source_x=x, receiver_x=x
    )
    grid = {"x": np.arange(0, 2.81, step), "z": np.arange(0, deepest, step / 2)}
    targets = ds.detect(ds.beam_power(survey, velocity=np.linspace(0.06e9, 0.15e9, 19), **grid))
    np.testing.assert_allclose(np.sort(targets.x), BARS, atol=0.015, rtol=0)
    assert 0.09e9 <= targets.velocity.median() <= 0.115e9

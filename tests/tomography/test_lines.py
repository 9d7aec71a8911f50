"""The whole method on an independently modelled line, and on a lens."""

import numpy as np
import pytest

import daskseis as ds
from tests.tomography import experiments
from tests.tomography.experiments import LENS, LENS_GRID, LENS_REGION
from tests.tomography.lines import rms_error

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def clean(data):
    return ds.open_survey(data / "gradient-line" / "line.sgy").compute()


@pytest.mark.parametrize("bin_size", [10, 20])
def test_the_crs_stack_gains_6_db_over_the_whole_section(clean, bin_size):
    cmp, crs = experiments.stack_snrs(clean, experiments.with_noise(clean, 0.25), bin_size)
    print(f"CMP {cmp:.1f} dB, CRS {crs:.1f} dB")
    assert crs - cmp > 6


@pytest.mark.parametrize(("snr", "tolerance"), [(None, 0.005), (0.25, 0.015)])
def test_the_gradient_is_found_and_puts_the_reflector_at_950_m(clean, snr, tolerance):
    survey = clean if snr is None else experiments.with_noise(clean, snr)
    model = experiments.tomography(survey, 20, {"x": np.arange(0, 3801, 20), "z": np.arange(0, 1501, 20)})
    true = 1800 + 0.15 * model.x + 0.6 * model.z
    error = rms_error(model.velocity, true, x=slice(800, 2500), z=slice(100, 1000))
    image = ds.migrate_depth(survey, model.velocity, x=range(800, 2501, 100), z=range(850, 1051))
    miss = float(abs(image.idxmax("z") - 950).max())
    print(f"velocity within {error:.2%}, depth within {miss:g} m")
    assert model.converged
    assert error < tolerance
    assert miss < 10


def test_a_slow_lens_is_found_and_flattens_the_gathers_better_than_dix():
    survey = experiments.lens_line()
    model = experiments.tomography(survey, 25, LENS_GRID)
    anomaly = (model.velocity / experiments.background(model.z) - 1).sel(LENS_REGION)
    slowest = anomaly.isel(anomaly.argmin(...))
    rms = experiments.stacking_velocities(ds.cmp_gathers(survey, bin_size=25))
    dix = ds.interval_velocity(rms, **LENS_GRID)
    true = experiments.lens_velocity(model)
    flatness = [experiments.flatness(survey, each) for each in (dix, model.velocity, true)]
    errors = [rms_error(each, true, **LENS_REGION) for each in (dix, model.velocity)]
    print(
        f"{slowest:.0%} at ({slowest.x:g}, {slowest.z:g}) m; RMS errors of Dix and ours {np.round(errors, 3)}"
    )
    print(f"flatness with Dix, ours and the truth {np.round(flatness, 3)}")
    assert slowest < -0.09
    assert abs(slowest.x - LENS["x"]) <= 50
    assert abs(slowest.z - LENS["z"]) <= 60
    assert errors[1] < min(0.02, errors[0] / 2)
    assert flatness[2] - flatness[1] < (flatness[2] - flatness[0]) / 3

"""Against published results. The published picks are only ever compared with."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import daskseis as ds
from published import study_4_refraction


@pytest.mark.slow
@pytest.mark.parametrize("direct_wave", [True, False])
def test_twenty_traces_at_snr_005(direct_wave):
    velocity, depth = study_4_refraction.median_errors(20, 0.05, direct_wave)
    assert velocity <= 3
    assert depth <= 17


@pytest.mark.parametrize("layers", [None, 2])
def test_two_layer_line(data, layers):
    found = ds.refractors(ds.open_survey(data / "refraction-two-layer" / "*.dat"), layers=layers).compute()
    fits = {-20: (2287, 0.0505), -4: (2235, 0.0465), 96: (2053, 0.0425), 112: (2118, 0.0452)}
    for x, (velocity, intercept) in fits.items():
        refractor = found.swap_dims(shot="source_x").sel(source_x=x, side=1 if x < 0 else -1, layer=1)
        print(f"{refractor.velocity / velocity - 1:.1%}, {1e3 * (refractor.intercept - intercept):.1f} ms")
        assert_allclose(refractor.velocity, velocity, rtol=0.1)
        assert_allclose(refractor.intercept, intercept, atol=0.005)
    assert found.velocity.sel(layer=slice(2, None)).isnull().all()


@pytest.mark.slow
@pytest.mark.parametrize("layers", [None, 2])
def test_first_breaks_of_the_long_line(data, layers):
    folder = data / "refraction-line"
    receivers = pd.read_csv(folder / "receivers.geo", sep=r"\s+", names=["receiver_station", "x", "y", "z"])
    survey = ds.open_survey(folder / "*.seg2", geometry=[receivers, folder / "shots_derived.csv"])
    breaks = ds.first_breaks(survey, ds.refractors(survey, layers=layers)).compute()
    shot, receiver, time = np.loadtxt(folder / "picks.dat", usecols=(0, 1, 2)).T
    at = {"shot": xr.DataArray(shot.astype(int) - 1), "receiver": xr.DataArray(receiver.astype(int) - 1)}
    for name in ("predicted", "picked"):
        miss = abs(breaks[name].isel(at) - time).fillna(np.inf)
        print(f"{name}: median difference {1e3 * miss.median().item():.2f} ms")
        assert miss.size == 1858
        assert miss.median() <= 0.002


def test_repeated_blows_agree_and_pass_over_the_surface_wave(data):
    survey = ds.open_survey([data / "surface-waves" / f"{number}.dat" for number in range(31, 36)])
    found = ds.refractors(survey, layers=2).sel(side=-1, layer=1).compute()
    assert found.velocity.min() > 4 * 200  # The Rayleigh wave travels at 200 m/s.
    # These are single, noisy blows. One is far off, and has to say so.
    trusted = found.velocity[found.status == "ok"]
    assert trusted.size >= 4
    assert trusted.std() < 0.15 * trusted.mean()

import dask
import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from tests.beamforming.cases import record, wavelet

GRID = {"x": np.arange(100, 520, 5.0), "z": np.arange(100, 500, 5.0)}
AXES = {"x": np.arange(0, 621, 10.0), "z": np.arange(0, 601, 10.0)}


def test_a_uniform_model_equals_its_velocity(no_compute):
    survey = record([(320, 0, 250)], source_x=[100, 500])
    model = xr.DataArray(np.full((63, 61), 4500.0), AXES)
    options = {"shots": "keep", "aperture": 250, "measure": "semblance", **GRID}
    with no_compute():
        lazy = ds.beam_power(survey.chunk(shot=1), velocity=model, **options)
    assert lazy.dims == ("shot", "x", "z")
    np.testing.assert_allclose(lazy, ds.beam_power(survey, velocity=4500, **options), atol=2e-3)


def test_a_scatterer_in_a_gradient_is_focused():
    def speed(z):
        return 2000 + 2.0 * z

    def leg(x):  # The closed form for a linear gradient, from the surface to (320, 300).
        return np.arccosh(1 + 4 * ((x - 320) ** 2 + 300**2) / (2 * speed(0) * speed(300))) / 2

    sources, receivers = np.array([50.0, 550.0]), np.arange(0, 601, 15.0)
    arrivals = leg(sources)[:, None] + leg(receivers)
    samples = wavelet(np.arange(600) * 0.001 - arrivals[..., None]).real
    survey = ds.from_arrays(samples, dt=0.001, source_x=sources, receiver_x=receivers)
    model = xr.DataArray(speed(AXES["z"]) + 0 * AXES["x"][:, None], AXES)
    power = ds.beam_power(survey, velocity=model, **GRID)
    assert ds.detect(power)[["x", "z"]].to_numpy().tolist() == [[320, 300]]
    assert float(power.max()) == pytest.approx(1, abs=0.01)
    with dask.config.set({"daskseis.block-size": "20kB"}):
        np.testing.assert_allclose(
            ds.beam_power(survey.chunk(shot=1), velocity=model, **GRID), power, atol=1e-4
        )
    with pytest.raises(ds.DaskseisError, match="must cover"):
        ds.beam_power(survey, velocity=model.sel(z=slice(0, 300)), **GRID)

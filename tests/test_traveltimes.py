"""Eikonal times against closed forms."""

import numpy as np
import pytest
import xarray as xr

from daskseis.errors import DaskseisError
from daskseis.traveltimes import prepare_model, travel_times

LINE = np.zeros(1)


def linear(v0, gradient, **axes):
    grids = {name: xr.DataArray(values, coords={name: values}) for name, values in axes.items()}
    return v0 + sum(gradient["xyz".index(name)] * grid for name, grid in grids.items())


def circular_rays(v0, gradient, stations, x, y, z):
    points = np.stack(np.meshgrid(x, y, z, indexing="ij"), axis=-1)
    size, stations = np.linalg.norm(gradient), stations[:, None, None, None]
    squares = ((points - stations) ** 2).sum(axis=-1)
    return (
        np.arccosh(1 + size**2 * squares / (2 * (v0 + points @ gradient) * (v0 + stations @ gradient))) / size
    )


def solve(model, stations, x, z, y=None, **options):
    slowness, mesh = prepare_model(model, stations, x=x, y=y, z=z)
    return travel_times(slowness.values, mesh, stations, x, LINE if y is None else y, z, **options)


@pytest.mark.parametrize("cell", [5, 250])
@pytest.mark.parametrize("scale", [1, 1e-4])
def test_linear_gradient_near_and_far(cell, scale):
    gradient = np.array([0.15, 0, 0.6]) / scale
    axes = {"x": np.arange(-500, 4001, cell) * scale, "z": np.arange(-250, 2001, cell) * scale}
    stations = np.array([[0, 0, 0], [1234.5, 0, 3.3], [2001, 0, 777]]) * scale
    x, z = np.arange(1, 3500, 7.0) * scale, np.arange(0, 1500, 7.0) * scale
    times = solve(linear(1800, gradient, **axes), stations, x, z)
    exact = circular_rays(1800, gradient, stations, x, LINE, z)
    assert np.abs(times - exact).max() < 1e-4 * scale
    assert np.abs(times / exact - 1).max() < 3e-4


def test_three_dimensions():
    gradient = np.array([0.1, -0.2, 0.8])
    axes = {name: np.linspace(-100, 1100, 7) for name in "xyz"}
    stations, grid = np.array([[333.0, 512, 0]]), np.arange(0, 900, 50.0)
    times = solve(linear(2000, gradient, **axes).transpose("z", "x", "y"), stations, grid, grid, grid)
    assert np.abs(times - circular_rays(2000, gradient, stations, grid, grid, grid)).max() < 1e-4


def test_head_wave():
    depth = np.arange(0, 200.0)
    model = xr.DataArray(np.where(depth < 50, 1000.0, 3000.0), coords={"z": depth})
    x = np.arange(0, 600.0, 5)
    exact = np.minimum(x / 1000, x / 3000 + 2 * 49.5 * np.sqrt(1000.0**-2 - 3000.0**-2))
    assert np.abs(solve(model, np.zeros((1, 3)), x, LINE).ravel() - exact).max() < 1e-3


def test_uniform_model_is_exact_beside_the_line():
    times = solve(2000, np.array([[0, 300.0, 0]]), np.array([400.0]), np.array([1200.0]))
    assert times.item() == pytest.approx(0.65)


def test_stopping_early_changes_no_earlier_time():
    model = linear(1800, [0.1, 0, 0.6], x=np.linspace(0, 9000, 10), z=np.linspace(0, 1000, 5))
    case = (model, np.array([[4000.0, 0, 0]]), np.arange(0, 9000.0, 20), np.arange(0, 1000.0, 20))
    full, short = solve(*case), solve(*case, latest=0.5)
    np.testing.assert_allclose(short[full <= 0.5], full[full <= 0.5], rtol=1e-5)
    assert (short[full > 0.5] > 0.5).all()


def test_bad_models_are_refused():
    model = linear(1800, [0.1, 0, 0.6], x=np.arange(0, 1000.0, 10), z=np.arange(0, 500.0, 10))
    inside = np.array([0.0, 400])
    cases = {
        "cover the stations": (model, np.array([[1100.0, 0, 0]]), inside, inside),
        "cover the grid": (model, np.zeros((1, 3)), inside, 2 * inside),
        "above zero": (model - 1800, np.zeros((1, 3)), inside, inside),
        "finite": (model.where(model.z > 0), np.zeros((1, 3)), inside, inside),
        "interval_velocity": (model.rename(z="time"), np.zeros((1, 3)), inside, inside),
        "labels": (model.values, np.zeros((1, 3)), inside, inside),
    }
    for message, case in cases.items():
        with pytest.raises(DaskseisError, match=message):
            solve(*case)

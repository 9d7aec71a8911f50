"""Eikonal times against closed forms."""

import numpy as np
import pytest
import xarray as xr

from daskseis.errors import DaskseisError
from daskseis.kernels import eikonal
from daskseis.traveltimes import Profile, prepare_model, travel_times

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
    assert np.abs(solve(model, np.zeros((1, 3)), x, LINE).ravel() - exact).max() < 3e-4


@pytest.mark.parametrize("station", [0, 130, 250, 400])
def test_rays_through_layers_agree_with_the_eikonal_solver(station):
    """With gradients, a jump, a slow zone, and a fast lid that carries waves over a deep station."""
    depths, speeds = [0, 60, 60, 130, 200, 250, 250, 400], [1500, 1900, 3200, 3400, 2200, 2200, 3000, 4200]
    x, z = np.arange(0, 801, 2.0), np.arange(0, 401, 2.0)
    slowness = np.tile(1 / np.interp(z, depths, speeds), (x.size, 1, 1)).astype(np.float32)
    window = np.array([(0, size) for size in slowness.shape])
    marched = eikonal.march(slowness, np.full(3, 2.0), np.array([0.0, 0, station]), window, np.inf)[:, 0]
    offsets = 2 * np.arange(21) ** 2
    traced = Profile(depths, speeds).table(station, z, 2.0, 21).T
    distances = np.hypot(offsets[:, None], z - station)
    assert np.abs((traced - marched[offsets // 2]) * distances).max() < 1e-3  # A cell at each jump.


@pytest.mark.parametrize("gradient", [0.01, 0.6, 5])
def test_rays_in_a_gradient_are_circles(gradient):
    stations, x, z = (
        np.array([[0.0, 0, 0], [700, 0, 333]]),
        np.arange(0, 2400, 20.0),
        np.arange(0, 1200, 20.0),
    )
    times = solve(linear(1800, [0, 0, gradient], z=np.array([0.0, 3000])), stations, x, z)
    assert np.abs(times - circular_rays(1800, np.array([0, 0, gradient]), stations, x, LINE, z)).max() < 4e-4


@pytest.mark.parametrize("dip", [0, 0.05])
def test_writing_a_model_more_finely_costs_nothing(dip):
    x, z = (xr.DataArray(np.arange(0, 601, 20.0), dims=name) for name in "xz")
    coarse = (2000.0 + 1500 * (z - dip * x >= 100)).assign_coords(x=x, z=z)
    fine = coarse.interp(x=np.arange(601.0), z=np.arange(601.0)).round(6)
    stations, grid = np.array([[300.0, 0, 0]]), {"x": x.values, "z": z.values, "dt": 0.001}
    (one, mesh), (other, same) = (prepare_model(model, stations, **grid) for model in (coarse, fine))
    np.testing.assert_allclose(one, other, rtol=5e-3)
    assert mesh == same and (mesh.profile is None if dip else len(mesh.profile.depths) == 4)


def test_a_layer_thinner_than_the_mesh_still_delays_a_wave():
    z = np.arange(0, 1000.1, 0.25)
    model = xr.DataArray(np.where(abs(z - 300) < 1, 400.0, 4000), {"z": z}) + linear(
        0, [1e-3] * 3, x=z[::4000]
    )
    time = solve(model, np.array([[500.0, 0, 0]]), np.array([500.0]), np.array([900.0])).item()
    assert time == pytest.approx(np.trapezoid(1 / model[z <= 900, 0], z[z <= 900]), abs=6e-4)


def test_the_air_may_be_nan():
    model = linear(1800, [0.1, 0, 0.6], x=np.arange(0, 1000.0, 10), z=np.arange(-100, 500.0, 10))
    case = (np.array([[500.0, 0, -45]]), np.array([0.0, 900]), np.array([400.0]))
    np.testing.assert_allclose(
        solve(model.where(model.z >= -0.09 * model.x), *case), solve(model, *case), atol=1e-4
    )
    with pytest.raises(DaskseisError, match="below the ground"):
        solve(model.where(model.z != 200), *case)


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

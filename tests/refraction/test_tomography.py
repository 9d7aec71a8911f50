"""First-arrival tomography, against closed forms, modelled records and published picks."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from benchmarks.published_picks import SETS, as_breaks
from daskseis.plot.first_arrivals import first_arrival_misfit, tomogram, tomogram_summary
from daskseis.refraction.tomography.first_arrivals import first_arrival_tomography
from daskseis.traveltimes import prepare_model, travel_times
from daskseis.velocity_models import join_models
from tests.beamforming.cases import wavelet
from tests.refraction import channel

X = np.arange(0, 101, 4.0)
SLOPE, TOP = 0.1, -850.0


def speed(x, z):
    """Linear, so that times have a closed form, and 4 m/s faster each metre along a sloping line."""
    return 500 + 4 * x + 30 * (z - TOP - SLOPE * x)


def exact(sources, receivers):
    size = np.hypot(4 - 30 * SLOPE, 30)
    ends = speed(sources[..., 0], sources[..., 2]) * speed(receivers[..., 0], receivers[..., 2])
    return np.arccosh(1 + size**2 * ((sources - receivers) ** 2).sum(-1) / (2 * ends)) / size


def on_ground(x, burial=0):
    return np.column_stack([x, 0 * x, TOP + SLOPE * x + burial])


def picked(sources, receivers, times=exact, error=2e-4, place=lambda points: points):
    sources, receivers = np.repeat(sources, len(receivers), 0), np.tile(receivers, (len(sources), 1))
    noise = error * np.random.default_rng(0).standard_normal(len(sources))
    return as_breaks(place(sources), place(receivers), times(sources, receivers) + noise, error)


def relative_error(model, truth=speed):
    return float(np.sqrt(((model["velocity"] / truth(model["x"], model["z"]) - 1) ** 2).mean()))


@pytest.fixture(scope="module")
def breaks():
    return picked(on_ground(X[::5], burial=1), on_ground(X))


@pytest.fixture(scope="module")
def model(breaks):
    return first_arrival_tomography(breaks)


def test_a_gradient_under_a_slope_with_buried_shots(model):
    assert relative_error(model) < 0.04
    assert float(model["misfit"]) == pytest.approx(2e-4, rel=0.3)
    assert model["misfit"] == np.sqrt(((model["picked"] - model["predicted"]) ** 2).mean())
    np.testing.assert_allclose(model["surface"], TOP + SLOPE * model["x"], atol=1e-6)
    lit = model["velocity"].notnull()
    assert (lit == (model["coverage"] > 0)).all() and not (lit & (model["z"] < model["surface"])).any()
    assert lit.sel(x=50, z=TOP + 25, method="nearest") and not lit.sel(x=2, z=TOP + 30, method="nearest")


def test_wrong_and_unsure_picks_count_less(breaks):
    spoilt = breaks.copy(deep=True)
    spoilt["picked"][::2, 3::6] += 0.02
    spoilt["picked"][3, :10] -= 0.004
    spoilt["error"][3, :10] = 0.01
    assert relative_error(first_arrival_tomography(spoilt)) < 0.05


def test_options_bound_the_model(breaks):
    model = first_arrival_tomography(breaks, cell=8, max_depth=20, smoothing=50, velocity_range=(400, 1300))
    assert (model.attrs["smoothing"], model.attrs["max_depth"]) == (50, pytest.approx(20))
    assert (
        model["velocity"].max() <= 1300.001
        and float((model.z - model.surface).where(model.coverage).max()) <= 20
    )


def test_between_holes_at_radar_scale():
    def truth(x, z):
        return 8e7 + 4e6 * z + 0 * x

    def times(a, b):
        size, ends = 4e6, truth(a[:, 0], a[:, 2]) * truth(b[:, 0], b[:, 2])
        return np.arccosh(1 + size**2 * ((a - b) ** 2).sum(-1) / (2 * ends)) / size

    holes = [np.column_stack([np.full(16, x), np.zeros(16), 1 + np.arange(16) / 2]) for x in (0.0, 4.0)]
    model = first_arrival_tomography(picked(*holes, times, 1e-10))
    assert relative_error(model, truth) < 0.02
    assert "elevation" in first_arrival_misfit(model).get_ylabel()
    plt.close(tomogram_summary(model))


def test_the_model_serves_beams_on_a_line_that_runs_the_other_way(tmp_path):
    def on_map(points):
        return points[:, :1] * (0.6, 0.8, 0) + points * (0, 0, 1) + (5e5, 7e6, 0)

    ds.save(
        first_arrival_tomography(picked(on_ground(X[::5]), on_ground(X), place=on_map)), tmp_path / "m.zarr"
    )
    model, body = ds.load(tmp_path / "m.zarr"), np.array([40.0, 0, TOP + 24])
    sources, receivers = on_ground(np.array([80.0, 20])), on_ground(X[::-1])
    arrivals = exact(sources, body)[:, None] + exact(receivers, body)
    where = {f"source_{axis}": on_map(sources)[:, k] for k, axis in enumerate("xyz")}
    where |= {f"receiver_{axis}": on_map(receivers)[:, k] for k, axis in enumerate("xyz")}
    survey = ds.from_arrays(wavelet(2 * (np.arange(400) * 5e-4 - arrivals[..., None])).real, dt=5e-4, **where)
    grid = {"x": np.arange(30, 71, 2.0), "z": TOP + np.arange(12, 37, 2.0)}
    for ground in ({"velocity": model}, {"velocity": [1500], "cover": model}):
        power = ds.beam_power(survey, **ground, **grid).squeeze()
        best = power.isel(power.argmax(...))
        assert (best["x"], best["z"]) == (60, TOP + 24) and best > 0.9
    image = ds.migrate_depth(survey, model, **grid)
    best = image.isel(abs(image).argmax(...))
    assert abs(best["x"] - 60) <= 2 and abs(best["z"] - TOP - 24) <= 2


def test_the_model_reproduces_its_times_and_tops_a_deeper_one(model):
    shot = model.isel(shot=0)
    station = np.array([[shot["source_x"], 0, shot["source_z"]]])
    x, z = shot["receiver_x"].values, shot["receiver_z"].values
    slowness, mesh = prepare_model(model, station, x=x, z=z)
    times = travel_times(slowness.values, mesh, station, x, np.zeros(1), z)[0, :, 0].diagonal()
    np.testing.assert_allclose(times, shot["predicted"], atol=1e-3)
    with pytest.raises(ds.DaskseisError, match="join_models"):
        prepare_model(model, station, x=x, z=z + 300)
    deeper = xr.DataArray([3000.0, 4000], {"z": [TOP, TOP + 500]})
    joined = join_models(model, deeper)
    assert joined.notnull().all() and joined.interp(x=0, z=TOP + 250) == pytest.approx(3500)
    np.testing.assert_allclose(joined.sel(z=model["z"]).where(model["coverage"] > 0), model["velocity"])


def test_elevation_is_drawn_as_elevation(model):
    ax = tomogram(model)
    assert ax.get_ylabel() == "elevation (m)" and 800 < ax.get_ylim()[0] < 840 < 850 < ax.get_ylim()[1] < 860
    plt.close("all")


def test_bad_input_is_refused(breaks):
    areal = breaks.assign_coords(receiver_y=breaks["receiver_x"] * 7 % 60)
    cases = {
        "without error": (breaks.drop_vars("error"), {}),
        "no error above zero": (breaks.assign(error=0.0), {}),
        "at least 6 picks": (breaks.assign(picked=breaks["picked"].where(False)), {}),
        "needs geometry": (breaks.assign_coords(source_z=breaks["source_z"].where(breaks["shot"] > 1)), {}),
        "cover an area": (areal, {}),
        "stations span": (breaks, {"cell": 500}),
        "lies 1 m below": (breaks, {"max_depth": 0.5}),
        "median of distance over time": (breaks, {"velocity_range": (0.3, 5)}),
    }
    for message, (given, options) in cases.items():
        with pytest.raises(ds.DaskseisError, match=message):
            first_arrival_tomography(given, **options)
    noise = np.random.default_rng(0).uniform(0.5, 1.5, breaks["picked"].shape)
    with pytest.warns(ds.DaskseisWarning, match="does not fit"):
        first_arrival_tomography(breaks.assign(picked=breaks["picked"] * noise), cell=10)


@pytest.mark.parametrize(
    ("name", "pygimli"),
    [("refraction-line", 0.536e-3), ("refraction-two-layer", 0.91e-3), ("crosshole-radar", 1.42e-9)],
)
def test_published_picks_fit_as_well_as_in_pygimli(data, name, pygimli):
    assert first_arrival_tomography(SETS[name](data))["misfit"] < 1.2 * pygimli


@pytest.mark.slow
def test_a_channel_under_hills_from_modelled_records():
    model = first_arrival_tomography(ds.first_breaks(channel.records()))
    assert channel.error(model) < 0.08

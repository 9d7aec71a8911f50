import warnings

import dask
import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from tests.tomography.lines import gradient_picks, gradient_reflector, line, rms_error

pytestmark = pytest.mark.filterwarnings("error::daskseis.errors.DaskseisWarning")

GRID = {"x": np.arange(400, 2601, 100.0), "z": np.arange(0, 1001, 50.0)}


def error(model):
    return rms_error(model.velocity, 1700 + 0.1 * model.x + 0.7 * model.z)


@pytest.fixture(scope="module")
def picks():
    return gradient_picks(200)


@pytest.mark.parametrize("v0", [1000, 2000, 4000])
def test_prestack_picks_give_the_gradient_and_their_scatterers(picks, v0):
    model = ds.stereotomography(picks, **GRID, v0=v0)
    assert error(model) < 0.003
    assert model.converged
    assert model.misfit[-1] < 0.02 * model.misfit[0]
    np.testing.assert_allclose(model.ray_x[:, 0, 0], picks.x, atol=4)
    np.testing.assert_allclose(model.ray_z[:, 0, 0], picks.z, atol=4)
    np.testing.assert_allclose(model.ray_x[:, :, -1], picks[["source_x", "receiver_x"]], atol=0.5)


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
def test_wild_picks_are_found_and_ignored(seed):
    random, spoilt = np.random.default_rng(seed + 1), gradient_picks(200, seed=seed)
    spoilt[["source_slope", "receiver_slope"]] += random.normal(0, 1e-6, (200, 2))
    wild = np.arange(200) % 5 == 0
    spoilt.loc[wild, "time"] *= random.uniform(1.3, 2, 40)
    spoilt.loc[::20, "source_slope"] = 2e-3  # No ray is this slow.
    with pytest.warns(DaskseisWarning, match="40 of 200 picks were set aside"):
        model = ds.stereotomography(spoilt, **GRID, v0=2000)
    assert error(model) < 0.015
    assert model.weight[wild].max() < 0.1 < model.weight[~wild].min()


def test_units_origin_and_output_grid_change_nothing(picks):
    model = ds.stereotomography(picks, **GRID, v0=2000)
    small = picks.assign(source_z=-3.0, receiver_z=-3.0, time=picks.time * 1e-8)
    small[["source_x", "receiver_x"]] = 7e6 + 1e-3 * picks[["source_x", "receiver_x"]]
    small[["source_slope", "receiver_slope"]] *= 1e-5
    radar = ds.stereotomography(small, x=7e6 + 1e-3 * GRID["x"][:4], z=1e-3 * GRID["z"][::-1] - 3, v0=2e8)
    np.testing.assert_allclose(radar.velocity[:, ::-1] / 1e5, model.velocity[:4], rtol=1e-3)


def test_coverage_shows_where_the_rays_are_and_the_result_is_saved(picks, tmp_path):
    model = ds.stereotomography(picks, x=np.arange(-2000, 5000, 20), z=np.arange(-200, 2000, 20), v0=2000)
    assert model.coverage.sel(x=1500, z=300) > 3
    assert model.coverage.sel(x=1500, z=1500) == model.coverage.sel(x=-1500, z=300) == 0
    length = np.hypot(model.ray_x.diff("node"), model.ray_z.diff("node")).sum()
    assert model.coverage.sum() * 400 / model.cell_size[-1] == pytest.approx(length.item(), rel=0.1)
    assert 1200 < model.velocity.min() < model.velocity.max() < 3200
    ds.save(model, tmp_path / "model.zarr")
    xr.testing.assert_identical(ds.load(tmp_path / "model.zarr").compute(), model)


def test_rays_are_traced_on_the_current_scheduler(picks):
    tasks = []

    def counting(graph, keys, **options):
        tasks.append(sum("trace_rays" in str(key) for key in graph.__dask_graph__()))
        return dask.get(graph, keys)

    with dask.config.set(scheduler=counting):
        ds.stereotomography(picks, **GRID, v0=2000)
    assert len(tasks) > 5
    assert min(tasks) > 1


def test_it_says_when_the_model_is_not_to_be_trusted(picks):
    warnings.simplefilter("ignore", DaskseisWarning)  # Each case may earn several.
    with pytest.warns(DaskseisWarning, match="too few picks"):
        ds.stereotomography(picks[:10], **GRID, v0=2000)
    with pytest.warns(DaskseisWarning, match="not converged|no smooth model") as caught:
        assert not ds.stereotomography(picks, **GRID, v0=500, iterations=1).converged
    assert "not converged" in str(caught[0].message)
    with pytest.warns(DaskseisWarning, match="no smooth model"):
        ds.stereotomography(picks.assign(time=picks.time.values[::-1]), **GRID, v0=2000, iterations=2)
    with pytest.warns(DaskseisWarning, match="one horizon"):
        ds.stereotomography(gradient_picks(600).query("600 < z < 700"), **GRID, v0=2000)
    with pytest.warns(DaskseisWarning, match="no ray reaches"):
        ds.stereotomography(picks, x=[5e5], z=[100], v0=2000)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p: p[:3], {}, "too few picks"),
        (lambda p: p.assign(weight=0), {}, "too few picks"),
        (lambda p: p.drop(columns="time"), {}, "picks has no time"),
        (lambda p: "picks.csv", {}, "must be a table"),
        (lambda p: p.assign(time=p.time.where(p.index > 0)), {}, "time must be finite"),
        (lambda p: p.assign(time=-p.time), {}, "times above zero"),
        (lambda p: p.assign(time=1000 * p.time), {}, "in seconds"),
        (
            lambda p: p.assign(source_slope=1e3 * p.source_slope, receiver_slope=1e3 * p.receiver_slope),
            {},
            "s/m",
        ),
        (lambda p: p.assign(source_slope=p.receiver_slope, receiver_slope=p.source_slope), {}, "signs"),
        (lambda p: p, {"v0": 2}, "m/s"),
        (lambda p: p, {"cell_size": 1}, "cell_size"),
        (lambda p: p, {"iterations": 2.5}, "whole number"),
    ],
)
def test_bad_input_is_refused(picks, change, options, message):
    with pytest.raises(DaskseisError, match=message):
        ds.stereotomography(change(picks), **GRID | {"v0": 2000} | options)


@pytest.mark.slow
def test_the_whole_flow_on_a_noisy_split_spread_on_the_map():
    medium = (3000, -0.3, 2.0)
    events = [
        gradient_reflector(depth, slope, medium) for depth, slope in ((80, 0.02), (190, -0.05), (260, 0.04))
    ]
    offsets = np.delete(np.arange(-300, 301, 20.0), 15)
    records = line(
        *events, shots=np.arange(0, 801, 20.0), offsets=offsets, dt=0.001, samples=280, frequency=110
    )
    for end in ("source", "receiver"):
        along = records[f"{end}_x"].variable
        records = records.assign_coords({f"{end}_x": 5e5 + 0.6 * along, f"{end}_y": 7e6 + 0.8 * along})
    crs = ds.crs_stack(ds.cmp_gathers(ds.modelling.add_noise(records, snr=0.5), bin_size=10), v0=2600)
    model = ds.stereotomography(ds.pick_events(crs), x=range(450, 951, 25), z=range(25, 251, 25), v0=2600)
    # Distance along the line starts at the first receiver.
    assert rms_error(model.velocity, 3000 - 0.3 * (model.x - 300) + 2 * model.z) < 0.02
    np.testing.assert_allclose(model.northing, 7e6 + 0.8 * (model.x - 300), atol=0.01)

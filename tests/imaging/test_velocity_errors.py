"""The errors of picks, and the inversion for interval velocity that weighs them."""

import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from daskseis.imaging import dix_inversion
from tests.imaging.cases import hyperbola, noise, on_map, rolling

SPEEDS, BASES = np.array([1800.0, 2400, 3000, 3600]), np.array([300.0, 700, 1100, 1600])
TIMES = np.cumsum(2 * np.diff(BASES, prepend=0) / SPEEDS)
RMS = np.sqrt(np.cumsum(2 * np.diff(BASES, prepend=0) * SPEEDS) / TIMES)
Z = np.arange(0, 2500, 4.0)


def field(values, share, **coords):
    velocity = xr.DataArray(values, coords={**coords, "time": TIMES})
    return velocity.assign_coords(velocity_error=share * velocity)


def depths(model, times=TIMES):
    """(x, reflector), by plain integration down each column."""
    columns = np.atleast_2d(model.values)
    return np.array([np.interp(times, np.cumsum(8 / column), model.z + 4) for column in columns])


@pytest.fixture(scope="module")
def gathers():
    return ds.cmp_gathers(on_map(rolling([hyperbola(0.6, 2000)], shots=14, interval=40.0)), bin_size=20)


def test_errors_follow_fold_offset_and_semblance(gathers):
    def error(traces, level):
        gather = (gathers + level * ds.bandpass(noise(gathers), (5, 10, 50, 70))).isel(cmp=24, trace=traces)
        picks = ds.pick_velocity(ds.semblance(gather, velocity=np.arange(1400, 3200, 25)))
        picked = picks.sel(time=0.6, method="nearest")
        assert abs(picked - 2000) < 3 * picked.velocity_error
        assert level or picks.velocity_error.sel(time=0.2, method="nearest") > 0.15 * 2000
        return picked.velocity_error.item()

    usual = error(slice(None), 0.4)
    assert error(slice(None), 0) < 0.7 * usual
    fewer = error(slice(1, None, 2), 0.4)
    assert fewer > 1.15 * usual
    assert error(slice(6), 0.4) > 2 * fewer


def test_picks_and_model_stay_lazy_and_on_the_map(gathers, no_compute, tmp_path):
    def model(traces):
        picks = ds.pick_velocity(ds.semblance(traces, velocity=np.arange(1400, 3200, 100)))
        return ds.interval_velocity(picks, x=[-100, 300], z=Z)

    with no_compute():
        lazy = model(gathers.chunk(cmp=20))
    stored, expected = ds.cluster.store(lazy, tmp_path / "model.zarr", progress=False), model(gathers)
    xr.testing.assert_allclose(stored.compute(), expected, rtol=1e-3)
    np.testing.assert_allclose(expected.sel(z=300), 2000, rtol=0.015)
    assert expected.easting[1].item() == pytest.approx(gathers.easting.interp(cmp=300).item(), abs=0.01)


def test_sure_picks_give_their_layers_and_nothing_is_known_below():
    model = ds.interval_velocity(field(RMS, 0.001), z=Z)
    np.testing.assert_allclose(depths(model)[0], BASES, rtol=0.005)
    np.testing.assert_allclose(model.sel(z=[152, 500, 900, 1352]), SPEEDS, rtol=0.03)
    share = model.velocity_error / model
    assert share.sel(z=900) < 0.15 < share.sel(z=2496)


def test_scattered_picks_leave_flat_beds_flat_with_fair_errors():
    rng, cmp = np.random.default_rng(0), np.arange(0, 8000, 500.0)
    picks = field(RMS * (1 + 0.03 * rng.normal(size=(cmp.size, 4))), 0.03, cmp=cmp)
    exact = depths(ds.interval_velocity(picks.drop_vars("velocity_error"), z=Z, limits=(1000, 7000)))
    model = ds.interval_velocity(picks, z=Z)
    assert np.ptp(depths(model), axis=0)[-1] < np.ptp(exact, axis=0)[-1] / 4
    misfit = (depths(model) - BASES) / model.z_error.interp(z=BASES).values
    assert 0.3 < np.sqrt(np.mean(misfit**2)) < 1.5


def test_a_true_change_along_the_line_is_kept_and_one_unsure_pick_is_not():
    cmp = np.arange(0, 4000, 200.0)
    scale = 1 + 0.2 * cmp[:, None] / 4000
    values, share = RMS * scale, np.full((cmp.size, 4), 0.005)
    values[9, 2], share[9, 2] = 6000, 0.5
    values[4, 1] = np.nan
    model = ds.interval_velocity(field(values, share, cmp=cmp).isel(cmp=slice(None, None, -1)), z=Z, x=cmp)
    np.testing.assert_allclose(depths(model), BASES * scale, rtol=0.015)


def test_bounds_hold_and_the_other_layers_make_up_for_them():
    model = ds.interval_velocity(field(RMS, 0.01), z=Z, limits=(1500, 3300))
    assert model.max() <= 3300.01
    assert model.sel(z=900) > SPEEDS[2]
    with pytest.warns(DaskseisWarning, match="beyond 7000 m/s"):
        assert ds.interval_velocity(field(RMS * [1, 1, 1, 2.2], 0.002), z=Z).max() <= 7000.01


def test_the_chain_equals_a_dense_inverse():
    rng = np.random.default_rng(0)
    roots, link, right = rng.normal(size=(5, 3, 3)), np.eye(3) + 0.2, rng.normal(size=(5, 3))
    blocks = roots @ roots.transpose(0, 2, 1) + 2 * link
    dense = np.kron(-np.eye(5, k=1) - np.eye(5, k=-1), link)
    dense.reshape(5, 3, 5, 3)[range(5), :, range(5)] = blocks
    chain, inverse = dix_inversion._Chain(blocks, link), np.linalg.inv(dense)
    np.testing.assert_allclose(chain.solve(right).ravel(), inverse @ right.ravel())
    np.testing.assert_allclose(chain.covariances(), inverse.reshape(5, 3, 5, 3)[range(5), :, range(5)])
    assert chain.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])


def test_slips_and_impossible_layers_are_named():
    with pytest.raises(DaskseisError, match="km/s"):
        ds.interval_velocity(field(RMS / 1000, 0.01), z=Z)
    with pytest.raises(DaskseisError, match="milliseconds"):
        ds.interval_velocity(field(RMS, 0.01).assign_coords(time=1000 * TIMES), z=Z)
    with pytest.raises(DaskseisError, match="above zero"):
        ds.interval_velocity(field(RMS, 0), z=Z)
    with pytest.warns(DaskseisWarning, match="faster than rock"):
        ds.interval_velocity(xr.DataArray([2000.0, 3500], coords={"time": [1, 1.1]}), z=Z)

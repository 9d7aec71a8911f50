"""Semblance, picking and Dix conversion."""

import dask
import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from tests.imaging.cases import hyperbola, noise, rolling

EVENTS = {0.3: 1800, 0.55: 2050, 0.8: 2400}
TRIALS = np.arange(1400, 3200, 50.0)


@pytest.fixture(scope="module")
def gathers():
    survey = rolling([hyperbola(*event) for event in EVENTS.items()], shots=24, interval=40.0, count=260)
    return ds.cmp_gathers(survey, bin_size=20)


@pytest.fixture(scope="module")
def scan(gathers):
    return ds.semblance(gathers, velocity=TRIALS)


def plain_semblance(traces, offsets, time, velocity, stretch, half):
    on_curve = np.hypot(time, offsets[:, None] / velocity)
    kept = (time >= 0) & (on_curve <= time[-1]) & ((on_curve <= (1 + stretch) * time) if stretch else True)
    values = kept * np.array([np.interp(t, time, trace) for t, trace in zip(on_curve, traces, strict=True)])
    window = np.ones(2 * half + 1)
    above = np.convolve(values.sum(axis=0) ** 2, window, "same")
    below = np.convolve(np.maximum(kept.sum(axis=0), 4) * (values**2).sum(axis=0), window, "same")
    return above / np.maximum(below, 1e-300), kept.sum(axis=0) >= 2


@pytest.mark.parametrize(("stretch", "t0", "scale"), [(0.37, -0.03, 1e-25), (None, 0.1, 1e25)])
def test_semblance_equals_a_float64_loop(gathers, stretch, t0, scale):
    gather = noise(gathers.isel(cmp=30)).assign_coords(time=gathers.time + t0)
    gather["live"] = gather.live & (gather.trace != 4)
    result = ds.semblance(gather * scale, velocity=[1510, 2990, 9010], window=0.028, stretch_mute=stretch)
    live = gather.live.values
    for panel in result:
        case = (gather.values[live], gather.offset.values[live], gather.time.values, panel.velocity.item())
        expected, defined = plain_semblance(*case, stretch, 3)
        np.testing.assert_allclose(panel[defined], expected[defined], atol=2e-4)
    assert 0 <= result.min() <= result.max() <= 1


def test_supergathers_pool_their_neighbours(gathers):
    pooled = ds.semblance(gathers.chunk(cmp=4), velocity=TRIALS, cmp=[598], supergather=3)
    by_hand = xr.concat(
        [gathers.sel(cmp=at, drop=True).drop_vars("fold", errors="ignore") for at in (580, 600, 620)], "trace"
    )
    assert (pooled.cmp.item(), pooled.fold.item()) == (600, 36)
    np.testing.assert_allclose(pooled[0], ds.semblance(by_hand, velocity=TRIALS), atol=1e-5)


def test_picks_find_each_event_at_every_midpoint(scan):
    picks = ds.pick_velocity(scan)
    assert picks.dims == ("cmp", "time")
    for time, velocity in EVENTS.items():
        assert abs(picks.interp(time=time) / velocity - 1).sel(cmp=slice(0, 1000)).max() < 0.015


def test_picks_survive_noise_and_a_multiple(gathers):
    multiple = ds.cmp_gathers(
        rolling([hyperbola(0.68, 1650)], shots=24, interval=40.0, count=260), bin_size=20
    )
    noisy = gathers + 0.8 * multiple.values + ds.bandpass(noise(gathers), (5, 10, 50, 70))
    picks = ds.pick_velocity(ds.semblance(noisy, velocity=TRIALS)).sel(cmp=slice(400, 900))
    for time, velocity in EVENTS.items():
        assert abs(picks.interp(time=time) / velocity - 1).max() < 0.03


def test_picks_do_not_depend_on_chunks_order_or_scale(gathers, scan, no_compute):
    expected = ds.pick_velocity(scan)
    with no_compute(), dask.config.set({"daskseis.block-size": "500kB"}):
        lazy = ds.pick_velocity(ds.semblance(gathers.chunk(cmp=11, time=100), velocity=TRIALS[::-1]))
    np.testing.assert_allclose(lazy, expected, rtol=1e-4)
    radar = gathers.assign_coords(
        time=gathers.time * 1e-8, offset=gathers.offset * 1e-3, cmp=gathers.cmp * 1e-3
    )
    small = ds.pick_velocity(ds.semblance(radar, velocity=TRIALS * 1e5))
    np.testing.assert_allclose(small, expected * 1e5, rtol=0.01)


def test_a_scan_that_misses_the_peaks_is_reported(gathers):
    with pytest.warns(DaskseisWarning, match="wider range"):
        ds.pick_velocity(ds.semblance(gathers.isel(cmp=30), velocity=np.arange(2500, 4000, 100)))


def test_bad_scans_are_refused(gathers, scan):
    with pytest.raises(DaskseisError, match="two live traces"):
        ds.pick_velocity(scan.isel(cmp=[0]))
    with pytest.raises(DaskseisError, match="from semblance"):
        ds.pick_velocity(gathers)
    with pytest.raises(DaskseisError, match="Give seconds"):
        ds.semblance(gathers, velocity=TRIALS, window=11)
    with pytest.raises(DaskseisError, match="gathers run from"):
        ds.semblance(gathers, velocity=TRIALS, cmp=9000)


def test_dix_recovers_a_linear_gradient(no_compute):
    time = xr.DataArray(np.arange(1, 1000) * 0.002, dims="time")
    surface = xr.DataArray([1500.0, 2500], coords={"cmp": [0, 1000], "z": ("cmp", [-50, -50])}, dims="cmp")
    rms = (surface * np.sqrt(np.expm1(0.6 * time) / (0.6 * time))).assign_coords(time=time)
    with no_compute():
        model = ds.interval_velocity(rms.chunk(), z=np.arange(0, 1500, 10), x=[-300, 500, 1000])
    expected = np.array([[1500], [2000], [2500]]) + 0.6 * (model.z.values + 50)
    np.testing.assert_allclose(model, expected, rtol=1e-3)


def test_dix_refuses_an_impossible_layer():
    rms = xr.DataArray([3000.0, 1500], coords={"time": [0.5, 0.6]})
    with pytest.raises(DaskseisError, match="falls too fast"):
        ds.interval_velocity(rms, z=[100])
    np.testing.assert_array_equal(ds.interval_velocity(rms, z=[100, 900], limits=(1400, 6000)), [3000, 1400])

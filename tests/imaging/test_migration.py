"""Time and depth migration against closed forms."""

import dask
import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from daskseis.errors import DaskseisError
from tests.imaging.cases import gradient_model, noise, on_map, peak_depth, plane, records, ricker, rolling

V = 2000.0
DEPTHS = np.arange(200.0, 500, 4)


def section(places, times, count=250, t0=0.0):
    time = t0 + 0.004 * np.arange(count)
    return xr.DataArray(ricker(time - times[:, None]), coords={"cmp": places, "time": time})


@pytest.mark.parametrize(("dip", "t0"), [(0, 0), (30, -0.1), (50, 0.1)])
def test_time_migration_keeps_wavelet_and_amplitude(dip, t0):
    places = np.arange(-300, 1200, 5) + np.random.default_rng(0).uniform(-2, 2, 300)
    angle = np.radians(dip)
    stack = section(places, 2 * (300 * np.cos(angle) + places * np.sin(angle)) / V, t0=t0)
    trace = ds.migrate_time(stack, V)[60]
    expected = ricker((trace.time - 2 * (300 + trace.cmp * np.tan(angle)) / V) * np.cos(angle))
    assert abs(trace - expected).sel(time=slice(0.2, 0.4)).max() < 0.04


def test_time_migration_equals_a_float64_sum():
    places = np.arange(40) * 10.0
    stack = section(places, 0.3 + 0.1 * np.random.default_rng(0).random(40), count=150)
    velocity = 1800 + stack.cmp + 500 * stack.time
    spectrum = np.fft.rfft(stack.values, 2048) * np.sqrt(-2j * np.pi * np.fft.rfftfreq(2048, 0.004))
    fine, t0, v = (
        16 * np.fft.irfft(spectrum, 2048 * 16),
        stack.time.values[40:120],
        velocity.values[17, 40:120],
    )
    expected = 0
    for place, trace in zip(places, fine, strict=True):
        t = np.hypot(t0, 2 * (place - places[17]) / v)
        expected += (
            10 * t0 / t * np.sqrt(2 / (np.pi * t)) / v * np.interp(t * 16 / 0.004, range(trace.size), trace)
        )
    image = ds.migrate_time(stack, velocity, antialias=False)
    np.testing.assert_allclose(image[17, 40:120], expected, atol=0.02 * np.abs(expected).max())


def test_antialiasing_clears_the_noise_above_a_coarsely_sampled_reflector():
    stack = section(np.arange(60) * 50.0, np.full(60, 0.7))
    for migrate, above, at in (
        (lambda **o: ds.migrate_time(stack, V, **o)[30], {"time": slice(0.1, 0.55)}, {"time": 0.7}),
        (
            lambda **o: ds.migrate_depth(stack, V, x=1500, z=range(0, 900, 4), **o)[0],
            {"z": slice(100, 550)},
            {"z": 700},
        ),
    ):
        raw, clean = migrate(antialias=False), migrate()
        assert clean.sel(above).std() < 0.15 * raw.sel(above).std()
        assert clean.sel(at, method="nearest") > 0.75


def test_aperture_bounds_the_smile():
    spike = section(np.arange(100) * 10.0, np.where(np.arange(100) == 50, 0.6, 9))
    for image in (
        ds.migrate_time(spike, V, aperture=200),
        ds.migrate_depth(spike, V, x=spike.cmp.values, z=range(0, 700, 5), aperture=200),
    ):
        np.testing.assert_array_equal(np.flatnonzero(image.values.any(axis=1)), np.arange(31, 70))


def test_time_migration_of_any_section(no_compute):
    stack = noise(section(np.arange(70) * 10.0, np.zeros(70), count=50))
    stack = stack.assign_coords(live=stack.cmp != 200)
    expected = ds.migrate_time(stack, V)
    with no_compute(), dask.config.set({"daskseis.block-size": "8kB"}):
        lazy = ds.migrate_time(stack.chunk(cmp=9, time=20).T, V)
    for image in (lazy, ds.migrate_time(ds.as_survey(stack), V), ds.migrate_time(stack[::-1], V)[::-1]):
        np.testing.assert_allclose(image, expected, atol=1e-4)
    np.testing.assert_allclose(
        ds.migrate_time(stack.drop_sel(cmp=200), V), expected.drop_sel(cmp=200), atol=1e-4
    )


@pytest.mark.parametrize("dip", [0, 25])
def test_depth_migration_keeps_wavelet_and_amplitude(dip):
    survey = rolling([plane(400 + 350j, dip, V)], shots=110, channels=12, interval=10.0)
    trace = ds.migrate_depth(survey, V, x=400, z=DEPTHS)[0]
    assert abs(trace - ricker(2 * (trace.z - 350) * np.cos(np.radians(dip)) / V)).max() < 0.05


def test_hills_and_a_record_that_starts_late():
    x = np.arange(0, 1000, 8.0)
    stations = x + 25j * np.sin(x / 150)
    survey = records(stations[::6], stations, [plane(350j, 0, V)], t0=0.1)
    trace = ds.migrate_depth(survey, V, x=500, z=DEPTHS, stretch_mute=None)[0]
    assert peak_depth(trace, 350) == pytest.approx(350, abs=1)
    assert trace.max() == pytest.approx(1, abs=0.1)


def test_a_wall_seen_from_a_borehole():
    hole = 1j * np.arange(0, 1000, 10.0)
    for survey in (
        records(hole[::5], hole, [plane(300, 90, V)]),  # Virtual sources.
        records([-50, -100], hole, [plane(300, 90, V)]),  # A walkaway.
    ):
        image = ds.migrate_depth(survey, V, x=DEPTHS, z=250).isel(z=0, drop=True).rename(x="z")
        assert peak_depth(image, 300) == pytest.approx(300, abs=1)
        assert image.max() == pytest.approx(1, abs=0.15)


def test_image_gathers_bend_as_the_velocity_errs():
    survey = rolling([plane(350j, 0, V)], shots=50)
    offsets = np.arange(50, 480, 80)
    for ratio in (0.9, 1, 1.1):
        gathers = ds.migrate_depth(survey, ratio * V, x=[600], z=DEPTHS, offset=offsets)
        assert gathers.dims == ("offset", "x", "z")
        expected = np.sqrt((350 * ratio) ** 2 + (ratio**2 - 1) * offsets**2 / 4)
        np.testing.assert_allclose(peak_depth(gathers[:, 0], 350 * ratio, 30), expected, atol=1.5)


@pytest.fixture(scope="module")
def rough():
    survey = noise(rolling([plane(350j, 0, V)], shots=20, channels=30, count=60))
    grid = {"x": np.arange(0, 1001.0, 20), "z": np.arange(0, 250.0, 10)}
    return survey, gradient_model(np.array([-100.0, 1100]), np.array([0.0, 400])), grid


def test_depth_migration_does_not_depend_on_blocks_or_order(rough, no_compute):
    survey, model, grid = rough
    expected = ds.migrate_depth(survey, model, **grid)
    with no_compute(), dask.config.set({"daskseis.block-size": "4kB"}):
        lazy = ds.migrate_depth(survey.chunk(shot=3, receiver=7), model.chunk(), **grid)
    assert lazy.data.numblocks[0] > 1
    shuffled = survey.isel(
        receiver=np.random.default_rng(0).permutation(30), shot=slice(None, None, -1)
    ).transpose()
    backwards = ds.migrate_depth(shuffled, model, x=grid["x"][::-1], z=grid["z"][::-1])[::-1, ::-1]
    for image in (lazy, backwards):
        np.testing.assert_allclose(image, expected, atol=1e-4)


def test_map_coordinates_and_radar_scale(rough):
    survey, model, grid = rough
    expected = ds.migrate_depth(survey, model, **grid)
    mapped = ds.migrate_depth(
        on_map(survey), model.assign_coords(x=model.x - 20), x=grid["x"] - 20, z=grid["z"]
    )
    assert "easting" in mapped.coords
    small = survey.assign_coords(
        time=survey.time * 1e-8, **{n: survey[n] * 1e-3 for n in ("source_x", "receiver_x")}
    )
    fast = 1e5 * model.assign_coords(x=model.x * 1e-3, z=model.z * 1e-3)
    for image in (mapped, ds.migrate_depth(small, fast, x=grid["x"] * 1e-3, z=grid["z"] * 1e-3)):
        np.testing.assert_allclose(image, expected, atol=1e-3)


def test_dead_traces_add_nothing(rough):
    survey, model, grid = rough
    live = survey.live & (survey.receiver != 5) & (survey.shot != 3)
    dead = survey.assign_coords(live=live, receiver_x=survey.receiver_x.where(live))
    dropped = survey.drop_sel(receiver=5, shot=3)
    np.testing.assert_allclose(*(ds.migrate_depth(s, model, **grid) for s in (dead, dropped)), atol=1e-5)


def test_bad_input_is_refused(rough):
    survey, model, grid = rough
    cases = {
        "must cover the stations": (survey, model.assign_coords(x=[300, 1100]), grid),
        "must cover the grid": (survey, model, grid | {"z": [900]}),
        "too short": (survey, 2.0, grid | {"z": [100]}),
        "Widen the aperture": (survey, V, grid | {"x": [-100], "aperture": 50}),
        "offset classes run": (survey, V, grid | {"offset": [5000, 6000]}),
        "several places": (survey.isel(shot=0, receiver=0), V, grid),
        "cover an area": (
            survey.assign_coords(receiver_y=survey.receiver_y + 200.0 * (survey.receiver % 4)),
            V,
            grid,
        ),
    }
    for message, (traces, velocity, options) in cases.items():
        with pytest.raises(DaskseisError, match=message):
            ds.migrate_depth(traces, velocity, **options)
    with pytest.raises(DaskseisError, match="Stack first"):
        ds.migrate_time(survey, V)


def test_a_strong_first_sample_does_not_ring_down_the_trace():
    """Virtual sources stack to such a pulse at time zero."""
    time = np.arange(200) * 0.002
    traces = np.tile(np.exp(-((time / 0.005) ** 2)), (60, 1))
    section = xr.DataArray(traces, coords={"cmp": 18.0 * np.arange(60), "time": time})
    late = ds.migrate_time(section, 6000).isel(cmp=30).sel(time=slice(0.08, 0.3))
    assert abs(late.diff("time", 2)).max() < 0.002


def test_time_migration_on_hills_keeps_a_level_reflector_under_each_midpoint():
    x, time = np.arange(0, 2000, 10.0), np.arange(200) * 0.004
    z = -850 + 40 * np.sin(x / 150)
    vertical = 2 * (-400 - z) / 2000
    phase = (np.pi * 25 * (time - vertical[:, None])) ** 2
    section = xr.DataArray((1 - 2 * phase) * np.exp(-phase), {"cmp": x, "time": time})
    section = section.assign_coords(z=("cmp", z))
    image = ds.migrate_time(section, 2000)
    assert abs(image - section).sel(cmp=slice(500, 1500), time=slice(0.3, 0.6)).max() < 0.1


def test_no_mirror_image_hangs_in_the_air():
    x, time = np.arange(0, 1000, 10.0), np.arange(200) * 0.004
    phase = (np.pi * 20 * (time - np.hypot(600, x - 500)[:, None] / 2000)) ** 2
    places = {"source_x": 500, "receiver_x": x, "source_z": -850, "receiver_z": -850}
    survey = ds.from_arrays((1 - 2 * phase) * np.exp(-phase), dt=0.004, **places)
    image = ds.migrate_depth(survey, 2000, x=[500], z=range(-1300, -400, 5))
    assert image.idxmax("z").item() == -550 and not image.sel(z=slice(None, -870)).any()
    assert ds.migrate_depth(survey, 2000, x=[500], z=range(-1300, -900, 5)).idxmax("z").item() == -1150

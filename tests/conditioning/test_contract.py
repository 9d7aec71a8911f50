"""What every conditioning step promises, whatever it computes."""

import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from tests.conditioning.records import gathers, noise

ANY_SHAPE = {
    "mute": lambda s, k=1: ds.mute(s, velocity=2000 / k, delay=0.01 * k),
    "mute_air_blast": lambda s, k=1: ds.mute_air_blast(s, velocity=(320 / k, 340 / k)),
    "shift": lambda s, k=1: ds.shift(s, 0.0031 * k),
    "bandpass": lambda s, k=1: ds.bandpass(s, np.array([10, 20, 80, 120]) / k),
    "time_variant_bandpass": lambda s, k=1: ds.time_variant_bandpass(
        s, {0: (5 / k, 90 / k), 0.1 * k: (5 / k, 40 / k)}
    ),
    "notch": lambda s, k=1: ds.notch(s, 50 / k, width=2 / k),
    "resample": lambda s, k=1: ds.resample(s, 0.003 * k),
    "agc": lambda s, k=1: ds.agc(s, 0.05 * k),
    "gain": lambda s, k=1: ds.gain(s, db_per_second=20 / k),
    "time_variant_gain": lambda s, k=1: ds.time_variant_gain(s, {0: 1, 0.1 * k: 3}),
    "balance": lambda s, k=1: ds.balance(s),
    "kill": lambda s, k=1: ds.kill(s, False),
    "reverse": lambda s, k=1: ds.reverse(s, True),
    "fk_filter": lambda s, k=1: ds.fk_filter(s, 1000 / k),
    "fk_spectrum": lambda s, k=1: ds.fk_spectrum(s),
    "separate_waves": lambda s, k=1: ds.separate_waves(s, "forward"),
    "fx_decon": lambda s, k=1: ds.fx_decon(s),
    "spatial_filter": lambda s, k=1: ds.spatial_filter(s, kind="median", samples=3),
    "remove_flat_events": lambda s, k=1: ds.remove_flat_events(s, velocity=2000 / k),
    "bad_traces": lambda s, k=1: ds.bad_traces(s, threshold=1.1).bad.assign_attrs(history="bad_traces("),
    "first_arrivals": lambda s, k=1: ds.first_arrivals(s).pipe(lambda t: t.copy(data=t.data / k)),
}
STEPS = ANY_SHAPE | {
    "elevation_statics": lambda s, k=1: ds.elevation_statics(s, datum=5, velocity=2000 / k),
    "stack_blows": lambda s, k=1: ds.stack_blows(s),
    "cross_line_stack": lambda s, k=1: ds.cross_line_stack(
        s.assign_coords(receiver_x=s.receiver_x // 10 * 10)
    ),
    "virtual_sources": lambda s, k=1: ds.virtual_sources(s, max_lag=0.05 * k, gate="direct"),
    "correlation_gather": lambda s, k=1: ds.correlation_gather(s, 3, 6, max_lag=0.05 * k),
}


def survey(scale=1):
    live = np.ones((3, 16), bool)
    live[1, 5] = False
    return ds.from_arrays(
        noise(3, 16, 100),
        dt=0.002 * scale,
        t0=-0.01 * scale,
        source_x=[-10, -10, 90],
        receiver_x=5 * np.arange(16),
        live=live,
    )


def same(a, b):
    a, b = np.asarray(a, float), np.asarray(b, float)
    np.testing.assert_allclose(a, b, atol=2e-5 * np.nanmax(np.abs(b)))


@pytest.mark.parametrize("name", STEPS)
def test_lazy_result_equals_eager_whatever_the_chunks_and_order(name, no_compute):
    original = survey()
    eager = STEPS[name](original)
    assert isinstance(eager.data, np.ndarray)
    xr.testing.assert_identical(original, survey())
    chunked = original.transpose("time", "receiver", "shot").chunk(shot=2, receiver=9, time=60)
    with no_compute():
        lazy, again = STEPS[name](chunked), STEPS[name](chunked)
    assert lazy.data.name == again.data.name
    assert lazy.data.name != STEPS[name](chunked * 2).data.name
    same(lazy.transpose(*eager.dims), eager)
    assert {"units", "long_name"} <= set(eager.attrs)
    assert f"{name}(" in eager.attrs["history"]


@pytest.mark.parametrize("name", STEPS)
def test_dead_traces_neither_leak_nor_come_alive(name):
    spoiled = survey()
    spoiled[1, 5] = 1e9
    result = STEPS[name](spoiled)
    same(result, STEPS[name](survey()))
    if result.dims == spoiled.dims:
        assert not result.values[~result.live.values].any()


@pytest.mark.parametrize("name", STEPS)
def test_nanoseconds_work_as_seconds_do(name):
    same(STEPS[name](survey(1e-8), 1e-8), STEPS[name](survey()))


@pytest.mark.parametrize("name", [*ANY_SHAPE, "elevation_statics", "cross_line_stack"])
def test_one_selected_shot_gives_that_shot(name):
    one = STEPS[name](survey().isel(shot=1))
    assert "shot" not in one.dims
    same(one, STEPS[name](survey()).isel(shot=1))


@pytest.mark.parametrize("name", ANY_SHAPE)
def test_gathers_and_sections_are_treated_as_shots_are(name):
    data = noise(2, 16, 100)
    shots = ds.from_arrays(data, dt=0.002, source_x=0, receiver_x=20 * np.arange(16))
    same(STEPS[name](gathers(data)), STEPS[name](shots))
    section = xr.DataArray(data[0], {"cmp": 20.0 * np.arange(16), "time": shots.time}, ("cmp", "time"))
    same(STEPS[name](section), STEPS[name](ds.as_survey(section)).squeeze())

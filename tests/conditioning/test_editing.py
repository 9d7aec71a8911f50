"""Killing, reversing, flagging and averaging traces."""

import numpy as np
import pytest

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from tests.conditioning.records import noise, ricker, shot


def flagged(flags):
    return {name: list(flags.receiver.values[flags[name].values[0]]) for name in flags if flags[name].any()}


def record():
    """A split spread whose amplitude falls a hundredfold from the source."""
    x, time = 5.0 * np.arange(60), 0.002 * np.arange(500)
    distance = np.abs(x - 101)[:, None]
    events = ricker(time - 0.05 - distance / 1800, 40) + 2 * ricker(time - 0.08 - distance / 400, 18)
    return shot((events + 0.02 * noise(60, 500)) / (distance + 1), source_x=101, receiver_x=x)


def spoiled():
    survey = record()
    traces = survey.values[0]
    traces[1] *= -1
    traces[7] = 3
    traces[12] *= 0.05
    traces[28] *= 10
    traces[33] *= -1
    traces[40] += 0.01 * noise(500, seed=1)
    traces[41] += 0.03 * np.sin(np.arange(500) * 0.2 * np.pi)
    traces[52, 400] = 0.04
    return survey


def test_each_fault_is_found_and_nothing_else():
    assert flagged(ds.bad_traces(record())) == {}
    assert flagged(ds.bad_traces(spoiled())) == {
        "silent": [8],
        "weak": [13],
        "noisy": [29, 41, 42],
        "spiky": [53],
        "reversed": [2, 34],
        "bad": [8, 13, 29, 41, 42, 53],
    }


def test_lazy_flags_kill_as_computed_ones_do(no_compute):
    survey = spoiled().chunk()
    with no_compute():
        lazy = ds.kill(survey, ds.bad_traces(survey).bad)
    eager = ds.kill(survey, ds.bad_traces(survey).bad.compute())
    assert lazy.live.all() and eager.live.sum() == 54
    np.testing.assert_array_equal(lazy.isnull().all("time"), ~eager.live)
    for step in (ds.spatial_filter, lambda s: ds.virtual_sources(s, max_lag=0.1, sources=[8, 9])):
        after_lazy, after_eager = step(lazy).compute(), step(eager).compute()
        np.testing.assert_allclose(after_lazy.fillna(0), after_eager, atol=1e-7)
        np.testing.assert_array_equal(after_lazy.isnull().all("time"), ~after_eager.live)


def test_faults_are_found_in_a_field_record(data):
    survey = ds.open_survey(data / "poland-shot" / "ffid_231_derived.sgy").compute()
    assert flagged(ds.bad_traces(survey)) == {}
    survey[0, 40] *= 8
    survey[0, 130] *= 0.1
    survey[0, 230] *= -1
    assert flagged(ds.bad_traces(survey)) == {
        "weak": [131],
        "noisy": [41],
        "reversed": [231],
        "bad": [41, 131],
    }


def test_kill_and_reverse_take_numbers():
    survey = shot(np.ones((2, 3, 4)))
    np.testing.assert_array_equal(ds.kill(survey, receiver=2)[..., 0], [[1, 0, 1], [1, 0, 1]])
    np.testing.assert_array_equal(
        ds.reverse(survey, shot=2, receiver=[1, 2])[..., 0], [[1, 1, 1], [-1, -1, 1]]
    )
    assert ds.kill(survey, receiver=[]).live.all()
    for options, message in (
        ({}, "say which"),
        ({"shot": 9}, "no shot 9"),
        ({"where": [1, 2, 3]}, "True or False"),
    ):
        with pytest.raises(DaskseisError, match=message):
            ds.kill(survey, **options)


def test_blows_are_matched_by_source_and_spread_and_dead_ones_left_out():
    data = noise(5, 4, 10)
    live = np.ones((5, 4), bool)
    live[0, 1] = live[[1, 3], 2] = False
    x = np.arange(4) * 2.0 + np.array([0, 0, 0, 0, 8])[:, None]
    x[0, 1] = np.nan
    survey = ds.from_arrays(data, dt=1, source_x=[-5, 20, -5.01, 20, -5], receiver_x=x, live=live)
    stacked = ds.stack_blows(survey.chunk(shot=1))
    expected = np.array([data[[0, 2]].mean(0), data[[1, 3]].mean(0), data[4]])
    expected[0, 1], expected[1, 2] = data[2, 1], 0
    np.testing.assert_allclose(stacked, expected, atol=1e-6)
    assert list(stacked.shot) == [1, 2, 5] and list(stacked.blows) == [2, 2, 1]
    assert stacked.live.sum() == 11 and stacked.receiver_x[0, 1] == 2
    with pytest.warns(DaskseisWarning, match="none was stacked"):
        ds.stack_blows(stacked)


def test_cross_line_stack_on_a_turned_strip():
    along, across = np.meshgrid(10.0 * np.arange(30), [-5, 0, 5])
    point = 5e5 + 6e6j + (along + 0.4 * noise(3, 30) + 1j * across).ravel() * np.exp(0.7j)
    data, live = noise(3, 30, 8), np.arange(90) != 34
    strip = ds.from_arrays(
        data.reshape(90, 8),
        dt=1,
        source_x=5e5,
        source_y=6e6,
        receiver_x=point.real,
        receiver_y=point.imag,
        live=live,
    )
    stacked = ds.cross_line_stack(strip)
    expected = data.mean(0)
    expected[4] = data[[0, 2], 4].mean(0)
    np.testing.assert_allclose(stacked[0], expected, atol=1e-6)
    np.testing.assert_allclose(stacked.receiver_x[0, 9], point.real[9::30].mean())
    with pytest.raises(DaskseisError, match="strip of parallel lines"):
        ds.cross_line_stack(stacked)


def test_recorded_blows_stack_into_their_two_source_points(data):
    blows = ds.open_survey(
        [data / "surface-waves" / f"{side}{n}.dat" for side in (1, 3) for n in range(1, 6)]
    )
    stacked = ds.stack_blows(blows).compute()
    assert list(stacked.source_x) == [-10, 56]
    expected = blows.values.reshape(2, 5, 24, -1).mean(axis=1)
    np.testing.assert_allclose(stacked, expected, atol=1e-6 * np.abs(expected).max())

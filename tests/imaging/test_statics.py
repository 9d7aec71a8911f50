"""Residual statics."""

import warnings

import numpy as np
import pytest

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from tests.imaging.cases import hyperbola, on_map, plane, records, rolling


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    shots, stations = rng.uniform(-0.008, 0.008, 40), rng.uniform(-0.008, 0.008, 64)
    reflection = plane(700j, 8, 2000)

    def late(s, r):
        return reflection(s, r) + shots[np.int64(s.real / 20)] + stations[np.int64(r.real / 20)]

    survey = rolling([late], shots=40, count=260)
    return survey, shots, stations[1:]


def flat(survey):
    return ds.nmo(ds.cmp_gathers(survey, bin_size=10), 2000)


def test_statics_over_a_dipping_reflector(case):
    survey, shots, stations = case
    found = ds.residual_statics(flat(survey), max_static=0.012)
    # Differences between neighbours leave out the long wavelengths, which no method can find.
    assert np.diff(found.source_static + shots).std() < 4e-4
    assert np.diff(found.receiver_static + stations).std() < 4e-4
    before, after = (ds.stack(flat(s)).max("time").median() for s in (survey, ds.shift(survey, found.static)))
    assert before < 0.7
    assert after > 0.93


def test_lazy_on_the_map_with_a_dead_shot(case, no_compute):
    survey = case[0].assign_coords(live=case[0].live & (case[0].shot != 7))
    expected = ds.residual_statics(flat(survey), max_static=0.012, window=(0.5, 1))
    with no_compute():
        lazy = ds.residual_statics(
            flat(on_map(survey).chunk(shot=9)).chunk(cmp=13), max_static=0.012, window=(0.5, 1)
        )
        corrected = ds.shift(on_map(survey), lazy.static)
    np.testing.assert_allclose(lazy.static, expected.static, atol=1e-4)
    assert np.isfinite(corrected.values).all()


def test_bad_input_is_refused(case):
    gathers = flat(case[0])
    with pytest.raises(DaskseisError, match="in seconds"):
        ds.residual_statics(gathers, max_static=12)
    with pytest.raises(DaskseisError, match="inside the record"):
        ds.residual_statics(gathers, max_static=0.01, window=(500, 900))
    with pytest.raises(DaskseisError, match="two live traces"):
        ds.residual_statics(gathers.isel(trace=[0]), max_static=0.01)


def fixed_spread(delay):
    """Every shot into every station, over flat beds, with `delay`(x) at both ends of each trace."""
    x = 40.0 * np.arange(24)

    def late(event):
        return lambda s, r: event(s, r) + delay(s.real) + delay(r.real)

    return records(x[::2], x, [late(hyperbola(0.7, 2000)), late(hyperbola(1, 2000))], count=300)


@pytest.mark.parametrize("velocity", [1950, 2000, 2080])
def test_a_wrong_velocity_puts_no_bow_in_the_statics(velocity):
    jitter = np.random.default_rng(1).uniform(-0.004, 0.004, 24)
    place = np.linspace(-1, 1, 24)
    jitter -= np.polyval(np.polyfit(place, jitter, 3), place)
    gathers, total = ds.cmp_gathers(fixed_spread(lambda x: jitter[np.int64(x / 40)]), bin_size=20), 0
    for _ in range(3):
        shifted = ds.shift(gathers, total.static) if total else gathers
        total = total + ds.residual_statics(ds.nmo(shifted, velocity), max_static=0.012)
    bow = np.polyfit(place[::2], total.source_static, 2)[0] + np.polyfit(place, total.receiver_static, 2)[0]
    assert abs(bow) < 5e-4
    assert (total.receiver_static + jitter).std() < 1e-3


def test_a_static_that_reaches_its_limit_is_named():
    survey = rolling([hyperbola(0.7, 2000)], count=260)
    late = ds.shift(survey, 0.018 * (survey.shot == 15))
    with pytest.warns(DaskseisWarning, match="1 shots and 0 stations reach the limit.*shot 15"):
        assert ds.residual_statics(flat(late), max_static=0.008).source_static.min() == -0.008
    with warnings.catch_warnings(action="error"):
        found = ds.residual_statics(flat(late), max_static=0.02)
    assert found.source_static.min() == pytest.approx(-0.018, abs=0.002)


def test_masked_gathers_give_the_statics_of_killed_ones(case):
    gathers = flat(case[0]).chunk(cmp=30)
    kept = (gathers.receiver != 5).compute()
    masked, killed = gathers.where(kept), gathers.assign_coords(live=gathers.live & kept)
    found = [ds.residual_statics(each, max_static=0.012, time_range=(0.5, 1)) for each in (masked, killed)]
    np.testing.assert_allclose(found[0].static, found[1].static, atol=1e-6)

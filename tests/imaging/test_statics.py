"""Residual statics."""

import numpy as np
import pytest

import daskseis as ds
from daskseis.errors import DaskseisError
from tests.imaging.cases import on_map, plane, rolling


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
        corrected = ds.shift(survey, lazy.static)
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

"""`inject_scatterers` and the detection limit."""

import numpy as np
import pytest

import daskseis as ds
from tests.beamforming.cases import with_noise
from tests.workflows.find.records import SOURCE, VELOCITY, diffraction, empty, event, offsets, raw


@pytest.fixture(scope="module")
def barren():
    return raw(empty())


@pytest.fixture(scope="module")
def limit(barren):
    found = ds.find_scatterers(barren)
    assert found.targets.empty
    return found.detection_limit


def test_what_is_injected_is_the_closed_form(barren):
    added = (ds.inject_scatterers(barren, x=480, z=300, strength=5) - barren).values
    expected = diffraction(barren, 480, 300, 5).values
    assert np.corrcoef(added.ravel(), expected.ravel())[0, 1] > 0.95
    assert np.abs(added).max() == pytest.approx(np.abs(expected).max(), rel=0.1)


def test_injection_follows_the_statics_and_stays_lazy(barren):
    late = sum(0.006 + 0.003 * np.sin(barren[end] / 90) for end in ("source_x", "receiver_x"))
    covered = ds.shift(barren, late).chunk(shot=1)
    tested = ds.inject_scatterers(covered, x=480, z=300, strength=5)
    assert tested.chunks
    expected = diffraction(barren, 480, 300, 5).argmax("time")
    delay = 0.002 * ((tested - covered).compute().argmax("time") - expected)
    assert np.corrcoef(delay.values.ravel(), late.values.ravel())[0, 1] > 0.9


@pytest.mark.parametrize(("factor", "listed"), [(2, 2), (1 / 3, 0)])
def test_closed_form_bodies_are_listed_above_the_limit_and_not_below(barren, limit, factor, listed):
    places = [(200, 250), (560, 520)]
    bodies = [diffraction(barren, x, z, factor * float(limit.interp(x=x, z=z))) for x, z in places]
    assert len(ds.find_scatterers(barren + sum(bodies)).targets) == listed


@pytest.mark.slow
def test_the_limit_holds_close_under_a_sparse_spread():
    line = empty(receiver_x=np.arange(0, 800, 40.0))
    barren = raw(line)
    limit = ds.find_scatterers(barren).detection_limit
    for x in (170, 330, 490, 610):
        body = diffraction(line, x, 200, 2 * float(limit.interp(x=x, z=200)))
        np.testing.assert_allclose(ds.find_scatterers(barren + body).targets[["x", "z"]], [[x, 200]], atol=30)


def test_rock_under_a_thick_cover_is_named_and_blind():
    line, rock, thickness = empty(np.arange(5, 800, 158.0), samples=300), 5000, 130
    head_wave = offsets(line) / rock + 2 * thickness * np.sqrt(2000.0**-2 - rock**-2.0)
    first = event(line, np.minimum(offsets(line) / 2000, head_wave), SOURCE / offsets(line))
    with pytest.warns(ds.DaskseisWarning, match=r"rock of (49|50)\d0 m/s about 1[234]0 m down"):
        limit = ds.find_scatterers(with_noise(first, 0.02)).detection_limit.sel(x=400, method="nearest")
    assert np.isfinite(limit.sel(z=100, method="nearest"))
    assert np.isinf(limit.sel(z=slice(200, None))).all()


def test_a_target_is_above_the_limit_at_its_own_place_and_raises_it_below(barren, limit):
    found = ds.find_scatterers(barren + diffraction(barren, 480, 300, 30))
    (target,) = found.targets.itertuples()
    assert found.detection_limit.interp(x=target.x, z=target.z) < target.strength
    assert found.detection_limit.sel(x=480, z=420, method="nearest") > 5 * limit.interp(x=480, z=420)


def test_the_limit_follows_the_noise_and_not_the_units(limit):
    louder = ds.find_scatterers(1e6 * raw(empty(), noise=0.04)).detection_limit
    assert float(louder.interp(x=400, z=400) / limit.interp(x=400, z=400)) == pytest.approx(2, rel=0.25)


def test_the_limit_rises_with_depth_and_is_infinite_past_the_record(barren):
    limit = ds.find_scatterers(barren, z=np.arange(0, 1300, 10)).detection_limit.sel(x=400, method="nearest")
    assert limit.sel(z=600) > 2 * limit.sel(z=300)
    assert np.isinf(limit.sel(z=slice(VELOCITY * 0.4 / 2 + 100, None))).all()


def test_a_survey_that_ends_before_the_grid_is_lit_says_that_it_is_blind(barren):
    found = ds.find_scatterers(barren, velocity=VELOCITY, z=np.arange(700, 1400, 10))
    assert found.targets.empty and np.isinf(found.detection_limit.sel(z=slice(950, None))).all()
    assert "none  100%" in repr(found)


@pytest.mark.parametrize(
    ("where", "message"),
    [({"x": [1, 2], "z": [1, 2, 3]}, "one for each body"), ({"x": 400, "z": 300, "velocity": 4.5}, "km/s")],
)
def test_bad_bodies_are_named(barren, where, message):
    with pytest.raises(ds.DaskseisError, match=message):
        ds.inject_scatterers(barren, strength=1, **where)


def test_a_body_beyond_the_record_gets_a_warning(barren):
    with pytest.warns(ds.DaskseisWarning, match="after the record ends"):
        ds.inject_scatterers(barren, x=400, z=3000, strength=1)

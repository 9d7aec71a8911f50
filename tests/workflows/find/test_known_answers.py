"""Recorded data, and data modelled without daskseis. Every list is checked whole, so false targets count."""

import functools

import numpy as np
import pytest

import daskseis as ds
from benchmarks import bench_limit, scoring
from benchmarks.known_answers import CASES, few_shots

pytestmark = pytest.mark.usefixtures("data")

QUICK = {"ore", "deep", "contact", "big", "radar-bar-pairs/1", "radar-rebar"}
# The fewest bodies and the most other targets, where that is not all and none. Of each row of three pipes in
# the trench, the third does not show in the records.
ALLOWED = {"radar-trench": (6, 2), "dipping-beds": (19, 0)}


@functools.cache
def findings(name):
    return CASES[name].find()


def case(name):
    return pytest.param(name, marks=[] if name in QUICK else [pytest.mark.slow])


@pytest.mark.parametrize("name", [case(name) for name in CASES])
def test_the_bodies_and_nothing_else(name):
    fewest, most_others = ALLOWED.get(name, (len(CASES[name].rows), 0))
    listed, others = CASES[name].score(findings(name).targets)
    assert listed >= fewest
    assert others <= most_others


@pytest.mark.parametrize(
    ("name", "velocities", "share"),
    [("ore", [5800, 5800], 0.03), ("deep", [5800, 5800], 0.03), ("contact", [5000, 6100], 0.05)],
)
def test_lenses_lie_within_three_errors_of_their_outlines(name, velocities, share):
    targets = findings(name).targets.sort_values("x")
    apart = scoring.distances(targets, CASES[name].bodies).diagonal()
    assert (apart <= 3 * np.hypot(targets.x_error, targets.z_error)).all()
    np.testing.assert_allclose(targets.velocity, velocities, rtol=share)
    assert (abs(targets.velocity - velocities) < 3 * targets.velocity_error).all()


def test_a_lens_the_size_of_a_mine_has_its_length_and_dip():
    flat = findings("big").targets.sort_values("x").iloc[0]
    assert flat.length == pytest.approx(400, rel=0.3)
    assert flat.dip == pytest.approx(0, abs=10)


def test_the_shear_zone_is_a_reflector():
    shear = findings("ore").reflectors.iloc[0]
    assert shear.z_start == pytest.approx(800 - 0.12 * shear.x_start, abs=30)


@pytest.mark.slow
def test_each_of_the_dipping_beds_is_a_reflector():
    assert len(findings("dipping-beds").reflectors) == 5


@pytest.mark.slow
def test_ungained_radar_gets_its_frequency_and_velocity():
    found = findings("radar-trench")
    assert 1 / found.period == pytest.approx(400e6, rel=0.15)
    assert found.targets.velocity.median() == pytest.approx(0.165e9, rel=0.05)


@pytest.mark.slow
def test_statics_that_few_first_breaks_fit_get_a_warning():
    survey = CASES["east-texas"].open().sel(time=slice(0, 1))
    with pytest.warns(ds.DaskseisWarning, match="of the first breaks fit"):
        ds.find_scatterers(survey, velocity=2000, x=np.arange(800, 1000, 5), z=np.arange(400, 600, 5))


def test_concrete_has_its_velocity():
    assert 0.09e9 < findings("radar-rebar").targets.velocity.median() < 0.113e9


@pytest.mark.slow
def test_few_shots():
    totals = {n: sum(few_shots(name, n) for name in ("ore", "barren", "deep")) for n in (1, 2, 3, 4)}
    runs, _, _, others = sum(totals.values())
    assert others <= runs / 20
    for (_, bodies, listed, _), share in ((totals[2], 0.6), (totals[3] + totals[4], 0.85)):
        assert listed >= share * bodies


@pytest.mark.slow
def test_the_limit_holds_on_elastic_records():
    survey, found = CASES["barren"].open().compute(), findings("barren")
    assert all(
        bench_limit.injected(survey, found, 2, seed=0) + bench_limit.injected(survey, found, 2, seed=1)
    )
    assert not any(bench_limit.injected(survey, found, 1 / 3, seed=0))


@pytest.mark.slow
def test_two_shots_are_blind_where_they_cannot_tell_a_body_from_a_plane():
    survey = CASES["barren"].open().isel(shot=[3, 8]).compute()
    found = scoring.find(ds.inject_scatterers(survey, x=176, z=104, strength=225))
    assert found.targets.empty and "plane reflector" in found.candidates.reason[0]
    assert np.isinf(scoring.find(survey).detection_limit.sel(x=176, z=104, method="nearest"))

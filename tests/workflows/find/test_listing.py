"""Which peaks are targets, which are reflectors, and the reasons of the rest."""

import numpy as np
import pytest

import daskseis as ds
from published import study_1_diffractions as study
from tests.workflows.find.records import VELOCITY, WAVELENGTH, diffraction, empty, raw, slab

LONG = {"source_x": np.arange(65, 1600, 210.0), "receiver_x": np.arange(0, 1600, 16.0), "samples": 260}


def near(table, x, z, within=WAVELENGTH):
    return table[np.hypot(table.x - x, table.z - z) < within]


def plane(line, **where):
    return ds.modelling.reflection(line, velocity=VELOCITY, wavelet=50, **where).compute()


@pytest.fixture(scope="module")
def one_body():
    line = empty()
    return raw(line, diffraction(line, 480, 300, 5))


def test_a_point_has_its_strength_and_no_dip(one_body):
    (target,) = ds.find_scatterers(one_body).targets.itertuples()
    assert np.hypot(target.x - 480, target.z - 300) < 10
    assert target.depth == target.z
    assert target.strength == pytest.approx(5, rel=0.25)
    assert target.length < WAVELENGTH / 2 and np.isnan(target.dip)


@pytest.mark.parametrize(("length", "dip"), [(200, 0), (270, 20), (330, -10)])
def test_a_slab_is_one_target_with_its_length_and_dip(length, dip):
    line = empty(**LONG)
    found = ds.find_scatterers(raw(line, slab(line, 800, 450, length, dip, 25)))
    (target,) = found.targets.itertuples()
    assert np.hypot(target.x - 800, target.z - 450) < WAVELENGTH / 2
    assert target.length == pytest.approx(length, rel=0.3)
    assert target.dip == pytest.approx(dip, abs=6)
    assert found.reflectors.empty


@pytest.mark.slow
@pytest.mark.parametrize("length", [400, 480, 560, 700])
def test_nothing_bright_falls_between_the_lists(length):
    line = empty(**LONG)
    found = ds.find_scatterers(raw(line, slab(line, 800, 450, length, 0, 25)))
    lengths = [*near(found.targets, 800, 450).length, *found.reflectors.length]
    assert len(lengths) == 1
    assert lengths[0] == pytest.approx(length, rel=0.3)


def test_a_plane_is_a_reflector_and_hides_no_body():
    line = empty(**LONG)
    found = ds.find_scatterers(
        raw(line, plane(line, x=800, z=600, dip=10, amplitude=0.3), diffraction(line, 700, 400, 8))
    )
    assert len(found.targets) == len(near(found.targets, 700, 400, 10)) == 1
    assert found.reflectors.dip[0] == pytest.approx(10, abs=2)


def test_one_shots_reflection_is_a_candidate():
    """Its moveout is that of a point in rock 1.4 times as fast."""
    line = empty(source_x=[405])
    found = ds.find_scatterers(raw(line, plane(line, x=400, z=300, dip=0, amplitude=0.3)))
    assert found.targets.empty
    assert "plane reflector" in found.candidates.reason[0]
    assert found.candidates.significance[0] > 3


@pytest.mark.slow
def test_reflectors_do_not_end_in_targets_where_dense_shots_do():
    shots = np.arange(60) * 20.0
    line = ds.modelling.acquisition(source_x=shots, offset=np.arange(20, 500, 12), dt=0.002, duration=0.4)
    line = line.compute()
    found = ds.find_scatterers(raw(line, plane(line, x=600, z=300, dip=0, amplitude=1), noise=0.002))
    assert found.targets.empty
    assert found.reflectors.z_start[0] == pytest.approx(300, abs=20)


@pytest.mark.slow
def test_the_flashes_of_a_plane_under_an_areal_spread_are_no_targets():
    x, y = (each.ravel() for each in np.meshgrid(*[np.arange(16) * 35.0] * 2))
    line = empty([90, 430, 100, 440], x, source_y=[100, 90, 420, 430], receiver_y=y, samples=150)
    found = ds.find_scatterers(raw(line, plane(line, x=260, z=300, dip=5, amplitude=0.3)))
    assert found.targets.empty
    assert np.isinf(found.detection_limit.sel(x=260, y=515, z=100, method="nearest"))
    assert "plane reflector" in found.candidates.reason[0]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"threshold": 500}, "under the threshold of 500"),
        ({"x": np.arange(100, 481, 10)}, "on the edge of the grid"),
    ],
)
def test_a_body_that_is_not_listed_keeps_its_reason(one_body, options, reason):
    found = ds.find_scatterers(one_body, **options)
    assert found.targets.empty
    assert near(found.candidates, 480, 300).reason.iloc[0] == reason


def test_a_body_out_of_focus_is_a_candidate_with_a_warning(one_body):
    with pytest.warns(ds.DaskseisWarning, match="velocity range"):
        found = ds.find_scatterers(one_body, velocity=np.arange(3900, 4301, 100))
    assert found.targets.empty
    assert "not in focus" in near(found.candidates, 480, 300).reason.iloc[0]


def test_a_multiple_is_a_candidate_and_a_body_beside_it_a_target():
    line = empty()
    first = diffraction(line, 300, 300, 20)
    found = ds.find_scatterers(
        raw(line, first, 0.35 * ds.shift(first, 0.045), diffraction(line, 620, 400, 12))
    )
    assert len(found.targets) == 2 and len(near(found.targets, 620, 400, 15)) == 1
    assert "multiple of target 1" in near(found.candidates, 300, 400).reason.iloc[0]


@pytest.mark.slow
def test_a_shallow_body_does_not_end_the_velocity_range_for_a_deep_one():
    line = empty(**LONG)
    bodies = diffraction(line, 500, 300, 20), diffraction(line, 1000, 750, 25, velocity=5600)
    targets = ds.find_scatterers(raw(line, *bodies)).targets.sort_values("z")
    np.testing.assert_allclose(targets.velocity, [4500, 5600], rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("velocity", [None, 4500])
def test_the_slab_of_the_founding_study(velocity):
    """It is 400 x 50 m, at 400 m under one shot, whose direct wave has been muted."""
    found = ds.find_scatterers(study.record(study.box(600, 400, 400, 50)), velocity=velocity)
    (target,) = found.targets.itertuples()
    assert abs(target.x - 600) < 50 and abs(target.z - 400) < 30
    assert target.length == pytest.approx(400, rel=0.3)
    assert "muted" in found.choices["statics"].reason


@pytest.mark.slow
def test_significance_is_true_of_noise():
    """A significance of 0 means one such peak in a scan, and each unit more is ten times rarer."""
    line = empty()
    runs = [ds.find_scatterers(raw(line, seed=seed), threshold=0).targets for seed in range(20)]
    significance = np.concatenate([targets.significance for targets in runs])
    assert 3 <= significance.size <= 35
    assert (significance > 1).sum() <= 6 and (significance > 3).sum() == 0

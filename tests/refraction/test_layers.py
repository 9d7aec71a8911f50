import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import daskseis as ds
from daskseis.errors import DaskseisError
from tests.refraction.records import dipping, flat, record


def test_thicknesses_of_flat_layers():
    shot = flat([400, 1200, 3500], [4, 12], receiver_x=range(2, 92, 2), frequency=80)
    layers = ds.layer_thickness(ds.refractors(shot)).sel(shot=1, side=1)
    assert_allclose(layers.thickness, [4, 12, np.nan, np.nan], rtol=0.02)
    assert_allclose(layers.depth, [0, 4, 16, np.nan], rtol=0.02)
    assert layers.status.values.tolist() == ["ok", "ok", "no base", "not seen"]


def test_a_late_trigger_does_not_change_the_depth():
    layers = ds.layer_thickness(ds.refractors(flat(delay=-0.002, t0=-0.02)))
    assert_allclose(layers.depth.sel(shot=1, side=1, layer=1), 4, rtol=0.03)


def test_a_far_shot_borrows_the_top_velocity():
    branches = ds.refractors(flat(source_x=[0, -30]), layers=2).sel(side=1)
    assert_allclose(ds.layer_thickness(branches).thickness.sel(layer=0), 4, rtol=0.02)
    assert ds.layer_thickness(branches.sel(shot=2)).status[0] == "no top velocity"
    assert_allclose(ds.layer_thickness(branches.sel(shot=2), top_velocity=500).thickness[0], 4, rtol=0.01)


def test_thickness_error_follows_the_intercept_error():
    branches = ds.refractors(flat(), layers=2).sel(shot=1, side=1)
    branches = branches.assign(velocity_error=("layer", [0, 0]), intercept_error=("layer", [0, 0.001]))
    layers = ds.layer_thickness(branches)
    assert_allclose(layers.thickness_error[0], layers.thickness[0] * 0.001 / branches.intercept[1], rtol=1e-3)


@pytest.mark.parametrize(("dip", "depth", "noise"), [(5, 3, 0), (5, 3, 0.3), (-5, 9, 0.1)])
def test_a_five_degree_dip(dip, depth, noise):
    found = ds.dipping_refractors(ds.refractors(dipping(dip, depth, noise=noise), layers=2)).sel(layer=1)
    assert abs(found.dip - dip) < 1
    assert abs(found.dip - dip) < 4 * found.dip_error < 3
    assert_allclose(found.velocity, 1000, rtol=0.02)
    assert_allclose(found.depth, depth + np.array([0, 72]) * np.tan(np.radians(dip)), rtol=0.07)
    assert found.status == "ok"


def test_two_interfaces_with_different_dips():
    velocity, depth, slope = [400, 1100, 3000], np.array([4, 20]), np.tan(np.radians([3, -4]))

    def fermat(source, receiver, layer):
        order = [*range(layer), *range(layer)[::-1]]

        def time(x):
            legs = np.hypot(
                np.diff([source, *x, receiver]), np.diff([0, *(depth[order] + slope[order] * x), 0])
            )
            return legs @ (1 / np.take(velocity, [*range(layer + 1), *range(layer)[::-1]]))

        start = np.linspace(source, receiver, 2 * layer + 2)[1:-1]
        return optimize.minimize(lambda x: 1e3 * time(x), start, tol=1e-10).fun / 1e3

    branches = ds.refractors(flat(source_x=[0, 120]), layers=3)
    for shot, side, source in ((1, 1, 0), (2, -1, 120)):
        times = np.array([[fermat(source, source + side * x, n) for n in (1, 2)] for x in (80, 120)])
        slowness, intercept = np.polyfit([80, 120], times, 1)
        branches.velocity.loc[shot, side] = [400, *(1 / slowness)]
        branches.intercept.loc[shot, side] = [0, *intercept]
    found = ds.dipping_refractors(branches)
    assert_allclose(found.velocity, velocity, rtol=1e-3)
    assert_allclose(found.dip, [0, 3, -4], atol=0.02)
    assert_allclose(found.depth[:, 1:], [depth, depth + 120 * slope], rtol=1e-3)
    assert_allclose(found.mismatch, 0, atol=1e-5)


def test_shots_that_disagree_are_inconsistent():
    branches = ds.refractors(dipping(5), layers=2)
    branches.intercept.loc[2, -1, 1] += 0.005
    assert ds.dipping_refractors(branches).status[1] == "inconsistent"


def test_section_of_a_plane_on_sloping_ground():
    line = dipping(5, source_x=[0, 24, 48, 72], noise=0.05)
    line = line.assign_coords(source_z=line.source_z - 100, receiver_z=line.receiver_z - 100)
    section = ds.refractor_section(ds.first_breaks(line), layers=2).sel(layer=1)
    assert_allclose(section.depth, 3 + section.x * np.tan(np.radians(5)), atol=0.3)
    assert_allclose(section.z, section.depth - 100)
    assert_allclose(section.velocity, 1000, rtol=0.01)


def test_section_shows_a_trough():
    def depth(x):
        return 4 + 1.5 * np.exp(-(((x - 50) / 12) ** 2))

    source, receiver = np.array([[-20], [0], [25], [50], [75], [100], [120]]), np.arange(1, 100, 2)
    offset = np.abs(receiver - source)
    head = offset / 2500 + (depth(source) + depth(receiver)) * np.sqrt(1 / 500**2 - 1 / 2500**2)
    line = record([(offset / 500, 1), (head, 1)], source_x=source[:, 0], receiver_x=receiver, noise=0.05)
    section = ds.refractor_section(ds.first_breaks(line), x=[10, 35, 50, 80, 300]).sel(layer=1)
    assert_allclose(section.depth[:4], depth(section.x[:4]), atol=0.25)
    assert np.isnan(section.depth[4])


def test_section_matches_layers_between_shots():
    # The far shots see only the deepest refractor, and call it layer 1.
    line = flat(
        [400, 1200, 3500], [4, 12], source_x=[-50, 0, 92, 142], receiver_x=range(2, 92, 2), samples=800
    )
    section = ds.refractor_section(ds.first_breaks(line), layers=3, x=[10, 80])
    assert_allclose(section.velocity, [400, 1200, 3500], rtol=0.03)
    assert_allclose(section.depth.T, [[0, 4, 16]] * 2, rtol=0.05)


def test_one_shot_cannot_tell_velocity_from_dip():
    section = ds.refractor_section(ds.first_breaks(flat())).sel(layer=1)
    assert section.velocity_error > 0.05 * section.velocity


def test_bad_input():
    line = dipping(5)
    branches = ds.refractors(line, layers=2)
    for call, message in [
        (lambda: ds.layer_thickness(line), "Dataset that refractors returns"),
        (lambda: ds.layer_thickness(branches.sel(layer=1)), "every layer"),
        (lambda: ds.layer_thickness(branches, top_velocity=0), "top_velocity"),
        (lambda: ds.dipping_refractors(branches.sel(shot=1)), "two shots"),
        (lambda: ds.dipping_refractors(branches, shots=(1, 7)), "two of the numbers"),
        (lambda: ds.refractor_section(branches), "first_breaks"),
        (lambda: ds.first_breaks(line, branches.sel(shot=[1])), "no shot 2"),
        (lambda: ds.first_breaks(flat(source_x=[0, 50]), branches), "differ in source_x"),
    ]:
        with pytest.raises(DaskseisError, match=message):
            call()

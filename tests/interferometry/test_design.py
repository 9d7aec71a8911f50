"""The ray analysis against closed forms, Fermat's principle and the published depths."""

import numpy as np
import pytest
import scipy.optimize

import daskseis as ds
from daskseis.errors import DaskseisError

DEPTHS = 18.0 * np.arange(1, 101)


def test_a_vertical_reflector_follows_the_closed_form():
    rays = ds.stationary_phase(DEPTHS, reflector=(300, 0))
    a, b = np.meshgrid(DEPTHS, DEPTHS, indexing="ij")
    np.testing.assert_array_equal(rays.served, b > a)
    np.testing.assert_allclose((a * (1 - 600 / rays.source_x.values))[b > a], b[b > a])
    np.testing.assert_allclose(rays.reflection_z.values[b > a], ((a + b) / 2)[b > a])
    assert rays.fold.sum() == 4950
    assert rays.fold.sel(z=[27, 36, 45, 909, 1791]).values.tolist() == [1, 1, 2, 50, 1]


@pytest.mark.parametrize(
    ("line", "published"), [(1500, (1200, 1300)), (500, (800, 900)), (10_000, (1600, 1700))]
)
def test_the_deepest_virtual_source_is_near_the_published_one(line, published):
    rays = ds.stationary_phase(DEPTHS, reflector=(300, 0), source_x=(-line, 0))
    deepest = rays.virtual_source_z.where(rays.served).max()
    assert deepest == 1800 / (1 + 600 / line) // 18 * 18
    assert published[0] <= deepest <= published[1]
    assert rays.z.where(rays.fold > 0).max() == (deepest + 1800) / 2


@pytest.mark.parametrize(
    ("point", "dip"), [((300, 0), 70), ((900, 0), 110), ((0, 2500), 0), ((0, 2200), -30), ((-400, 0), 90)]
)
def test_the_shot_is_where_the_travel_time_difference_is_stationary(point, dip):
    rays = ds.stationary_phase(DEPTHS, reflector=point, dip=dip)
    ray = rays.sel(virtual_source_z=540, receiver_z=1260)
    shot, along = ray.source_x.item(), np.exp(1j * np.radians(dip))

    def reflected(start):
        def length(s):
            return abs(complex(*point) + s * along - start) + abs(complex(*point) + s * along - 1260j)

        return scipy.optimize.minimize_scalar(length, (0, 1000), tol=1e-12)

    lags = [reflected(x).fun - abs(x - 540j) for x in (shot - 5, shot, shot + 5)]
    assert lags[1] == pytest.approx(reflected(540j).fun, abs=1e-6)
    assert lags[1] > max(lags[0], lags[2])
    assert complex(ray.reflection_x, ray.reflection_z) == pytest.approx(
        complex(*point) + reflected(540j).x * along, abs=0.01
    )


def test_pairs_on_opposite_sides_of_a_reflector_are_not_served():
    rays = ds.stationary_phase(DEPTHS, reflector=(0, 1000), dip=40)
    assert rays.served.sel(virtual_source_z=slice(1000), receiver_z=slice(1000)).any()
    assert not rays.served.sel(virtual_source_z=slice(1000), receiver_z=slice(1000, None)).any()


def test_line_needed_for_a_target_depth():
    targets = np.array([999, 1305, 1503])
    needed = ds.source_line_needed([*targets, 1800], receiver_z=DEPTHS, reflector=(300, 0))
    np.testing.assert_allclose(needed, [*(300 * (2 * targets - 1800) / (1800 - targets)), np.nan])
    towards, upright, away = (
        ds.source_line_needed(1300, receiver_z=DEPTHS, reflector=(300, 1300), dip=dip)
        for dip in (100, 90, 80)
    )
    assert towards < upright < away


@pytest.mark.parametrize(
    "options", [{"reflector": 300}, {"reflector": (0, 0)}, {"dip": 400}, {"source_x": 1500}]
)
def test_bad_arguments_are_named(options):
    with pytest.raises(DaskseisError, match=next(iter(options))):
        ds.stationary_phase(DEPTHS, **{"reflector": (300, 0)} | options)

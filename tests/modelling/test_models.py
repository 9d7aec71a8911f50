import numpy as np
import pytest
import scipy.signal
import xarray as xr

import daskseis as ds
from daskseis import modelling
from daskseis.errors import DaskseisError
from tests.modelling import checks

GRID = {"x": np.arange(0, 701, 7.0), "z": np.arange(0, 501, 5.0)}
HOST = modelling.uniform(4500, **GRID)


def share(model):
    return (model.astype(float) ** -2 - 4500.0**-2) / (6500.0**-2 - 4500.0**-2)


@pytest.mark.parametrize(
    ("add", "shape", "area", "centre"),
    [
        (modelling.add_box, {"x": (301, 351), "z": (222, 275)}, 2650, (326, 248.5)),
        (modelling.add_box, {"x": (200, 400), "z": (99.5, 100.5)}, 200, (300, 100)),
        (modelling.add_polygon, {"x": [200, 401, 299], "z": [400, 400, 250]}, 15075, (300, 350)),
        (
            modelling.add_polygon,
            {"x": [100, 300, 200, 300, 100], "z": [100, 100, 200, 300, 300]},
            3e4,
            (177.8, 200),
        ),
        (
            modelling.add_lens,
            {"x": 350, "z": 240, "length": 300, "thickness": 50, "dip": 40},
            11781,
            (350, 240),
        ),
        (modelling.add_dyke, {"x": (100, 150), "z": (100, 400), "dip": 45}, 15000, (275, 250)),
        (modelling.add_dyke, {"x": (500, 550), "z": (100, 400), "dip": -45}, 15000, (375, 250)),
        (modelling.add_dyke, {"x": (300, 450), "corrugation": (30, 250)}, 75000, (375, 250)),
        (modelling.add_layer, {"x": [700, 0], "z": [500, 200]}, 105000, (233.3, 400)),
    ],
)
def test_bodies_have_their_true_area_and_centre(add, shape, area, centre):
    covered = share(add(HOST, **shape, velocity=6500))
    total = float(covered.integrate(["x", "z"]))
    assert total == pytest.approx(area, rel=0.003)
    found = [float((covered * covered[dim]).integrate(["x", "z"])) / total for dim in "xz"]
    assert found == pytest.approx(centre, abs=0.3)
    assert (HOST == 4500).all()


def test_dip_and_corrugation_have_the_stated_sense():
    lens = modelling.add_lens(HOST, x=350, z=240, length=300, thickness=50, dip=40, velocity=6500)
    assert lens.sel(x=434, z=310) == 6500 and lens.sel(x=434, z=170) == 4500
    dyke = share(modelling.add_dyke(HOST, x=(300, 450), corrugation=(30, 250), velocity=6500))
    middle = (dyke * dyke.x).sum("x") / dyke.sum("x")
    np.testing.assert_allclose(middle[1:-1], 375 + 30 * np.sin(2 * np.pi * GRID["z"][1:-1] / 250), atol=0.3)


def test_bodies_in_3d():
    host = modelling.uniform(4500, y=range(0, 201, 10), **GRID)
    lens = modelling.add_lens(
        host, x=350, z=240, y=(33, 153), length=300, thickness=50, dip=40, velocity=6500
    )
    box = modelling.add_box(host.transpose(), x=(301, 351), y=(33, 73), z=(222, 275), velocity=6500)
    assert box.dims == ("x", "y", "z")
    volumes = [float(share(each).integrate(["x", "y", "z"])) for each in (lens, box)]
    assert volumes == pytest.approx([np.pi / 6 * 300 * 50 * 120, 50 * 40 * 53], rel=0.003)


def test_backgrounds():
    sloping = modelling.gradient(1800, per_x=0.15, per_z=0.6, shear_velocity=900, **GRID)
    np.testing.assert_allclose(sloping.velocity, 1800 + 0.15 * HOST.x + 0.6 * HOST.z, rtol=1e-6)
    np.testing.assert_allclose(sloping.shear_velocity, sloping.velocity / 2)
    beds = modelling.layers([1500, 2000, 3000], thickness=[52, 48], density=[1000, 2000, 2400], **GRID).isel(
        x=0
    )
    assert beds.velocity.sel(z=[45, 55, 95, 105]).values.tolist() == [1500, 2000, 2000, 3000]
    assert float(beds.density.integrate("z")) == pytest.approx(52 * 1000 + 48 * 2000 + 400 * 2400)
    ore = modelling.add_box(sloping, x=(100, 200), z=(100, 200), velocity=6000).sel(x=147, z=150)
    assert [float(value) for value in ore.values()] == [6000, 3000, 2000]


@pytest.mark.parametrize("two_valued", [False, True])
@pytest.mark.parametrize("lengths", [(30, 30), (60, 60), (150, 150), (300, 60), (60, 300)])
def test_random_media_have_the_asked_statistics(lengths, two_valued):
    host = modelling.uniform(6000, x=range(0, 2000, 10), z=range(0, 1800, 6))
    medium = modelling.add_von_karman(host, deviation=200, correlation_length=lengths, two_valued=two_valued)
    field = medium.values - 6000.0
    assert field.std() == pytest.approx(200, rel=0.01) and abs(field.mean()) < 1
    assert (np.unique(field).size == 2) == two_valued
    assert checks.correlation_lengths(medium) == pytest.approx(lengths, rel=0.15)


def test_the_hurst_number_sets_the_spectral_slope():
    host = modelling.uniform(6000, x=range(512), z=range(128))
    field = modelling.add_von_karman(host, deviation=200, correlation_length=30, hurst=0.8).values
    wavenumber, power = scipy.signal.periodogram(field, window="hann", axis=0)
    slope = np.polyfit(np.log(wavenumber[15:100]), np.log(power.mean(axis=1)[15:100]), 1)[0]
    assert slope == pytest.approx(-2.6, abs=0.2)


def test_random_media_are_seeded_and_keep_poissons_ratio():
    host = modelling.uniform(4000, shear_velocity=2000, x=range(20), y=range(10), z=range(15))
    one, same, other = (
        modelling.add_von_karman(host, deviation=100, correlation_length=[4, 2, 1], seed=n) for n in (1, 1, 2)
    )
    xr.testing.assert_identical(one, same)
    assert not one.equals(other)
    np.testing.assert_allclose(one.shear_velocity, one.velocity / 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: modelling.uniform(2000, x=(0, 1000), z=range(9)), "x must list three or more nodes"),
        (lambda: modelling.uniform(2000, x=(0, 1000, 5), z=range(9)), "even, rising steps"),
        (lambda: modelling.uniform(2000, shear_velocity=3000, **GRID), "swapped"),
        (lambda: modelling.uniform(2000, **dict.fromkeys("xyz", range(10**5))), "needs .*PiB for 100,000 x"),
        (lambda: modelling.gradient(2000, per_z=-5, **GRID), "down to -500"),
        (lambda: modelling.layers([1, 2], thickness=[3, 4], **GRID), "make 3 layers"),
        (lambda: modelling.add_box(HOST, x=(800, 900), z=(0, 9), velocity=1), "no volume inside"),
        (lambda: modelling.add_box(HOST, x=(0, 9), z=(0, 9), y=(0, 9), velocity=1), "2-D"),
        (lambda: modelling.add_von_karman(HOST, deviation=4000, correlation_length=30), "Lower it"),
        (lambda: modelling.add_von_karman(HOST, deviation=1, correlation_length=[1, 2, 3]), "each of x, z"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(DaskseisError, match=message):
        call()


def test_plot():
    model = modelling.add_box(HOST, x=(300, 400), z=(200, 300), velocity=6500, density=4000)
    empty = modelling.acquisition(source_x=50, receiver_x=0, receiver_z=[10, 20], dt=0.1, duration=1)
    ax = ds.plot.earth_model(model, empty, show="density")
    assert ax.collections[0].get_array().max() == 4000 and ax.yaxis_inverted()
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[0, 10], [0, 20]], [[50, 0]]]

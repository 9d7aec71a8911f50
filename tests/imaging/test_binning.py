"""Midpoint bins, and the graph that sorts traces into them."""

import dask
import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from daskseis.errors import DaskseisError
from tests.imaging.cases import hyperbola, noise, on_map, records, rolling

FLAT = [hyperbola(0.1, 2000)]


@pytest.fixture(scope="module")
def line():
    return noise(rolling(FLAT, count=16))


@pytest.mark.parametrize("chunks", [None, {"shot": 7, "receiver": 5, "time": 9}])
def test_each_live_trace_lands_once_in_its_bin(line, chunks, no_compute):
    rng = np.random.default_rng(0)
    survey = line.assign_coords(
        receiver_x=line.receiver_x + rng.uniform(-9, 9, line.shape[:2]),
        live=line.live & (rng.random(line.shape[:2]) > 0.1),
    )
    with no_compute(), dask.config.set({"daskseis.block-size": "10kB"}):
        gathers = ds.cmp_gathers(survey.chunk(chunks) if chunks else survey, bin_size=25)
    assert (gathers.chunks is None) == (chunks is None)
    gathers, live = gathers.compute(), gathers.live.values
    labels = {name: xr.DataArray(gathers[name].values[live], dims="n") for name in ("shot", "receiver")}
    wanted = survey.sel(labels)
    assert wanted.live.all()
    assert len(set(zip(*(v.values for v in labels.values()), strict=True))) == live.sum() == survey.live.sum()
    np.testing.assert_array_equal(gathers.values[live], wanted.values)
    np.testing.assert_allclose(gathers.midpoint.values[live], (wanted.source_x + wanted.receiver_x) / 2)
    np.testing.assert_allclose(gathers.offset.values[live], abs(wanted.source_x - wanted.receiver_x))
    assert abs(gathers.midpoint - gathers.cmp).max() <= 12.5
    assert not gathers.values[~live].any()
    np.testing.assert_array_equal(gathers.fold, live.sum(axis=1))


def test_fold_of_a_rolling_line_on_the_map(line):
    plain, mapped = ds.cmp_gathers(line, bin_size=10), ds.cmp_gathers(on_map(line), bin_size=10)
    assert plain.fold.max() == 12
    np.testing.assert_array_equal(mapped.values, plain.values)
    np.testing.assert_allclose(mapped.cmp, plain.cmp - 20)  # From the first receiver.
    np.testing.assert_allclose(mapped.easting - 512_345, plain.cmp * np.cos(0.6), atol=1e-4)


def test_bins_centre_on_the_midpoints(line):
    moved = line.assign_coords(source_x=line.source_x + 10)
    assert (ds.cmp_gathers(moved, bin_size=10).cmp % 10 == 5).all()
    assert (ds.cmp_gathers(moved, bin_size=10, origin=2).cmp % 10 == 2).all()


def test_a_bent_line_is_measured_along_its_bend():
    survey, radius = rolling(FLAT, shots=100, channels=4, count=8), 1000
    bent = survey.assign_coords(
        {
            f"{end}_{axis}": radius * wave(survey[f"{end}_x"].variable / radius)
            for end in ("source", "receiver")
            for axis, wave in (("x", np.sin), ("y", np.cos))
        }
    )
    gathers = ds.cmp_gathers(bent, bin_size=20)
    assert np.ptp(gathers.cmp.values) == pytest.approx(2010, abs=30)  # The chord is 1,690 m.
    assert abs(np.hypot(gathers.easting, gathers.northing) - radius).max() < 10


def test_a_line_of_ones_own_and_a_width(line):
    aside = line.assign_coords(source_y=line.source_y + 100.0 * (line.shot > 20))
    gathers = ds.cmp_gathers(aside, bin_size=10, line=[(-100, 0), (300, 0), (2000, 0)], width=60)
    assert gathers.shot.max() == 20
    assert gathers.cmp[0] == 110


@pytest.mark.parametrize("inclination", [0, 30])
def test_borehole(inclination):
    along, heading = 100 + 10.0 * np.arange(12), 1j * np.exp(-1j * np.radians(inclination))
    gathers = ds.cmp_gathers(records(along * heading, along * heading, FLAT, count=8), bin_size=5)
    np.testing.assert_allclose(gathers.cmp, np.arange(100, 211, 5), atol=1e-3)
    assert gathers.offset.max() == pytest.approx(110)
    section = ds.as_survey(ds.stack(gathers))
    np.testing.assert_allclose(section.source_x + 1j * section.source_z, gathers.cmp * heading, atol=1e-3)


def test_a_long_line_links_only_neighbouring_blocks():
    def largest(shots):
        survey = rolling(FLAT, shots=shots, count=8).chunk(shot=10)
        with dask.config.set({"daskseis.block-size": "8kB"}):
            data = ds.cmp_gathers(survey, bin_size=10).data
        graph = dict(data.dask)
        return len(graph), max(
            len(graph[key].dependencies) for key in dask.core.flatten(data.__dask_keys__())
        )

    (few, fan_in), (many, same) = largest(100), largest(1000)
    assert many < 11 * few
    assert same <= fan_in + 1 <= 5


def test_bad_geometry_is_refused(line):
    grid = line.assign_coords(receiver_y=line.receiver_y + 200.0 * (line.receiver % 4))
    walkaway = records([-100, -500], 50j * np.arange(1, 9), FLAT, count=8)
    cases = {
        "cover an area": (grid, {}),
        "virtual_sources": (walkaway, {}),
        "nearly all empty": (line, {"bin_size": 1e-4}),
        "above zero": (line, {"bin_size": 0}),
        "needs geometry": (line.assign_coords(source_x=np.nan * line.source_x), {}),
        "Widen": (line, {"line": [(0, 50), (1, 50)], "width": 10}),
        "one of": (line, {"line": "bent"}),
    }
    for message, (survey, options) in cases.items():
        with pytest.raises(DaskseisError, match=message):
            ds.cmp_gathers(survey, **{"bin_size": 10, **options})

import numpy as np
import pytest

import daskseis as ds
from tests.beamforming.cases import record

GRID = {"x": np.arange(0, 600, 10.0), "z": np.arange(0, 500, 10.0)}


@pytest.fixture(scope="module")
def survey():
    return record([(320, 0, 250)], source_x=[100, 500])


@pytest.fixture(scope="module")
def scan(survey):
    return ds.beam_power(survey, velocity=np.arange(4200, 4801, 100), **GRID)


def test_gather(survey):
    ax = ds.plot.gather(survey.isel(shot=1, receiver=slice(None, None, -1)))
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("receiver x (m)", "time (s)", "shot 2")
    assert ax.yaxis_inverted()
    np.testing.assert_array_equal(ax.collections[0].get_array(), survey[1].T)
    assert ds.plot.gather(survey[0].drop_vars("receiver_x")).get_xlabel() == "channel number"
    with pytest.raises(ds.DaskseisError, match=r"isel\(shot=0\)"):
        ds.plot.gather(survey)


def test_beam_map_marks_targets(scan):
    ax = ds.plot.beam_map(scan, ds.detect(scan))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x (m)", "depth z (m)")
    assert ax.yaxis_inverted()
    np.testing.assert_array_equal(ax.collections[0].get_array(), scan.max("velocity").T)
    assert ax.collections[1].get_offsets().tolist() == [[320, 250]]


def test_profiles(scan):
    np.testing.assert_array_equal(
        ds.plot.beam_profile(scan).lines[0].get_ydata(), scan.sel(velocity=4500, z=250)
    )
    down = ds.plot.beam_profile(scan, ds.detect(scan).iloc[0], along="z")
    assert down.yaxis_inverted()
    np.testing.assert_array_equal(down.lines[0].get_xdata(), scan.sel(velocity=4500, x=320))


def test_power_against_velocity(scan):
    ax = ds.plot.power_against_velocity(scan, ds.detect(scan))
    assert ax.get_xlabel() == "velocity (m/s)"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), scan.max(["x", "z"]), rtol=0.05)


def test_summary_of_a_volume_with_no_target(survey):
    volume = ds.beam_power(survey, velocity=[4500], y=[-20, 0, 20], **GRID)
    figure = ds.plot.sweep(volume, ds.detect(volume)[:0])
    assert "No significant target" in figure.get_suptitle()
    assert "y (m)" in [ax.get_ylabel() for ax in figure.axes]

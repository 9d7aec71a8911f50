import inspect
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from daskseis import geometry
from daskseis.survey import sampling, standard


@pytest.fixture
def survey():
    samples = np.random.default_rng(0).standard_normal((3, 4, 50))
    return ds.from_arrays(
        samples, dt=0.002, t0=-0.01, source_x=[0, 10, 20], receiver_x=[5, 15, 25, 35], receiver_z=-2
    )


def test_the_data_model(survey):
    assert (survey.dims, survey.dtype) == (("shot", "receiver", "time"), np.float32)
    np.testing.assert_allclose(survey.time, -0.01 + 0.002 * np.arange(50))
    assert survey.source_x.dims == ("shot",)
    assert survey.receiver_x.values.tolist() == [[5, 15, 25, 35]] * 3
    assert survey.receiver_z.dtype == np.float64
    assert survey.live.all()


def test_two_dimensional_data_is_a_shot_or_a_section():
    x = np.arange(4.0)
    assert ds.from_arrays(np.ones((4, 9)), dt=1, source_x=0, receiver_x=x).shape == (1, 4, 9)
    section = ds.from_arrays(np.ones((4, 9)), dt=1, source_x=x, receiver_x=x)
    assert section.receiver_x.values.tolist() == [[0], [1], [2], [3]]


def test_dead_and_missing_samples(no_compute):
    samples = np.ones((1, 3, 9))
    samples[0, 0] = np.nan
    survey = ds.from_arrays(samples, dt=1, source_x=0, receiver_x=0, live=[True, True, False])
    assert survey.live.values.tolist() == [[False, True, False]]
    assert survey.sum("time").values.tolist() == [[0, 9, 0]]
    samples[0, 1, 4] = np.nan
    with pytest.raises(ds.DaskseisError, match="shot 1, receiver 2"):
        ds.from_arrays(samples, dt=1, source_x=0, receiver_x=0)
    with no_compute():
        lazy = ds.from_arrays(da.from_array(samples), dt=1, source_x=0, receiver_x=0)
    with pytest.raises(ds.DaskseisError, match="NaN"):
        lazy.compute()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": 0}, "dt must be above zero"),
        ({"receiver_x": [1, 2]}, "receiver_x has shape"),
        ({"data": np.ones(5)}, "shaped"),
    ],
)
def test_bad_arrays(change, message):
    with pytest.raises(ds.DaskseisError, match=message):
        ds.from_arrays(**{"data": np.ones((2, 3, 9)), "dt": 1, "source_x": 0, "receiver_x": 0} | change)


def test_standard_undoes_what_xarray_did(survey, no_compute):
    with no_compute():
        turned = standard(survey.transpose().chunk(time=7).astype(float))
    xr.testing.assert_equal(turned.compute(), survey)
    xr.testing.assert_equal(standard(survey.isel(shot=1, receiver=2)), survey.isel(shot=[1], receiver=[2]))
    joined = xr.concat([survey[:1], survey[1:, :2]], "shot", join="outer")
    assert standard(joined).live.sum("receiver").values.tolist() == [4, 2, 2]


def test_an_uneven_time_axis_is_refused(survey):
    with pytest.raises(ds.DaskseisError, match="even steps"):
        sampling(survey.isel(time=[0, 1, 3]))


def test_as_survey():
    section = xr.DataArray(np.ones((3, 5)), {"cmp": [10.0, 20, 30], "time": np.arange(5) * 0.004})
    survey = ds.as_survey(section.assign_coords(fold=("cmp", [2, 0, 1])))
    assert survey.source_x.values.tolist() == survey.receiver_x.values.ravel().tolist() == [10, 20, 30]
    assert survey.live.values.ravel().tolist() == [True, False, True]


def test_the_line_runs_from_the_first_receiver_to_the_last():
    along = np.arange(10.0)[::-1]
    survey = ds.from_arrays(
        np.ones((10, 5)), dt=1, source_x=0, source_y=1, receiver_x=0.6 * along, receiver_y=0.8 * along
    )
    line = geometry.fit_line(survey)
    np.testing.assert_allclose([line.origin, line.direction], [(5.4, 7.2), (-0.6, -0.8)])
    assert line.fitted
    assert not line.areal


def test_the_accessor_binds_the_same_functions(survey):
    assert survey.seis.beam_power.__func__ is ds.beam_power
    assert {"mute", "detect", "stack", "save", "write_segy", "as_survey"} <= set(dir(survey.seis))
    assert not hasattr(survey.seis, "open_survey")


@pytest.mark.parametrize("order", ["daskseis, xarray", "xarray, daskseis"])
def test_the_accessor_is_there_whichever_is_imported_first(order):
    script = f"import {order}; print(type(xarray.DataArray(0).seis).__name__)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "SeisAccessor"


def test_every_public_name_is_documented():
    for module in (ds, ds.plot, ds.arrays, ds.modelling, ds.cluster):
        for name in module.__all__:
            assert inspect.getdoc(getattr(module, name)), name

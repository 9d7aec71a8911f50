"""What holds for every reader."""

import gzip
import json
import os
import pickle
import tracemalloc
from unittest import mock

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from daskseis.io import samples
from daskseis.survey import map_traces, standard
from tests.io.files import line, quietly, ramp, seg2, segy


def as_segy(**options):
    return lambda folder, traces: [segy(folder / "a b", traces, delay=-4, gelev=7, **line(), **options)]


def as_seg2(zipped=False, **options):
    def write(folder, traces):
        paths = []
        for shot in (0, 1):
            places = [f"{100 * shot + x} 0 7" for x in (10, 20, 30)]
            keywords = {"SHOT_SEQUENCE_NUMBER": 11 + shot, "SOURCE_LOCATION": 100 * shot, "DELAY": -0.004}
            path = seg2(
                folder / f"記録 {shot}.sgy",
                traces[3 * shot : 3 * shot + 3],
                RECEIVER_LOCATION=places,
                **keywords,
                **options,
            )
            if zipped:
                path.write_bytes(gzip.compress(path.read_bytes()))
            paths.append(path)
        return paths

    return write


WRITERS = {
    "segy": as_segy(),
    "segy-ibm-little-ascii": as_segy(code=1, order="<", text="ascii"),
    "su-big": as_segy(su=True),
    "su-little": as_segy(su=True, order="<"),
    "seg2": as_seg2(),
    "seg2-big": as_seg2(order=">"),
    "seg2-gzip": as_seg2(zipped=True),
}


@pytest.fixture(params=WRITERS)
def write(request, tmp_path):
    return lambda traces: WRITERS[request.param](tmp_path, traces)


def test_a_reader_gives_the_data_model(write, no_compute):
    paths = write(ramp())
    with no_compute():
        survey = ds.open_survey(paths, chunks=1)
    assert survey.dtype == np.float32 and survey.chunks == ((1, 1), (3,), (8,))
    assert all(coordinate.chunks is None for coordinate in survey.coords.values())
    xr.testing.assert_identical(survey, standard(survey))
    for values in (survey.values, survey.compute().values, pickle.loads(pickle.dumps(survey)).values):
        assert_array_equal(values, ramp().reshape(2, 3, 8))
    assert_allclose(survey.time, -0.004 + 0.002 * np.arange(8), atol=1e-15)
    assert survey.shot.values.tolist() == [11, 12] and survey.receiver.values.tolist() == [1, 2, 3]
    assert survey.source_x.values.tolist() == [0, 100]
    assert survey.receiver_x.values.tolist() == [[10, 20, 30], [110, 120, 130]]
    assert (survey.receiver_z == -7).all() and survey.live.all()
    assert json.loads(survey.attrs["files"]) == [os.path.realpath(path) for path in paths]
    assert survey.attrs["history"].startswith("open_survey(")


@pytest.mark.parametrize("chunks", [None, -1, {"receiver": 2}, {"shot": 1, "time": 3}, (1, 1, -1)])
def test_chunks_change_nothing(write, chunks):
    survey = ds.open_survey(write(ramp()), chunks=chunks)
    with dask.config.set(scheduler="threads"):
        assert_array_equal(survey.values.reshape(6, 8), ramp())
        assert_array_equal(survey.compute().values.reshape(6, 8), ramp())


def test_a_changed_file_is_not_misread(write, tmp_path, monkeypatch):
    paths = write(ramp())
    monkeypatch.chdir(tmp_path)
    survey = ds.open_survey([path.name for path in paths])
    monkeypatch.chdir(tmp_path.parent)
    assert survey.data.name == ds.open_survey(paths).data.name != ds.open_survey(paths, t0=1).data.name
    assert survey.sum() == ramp().sum()
    write(ramp() + 1)
    os.utime(paths[0], ns=(0, 0))
    assert ds.open_survey(paths).data.name != survey.data.name
    with pytest.raises(DaskseisError, match="has changed since it was opened"):
        survey.compute()
    paths[0].unlink()
    with pytest.raises(DaskseisError, match="cannot be read"):
        survey.compute()


@pytest.mark.parametrize("kind", ["segy", "su-little", "seg2"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_samples_that_are_not_finite(tmp_path, kind, value):
    traces = ramp()
    traces[1, 5] = value
    paths = WRITERS[kind](tmp_path, traces)
    with pytest.raises(DaskseisError, match=f"{paths[0].name}: trace 2 has NaN or infinite"):
        ds.open_survey(paths).compute()
    with pytest.warns(DaskseisWarning, match="trace 2 of"):
        survey = ds.open_survey(paths, nonfinite="dead")
    traces[1] = 0
    assert_array_equal(survey.values.reshape(6, 8), traces)
    assert survey.live.values.ravel().tolist() == [True, False, True, True, True, True]


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if "gzip" not in kind])
def test_a_cut_file_names_trace_and_byte_and_can_be_salvaged(tmp_path, kind):
    paths = WRITERS[kind](tmp_path, ramp())
    raw = paths[-1].read_bytes()[:-5]
    paths[-1].write_bytes(raw)
    where = f"cut short at byte {len(raw)}, .* trace {3 if 'seg2' in kind else 6}"
    with pytest.raises(DaskseisError, match=f"{where}.*salvage=True"):
        ds.open_survey(paths)
    with pytest.warns(DaskseisWarning, match=where):
        survey = ds.open_survey(paths, salvage=True)
    assert_array_equal(survey.values[survey.live.values], ramp()[:5])


def test_the_xarray_engine(write):
    path = write(ramp())[0]
    expected = ds.open_survey(path, t0=1)
    opened = xr.open_dataarray(path, engine="daskseis", t0=1)
    xr.testing.assert_equal(
        opened.isel(receiver=[2, 0], time=3, shot=0), expected.isel(receiver=[2, 0], time=3, shot=0)
    )
    xr.testing.assert_equal(opened, expected)
    assert xr.open_dataarray(path, engine="daskseis", chunks={}).chunks == expected.chunks


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """60,000 short traces: 600 shots of 100 channels."""
    path = tmp_path_factory.mktemp("large") / "line.sgy"
    x = np.arange(600.0)[:, None] + np.arange(100)
    made = ds.from_arrays(
        np.ones((600, 100, 4)), dt=0.001, source_x=x[:, 0], receiver_x=x, receiver_y=x, receiver_z=x
    )
    ds.write_segy(made, path)
    return path


def test_opening_holds_under_150_bytes_per_trace(large):
    ds.open_survey(large)
    tracemalloc.start()
    survey = ds.open_survey(large)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held / survey.live.size < 150


def test_one_shot_reads_one_chunk_and_reading_fuses(large):
    with dask.config.set({"daskseis.block-size": 4 * 10 * 100 * 4 * 4}):
        survey = ds.open_survey(large)
    assert survey.chunks[0][0] == 10
    with mock.patch.object(samples, "_fetch", wraps=samples._fetch) as fetch:
        survey.sel(shot=300).compute()
    assert sum(call.args[2].size for call in fetch.call_args_list) == 10 * 100
    doubled = map_traces(lambda block, live: 2 * block, survey, name="double")
    assert not any(
        "read_traces" in key[0] for key in dict(dask.optimize(doubled.data)[0].dask) if "double" not in key[0]
    )


def test_paths(tmp_path):
    folder = tmp_path / "line [7]"
    folder.mkdir()
    for number in (10, 2, 1):
        segy(folder / f"{number}.dat", ramp(3) + number, **line(1))
    (folder / "notes.dat").write_text("windy\n")
    (folder / "._1.dat").write_bytes(bytes(99))
    for paths in (folder, f"{folder}/*.dat", (folder / f"{n}.dat" for n in (1, 2, 10))):
        with pytest.warns(DaskseisWarning, match="numbers repeat"):
            assert ds.open_survey(paths).values[:, 0, 0].tolist() == [2, 3, 11]
    with pytest.warns(DaskseisWarning, match="more than once"):
        assert ds.open_survey([folder / "1.dat", folder / "1.dat"]).sizes["shot"] == 1
    (folder / "3.dat").write_bytes(bytes(5000))
    with quietly(), pytest.warns(DaskseisWarning, match=r"left out 3\.dat"):
        ds.open_survey(folder)
    (folder / "4.sgy").touch()
    for paths, message in [
        (folder, r"4\.sgy is empty"),
        (folder / "notes.dat", "is text"),
        (tmp_path / "absent.sgy", "does not exist"),
        (tmp_path / "*.sgy", "no files"),
        ([], "paths must be"),
    ]:
        with pytest.raises(DaskseisError, match=message):
            ds.open_survey(paths)


@pytest.mark.parametrize(
    "option",
    [
        {"dt": 0},
        {"t0": np.nan},
        {"samples": 1.5},
        {"byte_order": "middle"},
        {"sample_format": "vax"},
        {"units": "furlong"},
        {"chunks": 0},
        {"chunks": {"trace": 1}},
        {"headers": {"depth": 239}},
        {"headers": {"depth": (1, "complex")}},
        {"headers": ["nonesuch"]},
        {"headers": {"shot": 17}},
        {"component": "upward"},
        {"columns": "x,y"},
        {"geometry": 3},
    ],
)
def test_a_bad_option_is_named(tmp_path, option):
    with pytest.raises(DaskseisError, match=next(iter(option))):
        ds.open_survey(segy(tmp_path / "a.sgy", ramp(), **line()), **option)

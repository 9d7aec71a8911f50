"""What holds for every reader."""

import gzip
import json
import os
import pickle
import tracemalloc
import uuid
from unittest import mock

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from daskseis.io import access, samples
from daskseis.survey import map_traces, standard
from tests.io.files import dt1, dzt, flat, line, mala, passcal, quietly, ramp, seg2, segy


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


def changed(write, change):
    def rewrite(folder, traces):
        paths = write(folder, traces)
        for path in paths:
            path.write_bytes(change(path.read_bytes()))
        return paths

    return rewrite


def as_passcal(folder, traces):
    places = [{name: values[i] for name, values in line().items()} for i in range(6)]
    return [passcal(folder / f"{i}", traces[i], delay=-4, gelev=7, **places[i]) for i in range(6)]


WRITERS = {
    "segy-gzip": changed(as_segy(), gzip.compress),
    "su-gzip-in-two": changed(
        as_segy(su=True), lambda raw: gzip.compress(raw[:500]) + gzip.compress(raw[500:])
    ),
    "segy-tape-label": changed(as_segy(), lambda raw: b"   1SY1.0RECORD".ljust(128) + raw),
    "passcal": as_passcal,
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
    traces[1] = np.where(np.arange(8) == 5, 0, ramp()[1])
    assert_array_equal(flat(ds.open_survey(paths, nonfinite="zero")), traces)


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if "gzip" not in kind and kind != "passcal"])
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
    some = {"receiver": [-1, 0], "time": 3, "shot": 0}
    xr.testing.assert_equal(opened.isel(some), expected.isel(some))
    xr.testing.assert_equal(opened, expected)
    assert xr.open_dataarray(path, engine="daskseis", chunks={}).chunks == expected.chunks


def as_nodes(kind):
    def write(folder, traces):
        import obspy

        for i, trace in enumerate(traces):
            header = {"station": str(i), "delta": 0.002}
            obspy.Trace(trace.astype("f4"), header).write(str(folder / f"{i}"), kind)
        return folder, {"record_length": 0.016, "t0": 0}

    return write


def as_fibre(folder, traces):
    import dascore

    coords = {"distance": np.arange(6.0), "time": np.arange(8) * np.timedelta64(2, "ms")}
    (folder / "a.h5").unlink(missing_ok=True)
    dascore.Patch(data=traces, coords=coords, dims=tuple(coords)).io.write(folder / "a.h5", "DASDAE")
    return folder / "a.h5", {"geometry": pd.DataFrame({"distance": [0, 5], "x": [0, 5]})}


RADAR = {"t0": 0, "antenna_separation": 0}
# These formats cannot hold the two shots of `WRITERS`.
OTHERS = {
    "dzt": lambda folder, traces: (dzt(folder / "a b", traces), RADAR),
    "dt1": lambda folder, traces: (dt1(folder / "記録.DT1", traces), RADAR),
    "rd3": lambda folder, traces: (mala(folder / "a.RD3", traces), RADAR),
    "rd7": lambda folder, traces: (mala(folder / "a.rd7", traces), RADAR),
    "miniSEED": as_nodes("MSEED"),
    "SAC": as_nodes("SAC"),
    "fibre": as_fibre,
}


@pytest.mark.parametrize("kind", OTHERS)
def test_radar_nodes_and_fibre_keep_the_contract(tmp_path, kind, no_compute):
    path, options = OTHERS[kind](tmp_path, ramp())
    with no_compute():
        survey = ds.open_survey(path, **options)
    assert survey.dtype == np.float32 and survey.attrs["history"].startswith("open_survey(")
    assert all(coordinate.chunks is None for coordinate in survey.coords.values())
    xr.testing.assert_identical(survey, standard(survey))
    with dask.config.set(scheduler="threads"):
        for same in (
            pickle.loads(pickle.dumps(survey)),
            survey.compute(),
            ds.open_survey(path, chunks={"shot": 4, "receiver": 4, "time": 3}, **options),
            xr.open_dataarray(path, engine="daskseis", **options),
        ):
            assert_array_equal(flat(same)[:, 2:], ramp()[:, 2:])
    assert survey.data.name == ds.open_survey(path, **options).data.name
    OTHERS[kind](tmp_path, ramp() + 1)
    first = json.loads(survey.attrs["files"])[0]
    os.utime(first, ns=(0, 0))
    assert survey.data.name != ds.open_survey(path, **options).data.name
    with pytest.raises(DaskseisError, match="has changed since it was opened"):
        survey.compute()
    os.unlink(first)
    with pytest.raises(DaskseisError, match="cannot be read"):
        survey.compute()


def test_a_chunk_of_a_gzip_file_is_unpacked_from_nearby(tmp_path, monkeypatch):
    traces = np.random.default_rng(0).standard_normal((600, 1000)).astype("f4")
    raw = gzip.compress(segy(tmp_path / "a.sgy", traces, **line(60, 10)).read_bytes(), 1)
    (path := tmp_path / "a.sgy.gz").write_bytes(raw)
    monkeypatch.setattr(access, "_RESUME_EVERY", 100_000)
    survey = ds.open_survey(path, chunks=1)
    assert_array_equal(flat(survey), traces)
    with mock.patch.object(access, "read_at", wraps=access.read_at) as reads:
        assert_array_equal(survey[-2], traces[-20:-10])
    assert min(call.args[1] for call in reads.call_args_list) > 0.8 * len(raw)
    for broken in (raw[:-1000], raw[:9000] + bytes(9) + raw[9009:]):
        path.write_bytes(broken)
        with pytest.raises(DaskseisError, match="damaged gzip file"):
            ds.open_survey(path)


@pytest.fixture(params=["memory", pytest.param("s3", marks=pytest.mark.slow)])
def bucket(request, monkeypatch):
    """A file system, and the URL of an empty folder in it."""
    if request.param == "memory":
        yield fsspec.filesystem("memory"), f"memory://{uuid.uuid4().hex}"
        return
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {"ACCESS_KEY_ID": "made", "SECRET_ACCESS_KEY": "up", "EC2_METADATA_DISABLED": "true"}
    for name, value in (settings | {"DEFAULT_REGION": "us-east-1"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint, "key": "made", "secret": "up"})
    try:
        (system := fsspec.filesystem("s3")).mkdir("records")
        yield system, "s3://records/line"
    finally:
        server.stop()


def test_files_at_a_url(tmp_path, bucket):
    (system, url), traces = bucket, ramp(12, 9000)
    for number in (2, 10):
        own = segy(
            tmp_path / "a", traces[6 * (number == 10) :][:6], **line() | {"record": line()["record"] + number}
        )
        system.pipe(f"{url}/{number}.sgy", own.read_bytes())
    for name in (url, f"{url}/*.sgy", [f"{url}/2.sgy", f"{url}/10.sgy"]):
        survey = ds.open_survey(name, chunks=1)
        assert_array_equal(flat(pickle.loads(pickle.dumps(survey))), traces)
    with mock.patch.object(system, "cat_file", wraps=system.cat_file) as reads:
        survey[0].compute()
    assert (
        3 * 36000
        < sum(call.kwargs["end"] - call.kwargs["start"] for call in reads.call_args_list)
        < 4 * 36000
    )
    system.pipe(f"{url}/2.sgy", own.read_bytes())
    with pytest.raises(DaskseisError, match=r"2\.sgy has changed since"):
        survey.compute()
    with pytest.raises(DaskseisError, match=r"does not exist|no files are there"):
        ds.open_survey(f"{url}/3.sgy")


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

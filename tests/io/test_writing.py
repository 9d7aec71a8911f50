"""SEG-Y, Zarr, NetCDF and CSV output."""

import csv
import json
import shutil

import dask
import numpy as np
import pandas as pd
import pytest
import segyio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import daskseis as ds
from daskseis.errors import DaskseisError
from daskseis.io.store import layout, locks
from daskseis.io.store.locations import Location
from daskseis.io.tables import write_csv
from tests.io.files import ramp

WRITE = {".sgy": ds.write_segy, ".zarr": ds.save, ".nc": ds.save}


def made(dt=0.00025, t0=-0.0125, samples=8):
    east = 500_000.25 + 12.5 * np.arange(3)
    return ds.from_arrays(
        ramp(6, samples).reshape(2, 3, -1),
        dt=dt,
        t0=t0,
        source_x=[499_990, 499_980],
        source_y=6_200_000.75,
        source_z=-31.5,
        receiver_x=east,
        receiver_y=6_200_001,
        receiver_z=[-30, 0, 12.125],
        live=[[1, 0, 1], [1, 1, 1]],
    )


def test_segyio_and_obspy_read_it_back_alike(tmp_path):
    from obspy.io.segy.segy import _read_segy

    survey, path = made(), tmp_path / "a.sgy"
    ds.write_segy(survey, path)
    with segyio.open(path, ignore_geometry=True) as file:
        assert_array_equal(file.trace.raw[:], survey.values.reshape(6, 8))
        assert_allclose(file.samples, 1000 * survey.time, atol=1e-9)
        assert_array_equal(file.attributes(81)[:] / -file.attributes(71)[:], survey.receiver_x.values.ravel())
        assert_array_equal(file.attributes(41)[:] / file.attributes(69)[:], survey.receiver_z.values.ravel())
        assert file.attributes(29)[:].tolist() == [1, 2, 1, 1, 1, 1] and file.attributes(37)[5] == 45
        assert b"from_arrays" in bytes(file.text[0])
    traces = _read_segy(str(path)).traces
    assert_array_equal([trace.data for trace in traces], survey.values.reshape(6, 8))
    header = traces[5].header
    assert (header.original_field_record_number, header.trace_number_within_the_original_field_record) == (
        2,
        3,
    )
    assert header.source_coordinate_y / -header.scalar_to_be_applied_to_all_coordinates == 6_200_000.75
    assert header.delay_recording_time / -header.scalar_to_be_applied_to_times == -12.5
    assert header.sample_interval_in_ms_for_this_trace == 250


def test_selections_masks_and_unknown_geometry(tmp_path):
    def back(survey):
        ds.write_segy(survey, tmp_path / "a.sgy", overwrite=True)
        return ds.open_survey(tmp_path / "a.sgy").compute()

    survey = made()
    xr.testing.assert_allclose(back(survey.isel(shot=1).T), survey.isel(shot=[1]), rtol=1e-14)
    assert back(survey.where(survey.receiver < 3)).live.values.tolist() == [[1, 0, 0], [1, 1, 0]]
    assert back(survey.reset_coords(drop=True)).receiver_x.isnull().all()
    gap = survey.assign_coords(receiver_x=survey.receiver_x.where(survey.live))
    assert_array_equal(back(gap).receiver_x, gap.receiver_x)


def test_a_section(tmp_path):
    coords = {"cmp": 12.5 * np.arange(6), "time": 0.004 * np.arange(8), "fold": ("cmp", [0, 1, 2, 3, 2, 1])}
    section = xr.DataArray(ramp() * (np.arange(6) > 0)[:, None], coords, ("cmp", "time")).chunk(cmp=4)
    ds.write_segy(section, tmp_path / "a.sgy")
    ds.save(section, tmp_path / "a.zarr")
    for name in ("a.sgy", "a.zarr"):
        xr.testing.assert_allclose(ds.open_survey(tmp_path / name), ds.as_survey(section), rtol=1e-14)
    with segyio.open(tmp_path / "a.sgy", ignore_geometry=True) as file:
        assert file.attributes(33)[:].tolist() == [0, 1, 2, 3, 2, 1] and file.bin[3229] == 4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: made(dt=62.5e-6), "62.5 microseconds"),
        (lambda: made(dt=1e-10), "microseconds"),
        (lambda: made(dt=0.05), "50000 microseconds"),
        (lambda: made(samples=70_000), "70000 samples"),
        (lambda: made(t0=1.23456), "16-bit delay"),
        (lambda: made().assign_coords(shot=[1, 2**40]), "shot numbers"),
        (lambda: made().assign_coords(source_x=("shot", [1, np.nan])), "source_x is unknown"),
        (lambda: made().assign_coords(source_x=("shot", [1, 1e12])), "more than SEG-Y holds"),
        (
            lambda: made().assign_coords(receiver_z=0, receiver_x=("receiver", 5e5 + np.arange(3) / 300)),
            "local origin",
        ),
        (lambda: made().rename(time="z"), "SEG-Y holds a"),
        (lambda: made() * 1j, "real numbers"),
    ],
)
def test_what_segy_cannot_hold(tmp_path, make, message):
    with pytest.raises(DaskseisError, match=message):
        ds.write_segy(make(), tmp_path / "a.sgy")
    assert not list(tmp_path.iterdir())


def fail_second(block, block_id):
    if block_id[0]:
        raise RuntimeError("the power went")
    return block


@pytest.mark.parametrize("suffix", WRITE)
def test_an_output_is_replaced_only_when_asked_and_whole(tmp_path, suffix):
    survey, path = made(), tmp_path / f"a{suffix}"
    WRITE[suffix](survey, path)
    with pytest.raises(DaskseisError, match="overwrite=True"):
        WRITE[suffix](survey * 2, path)
    lazy = survey.chunk(shot=1) * 2
    with pytest.raises(RuntimeError, match="power"):
        WRITE[suffix](
            lazy.copy(data=lazy.data.map_blocks(fail_second, meta=lazy.data._meta)), path, overwrite=True
        )
    assert list(tmp_path.iterdir()) == [path]
    earlier = ds.open_survey(path)
    assert_array_equal(earlier, survey)
    WRITE[suffix](earlier * 2, path, overwrite=True)
    assert_array_equal(ds.open_survey(path), 2 * survey)
    assert ds.open_survey(path).data.name != earlier.data.name
    with pytest.raises(DaskseisError, match="has changed"):
        earlier.compute()


def test_other_folders_and_full_disks_are_refused(tmp_path, monkeypatch):
    (tmp_path / "work.zarr").mkdir()
    (tmp_path / "work.zarr" / "thesis.txt").touch()
    with pytest.raises(DaskseisError, match="not a Zarr store"):
        ds.save(made(), tmp_path / "work.zarr", overwrite=True)
    with pytest.raises(DaskseisError, match="must end in"):
        ds.save(made(), tmp_path / "a.txt")
    usage = shutil.disk_usage(tmp_path)._replace(free=100)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    for suffix, write in WRITE.items():
        with pytest.raises(DaskseisError, match="100 B free"):
            write(made(), tmp_path / f"a{suffix}")


@pytest.mark.parametrize("where", ["{}/a.zarr", "{}/a.nc", "memory://{}/a.zarr"])
def test_stores_round_trip_lazily(tmp_path, where, no_compute):
    where, survey = where.format(tmp_path.as_posix()), made(dt=1.5625e-11)
    survey[0, 0, 0] = np.nan
    both = xr.Dataset({"a": survey, "b": survey.sum("time") > 9}, attrs={"corners": np.arange(3.0)})
    for result in (survey, survey.chunk(time=(1, 5, 2)), survey.isel(shot=0), survey[:0], both):
        ds.save(result, where, overwrite=True)
        with no_compute():
            back = ds.load(where)
        assert all(coordinate.chunks is None for coordinate in back.coords.values())
        xr.testing.assert_identical(back, result)
    assert back["a"].chunks is not None
    xr.testing.assert_identical(xr.open_dataset(where, engine="daskseis"), both)


@pytest.mark.parametrize(
    ("change", "message"),
    [({layout.COMPLETE: False}, "unfinished"), ({layout.VERSION: 2}, "format version 2")],
)
def test_unfinished_and_newer_stores_are_refused(tmp_path, change, message):
    ds.save(made(), tmp_path / "a.zarr")
    root = tmp_path / "a.zarr" / "zarr.json"
    metadata = json.loads(root.read_text())
    assert metadata["attributes"][layout.VERSION] == 1
    metadata["attributes"] |= change
    root.write_text(json.dumps(metadata))
    for opener in (ds.load, ds.open_survey, lambda path: xr.open_dataarray(path, engine="daskseis")):
        with pytest.raises(DaskseisError, match=message):
            opener(tmp_path / "a.zarr")


def test_a_cut_netcdf_file(tmp_path):
    ds.save(made(), path := tmp_path / "a.nc")
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(DaskseisError, match="cut short or damaged"):
        ds.load(path)


def test_a_store_that_lost_or_damaged_a_chunk(tmp_path):
    ds.save(made().chunk(shot=1), tmp_path / "a.zarr")
    chunk = tmp_path / "a.zarr/amplitude/c/1/0/0"
    chunk.write_bytes(chunk.read_bytes()[:20])
    with pytest.raises(DaskseisError, match="damaged"):
        ds.load(tmp_path / "a.zarr").compute()
    chunk.unlink()
    with pytest.raises(DaskseisError, match="1 of its 2 chunks"):
        ds.load(tmp_path / "a.zarr")


def test_text_in_a_csv_stays_text(tmp_path):
    frame = pd.DataFrame({"=name": ["=1+1", "@a", " -2+3", "記録, 1", None], "x": [-1.5, 0, 1, 2, 3]})
    write_csv(frame, tmp_path / "a.csv")
    rows = list(csv.reader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines()))
    assert [row[0] for row in rows] == ["'=name", "'=1+1", "'@a", "' -2+3", "記録, 1", ""] and rows[1][
        1
    ] == "-1.5"
    assert frame.iloc[0, 0] == "=1+1"


@pytest.mark.slow
def test_on_a_cluster(tmp_path):
    from distributed import Client, LocalCluster

    ds.write_segy(made(), tmp_path / "in.sgy")
    survey = ds.open_survey(tmp_path / "in.sgy", chunks=(1, 2, -1))
    with (
        dask.config.set(scheduler=None),
        LocalCluster(
            n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster),
    ):
        assert_array_equal(survey.values, made())
        for suffix, write in WRITE.items():
            write(survey * 2, tmp_path / f"a{suffix}")
            assert_array_equal(ds.open_survey(tmp_path / f"a{suffix}").values, 2 * made())


@pytest.mark.parametrize("where", ["{}/a.zarr", "{}/a.nc", "memory://{}/a.zarr"])
def test_save_refuses_an_output_that_a_job_is_writing(tmp_path, monkeypatch, where):
    monkeypatch.setattr(locks, "_RENEWAL", 0.05)
    path = where.format(tmp_path)
    ds.save(xr.DataArray([1.0], dims="x"), path)
    with locks.writer_lock(Location.of(path)), pytest.raises(DaskseisError, match="another job is writing"):
        ds.save(xr.DataArray([2.0], dims="x"), path, overwrite=True)
    assert ds.load(path).values.tolist() == [1.0]


def test_replacing_a_store_at_a_url_spares_names_that_match_it_as_a_pattern(tmp_path):
    ds.save(xr.DataArray([1.0], dims="x"), f"memory://{tmp_path}/run1/a.zarr")
    for value in (2.0, 3.0):
        ds.save(xr.DataArray([value], dims="x"), f"memory://{tmp_path}/run[1]/a.zarr", overwrite=True)
    assert [ds.load(f"memory://{tmp_path}/{run}/a.zarr").values[0] for run in ("run1", "run[1]")] == [1, 3]

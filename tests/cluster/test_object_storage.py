"""Jobs from and to a moto server on loopback, with made-up keys."""

import os
import time

import fsspec
import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from daskseis import DaskseisError
from daskseis.cluster import status, store
from daskseis.io.store import locks
from daskseis.io.store.locations import Location
from tests.cluster import jobs, processes

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def s3():
    s3fs, server = pytest.importorskip("s3fs"), pytest.importorskip("moto.server")
    moto = server.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    moto.start()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{moto.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "made-up",
        "AWS_SECRET_ACCESS_KEY": "made-up",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        system = s3fs.S3FileSystem(endpoint_url=settings["AWS_ENDPOINT_URL"], use_listings_cache=False)
        system.mkdir("jobs")
        yield system
        s3fs.S3FileSystem.clear_instance_cache()
    moto.stop()


def test_a_sweep_from_and_to_s3_survives_a_kill(s3, line, tmp_path):
    s3.put(str(line), "jobs/line/1.sgy")
    out, env = "s3://jobs/sweep.zarr", processes.environment(DASK_DASKSEIS__BLOCK_SIZE="64kB")
    command = [*processes.DASKSEIS, "sweep", "s3://jobs/line/*.sgy", *jobs.SWEEP, "--out", out]
    with processes.started([*command, "--workers", 1, "--dashboard", 0], env, cwd=tmp_path) as job:
        jobs.until(lambda: job.poll() is not None or s3.glob("jobs/sweep.zarr/daskseis_job/*/done/*"))
        assert job.poll() is None
    stopped = status(out)
    assert (stopped.state, 0 < stopped.blocks_done < stopped.blocks) == ("stopped", True)
    with pytest.raises(DaskseisError, match="unfinished"):
        ds.load(out)
    resumed = processes.run(command, env, cwd=tmp_path)
    assert resumed.returncode == 0, resumed.stderr
    assert f"{stopped.blocks_done} of {stopped.blocks} blocks are done" in resumed.stderr
    xr.testing.assert_allclose(
        ds.load(out), ds.beam_power(ds.open_survey(line), **jobs.GRID), rtol=1e-3, atol=1e-6
    )
    assert s3.cat("jobs/sweep.csv") == (tmp_path / "sweep.csv").read_bytes()
    assert not s3.glob("jobs/.*")


def test_a_store_is_replaced_and_grown_there(s3):
    survey, grid = jobs.survey(3, 12), {"velocity": [4500], "x": [290, 300], "z": [240, 250]}
    for shots in (2, 3):
        grown = store(ds.beam_power(survey[:shots], **grid), "s3://jobs/grown.zarr", grow=True)
    xr.testing.assert_allclose(grown, ds.beam_power(survey, **grid))
    assert not s3.exists("jobs/grown.zarr.partial")


def test_a_chunk_that_is_missing_there_is_noticed(s3):
    ds.save(jobs.ramp(2), "s3://jobs/ramp.zarr")
    loaded = ds.load("s3://jobs/ramp.zarr")
    np.testing.assert_array_equal(loaded, np.arange(8))
    s3.rm("jobs/ramp.zarr/ramp/c/1")
    with pytest.raises(DaskseisError, match="is gone"):
        loaded.compute()
    with pytest.raises(DaskseisError, match="1 of its 2 chunks"):
        ds.load("s3://jobs/ramp.zarr")


def test_a_lease_is_respected_while_it_is_renewed(s3, monkeypatch):
    monkeypatch.setattr(locks, "_RENEWAL", 0.2)
    out = Location.of("s3://jobs/held.zarr")
    with locks.writer_lock(out), pytest.raises(DaskseisError, match="another job is writing"):
        store(jobs.ramp(1), out)
    monkeypatch.setattr(locks, "_EXPIRY", 0.5)
    s3.pipe("jobs/.held.zarr.lock", b'{"host": "elsewhere", "pid": 1, "time": %d}' % time.time())
    np.testing.assert_array_equal(store(jobs.ramp(1), out), np.arange(4))
    with pytest.raises(DaskseisError, match="bucket does not exist"):
        store(jobs.ramp(1), "s3://absent/a.zarr")


def labelled(name):
    return xr.DataArray([1.0, 2.0], dims="x", name=name).chunk(1)


def upload(s3, folder, prefix):
    """Put a store there as another machine would, without a word to this process's file system."""
    for file in folder.rglob("*"):
        if file.is_file():
            s3.pipe_file(f"{prefix}/{file.relative_to(folder).as_posix()}", file.read_bytes())


def test_save_sees_a_store_that_appeared_after_a_listing(s3, tmp_path):
    ds.save(labelled("earlier"), tmp_path / "a.zarr")
    s3.pipe_file("jobs/listed/notes.txt", b"notes")
    fsspec.filesystem("s3").ls("jobs/listed")
    upload(s3, tmp_path / "a.zarr", "jobs/listed/a.zarr")
    with pytest.raises(DaskseisError, match="exists"):
        ds.save(labelled("later"), "s3://jobs/listed/a.zarr")
    assert ds.load("s3://jobs/listed/a.zarr").name == "earlier"


def test_save_keeps_a_store_that_appears_while_it_computes(s3, tmp_path):
    ds.save(labelled("earlier"), tmp_path / "a.zarr")

    def slowly(block):
        upload(s3, tmp_path / "a.zarr", "jobs/raced/a.zarr")
        return block

    later = labelled("later")
    with pytest.raises(DaskseisError, match="exists"):
        ds.save(later.copy(data=later.data.map_blocks(slowly, meta=np.empty(0))), "s3://jobs/raced/a.zarr")
    assert ds.load("s3://jobs/raced/a.zarr").name == "earlier"
    assert s3.ls("jobs/raced") == ["jobs/raced/a.zarr"]


@pytest.mark.parametrize("write", [ds.save, store])
@pytest.mark.parametrize("folder", ["run[1]", "run?", "r*1"])
def test_a_name_is_never_a_pattern(s3, write, folder):
    root = f"s3://jobs/{write.__name__}"
    ds.save(labelled("neighbour"), f"{root}/run1/a.zarr", overwrite=True)
    for name in ("first", "second"):
        write(labelled(name), f"{root}/{folder}/a.zarr", overwrite=True)
        xr.testing.assert_identical(ds.load(f"{root}/{folder}/a.zarr"), labelled(name))
    xr.testing.assert_identical(ds.load(f"{root}/run1/a.zarr"), labelled("neighbour"))
    assert not [name for name in s3.find(root) if "partial" in name or "first" in name]


def test_files_are_read_from_the_folder_that_is_named(s3, tmp_path):
    for folder, shots in (("line1", 2), ("line[1]", 3)):
        ds.write_segy(jobs.survey(shots, 12), tmp_path / "a.sgy", overwrite=True)
        s3.pipe_file(f"jobs/{folder}/a.sgy", (tmp_path / "a.sgy").read_bytes())
    for name in ("line[1]", "line[1]/*.sgy"):
        assert ds.open_survey(f"s3://jobs/{name}").sizes["shot"] == 3


def test_a_job_that_lost_its_lease_leaves_it_and_the_output_alone(s3, monkeypatch):
    monkeypatch.setattr(locks, "_RENEWAL", 0.01)
    theirs = b'{"host": "elsewhere", "pid": 1, "run": "theirs", "time": 0}'
    ds.save(labelled("earlier"), "s3://jobs/lost/a.zarr")

    def taken_over(block):
        s3.pipe_file("jobs/lost/.a.zarr.lock", theirs)
        jobs.until(lambda: s3.glob("jobs/lost/.a.zarr.lock.*"))  # This job has renewed since.
        return block

    later = labelled("later")
    later = later.copy(data=later.data.map_blocks(taken_over, meta=np.empty(0)))
    for write in (ds.save, store):
        with pytest.raises(DaskseisError, match="took over"):
            write(later, "s3://jobs/lost/a.zarr", overwrite=True)
        assert s3.cat_file("jobs/lost/.a.zarr.lock") == theirs
        assert ds.load("s3://jobs/lost/a.zarr").name == "earlier"
        s3.rm_file("jobs/lost/.a.zarr.lock")

"""Jobs from and to a moto server on loopback, with made-up keys."""

import os
import time

import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from daskseis import DaskseisError
from daskseis.cluster import status, store
from daskseis.io import locks
from daskseis.io.locations import Location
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

"""The options and the behaviour that every heavy command shares."""

import random
import sys
import time

import click
import numpy as np
import psutil
import pytest
import xarray as xr
from click.testing import CliRunner

import daskseis as ds
from daskseis import DaskseisError
from daskseis.cli.jobs import Job, job_options
from tests.cluster import jobs, processes


@pytest.fixture
def invoke(tmp_path, log, one_thread):
    @click.command()
    @click.option("--scale", default=1.0)
    @click.option("--note", default="a")
    @job_options
    def command(job, scale, note):
        table = job.sidecar(".csv")
        total = job.write(jobs.logged(jobs.ramp(scale=scale), log)).sum().values
        table.write_text("half")
        log("table")
        table.write_text(f"{note},{total}")

    return lambda *words: CliRunner().invoke(command, ["--out", str(tmp_path / "a.zarr"), *words])


@pytest.mark.parametrize("stop", ["4", "table"])
@pytest.mark.parametrize("options", [[], ["--overwrite"]])
def test_the_same_command_resumes_whatever_it_had_written(invoke, tmp_path, log, stop, options):
    log.flag("fail", stop)
    assert invoke(*options).exit_code == 1
    log.flag("fail", stop, on=False)
    assert invoke(*options).exit_code == 0
    assert log.calls()["0"] == 1
    assert (tmp_path / "a.csv").read_text() == "a,276.0"


def test_nothing_is_overwritten_unasked(invoke, tmp_path):
    assert (invoke().exit_code, invoke().exit_code) == (0, 0)
    assert invoke("--note", "b").exit_code == 0  # The table is its own, and as it left it.
    assert (tmp_path / "a.csv").read_text() == "b,276.0"
    (tmp_path / "a.csv").write_text("my notes")
    assert "a.csv exists" in str(invoke().exception)
    (tmp_path / "a.csv").unlink()
    assert "the result of another job" in str(invoke("--scale", "2").exception)
    assert invoke("--scale", "2", "--overwrite").exit_code == 0
    assert (tmp_path / "a.csv").read_text() == "a,552.0"


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_another_table_from_the_same_result_computes_nothing(invoke, tmp_path, log, name):
    for options in ([], ["--note", "b", "--overwrite"]):
        assert invoke("--out", str(tmp_path / name), *options).exit_code == 0
    assert ((tmp_path / "a.csv").read_text(), log.calls()["0"]) == ("b,276.0", 1)


def test_a_dry_run_counts_only_what_is_left(invoke, tmp_path, log):
    assert "6 blocks to compute" in invoke("--dry-run").output
    assert [path.name for path in tmp_path.iterdir()] == ["log"]
    log.flag("fail", "4")
    invoke()
    log.flag("fail", "4", on=False)
    assert f"{6 - jobs.blocks_done(tmp_path / 'a.zarr')} blocks to compute" in invoke("--dry-run").output


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--workers 2 --scheduler tcp://127.0.0.1:1", "each name a cluster"),
        ("--memory-limit 1GB", "Give --workers too"),
        ("--workers 0", "x>=1"),
        ("--workers 1 --memory-limit lots", "a size such as 4GB"),
        ("--workers 1 --memory-limit 4", "Give 400MB or more"),
        ("--workers 1 --dashboard web", "PORT or HOST:PORT"),
        ("--tls-cert FILE", "Give --scheduler too"),
        ("--scheduler tls://127.0.0.1:1", "only clients with a certificate"),
        ("--scheduler tcp://127.0.0.1:1 --tls-cert FILE --tls-ca-file FILE", "is not encrypted"),
        ("--scheduler 127.0.0.1:1 --tls-cert FILE --tls-ca-file FILE", "TLS files cannot be used"),
        ("--scheduler-file FILE", "is not a scheduler file"),
    ],
)
def test_bad_cluster_options(invoke, words, message):
    result = invoke(*(__file__ if word == "FILE" else word for word in words.split()))
    assert result.exit_code
    assert message in result.output + str(result.exception)


def test_a_job_can_be_made_directly(tmp_path):
    job = Job(tmp_path / "a.zarr", False)
    job.sidecar(".png").touch()
    np.testing.assert_array_equal(job.write(jobs.ramp()), np.arange(24))
    with pytest.raises(DaskseisError, match=r"a\.png exists"):
        Job(tmp_path / "a.zarr", False).sidecar(".png")


def sweep(line, out, *options):
    return [*processes.DASKSEIS, "sweep", line, *jobs.SWEEP, "--out", out, *options]


@pytest.mark.slow
def test_threads_need_no_distributed(line, tmp_path):
    (tmp_path / "distributed.py").write_text("raise ModuleNotFoundError('distributed')")
    done = processes.run(sweep(line, tmp_path / "a.zarr"), processes.environment(PYTHONPATH=tmp_path))
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="no limit on the size of files")
def test_workers_that_cannot_write_give_one_message_and_a_store_that_resumes(line, tmp_path):
    """A limit on the size of files stands in for a full disk. The second run has another block size."""
    fine = ["--x", "0:1000:2", "--z", "100:600:2"]
    limited = ["sh", "-c", 'ulimit -f 400 && exec "$@"', "sh"]
    cluster = ["--workers", 1, "--memory-limit", "900MB", "--dashboard", 0]
    failed = processes.run([*limited, *sweep(line, tmp_path / "a.zarr", *fine, *cluster)])
    assert failed.returncode == 1
    assert "Traceback" not in failed.stderr
    assert failed.stderr.splitlines()[-1].startswith("Error: there is no room on the disk")
    assert ds.cluster.status(tmp_path / "a.zarr").state == "stopped"
    resumed = processes.run(sweep(line, tmp_path / "a.zarr", *fine))
    assert (resumed.returncode, "Resuming" in resumed.stderr) == (0, True)
    expected = ds.beam_power(ds.open_survey(line), **jobs.GRID)
    xr.testing.assert_allclose(ds.load(tmp_path / "a.zarr").sel(jobs.GRID), expected, rtol=1e-3, atol=1e-6)


def records(store):
    """The completion records, each with the time at which it was written."""
    found = {}
    for record in store.glob("daskseis_job/*/done/*"):
        if record.name.isdigit():
            found[record.name] = record.stat().st_mtime_ns, record.stat().st_ino
    return found


@pytest.mark.slow
def test_eight_kills_give_the_uninterrupted_result_and_no_block_twice(line, tmp_path):
    """Scheduler, workers and client all die at once: mostly in mid-sweep, and now and then as they start."""
    grid = ["--x", "0:1000:2", "--z", "100:600:1"]
    out, env = tmp_path / "a.zarr", processes.environment(DASK_DASKSEIS__BLOCK_SIZE="96kB")
    command = sweep(line, out, *grid, "--workers", 2, "--dashboard", 0)
    chance, seen, start_up = random.Random(6), {}, 0.0
    for kill in range(8):
        before, start = len(seen), time.monotonic()
        with processes.started(command, env) as job:
            if kill % 4 == 3:
                time.sleep(chance.uniform(0, 0.8) * start_up)
            else:
                jobs.until(lambda: job.poll() is not None or len(records(out)) > before)  # noqa: B023
                start_up = min(start_up or np.inf, time.monotonic() - start)
                time.sleep(chance.uniform(0, 0.1))
            if kill == 0:
                sockets = [each for member in processes.family(job) for each in member.net_connections()]
                assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {
                    "127.0.0.1"
                }
            assert job.poll() is None
        now = records(out)
        assert seen.items() <= now.items()
        seen = now
        with pytest.raises(DaskseisError, match="unfinished"):
            ds.load(out)
    total = ds.cluster.status(out).blocks
    written = {path.parts[-3:]: path.stat().st_mtime_ns for path in out.glob("**/power/c/*/*/*")}
    last = processes.run(command, env)
    assert last.returncode == 0, last.stderr
    assert f"{len(seen)} of {total} blocks are done" in last.stderr
    kept = [
        path for path in out.glob("power/c/*/*/*") if written.get(path.parts[-3:]) == path.stat().st_mtime_ns
    ]
    assert 6 <= len(seen) == len(kept) < total
    assert processes.run(sweep(line, tmp_path / "whole.zarr", *grid), env).returncode == 0
    xr.testing.assert_identical(ds.load(out), ds.load(tmp_path / "whole.zarr"))
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "whole.csv").read_text()

"""Jobs on real scheduler and worker processes."""

import contextlib
import json
import os
import shutil
import time
import urllib.request
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_worker

import daskseis as ds
from daskseis import DaskseisError, modelling
from daskseis.cluster import estimate, status, store
from tests.browser import page  # noqa: F401
from tests.cluster import jobs, processes

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with (
        processes.scheduler(tmp_path_factory.mktemp("cluster")) as address,
        processes.worker(address),
        processes.worker(address),
    ):
        yield address


@pytest.fixture
def client(address):
    with Client(address) as client:
        jobs.until(lambda: len(client.nthreads()) == 2)
        yield client


@contextlib.contextmanager
def third_worker(client, **options):
    with processes.worker(client.scheduler.address, **options) as process:
        client.wait_for_workers(3)
        yield process


def sweep(line):
    clean = ds.bandpass(ds.open_survey(line, chunks={"shot": 1}), (5, 10, 90, 120))
    return ds.beam_power(clean, **jobs.GRID)


def virtual(line):
    return ds.virtual_sources(ds.open_survey(line, chunks={"shot": 2}), max_lag=0.2)


def cmp_stack(line):
    return ds.stack(ds.nmo(ds.cmp_gathers(ds.open_survey(line, chunks={"shot": 2}), bin_size=20), 4500))


def best(line):
    return ds.best_velocity(sweep(line))


@pytest.mark.parametrize("job", [sweep, best, virtual, cmp_stack])
def test_a_cluster_gives_what_threads_give(client, line, tmp_path, job):
    expected = job(line).compute(scheduler="threads")
    xr.testing.assert_identical(job(line).compute(), expected)
    with dask.config.set({"daskseis.block-size": 2**17}):
        result = job(line)
        assert any(len(lengths) > 1 for lengths in result.chunksizes.values())
        xr.testing.assert_identical(
            store(result, tmp_path / "a.zarr").compute(), result.compute(scheduler="threads")
        )


def test_workers_read_the_samples_under_meaningful_names(client, line, tmp_path, monkeypatch):
    from daskseis.io.samples import Chunk

    with dask.config.set({"daskseis.block-size": 2**17}):  # Small blocks, so that there is something to sum.
        result = ds.beam_power(ds.open_survey(line, chunks={"shot": 1}), **jobs.GRID)
    monkeypatch.delattr(Chunk, "read")
    store(result, tmp_path / "a.zarr")
    names = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert {"beam_power", "beam_power_sum", "store"} <= set(names)
    assert estimate(result).workers == 2
    jobs.until(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))


def test_persisted_inputs_and_peer_to_peer_rechunking(client, tmp_path):
    values = np.arange(144.0).reshape(12, 12)
    rows = xr.DataArray(da.from_array(values, (1, -1)), dims=("a", "b")).persist()
    np.testing.assert_array_equal(store(rows, tmp_path / "a.zarr"), values)
    np.testing.assert_array_equal(store(rows.sum("a"), tmp_path / "b.zarr"), values.sum(axis=0))
    columns = rows.copy(data=rows.data.rechunk((-1, 2), method="p2p"))
    np.testing.assert_array_equal(store(columns, tmp_path / "c.nc"), values)


def test_a_result_in_memory_is_saved_as_netcdf_beside_a_cluster(client, tmp_path):
    power = xr.DataArray([1.0, 4.0], coords={"x": [0, 10]}, name="power")
    ds.save(power, tmp_path / "power.nc")
    assert ds.load(tmp_path / "power.nc").values.tolist() == [1, 4]


def test_a_killed_worker_changes_nothing(client, line, log, tmp_path, monkeypatch):
    with dask.config.set({"daskseis.block-size": 2**15}):
        scan = sweep(line)
    monkeypatch.setattr("daskseis.cluster.sums._WORTH_SAVING", 0)
    monkeypatch.setattr("daskseis.cluster.sums._BYTES_PER_SECOND", np.inf)
    monkeypatch.setattr("daskseis.cluster.sums._IN_THE_GRAPH", 0)
    with third_worker(client) as doomed, ThreadPoolExecutor(1) as pool:
        # It dies in the middle of a task, holding sums and inputs that no other worker has.
        log.flag("trap", doomed.pid)
        running = pool.submit(store, jobs.logged(scan, log, dim="x"), tmp_path / "a.zarr")
        try:
            jobs.until((log.folder / f"trapped {doomed.pid}").exists)
            assert not running.done()
        finally:
            processes.kill(doomed)
        stored = running.result()
    assert json.loads((tmp_path / "a.zarr/daskseis_job/progress.json").read_text())["lost"] == 1
    xr.testing.assert_identical(stored.compute(), scan.compute(scheduler="threads"))


def test_a_job_begun_on_threads_is_finished_on_a_cluster(address, log, tmp_path):
    result = jobs.logged(jobs.ramp(), log)
    log.flag("fail", "4")
    with dask.config.set(scheduler="synchronous"), pytest.raises(RuntimeError):
        store(result, tmp_path / "a.zarr")
    done = status(tmp_path / "a.zarr").blocks_done
    log.flag("fail", "4", on=False)
    log.clear()
    with Client(address):
        np.testing.assert_array_equal(store(result, tmp_path / "a.zarr"), np.arange(24))
    assert log.calls().total() == 6 - done < 6


def test_a_full_disk_under_a_worker_gives_one_message(client, log, tmp_path):
    result = jobs.logged(jobs.ramp(), log)
    log.flag("fill", "3")
    with pytest.raises(DaskseisError, match="no room on the disk"):
        store(result, tmp_path / "a.zarr")
    log.flag("fill", "3", on=False)
    np.testing.assert_array_equal(store(result, tmp_path / "a.zarr"), np.arange(24))


@contextlib.contextmanager
def on_one_worker(client, change, undo):
    one = list(client.nthreads())[:1]
    client.run(change, workers=one)
    try:
        yield one[0]
    finally:
        client.run(undo, workers=one)


def version(text):
    return lambda: setattr(__import__("daskseis"), "__version__", text)


def hide(name):
    def change():
        os.path.real_exists = os.path.exists
        os.path.exists = lambda path: name not in str(path) and os.path.real_exists(path)

    return change, lambda: setattr(os.path, "exists", os.path.real_exists)


def _tell_worker(block, log):
    log(get_worker().address)
    return block


@pytest.mark.parametrize("fault", ["version", "line.sgy", "input.zarr", "out.zarr"])
def test_an_unfit_worker_is_left_out_with_a_warning(client, line, log, tmp_path, fault):
    survey = ds.open_survey(shutil.copy(line, tmp_path), chunks=1)
    if fault == "input.zarr":
        ds.save(survey, tmp_path / fault)
        survey = ds.load(tmp_path / fault)
    told = survey.copy(data=survey.data.map_blocks(_tell_worker, log, meta=survey.data._meta))
    change = (version("0.0.1"), version(ds.__version__)) if fault == "version" else hide(fault)
    why = "has daskseis 0.0.1" if fault == "version" else f"cannot use .*{fault}.*not found"
    with (
        on_one_worker(client, *change) as worker,
        pytest.warns(ds.DaskseisWarning, match=f"the worker at {worker} is left out.*{why}"),
    ):
        stored = store(told, tmp_path / "out.zarr")
    assert log.calls() == {other: 8 for other in client.nthreads() if other != worker}
    np.testing.assert_array_equal(stored, ds.open_survey(line))


def test_a_job_that_no_worker_can_do_is_refused(client, line, tmp_path):
    change, undo = hide("line.sgy")
    client.run(change)
    try:
        with pytest.raises(DaskseisError, match=r"no worker is fit.*line\.sgy"):
            store(ds.open_survey(line), tmp_path / "a.zarr")
    finally:
        client.run(undo)
    assert not (tmp_path / "a.zarr").exists()


def test_retries_and_resources_reach_the_scheduler(client, log, tmp_path):
    async def equip(dask_worker):
        await dask_worker.set_resources(BIG=1)

    big = next(iter(client.nthreads()))
    client.run(equip, workers=[big])
    ramp = jobs.logged(jobs.ramp(), log)
    with dask.annotate(resources={"BIG": 1}):
        ramp = ramp.copy(data=ramp.data.map_blocks(_tell_worker, log, meta=ramp.data._meta))
    log.flag("stale", "3")
    with warnings.catch_warnings(action="error", category=ds.DaskseisWarning):  # Dask retries, by itself.
        np.testing.assert_array_equal(store(ramp, tmp_path / "a.zarr"), np.arange(24))
    assert log.calls()[big] == 6


def test_dask_sees_the_whole_job_and_two_jobs_take_turns(client, log, tmp_path):
    def queued():
        return client.run_on_scheduler(
            lambda dask_scheduler: sum("store" in str(k) for k in dask_scheduler.tasks)
        )

    def order():
        return [label[0] for label in (log.folder / "calls").read_text().split()]

    gate = [f"a{n}" for n in range(60)]
    with ThreadPoolExecutor(2) as pool:
        try:
            for label in gate:
                log.flag("wait", label)
            older = pool.submit(store, jobs.logged(jobs.ramp(60), log, "a"), tmp_path / "a.zarr")
            jobs.until(lambda: queued() == 60)
            newer = pool.submit(store, jobs.logged(jobs.ramp(60, 2), log, "b"), tmp_path / "b.zarr")
            jobs.until(lambda: queued() == 120)
        finally:
            for label in gate:
                log.flag("wait", label, on=False)
        older.result(), newer.result()
    assert 15 <= order()[:60].count("b") <= 45


def test_the_page_follows_a_live_sweep(client, log, tmp_path, page):  # noqa: F811
    name = "<img src=x onerror=document.title=1> & $1.zarr" if os.name == "posix" else "a & b.zarr"
    empty = modelling.acquisition(
        source_x=[0, 500, 1000], receiver_x=range(0, 1001, 10), dt=0.002, duration=0.6
    )
    survey = modelling.diffractions(empty, **jobs.TARGETS, amplitude=[0.8, 1], velocity=4500, wavelet=40)
    scan = ds.beam_power(survey, **jobs.GRID).chunk({"velocity": -1, "x": 51, "z": -1})
    scan = jobs.logged(scan, log, dim="x").assign_attrs(history="<script>document.title=2</script>")
    grey = """(share) => {
        const canvas = document.querySelector("section .map canvas");
        const pixel = canvas.getContext("2d").getImageData(share * canvas.width, 400, 1, 1);
        return pixel.data.join() == "217,221,228,255";
    }"""
    log.flag("wait", "1")
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(store, scan, tmp_path / name)
        try:
            page.goto(
                jobs.until(lambda: jobs.blocks_done(tmp_path / name) and status(tmp_path / name).dashboard)
            )
            card = page.locator("section").first
            card.locator(".blocks", has_text="1 of 2").wait_for()
            card.locator(".left", has_text="s").wait_for()
            assert card.locator(".name").text_content() == name
            assert card.locator(".state").text_content() == "running"
            assert card.locator(".rate").text_content().endswith("tasks/s")
            assert card.locator(".peaks tbody tr").first.locator("td").all_text_contents()[:4] == [
                "1",
                "300",
                "250",
                "4500",
            ]
            assert [page.evaluate(grey, share) for share in (0.3, 0.8)] == [False, True]
            assert card.locator(".curve").is_visible()
            assert card.locator(".crew meter").count() == 2
        finally:
            log.flag("wait", "1", on=False)
        running.result()
    card.locator(".state", has_text="finished").wait_for()
    assert card.locator(".peaks tbody tr").first.locator("td").all_text_contents()[:4] == [
        "1",
        "720",
        "420",
        "4500",
    ]
    assert not page.evaluate(grey, 0.8)
    assert card.locator(".history").text_content() == scan.attrs["history"]
    assert (page.title(), page.locator("main img, main script").count(), page.errors) == ("daskseis", 0, [])


def test_workers_that_pause_for_good_stop_the_job(tmp_path, monkeypatch):
    monkeypatch.setattr("daskseis.cluster.workers._PATIENCE", 1.0)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.worker.memory.pause": 0.001}),
        Client(n_workers=1, threads_per_worker=1, memory_limit="2GB", **loopback) as client,
    ):
        jobs.until(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.running)))
        with pytest.raises(DaskseisError, match="paused for lack of memory"):
            store(xr.DataArray(da.ones(4, chunks=1)), tmp_path / "a.zarr")


def _nap(block, log):
    log("nap")
    time.sleep(0.1)
    return block


def test_an_adaptive_cluster_grows_from_nothing_and_shrinks(tmp_path, log):
    """The page and the status are there before the first worker."""
    path, ramp = tmp_path / "a.zarr", jobs.ramp(40)
    napping = ramp.copy(data=ramp.data.map_blocks(_nap, log, meta=ramp.data._meta))
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.adaptive.target-duration": "100ms"}),
        LocalCluster(
            n_workers=0, threads_per_worker=1, processes=False, protocol="tcp", **loopback
        ) as cluster,
        Client(cluster),
        ThreadPoolExecutor(1) as pool,
    ):
        log.flag("wait", "nap")
        running = pool.submit(store, napping, path)
        try:
            now = jobs.until(lambda: path.exists() and status(path).state == "waiting" and status(path))
            assert (now.threads, now.time_left) == (0, None)
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            jobs.until(lambda: json.load(direct.open(f"{now.dashboard}.json"))["jobs"])
            cluster.adapt(minimum=0, maximum=3, interval="200ms")
            jobs.until(lambda: status(path).threads == 3)
        finally:
            log.flag("wait", "nap", on=False)
            cluster.adapt(minimum=0, maximum=3, interval="200ms")
        running.result()
        jobs.until(lambda: not cluster.workers)
    np.testing.assert_array_equal(ds.load(path), np.arange(160))

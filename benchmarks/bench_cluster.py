"""Sweeps on a cluster.

A scheduler and worker processes run on loopback; each worker has one thread and a limit of 512 MiB. They
sweep a SEG-Y file of 1,100 shots x 1,000 receivers x 1,000 samples with `cluster.store`: 16 velocities on a
200 x 100 grid. Each run has a new cluster whose kernels are already compiled, and the file is in the system's
cache. Peak memory is the highest resident size of any worker. Threads use the same blocks as the workers.
The fine grid is 32 velocities on 500 x 250 points, for the first 64 shots. Times are the better of two turns;
the whole file is swept only once on workers and once on threads.

The large job is 10,000 shots x 1,000 receivers x 1,000 samples, 200 velocities and a 1,000 x 500 grid. It is
built and planned, and a few of its tasks are timed, but it is not run. The cost of a task to the scheduler is
the CPU time of the scheduler and the client together, on a sweep cut into tiny tasks. The number of threads
that would keep the scheduler fully busy is the mean task time over that cost: an estimate, which leaves out
the network and the storage.
"""

import contextlib
import os
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import dask
import numpy as np
import psutil

import daskseis as ds
from benchmarks.harness import Row, cores, figure
from daskseis.cluster import connection
from daskseis.graphs import blocks

SHOTS, LIMIT, TURNS = 1100, 2**29, 2
GRID = {"velocity": np.linspace(4150, 4900, 16), "x": np.arange(0, 2000, 10), "z": np.arange(100, 1100, 10)}
FINE = {"velocity": np.linspace(4100, 4875, 32), "x": np.arange(0, 2000, 4), "z": np.arange(100, 1100, 4)}
FINE_SHOTS = 64


def modelled(shots):
    positions = {"source_x": np.linspace(0, 2000, shots), "receiver_x": np.linspace(0, 2000, 1000)}
    empty = ds.modelling.acquisition(**positions, dt=0.001, duration=0.999)
    return ds.modelling.diffractions(empty, x=900, z=500, velocity=4500, wavelet=40)


def sweep(path, shots, grid=GRID):
    """Seconds to store the sweep of the first `shots` shots, which must find the scatterer."""
    survey = ds.open_survey(path)[:shots]
    start = time.perf_counter()
    out = path.with_suffix(".zarr")
    scan = ds.cluster.store(ds.beam_power(survey, **grid), out, overwrite=True, progress=False)
    seconds = time.perf_counter() - start
    best = ds.cluster.status(out).targets[0]
    assert shots < 100 or (best["x"], best["z"], best["velocity"]) == (900, 500, 4500), best
    assert scan.shape == tuple(map(len, grid.values()))
    return seconds


def peak_memory():
    status = Path("/proc/self/status")
    if not status.exists():
        return psutil.Process().memory_info().rss
    return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])


@contextlib.contextmanager
def cluster(workers, path):
    with connection.local(workers, str(LIMIT), "0") as client:
        client.run(
            lambda: ds.beam_power(ds.open_survey(path)[:1, :50], **GRID).compute(scheduler="sync").shape
        )
        yield client


class Run(NamedTuple):
    seconds: float
    peak: int
    restarts: int
    block_size: int


def on_cluster(workers, path, shots, grid=GRID):
    with cluster(workers, path) as client:
        before = set(client.run(os.getpid).values())
        seconds = sweep(path, shots, grid)
        restarts = len(before - set(client.run(os.getpid).values()))
        return Run(seconds, max(client.run(peak_memory).values()), restarts, blocks.block_bytes())


def on_threads(block_size, *job):
    with cores(2), dask.config.set({"daskseis.block-size": block_size}):
        return sweep(*job)


def scheduler_cost(path):
    """CPU seconds of scheduler and client for each task."""
    with cluster(2, path) as client, dask.config.set({"daskseis.block-size": 2**17}):
        scan = ds.beam_power(ds.open_survey(path)[:12, :, 400:464], **GRID | {"x": GRID["x"][:120]})
        start = time.process_time()
        ds.cluster.store(scan, path.with_suffix(".zarr"), overwrite=True, progress=False)
        spent = time.process_time() - start
        prefixes = client.run_on_scheduler(
            lambda dask_scheduler: [
                each.state_counts["memory"] for each in dask_scheduler.task_prefixes.values()
            ]
        )
    return spent / sum(prefixes)


def large_job(cost):
    survey = modelled(10_000)
    start = time.perf_counter()
    scan = ds.beam_power(
        survey, velocity=np.linspace(3000, 6000, 200), x=np.arange(1000) * 2, z=np.arange(500) * 2
    )
    yield figure("building the large job", time.perf_counter() - start, " s")
    start = time.perf_counter()
    with cores(1):
        found = ds.cluster.estimate(scan)
    detail = f"{found.tasks:,} tasks in {found.blocks} blocks, {found.seconds / 3600:.0f} core-hours"
    yield Row("planning and estimating all of it", f"{time.perf_counter() - start:.0f} s ({detail})")
    beam, mean = found.task_seconds["beam_power"], found.seconds / found.tasks
    yield Row("one beam task of the large job", f"{beam:.2g} s")
    yield Row("scheduler and client CPU for each task", f"{1000 * cost:.2g} ms")
    limit = f"about {float(f'{mean / cost:.2g}'):,.0f} (mean task {mean:.2g} s)"
    yield Row("threads at which the scheduler limits the large job (estimate)", limit)


def run():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "survey.sgy"
        ds.write_segy(modelled(SHOTS), path)
        sweep(path, 2)

        long, short, fine, fine_threads = on_cluster(2, path, SHOTS), [], [], []
        for _ in range(TURNS):
            short.append(on_cluster(2, path, SHOTS // 10))
            fine.append(on_cluster(2, path, FINE_SHOTS, FINE).seconds)
            fine_threads.append(on_threads(long.block_size, path, FINE_SHOTS, FINE))

        size, restarts = SHOTS * 1000 * 1000 * 4, long.restarts
        yield figure(
            "survey over the two workers' total memory limit", size / (2 * LIMIT), detail=f"{size / 1e9} GB"
        )
        yield Row("worker restarts in its sweep", str(restarts))
        many, few = (min(each.seconds for each in runs) for runs in ([long], short))
        yield figure("ten times the shots: time", many / few, detail=f"{many:.1f} s, {few:.1f} s")
        high, low = (max(each.peak for each in runs) / 2**20 for runs in ([long], short))
        detail = f"{high:.0f} MiB, {low:.0f} MiB"
        yield figure("ten times the shots: peak worker memory", high / low, detail=detail)
        detail = f"{min(fine):.1f} s against {min(fine_threads):.1f} s"
        yield figure(
            "two workers' rate over two threads', fine grid", min(fine_threads) / min(fine), detail=detail
        )
        threaded = on_threads(long.block_size, path, SHOTS, GRID)
        detail = f"{many:.1f} s against {threaded:.1f} s"
        yield figure("the same on the coarse grid, with tasks of 0.1 s", threaded / many, detail=detail)

        turns = [[on_cluster(workers, path, SHOTS // 5).seconds for workers in (1, 2)] for _ in range(TURNS)]
        one, two = np.min(turns, axis=0)
        yield figure("two workers over one", one / two, detail=f"{two:.1f} s against {one:.1f} s")
        cost = scheduler_cost(path)
    yield from large_job(cost)

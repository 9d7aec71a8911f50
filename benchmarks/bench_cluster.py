"""Sweeps on a cluster.

A scheduler and two worker processes run on loopback; each worker has one thread and a limit of 512 MiB, and
has compiled its kernels. With `cluster.store` they sweep a SEG-Y file of 32 shots x 1,000 receivers x 1,000
samples on the fine grid: 32 velocities on 500 x 250 points. Threads use the same blocks. Times are the better
of two turns.

The large job is 10,000 shots x 1,000 receivers x 1,000 samples, 200 velocities and a 1,000 x 500 grid. It is
planned up to the moment when its graph would leave for the scheduler, and the start of a task is timed, but
it is not run. Each of its tasks saves its sum, so a kill loses one task for each thread. The cost of a task
to the scheduler is the CPU time of the scheduler and the client together, on a sweep cut into tiny tasks. The
number of threads that would keep the scheduler fully busy is the mean task time over that cost: an estimate,
which leaves out the network and the storage.
"""

import contextlib
import pickle
import tempfile
import time
from pathlib import Path
from unittest import mock

import dask
import numpy as np

import daskseis as ds
from benchmarks.harness import Row, cores, figure
from daskseis.cluster import connection
from daskseis.graphs import blocks

LIMIT, TURNS = 2**29, 2
COARSE = {"velocity": np.linspace(4150, 4900, 16), "x": np.arange(0, 2000, 20), "z": np.arange(100, 1100, 20)}
FINE = {"velocity": np.linspace(4100, 4875, 32), "x": np.arange(0, 2000, 4), "z": np.arange(100, 1100, 4)}
LARGE = {"velocity": np.linspace(3000, 6000, 200), "x": np.arange(1000) * 2, "z": np.arange(500) * 2}


def modelled(shots):
    positions = {"source_x": np.linspace(0, 2000, shots), "receiver_x": np.linspace(0, 2000, 1000)}
    empty = ds.modelling.acquisition(**positions, dt=0.001, duration=0.999)
    return ds.modelling.diffractions(empty, x=900, z=500, velocity=4500, wavelet=40)


def sweep(path, grid, shots=None):
    """Seconds to store a sweep of the first `shots` shots."""
    survey, start = ds.open_survey(path)[:shots], time.perf_counter()
    ds.cluster.store(ds.beam_power(survey, **grid), path.with_suffix(".zarr"), overwrite=True, progress=False)
    return time.perf_counter() - start


@contextlib.contextmanager
def cluster(path):
    with connection.local(2, str(LIMIT), "0") as client:
        client.run(
            lambda: ds.beam_power(ds.open_survey(path)[:1, :50], **COARSE).compute(scheduler="sync").shape
        )
        yield client


def scheduler_cost(client, path):
    """CPU seconds of scheduler and client for each task."""

    def ended(dask_scheduler):
        return sum(each.state_counts["memory"] for each in dask_scheduler.task_prefixes.values())

    with mock.patch("daskseis.beamforming.tasks._LONGEST_CALL", 0.004):
        scan = ds.beam_power(
            ds.open_survey(path, chunks={"shot": 1, "receiver": 125})[..., 400:464],
            **COARSE | {"x": FINE["x"]},
        )
    before, start = client.run_on_scheduler(ended), time.process_time()
    ds.cluster.store(scan[:, ::50], path.with_suffix(".zarr"), overwrite=True, progress=False)
    return (time.process_time() - start) / (client.run_on_scheduler(ended) - before)


class Planned(BaseException):
    pass


def large_job(client, folder, cost):
    def submit(graph, *_, **__):
        raise Planned(len(pickle.dumps(graph)))

    with dask.config.set({"daskseis.block-size": "32MiB"}):
        survey, start = modelled(10_000), time.perf_counter()
        scan = ds.beam_power(survey, **LARGE)
        try:
            with mock.patch.object(client, "get", submit):
                ds.cluster.store(scan, folder / "large.zarr", progress=False)
        except Planned as planned:
            yield figure("planning the large job", time.perf_counter() - start, " s")
            yield figure("its whole graph", planned.args[0] / 1e6, " MB")
    with cores(1):
        found = ds.cluster.estimate(scan)
    yield Row("its size", f"{found.tasks:,} tasks, {found.seconds / 3600:.0f} core-hours")
    yield figure("the most that a kill loses for each thread", found.task_seconds["beam_power"], " s")
    yield figure("scheduler and client CPU for each task", 1000 * cost, " ms")
    mean = found.seconds / found.tasks
    limit = f"about {float(f'{mean / cost:.2g}'):,.0f} (mean task {mean:.2g} s)"
    yield Row("threads at which the scheduler limits the large job (estimate)", limit)


def run():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "survey.sgy"
        ds.write_segy(modelled(32), path)
        sweep(path, COARSE, 1)
        with cluster(path) as client, dask.config.set({"daskseis.block-size": blocks.block_bytes()}):
            turns = []
            for _ in range(TURNS):
                on_workers = sweep(path, FINE)
                best = ds.cluster.status(path.with_suffix(".zarr")).targets[0]
                assert (best["x"], best["z"], best["velocity"]) == (900, 500, 4500), best
                with cores(2):
                    turns.append((on_workers, sweep(path, FINE)))
            workers, threads = np.min(turns, axis=0)
            detail = f"{workers:.1f} s against {threads:.1f} s"
            yield figure("two workers' rate over two threads', fine grid", threads / workers, detail=detail)
            yield from large_job(client, Path(folder), scheduler_cost(client, path))

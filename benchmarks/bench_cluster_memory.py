"""A survey larger than the cluster's memory.

Two worker processes, each with one thread and a limit of 512 MiB, sweep a SEG-Y file of 1,100 shots x 1,000
receivers x 1,000 samples: 16 velocities on a 100 x 50 grid. They sweep a tenth of it first. Peak memory is
the highest resident size of any worker.
"""

import os
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np

import daskseis as ds
from benchmarks.bench_cluster import COARSE, LIMIT, cluster, modelled, sweep
from benchmarks.harness import Row, figure, peak_bytes

SHOTS = 1100


def run():
    shot = modelled(1).compute()
    samples = da.broadcast_to(shot.values, (SHOTS, *shot.shape[1:]), chunks=(4, *shot.shape[1:]))
    survey = ds.from_arrays(
        samples, dt=0.001, source_x=np.arange(SHOTS), receiver_x=shot["receiver_x"].values[0]
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "survey.sgy"
        ds.write_segy(survey, path)
        with cluster(path) as client:
            before = set(client.run(os.getpid).values())
            (few, low), (many, high) = (
                (sweep(path, COARSE, shots), max(client.run(peak_bytes).values()) / 2**20)
                for shots in (SHOTS // 10, SHOTS)
            )
            restarts = len(before - set(client.run(os.getpid).values()))
    size = survey.nbytes
    yield figure(
        "survey over the two workers' total memory limit", size / (2 * LIMIT), detail=f"{size / 1e9} GB"
    )
    yield Row("worker restarts in its sweep", str(restarts))
    yield figure("ten times the shots: time", many / few, detail=f"{many:.1f} s, {few:.1f} s")
    yield figure(
        "ten times the shots: peak worker memory", high / low, detail=f"{high:.0f} MiB, {low:.0f} MiB"
    )

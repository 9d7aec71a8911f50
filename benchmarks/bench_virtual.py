"""Virtual sources.

All pairs of 300 receivers, summed over 150 shots of 1,000 random samples, with every positive lag kept, on
one core. ObsPy's `correlate` is timed on 3,000 of the 13.5 million trace pairs, and scaled up. Memory is
the peak resident size of a fresh process that makes the lazy survey and computes the whole result, which is
itself 360 MB. The scaling rows use 100 receivers and 500 samples.
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask.array as da
import numpy as np

import daskseis as ds
from benchmarks.harness import Row, best_times, cores, figure

SIZE, DT, SAMPLED_PAIRS = (150, 300, 1000), 0.001, 3000


def walkaway(data):
    shots, receivers, _ = data.shape
    return ds.from_arrays(
        data, dt=DT, source_x=-10.0 * np.arange(shots), receiver_x=0, receiver_z=6.0 * np.arange(receivers)
    )


def peak_bytes():
    # On Linux, getrusage would report the parent's peak, which a child inherits.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def lazy_run(shape):
    """Seconds and peak bytes."""
    data = da.random.default_rng(0).random(shape, np.float32, chunks=(10, -1, -1))
    with cores(1):
        ds.virtual_sources(walkaway(data[:2, :2]), max_lag=DT).compute()
        start = time.perf_counter()
        ds.virtual_sources(walkaway(data), max_lag=(shape[2] - 1) * DT).compute()
    return time.perf_counter() - start, peak_bytes()


def in_fresh_process(shape):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(lazy_run, shape).result()


def run():
    from obspy.signal.cross_correlation import correlate

    shots, receivers, samples = SIZE
    data = np.random.default_rng(0).standard_normal(SIZE, np.float32)
    survey = walkaway(data)
    picks = np.random.default_rng(1).integers((shots, receivers, receivers), size=(SAMPLED_PAIRS, 3))

    def pairwise(pairs=picks):
        total = np.zeros(samples)
        for s, a, b in pairs:
            total += correlate(data[s, b], data[s, a], samples - 1, demean=False, normalize=None)[
                samples - 1 :
            ]
        return total

    def ours(**options):
        return ds.virtual_sources(survey, max_lag=(samples - 1) * DT, **options)

    with cores(1):
        expected = pairwise([(s, 7, 200) for s in range(shots)])
        difference = float(np.abs(ours(sources=8).values[0, 200] - expected).max() / np.abs(expected).max())
        fast, sampled = best_times(ours, pairwise, repeats=2)
        (gated,) = best_times(lambda: ours(gate="direct"), repeats=1)
    slow = sampled * shots * receivers**2 / SAMPLED_PAIRS
    yield figure("speed over ObsPy, pair by pair", slow / fast, detail=f"{fast:.1f} s against {slow:,.0f} s")
    yield figure("difference from ObsPy, over the peak", difference, "")
    yield Row("with automatic picks and the direct-wave gate", f"{gated:.1f} s")
    yield figure("peak memory", in_fresh_process(SIZE)[1] / 1e9, " GB")
    few, many = (in_fresh_process((count, 100, 500)) for count in (150, 1500))
    yield figure("time, 1,500 shots over 150", many[0] / few[0], detail=f"{many[0]:.1f} s")
    yield figure("peak memory, 1,500 shots over 150", many[1] / few[1], detail=f"{many[1] / 1e6:.0f} MB")

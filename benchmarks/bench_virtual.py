"""Virtual sources.

All pairs of 300 receivers, summed over 150 shots of 1,000 random samples, with every positive lag kept, on
one core. The peer is three lines in single precision: `rfft`, one BLAS matrix product for each frequency, and
`irfft`, with NumPy's transforms and again with SciPy's faster ones. A gate makes the two sides of a pair
differ, which doubles our products. Memory is the peak resident size of a fresh process that makes the lazy
survey and computes the whole result, which is itself 360 MB. The scaling rows use 100 receivers and 500
samples.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import dask.array as da
import numpy as np
import scipy.fft

import daskseis as ds
from benchmarks.harness import Row, best_times, cores, figure, peak_bytes

SIZE, DT = (150, 300, 1000), 0.001


def walkaway(data):
    shots, receivers, _ = data.shape
    return ds.from_arrays(
        data, dt=DT, source_x=-10.0 * np.arange(shots), receiver_x=0, receiver_z=6.0 * np.arange(receivers)
    )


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


def three_lines(data, fft):
    samples = data.shape[-1]
    spectra = np.ascontiguousarray(fft.rfft(data, 2 * samples).transpose(2, 0, 1))
    products = spectra.conj().transpose(0, 2, 1) @ spectra
    return fft.irfft(products.transpose(1, 2, 0))[..., :samples]


def run():
    data = np.random.default_rng(0).standard_normal(SIZE, np.float32)
    survey = walkaway(data)

    def ours(**options):
        return ds.virtual_sources(survey, max_lag=(SIZE[2] - 1) * DT, **options).values

    with cores(1):
        fast, *slow = best_times(
            ours, lambda: three_lines(data, np.fft), lambda: three_lines(data, scipy.fft), repeats=2
        )
        (gated,) = best_times(lambda: ours(gate="direct"), repeats=1)
        expected = three_lines(np.float64(data[:, ::15]), scipy.fft)
        difference = np.abs(ours()[::15, ::15] - expected).max() / np.abs(expected).max()
    for name, taken in zip(("NumPy", "SciPy"), slow, strict=True):
        yield figure(
            f"speed over the {name} lines", taken / fast, detail=f"{fast:.2f} s against {taken:.2f} s"
        )
    yield figure("difference from them in double precision, over the peak", difference, "")
    yield Row("with automatic picks and the direct-wave gate", f"{gated:.1f} s")
    yield figure("peak memory", in_fresh_process(SIZE)[1] / 1e9, " GB")
    few, many = (in_fresh_process((count, 100, 500)) for count in (150, 1500))
    yield figure("time, 1,500 shots over 150", many[0] / few[0], detail=f"{many[0]:.1f} s")
    yield figure("peak memory, 1,500 shots over 150", many[1] / few[1], detail=f"{many[1] / 1e6:.0f} MB")

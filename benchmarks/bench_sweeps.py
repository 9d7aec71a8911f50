"""Sweeps of many shots.

120 shots 10 m apart into 300 unevenly spaced receivers, 1,000 samples at 1 ms, on a 300 x 300 grid of 4 m
cells at 16 velocities from 4,000 to 5,000 m/s. Five bodies lie from 90 to 900 m deep, and the wavelet is a
50 Hz Ricker. Fast means `beam_power(..., max_error=0.02)` with the default measure, on one core, on a survey
in memory. PyLops is as under "Diffraction beams": its time for one shot and velocity, times their number.
Errors are in the beam's amplitude, as a share of the direct sum's peak. Memory is the peak of a whole process
that opens a SEG-Y file and sweeps it. Compiling is the CPU time that `daskseis sweep` takes with an empty
cache, less that of a second run. The body at 90 m lies midway between two cells, either of which may win.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from numba.core.codegen import get_host_cpu_features

import daskseis as ds
from benchmarks.harness import Row, best_times, cores, figure, peak_bytes

AXIS = np.arange(300) * 4.0
RECEIVERS = np.sort(np.random.default_rng(0).uniform(0, 1200, 300))
SPEEDS = np.linspace(4000, 5000, 16)
BODIES = {"x": [300, 840, 640, 240, 920], "z": [90, 240, 400, 640, 900]}
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "", "OPENBLAS_CORETYPE": "Haswell"}


def line():
    empty = ds.modelling.acquisition(
        source_x=np.arange(5, 1200, 10), receiver_x=RECEIVERS, dt=0.001, duration=1
    )
    empty = empty.isel(time=slice(1000))
    return ds.modelling.diffractions(empty, **BODIES, velocity=SPEEDS[8], wavelet=50).compute()


def sweep(survey, max_error=0.02):
    return lambda: ds.beam_power(survey, velocity=SPEEDS, x=AXIS, z=AXIS, max_error=max_error).compute()


def error(fast, direct):
    return 100 * float(np.abs(np.sqrt(fast) - np.sqrt(direct)).max() / np.sqrt(direct.max()))


def alone(path, max_error, out=None, settings=None):
    """Seconds and bytes of a sweep in a process of its own."""
    command = [sys.executable, "-m", __spec__.name, path, str(max_error), *([out] if out else [])]
    return json.loads(subprocess.check_output(command, env=os.environ | (settings or {})))


def compiling(path, folder, *options):
    """The same cache serves each call, so this is the time for what earlier calls did not need."""
    taken = []
    for _ in range(2):
        out = Path(tempfile.mkdtemp(dir=folder)) / "scan.zarr"
        command = ["sweep", path, "--velocity", "4000:5000:50", "--out", out, *options]
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        settings = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
        subprocess.run(
            [sys.executable, "-m", "daskseis", *command], env=settings, check=True, capture_output=True
        )
        taken.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
    return taken[0] - taken[1]


def run():
    from benchmarks.bench_beams import pylops  # Here, so that it is no part of the other processes' memory.

    survey = line()
    quarter, tenth = (survey.isel(shot=slice(None, None, step)).copy() for step in (4, 10))
    noise = np.random.default_rng(0).standard_normal(survey.shape, np.float32)
    noise = ds.bandpass(survey.copy(data=noise), (8, 15, 100, 140))
    noisy = survey.copy(data=survey.values + noise.values * (3 / noise.values.std()))
    with cores(1):
        (peer,) = best_times(pylops(survey), repeats=10)
        fast, fewer, few, few_direct, rough = best_times(
            sweep(survey), sweep(quarter), sweep(tenth), sweep(tenth, None), sweep(noisy), repeats=2
        )
        scan = sweep(survey)()

    def over_pylops(what, seconds, shots=120):
        return figure(f"{what}, over PyLops", shots * SPEEDS.size * peer / seconds, detail=f"{seconds:.2f} s")

    with tempfile.TemporaryDirectory() as folder:
        path, small, out = f"{folder}/line.sgy", f"{folder}/small.sgy", f"{folder}/direct.npy"
        ds.write_segy(survey, path)
        direct_time, direct_bytes = alone(path, 0, out)
        file_time, fast_bytes = alone(path, 0.02)
        yield over_pylops("direct sum, from the file", direct_time)
        yield over_pylops("fast", fast)
        yield over_pylops("fast, from the file", file_time)
        yield over_pylops("fast, with noise in the band three times as strong as a body", rough)
        if "+avx512f" in get_host_cpu_features():
            yield over_pylops("fast, from the file, without AVX-512", alone(path, 0.02, settings=AVX2)[0])
        yield over_pylops("12 shots, direct sum", few_direct, 12)
        yield over_pylops("12 shots, fast", few, 12)
        yield figure("fast, time for 120 shots over 30", fast / fewer)
        detail = f"{fast_bytes / 1e6:.0f} against {direct_bytes / 1e6:.0f} MB"
        yield figure("memory, fast over direct", fast_bytes / direct_bytes, detail=detail)

        direct = xr.DataArray(np.load(out), scan.coords, scan.dims, attrs=scan.attrs)
        yield figure("greatest error", error(scan, direct), "%")
        ours, theirs = (
            {*map(tuple, ds.detect(each)[["x", "z", "velocity"]].values)} for each in (scan, direct)
        )
        yield Row(
            "targets: direct, fast, and in the same cell", f"{len(theirs)}, {len(ours)}, {len(ours & theirs)}"
        )

        ds.write_segy(tenth.isel(shot=slice(None, None, 2)), small)
        grid = "--x", "0:1200:6", "--z", "0:900:6"
        yield figure("compiling, first sweep", compiling(small, folder, *grid), " s")
        yield figure("more with `--max-error`", compiling(small, folder, *grid, "--max-error", "0.02"), " s")


if __name__ == "__main__":
    opened, bound = ds.open_survey(sys.argv[1]), float(sys.argv[2])
    with cores(1):
        sweep(opened.isel(shot=slice(4)), bound)()  # To compile.
        start = time.perf_counter()
        power = sweep(opened, bound)()
        print(json.dumps([time.perf_counter() - start, peak_bytes()]))
    if sys.argv[3:]:
        np.save(sys.argv[3], power.values)

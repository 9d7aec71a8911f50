"""CRS stack and stereotomography.

`daskseis tomography FILE --v0 2000` runs on two threads, in a process of its own: from SEG-Y
through the CRS stack, picks and inversion to image gathers, a depth image and the picture. The first run
starts with an empty Numba cache, so it includes all compiling. Both lines lie on a linear gradient and have
white noise at a power SNR of 0.25. The short one is the Seismic Unix gradient line where that is at hand,
and otherwise a line of the same shape. Memory is the peak resident size. There is no peer: no Python library
that we know of does either step.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import daskseis as ds
from benchmarks.harness import figure
from tests.tomography.experiments import with_noise
from tests.tomography.lines import gradient_reflector, line, rms_error

GRADIENT_LINE = Path(__file__).resolve().parents[2] / "shared" / "data" / "gradient-line" / "line.sgy"
SHORT, LONG = (1800, 0.15, 0.6), (1900, 0.03, 0.5)


def short_line():
    if GRADIENT_LINE.exists():
        return ds.open_survey(GRADIENT_LINE).compute()
    events = [gradient_reflector(*each, SHORT) for each in ((300, 0), (525, 0.075), (950, 0), (1300, -0.03))]
    return line(*events, shots=40.0 * np.arange(72), offsets=np.arange(20, 961, 20.0), samples=400)


def long_line():
    horizons = zip((400, 800, 1400, 1900, 2500), (0, 0.03, -0.02, 0.05, 0), strict=True)
    events = [gradient_reflector(*each, LONG) for each in horizons]
    return line(*events, shots=50.0 * np.arange(80), offsets=100 + 25.0 * np.arange(96), samples=600)


def flow(path, out):
    """Seconds and peak bytes of the command."""
    settings = {"DASK_NUM_WORKERS": "2", "NUMBA_CACHE_DIR": str(path.with_name("numba"))}
    command = [sys.executable, "-m", "daskseis", "tomography", path, "--v0", "2000", "--out", out]
    start, peak = time.perf_counter(), 0
    with psutil.Popen(command, env=os.environ | settings, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
    if process.returncode:
        raise RuntimeError(f"daskseis tomography failed on {path.name}")
    return time.perf_counter() - start, peak


def error(path, medium, **region):
    velocity = ds.load(path).velocity
    return 100 * rms_error(velocity, medium[0] + medium[1] * velocity.x + medium[2] * velocity.z, **region)


def run():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ds.write_segy(with_noise(short_line(), 0.25), folder / "short.sgy")
        seconds, _ = flow(folder / "short.sgy", folder / "short.zarr")
        yield figure("72 shots x 48 channels x 400 samples, with compiling", seconds, " s")
        found = error(folder / "short.zarr", SHORT, x=slice(800, 2500), z=slice(100, 1000))
        yield figure("its RMS velocity error", found, "%")

        ds.write_segy(with_noise(long_line(), 0.25), folder / "long.sgy")
        seconds, peak = flow(folder / "long.sgy", folder / "long.zarr")
        yield figure("80 shots x 96 channels x 600 samples", seconds, " s")
        yield figure("its peak memory", peak / 1e9, " GB")
        found = error(folder / "long.zarr", LONG, x=slice(1500, 4000), z=slice(100, 2400))
        yield figure("its RMS velocity error", found, "%")

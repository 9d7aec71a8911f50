"""Small jobs, and a record of which of their tasks ran."""

import errno
import os
import time
from collections import Counter
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import daskseis as ds
from daskseis import modelling
from daskseis.graphs import blocks

TARGETS = {"x": [300, 720], "z": [250, 420]}
GRID = {"velocity": np.arange(4000, 5001, 250), "x": np.arange(0, 1001, 10), "z": np.arange(100, 601, 10)}
SWEEP = ["--velocity", "4000:5000:250", "--x", "0:1000:10", "--z", "100:600:10"]


def survey(shots=8, receivers=48):
    """Two scatterers at 4,500 m/s, in noise."""
    empty = modelling.acquisition(
        source_x=np.linspace(0, 1000, shots),
        receiver_x=np.linspace(0, 1000, receivers),
        dt=0.002,
        duration=0.6,
    )
    signal = modelling.diffractions(empty, **TARGETS, amplitude=[1, 0.7], velocity=4500, wavelet=40)
    return modelling.add_noise(signal, snr=1, seed=1)


class Log:
    """Counts calls by label, in any process, and makes those wait or fail for which a flag is set."""

    def __init__(self, folder):
        self.folder = Path(folder) / "log"
        self.folder.mkdir(exist_ok=True)

    def __dask_tokenize__(self):
        return str(self.folder)

    def flag(self, what, label, on=True):
        path = self.folder / f"{what} {label}"
        path.touch() if on else path.unlink()

    def __call__(self, label):
        # Dask chooses the order of blocks, so a job can also be stopped at a call: "#4" is the fourth.
        if any((self.folder / f"fail {name}").exists() for name in (label, f"#{self.calls().total() + 1}")):
            raise RuntimeError(f"{label} was told to fail")
        if (self.folder / f"fill {label}").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if (self.folder / f"broken {label}").exists():
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        if (self.folder / f"stale {label}").exists():
            self.flag("stale", label, on=False)
            raise OSError(errno.ESTALE, "Stale file handle")
        with (self.folder / "calls").open("a") as file:
            file.write(f"{label}\n")
        while (self.folder / f"wait {label}").exists():
            time.sleep(0.02)
        while (self.folder / f"trap {os.getpid()}").exists():
            self.flag("trapped", os.getpid())
            time.sleep(0.02)

    def calls(self):
        path = self.folder / "calls"
        return Counter(path.read_text().splitlines() if path.exists() else [])

    def clear(self):
        (self.folder / "calls").unlink(missing_ok=True)


def _through(block, log, label, axis, block_id=None):
    log(f"{label}{block_id[axis]}")
    return block


def logged(array, log, label="", dim=None):
    """The same values, whose chunks tell `log` their number along `dim` when they are computed."""
    axis = array.dims.index(dim) if dim else 0
    data = array.data.map_blocks(_through, log, label, axis, meta=array.data._meta, token=label or "logged")
    return array.copy(data=data)


def ramp(count=6, scale=1.0):
    """`count` blocks of known values."""
    values = scale * da.arange(count * 4, chunks=4, dtype=np.float32)
    return xr.DataArray(values, coords={"i": np.arange(count * 4)}, name="ramp", attrs={"units": "m"})


def _share(samples, x):
    return x * samples.sum()


def summed(log, inputs=12, tiles=10, length=100):
    """The graph of a sweep: every tile is a sum over every input."""
    ones = xr.DataArray(da.ones((inputs, length), chunks=(1, -1), dtype=np.float32), dims=("shot", "time"))
    x = xr.Variable("x", np.arange(4 * tiles, dtype=np.float32))
    shots = logged(ones, log, "read").variable
    data = blocks.sum_blocks(_share, ("x",), shots, x, over=("shot",), chunks={"x": 4}, name="beam")
    return xr.DataArray(data, dims="x")


def until(condition, seconds=120):
    """Wait for `condition()` to give something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return found


def blocks_done(path):
    """How many blocks of a job are stored; 0 before it has begun."""
    try:
        return ds.cluster.status(path).blocks_done
    except ds.DaskseisError:
        return 0

"""Write stores for later versions to open: ``python tests/released/write.py tests/released/VERSION.zip``."""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import daskseis as ds

SOURCES, RECEIVERS, TIME = np.array([100.0, 300.0]), np.arange(0, 400, 25.0), 0.002 * np.arange(130)
GRID = {"velocity": [2800, 3000, 3200], "x": np.arange(0, 401, 10), "z": np.arange(0, 401, 10)}
BODY = {"x": 200, "z": 150, "velocity": 3000}


def samples():
    """The body's echo, as a 40 Hz Ricker wavelet."""
    down, up = (np.hypot(each - BODY["x"], BODY["z"]) for each in (SOURCES[:, None], RECEIVERS))
    phase = (np.pi * 40 * (TIME - (down + up)[..., None] / BODY["velocity"])) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


if __name__ == "__main__":
    survey = ds.from_arrays(samples(), dt=TIME[1], source_x=SOURCES, receiver_x=RECEIVERS)
    with tempfile.TemporaryDirectory() as folder:
        for name in ("survey.zarr", "survey.nc"):
            ds.save(survey.assign_attrs(crew=("a", None)), Path(folder, name))
        ds.cluster.store(ds.beam_power(survey.chunk(), **GRID), Path(folder, "scan.zarr"))
        shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", folder)

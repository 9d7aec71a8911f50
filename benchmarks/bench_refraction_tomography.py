"""First-arrival tomography.

Both programs invert the picks that the publishers of three recorded data sets made, with the same errors, on
one core. Ours is `first_arrival_tomography` with its defaults. The peer is pyGIMLi's `TravelTimeManager`,
timed once with its mesh, which is coarser than ours to favour it: two secondary nodes, and one cell between
stations, growing with depth under a line. It stops at a chi-square of 1. Misfit is the RMS of picked less
predicted times. Errors are the published ones, or 1 ms where there are none.
"""

import contextlib
import io
import logging
import time
from pathlib import Path

import numpy as np
import pygimli as pg
from pygimli.physics import traveltime

from benchmarks.harness import Row, best_times, cores, figure
from benchmarks.published_picks import SETS
from daskseis.refraction.tomography.first_arrivals import first_arrival_tomography

DATA = Path(__file__).parents[1] / ".." / "shared" / "data"


def peer(model, holes):
    """pyGIMLi's RMS misfit on the picks of our result."""
    used = np.isfinite(model["picked"].values)
    ends = [
        np.column_stack(
            [model[f"{end}_{axis}"].broadcast_like(model["picked"]).values[used] for axis in ("along", "z")]
        )
        for end in ("source", "receiver")
    ]
    sensors, numbers = np.unique(np.vstack(ends).round(3) * (1, -1), axis=0, return_inverse=True)
    unit = 1e6 if holes else 1  # Radar times in milliseconds keep its velocities within its default limits.
    data = traveltime.DataContainerTT()
    numbers = np.array([data.createSensor(sensor) for sensor in sensors])[numbers]  # It merges close ones.
    data.resize(int(used.sum()))
    data["s"], data["g"] = numbers.reshape(2, -1)
    data["t"], data["err"] = (model[name].values[used] * unit for name in ("picked", "error"))
    data["valid"] = np.ones(data.size())
    manager = traveltime.TravelTimeManager()
    if holes:
        axes = [
            np.linspace(low, high, round((high - low) / (2 * model.cell)) + 1)
            for low, high in zip(sensors.min(0), sensors.max(0), strict=True)
        ]
        slowness = np.median(np.array(data["t"]) / np.linalg.norm(ends[0] - ends[1], axis=1))
        options = {"mesh": pg.createGrid(*axes), "useGradient": False, "startModel": slowness, "zWeight": 1.0}
    else:
        options = {
            "paraDX": 1,
            "paraMaxCellSize": (4 * model.cell) ** 2,
            "paraDepth": model.max_depth,
            "zWeight": 0.2,
            "vTop": 500,
            "vBottom": 5000,
        }
    manager.invert(data, secNodes=2, verbose=False, **options)
    return float(np.sqrt(np.mean((np.array(data["t"]) - np.array(manager.inv.response)) ** 2))) / unit


def run(data=DATA, clock=time.perf_counter):
    if not data.is_dir():
        yield Row("published picks", "not measured: the data are absent")
        return
    pg.setThreadCount(1)
    logging.getLogger("pyGIMLi").setLevel(logging.ERROR)
    for name, load in SETS.items():
        breaks = load(data)
        with cores(1), contextlib.redirect_stdout(io.StringIO()):
            (ours,) = best_times(
                lambda breaks=breaks: first_arrival_tomography(breaks), repeats=2, clock=clock
            )
            model, start = first_arrival_tomography(breaks), clock()
            misfit, theirs = peer(model, "crosshole" in name), clock() - start
        unit, factor = ("ns", 1e9) if "radar" in name else ("ms", 1e3)
        detail = f"{model['misfit'].item() * factor:.2f} and {misfit * factor:.2f} {unit}"
        yield figure(f"{name}: misfit, over pyGIMLi's", model["misfit"].item() / misfit, detail=detail)
        yield figure(f"{name}: speed, over pyGIMLi's", theirs / ours, detail=f"{ours:.2f} and {theirs:.1f} s")

"""Sweeps in three dimensions.

25 shots into 32 x 32 receivers over a square kilometre, 1,000 samples at 1 ms, on a 100 x 100 x 100 grid of
10 m cells. Two bodies lie 200 and 700 m deep, and the wavelet is a 50 Hz Ricker. Fast means
`beam_power(..., max_error=0.02)` with the default measure, on one core. The direct sum's time is 25 times
that for the middle shot. Errors are in the beam's amplitude, as a share of the peak, on a vertical plane
through both bodies.
"""

import time

import numpy as np

import daskseis as ds
from benchmarks.bench_sweeps import error
from benchmarks.harness import cores, figure

AXIS = np.arange(100) * 10.0


def timed(survey, velocity, y=AXIS, max_error=None):
    start = time.perf_counter()
    scan = ds.beam_power(survey, velocity=velocity, x=AXIS, y=y, z=AXIS, max_error=max_error)
    return scan, time.perf_counter() - start


def run():
    source_x, source_y = np.indices((5, 5)).reshape(2, -1) * 200 + 100
    receiver_x, receiver_y = np.indices((32, 32)).reshape(2, -1) * 32
    where = {"source_x": source_x, "source_y": source_y, "receiver_x": receiver_x, "receiver_y": receiver_y}
    empty = ds.from_arrays(np.zeros((25, 1024, 1000), np.float32), dt=0.001, **where)
    survey = ds.modelling.diffractions(
        empty, x=[300, 700], y=400, z=[200, 700], velocity=4500, wavelet=50
    ).compute()
    for what, velocity in [("one velocity", 4500), ("16 velocities", 4500 + 60 * np.arange(-8, 8))]:
        with cores(1):
            timed(survey.isel(shot=slice(3)), velocity, AXIS[:8], 0.02)  # To compile.
            plane = timed(survey, velocity, [400])[0]
            direct = 25 * timed(survey.isel(shot=[12]), velocity)[1]
            scan, fast = timed(survey, velocity, max_error=0.02)
        yield figure(f"{what}, fast over direct", direct / fast, detail=f"{fast:.1f} against {direct:.0f} s")
        yield figure(f"{what}, greatest error", error(scan.sel(y=[400]), plane), "%")

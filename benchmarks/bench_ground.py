"""Sweeps through ground that is not uniform.

Shots 40 m apart into 300 receivers, 1,000 samples at 1 ms, on a 300 x 300 grid of 4 m cells at 16 velocities,
with the default measure, on one core. Each figure is the time of the public call on a lazy survey, from
building the graph to the computed result and with no table left from an earlier call, over that of the direct
sum in uniform ground. The three layers are 2,000, 3,500 and 4,500 m/s, with interfaces at 100 and 400 m. The
hills have 60 m of relief. The last row is for one model whose layers dip, which needs the eikonal solver.
"""

import numpy as np
import xarray as xr

import daskseis as ds
from benchmarks.harness import best_times, cores, figure
from daskseis.beamforming import ground_steering

AXIS = np.arange(300) * 4.0
SPEEDS, SCALES = np.linspace(4000, 5000, 16), np.linspace(0.9, 1.1, 16)


def line(shots, relief=0.0):
    samples = np.random.default_rng(0).standard_normal((shots, 300, 1000), np.float32)
    x = {"source": 600 + 40 * (np.arange(shots) - shots // 2), "receiver": AXIS}
    places = {f"{end}_x": at for end, at in x.items()}
    places |= {f"{end}_z": relief / 2 * (np.sin(at / 150) - 1) for end, at in x.items()}
    return ds.from_arrays(samples, dt=0.001, **places).chunk(shot=1)


def layers(cell, dip=0.0):
    x, z = (xr.DataArray(at, {name: at}) for name in "xz" for at in [np.arange(0, 1201, cell)])
    depth = z - dip * x if dip else z
    return 2000.0 + 1500 * (depth >= 100) + 1000 * (depth >= 400)


def sweep(survey, **ground):
    def call():
        ground_steering.forget()
        ds.beam_power(survey, x=AXIS, z=AXIS, **ground).compute()

    return call


def run(shots=16, **timing):
    flat = line(shots)
    cases = {
        "a gradient of 0.6 m/s per metre": sweep(flat, velocity=SPEEDS, gradient=0.6),
        "a cover of 20 m at 2,000 m/s": sweep(flat, velocity=SPEEDS, cover=(20, 2000)),
        "the same under hills": sweep(line(shots, 60), velocity=SPEEDS, cover=(20, 2000)),
        "three layers written every 10 m, scaled": sweep(flat, velocity=layers(10), scale=SCALES),
        "three layers written every 1 m, scaled": sweep(flat, velocity=layers(1), scale=SCALES),
    }
    one, timing = line(1), {"repeats": 2} | timing
    with cores(1):
        uniform, *others = best_times(sweep(flat, velocity=SPEEDS), *cases.values(), **timing)
        for what, seconds in zip(cases, others, strict=True):
            yield figure(f"{shots} shots, {what}", seconds / uniform, detail=f"{seconds:.2f} s")
        yield figure("written every 1 m, over every 10 m", others[-1] / others[-2])
        calls = sweep(one, velocity=SPEEDS), sweep(one, velocity=SPEEDS, gradient=0.6)
        uniform, seconds = best_times(*calls, **timing | {"repeats": 5})
        yield figure("one shot, the gradient", seconds / uniform, detail=f"{seconds:.2f} s")
        few = one.isel(receiver=slice(None, None, 10))
        coarse, fine = best_times(*(sweep(few, velocity=layers(cell, 0.05)) for cell in (10, 1)), **timing)
        detail = f"{fine:.2f} and {coarse:.2f} s for 30 receivers"
        yield figure("dipping layers written every 1 m, over every 10 m", fine / coarse, detail=detail)

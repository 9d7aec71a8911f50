"""Semblance, stacking and depth migration.

All on one core, on random samples. Semblance scans 157 shots x 160 channels x 1,000 samples at 64
velocities with no stretch mute, beside the plain Numba loop that gives the same numbers; its rate counts
only samples inside the record. Depth migration images 20 shots x 300 receivers x 1,000 samples on a 300 x 300
grid in a velocity gradient, with every point in reach of every trace. PyLops' `Kirchhoff` adjoint uses its
Numba engine with amplitude weights and angle tapers (`dynamic=True`), on tables made beforehand; our time
includes the eikonal tables. PyLops has no anti-aliasing. The scaling rows run a rolling line of 96 channels x
1,000 samples lazily in a fresh process, and lengthen the line and its image with the shots. Memory is peak
resident size.
"""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import dask.array as da
import numba
import numpy as np
import xarray as xr

import daskseis as ds
from benchmarks.bench_virtual import peak_bytes
from benchmarks.harness import Row, best_times, cores, figure
from daskseis import traveltimes

DT = 0.004


def rolling(data, interval=12.5):
    shots, channels, _ = data.shape
    source_x = 2 * interval * np.arange(shots)
    offset = interval * (np.arange(channels) - channels / 2 + 0.5)
    return ds.from_arrays(data, dt=DT, source_x=source_x, receiver_x=source_x[:, None] + offset)


def gradient(x, z):
    return 2000 + xr.DataArray(0 * x, coords={"x": x}) + 0.5 * xr.DataArray(z, coords={"z": z})


@numba.njit(fastmath=True)
def plain_semblance(gathers, offset, fold, velocity, half):
    cmps, _, count = gathers.shape
    result = np.zeros((cmps, velocity.size, count), np.float32)
    fetched = 0
    for c in range(cmps):
        for v in range(velocity.size):
            total, energy, used = np.zeros(count), np.zeros(count), np.zeros(count)
            for trace in range(fold[c]):
                moveout = (offset[c, trace] / (velocity[v] * DT)) ** 2
                for i in range(count):
                    position = np.sqrt(i * i + moveout)
                    j = int(position)
                    if j >= count - 1:
                        break
                    value = gathers[c, trace, j] + (position - j) * (
                        gathers[c, trace, j + 1] - gathers[c, trace, j]
                    )
                    total[i] += value
                    energy[i] += value * value
                    used[i] += 1
            fetched += used.sum()
            for i in range(count):
                above = below = 0.0
                for j in range(max(i - half, 0), min(i + half + 1, count)):
                    above += total[j] ** 2
                    below += used[j] * energy[j]
                result[c, v, i] = above / below if below > 0 else 0
    return result, fetched


def semblance_rows():
    gathers = ds.cmp_gathers(
        rolling(np.random.default_rng(0).standard_normal((157, 160, 1000), np.float32)), bin_size=6.25
    )
    velocity, lazy, results = np.linspace(1500, 4650, 64), gathers.chunk(cmp=112).persist(), {}

    def ours():
        results["ours"] = ds.semblance(lazy, velocity=velocity, stretch_mute=None).values

    def plain():
        results["plain"] = plain_semblance(
            gathers.values, gathers.offset.values, gathers.fold.values, velocity, 5
        )

    fast, slow = best_times(ours, plain, repeats=3)
    expected, fetched = results["plain"]
    full = gathers.fold.values == gathers.fold.values.max()
    yield figure(
        "semblance over the plain Numba loop", slow / fast, detail=f"{fast:.2f} s against {slow:.1f} s"
    )
    rate = fetched / fast / 1e9
    yield Row("semblance, billions of samples a second", f"{rate:.2f}")
    difference = np.abs(results["ours"][full, :, :950] - expected[full, :, :950]).max()
    yield figure("semblance, largest difference from that loop", difference, "")


def migration_rows():
    from pylops.waveeqprocessing import Kirchhoff

    x = z = 5.0 * np.arange(300)
    source_x, model = x[7::15], gradient(x, z)
    data = np.random.default_rng(0).standard_normal((source_x.size, x.size, 1000), np.float32)
    survey = ds.from_arrays(data, dt=0.002, source_x=source_x, receiver_x=x)
    stations = [np.column_stack([along, 0 * along, 0 * along]) for along in (source_x, x)]
    slowness, mesh = traveltimes.prepare_model(model, stations[1], x=x, z=z)
    tables = tuple(
        traveltimes.travel_times(slowness.values, mesh, s, x, np.zeros(1), z).reshape(len(s), -1).T.copy()
        for s in stations
    )

    def peer(**options):
        ends = (s[:, ::2].T for s in stations)
        with warnings.catch_warnings(action="ignore"):
            operator = Kirchhoff(
                z, x, survey.time.values, *ends, model.values, np.ones(1), 0,
                mode="byot", trav=tables, engine="numba", dtype="float32", **options,
            )  # fmt: skip
        return lambda: operator.H @ data

    weighted, bare = peer(dynamic=True, amp=tuple((t + 0.01) ** -0.5 for t in tables)), peer()
    fast, filtered, slow, plain = best_times(
        lambda: ds.migrate_depth(survey, model, x=x, z=z, antialias=False),
        lambda: ds.migrate_depth(survey, model, x=x, z=z),
        weighted,
        bare,
        repeats=2,
    )
    yield figure("depth migration over PyLops", slow / fast, detail=f"{fast:.2f} s against {slow:.1f} s")
    yield Row("the same with our anti-aliasing on", f"{slow / filtered:.3g}x ({filtered:.2f} s)")
    yield Row("over PyLops with no weights or tapers, ours with both", f"{plain / fast:.3g}x ({plain:.1f} s)")


def stacked(survey):
    gathers = ds.cmp_gathers(survey, bin_size=6.25)
    picks = ds.pick_velocity(ds.semblance(gathers, velocity=np.arange(1500, 4000, 160)))
    return ds.stack(ds.nmo(gathers, picks))


def migrated(survey):
    x, z = np.arange(-600.0, survey.receiver_x.max() + 25, 25), np.arange(0.0, 2000, 20)
    return ds.migrate_depth(survey, gradient(x, z), x=x, z=z, aperture=1000)


def lazy_run(flow, shots):
    """Seconds and peak bytes."""
    data = da.random.default_rng(0).random((shots, 96, 1000), np.float32, chunks=(20, -1, -1)) - np.float32(
        0.5
    )
    with cores(1), warnings.catch_warnings(action="ignore"):
        flow(rolling(data[:8])).compute()
        start = time.perf_counter()
        flow(rolling(data)).compute()
    return time.perf_counter() - start, peak_bytes()


def scaling_rows():
    for what, flow in (("sort, scan, pick, NMO and stack", stacked), ("depth migration", migrated)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
            few, many = pool.map(lazy_run, [flow] * 2, (157, 1570))
        yield figure(f"{what}: time, 1,570 shots over 157", many[0] / few[0], detail=f"{many[0]:.1f} s")
        yield figure(f"{what}: peak memory", many[1] / few[1], detail=f"{many[1] / 1e6:.0f} MB")


def run():
    with cores(1):
        yield from semblance_rows()
        yield from migration_rows()
    yield from scaling_rows()

"""Semblance, stacking and depth migration.

All on one core, on random samples. Semblance scans 80 shots x 160 channels x 1,000 samples at 64 velocities.
Its peer is a Numba loop in single precision, which finds each trace's times in a pass of their own so that
they vectorise. Both are timed with the default stretch mute, and compared without one.

Depth migration images 10 shots x 300 receivers x 1,000 samples on a 300 x 300 grid in a velocity gradient,
with every point in reach of every trace. Our defaults include amplitude weights, anti-aliasing and the making
of travel-time tables. The peer is the adjoint of PyLops' `Kirchhoff` with its Numba engine, on tables made
beforehand: at its fastest, with no weights, and again with weights (`dynamic=True`). It has no anti-aliasing.

The scaling rows run a rolling line of 96 channels x 1,000 samples lazily in a fresh process, and lengthen the
line and its image with the shots. Memory is peak resident size.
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
from benchmarks.harness import best_times, cores, figure, peak_bytes
from daskseis import traveltimes

DT = 0.004


def rolling(data, interval=12.5):
    shots, channels, _ = data.shape
    source_x = 2 * interval * np.arange(shots)
    offset = interval * (np.arange(channels) - channels / 2 + 0.5)
    return ds.from_arrays(data, dt=DT, source_x=source_x, receiver_x=source_x[:, None] + offset)


def gradient(x, z):
    return 2000 + xr.DataArray(0 * x, coords={"x": x}) + 0.5 * xr.DataArray(z, coords={"z": z})


@numba.njit(fastmath=True, error_model="numpy")
def numba_semblance(gathers, offset, fold, velocity, stretch, half=5):
    cmps, _, count = gathers.shape
    result = np.zeros((cmps, velocity.size, count), np.float32)
    squares, position = np.arange(count, dtype=np.float32) ** 2, np.empty(count, np.float32)
    for c, v in np.ndindex(cmps, velocity.size):
        total, energy, used = np.zeros((3, count + 2 * half), np.float32)
        for trace in range(fold[c]):
            samples, moveout = gathers[c, trace], np.float32((offset[c, trace] / (velocity[v] * DT)) ** 2)
            for i in range(count):
                position[i] = np.sqrt(squares[i] + moveout)
            first = np.uint32(min(np.ceil(np.sqrt(moveout / ((1 + stretch) ** 2 - 1))), count))
            for i in range(first, np.uint32(np.searchsorted(position, count - 1))):
                j, at = np.uint32(position[i]), np.uint32(i + half)
                value = samples[j] + (position[i] - np.float32(j)) * (samples[j + np.uint32(1)] - samples[j])
                total[at] += value
                energy[at] += value * value
                used[at] += np.float32(1)
        above, below = np.zeros((2, count), np.float32)
        for lag in range(2 * half + 1):
            sums, energies, counts = total[lag:], energy[lag:], used[lag:]
            for i in range(count):
                above[i] += sums[i] * sums[i]
                below[i] += counts[i] * energies[i]
        result[c, v] = above / np.maximum(below, np.float32(1e-30))
    return result


def semblance_rows():
    survey = rolling(np.random.default_rng(0).standard_normal((80, 160, 1000), np.float32))
    gathers, velocity = ds.cmp_gathers(survey, bin_size=6.25), np.linspace(1500, 4650, 64)

    def peer(gathers, stretch):
        return numba_semblance(gathers.values, gathers.offset.values, gathers.fold.values, velocity, stretch)

    fast, slow = best_times(
        lambda: ds.semblance(gathers, velocity=velocity), lambda: peer(gathers, 0.5), repeats=3
    )
    yield figure("semblance over the Numba loop", slow / fast, detail=f"{fast:.2f} s against {slow:.2f} s")
    full = gathers[gathers.fold.values == gathers.fold.values.max()][:20]
    difference = ds.semblance(full, velocity=velocity, stretch_mute=None).values - peer(full, 1e9)
    yield figure("semblance, largest difference from that loop", np.abs(difference[..., 10:950]).max(), "")


def migration_rows():
    from pylops.waveeqprocessing import Kirchhoff

    x = z = 5.0 * np.arange(300)
    source_x, model = x[15::30], gradient(x, z)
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
        repeats=1,
    )
    for what, ours, theirs in (
        ("depth migration with our defaults, over PyLops at its fastest", filtered, plain),
        ("the same over PyLops with weights", filtered, slow),
        ("like for like: weights, and no anti-aliasing", fast, slow),
    ):
        yield figure(what, theirs / ours, detail=f"{ours:.2f} s against {theirs:.2f} s")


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
            few, many = pool.map(lazy_run, [flow] * 2, (100, 1000))
        yield figure(f"{what}: time, 1,000 shots over 100", many[0] / few[0], detail=f"{many[0]:.1f} s")
        yield figure(f"{what}: peak memory", many[1] / few[1], detail=f"{many[1] / 1e6:.0f} MB")


def run():
    with cores(1):
        yield from semblance_rows()
        yield from migration_rows()
    yield from scaling_rows()

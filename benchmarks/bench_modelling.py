"""Finite-difference modelling.

Speed is one whole shot on one core, with its absorbing layers, 300 receivers and the resampling of the
record. Devito gets the same grid (layers included), order, time step, number of steps, source and receivers,
and is timed on its compiled loop alone. It solves the wave equation with its usual damping term at the
edges, and again with no absorption at all, which is the least that any solver can do.

Accuracy is against the line source's Green's function for a 50 Hz Ricker wavelet in 4,500 m/s, on receivers
all round the edges of a model of 1,200 x 600 m, and against the root of Rayleigh's equation.
"""

import itertools
import os
import time
from pathlib import Path

import numpy as np

import daskseis as ds
from benchmarks.harness import Row, best_times, cores, figure
from daskseis import modelling
from daskseis.modelling.kernels import acoustic, elastic
from tests.modelling import checks

SPACING = 5.0
CENTRE = Path(__file__).parents[2] / "shared" / "data" / "scatterers" / "centre.sgy"


def work(shot, kernel):
    """The grid and clock that computing `shot` uses."""
    solve, seen = kernel.solve, []
    kernel.solve = lambda *args: seen.append(args[:3]) or solve(*args)
    try:
        shot.compute()
    finally:
        kernel.solve = solve
    return seen[0]


def devito_shot(velocity, axes, clock, damped):
    os.environ.setdefault("DEVITO_LOGGING", "ERROR")
    os.environ.setdefault("DEVITO_LANGUAGE", "C")
    import devito

    steps, extent = clock.every * clock.readings, SPACING * (np.array(velocity.shape) - 1)
    grid = devito.Grid(shape=velocity.shape, extent=tuple(extent), dtype=np.float32)
    u = devito.TimeFunction(name="u", grid=grid, time_order=2, space_order=8)
    speed, damp = (devito.Function(name=name, grid=grid, space_order=8) for name in ("speed", "damp"))
    speed.data[:] = (velocity * clock.dt) ** 2
    damp.data[:] = 0.1 * np.add.outer(*(axis.depth() ** 2 for axis in axes))
    source = devito.SparseTimeFunction(name="source", grid=grid, npoint=1, nt=steps)
    source.coordinates.data[:] = extent / 2
    wavelet = modelling.ricker(50)
    source.data[:, 0] = np.interp(clock.dt * np.arange(steps) - 0.03, wavelet.time, wavelet, 0, 0)
    receivers = devito.SparseTimeFunction(name="receivers", grid=grid, npoint=300, nt=steps)
    receivers.coordinates.data[:] = np.linspace([0.1, 0.1], [0.1, 0.9], 300) * extent
    update = 2 * u - u.backward + speed * u.laplace
    update = (update + damp * u.backward) / (1 + damp) if damped else update
    operator = devito.Operator(
        [devito.Eq(u.forward, update), source.inject(u.forward, source), receivers.interpolate(u)]
    )

    def shoot():
        u.data[:] = 0
        arguments = operator.arguments(time_M=steps - 1)
        start = time.process_time()
        operator.cfunction(*[arguments[each.name] for each in operator.parameters])
        taken = time.process_time() - start
        assert 0 < np.abs(receivers.data).max() < np.inf
        return taken

    return shoot


def against_devito(nodes, duration):
    axis = SPACING * np.arange(nodes)
    model = modelling.gradient(4500, per_z=0.1, x=axis, z=axis)
    # Receivers in a cross keep the whole model within reach, so that none of it is cropped.
    along = np.linspace(0, axis[-1], 150)
    middle = np.full(150, axis.mean())
    empty = modelling.acquisition(
        source_x=axis.mean(),
        source_z=axis.mean(),
        receiver_x=np.r_[along, middle],
        receiver_z=np.r_[middle, along],
        dt=0.001,
        duration=duration,
    )
    shot = modelling.acoustic(empty, model, wavelet=50)
    velocity, axes, clock = work(shot, acoustic)
    updates = velocity.size * clock.every * clock.readings / 1e9
    peers = [devito_shot(velocity, axes, clock, damped) for damped in (True, False)]
    rounds = [
        [*best_times(shot.compute, repeats=1, clock=time.process_time), *(peer() for peer in peers)]
        for _ in range(3)
    ]
    ours, *theirs = np.min(rounds, axis=0)
    for kind, taken in zip(("with damping", "with no absorption"), theirs, strict=True):
        what = f"acoustic, {velocity.shape[1]} x {velocity.shape[0]} nodes, over Devito {kind}"
        detail = f"{updates / ours:.2f} against {updates / taken:.2f} billion updates/s"
        yield figure(what, taken / ours, detail=detail)


def elastic_speed(**grid):
    empty = modelling.acquisition(source_x=0, receiver_x=grid["x"][::2], dt=0.002, duration=0.4)
    shot = modelling.elastic(empty, modelling.uniform(1000, **grid), wavelet=16)
    (velocity, *_), _, clock = work(shot, elastic)
    (taken,) = best_times(shot.compute, repeats=1, clock=time.process_time)
    rate = velocity.size * clock.every * clock.readings / taken / 1e6
    nodes = " x ".join(map(str, velocity.shape[::-1]))
    return Row(f"elastic, {nodes} nodes", f"{taken:.2g} s a shot, {rate:.0f} million updates/s")


def random_media():
    host = modelling.uniform(6000, x=range(0, 2000, 10), z=range(0, 1800, 10))
    lengths, deviations = [], []
    for asked, two_valued in itertools.product([(30, 30), (60, 60), (150, 150), (300, 60)], [False, True]):
        medium = modelling.add_von_karman(
            host, deviation=200, correlation_length=asked, two_valued=two_valued
        )
        lengths += list(np.divide(checks.correlation_lengths(medium), asked) - 1)
        deviations.append(medium.values.std(dtype=float) / 200 - 1)
    for name, errors in (("deviation", deviations), ("correlation length", lengths)):
        yield figure(
            f"{name} of random media 2 km wide, worst of 8", 100 * round(float(np.abs(errors).max()), 4), "%"
        )


def run():
    with cores(1):
        yield from against_devito(300, 1.0)
        yield from against_devito(1000, 0.6)
        yield elastic_speed(x=np.arange(0, 601, 2), z=np.arange(0, 301, 2))
        yield elastic_speed(x=np.arange(0, 151, 2.5), y=np.arange(-50, 51, 2.5), z=np.arange(0, 61, 2.5))
        yield from random_media()
        for spacing in (5, 8):
            misfit, echo = checks.acoustic_errors(spacing)
            yield figure(f"acoustic RMS error on the worst trace, {spacing} m grid", 100 * misfit, "%")
            yield figure(
                f"largest error or edge echo, over the direct wave, {spacing} m grid", 100 * echo, "%"
            )
        if CENTRE.exists():
            worst = np.abs(checks.diffraction_delays(ds.open_survey(CENTRE))).max()
            yield figure("diffraction times against Seismic Unix, worst of 300", 1000 * worst, " ms")
        for name, y in (("2-D", None), ("3-D", np.arange(-5, 6, 2.5))):
            error = checks.rayleigh_error(870, 2.5, y)
            yield figure(f"Rayleigh speed, {name}, 5.5 nodes to the shortest S wave", 100 * error, "%")

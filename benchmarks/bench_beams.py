"""Diffraction beams.

One shot into 300 unevenly spaced receivers, 1,000 samples at 1 ms, on a 300 x 300 grid of 4 m cells. Ours is
the public call on a lazy survey, from building the graph to the computed result. The peer is the adjoint of
PyLops' `Kirchhoff` with its Numba engine and its travel-time tables built beforehand. Each has one core
unless stated. Errors are against the closed-form sum of a 50 Hz Ricker wavelet, over the whole grid.
"""

import warnings

import numpy as np
from pylops.waveeqprocessing import Kirchhoff

import daskseis as ds
from benchmarks.harness import Row, best_times, cores, figure

AXIS = np.arange(300) * 4.0
TIME = np.arange(1000) * 0.001
RECEIVERS = np.sort(np.random.default_rng(0).uniform(0, 1200, 300))
SWEEP = 4500 + 30.0 * np.arange(-16, 16)
SAMPLES = RECEIVERS.size * AXIS.size**2


def ricker(time):
    u = (np.pi * 50 * time) ** 2
    return (1 - 2 * u) * np.exp(-u)


def path(x, z, source=600.0):
    return np.hypot(x - source, z) + np.hypot(x - RECEIVERS, z)


def record(sources, receivers=RECEIVERS):
    data = [ricker(TIME - path(640, 400, source)[:, None] / 4500) for source in sources]
    return ds.from_arrays(np.array(data), dt=0.001, source_x=sources, receiver_x=receivers).chunk(shot=1)


def beam(survey, velocity, measure="amplitude"):
    return lambda: ds.beam_power(survey, velocity=velocity, x=AXIS, z=AXIS, measure=measure).compute()


def error(image, velocity):
    exact = [ricker(path(x, AXIS[:, None]) / velocity - path(640, 400) / 4500).mean(axis=-1) for x in AXIS]
    return 100 * float(np.abs(image - exact).max() / np.abs(exact).max())


def run():
    survey = record([600.0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stations = np.array([[600.0], [0.0]]), np.array([RECEIVERS, 0 * RECEIVERS])
        peer = Kirchhoff(
            AXIS,
            AXIS,
            TIME,
            *stations,
            4500.0,
            np.ones(1),
            0,
            mode="analytic",
            engine="numba",
            dtype="float32",
        )
    traces = survey.values.ravel()
    even = record([600.0], AXIS)
    section = ds.from_arrays(
        traces.reshape(300, -1), dt=0.001, source_x=RECEIVERS, receiver_x=RECEIVERS
    ).chunk()
    with cores(1):
        theirs, one, many, one_power, many_power, zero_offset, apex, apex_even = best_times(
            lambda: peer.rmatvec(traces),
            beam(survey, 4500),
            beam(survey, SWEEP),
            beam(survey, 4500, "power"),
            beam(survey, SWEEP, "power"),
            beam(section, SWEEP),
            lambda: ds.apex_power(survey, velocity=4500).compute(),
            lambda: ds.apex_power(even, velocity=4500).compute(),
            repeats=15,
        )

    def rate(seconds, count=SAMPLES):
        return f"{1e3 * seconds:.0f} ms, {count / seconds / 1e9:.2g} billion samples a second"

    yield Row("PyLops, one velocity", rate(theirs))
    yield figure("amplitude, one velocity, over PyLops", theirs / one, detail=rate(one))
    yield figure(
        "amplitude, per velocity of 32, over PyLops", 32 * theirs / many, detail=rate(many, 32 * SAMPLES)
    )
    yield Row("power, one velocity, over PyLops", f"{theirs / one_power:.3g}x ({rate(one_power)})")
    yield Row(
        "power, per velocity of 32, over PyLops",
        f"{32 * theirs / many_power:.3g}x ({rate(many_power, 32 * SAMPLES)})",
    )
    yield Row(
        "amplitude, 32 velocities, the same traces as a zero-offset section", rate(zero_offset, 32 * SAMPLES)
    )
    yield Row("`apex_power`, uneven receivers", rate(apex, 300 * 300 * 1000))
    yield Row("`apex_power`, even receivers", rate(apex_even, 300 * 300 * 1000))

    yield figure("error, one velocity", error(beam(survey, 4500)().values, 4500), "%")
    scan = beam(survey, SWEEP)()
    yield figure(
        "error, sweep (ends and middle)", max(error(scan[k].values, SWEEP[k]) for k in (0, 16, 31)), "%"
    )

    for shots in (16, 1):
        job = beam(record(np.linspace(300, 900, shots)), SWEEP)

        def on(count, job=job):
            with cores(count):
                job()

        single, double = best_times(lambda: on(1), lambda: on(2), repeats=7 if shots > 1 else 30)
        what, detail = (
            f"two cores over one, 32 velocities, {shots} shot{'s' * (shots > 1)}",
            f"{single:.2f} s on one",
        )
        yield (
            figure(what, single / double, detail=detail)
            if shots > 1
            else Row(what, f"{single / double:.3g}x ({detail})")
        )

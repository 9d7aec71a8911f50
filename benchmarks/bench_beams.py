"""Diffraction beams.

One shot into 300 unevenly spaced receivers, 1,000 samples at 1 ms, on a 300 x 300 grid of 4 m cells. Ours is
the public call with its defaults, on a lazy survey, from building the graph to the computed power. One peer
is the adjoint of PyLops' `Kirchhoff`, in float32, with its Numba engine and its travel-time tables built
beforehand; it sums only the real trace, which is half our work. The other is twenty lines of Numba that give
the same power, arranged so that its square roots are vectorised. Each has one core unless stated. A sample is
one trace read at one point and velocity. Errors are against the closed-form sum of a 50 Hz Ricker wavelet.
"""

import warnings

import numba
import numpy as np
import scipy.signal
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


def beam(survey, velocity, measure="power"):
    return lambda: ds.beam_power(survey, velocity=velocity, x=AXIS, z=AXIS, measure=measure).compute()


def error(image, velocity):
    exact = [ricker(path(x, AXIS[:, None]) / velocity - path(640, 400) / 4500).mean(axis=-1) for x in AXIS]
    return 100 * float(np.abs(image - exact).max() / np.abs(exact).max())


def pylops(survey):
    """One shot's migration at one velocity, ready to be timed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stations = np.array([[600.0], [0.0]]), np.array([RECEIVERS, 0 * RECEIVERS])
        options = {"mode": "analytic", "engine": "numba", "dtype": "float32"}
        peer = Kirchhoff(AXIS, AXIS, TIME, *stations, 4500.0, np.ones(1), 0, **options)
    traces = survey.values[0].ravel()
    return lambda: peer.rmatvec(traces)


@numba.njit(fastmath=True, error_model="numpy")
def plain_sum(traces, source, receivers, axis, rate):
    beam = np.zeros((axis.size, axis.size), np.complex64)
    index, share = np.empty(axis.size, np.uint32), np.empty(axis.size, np.float32)
    for i in range(axis.size):
        down, line = np.sqrt((axis[i] - source) ** 2 + axis**2), beam[i]
        for r in range(receivers.size):
            across, trace = (axis[i] - receivers[r]) ** 2, traces[r]
            for k in range(axis.size):
                at = min((down[k] + np.sqrt(across + axis[k] * axis[k])) * rate, np.float32(trace.size - 2))
                index[k] = np.int32(at)
                share[k] = at - np.floor(at)
            for k in range(axis.size):
                left, right = trace[index[k]], trace[index[k] + np.uint32(1)]
                step = right - left
                line[k] += left + np.complex64(complex(step.real * share[k], step.imag * share[k]))
    return beam


def plain_power(samples):
    source, receivers, axis, rate = (np.float32(each) for each in (600, RECEIVERS, AXIS, 1000 / 4500))
    return np.abs(plain_sum(scipy.signal.hilbert(samples), source, receivers, axis, rate) / 300) ** 2


def run():
    survey = record([600.0])
    samples = survey.values[0]
    np.testing.assert_allclose(plain_power(samples), beam(survey, 4500)(), atol=0.05)
    even = record([600.0], AXIS)
    section = ds.from_arrays(samples, dt=0.001, source_x=RECEIVERS, receiver_x=RECEIVERS).chunk()
    with cores(1):
        theirs, plain, one, many, real, zero_offset, apex, apex_even = best_times(
            pylops(survey),
            lambda: plain_power(samples),
            beam(survey, 4500),
            beam(survey, SWEEP),
            beam(survey, SWEEP, "amplitude"),
            beam(section, SWEEP),
            lambda: ds.apex_power(survey, velocity=4500).compute(),
            lambda: ds.apex_power(even, velocity=4500).compute(),
            repeats=10,
        )

    def rate(seconds, count=SAMPLES):
        return f"{1e3 * seconds:.0f} ms, {count / seconds / 1e9:.2g} billion samples a second"

    yield Row("PyLops, one velocity", rate(theirs))
    yield Row("short Numba program, one velocity", rate(plain))
    for what, seconds, count in [("one velocity", one, 1), ("per velocity of 32", many, SWEEP.size)]:
        yield figure(f"{what}, over PyLops", count * theirs / seconds, detail=rate(seconds, count * SAMPLES))
        yield figure(f"{what}, over the Numba program", count * plain / seconds)
    yield Row('32 velocities with `measure="amplitude"`', rate(real, 32 * SAMPLES))
    yield Row("32 velocities, the same traces as a zero-offset section", rate(zero_offset, 32 * SAMPLES))
    yield Row("`apex_power`, uneven receivers", rate(apex, 300 * 300 * 1000))
    yield Row("`apex_power`, even receivers", rate(apex_even, 300 * 300 * 1000))

    yield figure("error, one velocity", error(beam(survey, 4500, "amplitude")().values, 4500), "%")
    scan = beam(survey, SWEEP, "amplitude")()
    yield figure(
        "error, sweep (ends and middle)", max(error(scan[k].values, SWEEP[k]) for k in (0, 16, 31)), "%"
    )

    for shots in (16, 1):
        job = beam(record(np.linspace(300, 900, shots)), SWEEP)

        def on(count, job=job):
            with cores(count):
                job()

        single, double = best_times(lambda: on(1), lambda: on(2), repeats=4 if shots > 1 else 20)
        what = f"two cores over one, 32 velocities, {shots} shot{'s' * (shots > 1)}"
        yield figure(what, single / double, detail=f"{single:.2f} s on one")

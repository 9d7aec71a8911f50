"""The elastic wave equation in 2-D and 3-D: velocity and stress on a staggered grid, fourth order in space.

Normal stresses lie on the nodes, each velocity half a cell along its own axis, and each shear stress half a
cell along both of its axes (Virieux 1986; Levander 1988). The free surface passes through the first nodes.
Beside it, the depth derivatives are summation-by-parts operators (Gao and others 2019), which conserve energy
and so stay stable, and which carry a Rayleigh wave on as few points as a body wave.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse

from daskseis.kernels import aligned
from daskseis.kernels.simd import LANES
from daskseis.modelling.kernels import wavegrid
from daskseis.modelling.kernels.leapfrog import Clock
from daskseis.modelling.kernels.staggered import HALO, SPECIAL, TAPS, advance, kinetic_energy

PRESSURE = -1
"""In place of an axis number: an explosion as the source, or a hydrophone as the receiver."""

_STENCIL = np.array([1 / 24, -9 / 8, 9 / 8, -1 / 24])
# The first rows of the derivative from nodes to half nodes, and the share of a cell that each stands for.
_CLOSURE = np.array(
    [
        [-79 / 78, 27 / 26, -1 / 26, 1 / 78, 0],
        [2 / 21, -9 / 7, 9 / 7, -2 / 21, 0],
        [1 / 75, 0, -27 / 25, 83 / 75, -1 / 25],
    ]
)
_SHARES = np.array([[7 / 18, 9 / 8, 1, 71 / 72, 1], [13 / 12, 7 / 8, 25 / 24, 1, 1]])
_POINTS = 6
# Where the rock along a side varies by more than this factor, it can guide waves backwards.
_GUIDING = 1.8
_SPONGE = 0.1  # The share of a layer's damping that acts on the fields too, to stop such waves growing.
_COURANT = 0.9  # The share of the longest stable step that is taken; the free surface needs the margin.


def absorbing_layers(
    speeds: list[np.ndarray], frequency: float, cautious: bool = False
) -> list[wavegrid.Layer]:
    """The layer for each axis of a model with these P and S velocities.

    A perfectly matched layer amplifies guided waves whose energy runs against their phase, as it can in a
    soft bed over a hard one. There it is thicker and gentler, and has a sponge, which reflects a little. The
    `cautious` layers, for when even that fails, have a stronger sponge all round.
    """
    ndim, layers = speeds[0].ndim, []
    for axis in range(ndim):
        faces = [speed.take(end, axis) for speed in speeds for end in (0, -1)]
        guiding = axis > 0 and any(face.max() > _GUIDING * face.min() for face in faces)
        slowest = min(float(np.min(face, where=face > 0, initial=np.inf)) for face in faces)
        gentle = wavegrid.Layer(40 if ndim == 2 else 16, sponge=_SPONGE, wavelength=slowest / frequency)
        layers.append(gentle if guiding else wavegrid.Layer(12))
    return [wavegrid.Layer(16, sponge=_SPONGE)] * ndim if cautious else layers


def memory(axes: list[wavegrid.Axis]) -> int:
    """The bytes that a shot needs."""
    ndim, pairs = len(axes), math.comb(len(axes), 2)
    absorbing = sum((axis.before + axis.after + LANES) / axis.size for axis in axes)
    arrays = (2 * ndim + pairs) + (2 + ndim + pairs) + 2 * ndim * absorbing + 7
    return int(4 * arrays * math.prod(wavegrid.storage_shape(axes, HALO)))


def stable_step(velocity: np.ndarray, density: np.ndarray, spacing: np.ndarray) -> float:
    """A time step just inside the limit of stability, which a stiff node beside a light one lowers."""
    total = np.zeros(velocity.shape, np.float32)
    for axis, step in enumerate(spacing):
        buoyancy = scipy.ndimage.correlate1d(
            1 / _between(density, axis), np.abs(_STENCIL), axis, mode="nearest"
        )
        total += buoyancy * np.float32(np.abs(_STENCIL).sum() / step**2)
    return _COURANT * 2 / math.sqrt((total * density * velocity**2).max())


def _between(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean of each node and the next along `axis`."""
    following = np.minimum(np.arange(values.shape[axis]) + 1, values.shape[axis] - 1)
    return 0.5 * (values + values.take(following, axis))


def solve(
    model: list[np.ndarray],
    axes: list[wavegrid.Axis],
    clock: Clock,
    source: np.ndarray,
    receivers: np.ndarray,
    signal: np.ndarray,
    frequency: float,
    force: int,
    components: list[int],
) -> np.ndarray | None:
    """Readings (component, receiver, reading); `model` is P velocity, S velocity and density on the grid.

    A `force` along an axis acts at whole steps, and velocities are read half a step before the clock's
    readings. An explosion's moment rate acts at half steps, and pressure is read on time. The result
    is None if energy grows after the source has stopped.
    """
    ndim, shape, free = len(axes), wavegrid.storage_shape(axes, HALO), axes[0].before == 0
    size = math.prod(shape)
    pairs = list(itertools.combinations(range(ndim), 2))
    # Fields: the velocities, the normal stresses, and the shear stresses in the order of `pairs`.
    state = aligned.zeros(2 * ndim + len(pairs), *shape)
    material = _material(model, axes, clock.dt, pairs)

    def stations(points: np.ndarray, kind: int, adjoint: bool = False) -> tuple[np.ndarray, ...]:
        along = [
            axis.interpolation(points[:, n], _POINTS, 0.5 * (n == kind), one_sided=free and n == 0)
            for n, axis in enumerate(axes)
        ]
        if free and adjoint:
            nodes, weights = along[0]
            along[0] = nodes, weights / _SHARES[int(kind == 0), np.minimum(nodes, SPECIAL)]
        return wavegrid.footprint(along, shape, HALO)

    _, index, weights = stations(source[np.newaxis], force, adjoint=True)
    weights = weights / math.prod(axis.spacing for axis in axes)
    if force == PRESSURE:
        shares = np.ones((ndim, index.size))
        if free:  # The surface relieves the vertical stress at once, and some of the horizontal with it.
            surface = index // math.prod(shape[1:]) == HALO
            nodes = [each[surface] - HALO for each in np.unravel_index(index, shape)]
            nodes[-1] -= LANES - HALO
            shares[0, surface], shares[1:, surface] = 0, 2 * (model[1][*nodes] / model[0][*nodes]) ** 2
        index, weights = np.add.outer(size * np.arange(ndim, 2 * ndim), index), -clock.dt * shares * weights
    else:
        index, weights = force * size + index, weights * material[force].ravel()[index]
    emitter = wavegrid.by_depth(index.ravel(), weights.ravel(), shape, HALO)

    entries = []
    for n, kind in enumerate(components):
        station, index, weights = stations(receivers, kind)
        fields, scale = (range(ndim, 2 * ndim), -1 / ndim) if kind == PRESSURE else (range(kind, kind + 1), 1)
        entries += [(scale * weights, n * len(receivers) + station, each * size + index) for each in fields]
    weights, station, index = map(np.concatenate, zip(*entries, strict=True))
    count = len(components) * len(receivers)
    reader = scipy.sparse.csr_array((weights.astype(np.float32), (station, index)), (count, state.size))

    tables = _derivatives(axes, shape, pairs)
    layers = _layers(axes, float(model[0].max()), frequency, clock.dt)
    grid = (axes[0].size, axes[1].size if ndim == 3 else 1, axes[-1].size)
    state_3d, material = (each.reshape(len(each), shape[0], -1, shape[-1]) for each in (state, material))
    readings = np.empty((clock.readings, count), np.float32)
    bounds = np.array([(HALO + axis.before, HALO + axis.size - axis.after) for axis in axes])
    bounds[-1] += LANES - HALO
    watch = _Watch(signal, clock, frequency)
    for reading in range(clock.readings):
        pulse = signal[reading * clock.every : (reading + 1) * clock.every]
        advance(state_3d, material, grid, tables, layers, free, emitter, int(force == PRESSURE), pulse)
        readings[reading] = reader @ state.ravel()
        if reading % 2 == 0 and watch.grows(reading, kinetic_energy(state_3d, material, bounds)):
            return None
    return readings.T.reshape(len(components), len(receivers), -1)


class _Watch:
    """Follows the highest kinetic energy of each few periods, which can only fall once the source stops."""

    def __init__(self, signal: np.ndarray, clock: Clock, frequency: float) -> None:
        emitted = np.cumsum(np.square(signal, dtype=np.float64))
        self.quiet = int(np.searchsorted(emitted, (1 - 1e-6) * emitted[-1])) // clock.every
        self.period = math.ceil(3 / (frequency * clock.every * clock.dt))
        self.highs: dict[int, float] = {}

    def grows(self, reading: int, energy: float) -> bool:
        window = (reading - self.quiet) // self.period
        self.highs[window] = max(self.highs.get(window, 0), energy)
        lowest = min((self.highs.get(earlier, math.inf) for earlier in range(-1, window)), default=math.inf)
        return not math.isfinite(energy) or energy > max(3 * lowest, 1e-4 * max(self.highs.values()))


def _material(model: list[np.ndarray], axes: list[wavegrid.Axis], dt: float, pairs: list[Any]) -> np.ndarray:
    """Times dt: buoyancy at each velocity, rigidity at each shear stress, lambda and 2 mu at the nodes."""
    velocity, shear_velocity, density = model
    stored = aligned.zeros(len(axes) + len(pairs) + 2, *wavegrid.storage_shape(axes, HALO))
    material = stored[:, *wavegrid.interior(axes, HALO)]
    shear = density * shear_velocity**2
    for axis in range(len(axes)):
        material[axis] = dt / _between(density, axis)
    with np.errstate(divide="ignore"):  # The harmonic mean is zero beside a fluid.
        for n, (a, b) in enumerate(pairs):
            material[len(axes) + n] = dt / _between(_between(1 / shear, a), b)
    material[-2], material[-1] = dt * (density * velocity**2 - 2 * shear), 2 * dt * shear
    if axes[0].before == 0:  # Plane stress.
        material[-2, 0] *= 2 * (shear_velocity[0] / velocity[0]) ** 2
    return stored


def _derivatives(
    axes: list[wavegrid.Axis], shape: tuple[int, ...], pairs: list[Any]
) -> tuple[np.ndarray, ...]:
    """What the kernel differentiates, and how.

    ``terms[half step, a * ndim + b]`` is the field whose derivative along b drives component a, and whether
    that derivative lands on half nodes. Offsets and weights are (axis or special level, on half nodes, tap).
    """
    ndim = len(axes)
    terms = np.zeros((2, ndim * ndim, 2), np.int64)
    for a, b in itertools.product(range(ndim), repeat=2):
        stress = ndim + a if a == b else 2 * ndim + pairs.index((min(a, b), max(a, b)))
        terms[:, a * ndim + b] = (stress, a == b), (a, a != b)
    offsets = np.zeros((ndim + SPECIAL, 2, TAPS), np.int64)
    weights = np.zeros(offsets.shape, np.float32)
    for n, axis in enumerate(axes):
        offsets[n, :, :4] = math.prod(shape[n + 1 :]) * (np.arange(-2, 2) + np.arange(2)[:, np.newaxis])
        weights[n, :, :4] = _STENCIL / axis.spacing
    forward = np.sum([weight * np.eye(TAPS, 8, n - 1) for n, weight in enumerate(_STENCIL)], axis=0)
    forward[:3] = np.pad(_CLOSURE, ((0, 0), (0, 3)))
    backward = -(forward.T * _SHARES[1])[:TAPS] / _SHARES[0][:, np.newaxis]
    for level, (half, matrix) in itertools.product(range(SPECIAL), enumerate([backward, forward])):
        used = np.flatnonzero(matrix[level])
        offsets[ndim + level, half, : used.size] = math.prod(shape[1:]) * (used - level)
        weights[ndim + level, half, : used.size] = matrix[level, used] / axes[0].spacing
    return terms, offsets, weights


def _layers(
    axes: list[wavegrid.Axis], velocity: float, frequency: float, dt: float
) -> tuple[np.ndarray, ...]:
    """The absorbing layers: coefficients, the sponge, the nodes clear of them, and each level's memory."""
    ndim, longest = len(axes), max(axis.size for axis in axes)
    absorbers, kept = np.zeros((ndim, 2, 2, longest), np.float32), np.ones((3, longest), np.float32)
    clear = np.zeros((ndim, 2), np.int64)
    for n, axis in enumerate(axes):
        for half in range(2):
            absorbers[n, half, :, : axis.size] = axis.absorber(velocity, frequency, dt, 0.5 * half)
        sponge = axis.layer.sponge * axis.damping(velocity, 1 / 4)  # Midway between nodes and half nodes.
        kept[2 if n == ndim - 1 else n, : axis.size] = np.exp(-sponge * dt)
        inside = np.flatnonzero(~absorbers[n, :, 0, : axis.size].any(axis=0))
        clear[n] = inside[0], inside[-1] + 1
    clear[-1] = -(-clear[-1, 0] // LANES) * LANES, clear[-1, 1] // LANES * LANES
    clear[-1, 1] = clear[-1].max()
    plane = math.prod(axis.size for axis in axes[1:])
    sides = sum(plane - plane // axes[n].size * int(np.ptp(clear[n])) for n in range(1, ndim))
    level = np.arange(axes[0].size)
    starts = np.r_[0, np.cumsum(ndim * (sides + plane * ((level < clear[0, 0]) | (level >= clear[0, 1]))))]
    lines = aligned.zeros(ndim * ndim, axes[-1].size)
    return absorbers, kept, clear, starts, aligned.zeros(2, int(starts[-1])), lines

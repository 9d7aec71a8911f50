"""Records from the wave equation, by finite differences on the model's own grid. Each shot is one task."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments, geometry, matching
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks
from daskseis.labels import step
from daskseis.modelling import models, resources
from daskseis.modelling.kernels import acoustic as acoustic_kernel
from daskseis.modelling.kernels import elastic as elastic_kernel
from daskseis.modelling.kernels import leapfrog, wavegrid
from daskseis.modelling.layout import labelled, placed, positions
from daskseis.modelling.wavelets import Pulse, as_pulse
from daskseis.survey import DIMS, sampling

# A spacing that was rounded to two figures may fall this far short of the nodes that a wavelength needs.
_SLACK = 0.98


@step
def acoustic(
    survey: xr.DataArray, model: models.Model, *, wavelet: float | xr.DataArray, free_surface: bool = False
) -> xr.DataArray:
    r"""Pressure in a 2-D model of constant density.

    $$
    \frac{1}{v^2} \frac{\partial^2 p}{\partial t^2} - \nabla^2 p = \delta(\mathbf{x} - \mathbf{x}_s) \, w(t)
    $$

    The scheme is eighth order in space. It takes the longest stable time step and removes that step's error
    afterwards (Koene and others 2018). Absorbing layers are added outside the model. The source is a line,
    as in all 2-D modelling, so far from it the wavelet's phase lags by 45 degrees.

    Parameters
    ----------
    survey
        Gives the geometry and sampling; see `acquisition`. Stations may lie anywhere in the model.
    model
        Velocity (x, z). Its grid needs 4 nodes to the shortest wavelength: for a Ricker wavelet, a spacing
        of the lowest velocity over 9 times the frequency. Under 4 gets a warning, and under 3 is refused.
    wavelet
        A Ricker frequency in hertz, or a wavelet such as ``minimum_phase(30)``.
    free_surface
        Make the pressure zero at the top of the model, as at the top of the sea. By default the top absorbs.

    Examples
    --------
    >>> import daskseis as ds
    >>> host = ds.modelling.uniform(4500, x=range(0, 1201, 8), z=range(0, 401, 8))
    >>> model = ds.modelling.add_box(host, x=(575, 625), z=(225, 275), velocity=6500)
    >>> empty = ds.modelling.acquisition(source_x=600, receiver_x=range(0, 1200, 4), dt=0.001, duration=0.3)
    >>> ds.modelling.acoustic(empty, model, wavelet=50).shape
    (1, 300, 301)
    """
    grid, values = _unpack(model, survey)
    if "y" in grid:
        raise DaskseisError("acoustic takes a 2-D model. Select one y, or use elastic with shear_velocity=0.")
    if (density := values.get("density")) is not None and (blocks.is_lazy(density) or np.ptp(density.values)):
        warn("acoustic ignores the model's density. To include it, use elastic with shear_velocity=0.")
    return _run(survey, grid, {"velocity": values["velocity"]}, wavelet, free_surface, None, [0])


@step
def elastic(
    survey: xr.DataArray,
    model: models.Model,
    *,
    wavelet: float | xr.DataArray,
    source: str = "z",
    component: str | Sequence[str] = "z",
    free_surface: bool = True,
) -> xr.DataArray:
    """Ground motion in a 2-D or 3-D elastic model, with ground roll and converted waves.

    The scheme is velocity and stress on a staggered grid, fourth order in space (Levander 1988), with a
    summation-by-parts free surface (Gao and others 2019). Time steps and edges are as in `acoustic`.

    Parameters
    ----------
    survey
        Gives the geometry and sampling; see `acquisition`. Stations may lie anywhere in the model.
    model
        A Dataset of ``velocity``, ``shear_velocity`` and ``density``; see `uniform` for the defaults. Its
        grid needs 5 nodes to the shortest wavelength: for a Ricker wavelet, a spacing of the lowest shear
        velocity over 11.5 times the frequency. Under 5 gets a warning, and under 4 is refused.
    wavelet
        A Ricker frequency in hertz, or a wavelet. It is the force in newtons or the explosion's moment in
        newton metres; in 2-D, for each metre of a line source.
    source
        ``"z"`` for a downward force, such as a hammer or vibrator; ``"x"`` or ``"y"``; or ``"explosion"``.
    component
        ``"z"`` (positive down), ``"x"`` or ``"y"`` for particle velocity in m/s, or ``"pressure"`` in
        pascals. A list gives several from one run, along a leading ``component`` dimension.
    free_surface
        Whether the top of the model is the flat surface of the ground. Otherwise it absorbs.

    Examples
    --------
    >>> import daskseis as ds
    >>> grid = {"x": range(0, 201, 2), "z": range(0, 61, 2)}
    >>> model = ds.modelling.layers([900, 2000], shear_velocity=[480, 1100], thickness=20, **grid)
    >>> empty = ds.modelling.acquisition(source_x=0, receiver_x=range(5, 200, 5), dt=0.002, duration=0.6)
    >>> ds.modelling.elastic(empty, model, wavelet=16, component=["x", "z"]).sel(component="z").shape
    (1, 39, 301)
    """
    grid, values = _unpack(model, survey)
    names = [component] if np.ndim(component) == 0 else list(component)
    if not names or len(set(map(str, names))) < len(names):
        raise DaskseisError(f"component must name each one once, not {component!r}.")
    arguments.choice("source", source, [*grid, "explosion"])
    for name in names:
        arguments.choice("component", name, [*grid, "pressure"])
    axis: dict[Any, int] = {dim: n for n, dim in enumerate(reversed(grid))}
    force, *kinds = (axis.get(name, elastic_kernel.PRESSURE) for name in (source, *names))
    labels = None if np.ndim(component) == 0 else names
    result = _run(survey, grid, values, wavelet, free_surface, force, kinds, labels)
    meanings = {("pressure", "Pa") if name == "pressure" else ("particle velocity", "m/s") for name in names}
    long_name, units = (" or ".join(parts) for parts in zip(*sorted(meanings), strict=True))
    return result.assign_attrs(long_name=long_name, units=units)


def _unpack(
    model: models.Model, survey: xr.DataArray
) -> tuple[dict[str, np.ndarray], dict[str, xr.Variable]]:
    """`models.unpack`, with a 2-D model's x measured as the survey measures it."""
    full = placed(survey)
    grid, values = models.unpack(model)
    if "y" not in grid:
        line = geometry.fit_line(full)
        grid, values = models.unpack(matching.onto(model, line, "model"))
        if line.fitted and not line.areal:
            _warn_of_projection(line, full, grid["x"], on_map=matching.map_points(model) is not None)
    if not blocks.is_lazy(values["velocity"]) and 0 < (fastest := values["velocity"].values.max()) < np.inf:
        arguments.velocities("the model's velocity", fastest, full)
    return grid, values


@dataclass(frozen=True)
class _Setting:
    """What all the shots of a run share. Vectors are in the kernels' order: z, [y], x."""

    shape: tuple[int, ...]
    spacing: np.ndarray
    time: np.ndarray
    pulse: Pulse
    free_surface: bool
    force: int | None
    """The elastic source; None for an acoustic run."""
    components: list[int]

    def plan(
        self, values: dict[str, np.ndarray], source: np.ndarray, receivers: np.ndarray, cautious: bool = False
    ) -> tuple[list[wavegrid.Axis], int, list[int]]:
        """One shot's grid, the bytes that it needs, and its numbers of nodes along x, [y] and z."""
        layers, memory = [acoustic_kernel.LAYER] * 2, acoustic_kernel.memory
        if self.force is not None:
            speeds = [array.T for name, array in values.items() if name != "density"]
            layers = elastic_kernel.absorbing_layers(speeds, self.pulse.peak, cautious)
            memory = elastic_kernel.memory
        seconds = leapfrog.span(self.pulse.start, self.time[-1], self.pulse.highest)
        reach = float(values["velocity"].max()) * seconds
        axes = wavegrid.plan(self.shape, self.spacing, source, receivers, reach, self.free_surface, layers)
        return axes, memory(axes), [axis.size for axis in reversed(axes)]

    def clock(self, stable: float) -> leapfrog.Clock:
        """The time steps of a run whose longest stable step is `stable`."""
        return leapfrog.Clock.plan(stable, self.pulse.start, self.time[-1], self.pulse.highest)

    def check(self, values: dict[str, np.ndarray]) -> None:
        """Refuse impossible rocks, and a grid that is too coarse for the wavelet."""
        models.check_values(values)
        slowest, wave, fewest, enough = float(values["velocity"].min()), "P", 3, 4
        if self.force is not None:
            shear = values.get("shear_velocity", np.array(slowest / math.sqrt(3)))
            lowest = float(np.min(shear, where=shear > 0, initial=np.inf))
            slowest, wave, fewest, enough = min(slowest, lowest), "S" if lowest < slowest else "P", 4, 5
        nodes = slowest / self.pulse.highest / self.spacing.max()
        if nodes < _SLACK * enough:
            coarsest, share = self.spacing.max(), nodes / enough
            message = (
                f"the grid is too coarse for the wavelet, which smears arrivals: {coarsest:g} m gives "
                f"{nodes:.2g} nodes to the shortest wavelength ({wave} waves of {slowest:.4g} m/s at "
                f"{self.pulse.highest:.3g} Hz). Use a spacing of {_rounded_down(coarsest * share)} m or "
                f"less, or a wavelet that peaks at {_rounded_down(self.pulse.peak * share)} Hz or less."
            )
            if nodes < _SLACK * fewest:
                raise DaskseisError(message)
            warn(message)


def _rounded_down(value: float) -> str:
    unit = 10 ** (math.floor(math.log10(value)) - 1)
    return f"{math.floor(value / unit) * unit:g}"


def _run(
    survey: xr.DataArray,
    grid: dict[str, np.ndarray],
    values: dict[str, xr.Variable],
    wavelet: float | xr.DataArray,
    free_surface: bool,
    force: int | None,
    components: list[int],
    labels: list[Any] | None = None,
) -> xr.DataArray:
    full = placed(survey)
    t0, dt = sampling(full)
    setting = _Setting(
        tuple(nodes.size for nodes in reversed(grid.values())),
        np.array([np.ptp(nodes) / (nodes.size - 1) for nodes in reversed(grid.values())]),
        t0 + dt * np.arange(full.sizes["time"]),
        as_pulse(wavelet, dt),
        bool(free_surface),
        force,
        components,
    )
    sources, receivers = _in_model(full, grid, setting)
    live = full["live"].values
    lazy_model = any(map(blocks.is_lazy, values.values()))
    if not lazy_model:
        setting.check(arrays := {name: each.values for name, each in values.items()})
        middle = (shots := np.flatnonzero(live.any(axis=1)))[shots.size // 2]
        _, size, shape = setting.plan(arrays, sources[middle], receivers[middle, live[middle]])
        resources.require_for_tasks(size, shots.size, "each shot", shape)
    flags = full["live"].variable
    data = blocks.map_blocks(
        _shot,
        ("component", *DIMS),
        xr.Variable(("shot", "axis"), sources),
        xr.Variable(("shot", "receiver", "axis"), receivers),
        flags.chunk({"shot": 1}) if blocks.is_lazy(full) else flags,
        *values.values(),
        name="acoustic" if force is None else "elastic",
        whole=["receiver"],
        sizes={"component": len(components), "time": setting.time.size},
        chunks={"shot": 1},
        names=tuple(values),
        setting=setting,
        checked=not lazy_model,
    )
    return labelled(data, survey, labels) if labels else labelled(data[0], survey)


def _in_model(survey: xr.DataArray, grid: dict[str, np.ndarray], setting: _Setting) -> list[np.ndarray]:
    """Sources and receivers as z, [y], x from the model's first node. They must lie in the model."""
    ends, live = list(positions(survey)), survey["live"].values
    if "y" not in grid:
        line = geometry.fit_line(survey)
        if line.areal:
            raise DaskseisError(
                "the stations cover an area, but the model is 2-D. Use elastic on a 3-D model."
            )
        ends = [np.stack([line.along(end[..., 0], end[..., 1]), end[..., 2]], -1) for end in ends]
    origin, spacing = np.array([nodes[0] for nodes in grid.values()]), setting.spacing[::-1]
    # The edges carry on outwards, so a station may overhang them by a cell; but none can be in the air.
    lowest, highest = -spacing, spacing * setting.shape[::-1]
    lowest[-1] *= 1e-6 if setting.free_surface else 1
    for kind, end, used in zip(("source", "receiver"), ends, (live.sum(axis=1) > 0, live), strict=True):
        outside = used[..., np.newaxis] & ((end - origin < lowest) | (end - origin > highest))
        if outside.any():
            where = tuple(np.argwhere(outside)[0])
            dim = list(grid)[where[-1]]
            along = " along the line" if dim == "x" and "y" not in grid and line.fitted else ""
            raise DaskseisError(
                f"a {kind} of shot {survey['shot'].values[where[0]]} is at {dim} = {end[where]:.10g} m"
                f"{along}, outside the model ({grid[dim][0]:.10g} to {grid[dim][-1]:.10g} m). Extend it."
            )
        on_top = (end[used][:, -1] - origin[-1] <= 1e-6 * spacing[-1]).any()
        if on_top and setting.free_surface and setting.force is None:
            raise DaskseisError(
                f"a {kind} lies on the free surface, where pressure is zero. Give it a depth ({kind}_z)."
            )
    return [(end - origin)[..., ::-1] for end in ends]


def _warn_of_projection(line: geometry.Line, survey: xr.DataArray, nodes: np.ndarray, on_map: bool) -> None:
    """Speak up if a 2-D model moves stations onto its line, or could be meant to share the survey's x."""
    (sources, receivers), live = positions(survey), survey["live"].values
    stations = np.vstack([sources[live.any(axis=1)], receivers[live]])
    x, y, cell = stations[:, 0], stations[:, 1], nodes[1] - nodes[0]
    if (aside := np.abs(line.across(x, y)).max()) > cell:
        warn(f"the model is 2-D, so stations up to {aside:.3g} m off the line are moved onto it.")
    if (
        not on_map
        and nodes[0] - cell <= x.min()
        and x.max() <= nodes[-1] + cell
        and np.abs(line.along(x, y) - x).max() > cell
    ):
        warn(
            "the stations' y varies, so the model's x is distance along the line from the first receiver, "
            "not survey x. To use survey x, make every y the same."
        )


def _shot(
    sources: np.ndarray,
    receivers: np.ndarray,
    live: np.ndarray,
    *arrays: np.ndarray,
    names: tuple[str, ...],
    setting: _Setting,
    checked: bool,
) -> np.ndarray:
    """One shot's traces, as (component, shot, receiver, time)."""
    traces = np.zeros((len(setting.components), *live.shape, setting.time.size), np.float32)
    if not live.any():
        return traces
    values = dict(zip(names, arrays, strict=True))
    if not checked:
        setting.check(values)
    solve = _acoustic_traces if setting.force is None else _elastic_traces
    traces[:, live] = solve(setting, values, sources[0], receivers[live])
    return traces


def _acoustic_traces(
    setting: _Setting, values: dict[str, np.ndarray], source: np.ndarray, receivers: np.ndarray
) -> np.ndarray:
    axes, size, shape = setting.plan(values, source, receivers)
    resources.require(size, "each shot", shape)
    velocity, pulse = wavegrid.extend(values["velocity"].T, axes), setting.pulse
    clock = setting.clock(acoustic_kernel.stable_step(float(velocity.max()), setting.spacing))
    signal = clock.source(pulse.time, pulse.values)
    readings = acoustic_kernel.solve(velocity, axes, clock, source, receivers, signal, pulse.peak)
    return clock.traces(readings, setting.time)


def _elastic_traces(
    setting: _Setting, values: dict[str, np.ndarray], source: np.ndarray, receivers: np.ndarray
) -> np.ndarray:
    assert setting.force is not None
    pulse, explosion = setting.pulse, setting.force == elastic_kernel.PRESSURE
    for cautious in (False, True):
        axes, size, shape = setting.plan(values, source, receivers, cautious)
        resources.require(size, "each shot", shape)
        rock = list(
            models.complete({name: wavegrid.extend(v.T, axes) for name, v in values.items()}).values()
        )
        clock = setting.clock(elastic_kernel.stable_step(rock[0], rock[2], setting.spacing))
        signal = clock.source(pulse.time, pulse.values, 0.5 * explosion, rate=explosion)
        readings = elastic_kernel.solve(
            rock, axes, clock, source, receivers, signal, pulse.peak, setting.force, setting.components
        )
        if readings is not None:
            shifts = (0 if kind == elastic_kernel.PRESSURE else -0.5 for kind in setting.components)
            pairs = zip(readings, shifts, strict=True)
            return np.array([clock.traces(each, setting.time, shift) for each, shift in pairs])
        if not cautious:
            warn(
                "waves grew in the absorbing edges, so the shot was run again with edges that are stable but "
                "reflect more. Keep stations away from the edges, or make the model smoother there."
            )
    raise DaskseisError("waves grow in the absorbing edges. Lessen the contrasts at the model's edges.")

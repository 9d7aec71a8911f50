"""Records from the wave equation, by finite differences on the model's own grid. Each shot is one task."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments, blocks, geometry
from daskseis.errors import DaskseisError, warn
from daskseis.kernels import acoustic as acoustic_kernel
from daskseis.kernels import elastic as elastic_kernel
from daskseis.kernels import leapfrog, wavegrid
from daskseis.labels import step
from daskseis.modelling import checks, models, resources
from daskseis.modelling.layout import labelled, placed, positions
from daskseis.modelling.wavelets import Pulse, as_pulse
from daskseis.survey import DIMS, sampling


@step
def acoustic(
    survey: xr.DataArray, model: models.Model, *, wavelet: float | xr.DataArray, free_surface: bool = False
) -> xr.DataArray:
    """Pressure in a 2-D model of constant density: ``p_tt / v^2 - laplacian(p) = delta(source) wavelet(t)``.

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
    >>> from daskseis.modelling import acquisition, add_box, uniform
    >>> host = uniform(4500, x=range(0, 1201, 8), z=range(0, 401, 8))
    >>> model = add_box(host, x=(575, 625), z=(225, 275), velocity=6500)
    >>> empty = acquisition(source_x=600, receiver_x=range(0, 1200, 4), dt=0.001, duration=0.3)
    >>> acoustic(empty, model, wavelet=50).shape
    (1, 300, 301)
    """
    grid, values = models.unpack(model)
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
    >>> from daskseis.modelling import acquisition, layers
    >>> model = layers([900, 2000], shear_velocity=[480, 1100], thickness=20, x=range(0, 201, 2), z=range(0, 61, 2))
    >>> empty = acquisition(source_x=0, receiver_x=range(5, 200, 5), dt=0.002, duration=0.6)
    >>> elastic(empty, model, wavelet=16, component=["x", "z"]).sel(component="z").shape
    (1, 39, 301)
    """
    grid, values = models.unpack(model)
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

    @property
    def kernel(self) -> ModuleType:
        return acoustic_kernel if self.force is None else elastic_kernel

    def axes(self, fastest: float, source: np.ndarray, receivers: np.ndarray) -> list[wavegrid.Axis]:
        reach = fastest * leapfrog.span(self.pulse.start, self.time[-1], self.pulse.highest)
        layer = self.kernel.THINNEST_LAYER
        return wavegrid.plan(self.shape, self.spacing, source, receivers, reach, self.free_surface, layer)

    def check(self, values: dict[str, np.ndarray]) -> None:
        """Refuse impossible rocks, and a grid that is too coarse for the wavelet."""
        models.check_values(values)
        slowest, wave, fewest, enough = float(values["velocity"].min()), "P", 3, 4
        if self.force is not None:
            shear = values.get("shear_velocity", np.array(slowest / math.sqrt(3)))
            lowest = float(np.min(shear, where=shear > 0, initial=np.inf))
            slowest, wave, fewest, enough = min(slowest, lowest), "S" if lowest < slowest else "P", 4, 5
        nodes = slowest / self.pulse.highest / self.spacing.max()
        if nodes < 0.98 * enough:
            message = (
                f"the grid is too coarse for the wavelet: {self.spacing.max():g} m gives {nodes:.2g} nodes to "
                f"the shortest wavelength ({wave} waves of {slowest:.4g} m/s at {self.pulse.highest:.3g} Hz), "
                f"which smears arrivals. Use a spacing of {_rounded_down(self.spacing.max() * nodes / enough)} m "
                f"or less, or a wavelet that peaks at {_rounded_down(self.pulse.peak * nodes / enough)} Hz or less."
            )
            if nodes < 0.98 * fewest:
                raise DaskseisError(message)
            warn(message)


def _rounded_down(value: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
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
    setting = _Setting(
        tuple(nodes.size for nodes in reversed(grid.values())),
        np.array([np.ptp(nodes) / (nodes.size - 1) for nodes in reversed(grid.values())]),
        full["time"].values.astype(np.float64),
        as_pulse(wavelet, sampling(full)[1]),
        checks.flag("free_surface", free_surface),
        force,
        components,
    )
    sources, receivers = _in_model(full, grid, setting)
    live = full["live"].values
    lazy_model = any(map(blocks.is_lazy, values.values()))
    if not lazy_model:
        setting.check({name: each.values for name, each in values.items()})
        middle = (shots := np.flatnonzero(live.any(axis=1)))[shots.size // 2]
        axes = setting.axes(float(values["velocity"].max()), sources[middle], receivers[middle, live[middle]])
        shape = [axis.size for axis in reversed(axes)]
        resources.require_for_tasks(setting.kernel.memory(axes), shots.size, "each shot", shape)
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
    for kind, end, used in zip(("source", "receiver"), ends, (live.any(axis=1), live), strict=True):
        outside = used[..., np.newaxis] & ((end - origin < lowest) | (end - origin > highest))
        if outside.any():
            where = tuple(np.argwhere(outside)[0])
            dim = list(grid)[where[-1]]
            along = " along the line" if dim == "x" and "y" not in grid and line.fitted else ""
            raise DaskseisError(
                f"a {kind} of shot {survey['shot'].values[where[0]]} is at {dim} = {end[where]:.10g} m{along}, "
                f"outside the model ({grid[dim][0]:.10g} to {grid[dim][-1]:.10g} m). Extend the model."
            )
        on_top = (end[used][:, -1] - origin[-1] <= 1e-6 * spacing[-1]).any()
        if on_top and setting.free_surface and setting.force is None:
            raise DaskseisError(
                f"a {kind} lies on the free surface, where pressure is zero. Give it a depth ({kind}_z)."
            )
    return [(end - origin)[..., ::-1] for end in ends]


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
    values, pulse = dict(zip(names, arrays, strict=True)), setting.pulse
    if not checked:
        setting.check(values)
    source, receivers = sources[0], receivers[live]
    axes = setting.axes(float(values["velocity"].max()), source, receivers)
    resources.require(setting.kernel.memory(axes), "each shot", [axis.size for axis in reversed(axes)])
    values = {name: wavegrid.extend(array.T, axes) for name, array in values.items()}

    if setting.force is None:
        stable = acoustic_kernel.stable_step(float(values["velocity"].max()), setting.spacing)
        clock = leapfrog.Clock.plan(stable, pulse.start, setting.time[-1], pulse.highest)
        signal = clock.source(pulse.time, pulse.values)
        readings = acoustic_kernel.solve(
            values["velocity"], axes, clock, source, receivers, signal, pulse.peak
        )
        traces[0, live] = clock.traces(readings, setting.time)
    else:
        rock = list(models.complete(values).values())
        stable = elastic_kernel.stable_step(rock[0], rock[2], setting.spacing)
        clock = leapfrog.Clock.plan(stable, pulse.start, setting.time[-1], pulse.highest)
        explosion = setting.force == elastic_kernel.PRESSURE
        signal = clock.source(pulse.time, pulse.values, 0.5 * explosion, rate=explosion)
        readings = elastic_kernel.solve(
            rock, axes, clock, source, receivers, signal, pulse.peak, setting.force, setting.components
        )
        for n, kind in enumerate(setting.components):
            traces[n, live] = clock.traces(
                readings[n], setting.time, -0.5 * (kind != elastic_kernel.PRESSURE)
            )
    if not np.isfinite(traces).all():
        raise DaskseisError(
            "the wavefield grew without bound. Smooth extreme contrasts at the model's edges."
        )
    return traces

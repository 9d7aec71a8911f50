"""From the `velocity`, `gradient`, `cover` and `scale` of `beam_power` to its steering."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, geometry, matching, traveltimes, velocity_models
from daskseis.beamforming.frame import WEIGHT, Frame
from daskseis.beamforming.ground import ATTRIBUTE, Ground
from daskseis.beamforming.ground_steering import Meshed, ThroughLayers, ThroughModel
from daskseis.beamforming.steering import Steering
from daskseis.errors import DaskseisError
from daskseis.stations import distinct, outside_holes
from daskseis.survey import sampling
from daskseis.traveltimes import Profile
from daskseis.velocity_models import is_model, join_models

_MOST_SCALE = 10
"""A factor beyond this, or under its inverse, is a velocity or a percentage."""
_MEAN_NODES = 257
"""Depths at which a model's mean is taken."""


@dataclass(frozen=True)
class Steered:
    """What `beam_power` needs of the ground."""

    steering: Steering
    medium: xr.Variable
    """Along ``velocity``."""
    speeds: np.ndarray
    """Velocities that span all those in the ground."""
    attrs: dict[str, str]
    labels: dict[str, Any] = field(default_factory=dict)


def steer(
    survey: xr.DataArray,
    frame: Frame,
    settings: tuple[float, float, int, float],
    velocity: Any,
    *,
    gradient: float | None = None,
    cover: Any = None,
    scale: ArrayLike | None = None,
) -> Steered | None:
    """The steering for `beam_power`'s arguments; None if they describe uniform ground."""
    gradient = 0.0 if gradient is None else arguments.number("gradient", gradient)
    if scale is not None and not is_model(velocity):
        raise DaskseisError("scale multiplies a model, but velocity is not one. Sweep a list of velocities.")
    if not (is_model(velocity) or gradient or cover is not None):
        return None
    site = _Site.of(survey, frame, settings)
    if is_model(velocity):
        if gradient or not (cover is None or is_model(cover)):
            raise DaskseisError(
                "gradient, and a cover given as two numbers, go with a host velocity or a list of them, but "
                "velocity is a model. Put them in the model."
            )
        model = site.placed(velocity, "velocity")
        return _scaled(
            site, model if cover is None else site.covered(site.placed(cover, "cover"), model), scale
        )
    speeds = arguments.axis("velocity", velocity, above_zero=True)
    arguments.velocities("velocity", speeds, survey)
    labels = {"velocity": speeds if np.ndim(velocity) else speeds[0]}
    return replace(_hosts(site, speeds, gradient, cover), labels=labels)


@dataclass(frozen=True)
class _Site:
    """A survey and a grid, in the coordinates of the scan."""

    survey: xr.DataArray
    frame: Frame
    settings: tuple[float, float, int, float]
    stations: np.ndarray
    grid: dict[str, Any]
    farthest: float
    """No station is farther from a point than this, on the map."""

    @classmethod
    def of(cls, survey: xr.DataArray, frame: Frame, settings: tuple[float, float, int, float]) -> _Site:
        stations = distinct(frame.stations())
        ends = (
            np.array([(frame.axes[name].min(), frame.axes[name].max()) for name in "xy"]).T + frame.origin[:2]
        )
        arms = np.abs(stations[:, np.newaxis, :2] - ends).max(axis=1)
        grid = {name: frame.coords.get(name) for name in "xyz"}
        return cls(survey, frame, settings, stations, grid, float(np.hypot(*arms.T).max()))

    @property
    def tolerance(self) -> float:
        return traveltimes.TOLERANCE * sampling(self.survey)[1]

    def placed(self, model: Any, name: str) -> xr.DataArray:
        """A checked model, with its x measured along this survey's line."""
        line = geometry.fit_line(self.survey) if self.grid["y"] is None else None
        model = velocity_models.checked(
            matching.onto(model, line, name), "xyz" if line is None else "xz", name
        )
        arguments.velocities(name, float(model.max()), self.survey)
        return model

    def covered(self, cover: xr.DataArray, host: xr.DataArray) -> xr.DataArray:
        """`cover` over `host`. Its edge columns hold beyond its ends."""
        if self.grid["y"] is not None and {*cover.dims, *host.dims} != {"z"}:
            raise DaskseisError("on a 3-D grid, cover must be two numbers or a model along z alone.")
        wanted = {name: np.append(self.stations[:, k], self.grid[name]) for k, name in ((0, "x"), (2, "z"))}
        for dim in map(str, cover.dims):
            own, stations = cover[dim].values, self.stations[:, "xyz".index(dim)]
            if stations.min() > own[-1] or stations.max() < own[0] - np.ptp(own):
                raise DaskseisError(
                    f"cover lies at {dim} {own[0]:.7g} to {own[-1]:.7g} m, but the stations at "
                    f"{stations.min():.7g} to {stations.max():.7g} m (z is minus elevation). Move "
                    "it, or give (thickness, velocity) for a cover that follows the ground."
                )
        model = join_models(cover, host)
        axes = {str(dim): model[dim].values for dim in model.dims}
        for dim, nodes in axes.items():
            ends = () if dim in host.dims else (wanted[dim].min(), wanted[dim].max())
            axes[dim] = np.union1d(nodes, [end for end in ends if not nodes[0] <= end <= nodes[-1]])
        return xr.DataArray(velocity_models.on_nodes(model, axes), axes)

    def meshed(self, model: xr.DataArray, fastest: float = 1.0) -> tuple[np.ndarray, traveltimes.Mesh]:
        latest, dt = float(self.survey["time"][-1]) * fastest, sampling(self.survey)[1]
        slowness, mesh = traveltimes.prepare_model(
            model, self.stations, origin=self.frame.origin, dt=dt, latest=latest, **self.grid
        )
        return slowness.values, mesh

    def mean_profile(self, model: xr.DataArray, bottom: float) -> Profile:
        """A model's mean slowness under the stations and the grid, down to `bottom`."""
        axes = {
            name: np.linspace(every.min(), every.max(), _MEAN_NODES // (1 if name == "z" else 8))
            for k, name in enumerate("xyz")
            if self.grid[name] is not None
            for every in [np.append(self.stations[:, k], self.grid[name])]
        }
        axes["z"] = np.unique(np.linspace(min(axes["z"][0], bottom), bottom, _MEAN_NODES))
        slowness = (1 / velocity_models.on_nodes(model, axes)).reshape(-1, axes["z"].size).mean(axis=0)
        return Profile.of(
            axes["z"], 1 / slowness, traveltimes.shortest_wavelength(1 / slowness.max(), self.tolerance)
        )

    def surface(self) -> np.ndarray:
        """The stations that mark the ground: receivers outside boreholes, or else such sources."""
        live = self.frame.live
        for stations in (self.frame.receivers[live, :WEIGHT], self.frame.sources[live.any(axis=1)]):
            if len(found := outside_holes(stations)):
                return found + self.frame.origin
        return self.stations[[self.stations[:, 2].argmin()]]


def _scaled(site: _Site, model: xr.DataArray, scale: ArrayLike | None) -> Steered:
    """One model, times each factor. The velocity axis holds its mean down to the grid's bottom."""
    factors = np.ones(1) if scale is None else arguments.axis("scale", scale, above_zero=True)
    if factors.max() > _MOST_SCALE or factors.min() < 1 / _MOST_SCALE:
        raise DaskseisError(
            f"scale runs from {factors.min():g} to {factors.max():g}, but holds factors on the model's "
            "velocities. For 5% either way, give 0.95 to 1.05."
        )
    model = traveltimes.covering(model, site.stations, **site.grid)
    mean = site.mean_profile(model, max(site.grid["z"].max(), site.stations[:, 2].max()))
    depths = np.linspace(mean.depths[0], mean.depths[-1], _MEAN_NODES)
    reference = float(f"{1 / np.mean(1 / np.interp(depths, mean.depths, mean.speeds)):.4g}")
    profile = traveltimes.profile_of(model, site.tolerance)
    ground = Ground(site.tolerance, layers=profile or mean, reference=reference, exact=profile is not None)
    speeds = np.array([float(f"{speed:.9g}") for speed in reference * factors])
    if profile:
        steered = _layered(site, ground, speeds)
    else:
        slowness, mesh = site.meshed(model, factors.max())
        steered = _meshes(
            site, ground, [Meshed(slowness, mesh, float(each)) for each in factors], scaled=True
        )
    if scale is None:
        return steered
    labels = {"velocity": speeds, "scale": ("velocity", factors)}
    return replace(steered, labels=labels if np.ndim(scale) else {"velocity": speeds[0], "scale": factors[0]})


def _hosts(site: _Site, speeds: np.ndarray, gradient: float, cover: Any) -> Steered:
    """A host of each velocity, with a gradient, under a cover, or both."""
    surface = site.surface()
    ground = Ground(site.tolerance, gradient, top=float(surface[:, 2].mean()))
    span = ground.span(site.stations, site.grid["z"], site.farthest)
    if (least := ground.host(speeds.min(), np.array(span))).min() <= 0:
        raise DaskseisError(
            f"with a gradient of {gradient:g} m/s per metre, a velocity of {speeds.min():g} m/s at the "
            f"ground (z {ground.top:.7g} m) becomes {least.min():.4g} m/s at z {span[least.argmin()]:.7g} m. "
            "Check the gradient's sign and units, and the grid."
        )
    if cover is None:
        return _layered(site, ground, speeds)
    if not is_model(cover):
        thickness, speed = _thickness_and_velocity(site, cover)
        surface = surface if np.ptp(surface[:, 2]) else surface[:1]
        layers = Profile((0.0, thickness), (speed, speed))
        return _layered(
            site, replace(ground, layers=layers, surface=tuple(map(tuple, surface.tolist()))), speeds
        )
    cover = site.placed(cover, "cover")
    bottom = max(span[1], float(cover["z"][-1]) if "z" in cover.dims else span[1])
    ends = np.array([span[0], bottom + np.ptp(span) / _MEAN_NODES + site.farthest / _MEAN_NODES])
    models = [site.covered(cover, xr.DataArray(ground.host(speed, ends), {"z": ends})) for speed in speeds]
    base = float(cover["z"].broadcast_like(cover).where(cover.notnull()).max("z").median())
    if cover.dims == ("z",):
        profile = traveltimes.profile_of(models[0].sel(z=slice(None, base)), site.tolerance)
        return _layered(site, replace(ground, layers=profile), speeds)
    ground = replace(ground, layers=site.mean_profile(models[len(models) // 2], base), exact=False)
    return _meshes(site, ground, [Meshed(*site.meshed(model)) for model in models], scaled=False)


def _thickness_and_velocity(site: _Site, cover: Any) -> tuple[float, float]:
    values = arguments.numbers("cover", cover)
    if values.shape != (2,) or values.min() <= 0:
        raise DaskseisError(
            f"cover must be (thickness in m, velocity in m/s), both above zero, or a model; not {cover!r}."
        )
    thickness, speed = values.tolist()
    if thickness / speed > (end := float(site.survey["time"][-1])):
        raise DaskseisError(
            f"a wave takes {thickness / speed:.4g} s to cross cover {thickness:g} m thick at {speed:g} m/s, "
            f"but the record ends at {end:.4g} s. Give cover as (thickness in metres, velocity in m/s)."
        )
    return thickness, speed


def _layered(site: _Site, ground: Ground, speeds: np.ndarray) -> Steered:
    origin, layers = site.frame.origin, ground.layers
    if layers and not ground.surface:
        layers = Profile(tuple((layers.depths - origin[2]).tolist()), layers.speeds)
    surface = tuple(map(tuple, (np.reshape(ground.surface, (-1, 3)) - origin).tolist()))
    local = replace(ground, top=ground.top - origin[2], layers=layers, surface=surface)
    stations = site.stations - origin
    span = local.span(stations, site.grid["z"] - origin[2], site.farthest)
    classes = local.classes(stations, speeds.min(), span)[0]
    slowest, fastest = (local.profile(pick(speeds), classes[0, 1], span) for pick in (np.min, np.max))
    nodes = slowest.offset_nodes(site.farthest, site.tolerance)
    steering = ThroughLayers(*site.settings, local, tuple(map(tuple, classes.tolist())), span, *nodes)
    extremes = np.array([min(slowest.speeds), max(fastest.speeds)])
    return Steered(steering, xr.Variable("velocity", speeds), extremes, {ATTRIBUTE: ground.to_text()})


def _meshes(site: _Site, ground: Ground, members: list[Meshed], *, scaled: bool) -> Steered:
    extremes = [each.scale / pick(each.slowness) for each in members for pick in (np.min, np.max)]
    medium = xr.Variable("velocity", np.array(members, object))
    return Steered(
        ThroughModel(*site.settings, scaled), medium, np.array(extremes), {ATTRIBUTE: ground.to_text()}
    )

"""First-arrival times from stations to a grid, through a velocity model.

`prepare_model` checks a model while the graph is built. Its array goes to tasks as an input and its `Mesh` as
a parameter, and there `travel_times` or `mean_slowness` work on bare arrays. Rays are traced through a model
that depends on depth alone, and the eikonal equation is solved in any other. The cost of either follows from
the accuracy wanted, and not from how finely the model is written.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import velocity_models
from daskseis.kernels import eikonal, layered
from daskseis.velocity_models import VelocityModel as VelocityModel
from daskseis.velocity_models import between

TOLERANCE = 1 / 4
"""The RMS error allowed in a time, in samples: a sixteenth of a period at half the Nyquist frequency."""
_USUAL_SAMPLES = 1000
"""With no sample interval given, it is taken that this many samples span the longest time."""
_FIRST_CELLS, _FIRST_CELLS_3D, _FEWEST_CELLS = 100, 40, 16
"""The coarsest mesh has so many cells along its longest side, and at least so many along its shortest."""
_MOST_NODES = 2**22
_PROBED_POINTS = 2**14
_STRAIGHT = 2e-4
"""A profile's node is dropped if it is within this share of the line between those that are kept."""
_MOST_LAYERS = 128
_OFFSET_NODES = (64, 1024)


@dataclass(frozen=True)
class Profile:
    """Velocity that depends on depth alone: linear between nodes, with a depth repeated where it jumps."""

    depths: tuple[float, ...]
    speeds: tuple[float, ...]

    @classmethod
    def of(cls, depths: np.ndarray, speeds: np.ndarray, thinnest: float) -> Profile:
        """The fewest layers that follow these nodes. A rough log is first averaged over `thinnest` metres."""
        kept = _corners(depths, speeds, _MOST_LAYERS)
        if kept is None and (cells := max(int(np.ptp(depths) / thinnest), _MOST_LAYERS)) < depths.size:
            even = np.linspace(depths[0], depths[-1], cells + 1)
            depths, speeds = even, _averaged(speeds, [depths], [even])
        kept = _corners(depths, speeds, depths.size) if kept is None else kept
        return cls(tuple(depths[kept].tolist()), tuple(speeds[kept].tolist()))

    @property
    def contrast(self) -> float:
        """The range of its slowness."""
        return 1 / min(self.speeds) - 1 / max(self.speeds)

    def offset_nodes(self, farthest: float, tolerance: float) -> tuple[float, int]:
        """`step` and `count` for `table`. Where one wave overtakes another, the error is about a sample."""
        count = int(np.clip(farthest * self.contrast * TOLERANCE / (2 * tolerance), *_OFFSET_NODES))
        return (farthest or 1.0) / (count - 2) ** 2, count

    def table(self, station: float, z: np.ndarray, step: float, count: int) -> np.ndarray:
        """Time over distance (z, offset) from a station at this depth; offset number k is ``step * k**2``."""
        return layered.mean_slowness(np.array(self.depths), np.array(self.speeds), station, z, step, count)


def _corners(depths: np.ndarray, speeds: np.ndarray, most: int) -> np.ndarray | None:
    """The nodes that Douglas and Peucker's rule keeps; None if they are over `most`."""
    kept, pieces = {0, depths.size - 1}, [(0, depths.size - 1)]
    while pieces and len(kept) <= most:
        ends = list(pieces.pop())
        inside = slice(ends[0], ends[1] + 1)
        misfit = np.abs(np.interp(depths[inside], depths[ends], speeds[ends]) / speeds[inside] - 1)
        if misfit.max() > _STRAIGHT:
            kept.add(worst := ends[0] + int(misfit.argmax()))
            pieces += [(ends[0], worst), (worst, ends[1])]
    return np.array(sorted(kept)) if len(kept) <= most else None


@dataclass(frozen=True)
class Mesh:
    """Where the nodes of a prepared model lie: the first one, and the steps in x, y and z."""

    corner: tuple[float, ...]
    spacing: tuple[float, ...]
    profile: Profile | None = None
    """The model itself, if it depends on depth alone. Its depths count from the first node."""
    tolerance: float = np.inf

    def positions(self, axis: int, values: ArrayLike, shape: Sequence[int]) -> np.ndarray:
        """Coordinates along one axis as fractional node numbers, kept inside a model of `shape`."""
        numbers = (np.asarray(values, np.float64) - self.corner[axis]) / self.spacing[axis]
        return np.clip(numbers, 0, shape[axis] - 1)


def covering(
    velocity: VelocityModel, stations: np.ndarray, x: np.ndarray, y: np.ndarray | None, z: np.ndarray
) -> xr.DataArray:
    """A model that has been checked to cover stations and grid, without NaN or the x or y that it ignores."""
    model = velocity_models.checked(velocity, "xz" if y is None else "xyz")
    for axis, (name, grid) in enumerate(zip("xyz", (x, y, z), strict=True)):
        if grid is not None and name in model.dims:
            needs = {"the stations": stations[:, axis], "the grid": grid}
            velocity_models.require_cover(name, model[name].values, needs)
    model = velocity_models.filled(model, stations)
    level = [
        dim for axis, dim in enumerate(model.dims) if dim != "z" and not np.ptp(model.values, axis).any()
    ]
    return model.isel(dict.fromkeys(level, 0), drop=True)


def profile_of(model: xr.DataArray, tolerance: float) -> Profile | None:
    """The `Profile` of a model from `covering`, if it has one."""
    if set(model.dims) - {"z"}:
        return None
    depths = model["z"].values.astype(np.float64) if model.dims else np.zeros(1)
    return Profile.of(depths, model.values.ravel(), shortest_wavelength(float(model.min()), tolerance))


def shortest_wavelength(speed: float, tolerance: float) -> float:
    """That of the Nyquist frequency, for the sample interval behind `tolerance`."""
    return 2 * speed * tolerance / TOLERANCE


def prepare_model(
    velocity: VelocityModel,
    stations: np.ndarray,
    *,
    x: np.ndarray,
    z: np.ndarray,
    y: np.ndarray | None = None,
    origin: ArrayLike = (0, 0, 0),
    dt: float | None = None,
    latest: float = np.inf,
) -> tuple[xr.Variable, Mesh]:
    """Check that a model covers stations and grid, and put its slowness on a mesh fit for the solver.

    Parameters
    ----------
    velocity
        m/s along (x, z), (x, y, z) or (z), linear between nodes; a Dataset with such a ``velocity``; or a
        number. A lazy model is read now. The air, and a tomogram's unlit cells, may be NaN.
    stations, x, y, z
        Live stations (n, 3) and the grid's axes, in the model's coordinates. With no `y` the grid is a
        section under a line, and a station's y is its distance from that line.
    origin
        What the caller will subtract from the stations and axes that it passes to `travel_times`.
    dt, latest
        The record's sample interval and last time. The mesh is halved until times up to `latest` are good to
        a quarter of a sample, or it is finer than both the grid and a 400th of the model.

    Returns
    -------
    slowness, mesh
        Float32 s/m on (model_x, model_y, model_z), and the places of its nodes.
    """
    model = covering(velocity, stations, x, y, z)
    grid = [x, np.zeros(1) if y is None else y, z]
    nodes = [model[name].values.astype(np.float64) if name in model.dims else np.zeros(1) for name in "xyz"]
    values = model.values.reshape([axis.size for axis in nodes])
    spanned = [
        own if name in model.dims or (name == "y" and y is None) else np.append(stations[:, axis], wanted)
        for axis, (name, own, wanted) in enumerate(zip("xyz", nodes, grid, strict=True))
    ]
    extents = np.array([(axis.min(), axis.max()) for axis in spanned])
    if not np.ptp(values):
        slowness, mesh = (
            1 / values[:1, :1, :1].astype(np.float32),
            Mesh(tuple(extents[:, 0]), (1.0, 1.0, 1.0)),
        )
    else:
        longest = min(float(np.linalg.norm(np.ptp(extents, axis=1)) / values.mean()), latest)
        tolerance = TOLERANCE * (dt or longest / _USUAL_SAMPLES)
        if profile := profile_of(model, tolerance):
            profile = Profile(tuple((profile.depths - extents[2, 0]).tolist()), profile.speeds)
        slowness, mesh = _refined(
            values, nodes, extents, _Probe.of(stations, grid, latest), profile, tolerance
        )
    corner = tuple((np.array(mesh.corner) - origin).tolist())
    return xr.Variable(("model_x", "model_y", "model_z"), slowness), replace(mesh, corner=corner)


@dataclass(frozen=True)
class _Probe:
    """A few stations and some of the grid, on which meshes are tried."""

    stations: np.ndarray
    grid: list[np.ndarray]
    latest: float
    step: float
    """The whole grid's finest step."""

    @classmethod
    def of(cls, stations: np.ndarray, grid: list[np.ndarray], latest: float) -> _Probe:
        order = np.argsort(stations[:, np.ptp(stations, axis=0).argmax()], kind="stable")
        axes = [np.sort(axis) for axis in grid]
        steps = [float(np.median(np.diff(axis))) for axis in axes if axis.size > 1]
        most = int(_PROBED_POINTS ** (1 / max(len(steps), 1)))
        chosen = stations[order[[len(order) // 6, len(order) // 2, -1 - len(order) // 6]]]
        return cls(
            chosen, [axis[:: -(-axis.size // most)] for axis in axes], latest, min(steps, default=np.inf)
        )

    def times(self, slowness: np.ndarray, mesh: Mesh) -> np.ndarray:
        x, y, z = self.grid
        return travel_times(slowness, mesh, self.stations, x, y, z, latest=self.latest)


def _refined(
    values: np.ndarray,
    nodes: list[np.ndarray],
    extents: np.ndarray,
    probe: _Probe,
    profile: Profile | None,
    tolerance: float,
) -> tuple[np.ndarray, Mesh]:
    """The coarsest even mesh whose times hardly change when it is halved, and the slowness on it."""

    def meshed(step: float) -> tuple[np.ndarray, Mesh]:
        counts = np.ceil(np.round(lengths / step, 6)).astype(int) + 1
        axes = [np.linspace(low, high, count) for (low, high), count in zip(extents, counts, strict=True)]
        spacing = np.where(counts > 1, lengths / np.maximum(counts - 1, 1), 1.0)
        mesh = Mesh(tuple(extents[:, 0]), tuple(spacing.tolist()), profile, tolerance)
        return np.ascontiguousarray(1 / _averaged(values, nodes, axes), np.float32), mesh

    lengths = np.ptp(extents, axis=1)
    spans = lengths[lengths > 0]
    smallest = (spans.prod() / _MOST_NODES) ** (1 / spans.size)
    cells = _FIRST_CELLS if spans.size < 3 else _FIRST_CELLS_3D
    step = max(min(spans.max() / cells, spans.min() / _FEWEST_CELLS), smallest)
    finest = max(min(step / 4, probe.step), shortest_wavelength(values.min(), tolerance) / 2, smallest)
    coarse, times = meshed(step), None
    while step > finest:
        step = max(step / 2, smallest)
        fine = meshed(step)
        before, times = probe.times(*coarse) if times is None else times, probe.times(*fine)
        change = (times - before)[times <= probe.latest]
        # At an interface the error falls only as fast as the step, so it is twice the change.
        if not change.size or 2 * np.sqrt(np.mean(change**2)) <= tolerance:
            break
        coarse = fine
    return coarse


def _averaged(speeds: np.ndarray, old: list[np.ndarray], new: list[np.ndarray]) -> np.ndarray:
    """Velocity at evenly spaced `new` nodes, from the mean slowness of the cell round each.

    So a layer thinner than a cell still delays a wave as much as it should.
    """
    for axis, (given, wanted) in enumerate(zip(old, new, strict=True)):
        speeds = np.moveaxis(speeds, axis, -1)
        if given.size == 1 or wanted.size == 1:
            speeds = speeds[..., :1].repeat(wanted.size, axis=-1)
        else:
            edges = np.concatenate([wanted[:1], (wanted[1:] + wanted[:-1]) / 2, wanted[-1:]])
            cuts = np.union1d(edges, given.clip(edges[0], edges[-1]))
            middles = np.interp((cuts[1:] + cuts[:-1]) / 2, given, np.arange(given.size))
            delays = np.diff(cuts) / between(speeds, [middles])
            speeds = np.diff(edges) / np.add.reduceat(delays, np.searchsorted(cuts, edges[:-1]), axis=-1)
            for end in (speeds, speeds[..., ::-1]) if wanted.size > 2 else ():
                # An end node has half a cell, whose middle is a quarter of a step away. Follow a steady
                # gradient back from there, but not a jump.
                near, far = (end[..., 1] - end[..., 0]) * 4 / 3, end[..., 2] - end[..., 1]
                slope = np.median([near, far, 0 * near], axis=0)
                end[..., 0] -= np.minimum(slope, end[..., 0]) / 4
        speeds = np.moveaxis(speeds, -1, axis)
    return speeds


def mean_slowness(
    slowness: np.ndarray, mesh: Mesh, stations: np.ndarray, window: np.ndarray, latest: float = np.inf
) -> np.ndarray:
    """Time divided by distance from (n, 3) stations to the nodes in `window` (axis, start and stop).

    The result is float32 (n, x, y, z). Times beyond `latest` seconds are only sure to be beyond it.
    """
    tables = np.full((len(stations), *np.ptp(window, axis=1)), slowness.max(), np.float32)
    if slowness.size == 1:
        return tables
    spacing = np.array(mesh.spacing)
    places = np.stack([mesh.positions(axis, stations[:, axis], slowness.shape) for axis in range(3)], axis=1)
    if mesh.profile:
        _trace_rays(tables, mesh, mesh.profile, places * spacing, window)
        return tables
    latest += 2 * float(slowness.max()) * np.linalg.norm(spacing[np.array(slowness.shape) > 1])
    reach = min(latest / float(slowness.min()) / spacing[0], len(slowness)) + 2
    for table, place in zip(tables, places, strict=True):
        # On a long line, only the stretch that the wave can cross is worked on.
        first, last = int(max(place[0] - reach, 0)), int(min(place[0] + reach, len(slowness)))
        start, stop = max(first, window[0, 0]), min(last, window[0, 1])
        if start < stop:
            part = np.array([(start - first, stop - first), *window[1:]], np.int64)
            solved = eikonal.march(
                np.array(slowness[first:last]), spacing, (place - (first, 0, 0)) * spacing, part, latest
            )
            solved = solved[tuple(slice(*ends) for ends in part)]
            np.copyto(table[start - window[0, 0] : stop - window[0, 0]], solved, where=solved > 0)
    return tables


def _trace_rays(
    tables: np.ndarray, mesh: Mesh, profile: Profile, places: np.ndarray, window: np.ndarray
) -> None:
    """Fill `tables` through a profile, which is solved once for all the stations at one depth."""
    x, y, z = (np.arange(*ends) * step for ends, step in zip(window, mesh.spacing, strict=True))
    offsets = np.hypot(x[:, np.newaxis] - places[:, :1, np.newaxis], y - places[:, 1:2, np.newaxis])
    step, count = profile.offset_nodes(offsets.max(), mesh.tolerance)
    for depth in np.unique(places[:, 2]):
        solved = np.ascontiguousarray(profile.table(depth, z, step, count).T)
        for station in np.flatnonzero(places[:, 2] == depth):
            node, share = np.divmod(np.sqrt(offsets[station] / step, dtype=np.float32), 1)
            low, high = solved[node.astype(int)], solved[node.astype(int) + 1]
            tables[station] = low + share[..., np.newaxis] * (high - low)


def window_round(positions: Sequence[np.ndarray]) -> np.ndarray:
    """The `window` of nodes that encloses these fractional node numbers along x, y and z."""
    return np.array([(np.floor(along.min()), np.ceil(along.max()) + 1) for along in positions], np.int64)


def travel_times(
    slowness: np.ndarray,
    mesh: Mesh,
    stations: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    *,
    latest: float = np.inf,
) -> np.ndarray:
    """Seconds from each of (n, 3) stations to the grid, as float32 (n, x, y, z).

    Under a line, `y` holds the line's own y. A station beside the line gets its true distance, at the mean
    slowness of its projection. Times beyond `latest` are only sure to be beyond it, which saves work.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> from daskseis.traveltimes import prepare_model, travel_times
    >>> model = xr.DataArray([1500.0, 2500.0], coords={"z": [0, 1000]})
    >>> station, x, z = np.zeros((1, 3)), np.array([0.0, 500.0]), np.array([1000.0])
    >>> slowness, mesh = prepare_model(model, station, x=x, z=z)
    >>> times = travel_times(slowness.values, mesh, station, x, np.zeros(1), z)
    >>> print(f"{times[0, 0, 0, 0]:.4f} {np.log(2500 / 1500):.4f}")
    0.5108 0.5108
    """
    positions = [mesh.positions(axis, grid, slowness.shape) for axis, grid in enumerate((x, y, z))]
    window = window_round(positions)
    times = between(
        mean_slowness(slowness, mesh, stations, window, latest),
        [along - start for along, start in zip(positions, window[:, 0], strict=True)],
    )
    for table, station in zip(times, np.asarray(stations, np.float64), strict=True):
        squares = [((grid - at) ** 2).astype(np.float32) for grid, at in zip((x, y, z), station, strict=True)]
        table *= np.sqrt(sum(np.ix_(*squares)))
    return times

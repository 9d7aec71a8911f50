"""First-arrival times from stations to a grid, through a velocity model.

`prepare_model` checks a model while the graph is built. Its array goes to tasks as an input and its `Mesh` as
a parameter, and there `travel_times` or `mean_slowness` work on bare arrays.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.kernels import eikonal

VelocityModel = float | xr.DataArray | xr.Dataset

# The mesh is refined until it follows the model this closely, and velocity changes this little in a cell.
_MISFIT = 0.003
_CHANGE = 0.03
_MOST_NODES = 2**22


@dataclass(frozen=True)
class Mesh:
    """Where the nodes of a prepared model lie: the first one, and the steps in x, y and z."""

    corner: tuple[float, ...]
    spacing: tuple[float, ...]

    def positions(self, axis: int, values: ArrayLike, shape: Sequence[int]) -> np.ndarray:
        """Coordinates along one axis as fractional node numbers, kept inside a model of `shape`."""
        numbers = (np.asarray(values, np.float64) - self.corner[axis]) / self.spacing[axis]
        return np.clip(numbers, 0, shape[axis] - 1)


def prepare_model(
    velocity: VelocityModel,
    stations: np.ndarray,
    *,
    x: np.ndarray,
    z: np.ndarray,
    y: np.ndarray | None = None,
    origin: ArrayLike = (0, 0, 0),
) -> tuple[xr.Variable, Mesh]:
    """Check that a model covers stations and grid, and put its slowness on a mesh fit for the solver.

    Parameters
    ----------
    velocity
        m/s along (x, z), (x, y, z) or (z), linear between nodes; a Dataset with such a ``velocity``; or a
        number. A lazy model is read now.
    stations, x, y, z
        Live stations (n, 3) and the grid's axes, in the model's coordinates. With no `y` the grid is a
        section under a line, and a station's y is its distance from that line.
    origin
        What the caller will subtract from the stations and axes that it passes to `travel_times`.

    Returns
    -------
    slowness, mesh
        Float32 s/m on (model_x, model_y, model_z), and the places of its nodes.
    """
    model = _as_model(velocity, "xz" if y is None else "xyz")
    nodes, extents = [], []
    for axis, (name, grid) in enumerate(zip("xyz", (x, y, z), strict=True)):
        if grid is None:
            nodes.append(np.zeros(1))
            extents.append((0.0, 0.0))
        elif name in model.dims:
            nodes.append(model[name].values.astype(np.float64))
            extents.append((nodes[-1][0], nodes[-1][-1]))
            _require_cover(name, nodes[-1], {"the stations": stations[:, axis], "the grid": grid})
        else:
            nodes.append(np.zeros(1))
            extents.append(
                (min(stations[:, axis].min(), grid.min()), max(stations[:, axis].max(), grid.max()))
            )
    values = arguments.numbers("velocity", blocks.in_memory(model)).reshape([axis.size for axis in nodes])
    if values.min() <= 0:
        raise DaskseisError(f"velocity must be above zero everywhere, but holds {values.min():g} m/s.")
    axes, values = _refined(values, nodes, extents)
    corner = np.array([axis[0] for axis in axes]) - np.asarray(origin)
    spacing = tuple(float(np.ptp(axis) / (axis.size - 1)) if axis.size > 1 else 1.0 for axis in axes)
    slowness = xr.Variable(("model_x", "model_y", "model_z"), (1 / values).astype(np.float32))
    return slowness, Mesh(tuple(corner.tolist()), spacing)


def _as_model(velocity: VelocityModel, allowed: str) -> xr.DataArray:
    if isinstance(velocity, xr.Dataset):
        if "velocity" not in velocity:
            raise DaskseisError(f"the Dataset has no 'velocity', only {list(velocity)}. Pass one of them.")
        velocity = velocity["velocity"]
    if not isinstance(velocity, xr.DataArray):
        if np.ndim(velocity):
            raise DaskseisError("a velocity model needs labels. Give a DataArray with coordinates x and z.")
        return xr.DataArray(arguments.positive("velocity", velocity))
    if not set(velocity.dims) <= set(allowed):
        hint = "Convert RMS velocities with interval_velocity." if "time" in velocity.dims else "Select one."
        raise DaskseisError(
            f"velocity must be a model along ({', '.join(allowed)}), not {velocity.dims}. {hint}"
        )
    for dim in velocity.dims:
        if dim not in velocity.coords:
            raise DaskseisError(f"velocity has no {dim} coordinate. Give one, in metres.")
        if (np.diff(arguments.axis(f"the {dim} of velocity", velocity[dim].values)) < 0).any():
            velocity = velocity.sortby(dim)
    return velocity.transpose(*(dim for dim in allowed if dim in velocity.dims))


def _require_cover(name: str, nodes: np.ndarray, needs: dict[str, np.ndarray]) -> None:
    """The model's edge values hold for one cell more, so that ``arange(0, 1000, 10)`` covers 1,000."""
    slack = min(np.diff(nodes).max(initial=0), 0.05 * np.ptp(nodes)) * 1.001
    for what, values in needs.items():
        if values.min() < nodes[0] - slack or values.max() > nodes[-1] + slack:
            raise DaskseisError(
                f"velocity covers {name} from {nodes[0]:.7g} to {nodes[-1]:.7g} m, but must cover {what}, "
                f"{values.min():.7g} to {values.max():.7g} m. Extend the model; to hold its edge values, use "
                f"velocity.reindex({name}=..., method='nearest')."
            )


def _refined(
    values: np.ndarray, nodes: list[np.ndarray], extents: list[tuple[float, float]]
) -> tuple[list[np.ndarray], np.ndarray]:
    """The coarsest even mesh that does the model justice, and the velocity on it."""
    lengths = np.array([high - low for low, high in extents])
    if not np.ptp(values):
        return [np.array(extent[:1]) for extent in extents], values[:1, :1, :1]
    cells = [np.median(np.diff(axis)) if axis.size > 1 else np.inf for axis in nodes]
    spans = lengths[lengths > 0]
    smallest = (spans.prod() / _MOST_NODES) ** (1 / spans.size)
    step = max(min(spans.max() / (100 if spans.size < 3 else 40), spans.min() / 16), smallest)
    finest = max(min(cells) if min(cells) <= step else step / 4, smallest)
    while True:
        # Steps below the model's own divide it, so that its nodes stay nodes.
        steps = [cell / np.ceil(cell / step - 1e-6) if step < cell < np.inf else step for cell in cells]
        counts = np.ceil(lengths / steps - 1e-6).astype(int) + 1
        axes = [np.linspace(*extent, count) for extent, count in zip(extents, counts, strict=True)]
        meshed = _resample(values, nodes, axes)
        change = max(np.abs(np.diff(np.log(meshed), axis=axis)).max(initial=0) for axis in range(3))
        if step <= finest or (
            change <= _CHANGE and np.abs(_resample(meshed, axes, nodes) / values - 1).max() <= _MISFIT
        ):
            return axes, meshed
        step = max(step / 2, finest)


def _resample(values: np.ndarray, old: list[np.ndarray], new: list[np.ndarray]) -> np.ndarray:
    return _between(values, [np.interp(b, a, np.arange(a.size)) for a, b in zip(old, new, strict=True)])


def _between(values: np.ndarray, positions: list[np.ndarray]) -> np.ndarray:
    """Linear interpolation of the last three axes at fractional node numbers."""
    for axis, position in zip((-3, -2, -1), positions, strict=True):
        low, high = (values.take(end(position).astype(int), axis) for end in (np.floor, np.ceil))
        high -= low
        high *= (position % 1).astype(values.dtype).reshape(-1, *(1,) * (-1 - axis))
        values = np.add(low, high, out=high)
    return values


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
    >>> model = xr.DataArray([1500.0, 2500.0], coords={"z": [0, 1000]})
    >>> station, x, z = np.zeros((1, 3)), np.array([0.0, 500.0]), np.array([1000.0])
    >>> slowness, mesh = prepare_model(model, station, x=x, z=z)
    >>> times = travel_times(slowness.values, mesh, station, x, np.zeros(1), z)
    >>> print(f"{times[0, 0, 0, 0]:.4f} {np.log(2500 / 1500):.4f}")
    0.5108 0.5108
    """
    positions = [mesh.positions(axis, grid, slowness.shape) for axis, grid in enumerate((x, y, z))]
    window = window_round(positions)
    times = _between(
        mean_slowness(slowness, mesh, stations, window, latest),
        [along - start for along, start in zip(positions, window[:, 0], strict=True)],
    )
    for table, station in zip(times, np.asarray(stations, np.float64), strict=True):
        squares = [((grid - at) ** 2).astype(np.float32) for grid, at in zip((x, y, z), station, strict=True)]
        table *= np.sqrt(sum(np.ix_(*squares)))
    return times

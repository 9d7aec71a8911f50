"""Earth models on a regular grid, and the backgrounds that they start from.

A model is a DataArray (x, [y], z) named ``velocity``. Given a shear velocity or a density, it is a Dataset
of ``velocity``, ``shear_velocity`` and ``density``.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.errors import DaskseisError
from daskseis.labels import step
from daskseis.modelling import resources

type Model = xr.DataArray | xr.Dataset

PROPERTIES = {"velocity": "m/s", "shear_velocity": "m/s", "density": "kg/m3"}
_DENSITY = 2000.0
# A cell that rocks share is no slower than this share of the slowest of them.
_SLOWEST_MIX = 0.8


@step
def uniform(
    velocity: float,
    *,
    x: ArrayLike,
    z: ArrayLike,
    y: ArrayLike | None = None,
    shear_velocity: float | None = None,
    density: float | None = None,
) -> Any:
    """A model that is the same everywhere.

    Parameters
    ----------
    velocity
        P velocity in m/s.
    x, z, y
        The grid's nodes in metres, evenly spaced and rising; z points down. `y` makes the model 3-D.
    shear_velocity, density
        For `elastic`, in m/s (0 in a fluid) and kg/m3. With either, the model is a Dataset of all three
        properties. They default to ``velocity / sqrt(3)`` and 2,000.

    Examples
    --------
    >>> import daskseis as ds
    >>> dict(ds.modelling.uniform(4500, x=range(0, 1201, 5), z=range(0, 501, 5)).sizes)
    {'x': 241, 'z': 101}
    """
    return _build(_grid(x, y, z), given(velocity, shear_velocity, density))


@step
def gradient(
    velocity: float,
    *,
    x: ArrayLike,
    z: ArrayLike,
    y: ArrayLike | None = None,
    per_z: float = 0,
    per_x: float = 0,
    per_y: float = 0,
    shear_velocity: float | None = None,
    density: float | None = None,
) -> Any:
    """A model in which ``v = velocity + per_x x + per_y y + per_z z``, measured from the grid's first node.

    Shear velocity keeps its ratio to velocity. The other arguments are those of `uniform`.

    Examples
    --------
    >>> import daskseis as ds
    >>> float(ds.modelling.gradient(1800, per_z=0.6, x=range(0, 101, 10), z=range(0, 1001, 10)).max())
    2400.0
    """
    grid, values = _grid(x, y, z), given(velocity, shear_velocity, density)
    rates = {
        dim: arguments.number(f"per_{dim}", rate)
        for dim, rate in zip("xyz", (per_x, per_y, per_z), strict=True)
    }
    if rates["y"] and y is None:
        raise DaskseisError("per_y needs a 3-D grid. Give y as well.")
    rise = sum(np.ix_(*(rates[dim] * (nodes - nodes[0]) for dim, nodes in grid.items())))
    factor = 1 + rise / values["velocity"]
    if (lowest := np.min(factor) * values["velocity"]) <= 0:
        raise DaskseisError(
            f"the gradient takes the velocity down to {lowest:g} m/s. It must stay above zero."
        )
    return _build(
        grid, {name: value * (1 if name == "density" else factor) for name, value in values.items()}
    )


@step
def layers(
    velocity: ArrayLike,
    *,
    thickness: ArrayLike,
    x: ArrayLike,
    z: ArrayLike,
    y: ArrayLike | None = None,
    shear_velocity: ArrayLike | None = None,
    density: ArrayLike | None = None,
) -> Any:
    """Flat layers, from the top of the grid down. `add_layer` adds one that dips or folds.

    Each property has a value per layer, and `thickness` has one fewer, since the last layer has no base.
    The other arguments are those of `uniform`.

    Examples
    --------
    >>> import daskseis as ds
    >>> ds.modelling.layers([500, 1000], thickness=2.5, x=range(50), z=range(5)).values[0]
    array([ 500.,  500.,  500., 1000., 1000.], dtype=float32)
    """
    grid, thick = _grid(x, y, z), arguments.numbers("thickness", thickness).ravel()
    if thick.min() <= 0:
        raise DaskseisError(f"thickness must be above zero, but {thick.min():g} was given.")
    columns = []
    for name, values in zip(PROPERTIES, (velocity, shear_velocity, density), strict=True):
        column = np.array([None]) if values is None else arguments.numbers(name, values).ravel()
        if column.size != thick.size + 1 and (column.size != 1 or name == "velocity"):
            raise DaskseisError(
                f"{name} has {column.size} values, but {thick.size} thicknesses make {thick.size + 1} layers "
                "(the last has no base)."
            )
        columns.append(np.broadcast_to(column, thick.size + 1))
    rocks = [given(*rock) for rock in zip(*columns, strict=True)]
    tops = grid["z"][0] + np.cumsum(thick)
    if tops[-1] >= grid["z"][-1]:
        raise DaskseisError(f"thickness puts the last layer at z = {tops[-1]:g} m, below the grid. Extend z.")
    below: list[Any] = [1, *(overlap(grid["z"], top, np.inf) for top in tops), 0]
    filled = [complete(rock) if len(rock) > 1 else rock for rock in rocks]
    return _build(grid, mix([(below[n] - below[n + 1], rock) for n, rock in enumerate(filled)]))


def given(velocity: Any, shear_velocity: Any, density: Any) -> dict[str, Any]:
    """The properties that were given for one rock, checked."""
    values = {"velocity": arguments.positive("velocity", velocity)}
    if shear_velocity is not None:
        values["shear_velocity"] = arguments.number("shear_velocity", shear_velocity)
    if density is not None:
        values["density"] = arguments.positive("density", density)
    check_values(values)
    return values


def check_values(values: dict[str, Any]) -> None:
    """Refuse properties that no rock or fluid has."""
    for name, array in values.items():
        lowest = np.min(array)
        if not np.isfinite(array).all() or lowest < 0 or (lowest == 0 and name != "shear_velocity"):
            found = lowest if np.isfinite(array).all() else "NaN or infinity"
            raise DaskseisError(f"{name} must be finite and above zero, but the model holds {found}.")
    if (ratio := np.max(values.get("shear_velocity", 0) / values["velocity"])) >= math.sqrt(3) / 2:
        raise DaskseisError(
            f"shear_velocity reaches {ratio:.3g} of velocity, but in any solid it is under 0.866. "
            "Check that the two are not swapped."
        )


def complete(values: dict[str, Any]) -> dict[str, Any]:
    """All three properties, those that are missing taking their defaults."""
    velocity = values["velocity"]
    return {
        "velocity": velocity,
        "shear_velocity": velocity / math.sqrt(3),
        "density": 0 * velocity + _DENSITY,
    } | values


def overlap(nodes: np.ndarray, start: Any, end: Any) -> np.ndarray:
    """The share of each node's cell that lies between `start` and `end`.

    What reaches the first or last node carries on beyond it, as the model's edges do in the solvers.
    """
    half = (nodes[1] - nodes[0]) / 2
    low, high = np.maximum(nodes - half, nodes[0]), np.minimum(nodes + half, nodes[-1])
    return np.clip((np.minimum(high, end) - np.maximum(low, start)) / (high - low), 0, 1)


def mix(parts: list[tuple[Any, dict[str, Any]]]) -> dict[str, Any]:
    """The properties of cells that several rocks share: the mean density, and the harmonic mean moduli.

    With those, a face between two nodes reflects from where it truly lies (Moczo and others 2002).
    """
    density = sum(share * rock.get("density", 1.0) for share, rock in parts)
    mixed = {"density": density}
    for name in ("velocity", "shear_velocity"):
        if name in parts[0][1]:
            moduli = (rock.get("density", 1.0) * np.asarray(rock[name], np.float64) ** 2 for _, rock in parts)
            with np.errstate(divide="ignore", invalid="ignore"):
                compliance = sum(
                    np.where(share > 0, share / modulus, 0)
                    for (share, _), modulus in zip(parts, moduli, strict=True)
                )
            # Air with rock would be slower than either by far, and so seem to need a far finer grid.
            slowest = functools.reduce(np.minimum, (np.where(s > 0, rock[name], np.inf) for s, rock in parts))
            mixed[name] = np.maximum(1 / np.sqrt(compliance * density), _SLOWEST_MIX * slowest)
    return {name: mixed[name] for name in parts[0][1]}


def unpack(model: Model) -> tuple[dict[str, np.ndarray], dict[str, xr.Variable]]:
    """A model's nodes along x, [y] and z, and its properties with their dims in that order."""
    if isinstance(model, xr.Dataset) and "velocity" in model:
        known = {name: model[name].variable for name in PROPERTIES if name in model}
    elif isinstance(model, xr.DataArray):
        known = {"velocity": model.variable}
    else:
        found = f"a Dataset of {list(model)}" if isinstance(model, xr.Dataset) else type(model).__name__
        raise DaskseisError(f"model must be a velocity DataArray or a Dataset that holds one, not {found}.")
    dims = {dim for variable in known.values() for dim in variable.dims}
    if dims not in ({"x", "z"}, {"x", "y", "z"}) or not dims <= set(model.coords):
        raise DaskseisError(
            f"model needs the labelled dims (x, z) or (x, y, z), not {known['velocity'].dims}. See uniform."
        )
    falling = {dim: slice(None, None, -1) for dim in dims if model[dim].values[0] > model[dim].values[-1]}
    grid = _grid(
        *(model[dim].values[falling.get(dim, slice(None))] if dim in dims else None for dim in "xyz")
    )
    sizes = {dim: nodes.size for dim, nodes in grid.items()}
    return grid, {name: each.set_dims(sizes).isel(falling) for name, each in known.items()}


def pack(grid: dict[str, np.ndarray], values: dict[str, Any]) -> Any:
    """The model with these properties, which broadcast over the grid."""
    shape = tuple(nodes.size for nodes in grid.values())
    variables = {
        name: (
            tuple(grid),
            np.broadcast_to(array, shape).astype(np.float32, order="C"),
            {"long_name": name.replace("_", " "), "units": PROPERTIES[name]},
        )
        for name, array in values.items()
    }
    model = xr.Dataset(variables, grid)
    return model if len(values) > 1 else model["velocity"]


def _build(grid: dict[str, np.ndarray], values: dict[str, Any]) -> Any:
    shape = [nodes.size for nodes in grid.values()]
    resources.require(4 * math.prod(shape) * (1 if len(values) == 1 else 3), "the model", shape)
    return pack(grid, complete(values) if len(values) > 1 else values)


def _grid(x: Any, y: Any, z: Any) -> dict[str, np.ndarray]:
    grid = {
        dim: arguments.axis(dim, nodes)
        for dim, nodes in zip("xyz", (x, y, z), strict=True)
        if dim != "y" or y is not None
    }
    for dim, nodes in grid.items():
        even = np.linspace(nodes[0], nodes[-1], nodes.size)
        if nodes.size < 3 or not np.abs(nodes - even).max() <= (even[1] - even[0]) / 100:
            raise DaskseisError(
                f"{dim} must list three or more nodes in even, rising steps; it starts {nodes[:4].tolist()}."
            )
    return grid

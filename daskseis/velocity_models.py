"""Velocity models as users give them: checked, filled where they have gaps, and laid over one another."""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis import arguments, matching
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.labels import attributes, step

VelocityModel = float | xr.DataArray | xr.Dataset

# A model's edge values hold for one cell more, but for no more than this share of its length.
_OVERHANG = 0.05
_ROUNDING = 1e-3


def is_model(velocity: object) -> bool:
    """Whether `velocity` describes the ground place by place, and is not a number or a list to sweep."""
    return isinstance(velocity, xr.Dataset) or bool(set(getattr(velocity, "dims", ())) & {*"xyz", "time"})


def checked(velocity: VelocityModel, allowed: str, name: str = "velocity") -> xr.DataArray:
    """A model in memory, with rising axes in the order of `allowed`. It may still hold NaN."""
    if isinstance(velocity, xr.Dataset):
        if "velocity" not in velocity:
            raise DaskseisError(f"the Dataset has no 'velocity', only {list(velocity)}. Pass one of them.")
        velocity = velocity["velocity"]
    if not isinstance(velocity, xr.DataArray):
        if np.ndim(velocity):
            raise DaskseisError("a velocity model needs labels. Give a DataArray with coordinates x and z.")
        return xr.DataArray(arguments.positive(name, velocity))
    if not set(velocity.dims) <= set(allowed):
        hint = "Convert RMS velocities with interval_velocity." if "time" in velocity.dims else "Select one."
        raise DaskseisError(
            f"{name} must be a model along ({', '.join(allowed)}), not {velocity.dims}. {hint}"
        )
    for dim in velocity.dims:
        if dim not in velocity.coords:
            raise DaskseisError(f"{name} has no {dim} coordinate. Give one, in metres.")
        if (np.diff(arguments.axis(f"the {dim} of {name}", velocity[dim].values)) < 0).any():
            velocity = velocity.sortby(dim)
    velocity = velocity.transpose(*(dim for dim in allowed if dim in velocity.dims))
    values = blocks.in_memory(velocity)
    known = values[~np.isnan(values)] if values.dtype.kind == "f" else values
    if arguments.numbers(name, known if known.size else values).min() <= 0:
        raise DaskseisError(f"{name} must be above zero everywhere, but holds {known.min():g} m/s.")
    return velocity.copy(data=np.asarray(values, np.float64))


def require_cover(axis: str, nodes: np.ndarray, needs: dict[str, np.ndarray], name: str = "velocity") -> None:
    """The model's edge values hold for one cell more, so that ``arange(0, 1000, 10)`` covers 1,000."""
    slack = min(np.diff(nodes).max(initial=0), _OVERHANG * np.ptp(nodes)) * (1 + _ROUNDING)
    for what, values in needs.items():
        if values.min() < nodes[0] - slack or values.max() > nodes[-1] + slack:
            raise DaskseisError(
                f"{name} covers {axis} from {nodes[0]:.7g} to {nodes[-1]:.7g} m, but must cover {what}, "
                f"{values.min():.7g} to {values.max():.7g} m. Extend the model: lay it over a deeper one "
                f"with join_models, or hold its edges with {name}.reindex({axis}=..., method='nearest')."
            )


def filled(model: xr.DataArray, stations: np.ndarray | None = None) -> xr.DataArray:
    """A checked model without NaN.

    The air takes the velocity of the ground below it. Gaps in the ground are allowed only in a tomogram,
    which has a ``surface`` coordinate; they take the velocity of the lit cells as far below the surface.
    """
    values = model.values
    if not np.isnan(values).any():
        return model
    if "surface" in model.coords and model.dims == ("x", "z"):
        return model.copy(data=_along_surface(values, model["x"].values, _first_in_ground(model)))
    known = ~np.isnan(values)
    if "z" not in model.dims or not known[..., -1].all() or (known[..., :-1] > known[..., 1:]).any():
        raise DaskseisError(
            "velocity must be finite, but holds nan below the ground. Fill the gaps, with interpolate_na or "
            "join_models."
        )
    first = known.argmax(axis=-1)
    if stations is not None:
        _require_grounded(model, first, stations)
    return model.copy(data=np.where(known, values, np.take_along_axis(values, first[..., np.newaxis], -1)))


def _require_grounded(model: xr.DataArray, first: np.ndarray, stations: np.ndarray) -> None:
    """Refuse stations with nothing but air in the cells round them."""
    import scipy.ndimage

    highest = scipy.ndimage.minimum_filter(first, 3) if first.ndim else first
    columns = tuple(
        np.rint(np.interp(stations[:, "xy".index(dim)], model[dim], np.arange(model.sizes[dim]))).astype(int)
        for dim in map(str, model.dims[:-1])
    )
    top = np.broadcast_to(highest[columns], len(stations))
    if (aloft := (top > 0) & (stations[:, 2] <= model["z"].values[top - 1])).any():
        x, _, z = stations[aloft.argmax()]
        raise DaskseisError(
            f"velocity must be finite at the stations, but holds nan at x {x:.7g}, z {z:.7g} m. Check that "
            "the model and the survey share a datum: z points down from elevation zero."
        )


def _first_in_ground(model: xr.DataArray) -> np.ndarray:
    """For each column of a tomogram, the number of its first node at or below the surface."""
    x, surface = model["x"].values, np.broadcast_to(model["surface"].values, model.sizes["x"])
    known = np.isfinite(surface)  # Padding and reindexing leave NaN.
    return np.searchsorted(model["z"].values, np.interp(x, x[known], surface[known]))


def _along_surface(values: np.ndarray, x: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Fill (x, z) from cells that lie equally many nodes below their column's `first`, and then downwards."""
    columns, depths = np.indices(values.shape)
    below = depths - first[:, np.newaxis] + first.max()
    hung = np.full((len(x), below.max() + 1), np.nan)
    hung[columns, below] = values
    lit = np.flatnonzero(~np.isnan(hung).all(axis=0))
    for row in hung.T[lit[0] : lit[-1] + 1]:
        if (known := ~np.isnan(row)).any():
            row[:] = np.interp(x, x[known], row[known])
    return np.stack([np.interp(rows, lit, column[lit]) for rows, column in zip(below, hung, strict=True)])


def between(values: np.ndarray, positions: list[np.ndarray]) -> np.ndarray:
    """Linear interpolation of the last axes at fractional node numbers."""
    for axis, position in enumerate(positions, -len(positions)):
        low, high = (values.take(end(position).astype(int), axis) for end in (np.floor, np.ceil))
        high -= low
        high *= (position % 1).astype(values.dtype).reshape(-1, *(1,) * (-1 - axis))
        values = np.add(low, high, out=high)
    return values


def on_nodes(model: xr.DataArray, axes: dict[str, np.ndarray]) -> np.ndarray:
    """A checked model at other nodes. Its edge values hold beyond its ends."""
    own = [model[dim].values if dim in model.dims else np.zeros(1) for dim in axes]
    positions = [
        np.interp(new, old, np.arange(old.size)) for old, new in zip(own, axes.values(), strict=True)
    ]
    return between(model.values.reshape([old.size for old in own]), positions)


@step
def join_models(
    top: xr.DataArray | xr.Dataset, deeper: VelocityModel, *, bottom: float | None = None
) -> xr.DataArray:
    """Lay a model of the near surface over a deeper one.

    `top` holds down to its last node, and beyond its ends its edge columns hold. A tomogram holds down to its
    deepest lit cell in each column, and at least to the usual depth of those, since rays light a wedge that
    thins to nothing at the ends of a line. Velocity passes to `deeper` within one cell of `top`.

    Parameters
    ----------
    top
        m/s along (x, z) or (z), such as the result of `first_arrival_tomography`.
    deeper
        The same, or a number.
    bottom
        Extend the result down to this z, in metres. It is needed where `deeper` is a number.

    Returns
    -------
    xarray.DataArray
        m/s on the nodes of both, with no NaN: the air has the velocity of the ground below it.

    Examples
    --------
    >>> import xarray as xr
    >>> import daskseis as ds
    >>> soil = xr.DataArray([400.0, 900.0], coords={"z": [0, 5]})
    >>> ds.join_models(soil, 4500, bottom=300).to_series().to_dict()
    {0.0: 400.0, 5.0: 900.0, 10.0: 4500.0, 300.0: 4500.0}
    """
    deeper = filled(checked(deeper, "xz", "deeper"))
    top = checked(matching.onto(top, deeper, "top"), "xz", "top")
    if top.sizes.get("z", 0) < 2:
        raise DaskseisError("top must be a model along (x, z) or (z), with at least two depths.")
    if bottom is None and "z" not in deeper.dims:
        raise DaskseisError("deeper has no depths, so the result has no end. Pass bottom=, a z in metres.")
    z = top["z"].values.astype(np.float64)
    last = z.size - 1 - np.isfinite(top.values[..., ::-1]).argmax(axis=-1)
    if "surface" in top.coords and "x" in top.dims:
        first, lit = _first_in_ground(top), np.isfinite(top.values).any(axis=-1)
        last = np.maximum(last * lit, first + int(np.median((last - first)[lit]))).clip(max=z.size - 1)
    elif "z" in top.dims:  # NaN under the last value is where the deeper model begins.
        held = np.take_along_axis(top.values, last[..., np.newaxis], -1)
        top = top.copy(data=np.where(np.arange(z.size) > last[..., np.newaxis], held, top.values))
    top, z = filled(top), np.append(z, 2 * z[-1] - z[-2])
    share = xr.DataArray(
        (np.arange(z.size) <= last[..., np.newaxis]).astype(float),
        {dim: z if dim == "z" else top[dim].values for dim in top.dims},
    )
    axes = {
        dim: np.unique(np.concatenate([each[dim].values for each in (share, deeper) if dim in each.dims]))
        for dim in "xz"
        if dim in (*top.dims, *deeper.dims)
    }
    if bottom is not None and arguments.number("bottom", bottom) > axes["z"][-1]:
        axes["z"] = np.append(axes["z"], bottom)
    part = on_nodes(share, axes)
    values = part * on_nodes(top, axes) + (1 - part) * on_nodes(deeper, axes)
    places = {}
    if "x" in axes:
        places = matching.map_coordinates(deeper, "x", axes["x"]) or matching.map_coordinates(
            top, "x", axes["x"]
        )
    return xr.DataArray(values, axes | places, list(axes), "velocity", attributes("velocity"))

"""Receiver layouts: the named ones, and any given coordinates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.errors import DaskseisError
from daskseis.survey import standard

LAYOUTS = ("line", "square", "triangle", "random", "cross", "star", "circle", "circle_star", "nested_squares")
"""The names that `layout` knows."""

_COUNTED = {"triangle": 10, "random": 24}
# Receivers on a circle for each grid step across it, which gives the 180 of Azad's circle and star.
_CIRCLE_DENSITY = 1.6


def layout(
    name: str, *, size: float = 320, spacing: float | None = None, count: int | None = None, seed: int = 0
) -> pd.DataFrame:
    """A named layout centred on the origin, as a table of ``x`` and ``y`` in metres.

    The defaults give the layouts of Azad (2012), with its receiver counts.

    Parameters
    ----------
    name
        ``"line"``; ``"square"``, a full grid; ``"cross"``, its middle row and column; ``"star"``, those and
        its diagonals; ``"nested_squares"``, its rings with gaps of 1, 2, 3... steps; ``"circle"``;
        ``"circle_star"``; ``"triangle"``, a filled triangular grid; or ``"random"``.
    size
        The side of the square that holds it, in metres.
    spacing
        The grid step, which must divide `size`; by default a 32nd of it. A circle's receivers are about two
        steps apart.
    count
        The number of receivers, for a line, circle, triangle (10 by default) or random layout (24).
    seed
        Fixes a random layout.

    Examples
    --------
    >>> import daskseis as ds
    >>> len(ds.arrays.layout("star")), ds.arrays.layout("line", size=55, count=12).x.diff().max().item()
    (129, 5.0)
    """
    arguments.choice("name", name, LAYOUTS)
    size = arguments.positive("size", size)
    if count is not None:
        count = arguments.whole("count", count, 2)
        if name not in ("line", "circle", *_COUNTED):
            raise DaskseisError(f"a {name} layout's count follows from size and spacing. Leave count out.")
    if spacing is not None and (count is not None or name in _COUNTED):
        raise DaskseisError(f"this {name} layout's spacing follows from size and count. Leave spacing out.")
    ratio = 32 if spacing is None else size / arguments.positive("spacing", spacing)
    steps = round(ratio)
    if not 1 <= steps <= 2000 or abs(ratio - steps) > 1e-6 * steps:
        raise DaskseisError(f"spacing must divide size into 1 to 2000 steps, but it gives {ratio:g}.")
    if name == "line":
        points = np.linspace(-0.5, 0.5, count or steps + 1) + 0j
    elif name == "random":
        draws = np.random.default_rng(arguments.whole("seed", seed, 0)).random((count or _COUNTED[name], 2))
        points = (draws - 0.5) @ np.array([1, 1j])
    elif name == "triangle":
        points = _triangle(count or _COUNTED[name])
    else:
        parts = [] if name == "circle" else [_on_grid(name.removeprefix("circle_"), steps)]
        if name.startswith("circle"):
            around = count or max(round(_CIRCLE_DENSITY * steps), 3)
            # The eighth of a step keeps the circle's receivers off the tips of the star.
            parts.append(0.5 * np.exp(2j * np.pi * (np.arange(around) + 1 / 8) / around))
        points = np.concatenate(parts)
    places = np.round(size * np.column_stack([points.real, points.imag]), 12 - int(np.log10(size)))
    return pd.DataFrame(places + 0.0, columns=["x", "y"])


def _triangle(count: int) -> np.ndarray:
    rows = round((np.sqrt(8 * count + 1) - 1) / 2)
    if rows * (rows + 1) != 2 * count:
        raise DaskseisError(f"a triangle holds 3, 6, 10, 15, 21... receivers, not count={count}.")
    row, place = np.array(np.tril_indices(rows)) / (rows - 1)
    return place - row / 2 + 1j * (0.5 - row) * np.sqrt(3) / 2


def _on_grid(name: str, steps: int) -> np.ndarray:
    if steps % 2 and name != "square":
        raise DaskseisError(f"a {name} needs a middle receiver: size / spacing must be even, not {steps}.")
    y, x = np.indices((steps + 1, steps + 1)) - steps / 2
    cross = (x == 0) | (y == 0)
    kept = {
        "square": np.ones_like(cross),
        "cross": cross,
        "star": cross | (np.abs(x) == np.abs(y)),
        "nested_squares": np.isin(np.maximum(np.abs(x), np.abs(y)), np.cumsum(np.arange(steps))),
    }[name]
    return (x + 1j * y)[kept] / steps


def by_name(layouts: Mapping[str, Any] | Iterable[str]) -> Mapping[str, Any]:
    """Several layouts as a dict from their names."""
    names = [layouts] if isinstance(layouts, str | pd.DataFrame) else list(layouts)
    if not names or not (isinstance(layouts, Mapping) or all(isinstance(name, str) for name in names)):
        raise DaskseisError("layouts must be a list of layout names, or a dict from your names to layouts.")
    return layouts if isinstance(layouts, Mapping) else {name: name for name in names}


def elements(receivers: Any, weights: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Any description of a layout as (receiver, xy) positions, and weights that add up to one."""
    if isinstance(receivers, str):
        receivers = layout(receivers)
    kept: Any = slice(None)
    if isinstance(receivers, xr.DataArray) and "receiver_x" in receivers.coords and "time" in receivers.dims:
        shot = standard(receivers)
        if shot.sizes["shot"] > 1:
            raise DaskseisError(f"a layout is one shot's receivers, not {shot.sizes['shot']}. Select a shot.")
        kept = shot["live"].values[0]
        receivers = {axis: np.where(kept, shot[f"receiver_{axis}"].values[0], 0) for axis in "xy"}
    if isinstance(receivers, pd.DataFrame | Mapping):
        if "x" not in receivers:
            raise DaskseisError(f"the layout needs a column x (and y), but has {list(receivers)}.")
        weights = receivers.get("weight") if weights is None else weights
        x = np.ravel(arguments.numbers("x", receivers["x"]))
        y = np.ravel(arguments.numbers("y", receivers.get("y", 0 * x)))
        if x.size != y.size:
            raise DaskseisError(f"the layout has {x.size} x but {y.size} y. Give one of each per receiver.")
        receivers = np.column_stack([x, y])
    points = arguments.numbers("receivers", receivers)
    points = np.column_stack([points, 0 * points]) if points.ndim == 1 else points
    if points.ndim != 2 or points.shape[1] != 2:
        raise DaskseisError(f"receivers must be a list of x or of (x, y), but has shape {points.shape}.")
    shares = np.ones(len(points)) if weights is None else arguments.numbers("weights", weights)
    if shares.shape != (len(points),):
        raise DaskseisError(f"weights must be {len(points)} numbers, not of shape {shares.shape}.")
    points, shares = points[kept], shares[kept]
    if not abs(shares.sum()) > 1e-9 * np.abs(shares).sum():
        raise DaskseisError("the live receivers' weights add up to zero, so the array has no main lobe.")
    return points, shares / shares.sum()

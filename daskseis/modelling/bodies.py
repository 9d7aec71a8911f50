"""Putting bodies into a model. Each function returns a new model, in which the body covers what was there."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.errors import DaskseisError
from daskseis.labels import step
from daskseis.modelling import models

Grid = dict[str, np.ndarray]

# Each cell is cut into this many strips, and the part of each strip that a body covers is exact.
_STRIPS = 8


@step
def add_box[M: (xr.DataArray, xr.Dataset)](
    model: M,
    *,
    x: tuple[float, float],
    z: tuple[float, float],
    y: tuple[float, float] | None = None,
    velocity: float,
    shear_velocity: float | None = None,
    density: float | None = None,
) -> M:
    """Add a rectangular body. Cells on its faces take a blend, so its size does not depend on the grid.

    Parameters
    ----------
    x, z, y
        ``(from, to)`` in metres. In a 3-D model, a body without `y` runs right through.
    velocity, shear_velocity, density
        The body's properties. By default it keeps the host's density and ratio of the two velocities.

    Examples
    --------
    >>> import daskseis as ds
    >>> host = ds.modelling.uniform(4500, x=range(0, 1201, 5), z=range(0, 501, 5))
    >>> float(ds.modelling.add_box(host, x=(575, 625), z=(225, 275), velocity=6500).sel(x=600, z=250))
    6500.0
    """
    grid, _ = models.unpack(model)
    share = np.outer(
        *(models.overlap(grid[dim], *arguments.pair(dim, ends)) for dim, ends in (("x", x), ("z", z)))
    )
    return _paint(model, _along_strike(grid, share, y), "box", velocity, shear_velocity, density)


@step
def add_polygon[M: (xr.DataArray, xr.Dataset)](
    model: M,
    *,
    x: ArrayLike,
    z: ArrayLike,
    y: tuple[float, float] | None = None,
    velocity: float,
    shear_velocity: float | None = None,
    density: float | None = None,
) -> M:
    """Add a body whose corners, in order round it, are `x` and `z`. The rest is as in `add_box`.

    Examples
    --------
    >>> import daskseis as ds
    >>> host = ds.modelling.uniform(4500, x=range(0, 1201, 5), z=range(0, 501, 5))
    >>> triangle = ds.modelling.add_polygon(host, x=[500, 700, 600], z=[450, 450, 300], velocity=6500)
    """
    grid, _ = models.unpack(model)
    across, down = arguments.numbers("x", x), arguments.numbers("z", z)
    if across.ndim != 1 or across.shape != down.shape or across.size < 3:
        raise DaskseisError(
            f"x and z must list the same three or more corners, not {across.size} and {down.size}."
        )

    def column(at: float) -> np.ndarray:
        x1, z1 = np.roll(across, 1), np.roll(down, 1)
        cut = (across <= at) != (x1 <= at)
        faces = np.sort(down[cut] + (at - across[cut]) * (z1 - down)[cut] / (x1 - across)[cut])
        return models.overlap(grid["z"], faces[::2, np.newaxis], faces[1::2, np.newaxis]).sum(axis=0)

    share = np.mean([[column(at) for at in strip] for strip in _strips(grid["x"])], axis=0)
    return _paint(model, _along_strike(grid, share, y), "polygon", velocity, shear_velocity, density)


@step
def add_lens[M: (xr.DataArray, xr.Dataset)](
    model: M,
    *,
    x: float,
    z: float,
    y: tuple[float, float] | None = None,
    length: float,
    thickness: float,
    dip: float = 0,
    velocity: float,
    shear_velocity: float | None = None,
    density: float | None = None,
) -> M:
    """Add an elliptical lens centred on (`x`, `z`), which deepens by `dip` degrees towards +x.

    `length` is measured down the dip and `thickness` across it, in metres. In a 3-D model, `y` gives the two
    tips of an ellipsoid. The rest is as in `add_box`.

    Examples
    --------
    >>> import daskseis as ds
    >>> host = ds.modelling.uniform(4500, x=range(0, 1201, 5), z=range(0, 801, 5))
    >>> lens = ds.modelling.add_lens(host, x=600, z=400, length=300, thickness=50, dip=40, velocity=6500)
    """
    grid, _ = models.unpack(model)
    x, z, tilt = arguments.number("x", x), arguments.number("z", z), np.radians(arguments.dip(dip))
    long, short = (
        (2 / arguments.positive("length", length)) ** 2,
        (2 / arguments.positive("thickness", thickness)) ** 2,
    )
    # The ellipse is xx u^2 + 2 xz u w + zz w^2 = scale, at u and w from its centre.
    cos, sin = np.cos(tilt), np.sin(tilt)
    zz, xz = long * sin**2 + short * cos**2, (long - short) * sin * cos

    def section(scale: float) -> np.ndarray:
        def faces(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            half = np.sqrt(np.maximum(zz * scale - long * short * (at - x) ** 2, 0)) / zz
            return z - xz * (at - x) / zz - half, z - xz * (at - x) / zz + half

        return _between(grid["x"], grid["z"], faces)

    if y is None or "y" not in grid:
        share = _along_strike(grid, section(1), y)
    else:
        start, end = arguments.pair("y", y)
        scales = 1 - ((2 * _strips(grid["y"]) - start - end) / max(end - start, 1e-300)) ** 2
        share = np.zeros([nodes.size for nodes in grid.values()])
        for strip, node in np.argwhere(scales > 0):
            share[:, node] += section(scales[strip, node]) / _STRIPS
    return _paint(model, share, "lens", velocity, shear_velocity, density)


@step
def add_dyke[M: (xr.DataArray, xr.Dataset)](
    model: M,
    *,
    x: tuple[float, float],
    z: tuple[float, float] | None = None,
    y: tuple[float, float] | None = None,
    dip: float = 90,
    corrugation: tuple[float, float] | None = None,
    velocity: float,
    shear_velocity: float | None = None,
    density: float | None = None,
) -> M:
    """Add a steep sheet, planar or corrugated.

    Parameters
    ----------
    x
        Where its two faces are at its top, in metres.
    z
        Its top and bottom. By default it cuts the whole model.
    dip
        Degrees. A positive dip deepens towards +x, a negative one towards -x; 90 is vertical.
    corrugation
        ``(amplitude, wavelength)`` in metres: both faces move along x by a sine of the depth below the top.
    y, velocity, shear_velocity, density
        As in `add_box`.

    Examples
    --------
    >>> import daskseis as ds
    >>> host = ds.modelling.uniform(6000, x=range(-500, 601, 6), z=range(0, 1801, 6))
    >>> dyke = ds.modelling.add_dyke(host, x=(300, 450), corrugation=(20, 300), velocity=4500)
    """
    grid, _ = models.unpack(model)
    near, far = arguments.pair("x", x)
    top, bottom = (grid["z"][0], np.inf) if z is None else arguments.pair("z", z)
    if (dip := arguments.dip(dip)) == 0:
        raise DaskseisError("dip is 0, but a dyke cannot lie flat. Use add_box for a sill.")
    wave = arguments.numbers("corrugation", (0, 1) if corrugation is None else corrugation)
    if wave.shape != (2,) or wave[1] <= 0:
        raise DaskseisError(f"corrugation must be (amplitude, wavelength) in metres, not {corrugation!r}.")

    def faces(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = (at - top) * np.tan(np.radians(90 - dip)) + wave[0] * np.sin(2 * np.pi * (at - top) / wave[1])
        return near + moved, far + moved

    share = _between(grid["z"], grid["x"], faces).T * models.overlap(grid["z"], top, bottom)
    return _paint(model, _along_strike(grid, share, y), "dyke", velocity, shear_velocity, density)


@step
def add_layer[M: (xr.DataArray, xr.Dataset)](
    model: M,
    *,
    z: ArrayLike,
    x: ArrayLike | None = None,
    velocity: float,
    shear_velocity: float | None = None,
    density: float | None = None,
) -> M:
    """Fill everything below a horizon, so add layers from the top down.

    The horizon is flat at `z`, or joins the points `x`, `z` with straight lines and is level beyond them.
    The rest is as in `add_box`.

    Examples
    --------
    >>> import daskseis as ds
    >>> host = ds.modelling.uniform(2000, x=range(0, 2001, 10), z=range(0, 1001, 10))
    >>> dipping = ds.modelling.add_layer(host, x=[0, 2000], z=[525, 675], velocity=2600)
    """
    grid, _ = models.unpack(model)
    depths = arguments.numbers("z", z).ravel()
    places = np.zeros(1) if x is None else arguments.axis("x", x)
    if places.size != depths.size:
        raise DaskseisError(f"z has {depths.size} depths, so x must list as many places along the horizon.")
    order = np.argsort(places)
    share = _between(grid["x"], grid["z"], lambda at: (np.interp(at, places[order], depths[order]), np.inf))
    return _paint(model, _along_strike(grid, share, None), "layer", velocity, shear_velocity, density)


def _strips(nodes: np.ndarray) -> np.ndarray:
    """The middles of the strips of each cell, (strip, node). Cells at the ends stop at their node."""
    half = (nodes[1] - nodes[0]) / 2
    low, high = np.maximum(nodes - half, nodes[0]), np.minimum(nodes + half, nodes[-1])
    return low + np.outer((np.arange(_STRIPS) + 0.5) / _STRIPS, high - low)


def _between(along: np.ndarray, across: np.ndarray, faces: Callable[[np.ndarray], Any]) -> np.ndarray:
    """The share of each cell (along, across) that lies between two faces, given as functions of `along`."""
    shares = (models.overlap(across, *faces(strip[:, np.newaxis])) for strip in _strips(along))
    return sum(shares, np.zeros((along.size, across.size))) / _STRIPS


def _along_strike(grid: Grid, share: np.ndarray, y: tuple[float, float] | None) -> np.ndarray:
    if "y" in grid:
        ends = (-np.inf, np.inf) if y is None else arguments.pair("y", y)
        return share[:, np.newaxis] * models.overlap(grid["y"], *ends)[:, np.newaxis]
    if y is not None:
        raise DaskseisError("y was given, but the model is 2-D. Leave it out, or give the model a y axis.")
    return share


def _paint[M: (xr.DataArray, xr.Dataset)](
    model: M, share: np.ndarray, shape: str, *properties: float | None
) -> M:
    grid, variables = models.unpack(model)
    body, inside = models.given(*properties), share > 1e-9
    if not inside.any():
        extent = ", ".join(f"{dim} {nodes[0]:g} to {nodes[-1]:g}" for dim, nodes in grid.items())
        raise DaskseisError(f"the {shape} has no volume inside the model, which spans {extent} m.")
    values = {name: np.array(variable.values, np.float32) for name, variable in variables.items()}
    values = models.complete(values) if max(len(values), len(body)) > 1 else values
    host = {name: array[inside].astype(np.float64) for name, array in values.items()}
    if len(host) > 1:
        ratio = host["shear_velocity"] / host["velocity"]
        body = {"shear_velocity": ratio * body["velocity"], "density": host["density"]} | body
    covered = np.where(share[inside] > 1 - 1e-9, 1, share[inside])
    for name, array in models.mix([(1 - covered, host), (covered, body)]).items():
        values[name][inside] = array
    return models.pack(grid, values)

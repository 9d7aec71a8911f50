"""From branches to layers: thicknesses under one shot, and dipping planes between two."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.labels import step
from daskseis.refraction.delay_times import DEVIATION
from daskseis.refraction.layers.branches import DIMS, STATUSES, columns, standard_branches
from daskseis.refraction.tables import unpack

_STATUSES = (*STATUSES, "no top velocity", "no base", "inconsistent")
NUDGE = 1e-4
"""The share of an error by which a value is moved, to see to first order what follows from it."""
_LINE = ("velocity", "intercept", "min_offset", "max_offset", "velocity_error", "intercept_error")
_FLAT = {
    "thickness": ("thickness", "m"),
    "depth": ("depth to the top of the layer", "m"),
    "thickness_error": ("standard error of thickness", "m"),
    "depth_error": ("standard error of depth", "m"),
    "status": ("status", "1"),
}
_DIPPING = {
    "velocity": ("true velocity", "m/s"),
    "dip": ("dip of the top of the layer", "degrees"),
    "depth": ("depth to the top of the layer", "m"),
    "velocity_error": ("standard error of velocity", "m/s"),
    "dip_error": ("standard error of dip", "degrees"),
    "depth_error": ("standard error of depth", "m"),
    "mismatch": ("forward less reverse time between the shots", "s"),
    "status": ("status", "1"),
}


@step
def layer_thickness(branches: xr.Dataset, *, top_velocity: float | None = None) -> xr.Dataset:
    """Thickness and depth of flat layers, from the intercepts on each side of each shot.

    ``intercept(n) = 2 sum over k < n of thickness(k) sqrt(1 / v(k)^2 - 1 / v(n)^2)`` is solved from the top
    down. Intercepts count from the direct wave's, which takes out a trigger error. Over a dipping refractor
    the velocities are only apparent: use `dipping_refractors`.

    Parameters
    ----------
    branches
        A result of `refractors`.
    top_velocity
        The top layer's velocity in metres per second. By default it is each side's own direct wave or, for a
        side without one, the median of all those in `branches`.

    Returns
    -------
    xarray.Dataset
        Over (shot, side, layer): ``thickness``, ``depth`` to the layer's top, their standard errors, and
        ``status``, which says why a thickness is NaN. The deepest layer that was seen has ``"no base"``.

    Examples
    --------
    >>> import daskseis as ds
    >>> from daskseis import modelling, refractors
    >>> empty = modelling.acquisition(source_x=0, receiver_x=range(2, 50, 2), dt=0.00025, duration=0.1)
    >>> wavelet = modelling.damped_sine(100)
    >>> shot = modelling.head_waves(empty, velocity=[500, 1000], thickness=3, wavelet=wavelet)
    >>> ds.layer_thickness(refractors(shot, layers=2)).depth.sel(shot=1, side=1).values.round()
    array([0., 3.])
    """
    full = standard_branches(branches, "layer_thickness")
    table = blocks.map_blocks(
        _flat_layers,
        (*DIMS, "field"),
        full["status"].variable,
        *(column.isel(side=(full["side"].values + 1) // 2) for column in columns(full, *_LINE)),
        name="layer_thickness",
        dtype=np.float64,
        whole=DIMS,
        sizes={"field": len(_FLAT)},
        top=optional_velocity(top_velocity),
    )
    result = unpack(table, DIMS, _FLAT, dict(full.coords.variables), _STATUSES)
    return result.squeeze([dim for dim in DIMS if dim not in branches.dims])


def optional_velocity(top_velocity: float | None) -> float | None:
    """The argument `top_velocity`, checked."""
    return None if top_velocity is None else arguments.positive("top_velocity", top_velocity)


def check_top_velocity(top: float | None, measured: np.ndarray) -> None:
    """Refuse a `top` velocity that is a hundredth of the slowest that was `measured`, as km/s would be."""
    if top is not None and 100 * top < (slowest := np.min(measured[measured > 0], initial=np.inf)) < np.inf:
        raise DaskseisError(
            f"top_velocity is {top:g} m/s, but the slowest branch has {slowest:.0f} m/s. Give m/s, not km/s."
        )


def typical(values: np.ndarray) -> tuple[float, float]:
    """The median of the positive `values`, and their robust standard deviation; NaN if there are none."""
    values = values[values > 0]
    if not values.size:
        return np.nan, np.nan
    middle = float(np.median(values))
    return middle, DEVIATION * float(np.median(np.abs(values - middle)))


def strip_layers(slowness: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """Flat layers' thicknesses, from intercepts whose first axis is the layer; NaN from a slower layer on."""
    thickness = np.full(np.shape(intercept), np.nan)
    for n in range(1, len(slowness)):
        if not 0 < slowness[n] < slowness[n - 1]:
            break
        vertical = 2 * np.sqrt(slowness[:n] ** 2 - slowness[n] ** 2)
        thickness[n - 1] = (intercept[n] - intercept[0] - vertical[:-1] @ thickness[: n - 1]) / vertical[-1]
    return thickness


def _lines(lines: tuple[np.ndarray, ...], top: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Slowness and intercept as (shot, side, 2, layer), and two independent errors of that pair before it."""
    velocity, intercept, nearest, farthest, velocity_error, intercept_error = lines
    check_top_velocity(top, velocity)
    values = np.stack([1 / velocity, intercept], axis=-2)
    slowness_error, intercept_error = np.nan_to_num([velocity_error / velocity**2, intercept_error])
    # A line pivots about the middle of its branch, so a greater slowness comes with a smaller intercept.
    pivoting = np.minimum(np.nan_to_num(slowness_error * (nearest + farthest) / 2), intercept_error)
    lifting = np.sqrt(intercept_error**2 - pivoting**2)
    errors = np.stack([np.stack(pair, -2) for pair in ((slowness_error, -pivoting), (0 * lifting, lifting))])
    unknown = np.isnan(velocity[..., 0]) | (top is not None)
    middle, scatter = typical(velocity[..., 0]) if top is None else (top, 0.0)
    values[unknown, 0, 0] = 1 / middle
    values[..., 1, 0] = np.nan_to_num(intercept[..., 0])
    errors[0, unknown, 0, 0] = (
        np.fmax(scatter, np.nan if top else typical(velocity_error[..., 0])[0]) / middle**2
    )
    return values, errors


def _with_errors(
    function: Callable[[np.ndarray], np.ndarray], values: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`function` of (..., 2, layer) lines, and its standard error to first order."""
    result = function(values)
    variance = 0 * result
    for kind, *side, layer in np.argwhere(np.nan_to_num(errors).any(axis=-2)):
        moved = values.copy()
        moved[*side, :, layer] += NUDGE * errors[kind, *side, :, layer]
        variance += ((function(moved) - result) / NUDGE) ** 2
    return result, np.sqrt(variance)


def _flat_layers(status: np.ndarray, *lines: np.ndarray, top: float | None) -> np.ndarray:
    def solve(line: np.ndarray) -> np.ndarray:
        thickness = strip_layers(*line)
        thickness[np.maximum.accumulate(thickness < 0)] = np.nan
        return np.array([thickness, np.r_[0, thickness.cumsum()[:-1]]])

    values, errors = _lines(lines, top)
    table = np.empty((*status.shape, len(_FLAT)))
    for at in np.ndindex(status.shape[:2]):
        result, error = _with_errors(solve, values[at], errors[:, *at])
        words = _flat_status(result[0], values[at][0], list(status[at]))
        table[at] = np.transpose([*result, *error, [_STATUSES.index(word) for word in words]])
    return table


def _flat_status(thickness: np.ndarray, slowness: np.ndarray, found: list[str]) -> list[str]:
    """For each layer, why it has no thickness, or any doubt about the branches that gave it one."""
    found, slowness = [*found, "not seen"], np.r_[slowness, np.nan]
    words: list[str] = []
    for n in range(len(thickness)):
        if np.isfinite(thickness[n]):
            doubts = [word for word in found[: n + 2] if word in ("uncertain", "not straight")]
            words.append(doubts[0] if doubts else "ok")
        elif np.isnan(slowness[n]):
            words.append("no top velocity" if n == 0 and np.isfinite(slowness).any() else found[n])
        elif np.isnan(slowness[n + 1]):
            words.append("no base" if found[n + 1] == "not seen" else found[n + 1])
        elif n and np.isnan(thickness[n - 1]):
            words.append(words[-1])
        else:
            words.append("slower layer" if slowness[n + 1] >= slowness[n] else "inconsistent")
    return words


@step
def dipping_refractors(
    branches: xr.Dataset, *, shots: tuple[int, int] | None = None, top_velocity: float | None = None
) -> xr.Dataset:
    """True velocities, dips and depths of plane layers, from two shots that face each other.

    One refractor has the apparent velocities ``v0 / sin(critical angle +- dip)``. For deeper ones, the two
    emerging rays are traced down through the interfaces above, which may all dip differently.

    Parameters
    ----------
    branches
        A result of `refractors` for a line.
    shots
        The two shots' numbers; by default those at the ends of the line.
    top_velocity
        As in `layer_thickness`.

    Returns
    -------
    xarray.Dataset
        Over (layer): ``velocity``, and ``dip``, which is measured from the ground surface and is positive
        where the layer's top deepens along the line. Over (shot, layer): ``depth`` straight down from each
        shot. Each has a standard error. ``mismatch`` is the difference between the two predicted times from
        shot to shot, which is zero for one and the same plane; ``status`` is ``"inconsistent"`` if it is not.

    Examples
    --------
    >>> import daskseis as ds
    >>> from daskseis import modelling, refractors
    >>> empty = modelling.acquisition(source_x=[0, 50], receiver_x=range(2, 50, 2), dt=0.00025, duration=0.1)
    >>> wavelet = modelling.damped_sine(100)
    >>> line = modelling.head_waves(empty, velocity=[500, 1500], thickness=3, dip=5, wavelet=wavelet)
    >>> refractor = ds.dipping_refractors(refractors(line, layers=2)).sel(layer=1)
    >>> round(float(refractor.velocity), -2), round(float(refractor.dip))
    (1500.0, 5)
    """
    full = standard_branches(branches, "dipping_refractors")
    pair = _facing(full, shots)
    along = blocks.in_memory(full["x"])[pair]
    table = blocks.map_blocks(
        _dipping_layers,
        ("end", "layer", "field"),
        full["status"].sortby("side").variable,
        *columns(full, *_LINE),
        name="dipping_refractors",
        dtype=np.float64,
        whole=["layer"],
        sizes={"end": 2, "field": len(_DIPPING)},
        pair=pair,
        apart=float(along[1] - along[0]),
        top=optional_velocity(top_velocity),
    )
    coords: dict[Any, Any] = dict(full.isel(shot=pair).drop_vars("side").coords.variables)
    result = unpack(table, ("shot", "layer"), _DIPPING, coords, _STATUSES)
    return result.assign({name: result[name].variable[0] for name in _DIPPING if "depth" not in name})


def _facing(branches: xr.Dataset, shots: tuple[int, int] | None) -> list[int]:
    """The positions in `branches` of the forward shot, then the reverse one."""
    along, numbers = blocks.in_memory(branches["x"]), branches["shot"].values.tolist()
    if np.isnan(along).all():
        raise DaskseisError(
            "dipping_refractors needs a line, but the spread is areal. Select one line first."
        )
    if shots is None:
        pair = [int(np.nanargmin(along)), int(np.nanargmax(along))]
    elif np.shape(shots) == (2,) and set(shots) <= set(numbers):
        pair = sorted((numbers.index(shot) for shot in shots), key=lambda index: along[index])
    else:
        raise DaskseisError(f"shots must be two of the numbers {numbers[0]} to {numbers[-1]}, not {shots!r}.")
    if not along[pair[0]] < along[pair[1]] or branches.sizes["side"] < 2:
        raise DaskseisError(
            "dipping_refractors needs both sides of two shots at different places. "
            "For one shot, use layer_thickness."
        )
    return pair


def _planes(lines: np.ndarray, apart: float) -> np.ndarray:
    """Velocity, dip, the depth under either shot and the mismatch, from (forward and reverse, 2, layer)."""
    slowness, intercept = lines[:, 0], lines[:, 1] - lines[:, 1, :1]
    count = slowness.shape[1]
    velocity, dip = np.full((2, count), np.nan)
    thickness = np.full((2, count), np.nan)
    velocity[0], dip[0] = 1 / slowness[:, 0].mean(), 0
    facing = np.array([1, -1])
    with np.errstate(invalid="ignore"):
        for n in range(1, count):
            # The two rays' angles from the vertical, in each layer on the way down.
            angles = [np.arcsin(velocity[0] * slowness[:, n])]
            for k in range(1, n):
                bent = np.arcsin(np.sin(angles[-1] - facing * dip[k]) * velocity[k] / velocity[k - 1])
                angles.append(bent + facing * dip[k])
            if not angles[-1].mean() > 0:
                break
            velocity[n], dip[n] = velocity[n - 1] / np.sin(angles[-1].mean()), facing @ angles[-1] / 2
            delay = np.cos(angles).sum(axis=1) / velocity[:n]
            thickness[:, n - 1] = (intercept[:, n] - thickness[:, : n - 1] @ delay[:-1]) / delay[-1]
    depth = np.pad(thickness.cumsum(axis=1), ((0, 0), (1, 0)))[:, :count]
    return np.array([velocity, np.degrees(dip), *depth, facing @ (intercept + slowness * apart)])


def _dipping_layers(
    status: np.ndarray, *lines: np.ndarray, pair: list[int], apart: float, top: float | None
) -> np.ndarray:
    values, errors = _lines(lines, top)
    ends = pair, [1, 0]
    values, found = values[ends], status[ends]
    result, error = _with_errors(lambda moved: _planes(moved, apart), values, errors[:, *ends])
    result[4, 0] = 0
    words = ["ok" if np.isfinite(result[0, 0]) else "no top velocity"]
    for n in range(1, found.shape[1]):
        if np.isnan(values[:, 0, n]).any():
            words.append(found[np.isnan(values[:, 0, n]).argmax(), n])
        elif np.isnan(result[0, n]):
            slower = (values[:, 0, n] >= values[:, 0, n - 1]).any()
            words.append(
                words[-1] if np.isnan(result[0, n - 1]) else "slower layer" if slower else "inconsistent"
            )
        elif abs(result[4, n]) > 4 * error[4, n] > 0 or (result[2:4, n] < result[2:4, n - 1]).any():
            words.append("inconsistent")
        else:
            # Shooting up the dip, a flat branch is nothing to doubt, so the true velocity is what counts.
            words.append("uncertain" if 3 * error[0, n] > result[0, n] else "ok")
    codes = [_STATUSES.index(word) for word in words]
    return np.array(
        [np.transpose([*result[[0, 1, end]], *error[[0, 1, end]], result[4], codes]) for end in (2, 3)]
    )

"""A depth section along a line, by the delay-time method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from daskseis import arguments, geometry
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks
from daskseis.labels import step
from daskseis.refraction.delay_times import DEVIATION
from daskseis.refraction.layers.branch_analysis import MOST_LAYERS
from daskseis.refraction.layers.branches import branch_coordinates, layer_count
from daskseis.refraction.layers.segments import robust_weights
from daskseis.refraction.layers.thickness import (
    NUDGE,
    check_top_velocity,
    optional_velocity,
    strip_layers,
    typical,
)
from daskseis.refraction.picking.slant_stack import FEWEST
from daskseis.refraction.tables import TRACES, pick_table, standard_breaks, unpack

_FIELDS = {
    "depth": ("depth to the top of the layer", "m"),
    "z": ("z of the top of the layer", "m"),
    "depth_error": ("standard error of depth", "m"),
    "velocity": ("true velocity", "m/s"),
    "velocity_error": ("standard error of velocity", "m/s"),
    "misfit": ("median misfit of the first breaks", "s"),
    "status": ("status", "1"),
}
MISFITS = {
    "branches disagree": "most of its branches are doubtful, or differ in velocity by more than dip explains",
    "curved": "its first breaks curve with offset, as where velocity grows gradually with depth",
    "slower layer": "it is no faster than the layer above",
}
"""The statuses that say that layers do not fit, and why."""
_STATUSES = ("ok", "not seen", "no top velocity", "layer above failed", *MISFITS)
_INPUTS = ("predicted", "picked", "error", "layer", "velocity", "sound", "offset")
_MOST_NODES = 400
# The sine of the steepest dip, 15 degrees, for which delay times hold.
_STEEPEST = 1 / 4
# A layer is refused if its near and its far picks give depths that differ by more than this share.
_CURVED = 1 / 3


@step
def refractor_section(
    breaks: xr.Dataset,
    *,
    layers: int | None = None,
    x: ArrayLike | None = None,
    top_velocity: float | None = None,
) -> xr.Dataset:
    """The depth of each refractor along a line, from the first breaks of all its shots.

    For each refractor, ``t = delay(source) + delay(receiver) + offset / velocity`` is solved by robust least
    squares for one velocity and a smooth delay along the line, and the delays are turned into depths from the
    top down. Only sound branches that agree in velocity are used. Where the ground is not made of layers, a
    refractor gets no depth, and its status says why: use `first_arrival_tomography` there. It takes shots in
    both directions to tell velocity from dip; with fewer, the errors are large.

    Parameters
    ----------
    breaks
        A result of `first_breaks` or `read_first_breaks`.
    layers
        How many layers to draw, counting the top one; by default as many as most traces' shots show.
        Branches of a shot that shows another number go to the layer nearest in velocity.
    x
        Where to give depths, in metres along the line; by default at the geophones.
    top_velocity
        The top layer's velocity in metres per second; by default that of the direct waves.

    Returns
    -------
    xarray.Dataset
        Over (layer, x): ``depth`` of the layer's top under the surface, the same as survey ``z``, and
        ``depth_error``; NaN beyond the stations that saw it. Over (layer): ``velocity``, ``velocity_error``,
        ``misfit`` and ``status``.

    Examples
    --------
    >>> import daskseis as ds
    >>> spread = dict(source_x=[0, 50], receiver_x=range(2, 50, 2))
    >>> empty = ds.modelling.acquisition(**spread, dt=0.00025, duration=0.1)
    >>> wavelet = ds.modelling.damped_sine(100)
    >>> line = ds.modelling.head_waves(empty, velocity=[500, 1500], thickness=3, dip=5, wavelet=wavelet)
    >>> ds.refractor_section(ds.first_breaks(line), x=[12, 34]).depth.sel(layer=1).values.round()
    array([4., 6.])
    """
    full = standard_breaks(breaks, "refractor_section")
    source, receiver, height = (
        full[name].values for name in ("source_along", "receiver_along", "receiver_z")
    )
    placed = np.isfinite(source + receiver + height)
    if not placed.any():
        raise DaskseisError("refractor_section needs a line, but the spread is areal. Select one line first.")
    stations, first = np.unique(receiver[placed], return_index=True)
    along = stations if x is None else arguments.axis("x", x)
    layers = None if layers is None else layer_count(layers)
    if "sound" not in full:
        full["sound"] = full["layer"].notnull()
    table = blocks.map_blocks(
        _section,
        ("level", "x", "field"),
        *(full[name].variable for name in _INPUTS),
        *(xr.Variable(TRACES, values) for values in (source, receiver)),
        xr.Variable("x", along),
        xr.Variable("x", np.interp(along, stations, height[placed][first])),
        name="refractor_section",
        dtype=np.float64,
        sizes={"level": layers or MOST_LAYERS, "field": len(_FIELDS)},
        layers=layers,
        top=optional_velocity(top_velocity),
    )
    coords = {"layer": branch_coordinates(table.shape[0])["layer"], "x": along}
    coords |= geometry.fit_line(pick_table(breaks, "refractor_section")).map_coordinates("x", along)
    result = unpack(table, ("layer", "x"), _FIELDS, coords, _STATUSES)
    result = result.assign({name: result[name].variable[:, 0] for name in list(_FIELDS)[3:]})
    if not blocks.is_lazy(result["status"]):
        for layer, status in enumerate(result["status"].values):
            if status in MISFITS:
                warn(
                    f"layers do not fit: layer {layer} has no depth, since {MISFITS[status]}. Use tomography."
                )
    return result


@dataclass(frozen=True)
class _Refractor:
    """One refractor's fit. Delays are at the places where depths are wanted."""

    status: str
    delay: np.ndarray | float = np.nan
    delay_error: np.ndarray | float = np.nan
    slowness: float = np.nan
    slowness_error: float = np.nan
    misfit: float = np.nan
    trend: float = 0.0
    """The mean slope of the delays along the line."""


def _section(
    predicted: np.ndarray,
    picked: np.ndarray,
    error: np.ndarray,
    layer: np.ndarray,
    velocity: np.ndarray,
    valid: np.ndarray,
    offset: np.ndarray,
    source: np.ndarray,
    receiver: np.ndarray,
    along: np.ndarray,
    surface: np.ndarray,
    *,
    layers: int | None,
    top: float | None,
) -> np.ndarray:
    count, valid = layers or MOST_LAYERS, valid == 1
    check_top_velocity(top, velocity)
    layer = _match_layers(layer, velocity, valid, offset, layers)
    # Predictions count only where a branch is too noisy to have picks.
    time, weight = np.where(np.isfinite(picked), picked, predicted), np.where(np.isfinite(picked), 1, 1 / 16)
    direct = valid & (layer == 0) & (time > 0)
    speed, scatter = _top_velocity(np.abs(offset[direct]), time[direct]) if top is None else (top, 0.0)
    found = [_Refractor("ok" if speed > 0 else "no top velocity", 0, 0, 1 / speed, scatter / speed**2)]
    for n in range(1, count):
        seen = (layer == n) & np.isfinite(time + source + receiver)
        used = seen & valid
        if used.any():
            # A dip moves the apparent slowness by its sine times the slowness above.
            usual = np.median(1 / velocity[used])
            used &= np.abs(1 / velocity - usual) <= _STEEPEST * np.fmax(found[-1].slowness, 2 * usual)
        if seen.sum() < FEWEST or np.ptp(receiver[seen]) == 0:
            found.append(_Refractor("not seen"))
        elif 2 * used.sum() < seen.sum() or used.sum() < FEWEST:
            found.append(_Refractor("branches disagree"))
        else:
            least = np.nan_to_num(typical(error[used])[0]) / 3 + NUDGE * time[used].mean()
            rays = source[used], receiver[used], np.abs(offset[used]), time[used], weight[used]
            found.append(_fit(*rays, along, least))

    slowness, slowness_error, misfit, trend = (
        np.array([getattr(each, name) for each in found])
        for name in ("slowness", "slowness_error", "misfit", "trend")
    )
    delay, delay_error = (
        np.array([np.broadcast_to(getattr(each, name), along.shape) for each in found], float)
        for name in ("delay", "delay_error")
    )
    # Along a slope the wave covers less ground than the offset, and delays measure depth square to it.
    vertical = slowness[0] ** 2 - slowness**2
    tilt = np.sqrt(1 - np.minimum(trend**2 / np.where(vertical > 0, vertical, np.inf), 1 / 4))
    slowness = slowness / tilt
    words = [each.status for each in found]
    for n in range(1, count):
        if words[n] == "ok" and not 0 < slowness[n] < np.nan_to_num(slowness[n - 1], nan=np.inf):
            words[n] = "slower layer"
        elif words[n] == "ok" and words[n - 1] != "ok":
            words[n] = words[n - 1] if words[n - 1] == "no top velocity" else "layer above failed"
        delay[n] *= 1 if words[n] == "ok" else np.nan

    def depths(slowness: np.ndarray, delay: np.ndarray) -> np.ndarray:
        thickness = np.maximum(strip_layers(slowness, 2 * delay), 0)
        return np.pad(thickness.cumsum(axis=0), ((1, 0), (0, 0)))[:count] / tilt[:, np.newaxis]

    depth = depths(slowness, delay)
    variance = 0 * depth
    for own in np.eye(count) * NUDGE:
        variance += (depths(slowness + own * np.nan_to_num(slowness_error), delay) - depth) ** 2
        variance += (depths(slowness, delay + own[:, np.newaxis] * np.nan_to_num(delay_error)) - depth) ** 2
    codes = [_STATUSES.index(word) for word in words]
    each = np.array([1 / slowness, slowness_error / slowness**2, misfit, codes])[..., np.newaxis]
    return np.stack(np.broadcast_arrays(depth, surface + depth, np.sqrt(variance) / NUDGE, *each), axis=-1)


def _top_velocity(offset: np.ndarray, time: np.ndarray) -> tuple[float, float]:
    """That of a robust line from the shot through the direct wave's times, and how much it varies."""
    speed, scatter = typical(offset / time)
    for _ in range(3 if time.size else 0):
        weight = robust_weights(time - offset / speed, np.median(time) / 8)
        speed = float(weight @ offset**2 / (weight @ (offset * time)))
    return speed, scatter


def _match_layers(
    layer: np.ndarray, velocity: np.ndarray, valid: np.ndarray, offset: np.ndarray, layers: int | None
) -> np.ndarray:
    """Layer numbers that mean the same on every shot: a short side or a far shot misses some branches."""
    deepest = np.full(layer.shape, np.nan)
    for side in (offset < 0, offset > 0):
        most = np.fmax.reduce(np.where(side, layer, np.nan), axis=1, keepdims=True)
        deepest = np.where(side & np.isfinite(layer), most, deepest)
    if not (deepest > 0).any():
        return layer
    usual = np.bincount(deepest[deepest > 0].astype(int)).argmax() if layers is None else layers - 1
    usual = min(usual, np.nanmax(deepest))
    complete = deepest == deepest[deepest >= usual].min()
    typicals = np.array(
        [typical(velocity[complete & valid & (layer == n)])[0] for n in range(int(usual) + 1)]
    )
    # A branch that falls with offset is faster than any other.
    apparent = np.where(velocity < 0, np.fmax.reduce(typicals), velocity)
    nearest = np.nan_to_num(np.abs(np.log(apparent[..., np.newaxis] / typicals)), nan=np.inf).argmin(axis=-1)
    # Where a side shows no cover, its first branch is the refractor's.
    kept = ((deepest == usual) & (layer > 0)) | ((layer == 0) & (nearest == 0)) | np.isnan(layer)
    return np.where(kept, layer, np.where((nearest > 0) & (layer > 0), nearest, np.nan))


def _between(nodes: np.ndarray, x: np.ndarray) -> sparse.csr_array:
    """The matrix that interpolates linearly from `nodes` to `x`."""
    position = np.interp(x, nodes, np.arange(nodes.size))
    left, row = np.minimum(position.astype(int), nodes.size - 2), np.arange(x.size)
    shares = np.r_[left + 1 - position, position - left]
    return sparse.csr_array((shares, (np.r_[row, row], np.r_[left, left + 1])), (x.size, nodes.size))


def _fit(
    source: np.ndarray,
    receiver: np.ndarray,
    offset: np.ndarray,
    time: np.ndarray,
    weight: np.ndarray,
    along: np.ndarray,
    least: float,
) -> _Refractor:
    """Delays and one slowness from picks that scatter by at least `least`."""
    start, length = min(source.min(), receiver.min()), np.ptp(np.r_[source, receiver])
    gaps = np.diff(np.unique(receiver))
    spacing = max(np.quantile(gaps, 1 / 2, weights=gaps, method="inverted_cdf"), length / _MOST_NODES)
    nodes = np.linspace(start, start + length, max(round(length / spacing), 2) + 1)
    ends = _between(nodes, source) + _between(nodes, receiver)

    def solve(*curves: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        rays = sparse.hstack([ends, np.transpose(curves) / length]).tocsr()
        # Curvature is damped, which leaves a plane alone. So is the overall slope, but only enough to keep
        # shots in one direction from being singular: the delay may double along the line.
        identity = np.eye(nodes.size, rays.shape[1])
        curvature, slope = np.diff(identity, 2, axis=0), (identity[-1] - identity[0]) / (time.mean() / 4)
        damping, robust_weight = 2 * curvature.T @ curvature + least**2 * np.outer(slope, slope), weight
        for _ in range(5):
            normal = (rays.T @ rays.multiply(robust_weight[:, np.newaxis])).toarray()
            inverse = np.linalg.pinv(normal + damping, hermitian=True)
            model = inverse @ (rays.T @ (robust_weight * time))
            residual = time - rays @ model
            robust_weight = weight * robust_weights(residual, least)
        misfit = float(np.median(np.abs(residual)))
        return model, inverse * max(DEVIATION * misfit, least) ** 2, misfit

    model, covariance, misfit = solve(offset)
    # A bend halfway, traced back to the shot, is how much the near and the far picks differ in intercept.
    knee = np.median(offset)
    bent, bent_covariance, _ = solve(offset, np.maximum(offset - knee, 0))
    change, intercept = -bent[-1] * knee / length, np.mean(ends @ model[:-1])
    curved = change > max(
        _CURVED * intercept, 3 * np.sqrt(bent_covariance[-1, -1]) * knee / length, 3 * least
    )

    wanted = _between(nodes, along).toarray()
    seen = np.where(np.abs(along - start - length / 2) <= (length + spacing) / 2, 1, np.nan)
    # A delay is half of a time, and shares whatever all the picks are off by.
    delay_error = np.sqrt(((wanted @ covariance[:-1, :-1]) * wanted).sum(axis=1) + least**2)
    # Onsets soften with distance, which tilts all the picks alike.
    slowness_error = np.hypot(np.sqrt(covariance[-1, -1]) / length, 2 * least / (np.ptp(offset) or length))
    trend = float(np.polyfit(nodes, model[:-1], 1)[0])
    status = "curved" if curved else "ok"
    return _Refractor(
        status, wanted @ model[:-1] * seen, delay_error, model[-1] / length, slowness_error, misfit, trend
    )

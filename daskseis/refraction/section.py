"""A depth section along a line, by the delay-time method."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from daskseis import arguments
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.labels import step
from daskseis.refraction.branches import branch_coordinates, layer_count, unpack
from daskseis.refraction.breaks import standard_breaks
from daskseis.refraction.layers import optional_velocity, strip_layers, typical
from daskseis.refraction.segments import FEWEST, robust_weights
from daskseis.refraction.shots import MOST_LAYERS

_FIELDS = {
    "depth": ("depth to the top of the layer", "m"),
    "z": ("z of the top of the layer", "m"),
    "depth_error": ("standard error of depth", "m"),
    "velocity": ("true velocity", "m/s"),
    "velocity_error": ("standard error of velocity", "m/s"),
    "misfit": ("median misfit of the first breaks", "s"),
}
_MOST_NODES = 400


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
    top down. Picked times are used where there are any, and predicted ones elsewhere. It takes shots in both
    directions to tell velocity from dip; with fewer, the errors are large.

    Parameters
    ----------
    breaks
        A result of `first_breaks`.
    layers
        How many layers to draw, counting the top one; by default as many as most traces' shots show.
        Branches of a shot that shows another number go to the layer nearest in velocity.
    x
        Where to give depths, in metres along the line; by default at the geophones.
    top_velocity
        The top layer's velocity in metres per second; by default the median of the direct waves.

    Returns
    -------
    xarray.Dataset
        Over (layer, x): ``depth`` of the layer's top under the surface, the same as survey ``z``, and
        ``depth_error``; NaN beyond the stations that saw it. Over (layer): ``velocity``, ``velocity_error``
        and ``misfit``. A layer that was not seen, or is slower than one above, has no depth.

    Examples
    --------
    >>> from daskseis import first_breaks, modelling
    >>> empty = modelling.acquisition(source_x=[0, 50], receiver_x=range(2, 50, 2), dt=0.00025, duration=0.1)
    >>> wavelet = modelling.damped_sine(100)
    >>> line = modelling.head_waves(empty, velocity=[500, 1500], thickness=3, dip=5, wavelet=wavelet)
    >>> refractor_section(first_breaks(line), x=[12, 34]).depth.sel(layer=1).values.round()
    array([4., 6.])
    """
    full = standard_breaks(breaks, "refractor_section")
    source, receiver, height, east, north = (
        blocks.in_memory(full[name])
        for name in ("source_along", "receiver_along", "receiver_z", "receiver_x", "receiver_y")
    )
    placed = np.isfinite(source + receiver + height)
    if not placed.any():
        raise DaskseisError("refractor_section needs a line, but the spread is areal. Select one line first.")
    stations, first = np.unique(receiver[placed], return_index=True)
    along = stations if x is None else arguments.axis("x", x)
    layers = None if layers is None else layer_count(layers)
    table = blocks.map_blocks(
        _section,
        ("level", "x", "field"),
        *(full[name].variable for name in ("predicted", "picked", "error", "layer", "velocity", "offset")),
        *(xr.Variable(("shot", "receiver"), values) for values in (source, receiver)),
        xr.Variable("x", along),
        xr.Variable("x", np.interp(along, stations, height[placed][first])),
        name="refractor_section",
        dtype=np.float64,
        sizes={"level": layers or MOST_LAYERS, "field": len(_FIELDS)},
        layers=layers,
        top=optional_velocity(top_velocity),
    )
    coords = {"layer": branch_coordinates(table.shape[0])["layer"], "x": along}
    if np.ptp(north[placed]) > 0:
        for name, values in (("easting", east), ("northing", north)):
            coords[name] = "x", np.polyval(np.polyfit(receiver[placed], values[placed], 1), along)
    result = unpack(table, ("layer", "x"), _FIELDS, coords)
    return result.assign({name: result[name].variable[:, 0] for name in list(_FIELDS)[3:]})


def _section(
    predicted: np.ndarray,
    picked: np.ndarray,
    error: np.ndarray,
    layer: np.ndarray,
    velocity: np.ndarray,
    offset: np.ndarray,
    source: np.ndarray,
    receiver: np.ndarray,
    along: np.ndarray,
    surface: np.ndarray,
    *,
    layers: int | None,
    top: float | None,
) -> np.ndarray:
    count = layers or MOST_LAYERS
    layer = _match_layers(layer, velocity, offset, layers)
    time, weight = np.where(np.isfinite(picked), picked, predicted), np.where(np.isfinite(picked), 1, 0.25)
    speed, scatter = typical(np.unique(velocity[layer == 0])) if top is None else (top, 0.0)
    slowness, slowness_error, misfit = np.full((3, count), np.nan)
    slowness[0], slowness_error[0] = 1 / speed, scatter / speed**2
    delay, delay_error = np.full((2, count, along.size), np.nan)
    delay[0], delay_error[0], tilt = 0, 0, np.ones(count)
    for n in range(1, count):
        used = (layer == n) & np.isfinite(time + source + receiver)
        if used.sum() < FEWEST or np.ptp(receiver[used]) == 0:
            continue
        rays = source[used], receiver[used], np.abs(offset[used]), time[used], weight[used]
        least = np.nan_to_num(typical(error[used])[0]) / 2 + 1e-4 * time[used].mean()
        delay[n], delay_error[n], slowness[n], slowness_error[n], misfit[n], trend = _delays(
            *rays, along, least
        )
        # Along a slope the wave covers less ground than the offset, and delays measure depth square to it.
        if 0 < slowness[n] < slowness[0]:
            tilt[n] = np.sqrt(1 - min(trend**2 / (slowness[0] ** 2 - slowness[n] ** 2), 0.25))
            slowness[n] /= tilt[n]

    def depths(slowness: np.ndarray, delay: np.ndarray) -> np.ndarray:
        thickness = np.maximum(strip_layers(slowness, 2 * delay), 0)
        return np.pad(thickness.cumsum(axis=0), ((1, 0), (0, 0)))[:count] / tilt[:, np.newaxis]

    depth = depths(slowness, delay)
    variance = 0 * depth
    for own in np.eye(count) * 1e-4:
        variance += (depths(slowness + own * np.nan_to_num(slowness_error), delay) - depth) ** 2
        variance += (depths(slowness, delay + own[:, np.newaxis] * np.nan_to_num(delay_error)) - depth) ** 2
    each = np.array([1 / slowness, slowness_error / slowness**2, misfit])[..., np.newaxis]
    return np.stack(np.broadcast_arrays(depth, surface + depth, 1e4 * np.sqrt(variance), *each), axis=-1)


def _match_layers(
    layer: np.ndarray, velocity: np.ndarray, offset: np.ndarray, layers: int | None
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
    typicals = np.array([typical(velocity[complete & (layer == n)])[0] for n in range(int(usual) + 1)])
    # A branch that falls with offset is faster than any other.
    apparent = np.where(velocity < 0, np.fmax.reduce(typicals), velocity)
    apart = np.nan_to_num(np.abs(np.log(apparent[..., np.newaxis] / typicals)), nan=np.inf)
    nearest = np.where(apart.min(axis=-1) < np.log(2.5), apart.argmin(axis=-1), np.nan)
    return np.where((deepest == usual) | (layer == 0), layer, np.where(nearest > 0, nearest, np.nan))


def _between(nodes: np.ndarray, x: np.ndarray) -> sparse.csr_array:
    """The matrix that interpolates linearly from `nodes` to `x`."""
    position = np.interp(x, nodes, np.arange(nodes.size))
    left, row = np.minimum(position.astype(int), nodes.size - 2), np.arange(x.size)
    shares = np.r_[left + 1 - position, position - left]
    return sparse.csr_array((shares, (np.r_[row, row], np.r_[left, left + 1])), (x.size, nodes.size))


def _delays(
    source: np.ndarray,
    receiver: np.ndarray,
    offset: np.ndarray,
    time: np.ndarray,
    weight: np.ndarray,
    along: np.ndarray,
    least: float,
) -> tuple[np.ndarray, np.ndarray, float, float, float, float]:
    """A refractor's delays at `along` and its slowness, each with its error; the misfit; the mean slope."""
    start, length = min(source.min(), receiver.min()), np.ptp(np.r_[source, receiver])
    gaps = np.diff(np.unique(receiver))
    spacing = max(np.median(gaps[gaps > 1e-6 * length]), length / _MOST_NODES)
    nodes = np.linspace(start, start + length, max(round(length / spacing), 2) + 1)
    rays = sparse.hstack(
        [_between(nodes, source) + _between(nodes, receiver), offset[:, None] / length]
    ).tocsr()
    # Curvature is damped, which leaves a plane alone. So is the overall slope, but only enough to keep
    # shots in one direction from being singular: the delay may double along the line.
    identity = np.eye(nodes.size, nodes.size + 1)
    curvature, slope = np.diff(identity, 2, axis=0), (identity[-1] - identity[0]) / (time.mean() / 4)
    trust = weight
    for _ in range(5):
        normal = (rays.T @ rays.multiply(trust[:, np.newaxis])).toarray()
        inverse = np.linalg.pinv(
            normal + 2 * curvature.T @ curvature + least**2 * np.outer(slope, slope), 1e-13
        )
        model = inverse @ (rays.T @ (trust * time))
        residual = time - rays @ model
        trust = weight * robust_weights(residual, least)
    misfit = float(np.median(np.abs(residual)))
    covariance = inverse * max(1.4826 * misfit, least) ** 2
    wanted = _between(nodes, along).toarray()
    seen = np.where(np.abs(along - start - length / 2) <= (length + spacing) / 2, 1, np.nan)
    # A delay is half of a time, and shares whatever all the picks are off by.
    delay_error = np.sqrt(((wanted @ covariance[:-1, :-1]) * wanted).sum(axis=1) + (least / 2) ** 2)
    # Onsets soften with distance, which tilts all the picks alike.
    slowness_error = np.hypot(covariance[-1, -1] ** 0.5 / length, 2 * least / (np.ptp(offset) or length))
    trend = float(np.polyfit(nodes, model[:-1], 1)[0])
    return wanted @ model[:-1] * seen, delay_error, model[-1] / length, slowness_error, misfit, trend

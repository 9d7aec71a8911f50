"""From RMS velocity in time to interval velocity in depth."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, matching
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks
from daskseis.imaging import dix_inversion
from daskseis.imaging.dix_inversion import LAYERS, Layers, Picks
from daskseis.imaging.fields import between_midpoints
from daskseis.labels import step
from daskseis.physics import FASTEST_ROCK

ERROR = "velocity_error"
AT_MINIMA = "picked_at_minima"
"""An attribute of the error: the velocity was measured where that is least, and interpolated elsewhere."""
# In metres: picks that reach deeper than the crust goes had their times in milliseconds.
_DEEPEST = 150_000
# In m/s: slower than any wave, and faster than any in km/s.
_SLOWEST = 20


@step
def interval_velocity(
    velocity: xr.DataArray,
    *,
    z: ArrayLike,
    x: ArrayLike | None = None,
    limits: tuple[float, float] | None = None,
    smoothing: float = 1,
) -> xr.DataArray:
    r"""Convert RMS velocities to a velocity model (x, z), along vertical rays.

    RMS velocity $V$ and interval velocity $v$ are related at two-way time $t$ by (Dix, 1955)

    $$t\,V(t)^2 = \int_0^t v^2\,\mathrm{d}t', \qquad z = z_0 + \tfrac12 \int_0^t v\,\mathrm{d}t'.$$

    Velocities with a coordinate ``velocity_error``, as from `pick_velocity`, are inverted: the model is the
    smoothest, down and along the line, that their errors allow. Velocities without one are taken as exact and
    differentiated, which magnifies every error in them.

    Time zero lies at the midpoint's ``z`` if it has one. The first and last layers run on above and below.

    Parameters
    ----------
    velocity
        RMS velocity in m/s along (cmp, time), or along time alone. Times need not be evenly spaced. To invert
        your own picks, give them errors in m/s: ``velocity.assign_coords(velocity_error=0.02 * velocity)``.
    z, x
        The model's axes in metres. Unset, x is ``cmp``. Beyond the first and last midpoints their velocities
        hold, so that a model for `migrate_depth` can reach the ends of the spread.
    limits
        Lowest and highest interval velocity. Unset, an inversion keeps between half the slowest pick and
        twice the fastest, and under 7,000 m/s if the picks are; it warns if it gets there. An exact
        velocity that falls too fast for any real layer is an error.
    smoothing
        For an inversion: above 1 for a smoother model, below 1 for more detail.

    Returns
    -------
    xarray.DataArray
        (x, z). An inverted model has the coordinates ``velocity_error`` and ``z_error``: the standard errors
        of the velocity, and of the depth that it gives a reflector there. They cover the picks' errors, not
        those of assuming flat, isotropic layers. `plot.velocity_field` hatches errors above 15%.

    Examples
    --------
    >>> import xarray as xr
    >>> import daskseis as ds
    >>> rms = xr.DataArray([2000, 6.5e6**0.5], coords={"time": [0.5, 1.0]})
    >>> ds.interval_velocity(rms, z=[250, 750]).values
    array([2000., 3000.], dtype=float32)
    """
    if (
        not isinstance(velocity, xr.DataArray)
        or "time" not in velocity.indexes
        or {*velocity.dims} - {"cmp", "time"}
    ):
        found = velocity.dims if isinstance(velocity, xr.DataArray) else type(velocity).__name__
        raise DaskseisError(
            f"velocity must be a DataArray with coordinates (cmp, time) or (time), not {found}."
        )
    depths, time = arguments.axis("z", z), arguments.axis("time", velocity["time"].values)
    smoothing = arguments.positive("smoothing", smoothing)
    if time.max() <= 0:
        raise DaskseisError(f"velocity needs times above zero, but they end at {time.max():g} s.")
    bounds = None if limits is None else arguments.numbers("limits", limits)
    if bounds is not None and (bounds.shape != (2,) or not 0 < bounds[0] < bounds[1]):
        raise DaskseisError(f"limits must be (lowest, highest) in m/s, above zero, not {limits!r}.")
    lateral = "cmp" in velocity.dims
    places = arguments.axis("cmp", velocity["cmp"].values) if lateral else np.zeros(1)
    top = matching.datum(velocity)
    if np.ptp(top) > np.cos(np.pi / 4) * np.ptp(places):
        raise DaskseisError("these midpoints run down a borehole, so their times are not vertical times.")
    wanted = places if x is None else arguments.axis("x", x)
    order, later = np.argsort(places), np.sort(time[time > 0])
    sizes = {"cmp": 1} | dict(velocity.sizes)
    field = velocity.variable.set_dims(sizes).transpose("cmp", "time")
    if not blocks.is_lazy(field):
        _check_units(field.values, time, bounds)
    chunks = blocks.even_chunks(wanted.size, blocks.block_bytes() / (24 * max(time.size, depths.size)))
    tops = xr.Variable("x", np.interp(wanted, places[order], top[order]))
    coords: dict[str, Any] = {"x": wanted, "z": depths}
    coords |= matching.map_coordinates(velocity, "x", wanted) if lateral else {}

    if ERROR in velocity.coords:
        kept = {"cmp": order, "time": np.argsort(time)[-later.size :]}
        error = velocity[ERROR].variable.set_dims(sizes).transpose("cmp", "time")
        layers = _inverted(
            field.isel(kept), error.isel(kept), places[order], later, wanted, bounds, smoothing
        )
        data, *errors = blocks.map_blocks(
            _in_depth,
            ("part", "x", "z"),
            layers,
            tops,
            xr.Variable("z", depths),
            name="interval_velocity",
            whole=["part"],
            chunks={"x": chunks},
            end=later[-1],
        )
        coords[ERROR] = (("x", "z"), errors[0], {"long_name": "error of the velocity", "units": "m/s"})
        coords["z_error"] = (("x", "z"), errors[1], {"long_name": "error of the depth", "units": "m"})
    else:
        data = blocks.map_blocks(
            _dix,
            ("x", "z"),
            xr.Variable(("x", "time"), between_midpoints(field.data, places, time, wanted, later, chunks)),
            xr.Variable("x", wanted),
            tops,
            xr.Variable("time", later),
            xr.Variable("z", depths),
            name="interval_velocity",
            limits=bounds,
        )
    attrs = {"long_name": "interval velocity", "units": "m/s"}
    model = xr.DataArray(data, coords, ("x", "z"), "velocity", attrs)
    return model if lateral or x is not None else model.isel(x=0).drop_vars("x")


def _check_units(rms: np.ndarray, time: np.ndarray, limits: np.ndarray | None) -> None:
    """Refuse km/s and milliseconds. There is no record to judge them by, so this goes by the Earth."""
    if not (rms > 0).any():
        return
    fastest = np.nanmax(rms)
    if fastest < _SLOWEST:
        raise DaskseisError(f"velocity is at most {fastest:g} m/s. Give m/s, not km/s.")
    if fastest * time.max() / 2 > _DEEPEST:
        raise DaskseisError(
            f"velocity has times up to {time.max():g} s, which is {fastest * time.max() / 2000:.4g} km down. "
            "Give seconds, not milliseconds."
        )
    if limits is not None and limits[1] < _SLOWEST:
        raise DaskseisError(f"limits end at {limits[1]:g} m/s. Give m/s, not km/s.")


def _inverted(
    rms: xr.Variable,
    error: xr.Variable,
    places: np.ndarray,
    time: np.ndarray,
    x: np.ndarray,
    limits: np.ndarray | None,
    smoothing: float,
) -> xr.Variable:
    """`Layers` as (part, x, layer). Each block is thinned first, so the one task that solves is small."""
    picks = blocks.map_blocks(
        _thin,
        ("cmp", "field", "layer"),
        rms,
        error,
        xr.Variable("time", time),
        name="layer_picks",
        dtype=np.float64,
        sizes={"field": len(Picks._fields), "layer": LAYERS},
        events=bool(error.attrs.get(AT_MINIMA)),
        limits=limits,
    )
    layers = blocks.map_blocks(
        _invert,
        ("part", "x", "layer"),
        xr.Variable(("cmp", "field", "layer"), picks),
        xr.Variable("cmp", places),
        xr.Variable("x", x),
        name="dix_inversion",
        dtype=np.float64,
        whole=["x"],
        sizes={"part": len(Layers._fields)},
        end=time[-1],
        limits=limits,
        smoothing=smoothing,
    )
    return xr.Variable(("part", "x", "layer"), layers)


def _thin(
    rms: np.ndarray, error: np.ndarray, time: np.ndarray, *, limits: np.ndarray | None, events: bool
) -> np.ndarray:
    _check_units(rms, time, limits)
    if (rms <= 0).any() or np.isinf(rms).any() or (error <= 0).any():
        raise DaskseisError(f"velocity and {ERROR} must be above zero, or NaN where nothing was picked.")
    return dix_inversion.best_in_layers(rms.astype(np.float64), error, time, events)


def _invert(fields: np.ndarray, places: np.ndarray, x: np.ndarray, **options: Any) -> np.ndarray:
    picks = Picks(*fields.transpose(1, 0, 2))
    if not picks.precision.any():
        raise DaskseisError(f"no velocity has a finite {ERROR}, so there is nothing to invert.")
    return np.array(dix_inversion.invert(picks, places, x, **options))


def _warn_if_too_fast(layers: np.ndarray, rms: np.ndarray) -> None:
    if rms.max() < FASTEST_ROCK < layers.max():
        warn(
            f"interval velocities reach {layers.max():.0f} m/s, which is faster than rock, so some RMS "
            f"velocities are wrong. Give them a {ERROR} or a larger one, or pass limits=(lowest, highest)."
        )


def _in_depth(layers: np.ndarray, top: np.ndarray, z: np.ndarray, *, end: float) -> np.ndarray:
    """Velocity, its error and the error of depth, each (x, z)."""
    intervals = np.diff(dix_inversion.layer_edges(end))
    result = np.empty((3, top.size, z.size), np.float32)
    for column, level in enumerate(top):
        model = Layers(*layers[:, column])
        thickness = np.exp(model.log_velocity) * intervals / 2
        bases, depth = np.cumsum(thickness), z - level
        speed = np.exp(np.interp(depth, bases - thickness / 2, model.log_velocity))
        # Below the last pick the random walk goes on.
        below = np.maximum(depth - bases[-1], 0)
        drift = dix_inversion.UNSEEN_DRIFT**2 * np.log1p(2 * below / (speed * end))
        share = np.sqrt(np.interp(depth, bases - thickness / 2, model.log_error) ** 2 + drift)
        z_error = np.hypot(np.interp(depth, np.r_[0, bases], np.r_[0, model.base_error]), share * below)
        result[:, column] = speed, share * speed, z_error
    return result


def _dix(
    rms: np.ndarray,
    x: np.ndarray,
    top: np.ndarray,
    time: np.ndarray,
    z: np.ndarray,
    *,
    limits: np.ndarray | None,
) -> np.ndarray:
    _check_units(rms, time, limits)
    intervals = np.diff(time, prepend=0)
    squares = np.diff(time * rms**2, prepend=0) / intervals
    if limits is not None:
        squares = np.clip(squares, *limits**2)
    elif squares.min() <= 0:
        column, layer = np.argwhere(squares <= 0)[0]
        raise DaskseisError(
            f"the RMS velocity falls too fast for any real layer at x {x[column]:g} m, {time[layer]:g} s. "
            "Smooth it, or pass limits=(lowest, highest)."
        )
    layers = np.sqrt(squares)
    bases = top[:, np.newaxis] + np.cumsum(layers * intervals / 2, axis=1)
    model = np.array(
        [v[np.searchsorted(base[:-1], z)] for v, base in zip(layers, bases, strict=True)], np.float32
    )
    if limits is None:
        _warn_if_too_fast(model, rms)
    return model

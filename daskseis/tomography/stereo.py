"""Stereotomography: a smooth depth velocity model from the times and slopes of locally coherent events."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.ndimage
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, matching
from daskseis.errors import DaskseisError, warn
from daskseis.labels import attributes, step
from daskseis.tomography import inversion
from daskseis.tomography.inversion import (
    ENDS_X,
    ENDS_Z,
    RECEIVER_SLOPE,
    RECEIVER_X,
    SLOPES,
    SOURCE_SLOPE,
    SOURCE_X,
    TIME,
    TRUSTED,
)

_DATA = ("source_x", "source_z", "source_slope", "receiver_x", "receiver_z", "receiver_slope", "time")
_OPTIONAL = {"source_z": 0.0, "receiver_z": 0.0, "weight": 1.0}
_FEWEST_PICKS, _FEW_INDEPENDENT = 5, 20
# Picks that scatter by this many nominal errors leave velocities uncertain by several percent.
_POOR_FIT = 8.0
# Scattered wild picks are normal. More than this share suggests a coherent event, such as a multiple.
_MANY_OUTLIERS = 0.15
# Offsets under this share of the path give a moveout of under a ten-thousandth of the time.
_NO_OFFSET = 0.01
# What holds of this share of the picks, or of the line, holds of it as a whole.
_MOST = 0.75
# Picks lie on one horizon if their depths differ by under this share, within as much of a depth along it.
_ONE_HORIZON = 0.25


@step
def stereotomography(
    picks: pd.DataFrame,
    *,
    x: ArrayLike,
    z: ArrayLike,
    v0: float,
    cell_size: float | None = None,
    smoothing: float = 1,
    iterations: int = 15,
) -> xr.Dataset:
    r"""Find the smooth velocity in which a pair of rays explains each pick (Billette and Lambaré 1998).

    The unknowns are cubic B-spline coefficients and, for each pick, a scattering point, two take-off angles
    and two one-way times. Starting from a uniform `v0`, Gauss-Newton steps update them together to minimise

    $$\sum_\text{picks} \operatorname{cauchy}\frac{|\text{pick} - \text{modelled}|}{\text{error}}
    + \text{smoothing}^2 \int |\nabla\nabla v|^2$$

    on cells that go from coarse to fine. Each step eliminates the picks' own unknowns, and solves a sparse
    least-squares problem for the rest. Rays are traced on Dask's current scheduler; this call computes.

    Parameters
    ----------
    picks
        From `pick_events`, or a table of prestack picks: ``source_x`` and ``receiver_x`` (m along the line),
        ``source_slope`` and ``receiver_slope`` (the time's derivative by each, s/m) and two-way ``time`` (s).
        It may also have ``source_z`` and ``receiver_z`` (0 otherwise), and a relative ``weight``.
    x, z
        Where to report the model, in metres. They do not affect it: the cells follow the picks.
    v0
        The starting velocity, m/s. Where the picks do not fix the surface velocity, it stays near this.
    cell_size
        Of the finest splines, in metres. By default, 1/14 of the depth that the picks reach.
    smoothing
        Above 1 for a smoother model, below 1 for more detail. Picks that scatter more are smoothed more.
    iterations
        The most updates on each size of cell.

    Returns
    -------
    xarray.Dataset
        ``velocity`` and ``coverage`` (x, z); **where coverage is zero the velocity is extrapolated**.
        ``misfit`` and ``cell_size`` (iteration), where a misfit of 1 is about a quarter of a degree in both
        rays. ``residual`` and ``weight`` (pick), the last near 0 for an outlier. ``ray_x`` and ``ray_z``
        (pick, ray, node), from the scattering point up. The attribute ``converged`` is 1 or 0.

    Warns
    -----
    DaskseisWarning
        If it has not converged, if the picks are few or many are outliers, or if no smooth model fits them.

    Examples
    --------
    Flat reflectors at three depths in a medium of 2,500 m/s:

    >>> import numpy as np
    >>> import pandas as pd
    >>> import daskseis as ds
    >>> grids = np.meshgrid(np.arange(0, 2001, 200), [400, 700, 1000], [300])
    >>> midpoint, depth, half = (each.ravel() for each in grids)
    >>> path = np.hypot(depth, half)
    >>> picks = pd.DataFrame({"source_x": midpoint - half, "receiver_x": midpoint + half})
    >>> picks["time"] = 2 * path / 2500
    >>> picks["receiver_slope"] = half / path / 2500
    >>> picks["source_slope"] = -picks.receiver_slope
    >>> model = ds.stereotomography(picks, x=[1000], z=[500], v0=2000)
    >>> round(model.velocity.item(), -2)
    2500.0
    """
    x, z, v0 = arguments.axis("x", x), arguments.axis("z", z), arguments.positive("v0", v0)
    smoothing = arguments.positive("smoothing", smoothing)
    if arguments.positive("iterations", iterations) % 1:
        raise DaskseisError(f"iterations must be a whole number, not {iterations}.")
    data, weight, rows = _table(picks, v0)
    length = v0 * float(np.median(data[:, TIME])) / 2
    x0, z0 = data[:, ENDS_X].min(), data[:, ENDS_Z].min()
    scaled = (data - [x0, z0, 0, x0, z0, 0, 0]) / [
        length,
        length,
        1 / v0,
        length,
        length,
        1 / v0,
        length / v0,
    ]
    cell = None if cell_size is None else arguments.positive("cell_size", cell_size) / length
    if cell is not None and cell < scaled[:, TIME].max() / 120:
        raise DaskseisError(
            f"cell_size = {cell_size:g} m is finer than these picks can resolve. "
            f"Use more than {length * scaled[:, TIME].max() / 120:.3g} m."
        )

    outcome = inversion.invert(scaled, weight, cell, smoothing, int(iterations))
    across, down = (x - x0) / length, (z - z0) / length
    coverage, paths = _coverage(outcome, across, down), outcome.fit.paths
    _report(outcome, inversion.independent(scaled[outcome.trust > TRUSTED]), coverage, (x0, z0), length)

    def variable(dims: Any, values: Any, long_name: str, units: str = "1") -> xr.Variable:
        return xr.Variable(dims, values, {"long_name": long_name, "units": units})

    velocity = (v0 * outcome.field(across, down)).astype(np.float32)
    model = xr.Dataset(
        {
            "velocity": xr.Variable(("x", "z"), velocity, attributes("velocity")),
            "coverage": variable(("x", "z"), coverage.astype(np.float32), "rays per cell"),
            "misfit": variable("iteration", outcome.misfit, "misfit"),
            "cell_size": variable("iteration", length * np.array(outcome.cell), "cell height", "m"),
            "residual": variable("pick", outcome.fit.misfit, "misfit of the pick"),
            "weight": variable("pick", outcome.trust, "weight left to the pick"),
            "ray_x": variable(("pick", "ray", "node"), x0 + length * paths[..., 0], "x", "m"),
            "ray_z": variable(("pick", "ray", "node"), z0 + length * paths[..., 1], "depth z", "m"),
        },
        {
            "x": x,
            "z": z,
            "iteration": variable("iteration", np.arange(len(outcome.misfit)), "iteration"),
            "pick": variable("pick", rows, "row of the table of picks"),
        },
        {"converged": int(outcome.converged)},
    )
    return model.assign_coords(_map_coordinates(picks, x))


def _table(picks: Any, v0: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`_DATA` and the weight of the picks that have any, and their row numbers."""
    needed = [name for name in _DATA if name not in _OPTIONAL]
    try:
        table = picks if isinstance(picks, pd.DataFrame) else pd.DataFrame(dict(picks))
    except TypeError, ValueError:
        raise DaskseisError(
            f"picks must be a table, as from pick_events, not {type(picks).__name__}."
        ) from None
    if missing := [name for name in needed if name not in table]:
        raise DaskseisError(
            f"picks has no {', '.join(missing)}. It needs the columns {', '.join(needed)}; "
            f"it has {', '.join(map(str, table.columns)) or 'none'}."
        )
    if len(table) < _FEWEST_PICKS:
        raise DaskseisError(
            f"too few picks for a velocity model: {len(table)}, and it takes at least {_FEWEST_PICKS}. Lower "
            "the thresholds of pick_events, and check that the CRS stack shows events."
        )
    columns = {
        name: arguments.numbers(
            f"the picks' {name}", table[name] if name in table else [_OPTIONAL[name]] * len(table)
        )
        for name in (*_DATA, "weight")
    }
    weight = columns.pop("weight")
    if weight.min() < 0 or columns["time"].min() <= 0:
        raise DaskseisError(
            f"picks need times above zero and weights of zero or more, but the least are "
            f"{columns['time'].min():g} s and {weight.min():g}. Drop those rows."
        )
    rows = np.flatnonzero(weight)
    if rows.size < _FEWEST_PICKS:
        raise DaskseisError(
            f"too few picks: {rows.size} have a weight above zero, and it takes {_FEWEST_PICKS}."
        )
    data = np.stack(list(columns.values()), axis=1)[rows]
    offset = data[:, RECEIVER_X] - data[:, SOURCE_X]
    if (sine := np.median(np.abs(data[:, SLOPES])) * v0) > 2:
        raise DaskseisError(
            f"the picks' slopes are typically {sine:.3g} times 1 / v0, the steepest that a ray can have. "
            f"Check that they are in s/m, and that v0 = {v0:g} is in m/s."
        )
    if np.percentile(np.abs(offset) / (v0 * data[:, TIME]), 90) < _NO_OFFSET:
        raise DaskseisError(
            "the picks have next to no offset beside v0 times their time, and so say nothing of velocity. "
            f"Check that times are in seconds, positions in metres, and that v0 = {v0:g} is in m/s."
        )
    if (ratio := np.median(np.abs(offset) / data[:, TIME]) / v0) > 20:
        raise DaskseisError(
            f"the picks' offsets are typically {ratio:.3g} times as far as v0 = {v0:g} reaches in their "
            "time. Check that v0 is in m/s, and times in seconds."
        )
    if np.mean(offset * (data[:, RECEIVER_SLOPE] - data[:, SOURCE_SLOPE]) < 0) > _MOST:
        raise DaskseisError(
            "most picks' times fall with offset, which no reflection's do. Slopes are the time's derivatives "
            "by source_x and by receiver_x: check their signs, and that the two columns are not swapped."
        )
    return data, weight[rows], rows


def _coverage(outcome: inversion.Outcome, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The length of trusted rays in a cell around each point, over the cell's height."""
    field, trusted = outcome.field, outcome.trust > TRUSTED
    paths = outcome.fit.paths[trusted].reshape(-1, *outcome.fit.paths.shape[2:])
    legs = np.diff(paths, axis=1)
    edges, lengths = (field.x.points(3), field.z.points(3)), np.hypot(legs[..., 0], legs[..., 1]).ravel()
    shares = (np.arange(8) + 0.5) / 8
    points = ((paths[:, :-1] + share * legs).reshape(-1, 2) for share in shares)
    counts = sum(np.histogram2d(each[:, 0], each[:, 1], edges, weights=lengths)[0] for each in points)
    counts = scipy.ndimage.convolve(counts / (shares.size * field.z.size), np.ones((3, 3)), mode="constant")
    places = [3 * (values - axis.start) / axis.size - 0.5 for values, axis in ((x, field.x), (z, field.z))]
    return scipy.ndimage.map_coordinates(
        counts, np.meshgrid(*places, indexing="ij"), order=1, mode="grid-constant"
    )


def _report(
    outcome: inversion.Outcome,
    independent: int,
    coverage: np.ndarray,
    origin: tuple[float, float],
    length: float,
) -> None:
    if not outcome.converged:
        warn(
            f"stereotomography has not converged: the misfit went from {outcome.misfit[0]:.3g} to "
            f"{outcome.misfit[-1]:.3g} in {len(outcome.misfit) - 1} iterations. Raise iterations or "
            "smoothing, or look for bad picks."
        )
    if independent < _FEW_INDEPENDENT:
        warn(
            f"too few picks for a reliable model: the {outcome.trust.size} picks make only {independent} "
            "independent ones, so the smoothing decides most of it. Pick more events, over more of the line."
        )
    if _single_horizon(outcome):
        warn(
            "too few picks in depth: nearly everywhere they lie on one horizon, which cannot tell how "
            "velocity changes with depth above it. Pick more events, or use the model only as an average to "
            "that horizon."
        )
    if outcome.scatter > _POOR_FIT:
        warn(
            f"no smooth model fits these picks: they scatter by {outcome.scatter:.3g} nominal errors, where "
            "good picks give about 1. Do not trust the velocities; look for picks on multiples or noise."
        )
    if (outliers := int((outcome.trust <= TRUSTED).sum())) > _MANY_OUTLIERS * outcome.trust.size:
        warn(
            f"{outliers} of {outcome.trust.size} picks were set aside as outliers. If they line up (see "
            "plot.model_rays) they may be multiples, and others like them may have slowed the model."
        )
    if not coverage.any():
        points = origin + length * outcome.fit.paths.reshape(-1, 2)
        (left, top), (right, bottom) = np.percentile(points, [1, 99], axis=0)
        warn(
            f"no ray reaches the x and z asked for, so the whole model is extrapolated. The rays span x from "
            f"{left:.6g} to {right:.6g} m and z from {top:.6g} to {bottom:.6g} m."
        )


def _single_horizon(outcome: inversion.Outcome) -> bool:
    x, z = outcome.fit.pairs[outcome.trust > TRUSTED, :2].T
    depths = pd.Series(z).groupby(np.floor(x / _ONE_HORIZON))
    return bool(np.mean(depths.max() - depths.min() < _ONE_HORIZON * depths.max()) > _MOST)


def _map_coordinates(picks: Any, x: np.ndarray) -> dict[str, tuple[str, np.ndarray]]:
    """``easting`` and ``northing`` of `x`, where the picks come from a line on the map."""
    if not all(name in picks for name in ("cmp", "easting", "northing")) or np.ptp(picks["cmp"]) == 0:
        return {}
    places = {name: ("cmp", np.asarray(picks[name], np.float64)) for name in matching.MAP}
    line = xr.Dataset(coords={"cmp": np.asarray(picks["cmp"], np.float64), **places})
    return matching.map_coordinates(line, "x", x)

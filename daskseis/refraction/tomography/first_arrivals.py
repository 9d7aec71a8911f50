"""A smooth velocity section from first arrivals."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments, geometry
from daskseis.errors import DaskseisError, DaskseisWarning
from daskseis.labels import attributes, step
from daskseis.refraction.tomography.inversion import Inversion, mean_profile
from daskseis.refraction.tomography.mesh import Mesh, Topography
from daskseis.stations import distinct
from daskseis.survey import DIMS, RECEIVER, SOURCE

_TRACES = DIMS[:2]
_FEWEST_PICKS, _MOST_COLUMNS = 6, 10_000
_SOLVER_ERROR = 1 / 200
"""The error of a solved time, as a share of the median pick. It is added to every pick's own."""
_LIT = 1 / 2
"""A cell is lit if it holds this much of a ray."""
_POOR_FIT = 3
"""A median residual of this many standard errors gets a warning."""
_BEYOND_DATA = 4
"""Unless told otherwise, velocity stays within this factor of the range of the start and of the picks."""


@step
def first_arrival_tomography(
    breaks: xr.Dataset,
    *,
    cell: float | None = None,
    max_depth: float | None = None,
    smoothing: float | None = None,
    velocity_range: tuple[float, float] | None = None,
) -> xr.Dataset:
    r"""Find a smooth velocity section that fits first arrivals, under a line or between boreholes.

    With picks $t$, their errors $e$, and the change $m$ in the logarithm of slowness from flat layers that
    fit all the picks together, it minimises

    $$
    \sum \left( \frac{t - t(m)}{e} \right)^2 + \lambda \iint |\nabla m|^2 \, dx \, dz
    $$

    Times come from the eikonal equation, and the steps from rays and LSQR. A pick that is more than three
    standard deviations off counts less. Under a surface spread the model hangs from the ground, and a
    vertical change costs less than a sideways one. It computes at once.

    Parameters
    ----------
    breaks
        From `first_breaks` or `read_first_breaks`. The finite values of ``picked`` are used.
    cell
        The width of a model cell in metres. The default is the usual distance between stations.
    max_depth
        The model's depth below the ground, in metres. The default follows from how deep rays turn.
    smoothing
        The weight $\lambda$. By default it is lowered until the picks fit within their errors, or fit no
        better. The result's attribute ``smoothing`` holds the value reached.
    velocity_range
        The least and greatest velocity allowed, in m/s.

    Returns
    -------
    xarray.Dataset
        ``velocity (x, z)`` in m/s, NaN in the air and where no ray passes, with the z of the ground as the
        coordinate ``surface``; ``coverage (x, z)``, the rays through a cell; ``misfit``, the RMS residual in
        seconds; ``chi_square``, the mean squared residual in standard errors; and ``picked``, ``error`` and
        ``predicted`` for each trace. It can be the `velocity` or `cover` of `beam_power`, the velocity of
        `migrate_depth`, or the top in `join_models`.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> x = np.arange(0, 101, 4.0)
    >>> survey = ds.from_arrays(np.zeros((6, x.size, 2)), dt=0.001, source_x=x[::5], receiver_x=x)
    >>> offset = abs(survey["receiver_x"] - survey["source_x"])
    >>> picked = np.arcsinh(40 * offset / (2 * 500)) * 2 / 40  # Through v = 500 + 40 z.
    >>> model = ds.first_arrival_tomography(picked.to_dataset(name="picked").assign(error=0.0002))
    >>> round(float(model["velocity"].interp(x=50, z=10)), -2)
    900.0
    """
    traces = _traces(breaks)
    line = geometry.fit_line(traces)
    picks = _Picks.of(traces, line)
    layout, start = _start(picks, cell, max_depth)
    if velocity_range is None:
        known = np.append(start, np.log(np.quantile(picks.times / picks.distances, (1 / 20, 19 / 20))))
        bounds = known.min() - np.log(_BEYOND_DATA), known.max() + np.log(_BEYOND_DATA)
    else:
        bounds = _bounds(velocity_range, picks)
    errors = picks.whole_errors
    gathers = layout.gathers(picks.sources, picks.receivers)
    inversion = Inversion(layout, gathers, picks.times, errors, start, bounds)
    fit, weight, steps = inversion.run(
        None if smoothing is None else arguments.positive("smoothing", smoothing)
    )

    rays = layout.lengths(fit.fields, gathers).sum(axis=0) / (layout.columns[1] - layout.columns[0])
    coverage = layout.on_mesh(rays)
    lit = (coverage >= _LIT) & (layout.below >= 0) & (layout.below <= layout.depths[-1])
    predicted, residuals = np.full(picks.used.shape, np.nan), picks.times - fit.times
    predicted[picks.used] = fit.times
    if (usual := np.median(np.abs(residuals) / errors)) > _POOR_FIT:
        warnings.warn(
            f"the model does not fit: half the picks are off by over {usual:.3g} standard errors. Check the "
            "picks, their errors, the geometry and any velocity_range, with plot.first_arrival_misfit.",
            DaskseisWarning,
            stacklevel=3,
        )

    def labelled(dims: tuple[str, ...], values: object, name: str, units: str) -> xr.Variable:
        return xr.Variable(dims, values, {"long_name": name, "units": units})

    variables = {
        "velocity": (
            ("x", "z"),
            np.where(lit, np.exp(-layout.on_mesh(fit.model)), np.nan),
            attributes("velocity"),
        ),
        "coverage": labelled(("x", "z"), np.where(lit, coverage, 0), "rays through a cell", "1"),
        "misfit": labelled((), np.sqrt(np.mean(residuals**2)), "RMS residual", "s"),
        "chi_square": labelled(
            (), np.mean((residuals / picks.errors) ** 2), "mean of (residual / error)^2", "1"
        ),
        "picked": labelled(_TRACES, traces["picked"].where(picks.used).values, "picked time", "s"),
        "error": labelled(_TRACES, traces["error"].where(picks.used).values, "error of the pick", "s"),
        "predicted": labelled(_TRACES, predicted, "time through the model", "s"),
    }
    coords: dict[Any, Any] = {"x": layout.x, "z": layout.z, **line.map_coordinates("x", layout.x)}
    coords |= traces.coords
    coords["surface"] = labelled(("x",), layout.topography.at(layout.x), "z of the ground", "m")
    for end, dims in (("source", _TRACES[:1]), ("receiver", _TRACES)):
        along = line.along(traces[f"{end}_x"].values, traces[f"{end}_y"].values)
        coords[f"{end}_along"] = labelled(dims, along, f"{end} along the line", "m")
    cell = float(layout.columns[1] - layout.columns[0])
    attrs = {"smoothing": weight, "steps": steps, "cell": cell, "max_depth": float(layout.depths[-1])}
    return xr.Dataset(variables, coords, attrs)


def _traces(breaks: xr.Dataset) -> xr.Dataset:
    """Picks and errors over (shot, receiver), with their stations, in memory."""
    names = ("picked", "error", *SOURCE, *RECEIVER)
    if not isinstance(breaks, xr.Dataset) or (
        missing := [name for name in names if name not in breaks.variables]
    ):
        found = (
            f"a Dataset without {', '.join(missing)}"
            if isinstance(breaks, xr.Dataset)
            else type(breaks).__name__
        )
        raise DaskseisError(
            f"first_arrival_tomography needs the result of first_breaks or read_first_breaks, not {found}."
        )
    breaks = breaks.expand_dims([dim for dim in _TRACES if dim not in breaks.dims])
    sizes = {dim: breaks.sizes[dim] for dim in _TRACES}
    full = xr.Dataset(
        {name: breaks[name].variable.set_dims(sizes).transpose(*_TRACES) for name in names}
    ).compute()
    # `where` may have spread a source's place over its traces, and masked some.
    coords: dict[str, Any] = {
        name: full[name].max("receiver").variable if full[name].size else ("shot", np.zeros(sizes["shot"]))
        for name in SOURCE
    }
    coords |= {name: full[name].variable for name in RECEIVER} | {dim: breaks[dim].values for dim in _TRACES}
    return full[["picked", "error"]].assign_coords(coords).assign_attrs(breaks.attrs)


@dataclass(frozen=True)
class _Picks:
    """The picks that are used, with their ends as (n, 2) places in the section."""

    used: np.ndarray
    """(shot, receiver)."""
    times: np.ndarray
    errors: np.ndarray
    sources: np.ndarray
    receivers: np.ndarray
    topography: Topography
    spacing: float

    @property
    def distances(self) -> np.ndarray:
        return np.hypot(*(self.receivers - self.sources).T)

    @property
    def whole_errors(self) -> np.ndarray:
        return np.hypot(self.errors, _SOLVER_ERROR * np.median(self.times))

    @classmethod
    def of(cls, traces: xr.Dataset, line: geometry.Line) -> _Picks:
        times, errors = traces["picked"].values, traces["error"].values
        ends = [
            np.stack([traces[name].broadcast_like(traces["picked"]).values for name in names], -1)
            for names in (SOURCE, RECEIVER)
        ]
        distances = np.linalg.norm(ends[1] - ends[0], axis=-1)
        if (unplaced := np.isfinite(times) & np.isnan(distances)).any():
            raise DaskseisError(
                f"first_arrival_tomography needs geometry, but {unplaced.sum()} picks have no "
                "position. Pass geometry= (or --geometry) when opening the records."
            )
        used = np.isfinite(times) & (times > 0) & (distances > 0)
        if used.sum() < _FEWEST_PICKS:
            raise DaskseisError(
                f"first_arrival_tomography needs at least {_FEWEST_PICKS} picks after time zero, away from "
                f"their shots, but there are {used.sum()}. Check the picks' status."
            )
        if not (valid := np.isfinite(errors[used]) & (errors[used] > 0)).all():
            raise DaskseisError(
                f"{(~valid).sum()} picks have no error above zero. Give one in seconds, as with "
                "breaks.assign(error=0.001)."
            )
        if line.areal:
            raise DaskseisError(
                "the stations cover an area, but first_arrival_tomography makes a section under a line, or "
                "between holes in one plane. Select one line."
            )
        places = [np.stack([line.along(end[..., 0], end[..., 1]), end[..., 2]], -1) for end in ends]
        topography = Topography.of(
            *(each[np.isfinite(distances) & used.any(axis=1, keepdims=True)] for each in places)
        )
        sources, receivers = (each[used] for each in places)
        spacing = min(_spacing(sources), _spacing(receivers))
        # A pair that is not parallel to the section is drawn apart to its true offset, at the same depths.
        offsets, along = (
            np.linalg.norm((ends[1] - ends[0])[used, :2], axis=-1),
            receivers[:, 0] - sources[:, 0],
        )
        inward = np.where(sources[:, 0] > receivers[:, 0].mean(), -1, 1)
        x = sources[:, 0] + np.where(along == 0, inward, np.sign(along)) * offsets
        moved = np.column_stack([x, receivers[:, 1] + topography.at(x) - topography.at(receivers[:, 0])])
        return cls(used, times[used], errors[used], sources, moved, topography, spacing)


def _spacing(stations: np.ndarray) -> float:
    """The usual step between (n, 2) stations: half their line lies in longer ones. Repeats do not count."""
    stations = distinct(stations[:, :: 1 if np.ptp(stations[:, 0]) >= np.ptp(stations[:, 1]) else -1])
    steps = np.sort(np.diff(stations[:, 0]))
    if not steps.any():
        return np.inf
    steps = (
        steps[: max(steps.size - 2, 1 + steps.size // 2)] if steps[steps.size // 2] else steps
    )  # Less far shots.
    return float(steps[np.searchsorted(steps.cumsum(), steps.sum() / 2)])


def _start(picks: _Picks, cell: float | None, max_depth: float | None) -> tuple[Mesh, np.ndarray]:
    """The model's nodes, and the logarithm of slowness to start from."""
    stations, topography = np.vstack([picks.sources, picks.receivers]), picks.topography
    deepest, longest = float((stations[:, 1] - topography.at(stations[:, 0])).max()), picks.distances.max()
    size = float(np.ptp(stations, axis=0).max())
    cell = min(picks.spacing, longest / 16) if cell is None else arguments.positive("cell", cell)
    if not size / _MOST_COLUMNS <= cell <= size / 2:
        raise DaskseisError(
            f"cell is {cell:g} m, but the stations span {size:.6g} m. Give "
            f"{size / _MOST_COLUMNS:.2g} to {size / 2:.2g} m."
        )
    if topography.holes:
        depths, speeds = np.zeros(1), np.median(picks.distances / picks.times, keepdims=True)
        depth = deepest + max(2 * cell, np.ptp(stations[:, 0]) / 4)
    else:
        depths, speeds = mean_profile(picks.distances, picks.times, picks.whole_errors)
        # Rays may dive well below those of the start, but one in a gradient stays within a half circle.
        depth = deepest + float(np.clip(3 * depths[-2], longest / 6, longest / 2))
    if max_depth is not None and (depth := arguments.positive("max_depth", max_depth)) < deepest:
        raise DaskseisError(f"max_depth is {depth:g} m, but a station lies {deepest:.4g} m below the ground.")
    layout = Mesh.of(topography, stations, longest, cell, depth)
    return layout, np.tile(-np.log(np.interp(layout.depths, depths, speeds)), layout.columns.size)


def _bounds(velocity_range: tuple[float, float], picks: _Picks) -> tuple[float, float]:
    low, high = arguments.pair("velocity_range", velocity_range)
    usual = float(np.median(picks.distances / picks.times))
    if low <= 0 or not low <= usual <= high:
        raise DaskseisError(
            f"velocity_range is {low:g} to {high:g} m/s, but must be above 0 and include {usual:.4g} "
            "m/s, the picks' median of distance over time."
        )
    return -np.log(high), -np.log(low)

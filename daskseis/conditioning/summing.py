"""Averaging traces that repeat each other: blows at one point, and receivers across a strip of lines."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import xarray as xr

from daskseis import arguments, geometry, masks
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks
from daskseis.labels import step
from daskseis.stations import station_numbers, station_tolerance
from daskseis.survey import DIMS, RECEIVER, SOURCE, assemble, drop_added_dims, remember_line, standard, usable

# A dead trace that lies this share of the spread beyond its ends has no believable position.
_OFF_SPREAD = 0.1


@step
def stack_blows(survey: xr.DataArray, *, tolerance: float | None = None) -> xr.DataArray:
    """Average the records that share a source point and a spread: a vertical stack.

    Each trace is the mean of its live repeats, so random noise falls as the square root of their number.
    A stacked record takes the number of its first blow, and the ``blows`` coordinate counts them.

    Parameters
    ----------
    tolerance
        Positions within this many metres are the same. The default is a tenth of the receiver spacing.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> data = np.arange(3.0)[:, None, None] * np.ones((3, 2, 4))
    >>> stacked = ds.stack_blows(ds.from_arrays(data, dt=1, source_x=[-5, -5, 20], receiver_x=[0, 2]))
    >>> stacked.shot.values, stacked.blows.values, stacked.values[:, 0, 0]
    (array([1, 3]), array([2, 1]), array([0.5, 2. ], dtype=float32))
    """
    survey = masks.settled(standard(survey))
    geometry.require_positions(survey, "stack_blows")
    live = survey["live"].values
    sources, receivers = (
        np.stack([survey[n].values for n in names], axis=-1) for names in (SOURCE, RECEIVER)
    )
    reach = (
        station_tolerance(receivers, live)
        if tolerance is None
        else arguments.positive("tolerance", tolerance)
    )
    placed = np.isfinite(sources).all(axis=1)
    point = -1 - np.arange(len(live))
    point[placed] = station_numbers(sources[placed], reach, "sources")
    groups: list[list[int]] = []
    at_point: dict[int, list[list[int]]] = {}
    for shot in range(len(live)):
        for group in at_point.setdefault(point[shot], []):
            moved = np.linalg.norm(receivers[group] - receivers[shot], axis=-1) > reach
            if not (moved & live[group] & live[shot]).any():
                group.append(shot)
                break
        else:
            groups.append([shot])
            at_point[point[shot]].append(groups[-1])
    blows = np.array([len(group) for group in groups])
    if blows.max() == 1:
        warn(f"no two records share a source point and a spread, within {reach:g} m, so none was stacked.")

    # Groups are filled up with dead repeats of their first blow.
    members = np.array([group + group[:1] * (blows.max() - len(group)) for group in groups])
    used = live[members] & (np.arange(blows.max()) < blows[:, np.newaxis])[..., np.newaxis]
    repeats = survey.data[members.ravel()]
    per_block = max(1, blocks.block_bytes() // (4 * blows.max() * survey[0].size))
    if blocks.is_lazy(survey):
        repeats = repeats.rechunk({0: per_block * blows.max()})
    dims = ("shot", "blow", "receiver", "time")
    data = blocks.map_blocks(
        _mean_of_blows,
        DIMS,
        xr.Variable(dims, repeats.reshape(*members.shape, *survey.shape[1:])),
        xr.Variable(dims[:3], used),
        name="stack_blows",
        whole=["time"],
        chunks={"shot": int(per_block)},
    )
    result = survey.isel(shot=members[:, 0]).copy(data=data)
    first_live = np.take_along_axis(members, used.argmax(axis=1), axis=1), np.arange(live.shape[1])
    return result.assign_coords(
        {name: result[name].variable.copy(data=survey[name].values[first_live]) for name in RECEIVER},
    ).assign_coords(
        live=(DIMS[:2], used.any(axis=1)), blows=("shot", blows, {"long_name": "blows stacked", "units": "1"})
    )


def _mean_of_blows(block: np.ndarray, flags: np.ndarray) -> np.ndarray:
    samples, live = usable(block, flags)
    return _mean(samples.sum(axis=1, dtype=np.float64), live.sum(axis=1), flags.max(axis=1))


def _mean(total: np.ndarray, count: np.ndarray, marked_live: np.ndarray) -> np.ndarray:
    """A trace that is marked live, but whose members were all masked with NaN, stays masked."""
    divisor = np.where(count > 0, count, np.where(marked_live, np.nan, 1))
    return (total / divisor[..., np.newaxis]).astype(np.float32)


@step
def cross_line_stack(survey: xr.DataArray, *, tolerance: float | None = None) -> xr.DataArray:
    """Average the receivers that stand side by side across a strip of parallel lines, leaving one line.

    This attenuates noise that crosses the strip. No moveout is applied, so correct the statics first, and
    keep the strip narrow beside the offsets. Each new receiver lies at the mean position of its live
    members, and they are numbered from 1 along the line.

    Parameters
    ----------
    tolerance
        A step along the line of more than this many metres starts a new station. The default is half the
        distance between stations.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> x, y = np.tile(np.arange(0, 50, 10), 2), np.repeat([-2, 2], 5)
    >>> strip = ds.from_arrays(np.ones((10, 8)), dt=1, source_x=-5, receiver_x=x, receiver_y=y)
    >>> ds.cross_line_stack(strip).receiver_x.values.round(6)
    array([[ 0., 10., 20., 30., 40.]])
    """
    original, survey = survey, masks.settled(standard(survey))
    geometry.require_positions(survey, "cross_line_stack")
    live = survey["live"].values
    along = geometry.fit_line(survey).along(survey["receiver_x"].values, survey["receiver_y"].values)
    # Dead traces hold their station's place, unless their position lies off the spread.
    margin = _OFF_SPREAD * np.ptp(along[live])
    placed = live | ((along >= along[live].min() - margin) & (along <= along[live].max() + margin))
    station = np.full(live.shape, -1)
    for shot in np.flatnonzero(placed.any(axis=1)):
        station[shot, placed[shot]] = _groups_along_line(along[shot, placed[shot]], tolerance)
    shape = (len(live), station.max() + 1)
    cell = np.ravel_multi_index((live.nonzero()[0], station[live]), shape)
    members = np.bincount(cell, minlength=np.prod(shape))
    if members.max() < 2:
        raise DaskseisError(
            "no two live receivers stand side by side across the line. cross_line_stack needs a strip of "
            "parallel lines; if they are staggered, raise tolerance."
        )
    with np.errstate(invalid="ignore"):
        means = {
            n: (np.bincount(cell, survey[n].values[live], members.size) / members).reshape(shape)
            for n in RECEIVER
        }
    data = blocks.map_blocks(
        _mean_of_stations,
        DIMS,
        survey,
        xr.Variable(DIMS[:2], np.where(live, station, -1)),
        name="cross_line_stack",
        whole=["time"],
        sizes={"receiver": int(shape[1])},
        count=int(shape[1]),
    )
    result = assemble(data, time=survey["time"].values, live=members.reshape(shape) > 0, **means)
    kept = {name: c for name, c in survey.coords.variables.items() if c.dims == ("shot",)}
    return drop_added_dims(remember_line(result.assign_coords(kept).assign_attrs(survey.attrs)), original)


def _groups_along_line(along: np.ndarray, tolerance: float | None) -> np.ndarray:
    """Number the groups of receivers that lie abreast, from their distances along the line."""
    order = np.argsort(along)
    steps = np.diff(along[order])
    if tolerance is not None:
        tolerance = arguments.positive("tolerance", tolerance)
    elif steps.size:
        # Steps between stations make up most of the length. The longest may be a gap at the source.
        ranked = np.sort(steps)[: -1 if steps.size > 8 else None]
        tolerance = ranked[np.searchsorted(ranked.cumsum(), ranked.sum() / 2)] / 2
    return np.r_[0, np.cumsum(steps > (tolerance or 0))][np.argsort(order)]


def _mean_of_stations(block: np.ndarray, station: np.ndarray, *, count: int) -> np.ndarray:
    samples, live = usable(block, station >= 0)
    result = np.empty((len(samples), count, samples.shape[-1]), np.float32)
    for shot in range(len(samples)):
        member = station[shot] == np.arange(count)[:, np.newaxis]
        total = scipy.sparse.csr_array(member.astype(np.float64)) @ samples[shot]
        result[shot] = _mean(total, (member & live[shot]).sum(axis=1), member.any(axis=1))
    return result

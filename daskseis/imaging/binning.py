"""Sorting shot records into common-midpoint gathers."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, geometry, masks
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks, sorting
from daskseis.imaging.gathers import GATHER_DIMS
from daskseis.imaging.paths import find_path
from daskseis.labels import step
from daskseis.lines import Path
from daskseis.survey import RECEIVER, SOURCE, standard

# Gathers may have this many places for each trace, or a million in all, before the bins are taken as a slip.
_EMPTIEST = 200
# Midpoints that cluster within this share of a bin from a multiple of its size are binned on the multiples.
_OFF_CENTRE = 0.05


@step
def cmp_gathers(
    survey: xr.DataArray,
    *,
    bin_size: float,
    line: str | ArrayLike | None = None,
    width: float | None = None,
    origin: float | None = None,
) -> xr.DataArray:
    """Sort live traces into bins by the point midway between source and receiver.

    Parameters
    ----------
    bin_size
        Length of a bin along the line, in metres; usually half the receiver interval.
    line
        ``"straight"`` is the best-fit line. ``"crooked"`` is a smooth curve through the midpoints.
        ``"borehole"`` follows the receivers down their hole, for virtual sources. A list of (easting,
        northing) points is a line of your own, measured from its first point. Unset, it is a borehole where
        the receivers are steeper than 45 degrees, crooked where the line bends too far to be called
        straight, and otherwise straight.
    width
        Full width of a bin across the line, in metres. Midpoints outside it are left out.
    origin
        The centre of any one bin. Unset, centres are multiples of `bin_size`, unless the midpoints cluster
        between those; then the bins are centred on the clusters.

    Returns
    -------
    xarray.DataArray
        (cmp, trace, time), with ``cmp`` in metres along the line or down the hole, and ``fold``. Traces are
        sorted by ``offset``, the horizontal distance from source to receiver, and keep their ``midpoint``,
        ``shot``, ``receiver`` and positions. Gathers are filled up to the highest fold with traces that are
        not ``live``. ``easting`` and ``northing`` place the bins on the map, and ``z``, the mean of their
        stations, is the level of time zero; they are left out where they are ``cmp``, 0 and 0.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> survey = ds.from_arrays(np.ones((2, 3, 8)), dt=0.002, source_x=[0, 20], receiver_x=[40, 60, 80])
    >>> gathers = ds.cmp_gathers(survey, bin_size=10)
    >>> gathers.cmp.values, gathers.fold.values
    (array([20., 30., 40., 50.]), array([1, 2, 2, 1]))
    """
    survey = masks.settled(standard(survey))
    bin_size = arguments.positive("bin_size", bin_size)
    geometry.require_positions(survey, "cmp_gathers")
    traces = np.flatnonzero(survey["live"].values)
    sources = np.stack([survey[name].values[traces // survey.sizes["receiver"]] for name in SOURCE], axis=1)
    receivers = np.stack([survey[name].values.ravel()[traces] for name in RECEIVER], axis=1)
    path = find_path(survey, sources, receivers, line)
    midpoint, away = path.project((sources + receivers) / 2)
    offset = np.linalg.norm((receivers - sources)[:, : path.vertices.shape[1]], axis=1)
    depth = (sources[:, 2] + receivers[:, 2]) / 2
    if width is not None:
        inside = away <= arguments.positive("width", width) / 2
        if not inside.any():
            raise DaskseisError(
                f"no midpoint is inside bins of width {width:g} m: the nearest lies {away.min():.4g} m from "
                "the line. Widen the bins, or move the line."
            )
        traces, midpoint, offset, depth = (values[inside] for values in (traces, midpoint, offset, depth))

    origin = _origin(midpoint, bin_size) if origin is None else arguments.number("origin", origin)
    centres, member = _bins(midpoint, offset, bin_size, origin)
    live = member >= 0
    index = np.where(live, traces[member], -1)
    longest = blocks.block_bytes() / (4 * live.shape[1] * survey.sizes["time"])
    data = sorting.take_traces(
        survey.data, index, blocks.even_chunks(len(index), longest), name="cmp_gathers"
    )

    pair = GATHER_DIMS[:2]
    coords = {
        **_carried(survey, index),
        "cmp": ("cmp", centres, {"long_name": "distance down the hole"} if path.borehole else {}),
        "live": (pair, live),
        "offset": (pair, np.where(live, offset[member], 0)),
        "midpoint": (
            pair,
            np.where(live, midpoint[member], centres[:, np.newaxis]),
            {"long_name": "midpoint of the trace", "units": "m"},
        ),
        "fold": ("cmp", live.sum(axis=1), {"long_name": "fold", "units": "1"}),
        **_places(path, centres, np.where(live, depth[member], 0).sum(axis=1), live.sum(axis=1)),
    }
    if "static" in survey.coords:  # A datum at sea level must not pass for no datum.
        coords.setdefault("z", ("cmp", np.zeros(centres.size)))
    gathers = xr.DataArray(data, coords, GATHER_DIMS, attrs={"long_name": "amplitude", "units": "1"})
    return gathers.rename(survey.name).assign_attrs(survey.attrs)


def _origin(midpoint: np.ndarray, bin_size: float) -> float:
    """Zero, or where the midpoints cluster within a bin if that is well away from zero."""
    mean = np.exp(2j * np.pi * (midpoint / bin_size % 1)).mean()
    share = float(np.angle(mean)) / (2 * np.pi)
    return round(share % 1, 6) * bin_size if abs(mean) > 0.5 and abs(share) > _OFF_CENTRE else 0.0


def _bins(
    midpoint: np.ndarray, offset: np.ndarray, bin_size: float, origin: float
) -> tuple[np.ndarray, np.ndarray]:
    """The bins' centres, and (cmp, trace) the traces in each, nearest offset first; then -1."""
    # The nudge sends every midpoint on an edge the same way, whatever rounding did to it.
    number = np.floor((midpoint - origin) / bin_size + 0.5 + 1e-6)
    first, count = number.min(), np.ptp(number) + 1
    highest = np.unique(number, return_counts=True)[1].max()
    if count * highest > max(_EMPTIEST * midpoint.size, 1e6):
        raise DaskseisError(
            f"bin_size={bin_size:g} m cuts midpoints from {midpoint.min():.7g} to {midpoint.max():.7g} m "
            f"into {count:.0f} bins, nearly all empty. Use larger bins, or mend stations that are far off."
        )
    number = (number - first).astype(int)
    order = np.lexsort((offset, number))
    fold = np.bincount(number)
    member = np.full((fold.size, highest), -1)
    member[np.arange(highest) < fold[:, np.newaxis]] = order
    centres = origin + bin_size * (first + np.arange(fold.size))
    # Rounding keeps 3 * 0.1 selectable as 0.3.
    return np.round(centres, 7 - int(np.floor(np.log10(bin_size)))), member


def _carried(survey: xr.DataArray, index: np.ndarray) -> dict[Any, Any]:
    """The survey's coordinates, with those of shots and receivers following their traces."""
    coords: dict[Any, Any] = {}
    sizes = survey["live"].sizes
    for name, old in survey.coords.variables.items():
        if set(old.dims) <= {"time"}:
            coords[name] = old
        elif "time" not in old.dims:
            spread = xr.Variable(old.dims, blocks.in_memory(old)).set_dims(sizes).transpose(*sizes).values
            values = spread[np.unravel_index(np.maximum(index, 0), spread.shape)]
            values = values.astype(np.int64) if values.dtype.kind == "u" else values
            values[index < 0] = {"f": np.nan, "i": -1}.get(values.dtype.kind, np.zeros((), values.dtype))
            coords[name] = (GATHER_DIMS[:2], values, old.attrs)
    return coords


def _places(path: Path, centres: np.ndarray, summed_depth: np.ndarray, fold: np.ndarray) -> dict[str, Any]:
    """Where the bins are, unless ``cmp`` says it all."""
    east, north, *down = path.at(centres).T
    filled = fold > 0
    z = down[0] if down else np.interp(centres, centres[filled], summed_depth[filled] / fold[filled])
    coords = {"z": ("cmp", z)} if path.borehole or z.any() else {}
    if path.borehole or north.any() or np.abs(east - centres).max() > 1e-9 * np.abs(centres).max():
        coords |= {"easting": ("cmp", east), "northing": ("cmp", north)}
    return coords

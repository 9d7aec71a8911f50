"""Automatic picking of a smooth RMS velocity field from semblance."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import isotonic_regression

from daskseis import arguments
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks, sorting
from daskseis.imaging import panels
from daskseis.imaging.dix import AT_MINIMA, ERROR
from daskseis.imaging.fields import between_midpoints
from daskseis.imaging.gathers import as_given, section_coords, with_cmp
from daskseis.imaging.velocity_analysis import SCAN_DIMS, WINDOW_SAMPLES
from daskseis.labels import step
from daskseis.survey import sampling

# At most this many midpoints on each side are averaged into one panel, which bounds a task's memory.
_WIDEST = 12
# What is assumed of a scan that does not say its fold.
_HIGH_FOLD = 1000
# The limit on -d ln v / d ln t. By Dix's formula, it keeps interval velocity above half of RMS velocity.
_STEEPEST_FALL = 3 / 8


@step
def pick_velocity(
    semblance: xr.DataArray, *, time_smoothing: float | None = None, cmp_smoothing: float | None = None
) -> xr.DataArray:
    r"""Pick a smooth RMS velocity field (cmp, time), with its standard error, from a semblance scan.

    Neighbouring panels are averaged, by fold. Dynamic programming finds the path through each that collects
    the most semblance while avoiding jumps and falls. Picks on it are weighted by how far their peak stands
    out; the field runs straight from one event to the next, and keeps its value above the first and below the
    last. It is then smoothed along the line, with the surest picks counting most, and carried into bins whose
    fold is too low to pick.

    A peak of semblance $S$ from $N$ traces that falls off as $\exp(-\Delta^2 / w^2)$ has the error

    $$\sigma = w\,\sqrt{\frac{1 - S}{N S} + c^2}.$$

    The width $w$ shrinks with the square of the offsets and with frequency, and $c = 1/40$ allows for moveout
    that is no hyperbola. The error grows away from the events, and into bins that were not picked.

    To keep the picks off multiples or noise, mask the scan first with ``where``.

    Parameters
    ----------
    time_smoothing
        Events closer than about this many seconds merge. Unset, it is as long as the panel's events last,
        between the semblance window and a fortieth of the record.
    cmp_smoothing
        Half width of the smoothing along the line, in metres. Unset, it is a quarter of the largest offset.
        Zero picks each midpoint alone.

    Returns
    -------
    xarray.DataArray
        (cmp, time) in m/s. The coordinate ``velocity_error`` is what `interval_velocity` weighs it by.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import daskseis as ds
    >>> v, t = np.arange(1500, 3000, 50.0), np.arange(250) * 0.004
    >>> peak = np.exp(-(((v[:, None] - 2120) / 100) ** 2) - ((t - 0.6) / 0.03) ** 2)
    >>> scan = xr.DataArray(peak, coords={"velocity": v, "time": t})
    >>> round(float(ds.pick_velocity(scan)[150]), -1)
    2120.0
    """
    _, dt = sampling(semblance)
    if (
        not {"velocity", "time"} <= set(semblance.dims) <= set(SCAN_DIMS)
        or "velocity" not in semblance.coords
    ):
        raise DaskseisError(f"pick_velocity needs a scan {SCAN_DIMS} from semblance, not {semblance.dims}.")
    scan = with_cmp(semblance).transpose(*SCAN_DIMS)
    velocities = arguments.axis("velocity", scan["velocity"].values, above_zero=True)
    if velocities.size < 3:
        raise DaskseisError(f"picking needs three trial velocities or more, not {velocities.size}.")
    places, time = arguments.axis("cmp", scan["cmp"].values), scan["time"].values.astype(np.float64)
    window = float(scan.attrs.get("window", WINDOW_SAMPLES * dt))
    if time_smoothing is not None:
        time_smoothing = arguments.seconds(
            "time_smoothing", arguments.positive("time_smoothing", time_smoothing), scan
        )
    spacing = float(np.median(np.diff(np.sort(places)))) if places.size > 1 else 1.0
    if cmp_smoothing is None:
        cmp_smoothing = scan.attrs.get("max_offset", 20 * spacing) / 4
    reach = arguments.not_negative("cmp_smoothing", cmp_smoothing)

    fold = np.full(places.size, blocks.in_memory(scan["fold"]) if "fold" in scan.coords else _HIGH_FOLD)
    good = _well_covered(fold)
    good = good[np.argsort(places[good])]
    stride = int(np.clip(round(reach / 2 / spacing, 6), 1, _WIDEST))
    nodes = places[good[np.unique(np.append(np.arange(0, good.size, stride), good.size - 1))]]
    members, weights = _neighbours(places[good], nodes, min(stride * spacing, reach / 2))
    weights *= fold[good][members]
    weights /= weights.sum(axis=1, keepdims=True)
    nodes = (weights * places[good][members]).sum(axis=1)

    rows = good[members][..., np.newaxis] * velocities.size + np.argsort(velocities)
    rows = np.where(weights[..., np.newaxis] > 0, rows, -1).reshape(nodes.size, -1)
    # Blocks follow those of the scan, so that only the few panels at their edges wait for a neighbour.
    cuts = scan.variable.chunksizes.get("cmp", places.shape)
    homes = np.searchsorted(np.cumsum(cuts), good[members[:, 0]], "right")
    runs = np.diff(np.flatnonzero(np.diff(homes, prepend=-1, append=-1))).tolist()
    longest = blocks.block_bytes() / (4 * rows.shape[1] * time.size)
    chunks = tuple(part for run in runs for part in blocks.even_chunks(run, longest))
    picks = blocks.map_blocks(
        panels.pick,
        ("cmp", "part", "time"),
        xr.Variable(("cmp", "row", "time"), sorting.take_traces(scan.data, rows, chunks, name="panels")),
        xr.Variable(("cmp", "member"), weights),
        xr.Variable("cmp", (weights * fold[good][members]).sum(axis=1)),
        xr.Variable(("time", "velocity"), _unmuted(scan.attrs, np.sort(velocities), time)),
        xr.Variable("velocity", np.sort(velocities)),
        xr.Variable("time", time),
        name="pick_velocity",
        sizes={"part": 2},
        window=window / dt,
        time_smoothing=time_smoothing and time_smoothing / dt,
    )
    members, weights = _neighbours(nodes, nodes, reach)
    rows = (2 * members[..., np.newaxis] + np.arange(2)).reshape(nodes.size, -1)
    smooth = blocks.map_blocks(
        _smooth,
        ("part", "cmp", "time"),
        xr.Variable(("cmp", "row", "time"), sorting.take_traces(picks, rows, chunks, name="picks")),
        xr.Variable(("cmp", "member"), weights),
        xr.Variable(("cmp", "member"), (nodes[members] - nodes[:, np.newaxis]) / spacing),
        xr.Variable("time", time),
        name="smooth_velocity",
        sizes={"part": 2},
    )
    field, share = (between_midpoints(part, nodes, time, places, time, cuts) for part in smooth)
    unpicked = np.abs(
        places - places[good][np.rint(np.interp(places, places[good], np.arange(good.size))).astype(int)]
    )
    drift = panels.DRIFT * unpicked / (scan.attrs.get("max_offset") or 20 * spacing)
    error = field * np.hypot(share, drift[:, np.newaxis])
    coords = section_coords(scan) | {
        ERROR: (
            ("cmp", "time"),
            error,
            {"long_name": "error of the RMS velocity", "units": "m/s", AT_MINIMA: 1},
        )
    }
    attrs = {"long_name": "RMS velocity", "units": "m/s"}
    return as_given(xr.DataArray(field, coords, ("cmp", "time"), "velocity", attrs), semblance)


def _well_covered(fold: np.ndarray) -> np.ndarray:
    """The bins with traces enough to tell one velocity from another."""
    if not fold.max() >= 2:
        raise DaskseisError(
            "no gather has two live traces, so none says anything about velocity. Use larger bins or a "
            "supergather."
        )
    usual = np.median(fold[fold >= 2])
    return np.flatnonzero(fold >= min(usual, max(3, usual / 2)))


def _unmuted(attrs: dict[Any, Any], velocities: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Roughly the share of a gather's traces that were behind each (time, velocity) of the scan."""
    if not attrs.get("max_offset"):
        return np.ones((time.size, velocities.size))
    time = np.maximum(time, 0)
    latest = np.minimum((1 + attrs.get("stretch_mute", 1e6)) * time, attrs.get("record_end", np.inf))
    moveout = np.sqrt(np.maximum(latest**2 - time**2, 0))
    return np.minimum(np.outer(moveout, velocities) / attrs["max_offset"], 1)


def _neighbours(places: np.ndarray, centres: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The rising `places` nearer than `reach` to each centre, itself among them, and triangular weights."""
    reach = max(reach, np.diff(places).min(initial=1) / 1000)
    first, last = np.searchsorted(places, centres - reach, "right"), np.searchsorted(places, centres + reach)
    members = first[:, np.newaxis] + np.arange((last - first).max())
    inside = members < last[:, np.newaxis]
    members = np.where(inside, members, first[:, np.newaxis])
    return members, inside * (1 - np.abs(places[members] - centres[:, np.newaxis]) / reach)


def _smooth(rows: np.ndarray, weights: np.ndarray, apart: np.ndarray, time: np.ndarray) -> np.ndarray:
    """A mean over neighbours by their precision, in which one that strays counts for little; and its error.

    Neighbours share their shots and stations, so the mean is no surer than they are. Their scatter about a
    straight line along `apart` is added, for what statics and interference do that semblance does not show.
    """
    velocity, error = rows[:, 0::2].astype(np.float64), rows[:, 1::2].astype(np.float64)
    if (error >= panels.UNKNOWN).all(axis=(1, 2)).any():
        warn("some midpoints have no semblance peak near them, and were given the middle of the scan.")
    near = weights[..., np.newaxis] / weights.sum(axis=1)[:, np.newaxis, np.newaxis]
    robust = weight = near / error**2
    for _ in range(3):
        mean = (robust * velocity).sum(axis=1) / robust.sum(axis=1)
        robust = weight / (1 + (np.log(velocity / mean[:, np.newaxis]) / panels.STRAY) ** 2)
    share = robust / robust.sum(axis=1, keepdims=True)
    run = apart[..., np.newaxis] - (share * apart[..., np.newaxis]).sum(axis=1, keepdims=True)
    rise = velocity / mean[:, np.newaxis] - 1
    explained = (share * run * rise).sum(axis=1) ** 2 / ((share * run**2).sum(axis=1) + np.finfo(float).eps)
    variance = 1 / robust.sum(axis=1) + np.maximum((share * rise**2).sum(axis=1) - explained, 0)
    later = time > 0
    lean = _STEEPEST_FALL * np.log(time[later])
    for row in mean if later.any() else ():
        row[later] = np.exp(isotonic_regression(np.log(row[later]) + lean).x - lean)
    return np.array([mean, np.sqrt(variance)], np.float32)

"""Automatic picking of a smooth RMS velocity field from semblance."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.optimize import isotonic_regression
from scipy.signal import find_peaks

from daskseis import arguments
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks, sorting
from daskseis.imaging.fields import between_midpoints
from daskseis.imaging.gathers import as_given, section_coords, with_cmp
from daskseis.imaging.kernels import velocity_scan
from daskseis.imaging.velocity_analysis import SCAN_DIMS, WINDOW_SAMPLES
from daskseis.labels import step
from daskseis.survey import sampling

# At most this many midpoints on each side are averaged into one panel, which bounds a task's memory.
_WIDEST = 12
# What is assumed of a scan that does not say its fold.
_HIGH_FOLD = 1000
# What the path pays, in units of a strong event: for (d ln v)^2 / d ln t, and for a fall in ln v.
_STIFFNESS, _FALL = 1.5, 3.0
# An event needs this many times the support of quiet times, kept between two shares of the best event's.
_ABOVE_NOISE, _WEAKEST = 10.0, (0.005, 0.1)
# The limit on -d ln v / d ln t. By Dix's formula, it keeps interval velocity above half of RMS velocity.
_STEEPEST_FALL = 0.375


@step
def pick_velocity(
    semblance: xr.DataArray, *, time_smoothing: float | None = None, cmp_smoothing: float | None = None
) -> xr.DataArray:
    """Pick a smooth RMS velocity field (cmp, time) from a semblance scan.

    Neighbouring panels are averaged, by fold. Dynamic programming finds the path through each that collects
    the most semblance while avoiding jumps and falls. Picks on it are weighted by how far their peak stands
    out; the field runs straight from one event to the next, and keeps its value above the first and below the
    last. It is then smoothed along the line, and carried into bins whose fold is too low to pick. It never
    falls too fast for `interval_velocity`.

    To keep the picks off multiples or noise, mask the scan first with ``where``.

    Parameters
    ----------
    time_smoothing
        Events closer than about this many seconds merge. Unset, it is the semblance window or a fortieth of
        the record, whichever is longer.
    cmp_smoothing
        Half width of the smoothing along the line, in metres. Unset, it is a quarter of the largest offset.
        Zero picks each midpoint alone.

    Examples
    --------
    >>> v, t = np.arange(1500, 3000, 50.0), np.arange(250) * 0.004
    >>> peak = np.exp(-(((v[:, None] - 2120) / 100) ** 2) - ((t - 0.6) / 0.03) ** 2)
    >>> scan = xr.DataArray(peak, coords={"velocity": v, "time": t})
    >>> round(float(pick_velocity(scan)[150]), -1)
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
    time_smoothing = max(window, np.ptp(time) / 40) if time_smoothing is None else time_smoothing
    spacing = float(np.median(np.diff(np.sort(places)))) if places.size > 1 else 1.0
    if cmp_smoothing is None:
        cmp_smoothing = scan.attrs.get("max_offset", 20 * spacing) / 4
    if (reach := arguments.number("cmp_smoothing", cmp_smoothing)) < 0:
        raise DaskseisError(f"cmp_smoothing must be zero or more metres, not {reach:g}.")

    fold = np.full(places.size, blocks.in_memory(scan["fold"]) if "fold" in scan.coords else _HIGH_FOLD)
    good = _well_covered(fold)
    good = good[np.argsort(places[good])]
    stride = int(np.clip(reach / 2 / spacing, 1, _WIDEST))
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
        _pick,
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
        smoothing=arguments.positive("time_smoothing", time_smoothing) / dt,
    )
    members, weights = _neighbours(nodes, nodes, reach)
    rows = (2 * members[..., np.newaxis] + np.arange(2)).reshape(nodes.size, -1)
    smooth = blocks.map_blocks(
        _smooth,
        ("cmp", "time"),
        xr.Variable(("cmp", "row", "time"), sorting.take_traces(picks, rows, chunks, name="picks")),
        xr.Variable(("cmp", "member"), weights),
        xr.Variable("time", time),
        name="smooth_velocity",
    )
    field = between_midpoints(smooth, nodes, time, places, time, cuts)
    attrs = {"long_name": "RMS velocity", "units": "m/s"}
    return as_given(xr.DataArray(field, section_coords(scan), ("cmp", "time"), "velocity", attrs), semblance)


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
    reach = max(reach, 1e-3 * np.diff(places).min(initial=1))
    first, last = np.searchsorted(places, centres - reach, "right"), np.searchsorted(places, centres + reach)
    members = first[:, np.newaxis] + np.arange((last - first).max())
    inside = members < last[:, np.newaxis]
    members = np.where(inside, members, first[:, np.newaxis])
    return members, inside * (1 - np.abs(places[members] - centres[:, np.newaxis]) / reach)


def _pick(
    rows: np.ndarray,
    weights: np.ndarray,
    folds: np.ndarray,
    unmuted: np.ndarray,
    velocities: np.ndarray,
    time: np.ndarray,
    *,
    window: float,
    smoothing: float,
) -> np.ndarray:
    """Velocity and its support, (cmp, 2, time). `window` and `smoothing` are in samples."""
    result = np.zeros((len(rows), 2, time.size), np.float32)
    samples = np.arange(time.size)
    for panels, shares, fold, (velocity, support) in zip(rows, weights, folds, result, strict=True):
        panels = np.where(np.isnan(panels), np.float32(0), panels).reshape(shares.size, -1, time.size)
        panel = np.tensordot(shares.astype(np.float32), panels, 1).T
        picks, weight = _peaks(panel, _contrast(panel, fold, unmuted), velocities, time, window)
        total, *sums = (
            gaussian_filter1d(weight * w, smoothing, mode="constant") for w in (1, samples, picks)
        )
        velocity[:] = np.median(velocities)
        if total.any():
            # Along one wavelet the best velocity falls with time, so an event gives one central pick.
            least = np.clip(_ABOVE_NOISE * np.percentile(total, 25), *np.multiply(_WEAKEST, total.max()))
            events = find_peaks(np.pad(total, 1), height=least)[0] - 1
            velocity[:] = np.interp(samples, *(values[events] / total[events] for values in sums))
            velocity[:] = gaussian_filter1d(velocity, smoothing / 2, mode="nearest")
            support[:] = total + 0.2 * total.max()
    return result


def _contrast(panel: np.ndarray, fold: float, unmuted: np.ndarray) -> np.ndarray:
    """How far semblance stands above chance and above other velocities, marked down where traces are few."""
    traces = fold * unmuted
    excess = np.maximum(panel - 1 / np.maximum(traces, min(fold, velocity_scan.FEWEST)), 0)
    return (
        np.maximum(excess - excess.mean(axis=1, keepdims=True), 0) * traces / (traces + velocity_scan.FEWEST)
    )


def _peaks(
    panel: np.ndarray, contrast: np.ndarray, velocities: np.ndarray, time: np.ndarray, window: float
) -> tuple[np.ndarray, np.ndarray]:
    """The velocity of the peak nearest to the best path through a (time, velocity) panel, and its weight."""
    if not contrast.any():
        return np.zeros(time.size), np.zeros(time.size)
    stride, samples = max(1, int(window / 2)), np.arange(time.size)
    reward = uniform_filter1d((contrast / contrast.max()) ** 2, stride, axis=0)[::stride] * stride / window
    interval = stride * (time[1] - time[0])
    stiffness = _STIFFNESS * np.clip(time[::stride] / interval, 1, 50)
    path = velocity_scan.best_path(reward, np.log(velocities), stiffness, _FALL)
    followed = np.interp(samples, samples[::stride], path)
    best, last = np.rint(followed).astype(int), velocities.size - 1
    for _ in range(last):
        choices = np.clip(best[:, np.newaxis] + (0, -1, 1), 0, last)
        best, before = choices[samples, np.take_along_axis(panel, choices, 1).argmax(axis=1)], best
        if np.array_equal(best, before):
            break
    # The top of a parabola through the peak and its two neighbours.
    left, middle, right = (panel[samples, np.clip(best + side, 0, last)] for side in (-1, 0, 1))
    inner = (best > 0) & (best < last)
    shift = inner * (right - left) / np.maximum(2 * (2 * middle - left - right), 1e-12)
    picks, guide = (np.interp(at, np.arange(last + 1), velocities) for at in (best + shift, followed))
    weight = contrast[samples, best] ** 3 * np.exp(-((np.log(picks / guide) / 0.1) ** 2)) * (time > 0)
    if weight[~inner].sum() > weight[inner].sum():
        warn(
            f"the strongest semblance lies at an end of the scan, {velocities[0]:g} to {velocities[-1]:g} "
            "m/s, so picks there are not peaks. Scan a wider range."
        )
    return picks, weight


def _smooth(rows: np.ndarray, weights: np.ndarray, time: np.ndarray) -> np.ndarray:
    """A weighted mean over neighbours, in which one that strays from the others counts for little."""
    velocity, support = rows[:, 0::2].astype(np.float64), rows[:, 1::2]
    if not support.any(axis=(1, 2)).all():
        warn("some midpoints have no semblance peak near them, and were given the middle of the scan.")
    weight = weights[..., np.newaxis] * (support + 1e-30)
    robust = weight
    for _ in range(3):
        mean = (robust * velocity).sum(axis=1) / robust.sum(axis=1)
        robust = weight / (1 + (np.log(velocity / mean[:, np.newaxis]) / 0.1) ** 2)
    later = time > 0
    lean = _STEEPEST_FALL * np.log(time[later])
    for row in mean if later.any() else ():
        row[later] = np.exp(isotonic_regression(np.log(row[later]) + lean).x - lean)
    return mean.astype(np.float32)

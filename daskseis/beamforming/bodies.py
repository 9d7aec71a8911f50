"""From the peaks of every velocity's map to one target per body."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from daskseis.beamforming.noise import CELLS_NEARBY
from daskseis.beamforming.sidelobes import Spread

_AXES = ["x", "y", "z"]
_DYNAMIC_RANGE = 0.04
"""Amplitudes below this share of a target's are within the errors of any prediction of its sidelobes."""
_ROW = 3
"""This many targets at one depth make a row."""
_NEARBY, _ALIKE = 8.0, 0.2
"""A companion lies within this many widths of a row, and has at least this share of its usual power."""


def distinct(peaks: pd.DataFrame, spread: str | None, threshold: float) -> pd.DataFrame:
    """The significant peaks that stronger ones do not explain. `peaks` is sorted, strongest first."""
    peaks = _ridge_tops(peaks)
    alone = peaks["significance"].to_numpy() >= threshold
    targets = _unexplained(peaks[alone], spread, threshold)
    beside = _companions(peaks, peaks.index.isin(targets.index))
    if not beside.any():
        return targets
    peaks.loc[beside, "significance"] = peaks.loc[beside, "beside"]
    peaks.loc[beside, "trials"] = CELLS_NEARBY
    found = _unexplained(peaks[alone | beside], spread, threshold)
    # A companion is no surer than the row that it leans on.
    ceiling = np.where(found.index.isin(peaks.index[beside]), targets["significance"].min(), np.inf)
    return found.assign(significance=np.minimum(found["significance"], ceiling))


def _unexplained(peaks: pd.DataFrame, spread: str | None, threshold: float) -> pd.DataFrame:
    """Take the strongest peak, strike out all that it and the earlier targets explain, and repeat."""
    points, widths = _places(peaks)
    amplitude = np.sqrt(peaks["power"].to_numpy())
    # The share of its amplitude that each peak needs in order to be significant.
    search = np.log10(peaks["trials"].to_numpy())
    needed = np.sqrt(np.clip((threshold + search) / (peaks["significance"].to_numpy() + search), 0, 1))
    traces = Spread.from_text(spread) if spread else None
    if traces and np.isnan(points).any():  # From a velocity model: straight rays at any one velocity will do.
        points, traces = np.nan_to_num(points, nan=1), replace(traces, end=np.inf)
    # The two largest leaks into each peak: where two targets' wings cross, they add.
    leaks = np.zeros((2, len(peaks)))
    left, kept = np.arange(len(peaks)), []
    while left.size:
        target, left = left[0], left[1:]
        kept.append(target)
        apart = np.maximum(_apart(points[left], points[target], widths[target]), 0.1)
        # The faces and corners of one body echo separately, and fade like this around its brightest point.
        # With no geometry to predict sidelobes from, a wider skirt has to cover those too.
        near = np.maximum(apart**-1.5 if traces else (apart / 1.5) ** -0.75, _DYNAMIC_RANGE)
        # So close by, the rays cross the same ground: a peak at quite another velocity is where wings cross.
        ghost = (apart <= _NEARBY / 2) & _other_ground(points[left], points[target])
        left = left[(amplitude[left] > amplitude[target] * near) & ~ghost]
        if traces:
            leak = amplitude[target] * traces.leak(points[target], widths[target], points[left])
            leaks[:, left] = np.sort(np.vstack([leaks[:, left], leak]), axis=0)[1:]
            bound = np.maximum(leaks[1, left], 0.75 * leaks[:, left].sum(axis=0))
            # A likely sidelobe is about half the bound, and noise on top of it must not pass for a target.
            left = left[amplitude[left] > np.maximum(bound, bound / 2 + needed[left] * amplitude[left])]
    return peaks.iloc[kept]


def _places(peaks: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    return peaks[[*_AXES, "velocity"]].to_numpy(), peaks[[f"width_{axis}" for axis in _AXES]].to_numpy()


def _apart(points: np.ndarray, target: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Distance in beam widths, allowing that a faster velocity puts the same echo proportionally deeper."""
    gaps = np.abs(points[..., :3] - target[..., :3])
    stretch = np.nan_to_num(target[..., 3] / points[..., 3], nan=1)
    gaps[..., 2] = np.minimum(gaps[..., 2], np.abs(points[..., 2] * stretch - target[..., 2]))
    return np.sqrt(np.nansum((gaps / widths) ** 2, axis=-1))


def _other_ground(points: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.abs(np.log(points[:, 3] / target[3])) > np.log(1.2)


def _ridge_tops(peaks: pd.DataFrame) -> pd.DataFrame:
    """Follow each peak uphill through the velocities. The top takes its ridge's best significance."""
    points, widths = _places(peaks)
    uphill = np.arange(len(peaks))
    slices = [rows for _, rows in sorted(peaks.groupby("velocity").indices.items())]
    trees = [KDTree(points[rows, :3]) for rows in slices]
    for number, rows in enumerate(slices):
        for other in {max(number - 1, 0), min(number + 1, len(slices) - 1)} - {number}:
            nearest = slices[other][trees[other].query(points[rows, :3])[1]]
            # The narrower of the two widths, so that a smear does not swallow a sharp peak beside it.
            joined = _apart(points[nearest], points[rows], np.fmin(widths[rows], widths[nearest])) <= 0.6
            uphill[rows] = np.where(joined, np.minimum(uphill[rows], nearest), uphill[rows])
    while (uphill[uphill] != uphill).any():
        uphill = uphill[uphill]
    best = peaks[["significance", "beside"]].groupby(uphill).max()
    return peaks.loc[best.index].assign(**best)


def _companions(peaks: pd.DataFrame, targets: np.ndarray) -> np.ndarray:
    """Which peaks continue a row of `targets`: at its depth and velocity, close by, and not much weaker.

    In a row each target stands in the wings of the others, which pass for noise. Pure noise has no row to
    begin with, so admitting companions adds nothing to its false alarms.
    """
    points, widths = _places(peaks)
    power = peaks["power"].to_numpy()
    accepted = targets.copy()
    waiting = list(np.flatnonzero(targets))
    while waiting:
        last = waiting.pop()
        row = targets & (np.abs(points[:, 2] - points[last, 2]) <= widths[last, 2])
        if row.sum() >= _ROW:
            usual = np.median(points[row], axis=0)
            alike = ~accepted & ~_other_ground(points, usual) & (power >= _ALIKE * np.median(power[row]))
            others = np.flatnonzero(alike & (np.abs(points[:, 2] - usual[2]) <= widths[last, 2] / 2))
            companions = others[_apart(points[others], points[last], widths[last]) <= _NEARBY]
            accepted[companions] = True
            waiting += list(companions)
    return accepted & ~targets

"""Heights for stations from an elevation profile: a table of places, which names no station."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from daskseis import lines
from daskseis.errors import DaskseisError, warn
from daskseis.io.geometry.station_tables import Table, pointing_down
from daskseis.io.shots import Grid
from daskseis.io.traces import Columns


def is_profile(table: Table) -> bool:
    """Whether a table gives heights by position alone."""
    has = set(table.columns)
    return "x" in has and bool(has & {"elevation", "z"}) and has <= {"x", "y", "z", "elevation", "distance"}


def drape(profile: Table, ends: Sequence[str], traces: Columns, grid: Grid) -> None:
    """Put stations on the ground that `profile` describes, or as far under it as they were buried."""
    down = pointing_down(profile)
    assert down is not None
    known: Any = np.isfinite([down, *(profile.columns.get(axis, down) for axis in "xy")]).all(axis=0)
    profile, down = profile.rows(known), down[known]
    if down.size < 2:
        raise DaskseisError(f"{profile.name}: an elevation profile needs two points or more. Check the file.")
    places = {end: np.stack([traces[f"{end}_x"], traces[f"{end}_y"]]) for end in ends}
    if not any(np.isfinite(at).all(axis=0).any() for at in places.values()):
        raise DaskseisError(
            f"{profile.name} gives heights by position, but the stations have no positions. Add a station "
            "table, or give this one a 'channel', 'shot' or 'station' column."
        )
    sources = np.stack([traces[f"source_{axis}"][grid.lead] for axis in "xy"])
    x, y = (np.where(grid.trace >= 0, traces[f"receiver_{axis}"][grid.trace], np.nan) for axis in "xy")
    line = lines.fit(sources, x, y, traces["live"][grid.trace])
    for end, at in places.items():
        depth = traces.get(f"{end}_depth", np.zeros(1))
        ground = pd.Series(traces[f"{end}_z"] - depth).groupby(list(at), dropna=True)
        if end == "receiver" and (ground.max() - ground.min() > lines.ROUNDING).mean() > 1 / 2:
            raise DaskseisError(
                f"{profile.name} gives the ground's height, but the receivers go down a hole, at heights of "
                "their own. Give it for the sources alone, as geometry={'sources': ...}."
            )
    grounds = {end: np.full(at.shape[1], np.nan) for end, at in places.items()}
    placed = {end: np.isfinite(at).all(axis=0) for end, at in places.items()}
    everywhere = np.hstack([at[:, placed[end]] for end, at in places.items()])
    heights = (_over_area if line.areal else _along_line)(profile, down, everywhere, line)
    for end, part in zip(places, np.split(heights, [placed[ends[0]].sum()]), strict=False):
        grounds[end][placed[end]] = part
        traces[f"{end}_z"] = grounds[end] + traces.get(f"{end}_depth", 0.0)


def _along_line(profile: Table, down: np.ndarray, at: np.ndarray, line: lines.Line) -> np.ndarray:
    known, wanted, what = profile.columns["x"], line.along(*at), "x"
    if "y" in profile.columns and (line.on_map or profile.columns["y"].any()):
        known, what = line.along(known, profile.columns["y"]), "distance along the line"
        away = np.abs(line.across(profile.columns["x"], profile.columns["y"])).min()
        if away > line.width + np.ptp(wanted):
            raise DaskseisError(
                f"{profile.name} lies {away:.6g} m to the side of the line. Check its x and y."
            )
    elif line.on_map:
        # On a map, x may be an easting or a distance along the line: take the one that the profile reaches.
        readings = {"distance along the line": wanted if line.fitted else wanted - wanted.min()}
        readings = readings if "distance" in profile.columns else {"easting": at[0]} | readings
        reached = {name: np.mean((known.min() <= x) & (x <= known.max())) for name, x in readings.items()}
        what = max(reached, key=reached.__getitem__)
        wanted = readings[what]
        if line.fitted and len(reached) > 1 and min(reached.values()) > 1 / 2:
            warn(f"{profile.name}: x is taken as {what}. A y column, or calling it 'distance', settles that.")
    points = pd.Series(down).groupby(known).mean()
    known, down = points.index.to_numpy(), points.to_numpy()
    beyond = np.maximum(known[0] - wanted, wanted - known[-1])
    covered = f"{profile.name} runs from {known[0]:.10g} to {known[-1]:.10g} m in {what}"
    stations = f"the stations from {wanted.min():.10g} to {wanted.max():.10g} m"
    if (beyond > 0).all():
        raise DaskseisError(f"{covered}, and {stations}. Check that they belong together, and the units.")
    if beyond.max() > lines.ROUNDING * np.ptp(known):
        warn(f"{covered}, and {stations}. Those beyond its ends get the height of the nearer end.")
    return np.interp(wanted, known, down)


def _over_area(profile: Table, down: np.ndarray, at: np.ndarray, line: lines.Line) -> np.ndarray:
    from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
    from scipy.spatial import QhullError

    known = np.stack([profile.columns["x"], profile.columns.get("y", np.zeros(down.size))], axis=1)
    wanted, known = at.T - known[0], known - known[0]
    try:
        heights = LinearNDInterpolator(known, down)(wanted)
    except QhullError:
        raise DaskseisError(
            f"{profile.name} is a profile along a line, but the stations cover an area. Give x, y and "
            "elevation of points around them."
        ) from None
    if (outside := np.isnan(heights)).all():
        raise DaskseisError(f"no station lies among the points of {profile.name}. Check its x and y.")
    if outside.any():
        warn(f"{profile.name}: stations outside its points get the height of the nearest.")
        heights[outside] = NearestNDInterpolator(known, down)(wanted[outside])
    return heights

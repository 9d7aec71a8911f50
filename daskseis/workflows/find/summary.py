"""What a run could not have seen, and what it cannot tell of its targets, in a table and in words."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

LIMIT = (
    "Detection limit: the least strength that is listed nine times in ten, in metres.\n"
    "A hard sphere has a strength of half its radius. Where the survey is blind, no body would be listed."
)
_STRAIGHT = (
    "The line is too straight to tell how far beside it a body lies. A target is put under the line, but "
    "may be anywhere on the circle around it: off to either side, and shallower."
)
_IN_HOLE = (
    "The receivers are in one hole, and only the plane through it and the shots is searched. A body off "
    "that plane is put in it, at about its distance from the hole."
)
_DEPTH_BANDS = 6


def limit_by_depth(limit: xr.DataArray) -> pd.DataFrame:
    """Return a detection limit as text, in bands of z: its best and median, and where it is finite."""
    rows = []
    for cells in np.array_split(np.arange(limit.sizes["z"]), min(_DEPTH_BANDS, limit.sizes["z"])):
        band = limit.isel(z=cells)
        seen = band < np.inf
        finite = band.values[seen.values]
        row = {"z": _span(band["z"].values), "best": "", "median": ""}
        if finite.size:
            row |= {"best": f"{finite.min():.2g}", "median": f"{np.median(finite):.2g}"}
        for axis in (axis for axis in "xy" if axis in band.dims):
            lit = seen.any([dim for dim in band.dims if dim != axis])
            row[f"seen at {axis}"] = _span(band[axis].values[lit.values])
        rows.append(row | {"blind": f"{1 - finite.size / band.size:.0%}"})
    return pd.DataFrame(rows)


def _span(values: np.ndarray) -> str:
    return f"{values[0]:.7g} to {values[-1]:.7g}" if values.size else "none"


def beside_line(in_hole: bool) -> str:
    """Return in words what stations on a straight line, or in one hole, cannot tell of a target."""
    return _IN_HOLE if in_hole else _STRAIGHT


def ambiguity_notes(per_target: list[list[str]]) -> list[str]:
    """Return each of `Findings.ambiguities` once, with the numbers of its targets unless it holds for all."""
    numbers: dict[str, list[str]] = {}
    for number, notes in enumerate(per_target, 1):
        for note in notes:
            numbers.setdefault(note, []).append(str(number))
    return [
        note if len(own) == len(per_target) else f"Target{'s' * (len(own) > 1)} {', '.join(own)}: {note}"
        for note, own in numbers.items()
    ]

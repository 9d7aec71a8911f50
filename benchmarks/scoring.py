"""Setting a list of targets beside the bodies that are known to be there."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
import xarray as xr

import daskseis as ds


def find(survey: xr.DataArray, **options) -> ds.Findings:
    """Run `find_scatterers` with its warnings silenced: only its lists are scored."""
    with warnings.catch_warnings(action="ignore"):
        return ds.find_scatterers(survey, **options)


def distances(targets: pd.DataFrame, bodies: pd.DataFrame) -> np.ndarray:
    """Return the metres (body, target) from each target to each body's outline; zero inside it.

    A body is a point, or an ellipse with a ``length``, ``thickness`` and ``dip``.
    """
    targets = targets.reindex(columns=["x", "y", "z"], fill_value=0.0)
    bodies = bodies.reindex(columns=["x", "y", "z", "length", "thickness", "dip"], fill_value=0.0)
    turn, radius = np.linspace(0, 2 * np.pi, 120), np.linspace(0, 1, 12)[:, np.newaxis]
    result = np.empty((len(bodies), len(targets)))
    for row, body in enumerate(bodies.itertuples()):
        ellipse = radius * (body.length * np.cos(turn) + 1j * body.thickness * np.sin(turn)) / 2
        inside = body.x + 1j * body.z + ellipse.ravel() * np.exp(1j * np.radians(body.dip))
        places = (targets["x"] + 1j * targets["z"]).to_numpy()
        in_section = np.abs(places[:, np.newaxis] - inside).min(axis=1)
        result[row] = np.hypot(in_section, targets["y"] - body.y)
    return result


def match(targets: pd.DataFrame, bodies: pd.DataFrame, within: float) -> tuple[list[int | None], int, int]:
    """Return each body's row among the targets, and how many targets are repeats and how many are false.

    A target is true if it lies `within` so many metres of a body. A second one on a body is a repeat.
    """
    apart = distances(targets, bodies)
    near = (apart <= within) & (apart == apart.min(axis=0, initial=np.inf))
    rows = [int(own.argmax()) if own.any() else None for own in near]
    true = int(near.any(axis=0).sum())
    return rows, true - len(set(rows) - {None}), len(targets) - true

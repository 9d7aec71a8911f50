"""A grid that suits a survey's geometry and bandwidth."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, geometry, physics
from daskseis.errors import DaskseisError
from daskseis.stations import is_borehole
from daskseis.survey import RECEIVER, SOURCE, standard

_CELLS_PER_WAVELENGTH = 12
_MOST_CELLS = {2: 1000, 3: 128}
"""Along one axis of a section, and of a volume."""


def choose_grid(survey: xr.DataArray, *, velocity: ArrayLike) -> dict[str, np.ndarray]:
    """Axes ``x``, ``z`` and, for an areal spread, ``y``, to pass to `beam_power`. This reads a few traces.

    The grid lies under the stations, or beside a borehole. It goes as deep as the record reaches at the
    middle velocity, but no deeper than one and a half times the stations' extent, beyond which a beam hardly
    focuses. Steps are round numbers near a twelfth of the dominant wavelength at the slowest velocity (an
    eighth in 3-D), and larger where an axis would have over 1,000 cells (128 in 3-D).
    """
    survey = standard(survey)
    speeds = arguments.axis("velocity", velocity, above_zero=True)
    spans = extent(survey, float(np.median(speeds)))
    arguments.velocities("velocity", speeds, survey)
    wavelength = speeds.min() / physics.dominant_frequency(survey)
    step = wavelength / (_CELLS_PER_WAVELENGTH if len(spans) == 2 else 8)
    axes = {}
    for name, (low, high) in spans.items():
        size = max(
            _round(min(step, (high - low) / 50 or step), np.less_equal),
            _round((high - low) / _MOST_CELLS[len(spans)] or step, np.greater_equal),
        )
        axes[name] = covering(low, high, size)
    return axes


def extent(survey: xr.DataArray, velocity: float) -> dict[str, tuple[float, float]]:
    """The ends of the axes of `choose_grid`."""
    geometry.require_positions(survey, "a beam grid")
    live, line = survey["live"].values, geometry.fit_line(survey)
    x, y, z = (
        np.concatenate([survey[source].values[live.any(axis=1)], survey[receiver].values[live]])
        for source, receiver in zip(SOURCE, RECEIVER, strict=True)
    )
    places = {"x": x, "y": y} if line.areal else {"x": line.along(x, y)}
    spans = {name: (values.min(), values.max()) for name, values in places.items()}
    width, height = max(high - low for low, high in spans.values()), np.ptp(z)
    if max(width, height) == 0:
        raise DaskseisError("every station is at one point, so a beam cannot focus. Check the geometry.")
    depth = min(velocity * float(survey["time"][-1]) / 2, 1.5 * max(width, height))
    if depth <= 0:
        raise DaskseisError(
            f"the record ends at {float(survey['time'][-1]):g} s, before the shot. Check its delay."
        )
    if is_borehole(np.column_stack([survey[name].values[live] for name in RECEIVER])):
        # A hole alone cannot tell its two sides apart: with the sources at its head, show only one.
        low, high = spans["x"]
        spans["x"] = (low - depth * (width > 0.1 * height), high + depth)
        depth = min(depth, height / 4)
    spans["z"] = (z.min(), z.max() + depth)
    return spans


def covering(low: float, high: float, step: float) -> np.ndarray:
    """The multiples of `step` that reach from `low` to `high`."""
    return (np.arange(np.floor(low / step), np.ceil(high / step) + 1) * step).round(12)


def _round(value: float, side: np.ufunc) -> float:
    """The nearest round number on one side of `value`."""
    options = np.array([0.8, 1, 2, 2.5, 4, 5, 8, 10]) * 10 ** np.floor(np.log10(value))
    options = options[side(options, value)]
    return float(options[np.abs(options - value).argmin()])

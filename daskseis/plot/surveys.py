"""Where a survey's sources and receivers are."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from daskseis import arguments, geometry
from daskseis.errors import DaskseisError
from daskseis.plot import canvas
from daskseis.survey import RECEIVER, SOURCE, standard

__all__ = ["survey_map"]


def survey_map(survey: xr.DataArray, ax: Axes | None = None, *, view: str = "auto") -> Axes:
    """Draw sources, receivers and dead receivers.

    Parameters
    ----------
    view
        "plan" looks down, at equal scales. "side" shows depth against distance along the line. "chart" shows
        each shot's spread against its number. "auto" takes the plan unless all y are equal; then the side
        view, or the chart if all z are equal too.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> survey = ds.from_arrays(np.zeros((3, 9)), dt=0.1, source_x=0, source_y=5, receiver_x=[10, 20, 30])
    >>> ds.plot.survey_map(survey).get_ylabel()
    'y (m)'
    """
    arguments.choice("view", view, ("auto", "plan", "side", "chart"))
    survey = standard(survey)
    live = survey["live"].values
    sources = np.stack([survey[name].values for name in SOURCE], axis=-1)
    receivers = np.stack([survey[name].values for name in RECEIVER], axis=-1)
    known = np.vstack([sources, receivers[live]])
    known = known[np.isfinite(known).all(axis=1)]
    if not known.size:
        raise DaskseisError("a map needs geometry, but no position is known. Pass geometry= (or --geometry).")
    if view == "auto":
        view = "plan" if np.ptp(known[:, 1]) else "side" if np.ptp(known[:, 2]) else "chart"
    line, shots = geometry.fit_line(survey), np.arange(len(sources))

    def projected(points: np.ndarray, shot: np.ndarray) -> np.ndarray:
        x, y, z = points.T
        across = x if view == "plan" else line.along(x, y)
        pairs = across + 1j * {"plan": y, "side": z, "chart": survey["shot"].values[shot]}[view]
        return np.unique(pairs[np.isfinite(pairs)])

    ax = canvas.axes(ax)
    for label, points, style in (
        (
            "receiver",
            projected(receivers[live], np.nonzero(live)[0]),
            {"marker": ".", "color": "C0", "ms": 4},
        ),
        (
            "dead receiver",
            projected(receivers[~live], np.nonzero(~live)[0]),
            {"marker": "x", "color": "k", "ms": 5},
        ),
        (
            "source",
            projected(sources, shots),
            {"marker": "*", "color": "C3", "ms": 9 if shots.size < 100 else 4},
        ),
    ):
        if points.size:
            ax.plot(
                points.real,
                points.imag,
                linestyle="none",
                label=label,
                rasterized=points.size > 5000,
                **style,
            )
    along = "distance along the line (m)" if line.fitted and view != "plan" else "x (m)"
    ax.set(xlabel=along, ylabel={"plan": "y (m)", "side": "depth z (m)", "chart": "shot"}[view])
    ax.ticklabel_format(useOffset=False, style="plain")
    if view == "plan":
        ax.set_aspect("equal", adjustable="datalim")
    elif not ax.yaxis_inverted():
        ax.invert_yaxis()
    if view == "chart":
        ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return ax

"""Pictures of earth models."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from daskseis import arguments, geometry
from daskseis.errors import DaskseisError
from daskseis.modelling import layout, models
from daskseis.plot import canvas
from daskseis.survey import standard

__all__ = ["earth_model"]

# A section that is longer or taller than this, for its other side, is stretched to fill its axes.
_MOST_SLENDER = 5
_COLOUR_BAR = (1.03, 0, 0.035, 1)  # Placed by the Axes, so that it is as tall as a model drawn to scale.


def earth_model(
    model: xr.DataArray | xr.Dataset,
    survey: xr.DataArray | None = None,
    ax: Axes | None = None,
    *,
    show: str = "velocity",
    y: float | None = None,
) -> Axes:
    """Draw a section through a model, with the sources and live receivers of `survey` projected onto it.

    Parameters
    ----------
    show
        ``"velocity"``, or in an elastic model ``"shear_velocity"`` or ``"density"``.
    y
        Where to cut a 3-D model; by default through its middle.

    Examples
    --------
    >>> import daskseis as ds
    >>> from daskseis import modelling
    >>> model = modelling.layers([500, 1000], thickness=3, x=range(50), z=range(12))
    >>> ds.plot.earth_model(model).get_ylabel()
    'depth z (m)'
    """
    grid, variables = models.unpack(model)
    arguments.choice("show", show, variables)
    attrs = {"long_name": show.replace("_", " "), "units": models.PROPERTIES[show]}
    section = xr.DataArray(variables[show], grid, name=show, attrs=attrs)
    if "y" in grid:
        y = grid["y"].mean() if y is None else arguments.number("y", y)
        if not grid["y"][0] <= y <= grid["y"][-1]:
            raise DaskseisError(f"y is {y:g}, but the model spans {grid['y'][0]:g} to {grid['y'][-1]:g} m.")
        section = section.sel(y=y, method="nearest")
    elif y is not None:
        raise DaskseisError("y was given, but the model is 2-D. Leave it out.")
    ax = canvas.image(section, "x", "z", ax, cmap="YlGnBu", colorbar=False)
    ax.figure.colorbar(ax.collections[-1], cax=ax.inset_axes(_COLOUR_BAR), label=canvas.label(section))
    if 1 / _MOST_SLENDER <= np.ptp(grid["x"]) / np.ptp(grid["z"]) <= _MOST_SLENDER:
        ax.set_aspect("equal")
    if "y" in grid:
        ax.set_title(f"y = {float(section['y']):g} m")
    if survey is not None:
        survey = standard(survey)
        sources, receivers = layout.positions(survey)
        for label, points, style in (
            ("receivers", receivers[survey["live"].values], {"marker": "v", "ms": 3, "color": "0.2"}),
            ("sources", sources, {"marker": "*", "ms": 10 if len(sources) < 20 else 4, "color": "C3"}),
        ):
            x = points[:, 0] if "y" in grid else geometry.fit_line(survey).along(points[:, 0], points[:, 1])
            stations = np.unique(x + 1j * points[:, 2])
            ax.plot(stations.real, stations.imag, linestyle="", clip_on=False, label=label, **style)
    return ax

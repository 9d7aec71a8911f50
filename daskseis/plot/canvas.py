"""What all figures share: axes, labels, colour limits and saving."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from daskseis import units
from daskseis.errors import DaskseisError
from daskseis.io.outputs import replacing
from daskseis.labels import attributes

_DOWNWARD = ("time", "lag", "z")


def axes(ax: Axes | None, size: tuple[float, float] = (8, 5)) -> Axes:
    """`ax`, or the axes of a new figure."""
    return ax if ax is not None else plt.subplots(figsize=size, layout="constrained")[1]


def literal(text: object) -> str:
    """Text that Matplotlib shows as it is, and does not parse as mathematics."""
    return str(text).replace("$", r"\$")


def label(array: xr.DataArray) -> str:
    """An axis label such as ``time (s)``."""
    attrs = attributes(str(array.name)) | array.attrs
    name, unit = attrs.get("long_name", array.name or ""), attrs.get("units", "1")
    return literal(name if unit in ("1", "") else f"{name} ({unit})")


def set_axis(axis: Axis, array: xr.DataArray) -> None:
    """Label an axis for the values of `array`. Its ticks show a radar's in ns and m/ns; the data stay SI."""
    unit = (attributes(str(array.name)) | array.attrs).get("units", "1")
    size, name = units.shown(unit, np.abs(array.values).max()) if unit in ("s", "m/s") else (1, unit)
    axis.set_label_text(label(array.assign_attrs(units=name)))
    if size != 1:
        axis.set_major_formatter(lambda value, _: f"{value / size:.6g}")


def image(
    array: xr.DataArray,
    across: str,
    down: str,
    ax: Axes | None = None,
    *,
    signed: bool = False,
    clip: float = 100,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw a 2-D array against two of its 1-D coordinates. Time and depth grow downwards.

    `signed` data get a grey scale that is even about zero. The scale ends at the `clip` percentile.
    """
    dims = (array[down].dims[0], array[across].dims[0])
    if array.ndim > 2:
        array = array.squeeze([dim for dim, size in array.sizes.items() if size == 1 and dim not in dims])
    if array.ndim != 2:
        others = [dim for dim in array.dims if dim not in dims]
        raise DaskseisError(f"a picture has two axes, but the array also has {others}. Select with sel.")
    ax = axes(ax)
    values = array.transpose(*dims).values
    shown = np.abs(values[np.isfinite(values) & (values != 0)])
    limit = float(np.percentile(shown, clip)) if shown.size else 1.0
    scale: dict[str, Any] = {"cmap": "gray_r", "vmin": -limit} if signed else {"cmap": "magma"}
    if "norm" in style:
        scale.pop("vmin", None)
    elif signed or clip < 100:
        scale["vmax"] = limit
    mesh = ax.pcolormesh(
        array[across].values, array[down].values, values, shading="nearest", rasterized=True, **scale | style
    )
    set_axis(ax.xaxis, array[across])
    set_axis(ax.yaxis, array[down])
    if down in _DOWNWARD and not ax.yaxis_inverted():
        ax.invert_yaxis()
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label=label(array))
    return ax


def save(drawn: Axes | Figure, path: Path | str) -> None:
    """Write the figure to a file, whole or not at all, and close it."""
    figure = drawn.get_figure(root=True)
    assert figure is not None
    with replacing(path, overwrite=True) as partial:
        figure.savefig(partial, dpi=110, format=Path(path).suffix[1:].lower() or "png")
    plt.close(figure)

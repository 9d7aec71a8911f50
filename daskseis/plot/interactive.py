"""A viewer with sliders, for notebooks and browsers."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import xarray as xr
from bokeh.models import ColumnDataSource, LinearColorMapper
from bokeh.palettes import Greys256, Magma256
from bokeh.plotting import figure
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.beamforming import beam_power, choose_grid
from daskseis.errors import DaskseisError
from daskseis.geometry import fit_line
from daskseis.survey import standard

__all__ = ["viewer"]


def viewer(
    survey: xr.DataArray,
    *,
    velocity: ArrayLike,
    x: ArrayLike | None = None,
    z: ArrayLike | None = None,
    y: float | None = None,
    **beam_options: Any,
) -> Any:
    """A shot record beside its beam map, with sliders for shot and velocity. It needs the ``viewer`` extra.

    Moving a slider computes only the map that is shown. The result is a Panel layout: end a notebook cell
    with it, or call its ``show(address="127.0.0.1")`` to open a browser tab.

    Parameters
    ----------
    velocity
        The slider's values, in m/s.
    x, z
        Evenly spaced axes in metres; by default those of `choose_grid`.
    y
        For an areal spread, the y of the vertical slice to show.
    beam_options
        ``measure`` and ``aperture``, as in `beam_power`.
    """
    try:
        import panel
    except ImportError:
        raise DaskseisError('the viewer needs Panel. In the checkout, run: pip install ".[viewer]"') from None
    panel.extension()
    survey = standard(survey)
    speeds = arguments.axis("velocity", velocity, above_zero=True)
    chosen = choose_grid(survey, velocity=speeds) if x is None or z is None else {}
    grid: dict[str, Any] = {
        name: _even(name, chosen[name] if given is None else given) for name, given in (("x", x), ("z", z))
    }
    grid["y"] = None if y is None else arguments.number("y", y)
    line = fit_line(survey)

    @functools.lru_cache(maxsize=1)
    def record(number: int) -> xr.DataArray:
        shot = survey.isel(shot=[number]).compute()
        if y is not None or line.areal:
            return shot
        # One shot alone would measure x from its own first receiver, not from the start of the line.
        for end in ("source", "receiver"):
            east, north = (shot[f"{end}_{axis}"].variable for axis in "xy")
            along, across = line.along(east.values, north.values), line.across(east.values, north.values)
            shot = shot.assign_coords(
                {f"{end}_x": east.copy(data=along), f"{end}_y": north.copy(data=across)}
            )
        return shot

    if y is None and not line.areal:
        grid["y"] = 0.0
    traces = _Picture(
        "trace", "time (s)", np.arange(1.0, survey.sizes["receiver"] + 1), survey["time"].values
    )
    beam = _Picture("x (m)", "depth z (m)", grid["x"], grid["z"])
    shots = panel.widgets.DiscreteSlider(label="shot", options=_options(survey["shot"].values))
    sweep = panel.widgets.DiscreteSlider(
        label="velocity (m/s)", options=_options(speeds), value=speeds.size // 2
    )

    def update() -> None:
        shot, speed = record(shots.value), speeds[sweep.value]
        title = f"shot {shot['shot'].item()}"
        traces.show(shot.values[0], title, clip=99)
        power = beam_power(shot, velocity=speed, **grid, **beam_options)
        beam.show(power.values[:, 0], f"{title} at {speed:g} m/s: peak {float(power.max()):.3g}", clip=100)

    def redraw(*_: Any) -> None:
        try:
            update()
        except (
            DaskseisError
        ) as error:  # A dead shot, or one too far from the grid: never leave the old map up.
            beam.show(np.zeros((grid["x"].size, grid["z"].size)), str(error), clip=100)
        panel.io.push_notebook(pictures)

    update()
    pictures = panel.Row(*(panel.pane.Bokeh(each.figure) for each in (traces, beam)))
    shots.param.watch(redraw, "value")
    sweep.param.watch(redraw, "value")
    return panel.Column(panel.Row(shots, sweep), pictures)


def _even(name: str, values: ArrayLike) -> np.ndarray:
    axis = np.sort(arguments.axis(name, values))
    if axis.size < 2 or np.ptp(np.diff(axis)) > 1e-3 * np.diff(axis).mean():
        raise DaskseisError(f"the viewer needs two or more evenly spaced values of {name}.")
    return axis


def _options(values: np.ndarray) -> dict[str, int]:
    """Slider labels, and the index that each stands for; a repeated value gets its index added."""
    labels = [f"{value:g}" if isinstance(value, float) else str(value) for value in values.tolist()]
    repeats = len(set(labels)) < len(labels)
    return {f"{label} ({number})" if repeats else label: number for number, label in enumerate(labels)}


class _Picture:
    """An image whose vertical axis points down."""

    def __init__(self, across_label: str, down_label: str, across: np.ndarray, down: np.ndarray) -> None:
        (left, right), (top, bottom) = (self._edges(axis) for axis in (across, down))
        new_figure: Any = figure  # Bokeh's annotations leave out arguments that it documents.
        self.figure = new_figure(
            title=" ",
            width=470,
            height=470,
            x_axis_label=across_label,
            y_axis_label=down_label,
            x_range=(left, right),
            y_range=(bottom, top),
        )
        self._source, self._colours = ColumnDataSource({"image": []}), LinearColorMapper()
        box = {"x": left, "y": top, "dw": right - left, "dh": bottom - top}
        self.figure.image("image", **box, source=self._source, color_mapper=self._colours)

    @staticmethod
    def _edges(axis: np.ndarray) -> tuple[float, float]:
        half = (axis[1] - axis[0]) / 2 if axis.size > 1 else 0.5
        return float(axis[0] - half), float(axis[-1] + half)

    def show(self, values: np.ndarray, title: str, clip: float) -> None:
        values = np.nan_to_num(values)
        signed, limit = bool((values < 0).any()), float(np.percentile(np.abs(values), clip)) or 1.0
        self._colours.update(palette=Greys256[::-1] if signed else Magma256, low=-limit * signed, high=limit)
        self._source.data = {"image": [np.ascontiguousarray(values.T, np.float32)]}
        self.figure.title.text = title

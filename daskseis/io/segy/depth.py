"""Depth images in SEG-Y, which knows only time: a millisecond there stands for a metre."""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis import geometry, lines
from daskseis.errors import DaskseisError
from daskseis.labels import attributes
from daskseis.survey import as_survey, assemble, sampling

METRES_PER_SECOND = 1000
DIMS = ({"x", "z"}, {"x", "y", "z"}, {"shot", "receiver", "z"})
ALONG = "image_x"
"""The exact x of a trace of an (x, z) image, which map positions can only approach."""


def as_traces(image: xr.DataArray) -> tuple[xr.DataArray, str]:
    """An image as a survey in false time, and the words from which `as_image` knows its shape."""
    if missing := [dim for dim in ("x", "y", "z") if dim in image.dims and dim not in image.coords]:
        raise DaskseisError(f"the image has no coordinate {missing[0]!r}. Give one with assign_coords.")
    image = image.sortby("z")
    try:
        sampling(image, "z")
    except DaskseisError:
        raise DaskseisError(
            "SEG-Y needs two depths or more, in even steps. Interpolate the image, or use save."
        ) from None
    timed = image.rename(z="time").assign_coords(time=("time", image["z"].values / METRES_PER_SECOND))
    if "shot" in image.dims:
        return timed, "gathers"
    x = image["x"].values
    if "y" not in image.dims:
        level = (
            {"northing": image["y"].variable}
            if "y" in image.coords and "northing" not in image.coords
            else {}
        )
        survey = as_survey(timed.rename(x="cmp").assign_coords(level))
        return survey.assign_coords({ALONG: ("shot", x.astype(np.float64))}), "section"
    inline, crossline = np.indices((x.size, image.sizes["y"])).reshape(2, -1)
    places = {"x": x[inline], "y": image["y"].values[crossline], "z": np.zeros(inline.size)}
    data = timed.transpose("x", "y", "time").data.reshape(inline.size, 1, -1).astype(np.float32)
    positions = {f"{end}_{axis}": at for end in ("source", "receiver") for axis, at in places.items()}
    survey = assemble(data, time=timed["time"].values, **positions)
    numbers = {"inline": ("shot", inline + 1), "crossline": ("shot", crossline + 1)}
    return survey.assign_coords(numbers), f"cube {x.size} {image.sizes['y']}"


def as_image(survey: xr.DataArray) -> xr.DataArray:
    """Traces whose `time` is in metres as (x, z) or (x, y, z) if they make one, else (shot, receiver, z)."""
    attrs = {key: value for key, value in survey.attrs.items() if key not in ("sample_axis", "image")}
    kind, *shape = survey.attrs.get("image", "section").split() or [""]
    z = xr.Variable("z", survey["time"].values.round(9), attributes("z"))
    east, north = survey["source_x"].values, survey["source_y"].values
    stacked = survey.sizes["receiver"] == 1 and np.array_equal(east, survey["receiver_x"].values[:, 0])
    coords: dict = {}
    if stacked and kind == "cube" and len(shape) == 2 and all(map(str.isdecimal, shape)):
        if (columns := int(shape[1])) * int(shape[0]) == east.size:
            coords = {"x": east[::columns], "y": north[:columns]}
    elif stacked and kind == "section" and not (line := geometry.fit_line(survey)).areal:
        x = survey[ALONG].values[:, 0] if ALONG in survey.coords else line.along(east, north)
        if np.isfinite(x).all() and np.unique(x).size == x.size:
            on_map = north.any() or not np.allclose(x, east, rtol=0, atol=lines.ROUNDING)
            coords = {"x": x} | ({"easting": ("x", east), "northing": ("x", north)} if on_map else {})
    if not coords:
        gathers = survey.drop_vars(ALONG, errors="ignore").rename(time="z").assign_coords(z=z)
        gathers.attrs = attrs
        return gathers
    dims = [dim for dim in ("x", "y") if dim in coords]
    data = survey.data.reshape(*(coords[dim].size for dim in dims), -1)
    attrs.pop(lines.LINE, None)
    return xr.DataArray(data, coords | {"z": z}, (*dims, "z"), "image", attrs)

"""Map projections: longitude and latitude to a survey's metres, and its targets back to GeoJSON."""

from __future__ import annotations

import json
import os
from typing import Any

import numpy as np
import pandas as pd

from daskseis import arguments
from daskseis.errors import DaskseisError, warn
from daskseis.io.outputs import replacing
from daskseis.io.traces import optional

_WGS84 = "EPSG:4326"
# UTM stretches lengths by a thousandth at most, and national grids by less than this.
_LARGEST_STRETCH = 0.01
# Grids are used a little beyond their stated area; half a UTM zone, in degrees.
_BEYOND_AREA = 3
# Grids nearly all put their origin far from any land that they serve; local frames, within these metres.
_LOCAL = 10_000


class Projection:
    """A projected coordinate reference system. Positions are in metres, whatever its own unit."""

    def __init__(self, crs: Any) -> None:
        self.pyproj = pyproj = optional("pyproj", "maps", "crs")
        try:
            self.crs = pyproj.CRS.from_user_input(crs)
        except pyproj.exceptions.CRSError:
            raise DaskseisError(f"crs {crs!r} is not known. Give a code such as 'EPSG:32632'.") from None
        if not self.crs.is_projected:
            raise DaskseisError(
                f"crs {crs!r} ({self.crs.name}) is not a map projection. Name the grid to project onto: "
                "UTM zone N is EPSG:326N north of the equator, and EPSG:327N south of it."
            )
        if {axis.direction for axis in self.crs.axis_info[:2]} == {"south", "west"}:
            warn(f"crs {crs!r} counts to the west and south, so maps will be upside down.")
        self.name = self.crs.to_string()
        self.unit = self.crs.axis_info[0].unit_conversion_factor

    def _transform(self, source: Any, target: Any, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        network = self.pyproj.network
        online = network.is_network_enabled()
        network.set_network_enabled(False)  # Positions must not depend on which grids could be fetched.
        try:
            transformer = self.pyproj.Transformer.from_crs(source, target, always_xy=True)
            moved = np.array(transformer.transform(np.ravel(x).tolist(), np.ravel(y).tolist()), np.float64)
        finally:
            network.set_network_enabled(online)
        moved[~np.isfinite(moved)] = np.nan
        return moved[0].reshape(np.shape(x)), moved[1].reshape(np.shape(y))

    def __call__(self, longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Easting and northing of WGS 84 degrees."""
        x, y = self._transform(_WGS84, self.crs, longitude, latitude)
        return x * self.unit, y * self.unit

    def angles(self, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """WGS 84 longitude and latitude."""
        return self._transform(self.crs, _WGS84, np.divide(x, self.unit), np.divide(y, self.unit))

    def covers(self, longitude: Any, latitude: Any) -> bool:
        """Whether a place is in or near the area that the grid is meant for."""
        west, south, east, north = (
            self.crs.area_of_use.bounds if self.crs.area_of_use else (-180, -90, 180, 90)
        )
        wide = ((east - west) % 360 or 360) + 2 * _BEYOND_AREA
        within = south - _BEYOND_AREA <= latitude <= north + _BEYOND_AREA and abs(longitude) <= 360
        return bool(within and (longitude - west + _BEYOND_AREA) % 360 <= wide)

    def check(self, x: np.ndarray, y: np.ndarray) -> None:
        """Question positions that are not where the grid is meant for, or that it stretches."""
        known = np.isfinite(x) & np.isfinite(y)
        if not known.any():
            return
        middle = float(np.median(x[known])), float(np.median(y[known]))
        longitude, latitude = map(float, self.angles(*middle))
        around = f"the stations, around ({middle[0]:.10g}, {middle[1]:.10g}),"
        grid = f"{self.name} ({self.crs.name})"
        if abs(middle[0]) <= 360 and abs(middle[1]) <= 90 and self.covers(*middle):
            warn(
                f"{around} are taken as metres on {grid}, but may be degrees. If so, pass units='degrees' "
                "(or --units degrees), or call a table's columns longitude and latitude."
            )
            return
        if max(map(abs, middle)) < _LOCAL or not self.covers(longitude, latitude):
            warn(
                f"{around} lie outside the area of {grid}, or are in a local frame. Check crs, the units, "
                "and that x and y are not swapped."
            )
            return
        ends = self.angles(middle[0] + np.array([1, 0]), middle[1] + np.array([0, 1]))
        metres = self.pyproj.Geod(ellps="WGS84").inv([longitude] * 2, [latitude] * 2, *map(list, ends))[2]
        if (stretch := max((1 / each - 1 for each in metres), key=abs)) and abs(stretch) > _LARGEST_STRETCH:
            warn(
                f"{grid} changes lengths here by {stretch:+.0%}, and velocities and "
                "depths with them. Use a UTM zone or a national grid."
            )


def write_geojson(
    targets: pd.DataFrame,
    path: str | os.PathLike[str],
    crs: Any,
    *,
    northing: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write targets as GeoJSON points in WGS 84 (RFC 7946), with every column as a property.

    Parameters
    ----------
    targets
        A table with ``easting`` and ``northing``, or else ``x`` and ``y``, in metres.
    crs
        The grid that they are on. A survey opened with ``crs=`` has it in ``attrs["crs"]``.
    northing
        The y of a line that runs due east, whose targets have an x alone.

    Examples
    --------
    >>> import json, tempfile
    >>> import pandas as pd
    >>> import daskseis as ds
    >>> targets = pd.DataFrame({"x": [500_000.0], "y": [0.0], "z": [250.0]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ds.write_geojson(targets, f"{folder}/targets.geojson", "EPSG:32632")
    ...     with open(f"{folder}/targets.geojson") as file:
    ...         json.load(file)["features"][0]["geometry"]
    {'type': 'Point', 'coordinates': [9.0, 0.0]}
    """
    overwrite = arguments.flag("overwrite", overwrite)
    if not isinstance(targets, pd.DataFrame):
        raise DaskseisError(f"targets must be a DataFrame, as from detect, not {type(targets).__name__}.")
    if crs is None:
        raise DaskseisError("GeoJSON needs to know the map grid. Open the survey with crs= (or --crs).")
    if {"easting", "northing"} <= set(targets):
        x, y = targets["easting"].to_numpy(float), targets["northing"].to_numpy(float)
    elif "x" in targets and ("y" in targets or northing is not None):
        x = targets["x"].to_numpy(float)
        y = targets["y"].to_numpy(float) if "y" in targets else np.full(x.size, northing)
    else:
        raise DaskseisError(
            f"targets need easting and northing, or x and y, but have {', '.join(map(str, targets))}. For "
            "a line that runs due east, pass its y as northing=."
        )
    projection = Projection(crs)
    projection.check(x, y)
    # Nine decimals of a degree are a tenth of a millimetre, which radar can use.
    places = np.stack(projection.angles(x, y), axis=-1).round(9) + 0.0
    named = targets.reset_index() if any(name is not None for name in targets.index.names) else targets
    rows = json.loads(named.to_json(orient="records", double_precision=15, date_format="iso"))
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": at.tolist()} if np.isfinite(at).all() else None,
            "properties": row,
        }
        for at, row in zip(places, rows, strict=True)
    ]
    content = json.dumps({"type": "FeatureCollection", "features": features}, indent=1).encode()
    with replacing(path, overwrite, len(content)) as partial:
        partial.write_bytes(content)

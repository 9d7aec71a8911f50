"""A list of the reflectors in their image."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.ndimage
import xarray as xr

from daskseis.finding.kernels.dips import SHORTEST

_COLUMNS = ["x_start", "z_start", "x_end", "z_end", "dip", "length", "power"]
_CONTRAST = 8
"""A reflector is listed if its crest has this many times the median power of the image of the bodies."""
_FAINTEST = 0.04
"""Under this share of the power of a brighter one within two wavelengths, a crest is that one's sidelobe."""


def listed(image: xr.DataArray, bodies: xr.DataArray, wavelength: float) -> pd.DataFrame:
    """The crests of a map of reflectors, strongest first, each as the straight line that fits it best.

    ``dip`` is in degrees, positive where z grows with x. In a volume the list is that of the middle y.
    """
    if "y" in image.dims:
        image, bodies = (each.isel(y=each.sizes["y"] // 2) for each in (image, bodies))
    power, places = image.transpose("x", "z").values, np.meshgrid(image["x"], image["z"], indexing="ij")
    cells = wavelength / np.array(
        [np.ptp(each) / (size - 1) for each, size in zip(places, power.shape, strict=True)]
    )
    bright = power > np.maximum(
        _CONTRAST * np.median(bodies.values), _FAINTEST * scipy.ndimage.maximum_filter(power, 4 * cells + 1)
    )
    # A crest is highest across the reflector: down if that is flat, and along x if it is steep.
    reach, smooth = 2 * (cells // 3).astype(int) + 1, scipy.ndimage.gaussian_filter(np.sqrt(power), cells / 8)
    slopes = [
        scipy.ndimage.gaussian_filter(np.gradient(smooth, axis=n) ** 2 * cells[n] ** 2, cells) for n in (0, 1)
    ]
    highest = [smooth == scipy.ndimage.maximum_filter1d(smooth, reach[n], axis=n) for n in (0, 1)]
    crests = bright & np.where(slopes[0] > slopes[1], *highest)
    labels, count = scipy.ndimage.label(scipy.ndimage.maximum_filter(crests, 3), np.ones((3, 3)))
    rows = []
    for number in range(1, count + 1):
        crest = crests & (labels == number)
        points = np.column_stack([each[crest] for each in places])
        centre = np.average(points, axis=0, weights=power[crest])
        direction = np.linalg.svd(
            (points - centre) * np.sqrt(power[crest])[:, np.newaxis], full_matrices=False
        )[2][0]
        direction *= np.copysign(1, direction[0])
        along = (points - centre) @ direction
        if np.ptp(along) >= (SHORTEST - 1) * wavelength:
            ends = centre + np.outer([along.min(), along.max()], direction)
            dip = np.degrees(np.arctan2(direction[1], direction[0]))
            rows.append([*ends.ravel(), dip, np.ptp(along), power[crest].mean()])
    return pd.DataFrame(rows, columns=_COLUMNS, dtype=float).sort_values(
        "power", ascending=False, ignore_index=True
    )


def none() -> pd.DataFrame:
    """The empty list."""
    return pd.DataFrame(columns=_COLUMNS, dtype=float)

"""The velocity of highest power at each point."""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.labels import attributes, step


@step
def best_velocity(scan: xr.DataArray) -> xr.Dataset:
    """Reduce a velocity scan to its highest ``power`` at each point, and the ``velocity`` that gives it.

    It is lazy and never holds the whole scan. A signed scan is ranked by its absolute value. Where a point
    has no power at any velocity, its velocity is NaN.

    Examples
    --------
    >>> import xarray as xr
    >>> import daskseis as ds
    >>> scan = xr.DataArray([[1.0, 5.0], [3.0, 2.0]], coords={"velocity": [4000, 5000], "x": [0, 10]})
    >>> ds.best_velocity(scan).velocity.values
    array([5000., 4000.])
    """
    if not isinstance(scan, xr.DataArray) or "velocity" not in scan.coords:
        raise DaskseisError(
            "best_velocity needs a DataArray with a velocity axis. Sweep a list of velocities."
        )
    scan = scan if "velocity" in scan.dims else scan.expand_dims("velocity")
    scan = scan.transpose("velocity", ...)
    speeds = scan["velocity"].values.astype(np.float64)
    both = blocks.sum_blocks(
        _strongest,
        ("quantity", *scan.dims[1:]),
        scan.variable,
        xr.Variable("velocity", speeds),
        over=["velocity"],
        combine=_stronger,
        name="best_velocity",
        dtype=np.float64,
        sizes={"quantity": 2},
    )
    coords = {name: each.variable for name, each in scan.coords.items() if "velocity" not in each.dims}
    labels = {key: scan.attrs[key] for key in ("long_name", "units") if key in scan.attrs}
    variables = {
        "power": (scan.dims[1:], both[0].astype(np.result_type(scan.dtype, np.float32)), labels),
        "velocity": (scan.dims[1:], both[1], attributes("velocity")),
    }
    attrs = {key: value for key, value in scan.attrs.items() if key not in labels}
    best = xr.Dataset(variables, coords, attrs)
    best.attrs |= {
        "velocities": int(speeds.size),
        "velocity_sweep": [float(speeds.min()), float(speeds.max())],
    }
    best["power"].attrs |= best.attrs  # So that `detect` can be given the power alone.
    return best


def _strongest(block: np.ndarray, speeds: np.ndarray) -> np.ndarray:
    best = np.full((2, *block.shape[1:]), np.nan)
    for power, speed in zip(block, speeds, strict=True):
        best = _stronger(best, np.stack([power, np.where(np.abs(power) > 0, speed, np.nan)]))
    return best


def _stronger(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where((np.abs(second[0]) > np.abs(first[0])) | np.isnan(first[0]), second, first)

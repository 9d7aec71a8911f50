"""Targets in a beam map or velocity scan."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskseis import arguments, blocks
from daskseis.beamforming import noise
from daskseis.beamforming.sidelobes import Spread
from daskseis.errors import DaskseisError, warn
from daskseis.kernels import peaks

_AXES = ("x", "y", "z")
_DYNAMIC_RANGE = 0.02
"""Beam amplitudes below this share of a target's are within the errors of any prediction of its sidelobes."""


def detect(power: xr.DataArray | xr.Dataset, *, threshold: float = 3.0) -> pd.DataFrame:
    """Find the scatterers in a result of `beam_power` or `best_velocity`. This computes, tile by tile.

    A target is a peak that stands out from the noise around it, and that is too strong to be a sidelobe of
    stronger targets or their image at another velocity. A peak on the edge of the grid is not a position, so it
    is left out, with a warning if it outshines every target.

    Parameters
    ----------
    power
        Power or semblance, ``([velocity], x, [y], z)``.
    threshold
        The least significance. At 3, about one scan of pure noise in a thousand reports a target.

    Returns
    -------
    DataFrame
        One row per target, strongest first: the grid point ``x``, ``[y]``, ``z`` (with ``easting`` and
        ``northing`` if the scan has them); ``[velocity]``; ``power``; ``width_x``, ``[width_y]``, ``width_z``,
        the full widths at a quarter of that power; ``sidelobe_ratio``, the highest first sidelobe along the axes
        over that power; and ``significance``, minus log10 of the number of such peaks that noise alone would
        put in the whole scan.
    """
    threshold = arguments.number("threshold", threshold)
    scan, fastest = _as_scan(power)
    found = _candidates(scan, threshold)
    if fastest is not None and len(found):
        cells = {axis: xr.Variable("peak", found[index].astype(int)) for axis, index in zip(_AXES, "ijk", strict=True)}
        found["velocity"] = fastest.isel(cells, missing_dims="ignore").values
    targets = _distinct(found, scan)

    on_edge = targets["on_edge"].to_numpy(bool)
    if len(targets) and on_edge[0]:
        where = ", ".join(f"{axis} = {targets[axis].iloc[0]:g}" for axis in _AXES if scan.sizes[axis] > 1)
        warn(f"the strongest peak ({where}) is on the edge of the grid, so it is not listed. Extend the grid.")
    targets = targets[~on_edge].reset_index(drop=True)
    axes = [axis for axis in _AXES if axis in power.coords]
    mapped = [name for name in ("easting", "northing") if name in scan.coords and scan[name].dims == ("x",)]
    for name in mapped:
        targets[name] = blocks.in_memory(scan[name])[targets["i"].to_numpy(int)]
    velocity = ["velocity"] * (fastest is not None or "velocity" in power.coords)
    widths = [f"width_{axis}" for axis in axes]
    return targets[[*axes, *velocity, "power", *widths, "sidelobe_ratio", "significance", *mapped]]


def _as_scan(power: xr.DataArray | xr.Dataset) -> tuple[xr.DataArray, xr.DataArray | None]:
    """The map with dims (velocity, x, y, z), rising; and its velocity per point, if it is a best-velocity map."""
    if not isinstance(power, xr.DataArray | xr.Dataset) or not {"x", "z"} <= set(power.coords):
        raise DaskseisError("detect needs a result of beam_power or best_velocity, with x and z coordinates.")
    for dim in set(power.dims) - {"velocity", *_AXES}:
        if power.sizes[dim] > 1:
            raise DaskseisError(f"detect takes one map or scan, but there is also a {dim!r} axis. Select one.")
        power = power.squeeze(dim)
    if 0 in power.sizes.values():
        raise DaskseisError(f"the map is empty: {dict(power.sizes)}. Check the selection.")
    for axis in _AXES:
        if axis not in power.dims:
            power = power.expand_dims(axis if axis in power.coords else {axis: [0.0]})
        elif not power.indexes[axis].is_monotonic_increasing:
            power = power.sortby(axis)
    fastest = None
    if isinstance(power, xr.Dataset):
        if not {"power", "velocity"} <= set(power.data_vars):
            raise DaskseisError(f"a Dataset needs 'power' and 'velocity', as from best_velocity, not {list(power)}.")
        # Power and velocity come from one sweep, which would otherwise run once for each.
        power = power.persist() if power.nbytes <= 16 * blocks.block_bytes() else power
        power, fastest = power["power"].assign_attrs(power.attrs), power["velocity"]
    if power.attrs.get("measure") == "amplitude":
        raise DaskseisError("detect needs measure='power' or 'semblance': a signed amplitude peaks at every lobe.")
    if "velocity" not in power.dims:
        known = "velocity" in power.coords and power["velocity"].ndim == 0
        fastest = power["velocity"] if "velocity" in power.coords and not known else fastest
        speed = float(blocks.in_memory(power["velocity"])) if known else np.nan
        power = power.drop_vars("velocity", errors="ignore").expand_dims(velocity=[speed])
    return power.transpose("velocity", *_AXES), fastest


def _candidates(scan: xr.DataArray, threshold: float) -> pd.DataFrame:
    """Every significant peak of every velocity's map, in metres, strongest first."""
    flat = min(scan.shape[1:]) == 1
    side, halo = (512, 96) if flat else (112, 32)
    cells = np.prod([min(size, side + 2 * halo) for size in scan.shape[1:]])
    longest = max(scan.chunksizes.get("velocity", (8,)))
    tables = blocks.scan_tiles(
        _tile_peaks,
        scan,
        dict.fromkeys(_AXES, side) | {"velocity": min(longest, blocks.block_bytes() // (4 * cells))},
        dict.fromkeys(_AXES, halo),
        name="detect",
        model=noise.Model.of(scan),
        threshold=threshold,
    )
    found = pd.DataFrame(np.vstack(tables), columns=[*peaks.FIELDS, "significance", "slice"])
    found["velocity"] = scan["velocity"].values[found["slice"].to_numpy(int)]
    found["sidelobe_ratio"] = np.minimum(found["sidelobe"] / found["power"], 1)
    found["on_edge"] = False
    for axis, name in zip(_AXES, "ijk", strict=True):
        metres, index = scan[axis].values.astype(np.float64), found[name].to_numpy(int)
        found[axis] = metres[index]
        flanks = [
            np.abs(np.interp(index + sign * found[f"{side}_{axis}"], np.arange(metres.size), metres) - metres[index])
            for side, sign in (("before", -1), ("after", 1))
        ]
        # A flank that the grid cuts off is taken to mirror the other.
        width = np.where(np.isnan(sum(flanks)), 2 * np.fmax(*flanks), sum(flanks))
        found[f"width_{axis}"] = width if metres.size > 1 else np.nan
        found["on_edge"] |= (metres.size > 2) & ((index == 0) | (index == metres.size - 1))
    return found.sort_values(["power", "slice", "i", "j", "k"], ascending=[False, *[True] * 4], ignore_index=True)


def _tile_peaks(tile: np.ndarray, start: Any, core: Any, model: noise.Model, threshold: float) -> np.ndarray:
    if (tile < 0).any() or np.isinf(tile).any():
        raise DaskseisError("detect needs a power or semblance, but the map has negative or infinite values.")
    bounds = np.array([(part.start, part.stop) for part in core[1:]])
    tables = []
    for number, power in enumerate(tile, start[0]):
        power = np.nan_to_num(np.array(power, np.float32, order="C"), copy=False)
        table = peaks.find(power, bounds, noise.QUANTILE, model.least_contrast(threshold))
        significance = model.significance(*(table[:, peaks.FIELDS.index(name)] for name in ("power", "noise", "looks")))
        table[:, :3] += start[1:]
        tables.append(np.column_stack([table, significance, np.full(len(table), number)])[significance >= threshold])
    return np.vstack(tables)


def _distinct(found: pd.DataFrame, scan: xr.DataArray) -> pd.DataFrame:
    """Take the strongest peak, strike out all that it and the earlier targets explain, and repeat."""
    points = found[[*_AXES, "velocity"]].to_numpy()
    widths = found[[f"width_{axis}" for axis in _AXES]].to_numpy()
    amplitude = np.sqrt(found["power"].to_numpy())
    spread = Spread.from_text(scan.attrs["spread"]) if "spread" in scan.attrs else None
    spread = spread if np.isfinite(points).all() else None
    explained = np.zeros(len(found))
    left, kept = np.arange(len(found)), []
    while left.size:
        target, left = left[0], left[1:]
        kept.append(target)
        # A faster velocity puts the same echo proportionally deeper.
        gaps = np.abs(points[left, :3] - points[target, :3])
        stretch = np.nan_to_num(points[target, 3] / points[left, 3], nan=1)
        gaps[:, 2] = np.minimum(gaps[:, 2], np.abs(points[left, 2] * stretch - points[target, 2]))
        apart = np.sqrt(np.nansum((gaps / widths[target]) ** 2, axis=1))
        if spread is None:
            leak = np.minimum(1.5 / np.maximum(apart, 1e-9) ** 1.0, 1.5)
        else:
            leak = spread.leak(points[target], widths[target], points[left])
        explained[left] = np.hypot(explained[left], amplitude[target] * np.maximum(leak, _DYNAMIC_RANGE))
        left = left[amplitude[left] > explained[left]]
    return found.iloc[kept]

"""Targets in a beam map or velocity scan."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskseis import arguments
from daskseis.beamforming.bodies import distinct
from daskseis.beamforming.kernels import peaks
from daskseis.beamforming.noise import Noise
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks

_AXES = ("x", "y", "z")
_FEW_LOOKS = 30


def detect(power: xr.DataArray | xr.Dataset, *, threshold: float = 3.0) -> pd.DataFrame:
    """Find the scatterers in a result of `beam_power` or `best_velocity`. This computes, tile by tile.

    A target is a peak that stands out from the noise around it, and that is too strong to be a sidelobe of
    stronger targets or their image at another velocity. A peak on the edge of the grid is not a position, so
    it is left out, with a warning if it outshines every target.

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
        ``northing`` if the scan has them); ``[velocity]``; ``power``; ``width_x``, ``[width_y]``,
        ``width_z``, the full widths at a quarter of that power; ``sidelobe_ratio``, the highest first
        sidelobe along the axes over that power; and ``significance``, minus log10 of the number of such peaks
        that noise alone would put in the whole scan.
    """
    threshold = arguments.number("threshold", threshold)
    scan, fastest = _as_scan(power)
    found = _candidates(scan, threshold)
    if fastest is not None and len(found):
        cells = {
            axis: xr.Variable("peak", found[index].astype(int))
            for axis, index in zip(_AXES, "ijk", strict=True)
        }
        found["velocity"] = fastest.isel(cells, missing_dims="ignore").values
    targets = distinct(found, scan.attrs.get("spread"), threshold)

    if targets.empty and len(found) and found["looks"].iloc[0] < _FEW_LOOKS:
        warn("the grid is only a few beam widths across: too small to tell a target from noise. Extend it.")
    on_edge = targets["on_edge"].to_numpy(bool)
    if len(targets) and on_edge[0]:
        where = ", ".join(f"{axis} = {targets[axis].iloc[0]:g}" for axis in _AXES if scan.sizes[axis] > 1)
        warn(
            f"the strongest peak ({where}) is on the edge of the grid, so it is not listed. Extend the grid."
        )
    targets = targets[~on_edge].reset_index(drop=True)
    axes = [axis for axis in _AXES if axis in power.coords]
    mapped = [name for name in ("easting", "northing") if name in scan.coords and scan[name].dims == ("x",)]
    for name in mapped:
        targets[name] = blocks.in_memory(scan[name])[targets["i"].to_numpy(int)]
    velocity = ["velocity"] * (fastest is not None or "velocity" in power.coords)
    widths = [f"width_{axis}" for axis in axes]
    return targets[[*axes, *velocity, "power", *widths, "sidelobe_ratio", "significance", *mapped]]


def _as_scan(power: xr.DataArray | xr.Dataset) -> tuple[xr.DataArray, xr.DataArray | None]:
    """The map with dims (velocity, x, y, z), rising; and for a best-velocity map, its velocities."""
    if not isinstance(power, xr.DataArray | xr.Dataset) or not {"x", "z"} <= set(power.coords):
        raise DaskseisError("detect needs a result of beam_power or best_velocity, with x and z coordinates.")
    for dim in set(power.dims) - {"velocity", *_AXES}:
        if power.sizes[dim] > 1:
            raise DaskseisError(
                f"detect takes one map or scan, but there is also a {dim!r} axis. Select one."
            )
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
            raise DaskseisError(f"a Dataset needs 'power' and 'velocity', not {list(power)}.")
        # Power and velocity come from one sweep, which would otherwise run once for each.
        power = power.persist() if power.nbytes <= 16 * blocks.block_bytes() else power
        power, fastest = power["power"].assign_attrs(power.attrs), power["velocity"]
    if power.attrs.get("measure") == "amplitude":
        raise DaskseisError(
            "detect needs measure='power' or 'semblance': a signed amplitude peaks at every lobe."
        )
    if "velocity" not in power.dims:
        known = "velocity" in power.coords and power["velocity"].ndim == 0
        fastest = power["velocity"] if "velocity" in power.coords and not known else fastest
        speed = float(blocks.in_memory(power["velocity"])) if known else np.nan
        power = power.drop_vars("velocity", errors="ignore").expand_dims(velocity=[speed])
    return power.transpose("velocity", *_AXES), fastest


def _candidates(scan: xr.DataArray, threshold: float) -> pd.DataFrame:
    """Every peak of every velocity's map that may be significant, in metres, strongest first."""
    flat = min(scan.shape[1:]) == 1
    side, halo = (512, 96) if flat else (112, 32)
    cells = np.prod([min(size, side + 2 * halo) for size in scan.shape[1:]])
    longest: Any = max(scan.chunksizes.get("velocity", (8,)))
    tables = blocks.scan_tiles(
        _tile_peaks,
        scan,
        dict.fromkeys(_AXES, side) | {"velocity": min(longest, blocks.block_bytes() // (4 * cells))},
        dict.fromkeys(_AXES, halo),
        name="detect",
        noise=Noise.of(scan),
        threshold=threshold,
    )
    found = pd.DataFrame(np.vstack(tables), columns=[*peaks.FIELDS, "significance", "beside", "slice"])
    found["velocity"] = scan["velocity"].values[found["slice"].to_numpy(int)]
    found["sidelobe_ratio"] = np.minimum(found["sidelobe"] / found["power"], 1)
    found["trials"] *= scan.size
    found["on_edge"] = False
    for axis, name in zip(_AXES, "ijk", strict=True):
        metres, index = scan[axis].values.astype(np.float64), found[name].to_numpy(int)
        found[axis] = metres[index]
        found[f"width_{axis}"] = _width(metres, index, found[f"before_{axis}"], found[f"after_{axis}"])
        found["on_edge"] |= (metres.size > 2) & ((index == 0) | (index == metres.size - 1))
    return found.sort_values(
        ["power", "slice", "i", "j", "k"], ascending=[False, *[True] * 4], ignore_index=True
    )


def _width(metres: np.ndarray, index: Any, before: Any, after: Any) -> np.ndarray:
    """In metres, from flanks in cells. A flank that the grid cuts off is taken to mirror the other."""
    low, centre, high = (
        np.interp(at, np.arange(metres.size), metres) for at in (index - before, index, index + after)
    )
    width = np.where(np.isnan(high - low), 2 * np.fmax(centre - low, high - centre), high - low)
    return np.where(width > 0, width, np.nan)


def widths_at(scan: xr.DataArray, cell: dict[Any, Any]) -> dict[str, float]:
    """The widths of the peak at an index of a scan in memory."""
    widths = {}
    for axis in (axis for axis in _AXES if axis in cell):
        profile = scan.isel({dim: index for dim, index in cell.items() if dim != axis}).values
        flanks = peaks.flanks(np.array(profile, np.float32), int(cell[axis]))
        widths[f"width_{axis}"] = float(_width(scan[axis].values, cell[axis], *flanks))
    return widths


def _tile_peaks(tile: np.ndarray, start: Any, core: Any, noise: Noise, threshold: float) -> np.ndarray:
    if (tile < 0).any() or np.isinf(tile).any():
        raise DaskseisError("detect needs a power or semblance, but the map has negative or infinite values.")
    bounds = np.array([(part.start, part.stop) for part in core[1:]])
    tables = []
    for number, power in enumerate(tile, start[0]):
        power = np.nan_to_num(np.array(power, np.float32, order="C"), copy=False)
        # The brightest peaks are kept regardless: a target must not lose its place to its own fainter image
        # at another velocity, just because that has quieter surroundings.
        bright = 0.8 * float(power.max())
        table = peaks.find(power, bounds, noise.least_contrast(threshold), bright)
        alone, beside = noise.significance(dict(zip(peaks.FIELDS, table.T, strict=True)))
        table[:, :3] += start[1:]
        tables.append(
            np.column_stack([table, alone, beside, np.full(len(table), number)])[
                (beside >= threshold) | (table[:, 3] >= bright)
            ]
        )
    return np.vstack(tables)

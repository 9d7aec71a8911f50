"""Targets in a beam map or velocity scan."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskseis import arguments
from daskseis.beamforming.acquisition import AcquisitionGeometry
from daskseis.detection import scan_peaks
from daskseis.detection.kernels import peaks
from daskseis.detection.noise import Noise
from daskseis.detection.psf import PointSpreadFunction
from daskseis.detection.scan_peaks import AXES, CELL, POINT, WIDTHS
from daskseis.detection.sidelobes import suppress_sidelobes
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks

_FEW_LOOKS = 30


def detect(power: xr.DataArray | xr.Dataset, *, threshold: float = 3.0) -> pd.DataFrame:
    """Find the scatterers in a result of `beam_power` or `best_velocity`. This computes, tile by tile.

    A target is a compact peak that stands out from the noise around it, once the power that stronger targets
    can put there is taken away. A peak that is drawn out along a reflector is not a target. Nor is one on the
    edge of the grid or above the ground, which gets a warning if it outshines every target.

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
        sidelobe along the axes over that power; ``significance``, minus log10 of the number of such peaks
        that noise alone would put in the whole scan; and the standard errors ``x_error``, ``[y_error]``,
        ``z_error`` and ``velocity_error``. These follow from the noise, the grid's steps and the trade of
        velocity against depth, and not from statics. With one velocity, that velocity is taken as exact and
        its error is NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> spread = {"source_x": [200, 600], "receiver_x": range(0, 800, 10)}
    >>> line = ds.modelling.acquisition(**spread, dt=0.002, duration=0.4)
    >>> survey = ds.modelling.diffractions(line, x=480, z=300, velocity=4500, wavelet=50)
    >>> grid = {"x": np.arange(0, 800, 10), "z": np.arange(0, 600, 10)}
    >>> ds.detect(ds.beam_power(survey, velocity=[4300, 4500, 4700], **grid))[["x", "z", "velocity"]]
           x      z  velocity
    0  480.0  300.0    4500.0
    """
    return public_columns(measure_peaks(power, arguments.number("threshold", threshold)), power)


def measure_peaks(power: xr.DataArray | xr.Dataset, threshold: float, finer: int = 1) -> pd.DataFrame:
    """The targets of `detect` with all their measures. Errors are for a grid that is `finer` times finer."""
    scan, fastest = _as_scan(power)
    grid = [scan[axis].values.astype(np.float64) for axis in AXES]
    known = AcquisitionGeometry.of(scan)
    acquisition = known or AcquisitionGeometry.assumed(*grid)
    found = scan_peaks.measure(scan, fastest, acquisition, threshold)
    # A grid that lies wholly above the stations, as over a tunnel, is meant to.
    ground = known is not None and grid[2][-1] > known.traces[:, [2, 5]].min() + known.origin[2]
    targets = suppress_sidelobes(found, acquisition, Noise.of(scan), threshold, ground)
    if targets.empty and len(found) and found["looks"].iloc[0] < _FEW_LOOKS:
        warn("the grid is only a few beam widths across: too small to tell a target from noise. Extend it.")
    axes = [axis for axis in AXES if axis in power.coords]
    targets = _reject_edge_peaks(targets, scan, axes).reset_index(drop=True)
    for number, mirror in targets["mirror"][targets["mirror"] >= 0].items():
        warn(
            f"the target at {_where(targets.loc[number], axes)} has a mirror image at "
            f"{_where(found.loc[mirror], axes)}, and the stations cannot tell which of the two is the body. "
            "Add a shot off their line, or keep the grid to the side that you know."
        )

    for name in ("easting", "northing"):
        if name in scan.coords and scan[name].dims == ("x",):
            targets[name] = blocks.in_memory(scan[name])[targets["i"].to_numpy(int)]
    return targets.join(_errors(targets, scan, acquisition, finer))


def public_columns(targets: pd.DataFrame, power: xr.DataArray | xr.Dataset) -> pd.DataFrame:
    """The columns of `measure_peaks` that users see."""
    axes = [axis for axis in AXES if axis in power.coords]
    velocity = ["velocity"] * ("velocity" in power.coords or "velocity" in getattr(power, "data_vars", ()))
    mapped = [name for name in ("easting", "northing") if name in targets]
    widths, errors = [f"width_{axis}" for axis in axes], [f"{name}_error" for name in (*axes, "velocity")]
    columns = [*axes, *velocity, "power", *widths, "sidelobe_ratio", "significance", *mapped, *errors]
    return targets[columns].astype(float).reset_index(drop=True)


def _where(peak: pd.Series, axes: list[str]) -> str:
    return ", ".join(f"{axis} = {peak[axis]:g}" for axis in axes)


def _reject_edge_peaks(targets: pd.DataFrame, scan: xr.DataArray, axes: list[str]) -> pd.DataFrame:
    """Those that lie inside the grid, under the ground and clear of the direct wave."""
    cells, shape, direct = targets[CELL].to_numpy(), np.array(scan.shape[1:]), targets["direct"].to_numpy()
    speeds, lobe = scan["velocity"].values, np.fmax.reduce(targets[WIDTHS].to_numpy(float), axis=1)
    inside = [
        np.abs(scan[axis].values[[0, -1]] - targets[[axis]].to_numpy(float)).min(axis=1)
        for axis in AXES
        if scan.sizes[axis] > 2
    ]
    # Out of focus and cut off, a peak may as well be the end of a reflector that lies beyond the grid.
    cut = np.isin(targets["velocity"], [speeds.min(), speeds.max()]) & (speeds.size > 2)
    cut &= np.min(inside, axis=0, initial=np.inf) < lobe / 2
    faults = {
        "is on the edge of the grid, so it is not listed. Extend the grid.": (
            ((cells == 0) | (cells == shape - 1)) & (shape > 2)
        ).any(axis=1)
        | cut,
        "is above the ground, so it is not listed. If it can be there, keep the grid above the stations.": (
            targets["in_air"].to_numpy(bool)
        ),
        "follows the direct wave, so it is not listed. Mute more.": direct > (np.arange(len(targets)) == 0),
    }
    if len(targets):
        doubts = [text for text, rows in faults.items() if rows[0]]
        doubts += ["lies so close under a shot that it may be what is left of its direct wave."] * int(
            direct[0]
        )
        if doubts:
            warn(f"the strongest peak ({_where(targets.iloc[0], axes)}) {doubts[0]}")
    return targets[~np.any(list(faults.values()), axis=0)]


def _errors(
    targets: pd.DataFrame, scan: xr.DataArray, acquisition: AcquisitionGeometry, finer: int
) -> pd.DataFrame:
    """Standard errors. They are infinite for velocity and depth where a target is at an end of the sweep."""
    speeds, speed = np.sort(scan["velocity"].values), targets["velocity"].to_numpy()
    if "velocity_sweep" in scan.attrs:
        slowest, fastest = scan.attrs["velocity_sweep"]
        speeds = np.linspace(slowest, fastest, scan.attrs["velocities"])
    steps = np.zeros((len(targets), 4))
    for number, (axis, cell) in enumerate(zip(AXES, CELL, strict=True)):
        steps[:, number] = scan_peaks.local_steps(scan[axis].values, targets[cell].to_numpy(int))
    if speeds.size > 1:
        steps[:, -1] = np.interp(speed, speeds, np.gradient(speeds)) / speed
    widths = targets[WIDTHS].fillna({f"width_{axis}": np.ptp(scan[axis].values) for axis in AXES}).to_numpy()
    psf = PointSpreadFunction.fitted(
        acquisition, targets[POINT].to_numpy(), widths, np.flatnonzero(np.array(scan.shape[1:]) > 1)
    )
    contrast = (targets["power"] / targets["noise"]).to_numpy(float) * scan.attrs.get("beams_averaged", 1)
    errors = pd.DataFrame(
        psf.errors(contrast, steps / finer, np.inf if speeds.size > 1 else 0),
        columns=[f"{name}_error" for name in POINT],
    )
    errors["velocity_error"] *= speed
    at_end = np.isclose(speed[:, np.newaxis], speeds[[0, -1]], rtol=1e-6, atol=0).any(axis=1) & (
        speeds.size > 1
    )
    if at_end.any():
        errors.loc[at_end, ["z_error", "velocity_error"]] = np.inf
        warn(
            f"{at_end.sum()} of {at_end.size} targets peak at an end of the velocity range, {speeds[0]:g} to "
            f"{speeds[-1]:g} m/s, so they are not in focus and their depths are unknown. Widen the range."
        )
    return errors


def _as_scan(power: xr.DataArray | xr.Dataset) -> tuple[xr.DataArray, xr.DataArray | None]:
    """The map with dims (velocity, x, y, z), rising; and for a best-velocity map, its velocities."""
    if not isinstance(power, xr.DataArray | xr.Dataset) or not {"x", "z"} <= set(power.coords):
        raise DaskseisError("detect needs a result of beam_power or best_velocity, with x and z coordinates.")
    for dim in set(power.dims) - {"velocity", *AXES}:
        if power.sizes[dim] > 1:
            raise DaskseisError(
                f"detect takes one map or scan, but there is also a {dim!r} axis. Select one."
            )
        power = power.squeeze(dim)
    if 0 in power.sizes.values():
        raise DaskseisError(f"the map is empty: {dict(power.sizes)}. Check the selection.")
    for axis in AXES:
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
    return power.transpose("velocity", *AXES), fastest


def widths_at(scan: xr.DataArray, cell: dict[Any, Any]) -> dict[str, float]:
    """The widths of the peak at an index of a scan in memory."""
    widths = {}
    for axis in (axis for axis in AXES if axis in cell):
        profile = scan.isel({dim: index for dim, index in cell.items() if dim != axis}).values
        sides = peaks.flanks(np.array(profile).reshape(-1, 1, 1), np.array([[cell[axis], 0, 0]]))[0, 0]
        widths[f"width_{axis}"] = float(scan_peaks.in_metres(scan[axis].values, cell[axis], *sides))
    return widths

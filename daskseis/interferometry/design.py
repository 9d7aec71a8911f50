"""Planning a walkaway survey for virtual sources, with straight rays."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.errors import DaskseisError
from daskseis.labels import step


@step
def stationary_phase(
    receiver_z: ArrayLike,
    *,
    reflector: tuple[float, float],
    dip: float = 90,
    source_x: ArrayLike | None = None,
    bin_size: float | None = None,
    surface_z: float = 0,
) -> xr.Dataset:
    """Find which surface shot serves each pair of borehole receivers, and where that pair sees a reflector.

    The hole is vertical at x = 0, the surface is level, and the host is uniform. The reflection from a
    virtual source A to a receiver B survives the sum over shots only if there is a shot on that same ray,
    continued backwards from A (Foley 2017). That is the line from B's mirror image through A. For a vertical
    reflector at distance D, a shot at distance s on the other side serves the depths z and z (1 + 2 D / s).

    Parameters
    ----------
    receiver_z
        z of the receivers, in metres.
    reflector
        Any point (x, z) on the plane reflector.
    dip
        Degrees from the horizontal. Between 0 and 90 it deepens towards +x; between 90 and 180, or if
        negative, towards -x.
    source_x
        Positions of the shots, or just the two ends of the line. The default is a line without end.
    bin_size
        Height of the bins for ``fold``. The default is half the receiver spacing.
    surface_z
        z of the ground: minus its elevation. At the default of 0, z is depth.

    Returns
    -------
    xarray.Dataset
        Against the depths (virtual_source_z, receiver_z): ``source_x`` of the stationary shot and
        ``reflection_x``, ``reflection_z``, all NaN where no surface shot can serve; and ``served``, where
        the shot is within the line. Against ``z``: ``fold``, the served pairs that reflect at that depth.

    Examples
    --------
    >>> import daskseis as ds
    >>> rays = ds.stationary_phase(range(100, 1801, 100), reflector=(300, 0), source_x=(-1500, 0))
    >>> round(rays.source_x.sel(virtual_source_z=1000, receiver_z=1500).item())
    -1200
    >>> rays.virtual_source_z.where(rays.served).max().item()
    1200.0
    """
    depths = np.sort(arguments.axis("receiver_z", receiver_z))
    if depths.size < 2 or depths[0] < (surface_z := arguments.number("surface_z", surface_z)):
        raise DaskseisError(
            "receiver_z must hold two or more depths, in metres below the surface. Where the ground is not "
            "at z = 0, give surface_z."
        )
    point, dip = arguments.numbers("reflector", reflector), arguments.number("dip", dip)
    if point.shape != (2,):
        raise DaskseisError(f"reflector must be a point (x, z) on it, such as (300, 0), not {reflector!r}.")
    if not -90 <= dip <= 180:
        raise DaskseisError(f"dip must be from -90 to 180 degrees, not {dip:g}.")
    normal = np.round([np.sin(np.radians(dip)), -np.cos(np.radians(dip))], 15)
    height = (depths - point[1]) * normal[1] - point[0] * normal[0]
    if not height.any():
        raise DaskseisError(
            "the reflector runs along the hole. Give a point away from x = 0, or another dip."
        )

    a, b, height_a, height_b = depths[:, np.newaxis], depths, height[:, np.newaxis], height
    across, down = -2 * height_b * normal[0], b - 2 * height_b * normal[1] - a
    rounding = 1e-9 * (depths[-1] - surface_z)
    possible = (height_a * height_b > 0) & (down > rounding)
    shot = (surface_z - a) * across / np.where(possible, down, np.nan) + 0.0
    share = height_a / np.where(possible, height_a + height_b, np.nan)
    x, z = share * across, a + share * down
    served = possible
    if source_x is not None:
        ends = arguments.numbers("source_x", source_x)
        if ends.size < 2:
            raise DaskseisError("source_x must hold the shots, or both ends of the line, such as (-1500, 0).")
        served = (shot >= ends.min() - rounding) & (shot <= ends.max() + rounding)

    size = np.median(np.diff(depths)) / 2 if bin_size is None else arguments.positive("bin_size", bin_size)
    bins = np.floor((np.r_[z[served], depths[[0, -1]]] - depths[0]) / size + 0.5).astype(int)
    fold = np.bincount(bins[:-2] - bins.min(), minlength=np.ptp(bins) + 1)
    pair = ("virtual_source_z", "receiver_z")

    def metres(long_name: str) -> dict[str, str]:
        return {"long_name": long_name, "units": "m"}

    return xr.Dataset(
        {
            "source_x": (pair, shot, metres("x of the stationary shot")),
            "reflection_x": (pair, x, metres("x of the reflection point")),
            "reflection_z": (pair, z, metres("depth of the reflection point")),
            "served": (pair, served, {"long_name": "the line holds the stationary shot", "units": "1"}),
            "fold": ("z", fold, {"long_name": "fold", "units": "1"}),
        },
        {
            pair[0]: (pair[0], depths, metres("depth of the virtual source")),
            pair[1]: (pair[1], depths, metres("depth of the receiver")),
            "z": depths[0] + size * (bins.min() + np.arange(fold.size)),
        },
    )


@step
def source_line_needed(
    depth: ArrayLike,
    *,
    receiver_z: ArrayLike,
    reflector: tuple[float, float],
    dip: float = 90,
    surface_z: float = 0,
) -> xr.DataArray:
    """How far from the hole the shots must reach to see a reflector down to `depth`.

    It is the distance of the nearest stationary shot among the pairs that reflect at `depth` or below, and
    NaN where none does. The ``side`` coordinate is the sign of that shot's x. This gives a fold of one: go
    further for more, and to allow for the end-shot taper. The other arguments are as in `stationary_phase`.

    Examples
    --------
    >>> import daskseis as ds
    >>> needed = ds.source_line_needed([1200, 1500], receiver_z=range(100, 1801, 100), reflector=(300, 0))
    >>> needed.values.round(), needed.side.values
    (array([ 300., 1200.]), array([-1, -1]))
    """
    targets = arguments.axis("depth", depth)
    rays = stationary_phase(receiver_z, reflector=reflector, dip=dip, surface_z=surface_z)
    shot, reached = (rays[name].values[rays["served"].values] for name in ("source_x", "reflection_z"))
    nearest = np.argsort(np.abs(shot), kind="stable")
    first = np.searchsorted(np.maximum.accumulate(reached[nearest]), targets - 1e-9 * np.abs(targets))
    x = np.r_[shot[nearest], np.nan][first]
    side = ("z", np.sign(np.nan_to_num(x)).astype(int), {"long_name": "side of the hole", "units": "1"})
    attrs = {"long_name": "source line needed", "units": "m"}
    result = xr.DataArray(np.abs(x), {"z": targets, "side": side}, "z", "source_line", attrs)
    return result if np.ndim(depth) else result.squeeze("z")

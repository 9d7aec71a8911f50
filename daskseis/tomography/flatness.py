"""A number for how well a velocity model flattens image gathers."""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.labels import step

# Offset over depth, at which the wavelet is stretched by a quarter.
_WIDEST = 1.5


@step
def gather_flatness(gathers: xr.DataArray, *, surface: float | None = None) -> xr.DataArray:
    r"""The semblance across offset of each image gather: 1 if its events are flat, and less as they curve.

    At each depth, with $a$ the $n$ samples that are not muted and whose offset is at most 1.5 times the depth
    (wider ones are stretched, whatever the velocity):

    $$S = \frac{\left(\sum a\right)^2}{n \sum a^2}.$$

    These are averaged over depth with the RMS amplitude as weight, so that weak deep events count too. Noise,
    stretch and changes of amplitude with offset keep it below 1: compare models on the same data.

    Parameters
    ----------
    gathers
        (offset, x, z), from `migrate_depth` with ``offset=``.
    surface
        The z from which depth is counted; by default that of the highest station, as `migrate_depth` records
        it. For gathers that do not say, it is 0, or the top of the image if that is higher.

    Returns
    -------
    xarray.DataArray
        (x); NaN where no depth has two offsets. Take ``.mean()`` for one number.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import daskseis as ds
    >>> flat = xr.DataArray([[0, 1.0], [0, 1]], coords={"offset": [100, 300], "z": [500, 510]})
    >>> ds.gather_flatness(flat).item(), ds.gather_flatness(flat.copy(data=np.eye(2) + 1e-9)).item()
    (1.0, 0.5)
    """
    if not isinstance(gathers, xr.DataArray) or "z" not in gathers.dims or gathers.sizes.get("offset", 0) < 2:
        found = dict(gathers.sizes) if isinstance(gathers, xr.DataArray) else type(gathers).__name__
        raise DaskseisError(
            f"flatness needs image gathers (offset, x, z) with two offsets or more, not {found}. "
            "Pass offset= to migrate_depth."
        )
    gathers = gathers.transpose("offset", ..., "z")
    dims = gathers.dims[1:-1]
    coords = {name: c for name, c in gathers.coords.variables.items() if set(c.dims) <= set(dims)}
    if surface is None:
        surface = gathers.attrs.get("surface", min(0, float(gathers["z"].min())))
    top = arguments.number("surface", surface)
    narrow = abs(gathers["offset"].variable.to_base_variable()) <= _WIDEST * (gathers["z"].variable - top)
    data = blocks.map_blocks(_flatness, dims, gathers.variable.where(narrow, 0), name="gather_flatness")
    return xr.DataArray(data, coords, dims, "flatness", {"long_name": "flatness", "units": "1"})


def _flatness(block: np.ndarray) -> np.ndarray:
    samples = np.nan_to_num(block.astype(np.float64))
    count = np.count_nonzero(samples, axis=0)
    power = (samples**2).sum(axis=0) * count
    weight = np.where(count > 1, np.sqrt(power), 0)
    semblance = samples.sum(axis=0) ** 2 / np.where(power > 0, power, 1)
    total = weight.sum(axis=-1)
    return np.asarray((weight * semblance).sum(axis=-1) / np.where(total > 0, total, np.nan), np.float32)

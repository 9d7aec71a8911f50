"""How much noise is left in groups."""

from __future__ import annotations

import numpy as np
import scipy.fft
import xarray as xr

from daskseis import arguments
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.grouping.windows import find_spread
from daskseis.labels import step
from daskseis.survey import sampling, standard, usable

# An interval must exceed the spacing by more than surveying errors do, to leave a band that aliases.
_COARSER = 1.1


@step
def group_errors(
    groups: xr.DataArray, reference: xr.DataArray | None = None, *, interval: float | None = None
) -> xr.Dataset:
    """The error measures of Panea (2007) for each shot, to be compared between methods.

    Parameters
    ----------
    groups
        The result of `group_form`. For ``e_fk`` it must hold every window, so form it with no `interval`.
    reference
        The same groups formed on signal alone, matched by label. It gives ``e_tx``, the mean absolute
        difference from them.
    interval
        The intended group interval in metres. It gives ``e_fk``, the mean f-k amplitude between the Nyquist
        wavenumbers of that interval and of the sensors, under a Hann taper along each line. That is what
        resampling would alias, and it needs no reference.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> quiet = ds.from_arrays(np.zeros((8, 50)), dt=0.004, source_x=0, receiver_x=5.0 * np.arange(8))
    >>> ds.group_errors(quiet + 0.5, quiet).e_tx.values.tolist()
    [0.5]
    """
    if reference is None and interval is None:
        raise DaskseisError("group_errors needs a reference (for e_tx), an interval (for e_fk), or both.")
    formed = standard(groups)
    units = formed.attrs.get("units", "1")
    variables = {}
    if reference is not None:
        wanted = _by_label(standard(reference), formed)
        if wanted.shape != formed.shape or not np.allclose(sampling(wanted), sampling(formed), atol=0):
            raise DaskseisError(
                f"reference must have the groups' shape {formed.shape} and times, but has shape "
                f"{wanted.shape}, from {sampling(wanted)[0]:g} s. Form both with the same arguments."
            )
        inputs = formed, wanted, formed["live"].variable & wanted["live"].variable
        e_tx = blocks.map_blocks(_e_tx, ("shot",), *inputs, name="e_tx", dtype=np.float64)
        variables["e_tx"] = ("shot", e_tx, {"long_name": "mean absolute error", "units": units})
    if interval is not None:
        interval, spread = arguments.positive("interval", interval), find_spread(formed)
        spacing = spread.spacing[1]
        if not (interval > _COARSER * spacing > 0 and spread.grid.shape[1] >= 4):
            raise DaskseisError(
                f"e_fk needs four or more groups closer than interval={interval:g} m, but there are "
                f"{spread.grid.shape[1]}, {spacing:.4g} m apart. Form the groups with no interval."
            )
        grid = xr.Variable(("line", "station"), spread.grid)
        e_fk = blocks.map_blocks(
            _e_fk, ("shot",), formed, formed["live"], grid, name="e_fk", dtype=np.float64,
            nyquist=0.5 * spacing / interval,
        )  # fmt: skip
        variables["e_fk"] = ("shot", e_fk, {"long_name": "mean aliased f-k amplitude", "units": units})
    coords = {name: c for name, c in formed.coords.variables.items() if c.dims == ("shot",)}
    result = xr.Dataset(variables, coords)
    return result if "shot" in groups.dims else result.squeeze("shot")


def _by_label(reference: xr.DataArray, formed: xr.DataArray) -> xr.DataArray:
    for dim in ("shot", "receiver"):
        wanted, held = formed.indexes[dim], reference.indexes[dim]
        if wanted.equals(held) or wanted.size == held.size == 1:
            continue
        if held.is_unique and wanted.isin(held).all() and (dim == "shot" or wanted.size == held.size):
            reference = reference.sel({dim: wanted})
        elif wanted.size == held.size:
            raise DaskseisError(f"reference has other {dim} numbers than the groups. Form both alike.")
    return reference


def _e_tx(formed: np.ndarray, wanted: np.ndarray, flags: np.ndarray) -> np.ndarray:
    difference, live = usable(formed - wanted, flags)
    total = np.abs(difference).mean(axis=-1, dtype=np.float64).sum(axis=-1)
    return total / np.where(live.any(axis=-1), live.sum(axis=-1), np.nan)


def _e_fk(block: np.ndarray, flags: np.ndarray, grid: np.ndarray, nyquist: float) -> np.ndarray:
    stations = grid.shape[1]
    taper = np.hanning(stations + 2)[1:-1, np.newaxis]
    beyond = np.abs(scipy.fft.fftfreq(stations)) > nyquist
    beyond[stations // 2] = True
    means = [
        np.abs(scipy.fft.rfft2(shot[grid] * taper)[:, beyond]).mean() for shot in usable(block, flags)[0]
    ]
    return np.array(means) / (taper.sum() * block.shape[-1])

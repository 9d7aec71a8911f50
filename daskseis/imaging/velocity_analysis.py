"""Semblance scans of midpoint gathers."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, masks
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks, sorting
from daskseis.imaging.gathers import GATHER_DIMS, as_given, section_coords, standard_gathers
from daskseis.imaging.kernels import velocity_scan
from daskseis.imaging.stacking import stretch_limit
from daskseis.labels import step
from daskseis.survey import sampling, usable

SCAN_DIMS = ("cmp", "velocity", "time")
WINDOW_SAMPLES = 11


@step
def semblance(
    gathers: xr.DataArray,
    *,
    velocity: ArrayLike,
    window: float | None = None,
    stretch_mute: float | None = 0.5,
    cmp: ArrayLike | None = None,
    supergather: int = 1,
    window_length: float | None = None,
) -> xr.DataArray:
    r"""How alike the traces of each gather are along the hyperbola of each trial velocity, from 0 to 1.

    With samples $a$ on $t^2 = t_0^2 + x^2 / v^2$ at offset $x$, of which $N$ are live, recorded and not
    stretch-muted (Neidell and Taner, 1971):

    $$S = \frac{\sum_\text{window} \left(\sum a\right)^2}{\sum_\text{window} N \sum a^2}.$$

    Two guards keep false peaks down. A mute never takes N below four, and a window with under a hundredth of
    the energy around it fades towards zero.

    Parameters
    ----------
    velocity
        Trial RMS velocities in m/s.
    window_length, window
        Two names for the length in seconds; about one period is best. Unset, it is 11 samples.
    stretch_mute
        As in `nmo`.
    cmp
        Scan only the bins nearest to these midpoints.
    supergather
        Pool this odd number of neighbouring bins, against noise or low fold.

    Returns
    -------
    xarray.DataArray
        (cmp, velocity, time). ``fold`` counts the traces behind each panel.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> x, t = np.arange(0, 400, 25), np.arange(250) * 0.004
    >>> traces = np.exp(-(((t - np.hypot(0.6, 2 * x / 2000)[:, None]) / 0.01) ** 2))
    >>> survey = ds.from_arrays(traces, dt=0.004, source_x=-x, receiver_x=x)
    >>> scan = ds.semblance(ds.cmp_gathers(survey, bin_size=10), velocity=range(1500, 3000, 50))
    >>> scan.sel(time=0.6, method="nearest").idxmax("velocity").item()
    2000.0
    """
    original, gathers = gathers, masks.settled(standard_gathers(gathers, "semblance"))
    velocities = arguments.axis("velocity", velocity, above_zero=True)
    arguments.velocities("velocity", velocities, gathers)
    window = arguments.either(("window", window), ("window_length", window_length))
    t0, dt = sampling(gathers)
    count = gathers.sizes["time"]
    half = (
        WINDOW_SAMPLES // 2 if window is None else int(arguments.positive("window", window) / dt / 2 + 1e-6)
    )
    if window is not None and 2 * half >= count:
        raise DaskseisError(f"window is {window:g} s, but the record only {count * dt:g} s. Give seconds.")
    pooled = arguments.whole("supergather", supergather, odd=True)
    longest = blocks.block_bytes() / (4 * count * max(velocities.size, pooled * gathers.sizes["trace"]))
    if cmp is not None or pooled > 1:
        gathers = _pooled(gathers, cmp, pooled, longest)
    live = gathers["live"].values
    cuts = gathers.variable.chunksizes.get("cmp", live.shape[:1])
    data = blocks.map_blocks(
        _semblance,
        SCAN_DIMS,
        gathers,
        gathers["live"].variable,
        gathers["offset"].variable,
        xr.Variable("velocity", velocities),
        name="semblance",
        whole=["time"],
        chunks={"cmp": tuple(part for cut in cuts for part in blocks.even_chunks(cut, longest))},
        t0=t0,
        dt=dt,
        half=half,
        stretch=stretch_limit(stretch_mute),
    )
    fold = ("cmp", live.sum(axis=1), {"long_name": "fold", "units": "1"})
    coords = {**section_coords(gathers), "velocity": velocities, "fold": fold}
    attrs = {
        "long_name": "semblance",
        "units": "1",
        "window": (2 * half + 1) * dt,
        "max_offset": float(np.abs(gathers["offset"].values[live]).max(initial=0)),
        "record_end": t0 + (count - 1) * dt,
        **({} if stretch_mute is None else {"stretch_mute": float(stretch_mute)}),
    }
    return as_given(xr.DataArray(data, coords, SCAN_DIMS, "semblance", attrs), original)


def _semblance(block: np.ndarray, live: np.ndarray, *inputs: np.ndarray, **options: Any) -> np.ndarray:
    return velocity_scan.semblance(*usable(block, live), *inputs, **options)


def _pooled(gathers: xr.DataArray, cmp: ArrayLike | None, pooled: int, longest: float) -> xr.DataArray:
    """The gathers nearest to `cmp`, each with the traces of its neighbours."""
    places = gathers["cmp"].values
    order = np.argsort(places, kind="stable")
    ranks = np.argsort(order)
    if cmp is not None:
        wanted, slack = arguments.axis("cmp", cmp), np.diff(places[order]).max(initial=0)
        if (outside := (wanted < places.min() - slack) | (wanted > places.max() + slack)).any():
            raise DaskseisError(
                f"cmp holds {wanted[outside][0]:g} m, but the gathers run from {places.min():g} to "
                f"{places.max():g} m."
            )
        ranks = np.unique(np.rint(np.interp(wanted, places[order], np.arange(places.size))).astype(int))
    live = gathers["live"].values
    numbers = np.where(live, np.arange(live.size).reshape(live.shape), -1)[order]
    numbers = np.pad(numbers, ((pooled // 2,) * 2, (0, 0)), constant_values=-1)
    index = numbers[ranks[:, np.newaxis] + np.arange(pooled)].reshape(ranks.size, -1)
    data = sorting.take_traces(
        gathers.data, index, blocks.even_chunks(ranks.size, longest), name="supergather"
    )
    coords = {
        **{k: c.isel(cmp=order[ranks], missing_dims="ignore") for k, c in section_coords(gathers).items()},
        "live": (GATHER_DIMS[:2], index >= 0),
        "offset": (GATHER_DIMS[:2], gathers["offset"].values.ravel()[index]),
    }
    return xr.DataArray(data, coords, GATHER_DIMS)

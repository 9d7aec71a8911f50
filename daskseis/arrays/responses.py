"""The response of an array to plane waves."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.spatial
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.arrays.layouts import elements
from daskseis.errors import DaskseisError
from daskseis.labels import step

_LARGEST_GRID = 30_000_000


def check_grid(across: float, down: float) -> None:
    """Refuse a grid of wavenumbers that would fill the memory."""
    if float(across) * float(down) > _LARGEST_GRID:
        raise DaskseisError(
            f"a grid of {across:g} x {down:g} wavenumbers is too large. Ask for fewer, or for a lower "
            "max_wavenumber; they are in cycles per metre."
        )


def on_grid(points: np.ndarray, weights: np.ndarray, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
    """The complex response (kx, ky). The exponential factorises, which makes the sum a matrix product."""
    check_grid(kx.size, ky.size)
    total = np.zeros((kx.size, ky.size), np.complex128)
    run = max(2**21 // (kx.size + ky.size), 1)
    for at in range(0, len(points), run):
        x, y = points[at : at + run].T
        across = np.exp(-2j * np.pi * np.outer(y, ky)) * weights[at : at + run, np.newaxis]
        total += np.exp(-2j * np.pi * np.outer(kx, x)) @ across
    return total


def typical_spacing(points: np.ndarray) -> float:
    """The median distance from a receiver to its nearest neighbour."""
    grain = 1e-7 * np.ptp(points, axis=0).max() or 1.0
    distinct = points[np.unique(np.round((points - points[0]) / grain), axis=0, return_index=True)[1]]
    if len(distinct) < 2:
        raise DaskseisError("an array needs receivers at two or more different places.")
    return float(np.median(scipy.spatial.KDTree(distinct).query(distinct, 2)[0][:, 1]))


def common_nyquist(layouts: Iterable[Any], max_wavenumber: float | None) -> float:
    """`max_wavenumber` if it is given, or else the Nyquist wavenumber of the most closely spaced layout."""
    if max_wavenumber is not None:
        return arguments.positive("max_wavenumber", max_wavenumber)
    return 0.5 / min(typical_spacing(elements(each)[0]) for each in layouts)


@step
def response(
    receivers: Any,
    kx: ArrayLike | None = None,
    ky: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    position_error: float = 0,
    gain_error: float = 0,
    draws: int = 1,
    seed: int = 0,
) -> xr.Dataset:
    r"""The array's response to plane waves, over wavenumber in cycles per metre.

    For receivers at $\mathbf{x}_n$ with weights $w_n$,

    $$
    A(\mathbf{k}) = \frac{\sum_n w_n \exp(-2 \pi i \, \mathbf{k} \cdot \mathbf{x}_n)}{\sum_n w_n}
    $$

    Parameters
    ----------
    receivers
        A name from `LAYOUTS`; a table with columns x, y and perhaps weight; a list of x or of (x, y), in
        metres; or one shot of a survey.
    kx, ky
        Wavenumbers: frequency over apparent velocity. With only `kx`, the result is the cut at ky = 0. With
        neither, they reach the Nyquist wavenumber of the typical spacing (twice that for a line along x).
    weights
        One for each receiver.
    position_error, gain_error
        Deviations of Gaussian errors: in metres along each axis, and as a share of the gain.
    draws, seed
        The number of sets of errors to average over, and the seed that fixes them.

    Returns
    -------
    ``power`` (the mean of $|A|^2$), ``amplitude`` (its root) and ``phase`` (of the mean of A, in degrees, at
    the mean position of the receivers), over (kx, [ky]).

    Examples
    --------
    Twelve sensors 5 m apart have their first notch at 1 / 60 cycles per metre.

    >>> import numpy as np
    >>> import daskseis as ds
    >>> ds.arrays.response(5.0 * np.arange(12), [0, 1 / 120, 1 / 60]).amplitude.values.round(3).tolist()
    [1.0, 0.638, 0.0]
    """
    points, shares = elements(receivers, weights)
    flat = not np.ptp(points[:, 1])
    points = points - points.mean(axis=0)
    if kx is None and ky is None:
        limit = (1 if flat else 0.5) / typical_spacing(points)
        half = int(np.clip(8 * limit * np.ptp(points, axis=0).max(), 100, 4000 if flat else 500))
        kx = np.arange(-half, half + 1) * (limit / half)
        ky = None if flat else kx
    axes = {name: arguments.axis(name, k) for name, k in (("kx", kx), ("ky", ky)) if k is not None}
    shift = arguments.not_negative("position_error", position_error)
    gain = arguments.not_negative("gain_error", gain_error)
    random, draws = np.random.default_rng(arguments.whole("seed", seed, 0)), arguments.whole("draws", draws)
    mean, power = np.zeros(()), np.zeros(())
    for _ in range(draws):
        moved = points + shift * random.normal(size=points.shape)
        gains = shares * (1 + gain * random.normal(size=shares.shape))
        drawn = on_grid(moved, gains, axes.get("kx", np.zeros(1)), axes.get("ky", np.zeros(1)))
        mean, power = mean + drawn / draws, power + np.abs(drawn) ** 2 / draws
    # A symmetric array's response is real; without this its phase would flicker between -180 and 180.
    phase = np.degrees(np.arctan2(np.where(np.abs(mean.imag) < 1e-12, 0, mean.imag), mean.real))
    shape = [k.size for k in axes.values()]
    found = {"power": (power, "1"), "amplitude": (np.sqrt(power), "1"), "phase": (phase, "degrees")}
    return xr.Dataset(
        {
            name: (tuple(axes), values.reshape(shape), {"long_name": f"response {name}", "units": units})
            for name, (values, units) in found.items()
        },
        {name: (name, k, {"long_name": f"wavenumber {name}", "units": "1/m"}) for name, k in axes.items()},
    )

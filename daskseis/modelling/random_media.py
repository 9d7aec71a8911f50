"""Random heterogeneity with a von Karman correlation."""

from __future__ import annotations

import math

import numpy as np
import scipy.fft
import scipy.special
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.errors import DaskseisError
from daskseis.labels import step
from daskseis.modelling import draws, models, resources

_FEWEST_LENGTHS, _ROUNDS = 5, 8
# The colour is adjusted until each length is right to this share, but stretched by no more than this factor.
_TOLERANCE, _MOST_STRETCH = 0.02, 2.5


@step
def add_von_karman[M: (xr.DataArray, xr.Dataset)](
    model: M,
    *,
    deviation: float,
    correlation_length: ArrayLike,
    two_valued: bool = False,
    hurst: float = 0.5,
    seed: int = 0,
) -> M:
    r"""Add a random field to the velocity. Shear velocity keeps its ratio to it, and density stays.

    The field's correlation at a lag of $r$ correlation lengths is $2^{1 - H} r^H K_H(r) / \Gamma(H)$ (Goff
    and Jordan 1988). For the default Hurst number $H$ that is $e^{-r}$.

    Parameters
    ----------
    deviation
        The field's standard deviation in m/s. Its mean is zero.
    correlation_length
        In metres: one value, or one for each of x, [y] and z. Along an axis five or more lengths long, the
        draw itself is made to have it, as it has the deviation.
    two_valued
        Make patches of plus and minus `deviation` in equal shares, in place of a Gaussian field. Their faces
        have the reflection coefficient ``deviation / velocity``. The correlation is still the one above.
    hurst
        From near 0 (rough) to 1 (smooth). A two-valued field has sharp faces, so at most 0.5.
    seed
        Chooses the draw, which also depends on the grid.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> host = ds.modelling.uniform(6000, x=range(0, 2000, 10), z=range(0, 2000, 10))
    >>> rock = ds.modelling.add_von_karman(host, deviation=200, correlation_length=60, two_valued=True)
    >>> np.unique(rock)
    array([5800., 6200.], dtype=float32)
    """
    grid, variables = models.unpack(model)
    deviation = arguments.not_negative("deviation", deviation)
    lengths = arguments.numbers("correlation_length", correlation_length).ravel()
    if lengths.size not in (1, len(grid)) or lengths.min() <= 0:
        raise DaskseisError(
            f"correlation_length must be above zero: one value, or one for each of {', '.join(grid)}; "
            f"not {lengths.tolist()}."
        )
    if (hurst := arguments.positive("hurst", hurst)) > (most := 0.5 if two_valued else 1):
        raise DaskseisError(f"hurst must be at most {most:g} for this kind of field, not {hurst:g}.")
    cells = lengths / [nodes[1] - nodes[0] for nodes in grid.values()]
    field = _field(variables["velocity"].shape, cells, hurst, two_valued, draws.generator(seed, "medium"))
    values = {name: variable.values for name, variable in variables.items()}
    velocity = values["velocity"] + deviation * field
    if velocity.min() <= 0:
        raise DaskseisError(
            f"deviation {deviation:g} takes the velocity to {velocity.min():.0f} m/s. Lower it."
        )
    if "shear_velocity" in values:
        values["shear_velocity"] = values["shear_velocity"] * velocity / values["velocity"]
    return models.pack(grid, values | {"velocity": velocity})


def _field(
    shape: tuple[int, ...], cells: np.ndarray, hurst: float, two_valued: bool, random: np.random.Generator
) -> np.ndarray:
    """A field of unit deviation, whose correlation lengths are `cells`.

    It is white noise coloured by the spectrum of the sampled correlation, on a grid too large to wrap round.
    One draw of a few lengths has statistics of its own, so the colour is adjusted until they are those asked.
    """
    halves = [
        scipy.fft.next_fast_len(math.ceil(max(n + min(6 * a, n), min(12 * a, 4 * n)) / 2))
        for n, a in zip(shape, cells, strict=True)
    ]
    resources.require(32 * math.prod(2 * half for half in halves), "the random field", shape)
    noise = scipy.fft.rfftn(random.standard_normal([2 * half for half in halves], np.float32))
    measurable = np.flatnonzero((cells >= 2) & (np.array(shape) >= _FEWEST_LENGTHS * cells))
    wanted, stretch = float(_correlation(np.array(1.0), hurst)), np.ones(len(shape))
    for _ in range(_ROUNDS):
        lags = np.ix_(*(np.arange(half + 1) / a for half, a in zip(halves, cells * stretch, strict=True)))
        correlation = _correlation(np.sqrt(sum(lag**2 for lag in lags)), hurst)
        if two_valued:  # Keeping only the sign turns a correlation c into (2 / pi) arcsin(c).
            correlation = np.sin(np.pi / 2 * correlation)
        # The correlation is even along every axis, so one corner of it gives one corner of its spectrum.
        amplitude = np.sqrt(np.maximum(scipy.fft.dctn(correlation, 1), 0)).astype(np.float32)
        amplitude = np.pad(amplitude, [(0, half - 1) for half in halves[:-1]] + [(0, 0)], "reflect")
        field = scipy.fft.irfftn(noise * amplitude)[tuple(map(slice, shape))].astype(np.float64)
        if two_valued:
            field = np.where(field > np.median(field), 1.0, -1.0)
        else:
            field = (field - field.mean()) / field.std()
        found = np.array([_correlation_at(field, int(axis), cells[axis]) for axis in measurable])
        # Near one length the correlation falls about exponentially, which says how far to stretch.
        ratio = np.log(np.clip(found, _TOLERANCE, 1 - _TOLERANCE)) / math.log(wanted)
        if (np.abs(ratio - 1) < _TOLERANCE).all():
            break
        stretch[measurable] = np.clip(stretch[measurable] * ratio, 1 / _MOST_STRETCH, _MOST_STRETCH)
    return field


def _correlation(lag: np.ndarray, hurst: float) -> np.ndarray:
    if hurst == 0.5:
        return np.exp(-lag)
    apart = np.where(lag > 0, lag, 1)
    curve = 2 ** (1 - hurst) / math.gamma(hurst) * apart**hurst * scipy.special.kv(hurst, apart)
    return np.where(lag > 0, curve, 1)


def _correlation_at(field: np.ndarray, axis: int, lag: float) -> float:
    along, near = np.moveaxis(field, axis, 0), [int(lag), int(lag) + 1]
    return float(np.interp(lag, near, [np.mean(along[n:] * along[:-n]) for n in near]))

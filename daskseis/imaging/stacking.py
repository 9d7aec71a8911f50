"""Normal-moveout correction, and the stack."""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis import arguments, masks
from daskseis.graphs import blocks
from daskseis.imaging.fields import RmsVelocity, velocity_field
from daskseis.imaging.gathers import as_given, section_coords, standard_gathers
from daskseis.imaging.kernels import normal_moveout
from daskseis.labels import step
from daskseis.survey import map_traces, sampling, usable

_POWERS = {"fold": 1.0, "sqrt": 0.5, None: 0.0}


def stretch_limit(stretch_mute: float | None) -> float:
    """The largest stretch that is kept."""
    return np.inf if stretch_mute is None else arguments.positive("stretch_mute", stretch_mute)


@step
def nmo(
    gathers: xr.DataArray, velocity: RmsVelocity, *, stretch_mute: float | None = 0.5, inverse: bool = False
) -> xr.DataArray:
    """Flatten reflections in midpoint gathers: ``out(t0) = in(t)``, with ``t^2 = t0^2 + offset^2 / v(t0)^2``.

    Samples are interpolated with a 16-point windowed sinc. Mutes in the input stay exactly zero.

    Parameters
    ----------
    velocity
        RMS velocity in m/s: a number; ``{time: velocity}``, whose end values hold; or a DataArray along time
        or (cmp, time), such as `pick_velocity` gives. It is interpolated linearly. A DataArray must cover
        the data to within one of its own steps. If it has ``easting`` and ``northing`` it is matched on the
        map, and one from another line or datum is refused.
    stretch_mute
        Samples whose stretch ``t / t0 - 1`` is above this become zero. None keeps them all.
    inverse
        Put the moveout back.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> spike = np.arange(200) == 125  # 0.5 s: a reflection at 0.4 s, seen from 600 m at 2,000 m/s.
    >>> survey = ds.from_arrays([1.0 * spike], dt=0.004, source_x=0, receiver_x=[600])
    >>> ds.nmo(ds.cmp_gathers(survey, bin_size=10), 2000).idxmax("time").item()
    0.4
    """
    original, gathers = gathers, standard_gathers(gathers, "nmo")
    t0, dt = sampling(gathers)
    result = map_traces(
        normal_moveout.correct,
        gathers,
        gathers["offset"].variable,
        velocity_field(velocity, gathers),
        name="nmo",
        t0=t0,
        dt=dt,
        stretch=stretch_limit(stretch_mute),
        inverse=bool(inverse),
    )
    return as_given(result, original)


@step
def stack(gathers: xr.DataArray, *, normalise: str | None = "fold") -> xr.DataArray:
    """Average the traces of each gather into a (cmp, time) section.

    Each sum is divided by the number of samples in it that are neither dead nor muted (exactly zero), so
    amplitudes hold up under a mute and where the fold drops.

    Parameters
    ----------
    normalise
        ``"fold"`` divides by that number; ``"sqrt"`` by its root, which evens out the noise instead; None
        leaves the sum.

    Examples
    --------
    >>> import xarray as xr
    >>> import daskseis as ds
    >>> gather = xr.DataArray([[2.0, 1.0], [0.0, 3.0]], dims=("trace", "time"), coords={"time": [0, 0.004]})
    >>> ds.stack(gather).values
    array([2., 2.], dtype=float32)
    """
    original, gathers = gathers, masks.settled(standard_gathers(gathers, "stack", offsets=False))
    arguments.choice("normalise", normalise, _POWERS)
    live = gathers["live"].variable
    data = blocks.map_blocks(_stack, ("cmp", "time"), gathers, live, name="stack", power=_POWERS[normalise])
    fold = ("cmp", live.values.sum(axis=1), {"long_name": "fold", "units": "1"})
    attrs = {"units": "1", **gathers.attrs, "long_name": "stacked amplitude"}
    section = xr.DataArray(data, {**section_coords(gathers), "fold": fold}, ("cmp", "time"), "stack", attrs)
    return as_given(section, original)


def _stack(block: np.ndarray, live: np.ndarray, *, power: float) -> np.ndarray:
    samples, _ = usable(block, live)
    count = np.maximum(np.count_nonzero(samples, axis=1), 1)
    return (samples.sum(axis=1, dtype=np.float64) / count**power).astype(np.float32)

"""Static shifts, and elevation statics to a datum."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis.conditioning.traces import per_trace
from daskseis.errors import DaskseisError, warn
from daskseis.kernels import shifting
from daskseis.labels import step
from daskseis.survey import map_traces, sampling


@step
def shift(survey: xr.DataArray, seconds: ArrayLike | xr.DataArray) -> xr.DataArray:
    """Delay each trace by its own time, to any part of a sample: ``out(t) = in(t - seconds)``.

    A 33-point Kaiser-windowed sinc keeps the error under 3e-4 up to 0.8 of the Nyquist frequency. Shifts by
    whole samples are exact. The time axis stays as it is, zeros come in, and nothing wraps round.

    Parameters
    ----------
    survey
        A survey, gathers or a section.
    seconds
        Positive is later. One number, or a DataArray (which may be lazy) with one per shot, receiver or
        trace, matched by label.

    Examples
    --------
    >>> import daskseis as ds
    >>> survey = ds.from_arrays([[0, 1, 0, 0], [0, 1, 0, 0]], dt=0.002, source_x=0, receiver_x=[0, 5])
    >>> shift(survey, xr.DataArray([-0.002, 0.004], dims="receiver")).values[0]
    array([[1., 0., 0., 0.],
           [0., 0., 0., 1.]], dtype=float32)
    """
    _, dt = sampling(survey)
    delays = per_trace(survey, "seconds", seconds) / dt
    count = survey.sizes["time"]
    if delays.chunks is None and (longest := np.abs(delays.values).max(initial=0)) >= count:
        warn(f"a shift of {longest * dt:g} s moves a trace right out of its record of {count * dt:g} s.")
    return map_traces(_shift, survey, delays, name="shift")


def _shift(samples: np.ndarray, live: np.ndarray, delays: np.ndarray) -> np.ndarray:
    delays = np.where(live, delays, 0)
    if not np.isfinite(delays).all():
        raise DaskseisError("seconds is not finite for some live traces. Fill those values, or kill them.")
    return shifting.delay(samples, delays)

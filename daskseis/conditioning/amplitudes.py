"""Amplitude recovery and equalisation."""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.errors import DaskseisError
from daskseis.kernels.windows import running_sum
from daskseis.labels import step
from daskseis.survey import map_traces, sampling


@step
def agc(survey: xr.DataArray, window: float) -> xr.DataArray:
    """Automatic gain control: divide each sample by the RMS of the `window` seconds centred on it.

    Near the ends of a trace, or of its top or bottom mute, the window holds only the samples that are there.
    Muted samples stay zero. Works on a survey, gathers or a section.

    Examples
    --------
    >>> import daskseis as ds
    >>> survey = ds.from_arrays([[0, 0, 8, -8, 8, -8]], dt=0.1, source_x=0, receiver_x=0)
    >>> agc(survey, 0.2).values.ravel()
    array([ 0.,  0.,  1., -1.,  1., -1.], dtype=float32)
    """
    _, dt = sampling(survey)
    window = arguments.positive("window", window)
    if window < 2 * dt * (1 - 1e-6):
        raise DaskseisError(f"window is {window:g} s, but must span two sample intervals, {2 * dt:g} s.")
    reach = int(min(window / dt / 2 + 0.5 - 1e-6, survey.sizes["time"]))
    return map_traces(_agc, survey, name="agc", reach=reach).assign_attrs(units="1")


def _agc(samples: np.ndarray, live: np.ndarray, *, reach: int) -> np.ndarray:
    rows = samples.reshape(-1, samples.shape[-1])
    result = np.empty_like(rows)
    index = np.arange(rows.shape[-1])
    for start in range(0, len(rows), 32):
        batch = rows[start : start + 32]
        first, last = _unmuted(batch)
        count = np.minimum(index + reach, last) - np.maximum(index - reach, first) + 1
        rms = np.sqrt(running_sum(np.square(batch, dtype=np.float64), reach, reach) / np.maximum(count, 1))
        # What lies below the rounding error of the trace's peak is not signal, and is not raised to full size.
        floor = np.maximum(1e-7 * rms.max(axis=-1, keepdims=True), 1e-300)
        result[start : start + 32] = batch / np.maximum(rms, floor)
    return result.reshape(samples.shape)


def _unmuted(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices (..., 1) of the first and last sample that is not zero."""
    there = samples != 0
    last = samples.shape[-1] - 1 - there[..., ::-1].argmax(axis=-1, keepdims=True)
    return there.argmax(axis=-1, keepdims=True), last

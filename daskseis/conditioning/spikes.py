"""Taking out spikes."""

from __future__ import annotations

import numpy as np
import scipy.ndimage
import xarray as xr

from daskseis import arguments
from daskseis.errors import DaskseisError
from daskseis.labels import step
from daskseis.survey import map_traces

_REACH, _LONGEST = 8, 3
"""A sample is compared with this many on each side, and a spike lasts at most this many."""


@step
def despike(survey: xr.DataArray, *, threshold: float = 6) -> xr.DataArray:
    """Replace spikes of up to three samples by a straight line between their neighbours.

    A wave that was filtered before it was sampled is strong on at least four samples. So a spike is a sample
    `threshold` times further from the trace's median than the fourth strongest of the 17 around it.

    Examples
    --------
    >>> import daskseis as ds
    >>> survey = ds.from_arrays([[1, 2, 1, -1, 90, -1, 1, 2, 1]], dt=0.002, source_x=0, receiver_x=0)
    >>> ds.despike(survey).values.ravel()
    array([ 1.,  2.,  1., -1., -1., -1.,  1.,  2.,  1.], dtype=float32)
    """
    if (threshold := arguments.number("threshold", threshold)) < 2:
        raise DaskseisError(f"threshold is a ratio of 2 or more, not {threshold:g}.")
    return map_traces(_despike, survey, name="despike", threshold=threshold)


def _despike(samples: np.ndarray, live: np.ndarray, *, threshold: float) -> np.ndarray:
    rows = samples.reshape(-1, samples.shape[-1]).copy()
    size, width = np.abs(rows - np.median(rows, axis=1, keepdims=True)), 2 * _REACH + 1
    # Most samples are cleared by their window's mean, which is far cheaper than its ranks.
    mean = scipy.ndimage.uniform_filter1d(size, width, mode="constant")
    row, at = np.nonzero(size * (_LONGEST + (width - _LONGEST) / threshold) > width * mean)
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(size, ((0, 0), (_REACH, _REACH))), width, axis=1
    )
    spiked = size[row, at] > threshold * np.sort(windows[row, at], axis=1)[:, -_LONGEST - 1]
    for number in np.unique(row[spiked]):
        bad = at[spiked & (row == number)]
        if (good := np.delete(np.arange(rows.shape[1]), bad)).size:
            rows[number, bad] = np.interp(bad, good, rows[number, good])
    return rows.reshape(samples.shape)

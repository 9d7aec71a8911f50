"""Changing the sample interval."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import scipy.special
import xarray as xr

from daskseis import arguments
from daskseis.conditioning.kernels import baseline
from daskseis.errors import DaskseisError
from daskseis.kernels import signals
from daskseis.labels import step
from daskseis.survey import map_traces, sampling

# A Kaiser window of this half length, in the coarser samples, falls by 80 dB over a fifth of their band.
_REACH, _KAISER_BETA = 26, 8.0
_MOST_REFINEMENT = 256
# The middle of that fifth, as a share of the new Nyquist frequency.
_CUTOFF = 0.9


@step
def resample(survey: xr.DataArray, dt: float) -> xr.DataArray:
    """Resample to an interval of `dt` seconds, in any ratio, from the same first time.

    Frequencies up to 0.8 of the lower Nyquist frequency are kept to 1 part in 5,000. When the interval
    grows, a zero-phase anti-alias filter takes 75 dB or more from everything above the new Nyquist
    frequency. Works on a survey, gathers or a section.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> survey = ds.from_arrays(np.zeros((3, 1001)), dt=0.002, source_x=0, receiver_x=[0, 5, 10])
    >>> ds.resample(survey, 0.008).time.values[[0, 1, -1]]
    array([0.   , 0.008, 2.   ])
    """
    t0, old = sampling(survey)
    dt = arguments.positive("dt", dt)
    count = int((survey.sizes["time"] - 1) * old / dt + 1e-6) + 1
    if count < 2 or dt * _MOST_REFINEMENT < old:
        raise DaskseisError(
            f"dt of {dt:g} s would turn {survey.sizes['time']} samples {old:g} s apart into {count}. "
            "Give it in seconds."
        )
    time = t0 + dt * np.arange(count)
    return map_traces(_resample, survey, name="resample", time=time, ratio=round(dt / old, 12), count=count)


def _resample(samples: np.ndarray, live: np.ndarray, *, ratio: float, count: int) -> np.ndarray:
    if ratio == 1:
        return samples.copy()
    size = samples.shape[-1]
    reach, cutoff = (_REACH * ratio, _CUTOFF / ratio) if ratio > 1 else (_REACH, 1)
    position = ratio * np.arange(count)[:, np.newaxis]
    index = np.floor(position).astype(np.intp) + np.arange(-int(reach), int(reach) + 2)
    lag = index - position
    weights = signals.windowed_sinc(lag, reach, _KAISER_BETA, cutoff)
    used = (index >= 0) & (index < size)
    entries = (weights[used].astype(np.float32), (used.nonzero()[0], index[used]))
    matrix = scipy.sparse.csr_array(entries, shape=(count, size))
    rows = samples.reshape(-1, size)
    # Beyond its ends a trace counts as its baseline, as in `bandpass`.
    beyond = np.stack([(weights * (index < 0)).sum(axis=1), (weights * (index >= size)).sum(axis=1)])
    parts = []
    for start in range(0, len(rows), 128):
        part, carried = rows[start : start + 128], 0
        if (lines := baseline.drift(part)) is not None:
            part, carried = (
                part - lines,
                lines[:, :1] + (lines[:, -1:] - lines[:, :1]) * position.T / (size - 1),
            )
        result, levels = (matrix @ part.T).T + carried, baseline.end_levels(part)
        parts.append((result + levels @ beyond if levels.any() else result).astype(np.float32, copy=False))
    return np.ascontiguousarray(np.concatenate(parts)).reshape(*samples.shape[:-1], count)

"""Placing a wavelet on traces at given times."""

from __future__ import annotations

import numpy as np

from daskseis.kernels.jit import kernel


@kernel
def add_arrivals(
    traces: np.ndarray, onsets: np.ndarray, amplitudes: np.ndarray, wavelet: np.ndarray, stride: float
) -> None:
    """Add `wavelet` to each of `traces` (trace, time), starting at its onset, which is counted in samples.

    `stride` is the number of wavelet samples to one sample of a trace. An onset that is NaN adds nothing.
    """
    count, last = traces.shape[1], wavelet.size - 1
    span = last / stride
    for trace in range(traces.shape[0]):
        onset = onsets[trace]
        if -span < onset < count:
            for sample in range(max(0, int(np.ceil(onset))), min(count, int(np.floor(onset + span)) + 1)):
                position = (sample - onset) * stride
                left = min(int(position), last - 1)
                value = wavelet[left] + (position - left) * (wavelet[left + 1] - wavelet[left])
                traces[trace, sample] += amplitudes[trace] * value

"""Spiking and gapped predictive deconvolution."""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.conditioning.kernels import baseline, wiener
from daskseis.errors import DaskseisError
from daskseis.labels import step
from daskseis.survey import DIMS, map_traces, sampling

# An operator of n samples, designed on N, also removes n / N of the reflections' energy by chance.
_WINDOW_PER_OPERATOR, _LONGEST_DEFAULT = 20, 100


@step
def deconvolve(
    survey: xr.DataArray,
    *,
    operator_length: float | None = None,
    gap: float | None = None,
    prewhitening: float = 0.01,
    time_range: tuple[float, float] | None = None,
    by: str = "trace",
) -> xr.DataArray:
    r"""Shorten a ringing wavelet, by taking from each trace what its own past predicts.

    With a gap of $g$ samples, the result and the weights $a_k$ are (Peacock and Treitel, 1969)

    $$y_t = x_t - \sum_{k=0}^{n-1} a_k\,x_{t-g-k}, \qquad
    \sum_{k=0}^{n-1} a_k\,(r_{|j-k|} + \varepsilon\,r_0\,\delta_{jk}) = r_{g+j},$$

    where $r$ is the autocorrelation within `time_range`. The wavelet is taken to be minimum phase, as that of
    an explosive or a hammer is; onsets then stay in place. Top and bottom mutes stay zero, and a clear
    offset or drift is removed first. Noise outside the signal's band is raised, so band-pass afterwards.

    Parameters
    ----------
    survey
        A survey, gathers or a section.
    operator_length
        Seconds that the $n$ weights span: about as long as the wavelet rings. The default is a twentieth of
        `time_range`, and at most 100 samples.
    gap
        Seconds of the wavelet that are kept. The default, one sample, is spiking deconvolution. A gap just
        short of a multiple's period removes the multiple and leaves the wavelet alone.
    prewhitening
        $\varepsilon$, the white noise that is assumed, as a share of the power: 0.01 is 1%.
    time_range
        The first and last time, in seconds, on which the operator is designed. The default is the whole
        trace. A trace with nothing in it is left as it is.
    by
        ``"shot"`` designs one operator for each shot, from the mean of its traces' autocorrelations, each
        scaled to $r_0 = 1$. That is steadier on noisy records, and keeps the traces' relative amplitudes.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> ringing = ds.from_arrays([(-0.5) ** np.arange(60)], dt=0.004, source_x=0, receiver_x=0)
    >>> abs(ds.deconvolve(ringing, prewhitening=0)).values[0, 0, :4].round(3)
    array([1., 0., 0., 0.], dtype=float32)
    """
    t0, dt = sampling(survey)
    arguments.choice("by", by, ("trace", "shot"))
    if by == "shot" and not set(survey.dims) <= set(DIMS):
        raise DaskseisError(f'by="shot" needs a survey, not dims {survey.dims}. Deconvolve before sorting.')
    if (prewhitening := arguments.not_negative("prewhitening", prewhitening)) >= 1:
        raise DaskseisError(f"prewhitening is a share below 1, not {prewhitening:g}. For 1%, give 0.01.")
    first, stop = _design_window(time_range, t0, dt, survey.sizes["time"])
    default = int(np.clip((stop - first) // _WINDOW_PER_OPERATOR, 1, _LONGEST_DEFAULT))
    length = default if operator_length is None else _samples("operator_length", operator_length, dt)
    lag = 1 if gap is None else _samples("gap", gap, dt)
    if lag + length > stop - first:
        raise DaskseisError(
            f"a gap of {lag * dt:g} s and an operator_length of {length * dt:g} s do not fit in the "
            f"{(stop - first) * dt:g} s that the operator is designed on. Both are in seconds, not "
            "milliseconds."
        )
    together = by == "shot" and "receiver" in survey.dims
    return map_traces(
        _deconvolve,
        survey,
        name="deconvolve",
        whole=["receiver"] if together else [],
        window=(first, stop),
        length=length,
        gap=lag,
        prewhitening=prewhitening,
        together=together,
    )


def _samples(name: str, seconds: float, dt: float) -> int:
    if (count := round(arguments.positive(name, seconds) / dt)) < 1:
        raise DaskseisError(f"{name} is {seconds:g} s, but must be at least the sample interval, {dt:g} s.")
    return count


def _design_window(time_range: object, t0: float, dt: float, count: int) -> tuple[int, int]:
    """The first sample in `time_range`, and the one after its last."""
    if time_range is None:
        return 0, count
    start, end = arguments.pair("time_range", time_range)
    first, last = np.round((np.array([start, end]) - t0) / dt, 6)
    first, stop = max(int(np.ceil(first)), 0), min(int(np.floor(last)) + 1, count)
    if stop - first < 2 or last > 10 * count:
        raise DaskseisError(
            f"time_range is {start:g} to {end:g} s, but the record runs from {t0:g} to "
            f"{t0 + (count - 1) * dt:g} s. Give it in seconds, not milliseconds."
        )
    return first, stop


def _deconvolve(
    samples: np.ndarray,
    live: np.ndarray,
    *,
    window: tuple[int, int],
    length: int,
    gap: int,
    prewhitening: float,
    together: bool,
) -> np.ndarray:
    rows = np.require(samples.reshape(-1, samples.shape[-1]), requirements=["C", "W"])
    if (lines := baseline.drift(rows)) is not None:
        rows = rows - lines
    correlation = np.empty((len(rows), gap + length))
    wiener.autocorrelate(rows, *window, correlation)
    correlation /= np.where(correlation[:, :1] > 0, correlation[:, :1], 1)
    share = samples.shape[-2] if together else 1
    correlation = correlation.reshape(-1, share, gap + length).sum(axis=1)
    correlation[:, 0] *= 1 + prewhitening
    weights = np.zeros((len(correlation), length))
    wiener.levinson(correlation, gap, weights)
    result = np.zeros_like(rows)
    wiener.subtract_prediction(rows, np.repeat(weights, share, axis=0), gap, result)
    return result.reshape(samples.shape)

"""Source wavelets: DataArrays over ``time``, where zero is the moment of the shot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.signal
import xarray as xr

from daskseis import arguments
from daskseis.errors import DaskseisError, warn
from daskseis.labels import step
from daskseis.survey import sampling

# Linear interpolation between this many samples to the period is exact to 1e-4.
_PER_PERIOD = 256
# A wavelet's highest frequency is the one below which this share of its energy lies.
_ENERGY = 0.999
# Periods from its centre at which a Ricker wavelet has fallen to 1e-8.
_RICKER_REACH = 1.5
# A Ricker wavelet's half-power frequencies lie about this factor either side of their centre.
_HALF_BAND = 1.6


def _wavelet(time: np.ndarray, values: np.ndarray) -> xr.DataArray:
    attrs = {"long_name": "amplitude", "units": "1"}
    return xr.DataArray(values / np.abs(values).max(), {"time": time}, "time", "wavelet", attrs)


@step
def ricker(frequency: float) -> xr.DataArray:
    r"""The zero-phase wavelet $(1 - 2 u) \, e^{-u}$, with $u = (\pi f t)^2$ (Ricker 1953).

    `frequency` $f$ is the peak of its spectrum, in hertz. Wherever a wavelet is asked for, a number stands
    for the Ricker wavelet of that frequency.

    Examples
    --------
    >>> import daskseis as ds
    >>> float(ds.modelling.ricker(50).idxmax())
    0.0
    """
    periods = np.linspace(-_RICKER_REACH, _RICKER_REACH, round(2 * _RICKER_REACH * _PER_PERIOD) + 1)
    u = (np.pi * periods) ** 2
    return _wavelet(periods / arguments.positive("frequency", frequency), (1 - 2 * u) * np.exp(-u))


@step
def minimum_phase(frequency: float | tuple[float, float], *, order: int = 3) -> xr.DataArray:
    """The impulse response of an analogue Butterworth band-pass, which starts at time zero. Its peak is 1.

    Parameters
    ----------
    frequency
        The two half-power frequencies in hertz, or one centre f for the band from f / 1.6 to 1.6 f.
    order
        Each flank falls by 6 dB per octave for each order; 2 to 8.

    Examples
    --------
    >>> import daskseis as ds
    >>> float(ds.modelling.minimum_phase((20, 100)).time[0])
    0.0
    """
    band = arguments.axis("frequency", frequency, above_zero=True)
    band = band * [1 / _HALF_BAND, _HALF_BAND] if band.size == 1 else band
    if band.size != 2 or band[0] > band[1]:
        raise DaskseisError(f"frequency must be one number or (low, high), not {frequency!r}.")
    arguments.choice("order", order, range(2, 9))
    # Time is counted in periods of the upper frequency, so that nothing depends on the scale.
    zeros, poles, _ = scipy.signal.butter(order, 2 * np.pi * band / band[1], "band", True, "zpk")
    periods = np.arange(0, 9 / np.abs(poles.real).min(), 1 / _PER_PERIOD)
    values = scipy.signal.impulse((zeros, poles, 1), T=periods)[1]
    count = np.flatnonzero(np.abs(values) > 1e-4 * np.abs(values).max())[-1] + 1
    return _wavelet(periods[:count] / band[1], values[:count])


@step
def damped_sine(frequency: float, *, decay: float | None = None) -> xr.DataArray:
    r"""The minimum-phase wavelet $e^{-t / \tau} \sin(2 \pi f t)$, scaled to a peak of 1.

    Its onset is sharp, like a hammer blow's. `decay` $\tau$ is in seconds, and by default half a period.

    Examples
    --------
    >>> import daskseis as ds
    >>> round(float(ds.modelling.damped_sine(100).idxmax()), 3)
    0.002
    """
    frequency = arguments.positive("frequency", frequency)
    decay = 0.5 / frequency if decay is None else arguments.positive("decay", decay)
    time = np.arange(0, 9 * decay, min(1 / frequency, 2 * decay) / _PER_PERIOD)
    return _wavelet(time, np.exp(-time / decay) * np.sin(2 * np.pi * frequency * time))


@dataclass(frozen=True)
class Pulse:
    """A checked wavelet, sampled finely enough for linear interpolation."""

    values: np.ndarray
    start: float
    interval: float
    peak: float
    """The frequency of the spectrum's peak."""
    highest: float
    """The frequency below which nearly all the energy lies."""

    @property
    def time(self) -> np.ndarray:
        """The time of each value."""
        return self.start + self.interval * np.arange(self.values.size)

    def __call__(self, time: np.ndarray) -> np.ndarray:
        return np.interp(time, self.time, self.values, 0, 0)


def as_pulse(wavelet: float | xr.DataArray, dt: float) -> Pulse:
    """Check the `wavelet` argument of a record that is sampled every `dt` seconds."""
    if not isinstance(wavelet, xr.DataArray) or wavelet.ndim == 0:
        if np.ndim(wavelet):
            raise DaskseisError("wavelet must be a Ricker frequency, or a DataArray with a time coordinate.")
        wavelet = ricker(arguments.positive("wavelet", wavelet))
    start, interval = sampling(wavelet)
    values = arguments.numbers("wavelet", wavelet.squeeze().values)
    if values.ndim != 1 or not values.any():
        raise DaskseisError(f"wavelet must be one trace that is not all zero, not {dict(wavelet.sizes)}.")
    length = scipy.fft.next_fast_len(16 * values.size, real=True)
    frequency, power = scipy.fft.rfftfreq(length, interval), np.abs(scipy.fft.rfft(values, length)) ** 2
    highest = float(frequency[np.searchsorted(np.cumsum(power), _ENERGY * power.sum())])
    # A spectrum that peaks at zero, as a Gaussian's does, still needs a typical frequency.
    peak = max(float(frequency[power.argmax()]), highest / 8)
    if highest > 0.5 / dt:
        warn(
            f"the wavelet reaches {highest:.3g} Hz, but samples {dt:g} s apart hold only {0.5 / dt:.3g} Hz, "
            f"so the record is aliased. Use dt = {0.5 / highest:.2g} s or less, or a lower frequency."
        )
    if (finer := int(np.ceil(48 * highest * interval))) > 1:
        finer, margin = 2 * finer, 16
        padded = np.pad(values, margin)
        values = scipy.signal.resample(padded, finer * padded.size)
        start, interval = start - margin * interval, interval / finer
    return Pulse(values, start, interval, peak, highest)

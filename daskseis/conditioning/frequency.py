"""Filters along time: band-pass, time-variant band-pass and notch."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.conditioning.kernels import filters
from daskseis.errors import DaskseisError
from daskseis.labels import step
from daskseis.survey import map_traces, sampling

# Amplitudes at the inner and outer corners of a four-corner Butterworth filter.
_PASSED, _STOPPED = 0.95, 0.05
_HIGHEST_ORDER = 48


@step
def bandpass(
    survey: xr.DataArray,
    corners: ArrayLike,
    *,
    kind: str | None = None,
    phase: str = "zero",
    order: int | None = None,
    method: str | None = None,
) -> xr.DataArray:
    """Keep a band of frequencies, with an Ormsby or a Butterworth filter.

    Nothing wraps round. Beyond its ends the record counts as zero, but an offset or a drift under a trace
    runs on, so that cutting it out leaves no bursts at the ends.

    Parameters
    ----------
    survey
        A survey, gathers or a section.
    corners
        Hertz, rising. Ormsby's amplitude is 0, 1, 1, 0 at four corners, and linear between. Butterworth's
        is 0.707 at two corners; given four, it takes the lowest orders that give 0.95 at the inner and at
        most 0.05 at the outer ones. Low corners of 0 make a low-pass; high ones at Nyquist, a high-pass.
    method, kind
        Two names for ``"ormsby"`` or ``"butterworth"``. The default is Ormsby for four corners with zero
        phase.
    phase
        ``"zero"`` keeps peaks in place. ``"minimum"`` (Butterworth only) puts nothing before an onset. The
        amplitude response is the same for both.
    order
        Poles at each end of a two-corner Butterworth band, 4 by default. Each gives 6 dB per octave.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> time = np.arange(1000) * 0.002
    >>> tones = np.cos(2 * np.pi * np.outer([2, 15, 40], time))
    >>> survey = ds.from_arrays(tones, dt=0.002, source_x=0, receiver_x=0)
    >>> abs(ds.bandpass(survey, (10, 20, 60, 80))).values[0, :, 500].round(1)
    array([0. , 0.5, 1. ], dtype=float32)
    """
    band = _design(survey, corners, arguments.either(("kind", kind), ("method", method)), phase, order)
    return map_traces(_convolve, survey, name="bandpass", bands=(band,))


@step
def time_variant_bandpass(
    survey: xr.DataArray,
    corners: Mapping[float, ArrayLike],
    *,
    kind: str | None = None,
    phase: str = "zero",
    order: int | None = None,
    method: str | None = None,
) -> xr.DataArray:
    """Filter with a band that changes down the trace.

    `corners` maps times in seconds to corners for `bandpass`, whose other options apply too. Each filter
    acts alone at its own time. Between times the outputs blend linearly; beyond them the nearest one holds.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> survey = ds.from_arrays([np.cos(np.arange(1000) * np.pi / 5)], dt=0.002, source_x=0, receiver_x=0)
    >>> narrowing = ds.time_variant_bandpass(survey, {0.5: (5, 10, 60, 80), 1.5: (5, 10, 30, 40)})
    >>> abs(narrowing).values[0, 0, [200, 500, 800]].round(1)
    array([1. , 0.5, 0. ], dtype=float32)
    """
    if not isinstance(corners, Mapping) or not corners:
        raise DaskseisError(
            f"corners must map times to bands, as {{1: (5, 9, 70, 90), 2: (5, 9, 40, 60)}}, not {corners!r}."
        )
    times = arguments.axis("the times in corners", list(corners))
    kind = arguments.either(("kind", kind), ("method", method))
    bands = tuple(_design(survey, band, kind, phase, order) for band in corners.values())
    arguments.times("a time in corners", times, survey)
    rank = np.argsort(times)
    weights = [np.interp(survey["time"].values, times[rank], rank == i) for i in range(times.size)]
    return map_traces(
        _convolve, survey, name="time_variant_bandpass", bands=bands, weights=np.array(weights, "f4")
    )


def _convolve(
    samples: np.ndarray,
    live: np.ndarray,
    *,
    bands: tuple[filters.Filter, ...],
    weights: np.ndarray | None = None,
) -> np.ndarray:
    return filters.convolve(samples, bands, weights)


def _design(
    survey: xr.DataArray, corners: ArrayLike, kind: str | None, phase: str, order: int | None
) -> filters.Filter:
    _, dt = sampling(survey)
    arguments.choice("kind", kind, (None, "ormsby", "butterworth"))
    arguments.choice("phase", phase, ("zero", "minimum"))
    hertz = arguments.numbers("corners", corners)
    if hertz.shape not in ((2,), (4,)):
        raise DaskseisError(f"corners must be four frequencies (or two for Butterworth), not {corners!r}.")
    shown = ", ".join(f"{corner:g}" for corner in hertz)
    if hertz[0] < 0 or (np.diff(hertz) < 0).any():
        raise DaskseisError(f"corners must rise from zero or more, but are {shown} Hz.")
    if hertz[0] == hertz[-1]:
        raise DaskseisError(f"corners must enclose a band, but are {shown} Hz.")
    if hertz[-1] * dt > 0.5 * (1 + 1e-6):
        raise DaskseisError(
            f"corners {shown} Hz pass the Nyquist frequency, {0.5 / dt:g} Hz at a sample interval of "
            f"{dt:g} s. Lower them."
        )
    cycles = np.where(hertz * dt > 0.5 * (1 - 1e-6), 0.5, hertz * dt)
    if order is not None and hertz.size == 4:
        raise DaskseisError("order goes with two corners; four corners set the slopes themselves.")
    if kind == "ormsby" and (hertz.size == 2 or phase != "zero"):
        raise DaskseisError('an Ormsby filter has four corners and zero phase. Use kind="butterworth".')
    if hertz.size == 4 and phase == "zero" and kind != "butterworth":
        return filters.ormsby(list(cycles), survey.sizes["time"])
    sections = _butterworth(cycles, 4 if order is None else order)
    return filters.recursive(sections, survey.sizes["time"], causal=phase == "minimum")


def _butterworth(cycles: np.ndarray, order: int) -> np.ndarray:
    """A high-pass and a low-pass in series, as second-order sections."""
    import scipy.signal

    if order not in range(1, _HIGHEST_ORDER + 1):
        raise DaskseisError(f"order must be a whole number from 1 to {_HIGHEST_ORDER}, not {order!r}.")
    sections = [np.array([[1.0, 0, 0, 1, 0, 0]])]
    ends = {"highpass": cycles[: cycles.size // 2][::-1], "lowpass": cycles[cycles.size // 2 :]}
    for side, (corner, *outer) in ends.items():
        if corner == (0 if side == "highpass" else 0.5):
            continue
        if outer:
            # The response is zero at zero and at Nyquist whatever the order, so those set no slope.
            if outer[0] in (corner, 0, 0.5):
                raise DaskseisError(
                    "each outer corner of a Butterworth filter must differ from its inner corner, from zero "
                    "and from the Nyquist frequency. Move it, or give two corners and an order."
                )
            losses = -20 * np.log10([_PASSED, _STOPPED])
            order, corner = scipy.signal.buttord(corner, outer[0], *losses, fs=1)
            if order > _HIGHEST_ORDER:
                raise DaskseisError(f"these corners need {order} poles, which would ring. Move them apart.")
        sections.append(scipy.signal.butter(int(order), corner, side, output="sos", fs=1))
    return np.vstack(sections)


@step
def notch(
    survey: xr.DataArray, frequency: float = 50, *, width: float = 2, harmonics: int = 1
) -> xr.DataArray:
    """Remove mains hum at `frequency` hertz, with zero phase.

    A notch alone leaves hum at both ends of a record, while it settles. So a steady sinusoid is first fitted
    to each trace and subtracted. The notch then takes what drifts: it is `scipy.signal.iirnotch` run both
    ways, and halves the amplitude at two frequencies `width` hertz apart. With ``harmonics=3`` twice and
    three times the frequency go too.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> hum = np.sin(2 * np.pi * 50 * np.arange(500) * 0.002 + 1)
    >>> bool(abs(ds.notch(ds.from_arrays([hum], dt=0.002, source_x=0, receiver_x=0))).max() < 1e-5)
    True
    """
    import scipy.signal

    _, dt = sampling(survey)
    frequency, width = arguments.positive("frequency", frequency), arguments.positive("width", width)
    if (highest := frequency * arguments.whole("harmonics", harmonics)) * dt >= 0.5 * (1 - 1e-6):
        raise DaskseisError(
            f"a notch at {highest:g} Hz is not below the Nyquist frequency, {0.5 / dt:g} Hz. "
            "Lower frequency or harmonics."
        )
    if width >= frequency:
        raise DaskseisError(f"width, {width:g} Hz, must be less than frequency, {frequency:g} Hz.")
    cycles, count = frequency * dt * np.arange(1, int(harmonics) + 1), survey.sizes["time"]
    sections = np.array([np.r_[scipy.signal.iirnotch(f, f / (width * dt), fs=1)] for f in cycles])
    notches = filters.recursive(sections, count, causal=False, power=2)
    return map_traces(_notch, survey, name="notch", cycles=cycles, notches=notches)


def _notch(
    samples: np.ndarray, live: np.ndarray, *, cycles: np.ndarray, notches: filters.Filter
) -> np.ndarray:
    count = samples.shape[-1]
    phase = 2 * np.pi * np.outer(np.arange(count), cycles)
    hum = np.hstack([np.cos(phase), np.sin(phase)])
    # An offset and a drift are fitted with the hum, or part of them would be taken for it.
    fit = np.linalg.pinv(np.hstack([hum, np.vander(np.linspace(-1, 1, count), 2)]))[: hum.shape[1]]
    return filters.convolve((samples - samples @ fit.T @ hum.T).astype(np.float32), [notches])

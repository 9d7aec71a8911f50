"""Automatic picks of locally coherent events on a CRS stack."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.fft
import scipy.ndimage
import xarray as xr

from daskseis import arguments, matching, survey
from daskseis.errors import DaskseisError, warn
from daskseis.kernels import signals
from daskseis.physics import FASTEST_ROCK
from daskseis.tomography.kernels import crs_search

_NEEDED = ("stack", "coherence", "angle", "r_nip", "k_n")
_NEIGHBOURS = (-3, -2, -1, 1, 2, 3)
# The quantiles that stand for the line's best events, unmoved by a few bursts.
_CLEAREST, _STRONGEST = 0.9, 0.95
# In periods: about what statics leave of the error in timing a reflection.
_LEAST_MOVEOUT = 1 / 16
# Attributes from elsewhere are read at this offset, in depths: near enough for any second-order operator.
_NEAR_OFFSET = 0.4
# In periods: the direct wave's remains lie before this.
_EARLIEST = 1.5
# The fixed threshold of Panea (2007). The one that follows the noise is never stricter.
_STRICTEST = 0.75
# A velocity within this share of the search's limit is at that limit; more of such events is worth a word.
_AT_LIMIT, _MANY = 0.02, 0.1


def pick_events(
    crs: xr.Dataset,
    *,
    min_coherence: float | None = None,
    min_amplitude: float = 0.05,
    spacing: float | None = None,
    tolerance: float = 0.1,
    max_velocity: float | None = None,
) -> pd.DataFrame:
    """Pick the events of a CRS stack, as the times and slopes that `stereotomography` takes.

    A pick is a peak of the stack's envelope that is coherent, strong, and like its neighbours along the dip.
    Its CRS operator is then read at ``fitted_offset``, which gives a source, a receiver, a two-way time and
    the time's slope at each end. This call computes.

    Parameters
    ----------
    crs
        From `crs_stack`. To leave out multiples or a bad stretch, select or mask it first.
    min_coherence
        The least semblance, from 0 to 1. By default it follows the noise: twice what a search finds in pure
        noise with that many traces, and at least a third of the semblance of the line's best events.
    min_amplitude
        The least envelope, as a share of that of the line's strongest events. A decay as steep as 1 / time^2
        is allowed for.
    spacing
        Metres between picks along an event; two bins by default.
    tolerance
        A pick is an outlier unless the event goes on in half of the six nearest bins, with a stacking
        velocity within this share of its own.
    max_velocity
        The highest stacking velocity, with the effect of dip taken out, in m/s. By default it is 7,000, which
        hardly any rock exceeds; there is none for a `v0` above half of that. Whatever it is, an event whose
        moveout is under a sixteenth of a period is left out, since that puts no upper bound on its velocity.

    Returns
    -------
    pandas.DataFrame
        ``cmp, t0, angle, r_nip, k_n, coherence, amplitude`` at the peak; then ``source_x, source_z,
        source_slope, receiver_x, receiver_z, receiver_slope, time, weight``. Slopes are in s/m.

    Examples
    --------
    A reflector at 400 m, under 2,000 m/s:

    >>> import daskseis as ds
    >>> shots, offsets = range(0, 600, 20), range(20, 500, 20)
    >>> empty = ds.modelling.acquisition(source_x=shots, offset=offsets, dt=0.004, duration=0.6)
    >>> line = ds.modelling.reflection(empty, z=400, velocity=2000, wavelet=25)
    >>> picks = ds.pick_events(ds.crs_stack(ds.cmp_gathers(line, bin_size=20), v0=2000))
    >>> round(float(picks.t0.median()), 3)
    0.4
    """
    for name, value in {"min_coherence": min_coherence, "min_amplitude": min_amplitude}.items():
        if value is not None and not 0 <= arguments.number(name, value) <= 1:
            raise DaskseisError(f"{name} must lie between 0 and 1, not {value}.")
    tolerance = arguments.positive("tolerance", tolerance)
    spacing = None if spacing is None else arguments.positive("spacing", spacing)
    crs, v0 = _checked(crs)
    if max_velocity is None:
        max_velocity = FASTEST_ROCK if 2 * v0 < FASTEST_ROCK else np.inf
    else:
        max_velocity = arguments.positive("max_velocity", max_velocity)
        arguments.velocities("max_velocity", max_velocity, crs["stack"])
    centres, (_, dt) = crs["cmp"].values.astype(np.float64), survey.sampling(crs["stack"])
    if "frequency" in crs and crs["frequency"].max() > 0:
        period = 1 / (float(crs["frequency"].max()) * dt)
    else:
        period = signals.dominant_period(crs["stack"].values)

    peaks = _peaks(crs, period)
    peaks["slope"] = 2 * np.sin(np.radians(peaks["angle"])) / v0
    peaks["moveout"] = 4 / stacking_velocity(peaks, v0) ** 2
    peaks = peaks[_coherent(peaks, min_coherence)]
    peaks = peaks[_strong(peaks, min_amplitude)]
    peaks = peaks[_inside_search(peaks, crs.attrs)]
    peaks = peaks[_measurable(peaks, period * dt, max_velocity)]
    peaks = peaks[_supported(peaks, centres, period * dt, tolerance)]
    peaks = peaks[_thinned(peaks, centres, spacing)]
    if peaks.empty:
        warn(
            f"pick_events found no events; the highest coherence is {float(crs['coherence'].max()):.2f}. "
            "Look at plot.crs_attributes, check v0 and the statics, or lower the thresholds."
        )
    picks = peaks.assign(**_at_offset(peaks, _datum(crs, v0 * period * dt)))
    for name in ("easting", "northing"):
        if name in crs.coords and crs[name].dims == ("cmp",):
            picks[name] = crs[name].values[picks["bin"].to_numpy()]
    picks = picks.drop(columns=["bin", "slope", "moveout", "traces", "fitted_offset"])
    return picks[np.isfinite(picks["time"])].reset_index(drop=True)


def stacking_velocity(picks: pd.DataFrame, v0: float) -> np.ndarray:
    """The NMO velocity that each pick's attributes stand for."""
    return np.asarray(np.sqrt(2 * v0 * picks["r_nip"] / picks["t0"]) / np.cos(np.radians(picks["angle"])))


def _checked(crs: xr.Dataset) -> tuple[xr.Dataset, float]:
    """The sections in memory as (cmp, time), with rising cmp and zero where masked; and v0."""
    if not isinstance(crs, xr.Dataset):
        raise DaskseisError(
            f"pick_events needs the whole Dataset from crs_stack, not a {type(crs).__name__}."
        )
    if missing := [name for name in _NEEDED if name not in crs]:
        raise DaskseisError(f"the Dataset has no {', '.join(missing)}. Pass the whole result of crs_stack.")
    if set(crs["stack"].dims) != {"cmp", "time"} or "cmp" not in crs.coords or crs.sizes["cmp"] < 2:
        raise DaskseisError(
            f"pick_events needs sections (cmp, time) of several midpoints, not {dict(crs.sizes)}."
        )
    if "v0" not in crs.attrs:
        raise DaskseisError("the Dataset has lost its attribute v0. Restore it with assign_attrs(v0=...).")
    v0 = arguments.positive("v0", crs.attrs["v0"])
    names = [name for name in (*_NEEDED, "traces", "fitted_offset", "frequency") if name in crs]
    crs = crs[names].compute().transpose("cmp", "time").sortby("cmp").fillna(0)
    # Attributes from elsewhere describe the event near zero offset, with an unknown number of traces.
    spare = {"fitted_offset": _NEAR_OFFSET * crs["r_nip"], "traces": xr.full_like(crs["stack"], np.inf)}
    return crs.assign({name: value for name, value in spare.items() if name not in crs}), v0


def _envelope(crs: xr.Dataset, period: float) -> np.ndarray:
    """The stack's envelope in the signal's band. What is left of a direct wave would lift it far below."""
    _, dt = survey.sampling(crs["stack"])
    ramp = np.sin(np.pi / 2 * np.clip(2 * crs["time"].values / (period * dt) - 2, 0, 1)) ** 2
    length = scipy.fft.next_fast_len(2 * ramp.size)
    gain = 2 * crs_search.signal_band(scipy.fft.rfftfreq(length) * period)
    analytic = scipy.fft.ifft(scipy.fft.rfft(crs["stack"].values * ramp, length) * gain, length)
    return scipy.ndimage.gaussian_filter1d(np.abs(analytic[:, : ramp.size]), period / 10)


def _peaks(crs: xr.Dataset, period: float) -> pd.DataFrame:
    """Every variable at the envelope's peaks, between samples."""
    start, dt = survey.sampling(crs["stack"])
    envelope = _envelope(crs, period)
    highest = scipy.ndimage.maximum_filter1d(envelope, 2 * round(period / 2) + 1)
    valid = (
        (crs["r_nip"].values > 0)
        & (crs["fitted_offset"].values > 0)
        & (crs["time"].values > _EARLIEST * period * dt)
    )
    # A wavelet that a mask or the end of the record has cut has a false peak.
    valid = scipy.ndimage.minimum_filter1d(valid, 2 * round(period / 2) + 1, mode="constant")
    bins, samples = np.nonzero((envelope == highest) & (envelope > 0) & valid)
    before, peak, after = (envelope[bins, samples + shift] for shift in (-1, 0, 1))
    places = samples + signals.parabolic_peak(before, peak, after)
    columns = {"bin": bins, "cmp": crs["cmp"].values[bins].astype(np.float64), "t0": start + dt * places}
    for name in ("angle", "r_nip", "k_n", "coherence", "fitted_offset"):
        columns[name] = scipy.ndimage.map_coordinates(crs[name].values, [bins, places], np.float64, order=1)
    return pd.DataFrame({**columns, "amplitude": peak, "traces": crs["traces"].values[bins, samples]})


def _coherent(peaks: pd.DataFrame, least: float | None) -> pd.Series:
    if least is not None:
        return peaks["coherence"] >= least
    clear = peaks["coherence"] >= np.minimum(2 * crs_search.SIGNIFICANT / peaks["traces"], _STRICTEST)
    return clear & (peaks["coherence"] >= peaks["coherence"][clear].quantile(_CLEAREST) / 3)


def _strong(peaks: pd.DataFrame, least: float) -> pd.Series:
    """Whether a peak is strong as it stands, or with gain: the stack may or may not have had any."""
    plain, gained = peaks["amplitude"], peaks["amplitude"] * peaks["t0"] ** 2
    return (plain >= least * plain.quantile(_STRONGEST)) | (gained >= least * gained.quantile(_STRONGEST))


def _inside_search(peaks: pd.DataFrame, attrs: dict[Any, Any]) -> pd.Series:
    """Whether a peak's attributes are a true optimum, and not just where the search had to stop."""
    slowest, steepest = float(attrs.get("min_velocity", 0)), float(attrs.get("max_angle", 90))
    slow = 2 / np.sqrt(peaks["moveout"]) < (1 + _AT_LIMIT) * slowest
    if slow.mean() > _MANY:
        warn(
            f"{slow.sum()} of {slow.size} events were left out, being at the lowest stacking velocity "
            "searched, "
            f"{slowest:.4g} m/s. If they are reflections, lower v0 or min_velocity in crs_stack; if they are "
            "direct waves or ground roll, remove those first."
        )
    return ~slow & (peaks["angle"].abs() < steepest - 0.5)


def _measurable(peaks: pd.DataFrame, period: float, fastest: float) -> pd.Series:
    """Whether a peak has moveout enough to measure, and a velocity that rock can have."""
    velocity = 2 / np.sqrt(peaks["moveout"])
    delay = np.hypot(peaks["t0"], peaks["fitted_offset"] / velocity) - peaks["t0"]
    kept = (delay >= _LEAST_MOVEOUT * period) & (velocity * np.cos(np.radians(peaks["angle"])) <= fastest)
    if kept.mean() < 0.5:
        warn(
            f"{(~kept).sum()} of {kept.size} events were left out, having next to no moveout or a velocity "
            f"above {fastest:g} m/s. The offsets may be too short for their depth."
        )
    return kept


def _supported(peaks: pd.DataFrame, centres: np.ndarray, period: float, tolerance: float) -> np.ndarray:
    """Whether like peaks lie where each peak's operator says that its event goes on."""
    t0, slope, moveout = (peaks[name].to_numpy() for name in ("t0", "slope", "moveout"))
    bins, bend = peaks["bin"].to_numpy(), moveout * (peaks["k_n"] * peaks["r_nip"]).to_numpy()
    span = 4 * t0.max(initial=period)
    keys = bins * span + t0  # Rising, so that one search serves every bin.
    votes, voters = np.zeros(len(peaks)), np.zeros(len(peaks))
    for shift in _NEIGHBOURS:
        other = np.clip(bins + shift, 0, centres.size - 1)
        m = centres[other] - centres[bins]
        expected = other * span + np.sqrt(np.maximum((t0 + slope * m) ** 2 + bend * m**2, 0))
        found = np.minimum(np.searchsorted(keys, expected - period / 2), len(peaks) - 1)
        alike = np.abs(np.sqrt(moveout / moveout[found]) - 1) <= tolerance
        voters += other == bins + shift
        votes += (other == bins + shift) & alike & (np.abs(keys[found] - expected) <= period / 2)
    return 2 * votes >= voters


def _thinned(peaks: pd.DataFrame, centres: np.ndarray, spacing: float | None) -> np.ndarray:
    """Whether a peak's bin is the first of those in its stretch of `spacing` metres."""
    size = float(np.median(np.diff(centres)))
    stretches = np.floor((centres - centres[0] + 1e-3 * size) / (spacing or 2 * size))
    return np.isin(peaks["bin"], np.unique(stretches, return_index=True)[1])


def _datum(crs: xr.Dataset, wavelength: float) -> float:
    """The z of the surface. Along a borehole it is 0, and "depth" is distance from the hole."""
    if "z" not in crs.coords or matching.is_steep(crs):
        return 0.0
    z = crs["z"].values[np.isfinite(crs["z"].values)]
    if z.size and np.ptp(z) > wavelength / 4:
        warn(
            f"the line's z runs from {z.min():g} to {z.max():g} m, but picks are placed on a flat datum at "
            f"{np.median(z):g} m, which biases the velocities. Apply elevation statics first (--datum)."
        )
    return float(np.median(z)) if z.size else 0.0


def _at_offset(peaks: pd.DataFrame, datum: float) -> dict[str, np.ndarray | float]:
    """The prestack pick that each peak's operator gives at its fitted offset."""
    t0, slope, moveout, centre = (peaks[name].to_numpy() for name in ("t0", "slope", "moveout", "cmp"))
    half = peaks["fitted_offset"].to_numpy() / 2
    convex = moveout * np.maximum((peaks["k_n"] * peaks["r_nip"]).to_numpy(), 0)

    def time(m: np.ndarray, h: np.ndarray) -> np.ndarray:
        left, middle, right = ((t0 + slope * at) ** 2 + convex * at**2 for at in (m - h, m, m + h))
        return np.sqrt((middle + (2 * moveout + slope**2 - convex) * h**2 + np.sqrt(left * right)) / 2)

    # A step along the imaginary axis gives a derivative with no loss of digits.
    nudge = 1e-9j * half
    by_midpoint, by_half = (
        each.imag / nudge.imag for each in (time(nudge, half), time(0 * half, half + nudge))
    )
    # A short spread, as at the ends of the line, measures the slope less well.
    spread = half / np.sqrt(t0)
    return {
        "source_x": centre - half,
        "source_z": datum,
        "source_slope": (by_midpoint - by_half) / 2,
        "receiver_x": centre + half,
        "receiver_z": datum,
        "receiver_slope": (by_midpoint + by_half) / 2,
        "time": time(0 * half, half),
        "weight": peaks["coherence"].to_numpy() * np.minimum(spread / pd.Series(spread).median(), 1) ** 2,
    }

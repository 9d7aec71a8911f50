"""From raw records to those that are swept: edits, statics and time zero, and the choice of filters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.ndimage
import xarray as xr

from daskseis import arguments, conditioning, geometry, physics, units
from daskseis.conditioning.kernels import whitening
from daskseis.conditioning.traces import window_seconds
from daskseis.errors import DaskseisError
from daskseis.stations import is_borehole, receiver_stations
from daskseis.survey import RECEIVER, map_traces, sampling, usable
from daskseis.workflows.find import radar
from daskseis.workflows.find.arrivals import Arrival
from daskseis.workflows.find.choices import Choices, FindOptions, rounded
from daskseis.workflows.find.cleaning import Cleaning, EndTaper, scale_shots
from daskseis.workflows.find.near_surface import NearSurface, near_surface
from daskseis.workflows.find.traces import cached, some_shots

_BAND = np.array([0.4, 0.8, 1.8, 2.8])
"""Multiples of the dominant frequency. They follow a Ricker wavelet's spectrum, a little high: ground roll
lies below it, and small bodies scatter the higher frequencies best."""
_HIGHEST = np.array([0.3, 0.5, 0.8, 0.95])
"""Shares of the Nyquist frequency that those corners stay under."""
_MUTE_PERIODS = 1.75
"""A wavelet has died away this long after its first break."""
_AGC_PERIODS, _SHORT_AGC_PERIODS = 6, 2.5
"""The first follows ground roll, and is hardly moved by a diffraction. Where whitening cannot resolve the
ground roll, as on an areal spread, the second gains 2 dB on modelled surveys."""
_CONE_MARGIN, _CLEAN = 1.25, 0.02
"""Records are clean if what dips this much more steeply than a diffraction can has under this share of the
power. Gain would then only raise faint multiples to the level of the diffractions."""
_DIRECT_WAVE, _GAIN_SMOOTHING = 3, 0.75
"""Periods: for which a radar's direct wave rings, and over which its gain is smoothed."""


@dataclass(frozen=True)
class Prepared:
    """Records that are ready to sweep, and what was learnt on the way."""

    edited: xr.DataArray
    """With spikes and bad traces taken out."""
    corrected: xr.DataArray
    """After statics, time zero and the removal of a radar's background."""
    cleaning: Cleaning
    kind: str
    """``"radar"``, ``"section"`` or ``"shots"``."""
    arrival: Arrival | None
    near_surface: NearSurface
    time_zero: float
    coupling: np.ndarray
    """(shot, receiver): what each trace was divided by. It is negative where a geophone was reversed."""

    @property
    def period(self) -> float:
        """Return the dominant period in seconds."""
        return self.cleaning.period

    @property
    def from_above(self) -> bool:
        """Return whether the receivers are on the surface."""
        return not _in_hole(self.corrected)


def prepare(survey: xr.DataArray, options: FindOptions, choices: Choices) -> Prepared:
    """Take each step that applies to a standard survey. The records stay lazy, but are read."""
    kind = _kind(survey)
    if options.despike:
        choices.add("despike", True, "lone samples far above their neighbours are electrical", "applied")
        survey = conditioning.despike(survey)
    else:
        choices.skip("despike", "as asked")
    coupling = np.ones(survey["live"].shape)
    if options.edit:
        survey, coupling = _edited(survey, choices)
    else:
        choices.skip("edit", "as asked")
    edited = cached(survey)
    # On the surface, a radar's first arrival runs through the air, and says nothing of the ground.
    through_ground = kind == "shots" or (kind == "radar" and _in_hole(survey))
    arrival = Arrival.of(edited) if through_ground else None
    recorded = None if arrival is None or arrival.muted else arrival
    period = _period(edited, recorded, options, choices)
    band = _band(edited, period, options, choices)
    filtered = edited if band is False else conditioning.bandpass(edited.chunk(), band)
    ground = near_surface(edited, kind, arrival, options.statics, choices)
    zero, zero_error = _time_zero(filtered, kind, recorded, period, options, choices)
    ground = replace(ground, time_error=float(np.hypot(ground.time_error, zero_error)))

    # A bias would leave a step at the mute, and a radar's drift would pass for background.
    records = map_traces(without_bias, survey, name="remove_bias")
    if ground.statics is not None:
        records = conditioning.apply_statics(records, ground.statics)
    records = records.assign_coords(time=records["time"].copy(data=records["time"].values - zero))
    if kind == "radar":
        records = records.assign_attrs(wave="radar")
    if kind == "radar" and records.sizes["receiver"] == 1 and records.sizes["shot"] >= 3:
        antenna = radar.antenna_coupling(records, period)
        records = scale_shots(records, 1 / antenna)
        coupling = coupling * antenna[:, np.newaxis]
        records = radar.without_background(records, period, choices)
    shifted = np.subtract(*(np.asarray(each.coords.get("static", 0)) for each in (records, survey)))
    cleaning = Cleaning(period, band, _mute(records, arrival, shifted, period, options, choices))
    cleaning = _with_gains(cleaning, records, kind, ground.slowest(arrival), options, choices)
    if kind == "shots" and (taper := EndTaper.of(records)):
        choices.add(
            "taper", None, "so that reflectors do not end in diffractions", "the first and last shots"
        )
        cleaning = replace(cleaning, end_taper=taper)
    return Prepared(edited, records, cleaning, kind, arrival, ground, zero, coupling)


def _kind(survey: xr.DataArray) -> str:
    if physics.is_radar(survey):
        return "radar"
    return "section" if survey["live"].values.sum(axis=1).max() == 1 else "shots"


def _receivers(survey: xr.DataArray) -> np.ndarray:
    return np.stack([survey[name].values for name in RECEIVER], axis=-1)


def _in_hole(survey: xr.DataArray) -> bool:
    return is_borehole(_receivers(survey)[survey["live"].values])


def _edited(survey: xr.DataArray, choices: Choices) -> tuple[xr.DataArray, np.ndarray]:
    """Return the survey with bad traces killed and reversed ones corrected, and each trace's polarity."""
    flags = conditioning.bad_traces(survey)[["bad", "reversed"]].compute()
    bad, tested = flags["bad"], survey["live"] & ~flags["bad"]
    if not tested.any():
        raise DaskseisError("the traces are all zero or constant, so there is nothing to find.")
    # A geophone that is wired backwards is so on every shot; one shot alone can mislead.
    station = receiver_stations(_receivers(survey), survey["live"].values)[1].ravel()
    votes, count = (np.bincount(station, each.values.ravel()) for each in (flags["reversed"], tested))
    turned = tested & ((votes > count / 2) & (count > 1))[station].reshape(bad.shape)
    text = f"{int(bad.sum())} of {int(survey['live'].sum())} traces killed, {int(turned.sum())} reversed"
    choices.add("edit", True, "each trace is judged against its neighbours", text)
    survey = conditioning.reverse(survey, turned) if turned.any() else survey
    return conditioning.kill(survey, bad) if bad.any() else survey, np.where(turned.values, -1.0, 1.0)


def without_bias(samples: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Return traces less their medians."""
    return samples - np.median(samples, axis=-1, keepdims=True)


def _period(survey: xr.DataArray, arrival: Arrival | None, options: FindOptions, choices: Choices) -> float:
    if options.frequency is not None:
        frequency, dt = arguments.positive("frequency", options.frequency), sampling(survey)[1]
        lowest, highest = 1 / (dt * survey.sizes["time"]), 1 / (2 * dt)
        if not lowest < frequency < highest:
            raise DaskseisError(
                f"frequency is {units.hertz(frequency)}, but these records hold {units.hertz(lowest)} to "
                f"{units.hertz(highest)}. Give hertz: 400 MHz is 4e8."
            )
        return 1 / choices.given("frequency", frequency)
    frequency = rounded(1 / arrival.period if arrival else physics.dominant_frequency(survey), 3)
    reason = f"the {'first arrival' if arrival else 'spectrum'} is centred on {units.hertz(frequency)}"
    if antenna := survey.attrs.get("antenna_frequency"):
        reason = f"{units.hertz(frequency)}, for an antenna of {units.hertz(antenna)}"
    return 1 / choices.add("frequency", frequency, reason)


def _band(survey: xr.DataArray, period: float, options: FindOptions, choices: Choices) -> Any:
    if options.band is not None:
        return choices.given(
            "band", options.band if options.band is False else arguments.numbers("band", options.band)
        )
    corners = rounded(np.minimum(_BAND / period, _HIGHEST / sampling(survey)[1] / 2))
    removed = "dewows the traces" if physics.is_radar(survey) else "removes DC too"
    return choices.add("band", corners, f"around the dominant frequency; this {removed}")


def _time_zero(
    filtered: xr.DataArray,
    kind: str,
    arrival: Arrival | None,
    period: float,
    options: FindOptions,
    choices: Choices,
) -> tuple[float, float]:
    """Return when the wavelet's peak leaves the source, and the standard error of that."""
    zero, error, reason = 0.0, 0.0, "the wavelet is taken to peak at the shot's instant"
    if kind == "radar" and arrival is None:
        if (direct := radar.time_zero(filtered, period)) is not None:
            zero, error, reason = direct, period / 4, f"{1e9 * direct:.3g} ns, from the direct wave"
    elif kind == "radar" and arrival and filtered.attrs.get("time_zero") != "given":
        zero, error = arrival.intercept + arrival.lag(filtered), period / 4
        reason = f"{1e9 * zero:.3g} ns, from the first arrival"
    elif arrival and not arrival.zero_phase:
        zero, error, reason = arrival.lag(filtered), period / 8, "the wavelet peaks this long after its onset"
        # Between holes, no receiver is near enough to a shot for the picker to see a zero-phase wavelet.
        if _in_hole(filtered) and arrival.intercept < -error:
            zero, reason = (
                max(zero + arrival.intercept, 0),
                "the wavelet's onset traces back to before the shot",
            )
    if options.time_zero is not None:
        return choices.given("time_zero", arguments.seconds("time_zero", options.time_zero, filtered)), error
    return choices.add("time_zero", rounded(zero, 3), reason), error


def _mute(
    records: xr.DataArray,
    arrival: Arrival | None,
    shifted: Any,
    period: float,
    options: FindOptions,
    choices: Choices,
) -> Any:
    if options.mute is not None:
        mute = options.mute if options.mute is False else arguments.numbers("mute", options.mute).ravel()
        if mute is not False and len(mute) > 2:
            raise DaskseisError(f"mute is a velocity and a delay, not {len(mute)} numbers.")
        return choices.given("mute", mute)
    if arrival is None:
        return choices.skip("mute", "there is no direct wave that runs out from the shots")
    late = arrival.breaks["picked"].values - geometry.distance(records).values / arrival.velocity + shifted
    delay = np.nanquantile(late, 3 / 4) + _MUTE_PERIODS * period
    return choices.add("mute", rounded([arrival.velocity, delay], 3), "just after the first arrival")


def _with_gains(
    cleaning: Cleaning,
    records: xr.DataArray,
    kind: str,
    slowest: float | None,
    options: FindOptions,
    choices: Choices,
) -> Cleaning:
    """Choose the gains and the whitening. `slowest` is the least velocity of the first arrival, if any."""
    period, dt = cleaning.period, sampling(records)[1]
    some = cleaning.apply(some_shots(records))
    samples, live = usable(some.values, some["live"].values)
    runs = whitening.even_runs(_receivers(some)[live.sum(axis=1).argmax()])
    noisy = slowest is not None and (
        not runs or whitening.slow_share(samples, _CONE_MARGIN * runs[0][1] / slowest / dt) > _CLEAN
    )
    if options.agc is False:
        window = choices.given("agc", False)
    elif options.agc is not None:
        window = choices.given("agc", window_seconds("agc", options.agc, records))
    elif noisy:
        periods = _AGC_PERIODS if runs and not geometry.fit_line(records).areal else _SHORT_AGC_PERIODS
        length = rounded(min(periods * period, float(np.ptp(records["time"].values))))
        window = choices.add("agc", length, "attenuates bursts of noise, and balances shots and traces")
    else:
        window = choices.skip("agc", "no ground roll or noise outweighs the diffractions")
    cleaning = replace(cleaning, agc=window, balance=kind == "shots")
    if kind == "radar" and not window:
        choices.add("gain", None, "follows the decay of the line's mean envelope", "applied")
        cleaning = replace(cleaning, time_gain=_time_gain(samples[live], records["time"].values / period))

    reasons = {
        "as asked": not options.whiten,
        "there is no ground roll": not noisy,
        "the shots have too few evenly spaced receivers": not runs,
    }
    if reason := next((reason for reason, holds in reasons.items() if holds), None):
        choices.add("whiten", options.whiten, reason, "skipped")
        return cleaning
    assert slowest is not None
    choices.add(
        "whiten", True, "attenuates ground roll, guided waves and ringing, in windows of f-k", "applied"
    )
    band = (
        np.minimum(_BAND / period, _HIGHEST / dt / 2) if cleaning.band is False else np.array(cleaning.band)
    )
    settings = whitening.Whitening(period / dt, tuple(band * dt), slowest * dt, not _in_hole(records))
    return replace(cleaning, whitening=settings)


def _time_gain(samples: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Return a gain that rises as the RMS of (trace, time) `samples` falls. `time` is in periods.

    What is left of the direct wave is evened out in full. After it, half the decay in decibels is made up,
    since more would give the faint flanks of each hyperbola more weight than its apex.
    """
    power = np.square(samples, dtype=np.float64).mean(axis=0)
    power = scipy.ndimage.gaussian_filter1d(power, _GAIN_SMOOTHING / (time[1] - time[0]))
    envelope = np.sqrt(np.maximum.accumulate(power[::-1])[::-1])
    envelope = np.maximum(envelope, 1e-4 * envelope[0] or 1)
    return 1 / np.sqrt(envelope * np.maximum(envelope, np.interp(_DIRECT_WAVE, time, envelope)))

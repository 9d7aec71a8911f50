"""From raw records to those that are swept: edits, band, statics, mute and gain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments, conditioning, geometry, physics
from daskseis.errors import DaskseisError
from daskseis.finding.arrivals import LIGHT, Arrival, radar_time_zero
from daskseis.finding.choices import Asked, Choices, rounded
from daskseis.finding.kernels import whitening
from daskseis.finding.kernels.dips import SHORTEST
from daskseis.finding.traces import some_shots
from daskseis.kernels import signals
from daskseis.refraction import refraction_statics
from daskseis.stations import receiver_stations
from daskseis.survey import RECEIVER, map_traces, sampling, usable

_BAND = np.array([0.4, 0.8, 1.8, 2.8])
"""Multiples of the dominant frequency. They follow a Ricker wavelet's spectrum, a little high: ground roll
lies below it, and small bodies scatter the higher frequencies best."""
_HIGHEST = np.array([0.3, 0.5, 0.8, 0.95])
"""Shares of the Nyquist frequency that those corners stay under."""
_MUTE_PERIODS, _AGC_PERIODS = 1.5, 3
"""A wavelet has died away this long after its peak; and an AGC window of this length follows bursts of noise,
yet spans it."""
_CONE_MARGIN, _CLEAN = 1.25, 0.02
"""Records are clean if what dips this much more steeply than an echo can has under this share of the power.
Gain would then only raise faint multiples to the level of the echoes."""
_FEWEST_TRACES = 30
"""With fewer, a median follows the top of a diffraction, and an f-k spectrum resolves nothing."""


@dataclass(frozen=True)
class Prepared:
    """Records that are ready to sweep, and what was learnt on the way."""

    records: xr.DataArray
    kind: str
    """``"radar"``, ``"section"`` or ``"shots"``."""
    period: float
    arrival: Arrival | None
    statics: xr.Dataset | None
    mute: Any
    """Its velocity and delay, or False."""
    time_error: float
    """The standard error of a delay that all traces share."""


def prepare(survey: xr.DataArray, asked: Asked, choices: Choices) -> Prepared:
    """Take each step that applies to a standard survey. The records stay lazy, but are read."""
    kind = _kind(survey)
    if asked.despike:
        choices.add("despike", True, "no wave is strong for only three samples", "applied")
        survey = conditioning.despike(survey)
    else:
        choices.skip("despike", "as asked")
    edited = _edited(survey, choices) if asked.edit else survey
    if not asked.edit:
        choices.skip("edit", "as asked")
    arrival = Arrival.of(edited) if kind == "shots" else None
    period = arrival.period if arrival else _period(edited, kind)
    filtered = _band_pass(edited, period, asked, choices)
    statics = _statics(edited, kind, arrival, asked, choices)
    zero, time_error = _time_zero(filtered(edited), kind, arrival, period, asked, choices)
    # The first arrival is muted before it can ring through the filter. A bias would then leave a step.
    records = map_traces(_without_bias, edited, name="remove_bias") if kind == "shots" else filtered(edited)
    if statics is not None:
        records = conditioning.apply_statics(records, statics)
        time_error = float(np.hypot(time_error, statics.get("mean_static_error", 0)))
    elif arrival:  # Whatever delays the first arrival may delay the echoes too.
        time_error = float(np.hypot(time_error, arrival.intercept))
    records = records.assign_coords(time=records["time"].copy(data=records["time"].values - zero))
    if kind == "radar":
        records = _without_background(records, period, choices)
    shifted = np.subtract(*(np.asarray(each.coords.get("static", 0)) for each in (records, edited)))
    mute = _mute(records, arrival, shifted, period, asked, choices)

    def muted(records: xr.DataArray) -> xr.DataArray:
        if mute is False:
            return records
        return conditioning.mute(records, velocity=mute[0], delay=sum(mute[1:]), taper_length=period)

    records = muted(filtered(muted(records)) if kind == "shots" else records)
    slope = _echo_slope(records, arrival)
    window = _agc_window(records, slope is not None, period, asked, choices)
    if window is not False:
        records = conditioning.agc(records, window)
    elif kind == "shots":
        records = conditioning.balance(records, by="shot")
    if _whitens(records, slope is not None, asked, choices):
        records = muted(
            map_traces(whitening.whitened, records, name="whiten", whole=["receiver"], slope=slope)
        )
        records = records if window is False else conditioning.agc(records, window)
    # An abrupt end would be imaged as an arc from every shot.
    end = float(records["time"][-1])
    records = conditioning.mute(
        records, velocity=np.inf, delay=end, taper_length=min(period, end / 8), side="bottom"
    )
    return Prepared(records, kind, period, arrival, statics, mute, time_error)


def _kind(survey: xr.DataArray) -> str:
    if physics.is_radar(survey):
        return "radar"
    return "section" if survey["live"].values.sum(axis=1).max() == 1 else "shots"


def _period(survey: xr.DataArray, kind: str) -> float:
    records = some_shots(survey)
    samples = np.nan_to_num(records.values[records["live"].values])
    if not np.ptp(samples, axis=1).any():
        raise DaskseisError("the traces are all zero or constant, so there is nothing to find.")
    if kind == "radar" and np.ptp(samples, axis=0).any():  # The direct wave is longer than the echoes.
        samples = samples - samples.mean(axis=0)
    if kind == "shots":  # Echoes may be few and short, and gain would measure the silence between them.
        return float(np.median(signals.trace_periods(samples))) * sampling(survey)[1]
    return signals.dominant_period(samples) * sampling(survey)[1]


def _edited(survey: xr.DataArray, choices: Choices) -> xr.DataArray:
    flags = conditioning.bad_traces(survey)[["bad", "reversed"]].compute()
    bad, tested = flags["bad"], survey["live"] & ~flags["bad"]
    # A geophone that is wired backwards is so on every shot; one shot alone can mislead.
    receivers = np.stack([survey[name].values for name in RECEIVER], axis=-1)
    station = receiver_stations(receivers, survey["live"].values)[1].ravel()
    votes, count = (np.bincount(station, each.values.ravel()) for each in (flags["reversed"], tested))
    turned = tested & ((votes > count / 2) & (count > 1))[station].reshape(bad.shape)
    if not tested.any():
        raise DaskseisError("the traces are all zero or constant, so there is nothing to find.")
    text = f"{int(bad.sum())} of {int(survey['live'].sum())} traces killed, {int(turned.sum())} reversed"
    choices.add("edit", True, "each trace is judged against its neighbours", text)
    survey = conditioning.reverse(survey, turned) if turned.any() else survey
    return conditioning.kill(survey, bad) if bad.any() else survey


def _without_bias(samples: np.ndarray, live: np.ndarray) -> np.ndarray:
    return samples - np.median(samples, axis=-1, keepdims=True)


def _band_pass(
    survey: xr.DataArray, period: float, asked: Asked, choices: Choices
) -> Callable[[xr.DataArray], xr.DataArray]:
    if asked.band is None:
        corners = rounded(np.minimum(_BAND / period, _HIGHEST / sampling(survey)[1] / 2))
        band = choices.add("band", corners, f"around the wavelet's {1 / period:.3g} Hz; this removes DC too")
    else:
        band = choices.given(
            "band", asked.band if asked.band is False else arguments.numbers("band", asked.band)
        )
    return lambda records: records if band is False else conditioning.bandpass(records, band)


def _statics(
    survey: xr.DataArray, kind: str, arrival: Arrival | None, asked: Asked, choices: Choices
) -> xr.Dataset | None:
    if isinstance(asked.statics, xr.Dataset | xr.DataArray):
        choices.add("statics", asked.statics, "as given", "applied")
        return (
            asked.statics
            if isinstance(asked.statics, xr.Dataset)
            else asked.statics.to_dataset(name="static")
        )
    if asked.statics is not None and not arguments.flag("statics", asked.statics):
        choices.skip("statics", "as asked")
        return None
    reasons = {"radar": "radar has no refracted arrival", "section": "a section has no first breaks"}
    if arrival is None:
        choices.skip("statics", reasons.get(kind, "no first arrival runs out from the shots"))
        return None
    try:
        statics = refraction_statics(survey, arrival.breaks)
    except DaskseisError as error:
        choices.skip("statics", str(error).replace("refraction_statics", "measuring the cover").rstrip("."))
        return None
    low, high = np.quantile(1000 * statics["static"].values[survey["live"].values], [0, 1])
    reason = (
        f"cover of {float(statics['top_velocity']):.0f} m/s ({statics.attrs['top_velocity_from']}) on "
        f"rock of {float(statics['refractor_velocity']):.0f} m/s; stations keep their elevations"
    )
    choices.add("statics", True, reason, f"{low:.3g} to {high:.3g} ms")
    return statics


def _time_zero(
    filtered: xr.DataArray, kind: str, arrival: Arrival | None, period: float, asked: Asked, choices: Choices
) -> tuple[float, float]:
    """When the wavelet's peak leaves the source, and the standard error of that."""
    if kind == "radar" and filtered.attrs.get("time_zero") in ("unknown", "header"):
        zero, error, reason = radar_time_zero(filtered, period), period / 4, "from the direct wave"
    elif arrival and not arrival.zero_phase:
        zero, error, reason = arrival.lag(filtered), period / 8, "the wavelet peaks this long after its onset"
    else:
        zero, error, reason = 0, 0, "the wavelet is taken to peak at the shot's instant"
    if asked.time_zero is not None:
        return choices.given("time_zero", arguments.seconds("time_zero", asked.time_zero, filtered)), error
    return choices.add("time_zero", rounded(zero, 3), reason), error


def _without_background(records: xr.DataArray, period: float, choices: Choices) -> xr.DataArray:
    if records.sizes["receiver"] > 1 or records.sizes["shot"] < 3:
        return records
    # The antenna's coupling changes along a line, so its direct wave and its ringing do.
    steps = np.hypot(*(np.diff(records[name].values) for name in ("source_x", "source_y")))
    length = SHORTEST * period * LIGHT / 3
    traces = 2 * int(np.clip(length / (np.nanmedian(steps) or length), _FEWEST_TRACES, steps.size) / 2) + 1
    reason = f"the median of {traces} traces holds the direct wave and the antenna's ringing"
    choices.add("background", None, reason, "removed")
    return conditioning.remove_flat_events(records, traces=max(traces, 3))


def _mute(
    records: xr.DataArray,
    arrival: Arrival | None,
    shifted: Any,
    period: float,
    asked: Asked,
    choices: Choices,
) -> Any:
    if asked.mute is not None:
        mute = choices.given(
            "mute", asked.mute if asked.mute is False else arguments.numbers("mute", asked.mute).ravel()
        )
    elif arrival is None:
        mute = choices.skip("mute", "there is no direct wave that runs out from the shots")
    else:
        late = arrival.breaks["picked"].values - geometry.distance(records).values / arrival.velocity
        late = late + shifted
        delay = np.nanquantile(late, 3 / 4) + _MUTE_PERIODS * period
        mute = choices.add("mute", rounded([arrival.velocity, delay], 3), "just after the first arrival")
    if mute is not False and len(mute) > 2:
        raise DaskseisError(f"mute is a velocity and a delay, not {len(mute)} numbers.")
    return mute


def _echo_slope(records: xr.DataArray, arrival: Arrival | None) -> float | None:
    """The most samples per trace by which an echo can dip; None if nothing slower than that is recorded."""
    if arrival is None:
        return None
    steps = np.linalg.norm([np.diff(records[name].values) for name in RECEIVER], axis=0)
    slope = float(np.nanmedian(steps)) / arrival.velocity / sampling(records)[1]
    some = some_shots(records)
    slow = whitening.slow_share(usable(some.values, some["live"].values)[0], _CONE_MARGIN * slope)
    return slope if slow > _CLEAN else None


def _agc_window(records: xr.DataArray, noisy: bool, period: float, asked: Asked, choices: Choices) -> Any:
    if asked.agc is not None:
        return choices.given("agc", asked.agc if asked.agc is False else arguments.positive("agc", asked.agc))
    if not noisy:
        return choices.skip("agc", "no ground roll or noise outweighs the echoes")
    length = min(_AGC_PERIODS * period, float(np.ptp(records["time"].values)))
    return choices.add("agc", rounded(length), "turns down bursts of noise, and evens out shots and traces")


def _whitens(records: xr.DataArray, noisy: bool, asked: Asked, choices: Choices) -> bool:
    reasons = {
        "as asked": not asked.whiten,
        "there is no ground roll": not noisy,
        "the shots have too few traces": records.sizes["receiver"] < _FEWEST_TRACES,
    }
    reason = next((reason for reason, holds in reasons.items() if holds), None)
    done = "cuts down ground roll and guided waves in each shot's f-k spectrum"
    choices.add("whiten", asked.whiten, reason or done, "skipped" if reason else "applied")
    return reason is None

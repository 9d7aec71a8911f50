"""From raw records to those that are swept: edits, band, statics, mute and gain."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments, conditioning, geometry
from daskseis.conditioning.spikes import despike
from daskseis.errors import DaskseisError
from daskseis.finding.arrivals import LIGHT, Arrival, radar_time_zero
from daskseis.finding.choices import Asked, Choices, rounded
from daskseis.finding.kernels.dips import SHORTEST
from daskseis.finding.traces import some_shots
from daskseis.kernels import signals
from daskseis.refraction import refraction_statics
from daskseis.survey import sampling

_BAND = np.array([0.4, 0.8, 1.8, 2.8])
"""Multiples of the dominant frequency. They follow a Ricker wavelet's spectrum, a little high: ground roll
lies below it, and small bodies scatter the higher frequencies best."""
_HIGHEST = np.array([0.3, 0.5, 0.8, 0.95])
"""Shares of the Nyquist frequency that those corners stay under."""
_MUTE_PERIODS, _AGC_PERIODS = 1.5, 6
"""A wavelet has died away this long after its peak; and fills a fraction of an AGC window of this length."""
_FEWEST_TRACES = 30
"""A median of fewer would follow the top of a diffraction."""
_RADAR_INTERVAL = 2e-9
"""Records that do not say what they are, but are sampled faster than ultrasound ever is, are radar."""


@dataclass(frozen=True)
class Prepared:
    """Records that are ready to sweep, and what was learnt on the way."""

    records: xr.DataArray
    kind: str
    """``"radar"``, ``"section"`` or ``"shots"``."""
    period: float
    arrival: Arrival | None
    statics: xr.Dataset | None
    time_error: float
    """The standard error of a delay that all traces share."""


def prepare(survey: xr.DataArray, asked: Asked, choices: Choices) -> Prepared:
    """Take each step that applies to a standard survey. The records stay lazy, but are read."""
    kind = _kind(survey)
    edited = _edited(survey, choices) if asked.edit else survey
    if not asked.edit:
        choices.skip("edit", "as asked")
    arrival = Arrival.of(edited) if kind == "shots" else None
    period = arrival.period if arrival else _period(edited, kind)
    records = _filtered(edited, period, asked, choices)
    statics = _statics(edited, kind, arrival, asked, choices)
    zero, time_error = _time_zero(records, kind, arrival, period, asked, choices)
    if statics is not None:
        records = conditioning.apply_statics(records, statics)
        time_error = float(np.hypot(time_error, statics.get("mean_static_error", 0)))
    elif arrival:  # Whatever delays the first arrival may delay the echoes too.
        time_error = float(np.hypot(time_error, arrival.intercept))
    records = records.assign_coords(time=records["time"].copy(data=records["time"].values - zero))
    if kind == "radar":
        records = _without_background(records, period, choices)
    records = _muted(records, arrival, statics, period, asked, choices)
    records = _gained(records, kind, arrival, period, asked, choices)
    # An abrupt end would be imaged as an arc from every shot.
    end = float(records["time"][-1])
    records = conditioning.mute(
        records, velocity=np.inf, delay=end, taper=min(period, end / 8), side="bottom"
    )
    return Prepared(records, kind, period, arrival, statics, time_error)


def _kind(survey: xr.DataArray) -> str:
    if survey.attrs.get("wave") == "radar" or sampling(survey)[1] < _RADAR_INTERVAL:
        return "radar"
    return "section" if survey["live"].values.sum(axis=1).max() == 1 else "shots"


def _period(survey: xr.DataArray, kind: str) -> float:
    records = some_shots(survey)
    samples = np.nan_to_num(records.values[records["live"].values])
    if not np.ptp(samples, axis=1).any():
        raise DaskseisError("the traces are all zero or constant, so there is nothing to find.")
    if kind == "radar" and np.ptp(samples, axis=0).any():  # The direct wave is longer than the echoes.
        samples = samples - samples.mean(axis=0)
    return signals.dominant_period(samples) * sampling(survey)[1]


def _edited(survey: xr.DataArray, choices: Choices) -> xr.DataArray:
    survey = despike(survey)
    flags = conditioning.bad_traces(survey)[["bad", "reversed"]].compute()
    bad, tested = flags["bad"], survey["live"] & ~flags["bad"]
    # A geophone that is wired backwards is so on every shot; one shot alone can mislead.
    places = np.column_stack([survey[f"receiver_{axis}"].values.ravel() for axis in "xyz"])
    station = np.unique(np.nan_to_num(places), axis=0, return_inverse=True)[1].ravel()
    votes, count = (np.bincount(station, each.values.ravel()) for each in (flags["reversed"], tested))
    turned = tested & ((votes > count / 2) & (count > 1))[station].reshape(bad.shape)
    if not tested.any():
        raise DaskseisError("the traces are all zero or constant, so there is nothing to find.")
    text = f"{int(bad.sum())} of {int(survey['live'].sum())} traces killed, {int(turned.sum())} reversed, spikes cut"
    choices.add("edit", True, "each trace is judged against its neighbours", text)
    survey = conditioning.reverse(survey, turned) if turned.any() else survey
    return conditioning.kill(survey, bad) if bad.any() else survey


def _filtered(survey: xr.DataArray, period: float, asked: Asked, choices: Choices) -> xr.DataArray:
    if asked.band is None:
        corners = rounded(np.minimum(_BAND / period, _HIGHEST / sampling(survey)[1] / 2))
        band = choices.add("band", corners, f"around the wavelet's {1 / period:.3g} Hz; this removes DC too")
    else:
        band = choices.given(
            "band", asked.band if asked.band is False else arguments.numbers("band", asked.band)
        )
    return survey if band is False else conditioning.bandpass(survey, band)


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
        f"cover of {float(statics['top_velocity']):.0f} m/s ({statics.attrs['top_velocity_from']}) on rock of "
        f"{float(statics['refractor_velocity']):.0f} m/s; stations keep their elevations"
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


def _muted(
    records: xr.DataArray,
    arrival: Arrival | None,
    statics: Any,
    period: float,
    asked: Asked,
    choices: Choices,
) -> xr.DataArray:
    if asked.mute is not None:
        mute = choices.given(
            "mute", asked.mute if asked.mute is False else arguments.numbers("mute", asked.mute).ravel()
        )
    elif arrival is None:
        mute = choices.skip("mute", "there is no direct wave that runs out from the shots")
    else:
        late = arrival.breaks["picked"].values - geometry.distance(records).values / arrival.velocity
        late = late + (0 if statics is None else records["static"].values)
        delay = np.nanquantile(late, 3 / 4) + _MUTE_PERIODS * period
        mute = choices.add("mute", rounded([arrival.velocity, delay], 3), "just after the first arrival")
    if mute is False:
        return records
    if len(mute) > 2:
        raise DaskseisError(f"mute is a velocity and a delay, not {len(mute)} numbers.")
    return conditioning.mute(records, velocity=mute[0], delay=sum(mute[1:]), taper=period)


def _gained(
    records: xr.DataArray, kind: str, arrival: Arrival | None, period: float, asked: Asked, choices: Choices
) -> xr.DataArray:
    if asked.agc is not None:
        window = choices.given(
            "agc", asked.agc if asked.agc is False else arguments.positive("agc", asked.agc)
        )
    elif arrival is None:
        window = choices.skip("agc", "there is no direct wave or ground roll to turn down")
    else:
        length = min(_AGC_PERIODS * period, float(np.ptp(records["time"].values)))
        window = choices.add("agc", rounded(length), "turns down ground roll, and evens out shots and traces")
    if window is not False:
        return conditioning.agc(records, window)
    return conditioning.balance(records, by="shot") if kind == "shots" else records

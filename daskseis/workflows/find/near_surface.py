"""The weathering layer and the bedrock under it: the statics, and traveltimes through both."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments, geometry
from daskseis.beamforming.acquisition import VELOCITY
from daskseis.errors import warn
from daskseis.refraction.bedrock import Bedrock, Unreversed, fit_bedrock
from daskseis.refraction.delay_times import StationLayout
from daskseis.refraction.picking import picker
from daskseis.survey import DIMS
from daskseis.workflows.find.arrivals import Arrival
from daskseis.workflows.find.choices import Choices
from daskseis.workflows.find.traces import stations

_LEAST_SUPPORT = 0.6
"""On modelled lines, statics that explain a smaller share of the picks are often worse than none."""
_STATICS_ERROR = 0.1
"""Given statics are right to about this share of how much they vary."""


@dataclass(frozen=True)
class Blocks:
    """Bedrock whose slowness changes along the line, at upright contacts."""

    knots: np.ndarray
    slowness: np.ndarray
    """The distances along the line of both ends and of the contacts, and the slowness between each two."""

    def mean_slowness(self, first: Any, second: Any) -> np.ndarray:
        """Return the mean slowness between distances along the line. The end blocks run on."""
        low, high = np.minimum(first, second), np.maximum(first, second)
        high = np.maximum(high, low + 1e-6 * np.ptp(self.knots))
        total = self.slowness[0] * (high - low)
        for contact, change in zip(self.knots[1:-1], np.diff(self.slowness), strict=True):
            total = total + change * (np.maximum(high, contact) - np.maximum(low, contact))
        return total / (high - low)


@dataclass(frozen=True)
class NearSurface:
    """What is known of the ground above the targets. Units are metres and seconds."""

    statics: xr.Dataset | None = None
    velocity: float | None = None
    """Of the bedrock, if the statics measured it."""
    blocks: Blocks | None = None
    """None where the bedrock is uniform."""
    thickness: np.ndarray | None = None
    """Of the weathering layer, as (source or receiver, shot, receiver)."""
    top_velocity: float = np.nan
    station_error: float = 0
    """The standard error of the static at either end of a trace."""
    time_error: float = 0
    """The standard error of a delay that all traces share."""
    unreversed: Unreversed | None = None

    def bedrock_velocity(self, arrival: Arrival | None) -> float | None:
        """Return the refractor's velocity: from the statics if measured, otherwise from the first breaks."""
        return self.velocity or (arrival.velocity if arrival else None)

    def slowest(self, arrival: Arrival | None) -> float | None:
        """Return the least velocity of the bedrock along the line; None if there is no first arrival."""
        if arrival is None:
            return None
        return 1 / float(self.blocks.slowness.max()) if self.blocks else self.bedrock_velocity(arrival)

    def times(self, point: np.ndarray, ends: np.ndarray, index: np.ndarray | None = None) -> np.ndarray:
        """Return the traveltimes from a point to the `ends` (source or receiver, trace, 3) of traces.

        The point's velocity is that of its own block. With the traces' `index` in the flattened (shot,
        receiver), the times include what statics leave of the delay of a ray that slants through the cover.
        """
        rays, slowness = point[:3] - ends, 1 / point[VELOCITY]
        lengths = np.linalg.norm(rays, axis=-1)
        times = lengths * slowness
        if self.blocks is not None:
            times *= self.blocks.mean_slowness(point[0], ends[..., 0]) / self.blocks.mean_slowness(
                point[0], point[0]
            )
        if index is not None and self.thickness is not None:
            cosine, top = np.abs(rays[..., 2]) / (lengths + np.finfo(float).tiny), 1 / self.top_velocity
            in_cover = np.sqrt(np.maximum(top**2 - (1 - cosine**2) * slowness**2, 0))
            times += np.nan_to_num(self.thickness.reshape(2, -1)[:, index]) * (
                in_cover - top + (1 - cosine) * slowness
            )
        return times.sum(axis=0)


def near_surface(
    survey: xr.DataArray, kind: str, arrival: Arrival | None, given: Any, choices: Choices
) -> NearSurface:
    """Return the `given` statics, or measure them from the first arrival where they apply."""
    if isinstance(given, xr.Dataset | xr.DataArray):
        choices.add("statics", given, "as given", "applied")
        return _from_statics(
            survey, given if isinstance(given, xr.Dataset) else given.to_dataset(name="static")
        )
    # Whatever delays the first arrival may delay the diffractions too.
    none = NearSurface(time_error=abs(arrival.intercept) if arrival and not arrival.muted else 0)
    reasons = {
        "as asked": given is not None and not arguments.flag("statics", given),
        "radar has no refracted arrival": kind == "radar",
        "a section has no first breaks": kind == "section",
        "no first arrival runs out from the shots": arrival is None,
        "the first arrival has been muted": arrival is not None and arrival.muted,
        "the receivers are down a hole": kind == "shots" and not picker.on_the_surface(survey),
    }
    if reason := next((reason for reason, holds in reasons.items() if holds), None):
        choices.skip("statics", reason)
        return none
    assert arrival is not None
    if (bedrock := _fitted(survey, arrival)) is None:
        choices.skip("statics", "too few first breaks lie on a refractor")
        return none

    if bedrock.support < _LEAST_SUPPORT:
        warn(
            f"only {bedrock.support:.0%} of the first breaks fit the refraction statics, which may "
            "therefore be wrong. A body could then be missed even above the detection limit. Compare with "
            "statics=False (or --statics off), or give statics of your own."
        )
    live = survey["live"].values
    seconds = np.where(live, bedrock.statics - arrival.breaks["trigger_error"].values[:, np.newaxis], 0)
    low, high = np.quantile(1000 * seconds[live], [0, 1])
    rock = " | ".join(f"{1 / slowness:.0f}" for slowness in bedrock.slowness)
    contacts = ", ".join(f"{contact:.0f}" for contact in bedrock.knots[1:-1])
    reason = (
        f"weathering layer of {bedrock.top_velocity:.0f} m/s ({bedrock.top_velocity_from}) on bedrock of "
        f"{rock} m/s{f', with contacts at x = {contacts}' if contacts else ''}; "
        "stations keep their elevations"
    )
    choices.add("statics", True, reason, f"{low:.3g} to {high:.3g} ms")
    vertical = np.sqrt(bedrock.top_velocity**-2 - bedrock.velocity**-2)
    return NearSurface(
        xr.Dataset({"static": (DIMS[:2], seconds)}, {dim: survey[dim].values for dim in DIMS[:2]}),
        bedrock.velocity,
        Blocks(bedrock.knots, bedrock.slowness) if contacts else None,
        np.maximum([bedrock.source_delay, bedrock.receiver_delay], 0) / vertical,
        bedrock.top_velocity,
        bedrock.station_error,
        bedrock.mean_error,
        bedrock.unreversed,
    )


def _fitted(survey: xr.DataArray, arrival: Arrival) -> Bedrock | None:
    source_places, receiver_places = picker.stations(survey)
    layout = StationLayout(source_places.values, receiver_places.values, surface=True)
    along = None
    if not geometry.fit_line(survey).areal:
        sources, receivers = stations(survey, on_line=True)
        along = (sources[:, 0, 0], receivers[..., 0])
    time, error = (arrival.breaks[name].transpose(*DIMS[:2]).values for name in ("picked", "error"))
    return fit_bedrock(layout, along, time, error, (arrival.intercept, 1 / arrival.velocity), arrival.period)


def _from_statics(survey: xr.DataArray, statics: xr.Dataset) -> NearSurface:
    """Return what a result of `refraction_statics` says of the ground; other statics say nothing."""
    found = NearSurface(statics, time_error=float(statics.get("mean_static_error", 0)))
    if not {"receiver_thickness", "receiver_static_error", "refractor_velocity"} <= set(statics):
        return found
    own = statics.reindex({dim: survey[dim].values for dim in DIMS[:2]})
    thickness = xr.broadcast(own["source_thickness"], own["receiver_thickness"])
    error = np.hypot(_STATICS_ERROR * own["receiver_static"].std(), own["receiver_static_error"].median())
    return replace(
        found,
        velocity=float(statics["refractor_velocity"]),
        thickness=np.array([each.transpose(*DIMS[:2]).values for each in thickness]),
        top_velocity=float(statics["top_velocity"]),
        station_error=float(np.nan_to_num(error)),
    )

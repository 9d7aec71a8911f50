"""The picker: from a survey to a time, an error and a status for each trace.

Each shot is picked by itself, block by block. One small last task then sees all the picks together.
"""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments, geometry, labels, physics
from daskseis.errors import warn
from daskseis.graphs import blocks
from daskseis.refraction.delay_times import StationLayout
from daskseis.refraction.picking import consistency, timing
from daskseis.refraction.picking.shot_arrival import STATUSES, find_arrival, prepare
from daskseis.refraction.tables import TRACES, unpack
from daskseis.stations import is_borehole
from daskseis.survey import RECEIVER, SOURCE, sampling, usable

FIELDS = {
    "picked": ("picked first break", "s"),
    "error": ("standard error of the first break", "s"),
    "status": ("status", "1"),
    "guide": ("rough first break, on the record's own clock", "s"),
    "signal_to_noise": ("greatest swing of the first cycle over the noise before it", "1"),
    "trigger_error": ("time that the trigger added to the shot's arrivals", "s"),
    "period": ("period of the first arrival", "s"),
    "zero_phase": ("timed at the middle of the wavelet", "1"),
}
_OF_SHOTS = ("trigger_error", "period", "zero_phase")
_TIMES = tuple(field.name for field in fields(timing.Timing))
_COLUMNS = (*_TIMES, "guide", "period", "status", "forerunner")
_PURE_NUMBERS = ("main_sign", "at_the_shot", "signal_to_noise")


def pick(survey: xr.DataArray, velocity_range: Any = None, zero_phase: bool | None = None) -> xr.Dataset:
    """The variables in `FIELDS`, for a standard survey. Its geometry may be unknown."""
    zero_phase = None if zero_phase is None else arguments.flag("zero_phase", zero_phase)
    t0, dt = sampling(survey)
    slowness, surface = slowness_range(survey, velocity_range), on_the_surface(survey)
    source, receiver = stations(survey)
    table = blocks.map_blocks(
        _pick_shots,
        (*TRACES, "column"),
        survey,
        survey["live"],
        positions(survey),
        xr.Variable(TRACES, np.nan_to_num(np.sign(geometry.signed_offset(survey).values)) * surface),
        name="pick_shots",
        dtype=np.float64,
        whole=["receiver"],
        sizes={"column": len(_COLUMNS)},
        chunks={"shot": shot_chunks(survey)},
        t0=t0,
        dt=dt,
        slowness=slowness,
    )
    table = blocks.map_blocks(
        _compare_shots,
        (*TRACES, "field"),
        xr.Variable((*TRACES, "column"), table),
        source,
        receiver,
        name="compare_picks",
        dtype=np.float64,
        whole=TRACES,
        sizes={"field": len(FIELDS)},
        surface=surface,
        start=t0,
        slowness=slowness,
        zero_phase=zero_phase,
    )
    result = unpack(table, TRACES, FIELDS, {}, STATUSES)
    result = result.assign({name: result[name].variable[:, 0] for name in _OF_SHOTS})
    return result.assign(zero_phase=result["zero_phase"].astype(bool))


def stations(survey: Any) -> tuple[xr.Variable, xr.Variable]:
    """Sources (shot, axis) and receivers (shot, receiver, axis), of a standard survey or its picks."""
    source, receiver = (
        np.stack([survey[name].values for name in end], axis=-1) for end in (SOURCE, RECEIVER)
    )
    return xr.Variable(("shot", "axis"), source), xr.Variable((*TRACES, "axis"), receiver)


def positions(survey: xr.DataArray) -> xr.Variable:
    """(shot, receiver, axis): the way from each source to its receivers."""
    source, receiver = stations(survey)
    return receiver - source


def shot_chunks(survey: xr.DataArray) -> Any:
    """The survey's own, or for one in memory enough to keep the threads busy."""
    if survey.sizes["receiver"] == 1:
        return blocks.even_chunks(survey.sizes["shot"], 256)
    return survey.chunks[0] if survey.chunks else max(survey.sizes["shot"] // 64, 1)


def period_of(error: np.ndarray) -> float:
    """The period that picks from a file may be taken to have, as a good pick is sure to a tenth of it."""
    return float(10 * np.median(error))


def slowness_range(survey: Any, velocity_range: Any) -> tuple[float, float]:
    """The least and the greatest time per metre of the straight way from source to receiver."""
    if velocity_range is not None:
        slowest, fastest = arguments.pair("velocity_range", velocity_range)
        arguments.not_negative("the lower end of velocity_range", slowest)
        if "time" in survey.coords:
            arguments.velocities("the upper end of velocity_range", fastest, survey)
        return 1 / arguments.positive(
            "the upper end of velocity_range", fastest
        ), 1 / slowest if slowest else np.inf
    # Picks without their records may be of any kind of wave.
    return 1 / (physics.fastest_wave(survey) if "time" in survey.coords else physics.LIGHT), np.inf


def on_the_surface(survey: Any) -> bool:
    """Whether the receivers lie beside the shots, and not down a hole."""
    level, distance = geometry.signed_offset(survey).values, geometry.distance(survey).values
    used = np.isfinite(distance) & (survey["live"].values if "live" in survey.coords else True)
    if not distance[used].any():
        return False
    beside = np.median(np.abs(level[used])) >= np.median(distance[used]) / 2
    return bool(beside) and not is_borehole(stations(survey)[1].values[used])


def check_history(survey: xr.DataArray, purpose: str) -> None:
    """Warn of steps that put onsets where there were none."""
    for name, given in labels.steps(survey):
        if name in ("mute", "agc") or (name == "bandpass" and "minimum" not in given):
            warn(f"the survey has been through {name}, which makes false onsets. Give {purpose} raw records.")


def _pick_shots(
    samples: np.ndarray,
    live: np.ndarray,
    position: np.ndarray,
    side: np.ndarray,
    *,
    t0: float,
    dt: float,
    slowness: tuple[float, float],
) -> np.ndarray:
    samples, live = usable(samples, live)
    if live.shape[1] == 1 < len(live):  # The traces of a section are each other's neighbours.
        turned = (np.swapaxes(each, 0, 1) for each in (samples, live, 0 * position, 0 * side))
        table = np.swapaxes(_pick_shots(*turned, t0=t0, dt=dt, slowness=slowness), 0, 1)
        table[..., _COLUMNS.index("forerunner")] = np.nan
        return table
    table = np.full((*live.shape, len(_COLUMNS)), np.nan)
    for shot, rows in enumerate(table):
        column = dict(zip(_COLUMNS, rows.T, strict=True))
        used, gather = prepare(samples[shot], live[shot], position[shot], t0, dt, slowness)
        column["status"][:] = STATUSES.index("dead")
        column["status"][used] = STATUSES.index("no arrival")
        arrival = find_arrival(gather, side[shot, used] if side.any() else None) if gather else None
        if arrival is None:
            continue
        for name in _TIMES:
            column[name][used] = getattr(arrival.times, name) * (1 if name in _PURE_NUMBERS else dt)
        column["guide"][used], column["period"][:] = arrival.guide * dt, arrival.period * dt
        column["status"][used] = arrival.status
        column["forerunner"][used] = np.where(arrival.forerunner < 0, np.nan, used[arrival.forerunner])
    return table


def _compare_shots(
    table: np.ndarray, source: np.ndarray, receiver: np.ndarray, *, surface: bool, **options: Any
) -> np.ndarray:
    columns = dict(zip(_COLUMNS, np.moveaxis(table, -1, 0), strict=True))
    found = consistency.reconcile_picks(columns, StationLayout(source, receiver, surface), **options)
    return np.stack([np.broadcast_to(found[name], table.shape[:2]) for name in FIELDS], axis=-1)

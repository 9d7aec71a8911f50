"""The picker: from a survey to a time, an error and a status for each trace.

Each shot is picked by itself, block by block. One small last task then sees all the picks together.
"""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments, geometry
from daskseis.errors import warn
from daskseis.graphs import blocks
from daskseis.refraction import consistency, following, interference, timing
from daskseis.refraction.consistency import STATUSES, Layout
from daskseis.refraction.gathers import Gather
from daskseis.refraction.tables import unpack
from daskseis.survey import RECEIVER, SOURCE, sampling, usable

TRACES = ("shot", "receiver")
FIELDS = {
    "picked": ("picked first break", "s"),
    "error": ("standard error of the first break", "s"),
    "status": ("status", "1"),
    "trigger_error": ("time that the trigger added to the shot's arrivals", "s"),
    "period": ("period of the first arrival", "s"),
    "zero_phase": ("timed at the middle of the wavelet", "1"),
}
OF_SHOTS = ("trigger_error", "period", "zero_phase")
_TIMES = tuple(field.name for field in fields(timing.Timing))
_COLUMNS = (*_TIMES, "period", "status", "parent")
# No rock carries a P wave faster, and nothing outruns light; in metres per second.
_FASTEST_SOUND, _LIGHT = 10_000.0, 299_792_458.0
# The greatest swing of an arrival's first cycle, in deviations of the noise before it. Where a path has been
# free to seek them out, the swings of pure noise reach 3, and one in a thousand reaches 6.
_AMONG_OTHERS, _WITH_NEIGHBOURS, _ALONE = 3.0, 5.0, 12.0


def pick(survey: xr.DataArray, velocity_range: Any = None, zero_phase: bool | None = None) -> xr.Dataset:
    """The variables in `FIELDS`, for a standard survey. Its geometry may be unknown."""
    zero_phase = None if zero_phase is None else arguments.flag("zero_phase", zero_phase)
    t0, dt = sampling(survey)
    slowness = slowness_range(survey, velocity_range)
    source = xr.Variable(("shot", "axis"), np.stack([survey[name].values for name in SOURCE], axis=-1))
    receiver = xr.Variable((*TRACES, "axis"), np.stack([survey[name].values for name in RECEIVER], axis=-1))
    table = blocks.map_blocks(
        _pick_shots,
        (*TRACES, "column"),
        survey,
        survey["live"],
        receiver - source,
        name="pick_shots",
        dtype=np.float64,
        whole=["receiver"],
        sizes={"column": len(_COLUMNS)},
        chunks=None if blocks.is_lazy(survey) else {"shot": max(survey.sizes["shot"] // 64, 1)},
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
        surface=on_the_surface(survey),
        slowness=slowness,
        zero_phase=zero_phase,
    )
    result = unpack(table, TRACES, FIELDS, {}, STATUSES)
    result = result.assign({name: result[name].variable[:, 0] for name in OF_SHOTS})
    return result.assign(zero_phase=result["zero_phase"].astype(bool))


def slowness_range(survey: xr.DataArray, velocity_range: Any) -> tuple[float, float]:
    """The least and the greatest time per metre of the straight way from source to receiver."""
    if velocity_range is not None:
        slowest, fastest = arguments.pair("velocity_range", velocity_range)
        arguments.not_negative("the lower end of velocity_range", slowest)
        return 1 / arguments.positive(
            "the upper end of velocity_range", fastest
        ), 1 / slowest if slowest else np.inf
    distance = geometry.distance(survey).values
    distance = distance[distance > 0]
    # A record that ends before sound could cover a tenth of the way to the nearest receiver is radar.
    radar = distance.size and 10 * _FASTEST_SOUND * survey["time"].values[-1] < np.median(distance)
    return 1 / (_LIGHT if radar else _FASTEST_SOUND), np.inf


def on_the_surface(survey: xr.DataArray) -> bool:
    """Whether the receivers lie beside the shots, and not down a hole."""
    level, distance = geometry.signed_offset(survey).values, geometry.distance(survey).values
    used = survey["live"].values & np.isfinite(distance)
    if not distance[used].any():
        return False
    x, y, z = (np.ptp(survey[name].values[used]) for name in RECEIVER)
    beside = np.median(np.abs(level[used])) >= np.median(distance[used]) / 2
    return bool(beside and z <= np.hypot(x, y))


def check_history(survey: xr.DataArray, purpose: str) -> None:
    """Warn of steps that put onsets where there were none."""
    for line in str(survey.attrs.get("history", "")).splitlines():
        name = line.partition("(")[0]
        if name in ("mute", "agc") or (name == "bandpass" and "minimum" not in line):
            warn(f"the survey has been through {name}, which makes false onsets. Give {purpose} raw records.")


def prepare(
    samples: np.ndarray,
    live: np.ndarray,
    position: np.ndarray,
    t0: float,
    dt: float,
    slowness: tuple[float, float],
) -> tuple[np.ndarray, Gather | None]:
    """Which of a shot's receivers can be picked, and their cleaned traces. Positions count from the shot."""
    placed = np.isfinite(position).all(axis=1)
    used = live & (np.ptp(samples, axis=1) > 0)
    position = position if placed[used].all() else np.zeros_like(position)
    distance = np.linalg.norm(position, axis=1)
    used = np.flatnonzero(used)[np.argsort(distance[used], kind="stable")]
    if not used.size:
        return used, None

    def scaled(rows: np.ndarray) -> np.ndarray:
        rows = rows - np.median(rows, axis=1, keepdims=True)
        return rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), np.finfo(np.float32).tiny)

    rows = scaled(interference.without_spikes(scaled(samples[used])))
    rows = scaled(interference.without_hum(rows, -t0 / dt, dt))
    gather = Gather.of(rows, -t0 / dt, distance[used], position[used], (slowness[0] / dt, slowness[1] / dt))
    return used, interference.without_crosstalk(gather)[0]


def _pick_shots(
    samples: np.ndarray, live: np.ndarray, position: np.ndarray, *, t0: float, dt: float, slowness: Any
) -> np.ndarray:
    table = np.full((*live.shape, len(_COLUMNS)), np.nan)
    for rows, *shot in zip(table, *usable(samples, live), position, strict=True):
        column = dict(zip(_COLUMNS, rows.T, strict=True))
        used, gather = prepare(*shot, t0, dt, slowness)  # type: ignore[call-arg,arg-type]
        column["status"][:] = STATUSES.index("dead")
        column["status"][used] = STATUSES.index("no arrival")
        if gather is None or not (paths := following.follow(gather)):
            continue
        # A coarse octave shows an arrival most surely, but only one near its period shows where it starts.
        period = timing.first_period(gather, following.earliest(gather, paths))
        path = following.earliest(gather, [p for p in paths if period / 4 < p.period <= period] or paths[:1])
        period = timing.first_period(gather, path)
        times = timing.time_arrival(gather, path, period)
        for name in _TIMES:
            column[name][used] = getattr(times, name) * (
                1 if name in ("main_sign", "signal_to_noise") else dt
            )
        status, parent = _judge(gather, times, period)
        column["period"][:], column["status"][used] = period * dt, status
        column["parent"][used] = np.where(parent < 0, np.nan, used[parent])
    return table


def _judge(gather: Gather, times: timing.Timing, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Each trace's status as far as its own shot tells, and its nearest forerunner with a pick."""
    own, time = times.signal_to_noise, np.nan_to_num(times.onset, nan=-gather.zero)
    seen = (own > _ALONE) | ((own > _AMONG_OTHERS) & (gather.typical(own) > _WITH_NEIGHBOURS))
    seen &= gather.zero + time + period / 2 < gather.samples.shape[1]
    status = np.where(seen, STATUSES.index("ok"), STATUSES.index("no arrival"))
    # Where the first arrival fades, the path jumps to a later one, and its mean slowness rises at a stroke.
    # Times count from a period before the shot, which allows for a zero-phase wavelet or a late trigger.
    pace = (time + period) / np.maximum(gather.distance, np.finfo(np.float32).tiny)
    forerunners: list[list[int]] = []
    for row, parent in enumerate(gather.parent):
        before = [] if parent < 0 else forerunners[parent]
        if parent >= 0 and status[parent] == STATUSES.index("ok"):
            before = [parent, *before[:2]]
        forerunners.append(before)
        judged = seen[row] and len(before) > 1 and gather.distance[row] > 0
        if judged and time[row] + period / 4 > pace[before].max() * gather.distance[row]:
            status[row] = STATUSES.index("later phase")
    return status, np.array([before[0] if before else -1 for before in forerunners])


def _compare_shots(
    table: np.ndarray, source: np.ndarray, receiver: np.ndarray, *, surface: bool, **options: Any
) -> np.ndarray:
    columns = dict(zip(_COLUMNS, np.moveaxis(table, -1, 0), strict=True))
    found = consistency.settle(columns, Layout(source, receiver, surface), **options)
    return np.stack([np.broadcast_to(found[name], table.shape[:2]) for name in FIELDS], axis=-1)

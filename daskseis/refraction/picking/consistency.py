"""What only all shots together can tell: the wavelet's phase, trigger errors, and picks that disagree."""

from __future__ import annotations

import numpy as np
from scipy import sparse, spatial, stats
from scipy.sparse import csgraph

from daskseis.refraction.delay_times import DEVIATION, Delays, StationLayout, fit_delays, linear_spline_basis
from daskseis.refraction.picking.shot_arrival import OK, STATUSES
from daskseis.refraction.picking.slant_stack import FEWEST

# However clear a wavelet is, where it starts, or has its middle, is open by about this share of its period.
_ONSET_ERROR, _MIDDLE_ERROR = 1 / 12, 1 / 32
# Noise passes this many deviations once in 16,000 times.
_OUTLYING = 4


def reconcile_picks(
    columns: dict[str, np.ndarray],
    layout: StationLayout,
    *,
    slowness: tuple[float, float],
    zero_phase: bool | None,
    start: float,
) -> dict[str, np.ndarray]:
    """The picker's results, from the (shot, receiver) `columns` of shots that were picked one by one."""
    status, period = columns["status"].copy(), columns["period"]
    middle = _middles(columns, status == OK)
    if zero_phase is None:
        zero_phase = _centred_on_the_shot(columns, middle, status == OK, layout, start)
    longer = np.fmax(period, np.median(period[status == OK]) if (status == OK).any() else 0)
    time = middle if zero_phase else columns["onset"]
    error = np.hypot(
        *(
            (columns["lobe_error"], _MIDDLE_ERROR * longer)
            if zero_phase
            else (columns["onset_error"], _ONSET_ERROR * longer)
        )
    )
    status[(status == OK) & np.isnan(time)] = STATUSES.index("no arrival")
    status[(status == OK) & (error > longer / 3)] = STATUSES.index("ambiguous")

    trigger = np.zeros((len(time), 1))
    used = (status == OK) & (layout.distance > 0)
    if (used.sum(axis=1) >= 3).sum() >= 3:
        trigger[:, 0] = _compare(
            layout, used, time, error, float(np.median(period[used])), columns["forerunner"], status
        )
    time = time - trigger
    distance = np.nan_to_num(layout.distance)
    beyond = time + 2 * error < distance * slowness[0]
    if np.isfinite(slowness[1]):
        beyond |= time - 2 * error > distance * slowness[1]
    status[(status == OK) & beyond & (distance > 0)] = STATUSES.index("out of bounds")
    passed = status == OK
    return {
        "picked": np.where(passed, time, np.nan),
        "error": np.where(passed, error, np.nan),
        "status": status,
        "signal_to_noise": columns["signal_to_noise"],
        "guide": columns["guide"]
        + (
            np.nanmedian((middle - columns["onset"])[passed])
            if zero_phase and np.isfinite(columns["onset"][passed]).any()
            else 0
        ),
        "trigger_error": trigger,
        "period": np.where(np.isfinite(columns["guide"]).any(axis=1, keepdims=True), period, np.nan),
        "zero_phase": np.array(float(zero_phase)),
    }


def _middles(columns: dict[str, np.ndarray], seen: np.ndarray) -> np.ndarray:
    """The time of the wavelet's middle, by the same lobe on every trace.

    Spreading and refraction turn the wavelet's phase, which moves that lobe off the middle by its skew.
    """
    lobe = "peak" if columns["main_sign"][seen].sum() >= 0 else "trough"
    return columns[lobe] + (np.median(columns[f"{lobe}_skew"][seen]) if seen.any() else 0)


def _centred_on_the_shot(
    columns: dict[str, np.ndarray], middle: np.ndarray, seen: np.ndarray, layout: StationLayout, start: float
) -> bool:
    """Whether the wavelet, traced back to the shot, begins well before it and has its middle there."""
    seen, rising = seen & (layout.distance > layout.spacing / 4), middle - columns["onset"]
    if not np.isfinite(rising[seen]).any():
        return False
    # Noise hides a weak first lobe, and so shortens the rise.
    period, usual = np.median(columns["period"][seen]), np.nanquantile(rising[seen], 3 / 4)
    if usual < period / 2:
        return False
    # A trace that a zero-phase wavelet reaches within its rise is already moving at time zero.
    nearest = np.where(seen, layout.distance, np.inf).min(axis=1, keepdims=True)
    nearest = seen & (layout.distance <= 3 / 2 * nearest) & (middle < usual + period / 2)
    enough = 3 * nearest.any(axis=1).sum() >= seen.any(axis=1).sum()
    if enough and np.median(columns["at_the_shot"][nearest]) > 1 / 10:
        return True
    if (begun := nearest & (middle < 3 / 4 * usual)).any() and np.median(
        columns["at_the_shot"][begun]
    ) < 1 / 20:
        return False
    centres, risings = [], []
    for shot in np.flatnonzero(seen.sum(axis=1) >= FEWEST):
        order = np.flatnonzero(seen[shot])[np.argsort(layout.distance[shot, seen[shot]])]
        distance, time = layout.distance[shot, order], middle[shot, order]
        near = np.flatnonzero(distance <= max(distance[:4][-1], 2 * distance[0]))[:64]
        # Between holes the curve need not bend towards the shot, so it cannot be traced back far.
        if np.ptp(distance[near]) > 0 and (layout.surface or time[0] < usual + period / 2):
            centres.append(stats.theilslopes(time[near], distance[near], method="joint")[1])
            whole = order[(time > start + usual) & np.isfinite(rising[shot, order])]
            risings += list(rising[shot, whole[:4]])
    if not risings:
        return False
    return bool(-period / 3 < np.median(centres) < np.median(risings) - period / 3)


def _compare(
    layout: StationLayout,
    used: np.ndarray,
    time: np.ndarray,
    error: np.ndarray,
    period: float,
    parent: np.ndarray,
    status: np.ndarray,
) -> np.ndarray:
    """Mark picks that the other shots speak against in `status`, and return each shot's trigger error.

    Geology takes the times away from a surface-consistent fit gradually, and a skipped cycle at a stroke. So
    picks are judged in runs, which end where the residual jumps.
    """
    distance = layout.distance[used]
    # The curve bends most near the shot, so the knots are closest there.
    knots = np.unique(
        np.quantile(
            distance, np.linspace(0, 1, int(np.clip(distance.size // 24, 3, 12)), endpoint=False) ** 2
        )
    )
    basis = np.c_[linear_spline_basis(distance, knots), np.ones(distance.size)]
    fit = fit_delays(layout, used, time, error, basis, period)
    residual, limit = np.full((2, *time.shape), np.nan)
    residual[used] = (time - fit.at(layout))[used] - basis @ fit.curve
    limit[used] = np.maximum(_OUTLYING * fit.scatter, period / 4)

    shot, receiver = np.nonzero(used & np.isfinite(parent))
    before = parent[shot, receiver].astype(int)
    joined = np.abs(residual[shot, receiver] - residual[shot, before]) < period / 5
    ends = [np.ravel_multi_index((shot[joined], each[joined]), time.shape) for each in (receiver, before)]
    links = sparse.coo_array((np.ones(joined.sum()), ends), (time.size, time.size))
    run = csgraph.connected_components(links, directed=False)[1].reshape(time.shape)

    def outvoted(against: np.ndarray, voters: np.ndarray) -> np.ndarray:
        votes = np.bincount(run[voters], np.where(against[voters], 1, -1), minlength=time.size)
        return used & (votes[run] > 0)

    if layout.surface:
        back = _reciprocal(layout, residual)
        worse = (np.abs(residual - back) > limit) & (np.abs(residual) > np.abs(back))
        status[outvoted(worse, np.isfinite(residual + back))] = STATUSES.index("not reciprocal")
    status[outvoted(np.abs(residual) > limit, used)] = STATUSES.index("inconsistent")
    return _trigger_errors(layout, used, time, fit, period)


def _reciprocal(layout: StationLayout, residual: np.ndarray) -> np.ndarray:
    """For each trace whose geophone is beside a shot, the residual of the way back; NaN for the rest."""
    _, nearest, gap = layout.beside
    shot_at = np.full(len(layout.stations), -1)
    shot_at[nearest[gap <= 1]] = np.flatnonzero(gap <= 1)
    shot, receiver = np.nonzero(
        np.isfinite(residual) & (gap <= 1)[:, np.newaxis] & (shot_at[layout.station] >= 0)
    )
    back = np.full(residual.shape, np.nan)
    if shot.size:
        count = len(layout.stations)
        there = shot * count + layout.station[shot, receiver]
        wanted = shot_at[layout.station[shot, receiver]] * count + nearest[shot]
        order = np.argsort(there)
        match = order[np.minimum(np.searchsorted(there[order], wanted), order.size - 1)]
        back[shot, receiver] = np.where(there[match] == wanted, residual[shot, receiver][match], np.nan)
    return back


def _trigger_errors(
    layout: StationLayout, used: np.ndarray, time: np.ndarray, fit: Delays, period: float
) -> np.ndarray:
    """The part of each shot's delay that the ground cannot explain, where that is clear.

    By reciprocity a shot has the delay of the geophones beside it. One that has none beside it differs from
    the nearest shots by no more than the time that a wave takes between them.
    """
    to_shots, _, gap = layout.beside
    shots = np.flatnonzero(used.sum(axis=1) >= 3)
    nearest = np.where(used, layout.distance, np.inf).argmin(axis=1)[shots]
    near_slowness = np.median(np.abs(time[shots, nearest]) / layout.distance[shots, nearest])

    def clear(excess: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        limit = np.maximum(max(_OUTLYING * DEVIATION * np.median(np.abs(excess)), period / 4), allowed)
        return np.where(np.abs(excess) > limit, excess, 0)

    trigger = np.zeros(len(time))
    apart, others = spatial.KDTree(layout.source[shots]).query(
        layout.source[shots], range(2, min(len(shots), 5) + 1)
    )
    if len(shots) > 3:
        trigger[shots] = clear(
            fit.shot[shots] - np.median(fit.shot[shots[others]], axis=1), near_slowness * apart[:, 0]
        )
    if layout.surface and (tied := shots[gap[shots] <= 3 / 2]).size >= 3:
        excess = (fit.shot - to_shots @ fit.station)[tied]
        # A shot that is deeper than the rest is early by up to the time that the wave takes to come up.
        burial = (layout.source[:, 2] - to_shots @ layout.stations[:, 2])[tied]
        allowed = period / 4 + near_slowness * np.abs(burial - np.median(burial))
        trigger[tied] = clear(excess - np.median(excess), allowed)
    return trigger

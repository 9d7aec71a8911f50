r"""Weathering delays and a bedrock velocity that changes along the line, from any number of shots.

First breaks beyond the crossover distance are fitted by

$$t = D_s + D_r + s_0 d + f(d) + |S(x_r) - S(x_s)|$$

with a delay at each end, a mean slowness, a bend with distance, and the integral $S$ of the slowness'
changes along the line. Many shots determine all of these. One or two do not, and then the priors decide:
delays vary smoothly about their mean, and the slowness changes only at a few contacts. So the statics
of few shots follow their picks only as far as those are supported.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from daskseis.refraction.cycle_skips import cycle_skips
from daskseis.refraction.delay_times import (
    DEVIATION,
    Delays,
    Priors,
    StationLayout,
    fit_delays,
    linear_spline_basis,
)
from daskseis.refraction.statics import cover_velocity

_CELLS = 12
"""Cells of constant bedrock slowness, over the longest offset."""
_SLOWNESS_CHANGE = 0.01
"""The usual change of slowness from cell to cell, and at each bend of the curve, as a share."""
_NARROWEST, _LEAST_CONTRAST = 3, 0.06
"""A block of bedrock is at least this many cells wide, and differs from the next by this share. On modelled
lines with no contact, the cells scatter by about half of that."""
_LEAST_DELAY = 1 / 6
"""Periods. A contact that changes traveltimes by less is left to the statics."""
_WORTH_A_CONTACT, _SCATTER = 0.85, 1 / 100
"""A contact is kept if it brings the strain of the fit down to this share. Any fit has this many periods."""
_SLOWNESS_RANGE = 0.2
"""How far a cell's slowness may lie from the mean, as a share."""
_DELAY_RANGE = 0.5
"""How far a station's delay usually lies from the mean delay, as a share of it."""
_COVER_SHARES = (0.05, 0.5)
"""Bounds of the weathering layer's velocity, as shares of the bedrock's."""
_AHEAD = 0.75
"""A pick is the direct wave if it has less than this share of the head wave's delay."""
_STATICS_ERROR = 0.15
"""The weathering layer's velocity is poorly known, so a static is good to about this share of itself."""
_OTHER_CYCLE = 1 / 3
"""Periods. A shot whose delay is so far from its stations' was picked on another lobe of the wavelet."""
_SLOW_COVER = 0.2
"""The velocity of a slow weathering layer, as a share of the bedrock's."""
_FEWEST_PICKS, _RUN = 8, 5


@dataclass(frozen=True)
class Unreversed:
    """Both ends of a line, beyond its outermost shots.

    Waves run only one way there, so a trend in the delays may as well be a change of the bedrock's velocity.
    """

    shots: np.ndarray
    """The distances along the line of the first and the last shot."""
    slopes: np.ndarray
    """The seconds per metre by which the delay rises beyond each."""

    @classmethod
    def fitted(cls, sources: np.ndarray, receivers: np.ndarray, delays: np.ndarray) -> Unreversed:
        """Measure the trends of the `delays` at `receivers`. Positions are distances along the line."""
        ends = cls(np.array([sources.min(), sources.max()]), np.ones(2))
        slopes = np.zeros(2)
        for end, beyond in enumerate(ends.trends(receivers)):
            if np.unique(beyond).size > _FEWEST_PICKS:
                slopes[end] = np.polyfit(beyond[beyond > 0], delays[beyond > 0], 1)[0]
        return cls(ends.shots, slopes)

    def trends(self, x: np.ndarray) -> np.ndarray:
        """Return the seconds (end, station) of delay that are in doubt at some distances along the line."""
        beyond = np.maximum([self.shots[0] - x, x - self.shots[1]], 0)
        return self.slopes[:, np.newaxis] * beyond


@dataclass(frozen=True)
class Bedrock:
    """A weathering layer on bedrock. Units are metres and seconds."""

    velocity: float
    """The bedrock's mean velocity."""
    knots: np.ndarray
    slowness: np.ndarray
    """Distances along the line, and the bedrock's slowness between each two."""
    top_velocity: float
    top_velocity_from: str
    source_delay: np.ndarray
    receiver_delay: np.ndarray
    """Both are (shot, receiver)."""
    station_error: float
    """The standard error of the static at one end of a trace."""
    mean_error: float
    """The standard error of what all statics share."""
    support: float
    """The share of the picks beyond the crossover distance that the fit explains to an eighth of a period."""
    unreversed: Unreversed | None
    """None for an areal spread."""

    @property
    def statics(self) -> np.ndarray:
        """Return the seconds (shot, receiver) that replace the weathering layer by bedrock."""
        return -_static_per_delay(self.top_velocity / self.velocity) * (
            self.source_delay + self.receiver_delay
        )


def _static_per_delay(ratio: float) -> float:
    """Return a vertical ray's delay over a head wave's, for this ratio of the two layers' velocities."""
    return float(np.sqrt((1 - ratio) / (1 + ratio)))


def fit_bedrock(
    layout: StationLayout,
    along: tuple[np.ndarray, np.ndarray] | None,
    time: np.ndarray,
    error: np.ndarray,
    line: tuple[float, float],
    period: float,
) -> Bedrock | None:
    """Fit the model above to first breaks; return None if there are too few.

    Parameters
    ----------
    layout
        The stations.
    along
        Distances along the line of the sources (shot) and receivers (shot, receiver). None for an areal
        spread, whose bedrock gets one velocity.
    time, error
        The picks and their standard errors (shot, receiver), in seconds; NaN where there is none.
    line
        The intercept and slowness of a straight line through the picks.
    period
        That of the first arrival, in seconds.
    """
    (intercept, slowness), distance = line, layout.distance
    picked = np.isfinite(time + error) & (distance > 0)
    # The crossover distance is intercept / slowness under a layer of half the bedrock's velocity.
    crossover = min(max(intercept, 0) / slowness, np.median(distance[picked]))
    reduced = np.where(picked & (distance > crossover), time - slowness * distance, np.nan)
    steps = []
    if along is not None:
        rank = _ranks_along(layout.station, along[1])
        reduced[cycle_skips(reduced, rank, period)] = np.nan
        for row in np.take_along_axis(reduced, np.argsort(rank, axis=1), axis=1):
            steps.append(np.diff(row[np.isfinite(row)]))
    used = np.isfinite(reduced)
    if used.sum() < _FEWEST_PICKS or not np.ptp(distance[used]):
        return None

    usual = float(np.median(error[used]))
    step, scatter = _step_and_scatter(steps, usual, period)
    picks = _Picks(layout, used, reduced + slowness * distance, error * scatter / usual, period, line, along)
    knots = np.array([0.0, 1.0]) if along is None else np.array([picks.ends.min(), picks.ends.max()])
    fit, local = picks.fit(knots, step, _SLOWNESS_RANGE)
    if along is not None:
        cells = np.linspace(knots[0], knots[1], int(np.ceil(np.ptp(knots) / picks.cell)) + 1)
        for contact in _contacts(cells, picks.fit(cells, step, _SLOWNESS_CHANGE)[1], _LEAST_DELAY * period):
            more = np.sort([*knots, contact])
            other, other_local = picks.fit(more, step, _SLOWNESS_RANGE)
            if picks.strain(other, contact) < _WORTH_A_CONTACT * picks.strain(fit, contact):
                knots, fit, local = more, other, other_local
    if not (local > 0).all():
        return None
    velocity = 1 / float(np.average(local, weights=np.diff(knots)))
    source = (fit.curve[0] / 2 + _on_one_cycle(fit, layout, period, velocity))[:, np.newaxis]
    receiver = fit.curve[0] / 2 + fit.station[layout.station]
    ahead = time < _AHEAD * (source + receiver) + distance / velocity - period / 32
    direct = picked & (distance <= crossover) & ahead & (time > 2 * error)
    unknown = np.full(len(time), np.nan)
    top, _, origin = cover_velocity(distance[direct], time[direct], unknown, unknown, velocity, None)
    top = float(np.clip(top, *np.multiply(_COVER_SHARES, velocity)))

    scale, (_, station_error, mean_error) = _static_per_delay(top / velocity), fit.errors()
    total = float(np.mean((source + receiver)[used]))
    explained = np.count_nonzero(np.abs(fit.residual) < period / 8)
    unreversed = None
    if along is not None:
        unreversed = Unreversed.fitted(along[0][used.any(axis=1)], along[1][used], receiver[used])
    return Bedrock(
        velocity,
        knots,
        local,
        top,
        origin,
        np.broadcast_to(source, used.shape),
        receiver,
        scale * float(np.hypot(np.median(station_error), _STATICS_ERROR * fit.station.std())),
        scale * float(np.linalg.norm([mean_error, _STATICS_ERROR * total, period / 16])),
        float(explained / np.count_nonzero(picked & (distance > crossover))),
        unreversed,
    )


def _ranks_along(station: np.ndarray, along: np.ndarray) -> np.ndarray:
    """Return the numbers (shot, receiver) of stations, counted anew in their order `along` the line."""
    place = np.zeros(station.max() + 1)
    place[station[np.isfinite(along)]] = along[np.isfinite(along)]
    return np.argsort(np.argsort(place))[station]


@dataclass(frozen=True)
class _Picks:
    """The `used` first breaks, and the other arguments of `fit_bedrock`."""

    layout: StationLayout
    used: np.ndarray
    time: np.ndarray
    error: np.ndarray
    period: float
    line: tuple[float, float]
    along: tuple[np.ndarray, np.ndarray] | None

    @property
    def cell(self) -> float:
        """Return the length of a cell of constant slowness."""
        return max(self.layout.distance[self.used].max() / _CELLS, 2 * self.layout.spacing)

    @property
    def delay_range(self) -> float:
        """Return how many seconds a station's delay usually lies from the mean."""
        return float(np.hypot(_DELAY_RANGE * self.line[0] / 2, self.period / 16))

    @property
    def ends(self) -> np.ndarray:
        """Return the lesser and the greater distance along the line of each pick's ends, as (2, pick)."""
        assert self.along is not None
        ends = np.broadcast_arrays(self.along[0][:, np.newaxis], self.along[1])
        return np.sort(np.array(ends)[:, self.used], axis=0)

    def strain(self, fit: Delays, x: float) -> float:
        """Return the seconds by which a fit fails around `x`: its misfit, and its negative delays.

        Reversed shots tell a contact from a change of the weathering layer by the first. One shot can tell
        only by the second.
        """
        near = np.abs(self.ends.mean(axis=0) - x) <= self.layout.distance[self.used].max()
        misfit = np.minimum(np.abs(fit.residual[near]), self.period / 2).mean()
        delays = (fit.curve[0] + fit.at(self.layout))[self.used][near]
        return float(misfit + np.maximum(-delays - self.period / 4, 0).mean() + _SCATTER * self.period)

    def fit(self, knots: np.ndarray, step: float, change: float) -> tuple[Delays, np.ndarray]:
        """Return the fit, and the slowness between each two `knots`.

        The delay is expected to change by `step` seconds from station to station, and the slowness by the
        share `change` at each knot. The fit's ``curve`` starts with twice the mean delay.
        """
        slowness, distance = self.line[1], self.layout.distance[self.used]
        bends = linear_spline_basis(distance, np.quantile(distance, [1 / 2, 3 / 4]))
        basis = sparse.csr_array(np.column_stack([np.ones(distance.size), distance, bends]))
        priors, deviations = sparse.eye_array(4, format="csr")[2:], [_SLOWNESS_CHANGE] * 2
        slopes = sparse.diags_array(1 / np.diff(knots)) @ _differences(knots.size)
        if knots.size > 2:
            lateral = _interpolation(self.ends[1], knots) - _interpolation(self.ends[0], knots)
            basis = sparse.hstack([basis, lateral], format="csr")
            changes = _differences(knots.size - 1) @ slopes
            priors = sparse.block_diag([priors, sparse.vstack([slopes, changes])], format="csr")
            deviations += [_SLOWNESS_RANGE] * (knots.size - 1) + [change] * (knots.size - 2)
        # The stations of one cell share their delay, and so count as one.
        spread = self.delay_range * np.sqrt(self.cell / self.layout.spacing)
        expected = Priors(step, spread, priors, slowness * np.array(deviations))
        fit = fit_delays(self.layout, self.used, self.time, self.error, basis, self.period, expected=expected)
        return fit, fit.curve[1] + (slopes @ fit.curve[4:] if knots.size > 2 else np.zeros(1))


def _contacts(knots: np.ndarray, slowness: np.ndarray, least: float) -> list[float]:
    """Return where the slowness of evenly spaced cells steps to another level, by binary splitting.

    A step counts if it changes the traveltime across its narrower side by `least` seconds.
    """
    splits = range(_NARROWEST, slowness.size - _NARROWEST + 1)
    if not splits:
        return []

    def misfit(split: int) -> float:
        return sum(float(np.abs(side - np.median(side)).sum()) for side in np.split(slowness, [split]))

    split = min(splits, key=misfit)
    before, after = np.median(slowness[:split]), np.median(slowness[split:])
    narrower = min(knots[split] - knots[0], knots[-1] - knots[split])
    if abs(after - before) < max(_LEAST_CONTRAST * before, least / narrower):
        return []
    # The contact lies where the two cells beside it keep their traveltime.
    share = np.clip((slowness[split - 1 : split + 1].mean() - after) / (before - after), 0, 1)
    contact = knots[split - 1] + share * (knots[split + 1] - knots[split - 1])
    left = _contacts(knots[: split + 1], slowness[:split], least)
    right = _contacts(knots[split:], slowness[split:], least)
    return [float(contact), *left, *right]


def _interpolation(x: np.ndarray, knots: np.ndarray) -> sparse.csr_array:
    """Return the matrix that interpolates linearly from knots to `x`."""
    place = np.interp(x, knots, np.arange(knots.size))
    before = np.minimum(place.astype(int), knots.size - 2)
    weights = np.column_stack([before + 1 - place, place - before]).ravel()
    columns = np.column_stack([before, before + 1]).ravel()
    return sparse.csr_array((weights, columns, 2 * np.arange(x.size + 1)), (x.size, knots.size))


def _differences(count: int) -> sparse.csr_array:
    return sparse.eye_array(count - 1, count, k=1, format="csr") - sparse.eye_array(count - 1, count)


def _step_and_scatter(steps: list[np.ndarray], error: float, period: float) -> tuple[float, float]:
    """Estimate how much the delay changes from station to station, and how much single picks scatter.

    `steps` are each shot's differences between neighbouring picks, and `error` is what the picks claim.
    Delays are smooth, so second differences measure the scatter.
    """
    bends = np.concatenate([np.diff(each) for each in steps] or [np.empty(0)])
    if np.isfinite(bends).sum() < _FEWEST_PICKS:
        return period / 8, error
    scatter = min(DEVIATION * float(np.nanmedian(np.abs(bends))) / np.sqrt(6), error)
    # Changes over a few stations are measured, since they add up faster than those of a random walk.
    runs = np.concatenate([np.convolve(each, np.ones(_RUN), "valid") for each in steps if each.size] + [[0]])
    variance = np.nanmean(np.minimum(runs**2, period**2 / 4))
    step = np.sqrt(max(variance - 2 * scatter**2, variance / 4) / _RUN)
    return float(max(step, period / 100)), float(max(scatter, period / 100))


def _on_one_cycle(fit: Delays, layout: StationLayout, period: float, velocity: float) -> np.ndarray:
    """Return the shots' delays. A shot that was picked on another cycle gets that of the stations beside it.

    Shots on one cycle exceed their stations' delays by about the same time. The largest such group is taken
    as right, or the earlier of two that are nearly as large.
    """
    to_shots, nearest, gap = layout.beside
    beside = to_shots @ fit.station
    excess, on_spread = fit.shot - beside, gap < 2
    if on_spread.sum() < 2:
        return fit.shot
    ordered = np.sort(excess[on_spread])
    width = _OTHER_CYCLE * period
    counts = np.searchsorted(ordered, ordered + width) - np.arange(ordered.size)
    first = int(np.argmax(counts > 2 / 3 * counts.max()))
    first += int(counts[first : first + counts[first]].argmax())
    usual = np.median(ordered[first : first + counts[first]])
    # A charge that lies deeper than the others is early by up to its extra time through the weathering layer.
    burial = layout.source[:, 2] - layout.stations[nearest, 2]
    allowed = width + np.abs(burial - np.median(burial[on_spread])) / (_SLOW_COVER * velocity)
    return np.where(on_spread & (np.abs(excess - usual) > allowed), beside + usual, fit.shot)

"""Surface-consistent delays: time = delay(shot) + delay(station) + a curve in distance, fitted robustly."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, spatial, special
from scipy.sparse import linalg

from daskseis.stations import receiver_stations, station_spacing

DEVIATION = 1 / special.ndtri(3 / 4)
"""The standard deviation of Gaussian noise over its median size."""
# Cauchy's weights with this scale, in deviations, are 95% efficient on Gaussian noise.
_CAUCHY = 2.385


@dataclass(frozen=True)
class StationLayout:
    """Where the shots (shot, axis) and their receivers (shot, receiver, axis) are."""

    source: np.ndarray
    receiver: np.ndarray
    surface: bool

    @cached_property
    def distance(self) -> np.ndarray:
        """(shot, receiver)."""
        return np.linalg.norm(self.receiver - self.source[:, np.newaxis], axis=-1)

    @cached_property
    def spacing(self) -> float:
        """The usual distance between neighbouring receivers of one shot."""
        spacing = station_spacing(self.receiver, np.isfinite(self.distance))
        return spacing or float(np.nanmax(self.distance, initial=0))

    @cached_property
    def _stations(self) -> tuple[np.ndarray, np.ndarray]:
        return receiver_stations(self.receiver, np.isfinite(self.distance))

    @property
    def stations(self) -> np.ndarray:
        """(station, axis): the places where there was a receiver."""
        return self._stations[0]

    @property
    def station(self) -> np.ndarray:
        """(shot, receiver): each trace's row of `stations`."""
        return self._stations[1]

    @cached_property
    def beside(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """Weights that take values from stations to the shots; the nearest one; the gap to it in spacings."""
        count = min(2, len(self.stations))
        gap, near = spatial.KDTree(self.stations[:, :2]).query(
            np.nan_to_num(self.source[:, :2]), range(1, count + 1)
        )
        weight = 1 / (gap + self.spacing / 100)
        weight /= weight.sum(axis=1, keepdims=True)
        shots = np.arange(len(gap)).repeat(count)
        matrix = sparse.csr_array((weight.ravel(), (shots, near.ravel())), (len(gap), len(self.stations)))
        return matrix, near[:, 0], gap[:, 0] / self.spacing


@dataclass(frozen=True)
class Delays:
    """A fit. Delays and their errors are in the units of the times."""

    shot: np.ndarray
    station: np.ndarray
    curve: np.ndarray
    """The weight of each column of the basis."""
    scatter: np.ndarray
    """For each pick, the robust deviation of the residuals at its distance."""
    weight: np.ndarray
    normal: sparse.csr_array
    residual: np.ndarray

    def at(self, layout: StationLayout) -> np.ndarray:
        """(shot, receiver): the sum of each trace's two delays."""
        return self.shot[:, np.newaxis] + self.station[layout.station]

    def errors(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Standard errors of each shot's and each station's delay against the rest, and of the mean sum."""
        own = 1 / np.sqrt(self.normal.diagonal())
        shots, stations = self.shot.size, self.station.size
        mean = np.r_[np.full(shots, 1 / shots), np.full(stations, 1 / stations), 0 * self.curve]
        return own[:shots], own[shots : shots + stations], float(np.sqrt(mean @ _solve(self.normal, mean)))


def _solve(normal: sparse.csr_array, right: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
    scaling = sparse.diags_array(1 / normal.diagonal())
    return linalg.cg(normal, right, start, rtol=1e-9, M=scaling)[0]


def _one_each(index: np.ndarray, columns: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(index.size), index, np.arange(index.size + 1)), (index.size, columns))


@dataclass(frozen=True)
class Priors:
    """What is expected of the unknowns of `fit_delays`, where few shots leave them open.

    Deviations are standard deviations, in the units of the times. All have heavy tails.
    """

    step: float
    """Of the change in delay from one station to the next."""
    station: float
    """Of a station's delay about zero."""
    curve: sparse.csr_array
    """Each row is a combination of the basis' weights that is expected to be zero."""
    curve_deviation: np.ndarray


def fit_delays(
    layout: StationLayout,
    used: np.ndarray,
    time: np.ndarray,
    error: np.ndarray,
    basis: np.ndarray | sparse.csr_array,
    period: float,
    head_start: np.ndarray | float = 0,
    expected: Priors | None = None,
) -> Delays:
    """Fit the `used` ones of (shot, receiver) times; `basis` has a row of functions of distance for each.

    Two weak priors settle what picks leave open, each good to a quarter of a `period`: neighbouring stations
    have one delay, and on the surface a shot has that of the stations beside it, less its `head_start`.
    What is `expected` replaces the first, and adds others.
    """
    shots, stations = len(layout.source), len(layout.stations)
    basis = sparse.csr_array(basis)
    size = abs(basis).max(axis=0).toarray().ravel()
    size = np.where(size > 0, size, 1)
    shot = np.nonzero(used)[0]
    blocks = [
        _one_each(shot, shots),
        _one_each(layout.station[used], stations),
        basis @ sparse.diags_array(1 / size),
    ]
    design = sparse.hstack(blocks, format="csr")
    unknowns = sparse.eye_array(design.shape[1], format="csr")
    of_shot, of_station = unknowns[:shots], unknowns[shots : shots + stations]

    count = min(4, stations - 1)
    gap, near = spatial.KDTree(layout.stations).query(layout.stations, range(2, max(count, 1) + 2))
    near = np.minimum(near, stations - 1)
    steps = of_station[np.arange(stations).repeat(near.shape[1])] - of_station[near.ravel()]
    to_shots, _, apart = layout.beside
    priors = sparse.vstack([steps, of_shot - to_shots @ of_station], format="csr")
    prior_deviation = (
        period
        / 4
        * np.r_[2 * gap.ravel() / layout.spacing, 1 + apart if layout.surface else np.full(shots, 100)]
    )
    prior_mean = np.r_[np.zeros(steps.shape[0]), np.broadcast_to(-head_start, shots)]
    if expected is not None:
        prior_deviation[: gap.size] = expected.step * np.sqrt(gap.ravel() / layout.spacing * near.shape[1])
        of_curve = expected.curve @ sparse.diags_array(1 / size) @ unknowns[shots + stations :]
        priors = sparse.vstack([priors, of_station, of_curve], format="csr")
        deviations = np.r_[np.full(stations, expected.station), expected.curve_deviation]
        prior_deviation, prior_mean = np.r_[prior_deviation, deviations], np.r_[prior_mean, 0 * deviations]

    time, error, distance = time[used], error[used], layout.distance[used]
    bands = np.array_split(np.argsort(distance, kind="stable"), int(np.clip(time.size // 24, 1, 24)))
    weight, prior_weight = 1 / (error**2 + (period / 8) ** 2), 1 / prior_deviation**2
    scatter, model = np.empty(time.size), np.zeros(design.shape[1])
    for _ in range(6):
        normal = design.T @ (design * weight[:, np.newaxis]) + priors.T @ (
            priors * prior_weight[:, np.newaxis]
        )
        normal = (normal + unknowns / (1000 * (period + np.abs(time).max())) ** 2).tocsr()
        model = _solve(normal, design.T @ (weight * time) + priors.T @ (prior_weight * prior_mean), model)
        residual = time - design @ model
        for band in bands:
            scatter[band] = DEVIATION * np.median(np.abs(residual[band]))
        weight = 1 / (scatter**2 + error**2 + (residual / _CAUCHY) ** 2)
        prior_weight = 1 / (prior_deviation**2 + (prior_mean - priors @ model) ** 2)
    shot_delay, station_delay, curve = np.split(model, [shots, shots + stations])
    return Delays(shot_delay, station_delay, curve / size, scatter, weight, normal, residual)


def linear_spline_basis(distance: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """(..., knot): a basis of curves that are straight between knots."""
    return np.maximum(distance[..., np.newaxis] - knots, 0)

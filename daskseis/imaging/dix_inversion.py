r"""Interval velocities from uncertain RMS velocities, as a Gaussian inverse problem on bare arrays.

The unknown is $m = \ln v$ in thin layers of two-way time, under nodes along the line. Before the picks are
seen, $m$ is a random walk in $\ln t$, and its change along the line is a random walk that neighbouring layers
share. Besides their own errors, the picks under one node may share one that grows as $V^2 t$: that is what a
bend in the statics does to moveout. The size of each is judged by how probable it makes the picks (empirical
Bayes), and the model changes along the line only as much as they demand.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.ndimage import maximum_filter1d

from daskseis.errors import warn
from daskseis.physics import FASTEST_ROCK

LAYERS = 48
UNCONSTRAINED = 0.15
"""A velocity whose standard error is above this share of it comes from the smoothing more than the picks."""
UNSEEN_DRIFT = 1 / 2
"""The change of ln v over an e-fold of time that is allowed for below the picks: as in a young basin."""
# Picks share their errors within these distances: in ln t, and along the line in depths (half a spread).
_SHARED_IN_TIME, _SHARED_ALONG = 1 / 8, 1 / 2
_NODES_PER_DEPTH, _MOST_NODES = 4, 800
# The share of the change with depth that is expected between reflectors.
_BETWEEN_EVENTS = 1 / 8
# Misfits beyond this many standard errors count linearly (Huber's loss), as those of a multiple should.
_OUTLIER = 2
# Twice the log of a Bayes factor that counts as strong evidence (Kass and Raftery, 1995).
_STRONG = 6
_STEPS, _SETTLED, _LONGEST_STEP = 20, 1 / 2000, 1 / 2
# The precision with which a layer is held to a bound that it has crossed.
_BOUND_WEIGHT = 1e6


class Prior(NamedTuple):
    """The expected changes of ln v."""

    downward: float
    """Over an e-fold of time."""
    sideways: float
    """Over a distance of one depth."""
    statics: float
    """In a pick at that depth, from statics."""


# The values of each field of a prior that the picks choose among.
_DOWNWARD = (1 / 4, 1 / 2, 1)
_SIDEWAYS = (1 / 100, 1 / 50, 1 / 25, 1 / 12, 1 / 6)
_STATICS = (0, 1 / 200, 1 / 100, 1 / 50, 1 / 25)
_ROUGHEST = Prior(_DOWNWARD[-1], _SIDEWAYS[-1], 0)


class Picks(NamedTuple):
    """One pick for each column and layer; where there is none its precision is zero."""

    time: np.ndarray
    log_velocity: np.ndarray
    precision: np.ndarray
    """One over the variance of `log_velocity`."""


class Layers(NamedTuple):
    """The model at each place and layer."""

    log_velocity: np.ndarray
    log_error: np.ndarray
    base_error: np.ndarray
    """Of the depth of the layer's base, in metres."""


def layer_edges(end: float) -> np.ndarray:
    """Two-way times from zero to `end`. Layers thicken with depth, as what moveout can resolve does."""
    return end * np.linspace(0, 1, LAYERS + 1) ** 2


def best_in_layers(rms: np.ndarray, error: np.ndarray, time: np.ndarray, events: bool) -> np.ndarray:
    """The surest sample of each layer of (column, time) fields, as `Picks` on the middle axis.

    With `events`, only the minima of the error were measured, and what lies between them is left out.
    """
    result = np.zeros((len(rms), len(Picks._fields), LAYERS))
    known = np.isfinite(error) & np.isfinite(rms)
    precision = np.where(known, (rms / np.where(known, error, 1)) ** 2, 0)
    if time.size > 1 and not events:
        precision *= np.minimum(np.gradient(np.log(time)) / _SHARED_IN_TIME, 1)
    layer = np.searchsorted(layer_edges(time[-1])[1:-1], time)
    columns, filled = np.arange(len(rms)), np.unique(layer)
    for number in filled:
        inside = np.flatnonzero(layer == number)
        best = inside[precision[:, inside].argmax(axis=1)]
        total = precision[columns, best] if events else precision[:, inside].sum(axis=1)
        result[:, :, number] = np.nan_to_num(
            np.stack(Picks(time[best], np.log(rms[columns, best]), total), 1)
        )
    if events:
        sureness = result[:, -1, filled]
        result[:, -1, filled] *= sureness >= maximum_filter1d(sureness, 3)
    return result


def invert(
    picks: Picks,
    places: np.ndarray,
    x: np.ndarray,
    *,
    end: float,
    limits: np.ndarray | None,
    smoothing: float,
) -> Layers:
    """The most probable model at `x`, from `picks` at rising `places`, with its standard errors."""
    depth = float(np.average(np.exp(picks.log_velocity) * picks.time / 2, weights=picks.precision))
    nodes, gathered = _at_nodes(picks, places, depth)
    picked = np.exp(gathered.log_velocity[gathered.precision > 0])
    rock = FASTEST_ROCK if picked.max() < FASTEST_ROCK else np.inf
    bounds = tuple(np.log((picked.min() / 2, min(2 * picked.max(), rock)) if limits is None else limits))
    problem = _Problem(
        gathered, layer_edges(end), np.ptp(nodes) / max(nodes.size - 1, 1) / depth or 1, bounds
    )

    model = np.full(gathered.time.shape, np.average(gathered.log_velocity, weights=gathered.precision))
    model = problem.settle(model, _ROUGHEST)
    prior, roughest = problem.plausible(model)
    model = problem.settle(
        model, prior._replace(downward=prior.downward / smoothing, sideways=prior.sideways / smoothing)
    )
    if limits is None and (held := model[(model <= bounds[0]) | (model >= bounds[1])]).size:
        warn(
            f"the picks ask for an interval velocity beyond {np.exp(held[0]):.4g} m/s, where it was held. "
            "Some may be on multiples, dips or noise. If they are right, pass limits=(lowest, highest)."
        )

    # A smooth model is no surer for being smooth: the errors allow for all that the picks cannot rule out.
    covariance = problem.system(problem.linearised(model, roughest.statics), roughest).covariances()
    unseen = _below_picks(gathered, problem.edges)
    covariance += np.minimum(unseen[:, np.newaxis], unseen[..., np.newaxis])
    share = np.tril(np.ones((LAYERS, LAYERS))) * (np.exp(model) * np.diff(problem.edges) / 2)[:, np.newaxis]
    at_nodes = model, np.einsum("nii->ni", covariance), (share @ covariance * share).sum(axis=2)
    log_velocity, variance, base_variance = (
        np.stack([np.interp(x, nodes, layer) for layer in each.T], axis=1) for each in at_nodes
    )
    beyond = roughest.sideways**2 * np.abs(x - np.clip(x, nodes[0], nodes[-1]))[:, np.newaxis] / depth
    bases = np.cumsum(np.exp(log_velocity) * np.diff(problem.edges) / 2, axis=1)
    return Layers(log_velocity, np.sqrt(variance + beyond), np.sqrt(base_variance + beyond * bases**2))


def _below_picks(picks: Picks, edges: np.ndarray) -> np.ndarray:
    """The variance that each layer gains by lying below every useful pick near it.

    The picks judged how velocity changes above them, and say nothing of how it changes below.
    """
    useful = np.where(picks.precision * UNCONSTRAINED**2 > 1, picks.time, edges[1]).max(axis=1)
    deepest = maximum_filter1d(useful, _NODES_PER_DEPTH + 1)[:, np.newaxis]
    return UNSEEN_DRIFT**2 * np.log(np.maximum((edges[1:] + edges[:-1]) / 2 / deepest, 1))


def _at_nodes(picks: Picks, places: np.ndarray, depth: float) -> tuple[np.ndarray, Picks]:
    """Even nodes, and the picks near each as one. Many columns within half a spread count as one column."""
    gaps = np.diff(places)
    spacing = max(depth / _NODES_PER_DEPTH, np.median(gaps) / _NODES_PER_DEPTH if gaps.size else 0)
    nodes = np.linspace(places[0], places[-1], min(1 + int(np.ceil(np.ptp(places) / spacing)), _MOST_NODES))
    widths = np.gradient(places) if gaps.size else np.inf
    share = np.minimum(widths / min(_SHARED_ALONG * depth, np.sum(widths)), 1) if gaps.size else np.ones(1)
    weight = picks.precision * share[:, np.newaxis]
    sums = np.zeros((len(picks), nodes.size, LAYERS))
    nearest = np.rint(np.interp(places, nodes, np.arange(nodes.size))).astype(int)
    for total, values in zip(sums, (picks.time, picks.log_velocity, 1), strict=True):
        np.add.at(total, nearest, weight * values)
    time, log_velocity = sums[:2] / np.where(sums[2] > 0, sums[2], 1)
    return nodes, Picks(np.where(time > 0, time, picks.time.max()), log_velocity, sums[2])


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)


class _Chain:
    """A positive definite matrix with blocks `diagonal`, and ``-link`` between neighbours, factorised."""

    def __init__(self, diagonal: np.ndarray, link: np.ndarray) -> None:
        self.link, self.inverses, self.log_determinant = link, np.empty_like(diagonal), 0.0
        for n, block in enumerate(diagonal):
            block = block - link @ self.inverses[n - 1] @ link if n else block
            self.log_determinant += np.linalg.slogdet(block)[1]
            self.inverses[n] = np.linalg.inv(block)

    def solve(self, right: np.ndarray) -> np.ndarray:
        result = np.zeros_like(right)
        for n, inverse in enumerate(self.inverses):
            result[n] = inverse @ (right[n] + self.link @ result[n - 1] if n else right[n])
        for n in reversed(range(len(right) - 1)):
            result[n] += self.inverses[n] @ (self.link @ result[n + 1])
        return result

    def covariances(self) -> np.ndarray:
        """The diagonal blocks of the inverse."""
        result = self.inverses.copy()
        for n in reversed(range(len(result) - 1)):
            gain = self.inverses[n] @ self.link
            result[n] += gain @ result[n + 1] @ gain.T
        return result


class _Linear(NamedTuple):
    """The picks' normal equations near one model, for each node."""

    matrix: np.ndarray
    right: np.ndarray
    constant: float
    """The part of -2 ln(probability) that no model changes."""


@dataclass
class _Problem:
    picks: Picks
    edges: np.ndarray
    spacing: float
    """Between nodes, in depths."""
    bounds: tuple[float, float]

    def __post_init__(self) -> None:
        steps = np.diff(np.log(self.edges[1:] + self.edges[:-1]))
        change = np.diff(np.eye(LAYERS), axis=0)
        # Velocity changes most at reflectors, so the walk takes most of its steps beside the picks.
        picked = (self.picks.precision > 0).mean(axis=0)
        beside = (picked[1:] + picked[:-1]) / 2
        inside = np.flatnonzero(beside)
        reach = max(steps[inside[0] : inside[-1] + 1].sum(), 1)
        variance = _BETWEEN_EVENTS * steps + (1 - _BETWEEN_EVENTS) * reach * beside / beside.sum()
        self.roughness = change.T @ (change / variance[:, np.newaxis])
        # The precision of a process of unit variance whose correlation falls as exp(-|change of ln t|).
        renewal = (np.eye(LAYERS)[1:] - np.exp(-steps)[:, np.newaxis] * np.eye(LAYERS)[:-1]) / np.sqrt(
            -np.expm1(-2 * steps)[:, np.newaxis]
        )
        self.shared = renewal.T @ renewal + np.diag(np.arange(LAYERS) == 0)
        self.overlap = np.clip(self.picks.time[..., np.newaxis] - self.edges[:-1], 0, np.diff(self.edges))

    def _weights(self, prior: Prior) -> tuple[float, float]:
        length = np.clip(self.spacing, 1 / len(self.overlap), 1)
        return length / prior.downward**2, 1 / (prior.sideways**2 * self.spacing)

    def linearised(self, model: np.ndarray, statics: float) -> _Linear:
        picks = self.picks
        parts = self.overlap * np.exp(2 * model)[:, np.newaxis]
        total = parts.sum(axis=2)
        slope = parts / total[..., np.newaxis]
        misfit = picks.log_velocity - np.log(total / picks.time) / 2
        target = misfit + _times(slope, model)
        # The error that a node's picks share is integrated out, by the Sherman-Morrison formula.
        bend = total / np.average(total, weights=picks.precision)
        bend *= statics * np.sqrt(max(_SHARED_ALONG / self.spacing, 1))
        weight = picks.precision
        for _ in range(2):
            own = (
                misfit
                - bend * ((weight * bend * misfit).sum(1) / (1 + (weight * bend**2).sum(1)))[:, np.newaxis]
            )
            weight = picks.precision / np.maximum(np.abs(own) * np.sqrt(picks.precision) / _OUTLIER, 1)
        gain = 1 + (weight * bend**2).sum(axis=1)
        common = weight * bend / np.sqrt(gain)[:, np.newaxis]
        inverse = weight[..., np.newaxis] * np.eye(LAYERS) - common[..., np.newaxis] * common[:, np.newaxis]
        weighted = slope.transpose(0, 2, 1) @ inverse
        constant = (
            np.vdot(target, _times(inverse, target)) + np.log(gain).sum() - np.log(weight[weight > 0]).sum()
        )
        return _Linear(weighted @ slope, _times(weighted, target), float(constant))

    def system(self, linear: _Linear, prior: Prior) -> _Chain:
        down, side = self._weights(prior)
        neighbours = np.bincount(np.r_[0 : len(self.overlap) - 1, 1 : len(self.overlap)], minlength=1)
        own = down * self.roughness + side * neighbours[:, np.newaxis, np.newaxis] * self.shared
        return _Chain(linear.matrix + own, side * self.shared)

    def plausible(self, model: np.ndarray) -> tuple[Prior, Prior]:
        """The smoothest and the roughest prior along the line that the picks do not rule out."""
        count = len(model)
        in_time = scipy.linalg.eigvalsh(self.roughness, self.shared)
        along = 2 - 2 * np.cos(np.pi * np.arange(count) / count)
        linear = {statics: self.linearised(model, statics) for statics in _STATICS}

        def log_evidence(prior: Prior) -> float:
            data, (down, side) = linear[prior.statics], self._weights(prior)
            chain = self.system(data, prior)
            modes = np.add.outer(down * in_time, side * along).ravel()[1:]  # A uniform model costs nothing.
            fit = np.vdot(data.right, chain.solve(data.right)) - data.constant
            return float(np.log(modes).sum() - chain.log_determinant + fit)

        best = max((_ROUGHEST._replace(downward=each) for each in _DOWNWARD), key=log_evidence)
        if count == 1:
            return best, best._replace(sideways=_SIDEWAYS[0])
        lateral = itertools.product([best.downward], _SIDEWAYS, _STATICS)
        evidence = {prior: log_evidence(prior) for prior in itertools.starmap(Prior, lateral)}
        plausible = [prior for prior, value in evidence.items() if value > max(evidence.values()) - _STRONG]
        smoothest = min(plausible, key=lambda prior: (prior.sideways, -evidence[prior]))
        return smoothest, smoothest._replace(sideways=max(prior.sideways for prior in plausible))

    def settle(self, model: np.ndarray, prior: Prior) -> np.ndarray:
        """Gauss-Newton steps from `model`. A layer that crosses a bound is held while it pulls outwards."""
        for _ in range(_STEPS):
            linear, bounded = self.linearised(model, prior.statics), np.clip(model, *self.bounds)
            held = _BOUND_WEIGHT * (model != bounded)
            linear = linear._replace(
                matrix=linear.matrix + held[..., np.newaxis] * np.eye(LAYERS),
                right=linear.right + held * bounded,
            )
            step = self.system(linear, prior).solve(linear.right) - model
            model = model + step / max(np.abs(step).max() / _LONGEST_STEP, 1)
            if np.abs(step).max() < _SETTLED:
                break
        return np.clip(model, *self.bounds)

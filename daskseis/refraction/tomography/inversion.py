"""The smoothest model that fits first arrivals: a start from their mean curve, then Gauss-Newton steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from daskseis.refraction.tomography.mesh import Mesh, SourcePicks

_LAYERING = 1 / 3
"""Under a surface spread a vertical change costs this share of a sideways one, since ground is layered."""
_OUTLIER = 3
"""Beyond so many standard deviations a residual pulls no harder, and beyond their square it lets go."""
_NORMAL_MAD = 1.4826
"""A normal distribution's standard deviation over its median absolute value."""
_COOLING = 3
"""The weight on roughness falls by this factor at each step."""
_STALLED, _WORTHWHILE = 1 / 50, 1 / 10
"""Shares by which a step must lower the RMS misfit for the next to be tried: above the errors, and within."""
_FIRST_WEIGHT = 100
"""It starts this many times lower than the weight that would let only the broadest shape change."""
_TRUSTED, _ONWARD = 3 / 4, 1 / 3
"""The start follows this share of the picks, the nearest. Below their rays its gradient falls to this share.

The far end of a mean curve has few picks, and bends with anything slow that lies mid-line. Trusting it put
30% too much velocity under a modelled channel; with no gradient at all, rays could not go looking for more.
"""
_MOST_STEPS, _HALVINGS = 30, 3
_SOLVED = 1 / 1000
"""LSQR's tolerance. A step need not be exact, since the next one starts afresh."""


def mean_profile(
    distances: np.ndarray, times: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Depths and velocities of flat ground that fits all the picks together.

    A curve whose slope only falls is fitted to them, and inverted by Herglotz and Wiechert's integral. The
    last depth is far below the others, and leaves rays room to dive.
    """
    longest, latest = distances.max(), times.max()
    scales = np.append(np.geomspace(np.quantile(distances, 1 / 100), longest / 2, 8), 1000 * longest)
    curves, weights = -np.expm1(-distances[:, np.newaxis] / scales) * scales / longest, latest / errors
    for _ in range(4):
        shares = scipy.optimize.nnls(curves * weights[:, np.newaxis], times / latest * weights)[0]
        weights = _robust((times - latest * curves @ shares) / errors) * latest / errors
    edges = np.quantile(distances, _TRUSTED) * np.linspace(0, 1, 129) ** 2
    speeds, middles = (
        longest / latest / (np.exp(-at[:, np.newaxis] / scales) @ shares)
        for at in (edges, (edges[1:] + edges[:-1]) / 2)
    )
    depths = np.arccosh(np.maximum(speeds[:, np.newaxis] / middles, 1)) @ np.diff(edges) / np.pi
    gradient = (speeds[-1] - np.interp(depths[-1] * 3 / 4, depths, speeds)) / (depths[-1] / 4)
    return np.append(depths, depths[-1] + longest), np.append(
        speeds, speeds[-1] + _ONWARD * gradient * longest
    )


def _robust(residuals: np.ndarray) -> np.ndarray:
    """Factors on residuals, in standard errors, that make least squares resist outliers."""
    limit = _OUTLIER * max(_NORMAL_MAD * float(np.median(np.abs(residuals))), 1)
    sizes = np.abs(residuals) / limit
    return 1 / np.sqrt(np.maximum(sizes, 1) * np.maximum(sizes / _OUTLIER, 1))


class _Modes:
    """Changes to a model, as a sum of shapes scaled so that roughness is the sum of the squared amounts.

    Roughness is the integral of the squared gradient. In these terms the problem is plain damped least
    squares, which LSQR solves in a few tens of passes however fine the model is.
    """

    def __init__(self, layout: Mesh) -> None:
        (wide, deep), cell = layout.shape, layout.columns[1] - layout.columns[0]
        differences = np.diff(np.eye(deep), axis=0)
        upright = (1 if layout.topography.holes else _LAYERING) ** 2 * cell / np.diff(layout.depths)
        down, self.shapes = scipy.linalg.eigh(
            differences.T * upright @ differences, np.diag(np.gradient(layout.depths) / cell)
        )
        along = 4 * np.sin(np.pi * np.arange(wide) / (2 * wide)) ** 2
        roughness = along[:, np.newaxis] + down
        roughness[0, 0] = min(
            along[1], down[1]
        )  # A change of the whole costs as much as the smoothest other.
        self.sizes = 1 / np.sqrt(roughness)

    def model(self, amounts: np.ndarray) -> np.ndarray:
        scaled = amounts.reshape(self.sizes.shape) * self.sizes
        return (scipy.fft.idct(scaled, norm="ortho", axis=0) @ self.shapes.T).ravel()

    def adjoint(self, model: np.ndarray) -> np.ndarray:
        spectrum = scipy.fft.dct(model.reshape(self.sizes.shape) @ self.shapes, norm="ortho", axis=0)
        return (spectrum * self.sizes).ravel()


@dataclass(frozen=True)
class Fit:
    """A model, and the times through it."""

    amounts: np.ndarray
    model: np.ndarray
    fields: list[np.ndarray]
    times: np.ndarray


class Inversion:
    """Picks, and the models tried on them. `bounds` are on the logarithm of slowness."""

    def __init__(
        self,
        layout: Mesh,
        gathers: list[SourcePicks],
        picked: np.ndarray,
        errors: np.ndarray,
        start: np.ndarray,
        bounds: tuple[float, float],
    ) -> None:
        self.layout, self.gathers, self.picked, self.errors = layout, gathers, picked, errors
        self.start, self.bounds, self.modes = start.clip(*bounds), bounds, _Modes(layout)

    def fit(self, amounts: np.ndarray) -> Fit:
        model = (self.start + self.modes.model(amounts)).clip(*self.bounds)
        fields = self.layout.solve(model, self.gathers)
        return Fit(amounts, model, fields, self.layout.times(fields, self.gathers))

    def run(self, smoothing: float | None) -> tuple[Fit, float, int]:
        """The final fit, the weight on its roughness, and the number of steps.

        The weight falls step by step: to `smoothing` or, with none, until that no longer pays.
        """
        fit, weight, failures = self.fit(np.zeros(self.start.size)), np.inf, 0
        for taken in range(1, _MOST_STEPS + 1):
            weights = _robust((self.picked - fit.times) / self.errors) / self.errors
            residuals, sensitivity = (self.picked - fit.times) * weights, self._sensitivity(fit, weights)
            if taken == 1:
                steepest = sensitivity.rmatvec(residuals)
                weight = (
                    np.sum(sensitivity.matvec(steepest) ** 2)
                    / max(steepest @ steepest, np.finfo(float).tiny)
                    / _FIRST_WEIGHT
                )
            weight = max(weight / _COOLING, smoothing or 0)
            better = self._step(fit, sensitivity, residuals, weights, weight)
            before, after = self._misfit(fit), self._misfit(better)
            fit, gain = better, 1 - after / before if before else 0
            if smoothing is None and after < 1 and (gain < _WORTHWHILE or after < 1 / 2):
                break
            failures = failures + 1 if gain < _STALLED and (smoothing is None or weight == smoothing) else 0
            if failures == 2:
                break
        return fit, float(weight), taken

    def _misfit(self, fit: Fit) -> float:
        """The RMS residual in standard errors, less the excess of outliers, which nothing should fit."""
        residuals = (self.picked - fit.times) / self.errors
        return float(np.sqrt(np.mean((residuals * _robust(residuals) ** 2) ** 2)))

    def _sensitivity(self, fit: Fit, weights: np.ndarray) -> LinearOperator:
        """How the weighted times change with the amounts of the modes."""
        rows = self.layout.lengths(fit.fields, self.gathers)
        rows.data *= np.exp(fit.model)[rows.indices]
        # Times are proportional to slowness, so a row adds up to its time. This mends a ray's small errors.
        rows.data *= np.repeat(
            weights * fit.times / rows.sum(axis=1).clip(np.finfo(float).tiny), np.diff(rows.indptr)
        )
        columns = rows.T
        return LinearOperator(
            rows.shape,
            matvec=lambda amounts: rows @ self.modes.model(amounts),
            rmatvec=lambda residuals: self.modes.adjoint(columns @ residuals),
            dtype=np.float64,
        )

    def _step(
        self, fit: Fit, sensitivity: LinearOperator, residuals: np.ndarray, weights: np.ndarray, weight: float
    ) -> Fit:
        """A fit of lower cost on the way to the linearised problem's answer, or else `fit` itself."""

        def cost(each: Fit) -> float:
            return float(
                np.sum(((self.picked - each.times) * weights) ** 2) + weight * each.amounts @ each.amounts
            )

        # The change's roughness weighs as much as the model's, since rays move with it.
        wanted = residuals + sensitivity.matvec(fit.amounts / 2)
        change = lsqr(sensitivity, wanted, np.sqrt(2 * weight), _SOLVED, _SOLVED)[0] - fit.amounts / 2
        for halving in range(_HALVINGS + 1):
            if cost(tried := self.fit(fit.amounts + change / 2**halving)) < cost(fit):
                return tried
        return fit

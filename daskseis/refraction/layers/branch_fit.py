"""Slowness and intercept of one branch, with their standard errors. Times are in samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from daskseis.refraction.layers.segments import fit_straight


@dataclass(frozen=True)
class Branch:
    """What is known of one layer on one side of a shot."""

    status: str
    slowness: float = np.nan
    intercept: float = np.nan
    slowness_error: float = np.nan
    intercept_error: float = np.nan
    min_offset: float = np.nan
    max_offset: float = np.nan
    traces: int = 0
    misfit: float = np.nan
    period: float = np.nan


@dataclass(frozen=True)
class Fit:
    """A branch as its time at the offset `middle`, where that is independent of its slowness."""

    middle: float
    time: float
    slowness: float
    time_error: float
    slowness_error: float
    misfit: float
    faint: bool = False

    def at(self, offset: float) -> float:
        """The line's time."""
        return self.time + self.slowness * (offset - self.middle)


def line_errors(
    offset: np.ndarray, residual: np.ndarray, weight: np.ndarray, period: float
) -> tuple[float, float, float, float]:
    """The mean offset, the standard errors of the time there and of the slope, and the RMS residual."""
    weight = weight / weight.max()
    middle = float(np.average(offset, weights=weight))
    residual = residual * np.sqrt(weight)
    misfit = np.sqrt(residual @ residual / max(weight.sum() - 2, 1 / 2)) + period / 200
    # Relief delays neighbouring traces alike, so as few as one residual in nine may be independent.
    alike = np.clip(residual[1:] @ residual[:-1] / (residual @ residual or 1), 0, 4 / 5)
    scatter = misfit * np.sqrt((1 + alike) / (1 - alike))
    return middle, scatter / np.sqrt(weight.sum()), scatter / np.sqrt(weight @ (offset - middle) ** 2), misfit


def along_picks(offset: np.ndarray, time: np.ndarray, weight: np.ndarray, period: float) -> Fit:
    """A robust line through picks."""
    intercept, slowness, robust_weight = fit_straight(offset, time, period / 4, weight)
    middle, *errors = line_errors(offset, time - intercept - slowness * offset, robust_weight, period)
    return Fit(middle, intercept + slowness * middle, slowness, *errors)  # type: ignore[arg-type]


def branch_of(fit: Fit, offset: np.ndarray, period: float, fastest: float, *, direct: bool) -> Branch:
    """The branch of `fit` on traces at `offset`, with its status. `fastest` is the least slowness allowed."""
    slowness, slowness_error = fit.slowness, fit.slowness_error
    intercept, intercept_error = fit.at(0), fit.middle * slowness_error
    # Where an onset lies on its wavelet is a matter of a few percent of a period, however many traces agree.
    time_error = np.hypot(fit.time_error, period / 40)
    # A few traces can fall in line by chance, so it takes more to believe them: Student's t at 1 in 20.
    student_t = special.stdtrit(max(len(offset) - 2, 1), 19 / 20)
    if direct and abs(intercept) <= max(student_t * intercept_error, period / 16):
        # The direct wave leaves the shot at time zero, which fixes its slope best unless the trigger is off.
        ignored = abs(intercept) / 2 if np.isfinite(intercept_error) else 0
        slowness, slowness_error = fit.time / fit.middle, max(time_error, ignored) / fit.middle
        intercept = intercept_error = student_t = 0.0
    else:
        intercept_error = np.hypot(intercept_error, time_error)
    if fit.faint or intercept < -period or slowness < max(max(3, 2 * student_t) * slowness_error, fastest):
        status = "uncertain"
    else:
        status = "not straight" if fit.misfit > period / 4 else "ok"
    errors = slowness_error, intercept_error
    return Branch(
        status, slowness, intercept, *errors, offset[0], offset[-1], len(offset), fit.misfit, period
    )

"""A velocity field made of cubic B-splines on even cells."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.interpolate import BSpline


@dataclass(frozen=True)
class Axis:
    """`cells` cells of length `size`, from `start`. Beyond them the field keeps its value at the edge."""

    start: float
    size: float
    cells: int

    @classmethod
    def spanning(cls, start: float, stop: float, size: float) -> Axis:
        """The fewest cells, none longer than `size`, from `start` to `stop`."""
        cells = max(1, int(np.ceil((stop - start) / size)))
        return cls(float(start), float((stop - start) / cells), cells)

    def points(self, per_cell: int) -> np.ndarray:
        """Even positions from end to end."""
        return self.start + self.size * np.linspace(0, self.cells, per_cell * self.cells + 1)

    def basis(self, positions: np.ndarray) -> Any:
        """Each spline at each position; sparse (position, spline)."""
        scaled = np.clip((positions - self.start) / self.size, 0, self.cells)
        return BSpline.design_matrix(scaled, np.arange(-3, self.cells + 4, dtype=float), 3)

    def derivative(self, order: int) -> Any:
        """Differences of the coefficients, whose squares add up to the integral of a squared derivative."""
        matrix = scipy.sparse.eye_array(self.cells + 3, format="csr")
        for _ in range(order):
            matrix = (matrix[1:] - matrix[:-1]) / self.size
        return matrix * np.sqrt(self.size * self.cells / matrix.shape[0])


@dataclass(frozen=True)
class Field:
    """Coefficients (x, z) on two axes."""

    x: Axis
    z: Axis
    coefficients: np.ndarray

    @property
    def bare(self) -> tuple[np.ndarray, float, float, float, float]:
        """The field as the ray kernels take it."""
        return np.ascontiguousarray(self.coefficients), self.x.start, self.z.start, self.x.size, self.z.size

    def __call__(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Values on the grid (x, z)."""
        return self.x.basis(x) @ (self.z.basis(z) @ self.coefficients.T).T

    def onto(self, x: Axis, z: Axis) -> Field:
        """The closest field on other cells."""
        across, down = x.points(3), z.points(3)
        basis = x.basis(across)
        rows = scipy.sparse.linalg.splu((basis.T @ basis).tocsc()).solve(basis.T @ self(across, down))
        return Field(x, z, np.linalg.lstsq(z.basis(down).toarray(), rows.T)[0].T)

    def moved(self, change: np.ndarray) -> Field:
        """With `change` added to the coefficients."""
        return replace(self, coefficients=self.coefficients + change.reshape(self.coefficients.shape))

    def derivative(self, across: int, down: int) -> Any:
        """Like `Axis.derivative`, for the flattened coefficients and an integral over the area."""
        return scipy.sparse.kron(self.x.derivative(across), self.z.derivative(down), format="csr")

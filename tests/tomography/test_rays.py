import numpy as np
import pytest

from daskseis.tomography.kernels import ray_pairs, rays
from daskseis.tomography.splines import Axis, Field
from tests.tomography.lines import gradient_time

PAIRS = np.array([[1.4, 1.0, -0.5, 0.3, 0.9, 0.8], [2.0, 0.7, 0.1, 0.6, 0.55, 0.65]])


def linear(x, z, v0, gx, gz):
    # A cubic B-spline is centred one cell before the first cell that it ends in.
    across, down = (axis.start + axis.size * (np.arange(axis.cells + 3) - 1) for axis in (x, z))
    return Field(x, z, v0 + gx * across[:, np.newaxis] + gz * down)


@pytest.fixture
def bumpy():
    field = linear(Axis(0.0, 0.4, 10), Axis(-0.5, 0.3, 6), 1, 0.05, 0.3)
    return field.moved(np.random.default_rng(1).normal(0, 0.05, field.coefficients.shape))


def test_times_match_the_closed_form_in_a_linear_gradient():
    medium = (1800, 0.15, 0.6)
    field = linear(Axis(-1000.0, 200.0, 25), Axis(-600.0, 200.0, 12), *medium)
    angles = np.radians(np.arange(-100, 101, 10.0))
    starts = np.column_stack(np.broadcast_arrays(1500.0, 1000.0, angles, 0.5))
    ends = rays.trace(field.bare, starts, 16)[0][:, -1]
    np.testing.assert_allclose(gradient_time(1500, 1000, ends[:, 0], ends[:, 1], *medium), 0.5, rtol=1e-7)


def test_the_kernel_reads_the_same_field_as_scipy(bumpy):
    points = np.random.default_rng(0).uniform(-1, 5, (50, 2))
    found = rays.trace(bumpy.bare, np.column_stack([points, np.zeros((50, 2))]), 2)[1][:, rays.STATE]
    np.testing.assert_allclose(found, np.diag(bumpy(*points.T)), rtol=1e-12)


def test_derivatives_by_the_pair_match_finite_differences(bumpy):
    derivatives = ray_pairs.predict(bumpy.bare, PAIRS, 32)[1]
    for column, nudge in enumerate(1e-6 * np.eye(6)):
        after, before = (ray_pairs.predict(bumpy.bare, PAIRS + side * nudge, 32)[0] for side in (1, -1))
        np.testing.assert_allclose(derivatives[..., column], (after - before) / 2e-6, atol=1e-4)


def test_derivatives_by_the_velocity_match_finite_differences(bumpy):
    nudges = 1e-6 * np.eye(bumpy.coefficients.size)
    after, before = (
        np.stack([ray_pairs.predict(bumpy.moved(side * each).bare, PAIRS, 32)[0] for each in nudges], axis=-1)
        for side in (1, -1)
    )
    expected = (after - before) / 2e-6
    _, _, paths, terms = ray_pairs.predict(bumpy.bare, PAIRS, 32)
    for datum, weights in enumerate(np.eye(7)):
        found = ray_pairs.by_coefficients(bumpy.bare, PAIRS, paths, terms, np.tile(weights, (2, 1)))
        np.testing.assert_allclose(found.toarray(), expected[:, datum], atol=1e-4 * np.abs(expected).max())


def test_pairs_are_found_from_straight_rays(bumpy):
    picks = ray_pairs.predict(bumpy.bare, PAIRS, 16)[0]
    fit = ray_pairs.fit(bumpy.bare, picks, ray_pairs.straight_pairs(picks, 1.0), 16)
    np.testing.assert_allclose(fit.pairs, PAIRS, atol=1e-4)


def test_finer_cells_keep_the_field(bumpy):
    finer = bumpy.onto(Axis(0.0, 0.2, 20), Axis(-0.5, 0.15, 12))
    x, z = np.linspace(0, 4, 37), np.linspace(-0.5, 1.3, 23)
    np.testing.assert_allclose(finer(x, z), bumpy(x, z), rtol=1e-9)

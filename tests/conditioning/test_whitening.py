"""Whitening in windows of frequency and wavenumber."""

import numpy as np
import pytest

from daskseis.conditioning.kernels import whitening
from tests.beamforming.cases import record, wavelet

X = np.arange(0, 1200, 12.0)
RECEIVERS = np.column_stack([X, 0 * X, 0 * X])
ECHO = record([(560, 0, 400)], source_x=470.0, receiver_x=X, samples=250, dt=0.002).values[0]
SLOW = 5 * wavelet(np.arange(250) * 0.002 - np.abs(X - 470)[:, None] / 2000).real.astype(np.float32)


def test_slow_waves_are_measured():
    slope = 1.25 * 12 / 4500 / 0.002
    assert (
        whitening.slow_share(ECHO[None], slope) < 0.01 < 1 < whitening.slow_share((ECHO + SLOW)[None], slope)
    )


def test_a_slow_wave_is_attenuated_and_no_echo_moves():
    settings = whitening.Whitening(period=10, band=(0.04, 0.08, 0.18, 0.28), velocity=9, obliquity=True)
    both, echo, slow = settings.apply(np.array([ECHO + SLOW, ECHO, SLOW]), RECEIVERS)
    np.testing.assert_allclose(both, echo + slow, atol=1e-3)
    kept = [np.sum(echo * np.roll(ECHO, lag, -1)) / np.sum(ECHO**2) for lag in (-1, 0, 1)]
    assert kept[0] == pytest.approx(kept[2], rel=0.02)
    assert np.sum(slow * SLOW) / np.sum(SLOW**2) < kept[1] / 10


def test_runs_follow_positions_and_bridge_small_gaps():
    kept = np.random.default_rng(0).permutation(np.r_[0:20, 22:40, 70:100])
    (first, spacing), (second, _) = whitening.even_runs(RECEIVERS[kept])
    assert spacing == 12
    assert np.where(first < 0, -1, kept[first]).tolist() == [*range(20), -1, -1, *range(22, 40)]
    assert kept[second].tolist() == list(range(70, 100))

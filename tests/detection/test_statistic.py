"""The cross-dip statistic, its background and its tail."""

import numpy as np
import pytest
import scipy.ndimage

from daskseis.detection.kernels import dips
from daskseis.detection.kernels.background import local_level
from daskseis.detection.significance import Tail
from tests.beamforming.cases import wavelet

X, Z = np.meshgrid(np.arange(-900, 900, 10.0), np.arange(-900, 900, 10.0), indexing="ij")


def plane(dip, x=0, z=0):
    dip = np.radians(dip)
    return wavelet(2 * ((Z - z) * np.cos(dip) - (X - x) * np.sin(dip)) / 4500)


def point(x, z):
    return np.mean([plane(dip, x, z) for dip in np.linspace(-45, 45, 61)], axis=0)


def speckle(seed=0):
    noise = np.random.default_rng(seed).normal(size=(2, *X.shape))
    return scipy.ndimage.gaussian_filter(noise[0] + 1j * noise[1], 0.7)


@pytest.mark.parametrize("dip", [0, 22, -50, 90])
def test_a_point_stands_out_and_a_brighter_reflector_of_any_dip_does_not(dip):
    image = (plane(dip, -100) + point(300, -350) / 4 + 0.02 * speckle()).astype(np.complex64)
    found = dips.separate(image, (10, 10), 90, from_above=False)
    np.testing.assert_allclose(np.unravel_index(found.contrast.argmax(), X.shape), (120, 55), atol=1)
    assert found.power[120, 55] == pytest.approx(1 / 16, rel=0.4)
    inside = np.maximum(abs(X), abs(Z)) < 810  # A sweep runs a wavelength past the grid that it keeps.
    assert found.contrast[inside & (np.hypot(X - 300, Z + 350) > 180)].max() < found.contrast.max() / 5


def test_tiles_do_not_show(monkeypatch):
    image = (plane(10) + point(300, -350) / 4 + 0.02 * speckle()).astype(np.complex64)
    whole = dips.separate(image, (10, 10), 90, from_above=True).contrast
    monkeypatch.setattr(dips, "_TILE", 60)
    tiled = dips.separate(image, (10, 10), 90, from_above=True).contrast
    inside = slice(9, -9)  # A sweep runs a wavelength past the grid that it keeps.
    np.testing.assert_allclose(tiled[inside], whole[inside], atol=0.05 * whole.max())


def test_the_background_follows_the_noise_and_not_a_lens():
    level = np.exp(Z / 900)
    power = level * np.random.default_rng(0).exponential(size=X.shape)
    power[70:110, 86:94] = 100
    ratio = local_level(power.astype(np.float32), np.array([9, 9])) / level
    assert np.median(ratio) == pytest.approx(1, rel=0.15)
    assert ratio[90, 90] < 1.8


@pytest.mark.parametrize("scale", [0.8, 1.5])
def test_significance_counts_the_peaks_of_an_exponential_tail(scale):
    rng, counts = np.random.default_rng(0), np.zeros(3)
    for _ in range(1000):
        peaks = 2.5 + rng.exponential(scale, 400)
        significance = Tail.fitted(peaks).significance(peaks)
        counts += [(significance > level).sum() for level in (0, 1, 3)]
    assert counts[0] == pytest.approx(1000, rel=0.4)
    assert counts[1] == pytest.approx(100, rel=0.5)
    assert counts[2] <= 4


def test_targets_do_not_raise_the_threshold():
    clutter = 2.5 + np.random.default_rng(0).exponential(0.9, 300)
    tail = Tail.fitted(np.r_[clutter, np.linspace(15, 200, 40)])
    assert tail == Tail.fitted(clutter)
    assert tail.significance(tail.contrast(3)) == pytest.approx(3)

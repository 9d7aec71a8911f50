"""The length and dip of an image in noise."""

import numpy as np
import pytest
import scipy.ndimage

from daskseis.detection import segments

WAVELENGTH, HEIGHT = 80, 4
AXES = [np.arange(-600, 601, 10.0), np.zeros(1), np.arange(-600, 601, 10.0)]
X, Z = np.meshgrid(AXES[0], AXES[2], indexing="ij")


def measured(length, dip, seed):
    """The segment of a bar whose amplitude is HEIGHT times the noise's RMS."""
    turned = (X + 1j * Z) * np.exp(-1j * np.radians(dip))
    distance = np.hypot(np.maximum(abs(turned.real) - length / 2, 0), turned.imag)
    white = np.random.default_rng(seed).normal(size=(2, *X.shape))
    noise = scipy.ndimage.gaussian_filter(white[0] + 1j * white[1], 1.5)
    amplitude = abs(HEIGHT * np.exp(-((distance / 25) ** 2)) + noise / noise.std())[:, np.newaxis]
    along = segments.directions(in_volume=False)
    sampled = segments.sampled(amplitude, AXES, segments.lines(np.zeros(3), along, WAVELENGTH, 6))
    return segments.brightest_segment(sampled, np.zeros(3), along, WAVELENGTH, least=1.45, noise=1.0)


def test_noise_does_not_draw_a_point_out():
    lengths = np.array([measured(0, 0, seed).length for seed in range(60)])
    assert np.mean(lengths > 1.5 * WAVELENGTH) <= 0.05


@pytest.mark.parametrize("dip", [0, 30])
def test_a_bar_in_noise_keeps_its_length_and_dip(dip):
    found = [measured(320, dip, seed) for seed in range(10)]
    ends = 2 * 25 * np.sqrt(np.log(HEIGHT / 1.45))
    assert np.median([each.length for each in found]) == pytest.approx(320 + ends, rel=0.15)
    assert np.median([each.dip for each in found]) == pytest.approx(dip, abs=4)

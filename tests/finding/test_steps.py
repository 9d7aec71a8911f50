"""The pieces of `find_scatterers`, on closed-form inputs."""

import numpy as np
import pytest

import daskseis as ds
from daskseis.finding import focusing, mirrors
from daskseis.finding.kernels import dips, whitening
from daskseis.finding.traces import Traces
from tests.beamforming.cases import record, wavelet, with_noise

LINE = {
    "source_x": np.arange(50, 1200, 140.0),
    "receiver_x": np.arange(0, 1200, 12.0),
    "samples": 250,
    "dt": 0.002,
}
POINT = np.array([560, 0, 400, 4500.0])


def test_spikes_go_and_waves_stay():
    clean = with_noise(record([POINT[:3]], frequency=90, **LINE), 0.01)
    spiked = clean.copy()
    spiked[1, 4, 30], spiked[2, 7, 200:202], spiked[0, 0, 0] = 40, -25, 9
    mended = ds.despike(spiked + 100) - 100
    assert float(abs(mended - clean).max()) < 0.08
    assert float((abs(mended - clean) > 1e-4).mean()) < 2e-4


@pytest.mark.parametrize("dip", [0, 22, -50, 90])
def test_a_reflector_of_any_dip_is_taken_out_and_a_point_stays(dip):
    x, z = np.meshgrid(np.arange(-900, 900, 10.0), np.arange(-900, 900, 10.0), indexing="ij")

    def plane(angle, at_x=0, at_z=0):
        angle = np.radians(angle)
        return wavelet(2 * ((z - at_z) * np.cos(angle) - (x - at_x) * np.sin(angle)) / 4500)

    point = np.mean([plane(angle, 300, -350) for angle in np.linspace(-45, 45, 61)], axis=0)
    image = (plane(dip) + point / 4).astype(np.complex64)
    left = np.abs(image - dips.reflectors(image, (10, 10), 90))[25:-25, 25:-25]
    assert np.unravel_index(left.argmax(), left.shape) == (120 - 25, 55 - 25)
    on_the_reflector = dip == -50  # There it loses the dips that it shares with it.
    assert (0.1 if on_the_reflector else 0.2) < left.max() < 0.3
    assert abs(dips.reflectors(point.astype(np.complex64), (10, 10), 90)[120, 55]) < 0.01


def test_whitening_cuts_a_slow_wave_and_moves_no_echo():
    echo = record([POINT[:3]], **LINE).values
    offset = np.abs(LINE["receiver_x"] - LINE["source_x"][:, None])
    slow = 5 * wavelet(np.arange(250) * 0.002 - offset[..., None] / 2000).real.astype(np.float32)
    slope = 12 / 4500 / 0.002
    assert (
        whitening.slow_share(echo, 1.25 * slope) < 0.01 < 1 < whitening.slow_share(echo + slow, 1.25 * slope)
    )
    result = whitening.whitened(echo + slow, None, slope=slope)
    kept = [np.sum(result * np.roll(echo, lag, -1)) / np.sum(echo**2) for lag in (-1, 0, 1)]
    assert kept[1] > 0.6 and kept[0] == pytest.approx(kept[2], rel=0.02)
    assert np.sum(result * slow) / np.sum(slow**2) < 0.3


def test_focusing_recovers_statics():
    rng = np.random.default_rng(0)
    late = 0.0015 * (rng.normal(size=(9, 1)) + rng.normal(size=100))
    survey = with_noise(ds.shift(record([POINT[:3]], **LINE), late), 0.3).seis.bandpass((15, 30, 80, 110))
    found = focusing.focus(Traces.of(survey), POINT[None])
    assert found.holds
    assert np.std(found.statics + late.ravel()) < late.std() / 3


def test_focusing_makes_nothing_of_noise():
    """Not even of its brightest points, whose traces already agree more than by chance."""
    for seed in range(4):
        noise = with_noise(record([], **LINE), 1, seed).seis.bandpass((15, 30, 80, 110))
        power = ds.beam_power(noise, velocity=4500, x=np.arange(0, 1200, 20), z=np.arange(200, 800, 20))
        top = power.isel(power.argmax(["x", "z"]))
        found = focusing.focus(Traces.of(noise), np.array([[top.x, 0, top.z, 4500]], float))
        assert not found.holds


def test_a_plane_is_told_from_a_point_by_the_other_traces():
    point = with_noise(record([POINT[:3]], **LINE), 0.5)
    assert mirrors.rest_without_reflector(Traces.of(point), POINT, 0.02, 1) is None
    plane = with_noise(ds.modelling.reflection(point, x=560, z=400, dip=15, velocity=4500, wavelet=50), 0.5)
    power = float(ds.beam_power(plane, velocity=4500, x=560, z=400).squeeze())
    assert mirrors.rest_without_reflector(Traces.of(plane), POINT, 0.02, power) < power / 10

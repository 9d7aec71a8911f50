"""The pictures show the numbers that they are given."""

import numpy as np
import pytest

import daskseis as ds
from daskseis.errors import DaskseisError
from tests.conditioning.records import noise, shot
from tests.conditioning.test_editing import spoiled


def test_before_after_shows_the_difference_on_one_scale():
    before = shot(noise(8, 30))
    meshes = [ax.collections[0] for ax in ds.plot.before_after(before.chunk(), 0.25 * before).axes]
    np.testing.assert_allclose(meshes[2].get_array(), 0.75 * before[0].T, rtol=1e-6)
    assert len({mesh.get_clim() for mesh in meshes}) == 1
    with pytest.raises(DaskseisError, match="difference=False"):
        ds.plot.before_after(before, ds.resample(before, 0.004))
    with pytest.raises(DaskseisError, match="one gather"):
        ds.plot.before_after(*[shot(noise(2, 8, 30))] * 2)


def test_spectra_peak_at_the_wave():
    wave = shot(np.cos(2 * np.pi * 25 * (0.002 * np.arange(200) - np.arange(20)[:, None] / 100)))
    frequency, level = ds.plot.spectrum(wave, label="$raw").lines[0].get_data()
    assert frequency[level.argmax()] == pytest.approx(25)
    ax = ds.plot.fk_spectrum(wave, velocity=500)
    assert ax.get_xlim() == pytest.approx((-0.1, 0.1), abs=0.005)
    assert ax.collections[0].get_array()[10].argmax() == 30


def test_flags_and_statics_are_drawn_at_their_traces():
    ax = ds.plot.trace_flags(ds.bad_traces(spoiled()))
    assert [list(line.get_xdata()) for line in ax.lines] == [[8], [13], [29, 41, 42], [53], [2, 34]]
    corrected = ds.elevation_statics(shot(noise(3, 30), receiver_z=[0, -2, -6]), datum=0, velocity=2000)
    np.testing.assert_allclose(ds.plot.static_shifts(corrected).lines[0].get_ydata(), [0, -0.001, -0.003])


def test_a_correlation_gather_is_drawn_beside_its_sum():
    gather = ds.correlation_gather(shot(noise(5, 3, 30), source_x=np.arange(5)), 1, 3, max_lag=0.02)
    picture, total = ds.plot.correlation_gather(gather).axes
    assert "source x" in picture.get_xlabel()
    np.testing.assert_allclose(total.lines[0].get_xdata(), gather.sum("shot"))


def test_rays_run_from_the_surface_to_the_reflector():
    rays = ds.stationary_phase(range(100, 1001, 100), reflector=(300, 0), source_x=(-500, 0))
    cancelled, reflected = (
        np.array(lines.get_segments()) for lines in ds.plot.stationary_rays(rays).collections
    )
    assert cancelled[:, 0, 0].min() >= -500.001 and not cancelled[:, 0, 1].any()
    np.testing.assert_allclose(reflected[:, 1, 0], 300)
    np.testing.assert_array_equal(ds.plot.stationary_fold(rays).lines[0].get_xdata(), rays.fold)

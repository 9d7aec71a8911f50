"""Tiles of station pairs, and the transforms under them, against NumPy in float64."""

import dask
import numpy as np
import pytest

import daskseis as ds
from daskseis.interferometry.kernels import fourier
from daskseis.kernels import aligned
from tests.conditioning.records import noise


@pytest.mark.parametrize("length", [2, 4, 6, 10, 16, 60, 96, 250, 486, 2000])
def test_transforms_equal_numpy(length):
    traces, rows = np.float32(noise(5, max(length - 3, 1))), np.array([[4, -1, 0, 2] * 4])
    spectra, plan = aligned.zeros(1, length // 2 + 1, 1, 2, 16), fourier.plan(length)
    fourier.forward(traces, rows, 2.0, spectra, 0, *plan)
    chosen = 2 * np.float64(traces[rows[0]]) * (rows.T >= 0)
    found = spectra[0, :, 0, 0] + 1j * spectra[0, :, 0, 1]
    np.testing.assert_allclose(found.T, np.fft.rfft(chosen, length), atol=3e-6 * np.sqrt(length))

    back = np.empty((1, *chosen.shape), np.float32)
    fourier.write(fourier.inverse(spectra.reshape(-1, 32), *plan), length, -1, back, 0, 1, 16)
    np.testing.assert_allclose(back[0], chosen, atol=5e-6)


@pytest.mark.parametrize("block", ["32MiB", "200KiB", "1KiB"])
@pytest.mark.parametrize("options", [{}, {"deeper_only": True}, {"sources": range(2, 60, 3)}])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_rolling_spread_of_many_stations_equals_numpy(block, options, lazy):
    data, station = noise(6, 35, 40), 7 * np.arange(6)[:, None] + np.arange(35)
    survey = ds.from_arrays(data, dt=0.002, source_x=9, receiver_x=0, receiver_z=10 * station)
    fixed = np.zeros((6, 70, 40))
    fixed[np.arange(6)[:, None], station] = data
    spectra = np.fft.rfft(fixed, 80)
    expected = np.fft.irfft(np.einsum("saf,sbf->abf", spectra.conj(), spectra))[..., :21]
    if options.get("deeper_only"):
        expected *= np.tri(70).T[..., None]
    with dask.config.set({"daskseis.block-size": block}):
        virtual = ds.virtual_sources(survey.chunk(shot=2) if lazy else survey, max_lag=0.04, **options)
    np.testing.assert_allclose(virtual, expected[virtual.shot - 1], atol=1e-6 * expected.max())


def test_a_masked_shot_and_a_masked_receiver_are_left_out():
    survey = ds.from_arrays(noise(3, 20, 30), dt=0.002, source_x=9, receiver_x=0, receiver_z=range(20))
    masked = survey.where((survey.shot != 2) & (survey.receiver != 18))
    for method in ("correlation", "deconvolution"):
        found = ds.virtual_sources(masked, max_lag=0.02, method=method).values
        expected = ds.virtual_sources(survey[::2], max_lag=0.02, method=method).values
        expected[17] = expected[:, 17] = 0
        np.testing.assert_allclose(found, expected, atol=1e-4)

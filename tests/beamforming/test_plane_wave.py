import numpy as np
import pytest
import scipy.signal
import xarray as xr

import daskseis as ds
from daskseis import plane_wave_beam, plane_wave_power
from daskseis.errors import DaskseisError
from published.ground_roll_record import ricker

TIME = 0.002 * np.arange(400) - 0.1
X = np.sort(np.random.default_rng(0).uniform(0, 100, 21))


def line(sources=(-10, 40, 130)):
    offset = np.abs(X - np.array(sources)[:, np.newaxis])[..., np.newaxis]
    samples = ricker(TIME - 0.05 - offset / 400, 25)
    return ds.from_arrays(samples, dt=0.002, t0=-0.1, source_x=sources, receiver_x=X)


def areal(*waves):
    """Waves of (time, velocity, azimuth) on map coordinates, from an unknown source."""
    x, y = np.random.default_rng(1).uniform(-40, 40, (2, 30, 1))
    x, y = x - x.mean(), y - y.mean()
    samples = sum(
        ricker(TIME - time - (x * np.sin(np.radians(a)) + y * np.cos(np.radians(a))) / v, 25)
        for time, v, a in waves
    )
    return ds.from_arrays(
        samples, dt=0.002, t0=-0.1, source_x=np.nan, receiver_x=5e5 + x.T, receiver_y=7e6 + y.T
    )


@pytest.mark.parametrize(("domain", "tolerance"), [("frequency", 2e-5), ("time", 1e-3)])
def test_the_beam_is_the_weighted_mean_of_delayed_wavelets(domain, tolerance):
    weights, velocity = np.hanning(23)[1:-1], np.array([300, 400, -900])
    beam = plane_wave_beam(line(), velocity=velocity, weights=weights, domain=domain)
    assert beam.dims == ("shot", "velocity", "time")
    lag = np.abs(X - 40)[:, np.newaxis] * (1 / velocity - 1 / 400)
    expected = np.average(ricker(TIME - 0.05 + lag[..., np.newaxis], 25), axis=0, weights=weights)
    np.testing.assert_allclose(beam[1], expected, atol=tolerance)


def test_an_areal_beam_is_timed_at_the_centre():
    beam = plane_wave_beam(areal((0.3, 500, 60)).isel(shot=0), velocity=500, azimuth=60)
    assert beam.dims == ("time",)
    np.testing.assert_allclose(beam, ricker(TIME - 0.3, 25), atol=2e-5)


def test_power_is_the_beams_mean_square_and_periodogram():
    survey, velocity = line(), [330, 400, 700]
    beam = plane_wave_beam(survey, velocity=velocity)
    power = plane_wave_power(survey, velocity=velocity)
    assert power.dims == ("shot", "velocity")
    np.testing.assert_allclose(power, (beam**2).mean("time"), rtol=1e-3)
    frequency, density = scipy.signal.periodogram(beam.values, 500, detrend=False)
    found = plane_wave_power(survey, velocity=velocity, frequency=frequency[5:40])
    assert found.dims == ("shot", "frequency", "velocity")
    np.testing.assert_allclose(found, density[..., 5:40].swapaxes(1, 2), atol=1e-3 * density.max())
    parts = [plane_wave_power(survey, velocity=velocity, band=band) for band in ((0, 23.3), (23.3, 900))]
    np.testing.assert_allclose(sum(parts), power, rtol=1e-4)


@pytest.mark.parametrize("method", ["delay_and_sum", "capon"])
@pytest.mark.parametrize("measure", ["power", "semblance", "phase"])
def test_power_peaks_at_the_velocity_and_azimuth(method, measure):
    grid = {"velocity": np.arange(300, 800, 50), "azimuth": np.arange(0, 360, 30)}
    power = plane_wave_power(areal((0.3, 500, 240)), band=(15, 35), method=method, measure=measure, **grid)[0]
    peak = power.isel(power.argmax(...))
    assert (peak.velocity, peak.azimuth) == (500, 240)
    assert measure == "power" or 0.99 < peak <= 1


def test_capon_equals_the_inverse_of_the_full_covariance():
    survey = line((-10,)) + np.random.default_rng(2).normal(0, 0.3, (1, 21, 400))
    found = plane_wave_power(survey, velocity=[250, 400, 420], frequency=21, method="capon", loading=0.02)
    frequency = 21 + np.arange(-3, 4) / 0.8
    spectra = survey.values[0].astype(float) @ np.exp(-2j * np.pi * np.outer(TIME, frequency))
    for velocity, value in zip(found.velocity.values, found.values.ravel(), strict=True):
        steered = spectra * np.exp(2j * np.pi * np.outer(X + 10, frequency) / velocity)
        covariance = steered @ steered.conj().T / 7
        load = 0.02 * np.trace(covariance).real / 21
        expected = 1 / np.linalg.inv(covariance + load * np.eye(21)).sum().real - load / 21
        assert value == pytest.approx(expected * 2 * 0.002 / 400, rel=0.01)


def test_capon_separates_waves_that_the_plain_sum_merges():
    survey, azimuth = areal((0.2, 500, 84), (0.42, 500, 96)), np.arange(60, 121)
    peaks = {}
    for method in ("delay_and_sum", "capon"):
        power = plane_wave_power(
            survey, velocity=500, azimuth=azimuth, band=(15, 25), method=method
        ).squeeze()
        peaks[method] = azimuth[scipy.signal.find_peaks(power, height=0.5 * float(power.max()))[0]].tolist()
    assert len(peaks["delay_and_sum"]) == 1
    assert peaks["capon"] == pytest.approx([84, 96], abs=1)


@pytest.mark.parametrize("function", [plane_wave_power, plane_wave_beam])
def test_lazy_dead_and_rearranged_input(function, no_compute):
    survey, velocity = line(), [350, 400]
    expected = function(survey.drop_sel(receiver=4), velocity=velocity)
    masked = survey.where(survey.receiver != 4).chunk(shot=2, receiver=5, time=150).transpose("time", ...)
    with no_compute():
        lazy = function(masked, velocity=velocity)
    assert lazy.chunks is not None and expected.chunks is None
    xr.testing.assert_allclose(lazy.compute(), expected, atol=1e-6)
    dead = survey.assign_coords(live=survey.live & (survey.shot != 2) & (survey.receiver != 4))
    xr.testing.assert_allclose(
        function(dead, velocity=velocity), expected.where(expected.shot != 2, 0), atol=1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"velocity": [0, 1]}, "holds 0"),
        ({"frequency": 300}, "Nyquist"),
        ({"frequency": 20, "band": (1, 2)}, "not both"),
        ({"band": (30, 20)}, "band must"),
        ({"weights": [1, 2]}, "21 numbers"),
        ({"method": "capon", "weights": np.ones(21)}, "own weights"),
        ({"velocity": -400, "azimuth": 0}, "above zero"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(DaskseisError, match=message):
        plane_wave_power(line(), **{"velocity": 400} | options)


def test_waves_from_the_source_need_its_position():
    with pytest.raises(DaskseisError, match="source_x"):
        plane_wave_power(areal((0.3, 500, 0)), velocity=400)


@pytest.mark.slow
def test_recorded_rayleigh_velocities(data):
    survey = ds.open_survey(sorted((data / "surface-waves").glob("[13]?.dat")))
    power = plane_wave_power(survey, velocity=np.arange(100, 501), frequency=[20, 32])
    assert power.sizes["shot"] == 10
    np.testing.assert_allclose(power.idxmax("velocity"), [[199, 187]] * 10, rtol=0.05)

import numpy as np
import pytest
import xarray as xr

from daskseis import modelling
from daskseis.errors import DaskseisError, DaskseisWarning

SPOILERS = [
    (modelling.add_noise, {"snr": 2, "window": 0.1, "band": (10, 80)}),
    (modelling.add_noise, {"rms": 2}),
    (modelling.add_noisy_traces, {"fraction": 0.2}),
    (modelling.add_statics, {"maximum": 0.008, "source_maximum": 0.004}),
    (modelling.add_gain_errors, {"deviation": 0.2}),
    (modelling.add_position_errors, {"x": 1, "z": 0.2}),
    (modelling.add_gaps, {"fraction": 0.3, "block": (2, 4)}),
]


@pytest.fixture(scope="module")
def clean():
    """A spread that rolls along by three stations of 4.7 m at each shot."""
    empty = modelling.acquisition(
        source_x=14.1 * np.arange(4), offset=4.7 * np.arange(1, 61), dt=0.002, duration=0.8
    )
    return modelling.reflection(empty, z=300, velocity=2000, wavelet=30).compute()


@pytest.mark.parametrize(("spoiler", "options"), SPOILERS)
def test_seeded_lazy_and_independent_of_chunks(clean, spoiler, options, no_compute):
    survey = modelling.add_gaps(clean, x=(50, 60))
    before = survey.copy(deep=True)
    eager = spoiler(survey, **options, seed=3)
    with no_compute():
        lazy = spoiler(survey.chunk(shot=3, receiver=7, time=100).transpose(), **options, seed=3)
    assert isinstance(eager.data, np.ndarray) and eager.dtype == np.float32
    xr.testing.assert_equal(lazy.compute(), eager)
    xr.testing.assert_identical(survey, before)
    assert not eager.equals(spoiler(survey, **options, seed=4))
    assert not eager.values[~survey.live.values].any()
    assert spoiler(survey.isel(shot=0), **options).dims == ("receiver", "time")


def test_snr_holds_in_the_window_of_each_shot(clean):
    uneven = modelling.add_gaps(clean * xr.DataArray([1, 5, 0.1, 1e-9], dims="shot"), fraction=0.3)
    noise = modelling.add_noise(uneven, snr=0.28, window=(0.25, 0.43)) - uneven
    signal, inside = (
        (each.sel(time=slice(0.2499, 0.4301)) ** 2).sum(["receiver", "time"]) for each in (uneven, noise)
    )
    np.testing.assert_allclose(signal / inside, 0.28, rtol=1e-4)
    assert abs(np.corrcoef(noise[0].values.ravel(), noise[1].values.ravel())[0, 1]) < 0.03
    found = modelling.add_noise(uneven, snr=0.28, window=0.18) - uneven
    assert float(found.std() / noise.std()) == pytest.approx(1, abs=0.05)


def test_a_section_gets_one_level_of_noise():
    empty = modelling.acquisition(source_x=range(0, 3000, 10), offset=0, dt=0.002, duration=0.6)
    clean = modelling.diffractions(empty, x=0, z=300, velocity=2000, wavelet=30)
    noise = (modelling.add_noise(clean, snr=1) - clean).compute()
    assert float((clean**2).sum() / (noise**2).sum()) == pytest.approx(1, rel=1e-3)
    assert float(noise[200:].std() / noise[:100].std()) == pytest.approx(1, abs=0.03)


def test_band_limited_noise_of_a_given_rms(clean):
    noise = modelling.add_noise(0 * clean, rms=3, band=(20, 60)).values
    frequency, spectrum = np.fft.rfftfreq(401, 0.002), np.abs(np.fft.rfft(noise))
    assert noise.std() == pytest.approx(3, rel=0.02)
    assert spectrum[..., (frequency < 20) | (frequency > 60)].max() < 1e-4 * spectrum.max()
    with pytest.warns(DaskseisWarning, match="no signal"):
        modelling.add_noise(0 * clean, snr=1)


def test_noisy_traces(clean):
    spoilt = modelling.add_noisy_traces(clean, fraction=0.1, snr=0.2)
    noise, bad = (spoilt - clean).values, spoilt.noisy.values
    np.testing.assert_array_equal(noise.any(axis=-1), bad)
    assert np.mean(clean.values**2) / np.mean(noise[bad] ** 2) == pytest.approx(0.2, rel=1e-3)


def test_statics_move_arrivals_and_stay_with_the_station(clean):
    spoilt = modelling.add_statics(clean, maximum=0.008)
    static = spoilt.added_static.values
    arrival = np.hypot(600, 4.7 * np.arange(1, 61)) / 2000 + static
    u = (np.pi * 30 * (clean.time.values - arrival[..., np.newaxis])) ** 2
    np.testing.assert_allclose(spoilt, (1 - 2 * u) * np.exp(-u), atol=1e-3)
    np.testing.assert_array_equal(static[1:, :-3], static[:-1, 3:])
    assert 0.007 < np.abs(static).max() <= 0.008
    blocks = modelling.add_statics(clean, maximum=0.008, block=10).added_static.values[0]
    assert np.flatnonzero(np.diff(blocks)).tolist() == [9, 19, 29, 39, 49]


def test_gains_and_positions(clean):
    scaled = modelling.add_gain_errors(modelling.add_gain_errors(clean, deviation=0.2), deviation=0.1, seed=1)
    np.testing.assert_allclose(scaled, clean * scaled.added_gain, atol=1e-6)
    moved = modelling.add_position_errors(clean, x=2)
    error = moved.receiver_x.values - clean.receiver_x.values
    np.testing.assert_allclose(error[1:, :-3], error[:-1, 3:], atol=1e-9)
    assert error.std() == pytest.approx(2, rel=0.25)
    assert not moved.receiver_z.any()


@pytest.mark.parametrize("seed", range(4))
def test_gaps_have_the_asked_lengths(clean, seed):
    live = modelling.add_gaps(clean[0], fraction=0.25, block=5, seed=seed).live.values
    edges = np.flatnonzero(np.diff(np.r_[True, live, True]))
    assert (edges[1::2] - edges[::2]).tolist() == [5, 5, 5]


@pytest.mark.parametrize(
    ("spoiler", "options", "message"),
    [
        (modelling.add_noise, {}, "either as snr"),
        (modelling.add_noise, {"snr": -3}, "above zero"),
        (modelling.add_noise, {"snr": 1, "window": (100, 280)}, "misses the record"),
        (modelling.add_noise, {"snr": 1, "seed": 0.5}, "whole number"),
        (modelling.add_gaps, {"fraction": 10}, "give 0.1"),
        (modelling.add_gaps, {"x": (900, 950)}, "no receiver"),
        (modelling.add_gaps, {}, "give fraction"),
        (modelling.add_position_errors, {}, "give x, y or z"),
        (modelling.add_statics, {"maximum": 8}, "in seconds"),
    ],
)
def test_bad_input(clean, spoiler, options, message):
    with pytest.raises(DaskseisError, match=message):
        spoiler(clean, **options)


@pytest.mark.parametrize(("name", "value"), [("time_range", (0.2, 0.4)), ("window_length", 0.1)])
def test_the_window_of_add_noise_has_two_plain_names(name, value):
    empty = modelling.acquisition(source_x=0, receiver_x=range(0, 400, 50), dt=0.002, duration=1)
    clean = modelling.reflection(empty, z=300, velocity=2000, wavelet=36)
    expected = modelling.add_noise(clean, snr=2, window=value)
    np.testing.assert_array_equal(modelling.add_noise(clean, snr=2, **{name: value}), expected)
    with pytest.raises(DaskseisError, match="Give one"):
        modelling.add_noise(clean, snr=2, window=value, **{name: value})

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import daskseis as ds
from daskseis.conditioning import deconvolve

DT = 0.002


def ringing(shape=(2, 5, 600), seed=0):
    """Sparse reflections, and the records that a minimum-phase 30 Hz resonance makes of them."""
    rng = np.random.default_rng(seed)
    spikes = rng.normal(size=shape) * (rng.random(shape) < 0.05)
    pole = 0.93 * np.exp(2j * np.pi * 30 * DT)
    data = scipy.signal.lfilter([1], np.poly([pole, pole.conjugate()]).real, spikes)
    return spikes, ds.from_arrays(data, dt=DT, source_x=np.arange(shape[0]), receiver_x=np.arange(shape[1]))


def toeplitz_solve(traces, length, gap, white, window=slice(None)):
    traces = np.asarray(traces, np.float64)
    lags = [np.correlate(x[window], x[window], "full")[x[window].size - 1 :] for x in traces]
    r = np.mean([each / each[0] for each in lags], axis=0)
    matrix = scipy.linalg.toeplitz(r[:length]) + white * np.eye(length)
    weights = np.linalg.solve(matrix, r[gap : gap + length])
    return scipy.signal.lfilter(np.r_[1, np.zeros(gap - 1), -weights], [1], traces)


@pytest.mark.parametrize(("gap", "white"), [(1, 0.001), (1, 0), (12, 0.01)])
def test_agrees_with_a_float64_toeplitz_solve(gap, white):
    _, survey = ringing()
    options = {"operator_length": 40 * DT, "gap": gap * DT, "prewhitening": white, "time_range": (0.1, 1)}
    window = slice(50, 501)
    each = [[toeplitz_solve([x], 40, gap, white, window)[0] for x in shot] for shot in survey.values]
    np.testing.assert_allclose(deconvolve(survey, **options), each, atol=2e-6)
    shots = [toeplitz_solve(shot, 40, gap, white, window) for shot in survey.values]
    lazy = deconvolve(survey.chunk(shot=1, receiver=2, time=200), by="shot", **options)
    np.testing.assert_allclose(lazy, shots, atol=2e-6)


def test_spiking_recovers_the_reflections():
    spikes, survey = ringing()
    assert np.corrcoef(survey.values.ravel(), spikes.ravel())[0, 1] < 0.3
    found = deconvolve(survey, operator_length=0.02, prewhitening=0, by="shot")
    assert np.corrcoef(found.values.ravel(), spikes.ravel())[0, 1] > 0.97


def test_a_gap_removes_multiples_and_keeps_the_wavelet():
    primary = np.zeros(1500)
    primary[20:25] = [1, 3, -2, -1, 0.5]
    trace = scipy.signal.lfilter([1], np.r_[1, np.zeros(49), 0.6], primary)
    survey = ds.from_arrays([trace], dt=DT, source_x=0, receiver_x=0)
    found = deconvolve(survey, gap=0.08, operator_length=0.04, prewhitening=0)
    np.testing.assert_allclose(found.values.ravel(), primary, atol=1e-4)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_no_scale_is_assumed(scale):
    _, survey = ringing()
    np.testing.assert_allclose(deconvolve(survey * scale) / scale, deconvolve(survey), atol=1e-4)


def test_masked_and_killed_traces_do_not_count_and_mutes_stay():
    _, survey = ringing()
    survey = survey.where((survey.time > 0.1) & (survey.time < 1), 0)
    without = deconvolve(survey.drop_sel(receiver=2), by="shot")
    for spoiled in (survey.where(survey.receiver != 2), ds.kill(survey, receiver=2)):
        np.testing.assert_allclose(deconvolve(spoiled, by="shot").drop_sel(receiver=2), without, atol=1e-6)
    assert not without.where((survey.time <= 0.1) | (survey.time >= 1), 0).any()
    assert not deconvolve(survey * 0).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"operator_length": 80}, "not milliseconds"),
        ({"gap": 24}, "not milliseconds"),
        ({"gap": 1e-4}, "at least the sample interval"),
        ({"time_range": (200, 900)}, "not milliseconds"),
        ({"time_range": (0, 900)}, "not milliseconds"),
        ({"prewhitening": 1}, "For 1%, give 0.01"),
        ({"by": "station"}, "by must be one of"),
    ],
)
def test_slips_are_named(options, message):
    with pytest.raises(ds.DaskseisError, match=message):
        deconvolve(ringing()[1], **options)


def test_an_offset_leaves_no_burst_at_the_start():
    _, survey = ringing()
    np.testing.assert_allclose(deconvolve(survey + 500), deconvolve(survey), atol=0.5)

"""Virtual sources against plain loops, and on modelled and recorded data."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.signal
import xarray as xr
from dask.callbacks import Callback

import daskseis as ds
from daskseis.errors import DaskseisError
from tests.conditioning.records import noise, ricker

DT = 0.002


def hole(data, **options):
    shots, receivers, _ = data.shape
    geometry = {
        "source_x": -20.0 * np.arange(shots),
        "receiver_x": 0,
        "receiver_z": 10.0 * np.arange(receivers),
    }
    return ds.from_arrays(data, dt=DT, **geometry | options)


def loop(sources, receivers, lags):
    count = sources.shape[-1]
    result = np.zeros((sources.shape[1], receivers.shape[1], lags))
    for s, a, b in np.ndindex(len(sources), *result.shape[:2]):
        result[a, b] += np.correlate(np.float64(receivers[s, b]), np.float64(sources[s, a]), "full")[
            count - 1 :
        ][:lags]
    return result


def assert_close(found, expected, tolerance=1e-5):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("lags", [2, 30, 61])
@pytest.mark.parametrize("block", ["32MiB", "1KiB"])
def test_equals_a_loop_of_numpy_correlate(lags, block):
    live = noise(7, 5, seed=1) < 1
    live[:, 3] = False
    survey = hole(noise(7, 5, 61), live=live, t0=-0.02)
    with dask.config.set({"daskseis.block-size": block}):
        virtual = ds.virtual_sources(survey, max_lag=(lags - 1) * DT)
    assert_close(virtual, loop(survey.values, survey.values, lags))
    assert virtual.time[0] == 0 and list(virtual.source_z) == [0, 10, 20, 30, 40]
    np.testing.assert_array_equal(virtual.live, live.T @ live)


def test_taper_follows_the_source_line_not_the_file_order():
    data, order = noise(11, 3, 40), np.random.default_rng(0).permutation(11)
    window = scipy.signal.windows.tukey(11, 0.6)[:, None, None]
    virtual = ds.virtual_sources(hole(data[order], source_x=-20.0 * order), max_lag=0.02, taper=0.3)
    assert_close(virtual, loop(data * window, data, 11))


def test_deeper_only_and_chosen_sources():
    survey = hole(noise(3, 5, 40), receiver_z=[50, 40, 30, 20, 10])
    virtual = ds.virtual_sources(survey, max_lag=0.02, deeper_only=True, sources=[4, 2])
    assert list(virtual.shot) == [2, 4] and list(virtual.source_z) == [40, 20]
    np.testing.assert_array_equal(virtual.live, [[1, 1, 0, 0, 0], [1, 1, 1, 1, 0]])
    assert_close(virtual, loop(survey.values, survey.values, 11)[[1, 3]] * virtual.live.values[..., None])


@pytest.mark.parametrize("picks", ["automatic", "gaps", "centres", "lazy"])
def test_gates_keep_what_they_name(picks):
    time = DT * np.arange(400)
    arrival = 0.25 + 0.1 * np.random.default_rng(0).random((4, 3, 1))
    direct, coda = ricker(time - arrival, 40), 1.5 * ricker(time - arrival - 0.2, 40)
    before = (picks in ("centres", "lazy")) * 0.5 * ricker(time - arrival + 0.15, 40)
    survey = hole(before + direct + coda)
    given = xr.DataArray(arrival[..., 0], dims=("shot", "receiver"))
    arrivals = {
        "automatic": None,
        "gaps": given.where(given > 0.3),
        "centres": given,
        "lazy": given.chunk(1),
    }[picks]
    for gate, part in (("direct", direct), ("coda", coda), ("direct+coda", direct + coda)):
        virtual = ds.virtual_sources(survey, max_lag=0.4, gate=gate, arrivals=arrivals)
        assert_close(virtual, loop(part, survey.values, 201), 1e-3)


def test_deconvolution_removes_each_shots_wavelet_and_strength():
    wavelets = np.pad(noise(3, 1, 12) * [[[1e-12]], [[1]], [[1e12]]], ((0, 0), (0, 0), (20, 168)))
    survey = hole(np.hstack([wavelets, np.roll(wavelets, 15, -1) - 0.5 * np.roll(wavelets, 40, -1)]))
    trace = ds.virtual_sources(survey, max_lag=0.12, method="deconvolution", water_level=1e-6)[0, 1]
    assert_close(trace, 3 * (np.eye(61)[15] - 0.5 * np.eye(61)[40]), 2e-3)


def test_deconvolution_equals_its_formula():
    data = noise(4, 2, 50)
    a, b = np.fft.rfft(data, 100).transpose(1, 0, 2)
    power = np.abs(a) ** 2
    expected = np.fft.irfft((a.conj() * b / (power + 0.01 * power.mean(-1, keepdims=True))).sum(0))[:21]
    assert_close(ds.virtual_sources(hole(data), max_lag=0.04, method="deconvolution")[0, 1], expected)


def test_correlation_gather_equals_numpy_on_both_sides_of_zero():
    data = noise(4, 3, 50)
    survey = hole(data).assign_coords(receiver=[10, 20, 30])
    gather = ds.correlation_gather(survey, 30, 10, max_lag=0.02)
    assert gather.dims == ("shot", "lag")
    np.testing.assert_allclose(gather.lag, DT * np.arange(-10, 11))
    assert_close(gather, np.array([np.correlate(s[0], s[2], "full")[39:60] for s in data]))


@pytest.mark.parametrize(
    "options",
    [
        {"gate": "coda", "taper": 0.2},
        {"gate": "direct", "method": "deconvolution", "gate_length": 0.02},
        {"gate": "direct", "arrivals": xr.DataArray([0.01, 0.05, 0.09], dims="receiver")},
    ],
)
def test_correlation_gather_sums_to_the_virtual_trace(options):
    survey = hole(noise(6, 3, 80), live=noise(6, 3, seed=2) < 1)
    gather = ds.correlation_gather(survey, 3, 2, max_lag=0.04, **options)
    assert_close(gather.sum("shot")[20:], ds.virtual_sources(survey, max_lag=0.04, **options).values[2, 1])


@pytest.mark.parametrize("block", ["32MiB", "300B"])
def test_a_rolling_spread_is_matched_by_position(block):
    data, station = noise(5, 4, 30), np.arange(5)[:, None] + np.arange(4)
    x = 7e6 + 10 * station + 0.1 * noise(5, 4, seed=1)
    survey = ds.from_arrays(data, dt=DT, source_x=7e6, receiver_x=x)
    fixed = np.zeros((5, 8, 30))
    fixed[np.arange(5)[:, None], station] = data
    with dask.config.set({"daskseis.block-size": block}):
        virtual = ds.virtual_sources(survey, max_lag=0.02)
    assert_close(virtual, loop(fixed, fixed, 11))
    np.testing.assert_allclose(virtual.source_x - 7e6, 10 * np.arange(8), atol=0.4)
    np.testing.assert_array_equal(virtual.live, np.abs(np.subtract.outer(range(8), range(8))) < 4)
    assert_close(ds.correlation_gather(survey, 4, 6, max_lag=0.02).sum("shot")[10:], virtual.values[3, 5])


@pytest.mark.parametrize(
    ("step", "message"), [(3.7, "the spread moves"), (0.6, "creep"), (100, "the spread moves")]
)
def test_a_spread_that_cannot_be_matched_is_refused(step, message):
    shots = 3 if step > 1 else 12
    x = 10.0 * np.arange(4) + step * np.arange(shots)[:, None]
    with pytest.raises(DaskseisError, match=message):
        ds.virtual_sources(ds.from_arrays(noise(shots, 4, 30), dt=DT, source_x=0, receiver_x=x), max_lag=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_lag": 400}, "in seconds"),
        ({"gate": "all"}, "gate must be one of"),
        ({"gate_length": 0.02}, "without a gate"),
        ({"gate": "direct", "arrivals": 35}, "Give seconds"),
        ({"taper": 5}, "share of the source line"),
        ({"taper": 0.2}, "every shot lies at an end"),
        ({"sources": 9}, "numbered from 1 to 3"),
        ({"deeper_only": True}, "one depth"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    survey = ds.from_arrays(noise(2, 3, 30), dt=DT, source_x=[0, 9], receiver_x=[1, 2, 3])
    with pytest.raises(DaskseisError, match=message):
        ds.virtual_sources(survey, **{"max_lag": 0.02} | options)


def test_a_weak_first_arrival_is_picked_before_a_strong_one():
    time = 0.001 * np.arange(600)
    onset = np.linspace(0.1, 0.2, 20)[:, None]

    def wave(start, frequency):
        return (
            (time > start)
            * np.sin(2 * np.pi * frequency * (time - start))
            * np.exp(-20 * np.abs(time - start))
        )

    data = wave(onset, 60) + 25 * wave(onset + 0.15, 15) + 0.03 * noise(20, 600)
    picks = ds.first_arrivals(ds.from_arrays(data, dt=0.001, source_x=0, receiver_x=0))
    np.testing.assert_allclose(picks[0], onset[:, 0], atol=0.003)


def test_walkaway_equals_a_loop_of_numpy_correlate(data):
    survey = ds.open_survey(data / "walkaway-dyke" / "walkaway.sgy")
    samples = survey.values
    virtual = ds.virtual_sources(survey, max_lag=0.4).values[::33, ::7]
    assert_close(virtual, loop(samples[:, ::33], samples[:, ::7], 201), 1e-6)


def test_blocks_held_do_not_grow_with_the_number_of_shots():
    def most_held(shots):
        held = []
        with dask.config.set({"daskseis.block-size": "8KiB"}):
            virtual = ds.virtual_sources(hole(da.ones((shots, 16, 64), chunks=(4, -1, -1))), max_lag=0.1)
        assert virtual.data.npartitions > 4
        with Callback(
            posttask=lambda key, value, graph, state, worker: held.append(
                sum(str(k[0]).startswith(("shot_spectra", "correlate", "add_shots")) for k in state["cache"])
            )
        ):
            virtual.compute(scheduler="synchronous")
        return max(held)

    few, many = most_held(32), most_held(320)
    assert 0 < many <= few + 1

import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from daskseis.grouping.kernels import adaptive, separation
from daskseis.kernels import hermitian
from published.ground_roll_record import CASES, record

MVDR = {"method": "mvdr", "min_velocity": 1500}
LCMV = {"method": "lcmv", "min_velocity": 1500}


def boxcar(survey):
    return sliding_window_view(survey.values[0].astype(float), 12, axis=0).mean(axis=-1)


def aliased(groups):
    spectrum = np.abs(np.fft.fft(np.fft.rfft(groups * np.hanning(len(groups))[:, np.newaxis]), axis=0))
    return spectrum[np.abs(np.fft.fftfreq(len(groups), 5)) > 0.05].mean()


def scores(survey, signal, **options):
    """e_tx and e_fk over the standard's, and the reflection's amplitude over that of noise-free groups."""
    formed, plain, wanted = (
        ds.group_form(survey, elements=12, **options).values[0],
        boxcar(survey),
        boxcar(signal),
    )
    e_tx = np.abs(formed - wanted).mean() / np.abs(plain - wanted).mean()
    return e_tx, aliased(formed) / aliased(plain), np.sum(formed * wanted) / np.sum(wanted**2)


def test_standard_groups_are_running_means_at_their_centres():
    survey = record()[0]
    groups = ds.group_form(survey, elements=12, interval=10, method="standard")
    np.testing.assert_allclose(groups[0], boxcar(survey)[::2], atol=1e-6)
    np.testing.assert_allclose(groups.receiver_x[0], 27.5 + 10 * np.arange(35))
    assert groups.dtype == np.float32 and groups.live.all() and groups.source_x == -20


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "setting", [{}, {"source": (0, 0), "dt": 0.002, "seed": 1}, {"source": (162, 0), "t0": -0.1, "seed": 2}]
)
def test_mvdr_beats_the_standard_and_keeps_the_reflection(case, setting):
    e_tx, e_fk, amplitude = scores(*record(**CASES[case], **setting), **MVDR)
    assert e_tx <= 0.5 and e_fk <= 0.2 and amplitude == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("noise_velocity", [None, 440])
def test_lcmv_beats_the_standard_and_keeps_the_reflection(case, noise_velocity):
    e_tx, e_fk, amplitude = scores(*record(**CASES[case]), **LCMV, noise_velocity=noise_velocity)
    assert e_tx <= 0.5 and e_fk <= 0.3 and amplitude == pytest.approx(1, abs=0.05)


def test_lcmv_rejects_a_named_velocity_that_the_record_lacks():
    weights = ds.group_weights(record()[1], elements=12, **LCMV, noise_velocity=700).isel(shot=0, receiver=30)
    weights = weights.sel(frequency=slice(25, 50))
    gain = abs(
        (weights.weight * np.exp(-2j * np.pi * weights.frequency * weights.element_x / 700)).sum("element")
    )
    assert gain.max() < 0.02


def test_mvdr_needs_no_velocity_and_leaves_signal_alone():
    survey, signal = record()
    assert scores(survey, signal, method="mvdr")[0] < 0.7
    for options in (MVDR, LCMV):
        np.testing.assert_allclose(
            ds.group_form(signal, elements=12, **options)[0], boxcar(signal), atol=0.01
        )


def test_overwhelming_ground_roll_that_runs_off_the_record():
    assert scores(*record(roll=100, source=(-400, 0)), **MVDR)[0] < 0.2


@pytest.mark.parametrize("case", ["clean", "20% gain errors"])
def test_a_strip_does_better_than_a_line(case):
    ratios = []
    for lines, elements in ((1, 12), (5, (6, 5))):
        survey, signal = record(lines=lines, source=(100, 60), **CASES[case])
        wanted = ds.group_form(signal, elements=elements, method="standard")
        ratios.append(float(abs(ds.group_form(survey, elements=elements, **MVDR) - wanted).mean()))
    assert ratios[1] < 0.8 * ratios[0]


@pytest.mark.parametrize("options", [MVDR, LCMV, {"method": "mvdr", "eps": 0.1}, {"method": "standard"}])
def test_bad_channels_give_no_nan(options):
    survey = record()[0]
    samples = np.concatenate([survey.values] * 3)
    samples[0, 3], samples[0, 20, 100], samples[0, 30], samples[0, 40:53] = np.nan, 1e7, 1e4, 0
    samples[1], samples[2] = 0, samples[2, 40]
    live = np.arange(80) < 66
    bad = ds.from_arrays(samples, dt=0.004, source_x=-20, receiver_x=5.0 * np.arange(80) * live, live=live)
    groups = ds.group_form(bad, elements=12, **options)
    assert np.isfinite(groups).all() and not groups[1].any() and not groups[:, 66:].any()
    np.testing.assert_array_equal(groups.live[0], np.arange(69) < 66)
    np.testing.assert_allclose(groups.receiver_x[0], 27.5 + 5 * np.arange(69))
    if options is MVDR:
        assert abs(groups[0, :30]).max() < 1.5


def test_weights_reproduce_the_groups():
    survey = record(gain_error=0.2)[0].isel(shot=0)
    survey["live"] = survey.receiver != 9
    options = {"elements": 12, "interval": 15, **MVDR}
    found = ds.group_weights(survey, **options)
    np.testing.assert_allclose(found.weight.sum("element"), 1, atol=1e-4)
    assert not found.weight.where(found.sensor == 9, 0).any()
    length = round(1 / (0.004 * float(found.frequency[1])))
    spectra = np.fft.rfft(survey.values, length)[found.sensor.values - 1]
    expected = np.fft.irfft((found.weight.values * spectra).sum(axis=1), length)[:, :325]
    np.testing.assert_allclose(ds.group_form(survey, **options), expected, atol=1e-5)
    window = survey.values[12:24].astype(float)
    np.testing.assert_allclose(found.eigenvalue[4], scipy.linalg.svdvals(window) ** 2 / 325, atol=1e-12)


def test_the_kernel_equals_a_plain_solve():
    random = np.random.default_rng(0)
    noise, signal = random.normal(size=(2, 7, 16)) + 1j * random.normal(size=(2, 7, 16))
    position, cutoff = random.normal(0, 20, (7, 3)), np.linspace(0, 0.1, 16, dtype=np.float32)
    loading, stiffness = random.uniform(0.1, 1, (2, 7, 16)).astype(np.float32)
    fields = adaptive.snapshots(noise[np.newaxis]), adaptive.snapshots(signal[np.newaxis])
    found = adaptive.minimum_variance(
        *fields, loading, stiffness, cutoff, position, np.ones(7, bool), np.arange(7)[np.newaxis]
    )
    apart = np.linalg.norm(position[:, np.newaxis] - position, axis=-1)
    for f in range(2, 14):
        rn, rs = (
            (d[:, f - 2 : f + 3] * [1, 2, 3, 2, 1]) @ d[:, f - 2 : f + 3].conj().T / 9
            for d in (noise, signal)
        )
        rs = rs + stiffness[:, f].mean() * np.sinc(2 * cutoff[f] * apart)
        system = np.block([[rn + rs + np.diag(loading[:, f]), np.ones((7, 1))], [np.ones(7), 0]])
        expected = np.linalg.solve(system, np.append(rs.mean(axis=1), 1))[:7]
        np.testing.assert_allclose(hermitian.join_parts(found)[0, :, f], expected, atol=2e-4)


def test_the_sorting_network_finds_medians():
    power = np.random.default_rng(0).random((1, 20, 300))
    expected = np.median(sliding_window_view(power, 7, axis=1), axis=-1)
    np.testing.assert_array_equal(separation._median_of_neighbours(power)[:, 3:-3], expected)


def test_the_thesis_form_is_the_leading_generalised_eigenvector():
    survey = record(noisy=80)[0]
    raw = survey.values[0].astype(float)
    passed = np.abs(np.fft.fftfreq(160, 5)) <= 0.05
    filtered = np.fft.ifft(np.fft.fft(raw, 160, axis=0) * passed[:, np.newaxis], axis=0).real
    rd, rs = (d[20:32] @ d[20:32].T for d in (raw, filtered))
    expected = scipy.linalg.eigh(rs - 0.3 * np.linalg.norm(rs, 2) * np.eye(12), rd)[1][:, -1]
    found = ds.group_weights(survey, elements=12, interval=10, method="mvdr", eps=0.3).weight.values[0, 10]
    np.testing.assert_allclose(found / found[0], expected / expected[0], rtol=1e-4)
    assert found @ rs @ found == pytest.approx(rs.mean(), rel=1e-4)


def test_lazy_and_rearranged_input_gives_the_same(no_compute):
    shots = [record(source=(x, 0), gain_error=0.1, seed=x)[0].assign_coords(shot=[x]) for x in (0, 100, 390)]
    survey = xr.concat(shots, "shot", coords="all", compat="equals").isel(receiver=slice(40))
    expected = ds.group_form(survey, elements=8, **MVDR)
    chunked = survey.chunk(shot=2, receiver=7, time=100).transpose("time", ...)
    with no_compute():
        lazy = ds.group_form(chunked, elements=8, **MVDR)
        assert ds.group_weights(chunked, elements=8, **MVDR).chunks
        assert ds.group_errors(lazy, lazy, interval=10).chunks
    assert expected.chunks is None and "group_form" in lazy.history
    assert lazy.data.name == ds.group_form(chunked, elements=8, **MVDR).data.name
    assert lazy.data.name != ds.group_form(chunked, elements=8, **LCMV).data.name
    xr.testing.assert_allclose(lazy.compute(), expected, atol=1e-5)
    xr.testing.assert_allclose(ds.group_form(survey.isel(shot=1), elements=8, **MVDR), expected[1], atol=1e-5)
    every_other = ds.group_form(survey, elements=8, interval=10, **MVDR)
    np.testing.assert_allclose(every_other, expected[:, ::2], atol=1e-5)


def test_no_scale_or_origin_is_assumed():
    survey = record()[0]
    along = 1e-3 * survey.receiver_x.values
    radar = ds.from_arrays(
        1e-20 * survey.values,
        dt=4e-11,
        source_x=5e5 - 0.012,
        source_y=7e6 - 0.016,
        receiver_x=5e5 + 0.6 * along,
        receiver_y=7e6 + 0.8 * along,
    )
    found = ds.group_form(radar, elements=12, method="mvdr", min_velocity=1.5e8)
    np.testing.assert_allclose(1e20 * found, ds.group_form(survey, elements=12, **MVDR), atol=2e-3)


def strip(order, angle=0.0, jitter=0.0):
    """Four lines 12 m apart of 15 stations 5 m apart, whose samples are 100 line + station."""
    line, station = np.indices((4, 15)).reshape(2, -1)
    errors = np.random.default_rng(0).normal(0, jitter, (60, 2)) @ np.array([1, 1j])
    place = ((5 * station + 12j * line + errors) * np.exp(1j * angle))[order]
    samples = np.repeat((100 * line + station)[order, np.newaxis], 4, axis=1)
    return ds.from_arrays(samples, dt=1, source_x=0, receiver_x=5e5 + place.real, receiver_y=7e6 + place.imag)


GRID = np.arange(60).reshape(4, 15)
ORDERS = {
    "by line": GRID.ravel(),
    "by station": GRID.T.ravel(),
    "snake": np.concatenate([row[:: (-1) ** n] for n, row in enumerate(GRID)]),
    "shuffled": np.random.default_rng(0).permutation(60),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("angle", "jitter"), [(0, 0), (1.1, 0.8)])
def test_strips_are_found_in_any_channel_order(order, angle, jitter):
    survey = strip(ORDERS[order], angle, jitter)
    groups = ds.group_form(survey, elements=(5, 3), interval=10, method="standard")
    expected = 100 * np.array([[1], [2]]) + np.arange(2, 13, 2)
    np.testing.assert_allclose(np.sort(groups[0, :, 0]), expected.ravel(), rtol=1e-6)
    each_line = ds.group_form(survey, elements=5, method="standard")
    np.testing.assert_allclose(
        np.sort(each_line[0, :, 0]), (GRID // 15 * 100 + GRID % 15)[:, 2:-2].ravel(), 1e-6
    )


def test_groups_never_join_separate_lines():
    arm = 2.0 * np.arange(-12, 12) + 1
    places = {"receiver_x": np.r_[arm, 0 * arm], "receiver_y": np.r_[0 * arm, arm]}
    cross = ds.from_arrays(np.ones((48, 9)), dt=1, source_x=0, **places)
    with pytest.warns(DaskseisWarning, match="3 groups span a gap"):
        groups = ds.group_form(cross, elements=4, method="standard")
    assert np.flatnonzero(~groups.live[0]).tolist() == [21, 22, 23] and not groups[0, 21:24].any()
    with pytest.raises(DaskseisError, match="parallel lines"):
        ds.group_form(cross, elements=(4, 2), method="standard")


def test_only_standard_groups_do_without_geometry():
    survey = ds.from_arrays(np.ones((9, 9)), dt=1, source_x=np.nan, receiver_x=np.nan)
    assert ds.group_form(survey, elements=3, method="standard").shape == (1, 7, 9)
    for options in ({"method": "mvdr"}, {"method": "standard", "interval": 10}):
        with pytest.raises(DaskseisError, match="geometry"):
            ds.group_form(survey, elements=3, **options)


def test_error_measures():
    survey, signal = record()
    plain, wanted = (ds.group_form(each, elements=12, method="standard") for each in (survey, signal))
    errors = ds.group_errors(plain, wanted, interval=10)
    assert errors.e_tx.item() == pytest.approx(np.abs(boxcar(survey) - boxcar(signal)).mean(), rel=1e-4)
    assert errors.e_fk.item() * 35 * 325 == pytest.approx(aliased(boxcar(survey)), rel=0.05)
    with pytest.raises(DaskseisError, match="no interval"):
        ds.group_errors(plain[:, ::2], interval=10)
    with pytest.raises(DaskseisError, match="same arguments"):
        ds.group_errors(plain, signal)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"elements": 81}, "fewer elements"),
        ({"elements": 2.5}, "elements must"),
        ({"elements": (6, 5)}, "parallel lines"),
        ({"interval": 12}, "multiple of the sensor spacing"),
        ({"method": "capon"}, "method must"),
        ({"min_velocity": -1}, "min_velocity"),
        ({"eps": 1}, "eps is a share"),
        ({"noise_velocity": 440}, "belongs to"),
        ({**LCMV, "noise_velocity": 1600}, "both kept and rejected"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(DaskseisError, match=message):
        ds.group_form(record()[0], **{"elements": 12, "method": "mvdr"} | options)


@pytest.mark.parametrize("method", ["standard", "mvdr"])
def test_skipped_stations_count_as_dead_sensors(method):
    samples, x = np.random.default_rng(0).normal(size=(2, 40, 60)), 5.0 * np.arange(40)
    whole = ds.from_arrays(samples, dt=0.004, source_x=[-10, 300], receiver_x=x)
    skipped = whole.receiver % 9 == 0
    options = {"elements": 4, "interval": 10, "method": method}
    found = ds.group_form(whole.isel(receiver=~skipped).chunk(shot=1), **options)
    np.testing.assert_allclose(found.receiver_x[0], 7.5 + 10 * np.arange(19))
    np.testing.assert_allclose(found, ds.group_form(ds.kill(whole, skipped), **options), atol=1e-5)
    channels = ds.group_weights(whole.isel(receiver=~skipped), **options).sensor
    assert channels[3].values.tolist() == [7, 8, -1, 10]


def test_the_reference_of_errors_is_matched_by_label():
    samples = np.random.default_rng(0).normal(size=(3, 8, 20))
    groups = ds.from_arrays(samples, dt=0.004, source_x=[0, 1, 2], receiver_x=range(8))
    assert not ds.group_errors(groups[1:], groups[::-1, ::-1]).e_tx.any()

"""Steps that work trace by trace, against closed forms and SciPy."""

import numpy as np
import pytest
import scipy.signal
import xarray as xr

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from tests.conditioning.records import error, gathers, noise, ricker, shot

DT = 0.002
TIME = DT * np.arange(1000)


def response(step, count=4001):
    """Frequencies, and the spectrum of a step's answer to a spike in mid-record."""
    answer = step(shot([scipy.signal.unit_impulse(count, "mid")])).values.ravel()
    return np.fft.rfftfreq(count, DT), np.fft.rfft(np.fft.ifftshift(answer))


def test_mutes_follow_the_straight_distance_in_three_dimensions():
    z = np.array([30.0, 200, 410])
    ones = ds.from_arrays(
        np.ones((3, 300)), dt=DT, t0=-0.05, source_x=7e6, receiver_x=7e6 + 30, receiver_y=40, receiver_z=z
    )
    after = ones.time.values - 0.01 - np.hypot(50, z)[:, None] / 1500
    for side, sign in (("top", 1), ("bottom", -1)):
        muted = ds.mute(ones, velocity=1500, delay=0.01, side=side).values[0]
        np.testing.assert_allclose(
            muted, np.sin(np.pi / 2 * np.clip(sign * after / 0.02, 0, 1)) ** 2, atol=1e-6
        )
        assert not muted[sign * after <= 0].any()


def test_mute_follows_picks_without_geometry():
    ones = shot(np.ones((3, 50)), receiver_x=np.nan)
    picks = xr.DataArray([0.06, 0.02, 0.04], {"receiver": [3, 1, 2]})
    assert list((ds.mute(ones, velocity=np.inf, delay=picks, taper=0) == 0).sum("time")[0]) == [10, 20, 30]
    with pytest.raises(DaskseisError, match="needs geometry"):
        ds.mute(ones, velocity=2000)


def test_air_blast_is_cut_out_and_the_rest_kept():
    x = 5.0 * np.arange(40, 80)[:, None]
    early, blast = ricker(TIME - x / 2000, 40), ricker(TIME - x / 333 - 0.02, 80)
    assert error(ds.mute_air_blast(shot(early + 9 * blast, receiver_x=x.T))[0], early) < 1e-5


def test_shift_is_accurate_to_four_fifths_of_nyquist():
    delays = np.linspace(-3, 3, 25) * DT * 1.013
    for frequency in (5, 110, 200):
        moved = ds.shift(shot(np.tile(np.cos(2 * np.pi * frequency * TIME), (25, 1))), delays).values[0]
        expected = np.cos(2 * np.pi * frequency * (TIME - delays[:, None]))
        assert np.abs(moved - expected)[:, 25:-25].max() < 3e-4


def test_whole_shifts_are_exact_and_do_not_wrap():
    data = np.float32(noise(1, 50))
    np.testing.assert_array_equal(
        ds.shift(shot(data), 7 * DT).values.ravel(), np.r_[np.zeros(7), data[0, :-7]]
    )


def test_shift_looks_up_lazy_statics_by_shot_number_on_gathers(no_compute):
    spikes = gathers(np.tile(scipy.signal.unit_impulse(20), (3, 4, 1)))
    statics = xr.DataArray(DT * np.arange(6, 0, -1), {"shot": np.arange(6, 0, -1)}).chunk(2)
    with no_compute():
        moved = ds.shift(spikes, statics)
    np.testing.assert_array_equal(moved.argmax("time"), spikes.shot)
    with pytest.raises(DaskseisError, match="no value for shot 1"):
        ds.shift(spikes, statics[:-1])


def test_elevation_statics_flatten_a_reflection_under_hills_and_weathering():
    x = np.linspace(0, 600, 31)
    height, thick = 120 + 15 * np.sin(x / 70), 4 + x / 100
    one_way = thick / 600 + (height - thick + 300) / 2200
    arrival = one_way[[0, 20], None] + one_way
    survey = ds.from_arrays(
        ricker(TIME - arrival[..., None], 35),
        dt=DT,
        source_x=x[[0, 20]],
        source_z=-height[[0, 20]],
        receiver_x=x,
        receiver_z=-height,
    )
    thickness = xr.DataArray([4, 10], {"x": [0, 600]})
    weathering = {"weathering_velocity": 600, "weathering_thickness": thickness}
    flat = ds.elevation_statics(survey, datum=100, velocity=2200, **weathering)
    assert np.abs(flat.values - ricker(TIME - 800 / 2200, 35)).max() < 3e-4
    np.testing.assert_allclose(flat.static, 800 / 2200 - arrival, atol=1e-12)
    np.testing.assert_array_equal(ds.elevation_statics(flat, datum=100, velocity=2200), flat)
    with pytest.raises(DaskseisError, match="covers x from 0 to 300"):
        ds.elevation_statics(
            survey,
            datum=0,
            velocity=2200,
            **weathering | {"weathering_thickness": thickness.assign_coords(x=[0, 300])},
        )


@pytest.mark.parametrize("corners", [(8, 15, 100, 140), (0, 0, 40, 60), (30, 50, 250, 250), (10, 40, 40, 90)])
def test_ormsby_is_a_zero_phase_trapezoid(corners):
    f, spectrum = response(lambda s: ds.bandpass(s, corners))
    np.testing.assert_allclose(spectrum[1:], np.interp(f, corners, [0, 1, 1, 0])[1:], atol=4e-3)


@pytest.mark.parametrize("options", [{"corners": (1, 2, 20, 30)}, {"corners": (2, 30)}])
def test_filters_do_not_wrap_round(options):
    data = noise(1, 120)
    padded = ds.bandpass(shot(np.pad(data, ((0, 0), (3000, 3000)))), **options).values[..., 3000:-3000]
    np.testing.assert_allclose(ds.bandpass(shot(data), **options), padded, atol=2e-6)


def test_butterworth_equals_scipy():
    sos = np.vstack(
        [scipy.signal.butter(5, f, side, fs=500, output="sos") for f, side in ((12, "high"), (70, "low"))]
    )
    data = noise(2, 700)
    causal = ds.bandpass(shot(data), (12, 70), phase="minimum", order=5)
    np.testing.assert_allclose(causal[0], scipy.signal.sosfilt(sos, data), atol=2e-6)
    f, spectrum = response(lambda s: ds.bandpass(s, (12, 70), order=5))
    np.testing.assert_allclose(spectrum, np.abs(scipy.signal.freqz_sos(sos, f, fs=500)[1]), atol=1e-4)


@pytest.mark.parametrize("phase", ["zero", "minimum"])
def test_four_butterworth_corners_are_met(phase):
    corners = (5, 20, 100, 200)
    f, spectrum = response(lambda s: ds.bandpass(s, corners, kind="butterworth", phase=phase))
    low_stop, low, high, high_stop = np.interp(corners, f, np.abs(spectrum))
    assert max(low_stop, high_stop) <= 0.05
    np.testing.assert_allclose([low, high], 0.95, atol=1e-3)


def test_time_variant_filter_blends_linearly():
    tone = np.cos(2 * np.pi * 60 * TIME)
    filtered = ds.time_variant_bandpass(shot([tone]), {1.5: (5, 10, 30, 40), 0.5: (5, 10, 80, 100)})
    np.testing.assert_allclose(
        filtered.values.ravel()[150:-150], (tone * np.interp(TIME, [0.5, 1.5], [1, 0]))[150:-150], atol=2e-3
    )


def test_notch_equals_scipy_and_leaves_no_hum_at_the_ends():
    time = DT * np.arange(4000)
    data = noise(1, 4000)
    expected = scipy.signal.filtfilt(*scipy.signal.iirnotch(50, 25, fs=500), data)[0]
    np.testing.assert_allclose(
        ds.notch(shot(data)).values.ravel()[1200:-1200], expected[1200:-1200], atol=1e-4
    )
    hum = 100 * np.sin(2 * np.pi * 60 * time + 1) + 30 * np.cos(2 * np.pi * 180 * time)
    signal = ricker(time - 3, 15)
    assert np.abs(ds.notch(shot([signal + hum]), 60, harmonics=3).values - signal).max() < 1e-3


@pytest.mark.parametrize("dt", [0.004, 0.008, 0.0031, 0.0005, 0.0013])
def test_resampling_keeps_the_band_and_stops_aliases(dt):
    nyquist = 0.5 / max(dt, DT)
    kept = np.linspace(0, 0.8, 17)[:, None] * nyquist
    result = ds.resample(shot(np.cos(2 * np.pi * kept * (TIME - 0.1)), t0=-0.1), dt)
    inside = (result.time.values > 0.12) & (result.time.values < 1.68)
    assert result.time[0] == -0.1 and 0 <= 1.898 + 1e-9 - result.time[-1] < dt
    assert np.abs(result.values[0] - np.cos(2 * np.pi * kept * result.time.values))[:, inside].max() < 2e-4
    if dt > DT:
        aliased = shot(np.cos(2 * np.pi * np.linspace(nyquist, 250, 40)[:, None] * TIME))
        assert np.abs(ds.resample(aliased, dt).values[0][:, inside]).max() < 10 ** (-75 / 20)


def test_agc_equals_a_plain_loop_over_six_decades():
    trace = np.float32(noise(300) * np.logspace(3, -3, 300))
    trace[:40] = 0
    expected = [
        u / np.sqrt(np.mean(np.float64(trace[max(i - 10, 40) : i + 11]) ** 2)) if u else 0
        for i, u in enumerate(trace)
    ]
    np.testing.assert_allclose(ds.agc(shot([trace]), 20 * DT).values.ravel(), expected, rtol=1e-6)


def test_gains_equal_their_formulas():
    ones = shot(np.ones((1, 1000)), t0=-0.1)
    t = np.maximum(ones.time.values, 0)
    np.testing.assert_allclose(
        ds.gain(ones, power=1.5, db_per_second=6)[0, 0], t**1.5 * 10 ** (0.3 * t), rtol=1e-6
    )
    velocity = xr.DataArray([1500, 3500], {"time": [0, 2]})
    late = ones.sel(time=slice(1, None))
    t = late.time.values
    np.testing.assert_allclose(ds.gain(late, velocity=velocity)[0, 0], t * (1 + t / 1.5) ** 2, rtol=1e-6)
    np.testing.assert_allclose(ds.time_variant_gain(late, {2: 7, 0: 1})[0, 0], 1 + 3 * t, rtol=1e-6)


def test_balance_by_trace_and_by_shot():
    data = noise(2, 4, 100) * np.logspace(-20, 20, 8).reshape(2, 4, 1)
    squares = data[..., 10:41] ** 2
    for by, axes in (("trace", 2), ("shot", (1, 2))):
        found = ds.balance(shot(data).chunk(receiver=1), window=(0.02, 0.08), by=by)
        np.testing.assert_allclose(found, data / np.sqrt(squares.mean(axes, keepdims=True)), rtol=1e-5)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda s: ds.bandpass(s, (8, 15, 200, 260)), "Nyquist frequency, 250 Hz"),
        (lambda s: ds.bandpass(s, (15, 8, 100, 140)), "must rise"),
        (lambda s: ds.bandpass(s, (8, 15, 100)), "four frequencies"),
        (lambda s: ds.bandpass(s, (9, 9, 9, 9)), "enclose a band"),
        (lambda s: ds.bandpass(s, (8, 15, 90, 99), kind="ormsby", phase="minimum"), "butterworth"),
        (lambda s: ds.bandpass(s, (8, 15, 90, 90.1), phase="minimum"), "poles"),
        (lambda s: ds.time_variant_bandpass(s, (8, 15, 90, 99)), "map times"),
        (lambda s: ds.notch(s, 50, harmonics=5), "Nyquist"),
        (lambda s: ds.resample(s, 4), "in seconds"),
        (lambda s: ds.agc(s, 0.001), "two sample intervals"),
        (lambda s: ds.mute(s, velocity=-1), "above zero"),
        (lambda s: ds.mute(s, velocity=900, taper=-1), "zero or more"),
        (lambda s: ds.shift(s, [0, np.nan, 0]), "not finite for 1 live"),
        (lambda s: ds.shift(s, [0, 0]), "one number per trace"),
        (lambda s: ds.balance(s, window=(100, 200)), "window must be"),
        (lambda s: ds.gain(s, db_per_second=1e5), "float32"),
        (lambda s: ds.gain(s, velocity=xr.DataArray([1, 2], {"time": [100, 900]})), "covers 100 to 900"),
        (lambda s: ds.elevation_statics(s, datum=0, velocity=2000, weathering_velocity=500), "together"),
        (
            lambda s: ds.elevation_statics(
                s.assign_coords(receiver_z=9 * s.receiver_x), datum=0, velocity=2000
            ),
            "borehole",
        ),
    ],
)
def test_bad_arguments_are_explained(step, message):
    with pytest.raises(DaskseisError, match=message):
        step(shot(noise(3, 100)))


def test_milliseconds_given_as_seconds_are_noticed():
    with pytest.warns(DaskseisWarning, match="whole record"):
        ds.mute(shot(noise(3, 100)), velocity=4500, delay=30)
    with pytest.warns(DaskseisWarning, match="out of its record"):
        ds.shift(shot(noise(3, 100)), 8)


BASELINES = {
    "offset": lambda t: 100 + 0 * t,
    "drift": lambda t: 40 - 180 * t,
    "decay": lambda t: 100 * np.exp(-3 * t),
}


@pytest.mark.parametrize("baseline", BASELINES)
@pytest.mark.parametrize(
    "step",
    [
        lambda s: ds.bandpass(s, (8, 15, 80, 100)),
        lambda s: ds.bandpass(s, (12, 90)),
        lambda s: ds.bandpass(s, (12, 90), phase="minimum"),
        lambda s: ds.time_variant_bandpass(s, {0: (8, 15, 80, 100), 0.8: (8, 15, 50, 70)}),
        lambda s: ds.bandpass(ds.resample(ds.notch(s, 60), 0.004), (8, 15, 80, 100)),
    ],
)
def test_a_baseline_under_a_low_cut_leaves_no_bursts(step, baseline):
    time = np.arange(400) * 0.002
    noise = np.random.default_rng(0).normal(size=(4, 400))
    plain, biased = (
        step(ds.from_arrays(noise + added, dt=0.002, source_x=0, receiver_x=range(4)))
        for added in (0, BASELINES[baseline](time))
    )
    assert abs(biased - plain).max() < 2  # Between zeros, the bursts reach 45 or more.


def test_filters_that_pass_zero_frequency_keep_a_drift_to_its_ends():
    def drift(time):
        return 40 - 180 * time

    rows = np.outer([1, -2, 3, 1, 0.5, 2], drift(np.arange(400) * 0.002))
    survey = ds.from_arrays(rows, dt=0.002, source_x=0, receiver_x=range(6))
    halves = ds.separate_waves(survey, "forward")
    kept = [ds.bandpass(survey, (0, 0, 60, 90)), ds.bandpass(survey, (0, 60)), ds.notch(survey), 2 * halves]
    for result in (
        *kept,
        ds.resample(survey, 0.003),
        ds.fk_filter(survey, 500, reject=True),
        ds.fx_decon(survey),
    ):
        np.testing.assert_allclose(result[0, 0], drift(result.time), atol=0.01)
    assert abs(ds.fk_filter(survey, 500)).max() < 0.01
    # A causal two-pole Butterworth low-pass delays by sqrt(2) / (2 pi f), with f prewarped.
    delay = np.sqrt(2) * 0.001 / np.tan(np.pi * 60 * 0.002)
    late = ds.bandpass(survey, (0, 60), phase="minimum", order=2)
    np.testing.assert_allclose(late[0, 0], drift(late.time - delay), atol=0.01)

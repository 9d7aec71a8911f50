"""Filters across traces, against closed forms and SciPy."""

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr

import daskseis as ds
from daskseis.errors import DaskseisError
from tests.conditioning.records import error, noise, plane_wave, ricker, shot

X = 2.5 * np.arange(96)
TIME = 0.002 * np.arange(500)
FAST, SLOW = plane_wave(4000, 30, x=X), plane_wave(400, 18, x=X)
INSIDE = slice(16, -16)


def line(data, **options):
    return shot(data, **{"receiver_x": X} | options)


def test_fk_spectrum_puts_a_plane_wave_at_its_wavenumber_with_its_amplitude():
    wave = line(3 * np.cos(2 * np.pi * 25 * (TIME + X[:, None] / 500)))
    for survey in (wave, wave.isel(receiver=slice(None, None, -1))):
        spectrum = ds.fk_spectrum(survey)[0]
        peak = spectrum[spectrum.argmax(...)]
        np.testing.assert_allclose([peak.frequency, peak.wavenumber, peak], [25, -0.05, 3], rtol=1e-5)


def test_fk_spectrum_equals_numpy():
    data = noise(96, 500)
    expected = np.abs(np.fft.fft2(data, (192, 500)))[-np.arange(-96, 96), :251] * 2 / data.size
    np.testing.assert_allclose(ds.fk_spectrum(line(data), taper=0)[0], expected, atol=1e-7)


@pytest.mark.parametrize(("velocity", "gain"), [(700, 0), (1000, 0.5), (-1000, 0.5), (1400, 1), (-9000, 1)])
def test_fan_response(velocity, gain):
    x = 5.0 * np.arange(256)[:, None]
    wave = np.cos(2 * np.pi * 50 * (TIME - x / velocity)) * np.hanning(500) * np.hanning(256)[:, None]
    found = ds.fk_filter(shot(wave), min_velocity=1000).values[0]
    assert (found * wave).sum() / (wave**2).sum() == pytest.approx(gain, abs=0.005)


def test_fan_separates_ground_roll_and_its_parts_add_up():
    record = line(FAST + SLOW)
    kept, removed = ds.fk_filter(record, 1000), ds.fk_filter(record, 1000, reject=True)
    assert error(kept[0, INSIDE], FAST[INSIDE]) < 0.1
    np.testing.assert_allclose(kept + removed, record, atol=1e-5)
    np.testing.assert_allclose(ds.fk_filter(record, max_velocity=1000), removed, atol=1e-5)
    assert error(ds.fk_filter(record, (150, 250), (600, 800))[0, INSIDE], SLOW[INSIDE]) < 0.15


def test_dead_and_skipped_traces_do_not_leak_ground_roll():
    record = line(FAST + 10 * SLOW)
    whole = ds.fk_filter(record, 1000).drop_sel(receiver=[30, 50, 51])
    killed = ds.fk_filter(ds.kill(record, receiver=[30, 50, 51]), 1000).drop_sel(receiver=[30, 50, 51])
    zeroed = ds.fk_filter(record.where(~record.receiver.isin([30, 50, 51]), 0), 1000).drop_sel(
        receiver=[30, 50, 51]
    )
    assert error(killed, whole.values) < 0.1 * error(zeroed, whole.values)
    shuffled = record.drop_sel(receiver=[30, 50, 51])[:, np.random.default_rng(0).permutation(93)]
    np.testing.assert_allclose(ds.fk_filter(shuffled, 1000).sortby("receiver"), killed, atol=1e-4)


def test_spacing_is_measured_along_a_bent_line_in_map_coordinates():
    angle = 1 + X / 400
    bent = line(
        FAST + SLOW,
        source_x=6e5,
        source_y=7e6,
        receiver_x=6e5 + 400 * np.cos(angle),
        receiver_y=7e6 + 400 * np.sin(angle),
    )
    np.testing.assert_allclose(ds.fk_filter(bent, 1000), ds.fk_filter(line(FAST + SLOW), 1000), atol=1e-4)


@pytest.mark.parametrize(
    "x", [X + 1.2 * (X > 100), X**1.2, X + noise(96), X // 5, np.where(X > 120, 2 * X - 120, X), X * np.nan]
)
@pytest.mark.parametrize(
    "step",
    [
        ds.fk_spectrum,
        ds.fx_decon,
        lambda s, **k: ds.fk_filter(s, 900, **k),
        lambda s, **k: ds.separate_waves(s, "forward", **k),
    ],
)
def test_uneven_spacing_is_refused_unless_overruled(step, x):
    with pytest.raises(DaskseisError, match=r"needs evenly spaced traces, but in shot 1 .* spacing="):
        step(line(FAST[:, :64], receiver_x=x))


def test_a_given_spacing_stands_in_for_geometry():
    unknown = line(FAST + SLOW, receiver_x=np.nan)
    np.testing.assert_allclose(
        ds.fk_filter(unknown, 900, spacing=2.5), ds.fk_filter(line(FAST + SLOW), 900), atol=1e-5
    )


@pytest.mark.parametrize("order", [1, -1])
def test_up_and_down_whichever_way_the_channels_are_numbered(order):
    z = 10.0 * np.arange(96)[::order]
    down, up = plane_wave(3000, 40, x=z), plane_wave(-3000, 40, x=z)
    hole = shot(down + up, receiver_x=0, receiver_z=z)
    parts = [ds.separate_waves(hole, keep) for keep in ("down", "up")]
    assert error(parts[0][0, INSIDE], down[INSIDE]) < 0.03
    np.testing.assert_allclose(sum(parts), hole, atol=1e-5)
    with pytest.raises(DaskseisError, match="down a hole"):
        ds.separate_waves(hole, "forward")


def test_fx_decon_keeps_straight_events_even_when_aliased():
    events = FAST + SLOW + plane_wave(-300, 60, x=X)
    assert error(ds.fx_decon(line(events))[0], events) < 0.03


def test_fx_decon_equals_least_squares_in_one_window():
    data, length, damping = noise(12, 32), 2, 0.05
    spectra = np.fft.rfft(data, 64)
    predicted = np.zeros_like(spectra)
    for f, u in enumerate(spectra.T):
        past = np.array([u[n - length : n][::-1] for n in range(length, 12)])
        future = np.array([u[n + 1 : n + 1 + length] for n in range(12 - length)])
        rows, wanted = np.vstack([past, future.conj()]), np.r_[u[length:], u[:-length].conj()]
        load = damping * (np.abs(np.c_[rows, wanted]) ** 2).sum(axis=0).mean()
        a = np.linalg.solve(rows.conj().T @ rows + load * np.eye(length), rows.conj().T @ wanted)
        predicted[length:, f] += past @ a
        predicted[:-length, f] += future @ a.conj()
    predicted[length:-length] /= 2
    found = ds.fx_decon(shot(data), length=length, damping=damping)[0]
    np.testing.assert_allclose(found, np.fft.irfft(predicted)[:, :32], atol=1e-5)


def test_fx_decon_gains_ten_decibels_on_random_noise():
    noisy = FAST + SLOW + 0.3 * noise(96, 500)
    assert error(ds.fx_decon(line(noisy))[0], FAST + SLOW) < error(noisy, FAST + SLOW) / 10**0.5


@pytest.mark.parametrize(("kind", "reference"), [("mean", np.nanmean), ("median", np.nanmedian)])
def test_spatial_filter_equals_scipy(kind, reference):
    data = noise(9, 14)
    live = np.arange(9) != 3
    masked = np.where(live[:, None], data, np.nan)
    expected = scipy.ndimage.generic_filter(masked, reference, (5, 3), mode="constant", cval=np.nan)
    found = ds.spatial_filter(shot(data, live=live), traces=5, samples=3, kind=kind)[0]
    np.testing.assert_allclose(found, expected * live[:, None], atol=1e-6)


@pytest.mark.parametrize(("kind", "reference"), [("mean", np.mean), ("median", np.median)])
def test_level_events_are_the_average_trace_of_a_section(kind, reference):
    data = noise(20, 30)
    section = ds.from_arrays(data, dt=1e-11, source_x=np.arange(20), receiver_x=np.arange(20)).chunk(shot=7)
    np.testing.assert_allclose(
        ds.remove_flat_events(section, kind=kind)[:, 0], data - reference(data, 0), atol=1e-6
    )


@pytest.mark.parametrize(("start", "left"), [(0, 0.3), (0.34, 0.35)])
def test_reflections_go_from_a_shot_and_its_diffraction_stays(start, left):
    x = 4.0 * np.arange(200)[:, None]
    speeds = {0.3: 3000, 0.45: 3300, 0.6: 3600}
    reflections = sum(
        10 * t0 / (t := np.hypot(t0, (x - 400) / v)) * ricker(TIME - t, 40) for t0, v in speeds.items()
    )
    diffraction = ricker(TIME - (np.hypot(250, 600) + np.hypot(x - 150, 600)) / 3200, 40)
    kept = start <= TIME
    record = shot(reflections + diffraction, source_x=400, receiver_x=x.T)[..., kept]
    velocity = xr.DataArray([2700, 3900], {"time": [0.15, 0.75]})
    assert error(record[0], diffraction[:, kept]) > 10
    assert error(ds.remove_flat_events(record, velocity=velocity)[0], diffraction[:, kept]) < left


def test_the_flow_removes_ground_roll_from_a_field_record_and_keeps_reflections(data):
    record = ds.open_survey(data / "poland-shot" / "ffid_231_derived.sgy").compute()
    gained = ds.agc(record, 0.5)
    filtered = ds.fk_filter(ds.bandpass(gained, (10, 18, 70, 90)), min_velocity=1500)
    clean = ds.fx_decon(filtered)

    def ground_roll(survey):
        """Power slower than 1,100 m/s, in the cone under the source."""
        window = survey.values[0, 60:220, 700:1150] * np.outer(np.hanning(160), np.hanning(450))
        k, f = np.abs(np.fft.fftfreq(160, 25))[:, None], np.fft.rfftfreq(450, 0.002)
        return (np.abs(np.fft.rfft2(window)) ** 2)[(f < 1100 * k) & (f > 5)].sum()

    assert 10 * np.log10(ground_roll(clean) / ground_roll(gained)) < -30

    offset = np.hypot(record.receiver_x - record.source_x, record.receiver_y - record.source_y).values[0]
    for t0, velocity, first, last in ((1.48, 3000, 100, 125), (1.82, 2600, 160, 185), (2.12, 3200, 175, 215)):
        time = np.hypot(t0 + 0.002 * np.arange(-20, 21), offset[:, None] / velocity)
        raw, fanned, final = (
            np.array([np.interp(time[i], s.time, s.values[0, i]) for i in range(first, last)])
            for s in (gained, filtered, clean)
        )
        reflection = raw.mean(0)
        kept = [each.mean(0) @ reflection / (reflection @ reflection) for each in (fanned, final)]
        semblance = [np.mean(each.mean(0) ** 2) / np.mean(each**2) for each in (raw, final)]
        assert kept[0] > 0.95
        assert kept[1] > 0.6  # Prediction shrinks an event that is weaker than the noise around it.
        assert semblance[1] > 1.6 * semblance[0]

import dask
import numpy as np
import pytest

import daskseis as ds
from tests.beamforming.cases import path, record, wavelet

EVEN = np.arange(0, 600, 8.0)
UNEVEN = EVEN + np.random.default_rng(0).uniform(-3, 3, EVEN.size)
POINT = (304, 0, 250)


def section(x):
    return record([POINT], source_x=x, receiver_x=x[:, None], samples=300)


def expected_beam(survey, x, arrival, aperture=np.inf):
    """The mean analytic trace (apex, time) along ``arrival(t0, distance)``."""
    distance = (x[:, None] - x)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        times = np.nan_to_num(arrival(survey.time.values[:, None], distance), posinf=9)
    traces = wavelet(times - path(survey, POINT).ravel() / 4500) * (times <= survey.time.values[-1])
    inside = np.abs(distance) <= aperture
    return (traces * inside).sum(-1) / inside.sum(-1), (abs(traces) ** 2 * inside).sum(-1) / inside.sum(-1)


@pytest.mark.parametrize("x", [EVEN, UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize(
    ("stacked", "curve", "arrival"),
    [
        (False, "hyperbola", lambda t0, d: t0 / 2 + np.sqrt(t0**2 / 4 + d**2 / 4500**2)),
        (False, "parabola", lambda t0, d: t0 + d**2 / (4500**2 * t0)),
        (True, "hyperbola", lambda t0, d: np.sqrt(t0**2 + 4 * d**2 / 4500**2)),
        (True, "parabola", lambda t0, d: t0 + 2 * d**2 / (4500**2 * t0)),
    ],
)
def test_equals_the_closed_form(x, stacked, curve, arrival):
    survey = section(x) if stacked else record([POINT], source_x=304, receiver_x=x, samples=300)
    beam, energy = expected_beam(survey, x, arrival, aperture=200)
    for measure, expected in {
        "power": abs(beam) ** 2,
        "amplitude": beam.real,
        "absolute": abs(beam.real),
    }.items():
        result = ds.apex_power(survey, velocity=4500, curve=curve, measure=measure, aperture=200)
        assert result.dims == ("shot", "receiver", "time")
        np.testing.assert_allclose(result.squeeze(), expected, atol=0.004)
    semblance = ds.apex_power(survey, velocity=4500, curve=curve, measure="semblance", aperture=200).squeeze()
    heard = energy > 1e-2
    np.testing.assert_allclose(semblance.values[heard], abs(beam[heard]) ** 2 / energy[heard], atol=0.004)


def test_in_a_borehole_x_runs_down_the_hole():
    survey = record([(250, 0, 304)], source_x=0, source_z=304, receiver_x=0 * EVEN, receiver_z=EVEN, t0=-0.05)
    power = ds.apex_power(survey, velocity=[4000, 4500, 5000])
    peak = power.isel(power.argmax(...))
    assert (float(peak.velocity), float(peak.receiver_z)) == (4500, 304)
    assert float(peak.time) == pytest.approx(500 / 4500, abs=0.001)
    assert float(peak) == pytest.approx(1, abs=0.01)
    assert not power.sel(time=slice(None, -0.001)).any()


@pytest.mark.parametrize("stacked", [False, True])
def test_lazy_and_independent_of_chunks(stacked, no_compute):
    survey = section(EVEN) if stacked else record([POINT], source_x=[100, 300, 400], receiver_x=EVEN)
    with no_compute(), dask.config.set({"daskseis.block-size": "100kB"}):
        lazy = ds.apex_power(survey.chunk(shot=2, receiver=9, time=70), velocity=[4000, 4500])
    np.testing.assert_allclose(lazy, ds.apex_power(survey, velocity=[4000, 4500]), atol=1e-5)


def test_dead_traces_are_left_out():
    survey = record([POINT], source_x=304, receiver_x=EVEN)
    survey["live"] = survey.live & (survey.receiver % 3 != 1)
    assert float(ds.apex_power(survey.where(survey.live, 50), velocity=4500).max()) == pytest.approx(
        1, abs=0.01
    )


def test_a_common_offset_section_is_refused():
    survey = record([POINT], source_x=EVEN, receiver_x=EVEN[:, None] + 100)
    with pytest.raises(ds.DaskseisError, match="zero-offset"):
        ds.apex_power(survey, velocity=4500)


def test_salt_dome_equals_a_loop(data):
    samples = np.fromfile(data / "salt-dome-stack" / "masha_field_800_1000.bin", "<f4").reshape(1000, 800)
    x = np.arange(1000) * 12.5
    survey = ds.from_arrays(samples, dt=0.004, source_x=x, receiver_x=x)
    power = ds.apex_power(survey, velocity=2500, measure="amplitude", aperture=500)
    time = np.arange(800) * 0.004
    arrivals = np.sqrt(time[400] ** 2 + 4 * (x[460:541] - x[500]) ** 2 / 2500**2)
    fine = np.fft.irfft(np.fft.rfft(samples[460:541], 1600), 25600) * 16
    loop = np.mean(
        [np.interp(t, np.arange(25600) * 0.00025, row) for t, row in zip(arrivals, fine, strict=True)]
    )
    assert float(power[500, 0, 400]) == pytest.approx(loop, abs=0.01 * float(abs(power).max()))


@pytest.mark.parametrize("stacked", [False, True])
def test_on_hills_the_curve_follows_the_ground(stacked):
    x, time = np.arange(0, 1200, 20.0), np.arange(300) * 0.002
    z = -350 + 30 * np.sin((x - 600) / 100)
    up = np.hypot(x - 600, z + 50)
    phase = (np.pi * 40 * (time - (up + (up if stacked else 300))[:, None] / 3000)) ** 2
    source = {"source_x": x, "source_z": z} if stacked else {"source_x": 600, "source_z": -350}
    survey = ds.from_arrays((1 - 2 * phase) * np.exp(-phase), dt=0.002, receiver_x=x, receiver_z=z, **source)
    assert ds.apex_power(survey, velocity=3000).squeeze()[30, 100] == pytest.approx(1, abs=0.03)

import numpy as np
import pytest
from numpy.testing import assert_allclose

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from tests.refraction.ground import scene
from tests.refraction.records import flat, intercepts, record, ricker

TAU = intercepts([500, 1500], [4])[1]


def truth(breaks):
    return np.minimum(abs(breaks.offset) / 500, TAU + abs(breaks.offset) / 1500)


def test_noise_has_no_picks():
    noise = np.random.default_rng(0).normal(size=(4, 46, 550))
    breaks = ds.first_breaks(ds.from_arrays(noise, dt=0.001, source_x=np.zeros(4), receiver_x=range(1, 47)))
    assert breaks.picked.count() <= 1
    assert (breaks.status == "no arrival").sum() >= 183


def test_both_names_give_the_same_picks():
    shot = flat(noise=0.05, roll=5)
    assert_allclose(ds.first_arrivals(shot), ds.first_breaks(shot).picked)


def spoil(survey, kind):
    time, rng = survey.time, np.random.default_rng(2)
    each = survey.isel(time=0, drop=True).copy(data=rng.uniform(0.5, 1, survey.shape[:2]))
    burst = (time >= 0) * np.exp(-abs(time) / 0.004)
    return {
        "shrill crosstalk": lambda: survey + 0.5 * burst * np.sin(2 * np.pi * 1000 * time),
        "slow crosstalk": lambda: survey + 0.5 * each * burst * np.sin(2 * np.pi * 150 * time),
        "hum": lambda: survey + 0.5 * each * np.sin(2 * np.pi * (50 * time + 5 * each)),
        "clipping": lambda: survey.clip(-0.3, 0.3),
        "spikes": lambda: survey + 20 * (rng.random(survey.shape) < 0.003),
    }[kind]()


@pytest.mark.parametrize("kind", ["shrill crosstalk", "slow crosstalk", "hum", "clipping", "spikes"])
def test_interference_does_not_move_the_picks(kind):
    breaks = ds.first_breaks(spoil(flat(noise=0.01, t0=-0.01, samples=800), kind))
    assert breaks.picked.count() >= 22
    assert (abs(breaks.picked - truth(breaks)) > 0.001).sum() <= 1
    assert_allclose(breaks.velocity[0, [3, -1]], [500, 1500], rtol=0.03)


def test_the_air_wave_is_passed_over():
    x = np.arange(4.0, 50, 2)
    ground = np.minimum(x / 200, 0.07 + x / 2000)
    shot = record([(ground, 1)], receiver_x=x, noise=0.003)
    shot += 0.2 * ricker(500 * (shot.time - shot.receiver_x / 340) - 1)
    miss = ds.first_breaks(shot).picked[0] - ground
    assert miss.count() >= 20
    assert abs(miss).max() < 0.002


def test_where_the_first_arrival_dies_out_the_next_is_not_taken():
    x = np.arange(2.0, 60, 2)
    breaks = ds.first_breaks(record([(x / 900, x < 30), (0.045 + x / 2500, 1)], receiver_x=x, noise=0.02))
    assert (breaks.status[0] == np.where(x < 30, "ok", "later phase")).all()


def test_bounds_on_velocity():
    breaks = ds.first_breaks(flat(noise=0.01), velocity_range=(0, 800))
    assert breaks.picked.where(abs(breaks.offset) < 25).count() == 12
    assert not (abs(breaks.offset) / (breaks.picked + 2 * breaks.error) > 800).any()
    for bounds, message in (((800, 100), "lower first"), ((0.3, 3), "km/s")):
        with pytest.raises(DaskseisError, match=message):
            ds.first_breaks(flat(), velocity_range=bounds)


@pytest.fixture(scope="module")
def sources():
    return np.array([1, 13, 25, 37, 49])


def test_a_trigger_error_is_reported_and_taken_out(sources):
    line = flat(source_x=sources, delay=np.c_[[0, 0, 0, 0.006, 0]], noise=0.02)
    with pytest.warns(DaskseisWarning, match=r"shot 4 \(\+[56]"):
        breaks = ds.first_breaks(line)
    assert_allclose(breaks.trigger_error, [0, 0, 0, 0.006, 0], atol=0.0004)
    assert abs(breaks.picked - truth(breaks)).max() < 0.001


def test_other_shots_expose_a_skipped_cycle(sources):
    early = np.zeros((5, 24))
    early[0, 19:] = -0.008
    breaks = ds.first_breaks(flat(source_x=sources, delay=early, noise=0.02))
    assert breaks.status[0, 19:].isin(["inconsistent", "not reciprocal"]).all()
    assert breaks.picked.count() >= 110


def test_between_boreholes():
    depth = np.arange(1.0, 25)
    time = np.hypot(10, depth - np.c_[[5, 12, 20]]) / 1500
    survey = record([(time, 1)], source_x=np.zeros(3), receiver_x=np.full(24, 10), frequency=300, noise=0.02)
    survey = survey.assign_coords(source_z=("shot", [5.0, 12, 20]), receiver_z=survey.receiver_z + depth)
    breaks = ds.first_breaks(survey)
    assert_allclose(breaks.picked, time, atol=0.0003)
    assert breaks.predicted.isnull().all()


@pytest.mark.parametrize(
    ("options", "source"),
    [
        ({"shots": 3, "relief": 20, "zero_phase": True}, "direct wave"),
        ({"areal": True, "shots": 4, "bad": 0.1}, "direct wave"),
        pytest.param({"rolling": True, "shots": 12}, "direct wave", marks=pytest.mark.slow),
        pytest.param({"gradient": 3, "relief": 20, "burial": 5}, "direct wave", marks=pytest.mark.slow),
        pytest.param({"cover": 0, "relief": 20, "zero_phase": True}, "assumed", marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_statics_replace_the_cover(options, source):
    survey, _, true = scene(1, **options)
    statics = ds.refraction_statics(survey)
    miss = statics.static.values - true
    assert miss.std() < 0.0006
    assert abs(miss.mean()) < 0.001
    assert_allclose(statics.refractor_velocity, 5000, rtol=0.02)
    assert statics.attrs["top_velocity_from"] == source
    assert statics.zero_phase == options.get("zero_phase", False)


def test_statics_to_a_datum_and_without_a_direct_wave():
    survey, _, true = scene(2, shots=3, relief=10, burial=5)
    breaks = ds.first_breaks(survey)
    statics = ds.refraction_statics(survey, breaks, datum=-40)
    assert_allclose(statics.static, true + (survey.source_z + survey.receiver_z - 80) / 5000, atol=0.001)
    assert statics.attrs["datum"] == -40

    far = breaks.assign(picked=breaks.picked.where(abs(breaks.offset) > 120))
    with pytest.warns(DaskseisWarning, match="assumed to be 16"):
        assert ds.refraction_statics(survey, far).attrs["top_velocity_from"] == "assumed"
    timed = ds.refraction_statics(survey, far, uphole=np.full(3, 5 / 1200))
    assert timed.attrs["top_velocity_from"] == "uphole times"
    assert_allclose(timed.top_velocity, 1200, rtol=0.05)
    assert abs((timed.static - true).mean()) < 0.001


def test_statics_say_why_they_cannot_be_had():
    line = flat(source_x=[0, 50])
    x = line.receiver_x
    for survey, message in [
        (line[:1], "two or more places"),
        (line[:, :1], "section"),
        (line.assign_coords(receiver_x=0 * x + 25, receiver_z=x), "down a hole"),
        (flat(source_x=[0, 50], noise=1e4), "too few"),
    ]:
        with pytest.raises(DaskseisError, match=message):
            ds.refraction_statics(survey)

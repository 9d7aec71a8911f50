"""`max_error`: the bound must hold whatever the data, and merging must happen where it can."""

import logging

import numpy as np
import pytest
import scipy.signal
from threadpoolctl import threadpool_info, threadpool_limits

import daskseis as ds
from daskseis.beamforming.fast import interpolative, plan, steering
from daskseis.beamforming.fast.records import Box
from daskseis.beamforming.kernels import probes
from daskseis.kernels import threads
from tests.beamforming.cases import path, steered, wavelet

SPEEDS = np.linspace(4100, 4900, 5)
GRID = {"velocity": SPEEDS, "x": np.arange(0, 300, 6.0), "z": np.arange(0, 300, 6.0)}
SOURCES, RECEIVERS = np.linspace(0, 300, 20), np.sort(np.random.default_rng(0).uniform(0, 300, 60))
BODIES = [(90, 0, 24), (204, 0, 180)]
AREA = np.indices((12, 12)).reshape(2, -1) * 12.0
SPREADS = {
    "uneven": {},
    "rolling": {"receiver_x": SOURCES[:, None] + np.arange(-30, 30) * 5},
    "each shot its own": {"receiver_x": np.random.default_rng(1).uniform(0, 300, (20, 60))},
    "hills": {"source_z": 20 * np.sin(SOURCES / 40), "receiver_z": 20 * np.sin(RECEIVERS / 40)},
    "borehole": {"receiver_x": np.full(60, 151), "receiver_z": np.arange(60) * 5},
    "late record": {"t0": 0.03},
}


@pytest.fixture(autouse=True)
def said(monkeypatch, caplog):
    """What the sum logged. Jobs this small would be summed directly, so planning is made to seem free."""
    monkeypatch.setattr(steering, "_SHORTEST", 0)
    monkeypatch.setattr(steering, "_SAMPLE_COST", 0)
    monkeypatch.setattr(plan, "_FIT", 0)
    monkeypatch.setattr(plan, "_BOX", 5e-5)
    caplog.set_level(logging.DEBUG, "daskseis.fast")
    return caplog


def survey_of(bodies=BODIES, samples=260, frequency=50, **where):
    where = {"source_x": SOURCES, "receiver_x": RECEIVERS} | where
    shape = (len(where["source_x"]), np.shape(where["receiver_x"])[-1], samples)
    empty = ds.from_arrays(np.zeros(shape, np.float32), dt=0.001, **where)
    data = np.zeros(shape, np.float32)
    for body in bodies:
        square = (
            np.float32(np.pi * frequency * (empty.time.values - path(empty, body)[..., None] / 4500)) ** 2
        )
        data += (1 - 2 * square) * np.exp(-np.minimum(square, 50))
    return empty.copy(data=data)


def error(survey, max_error=0.02, **options):
    """In the beam's amplitude, as a share of the direct sum's peak."""
    fast, direct = (
        ds.beam_power(survey, max_error=each, **(GRID | options)).values for each in (max_error, None)
    )
    if options.get("measure") != "amplitude":
        fast, direct = np.sqrt(fast), np.sqrt(direct)
    return np.abs(fast - direct).max() / np.abs(direct).max()


def merged_everywhere(said):
    verdicts = [message for message in said.messages if "failed" in message]
    return bool(verdicts) and all(message.startswith("0 of") for message in verdicts)


def test_the_merged_beam_is_the_closed_form_sum(said):
    survey, grid = survey_of(BODIES[1:]), {"x": GRID["x"], "z": GRID["z"]}
    scan = ds.beam_power(survey, velocity=SPEEDS, max_error=0.02, **grid)
    some = {name: axis[2::8] for name, axis in grid.items()} | {"z": GRID["z"][::10]}
    exact = np.abs(steered(survey, BODIES[1], SPEEDS, **some).mean(axis=(-1, -2)))[:, :, 0]
    assert merged_everywhere(said) and scan.attrs["max_error"] == 0.02 and exact.max() == pytest.approx(1)
    np.testing.assert_allclose(np.sqrt(scan.sel(some)), exact, atol=0.01)


@pytest.mark.parametrize("spread", SPREADS)
def test_any_spread(spread, said):
    assert 0 < error(survey_of(**SPREADS[spread])) < 0.02
    assert merged_everywhere(said) or spread == "late record"


def test_an_areal_spread(said):
    where = {
        "source_x": AREA[0, ::17],
        "source_y": AREA[1, ::17],
        "receiver_x": AREA[0],
        "receiver_y": AREA[1],
    }
    axis = np.arange(0, 128, 8.0)
    assert 0 < error(survey_of([(40, 80, 104)], **where), x=axis, y=axis, z=axis + 40) < 0.02
    assert merged_everywhere(said)


@pytest.mark.parametrize(
    "options",
    [
        {"measure": "amplitude"},
        {"velocity": 4500},
        {"velocity": np.linspace(5000, 4000, 21)},
        {"aperture": 200},
        {"weights": np.random.default_rng(2).random((20, 60)).round(1)},
        {"x": np.random.default_rng(3).permutation(GRID["x"]), "z": np.geomspace(290, 3, 50)},
        {"max_error": 0.005},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options(options):
    assert 0 < error(survey_of(), **options) < options.get("max_error", 0.02)


def test_masked_traces_in_a_lazy_survey(said):
    survey = survey_of()
    masked = survey.chunk(shot=3).where((survey.receiver % 7 != 0) & (survey.shot != survey.shot[4]))
    assert 0 < error(masked) < 0.02
    assert merged_everywhere(said)


@pytest.mark.parametrize("gain", [1e-25, 1e25])
def test_any_scale_of_amplitude(gain, said):
    survey = survey_of()
    assert 0 < error(survey.copy(data=survey.values * np.float32(gain)), measure="amplitude") < 0.02
    assert merged_everywhere(said)


def spoiled(kind, **where):
    survey = survey_of(**where)
    noise = np.random.default_rng(4).standard_normal(survey.shape)
    delay = survey.time.values - np.abs(survey.receiver_x - survey.source_x).values[..., None] / 900
    spike = np.zeros(survey.shape)
    spike[7, 31, 90] = 500
    data = {
        "white noise": lambda: survey.values + noise / 4,
        "noise alone": lambda: scipy.signal.sosfilt(scipy.signal.butter(8, 0.2, output="sos"), noise),
        "ground roll": lambda: survey.values + 50 * wavelet(delay, 18).real,
        "a spike": lambda: survey.values + spike,
        "an offset": lambda: survey.values + 2,
        "a faint sharp body": lambda: (
            survey.values + noise / 50 + survey_of([(150, 0, 120)], frequency=260, **where).values / 16
        ),
    }[kind]()
    return survey.copy(data=data.astype(np.float32))


HARD = ["white noise", "noise alone", "ground roll", "a spike", "an offset", "a faint sharp body"]


@pytest.mark.parametrize("kind", HARD)
def test_the_bound_holds_on_hard_data(kind):
    assert error(spoiled(kind, samples=160)) < 0.02  # So short that the record ends inside the grid.


@pytest.mark.slow
@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize("spread", SPREADS)
def test_the_bound_holds_on_hard_data_from_any_spread(kind, spread):
    assert error(spoiled(kind, **SPREADS[spread]), measure="amplitude") < 0.02


@pytest.mark.parametrize(("name", "value"), [("_FIT_SHARE", 40), ("_BAND_SHARE", 20)])
def test_the_check_catches_a_careless_merge(name, value, monkeypatch, said):
    monkeypatch.setattr(steering, name, value)
    assert error(survey_of()) < 0.02
    assert not merged_everywhere(said)
    monkeypatch.setattr(steering.Merging, "_failing", lambda *_: [])
    assert error(survey_of()) > 0.02


def test_a_line_far_longer_than_the_record_reaches(said):
    sources = np.arange(0, 2000, 25.0)
    survey = survey_of(
        [(700, 0, 90)], 100, source_x=sources, receiver_x=sources[:, None] + np.arange(-20, 20) * 5
    )
    assert 0 < error(survey, x=np.arange(-600, 2000, 10.0), z=np.arange(30, 150, 3.0)) < 0.02
    assert sum("merged" in message for message in said.messages) > 1


@pytest.mark.parametrize("options", [{"measure": "semblance"}, {"shots": "incoherent"}, {"max_error": 1e-4}])
def test_what_needs_every_trace_gets_the_direct_sum(options, said):
    assert error(survey_of().isel(shot=slice(4)), **options) == 0
    assert not said.messages


def test_silence_and_dead_shots():
    survey = survey_of([])
    assert not ds.beam_power(survey, max_error=0.02, **GRID).any()
    masked = survey_of().chunk(shot=5).where(survey.shot < 0)
    assert not ds.beam_power(masked, max_error=0.02, **GRID).values.any()


@pytest.mark.parametrize("value", [2, -0.01, np.nan, "small"])
def test_a_bad_bound(value):
    with pytest.raises(ds.DaskseisError, match="max_error"):
        ds.beam_power(survey_of([]), max_error=value, **GRID)


def test_probes_read_between_samples_and_nothing_outside_the_record():
    survey = survey_of(BODIES[1:], 120).isel(shot=[3], receiver=slice(7))
    points = np.stack([np.full(16, 204), np.zeros(16), np.r_[np.linspace(70, 130, 15), 400]])
    traces = np.zeros((7, 7), np.float32)
    traces[:, 0], traces[:, 3], traces[:, 6] = SOURCES[3], RECEIVERS[:7], np.arange(7) / 21
    read = probes.Probes(points, np.full(16, 4500), 0, 0.001, np.inf)
    early = survey.copy(data=wavelet(survey.time.values - path(survey, (204, 0, 100))[..., None] / 4500).real)
    read.add(np.pad(early.values[0].astype(np.float32), [(0, 0), (probes.MARGIN,) * 2]), traces)
    exact = steered(early, (204, 0, 100), 4500, [204], points[2]).real.reshape(16, 7) @ traces[:, 6]
    np.testing.assert_allclose(read.sums, exact, atol=2e-3)


def test_a_few_frequencies_stand_for_all_within_a_window():
    frequencies, times = np.arange(200.0), np.linspace(-0.05, 0.05, 101)
    kept, weights = interpolative.frequencies(frequencies, 0.05, 1e-4)
    waves = np.exp(2j * np.pi * np.outer(times, frequencies))
    assert kept.size < 32  # Twenty at the Nyquist rate.
    np.testing.assert_allclose(waves[:, kept] @ weights, waves, atol=1e-3)


def test_the_parts_of_a_box_cover_it_once():
    box = Box.whole(np.arange(1.0, 38), np.arange(23.0), np.zeros(1), np.arange(21.0))
    count = np.zeros(box.shape)
    for part in box.parts(16):
        part.of(count)[:] += 1
    assert len(box.parts(16)) == 8 and (count == 1).all()


def test_blas_gets_its_threads_back_when_the_last_task_ends():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2):
        before, first, second = counts(), threads.one_for_blas(), threads.one_for_blas()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert counts() == [1] * len(before)
        second.__exit__(None, None, None)
        assert counts() == before

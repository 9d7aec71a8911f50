"""Every trace finds its own cell, whatever order and numbering a file has."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from tests.io.files import flat, line, quietly, ramp, segy

LINE = line(4, 3)
TRACES = ramp(12)


@pytest.fixture
def opened(tmp_path):
    """Open the `rows` of a line of four shots, with some headers changed."""

    def open_it(rows=slice(None), options=None, binary=None, **headers):
        headers = {name: np.broadcast_to(values, 12)[rows] for name, values in (LINE | headers).items()}
        return ds.open_survey(
            segy(tmp_path / "a.sgy", TRACES[rows], binary=binary, **headers), **options or {}
        )

    return open_it


def assert_is_the_line(survey):
    assert_array_equal(survey.values, TRACES.reshape(4, 3, 8))
    assert_array_equal(survey.receiver_x.values.ravel(), LINE["gx"])
    assert survey.source_x.values.tolist() == [0, 100, 200, 300]


@pytest.mark.parametrize("seed", range(3))
def test_any_trace_order(opened, seed):
    assert_is_the_line(opened(np.random.default_rng(seed).permutation(12)))


def test_absent_dead_and_auxiliary_traces(opened):
    with pytest.warns(DaskseisWarning, match="1 auxiliary traces"):
        survey = opened(np.delete(np.arange(12), 4), trid=[1, 2, 1, 1, 1, 1, 6, 1, 1, 3, 0, 1])
    live = np.isin(np.arange(12), [1, 4, 6, 9], invert=True)
    assert_array_equal(survey.live.values.ravel(), live)
    assert_array_equal(survey.values.reshape(12, 8), TRACES * live[:, None])
    assert survey.receiver_x[0, 1] == 20 and np.isnan(survey.receiver_x[1, 1])
    assert_array_equal(flat(opened(options={"component": "auxiliary"}, trid=[1] * 11 + [6])), TRACES[11:])


@pytest.mark.parametrize("record", [LINE["record"], 0])
def test_dead_traces_with_blank_headers(opened, record):
    live = np.isin(np.arange(12), [3, 8], invert=True)
    survey = opened(
        record=record,
        trid=2 - live,
        dt=2000 * live,
        delay=100 * live,
        sx=(LINE["sx"] + 500_000) * live,
        gx=(LINE["gx"] + 500_000) * live,
    )
    assert survey.shape == (4, 3, 8) and survey.time[0] == 0.1 and survey.source_x[1] == 500_100
    assert_array_equal(survey.receiver_x.notnull().values.ravel(), live)


@pytest.mark.parametrize(
    "headers", [{"record": 0}, {"channel": 0}, {"record": 0, "channel": 0}, {"channel": np.arange(12) + 1}]
)
def test_keys_that_are_zero_or_run_on(opened, headers):
    assert_is_the_line(opened(**headers))
    if "record" in headers:
        assert_is_the_line(opened(np.argsort(LINE["channel"], kind="stable"), **headers))


@pytest.mark.parametrize(
    ("headers", "message"),
    [
        ({"point": LINE["record"]}, "source points"),
        ({}, "channels start again"),
        ({"channel": 0, "binary": {3213: ("H", 3)}}, "each 3 traces"),
    ],
)
def test_no_records_and_no_positions(opened, headers, message):
    with pytest.warns(DaskseisWarning, match=message):
        assert_array_equal(opened(record=0, sx=0, gx=0, **headers).values, TRACES.reshape(4, 3, 8))


def test_a_record_number_used_again(opened):
    with pytest.warns(DaskseisWarning, match="several source positions|numbers repeat"):
        survey = opened(record=7)
    assert_is_the_line(survey)
    assert survey.shot.values.tolist() == [1, 2, 3, 4] and (survey.record == 7).all()
    with pytest.warns(DaskseisWarning, match="same receivers more than once|numbers repeat"):
        assert_array_equal(opened(record=7, sx=5, gx=10 * LINE["channel"]).values, TRACES.reshape(4, 3, 8))


def test_a_source_that_wanders_within_a_record(opened):
    with pytest.warns(DaskseisWarning, match="varies by up to 2 m"):
        assert_is_the_line(opened(sx=LINE["sx"] + LINE["channel"] - 1))


def test_channels_that_restart_per_cable(opened):
    with pytest.warns(DaskseisWarning, match="channel numbers repeat"):
        survey = opened(record=[1] * 6 + [2] * 6, sx=0, channel=[1, 2, 1, 2, 3, 4] * 2)
    assert_array_equal(survey.values, TRACES.reshape(2, 6, 8))
    assert survey.channel[1].values.tolist() == [1, 2, 1, 2, 3, 4]


def test_components(opened):
    headers = {
        "record": 1,
        "sx": 0,
        "channel": LINE["record"],
        "gx": LINE["sx"],
        "trid": 11 + LINE["channel"],
    }
    with pytest.warns(DaskseisWarning, match="several components"):
        survey = opened(**headers)
    assert survey.live.sum() == 12 and survey.component[0, ::4].values.tolist() == [12, 13, 14]
    assert_array_equal(flat(opened(options={"component": "crossline"}, **headers)), TRACES[1::3])
    with pytest.raises(DaskseisError, match="There are: vertical, crossline, inline"):
        opened(options={"component": "pressure"}, **headers)


@pytest.mark.parametrize("channel", [LINE["channel"], LINE["channel"] * 0 + 1])
def test_one_file_for_each_receiver(tmp_path, channel):
    for i in range(3):
        segy(
            tmp_path / f"node{i}.sgy",
            TRACES[i::3],
            **{k: v[i::3] for k, v in (LINE | {"channel": channel}).items()},
        )
    with quietly():
        assert_is_the_line(ds.open_survey(tmp_path))


def test_records_that_repeat_across_files(tmp_path):
    for day in (1, 2):
        segy(tmp_path / f"day{day}.sgy", ramp() + day, **line())
    with pytest.warns(DaskseisWarning, match=r"numbers repeat \(11, 12\)"):
        survey = ds.open_survey(tmp_path)
    assert_array_equal(flat(survey), np.vstack([ramp() + 1, ramp() + 2]))
    assert survey.record.values.tolist() == [11, 12, 11, 12] and survey.file.values.tolist() == [0, 0, 1, 1]


X = 25 * np.arange(12) + 1000
BLANK = {"record": 0, "channel": 0, "sx": 0, "gx": 0}


@pytest.mark.parametrize(
    "headers",
    [
        {"sx": X, "gx": X},
        {"sx": X, "gx": X, "record": 1, "channel": np.arange(12) + 1},
        {"sx": X, "gx": X, "record": np.arange(12) + 1, "channel": np.arange(12) + 1},
        {"cdpx": X, "cdp": np.arange(12) + 101},
        {"cdpx": X, "inline": LINE["record"], "crossline": LINE["channel"], "record": LINE["record"]},
        {"sx": X, "cdpx": X},
        {"gx": X, "binary": {3229: ("h", 4)}},
        {"sx": X - 50, "gx": X + 50, "summed": 12, "cdp": np.arange(12) + 1},
    ],
)
def test_sections_open_with_one_receiver_at_the_source(opened, headers):
    survey = opened(**BLANK | headers)
    assert survey.shape == (12, 1, 8) and survey.chunks[0] == (12,)
    assert_array_equal(flat(survey), TRACES)
    assert_array_equal(survey.source_x, X)
    assert_array_equal(survey.receiver_x[:, 0], X)


def test_what_only_looks_like_a_section(opened):
    well = {"record": 1, "channel": np.arange(12) + 1, "sx": 50, "gx": 50, "gelev": -X}
    assert opened(**well).shape == (1, 12, 8)
    with pytest.warns(DaskseisWarning, match="taken as a section"):
        assert opened(**BLANK | {"sx": X}).receiver_x[0] == 1000
    assert opened(options={"stacked": False}, **BLANK | {"sx": X}).receiver_x[0] == 0
    assert opened(record=1, channel=np.arange(12) + 1, sx=0, gx=0, cdp=np.arange(12)).shape == (1, 12, 8)
    assert opened(cdpx=(LINE["sx"] + LINE["gx"]) // 2, binary={3229: ("h", 2)}).shape == (4, 3, 8)
    assert opened(options={"stacked": True}).source_x[1] == 10


def test_a_huge_empty_grid_is_refused_in_little_memory(tmp_path):
    keys = np.arange(3000) * 700_001
    path = segy(
        tmp_path / "a.sgy", np.ones((3000, 2)), record=keys + 1, channel=keys[::-1] + 1, sx=0, gx=keys % 999
    )
    tracemalloc.start()
    with pytest.raises(DaskseisError, match="3000 shots and 3000 channel numbers"):
        ds.open_survey(path)
    assert tracemalloc.get_traced_memory()[1] < 3e6
    tracemalloc.stop()
    assert ds.open_survey(path, headers={"channel": None}).shape == (3000, 1, 2)

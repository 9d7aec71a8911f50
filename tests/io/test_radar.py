"""Radar files, built byte by byte and recorded."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from tests.io.files import dt1, dzt, flat, mala, quietly, ramp, segy

SETTLED = {"t0": 0, "antenna_separation": 0}


@pytest.mark.parametrize(("bits", "blocks"), [(8, None), (16, None), (32, 128)])
def test_gssi(tmp_path, bits, blocks):
    traces = ramp() - 20
    path = dzt(tmp_path / "renamed", traces, bits=bits, blocks=blocks)
    with pytest.warns(DaskseisWarning) as said:
        survey = ds.open_survey(path)
    assert [
        next(w for w in ("separation is not in", "time zero is not in") if w in str(m.message)) for m in said
    ] == ["separation is not in", "time zero is not in"]
    assert_array_equal(flat(survey), traces[:, [2, 2, 2, 3, 4, 5, 6, 7]])
    assert_allclose(survey.time, 2e-9 * np.arange(8))
    assert_allclose([survey.source_x, survey.receiver_x[:, 0]], [np.arange(6) / 50] * 2)
    ds.save(survey, tmp_path / "a.zarr")
    kept = ds.open_survey(tmp_path / "a.zarr").attrs
    assert (kept["wave"], kept["time_zero"]) == ("radar", "unknown")


def test_each_gssi_channel_has_its_own_time_axis(tmp_path):
    path = dzt(tmp_path / "a.DZT", ramp(), -ramp())
    with pytest.warns(DaskseisWarning, match=r"1 \(400MHz\), 2 \(500MHz\); 1 is read"):
        assert_array_equal(flat(ds.open_survey(path, **SETTLED))[:, 2:], ramp()[:, 2:])
    second = ds.open_survey(path, component=2, **SETTLED)
    assert_array_equal(flat(second)[:, 2:], -ramp()[:, 2:])
    assert_allclose(second.time[1], 4e-9)
    with pytest.raises(DaskseisError, match="one of its channels"):
        ds.open_survey(path, component=3)


def test_positions_that_are_not_in_the_file(tmp_path):
    for path in (
        dzt(tmp_path / "a.DZT", ramp(), density=0),
        dt1(tmp_path / "b.DT1", ramp(), positions=np.zeros(6)),
        mala(tmp_path / "c.rd3", ramp(), DISTANCE_FLAG=0),
    ):
        with pytest.warns(DaskseisWarning, match="positions of its traces are not in the file"):
            assert ds.open_survey(path, **SETTLED).source_x.isnull().all()
        survey = ds.open_survey(path, trace_spacing=0.25, antenna_separation=0.1, t0=-1e-9)
        assert_allclose(survey.source_x, 0.25 * np.arange(6) - 0.05)
        assert survey.time[0] == -1e-9 and survey.attrs["time_zero"] == "given"
    with pytest.raises(DaskseisError, match="for radar files"):
        ds.open_survey(segy(tmp_path / "d.sgy", ramp(), record=1), trace_spacing=1)


def test_antennas_follow_a_surveyed_track(tmp_path):
    track = pd.DataFrame(
        {"trace": range(1, 7), "x": 3.0 * np.arange(6), "y": 4.0 * np.arange(6), "elevation": 9}
    )
    survey = ds.open_survey(dt1(tmp_path / "a.DT1", ramp()), geometry=track)
    assert_allclose([survey.source_x, survey.source_y], [track.x - 0.3, track.y - 0.4])
    assert_allclose([survey.receiver_x[:, 0], survey.receiver_y[:, 0]], [track.x + 0.3, track.y + 0.4])
    assert (survey.source_z == -9).all()


@pytest.mark.parametrize("width", [2, 4])
def test_pulse_ekko(tmp_path, width):
    path = dt1(tmp_path / "a.DT1", -ramp(), width=width, elevation=10, POSITION_UNITS="ft")
    for name in (path, path.with_suffix(".HD"), tmp_path, [path, path.with_suffix(".HD")]):
        survey = ds.open_survey(name)
        assert_array_equal(flat(survey), -ramp())
    assert_allclose(survey.time, 2e-9 * np.arange(-2, 6), atol=1e-20)
    assert_allclose(survey.source_x, 0.3048 * (0.5 * np.arange(6) - 0.5), atol=1e-12)
    assert_allclose(survey.receiver_z, -3.048)
    assert survey.attrs["time_zero"] == "header"


def test_a_pulse_ekko_sounding_is_no_profile(tmp_path):
    with pytest.warns(DaskseisWarning, match="survey mode is CMP"):
        survey = ds.open_survey(dt1(tmp_path / "a.DT1", ramp(), positions=range(1, 7), SURVEY_MODE="CMP"))
    assert_allclose([-survey.source_x, survey.receiver_x[:, 0]], [np.arange(1, 7) / 2] * 2)
    with pytest.warns(DaskseisWarning, match="positions are unknown"):
        assert (
            ds.open_survey(dt1(tmp_path / "a.DT1", ramp(), SURVEY_MODE="Transillumination"))
            .source_x.isnull()
            .all()
        )


def test_mala_takes_the_finer_of_its_two_files(tmp_path):
    mala(tmp_path / "a.rd3", ramp(), START_POSITION="2,5")
    assert_array_equal(flat(ds.open_survey(tmp_path / "a.rad", t0=0)), ramp())
    mala(tmp_path / "a.rd7", 70000 * ramp(), START_POSITION="2,5")
    survey = ds.open_survey(tmp_path, t0=0)
    assert_array_equal(flat(survey), 70000 * ramp())
    assert_allclose(survey.receiver_x[:, 0], 3 + 0.5 * np.arange(6))
    assert_allclose(survey.time[1], 2e-9)


def test_headers_that_are_missing_or_another_files(tmp_path):
    for path, message in [
        (mala(tmp_path / "a.rd3", ramp(), LAST_TRACE=7), "claims 7 traces, and it holds 6"),
        (mala(tmp_path / "b.rd3", ramp(), FREQUENCY="fast"), "FREQUENCY as 'fast'"),
        (mala(tmp_path / "c.rd3", ramp(), FREQUENCY=-5), "sample interval.*dt="),
        (dt1(tmp_path / "d.DT1", ramp(), **{"NUMBER_OF_PTS/TRC": 80}), "HD file is another's"),
        (dt1(tmp_path / "e.DT1", ramp(), POSITION_UNITS="s"), "POSITION UNITS"),
    ]:
        with pytest.raises(DaskseisError, match=message):
            ds.open_survey(path, t0=0)
    (tmp_path / "a.rad").unlink()
    with pytest.raises(DaskseisError, match=r"\.RAD, is missing"):
        ds.open_survey(tmp_path / "a.rd3")


def test_lines_and_kinds_do_not_mix_unnoticed(tmp_path):
    paths = [dt1(tmp_path / f"{name}.DT1", ramp()) for name in "ab"]
    with quietly(), pytest.warns(DaskseisWarning, match="on top of each other"):
        ds.open_survey(paths)
    with pytest.raises(DaskseisError, match="is radar, and"):
        ds.open_survey([paths[0], segy(tmp_path / "a.sgy", ramp(), record=1)])


def test_recorded_lines(data):
    """Against the bare samples, which is how GPRPy and readgssi read them."""
    for name, count, step in (
        ("radar-rebar/Lab_specimen_data.DZT", 8, 1 / 118.11),
        ("formats/radar/FILE____032.DZT", 48, 0.02),
    ):
        survey = ds.open_survey(data / name, **SETTLED)
        assert_array_equal(
            flat(survey)[:, 2:] + 32768, np.fromfile(data / name, "<u2", offset=1024).reshape(-1, 512)[:, 2:]
        )
        assert_allclose(np.diff(survey.time), count * 1e-9 / 512)
        assert_allclose(np.diff(survey.source_x), step, rtol=1e-5)
    survey = ds.open_survey(path := data / "formats/radar/XLINE00.DT1")
    assert_array_equal(flat(survey), np.fromfile(path, "<i2").reshape(531, -1)[:, 64:])
    assert_allclose(survey.receiver_x[-1, 0], (1060 + 1.5) * 0.3048)


def test_recorded_crosshole_against_its_publishers_picks(data):
    folder = data / "crosshole-radar"
    survey = ds.open_survey(folder, antenna_separation=2.97, t0=0)
    order = np.argsort(survey.trace.values[survey.live.values])
    assert_array_equal(flat(survey)[order], np.fromfile(folder / "t0102.rd3", "<i2").reshape(-1, 550))
    picks = np.loadtxt(folder / "t0102_tt.dat")
    live = survey.live.values
    ours = np.stack(
        [np.broadcast_to(survey.source_z.values[:, None], live.shape)[live], survey.receiver_z.values[live]]
    )
    # They add the distance from the cable's mark to each antenna's centre, and the height of each collar.
    theirs = -picks[:, [2, 5]] - [0.535, 0.665]
    assert np.abs(theirs[:, :, None] - ours).sum(axis=1).min(axis=1).max() < 0.011
    # The second pass runs upwards. Only if that is heeded are its shallow receivers the loud ones.
    loudness = survey[1].std("time").values
    assert loudness[:5].min() > 10 * loudness[-5:].max()

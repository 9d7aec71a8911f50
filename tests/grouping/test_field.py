import numpy as np
import pytest
from click.testing import CliRunner

import daskseis as ds
from daskseis.cli import main
from daskseis.errors import DaskseisError
from published.ground_roll_record import record, ricker
from published.study_3_groups import peaks, rough_ground


def test_a_recorded_shot_loses_aliased_noise_and_keeps_an_added_reflection(data):
    shot = ds.open_survey(data / "poland-shot" / "ffid_231_derived.sgy").compute()
    offset = np.hypot(shot.receiver_x - shot.source_x, shot.receiver_y - shot.source_y)
    added = ricker(shot.time - np.hypot(1.2, offset / 3000), 30) * 5 * shot.std("time").median()
    plain, wanted = (ds.group_form(each, elements=4, method="standard") for each in (shot, 0 * shot + added))
    before, after = (
        ds.group_form(each, elements=4, method="mvdr", min_velocity=2000) for each in (shot, shot + added)
    )
    assert (ds.group_errors(before, interval=50) / ds.group_errors(plain, interval=50)).e_fk < 0.8
    assert float(((after - before) * wanted).sum() / (wanted**2).sum()) == pytest.approx(1, abs=0.05)


def test_on_rough_ground_statics_must_come_first():
    found = peaks(rough_ground())
    assert found["statics, then groups"] == pytest.approx((1, 0), abs=0.02)
    assert 0.4 < found["groups, then statics"][0] < 0.65
    assert found["groups, then statics"][1] > found["statics, then groups"][1] + 2e-4


def test_the_command_writes_groups_and_a_picture(tmp_path):
    survey = record()[0]
    ds.write_segy(survey, tmp_path / "in.sgy")
    line = ["group", str(tmp_path / "in.sgy"), "--interval", "10", "--min-velocity", "1500"]
    line += ["--out", str(tmp_path / "out.sgy")]
    refused = CliRunner().invoke(main, [*line, "--elements", "6x5"])
    assert refused.exit_code == 1 and "parallel lines" in refused.output
    assert CliRunner().invoke(main, [*line, "--elements", "six"]).exit_code == 2
    result = CliRunner().invoke(main, [*line, "--elements", "12"])
    assert result.exit_code == 0, result.output
    expected = ds.group_form(survey, elements=12, interval=10, method="mvdr", min_velocity=1500)
    written = ds.open_survey(tmp_path / "out.sgy")
    np.testing.assert_allclose(written, expected, atol=1e-3)
    np.testing.assert_allclose(written.receiver_x, expected.receiver_x)
    assert (tmp_path / "out.png").stat().st_size > 10_000


def test_the_weights_picture_shows_the_response():
    weights = ds.group_weights(record()[0], elements=12, method="standard")
    k, decibels = ds.plot.group_weights(weights.sel(receiver=5)).axes[1].lines[0].get_data()
    np.testing.assert_allclose(10 ** (decibels / 20), np.abs(np.sinc(60 * k) / np.sinc(5 * k)), atol=1e-6)
    with pytest.raises(DaskseisError, match="one group"):
        ds.plot.group_weights(weights)
    adaptive = ds.group_weights(record()[0], elements=12, interval=200, method="mvdr").sel(receiver=1)
    assert ds.plot.group_weights(adaptive, frequency=60).axes[1].get_ylim()[1] == pytest.approx(60, abs=1)

import click
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import daskseis as ds
from daskseis.cli.cleaning import STATICS, Cleaning, cleaning_options
from daskseis.conditioning import apply_statics, deconvolve


def parsed(line, **options):
    found = []
    command = click.command()(cleaning_options(**options)(lambda cleaning: found.append(cleaning)))
    result = CliRunner().invoke(command, line.split())
    return found[0] if found else result.output


@pytest.fixture
def survey():
    noise = np.random.default_rng(0).normal(size=(3, 16, 300))
    x = 10.0 * np.arange(16)
    return ds.from_arrays(
        noise, dt=0.002, source_x=[0, 50, 100], receiver_x=x, source_z=-100, receiver_z=-100 - x / 10
    )


def statics_of(survey, **attrs):
    seconds = 0.002 * (survey.shot + survey.receiver % 3)
    return xr.Dataset({"static": seconds.drop_attrs()}, survey.live.coords, attrs)


def test_steps_come_in_one_order_however_they_are_typed(survey):
    cleaning = parsed(
        "--agc 0.1 --mute 2000 --band 5,10,80,100 --decon 0.04,0.008 --fan 600 --gain 1 --notch 50"
    )
    expected = ds.fk_filter(ds.gain(ds.notch(survey, 50), power=1), 600)
    expected = ds.bandpass(deconvolve(expected, operator_length=0.04, gap=0.008), (5, 10, 80, 100))
    np.testing.assert_array_equal(cleaning.apply(survey), ds.agc(ds.mute(expected, velocity=2000), 0.1))


def test_the_mute_can_come_first(survey):
    found = parsed("--mute 2000,0.01 --band 5,10,80,100").apply(survey, mute_first=True)
    np.testing.assert_array_equal(
        found, ds.bandpass(ds.mute(survey, velocity=2000, delay=0.01), (5, 10, 80, 100))
    )


def test_kill_bad_kills_a_loud_trace_alone(survey):
    loud = survey * xr.where((survey.shot == 2) & (survey.receiver == 13), 1000, 1)
    assert np.argwhere(~parsed("--kill-bad").apply(loud).live.values).tolist() == [[1, 12]]


def test_unset_is_told_from_off():
    assert parsed("") == Cleaning()
    chosen = parsed("--agc off --gain 0 --keep-bad").with_defaults(agc=1, gain=2, kill_bad=True, fan=500)
    assert (chosen.agc, chosen.gain, chosen.kill_bad, chosen.fan) == (None, 0, False, 500)


def test_flags_that_need_others_say_so():
    assert "--replacement-velocity" in parsed("--datum 100")
    assert "go with --decon" in parsed("--decon-by shot")
    assert "No such option" in parsed("--datum 100", without=STATICS)


def test_stored_statics_are_matched_by_number_and_lead_to_their_datum(survey, tmp_path):
    statics = statics_of(survey, datum=90.0)
    ds.save(statics, tmp_path / "s.nc")
    part = survey.isel(shot=[2, 1], receiver=slice(3, None))
    found = Cleaning(statics=tmp_path / "s.nc").apply(part)
    delay = int(part.shot[0] + part.receiver[0] % 3)
    np.testing.assert_array_equal(found[0, 0, delay:], part[0, 0, :-delay])
    assert (found.source_z == -90).all()
    assert (found.receiver_z == -90).all()
    with pytest.raises(click.UsageError, match="Drop --datum"):
        Cleaning(statics=tmp_path / "s.nc", datum=90, replacement_velocity=2000).apply(survey)
    ds.write_segy(found, tmp_path / "moved.sgy")
    for moved in (
        found,
        ds.open_survey(tmp_path / "moved.sgy"),
        ds.elevation_statics(survey, datum=90, velocity=2000),
    ):
        with pytest.raises(ds.DaskseisError, match="a second time"):
            apply_statics(moved, statics)


def test_statics_of_another_line_or_no_statics_are_refused(survey, tmp_path):
    elsewhere = survey.assign_coords(receiver_y=survey.receiver_y + 400)
    with pytest.raises(ds.DaskseisError, match="receivers up to 400 m"):
        apply_statics(elsewhere, statics_of(survey))
    ds.save(survey, tmp_path / "records.nc")
    with pytest.raises(ds.DaskseisError, match="holds no statics"):
        Cleaning(statics=tmp_path / "records.nc").apply(survey)

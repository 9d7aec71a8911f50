"""``daskseis stack`` and ``daskseis migrate``, and the pictures."""

import numpy as np
import pytest
from click.testing import CliRunner

import daskseis as ds
from daskseis.cli import main
from daskseis.errors import DaskseisError
from daskseis.plot import imaging as draw
from tests.imaging.cases import on_map, plane, records, rolling


@pytest.fixture(scope="module")
def survey():
    return on_map(rolling([plane(300j, 0, 2000)], count=130))


@pytest.fixture
def run(survey, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ds.write_segy(survey, "line.sgy")
    return lambda words: CliRunner().invoke(main, words.split(), catch_exceptions=False)


def test_from_records_to_images(run, tmp_path):
    for words in (
        "stack line.sgy --bin-size 10 --velocity 1500:2600:50 --max-static 0.008 --out stack.sgy",
        "migrate stack.sgy --velocity stack.velocity.nc --out time.zarr",
        "migrate line.sgy --velocity stack.velocity.nc --z 0:400:10 --offset 50:450:100 --out depth.nc",
    ):
        result = run(words)
        assert result.exit_code == 0, result.output
    assert ds.load("stack.velocity.nc").compute().sel(time=0.3, method="nearest").median() == pytest.approx(
        2000, rel=0.01
    )
    assert ds.load("time.zarr")[40].idxmax("time").compute() == pytest.approx(0.3)
    assert (ds.load("depth.nc").sel(x=400).idxmax("z") == 300).all()
    assert {path.stem for path in tmp_path.glob("*.png")} == {"stack", "time", "depth"}


def test_depth_goes_to_segy(run):
    assert (
        run("migrate line.sgy --velocity 0.3=2000 --z 100:400:5 --x 300:500:50 --out depth.sgy").exit_code
        == 0
    )
    np.testing.assert_allclose(ds.open_survey("depth.sgy").idxmax("z"), 300)


def test_a_dry_run_writes_nothing(run, tmp_path):
    result = run(
        "stack line.sgy --bin-size 10 --velocity 1500:2600:50 --max-static 0.008 --out s.zarr --dry-run"
    )
    assert result.exit_code == 0, result.output
    assert [path.name for path in tmp_path.iterdir()] == ["line.sgy"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("stack line.sgy --bin-size 10 --velocity fast", "T=V"),
        ("stack line.sgy --bin-size 10 --velocity none.nc", "does not exist"),
        ("migrate line.sgy --velocity 2000", "Give --z"),
        ("migrate line.sgy --velocity 2000 --x 0:100:10", "Give --z"),
        ("migrate line.sgy --velocity 2 --z 100:400:10", "units"),
    ],
)
def test_mistakes_get_one_line(run, words, message):
    result = run(f"{words} --out out.zarr")
    assert result.exit_code != 0
    assert message in result.output


def test_pictures(survey):
    gathers = ds.cmp_gathers(survey, bin_size=10)
    assert len(draw.midpoint_map(gathers).lines[0].get_xdata()) == survey.live.sum()
    assert draw.section(ds.stack(gathers)).yaxis_inverted()
    image = ds.migrate_depth(survey, 2000, x=[300, 400, 500], z=range(0, 400, 10), offset=[100, 300])
    assert [tick.get_text() for tick in draw.image_gathers(image, x=[390, 500]).get_xticklabels()] == [
        "400",
        "500",
    ]
    for picture in (
        draw.image_gathers,
        draw.section,
        draw.fold_profile,
        draw.semblance_panel,
        draw.station_statics,
    ):
        with pytest.raises(DaskseisError):
            picture(survey)


def test_rms_velocities_start_at_the_ground(run, survey):
    high = survey.assign_coords(source_z=survey.source_z - 850, receiver_z=survey.receiver_z - 850)
    ds.write_segy(high, "high.sgy")
    # Started at z = 0, the model would be 1,800 m/s all the way down to the reflector.
    result = run("migrate high.sgy --velocity 0.05=1800,0.3=2000 --z=-650:-450:5 --x 400 --out d.nc")
    assert result.exit_code == 0, result.output
    assert ds.load("d.nc").compute().idxmax("z").item() == pytest.approx(-550, abs=5)


def test_stack_writes_all_its_statics_and_migrate_takes_them(run, tmp_path):
    x = 20.0 * np.arange(44)
    hills = x - 1j * (100 + 12 * np.sin(x / 50))

    def vertical(s, r):
        return (np.hypot(600, (r - s).real) - 200 - s.imag - r.imag) / 2000

    line = records(hills[:20], [hills[n + 1 : n + 25] for n in range(20)], [vertical], count=130)
    ds.write_segy(ds.shift(line, 0.006 * (line.shot == 9)), "hills.sgy")
    stack = "stack hills.sgy --bin-size 10 --velocity 2000 --max-static 0.008"
    result = run(f"{stack} --datum 100 --replacement-velocity 2000 --out s.nc")
    assert result.exit_code == 0, result.output
    statics = ds.load("s.statics.nc").compute()
    expected = (line.source_z + line.receiver_z + 200) / 2000 - 0.006 * (line.shot == 9)
    np.testing.assert_allclose(statics.static, expected, atol=0.0012)
    assert statics.datum == 100
    result = run(
        "migrate hills.sgy --velocity 2000 --statics s.statics.nc --z 100:300:5 --x 300:400:20 --out d.nc"
    )
    assert result.exit_code == 0, result.output
    assert (ds.load("d.nc").compute().idxmax("z") == 200).all()
    assert "Change --out" in run(f"{stack} --statics s.statics.nc --out s.nc --overwrite").output
    assert "Give --datum" in run("stack hills.sgy --bin-size 10 --velocity 900 --out flat.nc").output

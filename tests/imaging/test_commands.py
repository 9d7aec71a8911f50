"""``daskseis stack`` and ``daskseis migrate``, and the pictures."""

import numpy as np
import pytest
from click.testing import CliRunner

import daskseis as ds
from daskseis.cli import main
from daskseis.errors import DaskseisError
from daskseis.plot import imaging as draw
from tests.imaging.cases import on_map, plane, rolling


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


def test_depth_goes_to_segy_as_milliseconds(run):
    assert (
        run("migrate line.sgy --velocity 0.3=2000 --z 100:400:5 --x 300:500:50 --out depth.sgy").exit_code
        == 0
    )
    np.testing.assert_allclose(ds.open_survey("depth.sgy").idxmax("time"), 0.3)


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

import json
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import daskseis as ds
from daskseis.cli import main
from daskseis.cli.commands import demo
from tests.beamforming.cases import record, with_noise
from tests.workflows.find.records import diffraction, empty, raw

BODIES = [[380, 300], [820, 520]]
SMALL = "--velocity 4300:4700:100 --x 200:1000:10 --z 150:650:10"


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def places(path):
    return pd.read_csv(path).sort_values("x")[["x", "z"]]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_demo_finds_its_bodies_under_cover(folder):
    result = run("demo")
    assert result.exit_code == 0, result.output
    np.testing.assert_allclose(places("daskseis-demo/sweep.csv"), BODIES, atol=5)
    np.testing.assert_allclose(pd.read_csv("daskseis-demo/sweep.csv").velocity, 4500, rtol=0.01)
    (reflector,) = pd.read_csv("daskseis-demo/sweep.reflectors.csv").itertuples()
    assert reflector.dip == pytest.approx(-8, abs=1)
    assert reflector.z_start == pytest.approx(800 - reflector.x_start * np.tan(np.radians(8)), abs=15)
    for step in ("edit", "band", "statics", "mute", "agc", "velocity", "x", "z", "focus"):
        assert re.search(rf"^{step} +\S", result.output, re.MULTILINE)
    page = (folder / "daskseis-demo/sweep.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 6
    assert "href" not in page
    candidates = pd.read_csv("daskseis-demo/sweep.candidates.csv")
    assert len(candidates) and candidates.reason.str.len().min() > 10 and candidates.reason[0] in page
    assert "too straight" in page and "too straight" in result.output
    assert ds.load("daskseis-demo/sweep.limit.nc").dims == ("x", "z")
    assert run("demo --out daskseis-demo").exit_code == 1


@pytest.mark.slow
def test_flags_override_and_the_flow_repeats_the_run(folder):
    ds.save(demo.survey(), "a<b>.zarr")
    result = run(f"find a<b>.zarr {SMALL} --band 15,30,90,130 --agc off --notch 50 --out out/<i>.zarr")
    assert result.exit_code == 0, result.output
    assert "15,30,90,130: as given" in result.output and "skipped: as asked" in result.output
    np.testing.assert_allclose(places("out/<i>.csv"), BODIES, atol=10)
    assert not re.search("<[bi]>", (folder / "out/<i>.html").read_text())
    assert run("run out/<i>.toml").exit_code == 0
    pd.testing.assert_frame_equal(pd.read_csv("out/<i>.again.csv"), pd.read_csv("out/<i>.csv"), rtol=1e-3)
    assert len(ds.detect(ds.load("out/<i>.zarr"))) == 2

    chunk = next(path for path in (folder / "out/<i>.zarr/power/c").rglob("*") if path.is_file())
    before = chunk.stat().st_mtime_ns
    again = run(
        f"find a<b>.zarr {SMALL} --band 15,30,90,130 --agc off --notch 50 --out out/<i>.zarr --threshold 999"
    )
    assert "No target reaches" in again.output
    assert chunk.stat().st_mtime_ns == before


@pytest.mark.slow
def test_on_a_cluster():
    ds.write_segy(demo.survey(), "line.sgy")
    result = run(f"find line.sgy {SMALL} --out out.zarr --workers 2 --dashboard 127.0.0.1:0")
    assert result.exit_code == 0, result.output
    np.testing.assert_allclose(places("out.csv"), BODIES, atol=5)


def test_the_map_states_the_ambiguity(folder):
    pytest.importorskip("pyproj")
    line = empty()
    survey = raw(line, diffraction(line, 480, 300, 8))
    moved = {f"{end}_x": survey[f"{end}_x"] + 500_000 for end in ("source", "receiver")}
    moved |= {f"{end}_y": survey[f"{end}_y"] + 6_000_000 for end in ("source", "receiver")}
    ds.save(survey.assign_coords(moved).assign_attrs(crs="EPSG:32633"), "line.zarr")
    assert run("find line.zarr --velocity 4500 --out out.zarr").exit_code == 0
    (feature,) = json.loads((folder / "out.geojson").read_text(), parse_constant=pytest.fail)["features"]
    assert "too straight" in feature["properties"]["ambiguity"]
    assert feature["geometry"]["coordinates"][0] == pytest.approx(15.007, abs=0.001)

    ds.save(survey, "local.zarr")
    again = run("find local.zarr --velocity 4500 --out out.zarr --overwrite")
    assert "out.geojson is left from an earlier run" in again.output


def test_steps_that_do_not_apply_are_skipped_with_the_reason():
    x = np.arange(0, 1200, 8.0)
    section = with_noise(
        record([(600, 0, 300)], source_x=x, receiver_x=x[:, None], dt=0.002, samples=200), 0.3
    )
    found = ds.find_scatterers(section, velocity=np.arange(4100, 5000, 100))
    assert "section" in found.choices["statics"].reason and found.statics is None
    np.testing.assert_allclose(found.targets[["x", "z"]], [[600, 300]], atol=5)
    assert "1 target:" in repr(found)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda survey: survey * 0, {}, "all zero"),
        (lambda survey: survey.drop_vars("source_x"), {}, "geometry"),
        (None, {"velocity": [4.4, 4.5]}, "km/s"),
        (None, {"velocity": 4500, "x": [0, 10, 50]}, "evenly spaced"),
        (None, {"focus": "false"}, "true or false"),
        (None, {"measure": "amplitude"}, "measure"),
    ],
)
def test_bad_input_is_named(change, options, message):
    survey = record([(300, 0, 200)], samples=200)
    with pytest.raises(ds.DaskseisError, match=message):
        ds.find_scatterers((change or (lambda same: same))(survey), **options)

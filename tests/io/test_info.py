"""``daskseis info``, ``daskseis convert`` and the map."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import daskseis as ds
from daskseis.cli import main
from daskseis.io.summary import Summary
from daskseis.plot.surveys import survey_map
from tests.io.files import line, ramp, seg2, segy

SOURCE_X = 40.0 * np.arange(30)
RECEIVER_X = SOURCE_X[:, None] + 20.0 * np.arange(1, 25)


def made(**positions):
    return ds.from_arrays(
        np.zeros((30, 24, 250)), dt=0.004, **{"source_x": SOURCE_X, "receiver_x": RECEIVER_X} | positions
    )


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize("angle", [0, 0.7])
def test_fold_offsets_and_aliasing(angle):
    east, north = np.cos(angle), np.sin(angle)
    summary = Summary(
        made(
            source_x=5e5 + east * SOURCE_X,
            source_y=62e5 + north * SOURCE_X,
            receiver_x=5e5 + east * RECEIVER_X,
            receiver_y=62e5 + north * RECEIVER_X,
        )
    )
    facts = dict(summary.facts())
    assert summary.fold().max() == 24 * 20 / (2 * 40)
    assert facts["Offsets"] == "20 to 480 m" and facts["Spacing"] == "receivers 20 m, shots 40 m"
    assert "125 Hz" in facts["Aliasing"] and "under 40 m: above 25 Hz" in facts[""]
    assert not list(summary.flags())


def changed(values, where, new):
    values = values.copy()
    values[where] = new
    return values


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ({"source_x": 100 * SOURCE_X, "receiver_x": 100 * RECEIVER_X}, "after the record ends"),
        ({"source_x": SOURCE_X / 1e5, "receiver_x": RECEIVER_X / 1e5}, "degrees or kilometres"),
        ({"receiver_x": np.arange(24)}, "station numbers"),
        ({"source_x": 0}, "at one place"),
        ({"source_x": np.nan}, "no source or no receiver position"),
        ({"receiver_z": -300}, "sources have none"),
        ({"receiver_z": -30_000, "source_z": -30_000}, "elevation scalar"),
        ({"receiver_x": changed(RECEIVER_X, (3, 5), 9e5)}, "far from all others"),
        ({"receiver_x": changed(RECEIVER_X, (3, 5), RECEIVER_X[3, 4])}, "share their receiver position"),
        (
            {"receiver_x": changed(RECEIVER_X, (3, [5, 6]), RECEIVER_X[3, [6, 5]])},
            "doubles back after receiver 6 (shot 4)",
        ),
    ],
)
def test_geometry_that_cannot_be_right(positions, message):
    assert any(message in flag for flag in Summary(made(**positions)).flags())


@pytest.mark.parametrize(
    ("positions", "label"), [({}, "shot"), ({"source_z": 5}, "depth z (m)"), ({"source_y": 5}, "y (m)")]
)
def test_the_map_chooses_its_view(positions, label):
    ax = survey_map(made(**positions))
    assert ax.get_ylabel() == label and ax.yaxis_inverted() == (label != "y (m)")
    assert ax.lines[-1].get_xdata().tolist() == SOURCE_X.tolist()


def test_info(tmp_path):
    path = segy(tmp_path / "a.sgy", ramp(6, 50), dt=0, **line())
    failed = run("info", path)
    assert failed.exit_code == 1 and "--dt" in failed.output
    assert "C 1 A TEST" in run("info", path, "--text").output
    options = ("--dt", 0.001, "--units", "ft", "--header", "record=9:int32", "--map", tmp_path / "map.png")
    output = run("info", path, *options).output
    assert "50 samples at 1 ms" in output and "receivers 3.048 m" in output and "* source" in output
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in run("info", path, *options).output
    ds.save(xr.DataArray([1.0, 2], {"x": [5, 9]}, name="power"), tmp_path / "a.zarr")
    assert "2 values, 5 to 9" in run("info", tmp_path / "a.zarr").output


def test_convert(tmp_path):
    names = [tmp_path / name for name in ("=10.dat", "=2.dat")]
    for path, x in zip(names, (10, 2), strict=True):
        seg2(path, ramp(3) + x, SOURCE_LOCATION=x, RECEIVER_LOCATION=[3, 5, 7])
    expected, given = ds.open_survey(names).drop_vars("file"), names
    for name in ("a.zarr", "a.nc", "a.sgy"):
        assert run("convert", *given, "--out", tmp_path / name).exit_code == 0
        given = [tmp_path / name]
    xr.testing.assert_equal(ds.open_survey(given), expected)
    run("convert", *names, "--out", table := tmp_path / "a.csv")
    assert ",'=2.dat" in table.read_text()
    table.write_text(table.read_text().replace("10.0", "11.5"))
    assert ds.open_survey(names, geometry=table).source_x.values.tolist() == [2, 11.5]
    assert run("convert", *names, "--out", table).exit_code == 1

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import daskseis as ds
from daskseis.cli import flows, main
from tests.cluster import jobs

FLOW = """\
# Two ore bodies
[input]
files = "data/*.sgy"

[[step]]
call = "bandpass"
corners = [5, 10, 90, 120]

[[step]]
call = "beam_power"
velocity = "4000:5000:250"
x = "0:1000:10"
z = "100:600:10"
out = "sweep.zarr"

[[step]]
call = "detect"
out = "targets.csv"
"""


@pytest.fixture
def folder(tmp_path, line):
    folder = tmp_path / "survey [2]"
    (folder / "data").mkdir(parents=True)
    shutil.copy(line, folder / "data")
    return folder


def run(folder, text, *options, encoding="utf-8"):
    (folder / "flow.toml").write_text(text, encoding=encoding)
    return CliRunner().invoke(main, ["run", str(folder / "flow.toml"), *options], catch_exceptions=False)


def test_a_flow_gives_what_python_gives_and_is_recorded(folder, line):
    assert run(folder, FLOW, encoding="utf-16").exit_code == 0
    stored = ds.load(folder / "sweep.zarr")
    expected = ds.beam_power(ds.bandpass(ds.open_survey(line), (5, 10, 90, 120)), **jobs.GRID)
    xr.testing.assert_allclose(stored, expected)
    assert stored.attrs["flow"] == FLOW
    targets = pd.read_csv(folder / "targets.csv")
    np.testing.assert_allclose(targets[["x", "z"]][:2].T, list(jobs.TARGETS.values()), atol=10)

    again = run(folder, FLOW.replace("Two ore bodies", "Another comment"))
    assert (again.exit_code, "has all its blocks" in again.output) == (0, True)
    (folder / "targets.csv").write_text("my notes")
    assert "targets.csv exists" in run(folder, FLOW).output
    assert (folder / "targets.csv").read_text() == "my notes"


def test_steps_take_named_results_and_their_variables(folder, line):
    text = """
        [input]
        files = ['data\\line.sgy']
        [[step]]
        call = "select"
        time = "0:0.3"
        shot = [2, 3]
        out = "part.sgy"
        [[step]]
        call = "cmp_gathers"
        from = "input"
        bin_size = 50
        name = "gathers"
        [[step]]
        call = "semblance"
        velocity = "4000:5000:500"
        [[step]]
        call = "pick_velocity"
        name = "picked"
        out = "picked.nc"
        [[step]]
        call = "nmo"
        from = "gathers"
        velocity = { from = "picked" }
        [[step]]
        call = "stack"
        out = "stack.zarr"
        [[step]]
        call = "plot.gather"
        out = "stack.png"
    """
    result = run(folder, text)
    assert result.exit_code == 0, result.output
    survey = ds.open_survey(line)
    np.testing.assert_array_equal(ds.open_survey(str(folder / "part.sgy")), survey[1:3, :, :151])
    gathers = ds.cmp_gathers(survey, bin_size=50)
    picked = ds.pick_velocity(ds.semblance(gathers, velocity=[4000, 4500, 5000]))
    xr.testing.assert_allclose(ds.load(folder / "stack.zarr"), ds.stack(ds.nmo(gathers, picked)))
    names = {"data", "flow.toml", "part.sgy", "picked.nc", "stack.zarr", "stack.png"}
    assert {path.name for path in folder.iterdir()} == names


def test_a_flow_that_failed_late_resumes_past_its_finished_outputs(folder, monkeypatch):
    text = FLOW.replace("120]", '120]\nout = "clean.sgy"')

    def fail(*_):
        raise OSError("the disk went away")

    with monkeypatch.context() as patch:
        patch.setattr(flows, "write_side_file", fail)
        assert run(folder, text).exit_code == 1
    again = run(folder, text)
    assert (again.exit_code, again.output.count("has all its blocks")) == (0, 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"detect"', '"detcet"', "line 17: daskseis has no function 'detcet'. Did you mean 'detect'?"),
        ('"detect"', "\"__import__('os').getcwd()\"", "line 17: daskseis has no function"),
        ('"detect"', '"cluster"', "line 17: cluster cannot be a step"),
        ('"detect"', '"save"', "line 17: save cannot be a step"),
        ('"detect"', '"detect"\nthreshold = "1 + 1"', "line 18: threshold must be numeric"),
        ('"detect"', '"detect"\nfrom = "scan"', "line 18: no earlier step has the name 'scan'"),
        (
            'out = "targets.csv"',
            '[[step]]\ncall = "agc"\nwindow = 1',
            "agc cannot take the table from detect",
        ),
        (
            '"detect"',
            '"detect"\nthreshold = "3"',
            "line 18: threshold must be a number: write 3 without quotes",
        ),
        ('"detect"', '"detect"\nthreshold = true', "line 18: threshold takes a value, not true or false"),
        ("corners", "corner", "line 7: [step] has an unknown key 'corner'. Did you mean 'corners'?"),
        ('z = "100:600:10"', "", "line 9: [step] needs z"),
        ("4000:5000:250", "5000:4000:250", "line 11: velocity: in '5000:4000:250', STEP must be above zero"),
        ("4000:5000:250", "-500:500:250", "line 11: velocity must be above zero"),
        ("targets.csv", "targets.zarr", "line 18: the output of detect must end in .csv"),
        ("sweep.zarr", "sweep.sgy", "line 14: "),
        ("120]", '120]\nout = "sweep.zarr"', "two steps write sweep.zarr"),
        (
            '"beam_power"',
            '"beam_power"\nfrom = "input"',
            "the result of bandpass is neither written nor used",
        ),
        ("data/*.sgy", "nowhere/*.sgy", "nowhere"),
    ],
)
def test_faults_are_found_before_anything_is_written(folder, old, new, message):
    result = run(folder, FLOW.replace(old, new))
    assert result.exit_code == 1
    assert message in result.output
    assert {path.name for path in folder.iterdir()} == {"data", "flow.toml"}


def test_a_dry_run_writes_nothing(folder):
    result = run(folder, FLOW, "--dry-run")
    assert result.exit_code == 0
    for words in ("output             101.83 kiB", "tasks", "memory per worker", "estimated time"):
        assert words in result.output
    assert {path.name for path in folder.iterdir()} == {"data", "flow.toml"}


def test_status_shows_the_map_and_the_targets(folder):
    run(folder, FLOW)
    shown = CliRunner().invoke(main, ["status", str(folder / "sweep.zarr")]).output
    assert "sweep.zarr: finished" in shown
    assert shown.count("@") > 0
    figures = json.loads(CliRunner().invoke(main, ["status", str(folder / "sweep.zarr"), "--json"]).output)
    scan = ds.load(folder / "sweep.zarr").compute()
    top = scan.isel(scan.argmax(...))
    assert figures["targets"][0] == {"power": top.item(), **{key: top[key].item() for key in scan.dims}}

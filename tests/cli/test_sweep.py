import subprocess
import sys

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import daskseis as ds
from daskseis.cli import main
from daskseis.cli.values import Range
from tests.beamforming.cases import record

SWEEP = "sweep line.sgy --velocity 4300:4700:100 --out out.zarr"


def run(line):
    return CliRunner().invoke(main, line.split() if isinstance(line, str) else line, catch_exceptions=False)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ds.write_segy(record([(320, 0, 250)], source_x=[100, 500]), "line.sgy")
    return tmp_path


def test_ranges_include_their_end():
    assert Range().convert("0.1:0.3:0.1", None, None) == [0.1, 0.2, 0.3]
    assert Range().convert("-10:11:10", None, None) == [-10, 0, 10]
    assert Range().convert("6e7:1.5e8:4.5e7", None, None) == [6e7, 1.05e8, 1.5e8]
    for bad in ("1:2", "2:1:1", "1:2:0", "a", "nan", "0:1e9:1e-9"):
        with pytest.raises(click.BadParameter):
            Range().convert(bad, None, None)


@pytest.mark.parametrize("options", ["", "--best", "--refine --x 0:600:10 --z 0:500:10 --band 5,10,120,160"])
def test_sweep_finds_the_body(folder, options):
    result = run(f"{SWEEP} {options}")
    assert result.exit_code == 0, result.output
    assert "1 target," in result.output
    assert pd.read_csv("out.csv")[["x", "z", "velocity"]].to_numpy().tolist() == [[320, 250, 4500]]
    assert (folder / "out.png").read_bytes().startswith(b"\x89PNG")
    stored = ds.load("out.zarr")
    assert float((stored.power if options == "--best" else stored).max()) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("name", ["out.csv", "out.png", "out.zarr"])
def test_existing_outputs_are_kept(folder, name):
    (folder / name).write_text("mine")
    result = run(SWEEP)
    assert result.exit_code == 1
    assert name in result.output
    assert (folder / name).read_text() == "mine"
    assert sorted(path.name for path in folder.iterdir()) == ["line.sgy", name]


def cut(path):
    path.write_bytes(path.read_bytes()[:-700])


def poison(path):
    path.write_bytes(path.read_bytes()[:-400] + b"\x7f\xc0\0\0" + bytes(396))


def unplace(path):
    ds.write_segy(record([(320, 0, 250)]).drop_vars(["source_x", "receiver_x"]), path, overwrite=True)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda path: path.unlink(), "", "line.sgy"),
        (cut, "", "trace 96"),
        (poison, "", "NaN"),
        (poison, "--x 0:600:20 --z 0:400:20", "NaN"),
        (unplace, "", "geometry"),
        (None, "--velocity 0:100:50", "above zero"),
        (None, "--z 5000:6000:10", "too short to reach"),
        (None, "--x 0:600:0.002 --z 0:500:0.002 --y 0:100:1", "disk"),
    ],
)
def test_bad_input_gets_one_message(folder, spoil, options, message):
    if spoil:
        spoil(folder / "line.sgy")
    result = run(f"{SWEEP} {options}")
    assert result.exit_code == 1
    errors = [line for line in result.output.splitlines() if line.startswith("Error: ")]
    assert len(errors) == 1
    assert message in errors[0]
    assert not (folder / "out.csv").exists()


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from daskseis.cli import main; main(['--help'], standalone_mode=False);"
        "print('heavy:', sorted({'numpy', 'xarray', 'dask', 'numba', 'matplotlib'} & set(sys.modules)))"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "sweep" in output
    assert "heavy: []" in output


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("poland-shot/ffid_231_derived.sgy", "--velocity 2500:3500:500 --z -100:2000:20"),
        ("formats/segyio/viking_small.segy", "--velocity 1500:2100:300 --z 0:2000:20"),
    ],
)
@pytest.mark.slow
def test_field_records(data, name, options):
    result = run(["sweep", str(data / name), *options.split(), "--out", "out.zarr"])
    assert result.exit_code == 0, result.output
    scan = ds.load("out.zarr")
    expected = ds.beam_power(ds.open_survey(data / name), velocity=scan.velocity, x=scan.x, z=scan.z)
    assert float(expected.max()) > 0
    np.testing.assert_allclose(scan, expected, atol=1e-4 * float(expected.max()))

"""A land line with hills, weathering, ground roll and a ringing wavelet, from SEG-Y to depth by commands."""

import numpy as np
import pytest
from click.testing import CliRunner

import daskseis as ds
from daskseis.cli import main
from tests.imaging.cases import peak_depth
from tests.imaging.land_line import GROUND, REFLECTORS, land_line

CLEAN = "line.sgy --gain 1 --fan 900 --decon 0.08 --band 14,22,80,110 --mute 1900,0.08"
GRID = "--z=-340:750:5 --x 600:1800:50"

pytestmark = pytest.mark.slow


def run(words):
    result = CliRunner().invoke(main, words.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output


def worst_errors(image):
    found = [abs(peak_depth(image, -level, within=60) + level).max().item() for level in REFLECTORS]
    print("worst errors of depth:", found, "m")
    return np.array(found) / (GROUND - REFLECTORS)


def test_reflectors_come_out_within_two_percent(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ds.write_segy(land_line(), "line.sgy")
    run("refraction line.sgy --datum 335 --no-tomography --no-shot-pictures --out near.zarr")
    scan = "--bin-size 10 --velocity 1500:3200:50"
    run(f"stack {CLEAN} --statics near.statics.nc --max-static 0.006 {scan} --out s.nc")
    # Refraction statics left next to nothing, and residual statics must not make more of it.
    assert ds.load("s.statics.nc").receiver_static.std() < 4e-4
    run(f"migrate {CLEAN} --statics s.statics.nc --velocity s.velocity.nc {GRID} --out depth.sgy")
    assert worst_errors(ds.open_survey("depth.sgy").compute()).max() < 0.02
    run(f"tomography {CLEAN} --statics s.statics.nc --v0 2000 --bin-size 20 {GRID} --out model.nc")
    assert worst_errors(ds.load("model.nc").image.compute()).max() < 0.02

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import daskseis as ds
from daskseis.cli import main
from daskseis.errors import DaskseisError
from tests.refraction.records import damped_sine, flat, intercepts

TAU = intercepts([500, 1500], [4])[1]


@pytest.fixture(scope="module")
def line():
    return flat(source_x=[0, 24, 50], noise=0.03, roll=5)


@pytest.fixture(scope="module")
def branches(line):
    return ds.refractors(line)


@pytest.fixture(scope="module")
def breaks(line, branches):
    return ds.first_breaks(line, branches)


def truth(offset):
    return np.minimum(abs(offset) / 500, TAU + abs(offset) / 1500)


def test_first_breaks(line, branches):
    breaks = ds.first_breaks(line.where(line.receiver != 20), branches)
    assert_allclose(breaks.predicted, truth(breaks.offset), atol=0.0006)
    assert breaks.picked.sel(receiver=20).isnull().all()
    assert breaks.picked.count() > 60
    assert abs(breaks.picked - truth(breaks.offset)).max() < 0.0015


def test_picks_show_statics():
    statics = np.random.default_rng(0).uniform(-0.001, 0.001, 24)
    breaks = ds.first_breaks(flat(source_x=-20, delay=statics, noise=0.02))
    assert (breaks.picked - truth(breaks.offset) - statics).std() < 0.0002


def test_no_prediction_short_of_a_lone_head_wave(line):
    breaks = ds.first_breaks(line, ds.refractors(line, offsets=[None, (20, 40)])).sel(shot=1)
    assert (breaks.predicted.notnull() == (breaks.offset >= 20)).all()


def test_beam_gains_the_root_of_the_trace_count():
    shot = flat(source_x=-40, receiver_x=range(0, 72, 2), noise=0.2, t0=-0.1, samples=1200)
    beam = ds.refraction_beams(shot).sel(shot=1, side=1, layer=1).sel(time=slice(None, 0.05))
    assert_allclose((beam - damped_sine(100 * (beam.time - TAU))).std(), 0.2 / 6, rtol=0.15)


def test_onset_scan_finds_the_first_arrival_and_power_the_strongest():
    grid = {"velocity": [225, 500, 1000, 1500, 2000], "intercept": np.arange(0, 0.03, 0.001)}
    shot = flat(roll=10, noise=0.05, samples=1000)
    for measure, velocity in (("onset", 1500), ("power", 225)):
        scan = ds.refraction_scan(shot, **grid, offsets=(14, 50), measure=measure).sel(shot=1)
        assert scan.sel(side=1).max("intercept").idxmax() == velocity
        assert scan.sel(side=-1).isnull().all()


def read_sgt(path):
    lines = path.read_text().splitlines()
    count = int(lines[0].split()[0])
    assert int(lines[count + 2].split()[0]) == len(lines) - count - 4
    return np.loadtxt(lines[2 : count + 2]), np.loadtxt(lines[count + 4 :])


def test_exports(breaks, tmp_path):
    raised = breaks.assign_coords(source_z=breaks.source_z - 7, receiver_z=breaks.receiver_z - 7)
    ds.write_first_breaks(raised, tmp_path / "a.sgt")
    stations, rows = read_sgt(tmp_path / "a.sgt")
    assert_allclose(stations, np.c_[0:52:2, np.full(26, 7)])
    source, receiver = stations[rows[:, :2].T.astype(int) - 1, 0]
    assert len(rows) == 71
    assert_allclose(rows[:, 2], truth(receiver - source), atol=0.0006)
    assert (rows[:, 3] > 0).all()

    ds.write_first_breaks(breaks.sel(shot=2), tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert_allclose(table.predicted, truth(table.receiver_x - 24), atol=0.0006)
    for name, message in (("a.sgt", "exists"), ("a.csv", "exists"), ("a.txt", "must end in")):
        with pytest.raises(DaskseisError, match=message):
            ds.write_first_breaks(breaks, tmp_path / name)


def test_plots_draw_the_results(line, branches, breaks):
    drawn = ds.plot.refractors(line.sel(shot=1), branches).lines[1]
    assert_allclose(drawn.get_ydata(), truth(drawn.get_xdata()), atol=0.0006)
    scan = ds.refraction_scan(line[0], velocity=[1000, 1500, 2000], intercept=np.arange(0, 0.03, 0.001))
    assert "1500 m/s" in ds.plot.refraction_scan(scan).get_title()
    assert len(ds.plot.refraction_beams(ds.refraction_beams(line[1], branches)).lines) == 4
    assert len(ds.plot.first_breaks(breaks).collections[0].get_segments()) == 3
    assert_allclose(ds.plot.refractor_section(ds.refractor_section(breaks)).lines[1].get_ydata(), 4, atol=0.3)
    for layers in (ds.layer_thickness(branches), ds.dipping_refractors(branches)):
        assert_allclose(list(ds.plot.refractor_depths(layers).containers[1][0].get_ydata()), 4, atol=0.3)
    with pytest.raises(DaskseisError, match="one shot"):
        ds.plot.refractors(line, branches)


def run(folder, survey, *options):
    ds.write_segy(survey, folder / "in.sgy", overwrite=True)
    return CliRunner().invoke(main, ["refraction", f"{folder}/in.sgy", "--out", f"{folder}/r.zarr", *options])


def test_command(line, tmp_path):
    result = run(tmp_path, line, "--layers", "2")
    assert result.exit_code == 0, result.output
    assert_allclose(ds.load(tmp_path / "r.zarr").velocity.sel(shot=1, side=1), [500, 1500], rtol=0.03)
    for name in ("r.csv", "r.section.csv"):
        assert_allclose(pd.read_csv(tmp_path / name).query("layer == 1").depth, 4, atol=0.3)
    ends = ".breaks.csv", ".sgt", ".png", ".shots.pdf", ".tomography.nc", ".tomography.png"
    assert all((tmp_path / f"r{suffix}").stat().st_size for suffix in ends)
    assert_allclose(ds.load(tmp_path / "r.statics.nc").static, -8 * (1 / 500 - 1 / 1500), atol=0.0006)
    assert (
        "would be written over" in run(tmp_path, line, "--picks", f"{tmp_path}/r.sgt", "--overwrite").output
    )
    assert "--overwrite" in run(tmp_path, line, "--layers", "3").output


@pytest.mark.slow
def test_command_says_what_is_missing(tmp_path):
    assert "--top-velocity" in run(tmp_path, flat(source_x=-30), "--no-tomography").output
    result = run(tmp_path, flat(noise=1e4), "--overwrite")
    assert result.exit_code == 1
    assert "no first arrival" in result.output
    assert not (tmp_path / "r.sgt").exists()

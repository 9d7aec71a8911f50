import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import daskseis as ds
from daskseis.cli import main
from daskseis.errors import DaskseisError
from tests.tomography.lines import gradient_reflector, line, rms_error

MEDIUM = (1800, 0.1, 0.8)


@pytest.fixture(scope="module")
def records():
    events = [gradient_reflector(depth, 0, MEDIUM) for depth in (200, 350, 500)]
    return line(*events, shots=np.arange(0, 1000, 40.0), offsets=np.arange(40, 600, 40.0), samples=170)


def run(folder, survey, *options, out="model.zarr"):
    if not (folder / "line.sgy").exists():
        ds.write_segy(survey, folder / "line.sgy")
    arguments = [str(folder / "line.sgy"), "--v0", "2000", "--out", str(folder / out), *options]
    return CliRunner().invoke(main, ["tomography", *arguments], catch_exceptions=False)


@pytest.mark.slow
def test_records_become_a_model_and_an_image(records, tmp_path):
    assert run(tmp_path, records, "--dry-run").exit_code == 0
    assert [path.name for path in tmp_path.iterdir()] == ["line.sgy"]
    assert ": converged" in run(tmp_path, records).stdout
    result, crs = ds.load(tmp_path / "model.zarr"), ds.load(tmp_path / "model.crs.zarr")
    true = 1800 + 0.1 * result.x + 0.8 * result.z
    assert rms_error(result.velocity, true, x=slice(300, 1000), z=slice(50, 500)) < 0.01
    assert result.image.sel(x=600, z=slice(420, 580)).idxmax("z") == pytest.approx(500, abs=6)
    assert len(pd.read_csv(tmp_path / "model.csv")) == result.sizes["pick"]
    assert (tmp_path / "model.png").stat().st_size > 20_000
    assert len(ds.plot.crs_attributes(crs).axes) == 12

    before = (tmp_path / "model.csv").read_bytes()
    assert run(tmp_path, records).exit_code == 0
    assert "--overwrite" in run(tmp_path, records, "--min-coherence", "0.99").stderr
    assert (tmp_path / "model.csv").read_bytes() == before

    assert run(tmp_path, records, "--x", "503:703:50", "--z", "300:600:7", out="part.nc").exit_code == 0
    part = ds.load(tmp_path / "part.nc")
    assert part.image.shape == (5, 43)
    np.testing.assert_allclose(part.velocity, result.velocity.interp(x=part.x, z=part.z), rtol=1e-3)


def test_unsuitable_input_is_refused_before_any_work(records, tmp_path):
    assert ".zarr or .nc" in run(tmp_path, records[:, :1], out="model.sgy").stderr
    assert "stacked section" in run(tmp_path, records[:, :1]).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["line.sgy"]


@pytest.mark.slow
def test_the_plots_show_what_they_are_given(records):
    crs = ds.crs_stack(ds.cmp_gathers(records, bin_size=20), v0=2000)
    picks = ds.pick_events(crs)
    model = ds.stereotomography(picks, x=range(0, 1600, 50), z=range(0, 700, 50), v0=2000)
    strokes = ds.plot.event_picks(crs, picks).collections[-1]
    np.testing.assert_allclose(np.mean(strokes.get_segments(), axis=1), picks[["cmp", "t0"]])
    assert np.ma.median(strokes.get_array()) == pytest.approx(2000, rel=0.02)
    ax = ds.plot.model_rays(model, rays=7)
    assert len(ax.collections[-1].get_segments()) == 14
    assert ax.yaxis_inverted()
    np.testing.assert_array_equal(ds.plot.tomography_misfit(model).lines[0].get_ydata(), model.misfit)
    with pytest.raises(DaskseisError, match="whole Dataset"):
        ds.plot.model_rays(model.velocity)


def test_flatness_falls_as_events_curve(no_compute):
    offset, z = np.arange(50, 800, 100.0), np.arange(0, 1000, 5.0)
    grid = xr.DataArray(np.zeros((8, 4, 200)), coords={"offset": offset, "x": [0, 5, 15, 40], "z": z})
    # Each gather's x is how far its event sinks at the longest offset.
    gathers = np.exp(-(((grid + grid.z - 700 - grid.x * (grid.offset / 750) ** 2) / 10) ** 2)) + 1e-12
    with no_compute():
        flatness = ds.gather_flatness(gathers.transpose().chunk(offset=3, x=2, z=50))
    assert flatness.compute()[0] == pytest.approx(1)
    assert (np.diff(flatness) < -0.02).all()
    assert ds.plot.flat_gathers(gathers).get_title() == f"flatness {float(flatness.mean()):.2f}"
    with pytest.raises(DaskseisError, match="offset="):
        ds.gather_flatness(gathers.sum("offset"))

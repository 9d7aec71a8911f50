import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from daskseis.cli import main
from daskseis.cluster import status, store
from daskseis.cluster.progress import duration, look
from tests.cluster import jobs


def bumps():
    """Two bodies on a grid finer than the preview. The first has a shoulder, which is not a third."""
    axes = {"velocity": [3000, 4000, 5000], "x": 5e5 + np.arange(401), "y": [0, 10], "z": np.arange(333.0)}
    grid = xr.Dataset(coords=axes)

    def bump(height, velocity, x, y, z):
        near = np.exp(-((grid.x - 5e5 - x) ** 2 + (grid.z - z) ** 2) / 100)
        return height * near * (0.5 + 0.5 * ((grid.velocity == velocity) & (grid.y == y)))

    total = bump(4, 4000, 101, 10, 77) + bump(3, 4000, 122, 10, 77) + bump(2, 5000, 301, 0, 250)
    return total.transpose(*axes).rename("power").astype(np.float32)


def test_the_preview_is_the_highest_value_in_each_cell(tmp_path):
    scan = bumps()
    store(scan.chunk({"velocity": 2, "x": 200, "z": 170}), tmp_path / "a.zarr")
    now, preview = look(tmp_path / "a.zarr")
    expected = scan.max(("velocity", "y")).coarsen(x=3, z=3, boundary="pad").max()
    np.testing.assert_array_equal(preview.arrays["strongest"], expected)
    places = [(each["x"] - 5e5, each["y"], each["z"], each["velocity"]) for each in now.targets]
    assert places == [(101, 10, 77, 4000), (301, 0, 250, 5000)]


def test_a_best_velocity_map_gives_its_own_velocities(tmp_path):
    scan = bumps().sel(y=0)
    best = xr.Dataset({"power": scan.max("velocity"), "velocity": scan.idxmax("velocity").variable})
    store(best.chunk({"x": 150}), tmp_path / "a.zarr")
    assert {"x": 500301, "z": 250, "velocity": 5000, "power": 2} in status(tmp_path / "a.zarr").targets


def test_a_stopped_job_shows_what_it_has_and_makes_up_a_lost_preview(tmp_path, log, one_thread):
    path = tmp_path / "[bold]a.zarr"
    scan = jobs.logged(bumps().chunk({"x": 50}), log, dim="x").assign_attrs(history="\x1b[2Jmute()")
    log.flag("fail", "#9")
    with pytest.raises(RuntimeError):
        store(scan, path)
    shown = CliRunner().invoke(main, ["status", str(path)]).output
    for words in ("[bold]a.zarr: stopped", " of 9 blocks", "resume", "////", "so far", "?[2Jmute()"):
        assert words in shown
    next(path.rglob("preview.npz")).unlink()
    log.flag("fail", "#9", on=False)
    store(scan, path)
    assert not np.isnan(look(path)[1].arrays["strongest"]).any()


def test_status_of_something_else(tmp_path):
    assert "does not exist" in CliRunner().invoke(main, ["status", str(tmp_path / "a.zarr")]).output
    assert "not an output of daskseis" in CliRunner().invoke(main, ["status", str(tmp_path)]).output


def test_durations():
    assert list(map(duration, (0.26, 59.6, 185, 26400))) == ["0.3 s", "1 min 0 s", "3 min 5 s", "7 h 20 min"]

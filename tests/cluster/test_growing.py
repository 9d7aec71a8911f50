"""Sweeps that take more shots and velocities later, and that follow a folder."""

import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import daskseis as ds
from daskseis import DaskseisError
from daskseis.beamforming.steering import Steering
from daskseis.cli import main
from daskseis.cli.growth import tracks
from daskseis.cli.inputs import SurveyFiles
from daskseis.cli.watching import Arrivals
from daskseis.cluster import execution, status, store
from tests.browser import page  # noqa: F401
from tests.cluster import jobs, processes

GRID = {"velocity": [4300, 4400, 4500, 4600], "x": np.arange(200, 401, 10), "z": np.arange(150, 351, 10)}


@pytest.fixture(scope="module")
def survey():
    return jobs.survey().compute().chunk(shot=1)


@pytest.fixture
def summed(monkeypatch):
    """For each call of the kernel, its shots times its velocities."""
    calls, together = [], Steering.together

    def counted(self, block, sources, receivers, medium, *grid):
        calls.append(block[..., 0, 0].size * len(medium))
        return together(self, block, sources, receivers, medium, *grid)

    monkeypatch.setattr(Steering, "together", counted)
    return calls


def assert_same(found, expected):
    power = expected["power"] if isinstance(expected, xr.Dataset) else expected
    xr.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * float(power.max()))
    assert found.attrs == expected.attrs


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shots": "incoherent"},
        pytest.param({"measure": "semblance", "aperture": 300}, marks=pytest.mark.slow),
    ],
)
def test_more_shots_give_the_fresh_sweep_and_only_they_are_summed(tmp_path, survey, summed, options):
    store(ds.beam_power(survey[[1, 2, 3, 5, 6]], **GRID, **options), tmp_path / "a.zarr", grow=True)
    summed.clear()
    scan = ds.beam_power(survey, **GRID, **options)
    grown = store(scan, tmp_path / "a.zarr", grow=True).compute()
    assert sum(summed) == 3 * 4
    assert_same(grown, scan.compute())


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"max_error": 0.02}, {"gradient": 0.3}, {"cover": (20, 2000)}])
def test_the_fast_sum_and_other_ground_grow_too(tmp_path, survey, options, capsys):
    store(ds.beam_power(survey[:5], **GRID, **options), tmp_path / "a.zarr", grow=True)
    scan = ds.beam_power(survey, **GRID, **options)
    grown = store(scan, tmp_path / "a.zarr", grow=True)
    # The power is the square of an amplitude that each of two runs may miss by `max_error`.
    np.testing.assert_allclose(
        grown, scan, atol=(1e-5 + 4 * options.get("max_error", 0)) * float(grown.max())
    )
    assert "3 new shots of 8" in capsys.readouterr().err


def test_more_velocities_and_shots_at_once_with_the_best_velocity(tmp_path, survey, summed):
    def best(shots, velocities):
        return ds.best_velocity(
            ds.beam_power(survey[:shots], **GRID | {"velocity": 4000 + 25 * np.arange(velocities)})
        )

    store(best(6, 20), tmp_path / "a.zarr", grow=True)
    summed.clear()
    grown = store(best(8, 25), tmp_path / "a.zarr", grow=True).compute()
    assert sum(summed) == 2 * 16 + 8 * 9  # The first batch of velocities stands; the second is summed anew.
    assert_same(grown, best(8, 25).compute())


def test_velocities_put_first_in_a_long_list_are_summed_alone(tmp_path, survey, summed):
    def scan(first):
        return ds.beam_power(survey[:2], **GRID | {"velocity": np.arange(first, 5000, 20)})

    store(scan(4000), tmp_path / "a.zarr", grow=True)
    summed.clear()
    grown = store(scan(3900), tmp_path / "a.zarr", grow=True)
    assert sum(summed) == 2 * 5
    # The batches differ from a fresh sweep's, and so does the error of interpolating noise near Nyquist.
    np.testing.assert_allclose(grown, scan(3900), atol=0.02 * float(grown.max()))


@pytest.mark.parametrize("flipped", [True, False])
def test_old_shots_that_would_now_add_something_else_are_summed_again(tmp_path, survey, flipped):
    def change(shots):
        return shots.where(shots.shot != shots.shot[-4], -shots) if flipped else shots / shots.std()

    store(ds.beam_power(change(survey[:6]), **GRID), tmp_path / "a.zarr", grow=True)
    scan = ds.beam_power(change(survey), **GRID)
    with pytest.warns(ds.DaskseisWarning, match="summed again"):
        assert_same(store(scan, tmp_path / "a.zarr", grow=True).compute(), scan.compute())


def test_what_cannot_grow_is_refused(tmp_path, survey):
    scan = ds.beam_power(survey[:2], **GRID)
    store(scan, tmp_path / "plain.zarr")
    store(scan, tmp_path / "a.zarr", grow=True)
    for result, name, message in [
        (scan, "plain.zarr", "not made to grow"),
        (scan, "a.nc", "only a Zarr store"),
        (survey, "b.zarr", "only a sweep"),
        (ds.beam_power(survey, **GRID | {"x": GRID["x"] + 1}), "a.zarr", "another x"),
        (ds.beam_power(survey, **GRID, measure="semblance"), "a.zarr", "another measure"),
        (ds.beam_power(survey[2:], **GRID), "a.zarr", "that this sweep lacks"),
    ]:
        with pytest.raises(DaskseisError, match=message):
            store(result, tmp_path / name, grow=True)
    assert_same(ds.load(tmp_path / "a.zarr").compute(), scan.compute())


class Killed(BaseException):
    pass


@pytest.mark.slow
def test_a_kill_at_every_change_to_the_disk_while_growing(tmp_path, survey, one_thread, monkeypatch):
    small, large = (ds.beam_power(survey[:count], **GRID) for count in (2, 3))
    store(small, tmp_path / "first.zarr", grow=True)
    budget, expected = [np.inf], large.compute()

    def counted(move):
        def call(*arguments, **options):
            budget[0] -= 1
            if budget[0] < 0:
                raise Killed
            return move(*arguments, **options)

        return call

    for move in ("rename", "replace"):
        monkeypatch.setattr(os, move, counted(getattr(os, move)))
    for moves in range(100):
        path = shutil.copytree(tmp_path / "first.zarr", tmp_path / f"{moves}.zarr")
        budget[0] = moves
        try:
            store(large, path, grow=True, progress=False)
            break
        except Killed:
            pass
        finally:
            budget[0] = np.inf
        assert_same(store(large, path, grow=True, progress=False).compute(), expected)
    assert 15 < moves < 99


@pytest.fixture
def crew(tmp_path, survey, monkeypatch):
    """Writes shots into the folder `line`, on a crooked line across the map."""
    monkeypatch.chdir(tmp_path)
    os.mkdir("line")
    placed = survey.assign_coords(
        {f"{end}_x": 5e5 + 0.6 * survey[f"{end}_x"] for end in ("source", "receiver")}
        | {
            f"{end}_y": 6e6 + 0.8 * survey[f"{end}_x"] + np.sin(survey[f"{end}_x"] + survey.shot)
            for end in ("source", "receiver")
        }
    )
    return lambda *shots: [ds.write_segy(placed[[shot]], f"line/{shot}.sgy") for shot in shots]


def sweep(*words):
    given = [
        "sweep",
        "line",
        "--velocity",
        "4300:4700:100",
        "--band",
        "5,10,90,120",
        "--out",
        "a.zarr",
        *words,
    ]
    return CliRunner().invoke(main, given, catch_exceptions=False)


@pytest.mark.slow
def test_the_command_keeps_its_frame_and_grid_and_the_work_of_a_stopped_run(crew, summed, monkeypatch):
    def stop(*_):
        raise Killed

    crew(0, 1, 2)
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(execution, "store_block", stop)
        sweep("--grow")
    crew(3, 4)
    assert "Resuming" in sweep("--grow").output
    first = ds.load("a.zarr").compute()
    crew(5, 6, 7)
    assert "3 new shots of 8" in sweep().output
    xr.testing.assert_equal(ds.load("a.zarr").coords.to_dataset(), first.coords.to_dataset())
    found = pd.read_csv("a.csv").iloc[0]
    assert np.hypot(found.easting - 500180, found.northing - 6000240) < 15
    summed.clear()
    assert "already" in sweep("--threshold", "5").output
    assert "other options (--band" in sweep("--agc", "0.1").output
    assert not summed


def test_a_file_is_taken_once_it_is_at_rest_and_whole(crew, tmp_path):
    crew(0, 1)
    arrivals, whole = Arrivals(SurveyFiles(("line",))), (tmp_path / "line/1.sgy").read_bytes()
    (tmp_path / "line/1.sgy").write_bytes(whole[:-100])
    assert not arrivals.look(0)
    assert [os.path.basename(name) for name in arrivals.look(10)] == ["0.sgy"]
    assert "Not taken yet: 1.sgy" in arrivals.note
    (tmp_path / "line/1.sgy").write_bytes(whole)
    assert [len(arrivals.look(now)) for now in (20, 21, 22)] == [1, 1, 2]


def test_targets_are_followed_back_through_the_steps():
    def at(x, significance):
        return {"x": x, "z": 100, "significance": significance}

    steps = [
        {"shots": 1, "targets": [at(470, 3)]},
        {"shots": 2, "targets": [at(90, 9), at(485, 5)]},
        {"shots": 3, "targets": [at(500, 8), at(100, 7)]},
    ]
    found = tracks(pd.DataFrame(steps[-1]["targets"]), steps, {"x": 10, "z": 10})
    assert found == [[[1, 3], [2, 5], [3, 8]], [[2, 9], [3, 7]]]


@pytest.mark.slow
def test_a_watch_shows_each_new_file_on_its_page(crew, tmp_path, page):  # noqa: F811
    command = [
        *processes.DASKSEIS,
        "sweep",
        "line",
        *jobs.SWEEP,
        "--out",
        "a.zarr",
        "--watch",
        "--dashboard",
        0,
    ]
    with open("log", "w") as log, processes.started(command, stdout=log, stderr=subprocess.STDOUT) as watch:
        page.goto(
            jobs.until(lambda: re.search(r"http://127.0.0.1:\d+/daskseis", (tmp_path / "log").read_text()))[0]
        )
        page.locator(".note", has_text="0 so far").wait_for()
        crew(0, 2, 4, 6)
        page.locator(".shots", has_text="4").wait_for()
        ds.write_segy(jobs.survey(1).isel(time=slice(0, None, 2)), "line/other.sgy")
        crew(1, 3)
        page.locator(".shots", has_text="6").wait_for()
        page.locator(".note", has_text="Not taken yet: other.sgy").wait_for()
        assert page.locator(".growth").is_visible()
        assert page.locator(".peaks tbody tr").first.locator("td").all_text_contents()[1:4] == [
            "300",
            "250",
            "4500",
        ]
        jobs.until(lambda: "other.sgy is left out" in (tmp_path / "log").read_text())
        jobs.until(lambda: status("a.zarr").state == "watching")
        if shot := os.environ.get("SHOT"):
            page.screenshot(path=shot, full_page=True)
        watch.terminate()
        assert watch.wait() == 0
    assert (status("a.zarr").state, page.errors) == ("finished", [])
    assert "other.sgy is left out" in (tmp_path / "log").read_text()

import errno
import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from daskseis import DaskseisError, masks
from daskseis.cluster import status, store
from daskseis.io.store.locations import Location
from tests.cluster import jobs


def stop_at(log, block, result, path, **options):
    log.flag("fail", block)
    with pytest.raises(RuntimeError, match="told to fail"):
        store(result, path, **options)
    log.flag("fail", block, on=False)


@pytest.mark.parametrize("name", ["a.zarr", "deep/er/a.nc"])
def test_a_dataset_comes_back_as_it_was(tmp_path, name):
    rng = np.random.default_rng(0)
    plain = xr.Dataset(
        {
            "uneven": (("x", "z"), rng.normal(size=(11, 7)).astype(np.float32), {"units": "m"}),
            "turned": (("z", "x"), rng.integers(0, 9, (7, 11))),
            "nothing": ("x", np.full(11, np.nan)),
            "zeros": ("x", np.zeros(11, np.int16)),
            "flag": ("z", np.arange(7) > 3),
            "words": ("z", list("abcdefg")),
            "number": ((), 2.5),
        },
        {"x": np.arange(11) * 0.5, "easting": ("x", 5e5 + np.arange(11))},
        {"note": None, "history": "made up"},
    )
    lazy = plain.chunk({"x": (2, 5, 4), "z": 3}).assign(number=((), da.from_array(np.array(2.5))))
    xr.testing.assert_identical(store(lazy, tmp_path / name).compute(), plain)
    assert [path.name for path in (tmp_path / name).parent.iterdir()] == [Path(name).name]


def test_results_in_memory_or_persisted_are_stored_too(tmp_path):
    for name, result in {"a.zarr": jobs.ramp().compute(), "b.zarr": jobs.ramp().persist()}.items():
        xr.testing.assert_identical(store(result, tmp_path / name).compute(), jobs.ramp().compute())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("consolidated", [True, False])
def test_plain_xarray_opens_a_finished_store(tmp_path, consolidated):
    store(jobs.ramp(), tmp_path / "a.zarr")
    opened = xr.open_zarr(tmp_path / "a.zarr", consolidated=consolidated)
    np.testing.assert_array_equal(opened["ramp"], np.arange(24))


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_a_second_run_computes_only_what_is_missing(tmp_path, log, one_thread, name):
    result, path = jobs.logged(jobs.ramp(), log), tmp_path / name
    stop_at(log, "4", result, path)
    stopped = status(path)
    assert (stopped.state, stopped.blocks) == ("stopped", 6)
    assert 0 < stopped.blocks_done < 6
    log.clear()
    np.testing.assert_array_equal(store(result, path), np.arange(24))
    assert log.calls().total() == 6 - stopped.blocks_done
    assert status(path).state == "finished"


def test_a_finished_job_is_not_computed_again_unless_asked(tmp_path, log):
    result = jobs.logged(jobs.ramp(), log)
    store(result, tmp_path / "a.zarr")
    store(result, tmp_path / "a.zarr")
    assert log.calls().total() == 6
    store(result, tmp_path / "a.zarr", overwrite=True)
    assert log.calls().total() == 12


@pytest.mark.filterwarnings("ignore:Object at")
def test_an_unfinished_store_shows_no_values_to_any_reader(tmp_path, log, one_thread):
    stop_at(log, "4", jobs.logged(jobs.ramp(), log), tmp_path / "a.zarr")
    with pytest.raises(DaskseisError, match="unfinished"):
        ds.load(tmp_path / "a.zarr")
    assert not xr.open_zarr(tmp_path / "a.zarr", consolidated=False).variables


def test_a_lost_or_cut_chunk_is_computed_again(tmp_path, log, one_thread):
    result = jobs.logged(jobs.ramp(), log)
    stop_at(log, "#5", result, tmp_path / "a.zarr")
    lost, cut = sorted((tmp_path / "a.zarr").glob("**/ramp/c/*"))[:2]
    lost.unlink()
    cut.write_bytes(cut.read_bytes()[:5])
    np.testing.assert_array_equal(store(result, tmp_path / "a.zarr"), np.arange(24))


@pytest.mark.parametrize("finished", [False, True])
def test_other_parameters_are_refused(tmp_path, log, one_thread, finished):
    first = jobs.logged(jobs.ramp(), log).assign_attrs(history="scale(by=1)")
    path = tmp_path / "a.zarr"
    store(first, path) if finished else stop_at(log, "4", first, path)
    second = jobs.ramp(scale=2).assign_attrs(history="scale(by=2)")
    with pytest.raises(DaskseisError, match=r"it had scale\(by=1\), and this one has scale\(by=2\)"):
        store(second, path)
    with pytest.raises(DaskseisError, match="another job"):
        store(first.assign_coords(i=first.i + 1), path)
    np.testing.assert_array_equal(store(second, path, overwrite=True), 2 * np.arange(24))


def test_changed_inputs_are_refused(tmp_path, line, log, one_thread):
    copy = Path(shutil.copy(line, tmp_path))

    def job():
        return jobs.logged(ds.open_survey(copy, chunks={"shot": 1}), log)

    stop_at(log, "4", job(), tmp_path / "a.zarr")
    with copy.open("r+b") as file:
        file.seek(4000)
        file.write(b"\0\0\0\0")
    os.utime(copy, ns=(0, copy.stat().st_mtime_ns + 10**9))
    with pytest.raises(DaskseisError, match=r"line\.sgy has changed"):
        store(job(), tmp_path / "a.zarr")


def test_another_block_size_is_explained_and_the_advice_works(tmp_path, line, log, one_thread):
    def job():
        return jobs.logged(ds.beam_power(ds.open_survey(line), **jobs.GRID), log, dim="x")

    with dask.config.set({"daskseis.block-size": 65536}):
        stop_at(log, "2", job(), tmp_path / "a.zarr")
    with pytest.raises(DaskseisError, match=r"dask.config.set\(\{'daskseis.block-size': 65536\}\)"):
        store(job(), tmp_path / "a.zarr")
    with dask.config.set({"daskseis.block-size": 65536}):
        store(job(), tmp_path / "a.zarr")
    assert status(tmp_path / "a.zarr").state == "finished"


def test_a_second_writer_is_refused(tmp_path, log):
    result, path = jobs.logged(jobs.ramp(), log), tmp_path / "a.zarr"
    log.flag("wait", "3")
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(store, result, path)
        try:
            jobs.until(lambda: log.calls()["3"])
            assert status(path).state == "running"
            with pytest.raises(DaskseisError, match="another job is writing"):
                store(result, path, overwrite=True)
        finally:
            log.flag("wait", "3", on=False)
        np.testing.assert_array_equal(first.result(), np.arange(24))


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_the_old_output_stays_whole_until_the_new_one_is(tmp_path, log, one_thread, name):
    ds.save(jobs.ramp(), tmp_path / name)
    new = jobs.logged(jobs.ramp(scale=2), log)
    with pytest.raises(DaskseisError, match="exists"):
        store(new, tmp_path / name)
    stop_at(log, "4", new, tmp_path / name, overwrite=True)
    np.testing.assert_array_equal(ds.load(tmp_path / name), np.arange(24))
    with pytest.raises(DaskseisError, match="exists"):
        store(new, tmp_path / name)
    np.testing.assert_array_equal(store(new, tmp_path / name, overwrite=True), 2 * np.arange(24))
    assert log.calls()["0"] == 1


def test_a_store_can_replace_its_own_input(tmp_path):
    doubled = 2 * store(jobs.ramp(), tmp_path / "a.zarr")
    np.testing.assert_array_equal(store(doubled, tmp_path / "a.zarr", overwrite=True), 2 * np.arange(24))


def test_overwrite_keeps_what_is_not_ours(tmp_path, line):
    (tmp_path / "notes.zarr").mkdir()
    (tmp_path / "notes.zarr" / "thesis.txt").write_text("mine")
    jobs.ramp().to_zarr(tmp_path / "theirs.zarr", consolidated=False)
    jobs.ramp().to_netcdf(tmp_path / "theirs.nc", engine="h5netcdf")
    (tmp_path / "field.sgy").write_bytes(b" " * 3200 + line.read_bytes()[3200:])
    (tmp_path / "b.zarr.partial").mkdir()
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    for name in ("notes.zarr", "theirs.zarr", "theirs.nc", "field.sgy", "b.zarr"):
        with pytest.raises(DaskseisError, match=r"so it is kept|in the way"):
            store(jobs.survey(), tmp_path / name, overwrite=True)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(DaskseisError, match="one of the job's inputs"):
        store(ds.bandpass(ds.open_survey(line), (5, 10, 80, 100)), line, overwrite=True)


def test_segy_output_and_what_it_cannot_hold(tmp_path, log):
    np.testing.assert_array_equal(store(jobs.survey(), tmp_path / "a.sgy"), jobs.survey())
    with pytest.raises(DaskseisError):
        store(jobs.logged(jobs.ramp(), log), tmp_path / "b.sgy")
    assert not log.calls()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.sgy", "log"]


@pytest.mark.parametrize(
    ("path", "message"), [("a.csv", "must end in"), ("memory://a.nc", "only a Zarr store")]
)
def test_other_destinations_are_refused(tmp_path, monkeypatch, path, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(DaskseisError, match=message):
        store(jobs.ramp(), path)
    assert not list(tmp_path.iterdir())


def test_an_output_larger_than_the_disk_is_refused_before_it_starts(tmp_path, log, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=100)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(DaskseisError, match="100 B free"):
        store(jobs.logged(jobs.ramp(), log), tmp_path / "a.zarr")
    assert not log.calls()
    assert not (tmp_path / "a.zarr").exists()


class Killed(BaseException):
    pass


@pytest.mark.parametrize(
    ("name", "old"),
    [("a.zarr", False), *(pytest.param(name, True, marks=pytest.mark.slow) for name in ("a.zarr", "a.nc"))],
)
def test_it_resumes_from_a_stop_at_every_change_to_the_disk(tmp_path, one_thread, monkeypatch, name, old):
    """Everything that lands does so by a rename, so each rename in turn is where the job stops."""
    budget = [np.inf]

    def counted(move):
        def call(*arguments, **options):
            budget[0] -= Path(arguments[1]).is_relative_to(tmp_path)
            if budget[0] < 0:
                raise Killed
            return move(*arguments, **options)

        return call

    for move in ("rename", "replace"):
        monkeypatch.setattr(os, move, counted(getattr(os, move)))
    for moves in range(100):
        path = tmp_path / str(moves) / name
        if old:
            ds.save(jobs.ramp(2), path)
        budget[0] = moves
        try:
            store(jobs.ramp(2, scale=2), path, overwrite=old, progress=False)
            break
        except Killed:
            pass
        finally:
            budget[0] = np.inf
        try:
            assert ds.load(path).values.tolist() in [list(range(0, 8 * n, n)) for n in (1, 2)]
        except DaskseisError as error:
            assert "unfinished" in str(error) or "does not exist" in str(error)
        np.testing.assert_array_equal(store(jobs.ramp(2, scale=2), path, overwrite=old), 2 * np.arange(8))
        assert [each.name for each in path.parent.iterdir()] == [name]
    assert 8 < moves < 99


def test_a_full_disk_gives_one_message_and_a_store_that_resumes(tmp_path, log, one_thread, monkeypatch):
    result, write = jobs.logged(jobs.ramp(), log), Location.write

    def full(path, *arguments, **options):
        if Path(path).parts[-3:] == ("ramp", "c", "3"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Location, "write", full)
        with pytest.raises(DaskseisError, match=r"no room on the disk .* of 6 blocks are stored\. Make room"):
            store(result, tmp_path / "a.zarr")
    np.testing.assert_array_equal(store(result, tmp_path / "a.zarr"), np.arange(24))
    assert log.calls()["0"] == 1
    assert json.loads((tmp_path / "a.zarr" / "zarr.json").read_text())["attributes"]["daskseis_complete"]


def test_an_error_of_the_storage_is_tried_again_but_not_for_ever(tmp_path, log, one_thread, monkeypatch):
    monkeypatch.setattr("daskseis.cluster.execution._PAUSES", (0, 0))
    result = jobs.logged(jobs.ramp(), log)
    log.flag("stale", "3")
    with pytest.warns(ds.DaskseisWarning, match="trying again.*Stale"):
        np.testing.assert_array_equal(store(result, tmp_path / "a.zarr"), np.arange(24))
    assert set(log.calls().values()) == {1}
    log.flag("broken", "3")
    with pytest.warns(ds.DaskseisWarning), pytest.raises(OSError, match="Input/output"):
        store(result, tmp_path / "b.zarr")


def flip_a_block(path):
    fix = -xr.open_zarr(path)[["ramp"]].isel(i=slice(4, 8)).load()
    fix.drop_vars("i").drop_attrs().to_zarr(path, region={"i": slice(4, 8)})


@pytest.mark.filterwarnings("ignore:Consolidated")
def test_a_store_that_was_edited_in_place_is_noticed(tmp_path, log, one_thread):
    ds.save(jobs.ramp(), tmp_path / "in.zarr")
    loaded = ds.load(tmp_path / "in.zarr")
    stop_at(log, "4", jobs.logged(loaded, log), tmp_path / "a.zarr")
    flip_a_block(tmp_path / "in.zarr")
    with pytest.raises(DaskseisError, match="changed since it was loaded"):
        loaded.compute()
    with pytest.raises(DaskseisError, match=r"in\.zarr has changed"):
        store(jobs.logged(ds.load(tmp_path / "in.zarr"), log), tmp_path / "a.zarr")


def test_a_job_needs_only_the_files_that_it_reads(tmp_path, line, log, one_thread):
    raw = Path(shutil.copy(line, tmp_path))
    ds.save(ds.open_survey(raw, chunks=1), tmp_path / "in.zarr")
    stop_at(log, "4", jobs.logged(ds.load(tmp_path / "in.zarr"), log), tmp_path / "a.zarr")
    raw.unlink()
    stored = store(jobs.logged(ds.load(tmp_path / "in.zarr"), log), tmp_path / "a.zarr")
    np.testing.assert_array_equal(stored, ds.open_survey(line))


def test_saved_masks_are_found_again(tmp_path):
    survey = jobs.survey(2, 4)
    ds.save(survey, tmp_path / "clean.zarr")
    store(survey.where(survey.receiver != survey.receiver[1]), tmp_path / "masked.zarr")
    assert not masks.may_be_masked(ds.load(tmp_path / "clean.zarr"))
    assert masks.settled(ds.load(tmp_path / "masked.zarr"))["live"].sum() == 6


def test_a_stall_is_reported(tmp_path, log, monkeypatch):
    monkeypatch.setattr("daskseis.cluster.progress._STALL", 0)
    log.flag("wait", "0")
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(store, jobs.logged(jobs.ramp(1), log), tmp_path / "a.zarr")
        try:
            jobs.until(lambda: log.calls() and status(tmp_path / "a.zarr").state == "stalled")
            assert "No task has ended" in status(tmp_path / "a.zarr").note
        finally:
            log.flag("wait", "0", on=False)
        running.result()

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from daskseis.cluster import estimate, formats, graph, runners, store
from daskseis.cluster.batches import Planner
from daskseis.cluster.graph import graphs, kind, output_blocks
from tests.cluster import jobs


def plan(result, *, threads=2, memory=1e12, block_bytes=1, **seconds):
    stored = formats.storable(result)
    wanted = output_blocks(stored)
    planner = Planner(graphs(stored, wanted), wanted, block_bytes)
    for name, each in seconds.items():
        planner.learn(name, each)
    found = []
    while planner.left:
        found.append(planner.next(threads, memory))
        if found[-1].blocks:
            planner.release()
    assert [block for batch in found for block in batch.blocks] == wanted
    assert sum(batch.share for batch in found) == pytest.approx(1)
    return found


def runs(batches, name):
    return sum(kind(key) == name for batch in batches for key in batch.keys)


def test_cheap_reading_is_repeated_so_that_blocks_finish_early(log):
    batches = plan(jobs.summed(log), read=0.01, beam=1)
    assert [len(batch.blocks) for batch in batches] == [1] * 10


def test_dear_inputs_are_held_if_they_fit(log):
    batches = plan(jobs.summed(log), read=5, beam=1)
    assert runs(batches, "read") == 12
    assert len(batches) == 11


def test_inputs_that_do_not_fit_are_repeated_for_a_tenth_of_the_work(log):
    batches = plan(jobs.summed(log, tiles=20, length=10**6), memory=1e7, read=0.5, beam=1)
    assert not any(batch.hold for batch in batches)
    assert [len(batch.blocks) for batch in batches] == [5] * 4


def test_running_sums_stay_within_memory(log):
    batches = plan(jobs.summed(log, tiles=20), memory=2000, block_bytes=16, read=100, beam=1)
    assert 1 < max(len(batch.blocks) for batch in batches) <= 0.3 * 2000 / (16 * 4)


def test_a_batch_has_work_for_every_thread(log):
    batches = plan(jobs.summed(log, tiles=100), threads=200, read=0.01, beam=1)
    assert min(runs([batch], "beam") for batch in batches[:-1]) >= 200


@pytest.mark.parametrize("block_size", [1, 2**25])
def test_a_transpose_computes_its_inputs_once(tmp_path, log, block_size):
    rows = xr.DataArray(da.arange(144.0).reshape(12, 12).rechunk((1, -1)), dims=("shot", "receiver"))
    columns = jobs.logged(rows, log, "read").chunk({"shot": -1, "receiver": 2}).sum("shot")
    with dask.config.set({"daskseis.block-size": block_size}):
        np.testing.assert_array_equal(store(columns, tmp_path / "a.zarr"), rows.values.sum(axis=0))
    assert set(log.calls().values()) == {1}


def test_variables_with_one_source_compute_it_once(tmp_path, log):
    source = jobs.logged(jobs.ramp(12), log)
    with dask.config.set({"daskseis.block-size": 1}):
        stored = store(
            xr.Dataset({"a": source + 1, "b": -source, "total": source.sum()}), tmp_path / "a.zarr"
        )
    assert stored["total"] == sum(range(48))
    assert set(log.calls().values()) == {1}


@pytest.mark.parametrize("block_size", [1, 2**25])
def test_sums_are_right_whether_inputs_are_held_or_read_again(tmp_path, log, block_size):
    with dask.config.set({"daskseis.block-size": block_size}):
        np.testing.assert_array_equal(store(jobs.summed(log), tmp_path / "a.zarr"), 1200 * np.arange(40))


@pytest.mark.parametrize("block_size", [1, 2**25])
def test_a_very_large_graph_is_made_in_parts(tmp_path, log, monkeypatch, block_size):
    monkeypatch.setattr(graph, "_LARGEST_PART", 60)
    stored = formats.storable(jobs.summed(log))
    assert [len(part.blocks) for part in graphs(stored, output_blocks(stored))] == [3, 3, 3, 1]
    assert runs(plan(jobs.summed(log), read=5, beam=1), "read") == 12
    with dask.config.set({"daskseis.block-size": block_size}):
        np.testing.assert_array_equal(store(jobs.summed(log), tmp_path / "a.zarr"), 1200 * np.arange(40))


def test_the_best_velocity_is_found_from_a_few_sums_at_a_time(tmp_path, monkeypatch):
    grid = jobs.GRID | {"velocity": np.arange(3000, 6000, 50), "x": np.arange(200, 400, 10)}
    with dask.config.set({"daskseis.block-size": 2**17}):
        scan = ds.beam_power(jobs.survey(), **grid)
        best = ds.best_velocity(scan)
        batches = plan(best, memory=2e6, block_bytes=2**17)
        assert scan.data.numblocks[0] == 4
        assert max(runs([batch], "beam_power") for batch in batches) <= runs(batches, "beam_power") / 4
        monkeypatch.setattr(runners, "memory_here", lambda: 4e6)
        stored = store(best, tmp_path / "best.zarr")
    values = scan.values
    np.testing.assert_array_equal(stored["power"], values.max(axis=0))
    np.testing.assert_array_equal(stored["velocity"], grid["velocity"][values.argmax(axis=0)])


def test_an_estimate_counts_everything_and_runs_little(log):
    with dask.config.set(num_workers=3):
        found = estimate(jobs.summed(log, inputs=16, tiles=10))
    assert (found.nbytes, found.blocks, found.threads) == (160, 10, 3)
    assert found.tasks == 16 + 10 * (
        16 + 4 + 1 + 1
    )  # Reads; then per tile its beams, two levels of sums, a write.
    assert set(found.task_seconds) == {"read", "beam", "beam_sum"}
    work = (
        16 * found.task_seconds["read"]
        + 160 * found.task_seconds["beam"]
        + 50 * found.task_seconds["beam_sum"]
    )
    assert found.seconds == pytest.approx(work / 3)
    assert len(log.calls()) == 3

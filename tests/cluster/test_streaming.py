"""Sweeps whose tasks read their own shots, and the partial sums that a job saves."""

import pickle

import dask
import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from daskseis.cluster import estimate, executors, store, sums
from daskseis.graphs import folding, metadata
from daskseis.graphs.streaming import Sum
from tests.cluster import jobs

GRID = {"velocity": np.arange(4000, 5001, 50), "x": np.arange(200, 401, 10), "z": np.arange(200, 301, 10)}


@pytest.fixture(autouse=True)
def small_blocks():
    with dask.config.set({"daskseis.block-size": 2**15}):
        yield


@pytest.fixture
def saving_everything(monkeypatch):
    monkeypatch.setattr(sums, "_WORTH_SAVING", 0)
    monkeypatch.setattr(sums, "_BYTES_PER_SECOND", np.inf)
    monkeypatch.setattr("daskseis.beamforming.tasks._SHORTEST_TASK", 1e-9)


def lazy_shots():
    with dask.config.set({"daskseis.block-size": 4 * 12 * 301}):
        survey = jobs.survey(12, 12)
    assert survey.data.numblocks[0] == 12
    return survey


@pytest.mark.parametrize(
    ("change", "streams"),
    [
        (lambda survey: survey, True),
        (lambda survey: survey / abs(survey).max(), True),
        (lambda survey: survey + survey.shift(shot=1, fill_value=0), True),
        (lambda survey: survey.chunk(receiver=5, time=100), True),
        (lambda survey: survey.persist(), False),
    ],
)
def test_tasks_read_for_themselves_where_they_can(change, streams):
    survey = change(lazy_shots())
    scan = ds.beam_power(survey, **GRID)
    (plan,) = metadata.find(scan, Sum)
    assert plan.streams == streams
    with dask.config.set({"daskseis.block-size": 2**25}):
        expected = ds.beam_power(survey.compute(), **GRID)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(scan)), expected, atol=1e-5 * float(expected.max()))


def test_a_sweep_has_no_task_whose_result_is_traces():
    scan = ds.beam_power(ds.bandpass(lazy_shots(), (5, 10, 90, 120)), **GRID)
    kinds = {dask.utils.key_split(key).split("-")[0] for key in scan.data.dask}
    assert kinds == {"beam_power", "beam_power_sum", "daskseis_note"}


def test_annotations_pass_to_the_tasks_that_read():
    with dask.annotate(resources={"DISK": 1}):
        survey = ds.bandpass(lazy_shots(), (5, 10, 90, 120))
    data = ds.beam_power(survey, **GRID).data
    assert data.dask.layers[data.name].annotations == {"resources": {"DISK": 1}}


@pytest.mark.parametrize("count", [2, 4, 5, 16, 17, 70])
def test_branches_cover_the_terms(count):
    runs = folding.branches(range(count))
    assert 2 <= len(runs) <= 4
    assert [term for run in runs for term in run] == list(range(count))


@pytest.mark.parametrize("best", [False, True])
def test_a_stop_loses_only_the_task_that_was_running(tmp_path, log, one_thread, saving_everything, best):
    scan = ds.beam_power(jobs.logged(lazy_shots(), log), **GRID)
    result = ds.best_velocity(scan) if best else scan
    expected = result.compute()
    reads, (plan,) = log.calls().total(), metadata.find(scan, Sum)
    longest = max(len(parcel()) for parcel in plan.parcels)
    assert len(plan.parcels) > 4
    log.clear()
    log.flag("fail", "#20")
    with pytest.raises(RuntimeError):
        store(result, tmp_path / "a.zarr")
    log.flag("fail", "#20", on=False)
    saved = list(tmp_path.glob("a.zarr/daskseis_job/*/sums/0/*"))
    assert 0 < len(saved) <= 8
    xr.testing.assert_identical(store(result, tmp_path / "a.zarr").compute(), expected)
    assert reads <= log.calls().total() < reads + longest
    assert [path.name for path in (tmp_path / "a.zarr/daskseis_job").iterdir() if path.is_dir()] == []


@pytest.mark.filterwarnings("ignore:trying again")
def test_a_damaged_partial_sum_is_made_again(tmp_path, log, one_thread, saving_everything):
    scan = ds.beam_power(jobs.logged(lazy_shots(), log), **GRID)
    log.flag("fail", "#8")
    with pytest.raises(RuntimeError):
        store(scan, tmp_path / "a.zarr")
    log.flag("fail", "#8", on=False)
    saved = next(tmp_path.glob("a.zarr/daskseis_job/*/sums/0/*"))
    saved.write_bytes(saved.read_bytes()[:100])
    xr.testing.assert_identical(store(scan, tmp_path / "a.zarr").compute(), scan.compute())


def test_sums_over_shared_inputs_go_in_waves_that_fit_in_memory(tmp_path, log, monkeypatch):
    monkeypatch.setattr(executors, "memory_here", lambda: 2 * 16 * 16 * 5)
    np.testing.assert_array_equal(store(jobs.summed(log), tmp_path / "a.zarr"), 1200 * np.arange(40))
    assert set(log.calls().values()) == {2}


def test_an_estimate_counts_everything_and_runs_little(log):
    with dask.config.set(num_workers=3):
        found = estimate(jobs.summed(log, inputs=16, tiles=10))
    # Reads; then per tile its beams, two levels of sums and a write.
    assert (found.nbytes, found.blocks, found.threads, found.tasks) == (
        160,
        10,
        3,
        16 + 10 * (16 + 4 + 1 + 1),
    )
    seconds = found.task_seconds
    assert found.seconds == pytest.approx(
        (16 * seconds["read"] + 160 * seconds["beam"] + 50 * seconds["beam_sum"]) / 3
    )
    assert len(log.calls()) == 3

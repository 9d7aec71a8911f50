import dask
import pytest

import daskseis as ds
from tests.cluster import jobs


@pytest.fixture
def log(tmp_path):
    return jobs.Log(tmp_path)


@pytest.fixture
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="session")
def line(tmp_path_factory):
    """A SEG-Y file of `jobs.survey`."""
    path = tmp_path_factory.mktemp("line") / "line.sgy"
    ds.write_segy(jobs.survey(), path)
    return path

"""Fixtures for the tests and the docstring examples."""

import contextlib
import os
from pathlib import Path

import dask
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")

DATA = Path(__file__).resolve().parent.parent / "shared" / "data"


def pytest_collection_modifyitems(items):
    """A docstring example must run when pasted, so it does not get the names of its module."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.dtest.globs = {"__name__": "__main__"}


@pytest.fixture(scope="session")
def data():
    """The folder of recorded and independently modelled data; the test is skipped without it."""
    if not DATA.is_dir():
        pytest.skip("../shared/data is absent")
    return DATA


@pytest.fixture
def no_compute():
    """``with no_compute():`` fails if anything inside asks Dask to compute."""

    def refuse(*args, **kwargs):
        raise AssertionError("something was computed while the result was being built")

    @contextlib.contextmanager
    def guard():
        with dask.config.set(scheduler=refuse):
            yield

    return guard


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")

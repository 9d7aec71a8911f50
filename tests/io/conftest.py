import warnings

import dask
import pytest

from daskseis.errors import DaskseisWarning


@pytest.fixture(autouse=True)
def _strict():
    """A warning that a test does not expect is a fault: ordinary files open without a word."""
    with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("error", DaskseisWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield

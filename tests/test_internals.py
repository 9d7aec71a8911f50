"""Kernels run, with no disk cache, when what Numba does not document changes."""

import importlib.util
import sys

import numba.core.caching
import numba.core.cpu
import numpy as np
import pytest

from daskseis.kernels import internals

SOURCE = """
from daskseis.kernels.jit import inner, kernel

@inner
def square(values, i):
    return values[i] ** 2

@kernel
def sum_of_squares(values):
    total = 0.0
    for i in range(values.size):
        total += square(values, i)
    return total
"""


@pytest.fixture
def compile_and_run(tmp_path, monkeypatch):
    """A call that imports the kernel afresh, checks its answer, and says whether it came from the disk."""
    (path := tmp_path / "squares.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def run():
        internals._cache_class.cache_clear()
        spec = importlib.util.spec_from_file_location("squares", path)
        monkeypatch.setitem(sys.modules, "squares", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        assert module.sum_of_squares(np.arange(11.0)) == 385
        return bool(module.sum_of_squares.stats.cache_hits)

    yield run
    internals._cache_class.cache_clear()


def test_with_this_numba_kernels_are_cached(compile_and_run):
    assert [compile_and_run(), compile_and_run()] == [False, True]


def _takes_more(self, function, options):
    raise AssertionError("never reached")


@pytest.mark.parametrize(
    "replacement",
    [
        None,
        type("Renamed", (), {"__init__": lambda self, function: None}),
        type("NewArguments", (numba.core.caching.FunctionCache,), {"__init__": _takes_more}),
        type("NewKey", (numba.core.caching.FunctionCache,), {"_index_key": lambda self: None}),
    ],
)
def test_kernels_run_when_the_cache_changes(compile_and_run, monkeypatch, replacement):
    if replacement is None:
        monkeypatch.delattr(numba.core.caching, "FunctionCache")
    else:
        monkeypatch.setattr(numba.core.caching, "FunctionCache", replacement)
    assert [compile_and_run(), compile_and_run()] == [False, False]


def test_kernels_run_when_reference_counts_cannot_be_turned_off(compile_and_run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(numba.core.cpu, "CPUTargetOptions", object)
        options = internals.without_reference_counts()
    assert options == {}
    monkeypatch.setattr(internals, "without_reference_counts", lambda: options)
    compile_and_run()

"""Stores that released versions wrote open whole. 0.1.0.zip is from commit 50f3b10."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import daskseis as ds
from tests.released.write import BODY, GRID, RECEIVERS, SOURCES, TIME, samples


@pytest.fixture(params=["0.1.0"])
def stores(request, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(f"{request.param}.zip"), tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", ["survey.zarr", "survey.nc"])
def test_a_saved_survey(stores, name):
    for survey in (ds.load(stores / name), ds.open_survey(stores / name)):
        np.testing.assert_allclose(survey, samples(), atol=1e-7)
        np.testing.assert_allclose(survey.time, TIME)
        np.testing.assert_array_equal(survey.source_x, SOURCES)
        np.testing.assert_array_equal(survey.receiver_x, [RECEIVERS] * 2)
        assert survey.live.all() and survey.attrs["crew"] == ("a", None)


def test_a_finished_job(stores):
    scan = ds.load(stores / "scan.zarr")
    for name, values in GRID.items():
        np.testing.assert_array_equal(scan[name], values)
    assert float(scan.sel(BODY)) == float(scan.max()) == pytest.approx(1, abs=0.02)
    assert ds.detect(scan).iloc[0][list(BODY)].to_dict() == pytest.approx(BODY, rel=0.02)
    status = ds.cluster.status(stores / "scan.zarr")
    assert status.blocks_done == status.blocks > 0

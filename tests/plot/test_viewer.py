import socket
import time

import dask.array as da
import numpy as np
import pytest

import daskseis as ds
from tests.beamforming.cases import record
from tests.browser import page  # noqa: F401

panel = pytest.importorskip("panel")

GRID = {"x": np.arange(0, 600, 10.0), "z": np.arange(0, 500, 10.0)}
VELOCITY = [4000, 4250, 4500, 4750]


@pytest.fixture
def survey():
    """A turned line whose spread moves with the shot."""
    along = np.arange(0, 400, 10.0) + np.array([[0], [100], [200]])
    sources = along[:, 20]
    where = {
        "source_x": 0.6 * sources,
        "source_y": 0.8 * sources,
        "receiver_x": 0.6 * along,
        "receiver_y": 0.8 * along,
    }
    return record([(0.6 * 320, 0.8 * 320, 150)], **where)


def test_only_the_slice_shown_is_computed(survey):
    read = []

    def note(block, block_id=None):
        read.append(block_id[0])
        return block

    lazy = survey.copy(
        data=da.from_array(survey.values, (1, -1, -1)).map_blocks(note, meta=survey.values[:0])
    )
    (shot, velocity), (_, beam) = ds.plot.viewer(lazy, velocity=VELOCITY, **GRID)
    shot.value = 2
    velocity.value = 1
    assert read == [0, 2]
    expected = ds.beam_power(survey, velocity=4250, shots="keep", **GRID).sel(shot=3)
    np.testing.assert_allclose(beam.object.renderers[0].data_source.data["image"][0], expected.T, atol=1e-4)


@pytest.mark.slow
def test_in_a_browser(survey, page, tmp_path):  # noqa: F811
    def shows(text):
        titles = "[...Bokeh.documents[0].all_models].filter(m => m.type == 'Title').map(m => m.text)"
        page.wait_for_function(f"window.Bokeh?.documents[0] && {titles}.some(t => t.includes('{text}'))")

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = {"address": "127.0.0.1", "port": port, "websocket_origin": f"127.0.0.1:{port}"}
    server = panel.serve(
        lambda: ds.plot.viewer(survey, velocity=VELOCITY, **GRID), threaded=True, show=False, **options
    )
    try:
        for _ in range(300):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.1)
        page.goto(f"http://127.0.0.1:{port}")
        shows("shot 1 at 4500 m/s: peak 1")
        handles = page.locator(".noUi-handle")
        handles.nth(0).press("ArrowRight")
        shows("shot 2 at 4500 m/s: peak 1")
        handles.nth(1).press("ArrowLeft")
        shows("shot 2 at 4250 m/s: peak 0.")
        page.screenshot(path=tmp_path / "viewer.png")
        assert page.errors == []
    finally:
        server.stop()

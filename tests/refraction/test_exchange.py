import numpy as np
import pytest
from numpy.testing import assert_allclose

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from daskseis.refraction import read_first_breaks
from tests.refraction.records import flat


def table(path, time):
    source, receiver = np.meshgrid([0, 25, 50, 75, 100], np.arange(1, 100, 2), indexing="ij")
    rows = zip(source.flat, receiver.flat, time(abs(receiver - source)).flat, strict=True)
    path.write_text("source_x,receiver_x,time,error\n" + "".join(f"{s},{r},{t},0.0005\n" for s, r, t in rows))
    return read_first_breaks(path)


@pytest.mark.parametrize("suffix", [".csv", ".sgt"])
def test_picks_come_back_and_go_through_the_same_steps(tmp_path, suffix):
    line = flat(source_x=[-1, 25, 51], noise=0.02)
    line = line.assign_coords(source_z=line.source_z - 70, receiver_z=line.receiver_z - 70)
    breaks = ds.first_breaks(line.where((line.receiver != 9) | (line.shot != 1)))
    ds.write_first_breaks(breaks, tmp_path / f"a{suffix}")
    read = read_first_breaks(tmp_path / f"a{suffix}")
    assert_allclose(read.picked, breaks.picked, rtol=1e-6)
    assert read.picked.count() == 71
    assert_allclose(ds.refractor_section(read).z.sel(layer=1), -66, atol=0.2)
    assert_allclose(ds.refraction_statics(line, read).static, -8 * (1 / 500 - 1 / 1500), atol=0.0005)


def test_a_table_as_a_spreadsheet_saves_it(tmp_path):
    text = "Line 7\r\nSource X;Receiver X (ft);Receiver elevation;Time (ms)\r\n"
    text += "0;10;5,5;12,5\r\n0;20;6;\r\n0;30;7;20\r\n"
    (tmp_path / "a.csv").write_bytes(text.encode("utf-16"))
    read = read_first_breaks(tmp_path / "a.csv")
    assert_allclose(read.picked, [[0.0125, 0.02]])
    assert_allclose(read.receiver_x, [[3.048, 9.144]])
    assert_allclose(read.receiver_z, [[-5.5, -7]])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "source_x,time\n0,0.01\n", "no column receiver_x"),
        ("a.csv", "source_x,receiver_x,time\n0,5,soon\n", "line 2: picked is 'soon'"),
        ("a.csv", "source_x,receiver_x,time\n0,,0.01\n", "line 2 has a pick but no receiver_x"),
        ("a.csv", "shot,source_x,receiver_x,time\n1,0,5,0.01\n1,2,9,0.02\n", "second place"),
        ("a.sgt", "2\n0 0\n5 0\n2\n1 2 0.01\n", "announces 2 measurements"),
        ("a.sgt", "2\n0 0\n5 0\n1\n0 1 0.01\n", "numbered from 1 to 2"),
    ],
)
def test_bad_files(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(DaskseisError, match=message):
        read_first_breaks(tmp_path / name)


def test_layers_do_not_fit_a_gradient(tmp_path):
    picks = table(tmp_path / "a.csv", lambda offset: 2 / 120 * np.arcsinh(120 * offset / (2 * 300)))
    with pytest.warns(DaskseisWarning, match="layers do not fit"):
        section = ds.refractor_section(ds.first_breaks(picks, ds.refractors(picks, layers=2)), layers=2)
    assert section.depth.sel(layer=1).isnull().all()


def test_a_doubtful_branch_does_not_move_the_section(tmp_path):
    picks = table(tmp_path / "a.csv", lambda offset: np.minimum(offset / 500, 0.015 + offset / 2000))
    picks["picked"] = picks.picked.where((picks.shot != 2) | (picks.offset < 11), 0.03)
    section = ds.refractor_section(ds.first_breaks(picks))
    assert_allclose(section.velocity[:2], [500, 2000], rtol=0.01)

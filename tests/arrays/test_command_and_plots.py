import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import daskseis as ds
from daskseis.cli import main
from daskseis.errors import DaskseisError


def run(*words):
    return CliRunner().invoke(main, ["array", *map(str, words)])


def test_a_table_is_compared_with_a_named_layout(tmp_path):
    table = tmp_path / "stations.csv"
    table.write_text("Easting;Northing\n" + "".join(f"{500000 + 5 * i},5;7000000,5\n" for i in range(12)))
    result = run(table, "line", "--size", 55, "--count", 12, "--out", tmp_path / "out.csv")
    assert result.exit_code == 0, result.output
    written = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(
        written[["receivers", "aperture", "aliasing_limit"]], [[12, 55, 0.1]] * 2, 1e-3
    )
    assert (tmp_path / "out.png").exists()
    assert "exists" in run("line", "--out", tmp_path / "out.csv").output
    assert "one of the inputs" in run(table, "--out", table, "--overwrite").output


def test_a_searched_layout_is_written_and_read_back(tmp_path):
    result = run("--search", 8, "--area", "100,0", "--max-wavenumber", 0.06, "--out", tmp_path / "best.csv")
    assert result.exit_code == 0, result.output
    assert len(pd.read_csv(tmp_path / "best_layout.csv")) == 8
    again = run(tmp_path / "best_layout.csv", "--max-wavenumber", 0.06)
    assert again.output.splitlines()[1].split()[-7:] == result.output.splitlines()[1].split()[-7:]


def test_mistakes_get_one_line():
    assert "neither a file nor" in run("spiral").output
    assert "--max-wavenumber" in run("--search", 8).output
    assert "needs a wavelength" in run("line", "--depth", 8).output


def test_response_pictures():
    response = ds.arrays.response([0, 5], [0, 0.05])
    np.testing.assert_allclose(ds.plot.array_response(response).lines[0].get_ydata(), [0, -3.0103], atol=1e-4)
    mesh = ds.plot.array_response(ds.arrays.response("triangle"), part="phase").collections[0]
    assert mesh.get_clim() == (-180, 180)
    assert len(ds.plot.array_layout("cross").collections[0].get_offsets()) == 65


def test_plane_wave_pictures_mark_the_peak():
    x, y = np.random.default_rng(0).uniform(0, 60, (2, 1, 20))
    wave = np.sin(2 * np.pi * 20 * (0.004 * np.arange(100) - x.T / 300))
    survey = ds.from_arrays(wave, dt=0.004, source_x=-1e4, receiver_x=x, receiver_y=y)
    velocity = np.arange(200, 500, 50)
    rose = ds.plot.plane_wave_power(ds.plane_wave_power(survey, velocity=velocity, azimuth=range(0, 360, 30)))
    assert rose.get_title() == "300 m/s towards 90 degrees"
    image = ds.plot.plane_wave_power(ds.plane_wave_power(survey, velocity=velocity, frequency=[19, 20]))
    assert image.lines[0].get_ydata().tolist() == [300, 300]
    beam = ds.plane_wave_beam(survey, velocity=300, azimuth=90)
    np.testing.assert_array_equal(ds.plot.plane_wave_beam(beam).lines[0].get_ydata(), beam[0])
    with pytest.raises(DaskseisError, match="one or two axes"):
        ds.plot.plane_wave_power(
            ds.plane_wave_power(survey, velocity=velocity, frequency=[9, 20], azimuth=[0, 9])
        )

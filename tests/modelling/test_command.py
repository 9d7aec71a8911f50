import re

import numpy as np
import pytest
import segyio
from click.testing import CliRunner

import daskseis as ds
from daskseis import modelling
from daskseis.cli import main, model_file
from daskseis.errors import DaskseisError

LAYOUT = """\
wavelet = 20
[acquisition]
source_x = [0, 50]
receiver_x = "10:100:10"
dt = 0.002
duration = 0.4
"""
DIRECT = '[[record]]\nkind = "direct_wave"\nvelocity = 900\n'
HOST = '[model]\nkind = "uniform"\nvelocity = 2000\nx = "0:100:4"\nz = "0:60:4"\n'
EMPTY = modelling.acquisition(source_x=[0, 50], receiver_x=range(10, 101, 10), dt=0.002, duration=0.4)


def build(tmp_path, text):
    (tmp_path / "job.toml").write_text(text)
    return model_file.build(tmp_path / "job.toml")[0]


@pytest.mark.slow
def test_the_example_runs_and_shows_its_ore_body(tmp_path):
    recipe, out = tmp_path / "ore.toml", tmp_path / "ore.sgy"
    recipe.write_text(CliRunner().invoke(main, ["model", "--example"]).stdout, encoding="utf-16")
    result = CliRunner().invoke(main, ["model", str(recipe), "--out", str(out)])
    assert result.exit_code == 0, result.output
    assert (tmp_path / "ore.png").stat().st_size > 10_000
    with segyio.open(out, ignore_geometry=True) as file:
        assert (file.tracecount, len(file.samples)) == (900, 501)
    muted = ds.mute(ds.open_survey(out), velocity=4500, delay=0.03)
    beam = ds.beam_power(muted, velocity=4500, x=range(400, 801, 5), z=range(100, 401, 5)).compute()
    assert float(beam.max("z").idxmax()) == 600
    assert float(beam.max("x").idxmax()) == pytest.approx(225, abs=10)


def test_tables_are_calls(tmp_path):
    text = """
[[record]]
kind = "ground_roll"
velocity = [[7.5, 500], [20, 400]]
wavelet = { kind = "minimum_phase", frequency = 12 }
[[spoiler]]
kind = "gaps"
x = [15, 35]
[[spoiler]]
kind = "noise"
snr = 2
seed = 5
"""
    roll = modelling.ground_roll(EMPTY, velocity={7.5: 500, 20: 400}, wavelet=modelling.minimum_phase(12))
    record = modelling.add_gaps(modelling.direct_wave(EMPTY, velocity=900, wavelet=20) + roll, x=(15, 35))
    assert build(tmp_path, LAYOUT + DIRECT + text).equals(modelling.add_noise(record, snr=2, seed=5))


def test_numbers_in_quotes_and_kinds_in_capitals(tmp_path):
    text = LAYOUT + DIRECT + '[[spoiler]]\nkind = "statics"\nmaximum = 0.004\nseed = 2\n'
    typed = re.sub(r"= ([\d.]+)\n", r'= "\1"\n', text).replace("statics", "Statics")
    assert build(tmp_path, typed).equals(build(tmp_path, text))


def test_geometry_and_model_from_files_beside_it(tmp_path):
    model = modelling.gradient(2000, per_z=3, x=range(0, 101, 4), z=range(0, 61, 4))
    ds.write_segy(EMPTY, tmp_path / "line.sgy")
    ds.save(model, tmp_path / "model.nc")
    text = 'acquisition.file = "line.sgy"\nmodel.file = "model.nc"\n[record]\nkind = "acoustic"\nwavelet = 20'
    np.testing.assert_allclose(build(tmp_path, text), modelling.acoustic(EMPTY, model, wavelet=20), atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", r"no \[record\] table"),
        (DIRECT.replace("velocity", "velocty"), "line 9: .* Did you mean 'velocity'"),
        (DIRECT.replace("900", "-900"), "line 9: velocity must be above zero"),
        (DIRECT.replace("900", "true"), "line 9: velocity cannot be true"),
        (DIRECT.replace("900", '"4:1:1"'), "line 9: velocity: .*B at least A"),
        (DIRECT + DIRECT.replace("direct_wave", "direct"), "line 11: .* unknown kind 'direct'"),
        (DIRECT + '[[spoiler]]\nkind = "statics"', r"line 10: \[spoiler\] needs maximum"),
        (DIRECT + "[[spoilers]]", "line 10: .* Did you mean 'spoiler'"),
        (DIRECT + HOST.replace('"0:100:4"', "10:50:10"), "line 13: x reads as a time of day"),
        (DIRECT + HOST, "line 10: no record uses the model"),
        ('[record]\nkind = "acoustic"', r"line 7: .* needs a \[model\]"),
        (HOST + '[record]\nkind = "acoustic"\nwavelet = 100', "line 12: the grid is too coarse"),
        (
            HOST + '[record]\nkind = "elastic"\nfree_surface = "false"',
            "line 14: free_surface must be true or",
        ),
    ],
)
def test_mistakes_name_their_line(tmp_path, text, message):
    with pytest.raises(DaskseisError, match=message):
        build(tmp_path, LAYOUT + text)

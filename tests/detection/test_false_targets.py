"""What must not be listed, and what must not hide a body."""

import numpy as np
import pytest

import daskseis as ds
from daskseis.detection import scan_peaks
from tests.beamforming.cases import record, with_noise

LINE = {"source_x": [300, 600, 900], "receiver_x": np.arange(0, 1200, 12.0), "samples": 300, "dt": 0.002}
WAVE = {"velocity": 3000, "frequency": 40}
SWEEP = {"velocity": [2800, 2900, 3000, 3100, 3200], "x": np.arange(0, 1200, 10), "z": np.arange(48, 600, 6)}


@pytest.fixture(scope="module")
def survey():
    return with_noise(record([(700, 0, 300)], **LINE, **WAVE), 0.05)


def places(scan):
    return ds.detect(scan)[["x", "z"]].to_numpy().tolist()


def spiked(survey):
    survey = survey.copy()
    survey[1, 40, 150] = 30
    return survey


@pytest.mark.parametrize(
    "spoil",
    [
        lambda s: s * (1 + 9 * (s.shot == 3)),
        lambda s: s * (1 + 20 * (s.receiver % 25 == 0)) ** 0.5,
        spiked,
        lambda s: s.chunk().where(s.shot == 1),
        lambda s: s.chunk().where(s.receiver % 4 == 0),
        lambda s: s.chunk().where((s.receiver < 25) | (s.receiver > 75)),
        lambda s: s * 1e-15,
        lambda s: s * 1e15,
    ],
    ids=["loud shot", "loud traces", "spike", "masked shots", "sparse", "gap", "tiny", "huge"],
)
def test_one_body_is_one_target(survey, spoil):
    assert places(ds.beam_power(spoil(survey), **SWEEP)) == [[700, 300]]


def test_one_kept_shot_is_that_shot_alone(survey):
    kept, alone = ds.beam_power(survey, shots="keep", **SWEEP), ds.beam_power(survey.sel(shot=3), **SWEEP)
    np.testing.assert_allclose(ds.detect(kept.sel(shot=3)), ds.detect(alone), rtol=0.1)
    assert places(alone) == [[700, 300]]


def test_the_grid_step_does_not_matter(survey, monkeypatch):
    monkeypatch.setitem(scan_peaks._TILES, 2, (200, 40))
    grids = [{"x": np.arange(300, 1100, step), "z": np.arange(50, 600, step)} for step in (5, 1)]
    coarse, fine = (ds.detect(ds.beam_power(survey[:, ::2], velocity=3000, **grid)) for grid in grids)
    np.testing.assert_allclose(fine[["x", "z"]], [[700, 300]], atol=3)
    assert fine.significance[0] == pytest.approx(coarse.significance[0], rel=0.4)


@pytest.mark.parametrize("dip", [0, 20])
def test_a_strong_interface_is_no_target_and_hides_none(survey, dip):
    both = survey + ds.modelling.reflection(
        survey, x=700, z=500, dip=dip, velocity=3000, wavelet=40, amplitude=8
    )
    scan = ds.beam_power(both, **SWEEP | {"z": np.arange(48, 750, 6)})
    assert places(scan) == places(scan.sel(z=slice(0, 390))) == [[700, 300]]


def test_the_mirror_image_in_the_air_is_not_listed():
    slope = {f"{end}_z": np.multiply(LINE[f"{end}_x"], 0.1) - 350 for end in ("source", "receiver")}
    survey = with_noise(record([(750, 0, -195)], **LINE, **WAVE, **slope), 0.05)
    assert places(ds.beam_power(survey, **SWEEP | {"z": np.arange(-420, 0, 5)})) == [[750, -195]]


def test_the_mirror_image_across_a_hole_is_named():
    depth = np.arange(0, 600, 6.0)
    hole = record([(400, 0, 300)], source_x=0, receiver_x=0.3 * depth, receiver_z=depth, dt=0.002, **WAVE)
    with pytest.warns(ds.DaskseisWarning, match="mirror image") as said:
        ds.detect(ds.beam_power(hole, velocity=3000, x=np.arange(-400, 600, 5), z=np.arange(0, 700, 5)))
    assert "x = 400, z = 300" in str(said[0].message)


def test_the_end_of_the_velocity_range_is_named(survey):
    with pytest.warns(ds.DaskseisWarning, match="end of the velocity range"):
        targets = ds.detect(ds.beam_power(survey, **SWEEP | {"velocity": [2800, 2900, 2950]}))
    assert targets.z_error[0] == targets.velocity_error[0] == np.inf


@pytest.mark.slow
def test_errors_match_the_scatter_of_many_draws():
    clean = record([(700, 0, 400)], **LINE | {"source_x": 500}, **WAVE)
    sweep = {"velocity": np.arange(2800, 3201, 10), "x": np.arange(500, 900, 3), "z": np.arange(200, 600, 3)}
    draws = [with_noise(clean, 1.5, seed).seis.bandpass((8, 20, 70, 100)) for seed in range(24)]
    found = [ds.detect(ds.beam_power(each, **sweep)).iloc[0] for each in draws]
    for name, truth in (("x", 700), ("z", 400), ("velocity", 3000)):
        scores = [(each[name] - truth) / each[f"{name}_error"] for each in found]
        assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5, name


@pytest.mark.parametrize(("length", "count"), [(330, 1), (3000, 0)])
def test_a_slab_is_one_target_and_a_plane_is_none(length, count):
    points = [(600 + x, 0, 350) for x in np.arange(-length / 2, length / 2, 10)]
    survey = with_noise(record(points, **LINE | {"source_x": 600}, **WAVE), 0.05)
    targets = ds.detect(ds.beam_power(survey, **SWEEP | {"velocity": 3000}))
    assert len(targets) == count
    assert (abs(targets.x - 600) < 180).all() and (abs(targets.z - 350) < 15).all()

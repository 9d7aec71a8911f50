import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from daskseis.refraction.kernels.moveout_lines import slant_sums
from daskseis.refraction.kernels.paths import best_path
from tests.refraction.records import flat, intercepts, record, ricker

TAU = intercepts([500, 1500], [4])


def forward(survey, **options):
    return ds.refractors(survey, **options).isel(shot=0).sel(side=1)


@pytest.mark.parametrize("layers", [None, 3])
def test_three_layers_on_both_sides(layers):
    velocity, thickness = [400, 1200, 3500], [4, 12]
    shot = flat(velocity, thickness, receiver_x=range(-90, 92, 2), frequency=80, dt=0.0005, noise=0.02)
    found = ds.refractors(shot, layers=layers)
    assert found.velocity.dims == ("shot", "side", "layer")
    assert dict(found.sizes) == {"shot": 1, "side": 2, "layer": layers or 4}
    assert all({"units", "long_name"} <= set(each.attrs) for each in found.values())
    tau = intercepts(velocity, thickness)
    crossover = np.diff(tau) / -np.diff(1 / np.array(velocity))
    for side in (-1, 1):
        seen = found.sel(shot=1, side=side, layer=[0, 1, 2])
        assert_allclose(seen.velocity, velocity, rtol=0.02)
        assert_allclose(seen.intercept, tau, atol=0.0006)
        assert_allclose(seen.max_offset[:2], crossover, atol=3)
        assert (seen.status == "ok").all()
    assert (found.status.isel(layer=slice(3, None)) == "not seen").all()


@pytest.mark.parametrize(
    "spoiled",
    [
        {"roll": 30, "noise": 0.1},
        {"head": 0.05, "roll": 10, "noise": 0.003},
        {"head": 0.08, "roll": 5, "noise": 0.04},  # No single trace shows this head wave.
        {"noise": 0.5},
        {"dt": 0.001, "samples": 200, "noise": 0.02},
        {"t0": -0.5, "samples": 2600, "noise": 0.05},
        {"wavelet": ricker},
        {"delay": np.random.default_rng(0).normal(0, 0.0005, 24), "noise": 0.05},
    ],
    ids=lambda case: "-".join(case) or "plain",
)
def test_follows_the_first_arrival(spoiled):
    found = forward(flat(**spoiled))
    assert_allclose(found.velocity[:3], [500, 1500, np.nan], rtol=0.06)
    assert abs(found.intercept[1] - TAU[1]) < max(0.0012, 2 * found.intercept_error[1]) < 0.004
    assert found.zero_phase == ("wavelet" in spoiled)


@pytest.mark.parametrize(("metres", "seconds"), [(1000, 200), (0.01, 1e-7)])
def test_assumes_no_scale(metres, seconds):
    shot = flat(noise=0.02)
    scaled = (1e-9 * shot).assign_coords(time=shot.time * seconds, receiver_x=shot.receiver_x * metres)
    assert_allclose(forward(scaled).velocity, forward(shot).velocity * metres / seconds, rtol=1e-3)


def test_map_coordinates_dead_and_bad_traces():
    shot = flat(noise=0.03)
    shot[0, 7] = 0
    shot[0, 12] *= -1
    shot[0, 15] = np.random.default_rng(0).normal(0, 100, 600)
    shot[0, 18] += 50
    x = shot.receiver_x
    shot = shot.assign_coords(
        source_x=("shot", [5e5]), source_y=("shot", [7e6]), receiver_x=5e5 + 0.6 * x, receiver_y=7e6 + 0.8 * x
    )
    found = forward(shot.where(shot.receiver != 10))
    assert_allclose(found.velocity[:3], [500, 1500, np.nan], rtol=0.03)
    assert found.traces.sum() == 22


def test_a_far_shot_has_no_direct_wave():
    for layers in (None, 2):
        found = forward(flat(source_x=-30), layers=layers)
        assert_allclose(found.velocity[:2], [np.nan, 1500], rtol=0.01)
        assert found.status[0] == "not seen"


def test_a_faint_head_wave_reaches_back_to_the_crossover():
    found = forward(flat(head=0.006, receiver_x=range(2, 70, 2)))
    assert found.min_offset[1] == 12  # The crossover is at 11.3 m.


def test_a_record_that_ends_early():
    found = forward(flat(samples=160, receiver_x=range(2, 70, 2), noise=0.02))
    assert_allclose(found.velocity[:3], [500, 1500, np.nan], rtol=0.04)
    assert TAU[1] + found.max_offset[1] / 1500 < 0.04


def test_zero_phase_can_be_stated():
    found = forward(flat(source_x=-30, wavelet=ricker, noise=0.05), zero_phase=True)
    assert_allclose(found.intercept[1], TAU[1], atol=0.0005)


def test_given_offsets_are_used():
    found = forward(flat(), offsets=[(0, 4), (20, 30), (47, 60)])
    assert_allclose(found.velocity, [500, 1500, np.nan], rtol=0.02)
    assert found.traces.values.tolist() == [2, 6, 1]
    assert found.status.values.tolist() == ["ok", "ok", "too few traces"]


def test_what_is_not_there_is_not_invented():
    uniform = ds.refractors(flat([500], [], noise=0.05, roll=5), layers=2).sel(shot=1)
    assert uniform.status.values.tolist() == [["no traces"] * 2, ["ok", "not seen"]]
    assert np.isnan(uniform.velocity.sel(side=1, layer=1))
    assert (forward(flat(noise=1e4)).status == "no arrival").all()
    assert (forward(flat(receiver_x=[20, 30])).status == "too few traces").all()
    one_beyond = forward(flat(receiver_x=[2, 4, 6, 8, 10, 16]), layers=2)
    assert one_beyond.status[1].item() in ("too few traces", "uncertain")


def test_a_slower_layer_is_reported():
    x = np.arange(2.0, 60, 2)
    found = forward(record([(np.maximum(x / 1500, x / 700 - 0.02), 1)], receiver_x=x))
    assert found.status.values[:2].tolist() == ["ok", "slower layer"]
    depths = ds.layer_thickness(found)
    assert depths.status[0] == "slower layer"
    assert depths.thickness.isnull().all()


def test_an_arrival_that_dies_out_is_a_time_skip():
    x = np.arange(2.0, 60, 2)
    found = forward(record([(x / 900, x < 30), (0.045 + x / 2500, 1)], receiver_x=x, noise=0.02))
    assert found.status.values[:2].tolist() == ["ok", "time skip"]
    assert_allclose(found.velocity[:2], [900, np.nan], rtol=0.02)


def test_too_few_layers_are_not_straight():
    shot = flat([400, 1000, 5000], [4, 25], receiver_x=range(2, 160, 4), samples=800)
    assert "not straight" in forward(shot, layers=2).status


@pytest.mark.slow
def test_errors_match_the_scatter():
    found = ds.refractors(flat(source_x=np.zeros(20), noise=0.3), layers=2).sel(side=1, layer=1)
    for name, truth in (("velocity", 1500), ("intercept", TAU[1])):
        assert 0.4 < np.sqrt((((found[name] - truth) / found[f"{name}_error"]) ** 2).mean()) < 1.8


def test_lazy_results_equal_eager_ones(no_compute):
    line = flat(source_x=[0, 25, 50], noise=0.05)

    def everything(survey):
        branches = ds.refractors(survey)
        breaks = ds.first_breaks(survey, branches)
        scan = ds.refraction_scan(survey, velocity=[500, 1500], intercept=[0, 0.015])
        models = ds.layer_thickness(branches), ds.dipping_refractors(branches), ds.refractor_section(breaks)
        return branches, breaks, scan, ds.refraction_beams(survey, branches), *models

    with no_compute():
        lazy = everything(line.chunk(shot=2, receiver=7, time=250).transpose())
    for one, other in zip(lazy, everything(line), strict=True):
        assert one.chunks and not other.chunks
        xr.testing.assert_identical(one.compute(), other)


def test_one_selected_shot():
    line = flat(source_x=[0, 50])
    found = ds.refractors(line.isel(shot=1))
    xr.testing.assert_identical(found, ds.refractors(line).isel(shot=[1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": 0}, "whole number"),
        ({"layers": 2.5}, "whole number"),
        ({"offsets": (0, 10)}, "pair in metres"),
        ({"offsets": [(10, 0)]}, "pair in metres"),
        ({"offsets": [(0, 10)], "layers": 2}, "1 ranges"),
        ({"zero_phase": "yes"}, "zero_phase"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(DaskseisError, match=message):
        ds.refractors(flat(), **options)


def test_warns_of_steps_that_spoil_onsets():
    with pytest.warns(DaskseisWarning, match="bandpass"):
        ds.refractors(ds.bandpass(flat().chunk(), (10, 20, 200, 300)))


def test_bad_surveys():
    shot = flat()
    x = shot.receiver_x
    for survey, message in [
        (shot.assign_coords(receiver_x=x * np.nan), "needs geometry"),
        (shot.assign_coords(receiver_x=0 * x), "every offset is zero"),
        (shot.assign_coords(receiver_x=0 * x + 40, receiver_z=x), "surface spread"),
        (shot[..., :20], "32 samples"),
    ]:
        with pytest.raises(DaskseisError, match=message):
            ds.refractors(survey)


def test_kernels_against_plain_loops():
    image = np.random.default_rng(0).random((5, 12), np.float32)
    shifts = np.outer([0, 1, 2], np.arange(5))
    padded = np.pad(image, ((0, 0), (0, 20)))
    expected = [[padded[range(5), t + row].sum() for t in range(12)] for row in shifts]
    assert_allclose(slant_sums(image, shifts), expected, rtol=1e-6)
    parent, growth, paths = np.array([-1, 0, 0, 1]), np.array([0, 0.5, 1, 0]), []
    for path in np.ndindex(7, 7, 7, 7):
        start = np.take(path, parent[1:])
        beyond = np.maximum(start - path[1:], path[1:] - start - np.rint(growth[1:] * start)).clip(0)
        paths.append((image[range(4), path].sum() - np.minimum(0.1 * beyond, 0.25).sum(), *path))
    assert best_path(image[:4, :7], parent, growth, 0, 0.1, 0.25).tolist() == list(max(paths)[1:])

import numpy as np
import pytest
import scipy.special
import xarray as xr

import daskseis as ds
from daskseis import modelling
from daskseis.errors import DaskseisError, DaskseisWarning
from daskseis.modelling import resources
from tests.modelling import checks, exact

SMALL = modelling.uniform(2000, x=range(0, 301, 5), z=range(0, 151, 5))


def few(**changes):
    layout = {"source_x": [20, 150], "receiver_x": [0, 101, 300], "dt": 0.002, "duration": 0.3}
    return modelling.acquisition(**layout | changes)


def test_acoustic_matches_the_line_source_and_its_edges_are_quiet():
    misfit, echo = checks.acoustic_errors(spacing=5)
    assert misfit < 0.002 and echo < 0.001


@pytest.mark.parametrize("scale", [1, 1e-4])
def test_acoustic_free_surface_is_a_negative_image_at_any_scale(scale):
    model = modelling.uniform(1500, x=scale * np.arange(-200, 201, 4), z=scale * np.arange(-50, 101, 2.5))
    x, z = np.array([-190.3, 60, 133.1]), np.array([1.1, 7, 120])
    where = {"source_x": 1.7, "source_z": 6.3 - 50, "receiver_x": x, "receiver_z": z - 50}
    sampling = {"dt": 0.003, "t0": 0.0101, "duration": 0.3}
    empty = modelling.acquisition(**{key: scale * value for key, value in (where | sampling).items()})
    ours = modelling.acoustic(empty, model, wavelet=25 / scale, free_surface=True).values[0]
    direct, ghost = (
        exact.line_source(np.hypot(x - 1.7, z - depth), 1500, empty.time.values / scale, 25)
        for depth in (6.3, -6.3)
    )
    assert exact.misfit(ours, direct - ghost) < 0.005


def test_an_interface_between_nodes_reflects_on_time():
    empty = modelling.acquisition(source_x=0, receiver_x=0, dt=0.001, duration=0.35)
    grid = {"x": range(-150, 151, 4), "z": range(0, 301, 4)}
    layered, plain = modelling.layers([2000, 2200], thickness=201.3, **grid), modelling.uniform(2000, **grid)
    ours = (modelling.acoustic(empty, layered, wavelet=25) - modelling.acoustic(empty, plain, wavelet=25))[0]
    expected = exact.line_source([402.6], 2000, empty.time.values, 25)[0] / 21
    assert abs(checks.delay(expected, ours.values[0], 0.001)) < 3e-4  # Half a cell would be 2 ms.
    assert float(ours.max()) == pytest.approx(expected.max(), rel=0.06)


def test_a_minimum_phase_source():
    wavelet, empty = modelling.minimum_phase(20), few(source_x=20, dt=0.001, duration=0.5)
    ours = modelling.acoustic(empty, SMALL, wavelet=wavelet).values[0, 2]
    # The Green's function 1 / (2 pi sqrt(t^2 - T^2)), integrated with t = T cosh(u).
    u = np.arange(0.0005, 3, 0.001)
    delayed = np.interp(empty.time.values[:, np.newaxis] - 0.14 * np.cosh(u), wavelet.time, wavelet, 0, 0)
    assert exact.misfit(ours, delayed.sum(axis=1) * 0.001 / (2 * np.pi)) < 0.02


def test_diffraction_times_agree_with_seismic_unix(data):
    assert np.abs(checks.diffraction_delays(ds.open_survey(data / "scatterers" / "centre.sgy"))).max() < 0.002


@pytest.mark.parametrize("vp", [870, 2000])
def test_rayleigh_wave_in_2d(vp):
    assert checks.rayleigh_error(vp, spacing=2.5) < 0.005
    model = modelling.uniform(vp, shear_velocity=500, x=range(0, 321), z=range(0, 61))
    empty = modelling.acquisition(source_x=3.3, receiver_x=300, dt=0.002, duration=0.9)
    ours = modelling.elastic(empty, model, wavelet=16).values[0]
    assert exact.misfit(ours, exact.rayleigh_wave([296.7], vp, 500, 2000, empty.time.values, 16)) < 0.06


def test_rayleigh_wave_in_3d():
    assert checks.rayleigh_error(870, spacing=2.5, y=np.arange(-5, 6, 2.5)) < 0.01


@pytest.mark.parametrize(("dims", "source"), [("xz", "x"), ("xz", "z"), ("xyz", "y")])
def test_a_force_in_a_full_space(dims, source):
    nodes = {"x": np.arange(0, 61, 2), "y": np.arange(0, 31, 1.5), "z": np.arange(0, 36, 1.75)}
    model = modelling.uniform(1000, shear_velocity=500, density=2300, **{dim: nodes[dim] for dim in dims})
    start, apart = np.array([3.3, 2.2, 4.7]), np.array([[40, 20, 30.1], [55.5, 11, 20]])
    where = {f"source_{dim}": start["xyz".index(dim)] for dim in dims}
    where |= {f"receiver_{dim}": (start + apart)[:, "xyz".index(dim)] for dim in dims}
    empty = modelling.acquisition(**where, dt=0.002, duration=0.22)
    ours = modelling.elastic(
        empty, model, wavelet=16, source=source, component=list(dims), free_surface=False
    )
    assert ours.units == "m/s"
    apart = apart[:, ["xyz".index(dim) for dim in dims]]
    for axis, traces in enumerate(ours.values[:, 0]):
        expected = exact.point_force(apart, axis, dims.index(source), 1000, 500, 2300, empty.time.values, 16)
        assert exact.misfit(traces, expected) < 0.02


def test_an_explosion_in_a_fluid():
    """Pressure obeys the acoustic equation, with the moment's second derivative over v^2 as its source."""
    empty, water = few(source_x=20, source_z=50), modelling.uniform(2000, shear_velocity=0, **SMALL.coords)
    ours = modelling.elastic(
        empty, water, wavelet=20, source="explosion", component="pressure", free_surface=False
    )
    distance = np.hypot([20, 81, 280], 50)
    expected = exact.synthesize(
        lambda w: 0.25j * (w / 2000) ** 2 * scipy.special.hankel2(0, np.outer(distance, w) / 2000),
        empty.time.values,
        20,
    )
    assert exact.misfit(ours.values[0], expected) < 0.02


def test_elastic_reciprocity_beside_the_free_surface():
    model = modelling.layers(
        [900, 1400], thickness=11, density=[1800, 2300], x=range(0, 121, 2), z=range(0, 51, 2)
    )
    model = modelling.add_von_karman(model, deviation=40, correlation_length=10)

    def run(start, end, source, component):
        where = dict(zip(["source_x", "source_z", "receiver_x", "receiver_z"], start + end, strict=True))
        empty = modelling.acquisition(**where, dt=0.002, duration=0.4)
        return modelling.elastic(empty, model, wavelet=16, source=source, component=component).values[0]

    a, b = (21.3, 0), (97.7, 1.4)
    assert exact.misfit(run(a, b, "z", "x"), run(b, a, "x", "z")) < 0.002


def test_an_explosion_at_the_surface_converges():
    def run(spacing):
        model = modelling.uniform(1000, x=np.arange(0, 81, spacing), z=np.arange(0, 31, spacing))
        empty = modelling.acquisition(source_x=10, source_z=1.5, receiver_x=70, dt=0.002, duration=0.25)
        return modelling.elastic(empty, model, wavelet=16, source="explosion").values[0]

    assert exact.misfit(run(2), run(0.5)) < 0.03


@pytest.mark.parametrize(
    ("vp", "vs", "limit"), [([1000, 1000], [500, 500], 0.001), ([800, 1800], [300, 1000], 0.02)]
)
def test_elastic_edges_are_quiet(vp, vs, limit):
    empty = modelling.acquisition(source_x=0, receiver_x=[20, 60, 100], dt=0.002, duration=0.7)

    def run(margin):
        grid = {"x": np.arange(-margin, 101 + margin, 1.5), "z": np.arange(0, 31 + margin, 1.5)}
        return modelling.elastic(
            empty, modelling.layers(vp, shear_velocity=vs, thickness=10, **grid), wavelet=16
        )

    tight, roomy = run(0).values, run(210).values
    assert (np.abs(tight - roomy).max(axis=-1) < limit * np.abs(roomy).max(axis=-1)).all()


def test_growth_in_the_edges_is_caught():
    channel = modelling.layers(
        [2000, 800, 3000], shear_velocity=[1100, 200, 1700], thickness=[5, 10], x=range(41), z=range(25)
    )
    empty = modelling.acquisition(source_x=20, receiver_x=30, dt=0.004, duration=3)
    with pytest.warns(DaskseisWarning, match="run again"):
        trace = np.abs(modelling.elastic(empty, channel, wavelet=16).values[0, 0])
    assert trace[-100:].max() < 0.1 * trace.max()


def test_a_long_model_is_cropped_to_what_can_be_heard():
    far = modelling.uniform(2000, x=range(-20_000, 20_001, 5), z=range(0, 151, 5))
    far = modelling.add_box(far, x=(400, 450), z=(0, 150), velocity=3000)
    empty = few(source_x=150, duration=0.4)
    ours, near = (
        modelling.acoustic(empty, each, wavelet=30).values for each in (far, far.sel(x=slice(0, 500)))
    )
    np.testing.assert_allclose(ours, near, atol=1e-3 * np.abs(near).max())


@pytest.mark.parametrize("solver", [modelling.acoustic, modelling.elastic])
def test_shots_are_lazy_tasks_that_stand_alone(solver, no_compute):
    empty = modelling.add_gaps(few(), x=(100, 102))
    with no_compute():
        lazy = solver(empty.chunk(receiver=1), SMALL.chunk(x=20), wavelet=15)
    eager = solver(empty.compute(), SMALL.T.isel(z=slice(None, None, -1)), wavelet=15)
    assert lazy.chunks[0] == (1, 1) and isinstance(eager.data, np.ndarray)
    xr.testing.assert_equal(lazy.compute(), eager)
    xr.testing.assert_equal(solver(empty.isel(shot=1), SMALL, wavelet=15).compute(), eager.isel(shot=1))
    np.testing.assert_array_equal(eager.any("time"), empty.live)
    names = [solver(empty, model, wavelet=15).data.name for model in (SMALL, SMALL.copy(), SMALL + 1)]
    assert names[0] == names[1] != names[2]


def test_a_line_on_the_map_is_modelled_along_itself():
    plain = few()
    turned = plain.assign_coords(
        {
            f"{end}_{axis}": origin + share * plain[f"{end}_x"]
            for end in ("source", "receiver")
            for axis, origin, share in (("x", 5e5, -0.6), ("y", 7e6, 0.8))
        }
    )
    ours, expected = (modelling.acoustic(each, SMALL, wavelet=30).values for each in (turned, plain))
    np.testing.assert_allclose(ours, expected, atol=1e-5)


def test_a_shift_of_x_or_a_station_off_the_line_gets_a_warning():
    with pytest.warns(DaskseisWarning, match="not survey x"):
        modelling.acoustic(
            few(source_x=90, receiver_x=[50, 101, 300], receiver_y=[0, 0.1, 0]), SMALL, wavelet=30
        )
    with pytest.warns(DaskseisWarning, match="15 m off the line"):
        modelling.acoustic(few(source_y=15), SMALL, wavelet=30)


def test_a_coarse_grid_gets_a_spacing_that_works():
    with pytest.raises(DaskseisError, match=r"too coarse.* spacing of 2\.7 m"):
        modelling.acoustic(few(), SMALL, wavelet=80)
    with pytest.warns(DaskseisWarning, match="too coarse"):
        modelling.acoustic(few(), SMALL, wavelet=50)
    with pytest.raises(DaskseisError, match="S waves of 1155 m/s"):
        modelling.elastic(few(), SMALL, wavelet=40)


def test_a_grid_too_large_for_memory(monkeypatch):
    monkeypatch.setattr(resources, "_limit", lambda: 2**27)
    model = modelling.uniform(2000, **dict.fromkeys("xyz", range(0, 601, 5)))
    with pytest.raises(
        DaskseisError, match=r"each shot needs .* MiB for .* nodes, but the memory here is 128"
    ):
        modelling.elastic(few(duration=1), model, wavelet=15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: modelling.acoustic(few(source_x=400), SMALL, wavelet=20), "source of shot 1 is at x = 400"),
        (lambda: modelling.elastic(few(receiver_z=-1), SMALL, wavelet=15), "receiver .* z = -1 m, outside"),
        (lambda: modelling.acoustic(few(), SMALL, wavelet=20, free_surface=True), "pressure is zero"),
        (lambda: modelling.acoustic(few(receiver_y=[0, 200, 0]), SMALL, wavelet=20), "cover an area"),
        (lambda: modelling.acoustic(few(), SMALL.where(SMALL.x > 9), wavelet=20), "NaN"),
        (lambda: modelling.acoustic(few(), SMALL.values, wavelet=20), "not ndarray"),
        (lambda: modelling.elastic(few(), SMALL, wavelet=15, component="y"), "component must be one of"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(DaskseisError, match=message):
        call()


@pytest.mark.filterwarnings("error::daskseis.DaskseisWarning")
def test_a_model_on_the_map_is_matched_to_a_line_that_runs_the_other_way():
    model = modelling.gradient(3000, per_x=2, x=range(0, 401, 10), z=range(0, 101, 10))
    stations, timing = np.arange(380, 19, -40), {"dt": 0.002, "duration": 0.15}
    plain = modelling.acquisition(source_x=300, receiver_x=stations, **timing)
    turned = modelling.acquisition(
        source_x=0.6 * 300, source_y=0.8 * 300, receiver_x=0.6 * stations, receiver_y=0.8 * stations, **timing
    )
    mapped = model.assign_coords(easting=0.6 * model.x, northing=0.8 * model.x)
    expected = modelling.acoustic(plain, model, wavelet=25).values
    found = modelling.acoustic(turned, mapped, wavelet=25)
    np.testing.assert_allclose(found, expected, atol=0.002 * np.abs(expected).max())

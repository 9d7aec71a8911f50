import dask
import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from tests.beamforming.cases import record, steered

POINT = (320, 0, 250)
GRID = {"x": np.arange(200, 440, 10.0), "z": np.arange(160, 350, 10.0)}
SWEEP = np.arange(4000, 5001, 25.0)


@pytest.fixture(scope="module")
def survey():
    hills = 15 * np.sin(np.arange(48) / 7)
    return record([POINT], source_x=[100, 300, 520], source_z=[3, -8, 0], receiver_z=hills, t0=-0.0203)


def measured(traces, weights, measure, axes):
    total = np.broadcast_to(weights, traces.shape).sum(axes)
    beam = (traces * weights).sum(axes) / total
    energy = (np.abs(traces) ** 2 * weights).sum(axes) / total
    return {"amplitude": beam.real, "power": abs(beam) ** 2, "semblance": abs(beam) ** 2 / energy}[
        measure
    ], energy


def assert_same(one, other, tolerance=1e-5):
    np.testing.assert_allclose(one, other, atol=tolerance * float(np.abs(other).max()), rtol=0)


@pytest.mark.parametrize("velocity", [[4500.0], SWEEP[::2]], ids=["one", "sweep"])
@pytest.mark.parametrize("shots", ["coherent", "incoherent", "keep"])
@pytest.mark.parametrize("measure", ["amplitude", "power", "semblance"])
def test_equals_the_closed_form(survey, measure, shots, velocity):
    traces = steered(survey, POINT, velocity, **GRID)[:, :, 0]
    expected, energy = measured(traces, 1.0, measure, (-2, -1) if shots == "coherent" else -1)
    if shots == "incoherent":
        expected, energy = expected.mean(-1), energy.min(-1)
    elif shots == "keep":
        expected, energy = np.moveaxis(expected, -1, 0), np.moveaxis(energy, -1, 0)
    result = ds.beam_power(survey, velocity=velocity, measure=measure, shots=shots, **GRID)
    assert result.dims == ("shot",) * (shots == "keep") + ("velocity", "x", "z")
    assert result.dtype == np.float32
    heard = energy > (1e-3 if measure == "semblance" else -1)
    np.testing.assert_allclose(result.values[heard], expected[heard], atol=0.004)


@pytest.mark.parametrize("velocity", [[4500.0], SWEEP], ids=["one", "sweep"])
def test_aperture_weights_and_dead_traces(survey, velocity):
    weights = np.hanning(50)[1:-1]
    live = np.random.default_rng(1).random((3, 48)) > 0.2
    spoiled = survey.where(xr.DataArray(live, dims=survey.dims[:2]), 1e6).assign_coords(
        live=(survey.dims[:2], live)
    )
    spoiled["receiver_x"] = spoiled.receiver_x.where(spoiled.live)
    inside = np.abs(GRID["x"][:, None, None, None] - survey.receiver_x.values) <= 150
    traces = steered(survey, POINT, velocity, **GRID)[:, :, 0]
    for measure in ("amplitude", "power"):
        result = ds.beam_power(
            spoiled, velocity=velocity, aperture=150, weights=weights, measure=measure, **GRID
        )
        assert_same(result, measured(traces, weights * live * inside, measure, (-2, -1))[0], 0.004)


@pytest.mark.parametrize(
    "where",
    [
        {"source_x": [10.0], "receiver_x": np.zeros(40), "receiver_z": np.arange(40) * 15.0},
        {"source_x": np.arange(0, 600, 7.0), "receiver_x": np.arange(0, 600, 7.0)[:, None]},
    ],
    ids=["borehole", "zero offset"],
)
@pytest.mark.parametrize("velocity", [[4500.0], SWEEP[::4]], ids=["one", "sweep"])
def test_other_geometries(where, velocity):
    survey = record([POINT], **where)
    expected = measured(steered(survey, POINT, velocity, **GRID)[:, :, 0], 1.0, "power", (-2, -1))[0]
    assert_same(ds.beam_power(survey, velocity=velocity, **GRID), expected, 0.004)


def test_three_dimensions():
    arm = np.arange(-200, 201, 25.0)
    point, grid = (
        (40, -60, 220),
        {"x": np.arange(-20, 101, 20), "y": np.arange(-100, 1, 20), "z": [200, 220, 240]},
    )
    survey = record([point], source_x=[0], receiver_x=np.r_[arm, 0 * arm], receiver_y=np.r_[0 * arm, arm])
    result = ds.beam_power(survey, velocity=SWEEP[::8], **grid)
    assert result.dims == ("velocity", "x", "y", "z")
    assert_same(
        result, measured(steered(survey, point, SWEEP[::8], **grid), 1.0, "power", (-2, -1))[0], 0.008
    )
    with pytest.raises(ds.DaskseisError, match="needs a y axis"):
        ds.beam_power(survey, velocity=4500, **GRID)


def test_many_tiles_and_the_end_of_the_record():
    survey = record([POINT], samples=260, receiver_x=np.arange(0, 600, 100.0))
    grid = {"x": np.linspace(-900, 1500, 131), "z": np.linspace(0, 900, 107)}
    expected = steered(survey, POINT, SWEEP[::8], **grid)[:, :, 0].mean((-2, -1)).real
    assert_same(ds.beam_power(survey, velocity=SWEEP[::8], measure="amplitude", **grid), expected, 0.004)
    assert_same(ds.beam_power(survey, velocity=4000, measure="amplitude", **grid), expected[0], 0.004)


def test_no_scale_is_assumed(survey):
    small = survey.assign_coords(time=survey.time * 1e-8)
    for name in ("source_x", "source_z", "receiver_x", "receiver_z"):
        small[name] = small[name].variable * 1e-4
    result = ds.beam_power(small, velocity=SWEEP * 1e4, x=GRID["x"] * 1e-4, z=GRID["z"] * 1e-4)
    assert_same(result.values, ds.beam_power(survey, velocity=SWEEP, **GRID).values, 1e-4)


@pytest.mark.parametrize("angle", [0, 37, 90, 180, 250])
def test_moving_and_turning_the_line_changes_nothing(angle):
    survey = record([POINT], source_x=[100, 520], receiver_x=np.arange(0, 600, 15.0))
    east, north = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    north = np.copysign(max(abs(north), 1e-9), north)
    moved = survey.copy()
    for end in ("source", "receiver"):
        moved[f"{end}_x"] = 500_000 + survey[f"{end}_x"].variable * east
        moved[f"{end}_y"] = 6_200_000 + survey[f"{end}_x"].variable * north
    result = ds.beam_power(moved, velocity=SWEEP[::4], **GRID)
    assert_same(result.values, ds.beam_power(survey, velocity=SWEEP[::4], **GRID).values, 1e-4)
    np.testing.assert_allclose(result.easting, 500_000 + GRID["x"] * east, atol=1e-3, rtol=0)
    np.testing.assert_allclose(result.northing, 6_200_000 + GRID["x"] * north, atol=1e-3, rtol=0)


def test_map_coordinates_along_x(survey):
    moved = survey.assign_coords(
        {name: survey[name].variable + 500_000 for name in ("source_x", "receiver_x")}
    )
    moved = moved.assign_coords(
        {name: survey[name].variable + 6_200_000 for name in ("source_y", "receiver_y")}
    )
    result = ds.beam_power(moved, velocity=4500, x=GRID["x"] + 500_000, z=GRID["z"])
    assert_same(result.values, ds.beam_power(survey, velocity=4500, **GRID).values)


@pytest.mark.parametrize("shots", ["coherent", "incoherent", "keep"])
@pytest.mark.parametrize("chunks", [{}, {"shot": 1}, {"shot": 2, "receiver": 7, "time": 90}])
def test_lazy_and_independent_of_chunks(survey, chunks, shots, no_compute):
    options = {"velocity": SWEEP, "shots": shots, "measure": "semblance", "aperture": 200, **GRID}
    with no_compute(), dask.config.set({"daskseis.block-size": "40kB"}):
        lazy = ds.beam_power(survey.chunk(chunks), **options)
    assert lazy.data.npartitions > 3
    eager = ds.beam_power(survey, **options)
    assert eager.chunks is None
    assert_same(lazy.compute(scheduler="threads" if chunks else "synchronous"), eager, 1e-4)


def test_different_inputs_have_different_task_names(survey):
    lazy = survey.chunk()
    changes = [{}, {"velocity": 4400}, {"aperture": 90}, {"measure": "amplitude"}, {"weights": np.arange(48)}]
    names = [
        ds.beam_power(lazy, **{"velocity": 4500, **GRID, **change}).data.name for change in [*changes, {}]
    ]
    assert len(set(names)) == len(changes)
    assert names[0] == names[-1]


def test_accepts_what_xarray_makes(survey):
    def beam(array):
        return array.seis.beam_power(velocity=4500, **GRID).values

    whole = beam(survey)
    assert_same(beam(survey.transpose("time", "receiver", "shot")), whole)
    assert_same(beam(survey.astype(float) * 2), 4 * whole)
    assert_same(beam(xr.concat([survey.isel(shot=[0]), survey.isel(shot=[1, 2])], "shot")), whole)
    assert_same(beam(survey.isel(shot=1)), beam(survey.isel(shot=[1])))
    near = survey.receiver <= 30
    assert_same(beam(survey.chunk().where(near).seis.bandpass((1, 2, 300, 400))), beam(survey[:, :30]), 1e-3)


def test_labels(survey):
    result = ds.beam_power(survey, velocity=4500, **GRID)
    assert (result.dims, float(result.velocity)) == (("x", "z"), 4500)
    assert (result.x.units, result.z.units, result.velocity.units, result.long_name) == (
        "m",
        "m",
        "m/s",
        "beam power",
    )
    assert result.history.splitlines()[-1].startswith(
        "beam_power(velocity=4500, x=[200.0 .. 430.0; 24 values]"
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"velocity": [4000, 0]}, "velocity must be above zero"),
        ({"velocity": np.nan}, "velocity must be finite"),
        ({"x": []}, "x is empty"),
        ({"z": [5000, 6000]}, "too short to reach"),
        ({"velocity": 4.5}, "give m/s, not km/s"),
        (
            {"x": np.linspace(0, 600, 10**6), "y": np.arange(10**4), "z": np.arange(10**4)},
            "more than Dask can hold",
        ),
        ({"measure": "energy"}, "measure must be one of"),
        ({"weights": np.ones(5)}, "weights of shape"),
        ({"weights": -np.ones(48)}, "weights must be zero or above"),
        ({"x": [700], "aperture": 20}, "Widen the aperture"),
    ],
)
def test_bad_arguments(survey, change, message):
    with pytest.raises(ds.DaskseisError, match=message):
        ds.beam_power(survey, **{"velocity": 4500, **GRID, **change})


def test_unknown_geometry_is_named(survey):
    with pytest.raises(ds.DaskseisError, match=r"source_x are unknown.*geometry="):
        ds.beam_power(survey.drop_vars("source_x"), velocity=4500, **GRID)


def test_best_velocity_equals_numpy(survey, no_compute):
    scan = ds.beam_power(survey, velocity=SWEEP, **GRID)
    with no_compute():
        lazy = ds.best_velocity(scan.chunk(velocity=4, x=10))
    for best in (lazy.compute(), ds.best_velocity(scan.transpose("x", "velocity", "z"))):
        np.testing.assert_array_equal(best.power, scan.values.max(axis=0))
        np.testing.assert_array_equal(best.velocity, SWEEP[scan.values.argmax(axis=0)])
    assert float(best.velocity.sel(x=320, z=250)) == 4500
    assert ds.best_velocity(scan * 0).velocity.isnull().all()


@pytest.mark.parametrize("cell", [1, 12, 25, 90])
@pytest.mark.parametrize("samples", [8, 16, 30, 200])
@pytest.mark.parametrize("count", [1, 32])
def test_any_cell_size_reads_the_right_samples_up_to_the_ends_of_the_record(cell, samples, count):
    """The kernels read through a narrow window, a wide one or a gather, by how far apart the times are."""
    receivers, velocity = np.linspace(0, 300, 7), np.linspace(3000, 3300, count)
    time = 0.1 + 0.001 * np.arange(samples)

    def bump(t):
        return np.sin(np.pi * np.clip((t - time[0]) / np.ptp(time), 0, 1)) ** 4

    survey = ds.from_arrays(np.tile(bump(time), (7, 1)), dt=0.001, t0=0.1, source_x=90, receiver_x=receivers)
    x, z = 100 + cell * np.arange(-9, 10), 150 + cell * np.arange(-1, 22)
    paths = np.hypot(x[:, None] - 90, z)[..., None] + np.hypot(x[:, None, None] - receivers, z[:, None])
    expected = bump(paths / velocity[:, None, None, None]).mean(axis=-1)
    found = ds.beam_power(survey, velocity=velocity, x=x, z=z, measure="amplitude")
    assert expected.max() > 0.04
    np.testing.assert_allclose(found, expected, atol=0.03 if samples == 8 else 0.004)


@pytest.mark.parametrize("gain", [1e-24, 1e24])
def test_semblance_is_the_same_at_any_scale_and_power_says_when_float32_loses_it(gain):
    survey = record([(300, 0, 200)], source_x=[100.0, 400.0])
    grid = {"velocity": 4500, "x": [250, 300], "z": [150, 200]}
    scaled = survey.copy(data=survey.values * np.float32(gain))
    found = ds.beam_power(scaled.chunk(shot=1), measure="semblance", **grid)
    np.testing.assert_allclose(found, ds.beam_power(survey, measure="semblance", **grid), atol=1e-4)
    assert found.values.dtype == np.float32
    with pytest.warns(ds.DaskseisWarning, match="Divide the survey by its peak"):
        ds.beam_power(scaled, **grid)


def test_a_sweep_of_many_shots_into_two_receivers():
    body, speeds = (300, 0, 200), np.linspace(4200, 4800, 5)
    survey = record([body], source_x=np.linspace(0, 600, 21), receiver_x=[150.0, 300.0])
    grid = {"x": [280, 300, 330], "z": [180, 200, 210]}
    exact = np.abs(steered(survey, body, speeds, **grid).mean(axis=(-1, -2)))[:, :, 0] ** 2
    np.testing.assert_allclose(ds.beam_power(survey, velocity=speeds, **grid), exact, atol=0.01)

"""Sweeps through ground that is not uniform, against closed forms and Fermat's principle."""

import dask
import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from daskseis.beamforming.ground import Ground
from tests.beamforming.cases import wavelet

GRID = {"x": np.arange(250, 391, 10.0), "z": np.arange(230, 371, 10.0)}
BODY = np.array([320.0, 0, 300])
SOURCES, RECEIVERS = np.array([50.0, 550.0]), np.arange(0, 601, 20.0)
SPEEDS = np.arange(3600, 4401, 200.0)


def in_gradient(station, point, velocity=4000, gradient=1.5, top=0):
    ends = (velocity + gradient * (station[..., 2] - top)) * (velocity + gradient * (point[..., 2] - top))
    return np.arccosh(1 + gradient**2 * ((station - point) ** 2).sum(-1) / (2 * ends)) / gradient


def under_cover(station, point, thickness=30, cover=1200, host=4000, burial=0):
    """The least time over the places where a ray could leave a cover that is flat round the station."""
    arm = point - station
    offset, left = np.hypot(arm[..., 0], arm[..., 1])[..., None], thickness - burial
    run = offset * np.linspace(0, 1, 4001)
    return (np.hypot(run, left) / cover + np.hypot(offset - run, arm[..., 2:] - left) / host).min(-1)


def places(x, z=0.0, y=0.0):
    return np.stack(np.broadcast_arrays(x, y, z), axis=-1).astype(float)


def recorded(leg, sources=None, receivers=None, source_leg=None, body=BODY):
    sources = places(SOURCES) if sources is None else sources
    receivers = places(RECEIVERS) if receivers is None else receivers
    arrivals = (source_leg or leg)(sources, body)[:, None] + leg(receivers, body)
    where = {f"source_{name}": sources[:, k] for k, name in enumerate("xyz")}
    where |= {f"receiver_{name}": receivers[:, k] for k, name in enumerate("xyz")}
    return ds.from_arrays(wavelet(np.arange(400) * 0.001 - arrivals[..., None]).real, dt=0.001, **where)


def peak(scan):
    at = scan.isel(scan.argmax(...))
    return {dim: at[dim].item() for dim in scan.dims}, float(at)


@pytest.mark.parametrize("measure", ["amplitude", "power", "semblance"])
def test_a_sweep_with_a_gradient_equals_the_plain_sum(measure):
    survey, weights = recorded(in_gradient), np.linspace(0, 1, RECEIVERS.size)
    options = {"measure": measure, "aperture": 250, "weights": weights, **GRID}
    scan = ds.beam_power(survey, velocity=SPEEDS, gradient=1.5, **options)
    points = places(GRID["x"][:, None], GRID["z"])[:, :, None, None]
    shares = weights * (np.abs(points[..., 0] - RECEIVERS) <= 250) * np.ones((2, 1))
    ends = places(SOURCES)[:, None], places(RECEIVERS)
    for speed in SPEEDS:
        values = wavelet(sum(in_gradient(end, points, speed) - in_gradient(end, BODY) for end in ends))
        beam, energy = (np.average(each, (2, 3), shares) for each in (values, np.abs(values) ** 2))
        expected = {
            "amplitude": beam.real,
            "power": np.abs(beam) ** 2,
            "semblance": np.abs(beam) ** 2 / energy,
        }
        loud = energy > 0.01
        np.testing.assert_allclose(scan.sel(velocity=speed).values[loud], expected[measure][loud], atol=0.01)


def test_a_cover_follows_hills_and_buried_shots(no_compute):
    def height(x):
        return -850 - 25 * np.sin(x / 90)

    body, shots = BODY - (0, 0, 850), np.array([60.0, 540.0])
    survey = recorded(
        under_cover,
        places(shots, height(shots) + 6),
        places(RECEIVERS, height(RECEIVERS)),
        lambda *ends: under_cover(*ends, burial=6),
        body,
    )
    options = {"velocity": SPEEDS, "cover": (30, 1200), "x": GRID["x"], "z": GRID["z"] - 850}
    scan = ds.beam_power(survey, **options)
    assert peak(scan) == ({"velocity": 4000, "x": 320, "z": -550}, pytest.approx(1, abs=0.01))
    with no_compute(), dask.config.set({"daskseis.block-size": "20kB"}):
        lazy = ds.beam_power(survey.chunk(shot=1), **options)
    np.testing.assert_allclose(lazy, scan, atol=1e-4)
    ground, stations = Ground.of(ds.best_velocity(scan)), places(RECEIVERS, height(RECEIVERS))
    assert ground.options() == {"gradient": None, "cover": (30, 1200)}
    expected = [under_cover(stations, body, host=host) for host in (4000, 4400)]
    np.testing.assert_allclose(ground.times(stations, [body, body], [4000, 4400]), expected, atol=2.5e-4)


def test_a_gradient_starts_at_the_ground_in_three_dimensions_and_down_a_hole():
    def leg(station, point):
        return in_gradient(station, point, top=-100)

    sources = places([100, 500, 300], -100, [0, 50, 400])
    survey = recorded(leg, sources, places(0, np.arange(0, 500, 20), 200), body=np.array([320.0, 150, 300]))
    scan = ds.beam_power(survey, velocity=SPEEDS, gradient=1.5, y=[130, 150, 170], **GRID)
    assert peak(scan) == ({"velocity": 4000, "x": 320, "y": 150, "z": 300}, pytest.approx(1, abs=0.01))
    np.testing.assert_allclose(Ground.of(scan).times(sources, BODY, 4000)[0], leg(sources, BODY))


@pytest.mark.parametrize("sideways", [0, 1])
@pytest.mark.slow
def test_scale_finds_the_factor_that_a_model_lacks(sideways):
    def leg(station, point):
        size, at = np.hypot(sideways, 1.5), lambda p: 4000 + sideways * p[..., 0] + 1.5 * p[..., 2]
        return (
            np.arccosh(1 + size**2 * ((station - point) ** 2).sum(-1) / (2 * at(station) * at(point))) / size
        )

    x, z = (xr.DataArray([0.0, 600], coords={name: [0, 600]}) for name in "xz")
    model, survey = (4000 + sideways * x + 1.5 * z) / 1.05, recorded(leg)
    scan = ds.beam_power(survey.chunk(shot=1), velocity=model, scale=[0.95, 1, 1.05, 1.1], **GRID).compute()
    best, power = peak(scan)
    assert (scan["scale"].sel(velocity=best["velocity"]), best["x"], best["z"]) == (1.05, 320, 300)
    assert power == pytest.approx(1, abs=0.01)
    assert best["velocity"] == pytest.approx(4000 + 300 * sideways + 1.5 * 185, rel=3e-3)
    np.testing.assert_allclose(scan[1], ds.beam_power(survey, velocity=model, **GRID), atol=2e-3)
    assert Ground.of(scan).exact == (not sideways)


@pytest.mark.parametrize("dims", [("z",), ("x", "z")])
def test_a_model_serves_as_the_cover(dims):
    cover = xr.DataArray(np.full((2, 119), 1200.0), {"x": [100, 500], "z": np.arange(119) / 4 + 0.375})
    cover = cover[0].drop_vars("x") if dims == ("z",) else cover + cover["x"] * 1e-6
    scan = ds.beam_power(recorded(under_cover), velocity=SPEEDS[1:4], cover=cover, **GRID)
    assert peak(scan) == ({"velocity": 4000, "x": 320, "z": 300}, pytest.approx(1, abs=0.015))


def test_dead_shots_short_records_and_falling_axes():
    survey = recorded(in_gradient).isel(time=slice(0, 200))
    whole = ds.beam_power(survey[:1], velocity=4000, gradient=1.5, **GRID)
    half = survey.assign_coords(live=survey["live"] & (survey["shot"] == survey["shot"][0]))
    falling = {name: axis[::-1] for name, axis in GRID.items()}
    kept = ds.beam_power(half, velocity=4000, gradient=1.5, shots="keep", **falling)
    np.testing.assert_allclose(kept[0].sel(GRID), whole, atol=1e-5)
    assert whole.max() > 0.9 and not kept[1].any()


def test_bad_ground_is_refused():
    survey, model = recorded(in_gradient), xr.DataArray([4000.0, 4900], {"z": [0, 600]})
    cases = {
        "scale multiplies a model": {"velocity": 4000, "scale": [1, 1.1]},
        "For 5% either way": {"velocity": model, "scale": [95, 105]},
        "Put them in the model": {"velocity": model, "gradient": 1},
        "gradient's sign": {"velocity": SPEEDS, "gradient": -20},
        "thickness in metres": {"velocity": SPEEDS, "cover": (1200, 30)},
        "both above zero": {"velocity": SPEEDS, "cover": 30},
        "follows the ground": {"velocity": SPEEDS, "cover": model.assign_coords(z=[-850, -820])},
        "km/s": {"velocity": model / 1000},
    }
    for message, options in cases.items():
        with pytest.raises(ds.DaskseisError, match=message):
            ds.beam_power(survey, **options, **GRID)

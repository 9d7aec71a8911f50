"""The whole flow on a line that Seismic Unix modelled in v = 1800 + 0.15 x + 0.6 z."""

import numpy as np
import pytest
from scipy.fft import dct, idct

import daskseis as ds
from tests.imaging.cases import gradient_model, peak_depth

TRIALS = np.arange(1500, 3500, 50)


@pytest.fixture(scope="module")
def line(data):
    return ds.open_survey(data / "gradient-line" / "line.sgy").compute()


def test_picks_match_the_true_rms_velocity(line):
    gathers = ds.cmp_gathers(line, bin_size=10)
    picks = ds.pick_velocity(ds.semblance(gathers, velocity=TRIALS))
    cmp = gathers.cmp[gathers.fold == 12]
    surface = 1800 + 0.15 * cmp
    for depth in (300, 950):
        time = 2 / 0.6 * np.log(1 + 0.6 * depth / surface)
        true = np.sqrt(2 * (surface * depth + 0.3 * depth**2) / time)
        error = float(abs(picks.interp(cmp=cmp, time=time) / true - 1).max())
        print(f"picks at {depth} m: {error:.2%}")
        assert error < 0.01


def test_depth_migration_places_reflectors_and_flattens_gathers(line):
    model = gradient_model(np.array([0.0, 3800]), np.array([0.0, 1600]))
    grid = {"x": np.arange(700.0, 2701, 100), "z": np.arange(0.0, 1400, 5)}
    image = ds.migrate_depth(line, model, **grid)
    gathers = ds.migrate_depth(line, model, **grid, offset=np.arange(90, 960, 160))
    places = [(x, z) for x in grid["x"] for z in (300, 525 + 0.075 * x, 950)] + [(1700, 1150)]
    error = max(abs(peak_depth(image.sel(x=x), z).item() - z) for x, z in places)
    bend = max(np.ptp(peak_depth(gathers.sel(x=x), z).values) for x, z in places)
    print(f"depth error {error} m, moveout in the gathers {bend} m")
    assert error < 2
    assert bend < 5


def shorter_than_the_spread(values, interval):
    cycles = np.arange(values.size) / (2 * values.size * interval)
    return idct(dct(values) * (cycles > 1 / 960))


@pytest.mark.parametrize("seed", [0])
@pytest.mark.slow
def test_random_statics_are_recovered_with_picked_velocities(line, seed):
    rng = np.random.default_rng(seed)
    shots, stations = rng.uniform(-0.012, 0.012, 72), rng.uniform(-0.012, 0.012, 190)
    added = shots[:, None] + stations[np.int64(line.receiver_x / 20) - 1]
    gathers = ds.cmp_gathers(ds.shift(line, added), bin_size=10)
    found = one_pass(gathers)
    assert misfit(found, shots, stations) < 0.002
    found += one_pass(ds.shift(gathers, found.static))
    assert misfit(found, shots, stations) < 0.0015


def one_pass(gathers):
    flat = ds.nmo(gathers, ds.pick_velocity(ds.semblance(gathers, velocity=TRIALS)))
    return ds.residual_statics(flat, max_static=0.015)


def misfit(found, shots, stations):
    """The RMS error of a trace's static, long wavelengths aside."""
    errors = (found.source_static.values + shots, 40), (found.receiver_static.values + stations, 20)
    sources, receivers = (shorter_than_the_spread(*error).std() for error in errors)
    print(f"statics: sources {sources:.2e} s, receivers {receivers:.2e} s")
    return np.hypot(sources, receivers)

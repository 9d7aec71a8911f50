"""NMO, the stack, and the forms that a velocity may take."""

import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from daskseis.errors import DaskseisError
from tests.imaging.cases import hyperbola, on_map, ricker, rolling


@pytest.fixture(scope="module")
def gathers():
    return ds.cmp_gathers(rolling([hyperbola(0.4, 2000)], t0=-0.05), bin_size=10)


def field(gathers):
    return 1700 + 0.2 * gathers.cmp.reset_coords(drop=True) + 500 * gathers.time


def test_nmo_equals_the_wavelet_read_on_the_hyperbola(gathers):
    velocity = field(gathers)
    time = np.hypot(gathers.time, gathers.offset / velocity)
    kept = gathers.live & (time <= 1.3 * gathers.time) & (time <= gathers.time[-1])
    expected = ricker(time - np.hypot(0.4, gathers.offset / 2000)).where(kept, 0)
    coarse = velocity.isel(cmp=[-1, 20, 0], time=[0, 50, -1]).T
    for given in (velocity, coarse, coarse.chunk(cmp=1)):
        corrected = ds.nmo(gathers, given, stretch_mute=0.3).compute()
        assert abs(corrected - expected).max() < 1e-3
        assert not corrected.where(~kept, 0).any()


def test_inverse_puts_the_moveout_back(gathers):
    flat = ds.nmo(gathers, {0: 1800, 1: 2300})
    assert abs(ds.nmo(flat, {0: 1800, 1: 2300}, inverse=True) - gathers).max() < 2e-3


def test_stack_keeps_amplitude_under_mutes_and_dead_traces(gathers):
    spoiled = gathers.assign_coords(live=gathers.live & (gathers.trace != 2)).where(gathers.trace != 3)
    section = ds.stack(ds.nmo(spoiled + 50 * (gathers.trace == 2), 2000, stretch_mute=0.02))
    assert section.dims == ("cmp", "time")
    assert abs(section.sel(cmp=slice(0, 600)) - ricker(section.time - 0.4)).max() < 0.02
    np.testing.assert_array_equal(section.fold, (spoiled.live & (gathers.trace != 3)).sum("trace"))


def test_normalisations():
    gather = xr.DataArray(np.ones((4, 2)), dims=("trace", "time"), coords={"time": [0, 1.0]})
    assert [ds.stack(gather, normalise=way)[0] for way in ("fold", "sqrt", None)] == [1, 2, 4]


def test_lazy_and_reshaped_input(gathers, no_compute):
    expected = ds.stack(ds.nmo(gathers, field(gathers)))
    with no_compute():
        lazy = ds.stack(
            ds.nmo(gathers.chunk(cmp=9, trace=5, time=77).transpose(), field(gathers).chunk(cmp=20))
        )
    np.testing.assert_allclose(lazy, expected, atol=1e-6)
    one = ds.stack(ds.nmo(gathers.isel(cmp=30), field(gathers)))
    np.testing.assert_allclose(one, expected[30], atol=1e-6)


def test_velocities_follow_the_map_when_the_line_starts_elsewhere():
    survey = on_map(rolling([hyperbola(0.4, 2000)]))
    whole, part = (ds.cmp_gathers(s, bin_size=10) for s in (survey, survey.isel(shot=slice(10, None))))
    velocity = 1700 + 0.5 * whole.cmp + 0 * whole.time
    by_hand = 1700 + 0.5 * (part.cmp + 200).reset_coords(drop=True) + 0 * part.time
    np.testing.assert_allclose(ds.nmo(part, velocity), ds.nmo(part, by_hand), atol=1e-4)


def test_bad_velocities_are_refused(gathers):
    velocity = field(gathers)
    cases = {
        "covers cmp": velocity.sel(cmp=slice(0, 400)),
        "covers time": velocity.sel(time=slice(0, 0.5)),
        "above zero": -velocity,
        "finite": velocity.where(velocity.time > 0.1),
        "no labels": [1500, 2000],
        "migrate_depth": velocity.rename(cmp="x", time="z"),
    }
    for message, given in cases.items():
        with pytest.raises(DaskseisError, match=message):
            ds.nmo(gathers, given)
    with pytest.raises(DaskseisError, match="cmp_gathers"):
        ds.nmo(rolling([hyperbola(0.4, 2000)]), 2000)

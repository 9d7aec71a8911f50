import dask
import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from daskseis.errors import DaskseisError
from tests.tomography.lines import diffractor, line, plane

NAMES = ["stack", "coherence", "angle", "r_nip", "k_n"]


def at(crs, x, t0):
    return crs.sel(cmp=x).interp(time=t0)


@pytest.fixture(scope="module")
def gathers():
    shots = np.arange(0, 1000, 40.0)
    records = line(plane(200, 5), diffractor(600, 500), shots=shots, offsets=np.arange(40, 640, 40.0))
    return ds.cmp_gathers(ds.modelling.add_noise(records, snr=10, seed=1), bin_size=20)


@pytest.fixture(scope="module")
def crs(gathers):
    return ds.crs_stack(gathers, v0=2000)


@pytest.mark.parametrize(("depth", "dip"), [(300, 15), (900, -35)])
def test_a_dipping_plane_has_its_closed_form_attributes(depth, dip):
    crs = ds.crs_stack(ds.cmp_gathers(line(plane(depth, dip)), bin_size=20), v0=2000)
    for x in (400, 600, 800):
        distance = depth * np.cos(np.radians(dip)) + x * np.sin(np.radians(dip))
        found = at(crs, x, distance / 1000)
        assert found.angle == pytest.approx(dip, abs=0.1)
        assert found.r_nip == pytest.approx(distance, rel=0.01)
        assert abs(found.k_n * distance) < 0.03
        assert found.coherence > 0.98
        assert found["stack"] == pytest.approx(1, abs=0.08)
        assert crs.coherence.sel(cmp=x).idxmax() == pytest.approx(distance / 1000, abs=0.04)


def test_a_diffractor_has_its_closed_form_attributes():
    crs = ds.crs_stack(ds.cmp_gathers(line(diffractor(700, 400)), bin_size=20), v0=2000)
    for x in (300, 500, 700, 860, 1100):
        distance = np.hypot(x - 700, 400)
        found = at(crs, x, distance / 1000)
        assert found.angle == pytest.approx(np.degrees(np.arctan2(x - 700, 400)), abs=0.2)
        assert found.r_nip == pytest.approx(distance, rel=0.01)
        assert found.k_n == pytest.approx(1 / distance, rel=0.03)


def test_no_scale_origin_or_start_time_is_assumed():
    """Radar: centimetres, nanoseconds and tiny amplitudes, finely sampled, far from the map's origin."""
    shots, speed = 6e6 + 0.02 * np.arange(30), 1e8
    records = line(
        diffractor(6e6 + 0.4, 0.25, speed),
        shots=shots,
        offsets=0.02 * np.arange(1, 15),
        dt=2.5e-11,
        t0=-1e-9,
        samples=400,
        frequency=1e9,
    )
    crs = ds.crs_stack(ds.cmp_gathers(1e-22 * records, bin_size=0.01), v0=speed)
    found = crs.sel(cmp=6e6 + 0.5, time=2 * np.hypot(0.1, 0.25) / speed, method="nearest")
    assert found.angle == pytest.approx(np.degrees(np.arctan2(0.1, 0.25)), abs=0.3)
    assert found.r_nip == pytest.approx(np.hypot(0.1, 0.25), rel=0.015)
    assert found.coherence > 0.95


def test_it_is_lazy_labelled_and_independent_of_chunks(gathers, crs, no_compute):
    with no_compute(), dask.config.set({"daskseis.block-size": "100kB"}):
        shuffled = gathers.isel(cmp=slice(None, None, -1)).transpose("time", "trace", "cmp")
        lazy = ds.crs_stack(shuffled.chunk(cmp=7, trace=3, time=90), v0=2000)
    assert len(lazy.chunks["cmp"]) > 2
    assert not crs.chunks
    xr.testing.assert_allclose(lazy.sortby("cmp").compute(), crs, atol=1e-4)
    for name in NAMES:
        assert crs[name].dims == ("cmp", "time")
        assert np.isfinite(crs[name]).all()
        assert {"units", "long_name"} <= set(crs[name].attrs)
    assert crs.history.splitlines()[-1] == "crs_stack(v0=2000)"


def test_task_names_follow_the_parameters(gathers):
    names = [ds.crs_stack(gathers.chunk(), v0=v0)["stack"].data.name for v0 in (2000, 2000, 2100)]
    assert names[0] == names[1] != names[2]


def test_dead_traces_and_empty_bins_are_bridged(gathers):
    live = gathers.live & (gathers.cmp != 600) & (gathers.shot % 5 != 0)
    spoilt = gathers.where(live, 1e6).assign_coords(live=live)
    found = at(ds.crs_stack(spoilt, v0=2000), 600, 0.5)
    assert found["stack"] == pytest.approx(1, abs=0.1)
    assert found.r_nip == pytest.approx(500, rel=0.03)


def test_a_gap_wider_than_a_block_is_silent(gathers):
    with dask.config.set({"daskseis.block-size": "10kB"}):
        crs = ds.crs_stack(gathers.where(gathers.cmp < 500), v0=2000, midpoint_aperture=70)
    assert not crs["stack"].sel(cmp=slice(600, None)).any()
    assert at(crs, 400, np.hypot(200, 500) / 1000).coherence > 0.9


def test_silence_gives_zeros(gathers):
    crs = ds.crs_stack(0 * gathers.isel(cmp=slice(20, 30)), v0=2000)
    assert not crs["stack"].any()
    assert not crs.coherence.any()


def test_diffractions_alone_go_to_the_beamformer(gathers, crs):
    kept = ds.crs_stack(gathers, v0=2000, diffractions=True)
    inner = {"cmp": slice(300, 900)}
    reflection, diffraction = (inner | {"time": slice(*times)} for times in ((0.2, 0.3), (0.47, 0.62)))
    assert (kept["stack"] ** 2).sel(reflection).sum() < 1e-3 * (crs["stack"] ** 2).sel(reflection).sum()
    assert (kept["stack"] ** 2).sel(diffraction).sum() > 0.95 * (crs["stack"] ** 2).sel(diffraction).sum()
    power = ds.beam_power(ds.as_survey(kept), velocity=2000, x=range(400, 800, 10), z=range(150, 650, 10))
    assert (power.max("z").idxmax(), power.max("x").idxmax()) == (600, 500)


def test_apertures_vary_with_time(gathers):
    crs = ds.crs_stack(
        gathers, v0=2000, midpoint_aperture={0.6: 130, 0.2: 30}, offset_aperture={0.2: 300, 0.6: 1000}
    )
    for time, reach, longest in ((0.2, 30, 300), (0.4, 80, 650), (0.7, 130, 1000)):
        weight = gathers.live * np.clip(4 - 4 * abs(gathers.midpoint - 600) / reach, 0, 1)
        weight = weight * np.clip(4 - 4 * gathers.offset / longest, 0, 1)
        assert at(crs, 600, time).traces == pytest.approx(
            float(weight.sum() ** 2 / (weight**2).sum()), rel=1e-3
        )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda g: g, {"v0": -1}, "v0 must be above zero"),
        (lambda g: g, {"v0": 2}, "is in m/s"),
        (lambda g: g, {"max_angle": 90}, "max_angle"),
        (lambda g: g, {"frequency": 500}, "frequency must lie"),
        (lambda g: g, {"midpoint_aperture": {0.2: 0}}, "midpoint_aperture"),
        (lambda g: g, {"midpoint_aperture": 10}, "midpoint_aperture"),
        (lambda g: g.isel(cmp=9), {}, "three midpoints"),
        (lambda g: g.rename(cmp="shots"), {}, "cmp_gathers"),
        (lambda g: g.assign_coords(offset=0 * g.offset + 50), {}, "range of offsets"),
        (lambda g: g.assign_coords(live=g.live & False), {}, "every trace is dead"),
        (lambda g: ds.nmo(g.chunk(), 2000), {}, "through nmo"),
    ],
)
def test_bad_input_is_refused(gathers, change, options, message):
    with pytest.raises(DaskseisError, match=message):
        ds.crs_stack(change(gathers), **{"v0": 2000} | options)

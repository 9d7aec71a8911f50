"""Slips of units and of kind are named by every method in which they can happen, at any scale."""

import functools
import inspect
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from tests.contract.settings import DIPPING, PLAIN, REFRACTOR, WALKAWAY

KM, MS = 1e-3, 1e3
SCAN = np.arange(1600.0, 2500, 100)
GRID = {"x": np.arange(0.0, 500, 50), "z": np.arange(0.0, 400, 50)}


@functools.cache
def data():
    survey = PLAIN.survey(DIPPING)[:6]
    gathers = ds.cmp_gathers(survey, bin_size=20)
    flat = ds.nmo(gathers, 2000)
    return SimpleNamespace(
        survey=survey,
        gathers=gathers,
        flat=flat,
        section=ds.stack(flat),
        shots=PLAIN.survey(REFRACTOR)[::4],
        hole=PLAIN.survey(WALKAWAY),
        rms=xr.DataArray([2000.0, 2200], {"time": [0, 0.8]}),
    )


def table(d, *, k=1, m=1, lazy=False):
    rms = (k * d.rms).assign_coords(time=m * d.rms.time)
    return rms.chunk() if lazy else rms


# Each takes the data and a factor: 1 for the right units.
VELOCITIES = {
    "acoustic": lambda d, k: ds.modelling.acoustic(
        d.survey[:1, :4],
        ds.modelling.uniform(2000 * k, x=range(-20, 200, 10), z=range(-20, 40, 10)),
        wavelet=10,
    ),
    "apex_power": lambda d, k: ds.apex_power(d.survey, velocity=2000 * k),
    "beam_power": lambda d, k: ds.beam_power(d.survey, velocity=SCAN * k, **GRID),
    "beam_power cover": lambda d, k: ds.beam_power(
        d.survey.chunk(), velocity=2000, cover=xr.DataArray([600.0 * k] * 2, {"z": [0, 10]}), **GRID
    ),
    "choose_grid": lambda d, k: ds.choose_grid(d.survey, velocity=2000 * k),
    "crs_stack": lambda d, k: ds.crs_stack(d.gathers.chunk(), v0=2000 * k),
    "crs_stack min_velocity": lambda d, k: ds.crs_stack(d.gathers.chunk(), v0=2000, min_velocity=1500 * k),
    "diffractions": lambda d, k: ds.modelling.diffractions(
        d.survey, x=200, z=200, velocity=2000 * k, wavelet=25
    ),
    "direct_wave": lambda d, k: ds.modelling.direct_wave(d.survey, velocity=2000 * k, wavelet=25),
    "elevation_statics": lambda d, k: ds.elevation_statics(d.survey, datum=0.5, velocity=2000 * k),
    "elevation_statics weathering": lambda d, k: ds.elevation_statics(
        d.survey, datum=0, velocity=2000, weathering_velocity=600 * k, weathering_thickness=0.1
    ),
    "find_scatterers": lambda d, k: k == 1 or ds.find_scatterers(d.survey, velocity=SCAN * k),
    "first_arrival_tomography": lambda d, k: (
        k == 1 or ds.first_arrival_tomography(ds.first_breaks(d.shots), velocity_range=(300 * k, 3000 * k))
    ),
    "first_breaks": lambda d, k: ds.first_breaks(d.shots, velocity_range=(300 * k, 3000 * k)),
    "fk_filter": lambda d, k: ds.fk_filter(d.survey, 1000 * k),
    "fk_filter max_velocity": lambda d, k: ds.fk_filter(d.survey, max_velocity=1000 * k),
    "ground_roll": lambda d, k: ds.modelling.ground_roll(d.survey, velocity=600 * k, wavelet=12),
    "group_form": lambda d, k: ds.group_form(
        d.survey.chunk(), elements=4, method="mvdr", min_velocity=1500 * k
    ),
    "group_form noise": lambda d, k: ds.group_form(
        d.survey.chunk(), elements=4, method="lcmv", noise_velocity=400 * k
    ),
    "interval_velocity": lambda d, k: ds.interval_velocity(table(d, k=k), z=GRID["z"]),
    "interval_velocity limits": lambda d, k: ds.interval_velocity(
        d.rms, z=GRID["z"], limits=(1500 * k, 6000 * k)
    ),
    "layer_thickness": lambda d, k: ds.layer_thickness(
        ds.refractors(d.shots, layers=2), top_velocity=600 * k
    ),
    "migrate_depth": lambda d, k: ds.migrate_depth(d.survey, 2000 * k, **GRID),
    "migrate_time": lambda d, k: ds.migrate_time(d.section, 2000 * k),
    "mute": lambda d, k: ds.mute(
        d.survey.assign_coords(source_x=d.survey.source_x.variable + 20), velocity=2000 * k
    ),
    "mute_air_blast": lambda d, k: ds.mute_air_blast(d.survey, velocity=340 * k),
    "nmo": lambda d, k: ds.nmo(d.gathers, {0.2: 2000, 0.6: 2200 * k}),
    "nmo lazy": lambda d, k: ds.nmo(d.gathers, table(d, k=k, lazy=True)).compute(),
    "plane_wave_beam": lambda d, k: ds.plane_wave_beam(d.survey, velocity=2000 * k, method="time"),
    "plane_wave_power": lambda d, k: ds.plane_wave_power(d.survey, velocity=SCAN * k),
    "reflection": lambda d, k: ds.modelling.reflection(d.survey, z=200, velocity=2000 * k, wavelet=25),
    "refraction_scan": lambda d, k: ds.refraction_scan(d.shots, velocity=SCAN * k, intercept=[0.01, 0.02]),
    "refraction_statics": lambda d, k: ds.refraction_statics(d.shots, top_velocity=600 * k),
    "refraction_statics replacement": lambda d, k: ds.refraction_statics(
        d.shots, replacement_velocity=2000 * k
    ),
    "refractor_section": lambda d, k: ds.refractor_section(ds.first_breaks(d.shots), top_velocity=600 * k),
    "remove_flat_events": lambda d, k: ds.remove_flat_events(d.survey, velocity=2000 * k),
    "semblance": lambda d, k: ds.semblance(d.gathers.chunk(), velocity=SCAN * k),
}
SECONDS = {
    "add_statics": lambda d, m: ds.modelling.add_statics(d.survey, maximum=0.004 * m, seed=0),
    "agc": lambda d, m: ds.agc(d.survey, 0.1 * m),
    "balance": lambda d, m: ds.balance(d.survey, time_range=(0, 0.4 * m)),
    "deconvolve": lambda d, m: ds.deconvolve(d.survey.chunk(), operator_length=0.08 * m),
    "deconvolve gap": lambda d, m: ds.deconvolve(d.survey.chunk(), gap=0.016 * m),
    "deconvolve time_range": lambda d, m: ds.deconvolve(d.survey.chunk(), time_range=(0, 0.7 * m)),
    "find_scatterers agc": lambda d, m: (
        m == 1 or ds.find_scatterers(d.survey, velocity=2000, agc=0.2 * m, focus=False)
    ),
    "find_scatterers mute": lambda d, m: (
        m == 1 or ds.find_scatterers(d.survey, velocity=2000, mute=(2000, 0.02 * m))
    ),
    "find_scatterers time_zero": lambda d, m: (
        m == 1 or ds.find_scatterers(d.survey, velocity=2000, time_zero=0.02 * m)
    ),
    "fx_decon": lambda d, m: ds.fx_decon(d.survey.chunk(), window_length=0.2 * m),
    "gain": lambda d, m: ds.gain(d.survey, velocity=table(d, m=m)),
    "interval_velocity": lambda d, m: ds.interval_velocity(table(d, m=m), z=GRID["z"]),
    "migrate_time": lambda d, m: ds.migrate_time(d.section, table(d, m=m)),
    "mute": lambda d, m: ds.mute(d.survey, velocity=2000, delay=0.02 * m),
    "mute early": lambda d, m: ds.mute(d.survey, velocity=2000, delay=-0.02 * m),
    "mute taper": lambda d, m: ds.mute(d.survey, velocity=2000, taper_length=0.02 * m),
    "mute_air_blast": lambda d, m: ds.mute_air_blast(d.survey, length=0.05 * m),
    "nmo": lambda d, m: ds.nmo(d.gathers, {0: 2000, 0.6 * m: 2200}),
    "pick_velocity": lambda d, m: ds.pick_velocity(
        ds.semblance(d.gathers.chunk(), velocity=SCAN), time_smoothing=0.1 * m
    ),
    "refraction_scan": lambda d, m: ds.refraction_scan(d.shots, velocity=SCAN, intercept=[0, 0.02 * m]),
    "remove_flat_events": lambda d, m: ds.remove_flat_events(d.survey, velocity=table(d, m=m)),
    "resample": lambda d, m: ds.resample(d.survey, 0.002 * m),
    "residual_statics": lambda d, m: ds.residual_statics(d.flat, max_static=0.012 * m),
    "residual_statics window": lambda d, m: ds.residual_statics(
        d.flat, max_static=0.012, window=(0, 0.6 * m)
    ),
    "semblance": lambda d, m: ds.semblance(d.gathers.chunk(), velocity=SCAN, window=0.04 * m),
    "shift": lambda d, m: ds.shift(d.survey, 0.004 * m),
    "shift lazy": lambda d, m: ds.shift(d.survey, (0.004 * m * d.survey.live).chunk()).compute(),
    "time_variant_bandpass": lambda d, m: ds.time_variant_bandpass(d.survey, {0: (5, 60), 0.5 * m: (5, 30)}),
    "time_variant_gain": lambda d, m: ds.time_variant_gain(d.survey, {0: 1, 0.5 * m: 3}),
    "virtual_sources": lambda d, m: ds.virtual_sources(d.hole.chunk(), max_lag=0.2 * m),
    "virtual_sources gate": lambda d, m: ds.virtual_sources(
        d.hole.chunk(), max_lag=0.2, gate="direct", gate_length=0.05 * m
    ),
}


def complaints(call):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            call()
        except ds.DaskseisError as error:
            return [str(error), *(str(each.message) for each in said)]
    return [str(each.message) for each in said if issubclass(each.category, ds.DaskseisWarning)]


SLIPS = [(VELOCITIES, KM, ("km/s", "m/s", "units")), (SECONDS, MS, ("seconds", " s", "units"))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "factor", "words"),
    [
        pytest.param(call, *slip, id=f"{name}-{slip[1][0]}")
        for calls, *slip in SLIPS
        for name, call in calls.items()
    ],
)
def test_a_slip_is_named_and_the_right_value_is_not(call, factor, words):
    right, wrong = (complaints(functools.partial(call, data(), each)) for each in (1, factor))
    assert any(word in text for text in set(wrong) - set(right) for word in words), wrong
    assert not [text for text in right if "km/s" in text or "milliseconds" in text]


OUTPUTS = {"write_first_breaks": "out.csv", "write_segy": "out.sgy"}
FLAGS = [
    (function, name)
    for module in (ds, ds.modelling, ds.arrays)
    for function in (getattr(module, each) for each in module.__all__)
    if inspect.isfunction(function)
    for name, parameter in inspect.signature(function).parameters.items()
    if str(parameter.annotation) in ("bool", "bool | None")
]


@pytest.mark.parametrize(("function", "name"), FLAGS, ids=[f"{f.__name__}-{name}" for f, name in FLAGS])
def test_false_in_quotes_is_refused(function, name, tmp_path):
    needed = {
        each.name: tmp_path / OUTPUTS.get(function.__name__, "out.nc")
        if each.name == "path"
        else data().survey
        for each in inspect.signature(function).parameters.values()
        if each.default is each.empty and each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    }
    with pytest.raises(ds.DaskseisError, match=f"{name} must be true or false"):
        function(**needed, **{name: "false"})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["band", "mute", "agc", "statics"])
def test_false_in_quotes_turns_no_step_of_find_on(name):
    with pytest.raises(ds.DaskseisError, match=name):
        ds.find_scatterers(data().survey, velocity=2000, **{name: "false"})


@pytest.mark.parametrize("taken", [lambda d: d.survey.isel(receiver=[-2]), lambda d: d.gathers.isel(trace=4)])
def test_a_section_that_is_not_at_zero_offset_is_refused(taken):
    with pytest.raises(ds.DaskseisError, match="zero-offset"):
        ds.migrate_time(taken(data()), 2000)


def test_one_trace_of_each_gather_is_a_section_only_after_nmo():
    with pytest.warns(ds.DaskseisWarning, match="zero-offset"):
        ds.as_survey(data().gathers.isel(trace=4))
    assert not complaints(lambda: ds.migrate_time(data().flat.isel(trace=4), 2000))


def test_velocities_from_another_datum_are_refused():
    lifted = ds.elevation_statics(data().survey, datum=120, velocity=2000)
    gathers = ds.cmp_gathers(lifted, bin_size=20)
    field = data().rms.expand_dims(cmp=gathers.cmp.values).assign_coords(z=("cmp", 0 * gathers.cmp.values))
    with pytest.raises(ds.DaskseisError, match="120 m higher"):
        ds.nmo(gathers, field)
    assert not complaints(lambda: ds.nmo(gathers, field.assign_coords(z=gathers.z.variable)))


def test_distance_is_the_same_in_records_and_gathers():
    deep = ds.from_arrays(np.ones((3, 100)), dt=0.002, source_x=0, source_z=120, receiver_x=[50, 90, 160])
    gathers = ds.cmp_gathers(deep, bin_size=5).isel(trace=0)
    for traces in (deep[0], gathers[gathers.live]):
        muted = ds.mute(traces, velocity=2000, taper_length=0)
        np.testing.assert_allclose(muted.idxmax("time"), np.array([130, 150, 200]) / 2000, atol=0.0021)

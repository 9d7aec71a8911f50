"""The contract: every method and command finds the same place, however the line was laid out and handled.

Each `Setting` combines several changes: ground at 850 m, a turned and reversed line in map coordinates, the
first shots left out, masked in place of killed traces, and a trip through a file between steps. What a case
finds is held against the closed form that made the records, or against its own result on the plain line.
"""

import functools
import inspect
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import daskseis as ds
from daskseis.cli import main
from tests.contract.settings import (
    DIPPING,
    EAST,
    LEVEL,
    PLAIN,
    REFRACTOR,
    SCATTERER,
    SETTINGS,
    STRIP,
    TARGET,
    VELOCITY,
    WALKAWAY,
    read,
    reflector_depth,
    refractor_depth,
    stacking_velocity,
)

pytestmark = pytest.mark.filterwarnings("ignore::daskseis.DaskseisWarning")

CASES, COVERED = [], {"from_arrays", "kill", "save", "load", "write_segy", "open_survey"}
PLACELESS = {
    "daskseis array": "designs an array from its own coordinates",
    "daskseis demo": "makes its own records",
    "daskseis model": "makes its own records",
    "daskseis status": "reads only the progress of a job",
}


def covers(*names, quick=(), slow=("late", "segy", "zarr")):
    """Enter a case, in the settings that are `quick` enough for every run and in the `slow` others."""

    def enter(case):
        COVERED.update(names)
        for name in dict.fromkeys((*quick, *slow)):
            marks = () if name in quick else pytest.mark.slow
            CASES.append(pytest.param(case, name, id=f"{case.__name__}-{name}", marks=marks))
        return case

    return enter


def near(found, expected, tolerance):
    assert np.size(found)
    np.testing.assert_allclose(found, expected, atol=tolerance, rtol=0)


def same_by_station(setting, step, records=DIPPING, tolerance=2e-3):
    """`step(survey, setting)` gives each pair of stations what it gives it on the plain line."""
    found = setting.by_station(setting.trip(step(setting.survey(records), setting)))
    plain = replace(PLAIN, backwards=setting.backwards, late=setting.late)
    expected = plain.by_station(step(plain.survey(records), plain))
    assert sorted(found.index) == sorted(expected.index)
    near(found.loc[expected.index], expected, tolerance * np.nanmax(np.abs(expected.values)))


def forward(setting):
    return "backward" if setting.reversed else "forward"


def to_datum(survey, setting):
    along, depth = np.arange(-100.0, 1500, 100), np.zeros(1)
    thickness = setting.model(along, depth, 5 + along[:, None] / 100).squeeze("z", drop=True)
    layer = {"weathering_velocity": 600, "weathering_thickness": thickness}
    return ds.elevation_statics(survey, datum=setting.elevation - 30, velocity=VELOCITY, **layer)


def by_channel(survey):
    """A value for each channel, given in the other order."""
    return (survey.receiver.reset_coords(drop=True) / survey.receiver.size)[::-1]


FILTERS = {
    "agc": lambda s, _: ds.agc(s, 0.1),
    "apex_power": lambda s, _: 0 * s + ds.apex_power(s, velocity=VELOCITY, weights=by_channel(s)),
    "bad_traces": lambda s, _: s * (1 + ds.bad_traces(s).bad),
    "balance": lambda s, _: ds.balance(s, by="shot"),
    "bandpass": lambda s, _: ds.bandpass(s, (5, 10, 40, 60)),
    "deconvolve": lambda s, _: ds.deconvolve(s, operator_length=0.04, by="shot"),
    "despike": lambda s, _: ds.despike(s),
    "elevation_statics": to_datum,
    "first_arrivals": lambda s, _: ds.first_arrivals(s),
    "fk_filter": lambda s, _: ds.fk_filter(s, 1500),
    "fk_spectrum": lambda s, _: ds.fk_spectrum(s).sum("wavenumber"),
    "fx_decon": lambda s, _: ds.fx_decon(s),
    "gain": lambda s, _: ds.gain(s),
    "group_errors": lambda s, _: ds.group_errors(s, 2 * s[::-1], interval=40).to_dataarray(),
    "group_form": lambda s, _: ds.group_form(
        s[-2:], elements=4, interval=40, method="mvdr", min_velocity=1500
    ),
    "group_weights": lambda s, _: ds.group_weights(s, elements=4, method="standard").weight,
    "mute": lambda s, _: ds.mute(s, velocity=1500, delay=by_channel(s) / 10),
    "mute_air_blast": lambda s, _: ds.mute_air_blast(s),
    "notch": lambda s, _: ds.notch(s),
    "plane_wave_beam": lambda s, _: ds.plane_wave_beam(s, velocity=4000, weights=by_channel(s)),
    "plane_wave_power": lambda s, _: ds.plane_wave_power(s, velocity=[2000, 4000], weights=by_channel(s)),
    "remove_flat_events": lambda s, _: ds.remove_flat_events(s, velocity=VELOCITY, method="mean"),
    "resample": lambda s, _: ds.resample(s, 0.002),
    "reverse": lambda s, _: ds.reverse(s, receiver=3),
    "separate_waves": lambda s, setting: ds.separate_waves(s, forward(setting)),
    "shift": lambda s, _: ds.shift(s, by_channel(s) / 100),
    "spatial_filter": lambda s, _: ds.spatial_filter(s),
    "stack_blows": lambda s, _: ds.stack_blows(xr.concat([s, 3 * s.assign_coords(shot=s.shot + 99)], "shot")),
    "time_variant_bandpass": lambda s, _: ds.time_variant_bandpass(s, {0: (5, 60), 0.5: (5, 30)}),
    "time_variant_gain": lambda s, _: ds.time_variant_gain(s, {0: 1, 0.5: 3}),
}
_FEW = replace(DIPPING, sources=DIPPING.sources[:4], receivers=DIPPING.receivers[:4], samples=120)
for _name, _step in FILTERS.items():
    _case = functools.partial(same_by_station, step=_step, records=_FEW)
    _case.__name__ = _name
    covers(_name, quick=("masked",), slow=("late", "segy", "zarr", "netcdf"))(_case)


@covers("cross_line_stack", quick=("masked", "late"))
def strip(setting):
    same_by_station(setting, lambda survey, _: ds.cross_line_stack(survey), STRIP)


def at_the_target(setting, targets, tolerance=8):
    best = targets.iloc[:1]
    near([setting.along(best)[0], best.z.iloc[0] + setting.elevation], TARGET, tolerance)


def grid(setting, records=SCATTERER, along=np.arange(400.0, 641, 8), depth=np.arange(180.0, 341, 4)):  # noqa: B008
    return {"x": setting.x(records, along), "z": setting.z(depth)}


@covers("beam_power", "best_velocity", "detect", "refine_targets", slow=tuple(SETTINGS))
def scatterer(setting):
    survey = setting.survey(SCATTERER)
    scan = setting.trip(ds.beam_power(survey, velocity=np.arange(1800, 2201, 100), **grid(setting)))
    near(setting.by_place(scan).sel(velocity=VELOCITY, along=TARGET[0], depth=TARGET[1]), 1, 0.05)
    at_the_target(setting, ds.detect(scan))
    at_the_target(setting, ds.detect(setting.trip(ds.best_velocity(scan))))
    at_the_target(setting, ds.refine_targets(survey, scan), 3)


@covers(slow=("late",))
def scatterer_by_other_sums(setting):
    survey = setting.survey(SCATTERER)
    cover = setting.model(np.arange(-100.0, 1401, 50), np.array([-10.0, 30]), VELOCITY)
    for options in ({"max_error": 0.02}, {"cover": cover}, {"gradient": 1e-3}, {"shots": "incoherent"}):
        beam = setting.by_place(ds.beam_power(survey, velocity=VELOCITY, **grid(setting), **options))
        peak = beam.isel(beam.argmax(...))
        near([peak.along, peak.depth, 100 * peak], [*TARGET, 100], 5)


@covers("choose_grid", "write_geojson", slow=("segy",))
def scatterer_on_a_chosen_grid(setting):
    survey = setting.survey(SCATTERER)
    targets = ds.detect(ds.beam_power(survey, velocity=VELOCITY, **ds.choose_grid(survey, velocity=VELOCITY)))
    at_the_target(setting, targets)
    ds.write_geojson(targets, path := setting.path("geojson"), crs="EPSG:32633")
    point = pd.read_json(path)["features"][0]["geometry"]["coordinates"]
    inverse = pytest.importorskip("pyproj").Transformer.from_crs(4326, 32633, always_xy=True)
    near(setting.from_map(*inverse.transform(*point[:2])), (TARGET[0], 0), 8)


def sloping_model(setting):
    along = np.arange(-100.0, 1401, 50)
    return setting.model(along, np.array([-20.0, 700]), stacking_velocity(along)[:, None])


def level_reflectors(setting, image, tolerance=6, along=(450, 600)):
    image = setting.by_place(image).sel(along=list(along), method="nearest")
    near(image.along, along, 10)
    for depth in (250, 400):
        near(image.sel(depth=slice(depth - 60, depth + 60)).idxmax("depth"), depth, tolerance)
    return image


def depth_grid(setting):
    return grid(setting, LEVEL, np.arange(450.0, 601, 50), np.arange(150.0, 480, 4))


@covers("migrate_depth", "gather_flatness", "join_models", quick=("late",))
def records_through_a_model(setting):
    survey, model = setting.survey(LEVEL), sloping_model(setting)
    image = level_reflectors(setting, ds.migrate_depth(survey, model, **depth_grid(setting)))
    near(image.max("depth"), 1, 0.15)
    gathers = setting.trip(ds.migrate_depth(survey, model, offset=[80, 240, 400], **depth_grid(setting)))
    near(setting.by_place(ds.gather_flatness(gathers)), 1, 0.2)  # Wider angles stretch the wavelet.
    cover = setting.model(np.arange(-100.0, 1401, 50), np.array([-20.0, 0]), 2000)
    joined = setting.by_place(
        setting.trip(ds.join_models(cover, model.assign_coords(x=model.x + 77 * setting.on_map)))
    )
    near(joined.sel(along=[450, 600], depth=700), stacking_velocity(np.array([450, 600])), 1)
    beam = ds.beam_power(survey, velocity=model, measure="amplitude", aperture=150, **depth_grid(setting))
    level_reflectors(setting, beam, 10)


@covers("cmp_gathers", "nmo", "stack", "as_survey", "migrate_time", quick=("late",), slow=tuple(SETTINGS))
def stack_and_time_migration(setting):
    gathers = setting.trip(ds.cmp_gathers(setting.survey(DIPPING), bin_size=10))
    section = ds.stack(setting.trip(ds.nmo(gathers, VELOCITY)))
    plain = replace(PLAIN, backwards=setting.backwards, late=setting.late)
    fold = plain.by_place(ds.cmp_gathers(plain.survey(DIPPING), bin_size=10).fold)
    for each in (gathers, section):
        near(setting.by_place(each.fold).sel(along=fold.along), fold, 0)
    section = setting.trip(section)
    image = setting.by_place(setting.trip(ds.migrate_time(section, VELOCITY))).sel(along=[450, 600])
    window = image.sel(time=slice(0.29, 0.42))
    near(window.idxmax("time"), 2 * reflector_depth(image.along) / VELOCITY, 0.004)
    near(window.max("time"), 1, 0.15)
    for traces in (section, ds.as_survey(section)):
        axes = grid(setting, DIPPING, [450.0, 600], np.arange(290.0, 420, 2))
        image = setting.by_place(ds.migrate_depth(traces, VELOCITY, **axes))
        near(image.along, [450, 600], 0.1)
        near(image.idxmax("depth"), reflector_depth(image.along), 3)


@covers("semblance", "pick_velocity", "interval_velocity")
def velocities_of_the_whole_line_on_a_part(setting):
    gathers = setting.trip(ds.cmp_gathers(setting.survey(LEVEL, whole=True), bin_size=20))
    scan = setting.trip(ds.semblance(gathers, velocity=np.arange(1600, 2500, 20)))
    rms = setting.trip(ds.pick_velocity(scan))
    picked = setting.by_place(rms).sel(along=slice(350, 700)).sel(time=0.4, method="nearest")
    near(picked, stacking_velocity(picked.along), 45)
    wide = setting.x(LEVEL, np.arange(-100.0, 1401, 50))
    model = setting.trip(ds.interval_velocity(rms, x=wide, z=setting.z(np.arange(-20.0, 700, 10))))
    survey = setting.survey(LEVEL)
    survey.attrs.pop("line", None)  # As a store from before lines were remembered has it.
    x = setting.x(LEVEL, np.arange(20.0, 1000, 10)) if setting.heading == EAST else np.arange(0.0, 1000, 10)
    level_reflectors(setting, ds.migrate_depth(survey, model, x=x, z=depth_grid(setting)["z"]), 10)
    section = setting.by_place(ds.stack(ds.nmo(ds.cmp_gathers(survey, bin_size=20), rms)))
    assert section.sel(along=slice(450, 600)).max("time").min() > 0.85


@covers("residual_statics", "apply_statics")
def residual_statics(setting):
    survey = setting.survey(DIPPING)
    along = survey.source_x.copy(data=setting.from_map(survey.source_x, survey.source_y)[0])
    late = 0.006 * (abs(along - 400) < 1)
    survey = setting.trip(ds.shift(survey, late))
    gathers = ds.nmo(ds.cmp_gathers(survey, bin_size=10), VELOCITY)
    statics = setting.trip(ds.residual_statics(gathers, max_static=0.012))
    mended = ds.apply_statics(survey, statics)
    near(
        (mended.static + late).where(survey.any("time") & survey.notnull().any("time")).median("receiver"),
        0,
        0.0015,
    )


@covers("crs_stack", "pick_events", "stereotomography", slow=("late", "segy"))
def tomography(setting):
    gathers = ds.cmp_gathers(setting.survey(DIPPING), bin_size=20)
    crs = setting.trip(ds.crs_stack(gathers, v0=VELOCITY))
    picks = setting.trip(ds.pick_events(crs))
    axes = grid(setting, DIPPING, np.arange(-50.0, 1351, 50), np.arange(-20.0, 600, 20))
    model = setting.trip(ds.stereotomography(picks, v0=1900, **axes))
    near(setting.by_place(model.velocity).sel(along=[450, 600], depth=[200, 300]), VELOCITY, 80)
    for traces in (setting.survey(DIPPING), crs):
        axes = grid(setting, DIPPING, [450.0, 600], np.arange(290.0, 420, 2))
        image = setting.by_place(ds.migrate_depth(traces, model, **axes))
        near(image.idxmax("depth"), reflector_depth(image.along), 7)


def under_the_weathering(setting, section, tolerance=0.8):
    section = setting.by_place(section.sel(layer=1)[["depth", "z"]]).sel(along=slice(60, 130))
    near(section.depth, refractor_depth(section.along), tolerance)
    near(section.z + setting.elevation, refractor_depth(section.along), tolerance)


@covers(
    "refractors",
    "layer_thickness",
    "dipping_refractors",
    "refraction_beams",
    "refraction_scan",
    slow=("segy",),
)
def refractors(setting):
    survey = setting.survey(REFRACTOR)
    branches = setting.trip(ds.refractors(survey, layers=2))
    along = setting.from_map(branches.source_x, branches.source_y)[0]
    plane = ds.dipping_refractors(branches).compute().sel(layer=1)
    sign = 1 if forward(setting) == "forward" else -1
    near(plane.dip, sign * np.degrees(np.arctan(0.02)), 0.4)
    near(plane.depth, refractor_depth(setting.from_map(plane.source_x, plane.source_y)[0]), 0.6)
    thickness = ds.layer_thickness(branches).thickness.sel(layer=0)
    # Shots with a long spread on both sides, where the dip cancels.
    near(thickness.mean("side")[abs(along - 94) < 50], refractor_depth(along[abs(along - 94) < 50]), 0.2)
    shot = {"shot": survey.shot.values[np.abs(along - 94).argmin()], "side": sign}
    beam = ds.refraction_beams(survey, branches).sel(shot).sel(layer=1)
    near(abs(beam).max(), 0.69, 0.1)  # The peak of the wavelet.
    axes = {"velocity": np.arange(1500, 2500, 20), "intercept": np.arange(0.015, 0.035, 0.0005)}
    scan = ds.refraction_scan(survey, offsets=(35, 95), **axes).sel(shot)
    near(scan.max("intercept").idxmax(), 600 / np.sin(np.arcsin(0.3) + np.arctan(0.02)), 80)


@covers(
    "first_breaks", "refractor_section", "write_first_breaks", "refraction_statics", slow=("zarr", "netcdf")
)
def first_breaks(setting):
    survey = setting.survey(REFRACTOR)
    breaks = setting.trip(ds.first_breaks(survey))
    found = setting.by_station(breaks.picked)
    assert len(found) > 0.8 * breaks.picked.size and set(found.index) <= set(setting.by_station(survey).index)
    source, receiver = (found.index.get_level_values(level).values for level in (0, 2))
    near(np.median(np.abs(found[0] - next(REFRACTOR.events(source, receiver)))), 0, 0.0005)
    under_the_weathering(setting, setting.trip(ds.refractor_section(breaks, layers=2)))
    ds.write_first_breaks(breaks, path := setting.path("csv"))
    table = pd.read_csv(path)
    near(setting.from_map(table.receiver_x, table.receiver_y)[1], 0, 0.02)

    statics = setting.trip(ds.refraction_statics(survey, datum=setting.elevation - 20))
    mended = ds.apply_statics(survey, statics)
    near(mended.source_z, setting.z(20), 1e-6)
    ends = [setting.from_map(survey[f"{end}_x"], survey[f"{end}_y"])[0] for end in ("source", "receiver")]
    thickness = refractor_depth(ends[0])[:, None] + refractor_depth(ends[1])
    near(np.median(np.abs(mended.static + thickness / 600 + (40 - thickness) / 2000)), 0, 0.001)


@covers("first_arrival_tomography", "read_first_breaks", slow=("segy",))
def first_arrival_tomography(setting):
    def tomogram(setting):
        breaks = ds.first_breaks(setting.survey(REFRACTOR))
        if setting.files:
            ds.write_first_breaks(breaks, path := setting.path("csv"))
            breaks = ds.read_first_breaks(path)
        model = setting.by_place(setting.trip(ds.first_arrival_tomography(breaks)).velocity)
        assert model.sel(depth=slice(None, -0.1)).isnull().all()
        return model.interp(along=[30, 60, 90, 120], depth=[2, 6])

    # Smoothing blurs the refractor, so the closed form holds only roughly, and near the ground.
    found = tomogram(setting)
    near(found.sel(depth=2), 600, 150)
    near(found / tomogram(replace(PLAIN, backwards=setting.backwards, late=setting.late)), 1, 0.03)


@covers("virtual_sources", "correlation_gather", quick=("late",))
def virtual_sources(setting):
    options = {"max_lag": 0.25, "gate": "direct", "taper_fraction": 0.1}
    same_by_station(setting, lambda survey, _: ds.virtual_sources(survey, **options), WALKAWAY)
    pair = functools.partial(ds.correlation_gather, virtual_source=4, receiver=20, **options)
    same_by_station(setting, lambda survey, _: pair(survey), WALKAWAY)


@covers()
def wall_beside_a_hole(setting):
    virtual = setting.trip(ds.virtual_sources(setting.survey(WALKAWAY), max_lag=0.25, gate="direct"))
    virtual = ds.mute(virtual, velocity=VELOCITY, delay=0.03)
    section = setting.trip(ds.stack(ds.nmo(ds.cmp_gathers(virtual, bin_size=5), VELOCITY)))
    for traces in (virtual, section):
        # In a hole x grows towards the last shot, which here is always on the side away from the wall.
        along = np.arange(60.0, 180, 4)
        x = setting.x(WALKAWAY, along) if setting.heading == EAST else np.sort(-along)
        image = setting.by_place(ds.migrate_depth(traces, VELOCITY, x=x, z=[setting.z(170)]))
        near(image.idxmax("along"), 120, 8)


@covers("find_scatterers", "daskseis find", slow=("late", "segy"))
def find(setting):
    survey = setting.survey(SCATTERER)
    if setting.files is None:
        at_the_target(setting, ds.find_scatterers(survey, velocity=VELOCITY).targets)
    else:
        out = run(setting, "find", setting.write(survey), "--velocity", "1800:2200:100", suffix="zarr")
        at_the_target(setting, pd.read_csv(out.with_suffix(".csv")))


@covers("inject_scatterers")
def injection(setting):
    survey = setting.survey(SCATTERER)
    place = {"x": setting.x(SCATTERER, 440.0), "z": setting.z(220), "velocity": VELOCITY}
    added = setting.trip(ds.inject_scatterers(survey, **place, strength=100)).values - survey.values
    power = setting.by_place(ds.beam_power(survey.copy(data=added), velocity=VELOCITY, **grid(setting)))
    near([power.max("depth").idxmax("along"), power.max("along").idxmax("depth")], [440, 220], 8)


@covers("stationary_phase", "source_line_needed", quick=("late",), slow=())
def walkaway_design(setting):
    hole = {"receiver_z": setting.z(np.arange(100.0, 1801, 100)), "surface_z": setting.z(0)}
    rays = ds.stationary_phase(reflector=(300, 0), **hole)
    near(rays.source_x.sel(virtual_source_z=setting.z(1000), receiver_z=setting.z(1500)), -1200, 1e-6)
    near(ds.source_line_needed(setting.z(1500), reflector=(300, 0), **hole), 1200, 1e-6)


@covers(slow=("masked",))
def modelling_through_a_model(setting):
    few = replace(LEVEL, sources=LEVEL.sources[:2], receivers=LEVEL.receivers[:2], samples=100)
    along, depth = np.arange(-100.0, 701, 10), np.arange(-40.0, 101, 10)

    def step(survey, setting):
        model = setting.model(along, depth, 1500 + 2 * along[:, None]).compute()
        model = ds.modelling.add_box(model, x=(-1e4, 1e4), z=(setting.z(80), setting.z(200)), velocity=3000)
        return ds.modelling.acoustic(survey, model, wavelet=10).where(survey.notnull())

    same_by_station(setting, step, few)


@covers("from_obspy", "from_dascore", slow=("late",))
def continuous_records(setting):
    obspy, dascore = pytest.importorskip("obspy"), pytest.importorskip("dascore")
    along, samples = np.arange(0.0, 60, 10), np.ones((6, 50))
    east, north = setting.to_map(along)
    stations = pd.DataFrame({"x": east, "y": north, "elevation": setting.elevation})
    stream = obspy.Stream(
        [obspy.Trace(row, {"station": f"A{i}", "delta": 0.01}) for i, row in enumerate(samples)]
    )
    patch = dascore.Patch(samples, {"distance": along, "time": np.arange(50) / 100}, ("distance", "time"))
    for survey in (
        ds.from_obspy(
            stream, shots=stations[:1], stations=stations.assign(station=[f"A{i}" for i in range(6)])
        ),
        ds.from_dascore(patch, shots=stations[:1], stations=stations.assign(distance=along)),
    ):
        near(survey.receiver_z, setting.z(0), 0)
        near(
            setting.along(ds.beam_power(survey[:, 2:], velocity=VELOCITY, x=[30], z=[setting.z(50)])),
            30,
            0.01,
        )


def run(setting, command, *arguments, suffix=None):
    """Run a command, and give the path that it wrote."""
    out = setting.path(suffix or ("zarr" if setting.files == "zarr" else "nc"))
    words = [command, *map(str, arguments), "--out", str(out)]
    result = CliRunner().invoke(main, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return out


def flags(axes):
    return [f"--{name}={v[0]}:{v[-1]}:{v[1] - v[0]}" for name, v in axes.items()]


def command(*names, settings=("segy", "zarr")):
    return covers(*(f"daskseis {name}" for name in names), slow=settings)


@command("sweep", "run", "convert", "info")
def sweep_command(setting):
    line = setting.write(setting.survey(SCATTERER))
    told = CliRunner().invoke(main, ["info", str(line)]).output
    assert "850" in told and "azimuth" in told
    line = run(setting, "convert", line, suffix="zarr" if setting.files == "sgy" else "sgy")
    out = run(setting, "sweep", line, "--velocity", "1800:2200:100", *flags(grid(setting)), suffix="zarr")
    at_the_target(setting, pd.read_csv(out.with_suffix(".csv")))
    axes = "\n".join(f"{name} = {values.tolist()}" for name, values in grid(setting).items())
    (flow := setting.path("toml")).write_text(
        f'[input]\nfiles = "{line.name}"\n[[step]]\ncall = "beam_power"\nvelocity = 2000\n{axes}\n'
        '[[step]]\ncall = "detect"\nout = "targets.csv"\n'
    )
    assert CliRunner().invoke(main, ["run", str(flow)], catch_exceptions=False).exit_code == 0
    at_the_target(setting, pd.read_csv(setting.folder / "targets.csv"))


@command("stack", "migrate")
def stack_and_migrate_commands(setting):
    line = setting.write(setting.survey(LEVEL))
    stack = run(setting, "stack", line, "--bin-size", 20, "--velocity", "1600:2500:20", suffix=setting.files)
    velocity = stack.with_suffix(".velocity.nc")
    for traces in (line, stack):
        image = run(setting, "migrate", traces, "--velocity", velocity, *flags(depth_grid(setting)))
        level_reflectors(setting, read(image), 10)
    image = setting.by_place(
        read(run(setting, "migrate", stack, "--velocity", velocity, suffix=setting.files))
    )
    column = image.sel(along=500, method="nearest").sel(time=slice(0.33, 0.5))
    near(column.idxmax("time"), 800 / stacking_velocity(column.along), 0.005)


@command("migrate", settings=("segy",))
def migrate_command_with_typed_velocities(setting):
    axes = grid(setting, DIPPING, np.array([450.0, 600]), np.arange(290.0, 420, 2))
    line = setting.write(setting.survey(DIPPING))
    out = run(setting, "migrate", line, "--velocity", "0.5=2000,0.7=2600", *flags(axes), suffix="sgy")
    image = setting.by_place(read(out))
    near(image.idxmax("depth"), reflector_depth(image.along), 3)


@command("tomography", settings=("segy",))
def tomography_command(setting):
    out = run(
        setting, "tomography", setting.write(setting.survey(DIPPING)), "--v0", VELOCITY, "--bin-size", 20
    )
    image = setting.by_place(read(out).image).sel(along=[450, 600], method="nearest")
    near(image.sel(depth=slice(290, 420)).idxmax("depth"), reflector_depth(image.along), 8)


@command("refraction", settings=("segy",))
def refraction_command(setting):
    out = run(setting, "refraction", setting.write(setting.survey(REFRACTOR)), "--layers", 2)
    table = pd.read_csv(out.with_suffix(".section.csv")).query("layer == 1").dropna(subset="depth")
    along = setting.along(table)
    inside = (along > 60) & (along < 130)
    near(table.z[inside] + setting.elevation, refractor_depth(along[inside]), 0.8)


@command("group", "virtual", settings=("segy",))
def group_and_virtual_commands(setting):
    for name, options, step, records in (
        (
            "group",
            "--elements 4 --method standard",
            lambda s: ds.group_form(s, elements=4, method="standard"),
            _FEW,
        ),
        ("virtual", "--max-lag 0.2", lambda s: ds.virtual_sources(s, max_lag=0.2), WALKAWAY),
    ):

        def by_command(survey, here, name=name, options=options, step=step):
            if here.files is None:
                return step(survey)
            return read(run(here, name, here.write(survey), *options.split(), suffix=here.files))

        same_by_station(setting, by_command, records)


@pytest.mark.parametrize(("case", "setting"), CASES)
def test_the_place_is_the_same(case, setting, tmp_path):
    case(SETTINGS[setting].within(tmp_path))


def test_every_public_method_and_command_has_a_case():
    public = {name for name in ds.__all__ if inspect.isfunction(getattr(ds, name))}
    public |= {f"daskseis {name}" for name in main.list_commands(None)}
    assert public - COVERED - set(PLACELESS) == set(), "Give each a case above, with @covers."

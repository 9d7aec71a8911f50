"""The line that a survey remembers, matching on the map, masks, and the guards on units."""

import numpy as np
import pytest
import xarray as xr

import daskseis as ds
from daskseis import arguments, geometry, masks, matching
from daskseis.survey import standard


def on_map(along, across=0.0):
    return 5e5 - 0.6 * along - 0.8 * across, 6.2e6 + 0.8 * along - 0.6 * across


def rolling(across=lambda along: 0 * along):
    sources = np.arange(0.0, 1000, 50)
    receivers = sources[:, None] + np.arange(20.0, 260, 20)
    (sx, sy), (rx, ry) = on_map(sources, across(sources)), on_map(receivers, across(receivers))
    return ds.from_arrays(
        np.ones((20, 12, 50)), dt=0.01, source_x=sx, source_y=sy, receiver_x=rx, receiver_y=ry
    )


def x_of(survey, along, across=0.0):
    return geometry.fit_line(standard(survey)).along(*on_map(along, across))


@pytest.mark.parametrize(
    "select",
    [
        lambda s: s,
        lambda s: s[7:],
        lambda s: s[::-1, ::-1],
        lambda s: s.isel(shot=9),
        lambda s: ds.agc(2 * s.chunk(), 0.1).where(s.shot > 3)[5:],
        lambda s: xr.concat([s[12:], s[3:6]], "shot"),
        lambda s: ds.as_survey(ds.stack(ds.cmp_gathers(s[4:], bin_size=5))),
    ],
)
def test_x_stays_measured_from_the_first_receiver_of_the_whole_survey(select):
    assert x_of(select(rolling()), 500.0) == pytest.approx(480, abs=1e-6)


def test_stations_that_were_moved_or_joined_get_a_new_line():
    survey = rolling()
    moved = survey.assign_coords({name: survey[name].variable + 300 for name in ("source_x", "receiver_x")})
    np.testing.assert_allclose(geometry.fit_line(moved).origin, np.add(on_map(20.0), (300, 0)))
    named = survey[7:].assign_attrs(line="north road")
    assert x_of(named, 500.0) == pytest.approx(130)


def test_one_leg_of_a_bend_is_imaged_under_itself_with_x_running_on():
    survey = rolling(lambda along: 0.2 * np.abs(along - 600))
    leg = geometry.fit_line(survey[13:])
    assert leg.width < 1e-6
    assert leg.along(*on_map(900.0, 60.0)) == pytest.approx(x_of(survey, 900.0, 60.0), abs=2)


def model(along, x, across=0.0):
    east, north = on_map(along, across)
    return xr.DataArray(along, {"x": x, "easting": ("x", east), "northing": ("x", north)}, "x")


def test_a_model_is_matched_on_the_map():
    line, along = geometry.fit_line(rolling()), np.arange(0.0, 1300, 100)
    for x in (along, along + 77, 1200 - along):
        np.testing.assert_allclose(matching.onto(model(along, x), line, "v").x, along - 20, atol=1e-6)
    wider = np.arange(-200.0, 1600, 100)
    for held in (model(along, along).reindex(x=wider, method=how) for how in ("nearest", None)):
        np.testing.assert_allclose(matching.onto(held, line, "v").x, wider - 20, atol=1e-6)
    finer = np.arange(-200.0, 1600, 20) + 10
    stairs = model(along, along).reindex(x=finer, method="nearest")
    np.testing.assert_allclose(matching.onto(stairs, line, "v").x, finer - 20, atol=10.01)
    bare = model(along, along + 77).drop_vars(["easting", "northing"])
    assert matching.onto(bare, line, "v") is bare
    for other in (model(along, along, 400.0), model(0 * along + 500, along, along - 600)):
        with pytest.raises(ds.DaskseisError, match="another line"):
            matching.onto(other, line, "v")


def test_a_crooked_line_keeps_its_places_through_stack_and_migration(tmp_path):
    def bend(along):
        return 60 * np.sin(along / 250)

    sources, time = np.arange(0.0, 1600, 40), np.arange(200) * 0.004
    receivers = sources[:, None] + np.arange(20.0, 200, 20)
    (sx, sy), (rx, ry) = on_map(sources, bend(sources)), on_map(receivers, bend(receivers))
    speed = 1700 + 0.4 * (sources[:, None] + receivers) / 2
    arrival = np.hypot(1000, np.hypot(rx - sx[:, None], ry - sy[:, None])) / speed
    phase = (np.pi * 25 * (time - arrival[..., None])) ** 2
    places = {"source_x": sx, "source_y": sy, "receiver_x": rx, "receiver_y": ry}
    survey = ds.from_arrays((1 - 2 * phase) * np.exp(-phase), dt=0.004, **places)
    along = np.arange(-100.0, 1901, 50)
    field = model(along, 5000 - 1.01 * along, bend(along)).copy(data=1700 + 0.4 * along)
    rms, depths = field.rename(x="cmp"), field.expand_dims(z=[0, 800])
    section = ds.stack(ds.nmo(ds.cmp_gathers(survey[8:], bin_size=10, line="crooked"), rms))
    ds.write_segy(section, tmp_path / "stack.sgy")
    for traces in (survey[8:], section, ds.open_survey(tmp_path / "stack.sgy")):
        image = ds.migrate_depth(traces, depths, x=[700, 1000], z=np.arange(450, 550, 2))
        np.testing.assert_allclose(image.idxmax("z"), 500, atol=6)
        found = 0.8 * (image.northing - 6.2e6) - 0.6 * (image.easting - 5e5)
        np.testing.assert_allclose(found, [720, 1020], atol=20)


def test_values_along_cmp_are_matched_on_the_map():
    survey = rolling()
    whole, part = (
        ds.stack(ds.cmp_gathers(s, bin_size=5)) for s in (survey, survey[6:].assign_attrs(line=""))
    )
    killed = ds.kill(part, whole.easting < on_map(600.0)[0] + 1)
    np.testing.assert_array_equal(killed.live, part.easting > on_map(600.0)[0] + 1)


def test_a_series_is_matched_by_its_index():
    survey = rolling()
    chosen = (survey.receiver > 8).to_series()[::-1]
    assert ds.kill(survey, chosen).live[0].values.tolist() == [True] * 8 + [False] * 4


def test_times_picked_on_another_line_are_questioned():
    survey = rolling()
    picks = (0.0 * survey.live + 0.1).assign_coords(source_x=survey.source_x.variable + 5000)
    with pytest.warns(ds.DaskseisWarning, match="5000 m from those of the data"):
        ds.mute(survey, velocity=np.inf, delay=picks)


def test_masks_are_read_only_where_there_may_be_some():
    survey = rolling()
    keep = survey.receiver > 3
    killed = ds.kill(survey, ~keep)
    lazy = survey.chunk(shot=5)
    for masked in (
        survey.where(keep),
        survey.where(keep).chunk(),
        lazy.where(keep),
        ds.kill(lazy, ~keep.chunk()),
    ):
        settled = masks.settled(ds.gain(masked, power=0))
        xr.testing.assert_equal(settled.compute(), killed)
        assert not masks.may_be_masked(ds.agc(settled, 0.1))
    assert not masks.may_be_masked(ds.cmp_gathers(ds.agc(ds.kill(lazy, ~keep), 0.1), bin_size=10))


@pytest.mark.parametrize(
    ("spacing", "dt", "velocity"), [(10, 2e-3, 2000), (0.05, 2e-10, 1e8), (1e-3, 1e-7, 5900), (0.1, 0.4, 0.1)]
)
def test_units_are_judged_against_the_record_at_any_scale(spacing, dt, velocity):
    x = spacing * np.arange(48)
    shot = ds.from_arrays(np.ones((48, 500)), dt=dt, source_x=0, receiver_x=x)
    section = ds.from_arrays(np.ones((48, 500)), dt=dt, source_x=x, receiver_x=x)
    gathers = ds.cmp_gathers(shot, bin_size=4 * spacing)
    for record in (shot, shot[0], section, gathers, ds.stack(gathers), gathers.isel(trace=0)):
        arguments.velocities("velocity", velocity, record)
        arguments.seconds("delay", 20 * dt, record)
        arguments.times("times", [0, 2000 * dt], record)
        with pytest.raises(ds.DaskseisError, match="km/s"):
            arguments.velocities("velocity", velocity / 1e3, record)
        with pytest.raises(ds.DaskseisError, match="milliseconds"):
            arguments.seconds("delay", 20e3 * dt, record)
        with pytest.raises(ds.DaskseisError, match="milliseconds"):
            arguments.times("times", [0, 100e3 * dt], record)


def test_text_is_not_a_truth_value():
    with pytest.raises(ds.DaskseisError, match="inverse must be true or false"):
        ds.nmo(ds.cmp_gathers(rolling(), bin_size=10), 2000, inverse="false")

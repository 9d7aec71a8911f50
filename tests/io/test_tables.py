"""Columns under other names, units, elevation profiles and map projections."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from tests.io.files import line, quietly, ramp, seg2, segy
from tests.io.test_geometry import BODY, SOURCES, TABLE, assert_placed, opened  # noqa: F401


@pytest.mark.parametrize(
    "labels",
    [
        "x,y_utm,elevation",
        "eastings,northings,elevation_amsl",
        "Easting,Northing,Ortho Height",
        "X [UTM 32N],Y [UTM 32N],Elev (m a.s.l.)",
        "GPS x,GPS y,ground level",
        "pos_x,pos_y,RL",
    ],
)
def test_near_misses_are_understood(opened, labels):  # noqa: F811
    assert_placed(opened(SOURCES, f"channel,{labels}\n{BODY}"))


@pytest.mark.parametrize(
    ("labels", "named"),
    [
        ("x,Hochwert,elevation", "Hochwert"),
        ("x,N,elevation", "N"),
        ("x,y,NGF", "NGF"),
        ("x,y,ellipsoid height", "ellipsoid height"),
        ("x,y_utm,y_map", "y_utm', 'y_map"),
        ("x,elevation,z", "z"),
        ("receiver_x,receiver_z,receiver_depth", None),
        ("x,y,source_elevation", "source_elevation"),
    ],
)
def test_a_column_that_is_not_used_is_named(opened, labels, named):  # noqa: F811
    with pytest.warns(DaskseisWarning, match=f"column '{named or 'receiver_depth'}' is not used"):
        opened(SOURCES, f"channel,{labels}\n{BODY}")


def test_heights_beside_positions_that_we_do_not_know(opened):  # noqa: F811
    with pytest.warns(DaskseisWarning, match="'E', 'N' is not used; the table gives no x"):
        opened(f"channel,E,N,elevation\n{BODY}", written=line())


def test_other_columns_pass_without_a_word(opened):  # noqa: F811
    frame = pd.DataFrame([row.split(",") for row in BODY.split()], columns=["channel", "x", "y", "elevation"])
    assert_placed(opened(SOURCES, frame.assign(gain=[3, 5, 7], remark="north bank")))
    with pytest.warns(DaskseisWarning, match="'antenna height' is not used"):
        assert_placed(opened(SOURCES, extra := frame.assign(**{"antenna height": 1.8})))
    assert_placed(opened(SOURCES, extra, columns={"antenna height": "-"}))


def test_units_hold_for_every_axis(opened):  # noqa: F811
    def corner(table):
        survey = opened(SOURCES, table)
        return [float(survey[f"receiver_{axis}"][0, 0]) for axis in "xyz"]

    metres = np.array([1010.5, 2000.125, -51])
    assert_allclose(corner(f"channel,x (ft),y,elevation\n{BODY}"), 0.3048 * metres)
    assert_allclose(corner("channel,x,y,elevation,units\n" + BODY.replace("\n", ",feet\n")), 0.3048 * metres)
    assert_allclose(corner(f"channel,x_km,y_km,elevation_m\n{BODY}"), metres * [1000, 1000, 1])
    for table, message, factor in [
        (f"channel,x,y,elevation (ft)\n{BODY}", "'x', 'y' gives no unit", 0.3048),
        (f"channel,x (km),y,elevation\n{BODY}", "gives no unit", 1000),
        (f"channel,x (ft),y (m),elevation (m)\n{BODY}", "different units", [0.3048, 1, 1]),
        (f"# All values in feet\n{TABLE}", "mentions 'feet'", 1),
        ("channel,x,y,elevation,uom\n" + BODY.replace("\n", ",ft\n"), "'uom' is not used", 1),
    ]:
        with pytest.warns(DaskseisWarning, match=message):
            assert_allclose(corner(table), metres * factor)
    with pytest.raises(DaskseisError, match="different units, and 'elevation' gives none"):
        corner(f"channel,x (ft),y (m),elevation\n{BODY}")


def test_heights_alone_keep_the_positions(opened):  # noqa: F811
    written = line() | {"selev": 50, "sdepth": 5}
    survey = opened("channel,elevation\n1,7\n2,8\n3,9", "ffid,hole depth\n11,1\n12,2", written=written)
    assert survey.receiver_z[1].values.tolist() == [-7, -8, -9] and survey.receiver_x[1, 0] == 110
    assert survey.source_z.values.tolist() == [-49, -48]


PROFILE = "x, elevation\n200, 40\n-10, 19\n0, 20\n100, 30\n"


def test_a_profile_gives_heights(opened):  # noqa: F811
    survey = opened(PROFILE, written=line() | {"sdepth": 3, "selev": 999})
    assert_allclose(survey.receiver_z, -20 - survey.receiver_x / 10)
    assert survey.source_z.values.tolist() == [-17, -27]
    with pytest.warns(DaskseisWarning, match="taken as a profile"):
        assert_allclose(opened("0 20\n200 40\n", written=line()).receiver_z, survey.receiver_z)
    placed = opened(PROFILE, "shot,x,depth\n11,50,1\n12,60,2", "channel,x\n1,0\n2,10\n3,20")
    assert placed.source_z.values.tolist() == [-24, -24] and placed.receiver_z[0, 2] == -22
    with pytest.warns(DaskseisWarning, match="from 0 to 100 m in x, and the stations from 0 to 130"):
        assert opened("x,elevation\n0,20\n100,30", written=line()).receiver_z[1, 2] == -30
    for table, written, message in [
        ("x,elevation\n500,1\n600,2", line(), "belong together"),
        (PROFILE, {}, "have no positions"),
        (PROFILE, line() | {"gx": 5, "gelev": [-10, -20, -30] * 2}, "down a hole"),
    ]:
        with pytest.raises(DaskseisError, match=message):
            opened(table, written=written)


def test_a_profile_on_a_map(opened):  # noqa: F811
    along = line()
    written = along | {
        f"{e}{axis}": at + way * along[f"{e}x"] // 5
        for e in "sg"
        for axis, at, way in (("x", 500_000, 3), ("y", 6_000_000, 4))
    }
    for table in (
        "x,elevation\n-10,20\n190,40",  # x starts at the first receiver.
        "distance,elevation\n-10,20\n190,40",
        "x,elevation\n500000,20\n500120,40",
        "x,y,elevation\n500000,6000000,20\n500120,6000160,40",
    ):
        assert_allclose(opened(table, written=written).receiver_z.values.ravel(), -20 - along["gx"] / 10)
    areal = line() | {"gy": [0, 90, 0, 80, 0, 70]}
    survey = opened("x,y,elevation\n-9,-9,-27\n200,-9,182\n-9,99,189\n200,99,398", written=areal)
    assert_allclose(-survey.receiver_z, survey.receiver_x + 2 * survey.receiver_y, atol=1e-9)


def equator(longitude):
    """Easting in UTM zone 32, near its meridian."""
    return 500_000 + 0.9996 * 6378137 * np.radians(np.asarray(longitude) - 9)


def test_longitude_and_latitude_are_projected(opened, tmp_path):  # noqa: F811
    east, crs = [9.001, 9.002, 9.003], "EPSG:32632"
    tables = (
        pd.DataFrame({"shot": [11, 12], "lon": 9, "lat": 0}),
        pd.DataFrame({"channel": [1, 2, 3], "Longitude (deg)": east, "lat_wgs84": 0}),
    )
    headers = line() | {"scalco": -1000, "sx": 9000, "gx": [9001, 9002, 9003] * 2}
    shot = seg2(
        tmp_path / "1.sg2", ramp(3), SOURCE_LOCATION="9 0", RECEIVER_LOCATION=[f"{x} 0" for x in east]
    )
    for survey in (
        opened(*tables, crs=crs),
        ds.open_survey(segy(tmp_path / "b.sgy", ramp(), units=3, **headers), crs=32632),
        ds.open_survey(segy(tmp_path / "c.sgy", ramp(), **headers), crs=crs, units="degrees"),
        ds.open_survey(shot, crs=crs, units="degrees"),
    ):
        assert_allclose(survey.receiver_x[0], equator(east), atol=0.001, rtol=0)
        assert survey.attrs["crs"] == crs and (survey.source_y == 0).all()
    with pytest.warns(DaskseisWarning, match="may be degrees"):
        ds.open_survey(tmp_path / "c.sgy", crs=crs)
    with pytest.warns(DaskseisWarning, match="outside the area"):
        opened(*tables, crs="EPSG:32636")
    with pytest.warns(DaskseisWarning, match=r"changes lengths here by \+100%"):
        opened(tables[0].assign(lat=60), tables[1].assign(lat_wgs84=60), crs="EPSG:3857")
    for wrong, message in (
        (None, "Pass crs="),
        ("EPSG:4326", "not a map projection"),
        ("EPSG:0", "not known"),
    ):
        with pytest.raises(DaskseisError, match=message):
            opened(*tables, crs=wrong)


def test_geojson(opened, tmp_path):  # noqa: F811
    targets = pd.DataFrame(
        {"x": [1.0, 2], "easting": equator([9.001, 8.99]), "northing": 0, "z": [250, np.nan]}
    )
    ds.write_geojson(targets, path := tmp_path / "a.geojson", "EPSG:32632")
    features = json.loads(path.read_text())["features"]
    assert_allclose(
        [each["geometry"]["coordinates"] for each in features], [[9.001, 0], [8.99, 0]], atol=2e-9
    )
    assert [each["properties"]["z"] for each in features] == [250, None]
    with pytest.raises(DaskseisError, match="northing="):
        ds.write_geojson(targets[["x", "z"]], tmp_path / "b.geojson", "EPSG:32632")
    # A grid in feet: the survey is in metres all the same, and targets go back to where they came from.
    with quietly():
        survey = opened(
            pd.DataFrame({"channel": [1, 2, 3], "lon": -118.25, "lat": [34, 34.001, 34.002]}), crs=2229
        )
    assert_allclose(np.diff(survey.receiver_y[0]), 110.92, atol=0.05)
    first = pd.DataFrame({"x": survey.receiver_x[0, :1], "y": survey.receiver_y[0, :1]})
    ds.write_geojson(first, path, survey.attrs["crs"], overwrite=True)
    assert_allclose(
        json.loads(path.read_text())["features"][0]["geometry"]["coordinates"], [-118.25, 34], atol=1e-8
    )

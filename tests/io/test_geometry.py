"""Station tables and SPS files."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from tests.io.files import line, quietly, ramp, segy

SOURCES = pd.DataFrame({"ffid": [11, 12], "x": [1000.125, 1100.25], "y": 2000.5, "elevation": 50, "depth": 2})
TABLE = "channel,x,y,elevation\n1,1010.5,2000.125,51\n2,1020.5,2000.25,-52.5\n3,1030.5,2000.375,53\n"
EUROPEAN = TABLE.replace(",", ";").replace(".", ",")
BODY = TABLE.partition("\n")[2]


@pytest.fixture
def opened(tmp_path):
    """Open two shots without positions. Text among `geometry` is saved to files first."""

    def open_it(*geometry, written=None, **options):
        given = []
        for i, item in enumerate(geometry):
            if isinstance(item, str | bytes):
                (path := tmp_path / f"t{i}.txt").write_bytes(item.encode() if isinstance(item, str) else item)
            given.append(path if isinstance(item, str | bytes) else item)
        headers = line() | {"sx": 0, "gx": 0} | (written or {})
        one = given[0] if isinstance(given[0], dict) else given
        return ds.open_survey(segy(tmp_path / "a.sgy", ramp(), **headers), geometry=one, **options)

    return open_it


def assert_placed(survey):
    assert_allclose(survey.receiver_x, [[1010.5, 1020.5, 1030.5]] * 2)
    assert_allclose(survey.receiver_y, [[2000.125, 2000.25, 2000.375]] * 2)
    assert_allclose(survey.receiver_z, [[-51, 52.5, -53]] * 2)
    assert survey.source_x.values.tolist() == [1000.125, 1100.25] and (survey.source_z == -48).all()


VARIANTS = {
    "plain": TABLE,
    "semicolons and decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "spaces and decimal commas": EUROPEAN.replace(";", "   "),
    "quoted decimal commas": '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "thousands": EUROPEAN.replace(";10", ";1.0").replace(";20", ";2\u00a00"),
    "bars": TABLE.replace(",", " | "),
    "aligning tabs": TABLE.replace(",1", "\t\t1", 1).replace(",", "\t"),
    "utf-16": TABLE.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": TABLE.encode("utf-16-le"),
    "byte-order mark": TABLE.encode("utf-8-sig"),
    "code page and titles": ("Relevé des géophones, 2024\n\nx and y by GPS\n" + TABLE).encode("cp1252"),
    "old line ends": TABLE.replace("\n", "\r"),
    "other names": "Chan No.,EASTING (m),Northing [m],Elev_m\n" + BODY,
    "units apart": "channel x (m) y (m) elevation (m)\n" + BODY.replace(",", " "),
    "row of units": "channel,x,y,elevation\n,m,m,m\n" + BODY,
    "commented header": "# channel x y elevation\n" + BODY.replace(",", " ") + "# end\n",
    "declared separator": "sep=;\n" + EUROPEAN,
    "empty rows and columns": TABLE.replace("\n", ",,\n,,,,,\n") + "Surveyed in May\n",
    "accountants' minus": TABLE.replace("-52.5", "(52.5)"),
    "padded with NUL": TABLE.replace("51", "51\0\0"),
    "typographic minus": TABLE.replace("-", "\u2212"),
    "remarks": TABLE.replace("elevation", "elevation,remark").replace("51", '51,"wet,\nsoft"'),
    "DataFrame": pd.DataFrame(
        {"X": [1030.5, 1020.5, 1010.5], "Y": [2000.375, 2000.25, 2000.125], "Elevation": [53, -52.5, 51]},
        pd.Index([3, 2, 1], name="Channel"),
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_ordinary_variants_give_the_same_survey(opened, variant):
    assert_placed(opened(SOURCES, VARIANTS[variant]))


def test_columns_named_by_the_user(opened):
    assert_placed(opened(SOURCES, "Line 7\n" + BODY, columns="channel,x,y,elevation"))
    assert_placed(
        opened(SOURCES, "Kanal,Rechts,Hoch,Höhe\n" + BODY, columns=["channel", "x", "y", "elevation"])
    )
    assert_placed(opened(SOURCES, "Kanal,x,y,z\n" + BODY, columns={"kanal": "channel", "Z": "elevation"}))
    with pytest.warns(DaskseisWarning, match="z is taken to point down"):
        assert opened(SOURCES, "channel,x,y,z\n" + BODY).receiver_z[0, 0] == 51
    assert opened(SOURCES, "channel,x (ft),y,depth\n" + BODY).receiver_x[0, 0] == 1010.5 * 0.3048


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (BODY, "no header row.*columns="),
        ("", "empty"),
        (TABLE.replace("1020.5", "1O20.5"), "line 3: x is '1O20.5', not a number"),
        (TABLE.replace("1020.5", "1020,5"), "line 3: 5 cells under 4"),
        ("channel\tx\n1\t1,010\n2\t1,020\n3\t1,030", "decimal or a thousands mark"),
        (TABLE + "3,9,9,9", "line 5: channel 3 comes again"),
        (TABLE.replace("\n1,", "\n7,").replace("\n2,", "\n8,").replace("\n3,", "\n9,"), "matches no trace"),
        (TABLE.replace("x,y", "lon,lat"), "longitude"),
        (TABLE.replace("x,y", "x (deg),y"), "unit of"),
        (TABLE.replace("x,y", "x,easting"), "both give x"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_doubtful_table_is_refused(opened, table, message):
    with pytest.raises(DaskseisError, match=message):
        opened(SOURCES, table)


def test_what_a_table_misses_is_unknown_and_named(opened):
    with pytest.warns(DaskseisWarning, match=r"2 of 6 live traces \(receiver 3 of shot 11, 12\)"):
        survey = opened(SOURCES, TABLE.rpartition("3,1030")[0], written=line())
    assert survey.receiver_x[:, 2].isnull().all()
    with pytest.warns(DaskseisWarning, match="no source positions"):
        assert opened(TABLE, written=line()).source_x[1] == 100


def test_one_table_for_every_trace(opened):
    rows = (
        pd.DataFrame(line())
        .rename(columns={"record": "shot", "sx": "source_x", "gx": "receiver_x"})
        .assign(receiver_z=4)
    )
    survey = opened(rows[::-1])
    assert_array_equal(survey.receiver_x.values.ravel(), line()["gx"])
    assert survey.source_x[1] == 100 and (survey.receiver_z == 4).all() and (survey.source_y == 0).all()
    with pytest.raises(DaskseisError, match="shot 11 comes again"):
        opened(rows.assign(source_x=range(6)))


def test_a_rolling_spread_on_numbered_stations(opened):
    stations = pd.DataFrame({"station": np.arange(100, 110), "x": 25.0 * np.arange(10)})
    log = "ffid shot_point first_station t0_ms\n11 100 101 0\n12 104 105 -4\n"
    survey = opened(stations, log)
    assert survey.source_x.values.tolist() == [0, 100] and survey.time[0] == -0.004
    assert survey.receiver_x.values.tolist() == [[25, 50, 75], [125, 150, 175]]
    assert_array_equal(survey.values[0, 0], np.pad(ramp()[0], (2, 0)))


def test_sources_and_receivers_told_apart(opened):
    receivers, sources = (
        pd.DataFrame({"station": [1, 2, 3], "x": [5, 6, 7]}),
        pd.DataFrame({"station": [1, 2], "x": [8, 9]}),
    )
    written = {"point": [2] * 3 + [1] * 3}
    both = pd.concat([receivers.assign(type="R"), sources.assign(type="S")])
    for geometry in ({"sources": sources, "receivers": receivers}, both):
        survey = opened(geometry, written=written)
        assert survey.source_x.values.tolist() == [9, 8] and survey.receiver_x[1].values.tolist() == [5, 6, 7]
    with pytest.raises(DaskseisError, match="fit the source stations"):
        opened(sources.rename(columns={"station": "shot"}), written=written)


def test_a_table_places_a_section(opened):
    survey = opened(pd.DataFrame({"shot": range(1, 7), "x": range(10, 70, 10)}), stacked=True)
    assert (
        survey.receiver_x.values.ravel().tolist()
        == survey.source_x.values.tolist()
        == [10, 20, 30, 40, 50, 60]
    )


def sps(new):
    """S, R and X files for shot 11 into line 1, and shot 12 into lines 1 and 2, the latter backwards."""

    def point(kind, name, number, x, depth=0.0):
        start = (
            f"{name:10.2f}{number:10.2f}  1G1   0{depth:4.1f}   0 0   0.0"
            if new
            else f"{name:<16}{number:8}1G1   0{depth:4.1f}   0 0 0.0"
        )
        return f"{kind}{start}{x:9.1f}{6_200_000 + name:10.1f}{40.5:6.1f}121235959\n"

    def relation(record, number, first, last, name, start, end):
        if new:
            spread = f"{first:5}{last:5}1{name:10.2f}{start:10.2f}{end:10.2f}1"
            return f"X     1{record:8}11{9:10.2f}{number:10.2f}1{spread}\n"
        return f"X1     {record:4}11{9:<16}{number:8}1{first:4}{last:4}1{name:<16}{start:8}{end:8}1\n"

    return [
        "H26 sources\n" + point("S", 9, 1, 500_001, 3) + point("S", 9, 2, 500_002, 3),
        "".join(point("R", name, number, 500_000 + number) for name in (1, 2) for number in range(101, 106)),
        relation(11, 1, 1, 3, 1, 101, 105)
        + relation(12, 2, 1, 1, 1, 102, 102)
        + relation(12, 2, 2, 3, 2, 105, 104),
    ]


@pytest.mark.parametrize("new", [False, True])
def test_sps_in_both_layouts(opened, new):
    survey = opened(*sps(new))
    assert (survey.receiver_x - 500_000).values.tolist() == [[101, 103, 105], [102, 105, 104]]
    assert (survey.receiver_y - 6_200_000).values.tolist() == [[1, 1, 1], [1, 2, 2]]
    assert survey.source_x.values.tolist() == [500_001, 500_002]
    assert (survey.source_z == -37.5).all() and (survey.receiver_z == -40.5).all()
    assert opened("".join(sps(new)).replace("\n", "\r\n").encode("utf-16")).receiver_x.equals(
        survey.receiver_x
    )


@pytest.mark.parametrize("new", [False, True])
def test_doubtful_sps(opened, new):
    s, r, x = sps(new)
    for files, message in [
        ((s, r), r"no relation \(X\)"),
        ((s, r.replace("500103.0", "5001O3.0"), x), "line 3: SPS columns 47 to 55"),
        ((s, r + r[:81].replace("500101", "500999"), x), "listed again"),
        ((s, r, x + x[:81].replace("105", "103")), "second time"),
        ((s, r[:-12], x), "line 10"),
    ]:
        with pytest.raises(DaskseisError, match=message):
            opened(*files)
    with pytest.warns(DaskseisWarning, match="no receiver position for 2 of 6"):
        opened(s, r[: 5 * 81], x)
    with quietly():
        assert_allclose(
            opened("H20 Description of grid units   FEET\n" + s, r, x).source_x[0], 500_001 * 0.3048
        )

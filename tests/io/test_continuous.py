"""Shots cut out of nodal and fibre records."""

import gzip
import pickle
import warnings
from unittest import mock

import numpy as np
import obspy
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import daskseis as ds
from daskseis.cli import main
from daskseis.errors import DaskseisError, DaskseisWarning
from daskseis.io import access
from daskseis.io.continuous import shot_times
from daskseis.io.geometry import station_tables
from daskseis.survey import standard
from tests.io.files import quietly
from tests.io.test_fuzz import ROUNDS, damaged

MIDNIGHT = pd.Timestamp("2024-05-28", tz="UTC")
STATIONS = pd.DataFrame({"station": ["0103", "101", "102"], "x": [300.0, 100, 200], "elevation": 7})


def wave(time, station, frequency=20):
    """What a station records `time` after a shot at x = 0: a Ricker wavelet at 2,000 m/s."""
    squared = (np.pi * frequency * (time - 0.1 * (station - 100) / 2 - 0.2)) ** 2
    return 1e6 * (1 - 2 * squared) * np.exp(-squared)


def node(station, start, stop, shots, dt=0.004, channel="DPZ"):
    """A trace from `start` to `stop` seconds after midnight."""
    samples = np.zeros(round((stop - start) / dt), np.int32)
    for shot in shots:
        near = np.arange(-50, 300) + round((shot - start) / dt)
        near = near[(near >= 0) & (near < samples.size)]
        samples[near] = np.rint(wave(start + dt * near - shot, station))
    header = {"network": "XX", "station": str(station), "channel": channel, "delta": dt}
    return obspy.Trace(samples, header | {"starttime": obspy.UTCDateTime(MIDNIGHT.isoformat()) + start})


def log(shots, zone="Europe/Oslo"):
    times = (MIDNIGHT + pd.to_timedelta(shots, "s")).tz_convert(zone).strftime("%Y-%m-%d %H:%M:%S.%f")
    return pd.DataFrame({"shot": 11 + np.arange(len(shots)), "time": times, "x": 0.0, "depth": 2})


def assert_true_to_a_hundredth_of_a_sample(survey):
    time, stations = survey.time.values, survey.receiver.values[:, None]
    allowed = np.abs(wave(time + 0.00004, stations) - wave(time, stations)).max()
    error = np.abs(survey.values - wave(time, stations))[survey.live.values]
    assert error.max() < allowed / 10


SHOTS = [-40.0, -20.0013, -0.3021, 30.0039]
CUT = {"shots": log(SHOTS), "stations": STATIONS, "record_length": 1, "timezone": "Europe/Oslo"}


def stream():
    """Two files' worth for each station, which part at midnight, within the third shot."""
    return obspy.Stream([node(s, *span, SHOTS) for s in (101, 102, 103) for span in ((-60, 0), (0, 60))])


def written(folder, kind):
    for i, trace in enumerate(traces := stream()):
        options = (
            {"reclen": 512 << i % 2, "byteorder": "<>"[i % 2]}
            if kind != "SAC"
            else {"byteorder": "<>"[i % 2]}
        )
        trace.write(str(folder / f"{i}.bin"), "SAC" if kind == "SAC" else "MSEED", **options)
    paths = sorted(folder.iterdir())
    if kind == "joined and gzipped":
        (folder / "all.gz").write_bytes(
            gzip.compress(b"".join(path.read_bytes() for path in paths[::2] + paths[1::2]))
        )
        return folder / "all.gz"
    return traces if kind == "stream" else folder


@pytest.mark.parametrize("kind", ["stream", "miniSEED", "SAC", "joined and gzipped"])
def test_shots_between_samples_and_across_files(tmp_path, kind, no_compute):
    with no_compute():
        survey = ds.from_obspy(written(tmp_path, kind), t0=-0.1, chunks={"shot": 3, "receiver": 2}, **CUT)
    xr.testing.assert_identical(survey, standard(survey))
    assert survey.live.all() and survey.shape == (4, 3, 250) and survey.time[0] == -0.1
    assert survey.receiver.values.tolist() == [101, 102, 103] and survey.shot[0] == 11
    assert (survey.receiver_x == [100, 200, 300]).all() and (survey.receiver_z == -7).all()
    assert (survey.source_z == 2).all() and survey.shot_time[0] == np.datetime64("2024-05-27T23:59:20")
    assert_true_to_a_hundredth_of_a_sample(pickle.loads(pickle.dumps(survey)))
    assert_array_equal(survey[0, 0], np.rint(wave(survey.time.values, 101)))


@pytest.mark.parametrize("hours", [1 / 4, pytest.param(24, marks=pytest.mark.slow)])
def test_long_files_with_a_gap_are_read_only_in_the_windows(tmp_path, hours):
    end = 3600 * hours
    shots = [100.0017, end / 2 + 0.0005, end / 2 + 50.002, end - 100.0031]
    for station in (101, 102, 103):
        spans = [(0, end)] if station != 102 else [(0, end / 2 + 0.8), (end / 2 + 10, end)]
        day = obspy.Stream([node(station, *span, shots) for span in spans])
        day.write(str(tmp_path / f"{station}.mseed"), "MSEED", reclen=512)
    log(shots, "America/Denver").to_csv(tmp_path / "shots.csv", index=False)
    options = {
        "geometry": [STATIONS, tmp_path / "shots.csv"],
        "record_length": 1,
        "timezone": "America/Denver",
    }
    with pytest.warns(
        DaskseisWarning, match=r"1 of 12 traces \(station 102; shot 12\) have a gap, and are dead"
    ):
        survey = ds.open_survey(tmp_path, **options)
    with mock.patch("daskseis.io.continuous.nodes.read_at", wraps=access.read_at) as reads:
        survey = survey.compute()
    assert sum(call.args[2] for call in reads.call_args_list) <= 11 * 3 * 512
    assert survey.live.sum() == 11 and not survey[1, 1].any()
    assert_true_to_a_hundredth_of_a_sample(survey)
    with pytest.warns(DaskseisWarning, match="filled with zeros"):
        assert_true_to_a_hundredth_of_a_sample(ds.open_survey(tmp_path, gaps="zero", **options))


def test_a_merged_stream_keeps_its_gap_and_a_jump_of_the_clock():
    traces = stream()
    traces[0] = node(101, -60, -19.5, SHOTS)
    with pytest.warns(DaskseisWarning) as said:
        survey = ds.from_obspy(traces.merge(), **CUT)
    assert survey.live[:, 0].values.tolist() == [True, False, False, True] and len(said) == 1
    traces = stream()
    traces[1] = node(101, 0.0012, 60, SHOTS)
    assert_true_to_a_hundredth_of_a_sample(ds.from_obspy(traces, **CUT).drop_sel(shot=13))


def test_the_commands_reach_nodes(tmp_path):
    (records := tmp_path / "nodes").mkdir()
    written(records, "miniSEED")
    CUT["shots"].to_csv(tmp_path / "log.csv", index=False, sep=";", decimal=",")
    STATIONS.to_csv(tmp_path / "nodes.csv", index=False)
    flags = (
        f"--geometry {tmp_path}/log.csv --geometry {tmp_path}/nodes.csv --record-length 1 --timezone +02:00"
    )
    for out in ("a.sgy", "a.nc", "a.zarr"):
        result = CliRunner().invoke(main, f"convert {records} {flags} --out {tmp_path}/{out}".split())
        assert result.exit_code == 0, result.output
        assert_true_to_a_hundredth_of_a_sample(ds.open_survey(tmp_path / out))
    said = CliRunner().invoke(main, ["info", str(records)]).output
    assert "XX.101..DPZ" in said and "from 2024-05-27 23:59:00" in said and "--record-length" in said


def test_components_and_stations(tmp_path):
    three = stream() + obspy.Stream(
        [node(s, -60, 60, [], channel=f"DP{c}") for s in (101, 102, 103) for c in "NE"]
    )
    with pytest.warns(DaskseisWarning, match="DPZ is taken as the vertical"):
        assert_true_to_a_hundredth_of_a_sample(ds.from_obspy(three, **CUT))
    for component in ("crossline", "E", "DPN"):
        assert not ds.from_obspy(three, component=component, **CUT).any()
    with pytest.warns(DaskseisWarning, match="no position for station 103"):
        assert ds.from_obspy(stream(), **CUT | {"stations": STATIONS[1:]}).receiver_x[0, 2].isnull()
    at_pegs = CUT["shots"].drop(columns="x").assign(station=[101, 102, 103, 101])
    survey = ds.from_obspy(stream(), **CUT | {"shots": at_pegs})
    assert survey.source_x.values.tolist() == [100, 200, 300, 100] and (survey.source_z == -5).all()
    places = [obspy.core.inventory.Station(str(s), 0, 9 + (s - 101) / 1000, 5) for s in (101, 102, 103)]
    inventory = obspy.Inventory([obspy.core.inventory.Network("XX", places)])
    survey = ds.from_obspy(stream(), crs="EPSG:32632", **CUT | {"stations": inventory})
    assert_allclose(
        survey.receiver_x[0], 500_000 + 0.9996 * 6378137 * np.radians([0, 0.001, 0.002]), atol=0.001
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"timezone": "UTC"}, "no shot was recorded: the records run from 2024-05-27 23:59:00.*timezone"),
        ({"timezone": "Mars/Olympus"}, "timezone 'Mars/Olympus' is not known"),
        ({"record_length": None}, "record_length="),
        ({"record_length": 1000}, "no shot was recorded whole"),
        ({"component": "radial"}, "Pass one of DPZ"),
        ({"gaps": "fill"}, "gaps must be"),
        ({"stations": STATIONS.assign(station=list("abc"))}, "matches no record"),
        ({"stations": STATIONS.assign(station=101)}, "101 comes again"),
        ({"shots": CUT["shots"].assign(shot=1)}, "shot number comes again"),
        ({"shots": CUT["shots"].drop(columns="time")}, "no column 'time'"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(DaskseisError, match=message):
        ds.from_obspy(stream(), **CUT | change)


def times(text, timezone="UTC"):
    table = station_tables.from_lines("log", text.splitlines(), None, True, clocked=True)
    return shot_times.read(table, timezone).astype("M8[ns]")


@pytest.mark.parametrize(
    ("text", "timezone"),
    [
        ("shot,time\n1,2024-05-27T16:59:59.25Z", None),
        ("shot,time\n1,2024-05-27 18:59:59.25+02:00", "Asia/Tokyo"),
        ("shot,Time (UTC)\n1,2024/05/27 16:59:59.250", None),
        ("Shot;Date;Local time\n1;27.05.2024;18:59:59,25", "Europe/Oslo"),
        ("shot date time\n1 5/27/2024 10:59:59.25", "America/Denver"),
        ("shot,timestamp\n1,27-May-2024 4:59:59.25 PM", "UTC"),
        ("shot,shot_time\n1,2024:148:17:00:17.25", "GPS"),
        ("shot,time\n1,1716829199.25", None),
        ("shot,date,time\n-,,\n1,45439,16:59:59.25", "UTC"),
        ("shot,time\n1,20240527 22:29:59.25", "+05:30"),
    ],
)
def test_ways_to_write_a_time(text, timezone):
    assert times(text, timezone)[0] == np.datetime64("2024-05-27T16:59:59.25")


def test_doubtful_times():
    for cell, message in [
        ("05/06/2024 10:00:00", "day or the month first"),
        ("2024-10-27 02:30:00", "comes twice or never"),
        ("2024-03-31 02:30:00", "comes twice or never"),
        ("2024-02-30 10:00:00", "no date"),
        ("59:59.3", "not a date and a time"),
        ("45439.7083", "not a date and a time"),
    ]:
        with pytest.raises(DaskseisError, match=f"line 2: the time .*{message}"):
            times(f"shot,time\n1,{cell}", "Europe/Oslo")
    with pytest.warns(DaskseisWarning, match="taken as UTC"):
        times("shot,time\n1,2024-05-27 10:00:00", None)


def test_changed_cut_and_nonfinite_files(tmp_path):
    survey = ds.from_obspy(written(tmp_path, "miniSEED"), **CUT)
    assert survey.data.name == ds.from_obspy(tmp_path, **CUT).data.name
    assert survey.data.name != ds.from_obspy(tmp_path, t0=0.001, **CUT).data.name
    (tmp_path / "1.bin").write_bytes((tmp_path / "1.bin").read_bytes()[:-100])
    with pytest.raises(DaskseisError, match="has changed since"):
        survey.compute()
    with pytest.raises(DaskseisError, match=r"1\.bin: it is cut short.*salvage=True"):
        ds.from_obspy(tmp_path, **CUT)
    with pytest.warns(DaskseisWarning, match="cut short"):
        assert_true_to_a_hundredth_of_a_sample(ds.from_obspy(tmp_path, salvage=True, **CUT))
    traces = stream()
    traces[0].data = np.where(np.arange(15000) == 5240, np.nan, traces[0].data)
    with pytest.raises(DaskseisError, match="NaN or infinite"):
        ds.from_obspy(traces, **CUT).compute()
    assert_true_to_a_hundredth_of_a_sample(ds.from_obspy(traces, nonfinite="zero", **CUT))
    with pytest.warns(DaskseisWarning, match="1 traces with NaN"):
        assert ds.from_obspy(traces, nonfinite="dead", **CUT).live.sum() == 11


@pytest.mark.parametrize("rounds", ROUNDS)
@pytest.mark.parametrize("kind", ["MSEED", "SAC", "log"])
def test_damaged_files(tmp_path, kind, rounds):
    node(101, -41, -38, SHOTS).write(
        str(tmp_path / "a"), "SAC" if kind == "SAC" else "MSEED", **{"reclen": 256} if kind != "SAC" else {}
    )
    CUT["shots"].to_csv(tmp_path / "log", index=False)
    path, random = tmp_path / ("log" if kind == "log" else "a"), np.random.default_rng(rounds)
    raw = path.read_bytes()
    warnings.simplefilter("ignore", UserWarning)  # Ours, and ObsPy's. The fixture `_strict` undoes this.
    for _ in range(rounds):
        path.write_bytes(damaged(raw[:700], random) + raw[700:] * (random.random() < 0.9))
        try:
            survey = ds.from_obspy(
                tmp_path / "a", salvage=random.random() < 0.5, **CUT | {"shots": tmp_path / "log"}
            )
            assert survey.size < 1e7 and np.isfinite(survey.values).all()
        except DaskseisError as error:
            assert len(str(error)) > 20


@pytest.mark.parametrize("rounds", [6, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["nodes/3ch.fcnt", "das/dispersion_event.h5"])
def test_damaged_recorded_files(data, tmp_path, name, rounds):
    raw, random = (data / "formats" / name).read_bytes(), np.random.default_rng(rounds)
    warnings.simplefilter("ignore")
    for turn in range(rounds):
        (path := tmp_path / str(turn)).write_bytes(
            damaged(raw[:900], random) + raw[900:] if turn % 3 else raw[: random.integers(len(raw))]
        )
        try:
            survey = ds.open_survey(path, record_length=1)
            assert survey.size < 1e7 and np.isfinite(survey.values).all()
        except DaskseisError as error:
            assert len(str(error)) > 20


@pytest.mark.parametrize(("module", "extra"), [("obspy", "nodes"), ("pyproj", "maps")])
def test_a_missing_extra_is_named(tmp_path, module, extra):
    written(tmp_path, "SAC")
    with (
        mock.patch.dict("sys.modules", {module: None}),
        pytest.raises(DaskseisError, match=rf"daskseis\[{extra}\]"),
    ):
        ds.open_survey(tmp_path, crs=32632 if extra == "maps" else None)


def test_recorded_nodes_against_obspy(data):
    folder = data / "formats/nodes"
    for name, component in (("05743.SS..GHZ.148", None), ("3ch.fcnt", "vertical"), ("3ch.fcnt", "4")):
        whole = (
            obspy.read(str(folder / name))
            .merge()
            .select(channel=f"*{(component or 'Z').replace('vertical', '2')}")[0]
        )
        first = whole.stats.npts // 3
        shots = pd.DataFrame({"time": [whole.stats.starttime + first * whole.stats.delta], "x": [0]})
        survey = ds.from_obspy(folder / name, shots=shots, record_length=4, component=component)
        assert_array_equal(survey[0, 0], whole.data[first : first + survey.sizes["time"]])
        assert_allclose(np.diff(survey.time), whole.stats.delta)
    with pytest.raises(DaskseisError, match=r"SEG-D \(SmartSolo"):
        ds.open_survey(next(folder.glob("*.segd")))


def patch(start, stop, shots=SHOTS):
    import dascore

    samples = np.array([node(s, start, stop, shots).data for s in range(100, 105)], np.float32)
    time = MIDNIGHT.tz_localize(None).to_datetime64() + np.timedelta64(4, "ms") * np.arange(
        250 * start, 250 * stop
    )
    coords = {"distance": 1000 + 10.0 * np.arange(5), "time": time.astype("M8[ns]")}
    return dascore.Patch(
        data=samples.T, coords=coords, dims=("time", "distance"), attrs={"data_type": "strain_rate"}
    )


@pytest.mark.parametrize("files", [False, True])
def test_fibre_is_cut_and_placed(tmp_path, files):
    patches = [patch(-60, 0), patch(0, 60)]
    well = pd.DataFrame({"distance (m)": [1005, 1045], "x": [3, 7], "depth": [0, 40]})
    options = {"record_length": 1, "timezone": "Europe/Oslo", "chunks": {"receiver": 3}}
    if files:
        for i, each in enumerate(patches):
            each.io.write(tmp_path / f"{i}.h5", "DASDAE")
        survey = ds.open_survey(tmp_path, geometry=[CUT["shots"], well], **options)
    else:
        survey = ds.from_dascore(patches, shots=CUT["shots"], stations=well, **options)
    assert survey.receiver.values.tolist() == [2, 3, 4, 5] and survey.attrs["long_name"] == "strain rate"
    assert_allclose([survey.receiver_x[0], survey.receiver_z[0]], [[3.5, 4.5, 5.5, 6.5], [5, 15, 25, 35]])
    assert survey.live.all()
    assert_true_to_a_hundredth_of_a_sample(
        pickle.loads(pickle.dumps(survey.assign_coords(receiver=survey.receiver + 99)))
    )


def test_each_fibre_patch_is_a_shot():
    patches = [patch(-40, -39).set_units(distance="ft"), patch(30, 31, [30]).set_units(distance="ft")]
    with pytest.warns(DaskseisWarning, match="x is the distance along it"):
        survey = ds.from_dascore(patches, shots=pd.DataFrame({"shot": [2, 1], "x": [5, 6]}), t0=0)
    assert survey.source_x.values.tolist() == [6, 5]
    assert_allclose(survey.receiver_x[0], 0.3048 * (1000 + 10 * np.arange(5)))
    assert_array_equal(survey.values, [each.data.T for each in patches[::-1]])
    for wrong, message in ((patches[0].dft("time"), "time and distance"), (np.ones(3), "must be a DASCore")):
        with pytest.raises(DaskseisError, match=message):
            ds.from_dascore(wrong)


def test_recorded_fibre_against_dascore(data):
    import dascore

    path = data / "formats/das/dispersion_event.h5"
    with quietly():
        survey = ds.open_survey(path)
    assert_array_equal(survey[0], dascore.read(path)[0].data)
    assert survey.time[1] == 0.0005 and survey.receiver_x[0, -1] == 100 and survey.attrs["units"] == "m / s"

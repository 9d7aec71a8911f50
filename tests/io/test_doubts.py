"""Files that were once misread without a word, or refused for the wrong reason."""

import bz2
import gzip
import struct

import h5py
import numpy as np
import pytest
import segyio
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import daskseis as ds
from daskseis import geometry
from daskseis.cli import main
from daskseis.errors import DaskseisError, DaskseisWarning
from tests.io.files import flat, ibm_word, line, passcal, quietly, ramp, seg2, segy


@pytest.fixture
def made(tmp_path):
    """Write the small line with some headers changed, and pass its bytes through `change`."""

    def write(change=bytes, traces=None, **headers):
        path = segy(tmp_path / "a.sgy", ramp() if traces is None else traces, **line() | headers)
        path.write_bytes(change(path.read_bytes()))
        return path

    return write


def bits(values):
    return np.float32(values).view(np.int32)


@pytest.mark.parametrize("kind", ["ieee", "ibm"])
@pytest.mark.parametrize("origin", [0, 512_300, -8000])
def test_floats_in_the_coordinates(made, kind, origin):
    x = {name: line()[name] + origin for name in ("sx", "gx")}
    encode = (
        bits if kind == "ieee" else lambda v: np.uint32([ibm_word(float(each)) for each in v]).view(np.int32)
    )
    path = made(**{name: encode(values) for name, values in x.items()})
    with pytest.warns(DaskseisWarning, match="looks like a float.*coordinates are unknown"):
        assert ds.open_survey(path).receiver_x.isnull().all()
    assert_array_equal(ds.open_survey(path, headers={"coordinates": kind}).receiver_x.values.ravel(), x["gx"])


def test_floats_in_other_fields(made):
    with pytest.warns(DaskseisWarning, match="elevations are unknown"):
        assert ds.open_survey(made(gelev=bits(310.5))).receiver_z.isnull().all()
    assert (
        ds.open_survey(made(gelev=bits(310.5)), headers={"elevations": "ieee"}).receiver_z == -310.5
    ).all()
    with pytest.warns(DaskseisWarning, match="record of .* looks like a float"):
        ds.open_survey(path := made(record=bits(line()["record"])))
    assert ds.open_survey(path, headers={"record": "ieee"}).shot.values.tolist() == [11, 12]
    with pytest.warns(DaskseisWarning, match="looks like a float"):  # The scalar brings these back to Earth.
        ds.open_survey(made(scalco=-100, sx=bits(512300), gx=bits(512350 + np.arange(6))))
    # A northing just south of the equator, in centimetres, has a float's bits; its easting has not.
    ds.open_survey(
        made(scalco=-100, sx=50_000_000, gx=50_001_000 + np.arange(6), sy=999_000_000, gy=999_000_000)
    )


def test_an_odd_elevation_scalar(made):
    with pytest.warns(DaskseisWarning, match="elevation scalar is 37"):
        ds.open_survey(made(gelev=5, scalel=37))


def test_negative_intervals(made):
    with pytest.raises(DaskseisError, match=r"-4000 microseconds.*dt="):
        ds.open_survey(made(dt=2**16 - 4000))
    assert ds.open_survey(made(dt=2**16 - 4000), dt=0.004).time[1] == 0.004


def test_revision_1_fields_in_revision_0(made):
    for scalar, start, word in ((100, 0.02, "ignored"), (-10, 0.002, "applied")):
        with pytest.warns(DaskseisWarning, match=f"hold {scalar} in this revision 0 file, which is {word}"):
            assert ds.open_survey(made(delay=20, scalt=scalar)).time[0] == start
    assert ds.open_survey(made(delay=20, scalt=100), headers={"time_scalar": 215}).time[0] == 2
    assert ds.open_survey(made(delay=20, scalt=100, binary={3501: ("B", 1)})).time[0] == 2
    junk = np.random.default_rng(0).integers(0, 10**6, 6)
    with quietly(), pytest.warns(DaskseisWarning, match="bytes 181 to 188"):
        ds.open_survey(made(record=7, channel=range(1, 7), sx=0, gx=0, cdpx=junk))


@pytest.mark.parametrize("su", [False, True])
@pytest.mark.parametrize(
    "padding", [bytes(272), bytes(3 * 272 + 5), bytes(100), b"\xff" * 272, b"\x40" * 600, b"\x1a"]
)
def test_padding_after_the_traces(made, padding, su):
    with pytest.warns(DaskseisWarning, match=f"last {len(padding)} bytes.* padding"):
        survey = ds.open_survey(made(lambda raw: raw + padding, su=su))
    assert_array_equal(survey.values.reshape(6, 8), ramp())


def test_padding_among_the_traces_and_silence_that_is_none(made):
    at = 3600 + 3 * 272
    with pytest.warns(DaskseisWarning, match="left out as padding; the first is trace 4"):
        survey = ds.open_survey(made(lambda raw: raw[:at] + bytes(272) + raw[at:]))
    assert_array_equal(survey.values.reshape(6, 8), ramp())
    with pytest.warns(DaskseisWarning, match="samples but a blank header"):
        ds.open_survey(made(lambda raw: raw[:at] + bytes(240) + raw[at + 240 :]))
    assert ds.open_survey(made(traces=np.zeros((6, 8)))).live.sum() == 6
    with pytest.raises(DaskseisError, match="cut short"):  # These zeros begin every header.
        ds.open_survey(made(lambda raw: raw[: at + 6]))


@pytest.mark.parametrize("order", "><")
@pytest.mark.parametrize(
    ("width", "count", "interval"), [(32, 200, 2000), (16, 200, 2000), (32, 40000, 50000)]
)
def test_passcal(tmp_path, order, width, count, interval):
    counts = 20000 + np.rint(1000 * np.sin(np.arange(count)))
    for channel in (1, 2):
        place = {"record": 5, "channel": channel, "sx": 1, "gx": 10 * channel}
        passcal(
            tmp_path / f"{channel}.segy",
            channel - counts,
            order=order,
            bits=width,
            interval=interval,
            **place,
        )
    survey = ds.open_survey(tmp_path)
    assert_array_equal(survey.values[0], [1 - counts, 2 - counts])
    assert survey.time[1] == interval / 1e6 and "PASSCAL" in survey.attrs["file_format"]


def test_passcal_with_few_of_its_fields_and_su_that_is_none(tmp_path):
    counts, bare = np.arange(-50, 50), {201: ("i", 0), 229: ("i", 0)}
    assert_array_equal(flat(ds.open_survey(passcal(tmp_path / "a", counts, fields=bare))), [counts])
    dates = {157: ("h", 2020), 159: ("h", 9), 165: ("h", 3), 209: ("h", 2020), 211: ("h", 9), 217: ("h", 3)}
    with pytest.warns(DaskseisWarning, match="trigger time"):
        assert (
            ds.open_survey(passcal(tmp_path / "a", counts, fields=dates | {219: ("h", 50)})).time[0] == -0.05
        )
    raw = bytearray(segy(tmp_path / "b", [counts], su=True, order="<").read_bytes())
    raw[204] = 1  # SU's count of traces lies where PASSCAL says "32 bits".
    (tmp_path / "b").write_bytes(raw)
    assert_array_equal(flat(ds.open_survey(tmp_path / "b")), [counts])
    with pytest.warns(DaskseisWarning, match="look like integers"):
        ds.open_survey(segy(tmp_path / "c", ramp(), su=True, code=2, **line()))


@pytest.mark.parametrize("su", [False, True])
@pytest.mark.parametrize(("count", "traces"), [(70_000, 6), (65_536, 6), (70_000, 1)])
def test_a_count_that_16_bits_cannot_hold(tmp_path, count, traces, su):
    path = segy(tmp_path / "a.sgy", ramp(traces, count), record=1, channel=np.arange(traces) + 1, su=su)
    with pytest.warns(DaskseisWarning, match=f"Taking {count}"):
        assert_array_equal(flat(ds.open_survey(path)), ramp(traces, count))


def test_whole_files_are_not_called_cut_short(made):
    text = "C 1 MORE TEXT".ljust(3200).encode("cp037")
    assert_array_equal(flat(ds.open_survey(made(lambda raw: b"   1SY2.0RECORD".ljust(128) + raw))), ramp())
    for path, where in (
        (lambda: made(between=text), "before"),
        (lambda: made(lambda raw: raw + text), "after"),
    ):
        with pytest.warns(DaskseisWarning, match=f"3200 bytes of text {where}"):
            assert_array_equal(flat(ds.open_survey(path())), ramp())
    for path, message in [
        (lambda: made(ns=9, binary={3221: ("H", 9)}), "6 whole traces of 272 bytes.*samples=8"),
        (lambda: made(code=3, binary={3225: ("H", 5)}), "8 samples of 2 bytes.*sample_format="),
        (lambda: made(lambda raw: raw[3200:]), "without its text header"),
        (lambda: made(lambda raw: raw + raw), "second starts at byte 5232"),
        (
            lambda: made(lambda raw: raw + bytes(range(200))),
            "200 bytes, after trace 6, do not start as a trace",
        ),
        (lambda: made(lambda raw: raw[:4400] + b"\r" + raw[4400:]), "damaged: no header is at byte 4416"),
    ]:
        with pytest.raises(DaskseisError, match=message) as refusal:
            ds.open_survey(path())
        assert "cut short" not in str(refusal.value)


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (bytes.fromhex("0001805800000000000021212820060013"), r"SEG-D \(Sercel, format 8058\).*Export"),
        (b"   1SD2.0RECORD", "SEG-D with a tape label"),
        (b"VOL1", "tape label"),
        (b"TDSm", "TDMS"),
        (b"MS\x03", "miniSEED 3"),
        (bz2.compress(b"a"), "bzip2"),
        (gzip.compress(b"version https://git-lfs", mtime=0), "Git LFS"),
        (struct.pack(">I3200sI", 3200, b"\x40" * 3200, 3200), "record mark"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(tmp_path, start, name):
    (tmp_path / "a.bin").write_bytes(start.ljust(5000, b"\0"))
    for path in (tmp_path / "a.bin", tmp_path):
        with pytest.raises(DaskseisError, match=name):
            ds.open_survey(path)


def test_foreign_hdf5_is_described(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["Acquisition/Raw"] = np.ones((100, 8), "i2")
    result = CliRunner().invoke(main, ["info", str(tmp_path / "a.h5")])
    assert result.exit_code == 1 and "Acquisition/Raw (100, 8)" in result.output


def test_text_in_seg2_headers_stays_text(tmp_path):
    keywords = {"LINE_ID": ["North", "12 East", None], "UNIT": ["007", "8", "9"], "STACK": 3}
    path = seg2(tmp_path / "1.sg2", ramp(3), **keywords)
    survey = ds.open_survey(path, headers=list(keywords))
    assert survey.LINE_ID.values.tolist() == [["North", "12 East", ""]]
    assert survey.UNIT.values.tolist() == [["007", "8", "9"]] and (survey.STACK == 3).all()
    seg2(tmp_path / "2.sg2", ramp(2), LINE_ID=4, UNIT=5, STACK=1)
    ds.save(ds.open_survey(tmp_path, headers=list(keywords)), tmp_path / "a.nc")
    assert ds.load(tmp_path / "a.nc").LINE_ID.values.tolist() == [["North", "12 East", ""], ["4", "4", ""]]


@pytest.mark.parametrize("su", [False, True])
def test_traces_that_are_not_in_time(made, su):
    for code, what in ((118, "spectra"), (111, "spectra"), (122, "wavenumber"), (113, "complex")):
        with pytest.raises(DaskseisError, match=what):
            ds.open_survey(made(trid=code, su=su))
    for code in (25, 130):
        with pytest.warns(DaskseisWarning, match="in depth.*steps of 2 m"):
            assert ds.open_survey(made(trid=code, su=su)).z.values.tolist() == list(range(0, 16, 2))
    assert ds.open_survey(made(trid=25, su=su), sample_axis="time").time[1] == 0.002
    assert ds.open_survey(made(su=su), sample_axis="depth", dt=5, t0=-10).z[1] == -5


def test_other_signs_of_depth(made):
    own = {"su": True, "cdpx": bits(12.5), "cdpy": bits(100)}  # These bytes are SU's d1 and f1.
    with pytest.warns(DaskseisWarning, match="start at 100 m in steps of 12.5 m"):
        assert ds.open_survey(made(trid=130, dt=0, **own)).z[1] == 112.5
    with pytest.warns(DaskseisWarning, match="steps of 5 m"):  # In whole metres, as revision 2 has it.
        ds.open_survey(made(trid=25, dt=5))
    with pytest.warns(DaskseisWarning, match="d1 is 12.5"):
        ds.open_survey(made(**own))
    with pytest.raises(DaskseisError, match=r"d1 is 12\.5.*depth"):
        ds.open_survey(made(dt=0, **own))
    for words in ("Final PSDM stack", "DOMAIN: DEPTH", "SAMPLE INTERVAL: 5 M"):
        with pytest.warns(DaskseisWarning, match="may be in depth"):
            ds.open_survey(made(lambda raw, words=words: words.ljust(80).encode("cp037") + raw[80:]))
    ds.open_survey(
        made(lambda raw: "SOURCE DEPTH 5 M, SAMPLE INTERVAL 2 MS".ljust(80).encode("cp037") + raw[80:])
    )


def images():
    x, z = 3.125 + 12.5 * np.arange(6), -850 + 2.5 * np.arange(8)
    plain = xr.DataArray(np.float32(ramp()), {"x": x, "z": z})
    yield plain
    yield plain.assign_coords(easting=("x", 512_300 - 0.6 * x), northing=("x", 5_412_300 + 0.8 * x)).T.chunk(
        x=2
    )
    yield xr.DataArray(np.float32(ramp()).reshape(2, 3, 8), {"x": [5, 15], "y": [0, 20, 40], "z": z})


@pytest.mark.parametrize("image", list(images()))
def test_depth_images_come_back_in_depth(tmp_path, image):
    ds.write_segy(image, path := tmp_path / "a.sgy")
    back = ds.open_survey(path)
    xr.testing.assert_allclose(back, image.compute().transpose(..., "z"), rtol=0, atol=0.0051)
    assert_array_equal(back.x, image.x)
    with segyio.open(path, ignore_geometry=True) as file:
        assert_array_equal(file.samples, image.z)
    run = CliRunner().invoke
    assert "in depth" in run(main, ["info", str(path)]).output
    assert run(main, ["convert", str(path), "--out", str(tmp_path / "b.sgy")]).exit_code == 0
    xr.testing.assert_equal(ds.open_survey(tmp_path / "b.sgy"), back)
    refused = run(
        main, ["stack", str(path), "--velocity", "2000", "--bin-size", "5", "--out", str(tmp_path / "c.zarr")]
    )
    assert refused.exit_code and "is in depth" in refused.output


def test_our_text_header_decodes_in_segyio_and_keeps_line_and_grid(tmp_path):
    along = np.arange(6)[:, None] * 10.0 + np.arange(3)
    places = {"x": 512_300 + 0.6 * along, "y": 5_412_300 - 0.8 * along}
    positions = {
        f"{end}_{axis}": at if end == "receiver" else at[:, 0]
        for axis, at in places.items()
        for end in ("source", "receiver")
    }
    survey = ds.from_arrays(np.ones((6, 3, 8)), dt=0.002, **positions)
    survey.attrs |= {"crs": "EPSG:32632", "history": bytes(range(32, 127)).decode() + "é"}
    ds.write_segy(survey.isel(shot=slice(2, None)), tmp_path / "a.sgy")
    with segyio.open(tmp_path / "a.sgy", ignore_geometry=True) as file:
        assert bytes(file.text[0]).decode("ascii") == (tmp_path / "a.sgy").read_bytes()[:3200].decode("cp500")
    back = ds.open_survey(tmp_path / "a.sgy")
    assert_allclose(geometry.fit_line(back).along(back.receiver_x, back.receiver_y), along[2:], atol=0.01)
    assert back.attrs["crs"] == "EPSG:32632"


def test_convert_cleans_on_the_way(made, tmp_path):
    path = made(traces=np.random.default_rng(0).standard_normal((6, 200)))
    CliRunner().invoke(main, ["convert", str(path), "--band", "5,10,40,60", "--out", str(tmp_path / "b.sgy")])
    assert_array_equal(ds.open_survey(tmp_path / "b.sgy"), ds.bandpass(ds.open_survey(path), (5, 10, 40, 60)))


def test_traces_too_long_for_other_programs(tmp_path):
    with pytest.warns(DaskseisWarning, match="at most 32767"):
        ds.write_segy(
            ds.from_arrays(np.ones((1, 40000)), dt=0.001, source_x=0, receiver_x=1), tmp_path / "a.sgy"
        )

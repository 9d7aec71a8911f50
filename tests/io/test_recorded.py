"""The waveform files among the shared data, against other readers and published values."""

import gzip
import warnings
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import segyio
from numpy.testing import assert_allclose, assert_array_equal

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from daskseis.survey import RECEIVER, SOURCE
from tests.io.files import flat, line, quietly, ramp, segy

REFUSED = {
    "broken": "cut short at byte 10836, 68 bytes into trace 4",
    "text.": "no traces",
    "interval-": "in the file header and .* in the traces",
    "increment": "damaged",
    "decrement": "damaged",
    "Format4": "format 4",
    "small.su": "interval is not set",
    "small-lsb.su": "interval is not set",
    "oz16.su": "cut short at byte 126230, .* trace 47",
}


def listed(data, *patterns):
    """The known files that match. Others may join the shared data, and say nothing of what to expect."""
    names = Path(__file__).with_name("recorded_files.txt").read_text(encoding="utf-8").splitlines()
    paths = [data / name for name in names if any(fnmatchcase(name, pattern) for pattern in patterns)]
    assert paths
    return paths


def opened(*paths, **options):
    with quietly():
        return ds.open_survey(*paths, **options)


def in_file_order(survey):
    return flat(survey.isel(receiver=slice(None, None, -1)) if survey.receiver[0] == 36 else survey)


def test_segy_files_against_segyio(data):
    paths = [path for path in listed(data, "*.sgy", "*.segy", "*.su") if "obspy" not in path.parts]
    assert len(paths) > 75
    for path in paths:
        if message := next((m for start, m in REFUSED.items() if path.name.startswith(start)), None):
            with pytest.raises(DaskseisError, match=message):
                opened(path)
            continue
        survey = opened(path)
        if path.name.startswith(("Format7", "Format15")):  # segyio has no 24-bit integers.
            f3 = flat(opened(data / "formats/segyio/f3.sgy")).astype(int)
            assert_array_equal(flat(survey), f3 if "7" in path.name else f3 % 2**24)
        elif path.name.startswith(("stanzas-unknown", "trace-header-ext", "rotated")):  # Nor revision 2.
            twin = flat(opened(path.with_name("small.sgy" if "rotated" in path.name else "tiny.sgy")))
            assert_array_equal(flat(survey), twin[: survey.live.size])
        else:
            with segyio.open(
                path, ignore_geometry=True, endian="little" if "lsb" in path.name else "big"
            ) as file:
                expected = file.trace.raw[:].astype(np.float32)  # Inexact below the least normal float32.
                assert_allclose(in_file_order(survey), expected, rtol=0, atol=1.2e-38, err_msg=path.name)
                assert_allclose(1000 * survey.time, file.samples, atol=1e-9, err_msg=path.name)
                if "formats" not in path.parts:
                    x, scalar = file.attributes(81)[:], file.attributes(71)[:]
                    factor = [-1 / s if s < 0 else s or 1 for s in scalar.tolist()]
                    assert_allclose(survey.receiver_x.values.ravel(), x * factor)


def test_obspy_samples(data):
    for path in listed(data, "formats/obspy/segy/*"):
        expected = np.load(path.with_name(path.name.replace(".su", ".sgy") + ".npy"))
        assert_array_equal(flat(opened(path)), expected.reshape(1, -1), err_msg=path.name)
    for path in listed(data, "formats/obspy/seg2/*"):
        expected = np.loadtxt(
            gzip.decompress(path.with_name(path.name.split(".seg2")[0] + ".DAT.gz").read_bytes()).splitlines()
        )
        survey = opened(path)
        if survey.sizes["receiver"] == 3:  # Published in micrometres per second.
            assert_allclose(1000 * flat(survey), expected.T, rtol=1e-4, atol=1e-6)
        else:
            assert_allclose(flat(survey)[0], expected, rtol=1e-5, atol=1e-5)


def test_seg2_files_against_obspy(data):
    from obspy.io.seg2.seg2 import _read_seg2

    for path in listed(data, "*.sg2", "refraction-line/*", "*.dat"):
        with warnings.catch_warnings(action="ignore"):
            stream = _read_seg2(str(path))
        survey = opened(path)
        assert_allclose(
            flat(survey), [trace.data * np.float64(trace.stats.calib) for trace in stream], rtol=2e-7
        )
        assert_allclose(np.diff(survey.time), stream[0].stats.delta)
        assert_allclose(abs(survey.time[0]), abs(float(stream[0].stats.seg2.DELAY)))


def test_geometry_in_headers(data):
    survey = ds.open_survey(listed(data, "refraction-two-layer/*"))
    assert survey.source_x.values.tolist() == [-20, -4, 46, 96, 112]
    survey = ds.open_survey(data / "oz16/ozdata.16")
    assert survey.shape == (1, 48, 1325) and survey.time[0] == 0.004 and survey.source_x.isnull().all()
    assert opened(data / "formats/segyio/viking_small.segy").source_x.values.tolist() == [
        3237,
        3262,
        3287,
        3312,
    ]
    assert opened(data / "formats/segyio/f3.sgy").receiver_y[0, 0] == 6074232.9
    assert ds.open_survey(data / "scatterers/borehole.sgy").receiver_z[0, -1] == 1196
    with pytest.raises(DaskseisError, match=r"0.125 ms in \S*1\.dat; 1 ms"):
        ds.open_survey(data / "surface-waves")


def test_refraction_line(data):
    folder, columns = data / "refraction-line", "station,x,y,depth"
    shots, receivers = pd.read_csv(folder / "shots_derived.csv"), np.loadtxt(folder / "receivers.geo")
    survey = opened(
        folder, geometry=[folder / "receivers.geo", folder / "shots_derived.csv"], columns=columns
    )
    assert_allclose(survey.source_x, shots["x_m"])
    assert_allclose(survey.receiver_x, np.tile(receivers[:, 1], (31, 1)))
    for i in (0, 5):  # The second triggered early.
        start = round((shots["time_of_first_sample_s"][i] - survey.time.values[0]) / 0.00025)
        assert_array_equal(survey[i, :, start : start + 4096], flat(opened(folder / shots["file"][i])))
    with quietly(), pytest.warns(DaskseisWarning, match="shots 23, 25 at station 22 and none at 21"):
        survey = ds.open_survey(folder, geometry=folder / "*.geo", columns=columns)
    assert survey.time[0] == -0.2 and (survey.source_x.values != shots["x_m"]).sum() == 1


def test_cross_spread(data):
    table = data / "cross-spread/geometry.csv"
    survey = ds.open_survey(
        table.parent, geometry=table, columns="x,y,elevation,is_geophone,shot,first_geophone,count"
    )
    rows = np.loadtxt(table, delimiter=",")
    assert_array_equal(survey.receiver_y, np.tile(rows[:96, 1], (6, 1)))
    assert_array_equal(survey.source_x, rows[survey.shot.values - 1001, 0])


def test_sps_agrees_with_headers(data):
    folder = data / "poland-shot"
    by_header, by_sps = ds.open_survey(folder), ds.open_survey(folder, geometry=folder / "Line_001.?PS")
    for name in SOURCE + RECEIVER:
        assert_allclose(by_sps[name], by_header[name], rtol=0, atol=1e-6)


def test_sps_21(data, tmp_path):
    path = segy(tmp_path / "a.sgy", ramp(48), **line(1, 48) | {"record": 7})
    survey = ds.open_survey(path, geometry=data / "formats/sps/l2?all.txt")
    assert (survey.source_x[0], survey.source_z[0]) == (338931.7, 16 - 78.7)
    assert survey.receiver_x[0, :3].values.tolist() == [338889.4, 338916.1, 338942.3]
    path = segy(path, ramp(30), **line(1, 30) | {"record": 169, "channel": np.arange(31, 61)})
    assert opened(path, geometry=data / "formats/sps/l2?crook.txt").receiver_x.notnull().all()

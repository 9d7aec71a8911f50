"""SEG-2."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from tests.io.files import flat, ramp, seg2


@pytest.fixture
def opened(tmp_path):
    def open_it(traces=None, options=None, **keywords):
        path = seg2(tmp_path / "17.dat", ramp(3) if traces is None else traces, **keywords)
        return ds.open_survey(path, **options or {})

    return open_it


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("code", range(1, 6))
def test_every_sample_format(opened, code, order):
    traces = ramp(3) * (-1) ** np.arange(8) * (1 if code == 1 else 8 ** np.arange(8))
    survey = opened(traces, code=code, order=order, DESCALING_FACTOR=["5.0E-001", 2, 4])
    assert_array_equal(flat(survey), traces * [[0.5], [2], [4]])
    assert survey.attrs["units"] == "mV" and survey.shot == 17


@pytest.mark.parametrize("ending", [b"\0", b"", b"\r\n", b" \0\0", b"\0junk", b"\xff"])
def test_odd_terminators_and_fractional_microseconds(opened, ending):
    survey = opened(
        ending=ending, SAMPLE_INTERVAL="0.0000208333", DELAY="-0,010", common={"NOTE": "\xe9\n\x01"}
    )
    assert_allclose(survey.time, -0.01 + 20.8333e-6 * np.arange(8))


@pytest.mark.parametrize(
    ("name", "unit"), [("FEET", 0.3048), ("METER", 1), ("centimeters", 0.01), ("INCHES", 0.0254), (None, 1)]
)
def test_units(opened, name, unit):
    survey = opened(
        common={"UNITS": name}, SOURCE_LOCATION="-5", RECEIVER_LOCATION=["0 1 2", "3.0,4.0,5.0", "6,5 7"]
    )
    assert_allclose(survey.receiver_x[0], np.array([0, 3, 6.5]) * unit)
    assert_allclose(survey.receiver_z[0], np.array([-2, -5, 0]) * unit)
    assert_allclose(survey.source_x, -5 * unit)


def test_what_cannot_be_guessed(opened):
    for keywords, message, options in [
        ({"SAMPLE_INTERVAL": None}, "SAMPLE_INTERVAL", {"dt": 0.001}),
        ({"DELAY": "soon"}, "DELAY of trace 1 is 'soon'", {"t0": 0}),
        ({"common": {"UNITS": "PACES"}, "RECEIVER_LOCATION": [1, 2, 3]}, "PACES", {"units": "m"}),
    ]:
        with pytest.raises(DaskseisError, match=f"{message}.*{next(iter(options))}="):
            opened(**keywords)
        assert_array_equal(flat(opened(options=options, **keywords)), ramp(3))


def test_a_positive_delay(opened):
    assert opened(DELAY=0.2).time[0] == 0.2
    with pytest.warns(DaskseisWarning, match="pre-trigger"):
        assert opened(DELAY=0.2, common={"INSTRUMENT": "SUMMIT X One"}).time[0] == -0.2


def test_trace_types_and_keywords_as_coordinates(opened):
    with pytest.warns(DaskseisWarning, match="auxiliary"):
        survey = opened(
            options={"headers": ["STACK"]}, TRACE_TYPE=["DEAD", "SEISMIC_DATA", "UPHOLE"], STACK=[1, 4, 1]
        )
    assert survey.live.values.tolist() == [[False, True]] and survey.STACK[0, 1] == 4
    assert survey.receiver_x.isnull().all()


def test_a_header_that_claims_too_much(tmp_path):
    path = seg2(tmp_path / "a.dat", ramp(3))
    raw = bytearray(path.read_bytes())
    struct.pack_into("<II", raw, struct.unpack_from("<I", raw, 36)[0] + 4, 0, 2**32 - 1)
    path.write_bytes(raw)
    with pytest.raises(DaskseisError, match="trace 2 of 3"):
        ds.open_survey(path)

"""SEG-Y and SU: samples, times and positions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from daskseis.io.samples import decode
from tests.io.files import flat, line, quietly, ramp, segy

REVISION_1 = {3501: ("B", 1)}
REVISION_2 = {3501: ("B", 2), 3297: ("I", 0x01020304)}


@pytest.fixture
def opened(tmp_path):
    """Write the small line with some headers changed, and open it with `options`."""

    def open_it(traces=None, options=None, **headers):
        path = segy(tmp_path / "a.sgy", ramp() if traces is None else traces, **line() | headers)
        return ds.open_survey(path, **options or {})

    return open_it


@pytest.mark.parametrize("order", "><")
@pytest.mark.parametrize("code", [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 15, 16])
def test_every_sample_format(opened, code, order):
    traces = ramp(6, 7) * (1 if code in (10, 11, 12, 15, 16) else (-1) ** np.arange(7))
    traces *= {7: 40001, 15: 80001}.get(code, 1)
    options = {"sample_format": "gain"} if code == 4 else {}
    assert_array_equal(flat(opened(traces, options, code=code, order=order)), traces)


def test_ibm_over_its_whole_range():
    words = np.random.default_rng(0).integers(0, 2**32, 100_000)
    words[:4] = 0xC276A000, 0x7F000000, 0x46000001, 0  # -118.625; zero with an exponent; one, unnormalised.
    exact = (1 - 2 * (words >> 31)) * (words & 0xFFFFFF) / 2**24 * 16.0 ** ((words >> 24 & 127) - 64)
    out = np.empty((1, words.size), np.float32)
    assert not decode(words.astype(">u4").view(np.uint8), np.array([0]), "ibm", ">", out)
    assert out[0, :4].tolist() == [-118.625, 0, 1, 0]
    with np.errstate(over="ignore"):
        assert_array_equal(out[0], exact.astype(np.float32))


@pytest.mark.parametrize(("true", "label", "name"), [(5, 1, "ieee"), (1, 5, "ibm")])
def test_mislabelled_floats(opened, true, label, name):
    traces = np.random.default_rng(0).standard_normal((6, 200)) * np.logspace(-3, 3, 200)
    opened(traces, code=true)
    with pytest.warns(DaskseisWarning, match=f"look like {name.upper()}"):
        opened(traces, code=true, binary={3225: ("H", label)})
    assert_allclose(
        flat(opened(traces, {"sample_format": name}, code=true, binary={3225: ("H", label)})),
        traces,
        rtol=1e-6,
    )


def test_an_unset_format_code(opened):
    with pytest.raises(DaskseisError, match=r"format code is 0.*sample_format="):
        opened(binary={3225: ("H", 0)})
    assert_array_equal(
        flat(opened(options={"sample_format": "ieee"}, order="<", binary={3225: ("H", 0)})), ramp()
    )


def test_trace_weighting_scales_integers(opened):
    assert_array_equal(flat(opened(code=3, weight=range(6))), ramp() / 2 ** np.arange(6)[:, None])


@pytest.mark.parametrize(("samples", "binary"), [(40_000, {}), (70_000, REVISION_2 | {3269: ("i", 70_000)})])
def test_counts_and_intervals_beyond_16_signed_bits(opened, samples, binary):
    survey = opened(ramp(6, samples), dt=50_000, binary=binary)
    assert_array_equal(flat(survey), ramp(6, samples))
    assert survey.time[1] == 0.05


@pytest.mark.parametrize("order", "><")
def test_revision_2(opened, order):
    stanzas = "((SEG: Location Data))".ljust(3200).encode() + "((SEG: EndText))".ljust(3200).encode("cp037")
    east = 500_000.125 + np.arange(6)
    survey = opened(
        order=order,
        dt=62,
        scalco=-10,
        binary=REVISION_2 | {3273: ("d", 62.5), 3505: ("h", -1), 3507: ("i", 1), 3513: ("Q", 6)},
        between=stanzas,
        extension={
            (113, "d"): east,
            (97, "d"): 499_000.5,
            (33, "d"): 12.25,
            (41, "d"): 100.0,
            (17, "q"): 2**40 + line()["record"],
        },
    )
    assert_array_equal(flat(survey), ramp())
    assert_array_equal(survey.receiver_x.values.ravel(), east)
    assert survey.time[1] == 62.5e-6 and (survey.receiver_z == 87.75).all() and survey.shot[0] == 2**40 + 11


def test_revision_2_trailers_and_claims(tmp_path):
    path = segy(tmp_path / "a.sgy", ramp(), binary=REVISION_2 | {3529: ("i", 1)}, **line())
    path.write_bytes(path.read_bytes() + b" " * 3200)
    assert_array_equal(flat(ds.open_survey(path)), ramp())
    for binary, message in [
        ({3513: ("Q", 10**15)}, "claims 1000000000000000 traces"),
        ({3505: ("h", 30000)}, "file ends at byte"),
        ({3521: ("Q", 2**60)}, "file ends at byte"),
        ({3507: ("H", 60000)}, "cut short"),
    ]:
        with pytest.raises(DaskseisError, match=message):
            ds.open_survey(segy(path, ramp(), binary=REVISION_2 | binary, **line()))


def test_revision_0_may_hold_anything_in_free_bytes(opened):
    assert_array_equal(flat(opened(binary={3505: ("h", 77), 3513: ("Q", 99), 3273: ("d", 5.0)})), ramp())
    with pytest.warns(DaskseisWarning, match="time scalar is 20.*ignored"):
        assert opened(delay=8, scalt=20).time[0] == 0.008
    assert opened(delay=8, scalt=-10, su=True).time[0] == 0.008


def test_scalars_apply_per_trace_and_feet_become_metres(opened):
    headers = {"gx": [100, 2, 30] * 2, "sx": 0, "scalco": [-10, 10, 0] * 2, "gelev": [50, 5, 500] * 2}
    headers |= {"scalel": [-10, 0, -100] * 2, "selev": [90, 9, 900] * 2, "sdepth": [20, 2, 200] * 2}
    for binary, options, unit in [
        ({}, {}, 1),
        ({3255: ("h", 2)}, {}, 0.3048),
        ({3255: ("h", 2)}, {"units": "m"}, 1),
    ]:
        survey = opened(
            options=options,
            binary=binary | REVISION_1,
            delay=[-250, -25, -2500] * 2,
            scalt=[-10, 0, -100] * 2,
            **headers,
        )
        assert_allclose(survey.receiver_x, np.array([[10, 20, 30]] * 2) * unit)
        assert_allclose(survey.receiver_z, -5 * unit)
        assert_allclose(survey.source_z, -7 * unit)
        assert_allclose(survey.time[[0, -1]], [-0.025, -0.011])


@pytest.mark.parametrize(("code", "value"), [(2, 37_800), (3, 10.5), (4, 103_000)])
def test_angles_are_refused_until_projected(opened, code, value):
    headers = {"units": code, "scalco": -10, "sx": 10 * value, "gx": 10 * value + np.array([0, 1, 2] * 2)}
    with pytest.raises(DaskseisError, match=r"angles.*project="):
        opened(**headers)
    survey = opened(options={"project": lambda lon, lat: (1000 * lon, 1000 * lat)}, **headers)
    assert_allclose(survey.source_x, 10_500)
    assert opened(options={"units": "m"}, **headers).source_x[0] == value


def test_values_that_cannot_be_angles_are_lengths(opened):
    with pytest.warns(DaskseisWarning, match="too large for angles"):
        assert opened(units=3, sy=500, gy=500).source_y[0] == 500


def test_zeros_that_mean_unknown(opened):
    assert opened(sx=0, gx=0).source_x.isnull().all()
    assert opened(sx=0, gx=0, gelev=[5, 7, 6] * 2).receiver_z.isnull().all()
    assert (
        opened(sx=0, gx=0, gelev=[-10, -20, -30] * 2).receiver_x.sum(skipna=False) == 0
    )  # A hole at the origin.
    with pytest.warns(DaskseisWarning, match="receiver positions are all zero"):
        assert opened(gx=0).receiver_x.isnull().all()
    with pytest.warns(DaskseisWarning, match="source positions are zero"):
        assert opened(sx=0, gy=6_200_000).source_x.isnull().all()


def test_a_wrong_scalar_shows_against_the_offsets(opened):
    with pytest.warns(DaskseisWarning, match="offsets 100 times"):
        opened(offset=[10, 20, 30] * 2, scalco=100)


def test_mapped_and_loaded_headers(opened):
    headers = {
        "record": 17,
        "receiver_x": "cdp_x",
        "receiver_depth": (233, "float32"),
        "water": 61,
        "tracf": "tracf",
    }
    survey = opened(
        options={"headers": headers}, point=[5] * 3 + [4] * 3, cdpx=range(6), spare=2.5, water=range(10, 16)
    )
    assert survey.shot.values.tolist() == [4, 5] and (survey.receiver_z == 2.5).all()
    assert survey.receiver_x.values.tolist() == [[3, 4, 5], [0, 1, 2]]
    assert survey.water.values.tolist() == [[13, 14, 15], [10, 11, 12]] and survey.tracf[0, 1] == 2
    survey = opened(options={"headers": ["cdp", "SourceWaterDepth"]}, cdp=range(6), water=9)
    assert survey.cdp[1, 2] == 5 and survey.SourceWaterDepth[0, 0] == 9


def test_delays_that_vary_share_one_axis(opened):
    survey = opened(delay=[0, 4, 0, -2, 0, 0])
    assert_allclose(survey.time, 0.002 * np.arange(-1, 10), atol=1e-15)
    for trace, start, expected in zip(flat(survey), [1, 3, 1, 0, 1, 1], ramp(), strict=True):
        assert_array_equal(trace, np.pad(expected, (start, 3 - start)))
    with pytest.raises(DaskseisError, match="nearly empty time axis"):
        opened(delay=[0, 30000, 0, 0, 0, 0], scalt=1000, binary=REVISION_1)


def test_delays_between_samples_are_interpolated(opened):
    def pulse(time):
        return np.exp(-(((time - 0.1) / 0.01) ** 2))

    delays = np.array([0, 0, 0, 1, -3, 7])
    survey = opened(pulse(delays[:, None] / 1000 + 0.002 * np.arange(100)), delay=delays)
    assert_allclose(flat(survey), np.tile(pulse(survey.time), (6, 1)), atol=3e-4)


def test_interval_conflicts(opened):
    assert (
        opened(dt=0, binary={3217: ("H", 500)}).time[1]
        == opened(dt=500, binary={3217: ("H", 0)}).time[1]
        == 0.0005
    )
    for headers, message in [
        ({"dt": 1000, "binary": {3217: ("H", 2000)}}, "2 ms in the file header and 1 ms in the traces"),
        ({"dt": [1000, 2000] * 3, "binary": {3217: ("H", 0)}}, "differs between traces: 1, 2 ms"),
        ({"dt": 0}, "not set"),
    ]:
        with pytest.raises(DaskseisError, match=f"{message}.*dt="):
            opened(**headers)
        assert opened(options={"dt": 1e-10}, **headers).time[1] == 1e-10
    with pytest.warns(DaskseisWarning, match="62.5"):
        opened(dt=62)


def test_count_conflicts(opened):
    for wrong in ({"ns": 11}, {"binary": {3221: ("H", 11)}}):
        with pytest.warns(DaskseisWarning, match="Taking 8"):
            assert_array_equal(flat(opened(**wrong)), ramp())
    with pytest.raises(DaskseisError, match=r"8 samples by the file header and 76 by .* fits both"):
        opened(ns=76)
    assert_array_equal(flat(opened(options={"samples": 8}, ns=76)), ramp())
    with pytest.raises(DaskseisError, match="fits neither"):
        opened(ns=11, binary={3221: ("H", 13)})


@pytest.mark.parametrize("lengths", [(8, 5, 8, 12, 8, 8), (8, 6, 10, 8, 8, 8)])
def test_traces_of_unequal_length(opened, lengths):
    traces = [trace[:length] for trace, length in zip(ramp(6, 12), lengths, strict=True)]
    with pytest.warns(DaskseisWarning, match="filled with zeros"):
        survey = opened(traces)
    assert_array_equal(flat(survey), [np.pad(trace, (0, max(lengths) - len(trace))) for trace in traces])


def test_bytes_lost_inside_a_file_are_never_read_as_samples(tmp_path):
    path = segy(tmp_path / "a.sgy", ramp(12, 100), **line(4))
    raw = path.read_bytes()
    path.write_bytes(raw[: 3600 + 640 * 6 + 400] + raw[3600 + 640 * 6 + 402 :])
    with pytest.raises(DaskseisError):
        ds.open_survey(path)
    with quietly():
        assert_array_equal(flat(ds.open_survey(path, salvage=True)), ramp(6, 100))


@pytest.mark.parametrize("order", "><")
@pytest.mark.parametrize("samples", [8, 257, 2048])
def test_su_counts_that_also_fit_the_other_byte_order(opened, order, samples):
    assert_array_equal(flat(opened(ramp(6, samples), su=True, order=order)), ramp(6, samples))


def test_files_with_different_sampling_are_named(tmp_path):
    for number, dt in ((1, 2000), (2, 1000), (3, 2000)):
        segy(tmp_path / f"{number}.sgy", ramp(3), dt=dt, **line(1) | {"record": number})
    with pytest.raises(DaskseisError, match=r"1 ms in \S*2\.sgy; 2 ms in \S*1\.sgy"):
        ds.open_survey(tmp_path)

"""Seeded properties: round trips, and damage that gives a clear error or a survey."""

import gzip

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import daskseis as ds
from daskseis.errors import DaskseisError
from tests.io.files import dt1, dzt, flat, line, mala, passcal, quietly, ramp, seg2, segy
from tests.io.test_geometry import SOURCES, TABLE, sps

SEEDED = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
ROUNDS = [25, pytest.param(400, marks=pytest.mark.slow)]


@settings(SEEDED, max_examples=25)
@given(
    shape=st.tuples(st.integers(1, 4), st.integers(1, 5), st.integers(2, 40)),
    interval=st.sampled_from([1, 125, 2000, 32767]),
    delay=st.integers(-32767, 32767),
    fraction=st.sampled_from([1e-3, 1e-5]),
    origin=st.sampled_from([(0, 0), (500_000, 6_200_000), (-8000, 3)]),
    seed=st.integers(0, 2**31),
)
def test_segy_round_trip(tmp_path, shape, interval, delay, fraction, origin, seed):
    random = np.random.default_rng(seed)
    positions = {
        f"{end}_{axis}": centre + random.uniform(-900, 900, size)
        for end, size in (("source", shape[0]), ("receiver", shape[:2]))
        for axis, centre in zip("xyz", (*origin, 0), strict=True)
    }
    live = random.random(shape[:2]) < 0.8
    live.flat[random.integers(live.size)] = True
    samples = random.standard_normal(shape) * 10.0 ** random.integers(-20, 20)
    survey = ds.from_arrays(samples, dt=interval / 1e6, t0=delay * fraction, live=live, **positions)
    ds.write_segy(survey.chunk(shot=2, receiver=3), tmp_path / "a.sgy", overwrite=True)
    back = ds.open_survey(tmp_path / "a.sgy")
    assert_array_equal(back.values, survey.values)
    assert_array_equal(back.live, live)
    assert_allclose(back.time, survey.time, atol=1e-12)
    for name in positions:
        assert_allclose(back[name], survey[name], rtol=0, atol=0.00501)


TEXT = st.text(st.characters(exclude_categories=["Cs"]), max_size=8)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | TEXT,
    lambda inner: st.lists(inner, max_size=2) | st.tuples(inner),
    max_leaves=3,
)


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
@settings(SEEDED, max_examples=10)
@given(
    attrs=st.dictionaries(TEXT, VALUES, max_size=4),
    dtype=st.sampled_from(["f4", "f8", "i2", "?", "c8"]),
    name=st.sampled_from([None, "x", "power"]),
)
def test_store_round_trip(tmp_path, suffix, attrs, dtype, name):
    array = xr.DataArray(
        np.arange(6).reshape(2, 3).astype(dtype), {"x": [0.5, np.pi], "side": "left"}, ("x", "z"), name, attrs
    )
    ds.save(array, tmp_path / f"a{suffix}", overwrite=True)
    back = ds.load(tmp_path / f"a{suffix}")
    xr.testing.assert_identical(back, array)
    assert back.dtype == array.dtype and back.attrs == attrs


def damaged(raw, random, skip=0):
    """`raw` cut, or with a few bytes changed, inserted or removed."""
    raw = bytearray(raw)
    if random.random() < 0.25:
        return raw[: random.integers(len(raw))]
    for _ in range(random.integers(1, 5)):
        at = random.integers(skip, len(raw))
        new = [random.choice([0, 1, 2, 127, 128, 255, 44, 45, 32, random.integers(256)])] * random.choice(
            [1, 1, 2, 4]
        )
        raw[at : at + (len(new) if random.random() < 0.9 else random.integers(9))] = bytes(new)
    return raw


def survey_or_clear_error(*paths, **options):
    try:
        with quietly():
            survey = ds.open_survey(*paths, **options)
            assert (
                survey.size < 1e7
                and np.isfinite(survey.values).all()
                and np.isfinite(survey[survey.dims[-1]]).all()
            )
    except DaskseisError as error:
        assert len(str(error)) > 20


MAKERS = {
    "segy": lambda path: segy(path, ramp(), code=1, delay=4, scalco=-10, **line()),
    "revision 2": lambda path: segy(
        path, ramp(), order="<", binary={3501: ("B", 2), 3507: ("H", 1)}, extension={(97, "d"): 5.0}, **line()
    ),
    "section": lambda path: segy(path, ramp(), code=3, cdp=range(6), cdpx=range(6)),
    "su": lambda path: segy(path, ramp(), su=True, order="<", **line()),
    "seg2": lambda path: seg2(
        path,
        ramp(3),
        code=3,
        DELAY=-0.01,
        SOURCE_LOCATION=3,
        RECEIVER_LOCATION=[1, 2, 4],
        DESCALING_FACTOR=0.5,
    ),
    "dzt": lambda path: dzt(path, ramp(6, 64), ramp(6, 64)),
    "dt1": lambda path: dt1(path, ramp()),
    "mala": lambda path: mala(path.with_suffix(".rd3"), ramp()),
}


def crosshole(path):
    path.with_suffix(".tlf").write_text("#First Last\n0 2 0.0 1.0 0.0\n3 5 1.0 0.0 0.5\n")
    return MAKERS["mala"](path)


def gzipped(path):
    path.write_bytes(gzip.compress(MAKERS["segy"](path).read_bytes(), mtime=0))
    return path


def image(path):
    ds.write_segy(xr.DataArray(ramp(), {"x": range(6), "z": range(8)}), path)
    return path


# Nothing can be salvaged of these.
OTHERS = {"passcal": lambda path: passcal(path, ramp()[0]), "tlf": crosshole, "gzip": gzipped, "image": image}


@pytest.mark.parametrize("rounds", ROUNDS)
@pytest.mark.parametrize("kind", MAKERS | OTHERS)
def test_damaged_files(tmp_path, kind, rounds):
    path = (MAKERS | OTHERS)[kind](tmp_path / "a")
    whole, random = (
        {each: each.read_bytes() for each in sorted(tmp_path.iterdir())},
        np.random.default_rng(rounds),
    )
    for turn in range(rounds):
        each, raw = list(whole.items())[turn % len(whole)]
        # A DZT header is mostly unused, so only its start is worth damaging.
        near = 60 if kind == "dzt" and turn % 2 else len(raw)
        each.write_bytes(damaged(raw[:near], random, 3200 * (len(raw) > 3600)) + raw[near:])
        survey_or_clear_error(path, salvage=random.random() < 0.5)
        each.write_bytes(raw)


@pytest.mark.parametrize("kind", MAKERS)
def test_salvage_never_invents_samples(tmp_path, kind):
    path = MAKERS[kind](tmp_path / "a")
    with quietly():
        raw, whole, kept = path.read_bytes(), flat(ds.open_survey(path)), 0
    for size in range(len(raw) - 1, 0, -len(raw) // 40):
        path.write_bytes(raw[:size])
        try:
            with quietly():
                traces = flat(ds.open_survey(path, salvage=True))
        except DaskseisError:
            continue
        assert_array_equal(traces, whole[: len(traces)])
        kept += 1
    assert kept > 5


@pytest.mark.parametrize("rounds", ROUNDS)
@pytest.mark.parametrize(
    "text",
    [TABLE, "".join(sps(True)), "".join(sps(False)), "x (m),elevation\n0,5\n99,7.5\n200,3\n"],
    ids=["table", "sps 2.1", "sps", "profile"],
)
def test_damaged_geometry(tmp_path, text, rounds):
    path, random = segy(tmp_path / "a.sgy", ramp(), **line()), np.random.default_rng(rounds)
    for _ in range(rounds):
        (tmp_path / "g.txt").write_bytes(damaged(text.encode(), random))
        survey_or_clear_error(path, geometry=[SOURCES, tmp_path / "g.txt"])

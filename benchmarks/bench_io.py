"""Opening and reading a SEG-Y file of 1 GB, beside segyio.

The file has 500 shots of 480 traces with 1,000 samples, on a crooked line with topography, and lies in the
page cache. segyio collects, field by field, the trace headers that `open_survey` reads. It gives bare arrays,
where `open_survey` also scales and checks positions, sorts the traces into shots and builds the graph. For
the samples segyio, which uses one core, is timed with and without `mmap()`, and the faster counts.
"""

from __future__ import annotations

import gc
import struct
import tempfile
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import segyio

import daskseis as ds
from benchmarks.harness import Row, best_times, cores, figure
from daskseis.io import samples
from daskseis.io.segy.trace_headers import FIELDS

SHOTS, RECEIVERS, SAMPLES = 500, 480, 1000
BYTES = [field[0] for field in FIELDS.values() if field]
# Record, channel, kind, elevations and depth, their scalars, four coordinates, and delay.
ESSENTIAL = [9, 13, 29, 41, 45, 49, 69, 71, 73, 77, 81, 85, 109]


def write(path: Path, code: int) -> None:
    """The file, with IBM (1) or IEEE (5) samples."""
    values = np.random.default_rng(0).standard_normal((RECEIVERS, SAMPLES)).astype(np.float32)
    words = values.view(np.uint32)
    if code == 1:
        exponent = np.floor(np.log2(np.abs(values.astype(float))) / 4).astype(np.int64) + 1
        words = (
            (values < 0) << 31
            | (exponent + 64) << 24
            | (np.abs(values) * 16.0 ** (6 - exponent)).astype(np.int64)
        )
    layout = {name: (f">{field[1]}", field[0] - 1) for name, field in FIELDS.items() if field}
    shot = np.zeros(RECEIVERS, np.dtype(layout | {"samples": ((">u4", (SAMPLES,)), 240)}))
    shot["samples"], shot["channel"] = words, np.arange(1, RECEIVERS + 1)
    for name, value in {
        "code": 1,
        "count": SAMPLES,
        "interval": 2000,
        "coordinate_scalar": -10,
        "elevation_scalar": -10,
    }.items():
        shot[name] = value
    header = bytearray(b"\x40" * 3200 + bytes(400))
    struct.pack_into(">5H", header, 3216, 2000, 0, SAMPLES, 0, code)
    with path.open("wb") as file:
        file.write(header)
        for number in range(SHOTS):
            shot["record"], shot["offset"] = number + 1, 25 * shot["channel"]
            shot["cdp"] = 4 * number + shot["channel"]
            for end, station in (("source", 2 * number), ("receiver", 2 * number + shot["channel"])):
                shot[f"{end}_x"], shot[f"{end}_y"] = 5e6 + 250 * station, 62e6 + 900 * np.sin(station / 40)
                shot[f"{end}_elevation"] = 3000 + 200 * np.cos(station / 25)
            file.write(shot.tobytes())


def collect(path: Path, fields: list[int]) -> list[np.ndarray]:
    with segyio.open(path, ignore_geometry=True) as file:
        assert file.mmap()
        return [file.attributes(byte)[:] for byte in fields]


def raw(path: Path, mapped: bool) -> np.ndarray:
    with segyio.open(path, ignore_geometry=True) as file:
        assert not mapped or file.mmap()
        return file.trace.raw[:]


def opening(path: Path) -> Iterator[Row]:
    ours, same, fewer = best_times(
        lambda: ds.open_survey(path),
        lambda: collect(path, BYTES),
        lambda: collect(path, ESSENTIAL),
        repeats=5,
    )
    yield figure(
        f"Opening, against segyio with mmap() on the same {len(BYTES)} headers",
        same / ours,
        detail=f"{ours:.3f} s, {same:.3f} s",
    )
    yield figure(
        f"Opening, against segyio with mmap() on {len(ESSENTIAL)} of them",
        fewer / ours,
        detail=f"{fewer:.3f} s",
    )
    gc.collect()
    tracemalloc.start()
    survey = ds.open_survey(path)
    held, peak = (size / (SHOTS * RECEIVERS) for size in tracemalloc.get_traced_memory())
    tracemalloc.stop()
    yield figure("Memory that an open survey holds", held, " bytes per trace")
    yield figure("Peak memory while opening", peak, " bytes per trace")
    with cores(1), mock.patch.object(samples, "_fetch", wraps=samples._fetch) as fetch:
        survey.isel(shot=SHOTS // 2).compute()
    read = sum(call.args[2].size for call in fetch.call_args_list) / (survey.chunks[0][0] * RECEIVERS)
    yield figure("Chunks read for one shot", read, "", f"of {survey.data.npartitions}")


def reading(path: Path, name: str) -> Iterator[Row]:
    survey = ds.open_survey(path)
    with segyio.open(path, ignore_geometry=True) as file:
        np.testing.assert_array_equal(survey[-1], file.trace.raw[-RECEIVERS:])
    with cores(2):
        *ours, plain, mapped = best_times(
            lambda: survey.values,
            survey.compute,
            lambda: raw(path, False),
            lambda: raw(path, True),
            repeats=2,
        )
    with cores(1):
        ours += best_times(lambda: survey.values, repeats=2)
    theirs = min(plain, mapped)
    for how, taken in zip(
        (".values on two cores", ".compute() on two cores", ".values on one core"), ours, strict=True
    ):
        what = f"Reading all {name} samples with {how}, against segyio"
        yield figure(what, theirs / taken, detail=f"{taken:.2f} s, {theirs:.2f} s")


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "line.sgy"
        write(path, 5)
        yield from opening(path)
        yield from reading(path, "IEEE")
        write(path, 1)
        yield from reading(path, "IBM")

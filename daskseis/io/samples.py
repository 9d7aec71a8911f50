"""Reading samples: the sample formats, and the task that fills one chunk of a survey from its files."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from daskseis.errors import DaskseisError
from daskseis.io.traces import File

# Bytes per sample. All but the last are SEG-Y's; "float20" is SEG-2's, which packs four samples in ten bytes.
WIDTHS = {
    "ibm": 4,
    "ieee": 4,
    "float64": 8,
    "int8": 1,
    "int16": 2,
    "int24": 3,
    "int32": 4,
    "int64": 8,
    "uint8": 1,
    "uint16": 2,
    "uint24": 3,
    "uint32": 4,
    "uint64": 8,
    "gain": 4,
    "float20": 0,
}
ENCODINGS = tuple(WIDTHS)
# Samples are read and converted in pieces that stay in the processor's cache.
_PIECE = 1 << 19
# Reading through a gap this small costs less than another call to the system.
_GAP = 2048


def stored_bytes(encoding: str, count: int) -> int:
    """The size of `count` samples."""
    return -(-count // 4) * 10 if encoding == "float20" else count * WIDTHS[encoding]


def decode(raw: np.ndarray, encoding: str, order: str, out: np.ndarray) -> None:
    """Convert (trace, byte) `raw` into the contiguous float32 (trace, sample) `out`."""
    if encoding == "ibm":
        from daskseis.kernels import ibm  # Numba takes a while to import, and opening does not need it.

        words = out.view(np.uint32)
        words[:] = raw.view(f"{order}u4")
        ibm.to_ieee(words.reshape(-1))
    elif encoding in ("int24", "uint24"):
        triples = raw.reshape(len(raw), -1, 3)[..., :: 1 if order == ">" else -1]
        high = triples[..., 0].astype(np.int8 if encoding == "int24" else np.uint8).astype(np.int32)
        out[:] = high << 16 | triples[..., 1].astype(np.int32) << 8 | triples[..., 2]
    elif encoding == "gain":
        words = raw.view(f"{order}u4")
        out[:] = np.ldexp(words.astype(np.int16).astype(np.float64), -(words >> 16 & 255).astype(np.int32))
    elif encoding == "float20":
        groups = raw.view(f"{order}i2").reshape(len(raw), -1, 5).astype(np.int32)
        exponents = groups[..., :1] >> np.arange(0, 16, 4) & 15
        mantissas = groups[..., 1:] + (groups[..., 1:] < 0)  # They are in ones' complement.
        out[:] = (mantissas << exponents).reshape(len(raw), -1)[:, : out.shape[1]]
    else:
        out[:] = raw.view(np.dtype("float32" if encoding == "ieee" else encoding).newbyteorder(order))


@dataclass(frozen=True)
class Chunk:
    """Where the traces of one (shot, receiver) chunk are.

    `columns` hold one value for each live trace, or one for them all: ``row`` in the flattened chunk,
    ``file``, ``number`` in that file, ``start``, ``count``, ``encoding``, ``gain``, and ``shift``, the
    position of the first sample on the survey's time axis.
    """

    shape: tuple[int, int, int]
    files: Mapping[int, tuple[File, str]]
    columns: Mapping[str, np.ndarray]

    def read(self) -> np.ndarray:
        """The samples, with zeros for dead and absent traces."""
        block = np.zeros((self.shape[0] * self.shape[1], self.shape[2]), np.float32)
        for file, traces, samples in self._pieces(block):
            if not np.isfinite(samples).all():
                number = traces["number"][np.argmin(np.isfinite(samples).all(axis=1))]
                raise DaskseisError(
                    f"{file.path}: trace {number} has NaN or infinite samples. Pass nonfinite='dead' (or "
                    "--nonfinite dead) to leave such traces out; if there are many, check sample_format=."
                )
            if not np.may_share_memory(samples, block):
                _place(samples, traces["row"], traces["shift"], block)
        return block.reshape(self.shape)

    def nonfinite(self) -> np.ndarray:
        """Which of the (shot, receiver) traces hold NaN or infinite samples."""
        found = np.zeros(self.shape[:2], bool)
        for _, traces, samples in self._pieces(None):
            found.flat[traces["row"]] = ~np.isfinite(samples).all(axis=1)
        return found

    def _pieces(self, block: np.ndarray | None) -> Iterator[tuple[File, dict[str, np.ndarray], np.ndarray]]:
        """A few traces' columns and samples at a time. Where they can, the samples lie in `block` already."""
        size = self.columns["row"].size
        table = {name: np.broadcast_to(column, size) for name, column in self.columns.items()}
        order = np.lexsort([table[name] for name in ("start", "count", "encoding", "file")])
        table = {name: column[order] for name, column in table.items()}
        changes = np.diff([table[name] for name in ("file", "encoding", "count")]).any(axis=0)
        edges = [0, *(np.flatnonzero(changes) + 1), size] if size else []
        for first, last in zip(edges, edges[1:], strict=False):  # noqa: RUF007
            file, byte_order = self.files[table["file"][first]]
            encoding, count = ENCODINGS[table["encoding"][first]], int(table["count"][first])
            length = stored_bytes(encoding, count)
            step = min(max(1, _PIECE // (length + 240)), last - first)
            buffer = np.empty(step * (length + _GAP), np.uint8)
            with file.open() as handle:
                for at in range(first, last, step):
                    traces = {name: column[at : min(at + step, last)] for name, column in table.items()}
                    rows = traces["row"]
                    fits = count == self.shape[2] and not traces["shift"].any() and (np.diff(rows) == 1).all()
                    if block is not None and fits:
                        samples = block[rows[0] : rows[-1] + 1]
                    else:
                        samples = np.empty((rows.size, count), np.float32)
                    with np.errstate(over="ignore", invalid="ignore"):
                        decode(
                            _fetch(handle, file, traces["start"], length, buffer),
                            encoding,
                            byte_order,
                            samples,
                        )
                        if (traces["gain"] != 1).any():
                            samples *= traces["gain"][:, np.newaxis]
                    yield file, traces, samples


def _fetch(handle: Any, file: File, starts: np.ndarray, length: int, buffer: np.ndarray) -> np.ndarray:
    """(trace, byte) from ascending `starts`. Neighbouring traces come in one read."""
    steps = np.diff(starts)
    edges = [0, *(np.flatnonzero(steps > length + _GAP) + 1).tolist(), starts.size]
    places, used, memory = starts.copy(), 0, buffer.data
    for first, last in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        begin, end = int(starts[first]), used + int(starts[last - 1] - starts[first]) + length
        places[first:last] += used - begin
        handle.seek(begin)
        while used < end:
            got = handle.readinto(memory[used:end])
            if not got:
                raise DaskseisError(f"{file.path} has been cut since it was opened. Open the survey again.")
            used += got
    steps = np.diff(places)
    if steps.size == 0 or (steps == steps[0]).all():
        return as_strided(buffer, (starts.size, length), (int(steps[0]) if steps.size else length, 1))
    return as_strided(buffer, (used - length + 1, length), (1, 1))[places]


def _place(samples: np.ndarray, rows: np.ndarray, shifts: np.ndarray, block: np.ndarray) -> None:
    """Put traces on the common time axis; those that fall between its samples are interpolated."""
    for shift in np.unique(shifts):
        chosen = shifts == shift if shifts.min() < shifts.max() else slice(None)
        whole, part = int(shift // 1), samples[chosen]
        if shift != whole:
            from daskseis.kernels import shifting

            part = shifting.delay(np.pad(part, ((0, 0), (0, 1))), np.array(shift - whole))
        block[rows[chosen], whole : whole + part.shape[1]] = part

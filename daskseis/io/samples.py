"""Reading samples: the sample formats, and the task that fills one chunk of a survey from its files."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from daskseis.errors import DaskseisError
from daskseis.io.access import File
from daskseis.io.traces import repeated

# Bytes per sample.
SEGY_WIDTHS = {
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
}
# SEG-2's "float20" packs four samples in ten bytes.
WIDTHS = SEGY_WIDTHS | {"float20": 0, "dzt8": 1, "dzt16": 2, "dzt32": 4}
ENCODINGS = tuple(WIDTHS)
# Samples are read and converted in pieces that stay in the processor's cache.
_PIECE = 1 << 20
_HUGE_PAGE = 1 << 21
# Reading through a gap this small costs less than another call to the system.
_GAP = 2048


def stored_bytes(encoding: str, count: int) -> int:
    """The size of `count` samples."""
    return -(-count // 4) * 10 if encoding == "float20" else count * WIDTHS[encoding]


def decode(buffer: np.ndarray, places: np.ndarray, encoding: str, order: str, out: np.ndarray) -> bool:
    """Convert the traces at `places` in `buffer` into float32 `out`; say whether all is finite."""
    length = stored_bytes(encoding, out.shape[1])
    floating = encoding in ("ibm", "ieee")
    if not floating or (places % 4).any():
        raw = sliding_window_view(buffer, length)[places]
        buffer, places = raw.reshape(-1), length * np.arange(places.size)
    if floating:
        from daskseis.io.kernels import floats  # Opening a file does not wait for Numba.

        swap = not np.dtype(f"{order}u4").isnative
        return floats.convert(
            buffer.view(np.uint32), places // 4, swap, encoding == "ibm", out.view(np.uint32)
        )
    if encoding in ("int24", "uint24"):
        triples = raw.reshape(len(raw), -1, 3)[..., :: 1 if order == ">" else -1]
        high = triples[..., 0].astype(np.int8 if encoding == "int24" else np.uint8).astype(np.int32)
        out[:] = high << 16 | triples[..., 1].astype(np.int32) << 8 | triples[..., 2]
    elif encoding == "gain":
        words = raw.view(f"{order}u4")
        out[:] = np.ldexp(words.astype(np.int16).astype(np.float64), -(words >> 16 & 255).astype(np.int32))
    elif encoding.startswith("dzt"):  # The shorter kinds are unsigned, with zero in the middle.
        kind, zero = {"dzt8": ("u1", 2**7), "dzt16": ("<u2", 2**15), "dzt32": ("<i4", 0)}[encoding]
        out[:] = raw.view(kind)
        out -= zero
        out[:, :2] = out[:, 2:3]  # These two hold the scan's number and marks.
    elif encoding == "float20":
        groups = raw.view(f"{order}i2").reshape(len(raw), -1, 5).astype(np.int32)
        exponents = groups[..., :1] >> np.arange(0, 16, 4) & 15
        mantissas = groups[..., 1:] + (groups[..., 1:] < 0)  # They are in ones' complement.
        out[:] = (mantissas << exponents).reshape(len(raw), -1)[:, : out.shape[1]]
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            out[:] = raw.view(order + np.dtype(encoding).str[1:])
    return encoding != "float64" or bool(np.isfinite(out).all())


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
    zero_nonfinite: bool = False

    def read(self) -> np.ndarray:
        """The samples, with zeros for dead and absent traces."""
        block = _allocate(self.shape[0] * self.shape[1], self.shape[2])
        filled = self.columns["row"].size == len(block) and (self.columns["count"] == self.shape[2]).all()
        if not filled:
            block.fill(0)
        for file, traces, samples, finite in self._pieces(block):
            if not finite and self.zero_nonfinite:
                np.nan_to_num(samples, copy=False, posinf=0, neginf=0)
            elif not finite:
                number = self._column("number")[traces[np.argmin(np.isfinite(samples).all(axis=1))]]
                raise DaskseisError(
                    f"{file.path}: trace {number} has NaN or infinite samples. Pass nonfinite='zero' (or "
                    "--nonfinite zero) to zero those samples, or 'dead' to leave such traces out; if there "
                    "are many, check sample_format=."
                )
            if not np.may_share_memory(samples, block):
                _place(samples, self._column("row")[traces], self._column("shift")[traces], block)
        return block.reshape(self.shape)

    def nonfinite(self) -> np.ndarray:
        """Which of the (shot, receiver) traces hold NaN or infinite samples."""
        found = np.zeros(self.shape[:2], bool)
        for _, traces, samples, finite in self._pieces(None):
            if not finite:
                found.flat[self.columns["row"][traces]] = ~np.isfinite(samples).all(axis=1)
        return found

    def _column(self, name: str) -> np.ndarray:
        return repeated(self.columns[name], self.columns["row"].size)

    def _pieces(self, block: np.ndarray | None) -> Iterator[tuple[File, np.ndarray, np.ndarray, bool]]:
        """A few traces at a time: their file, indices and samples, and whether those are all finite.

        Where they can, the samples lie in their place in `block` already.
        """
        kinds = np.stack([self._column(name) for name in ("count", "encoding", "file")])
        order = np.lexsort([self._column("start"), *kinds])
        changes = np.flatnonzero(np.diff(kinds[:, order]).any(axis=0)) + 1
        for group in np.split(order, changes) if order.size else ():
            count, code, index = kinds[:, group[0]].tolist()
            (file, byte_order), encoding = self.files[index], ENCODINGS[code]
            starts, rows, gains = (self._column(name)[group] for name in ("start", "row", "gain"))
            direct, scaled = count == self.shape[2], (gains != 1).any()
            length = stored_bytes(encoding, count)
            step = min(max(1, _PIECE // (length + 240)), group.size)
            buffer = np.empty(step * (length + _GAP), np.uint8)
            with file.open() as handle:
                for part in (slice(at, at + step) for at in range(0, group.size, step)):
                    first, size = rows[part][0], rows[part].size
                    if block is not None and direct and (rows[part][1:] - rows[part][:-1] == 1).all():
                        samples = block[first : first + size]
                    else:
                        samples = np.empty((size, count), np.float32)
                    places = _fetch(handle, file, starts[part], length, buffer)
                    finite = decode(buffer, places, encoding, byte_order, samples)
                    if scaled:
                        with np.errstate(over="ignore", invalid="ignore"):
                            samples *= gains[part, np.newaxis]
                        finite = bool(np.isfinite(samples).all())
                    yield file, group[part], samples, finite


def _allocate(traces: int, samples: int) -> np.ndarray:
    """An empty block. A large one lies on whole huge pages, which spares Linux most of its page faults."""
    size = 4 * traces * samples
    if size < 2 * _HUGE_PAGE:
        return np.empty((traces, samples), np.float32)
    memory = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
    skip = -memory.ctypes.data % _HUGE_PAGE
    return memory[skip : skip + size].view(np.float32).reshape(traces, samples)


def _fetch(handle: Any, file: File, starts: np.ndarray, length: int, buffer: np.ndarray) -> np.ndarray:
    """Read the traces at ascending `starts` into `buffer`, neighbours in one go, and give their places."""
    edges = np.concatenate([[0], (starts[1:] - starts[:-1] > length + _GAP).nonzero()[0] + 1, [starts.size]])
    begins = starts[edges[:-1]]
    sizes = starts[edges[1:] - 1] + length - begins
    ends, used, memory = sizes.cumsum(), 0, buffer.data
    for begin, end in zip(begins.tolist(), ends.tolist(), strict=True):
        handle.seek(begin)
        while used < end:
            got = handle.readinto(memory[used:end])
            if not got:
                raise DaskseisError(f"{file.path} has been cut since it was opened. Open the survey again.")
            used += got
    return starts + (ends - sizes - begins).repeat(edges[1:] - edges[:-1])


def _place(samples: np.ndarray, rows: np.ndarray, shifts: np.ndarray, block: np.ndarray) -> None:
    """Put traces on the common time axis; those that fall between its samples are interpolated."""
    for shift in np.unique(shifts):
        chosen = shifts == shift if shifts.min() < shifts.max() else slice(None)
        whole, part = int(shift // 1), samples[chosen]
        if shift != whole:
            from daskseis.kernels import shifting

            part = shifting.delay(np.pad(part, ((0, 0), (0, 1))), np.array(shift - whole))
        block[rows[chosen], whole : whole + part.shape[1]] = part

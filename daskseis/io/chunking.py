"""The common time axis of a survey's traces, and the blocks in which they are read onto it."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np

from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.io.access import File
from daskseis.io.samples import Chunk
from daskseis.io.traces import Columns, is_constant, listed, repeated, select, short
from daskseis.survey import DIMS

# Start times may stretch the axis to this many times the longest trace, or to this many samples.
_STRETCH, _SHORT_AXIS = 20, 20_000
_TO_READ = ("file", "number", "start", "count", "encoding", "gain", "shift")


def time_axis(table: Columns, dt: float, names: Sequence[str], notes: list[str]) -> np.ndarray:
    """The axis that holds every live trace. Adds ``shift`` to `table`: where on it each trace starts."""
    size = table["live"].size
    rows = np.flatnonzero(table["live"]) if table["live"].any() else np.arange(size)
    starts, counts = (short(select(table[name], rows)) for name in ("t0", "count"))
    longest = int(counts.max())
    if longest == 0 or not np.isfinite(starts).all():
        problem = "a start time is not a number. Pass t0= (or --t0)." if longest else "no trace has samples."
        raise DaskseisError(f"{listed(names)}: {problem}")
    # The axis passes through the commonest start time, so that the fewest traces are interpolated.
    values, often = np.unique(starts, return_counts=True)
    anchor = float(values[often.argmax()])
    if (values[-1] - values[0]) / dt > max(_STRETCH * longest, _SHORT_AXIS):
        early, late = (names[table["file"][rows[pick(starts)]]] for pick in (np.argmin, np.argmax))
        raise DaskseisError(
            f"traces of {longest * dt:g} s start as early as {values[0]:g} s ({early}) and as late as "
            f"{values[-1]:g} s ({late}), which would make a nearly empty time axis. Pass t0= (or --t0)."
        )
    shift = (short(table["t0"]) - anchor) / dt
    shift = np.where(np.abs(shift - np.rint(shift)) < 1e-4, np.rint(shift), shift)
    used = short(select(repeated(shift, size), rows))
    before = int(np.floor(used.min()))
    table["shift"] = repeated(shift - before, size)
    if counts.min() < longest:
        files = np.unique(table["file"][rows[counts < longest]])
        notes.append(
            f"traces in {listed(names[i] for i in files)} have as few as {counts.min()} samples where "
            f"others have {longest}, and are filled with zeros."
        )
    return anchor + dt * np.arange(before, int(np.ceil((used + counts).max())))


def chunk_lengths(chunks: Any, shape: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    """Dask chunks from `open_survey`'s argument. By default whole shots, as many as make a quarter block."""
    if isinstance(chunks, int | np.integer):
        chunks = {"shot": chunks}
    elif isinstance(chunks, tuple | list) and len(chunks) == 3:
        chunks = dict(zip(DIMS, chunks, strict=True))
    elif chunks is None or chunks == "auto":
        chunks = {}
    if not isinstance(chunks, Mapping) or set(chunks) - set(DIMS):
        raise DaskseisError(
            f"chunks must be a number of shots, or a dict with keys among {DIMS}, not {chunks!r}."
        )
    traces = max(1, blocks.block_bytes() // (4 * shape[2]))
    wanted = {
        "shot": max(1, traces // 4 // shape[1]),
        "receiver": -(-shape[1] // -(-shape[1] // traces)),
        "time": -1,
    }
    wanted |= {dim: -1 if length is None else length for dim, length in chunks.items() if length != "auto"}
    try:
        if any(length != -1 and np.min(length) < 1 for length in wanted.values()):
            raise ValueError
        return da.core.normalize_chunks(tuple(wanted.values()), shape, dtype=np.float32)
    except ValueError, TypeError:
        raise DaskseisError(
            f"chunks {chunks!r} do not fit a survey of shape {shape}. Give lengths of 1 or more."
        ) from None


def plan(
    table: Columns,
    trace: np.ndarray,
    files: Sequence[tuple[File, str]],
    lengths: Sequence[Sequence[int]],
    zero_nonfinite: bool,
) -> np.ndarray:
    """A `Chunk` for each block of the (shot, receiver) grid `trace`, in which -1 is no trace."""
    bounds = [list(itertools.pairwise([0, *itertools.accumulate(axis)])) for axis in lengths[:2]]
    chunks = np.empty((len(bounds[0]), len(bounds[1])), object)
    shared = {name: table[name][:1].copy() for name in _TO_READ if is_constant(table[name])}
    for i, j in np.ndindex(chunks.shape):
        cells = trace[slice(*bounds[0][i]), slice(*bounds[1][j])]
        rows = np.flatnonzero(cells >= 0).astype(np.int32)
        chosen = cells.ravel() if rows.size == cells.size else cells.ravel()[rows]
        columns = {name: table[name].take(chosen) for name in _TO_READ if name not in shared}
        columns = shared | {name: c[:1].copy() if is_constant(c) else c for name, c in columns.items()}
        needed = {index: files[index] for index in set(columns["file"].tolist())}
        chunks[i, j] = Chunk(
            (len(cells), cells.shape[1], sum(lengths[2])), needed, columns | {"row": rows}, zero_nonfinite
        )
    return chunks

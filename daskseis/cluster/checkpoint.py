"""A store that is being filled: its lock, its records, and how it becomes the output.

While a job runs, its Zarr store has no variables and is marked incomplete, so that nothing can take it for a
result. All else is in one subgroup::

    NAME.zarr/daskseis_job/zarr.json     the job: fingerprint, inputs, parameters
                          /progress.json, preview.npz
                          /ID/result/    the arrays
                          /ID/done/7     written once block 7 is safely on disk

At the end the arrays move up to the root, whose metadata is replaced last. Where the output is NetCDF or
SEG-Y, or an earlier result must stay whole meanwhile, the store is NAME.EXT.partial instead. A kill between
any two steps leaves a state that the next run carries on from.
"""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import locket
import numpy as np
import xarray as xr
import zarr

from daskseis.cluster.graph import Block, Piece
from daskseis.errors import DaskseisError, warn
from daskseis.io import layout

JOB = "daskseis_job"
_METADATA = "zarr.json"


def write_file(path: Path, data: bytes, *, durable: bool = True) -> None:
    """Replace a small file in one step."""
    partial = path.with_name(f"{path.name}.{os.getpid()}-{time.monotonic_ns()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_json(path: Path) -> Any:
    """A JSON file's content; None if it is absent or damaged."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None


def group_attributes(folder: Path) -> dict[str, Any]:
    """The attributes of a Zarr group; empty if there is none."""
    metadata = read_json(folder / _METADATA)
    return metadata.get("attributes", {}) if isinstance(metadata, dict) else {}


def _write_group(folder: Path, attributes: dict[str, Any]) -> None:
    folder.mkdir(exist_ok=True)
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    write_file(folder / _METADATA, json.dumps(metadata, indent=1).encode())


def _hidden(path: Path, ending: str) -> Path:
    return path.with_name(f".{path.name}.{ending}")


def discard(path: Path) -> None:
    """Remove a store. It is renamed first, so that half of one is never found under its name."""
    old = _hidden(path, "old")
    shutil.rmtree(old, ignore_errors=True)
    if path.exists():
        path.rename(old)
        shutil.rmtree(old, ignore_errors=True)


@contextlib.contextmanager
def writer_lock(out: Path) -> Iterator[None]:
    """Be the only writer of `out`. The system frees the lock however the process ends."""
    path = _hidden(out, "lock")
    lock = locket.lock_file(str(path), timeout=0)
    for tries_left in range(10, -1, -1):  # `is_locked` holds it for an instant.
        try:
            lock.acquire()
            break
        except locket.LockError:
            if not tries_left:
                raise DaskseisError(
                    f"another job is writing {out}. Wait for it, stop it, or write elsewhere; "
                    "`daskseis status` shows how far it is."
                ) from None
            time.sleep(0.05)
        except OSError as error:
            if not path.exists():
                raise DaskseisError(f"{out} cannot be written: {error.strerror}.") from None
            warn(f"the file system of {out} has no locks, so a second job writing it would not be refused.")
            lock = None
            break
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows keeps a file that is open.
            path.unlink()
        if lock is not None:
            lock.release()


def is_locked(out: Path) -> bool | None:
    """Whether a job is writing `out`; None if this user cannot tell."""
    path = _hidden(out, "lock")
    if not path.exists():
        return False
    try:
        with locket.lock_file(str(path), timeout=0):
            return False
    except locket.LockError:
        return True
    except OSError:
        return None


class Checkpoint:
    """The store at `root` that a job fills."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.folder = root / JOB
        self.record: dict[str, Any] = group_attributes(self.folder)

    @classmethod
    def of(cls, out: Path) -> Checkpoint:
        """The store of the latest job whose output is `out`, whether or not there has been one."""
        partial = out.with_name(f"{out.name}.partial")
        return cls(partial if partial.exists() or out.suffix.lower() != ".zarr" else out)

    @property
    def complete(self) -> bool:
        """Whether the arrays are in place."""
        return bool(group_attributes(self.root).get(layout.COMPLETE))

    @property
    def stage(self) -> Path:
        """Where workers write. It bears the job's name, so a dead job's last tasks cannot touch the next."""
        return self.folder / self.record["id"]

    def create(self, stored: xr.Dataset, record: dict[str, Any]) -> None:
        """Lay out an empty store for `stored`, with its coordinates, in place of whatever is there."""
        new = _hidden(self.root, "new")
        shutil.rmtree(new, ignore_errors=True)
        try:
            _write_group(new, {layout.VERSION: layout.FORMAT_VERSION, layout.COMPLETE: False})
            _write_group(new / JOB, record)
            stage = new / JOB / record["id"]
            (stage / "done").mkdir(parents=True)
            blank = {
                name: each.variable.copy(data=da.empty(each.shape, dtype=each.dtype, chunks=each.chunks))
                for name, each in stored.data_vars.items()
                if each.chunks is not None
            }
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*(Zarr format 3|Zarr V3) specification")
                stored.assign(blank).to_zarr(
                    stage / "result", compute=False, consolidated=True, zarr_format=3
                )
            for path in (stage / "result").rglob("*"):
                if path.is_file():
                    _flush(path)
            discard(self.root)
            new.rename(self.root)
        finally:
            shutil.rmtree(new, ignore_errors=True)
        self.record = record

    def note(self, **changes: Any) -> None:
        """Change the job's record."""
        if self.record | changes != self.record:
            self.record |= changes
            _write_group(self.folder, self.record)

    def count(self) -> int:
        """How many blocks have a completion record."""
        try:
            return sum(name.isdigit() for name in os.listdir(self.stage / "done"))
        except FileNotFoundError:
            return self.record["blocks"] if self.complete or (self.stage / "whole").exists() else 0

    def missing(self, blocks: list[Block]) -> list[Block]:
        """The blocks without a completion record, or whose chunks are no longer as it says."""
        if self.complete or (self.stage / "whole").exists():
            return []
        (self.stage / "done").mkdir(exist_ok=True)
        recorded = set(os.listdir(self.stage / "done"))
        return [b for b in blocks if str(b.number) not in recorded or not _is_stored(self.stage, b)]

    def read(self, block: Block) -> dict[str, np.ndarray]:
        """The values of a finished block."""
        return {p.variable: np.asarray(_array(self.stage, p, "r")[p.region]) for p in block.pieces}

    def finish(self) -> None:
        """Turn the store, all of whose blocks are written, into a result."""
        if not self.complete:
            result = self.stage / "result"
            if not (self.stage / "whole").exists():
                for litter in result.rglob("*.partial"):  # Chunks that a killed worker was writing.
                    litter.unlink(missing_ok=True)
                (self.stage / "done").rename(self.stage / "whole")
            for array in result.iterdir():
                if array.is_dir():
                    array.rename(self.root / array.name)
            metadata = read_json(result / _METADATA)
            metadata["attributes"] |= {layout.COMPLETE: True, "daskseis_id": self.record["id"]}
            write_file(self.root / _METADATA, json.dumps(metadata, indent=1).encode())
        shutil.rmtree(self.stage, ignore_errors=True)


def store_block(stage: Path, block: Block, values: Sequence[Any]) -> None:
    """Write a block's chunks and then, once they would outlast a power cut, its completion record."""
    if not (stage / "done").is_dir():
        raise DaskseisError(
            f"{stage.parent.parent} cannot be seen from this worker, or was removed while the job ran."
        )
    sizes = []
    for piece, value in zip(block.pieces, values, strict=True):
        shape = tuple(part.stop - part.start for part in piece.region)
        if np.shape(value) != shape:
            raise DaskseisError(f"a chunk of {piece.variable!r} has shape {np.shape(value)}, not {shape}.")
        _array(stage, piece, "r+")[piece.region] = value
        sizes.append(_flush(_chunk(stage, piece)))
    write_file(stage / "done" / str(block.number), json.dumps(sizes).encode())


def _array(stage: Path, piece: Piece, mode: Any) -> Any:
    found: Any = zarr.open_array(stage / "result" / piece.variable, mode=mode, zarr_format=3)
    # Zarr would leave out a chunk of fill values, which could then not be told from a lost one.
    return zarr.Array(zarr.AsyncArray(found.metadata, found.store_path, {"write_empty_chunks": True}))


def _chunk(stage: Path, piece: Piece) -> Path:
    return stage.joinpath("result", piece.variable, "c", *map(str, piece.index))


def _flush(path: Path) -> int:
    with path.open("r+b") as file:
        os.fsync(file.fileno())
        return os.fstat(file.fileno()).st_size


def _is_stored(stage: Path, block: Block) -> bool:
    chunks = [_chunk(stage, piece) for piece in block.pieces]
    sizes = [chunk.stat().st_size if chunk.exists() else 0 for chunk in chunks]
    return read_json(stage / "done" / str(block.number)) == sizes

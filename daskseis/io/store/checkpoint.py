"""A store that is being filled: its records, and how it becomes a result.

While a job runs, its Zarr store is marked incomplete and its arrays have no metadata, so that nothing can
take it for a result::

    NAME.zarr/power/c/0/1/0                chunks, in their final places
             /daskseis_job/zarr.json       the job: fingerprint, inputs, parameters
                          /progress.json, preview.npz
                          /ID/done/7       written once block 7 is safely stored
                          /ID/sums/        partial sums of tiles that are under way

At the end the metadata is written, the root's last. Where the output is NetCDF or SEG-Y, or an earlier result
must stay whole meanwhile, the store is NAME.EXT.partial instead. A kill between any two steps leaves a state
that the next run carries on from.
"""

from __future__ import annotations

import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.storage import MemoryStore

import daskseis
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.io.store import layout
from daskseis.io.store.layout import IDENTITY, JOB
from daskseis.io.store.locations import Location
from daskseis.io.store.replacement import METADATA, UNFINISHED, discard, move, write_group


@dataclass(frozen=True)
class Piece:
    """One chunk of one variable."""

    variable: str
    index: tuple[int, ...]
    region: tuple[slice, ...]

    @property
    def file(self) -> str:
        """Its name in the store."""
        return "/".join([self.variable, "c", *map(str, self.index)])


@dataclass(frozen=True)
class Block:
    """The chunks of all variables that start at one position: what is stored, and resumed, in one go."""

    number: int
    pieces: tuple[Piece, ...]
    nbytes: int


def output_blocks(stored: xr.Dataset) -> list[Block]:
    """The blocks of a Dataset's lazy variables. Velocity runs fastest, so that a map fills tile by tile."""
    lazy = {str(name): each.variable for name, each in stored.data_vars.items() if blocks.is_lazy(each)}
    dims = list(dict.fromkeys(dim for variable in lazy.values() for dim in variable.dims))
    dims.sort(key=lambda dim: dim == "velocity")
    found: dict[tuple[int, ...], list[tuple[Piece, int]]] = {}
    for name, variable in lazy.items():
        cuts = [blocks.slices(lengths) for lengths in variable.data.chunks]
        for index in np.ndindex(variable.data.numblocks):
            region = tuple(cut[number] for cut, number in zip(cuts, index, strict=True))
            starts = {dim: part.start for dim, part in zip(variable.dims, region, strict=True)}
            size = variable.dtype.itemsize * int(np.prod([part.stop - part.start for part in region]))
            place = tuple(starts.get(dim, 0) for dim in dims)
            found.setdefault(place, []).append((Piece(name, index, region), size))
    return [
        Block(number, tuple(piece for piece, _ in found[place]), sum(size for _, size in found[place]))
        for number, place in enumerate(sorted(found))
    ]


def read_json(file: Location) -> Any:
    """A JSON file's content; None if it is absent or damaged."""
    try:
        return json.loads(file.read() or b"")
    except ValueError:
        return None


def group_attributes(folder: Location) -> dict[str, Any]:
    """The attributes of a Zarr group; empty if there is none."""
    metadata = read_json(folder / METADATA)
    return metadata.get("attributes", {}) if isinstance(metadata, dict) else {}


@dataclass(frozen=True)
class Stage:
    """What a worker needs to write into a job's store."""

    root: Location
    job: str
    arrays: dict[str, dict[str, Any]]
    """For each variable, how Zarr encodes its chunks."""
    version: str = daskseis.__version__

    @property
    def folder(self) -> Location:
        """It bears the job's name, so a dead job's last tasks cannot touch the next."""
        return self.root / JOB / self.job

    def write(self, file: Location, data: Any) -> None:
        """Write a file of the store, durably."""
        if self.version != daskseis.__version__:
            raise DaskseisError(f"a worker has daskseis {daskseis.__version__}, and the job {self.version}.")
        if not (self.folder / "open").exists():
            raise DaskseisError(
                f"{self.root} cannot be seen from a worker, or was removed while the job ran."
            )
        file.write(data, through=self.folder)


def store_block(stage: Stage, block: Block, values: Sequence[Any]) -> None:
    """Write a block's chunks and then, once they would outlast a power cut, its completion record."""
    sizes = []
    for piece, value in zip(block.pieces, values, strict=True):
        shape = tuple(part.stop - part.start for part in piece.region)
        if np.shape(value) != shape:
            raise DaskseisError(f"a chunk of {piece.variable!r} has shape {np.shape(value)}, not {shape}.")
        # Zarr would leave out a chunk of fill values, which could then not be told from a lost one.
        files: dict[str, Any] = {}
        options: Any = stage.arrays[piece.variable] | {"config": {"write_empty_chunks": True}}
        zarr.create_array(MemoryStore(files), shape=shape, **options)[...] = value
        data = files["/".join(["c", *"0" * len(shape)])].to_bytes()
        stage.write(stage.root / piece.file, data)
        sizes.append(len(data))
    stage.write(stage.folder / "done" / str(block.number), json.dumps(sizes).encode())


def skeleton(stored: xr.Dataset) -> dict[str, Any]:
    """The files of the store but for its lazy variables' chunks, by name."""
    blank = {
        name: each.variable.copy(data=da.empty(each.shape, dtype=each.dtype, chunks=each.chunks))
        for name, each in stored.data_vars.items()
        if each.chunks is not None
    }
    files: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Zarr format 3|Zarr V3) specification")
        stored.assign(blank).to_zarr(
            MemoryStore(files), compute=False, consolidated=True, zarr_format=3, write_empty_chunks=True
        )
    return files


class Checkpoint:
    """The store at `root` that a job fills."""

    def __init__(self, root: Location) -> None:
        self.root = root
        self.folder = root / JOB
        self.record: dict[str, Any] = group_attributes(self.folder)

    @classmethod
    def of(cls, out: Location) -> Checkpoint:
        """The store of the latest job whose output is `out`, whether or not there has been one."""
        partial = out.with_name(f"{out.name}.partial")
        return cls(partial if partial.exists() or out.suffix.lower() != ".zarr" else out)

    @property
    def complete(self) -> bool:
        """Whether the arrays are in place."""
        return bool(group_attributes(self.root).get(layout.COMPLETE))

    def create(self, record: dict[str, Any]) -> None:
        """Make an empty store, in place of whatever is there."""
        new = self.root if self.root.remote else self.root.with_name(f".{self.root.name}.new")
        discard(new)
        try:
            write_group(new / JOB, record)
            write_group(new, UNFINISHED)
            if new != self.root:
                move(new, self.root)
        finally:
            if new != self.root:
                new.remove()
        self.record = record

    def stage(self, stored: xr.Dataset, files: dict[str, Any]) -> Stage:
        """Let workers write the chunks that the `skeleton` lacks."""
        lazy = (str(name) for name, each in stored.data_vars.items() if blocks.is_lazy(each))
        opened = {
            name: zarr.open_array(MemoryStore(files, read_only=True), path=name, mode="r") for name in lazy
        }
        parts = ("chunks", "dtype", "fill_value", "filters", "serializer", "compressors")
        arrays = {name: {part: getattr(each, part) for part in parts} for name, each in opened.items()}
        stage = Stage(self.root, self.record["id"], arrays)
        stage.folder.mkdir()
        (stage.folder / "open").write(b"", durable=False)
        return stage

    def note(self, **changes: Any) -> None:
        """Change the job's record."""
        if self.record | changes != self.record:
            self.record |= changes
            write_group(self.folder, self.record)

    def count(self) -> int:
        """How many blocks have a completion record."""
        done = self.folder / self.record["id"] / "done"
        return self.record["blocks"] if self.complete else len(done.stamps())

    def missing(self, wanted: list[Block]) -> list[Block]:
        """The blocks without a completion record, or whose chunks are no longer as it says."""
        files, done = self.root.stamps(), f"{JOB}/{self.record['id']}/done"
        complete = self.complete

        def is_stored(block: Block) -> bool:
            sizes = [files.get(piece.file, (0,))[0] for piece in block.pieces]
            record = f"{done}/{block.number}"
            return all(sizes) if complete else record in files and read_json(self.root / record) == sizes

        return [block for block in wanted if not is_stored(block)]

    def read(self, block: Block, files: dict[str, Any]) -> dict[str, np.ndarray]:
        """The values of a finished block."""
        kind = type(files[METADATA])
        chunks = {piece.file: kind.from_bytes((self.root / piece.file).read()) for piece in block.pieces}
        store = MemoryStore(files | chunks, read_only=True)
        arrays: Any = {p.variable: zarr.open_array(store, path=p.variable, mode="r") for p in block.pieces}
        return {p.variable: np.asarray(arrays[p.variable][p.region]) for p in block.pieces}

    def finish(self, files: dict[str, Any]) -> None:
        """Turn the store, all of whose blocks are written, into a result with this `skeleton`."""
        stage = self.folder / self.record["id"]
        if not self.complete:
            stage.mkdir()
            for name in sorted(files.keys() - {METADATA}, key=lambda name: name.endswith(METADATA)):
                (self.root / name).write(files[name].to_bytes(), through=stage)
            metadata = json.loads(files[METADATA].to_bytes())
            metadata["attributes"] |= {layout.COMPLETE: True, IDENTITY: self.record["id"]}
            (self.root / METADATA).write(json.dumps(metadata, indent=1).encode(), through=stage)
        stage.remove()

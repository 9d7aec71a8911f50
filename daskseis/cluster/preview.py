"""A small picture of a beam map, built from its blocks as they are finished."""

from __future__ import annotations

import base64
import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from daskseis.io.store.checkpoint import Block

_CELLS = 160
_AXES = ("x", "y", "z", "velocity")
_BEAMS = ("power", "semblance", "amplitude")


@dataclass(frozen=True)
class Patch:
    """For some cells of the picture: the strongest value in each, and its index or value along `_AXES`."""

    cells: tuple[slice, slice]
    strongest: np.ndarray
    where: dict[str, np.ndarray]
    by_velocity: tuple[slice, np.ndarray] | None = None
    """For a scan, the strongest value at each of these velocities."""


@dataclass(frozen=True)
class PreviewBuilder:
    """Makes a block's `Patch` where the block is, so that only the patch travels."""

    variable: str
    dims: tuple[Any, ...]
    steps: tuple[int, int]

    @classmethod
    def of(cls, stored: xr.Dataset) -> PreviewBuilder | None:
        """The sketcher for a result that has a lazy map on x and z."""
        maps = [
            str(name)
            for name, each in stored.data_vars.items()
            if {"x", "z"} <= set(each.dims) and each.chunks and each.dtype.kind == "f"
        ]
        if not maps or any(stored[axis].dtype.kind not in "fiu" for axis in _AXES if axis in stored):
            return None
        name = next((name for name in _BEAMS if name in maps), maps[0])
        return cls(
            name, stored[name].dims, (-(-stored.sizes["x"] // _CELLS), -(-stored.sizes["z"] // _CELLS))
        )

    def region(self, block: Block) -> tuple[int, int, int, int] | None:
        """The first and last index along x, and along z, of a block that is part of the map."""
        for piece in (piece for piece in block.pieces if piece.variable == self.variable):
            across, down = (piece.region[self.dims.index(axis)] for axis in "xz")
            return across.start, across.stop, down.start, down.stop
        return None

    def __call__(self, values: Mapping[str, np.ndarray], stored: Block) -> Patch | None:
        if self.variable not in values:
            return None
        block = values[self.variable]
        region = next(piece.region for piece in stored.pieces if piece.variable == self.variable)
        across, down = self.dims.index("x"), self.dims.index("z")
        others = [axis for axis in range(block.ndim) if axis not in (across, down)]
        stack = np.abs(block.transpose(*others, across, down)).reshape(
            -1, block.shape[across], block.shape[down]
        )
        np.nan_to_num(stack, copy=False, posinf=0)
        starts = [region[across].start, region[down].start]
        lead = [start % step for start, step in zip(starts, self.steps, strict=True)]
        pads = [
            (n, -(n + size) % step) for n, size, step in zip(lead, stack.shape[1:], self.steps, strict=True)
        ]
        padded = np.pad(stack.max(axis=0), pads, constant_values=-1)
        rows, columns = (size // step for size, step in zip(padded.shape, self.steps, strict=True))
        cells = padded.reshape(rows, self.steps[0], columns, -1).swapaxes(1, 2).reshape(rows, columns, -1)
        within = np.unravel_index(cells.argmax(axis=-1), self.steps)
        i, k = (np.indices((rows, columns))[n] * self.steps[n] + within[n] - lead[n] for n in (0, 1))
        index = {across: i, down: k}
        if others:
            deepest = np.unravel_index(stack[:, i, k].argmax(axis=0), [block.shape[axis] for axis in others])
            index |= dict(zip(others, deepest, strict=True))
        where = {
            dim: (index[axis] + region[axis].start).astype(np.int32)
            for axis, dim in enumerate(self.dims)
            if dim in _AXES
        }
        if self.variable != "velocity" and np.shape(values.get("velocity", ())) == block.shape:
            where["velocity"] = values["velocity"][tuple(index[axis] for axis in range(block.ndim))]
        first = [start // step for start, step in zip(starts, self.steps, strict=True)]
        span = (slice(first[0], first[0] + rows), slice(first[1], first[1] + columns))
        if "velocity" not in self.dims:
            return Patch(span, cells.max(axis=-1), where)
        axis = self.dims.index("velocity")
        highest = stack.max(axis=(1, 2)).reshape([block.shape[each] for each in others])
        highest = np.moveaxis(highest, others.index(axis), 0).reshape(block.shape[axis], -1).max(axis=1)
        return Patch(span, cells.max(axis=-1), where, (region[axis], highest))


class Preview:
    """The strongest value in each cell of a coarse (x, z) grid, and exactly where it lies. NaN is not yet."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self.arrays = arrays

    @classmethod
    def empty(cls, stored: xr.Dataset, preview_builder: PreviewBuilder, blocks: int) -> Preview:
        """The preview before any block is finished."""
        shape = [
            -(-stored.sizes[axis] // step) for axis, step in zip("xz", preview_builder.steps, strict=True)
        ]
        return cls(
            {
                "strongest": np.full(shape, np.nan),
                "extent": np.array([stored[axis].values[end] for axis in "xz" for end in (0, -1)], float),
                "name": np.array(preview_builder.variable),
                "included": np.zeros(blocks, bool),
            }
        )

    @classmethod
    def from_bytes(cls, data: bytes) -> Preview:
        """Undo `to_bytes`."""
        with np.load(io.BytesIO(data)) as arrays:
            return cls(dict(arrays))

    def to_bytes(self) -> bytes:
        """The preview as an .npz file."""
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **self.arrays)
        return buffer.getvalue()

    def add(self, patch: Patch, stored: xr.Dataset) -> None:
        """Take in one block's patch."""
        strongest = self.arrays["strongest"]
        better = ~(strongest[patch.cells] >= patch.strongest)
        strongest[patch.cells][better] = patch.strongest[better]
        if patch.by_velocity is not None:
            speeds = self.arrays.setdefault("speeds", stored["velocity"].values.astype(float))
            highest = self.arrays.setdefault("highest", np.full(speeds.size, np.nan))[patch.by_velocity[0]]
            np.fmax(highest, patch.by_velocity[1], out=highest)
        for axis, found in patch.where.items():
            values = stored[axis].values[found] if axis in stored.dims else found
            self.arrays.setdefault(axis, np.full(strongest.shape, np.nan))[patch.cells][better] = values[
                better
            ]

    def targets(self, count: int = 5) -> list[dict[str, float]]:
        """The strongest peaks that a fall to a quarter of their power parts from every stronger one."""
        name, strongest = str(self.arrays["name"]), np.nan_to_num(self.arrays["strongest"])
        if name not in _BEAMS or not strongest.any():
            return []
        summits = (strongest == ndimage.maximum_filter(strongest, 3)) & (strongest >= strongest.max() / 20)
        found: list[dict[str, float]] = []
        higher = np.zeros(strongest.shape, bool)
        for cell in sorted(map(tuple, np.argwhere(summits)), key=lambda cell: -strongest[cell])[: 8 * count]:
            regions = ndimage.label(strongest >= strongest[cell] / 4, np.ones((3, 3)))[0]
            if not higher[regions == regions[cell]].any():
                place = {axis: float(self.arrays[axis][cell]) for axis in _AXES if axis in self.arrays}
                found.append(place | {name: float(strongest[cell])})
            higher[cell] = True
        return found[:count]

    def levels(self) -> np.ndarray:
        """The picture as (z, x) bytes: 0 is not yet computed, and 1 to 255 rise with the value."""
        strongest = self.arrays["strongest"].T
        top = np.nan_to_num(strongest).max() or 1.0
        return np.nan_to_num(1 + np.round(254 * strongest / top)).astype(np.uint8)

    def against_velocity(self) -> list[list[float]]:
        """Pairs of a velocity and the strongest value at it. A best-velocity map has only those that won."""
        speeds, values = (self.arrays.get(name, np.zeros(0)) for name in ("speeds", "highest"))
        if not speeds.size and "velocity" in self.arrays:
            speeds, which = np.unique(self.arrays["velocity"], return_inverse=True)
            values = np.full(speeds.size, np.nan)
            np.fmax.at(values, which.ravel(), self.arrays["strongest"].ravel())
        pairs = np.column_stack([speeds, values])[np.argsort(speeds)]
        return pairs[np.isfinite(pairs).all(axis=1)].tolist()

    def for_page(self) -> dict[str, Any]:
        """The picture as the page takes it."""
        levels = self.levels()
        return {
            "name": str(self.arrays["name"]),
            "extent": self.arrays["extent"].tolist(),
            "shape": list(levels.shape),
            "levels": base64.b64encode(levels.tobytes()).decode(),
            "top": float(np.nan_to_num(self.arrays["strongest"]).max()),
            "curve": self.against_velocity() if str(self.arrays["name"]) in _BEAMS else [],
        }

"""A grid cut into tiles whose sums stay in the processor's cache, and distances from stations to them.

A tile's points are listed in patches of 4 x 4, so that the sixteen lanes read neighbouring samples. This is
NumPy wherever it can be, since every compiled line lengthens the first run.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from daskseis.kernels import aligned, simd
from daskseis.kernels.jit import inner
from daskseis.kernels.simd import LANES

STRIP = 4


class Tiles(NamedTuple):
    """A grid's points in slots, tile after tile. Each tile is padded to whole vectors with copies."""

    points: np.ndarray
    """(3, slot): x, y and z."""
    edges: np.ndarray
    """The first slot of each tile, and the end of the last."""
    boxes: np.ndarray
    """(tile, 2, 3): the least and greatest x, y and z."""
    cells: np.ndarray
    """Each slot's place in the flattened grid (column, z)."""


def cut(columns: np.ndarray, z: np.ndarray, side: int) -> Tiles:
    """Tiles of at most `side` squared points. `columns` is (2, column): the x and y of each vertical line."""
    cells, edges = _layout(columns.shape[1], z.size, side)
    points = aligned.zeros(3, cells.size)
    np.take(np.repeat(columns, z.size, axis=1), cells, axis=1, out=points[:2], mode="clip")
    np.take(np.tile(z, columns.shape[1]), cells, out=points[2], mode="clip")
    boxes = np.array([pick.reduceat(points, edges[:-1], axis=1) for pick in (np.minimum, np.maximum)])
    return Tiles(points, edges, np.ascontiguousarray(boxes.transpose(2, 0, 1)), cells)


@functools.lru_cache(4)
def _layout(columns: int, depths: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    down = -(-depths // side)
    across = -(-columns // (side * side // -(-depths // down)))
    tiles = []
    for top, bottom in itertools.pairwise(depths * np.arange(down + 1) // down):
        strips = np.arange(top, bottom, STRIP)[:, np.newaxis, np.newaxis] + np.arange(STRIP)
        whole = np.minimum(strips, bottom - 1) + depths * np.arange(columns)[:, np.newaxis]
        for left, right in itertools.pairwise(columns * np.arange(across + 1) // across):
            cells = whole[:, left:right].ravel()
            tiles.append(np.append(cells, [cells[-1]] * (-cells.size % LANES)).astype(np.int32))
    return np.concatenate(tiles), np.cumsum([0, *map(len, tiles)])


def reach(box: np.ndarray, stations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest distance to a box (2, axis) from stations (..., axis)."""
    below, above = box[0] - stations, stations - box[1]
    near, far = np.maximum(np.maximum(below, above), 0), np.minimum(below, above)
    return np.sqrt(np.einsum("...i,...i", near, near)), np.sqrt(np.einsum("...i,...i", far, far))


@inner
def gap(boxes: np.ndarray, tile: int, x: float, y: float, z: float) -> tuple[float, float]:
    """The least distance from a station to a tile, and the square of its horizontal part."""
    east = max(boxes[tile, 0, 0], min(x, boxes[tile, 1, 0])) - x
    north = max(boxes[tile, 0, 1], min(y, boxes[tile, 1, 1])) - y
    down = max(boxes[tile, 0, 2], min(z, boxes[tile, 1, 2])) - z
    level = east * east + north * north
    return np.sqrt(level + down * down), level


@inner
def distance(points: np.ndarray, slot: int, x: float, y: float, z: float) -> tuple[Any, Any]:
    """Distance from a station to sixteen points, and the square of its horizontal part."""
    size = points.shape[1]
    east, north = simd.load(points, slot) - x, simd.load(points, size + slot) - y
    down = simd.load(points, 2 * size + slot) - z
    level = east * east + north * north
    return simd.sqrt(level + down * down), level

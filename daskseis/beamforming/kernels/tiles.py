"""A grid cut into tiles whose sums stay in the processor's cache, and distances from stations to them.

A tile's points are listed in patches of 4 x 4, so that the sixteen lanes read neighbouring samples.
``traces`` and ``columns`` are as in `beams`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from daskseis.kernels import simd
from daskseis.kernels.jit import inner, kernel
from daskseis.kernels.simd import LANES
from daskseis.kernels.summation import aligned

_STRIP = 4


@kernel
def cut(columns: int, depths: int, side: int) -> np.ndarray:
    """First column, column count, first depth and depth count of each tile."""
    down = -(-depths // side)
    across = -(-columns // (side * side // -(-depths // down)))
    tiles = np.empty((across * down, 4), np.int64)
    for i in range(across):
        for k in range(down):
            tile = tiles[i * down + k]
            tile[0], tile[2] = columns * i // across, depths * k // down
            tile[1], tile[3] = columns * (i + 1) // across - tile[0], depths * (k + 1) // down - tile[2]
    return tiles


@kernel
def list_points(columns: np.ndarray, z: np.ndarray, tile: np.ndarray) -> np.ndarray:
    """x, y and z of a tile's points, padded to whole vectors with copies."""
    count = -(-tile[3] // _STRIP) * _STRIP * tile[1]
    size = -(-count // LANES) * LANES
    points = aligned(3 * size).reshape(3, size)
    slot = 0
    for top in range(0, tile[3], _STRIP):
        for column in range(tile[0], tile[0] + tile[1]):
            for k in range(top, top + _STRIP):
                points[0, slot], points[1, slot] = columns[0, column], columns[1, column]
                points[2, slot] = z[tile[2] + min(k, tile[3] - 1)]
                slot += 1
    for axis in range(3):
        points[axis, count:] = points[axis, count - 1]
    return points


@kernel
def bounds(points: np.ndarray) -> np.ndarray:
    """The least and greatest x, y and z."""
    box = np.empty((2, 3), np.float32)
    for axis in range(3):
        box[0, axis] = box[1, axis] = points[axis, 0]
        for value in points[axis]:
            box[0, axis], box[1, axis] = min(box[0, axis], value), max(box[1, axis], value)
    return box


@inner
def reach(box: np.ndarray, traces: np.ndarray, trace: int, first: int, axes: int) -> tuple[float, float]:
    """The least and greatest distance to the box from the station in columns `first` onwards."""
    near = far = 0.0
    for axis in range(axes):
        below, above = box[0, axis] - traces[trace, first + axis], traces[trace, first + axis] - box[1, axis]
        near += max(below, above, 0.0) ** 2
        far += max(-below, -above) ** 2
    return np.sqrt(near), np.sqrt(far)


@inner
def distance(points: np.ndarray, slot: int, x: float, y: float, z: float) -> tuple[Any, Any]:
    """Distance from a station to sixteen points, and the square of its horizontal part."""
    size = points.shape[1]
    east, north = simd.load(points, slot) - x, simd.load(points, size + slot) - y
    down = simd.load(points, 2 * size + slot) - z
    level = east * east + north * north
    return simd.sqrt(level + down * down), level


@inner
def same_place(traces: np.ndarray, one: int, first: int, other: int, second: int) -> bool:
    """Whether trace `one`'s station in columns `first` onwards is trace `other`'s in columns `second`."""
    return (
        traces[one, first] == traces[other, second]
        and traces[one, first + 1] == traces[other, second + 1]
        and traces[one, first + 2] == traces[other, second + 2]
    )


@kernel
def source_leg(points: np.ndarray, traces: np.ndarray, trace: int, out: np.ndarray) -> None:
    """Fill `out` with the distance from a trace's source to each point."""
    x, y, z = traces[trace, 0], traces[trace, 1], traces[trace, 2]
    for slot in range(0, points.shape[1], LANES):
        simd.store(out, slot, distance(points, slot, x, y, z)[0])


@kernel
def patch_centres(points: np.ndarray) -> np.ndarray:
    """The middle of each vector of points, padded to whole vectors."""
    count = points.shape[1] // LANES
    centres = aligned(3 * -(-count // LANES) * LANES).reshape(3, -1)
    for axis in range(3):
        for patch in range(count):
            centres[axis, patch] = (points[axis, patch * LANES] + points[axis, (patch + 1) * LANES - 1]) / 2
    return centres


@kernel
def put(grids: np.ndarray, tile: np.ndarray, values: np.ndarray, first: int, width: int) -> None:
    """Copy a tile into `grids` (lane, column, z). Each point has `width` values, used from number `first`."""
    strip = np.uint64(tile[1] * _STRIP * width)
    for column in range(tile[1]):
        for lane in range(len(grids)):
            line, start = (
                grids[lane, tile[0] + column, tile[2] :],
                np.uint64(column * _STRIP * width + first + lane),
            )
            for k in range(np.uint64(tile[3])):
                down, within = k // np.uint64(_STRIP), k % np.uint64(_STRIP)
                line[k] = values[start + down * strip + within * np.uint64(width)]

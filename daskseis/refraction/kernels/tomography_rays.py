"""Rays followed back down a field of first-arrival times, and their lengths in the cells of a model."""

from __future__ import annotations

import numpy as np

from daskseis.kernels.jit import kernel

_STEP = 1 / 2
"""Mesh cells per step along a ray."""


@kernel
def follow(
    slowness: np.ndarray,
    spacing: np.ndarray,
    source: np.ndarray,
    receivers: np.ndarray,
    places: np.ndarray,
    layers: int,
    lengths: np.ndarray,
    nodes: np.ndarray,
    values: np.ndarray,
    ends: np.ndarray,
) -> bool:
    """Share each ray's length among the model's nodes, as rows of a sparse matrix; False if they do not fit.

    `slowness` (x, z) is time over distance from `source`, on a mesh. `source` and `receivers` (n, 2) are in
    mesh cells. `places` (2, x, z) gives each mesh node's fractional column and layer in the model. `lengths`
    is scratch, zero for every model node. The rows go to `nodes` and `values`, and their `ends` there.
    """
    wide, deep = slowness.shape
    dx, dz, count = spacing[0], spacing[1], 0
    for ray in range(len(receivers)):
        x, z, first = receivers[ray, 0], receivers[ray, 1], count
        for taken in range(int(4 * (wide + deep) / _STEP)):
            i, k = min(int(x), wide - 2), min(int(z), deep - 2)
            a, b = x - i, z - k
            east, down = (x - source[0]) * dx, (z - source[1]) * dz
            left = np.sqrt((x - source[0]) ** 2 + (z - source[1]) ** 2)
            # Within a cell of the source, or if it has lost its way, the ray goes straight.
            if left > 1 and taken * _STEP < 2 * (wide + deep):
                upper = slowness[i, k] + a * (slowness[i + 1, k] - slowness[i, k])
                lower = slowness[i, k + 1] + a * (slowness[i + 1, k + 1] - slowness[i, k + 1])
                sideways = (1 - b) * (slowness[i + 1, k] - slowness[i, k])
                sideways += b * (slowness[i + 1, k + 1] - slowness[i, k + 1])
                here, square = upper + b * (lower - upper), east * east + down * down
                east, down = here * east + square * sideways / dx, here * down + square * (lower - upper) / dz
            size = np.sqrt((east / dx) ** 2 + (down / dz) ** 2)
            scale = min(_STEP, left) / size if size > 0 else 0.0
            next_x = min(max(x - scale * east / dx, 0.0), wide - 1.0)
            next_z = min(max(z - scale * down / dz, 0.0), deep - 1.0)
            length = np.sqrt(((next_x - x) * dx) ** 2 + ((next_z - z) * dz) ** 2)
            a, b = (x + next_x) / 2 - i, (z + next_z) / 2 - k
            column = max(places[0, i, k] + a * (places[0, i + 1, k] - places[0, i, k]), 0.0)
            layer = (1 - b) * (places[1, i, k] + a * (places[1, i + 1, k] - places[1, i, k]))
            layer += b * (places[1, i, k + 1] + a * (places[1, i + 1, k + 1] - places[1, i, k + 1]))
            layer = max(layer, 0.0)
            m, n = min(int(column), lengths.size // layers - 2), min(int(layer), layers - 2)
            a, b = min(column - m, 1.0), min(layer - n, 1.0)
            if count + 4 > nodes.size:
                return False
            for corner in range(4):
                node = (m + (corner >> 1)) * layers + n + (corner & 1)
                share = length * (a if corner >> 1 else 1 - a) * (b if corner & 1 else 1 - b)
                if share > 0:
                    if lengths[node] == 0:
                        nodes[count], count = node, count + 1
                    lengths[node] += share
            x, z = next_x, next_z
            if left <= _STEP:
                break
        for entry in range(first, count):
            values[entry], lengths[nodes[entry]] = lengths[nodes[entry]], 0
        ends[ray] = count
    return True

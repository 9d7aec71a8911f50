"""First-arrival times by second-order fast marching on the factored eikonal equation.

Time is written as distance from the station times a mean slowness, and the equation is solved for that
factor (Treister and Haber, 2016, J. Comput. Phys. 324). The factor is smooth at the station, where time
itself has a cusp, so stations may lie between nodes and the mesh can be coarse.

Meshes are (x, y, z); a 2-D one has one node in y. Positions count from the first node.
"""

from __future__ import annotations

import numpy as np

from daskseis.kernels.jit import inner, kernel

# A node's state is one of these, or else its place in the heap.
_FAR, _KNOWN = -1, -2
_NEAR = 0.6
"""Half a cell and a margin: farther from the station than this along an axis, one neighbour is earlier."""
_REACH = 1.001
"""Cells from the station within which nodes are seeded, whatever the rounding."""


@kernel
def march(
    slowness: np.ndarray, spacing: np.ndarray, station: np.ndarray, window: np.ndarray, latest: float
) -> np.ndarray:
    """Mean slowness from `station` to each node; zero where the wave has not arrived when marching stops.

    It stops once every node in `window` (axis, start and stop) is known, or time passes `latest`.
    """
    shape = np.array(slowness.shape)
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    flat = slowness.ravel()
    factor, time, keys = np.zeros(flat.size), np.empty(flat.size), np.empty(flat.size + 1)
    state, heap = np.full(flat.size, _FAR, np.int32), np.empty(flat.size, np.uint32)
    index, terms = np.empty(3, np.int64), np.empty((3, 2))
    seeds = _seed(slowness, spacing, station, factor, time, state)
    missing = (window[0, 1] - window[0, 0]) * (window[1, 1] - window[1, 0]) * (window[2, 1] - window[2, 0])
    size = 0
    while missing > 0 and (seeds or (size > 0 and keys[0] <= latest)):
        if seeds:
            node = seeds.pop()
        else:
            node, size = heap[0], size - 1
            _place(heap, keys, state, size, 0, heap[size], keys[size])
            state[node] = _KNOWN
        index[0], rest = divmod(node, strides[0])
        index[1], index[2] = divmod(rest, strides[1])
        inside = True
        for axis in range(3):
            inside &= window[axis, 0] <= index[axis] < window[axis, 1]
            for side in (-1, 1):
                other = node + side * strides[axis]
                if 0 <= index[axis] + side < shape[axis] and state[other] != _KNOWN:
                    index[axis] += side
                    _update(other, index, shape, strides, spacing, station, flat, factor, time, state, terms)
                    index[axis] -= side
                    if state[other] == _FAR:
                        state[other], size = size, size + 1
                    _place(heap, keys, state, size, state[other], other, time[other])
        missing -= inside
    for place in range(size):
        factor[heap[place]] = 0
    return factor.reshape(slowness.shape)


@kernel
def _seed(
    slowness: np.ndarray,
    spacing: np.ndarray,
    station: np.ndarray,
    factor: np.ndarray,
    time: np.ndarray,
    state: np.ndarray,
) -> list[int]:
    """Fix the nodes within one cell of the station by straight rays, and list them."""
    nx, ny, nz = slowness.shape
    x, y, z = station[0] / spacing[0], station[1] / spacing[1], station[2] / spacing[2]
    seeds = []
    for i in range(max(int(np.ceil(x - _REACH)), 0), min(int(x + _REACH + 1), nx)):
        for j in range(max(int(np.ceil(y - _REACH)), 0), min(int(y + _REACH + 1), ny)):
            for k in range(max(int(np.ceil(z - _REACH)), 0), min(int(z + _REACH + 1), nz)):
                node = (i * ny + j) * nz + k
                for point in range(4):
                    part = (point + 0.5) / 4
                    here = _sample(slowness, x + part * (i - x), y + part * (j - y), z + part * (k - z))
                    factor[node] += here / 4
                dx, dy, dz = (i - x) * spacing[0], (j - y) * spacing[1], (k - z) * spacing[2]
                time[node], state[node] = factor[node] * np.sqrt(dx * dx + dy * dy + dz * dz), _KNOWN
                seeds.append(node)
    return seeds


@inner
def _sample(slowness: np.ndarray, x: float, y: float, z: float) -> float:
    """Slowness between nodes, where velocity is linear."""
    nx, ny, nz = slowness.shape
    i, j, k = int(x), int(y), int(z)
    velocity = 0.0
    for corner in range(8):
        a, b, c = corner & 1, corner >> 1 & 1, corner >> 2
        weight = abs(1 - a - (x - i)) * abs(1 - b - (y - j)) * abs(1 - c - (z - k))
        velocity += weight / slowness[min(i + a, nx - 1), min(j + b, ny - 1), min(k + c, nz - 1)]
    return 1 / velocity


@inner
def _update(
    node: int,
    index: np.ndarray,
    shape: np.ndarray,
    strides: np.ndarray,
    spacing: np.ndarray,
    station: np.ndarray,
    slowness: np.ndarray,
    factor: np.ndarray,
    time: np.ndarray,
    state: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Solve at one node. Along each axis, the upwind slope of time is ``gain * (factor - root)``."""
    square = 0.0
    for axis in range(3):
        square += (index[axis] * spacing[axis] - station[axis]) ** 2
    distance = np.sqrt(square)
    count, level, fallback, closeness = 0, 0.0, np.inf, 1 / distance
    for axis in range(3):
        if shape[axis] == 1:
            continue
        stride, side = strides[axis], 0
        if index[axis] > 0 and state[node - stride] == _KNOWN:
            side = 1
        if index[axis] + 1 < shape[axis] and state[node + stride] == _KNOWN:
            side = -1 if side == 0 or time[node + stride] < time[node - stride] else 1
        arm = index[axis] * spacing[axis] - station[axis]
        if side == 0:
            # No neighbour is earlier, yet near the station time still slopes, as the wavefront is sharply
            # curved. There the factor's gradient is half that of slowness.
            before, after = min(index[axis], 1), min(shape[axis] - 1 - index[axis], 1)
            rise = (slowness[node + after * stride] - slowness[node - before * stride]) / slowness[node]
            arm += 0.5 * square * rise / (max(before + after, 1) * spacing[axis])
            level += arm * arm / square if abs(arm) < _NEAR * spacing[axis] else 0.0
            continue
        near, far = node - side * stride, node - 2 * side * stride
        own, behind = 1.0, factor[near]
        if 0 <= index[axis] - 2 * side < shape[axis] and state[far] == _KNOWN and time[far] <= time[near]:
            own, behind = 1.5, 2 * factor[near] - 0.5 * factor[far]
        fallback = min(fallback, time[near] + slowness[node] * spacing[axis])
        cells = distance / spacing[axis]
        gain = side * arm * closeness + own * cells
        if gain > 0:
            terms[count, 0], terms[count, 1] = gain * gain, cells * behind / gain
            count += 1
    solution = fallback * closeness
    while count > 0:
        a, b, c, last = level, 0.0, -(slowness[node] ** 2), 0
        for term in range(count):
            weight, root = terms[term, 0], terms[term, 1]
            a, b, c = a + weight, b + weight * root, c + weight * root * root
            last = term if root > terms[last, 1] else last
        found = (b + np.sqrt(max(b * b - a * c, 0.0))) / a
        if b * b >= a * c and found >= terms[last, 1]:
            solution = found
            break
        count -= 1
        terms[last, 0], terms[last, 1] = terms[count, 0], terms[count, 1]
    factor[node], time[node] = solution, solution * distance


@inner
def _place(
    heap: np.ndarray, keys: np.ndarray, state: np.ndarray, size: int, place: int, node: int, time: float
) -> None:
    """Put `node` in the heap at `place`, and move it up or down to where its time belongs in `keys`."""
    one, here, end = np.uint64(1), np.uint64(place), np.uint64(size)
    while here > 0:
        parent = np.uint64(here - one) >> one
        if keys[parent] <= time:
            break
        heap[here], keys[here] = heap[parent], keys[parent]
        state[heap[here]] = here
        here = parent
    while here + here + one < end:
        left = here + here + one
        child = left + np.uint64((left + one < end) & (keys[left + one] < keys[left]))
        if keys[child] >= time:
            break
        heap[here], keys[here] = heap[child], keys[child]
        state[heap[here]] = here
        here = child
    heap[here], keys[here], state[node] = node, time, here

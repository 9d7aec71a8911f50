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
    factor, time = np.zeros(flat.size), np.empty(flat.size)
    state, heap = np.full(flat.size, _FAR, np.int32), np.empty(flat.size, np.int32)
    index, terms = np.empty(3, np.int64), np.empty((3, 2))
    seeds = _seed(slowness, spacing, station, factor, time, state)
    missing = (window[0, 1] - window[0, 0]) * (window[1, 1] - window[1, 0]) * (window[2, 1] - window[2, 0])
    size = 0
    while missing > 0 and (seeds or (size > 0 and time[heap[0]] <= latest)):
        if seeds:
            node = seeds.pop()
        else:
            node, size = heap[0], size - 1
            _place(heap, state, time, size, 0, heap[size])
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
                    _place(heap, state, time, size, state[other], other)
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
    for i in range(max(int(np.ceil(x - 1.001)), 0), min(int(x + 2.001), nx)):
        for j in range(max(int(np.ceil(y - 1.001)), 0), min(int(y + 2.001), ny)):
            for k in range(max(int(np.ceil(z - 1.001)), 0), min(int(z + 2.001), nz)):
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
    count, level, fallback = 0, 0.0, np.inf
    for axis in range(3):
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
            level += arm * arm / square if abs(arm) < 0.6 * spacing[axis] else 0.0
            continue
        near, far = node - side * stride, node - 2 * side * stride
        own, behind = 1.0, factor[near]
        if 0 <= index[axis] - 2 * side < shape[axis] and state[far] == _KNOWN and time[far] <= time[near]:
            own, behind = 1.5, 2 * factor[near] - 0.5 * factor[far]
        fallback = min(fallback, time[near] + slowness[node] * spacing[axis])
        cells = distance / spacing[axis]
        gain = side * arm / distance + own * cells
        if gain > 0:
            terms[count, 0], terms[count, 1] = gain * gain, cells * behind / gain
            count += 1
    solution = fallback / distance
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
def _place(heap: np.ndarray, state: np.ndarray, time: np.ndarray, size: int, place: int, node: int) -> None:
    """Put `node` in the heap at `place`, and move it up or down to where its time belongs."""
    value = time[node]
    while place > 0 and time[heap[(place - 1) >> 1]] > value:
        heap[place] = heap[(place - 1) >> 1]
        state[heap[place]] = place
        place = (place - 1) >> 1
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and time[heap[child + 1]] < time[heap[child]]:
            child += 1
        if time[heap[child]] >= value:
            break
        heap[place] = heap[child]
        state[heap[place]] = place
        place = child
    heap[place], state[node] = node, place

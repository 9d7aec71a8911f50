"""What one task of a depth migration does with its block of shots."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from daskseis import traveltimes
from daskseis.imaging.kernels import kirchhoff
from daskseis.kernels.simd import LANES
from daskseis.survey import usable

# A trace's fields. Each end has its x, y and z, then the x and z of the station whose table it uses.
_ENDS, _STEPS_AND_WEIGHT, _WEIGHT, _PANEL = slice(0, 10), slice(10, 15), 14, 15
FIELDS = 16

# Traces are summed in patches of at most this many sources by this many receivers.
_PATCH = 24


@dataclass(frozen=True)
class Settings:
    """All that is the same for every task."""

    mesh: traveltimes.Mesh
    t0: float
    dt: float
    bands: int
    aperture: float
    direction: tuple[float, float]
    least_cosine: float
    nearest: float
    """Points nearer than this to a station are weighted as if they were this far."""
    common_offset: bool
    panels: int
    farthest: float
    """How far from its midpoint the last sample of a trace can lie."""
    memory: int

    @property
    def reach(self) -> float:
        """How far along x from its midpoint a trace adds to the image."""
        return self.farthest if self.direction[1] else min(self.farthest, self.aperture)


def migrate_block(
    block: np.ndarray,
    table: np.ndarray,
    slowness: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
    *,
    settings: Settings,
) -> np.ndarray:
    """The (offset, x, z) image of a block of shots; x rises."""
    samples, live = usable(block, table[..., _WEIGHT] > 0)
    samples, table = samples.reshape(-1, samples.shape[-1]), table.reshape(-1, FIELDS)
    ends = table[:, _ENDS].reshape(-1, 2, 5)
    midpoint = ends[:, :, 0].mean(axis=1)
    chosen = np.flatnonzero(
        live.ravel() & (midpoint > x[0] - settings.reach) & (midpoint < x[-1] + settings.reach)
    )
    depths = np.pad(z, (0, -z.size % LANES), "edge")
    image = np.zeros((settings.panels, x.size, depths.size), np.float32)
    if not chosen.size:
        return image[..., : z.size]

    mesh, rate = settings.mesh, kirchhoff.OVERSAMPLE / settings.dt
    reached = np.clip(x, midpoint[chosen].min() - settings.reach, midpoint[chosen].max() + settings.reach)
    nodes = [mesh.positions(axis, along, slowness.shape) for axis, along in enumerate((reached, [0], depths))]
    window = traveltimes.window_round(nodes)
    columns = np.array([x, nodes[0] - window[0, 0]], np.float32)
    levels = np.array([depths, nodes[2] - window[2, 0]], np.float32)
    bounds = [settings.t0 * rate, min(settings.aperture, 1e18), *settings.direction, settings.least_cosine]
    limits = np.array([*bounds, settings.nearest, settings.common_offset], np.float32)
    latest = settings.t0 + settings.dt * (samples.shape[1] + 1)

    anchors, anchor = _distinct(ends[chosen][..., 3:])
    anchors = np.insert(anchors, 1, 0, axis=1)
    capacity = int(
        np.clip(4 * settings.memory // (4 * np.ptp(window, axis=1).prod()), 4, 2 * len(anchors) + 4)
    )
    tables = np.empty((min(capacity, len(anchors)), *np.ptp(window, axis=1)[::2]), np.float32)
    held = np.full(len(tables), -1)
    largest = max(1, settings.memory // (8 * settings.bands * kirchhoff.OVERSAMPLE * samples.shape[1]))
    for group in _patches(anchor, capacity // 2, len(anchor)):
        # Tables that the last group left behind are kept if this one needs them too.
        needed = np.unique(anchor[group])
        missing = np.setdiff1d(needed, held)
        free = np.flatnonzero(~np.isin(held, needed))[: missing.size]
        for first in range(0, missing.size, _PATCH):
            some = slice(first, first + _PATCH)
            solved = traveltimes.mean_slowness(slowness, mesh, anchors[missing[some]], window, latest)
            tables[free[some]], held[free[some]] = rate * solved[:, :, 0], missing[some]
        slots = np.argsort(held)
        for patch in _patches(anchor[group], _PATCH, largest):
            traces = chosen[group[patch]]
            stations, links = _distinct(ends[traces][..., :3])
            table_of = np.empty(len(stations), np.int64)
            table_of[links] = slots[np.searchsorted(held[slots], anchor[group[patch]])]
            span = np.searchsorted(
                x, (midpoint[traces].min() - settings.reach, midpoint[traces].max() + settings.reach)
            )
            kirchhoff.add_depth_image(
                kirchhoff.filter_bank(samples[traces], settings.bands, t0=settings.t0, dt=settings.dt),
                np.ascontiguousarray(table[traces, _STEPS_AND_WEIGHT]),
                np.column_stack([links, table[traces, _PANEL].astype(np.int64)]),
                stations,
                tables,
                table_of,
                columns,
                span,
                levels,
                limits,
                image,
            )
    return np.ascontiguousarray(image[..., : z.size])


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different ones among (trace, 2, k) points, and the number of each point among them."""
    distinct, back = np.unique(points.reshape(-1, points.shape[-1]), axis=0, return_inverse=True)
    return np.ascontiguousarray(distinct), back.reshape(-1, 2)


def _patches(stations: np.ndarray, side: int, largest: int) -> Iterator[np.ndarray]:
    """Groups of at most `largest` traces, with at most `side` numbers in each column of `stations`."""
    source, receiver = (np.unique(column, return_inverse=True)[1] // side for column in stations.T)
    key = receiver * (source.max() + 1) + source
    order = np.lexsort((stations[:, 1], key))
    for members in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
        yield from np.array_split(members, -(-members.size // largest))

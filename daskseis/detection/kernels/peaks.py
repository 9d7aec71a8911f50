"""Peaks of a beam map, their widths, and what surrounds them.

Maps are (x, y, z); any axis may have length one. Cells are (peak, 3), and widths are in cells. Every window
is measured in the peak's own widths, so nothing depends on the grid's step.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np
import scipy.ndimage

LOW, HIGH = 0.35, 0.8
"""Noise is measured by these quantiles; its level by the first, which other targets hardly raise."""

_ABRUPT = 1.15
"""At an eighth of its peak power, a slab's image is under this many times as long as at a quarter."""
_AROUND = np.ones((3, 3, 3), bool)
_WINDOW, _ENOUGH_LOOKS = 6, 280
"""The noise is measured this many widths to each side, or further if that gives too few values."""
_LOOKS_PER_WIDTH = 1.4
"""Independent noise values per width: they decorrelate over the width at half the peak power."""
_TRIALS_PER_LOOK = 4
"""Per axis, a search between independent values finds high peaks about this much more often."""
_FEWEST_LOOKS = 12
"""A part of the window with fewer is little more than the peak's own lobe."""
_LOUDEST_STRIP = 1.6
"""In even noise, the loudest strip through a point reads about this many times the true level."""


def values_at(power: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The map at cells (..., 3); NaN outside it."""
    inside = ((cells >= 0) & (cells < power.shape)).all(axis=-1)
    flat = cells @ np.array([power.shape[1] * power.shape[2], power.shape[2], 1])
    return np.where(inside, power.ravel().take(flat, mode="clip"), np.float32(np.nan))


def maxima(power: np.ndarray, core: tuple[slice, ...], floor: float) -> np.ndarray:
    """The cells within `core` and above `floor` that no neighbour exceeds. Of equals, the first."""
    top = power > floor
    for axis in range(3):
        line, flags = np.moveaxis(power, axis, 0), np.moveaxis(top, axis, 0)
        flags[1:] &= line[1:] > line[:-1]
        flags[:-1] &= line[:-1] >= line[1:]
    cells = np.argwhere(top[core]) + [part.start for part in core]
    steps = np.array(list(itertools.product(*((-1, 0, 1) if size > 1 else (0,) for size in power.shape))))
    return cells[~(values_at(power, cells[:, np.newaxis] + steps) > power[*cells.T, np.newaxis]).any(axis=1)]


def flanks(power: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Distances (peak, axis, side) to a quarter of the peak, or to the saddle before a resolved neighbour.

    NaN if the map ends first; -1 if the map rises above the peak without dipping to half, as on a shoulder.
    """
    steps = np.array([[-unit, unit] for unit in np.eye(3, dtype=int)]).reshape(6, 3)
    found = np.full(6 * len(cells), np.nan)
    walking, start = np.arange(found.size), 0
    while walking.size:
        away = np.arange(start, 3 * start + 4)
        places = cells[walking // 6, np.newaxis] + away[:, np.newaxis] * steps[walking % 6, np.newaxis]
        heights = np.sqrt(values_at(power, places) / power[*cells[walking // 6].T, np.newaxis])
        last, value = heights[:, :-1], heights[:, 1:]
        ends = np.array([value <= 1 / 2, (value > last) & (last**2 <= 1 / 2), value > 1, np.isnan(value)])
        done = np.flatnonzero(ends.any(axis=(0, 2)))
        first = ends[:, done].any(axis=0).argmax(axis=1)
        last, value, step = last[done, first], value[done, first], away[first]
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = [step + (last - 1 / 2) / (last - value), step, -1, np.nan]
        found[walking[done]] = np.select(list(ends[:, done, first]), distances)  # type: ignore[arg-type]
        walking, start = np.delete(walking, done), away[-1]
    return found.reshape(-1, 3, 2)


def widths(sides: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Full widths from flanks. One that the map cuts off mirrors the other; with neither, the map's
    length."""
    full = np.where(
        np.isnan(sides).any(axis=-1), 2 * np.fmax(sides[..., 0], sides[..., 1]), sides.sum(axis=-1)
    )
    return np.where(full > 0, full, shape)


def first_sidelobe(power: np.ndarray, cell: np.ndarray, sides: np.ndarray) -> float:
    """Along the axes, the highest first maximum beyond the main lobe, or else the level at three widths."""
    highest = 0.0
    for (axis, side), flank in np.ndenumerate(sides):
        if flank > 0:
            away = np.arange(np.ceil(flank), int(6 * flank) + 2, dtype=int) * (2 * side - 1)
            values = values_at(power, cell + np.outer(away, np.arange(3) == axis))
            values = values[~np.isnan(values)]
            tops = np.flatnonzero(np.logical_or.accumulate(np.diff(values) > 0) & (np.diff(values) < 0))
            highest = max(highest, *values[tops[:1] if tops.size else slice(-1, None)], 0)
    return float(highest)


@functools.cache
def _lattice(axes: tuple[int, ...], side: int) -> np.ndarray:
    """Points (n, 3) that fill the box from -1 to 1 along `axes`."""
    ticks = (2 * np.arange(side) + 1) / side - 1
    return np.array(list(itertools.product(*(ticks if axis in axes else [0] for axis in range(3)))))


@functools.cache
def _strips(axes: tuple[int, ...]) -> np.ndarray:
    """Points (strip, n, 3), in widths, of narrow strips through the origin that leave out its lobe."""
    along = np.arange(2, 2 * _WINDOW + 3) / 2
    along, across = (each.ravel() for each in np.meshgrid(np.r_[-along, along], np.array([-1, 0, 1]) / 3))
    count, strips = 16 if len(axes) == 2 else 8, []
    for (first, second), turn in itertools.product(itertools.combinations(axes, 2), range(count)):
        turned = (along + 1j * across) * np.exp(1j * np.pi * turn / count)
        strips.append(
            np.outer(turned.real, np.arange(3) == first) + np.outer(turned.imag, np.arange(3) == second)
        )
    return np.reshape(strips, (-1, along.size, 3))


def _quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Along the last axis, leaving out NaN and zero, which are no data."""
    ordered = np.sort(np.where(values > 0, values, np.float32(np.nan)), axis=-1)
    rank = np.rint(share * (np.isfinite(ordered).sum(axis=-1, keepdims=True) - 1)).astype(int)
    return np.take_along_axis(ordered, rank, axis=-1)[..., 0]


def _window(
    power: np.ndarray, cells: np.ndarray, reach: np.ndarray, lattice: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells (peak, n, 3) of a lattice that fills each window within the map, and their values."""
    low, high = np.maximum(cells - reach, 0), np.minimum(cells + reach, np.array(power.shape) - 1)
    places = np.rint((high + low)[:, np.newaxis] / 2 + (high - low)[:, np.newaxis] / 2 * lattice).astype(int)
    return places, power[*np.moveaxis(places, -1, 0)]


def _long_axes(power: np.ndarray) -> tuple[int, ...]:
    return tuple(axis for axis, size in enumerate(power.shape) if size > 1)


def trials(width: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The share of a map's cells that count as separate chances for a peak of each width."""
    return np.clip(_TRIALS_PER_LOOK * _LOOKS_PER_WIDTH / width, 1 / np.array(shape), 1).prod(axis=1)


def at_best(power: np.ndarray, cells: np.ndarray, width: np.ndarray) -> dict[str, np.ndarray]:
    """A quick reading of `surroundings` that errs in each peak's favour, for passing over the hopeless."""
    axes = _long_axes(power)
    values = _window(power, cells, _WINDOW * np.maximum(width, 2), _lattice(axes, 8 if len(axes) < 3 else 4))[
        1
    ]
    sure = {"looks": np.full(len(cells), 100 * _ENOUGH_LOOKS), "scatter": np.ones(len(cells))}
    return sure | {"level": _quantile(values, LOW) * 2 / 3, "trials": trials(width, power.shape)}


def surroundings(power: np.ndarray, cells: np.ndarray, width: np.ndarray) -> dict[str, np.ndarray]:
    """The noise around each peak.

    Where its level changes, a window centred on the peak takes in quieter ground. So besides its ``level``,
    it is read on every side of the peak and along strips through it, and ``loud`` is the highest reading.
    ``scatter`` is the ratio of the two quantiles, and ``looks`` counts the window's independent values.
    """
    axes, shape = _long_axes(power), np.array(power.shape)
    density, unit = np.minimum(1, _LOOKS_PER_WIDTH / width), np.maximum(width, 2)
    reach, looks = np.zeros(unit.shape), np.zeros(len(cells))
    for wider in np.geomspace(1, 8, 10):
        reach = np.where((looks < _ENOUGH_LOOKS)[:, np.newaxis], wider * _WINDOW * unit, reach)
        span = np.minimum(cells + reach, shape - 1) - np.maximum(cells - reach, 0) + 1
        looks = np.maximum(span * density, 1).prod(axis=1)
    places, values = _window(power, cells, reach, _lattice(axes, 28 if len(axes) < 3 else 9))
    level = _quantile(values, LOW)
    readings = [level]
    for axis, sign in itertools.product(axes, (-1, 1)):
        side = sign * (places[..., axis] - cells[:, [axis]]) >= 0
        enough = side.mean(axis=1) * looks >= 2 * _FEWEST_LOOKS
        readings.append(np.where(enough, _quantile(values * side, LOW), 0))
    if len(axes) > 1:
        strips = _strips(axes)
        along = values_at(power, np.rint(cells[:, None, None] + strips * unit[:, None, None]).astype(int))
        enough = (along > 0).mean(axis=-1) >= 1 / 3
        medians = np.where(enough, _quantile(along, 0.5), 0).max(axis=1)
        readings.append(medians * np.log1p(-LOW) / np.log(0.5) / _LOUDEST_STRIP)
    return {
        "level": level,
        "loud": np.fmax.reduce(readings),
        "scatter": _quantile(values, HIGH) / level,
        "looks": looks,
        "trials": trials(width, power.shape),
    }


def extent(power: np.ndarray, cell: np.ndarray, width: np.ndarray, steps: np.ndarray, most: float) -> float:
    """Return the length of the patch in which the power stays above a quarter of the peak's, up to `most`.

    It bridges gaps of about half its thickness, as fringes and coarse grids leave in a ridge. `steps` are the
    grid's, in the unit of `most`.
    """
    return _patch(power, cell, width, steps, most, 1 / 4)[0]


def slab_length(
    power: np.ndarray, cell: np.ndarray, width: np.ndarray, steps: np.ndarray, most: float
) -> float:
    """Return the `extent` of a patch that ends as a slab's does; zero if it fades out or runs on.

    A reflector's image fades where the survey ceases to light it. A body's stops within a beam width.
    """
    if (length := extent(power, cell, width, steps, most)) > most:
        return 0
    fainter, cut_off = _patch(power, cell, width, steps, _ABRUPT * length, 1 / 8)
    return length if fainter < _ABRUPT * length and not cut_off else 0


def _patch(
    power: np.ndarray, cell: np.ndarray, width: np.ndarray, steps: np.ndarray, most: float, share: float
) -> tuple[float, bool]:
    """Return the length of the patch above a `share` of a peak's power, and whether an edge cuts it off."""
    thinnest = np.min(width * steps, where=steps > 0, initial=np.inf)
    steps = np.where(steps > 0, steps, np.inf)
    scanned, stride = np.isfinite(steps), np.maximum(thinnest / 4 // steps, 1).astype(int)
    # Most patches end well inside a small box.
    for cells in (np.minimum(3 * width / 2, most / steps), most / steps):
        count = np.minimum(cells // stride + 1, power.shape).astype(int)
        before = np.minimum(count, cell // stride)
        box = tuple(
            slice(c - b * s, c + n * s + 1, s) for c, b, n, s in zip(cell, before, count, stride, strict=True)
        )
        high = power[box] >= share * power[*cell]
        labels = scipy.ndimage.label(scipy.ndimage.maximum_filter(high, 3), _AROUND)[0]
        patch = np.argwhere(high & (labels == labels[*before])) - before
        length = float(np.linalg.norm(np.ptp(patch, axis=0) * stride * np.nan_to_num(steps, posinf=0)))
        if length > most or (np.abs(patch) < count - 2).all(where=scanned):
            break
    places = cell + patch * stride
    return length, bool(((places < stride) | (places + stride >= power.shape)).any(where=scanned))

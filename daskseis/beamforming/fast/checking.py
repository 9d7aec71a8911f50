"""How far a fast sum lies from the sum of every trace, judged from the recorded samples themselves.

There are two causes of error, and a test for each. The band leaves something out of each trace, and runs on
beyond the record's ends. That is summed over the whole box from a sample of the traces, whose scatter makes
it seem larger than it is. Merging errs too, so every trace is summed at some cells of each tile.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from daskseis.beamforming.fast import band as bands
from daskseis.beamforming.fast.records import Box, Records
from daskseis.beamforming.kernels import probes
from daskseis.beamforming.steering import Uniform
from daskseis.kernels.simd import LANES

_USUAL_TILES, _FEWEST_POINTS, _USUAL_POINTS = 64, 256, 1024
"""Tiles have about the usual points, but a small box still gets many of them."""
_SAFETY = 3
"""A tile's greatest error over the greatest at its probes. Gaussian errors peak at 4.7 standard deviations
of their real part among 100,000 cells, and sixteen probes typically show 2."""
_SAMPLE_SAFETY = 3 / 2
"""Where a few of the traces make the error, a sample can hold less than its share of them."""
CREST = 5 * _SAMPLE_SAFETY
"""The greatest envelope in a scan of noise, over the RMS of its real part, with that margin."""
MOST_DRAWN = 1 / 8
"""The share of the traces that may be spent on what the band left out."""
_LEAST_DRAWN, _BATCH = 64, 256


@dataclass(frozen=True)
class Verdict:
    """A tile's error, as a multiple of the bound, and whether a wider band or closer fit would lessen it."""

    tile: Box
    error: float
    curable: bool


@dataclass(frozen=True)
class Check:
    """The tests of a box that was filled from `records` within `band`."""

    direct: Uniform
    records: Records
    box: Box
    band: bands.Band
    levels: np.ndarray
    """Roughly the RMS of what the band leaves out of each trace."""

    def verdicts(self, sums: np.ndarray, allowed: np.ndarray) -> list[Verdict]:
        """One for each tile. `sums` and the errors `allowed` (x, y, 1) are those of the whole scan."""
        tiles = _tiles(self.box)
        most = max(MOST_DRAWN * len(self.records), 4 * _LEAST_DRAWN)
        count = np.clip(
            (CREST * (self.records.weights @ self.levels) / allowed.max()) ** 2, _LEAST_DRAWN, most
        )
        missed, inside = self._left_out([self.box], int(count), allowed)
        left_out = [_largest(missed[0][tile.within(self.box)]) for tile in tiles]
        # Tiles near the bound get a larger sample. Its scatter falls with the root of its size.
        limit = np.sqrt(most / count) if 2 * count < most else 0
        if doubtful := [n for n, (error, _) in enumerate(left_out) if 1 / 2 < error < limit]:
            count = min(most, 2 * count * max(2, *(left_out[n][0] ** 2 for n in doubtful)))
            missed = self._left_out([tiles[n] for n in doubtful], int(count), allowed)[0]
            for number, picture in zip(doubtful, missed, strict=True):
                left_out[number] = _largest(picture)
        del missed

        generator, cells = np.random.default_rng(0), []
        for tile, (_, suspect) in zip(tiles, left_out, strict=True):
            brightest = _largest(size(tile.of(sums)) / allowed[tile.index[1:3]])[1]
            cells.append(_probes(tile, generator, brightest, suspect))
        index = tuple(np.hstack(cells))
        exact = self._exact(*(axis[at] for axis, at in zip(self.box.scan, index, strict=True)))
        found = np.abs(sums[0][index] - exact) / allowed[..., 0][index[1:3]]
        probed = np.nan_to_num(_SAFETY * found.reshape(len(tiles), -1).max(axis=1), nan=np.inf)
        return [
            Verdict(tile, max(error, other), inside or other <= 1 or not self._meets_ends(tile))
            for tile, error, (other, _) in zip(tiles, probed, left_out, strict=True)
        ]

    def _meets_ends(self, tile: Box) -> bool:
        soonest, latest = self.records.times(tile)
        return any(((soonest < end) & (end < latest)).any() for end in (self.records.t0, self.records.end))

    def _left_out(self, boxes: list[Box], count: int, allowed: np.ndarray) -> tuple[list[np.ndarray], bool]:
        """Its beam in each box over what is allowed, and whether most of it lies well inside the record."""
        records, direct = self.records, self.direct
        sizes = (records.weights * each.astype(np.float64) for each in (self.levels, records.peaks))
        drawn = records.draw(np.sum([each / each.sum() for each in sizes if each.any()], axis=0), count)
        totals, balance = [np.zeros((direct.parts, *box.shape), np.float32) for box in boxes], 0.0
        for first in range(0, len(drawn), _BATCH):
            some = drawn[first : first + _BATCH]
            rows, t0, inner, outer = bands.remainder(some, self.band, direct.parts)
            balance += some.weights @ (inner - outer)
            for box, total in zip(boxes, totals, strict=True):
                found = direct.read(rows, direct.rate, t0, some.traces, box.columns, box.axes[0], box.axes[3])
                total += found.reshape(total.shape)
                del found
        return [
            size(totals.pop(0)) * (_SAMPLE_SAFETY / allowed[box.index[1:3]]) for box in boxes
        ], balance > 0

    def _exact(self, speeds: np.ndarray, *axes: np.ndarray) -> np.ndarray:
        """The real part of the sum of every trace, at these velocities, x, y and z."""
        records = self.records
        read = probes.Probes(np.stack(axes), speeds, records.t0, records.dt, self.direct.aperture)
        rows = np.zeros((_BATCH, records.count + 2 * probes.MARGIN), np.float32)
        for first in range(0, len(records), _BATCH):
            some = records[first : first + _BATCH]
            rows[: len(some), probes.MARGIN : -probes.MARGIN] = some.values
            read.add(rows, some.traces)
        return read.sums


def size(sums: np.ndarray) -> np.ndarray:
    """The absolute value of one part, or of two as a complex number."""
    if len(sums) == 1:
        return np.abs(sums[0])
    joined = np.empty(sums.shape[1:], np.complex64)
    joined.real, joined.imag = sums
    return np.abs(joined)


def _largest(picture: np.ndarray) -> tuple[float, tuple[np.intp, ...]]:
    cell = np.unravel_index(picture.argmax(), picture.shape)
    return float(picture[cell]), cell


def _tiles(box: Box) -> list[Box]:
    """The parts of a box that pass or fail by themselves."""
    found, most = [box], np.clip(_USUAL_TILES, box.points // _USUAL_POINTS, box.points // _FEWEST_POINTS)
    while 2 * len(found) <= most:
        finer = [part for tile in found for part in tile.parts()]
        if not len(found) < len(finer) <= most:
            break
        found = finer
    return found


def _probes(tile: Box, generator: np.random.Generator, *suspects: tuple[np.intp, ...]) -> np.ndarray:
    """Sixteen cells (4, cell) of the scan: the suspects, the corners, and some by chance."""
    shares = generator.random((4, LANES))
    # Fits err most at corners and extreme velocities. On a line these eight are all of them.
    shares[[0, 1, 3], -8:] = np.indices((2, 2, 2)).reshape(3, -1)
    shares[2, -8:] = shares[2, -8:].round()
    cells = tile.nodes(shares)
    cells[:, : 2 * len(suspects)] = np.repeat(np.transpose(suspects), 2, axis=1)
    # Each with a neighbour, since at one cell the error may all be in the imaginary part.
    neighbours = cells[3, 1 : 2 * len(suspects) : 2]
    neighbours[:] = np.abs(neighbours - 1) % tile.shape[3]
    return cells + [[cut.start] for cut in tile.index]

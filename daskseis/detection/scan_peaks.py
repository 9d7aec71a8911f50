"""Every peak of a scan that may be significant, measured tile by tile."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskseis.beamforming.acquisition import AcquisitionGeometry
from daskseis.detection.kernels import peaks
from daskseis.detection.kernels.dips import LONGEST_BODY
from daskseis.detection.noise import Noise
from daskseis.detection.psf import PointSpreadFunction
from daskseis.detection.segments import OF_PLANE
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks

AXES = ["x", "y", "z"]
CELL = ["i", "j", "k"]
WIDTHS = [f"width_{axis}" for axis in AXES]
POINT = [*AXES, "velocity"]
PULSE = ["mean_square_frequency", "frequency_variance"]

PRECISION = 0.003**2
"""Beams are exact to about this share of a map's highest power, so nothing fainter is a peak."""
_BRIGHT = 0.8
"""Peaks with this share of a map's highest power are kept regardless: a target must not lose its place to its
own fainter image at another velocity, just because that has quieter surroundings."""
_TILES = {2: (2048, 256), 3: (160, 40)}
"""The side and the halo, in cells, of the tiles of a section and of a volume."""
_WIDTHS_IN_HALO, _THINNING = 4, 4
"""A peak wider than this allows is measured again on a map with every fourth cell."""
_BATCH = 1024

Columns = dict[str, np.ndarray]


def measure(
    scan: xr.DataArray, speeds: xr.DataArray | None, acquisition: AcquisitionGeometry, threshold: float
) -> pd.DataFrame:
    """The peaks of a (velocity, x, y, z) scan, strongest first. `speeds` are those of a best-velocity map."""
    side, halo = _TILES[2 if min(scan.shape[1:]) == 1 else 3]
    noise, tables, thinning, narrowest = Noise.of(scan), [], 1, 0.0
    if speeds is not None:
        pair = xr.Variable.concat([scan.variable, speeds.variable.set_dims(scan.sizes)], "velocity")
        scan = scan[[0, 0]].copy(data=pair.data)
    while True:
        thin = scan[:, ::thinning, ::thinning, ::thinning]
        cells = math.prod(min(size, side + 2 * halo) for size in thin.shape[1:])
        most: Any = max(thin.chunksizes.get("velocity", (8,)))
        together = 2 if speeds is not None else min(most, blocks.block_bytes() // (4 * cells))
        axes = [thin[axis].values.astype(np.float64) for axis in POINT]
        fewer = replace(noise, cells=noise.cells * thin.size / scan.size)
        search = _Search(axes, speeds is not None, acquisition, fewer, threshold)
        tiles = dict.fromkeys(AXES, side) | {"velocity": together}
        found = pd.concat(
            blocks.scan_tiles(search.tile, thin, tiles, dict.fromkeys(AXES, halo), name="detect")
        )
        found[CELL] *= thinning
        found["trials"] *= thin.size / scan.size
        wide = (found["cells_wide"] > halo / _WIDTHS_IN_HALO) & (max(thin.shape[1:]) > side)
        tables.append(found[~wide & (found["cells_wide"] > narrowest)])
        if not wide.any():
            break
        # The two maps' ranges of width overlap, so that rounding loses no peak between them.
        thinning, narrowest = thinning * _THINNING, halo / _WIDTHS_IN_HALO / _THINNING / 2
    found = pd.concat(tables).sort_values(["power", "velocity", *CELL], ascending=[False, *[True] * 4])
    return found[found["power"] >= PRECISION * found["power"].max()].reset_index(drop=True)


def in_metres(metres: np.ndarray, index: Any, before: Any, after: Any) -> np.ndarray:
    """A width, from flanks in cells. A flank that the grid cuts off is taken to mirror the other."""
    low, centre, high = (
        np.interp(at, np.arange(metres.size), metres) for at in (index - before, index, index + after)
    )
    width = np.where(np.isnan(high - low), 2 * np.fmax(centre - low, high - centre), high - low)
    return np.where(width > 0, width, np.nan)


def local_steps(axis: np.ndarray, index: Any) -> np.ndarray:
    """The spacing of an axis at these indices; zero if it has one value."""
    return np.gradient(axis)[index] if axis.size > 1 else np.zeros(np.shape(index))


@dataclass(frozen=True)
class _Search:
    axes: list[np.ndarray]
    """x, y, z and velocity."""
    paired: bool
    """Whether the scan is a map of power and one of its velocities."""
    acquisition: AcquisitionGeometry
    noise: Noise
    threshold: float

    def tile(self, tile: np.ndarray, start: tuple[int, ...], core: tuple[slice, ...]) -> pd.DataFrame:
        if (tile < 0).any() or np.isinf(tile).any():
            raise DaskseisError(
                "detect needs a power or semblance, but the map has negative or infinite values."
            )
        maps = [tile] if self.paired else zip(tile, self.axes[-1][start[0] :], strict=False)
        return pd.DataFrame(
            _joined([self._map(power, speed, np.array(start[1:]), core[1:]) for power, speed in maps])
        )

    def _map(self, power: np.ndarray, speed: Any, corner: np.ndarray, core: tuple[slice, ...]) -> Columns:
        power = np.array(power, order="C")
        power[np.isnan(power)] = 0
        top = float(power.max())
        cells = peaks.maxima(power, core, PRECISION * top)
        batches = np.array_split(cells, len(cells) // _BATCH + 1)
        found = _joined([self._prescreen(power, batch, _BRIGHT * top) for batch in batches])
        cells, sides = found.pop("cells"), found.pop("sides")
        sidelobes = [peaks.first_sidelobe(power, *each) for each in zip(cells, sides, strict=True)]
        found["sidelobe_ratio"] = np.minimum(sidelobes / found["power"], 1)
        found["velocity"] = np.broadcast_to(speed, power.shape)[*cells.T].astype(np.float64)
        steps = np.empty(cells.shape)
        for n, (index, metres) in enumerate(zip((cells + corner).T, self.axes, strict=False)):
            found[CELL[n]], found[AXES[n]], steps[:, n] = index, metres[index], local_steps(metres, index)
            found[WIDTHS[n]] = in_metres(metres, index, *sides[:, n].T)

        width, scanned = peaks.widths(sides, power.shape), np.flatnonzero(np.array(power.shape) > 1)
        points = np.column_stack([found[name] for name in POINT])
        psf = PointSpreadFunction.fitted(self.acquisition, points, width * steps, scanned)
        longest = psf.longest(self.acquisition.illuminated_length)
        lengths = [peaks.extent(power, *each) for each in zip(cells, width, steps, longest, strict=True)]
        drawn_out, slab = np.array(lengths) > longest, np.zeros(len(cells))
        longest_slab = np.minimum(
            (LONGEST_BODY + 1) * psf.wavelengths(found["velocity"]),
            OF_PLANE * 2 * self.acquisition.illuminated_length,
        )
        for row in np.flatnonzero(drawn_out):
            slab[row] = peaks.slab_length(power, cells[row], width[row], steps[row], longest_slab[row])
        found |= dict(zip(PULSE, psf.spectral_moments.T, strict=True))
        return found | {"cells_wide": width.max(axis=1), "drawn_out": drawn_out & (slab == 0), "slab": slab}

    def _prescreen(self, power: np.ndarray, cells: np.ndarray, bright: float) -> Columns:
        """The peaks among `cells` that could be significant, with the noise around each."""
        sides = peaks.flanks(power, cells)
        width, height = peaks.widths(sides, power.shape), power[*cells.T].astype(np.float64)
        rough = peaks.at_best(power, cells, width)
        hopeful = self.noise.significance(rough, height, rough["level"]) >= self.threshold
        kept = ~(sides < 0).any(axis=(1, 2)) & (hopeful | (height >= bright))
        found = {"cells": cells[kept], "sides": sides[kept], "power": height[kept]}
        found |= peaks.surroundings(power, cells[kept], width[kept])
        at_best = self.noise.significance(found, found["power"], found["level"])
        kept = (at_best >= self.threshold) | (found["power"] >= bright)
        return {name: values[kept] for name, values in found.items()}


def _joined(tables: list[Columns]) -> Columns:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}

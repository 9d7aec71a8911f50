"""The sweep of `find`: beam power with reflectors attenuated, and the detection statistic beside it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.ndimage
import xarray as xr

from daskseis import lines
from daskseis.beamforming.beam import beam_power, complex_beam
from daskseis.beamforming.tasks import GRID
from daskseis.detection.kernels import dips
from daskseis.detection.kernels.background import local_level
from daskseis.graphs import blocks
from daskseis.survey import RECEIVER, SOURCE
from daskseis.workflows.find.traces import stations

CELLS_PER_WAVELENGTH = 8
"""An image holds two cycles to the wavelength, so this samples twice the dominant frequency."""
_SMALLEST = {"x": 10, "z": 6}
"""Wavelengths. At least so much is swept, however small the grid, to measure the background in."""
_MOST_MAPS = 4
"""Of one task that separates dips."""


@dataclass(frozen=True)
class CrossLine:
    """The planes through a crooked line in which it is swept. Angles are in radians from the vertical."""

    angles: np.ndarray
    axis_z: float
    """The z of the straight line about which the planes turn."""

    def turned(self, point: np.ndarray, angle: float) -> np.ndarray:
        """Return x, y, z and velocity of a point of the vertical plane, once that is turned by `angle`."""
        radius = point[2] - self.axis_z
        return np.array([point[0], radius * np.sin(angle), self.axis_z + radius * np.cos(angle), point[3]])

    def seen_from(self, records: xr.DataArray, angle: float) -> xr.DataArray:
        """Return the records with their stations in a frame in which that plane is y = 0."""
        coords = {}
        for names, end in zip((SOURCE, RECEIVER), stations(records, on_line=True), strict=True):
            along, across, z = np.moveaxis(end[:, 0] if names is SOURCE else end, -1, 0)
            turned = (z - self.axis_z + 1j * across) * np.exp(-1j * angle)
            for name, values in zip(names, (along, turned.imag, self.axis_z + turned.real), strict=True):
                coords[name] = records[name].variable.copy(data=values)
        moved = records.assign_coords(coords)
        moved.attrs = {name: value for name, value in records.attrs.items() if name != lines.LINE}
        return moved


@dataclass(frozen=True)
class Sweep:
    """Where and at which velocities the records are summed."""

    velocity: np.ndarray
    grid: dict[str, Any]
    period: float
    beam: dict[str, Any]
    from_above: bool
    cross_line: CrossLine | None = None

    @property
    def coherent(self) -> bool:
        """Return whether the beams keep their phase, without which dips cannot be told apart."""
        plain = (
            self.beam.get("measure", "power") == "power" and self.beam.get("shots", "coherent") == "coherent"
        )
        return plain and min(self.grid["x"].size, self.grid["z"].size) > 1

    @property
    def on_line(self) -> bool:
        """Return whether x is distance along the line, and there is no y axis."""
        return "y" not in self.grid

    def scan(self, records: xr.DataArray) -> xr.Dataset:
        """Return ``power`` and the detection statistic ``contrast``, (velocity, x, [y], z), still lazy."""
        return self._images(records, ("power", "contrast", "background"))

    def image(self, records: xr.DataArray, velocity: float) -> xr.Dataset:
        """Return all of `dips.Separated` at one velocity, under the line, as (x, [y], z) in memory."""
        one = replace(self, velocity=np.array([velocity]), cross_line=None)
        return one._images(records, dips.Separated._fields).isel(velocity=0).compute()

    def _images(self, records: xr.DataArray, names: Sequence[str]) -> xr.Dataset:
        records = records.chunk()
        fine, kept = self._swept_grid() if self.coherent else (self.grid, dict.fromkeys("xz", slice(None)))
        beams = self._beams(records, fine)
        volumes = [
            xr.Variable(GRID, beam.data if "y" in beam.dims else beam.data[:, :, None]) for beam in beams
        ]
        map_bytes = sum(beam.dtype.itemsize for beam in beams) * fine["x"].size * fine["z"].size
        maps = int(np.clip(blocks.block_bytes() // map_bytes, 1, _MOST_MAPS))
        data = blocks.map_blocks(
            _separated,
            ("quantity", *GRID),
            xr.Variable("velocity", self.velocity * self.period),
            *volumes,
            name="separate_by_dip",
            sizes={"quantity": len(names), **{axis: self.grid[axis].size for axis in "xz"}},
            chunks={"velocity": 1 if "y" in fine else maps, "y": maps},
            steps=tuple(float(np.diff(fine[axis]).max(initial=0)) for axis in "xz"),
            kept=(kept["x"], kept["z"]),
            from_above=self.from_above,
            names=tuple(names),
        )
        like = beams[0].isel(kept)
        like = like.assign_coords({axis: like[axis].copy(data=self.grid[axis]) for axis in "xz"})
        if self.coherent:
            steps = [records.attrs.get("history", ""), f"separate_by_dip(velocities={self.velocity.size})"]
            like = like.assign_attrs(history="\n".join(filter(None, steps)))
        values = data if "y" in like.dims else data[:, :, :, 0]
        return xr.Dataset({name: like.copy(data=values[number]) for number, name in enumerate(names)})

    def _beams(self, records: xr.DataArray, grid: dict[str, Any]) -> list[xr.DataArray]:
        """Return the lazy beam under the line, and then that in each slanting plane through it."""
        if not self.coherent:
            return [beam_power(records, velocity=self.velocity, **grid, **self.beam)]
        options: dict[str, Any] = {name: self.beam.get(name) for name in ("aperture", "max_error")}
        beams = [complex_beam(records, velocity=self.velocity, **grid, **options)]
        if (planes := self.cross_line) is not None:
            for angle in planes.angles[planes.angles != 0]:
                turned = planes.seen_from(records, angle)
                beams.append(complex_beam(turned, velocity=self.velocity, y=[0], **grid, **options))
        return beams

    def _swept_grid(self) -> tuple[dict[str, np.ndarray], dict[str, slice]]:
        """Return axes that sample the wavelet and run on past the grid, and the grid's slices of those."""
        wavelengths, fine, kept = self.velocity * self.period, dict(self.grid), {}
        for name in "xz":
            axis = self.grid[name]
            every = int(np.ceil((axis[1] - axis[0]) * CELLS_PER_WAVELENGTH / wavelengths.min() / (1 + 1e-6)))
            step = np.ptp(axis) / (axis.size - 1) / every
            beyond = max(wavelengths.max(), (_SMALLEST[name] * np.median(wavelengths) - np.ptp(axis)) / 2)
            margin, count = int(beyond / step), (axis.size - 1) * every + 1
            fine[name] = axis[0] + step * np.arange(-margin, count + margin)
            kept[name] = slice(margin, margin + count, every)
        return fine, kept


def _separated(
    wavelengths: np.ndarray,
    *beams: np.ndarray,
    steps: tuple[float, float],
    kept: tuple[slice, slice],
    from_above: bool,
    names: tuple[str, ...],
) -> np.ndarray:
    """Return some of `dips.Separated` as (name, velocity, x, y, z), from the beams of one or more planes."""
    speeds, _, rows, _ = beams[0].shape
    columns, depths = beams[0][0, :, 0][kept].shape
    result = np.empty((len(names), speeds, columns, rows, depths), np.float32)
    every = [part.step or 1 for part in kept]
    for speed, row in np.ndindex(speeds, rows):
        planes = np.array(
            [_one_map(beam[speed, :, row], steps, wavelengths[speed], from_above) for beam in beams]
        )
        # Each cell shows the plane in which it has the most power.
        best = planes[:, :1].argmax(axis=0, keepdims=True)
        found = dips.Separated(
            *(np.take_along_axis(planes, best, axis=0)[0] if len(beams) > 1 else planes[0])
        )
        if max(every) > 1:  # No peak is lost between a coarse grid's cells.
            found = found._replace(contrast=scipy.ndimage.maximum_filter(found.contrast, every))
        result[:, speed, :, row] = [getattr(found, name)[kept] for name in names]
    return result


def _one_map(
    beam: np.ndarray, steps: tuple[float, float], wavelength: float, from_above: bool
) -> dips.Separated:
    if np.iscomplexobj(beam):
        return dips.separate(beam, steps, wavelength, from_above)
    # Without phase, the statistic is the power over its own background.
    cells = np.array([wavelength / step if step else 1 for step in steps])
    background = 1.4 * local_level(beam, cells)
    contrast = np.divide(beam, background, out=np.zeros_like(beam), where=background > 0)
    return dips.Separated(beam, contrast, background, np.sqrt(beam), *np.zeros((2, *beam.shape), np.float32))


def as_volume(scan: xr.Dataset) -> xr.Dataset:
    """Return a scan or an image with a y axis, which on a line is just zero."""
    scan = scan if "y" in scan.dims else scan.expand_dims(y=[0.0])
    return scan.transpose(..., "x", "y", "z")

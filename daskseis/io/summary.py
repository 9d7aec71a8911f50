"""What a survey's headers say: sampling, offsets, fold, aliasing, and geometry that cannot be right."""

from __future__ import annotations

import json
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from daskseis import geometry, physics
from daskseis.io.traces import listed
from daskseis.stations import is_borehole
from daskseis.survey import RECEIVER, SOURCE, sampling, standard

_SLOWEST_SOIL = 50.0


def _duration(seconds: float, like: float) -> str:
    """`seconds` in the unit that suits the time `like`."""
    scale, unit = (1, "s") if like >= 0.5 else (1e-3, "ms") if like >= 1e-4 else (1e-9, "ns")
    return f"{seconds / scale:.6g} {unit}"


def _span(values: np.ndarray) -> str:
    low, high = (f"{round(float(v), 3) + 0.0:.10g}" for v in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


class Summary:
    """The figures that ``daskseis info`` prints. None needs a sample."""

    def __init__(self, survey: xr.DataArray) -> None:
        self.survey = survey = standard(survey)
        self.t0, self.dt = sampling(survey)
        self.live = survey["live"].values
        self.sources = np.stack([survey[name].values for name in SOURCE], axis=-1)
        self.receivers = np.stack([survey[name].values for name in RECEIVER], axis=-1)
        self.placed = (
            self.live & np.isfinite(self.receivers).all(-1) & np.isfinite(self.sources).all(-1)[:, None]
        )
        self.shots = np.nonzero(self.placed)[0]
        self.section = self.live.shape[1] == 1 and np.array_equal(
            self.sources, self.receivers[:, 0], equal_nan=True
        )

    @cached_property
    def spacing(self) -> float:
        """The usual distance between neighbouring receivers; NaN if there is none."""
        steps = self._steps(self.receivers[self.placed])
        within = steps[np.diff(self.shots) == 0]
        return self._usual(within if within.size else steps)

    @cached_property
    def offsets(self) -> np.ndarray:
        """Source to receiver, for each trace that has both."""
        return geometry.distance(self.survey).values[self.placed]

    @cached_property
    def borehole(self) -> bool:
        """Whether the receivers lie down a hole."""
        return is_borehole(self.receivers[self.placed])

    @cached_property
    def line(self) -> geometry.Line:
        """The line through the stations."""
        return geometry.fit_line(self.survey)

    @staticmethod
    def _steps(points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(np.diff(points, axis=0), axis=-1)

    @staticmethod
    def _usual(steps: np.ndarray) -> float:
        return float(np.median(steps[steps > 0])) if (steps > 0).any() else np.nan

    def facts(self) -> Iterator[tuple[str, str]]:
        """Labelled lines."""
        survey, (shots, receivers, samples) = self.survey, self.survey.shape
        if "file_format" in survey.attrs:
            yield "Files", f"{len(json.loads(survey.attrs['files']))}; {survey.attrs['file_format']}"
        if self.section:
            yield "Section", f"{shots} traces, numbered {_span(survey['shot'].values)}"
        else:
            yield "Shots", f"{shots}, numbered {_span(survey['shot'].values)}"
            yield "Receivers", f"{receivers} per shot, numbered {_span(survey['receiver'].values)}"
        yield (
            "Traces",
            f"{self.live.sum()} live, {(~self.live).sum()} dead or absent; {format_bytes(survey.nbytes)}",
        )
        end = self.t0 + self.dt * (samples - 1)
        start, stop = (_duration(t, end - self.t0) for t in (self.t0, end))
        step = _duration(self.dt, 100 * self.dt if self.dt < 1e-3 else 1e-3)
        yield "Time", f"{samples} samples at {step}, from {start} to {stop}"
        if "time_zero" in survey.attrs:
            yield "Time zero", {"header": "from the header"}.get(zero := survey.attrs["time_zero"], zero)
        if "crs" in survey.attrs:
            yield "Map grid", survey.attrs["crs"]
        if self.placed.any():
            yield from self._geometry()
        else:
            yield "Geometry", "unknown"
        yield "Aliasing", f"in time, above {0.5 / self.dt:.6g} Hz"
        if self.placed.any() and np.isfinite(self.spacing):
            # A section's times are two-way, which doubles every slope.
            shortest, speed = (
                self.spacing * (4 if self.section else 2),
                "true" if self.section else "apparent",
            )
            yield (
                "",
                f"in space, wavelengths under {shortest:.4g} m: above {1000 / shortest:.4g} Hz for each "
                f"1000 m/s of {speed} velocity",
            )

    def _geometry(self) -> Iterator[tuple[str, str]]:
        sources, receivers = self.sources[self.placed.any(axis=1)], self.receivers[self.placed]
        bearing = np.degrees(np.arctan2(*self.line.direction)) % 360
        along = f"a line towards azimuth {bearing:.1f} degrees" if self.line.fitted else "a line along x"
        yield (
            "Geometry",
            "receivers in a borehole" if self.borehole else "an areal spread" if self.line.areal else along,
        )
        for label, points in (("Sources at", sources), ("Receivers at", receivers))[self.section :]:
            yield (
                "Traces at" if self.section else label,
                "; ".join(f"{a} {_span(v)}" for a, v in zip("xyz", points.T, strict=True)) + " m",
            )
        if self.section:
            yield "Spacing", f"{self.spacing:.4g} m" if np.isfinite(self.spacing) else "none"
            return
        apart = {"receivers": self.spacing, "shots": self._usual(self._steps(sources))}
        if spacings := [f"{name} {step:.4g} m" for name, step in apart.items() if np.isfinite(step)]:
            yield "Spacing", ", ".join(spacings)
        yield "Offsets", f"{_span(self.offsets.round(2))} m"
        if np.isfinite(self.spacing):
            fold = self.fold()
            side = f"{self.spacing / 2:.4g} m"
            bins = f"{side} square" if self.line.areal and not self.borehole else side
            yield (
                "Fold",
                f"at most {fold.max()}, median {np.median(fold):g}, in {fold.size} midpoint bins of {bins}",
            )

    def fold(self) -> np.ndarray:
        """Traces in each occupied midpoint bin of half the receiver spacing."""
        x, y, z = ((self.sources[self.shots] + self.receivers[self.placed]) / 2).T
        axes = (
            [z] if self.borehole else [self.line.along(x, y), self.line.across(x, y)][: 1 + self.line.areal]
        )
        size, bins = self.spacing / 2, {}
        for i, values in enumerate(axes):
            # Bins are centred where midpoints gather, so that rounding does not split them.
            phase = np.angle(np.exp(2j * np.pi * (values - values[0]) / size).sum()) / (2 * np.pi)
            bins[i] = np.floor((values - values[0]) / size - phase + 0.5 + 1e-6)
        return pd.DataFrame(bins).value_counts().to_numpy()

    def flags(self) -> Iterator[str]:
        """Geometry that cannot be right, or seldom is."""
        if not self.live.any():
            yield "every trace is dead."
        if (lost := self.live & ~self.placed).any():
            yield (
                f"{lost.sum()} of {self.live.sum()} live traces have no source or no receiver position. "
                "Give SPS files or a station table with --geometry, or say where the headers hold them "
                "with --header."
            )
        if self.placed.any():
            yield from self._scale_flags()
            yield from self._station_flags()

    def _scale_flags(self) -> Iterator[str]:
        sources, receivers = self.sources[self.placed.any(axis=1)], self.receivers[self.placed]
        radar, end = physics.is_radar(self.survey), self.t0 + self.dt * (self.survey.sizes["time"] - 1)
        fastest = physics.fastest_wave(self.survey)
        if end <= 0:
            yield "the record ends before the shot. Check the start time (--t0)."
        elif (late := self.offsets > fastest * end).mean() > 0.25:
            yield (
                f"{late.sum()} of {late.size} traces are so far from their source that a wave at "
                f"{fastest:g} m/s would arrive after the record ends. Check the coordinate scalar, the "
                "units and the sample interval."
            )
        if not radar and self.spacing < min(_SLOWEST_SOIL * self.dt / 2, 0.05):
            yield (
                f"receivers are only {self.spacing:.2g} m apart. "
                "The coordinates may be degrees or kilometres, or wrongly scaled."
            )
        if self.spacing == 1 and not (receivers % 1).any() and not receivers[:, 1:].any():
            yield "receivers stand at whole numbers exactly 1 m apart. These may be station numbers."
        if (deepest := max(np.abs(sources[:, 2]).max(), np.abs(receivers[:, 2]).max())) > 13000:
            yield f"a station is {deepest:.6g} m from the datum. Check the elevation scalar."
        for one, other, points, others in (
            ("source", "receiver", sources, receivers),
            ("receiver", "source", receivers, sources),
        ):
            if not self.borehole and not points[:, 2].any() and others[:, 2].max() < -20:
                yield f"{other}s have elevations, from {-others[:, 2].max():g} m up, but {one}s have none."

    def _station_flags(self) -> Iterator[str]:
        numbers, receivers = self.survey["shot"].values, self.receivers[self.placed]
        stations = np.vstack([self.sources[self.placed.any(axis=1)], receivers])[:, :2]
        away = np.hypot(*(stations - np.median(stations, axis=0)).T)
        reach = max(
            float(np.percentile(away, 80)), float(np.ptp(receivers[:, 2])), np.nan_to_num(self.spacing)
        )
        if reach > 0 and (stray := away > 30 * reach).any():
            x, y = stations[away.argmax()]
            yield (
                f"{len(np.unique(stations[stray], axis=0))} stations lie far from all others, the farthest "
                f"{away.max():.6g} m off at ({x:.10g}, {y:.10g}). A position may be unset or mistyped, or "
                "in another frame."
            )
        used = np.flatnonzero(self.placed.any(axis=1))
        if used.size > 1 and not np.ptp(self.sources[used], axis=0).any():
            yield f"all {used.size} shots are at one place: repeated blows, or source positions not set."
        twice = pd.DataFrame(receivers).assign(shot=self.shots).duplicated().to_numpy()
        if twice.any() and "component" not in self.survey.coords:
            which = listed(np.unique(numbers[self.shots[twice]]))
            yield f"traces of shot {which} share their receiver position with another; {twice.sum()} in all."
        steps = np.diff(receivers, axis=0)
        if len(steps) > 2:
            # One short step against both its neighbours is the mark of two swapped channels.
            back = np.einsum("ij,ij->i", steps[1:], steps[:-1]) < 0
            near = np.linalg.norm(steps[1:-1], axis=1) < 3 * self.spacing
            onward = np.einsum("ij,ij->i", steps[2:], steps[:-2]) > 0
            swapped = (
                np.flatnonzero(back[1:] & back[:-1] & near & onward & (self.shots[3:] == self.shots[:-3])) + 1
            )
            if 0 < swapped.size < 0.2 * len(steps):
                channels = self.survey["receiver"].values[np.nonzero(self.placed)[1][swapped]]
                yield (
                    f"the spread doubles back after receiver {listed(np.unique(channels))} (shot "
                    f"{listed(np.unique(numbers[self.shots[swapped]]))}). Two positions may be swapped."
                )

    def sketch(self, width: int = 72, height: int = 14) -> list[str]:
        """A map in characters, with equal scales; a side view for a borehole. ``*`` is a source."""
        points = [self.receivers[self.placed], self.sources[self.placed.any(axis=1)]][: 2 - self.section]
        if not self.placed.any():
            return []
        flat = [
            np.c_[self.line.along(p[:, 0], p[:, 1]), p[:, 2]] if self.borehole else p[:, :2] * [1, -1]
            for p in points
        ]
        low, size = np.vstack(flat).min(axis=0), np.ptp(np.vstack(flat), axis=0)
        # A character is about twice as tall as it is wide.
        cell = max(size[0] / (width - 1), size[1] / (height - 1) / 2) * np.array([1, 2]) + 1e-300
        canvas = np.full(np.rint(size / cell).astype(int)[::-1] + 1, " ")
        for marker, places in zip(".*", flat, strict=False):
            column, row = np.rint((places - low) / cell).astype(int).T
            canvas[row, column] = marker
        view = "side view, depth down" if self.borehole else "north up"
        key = ". trace" if self.section else "* source, . receiver"
        return [
            f"{view}; {key}; {size[0]:.5g} m by {size[1]:.5g} m",
            *("".join(row).rstrip() for row in canvas),
        ]

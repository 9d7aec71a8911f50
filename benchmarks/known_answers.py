"""Outside data whose bodies are known, for the tests and for the tables of results.

The files are in ``../shared/data``, and docs/credits.md says where they come from.
"""

from __future__ import annotations

import functools
import importlib.util
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.ndimage
import xarray as xr

import daskseis as ds
from benchmarks import scoring

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
BARS = 0.0254 * np.array(
    [2.68, 10.79, 18.45, 26.71, 34.87, 43.05, 50.63, 58.90, 66.55, 74.73, 82.79, 90.80, 98.64, 106.82]
)
"""Metres along `radar-rebar`, by its publisher."""


@dataclass(frozen=True)
class Case:
    """A survey, and its bodies as x, z and perhaps length, thickness and dip."""

    description: str
    survey: Callable[[], xr.DataArray]
    rows: list[tuple[float, ...]]
    within: float
    """Metres from a body's outline, within which a target is true."""
    options: dict = field(default_factory=dict)
    comparable: Callable[[pd.DataFrame], pd.DataFrame] = lambda targets: targets
    """Puts targets in the terms in which the bodies are known."""

    @property
    def bodies(self) -> pd.DataFrame:
        names = ["x", "z", "length", "thickness", "dip"]
        return pd.DataFrame([dict(zip(names, row, strict=False)) for row in self.rows], columns=names).fillna(
            0
        )

    def open(self) -> xr.DataArray:
        with warnings.catch_warnings(action="ignore"):  # Radar files warn of what they do not hold.
            return self.survey()

    def find(self) -> ds.Findings:
        return scoring.find(self.open(), **self.options)

    def score(self, targets: pd.DataFrame) -> tuple[int, int]:
        """Return how many bodies are listed, and how many other targets there are."""
        rows, repeats, false = scoring.match(self.comparable(targets), self.bodies, self.within)
        return sum(row is not None for row in rows), repeats + false


@functools.cache
def loaders():
    """The module beside the data that opens its plain arrays."""
    spec = importlib.util.spec_from_file_location("load", DATA / "load.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def _file(name: str) -> Callable[[], xr.DataArray]:
    return lambda: ds.open_survey(DATA / name)


def _deep_line(name: str) -> Callable[[], xr.DataArray]:
    return lambda: loaders().deep_line(name)[0]


_ADDED = [(800, 500, 1930), (1100, 850, 2090), (1400, 1150, 2230)]
"""x, z, and the line's stacking velocity there."""


def _east_texas_with_diffractions() -> xr.DataArray:
    """Ricker wavelets of 40 Hz, as high as the RMS of the 100 ms around them, 11 ms after their onset."""
    survey = loaders().east_texas()[0]
    time, samples = survey["time"].values, survey.values.astype(float)
    rms = np.sqrt(np.abs(scipy.ndimage.uniform_filter1d(samples**2, 50)))
    for x, z, velocity in _ADDED:
        path = sum(np.hypot(survey[f"{end}_x"] - x, survey[f"{end}_z"] - z) for end in ("source", "receiver"))
        arrival = path.values[..., np.newaxis] / velocity + 0.011
        phase = (np.pi * 40 * (time - arrival)) ** 2
        height = np.take_along_axis(rms, np.searchsorted(time, arrival).clip(0, time.size - 1), axis=-1)
        samples += height * (1 - 2 * phase) * np.exp(-phase)
    return survey.copy(data=samples.astype(np.float32))


def _in_time(targets: pd.DataFrame) -> pd.DataFrame:
    """With two-way time for depth, which follows the velocity: 40 ms counts as 80 m."""
    return targets.assign(z=2000 * 2 * targets["z"] / targets["velocity"])


def _along_line(targets: pd.DataFrame) -> pd.DataFrame:
    return targets.assign(z=0.0)


_DEEP = [(800, 700, 120, 60, 15), (1600, 1100, 140, 70, -10)]
_PIPES = {2.1: (15.15, 16.15, 17.15), 1.5: (18.1, 18.8, 19.5), 0.9: (20.25, 20.75, 21.25), 2.25: (8.4,)}
_SCATTERERS = {
    "centre": [(600, 250)],
    "deep": [(600, 1000)],
    "pair": [(475, 600), (725, 600)],
    "three_shots": [(850, 450)],
    "borehole": [(600, 375)],
}

CASES = {
    "ore": Case(
        "elastic, 12 shots, cover and a shear zone",
        _file("hard-rock/ore.sgy"),
        [(480, 380, 70, 35), (950, 560, 80, 40)],
        50,
    ),
    "barren": Case("the same kind, with no lens", _file("hard-rock/barren.sgy"), [], 50),
    "deep": Case("elastic, 6 shots", _deep_line("deep"), _DEEP, 95),
    "contact": Case("elastic, 4 shots, across a contact", _deep_line("contact"), _DEEP, 95),
    "big": Case(
        "elastic, 4 shots, lenses of 400 and 300 m",
        _deep_line("big"),
        [(750, 700, 400, 80, 0), (1700, 800, 300, 60, 40)],
        95,
    ),
    **{
        f"scatterers/{name}": Case("acoustic", _file(f"scatterers/{name}.sgy"), rows, 40)
        for name, rows in _SCATTERERS.items()
    },
    "dipping-beds": Case(
        "a section with five reflectors; grid and velocities given",
        lambda: loaders().dipping_beds(),
        [(x, 2000 * time) for x in range(1000, 5001, 1000) for time in (0.572, 0.808, 1.016, 1.208)],
        80,
        {
            "x": np.arange(400, 5601, 20),
            "z": np.arange(700, 2901, 10),
            "velocity": np.arange(3200, 4701, 100),
        },
        _in_time,
    ),
    "gradient-line": Case("four reflectors, 72 shots, no noise", _file("gradient-line/line.sgy"), [], 50),
    "east-texas": Case("a recorded land line", lambda: loaders().east_texas()[0], [], 50),
    "east-texas, added": Case(
        "the same with three diffractions at its local RMS",
        _east_texas_with_diffractions,
        [row[:2] for row in _ADDED],
        50,
    ),
    "radar-trench": Case(
        "recorded, ungained; model-labelled pipes",
        lambda: loaders().radar_trench(),
        [(x, z) for z, row in _PIPES.items() for x in row],
        0.25,
    ),
    "radar-bar-pairs/1": Case(
        "recorded; model-labelled bars",
        _file("radar-bar-pairs/File____001.DZT"),
        [(0.165, 0.065), (0.225, 0.105), (0.487, 0.065), (0.565, 0.115), (0.82, 0.065)],
        0.02,
    ),
    "radar-bar-pairs/2": Case(
        "recorded; model-labelled bars",
        _file("radar-bar-pairs/File____002.DZT"),
        [(x, 0.05) for x in (0.08, 0.30, 0.49, 0.70, 0.88, 1.12, 1.31)],
        0.02,
    ),
    "radar-rebar": Case(
        "recorded; positions along the line only",
        _file("radar-rebar/Lab_specimen_data.DZT"),
        [(x, 0) for x in BARS],
        0.015,
        comparable=_along_line,
    ),
    "ultrasonic pins": Case(
        "recorded, 3 shots, aliased; grid and velocities given",
        lambda: loaders().steel_pins().isel(shot=[4, 16, 28]),
        [(0.006, 0.0426), (0.026, 0.0376)],
        0.0006,
        {
            "x": np.arange(-5, 36, 0.15) * 1e-3,
            "z": np.arange(30, 54, 0.1) * 1e-3,
            "velocity": np.arange(1400, 1560, 10),
        },
    ),
    "ultrasonic notch": Case(
        "recorded, over a back wall; grid and velocities given",
        lambda: loaders().notch(),
        [(0.0065, 0.02)],
        0.0025,
        {
            "x": np.arange(-20, 20, 0.2) * 1e-3,
            "z": np.arange(3, 50, 0.15) * 1e-3,
            "velocity": np.arange(6000, 6700, 80),
        },
    ),
}


def spread_subsets(shots: int, count: int) -> list[np.ndarray]:
    """Return every choice of `count` evenly spaced shots out of so many."""
    spacing = shots / count
    return [(first + spacing * np.arange(count)).astype(int) for first in range(int(np.ceil(spacing)))]


def few_shots(name: str, count: int) -> np.ndarray:
    """Return the runs, bodies, bodies listed and other targets over all the `spread_subsets` of a case."""
    case, totals = CASES[name], np.zeros(4, int)
    survey = case.open().compute()
    for shots in spread_subsets(survey.sizes["shot"], count):
        totals += [1, len(case.rows), *case.score(scoring.find(survey.isel(shot=shots)).targets)]
    return totals

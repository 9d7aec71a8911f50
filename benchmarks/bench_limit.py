"""The detection limit, checked by injection.

`find_scatterers` states a limit for each background. `inject_scatterers` then adds up to three bodies at a
time, five wavelengths apart, at random cells where the limit is finite, with twice and with a third of the
limit there. A body counts as listed if `find_scatterers`, with no option, has a target within a wavelength of
it. The recorded lines are cut short, to save time.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

import daskseis as ds
from benchmarks import scoring
from benchmarks.elastic_scenes import elastic_scene
from benchmarks.harness import Row
from benchmarks.known_answers import CASES, DATA

_RUNS = {2: 7, 1 / 3: 3}
_TOGETHER, _APART = 3, 5


def backgrounds() -> Iterator[tuple[str, xr.DataArray]]:
    barren = CASES["barren"].open()
    yield "Elastic: `barren`", barren
    yield "Elastic: three shots of it", barren.isel(shot=[2, 6, 10])
    yield "Elastic: one shot of it", barren.isel(shot=[6])
    yield "Elastic: a scene of 6 shots with bad traces", elastic_scene(5, shots=6).barren
    yield "Recorded: `east-texas`", CASES["east-texas"].open().sel(time=slice(0, 1.4))
    nine = ds.open_survey(DATA / "refraction-nine-shots" / "*.dat")
    yield "Recorded: `refraction-nine-shots`", nine.sel(time=slice(0, 0.4))
    yield "Recorded: `radar-trench`", CASES["radar-trench"].open().isel(shot=slice(0, 330))


def injected(survey: xr.DataArray, found: ds.Findings, factor: float, seed: int) -> list[bool]:
    """Inject bodies at `factor` times the limit in what was `found`, and return which are listed."""
    wavelength = float(found.reflector_image["velocity"]) * found.period
    cells = found.detection_limit.to_dataframe("limit").reset_index()
    cells = cells[np.isfinite(cells["limit"])].sample(frac=1, random_state=seed)
    rows = []
    while len(rows) < _TOGETHER and len(cells):
        rows.append(cells.iloc[0])
        cells = cells[np.hypot(cells["x"] - rows[-1]["x"], cells["z"] - rows[-1]["z"]) > _APART * wavelength]
    bodies = pd.DataFrame(rows)
    with warnings.catch_warnings(action="ignore"):
        tested = ds.inject_scatterers(survey, x=bodies["x"], z=bodies["z"], strength=factor * bodies["limit"])
    return [row is not None for row in scoring.match(scoring.find(tested).targets, bodies, wavelength)[0]]


def _row(name: str, listed: dict[float, list[bool]]) -> Row:
    twice, third = (f"{sum(flags)} of {len(flags)}" for flags in listed.values())
    return Row(name, f"{twice} listed at twice the limit; {third} at a third of it")


def run() -> Iterator[Row]:
    total: dict[float, list[bool]] = {factor: [] for factor in _RUNS}
    for name, survey in backgrounds():
        survey = survey.compute()
        found, listed = scoring.find(survey), {}
        for factor, runs in _RUNS.items():
            listed[factor] = [flag for seed in range(runs) for flag in injected(survey, found, factor, seed)]
            total[factor] += listed[factor]
        yield _row(name, listed)
    yield _row("All", total)

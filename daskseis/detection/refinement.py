"""The fine half of a coarse-then-fine sweep."""

from __future__ import annotations

from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.beamforming.acquisition import AcquisitionGeometry
from daskseis.beamforming.beam import beam_power
from daskseis.beamforming.ground import Ground
from daskseis.detection.scans import measure_peaks, public_columns, widths_at
from daskseis.errors import DaskseisError
from daskseis.survey import standard

_MOST_MOVES = 6


def refine_targets(
    survey: xr.DataArray,
    scan: xr.DataArray,
    *,
    factor: int = 5,
    threshold: float = 3.0,
    weights: ArrayLike | None = None,
) -> pd.DataFrame:
    """Detect targets in a coarse scan, then sweep `factor` times more finely around each. This computes.

    A fine sweep spans a coarse velocity step to each side, and the positions that go with that. While its
    peak lies at an edge it moves on, but never outside the coarse scan.

    Parameters
    ----------
    survey, scan
        The survey as it was given to `beam_power`, and the result. The measure, aperture and way of combining
        shots are taken from the scan; `weights` must be given again.
    threshold
        As in `detect`.

    Returns
    -------
    DataFrame
        As from `detect`, with position, velocity, power and widths from the fine sweeps.
    """
    if arguments.positive("factor", factor) < 2:
        raise DaskseisError(f"factor must be 2 or more, not {factor}.")
    if (
        not isinstance(scan, xr.DataArray)
        or "velocity" not in scan.coords
        or not (acquisition := AcquisitionGeometry.of(scan))
    ):
        raise DaskseisError("scan must be a velocity sweep from beam_power, with its attributes.")
    survey, targets = (
        standard(survey),
        public_columns(measure_peaks(scan, arguments.number("threshold", threshold), int(factor)), scan),
    )
    aperture = acquisition.aperture
    options: dict[str, Any] = {
        "measure": scan.attrs["measure"],
        "shots": "incoherent" if scan.attrs["shots"] == "incoherent" else "coherent",
        "aperture": aperture if np.isfinite(aperture) else None,
        "weights": weights,
    }
    if ground := Ground.of(scan):
        if (more := ground.options()) is None:
            raise DaskseisError(
                "a scan through a model cannot be refined. Sweep a finer grid around each target."
            )
        options |= more
    if "shot" in scan.coords:
        survey = survey.sel(shot=np.atleast_1d(scan["shot"]))
    coarse = {
        name: np.sort(np.atleast_1d(scan[name]))
        for name in ("velocity", "x", "y", "z")
        if name in scan.coords
    }
    datum = float(np.nanmean(survey["source_z"]))

    moving = list(targets.index)
    for _ in range(_MOST_MOVES):
        boxes = [_box(targets.loc[number], coarse, int(factor), datum) for number in moving]
        lazy = [beam_power(survey, **box, **options) for box in boxes]
        values = dask.compute(*(each.data for each in lazy))
        sweeps = [each.copy(data=data) for each, data in zip(lazy, values, strict=True)]
        settled = []
        for number, sweep in zip(moving, sweeps, strict=True):
            cell = dict(zip(sweep.dims, np.unravel_index(sweep.values.argmax(), sweep.shape), strict=True))
            peak = sweep.isel(cell)
            found = {name: float(peak[name]) for name in peak.coords} | {"power": float(peak)}
            for name, value in (found | widths_at(sweep, cell)).items():
                if np.isfinite(value):
                    targets.loc[number, name] = value
            if all(
                0 < cell[name] < sweep.sizes[name] - 1 or found[name] in axis[[0, -1]]
                for name, axis in coarse.items()
            ):
                settled.append(number)
        moving = [number for number in moving if number not in settled]
    # Two coarse peaks of one body climb to the same fine one.
    targets = targets.sort_values("power", ascending=False, kind="stable")
    return targets.drop_duplicates(list(coarse), ignore_index=True)


def _box(target: pd.Series, coarse: dict[str, np.ndarray], factor: int, datum: float) -> dict[str, Any]:
    """Fine axes around a target, on a lattice that includes the coarse one."""
    box = {}
    share = 0.0
    for name, axis in coarse.items():
        fine = np.interp(np.arange((axis.size - 1) * factor + 1) / factor, np.arange(axis.size), axis)
        centre = int(np.abs(fine - target[name]).argmin())
        reach = np.abs(fine[max(centre - factor, 0) : centre + factor + 1] - fine[centre]).max()
        if name == "velocity":
            share = reach / fine[centre]
        else:
            # Depth moves in proportion to velocity; across, the main lobe is enough.
            shift = share * abs(target["z"] - datum) if name == "z" else 0
            reach = max(reach, 0.7 * np.nan_to_num(target[f"width_{name}"])) + shift
        box[name] = fine[np.abs(fine - fine[centre]) <= reach * (1 + 1e-9)]
    return box

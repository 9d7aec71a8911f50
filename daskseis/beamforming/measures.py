"""What beams in depth and in apex time share: their measures, aperture and labels."""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.beamforming.kernels import beams

OVERSAMPLE = 2
"""Traces are resampled to half their sample interval before they are interpolated linearly."""

PARTS = {"amplitude": 1, "power": 2, "semblance": 3}
"""How many of (real beam, imaginary beam, energy) each measure needs."""

# The faint tails of a noise-free wavelet are perfectly coherent. This share of each trace's mean energy in
# the denominator keeps their semblance near zero.
_WATER_LEVEL = 1e-6


def reach(aperture: float | None) -> float:
    """The aperture, with a margin that keeps a receiver exactly at its edge inside, whatever the rounding."""
    return np.inf if aperture is None else arguments.positive("aperture", aperture) * (1 + 1e-5)


def water_level(samples: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What each trace (trace, time) adds to the summed energy wherever it is used."""
    return 2 * _WATER_LEVEL * weights * np.mean(np.square(samples), axis=-1)


def finish(sums: np.ndarray, weight: np.ndarray, without: tuple[int, ...] = ()) -> np.ndarray:
    """The measure, from the parts `sums` (part, velocity, ...) and the summed weight; zero where that is.

    It may overwrite `sums`. The result lacks the axes `without`, whose length is one.
    """
    scale = np.divide(1, weight, out=np.zeros(np.shape(weight), np.float32), where=weight > 0)
    scale = np.broadcast_to(scale, (*sums.shape[2:-1], 1)).flatten()
    lines = np.ascontiguousarray(sums).reshape(len(sums), -1, scale.size, sums.shape[-1])
    result = lines[0] if len(sums) == 1 else np.empty_like(lines[0])
    beams.measure(lines, scale, result)
    return result.reshape(sums.shape[1:]).squeeze(without)


def describe(survey: xr.DataArray, measure: str, kind: str) -> dict[str, str]:
    """Attributes of a result: its name and units, and the files that it came from."""
    unit = str(survey.attrs.get("units", "1"))
    units = {"power": "1" if unit == "1" else f"({unit})^2", "semblance": "1"}.get(measure, unit)
    files = {"files": survey.attrs["files"]} if "files" in survey.attrs else {}
    return {"long_name": f"{kind} {measure}", "units": units, "measure": measure, **files}

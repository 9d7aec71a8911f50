"""What beams in depth and in apex time share: their measures, aperture and labels."""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.beamforming.kernels import beams
from daskseis.errors import warn

OVERSAMPLE = 2
"""Traces are resampled to half their sample interval before they are interpolated linearly."""

PARTS = {"amplitude": 1, "power": 2, "semblance": 3}
"""How many of (real beam, imaginary beam, energy) each measure needs."""

# The faint tails of a noise-free wavelet are perfectly coherent. This share of each trace's mean energy in
# the denominator keeps their semblance near zero.
_WATER_LEVEL = 1e-6
_FLOAT32 = np.finfo(np.float32)


def reach(aperture: float | None) -> float:
    """The aperture, with a margin that keeps a receiver exactly at its edge inside, whatever the rounding."""
    return np.inf if aperture is None else arguments.positive("aperture", aperture) * (1 + 1e-5)


def water_level(samples: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What each trace (trace, time) adds to the summed energy wherever it is used."""
    return 2 * _WATER_LEVEL * weights * np.mean(np.square(samples), axis=-1)


def to_unit(samples: np.ndarray) -> tuple[np.ndarray, float]:
    """Samples near one, whose squares float32 can hold, and their unit, which is a power of two."""
    exponent = int(np.frexp(max(samples.max(initial=0), -samples.min(initial=0)))[1])
    return np.ldexp(samples, -exponent), 2.0**exponent


def from_unit(sums: np.ndarray, unit: float) -> np.ndarray:
    """The three parts summed from `to_unit`'s samples, as float64 in the survey's own units."""
    return sums * np.reshape([unit, unit, unit**2], (3,) + (1,) * (sums.ndim - 1))


def finish(sums: np.ndarray, weight: np.ndarray, without: tuple[int, ...] = ()) -> np.ndarray:
    """The measure, from the parts `sums` (part, velocity, ...) and the summed weight; zero where that is.

    It may overwrite `sums`. The result lacks the axes `without`, whose length is one.
    """
    scale = np.divide(1, weight, out=np.zeros(np.shape(weight), np.float32), where=weight > 0)
    scale = np.broadcast_to(scale, (*sums.shape[2:-1], 1)).flatten()
    lines = np.ascontiguousarray(sums).reshape(len(sums), -1, scale.size, sums.shape[-1])
    result = lines[0] if len(sums) == 1 else np.empty(lines.shape[1:], np.float32)
    beams.measure(lines, scale, result)
    if len(sums) == 2:
        _check_range(float(result.max()), lines)
    return result.reshape(sums.shape[1:]).squeeze(without)


def _check_range(peak: float, sums: np.ndarray) -> None:
    if not peak <= _FLOAT32.max:
        warn(
            "the samples are so large that their power is infinite in float32. Divide the survey by its peak."
        )
    elif peak < _FLOAT32.tiny / _FLOAT32.eps and sums.any():
        warn("the samples are so small that their power is lost in float32. Divide the survey by its peak.")


def describe(survey: xr.DataArray, measure: str, kind: str) -> dict[str, str]:
    """Attributes of a result: its name and units, and the files that it came from."""
    unit = str(survey.attrs.get("units", "1"))
    units = {"power": "1" if unit == "1" else f"({unit})^2", "semblance": "1"}.get(measure, unit)
    files = {"files": survey.attrs["files"]} if "files" in survey.attrs else {}
    return {"long_name": f"{kind} {measure}", "units": units, "measure": measure, **files}

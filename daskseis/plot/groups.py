"""Pictures of group forming."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy.fft
import scipy.ndimage
import xarray as xr
from matplotlib.figure import Figure

from daskseis.errors import DaskseisError
from daskseis.grouping.windows import find_spread
from daskseis.plot import canvas
from daskseis.survey import sampling, standard

__all__ = ["group_comparison", "group_weights"]

_DECIBELS = 50


def _middle_line(name: str, record: xr.DataArray) -> tuple[xr.DataArray, float]:
    """The traces of one shot's middle line, in memory, and their spacing."""
    shot = standard(record)
    if shot.sizes["shot"] > 1:
        raise DaskseisError(f"the picture shows one shot, but {name!r} has {shot.sizes['shot']}. Select one.")
    spread = find_spread(shot)
    line = shot.isel(shot=0, receiver=spread.grid[len(spread.grid) // 2]).fillna(0).compute()
    spacing, count = spread.spacing[1], line.sizes["receiver"]
    along = (np.arange(count) - (count - 1) / 2) * (spacing if spacing > 0 else 1)
    label = {"long_name": "distance from the middle", "units": "m" if spacing > 0 else "traces"}
    return line.where(line["live"], 0).assign_coords(along=("receiver", along, label)), spacing


def _levelled(line: xr.DataArray, model: xr.DataArray) -> xr.DataArray:
    """`line` over the smoothed trace amplitudes of `model`, so that near traces do not hide the rest."""
    amplitude = np.sqrt(np.mean(np.square(model.values, dtype=np.float64), axis=1))
    if not amplitude.any():
        return line
    smooth = scipy.ndimage.median_filter(amplitude[amplitude > 0], 9, mode="mirror")
    return line / np.interp(line["along"], model["along"].values[amplitude > 0], smooth)[:, np.newaxis]


def group_comparison(
    records: Mapping[str, xr.DataArray], *, interval: float | None = None, clip: float = 99
) -> Figure:
    """Draw one shot as several methods leave it: gathers above, and f-k spectra below, on shared scales.

    `records` maps titles to single sensors or groups; a strip shows its middle line. `interval` marks the
    Nyquist wavenumber of that group interval. The grey scale ends at the last record's `clip` percentile.
    All get the same gain along the line, which evens out the first record.
    """
    if not isinstance(records, Mapping) or not records:
        raise DaskseisError("records must be a dict from titles to shots, such as {'mvdr': groups}.")
    lines = {name: _middle_line(name, record) for name, record in records.items()}
    first = next(iter(lines.values()))[0]
    lines = {name: (_levelled(line, first), spacing) for name, (line, spacing) in lines.items()}
    spectra = {name: _spectrum(*line) for name, line in lines.items()}
    peak = max(float(spectrum.max()) for spectrum in spectra.values()) or 1
    last = np.abs([*lines.values()][-1][0].values)
    limit = max(np.percentile(last, clip), 1e-3 * last.max()) or 1
    size = (3.2 * len(lines) + 1, 7)
    figure, axes = plt.subplots(
        2, len(lines), figsize=size, sharey="row", squeeze=False, height_ratios=(3, 2), layout="constrained"
    )
    for (name, (line, spacing)), upper, lower in zip(lines.items(), *axes, strict=True):
        canvas.image(line, "along", "time", upper, signed=True, colorbar=False, vmin=-limit, vmax=limit)
        upper.set_title(canvas.literal(name))
        level = spectra[name].copy(data=20 * np.log10(np.maximum(spectra[name].values / peak, 1e-15)))
        canvas.image(level, "k", "frequency", lower, colorbar=lower is axes[1, -1], vmin=-_DECIBELS, vmax=0)
        for side in (-0.5, 0.5) if interval and interval > 1.1 * spacing else ():
            lower.axvline(side / (interval or 1), color="cyan", lw=0.8, ls="--")
    for ax in axes[:, 1:].flat:
        ax.set_ylabel("")
    loud = [
        s["frequency"].values[s.values.max(axis=0) > peak * 10 ** (-_DECIBELS / 20)] for s in spectra.values()
    ]
    axes[1, 0].set_ylim(0, np.concatenate(loud).max(initial=0) or None)
    return figure


def _spectrum(line: xr.DataArray, spacing: float) -> xr.DataArray:
    """Amplitude over wavenumber and frequency, scaled alike for any number of traces."""
    traces, count = line.shape
    taper = np.hanning(traces + 2)[1:-1, np.newaxis]
    amplitude = np.abs(scipy.fft.rfft2(line.values[::-1] * taper, (2 * traces, count))) / taper.sum()
    k = scipy.fft.fftshift(scipy.fft.fftfreq(2 * traces, spacing if spacing > 0 else 1))
    coords: dict[str, Any] = {
        "k": ("k", k, {"long_name": "wavenumber", "units": "1/m" if spacing > 0 else "1/trace"}),
        "frequency": scipy.fft.rfftfreq(count, sampling(line)[1]),
    }
    attrs = {"long_name": "amplitude", "units": "dB"}
    return xr.DataArray(scipy.fft.fftshift(amplitude, axes=0), coords, ("k", "frequency"), attrs=attrs)


def group_weights(weights: xr.Dataset, *, frequency: float | None = None) -> Figure:
    """Draw one group of `daskseis.group_weights`: its weights, their response, and its eigenvalues.

    The response is to waves along the group's longest direction, at frequencies up to `frequency`.
    """
    if not isinstance(weights, xr.Dataset) or "weight" not in weights:
        raise DaskseisError("this draws the Dataset that daskseis.group_weights returns.")
    if many := {dim: n for dim in ("shot", "receiver") if (n := weights.sizes.get(dim, 1)) > 1}:
        raise DaskseisError(f"the picture shows one group, but there are {many}. Select one with sel.")
    group = weights.squeeze([dim for dim in ("shot", "receiver") if dim in weights.dims]).compute()
    places = np.column_stack([group["element_x"], group["element_y"]])
    direction = np.linalg.svd(places, full_matrices=False)[2][0]
    along = places @ direction * np.sign((places[-1] - places[0]) @ direction or 1)
    step = np.median(np.hypot(*np.diff(places, axis=0).T)) if len(places) > 1 else 1
    k = np.linspace(-0.5, 0.5, 201) / step
    waves = xr.DataArray(np.exp(-2j * np.pi * np.outer(k, along)), {"k": k}, ("k", "element"))
    waves["k"].attrs = {"long_name": "wavenumber", "units": "1/m"}
    weight = group["weight"]
    weight = weight.sel(frequency=slice(0, frequency)) if "frequency" in weight.dims else weight
    gain = abs(xr.dot(waves, weight, dim="element")).clip(1e-9)
    gain = gain.copy(data=20 * np.log10(gain.values)).assign_attrs(long_name="response", units="dB")

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    if "frequency" in weight.dims:
        modulus = abs(weight).assign_attrs(long_name="size of weight", units="1")
        canvas.image(modulus, "element", "frequency", left, vmin=0)
        canvas.image(gain, "k", "frequency", middle, vmin=-_DECIBELS, vmax=0)
    else:
        left.stem(weight["element"], weight)
        left.set(xlabel="element", ylabel="weight")
        middle.plot(k, gain)
        middle.set(xlabel=canvas.label(waves["k"]), ylabel=canvas.label(gain), ylim=(-_DECIBELS, None))
    largest = float(group["eigenvalue"].max()) or 1
    for name, label in (("eigenvalue", "raw"), ("signal_eigenvalue", "f-k filtered")):
        right.semilogy(group["mode"], (group[name] / largest).clip(1e-12), "o-", ms=4, label=label)
    right.set(xlabel="mode", ylabel="eigenvalue over the largest")
    right.legend()
    return figure

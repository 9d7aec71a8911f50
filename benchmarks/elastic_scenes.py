"""Seeded elastic finite-difference lines over dense lenses, with the truth about each."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.scenes import Scene, rough, spoiled
from daskseis import modelling

LENS_LENGTHS = (50, 500)
_RECEIVERS, _SAMPLES = 130, 270
_SHOT_DEPTH = 5


def elastic_scene(seed: int, shots: int) -> Scene:
    """A line 11 wavelengths long, over one to three lenses."""
    rng = np.random.default_rng([seed, 20])
    top, rock, frequency = rng.uniform(1900, 2500), rng.uniform(5200, 6100), rng.uniform(26, 46)
    wavelength = rock / frequency
    length = 11 * wavelength
    barren, thickness = _host(rng, top, rock, frequency, length)
    lenses, model = _lenses(rng, length, wavelength), barren
    for lens in lenses.to_dict("records"):
        ore = {"velocity": rng.uniform(0.9, 1.05) * rock, "shear_velocity": rock / 1.8, "density": 4300}
        model = modelling.add_lens(model, **lens, **ore)

    along = np.arange(_RECEIVERS) * length / _RECEIVERS
    at = (np.arange(shots) + rng.uniform(0.35, 0.65)) * length / shots
    dt = round(1 / (12 * frequency), 4)
    empty = modelling.acquisition(
        source_x=at, source_z=_SHOT_DEPTH, receiver_x=along, dt=dt, duration=_SAMPLES * dt
    )
    with warnings.catch_warnings(action="ignore"):  # The grid is a little coarse for the ground roll.
        records = np.array(
            [
                modelling.elastic(empty, each, wavelet=frequency, source="explosion")
                for each in (model, barren)
            ]
        )
    records /= np.median(records[1, ..., 100:].std(axis=-1))
    survey, without = (empty.copy(data=spoiled(rng, each, 0.02).astype(np.float32)) for each in records)
    cover = thickness.interp(x=along).values + thickness.interp(x=at).values[:, np.newaxis] - _SHOT_DEPTH
    statics = xr.DataArray(-cover * (1 / top - 1 / rock), dims=("shot", "receiver"))
    return Scene("elastic", survey, without, lenses.assign(y=0.0, velocity=rock), statics, wavelength)


def _host(rng, top, rock, frequency, length):
    """Uneven cover on heterogeneous rock, which mostly has a shear zone; and the cover's thickness."""
    shear = 0.5 * top
    x, z = (np.arange(0, end, shear / (10.5 * frequency)) for end in (1.01 * length, 0.65 * length))
    thickness = rng.uniform(10, 26) * np.maximum(1 + rough(rng, rng.uniform(0.15, 0.35))(x, 0), 0.4)
    model = modelling.uniform(top, x=x, z=z, shear_velocity=shear, density=1900)
    host = {"velocity": rock, "shear_velocity": rock / 1.73, "density": 2750}
    model = modelling.add_layer(model, x=x, z=thickness, **host)
    if rng.random() < 0.8:
        depth = rng.uniform(0.35, 0.55) * length + rng.uniform(-0.2, 0.2) * (x - length / 2)
        weak = {name: 0.93 * value for name, value in host.items()}
        model = modelling.add_layer(model, x=x, z=depth, **weak)
        model = modelling.add_layer(model, x=x, z=depth + rng.uniform(12, 25), **host)
    varied = modelling.add_von_karman(
        model, deviation=0.015 * rock, correlation_length=(150, 50), seed=int(rng.integers(1000))
    )
    thickness = xr.DataArray(thickness, {"x": x})
    return varied.where(model.z > thickness + 5, model), thickness


def _lenses(rng, length, wavelength):
    """Lenses that are at least a wavelength and a half apart."""
    rows, wanted = [], rng.integers(1, 4)
    for _ in range(100):
        size = np.exp(rng.uniform(*np.log(LENS_LENGTHS)))
        x, z = length * rng.uniform([0.2, 0.2], [0.8, 0.5])
        row = {"x": x, "z": z, "length": size, "dip": rng.uniform(-35, 35)}
        row["thickness"] = rng.uniform(0.8, 1.2) * (22 + size / 7)
        gaps = [np.hypot(x - other["x"], z - other["z"]) - (size + other["length"]) / 2 for other in rows]
        if len(rows) < wanted and min(gaps, default=np.inf) > 1.5 * wavelength:
            rows.append(row)
    return pd.DataFrame(rows)

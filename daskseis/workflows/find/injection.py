"""`inject_scatterers`: test bodies in real records."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, geometry
from daskseis.errors import DaskseisError, warn
from daskseis.labels import step
from daskseis.survey import as_survey, drop_added_dims, standard
from daskseis.workflows.find.choices import Choices, FindOptions
from daskseis.workflows.find.preparation import prepare
from daskseis.workflows.find.search_range import host_velocity
from daskseis.workflows.find.source import Source
from daskseis.workflows.find.traces import pilot_shots, stations


@step
def inject_scatterers(
    survey: xr.DataArray,
    *,
    x: ArrayLike,
    z: ArrayLike,
    strength: ArrayLike,
    y: ArrayLike | None = None,
    velocity: ArrayLike | None = None,
    frequency: float | None = None,
) -> xr.DataArray:
    r"""Add the diffractions of point bodies to raw records, in their own wavelet, velocity and statics.

    Give the result to `find_scatterers` to see whether such bodies would have been found. Where the direct
    wave has the amplitude $A / r$, a body of strength $a$ adds

    $$\frac{A \, a}{r_s \, r_r} \, w(t - t_s - t_r)$$

    Each shot's $A$ and the wavelet $w$ are measured on the first arrival or, without one, on the strongest
    event. This reads the records to measure them.

    Parameters
    ----------
    survey
        Raw records, a section or a radar line.
    x, y, z
        The bodies' positions in metres. With no `y`, x is distance along the line and they lie under it.
    strength
        Each body's scattering length in metres, as in `Findings.targets` and `Findings.detection_limit`. A
        hard sphere much larger than the wavelength has half its radius.
    velocity
        The RMS velocity above each body, in m/s. By default it is the bedrock's, or the best focus.
    frequency
        As in `find_scatterers`.

    Returns
    -------
    DataArray
        The survey with the diffractions added; lazy if it is.

    Examples
    --------
    >>> import daskseis as ds
    >>> spread = {"source_x": [100, 400, 700], "receiver_x": range(0, 800, 10)}
    >>> line = ds.modelling.acquisition(**spread, dt=0.002, duration=0.4)
    >>> direct = ds.modelling.direct_wave(line, velocity=4500, wavelet=50)
    >>> barren = ds.modelling.add_noise(direct, rms=0.01, seed=1)
    >>> limits = ds.find_scatterers(barren).detection_limit
    >>> limit = float(limits.sel(x=480, z=300, method="nearest"))
    >>> tested = ds.inject_scatterers(barren, x=480, z=300, strength=3 * limit)
    >>> ds.find_scatterers(tested).targets[["x", "z"]].round(-1).values
    array([[480., 300.]])
    """
    given = {
        "x": x,
        "y": 0 if y is None else y,
        "z": z,
        "strength": strength,
        "velocity": 1 if velocity is None else velocity,
    }
    values = [np.atleast_1d(arguments.numbers(name, value)) for name, value in given.items()]
    if any(each.ndim > 1 for each in values) or len({each.size for each in values} - {1}) > 1:
        sizes = ", ".join(f"{name} {each.shape}" for name, each in zip(given, values, strict=True))
        raise DaskseisError(f"give one value, or one for each body, of each of these: {sizes}.")
    *place, strengths, speeds = (each.copy() for each in np.broadcast_arrays(*values))
    original, survey = survey, standard(as_survey(survey) if "cmp" in survey.dims else survey)
    geometry.require_positions(survey, "inject_scatterers")
    line = geometry.fit_line(survey)
    if y is None and line.areal:
        raise DaskseisError("the stations cover an area, not a line, so the bodies need a y too.")
    if y is not None and not line.areal:
        place[:2] = line.along(*place[:2]), line.across(*place[:2])

    options = FindOptions(frequency=frequency)
    prepared = prepare(survey, options, Choices())
    ground = prepared.near_surface
    if velocity is None:
        speeds[:] = host_velocity(
            prepared, prepared.cleaning.apply(pilot_shots(prepared.corrected)), options
        )[0]
        speeds = speeds if ground.blocks is None else 1 / ground.blocks.mean_slowness(place[0], place[0])
    points = np.column_stack([*place, arguments.velocities("velocity", speeds, survey, each=True)])
    ends = stations(survey, on_line=not line.areal)
    delay = prepared.time_zero - (0 if ground.statics is None else ground.statics["static"].values)
    for point in points:
        times = ground.times(point, np.array(ends)) + delay
        if not (times[survey["live"].values] < float(survey["time"][-1])).any():
            warn(f"the diffraction from x = {point[0]:g}, z = {point[2]:g} arrives after the record ends.")
    source = Source.of(prepared, float(np.median(speeds)))
    amplitude = source.amplitude[:, np.newaxis] * prepared.coupling
    result = source.add_diffractions(
        survey, ends, points, strengths, amplitude=amplitude, delay=delay, ground=ground
    )
    return result if "cmp" in original.dims else drop_added_dims(result, original)

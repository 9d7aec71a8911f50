"""Beam power on a grid in depth."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, geometry
from daskseis.beamforming import ground_options, measures, tasks
from daskseis.beamforming.acquisition import AcquisitionGeometry
from daskseis.beamforming.fast.steering import Merging, fastest
from daskseis.beamforming.frame import local_frame, require_reach, trace_weights
from daskseis.beamforming.steering import Steering, Uniform
from daskseis.errors import DaskseisError
from daskseis.labels import step
from daskseis.survey import sampling, standard


@step
def beam_power(
    survey: xr.DataArray,
    *,
    velocity: Any,
    x: ArrayLike,
    z: ArrayLike,
    y: ArrayLike | None = None,
    measure: str = "power",
    shots: str = "coherent",
    aperture: float | None = None,
    weights: ArrayLike | None = None,
    gradient: float | None = None,
    cover: Any = None,
    scale: ArrayLike | None = None,
    max_error: float | None = None,
) -> xr.DataArray:
    r"""Treat each grid point p as a scatterer, and average the traces along its travel-time curve.

    $$b(p) = \frac{\sum w \, a(t)}{\sum w}, \qquad t = \frac{|s - p| + |p - r|}{v}$$

    The sums are over the live traces; $a$ is the analytic trace, $s$ its source and $r$ its receiver. Outside
    the record a trace is zero. After Azad (2012).

    Parameters
    ----------
    velocity
        One velocity in m/s; a list to sweep; or a model, which is a DataArray along x, y or z.
    x, y, z
        Grid axes in metres; z points down. With no `y`, x is distance along the survey's line.
    measure
        ``"power"`` is $|b|^2$; ``"amplitude"`` is the real part of $b$; ``"semblance"`` is $|b|^2$ over the
        mean of $|a|^2$, from 0 to 1.
    shots
        ``"coherent"`` forms one beam from all traces; ``"incoherent"`` averages the measure of each shot's
        beam; ``"keep"`` returns the measure per shot.
    aperture
        Use only receivers within this horizontal distance of the point, in metres.
    weights
        The weights $w$: one per receiver, or per shot and receiver.
    gradient
        The rise of velocity with depth, in m/s per metre. `velocity` is then that at the ground's mean level.
    cover
        A layer over the host that `velocity` describes: (thickness in metres, velocity), which follows the
        ground, or a model such as the result of `first_arrival_tomography`.
    scale
        Factors to sweep on a model. The ``velocity`` axis then holds the model's mean, times each.
    max_error
        Let $b$ differ from the sum of every trace by this share of the scan's greatest $|b|$, such as 0.02.
        Many shots are then summed several times faster. The result is checked, and every trace is summed
        after all wherever the check fails or that is as fast; also for semblance, for shots that are not
        coherent, and in ground that is not uniform.

    Returns
    -------
    DataArray
        ``([shot], [velocity], x, [y], z)``; lazy if the survey is.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> receivers, time = np.arange(0, 400, 10), np.arange(300) * 0.001
    >>> arrival = (150 + np.hypot(receivers - 200, 150)) / 3000
    >>> pulses = np.sinc((time - arrival[:, None]) * 150)
    >>> survey = ds.from_arrays(pulses, dt=0.001, source_x=200, receiver_x=receivers)
    >>> beam = ds.beam_power(survey, velocity=3000, x=[150, 200, 250], z=[100, 150, 200], measure="amplitude")
    >>> round(float(beam.sel(x=200, z=150)), 2)
    1.0
    """
    ground = {"gradient": gradient, "cover": cover, "scale": scale}
    beam, coords, attrs = _plan(
        survey, velocity, x, y, z, measure, shots, aperture, weights, max_error, ground
    )
    return xr.DataArray(beam.measure(), coords, beam.dims, measure, attrs)


def complex_beam(
    survey: xr.DataArray,
    *,
    velocity: ArrayLike,
    x: ArrayLike,
    z: ArrayLike,
    y: ArrayLike | None = None,
    aperture: float | None = None,
    max_error: float | None = None,
) -> xr.DataArray:
    """Return the beam $b$ whose squared modulus `beam_power` gives, with that function's labels."""
    uniform = dict.fromkeys(("gradient", "cover", "scale"))
    beam, coords, attrs = _plan(
        survey, velocity, x, y, z, "power", "coherent", aperture, None, max_error, uniform
    )
    return xr.DataArray(beam.complex_mean(), coords, beam.dims, "beam", attrs)


def _plan(
    survey: xr.DataArray,
    velocity: Any,
    x: ArrayLike,
    y: ArrayLike | None,
    z: ArrayLike,
    measure: str,
    shots: str,
    aperture: float | None,
    weights: ArrayLike | None,
    max_error: float | None,
    ground_arguments: dict[str, Any],
) -> tuple[tasks.Beam, dict[str, Any], dict[str, Any]]:
    """Check the arguments of `beam_power`, and return what it sums, with its coordinates and attributes."""
    survey = standard(survey)
    arguments.choice("measure", measure, measures.PARTS)
    arguments.choice("shots", shots, ("coherent", "incoherent", "keep"))
    reach = measures.reach(aperture)
    if max_error is not None and not 0 <= (max_error := arguments.number("max_error", max_error)) < 1:
        raise DaskseisError(
            f"max_error is a share of the peak, from 0 to 1, not {max_error:g}. For 2%, give 0.02."
        )
    geometry.require_positions(survey, "beam_power")
    frame = local_frame(survey, x, y, z, trace_weights(survey, weights))
    settings = (*sampling(survey), measures.PARTS[measure], reach)

    steering: Steering
    labels: dict[str, Any] = {}
    if ground := ground_options.steer(survey, frame, settings, velocity, **ground_arguments):
        steering, medium, labels, speeds = ground.steering, ground.medium, ground.labels, ground.speeds
    else:
        speeds = arguments.axis("velocity", velocity, above_zero=True)
        arguments.velocities("velocity", speeds, survey)
        allowed = max_error if max_error and shots == "coherent" else 0
        steering, medium = (
            fastest(Uniform(*settings), frame, speeds, allowed),
            xr.Variable("velocity", speeds),
        )
        labels["velocity"] = speeds if np.ndim(velocity) else speeds[0]
    require_reach(survey, frame, (speeds.min(), speeds.max()), reach)

    single = {"y": y is None, "velocity": np.ndim(labels.get("velocity", 0)) == 0}
    dims = ("shot",) * (shots == "keep") + tuple(dim for dim in tasks.GRID if not single.get(dim))
    beam = tasks.Beam.of(steering, survey, frame, medium, shots, dims)

    coords = labels | frame.coords
    if shots == "keep":
        coords |= {str(name): each.variable for name, each in survey.coords.items() if each.dims == ("shot",)}
    attrs: dict[str, Any] = measures.describe(survey, measure, "beam") | {"shots": shots}
    attrs["spread"] = AcquisitionGeometry.sample(survey, frame, shots, reach).to_text()
    attrs |= ground.attrs if ground else {}
    if isinstance(steering, Merging):
        attrs["max_error"] = max_error
    if shots == "incoherent":
        attrs["beams_averaged"] = int(survey["live"].values.any(axis=1).sum())
    return beam, coords, attrs

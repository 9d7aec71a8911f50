"""Group forming: single sensors are summed into groups that keep reflections and reject ground roll."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, geometry, masks
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks
from daskseis.grouping.kernels import groups
from daskseis.grouping.windows import Windows, slide, with_skipped_stations
from daskseis.labels import attributes, step
from daskseis.survey import DIMS, RECEIVER, SOURCE, drop_added_dims, sampling, standard, usable

Method = Literal["standard", "mvdr", "lcmv"]


@step
def group_form(
    survey: xr.DataArray,
    *,
    elements: int | tuple[int, int],
    interval: float | None = None,
    method: Method,
    min_velocity: float | None = None,
    noise_velocity: ArrayLike | None = None,
    eps: float | None = None,
) -> xr.DataArray:
    """Sum single sensors into groups, with equal or adaptive weights.

    The adaptive methods split the record into signal, which is what moves faster than `min_velocity`, and
    noise. Each window then gets, at each frequency, the weights w that add up to one and minimise

        w' Rn w + (w - q)' Rs (w - q)

    where q is the equal weights. So a reflection comes out as the standard group would give it, with as
    little noise as can be (after Panea 2007, PhD thesis, TU Delft).

    Parameters
    ----------
    elements
        Sensors in a group: M along a line, or (M, P) for M stations on each of P parallel lines.
    interval
        Metres between groups, a multiple of the sensor spacing. By default every window is kept.
    method
        ``"standard"``: equal weights. ``"mvdr"``: Rs is measured on the record. ``"lcmv"``: Rs is made of
        all plane waves faster than `min_velocity`, as constraints, whether or not the record holds them.
    min_velocity
        The lowest apparent velocity of signal, in m/s. Without it, signal is whatever lies inside the
        standard group's main lobe and below the Nyquist wavenumber of `interval`, and less noise goes.
    noise_velocity
        For ``"lcmv"``: velocities of waves from the source that are to get no gain, in m/s.
    eps
        For ``"mvdr"``: use the thesis' form, the leading eigenvector of inv(Rd) (Rs - eps I), with eps this
        share (0 to 1) of the largest eigenvalue of Rs. It is for comparison, and often does worse than
        equal weights.

    Returns
    -------
    A survey whose receivers, numbered from 1, are the centres of the groups. Dead sensors get no weight, and
    up to three stations in a row that a line skips count as dead sensors. A group is dead if all its sensors
    are, or if it spans a gap longer than itself.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> x, t = 5.0 * np.arange(80), 0.004 * np.arange(300)
    >>> phase = (np.pi * 16 * (t - 0.1 - x[:, np.newaxis] / 440)) ** 2
    >>> roll = ds.from_arrays((1 - 2 * phase) * np.exp(-phase), dt=0.004, source_x=0, receiver_x=x)
    >>> plain = ds.group_form(roll, elements=12, interval=10, method="standard")
    >>> adaptive = ds.group_form(roll, elements=12, interval=10, method="mvdr", min_velocity=1500)
    >>> adaptive.sizes["receiver"], bool(adaptive.std() < 0.2 * plain.std())
    (35, True)
    """
    sensors, _ = with_skipped_stations(masks.settled(standard(survey)))
    windows = slide(sensors, elements, interval)
    recipe = _recipe(sensors, windows, interval, method, min_velocity, noise_velocity, eps)
    data = _map_shots(_form, sensors, windows, recipe, {"time": sensors.sizes["time"]}, "group_form")
    result = xr.DataArray(data, _coordinates(sensors, windows), DIMS, attrs=sensors.attrs)
    result.name = sensors.name
    return drop_added_dims(result, survey)


@step
def group_weights(
    survey: xr.DataArray,
    *,
    elements: int | tuple[int, int],
    interval: float | None = None,
    method: Method,
    min_velocity: float | None = None,
    noise_velocity: ArrayLike | None = None,
    eps: float | None = None,
) -> xr.Dataset:
    """The weights that `group_form` uses, given the same arguments, and each window's eigenvalues.

    Returns
    -------
    ``weight`` (shot, receiver, element, [frequency]) multiplies each sensor's spectrum, as
    ``numpy.fft.rfft`` gives it; it is real and has no frequency for ``"standard"`` and with `eps`.
    ``eigenvalue`` and ``signal_eigenvalue`` (shot, receiver, mode), largest first, are those of D D' /
    samples for the raw window (Rd) and the f-k filtered one (Rs). The coordinates ``sensor``, ``element_x``
    and ``element_y`` give each element's channel (-1 at a skipped station) and its place relative to the
    centre of the group.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> flat = ds.from_arrays(np.ones((6, 50)), dt=0.004, source_x=0, receiver_x=5.0 * np.arange(6))
    >>> found = ds.group_weights(flat, elements=4, method="standard").isel(shot=0, receiver=0)
    >>> found.weight.values.tolist(), round(float(found.eigenvalue[0]), 3)
    ([0.25, 0.25, 0.25, 0.25], 4.0)
    """
    sensors, channels = with_skipped_stations(masks.settled(standard(survey)))
    geometry.require_positions(sensors, "group_weights")
    windows = slide(sensors, elements, interval)
    recipe = _recipe(sensors, windows, interval, method, min_velocity, noise_velocity, eps)
    count = windows.members.shape[1]
    coords = {name: c for name, c in _coordinates(sensors, windows).items() if "time" not in c.dims}
    coords["element"] = xr.Variable("element", np.arange(count), {"long_name": "element", "units": "1"})
    coords["mode"] = xr.Variable("mode", np.arange(1, count + 1), {"long_name": "mode", "units": "1"})
    dims = ("shot", "receiver", "element")[-1 - channels.ndim :]
    coords["sensor"] = xr.Variable(dims, channels[..., windows.members], attributes("receiver"))
    for axis, name in enumerate("xy"):
        places = windows.spread.position[..., axis][:, windows.members]
        coords[f"element_{name}"] = xr.Variable(
            (*DIMS[:2], "element"),
            places - places.mean(axis=-1, keepdims=True),
            {"long_name": f"{name} from the centre of the group", "units": "m"},
        )
    sizes = {"element": count}
    if recipe.by_frequency:
        frequency = np.fft.rfftfreq(groups.padded_length(sensors.sizes["time"]), recipe.dt)
        coords["frequency"], sizes["frequency"] = xr.Variable("frequency", frequency), frequency.size
    dtype = np.complex64 if recipe.by_frequency else np.float32
    weight = _map_shots(_weights, sensors, windows, recipe, sizes, "group_weights", dtype)
    modes = {"matrix": 2, "mode": count}
    values = _map_shots(_eigenvalues, sensors, windows, recipe, modes, "group_eigenvalues", np.float64)
    variables = {"weight": ((*DIMS[:2], *sizes), weight, {"long_name": "weight", "units": "1"})}
    for index, name in enumerate(("eigenvalue", "signal_eigenvalue")):
        labels = {"long_name": name.replace("_", " "), "units": "1"}
        variables[name] = ((*DIMS[:2], "mode"), values[:, :, index], labels)
    result = xr.Dataset(variables, coords)
    return result if "shot" in survey.dims else result.squeeze("shot")


def _recipe(
    sensors: xr.DataArray,
    windows: Windows,
    interval: float | None,
    method: str,
    min_velocity: float | None,
    noise_velocity: ArrayLike | None,
    eps: float | None,
) -> groups.Recipe:
    arguments.choice("method", method, ("standard", "mvdr", "lcmv"))
    for name, value, owner in (("noise_velocity", noise_velocity, "lcmv"), ("eps", eps, "mvdr")):
        if value is not None and method != owner:
            raise DaskseisError(f"{name} belongs to method={owner!r}, not {method!r}. Leave it out.")
    spacing = windows.spread.spacing
    if method != "standard":
        geometry.require_positions(sensors, f"method={method!r}")
        if not spacing[1] > 0:
            raise DaskseisError(f"method={method!r} needs several live receivers at different positions.")
    if not windows.unbroken.all():
        warn(f"{(~windows.unbroken).sum()} groups span a gap in the spread, and were marked dead.")

    options: dict[str, Any] = {}
    if min_velocity is not None:
        options["slowness"] = 1 / arguments.positive("min_velocity", min_velocity)
        arguments.velocities("min_velocity", min_velocity, sensors)
    elif spacing[1] > 0:
        main_lobe = 1 / (windows.shape[1] * spacing[1])
        nyquist = np.inf if interval is None else 0.5 / float(interval)
        options["wavenumber"] = nyquist if eps is not None and interval else min(main_lobe, nyquist)
    if eps is not None:
        method, options["eps"] = "eigenvector", arguments.number("eps", eps)
        if not 0 <= options["eps"] < 1:
            raise DaskseisError(f"eps is a share of the largest signal eigenvalue, 0 to below 1, not {eps}.")
    if noise_velocity is not None:
        velocities = arguments.axis("noise_velocity", noise_velocity, above_zero=True)
        arguments.velocities("noise_velocity", velocities, sensors, each=True)
        if velocities.max() * options.get("slowness", 0) >= 1:
            raise DaskseisError(
                f"noise_velocity {velocities.max():g} m/s is not below min_velocity, so it would be both "
                "kept and rejected. Raise min_velocity."
            )
        options["noise_velocity"] = tuple(velocities.tolist())
    return groups.Recipe(method, sampling(sensors)[1], spacing, **options)


def _coordinates(sensors: xr.DataArray, windows: Windows) -> dict[Any, xr.Variable]:
    coords = {name: c for name, c in sensors.coords.variables.items() if "receiver" not in c.dims}
    members = windows.members
    coords["receiver"] = xr.Variable("receiver", np.arange(1, len(members) + 1))
    centre = sum(windows.spread.position[:, column] for column in members.T) / members.shape[1]
    # Rounding must not make a level line crooked.
    first = windows.spread.position[:, members[:, 0]]
    centre = np.where(np.isclose(centre, first, rtol=1e-14, atol=0), first, centre)
    for axis, name in enumerate(RECEIVER):
        coords[name] = xr.Variable(DIMS[:2], centre[..., axis])
    coords["live"] = xr.Variable(DIMS[:2], sensors["live"].values[:, members].any(axis=-1) & windows.unbroken)
    return coords


def _map_shots(
    kernel: Callable[..., np.ndarray],
    sensors: xr.DataArray,
    windows: Windows,
    recipe: groups.Recipe,
    sizes: dict[str, int],
    name: str,
    dtype: Any = np.float32,
) -> Any:
    """Map `kernel` over whole shots; it returns (shot, group, *sizes)."""
    source = np.stack([sensors[axis].values for axis in SOURCE], axis=-1)
    count = len(windows.members)
    shot_bytes = max(4 * sensors[0].size, np.dtype(dtype).itemsize * count * math.prod(sizes.values()))
    most = blocks.block_bytes() // shot_bytes
    # Adaptive weights are slow enough that several cores should share even a survey that fits one block.
    most = min(most, 4) if recipe.by_frequency and not blocks.is_lazy(sensors) else most
    given = sensors.chunksizes.get("shot", (sensors.sizes["shot"],))
    return blocks.map_blocks(
        kernel,
        (*DIMS[:2], *sizes),
        sensors,
        sensors["live"],
        xr.Variable((*DIMS[:2], "axis"), np.nan_to_num(windows.spread.position - source[:, np.newaxis])),
        xr.Variable(("line", "station"), windows.spread.grid),
        xr.Variable(("group", "member"), windows.members),
        xr.Variable(("shot", "group"), windows.unbroken),
        name=name,
        dtype=dtype,
        sizes={"receiver": count, **sizes},
        chunks={"shot": tuple(part for size in given for part in blocks.even_chunks(size, most))},
        recipe=recipe,
    )


def _records(
    block: np.ndarray, flags: np.ndarray, position: np.ndarray, grid: np.ndarray, members: np.ndarray
) -> Iterator[groups.Record]:
    for shot in zip(*usable(block, flags), np.ascontiguousarray(position), strict=True):
        yield groups.Record(*shot, grid, np.ascontiguousarray(members))


def _form(*inputs: np.ndarray, recipe: groups.Recipe) -> np.ndarray:
    *shots, unbroken = inputs
    return np.stack([groups.form(record, recipe) for record in _records(*shots)]) * unbroken[..., np.newaxis]


def _weights(*inputs: np.ndarray, recipe: groups.Recipe) -> np.ndarray:
    *shots, unbroken = inputs
    found = np.stack([groups.weights(record, recipe) for record in _records(*shots)])
    found[~unbroken] = 0
    return found if recipe.by_frequency else found[..., 0]


def _eigenvalues(*inputs: np.ndarray, recipe: groups.Recipe) -> np.ndarray:
    values = [np.linalg.eigvalsh(groups.covariances(record, recipe)) for record in _records(*inputs[:-1])]
    return np.maximum(np.stack(values).swapaxes(1, 2)[..., ::-1], 0)

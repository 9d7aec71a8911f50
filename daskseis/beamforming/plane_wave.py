"""Plane-wave beams on lines and areal spreads: the beam trace, and power over velocity and azimuth."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import scipy.fft
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, geometry
from daskseis.beamforming.kernels import plane_waves
from daskseis.conditioning.traces import per_trace
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.labels import step
from daskseis.survey import DIMS, SOURCE, drop_added_dims, labelled, sampling, standard, usable

_MEASURES = {"power": "plane-wave power", "semblance": "semblance", "phase": "phase coherence"}
_AZIMUTH = {"long_name": "azimuth of travel", "units": "degrees"}
# Transforms are padded for the longest delay, up to this many record lengths.
_LONGEST_DELAY = 8
# Diagonal loading that keeps the inverse of a covariance from seven samples stable.
_LOADING = 0.05


@step
def plane_wave_power(
    survey: xr.DataArray,
    *,
    velocity: ArrayLike,
    frequency: ArrayLike | None = None,
    azimuth: ArrayLike | None = None,
    band: tuple[float, float] | None = None,
    method: Literal["delay_and_sum", "capon"] = "delay_and_sum",
    measure: Literal["power", "semblance", "phase"] = "power",
    weights: ArrayLike | None = None,
    loading: float = _LOADING,
) -> xr.DataArray:
    """The power of plane waves in each shot, as (shot, [frequency], velocity, [azimuth]).

    With D the traces' spectra, t their delays and w weights that add up to one over the live traces,

        P(f) = |sum of w D(f) exp(2 pi i f t)|^2

    At given frequencies this is a one-sided spectral density. Otherwise it is integrated over frequency,
    which gives the mean square of the beam. To choose a time window, select it first.

    Parameters
    ----------
    velocity
        Apparent velocities in m/s. With no `azimuth`, waves spread from the source: t = distance / velocity,
        on either side and for any layout, and a negative velocity runs towards the source.
    frequency
        Hertz; any values up to the Nyquist frequency. Several give a dispersion image.
    azimuth
        Directions of travel, in degrees clockwise from the y axis (north), for waves that cross the spread
        from afar. The source's position is then not used. The back azimuth is this plus 180.
    band
        With no `frequency`: the lowest and highest frequency to integrate over. The default is all.
    method
        ``"capon"`` gives 1 / (a' inv(R) a) (Capon 1969), with sharper peaks. R is averaged over seven
        neighbouring frequencies, after steering each, since one shot gives one sample of it.
    measure
        ``"semblance"`` divides by the mean power of the traces. ``"phase"`` does that for each trace and
        frequency first, so that near traces do not outweigh far ones. Both lie in 0..1.
    weights
        One for each receiver or trace, such as a taper; a DataArray is matched by its labels. Not for
        ``"capon"``.
    loading
        For ``"capon"``: the share of the mean power added to the diagonal of R. More is blunter but safer.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> x, t = np.arange(10, 58, 2.0), 0.001 * np.arange(1000)
    >>> wave = np.sin(2 * np.pi * 20 * (t - x[:, np.newaxis] / 200))
    >>> survey = ds.from_arrays(wave, dt=0.001, source_x=0, receiver_x=x)
    >>> power = ds.plane_wave_power(survey, velocity=np.arange(100, 500, 5)).isel(shot=0)
    >>> float(power.idxmax("velocity")), round(float(power.max()), 1)
    (200.0, 0.5)
    """
    arguments.choice("method", method, ("delay_and_sum", "capon"))
    arguments.choice("measure", measure, _MEASURES)
    if method == "capon" and weights is not None:
        raise DaskseisError("method='capon' finds its own weights. Leave weights out.")
    shots = standard(survey)
    dt = sampling(shots)[1]
    looks = _looks(velocity, azimuth)
    arguments.velocities("velocity", np.abs(looks["velocity"]), shots)
    axes, limits = dict(looks), (0.0, 0.5 / dt)
    if frequency is not None:
        if band is not None:
            raise DaskseisError("give frequency (a result for each) or band (one for all), not both.")
        axes = {"frequency": arguments.axis("frequency", frequency, above_zero=True), **looks}
        if axes["frequency"].max() > limits[1] * (1 + 1e-9):
            raise DaskseisError(
                f"frequency reaches {axes['frequency'].max():g} Hz, but the Nyquist frequency is "
                f"{limits[1]:g} Hz. Ask for lower ones."
            )
    elif band is not None:
        ends = arguments.numbers("band", band)
        if ends.shape != (2,) or not 0 <= ends[0] < min(ends[1], limits[1]):
            raise DaskseisError(f"band must be (low, high) with low in 0..{limits[1]:g} Hz, not {band!r}.")
        limits = (float(ends[0]), min(float(ends[1]), limits[1]))
    data = _map_shots(
        _power,
        shots,
        looks,
        weights,
        {name: values.size for name, values in axes.items()},
        "plane_wave_power",
        frequency=axes.get("frequency"),
        band=limits,
        measure=measure,
        loading=arguments.positive("loading", loading) if method == "capon" else None,
    )
    unit = shots.attrs.get("units", "1")
    units = ("1" if unit == "1" else f"({unit})^2") + ("" if frequency is None else "/Hz")
    attrs = {"long_name": _MEASURES[measure], "units": units if measure == "power" else "1"}
    return drop_added_dims(_label(data, shots, axes, "power", attrs), survey)


@step
def plane_wave_beam(
    survey: xr.DataArray,
    *,
    velocity: ArrayLike,
    azimuth: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    domain: Literal["frequency", "time"] = "frequency",
    method: Literal["frequency", "time"] | None = None,
) -> xr.DataArray:
    """The beam trace of each shot, as (shot, [velocity], [azimuth], time).

        b(t) = sum of w d(t + delay)

    The weights w add up to one over the live traces, so a wave keeps its amplitude. With no `azimuth`, time
    is the intercept at the source; with one, it is the time at the mean position of the live receivers.

    Parameters
    ----------
    velocity, azimuth, weights
        As in `plane_wave_power`. One number gives no dimension.
    method, domain
        Two names for how traces are delayed. ``"frequency"`` uses a phase ramp. ``"time"`` interpolates
        between samples, agrees with it to 0.1% of the peak for well-sampled data, and takes delays of any
        length.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> x, t = np.arange(0, 48, 2.0), 0.001 * np.arange(200)
    >>> pulse = np.exp(-(((t - 0.05 - x[:, np.newaxis] / 700) / 0.004) ** 2))
    >>> beam = ds.plane_wave_beam(ds.from_arrays(pulse, dt=0.001, source_x=0, receiver_x=x), velocity=700)
    >>> round(float(beam[0].idxmax("time")), 3), round(float(beam.max()), 3)
    (0.05, 1.0)
    """
    domain = arguments.either(("domain", domain), ("method", method), "frequency")
    arguments.choice("domain", domain, ("frequency", "time"))
    shots = standard(survey)
    looks = _looks(velocity, azimuth)
    arguments.velocities("velocity", np.abs(looks["velocity"]), shots)
    axes = {**looks, "time": shots["time"].values}
    sizes = {name: values.size for name, values in axes.items()}
    data = _map_shots(_beam, shots, looks, weights, sizes, "plane_wave_beam", domain=domain)
    beam = _label(data, shots, axes, "beam", {"long_name": "beam", "units": shots.attrs.get("units", "1")})
    given: dict[str, Any] = {"velocity": velocity, "azimuth": azimuth}
    return drop_added_dims(beam.squeeze([name for name in looks if np.ndim(given[name]) == 0]), survey)


def _looks(velocity: ArrayLike, azimuth: ArrayLike | None) -> dict[str, np.ndarray]:
    looks = {"velocity": arguments.axis("velocity", velocity, above_zero=azimuth is not None)}
    if not looks["velocity"].all():
        raise DaskseisError("velocity holds 0, at which no wave moves. Leave it out.")
    return looks if azimuth is None else {**looks, "azimuth": arguments.axis("azimuth", azimuth)}


def _places(shots: xr.DataArray, far: bool) -> np.ndarray:
    """(shot, 2, receiver): distance from the source and zero or, for `far` waves, x and y."""
    live = shots["live"].values
    if not far:
        geometry.require_positions(shots, "a plane wave from the source (with no azimuth)")
        places = np.stack([geometry.distance(shots).values, np.zeros(live.shape)], axis=1)
        return np.where(live[:, np.newaxis], places, 0)
    unused = dict.fromkeys((*SOURCE, "receiver_z"), 0.0)
    geometry.require_positions(standard(shots.assign_coords(unused)), "a plane wave")
    return np.where(live[:, np.newaxis], np.stack([shots["receiver_x"], shots["receiver_y"]], axis=1), 0)


def _taper(shots: xr.DataArray, weights: ArrayLike | None) -> np.ndarray:
    """The weights as (shot, receiver)."""
    shape, weights = shots.shape[:2], labelled(weights)
    if isinstance(weights, xr.DataArray):
        taper = blocks.in_memory(per_trace(shots, "weights", weights))
    else:
        taper = np.ones(shape[1]) if weights is None else arguments.numbers("weights", weights)
    if (
        taper.shape not in (shape, shape[1:])
        or not np.abs(taper.sum(-1)).max() > 1e-9 * np.abs(taper).sum(-1).max()
    ):
        raise DaskseisError(
            f"weights must be {shape[1]} numbers, one for each receiver, that do not add up to zero; "
            f"these have shape {taper.shape} and add up to {taper.sum():g}."
        )
    return np.broadcast_to(taper, shape)


def _map_shots(
    kernel: Callable[..., np.ndarray],
    shots: xr.DataArray,
    looks: dict[str, np.ndarray],
    weights: ArrayLike | None,
    sizes: dict[str, int],
    name: str,
    **parameters: Any,
) -> Any:
    angle = np.radians(looks.get("azimuth", np.array([90])))
    slowness = np.stack([np.sin(angle), np.cos(angle)])[:, np.newaxis] / looks["velocity"][:, np.newaxis]
    most = blocks.block_bytes() // (4 * max(math.prod(sizes.values()), shots[0].size))
    given = shots.chunksizes.get("shot", (shots.sizes["shot"],))
    return blocks.map_blocks(
        _each_shot,
        ("shot", *sizes),
        shots,
        shots["live"],
        xr.Variable(("shot", "axis", DIMS[1]), _places(shots, "azimuth" in looks)),
        xr.Variable(DIMS[:2], _taper(shots, weights)),
        xr.Variable(("axis", "look"), slowness.reshape(2, -1)),
        name=name,
        sizes=sizes,
        chunks={"shot": tuple(part for size in given for part in blocks.even_chunks(size, most))},
        shot_kernel=kernel,
        centred="azimuth" in looks,
        shape=tuple(sizes.values()),
        dt=sampling(shots)[1],
        **parameters,
    )


def _label(
    data: Any, shots: xr.DataArray, axes: dict[str, np.ndarray], name: str, attrs: dict[str, str]
) -> xr.DataArray:
    coords = {key: c for key, c in shots.coords.variables.items() if c.dims == ("shot",)}
    for dim, values in axes.items():
        coords[dim] = xr.Variable(dim, values, _AZIMUTH if dim == "azimuth" else {})
    return xr.DataArray(data, coords, ("shot", *axes), name, attrs)


def _each_shot(
    block: np.ndarray,
    flags: np.ndarray,
    places: np.ndarray,
    taper: np.ndarray,
    slowness: np.ndarray,
    shot_kernel: Callable[..., np.ndarray],
    centred: bool,
    shape: tuple[int, ...],
    **parameters: Any,
) -> np.ndarray:
    result = np.zeros((len(block), *shape), np.float32)
    for shot, (samples, live) in enumerate(zip(*usable(block, flags), strict=True)):
        weights, place = taper[shot, live], places[shot][:, live]
        if weights.sum() and samples.any():
            place = place - place.mean(axis=1, keepdims=True) if centred else place
            found = shot_kernel(samples[live], weights / weights.sum(), slowness, place, **parameters)
            result[shot] = found.reshape(shape)
    return result


def _longest_delay(slowness: np.ndarray, place: np.ndarray, dt: float) -> int:
    return int(np.hypot(*slowness).max() * np.hypot(*place).max() / dt) + 1


def _beam(
    samples: np.ndarray, weights: np.ndarray, slowness: np.ndarray, place: np.ndarray, dt: float, domain: str
) -> np.ndarray:
    count, delay = samples.shape[-1], _longest_delay(slowness, place, dt)
    samples = samples * weights[:, np.newaxis].astype(np.float32)
    if domain == "time":
        return plane_waves.delay_and_sum(samples, slowness / dt, place)
    if delay > _LONGEST_DELAY * count:
        raise DaskseisError(
            f"velocity {1 / np.hypot(*slowness).max():g} m/s delays traces by {delay * dt:.3g} s, but the "
            f"record lasts {count * dt:.3g} s. Check the units, or pass domain='time'."
        )
    length = scipy.fft.next_fast_len(count + delay + 16, real=True)
    spectra, frequency = scipy.fft.rfft(samples, length).T, scipy.fft.rfftfreq(length, dt)
    beams = np.empty((slowness.shape[1], count), np.float32)
    for looks in plane_waves.look_blocks(len(beams), frequency.size):
        summed = plane_waves.steer(spectra, frequency, slowness[:, looks], place)
        beams[looks] = scipy.fft.irfft(summed.T, length)[:, :count]
    return beams


def _spectra(samples: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """The Fourier transform at any frequencies, in cycles per sample, as (*frequencies, trace)."""
    count = samples.shape[-1]
    runs = np.array_split(cycles.ravel(), -(-cycles.size * count // 2**20))
    phases = (2 * np.pi * (np.outer(run, np.arange(count)) % 1).astype(np.float32) for run in runs)
    spectra = [np.cos(phase) @ samples.T - 1j * (np.sin(phase) @ samples.T) for phase in phases]
    return np.concatenate(spectra).reshape(*cycles.shape, -1)


def _power(
    samples: np.ndarray,
    weights: np.ndarray,
    slowness: np.ndarray,
    place: np.ndarray,
    dt: float,
    frequency: np.ndarray | None,
    band: tuple[float, float],
    measure: str,
    loading: float | None,
) -> np.ndarray:
    count, peak = samples.shape[-1], float(np.abs(samples).max())
    samples, place = samples / peak, place - place.mean(axis=1, keepdims=True)
    reach = 0 if loading is None else plane_waves.CAPON_REACH
    neighbours = np.arange(-reach, reach + 1)
    if frequency is None:
        # Padding stops delayed traces wrapping round. Capon's bins must stay independent instead.
        delay = min(2 * _longest_delay(slowness, place, dt), _LONGEST_DELAY * count)
        length = count if reach else scipy.fft.next_fast_len(count + delay, real=True)
        bins = np.arange(length // 2 + 1)
        cells = np.clip((bins + np.array([[-0.5], [0.5]])) / (length * dt), *band)
        widths = np.diff(cells, axis=0)[0]
        bins = bins[widths > 0, np.newaxis] + neighbours
        widths, rows = widths[widths > 0], bins / (length * dt)
        spectra = scipy.fft.fft(samples, length).T[bins % length]
    else:
        rows = frequency[:, np.newaxis] + neighbours / (count * dt)
        spectra = _spectra(samples, rows * dt)
    if measure == "phase":
        spectra = np.exp(1j * np.angle(spectra)) * (spectra != 0)

    def combine(values: np.ndarray) -> np.ndarray:
        return values if frequency is not None else (widths @ values)[np.newaxis]

    parts = []
    for looks in plane_waves.look_blocks(slowness.shape[1], rows.size * neighbours.size):
        if loading is None:
            power = (
                np.abs(plane_waves.steer(spectra[:, 0] * weights, rows[:, 0], slowness[:, looks], place)) ** 2
            )
        else:
            power = plane_waves.capon(spectra, rows, slowness[:, looks], place, loading)
        parts.append(combine(power))
    total = np.hstack(parts).astype(np.float64)
    if measure == "power":
        return total * (2 * dt / count * peak**2)
    traces = combine(np.mean(np.abs(spectra) ** 2, axis=1) @ np.abs(weights)[:, np.newaxis])
    return np.minimum(total / np.where(traces > 0, traces * np.abs(weights).sum(), 1), 1)

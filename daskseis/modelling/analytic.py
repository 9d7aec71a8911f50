"""Records from closed-form travel times. Each holds one kind of event, and they add with ``+``."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.fft
import scipy.interpolate
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.errors import DaskseisError
from daskseis.labels import step
from daskseis.modelling.kernels.arrivals import add_arrivals
from daskseis.modelling.layout import placed, positions, record
from daskseis.modelling.wavelets import Pulse, as_pulse
from daskseis.survey import sampling

# Each event is its time and amplitude on every trace, and the lengths of the legs over which it spreads.
Events = Iterator[tuple[np.ndarray, float, list[np.ndarray]]]
# A dispersed wave's tails outlast its slowest and fastest groups, so its transform is this much longer.
_PADDING = 1.5


@step
def direct_wave(
    survey: xr.DataArray,
    *,
    velocity: float,
    wavelet: float | xr.DataArray,
    amplitude: float = 1,
    spreading: float = 0,
) -> xr.DataArray:
    """A wave that goes straight from source to receiver: $t = r / v$.

    Parameters
    ----------
    survey
        Gives the geometry and sampling; see `acquisition`. Its samples are ignored.
    velocity
        Metres per second. At 340 this is the air blast.
    wavelet
        A Ricker frequency in hertz, or a wavelet such as ``minimum_phase(30)``.
    amplitude, spreading
        The wavelet is scaled by ``amplitude / distance ** spreading``: 0 for no loss, 0.5 for the cylindrical
        loss of 2-D, 1 for the spherical loss of 3-D. Distances under a wavelength over 2 pi count as that.

    Examples
    --------
    >>> import daskseis as ds
    >>> empty = ds.modelling.acquisition(source_x=0, receiver_x=[100, 200], dt=0.001, duration=0.3)
    >>> ds.modelling.direct_wave(empty, velocity=2000, wavelet=50).idxmax("time").values
    array([[0.05, 0.1 ]])
    """
    amplitude, velocity = arguments.number("amplitude", amplitude), arguments.positive("velocity", velocity)
    return _events(_direct_wave, survey, wavelet, spreading, velocity, amplitude=amplitude)


def _direct_wave(sources: np.ndarray, receivers: np.ndarray, velocity: float, amplitude: float) -> Events:
    distance = _length(receivers - sources)
    yield distance / velocity, amplitude, [distance]


@step
def diffractions(
    survey: xr.DataArray,
    *,
    x: ArrayLike,
    z: ArrayLike,
    y: ArrayLike = 0,
    velocity: float,
    wavelet: float | xr.DataArray,
    amplitude: ArrayLike = 1,
    spreading: float = 0,
) -> xr.DataArray:
    r"""Point scatterers in a uniform host, in 2-D or 3-D.

    From a source $\mathbf{s}$ by a scatterer $\mathbf{p}$ to a receiver $\mathbf{r}$, the time is
    $(|\mathbf{s} - \mathbf{p}| + |\mathbf{p} - \mathbf{r}|) / v$.

    `x`, `y`, `z` (survey coordinates, in metres) and `amplitude` are one value, or one per scatterer.
    `spreading` applies to each of the two legs. The other arguments are those of `direct_wave`.

    Examples
    --------
    >>> import daskseis as ds
    >>> empty = ds.modelling.acquisition(source_x=0, receiver_x=[0, 400], dt=0.001, duration=0.5)
    >>> ds.modelling.diffractions(empty, x=0, z=300, velocity=2000, wavelet=50).idxmax("time").values
    array([[0.3, 0.4]])
    """
    named = {"x": x, "y": y, "z": z, "amplitude": amplitude}
    columns = [arguments.numbers(name, values) for name, values in named.items()]
    try:
        points = np.stack(np.broadcast_arrays(*columns), -1).reshape(-1, 4)
    except ValueError:
        sizes = ", ".join(f"{name} has {np.size(values)}" for name, values in named.items())
        raise DaskseisError(f"give one value, or one per scatterer: {sizes}.") from None
    velocity = arguments.positive("velocity", velocity)
    return _events(_diffractions, survey, wavelet, spreading, velocity, points=points)


def _diffractions(sources: np.ndarray, receivers: np.ndarray, velocity: float, points: np.ndarray) -> Events:
    for point in points:
        down, up = _length(sources - point[:3]), _length(receivers - point[:3])
        yield (down + up) / velocity, point[3], [down, up]


@step
def reflection(
    survey: xr.DataArray,
    *,
    z: float,
    velocity: float,
    wavelet: float | xr.DataArray,
    dip: float = 0,
    azimuth: float = 90,
    x: float = 0,
    y: float = 0,
    amplitude: float = 1,
    spreading: float = 0,
) -> xr.DataArray:
    """The reflection from a plane in a uniform host, timed from the source's mirror image.

    The plane passes through (`x`, `y`, `z`), and deepens by `dip` degrees towards `azimuth`, which is
    clockwise from +y, so by default towards +x. A dip of 90 is a vertical wall. A receiver on the far side
    from the source records nothing. The other arguments are those of `direct_wave`.

    Examples
    --------
    >>> import daskseis as ds
    >>> empty = ds.modelling.acquisition(source_x=0, receiver_x=[0, 800], dt=0.001, duration=0.6)
    >>> ds.modelling.reflection(empty, z=300, velocity=2000, wavelet=36).idxmax("time").values
    array([[0.3, 0.5]])
    """
    amplitude, velocity = arguments.number("amplitude", amplitude), arguments.positive("velocity", velocity)
    point, normal = _plane(x, y, z, dip, azimuth)
    return _events(
        _reflection, survey, wavelet, spreading, velocity, point=point, normal=normal, amplitude=amplitude
    )


def _reflection(
    sources: np.ndarray,
    receivers: np.ndarray,
    velocity: float,
    point: np.ndarray,
    normal: np.ndarray,
    amplitude: float,
) -> Events:
    product = ((point - sources) @ normal) * ((point - receivers) @ normal)
    path = np.sqrt(_length(receivers - sources) ** 2 + 4 * np.where(product >= 0, product, np.nan))
    yield path / velocity, amplitude, [path]


@step
def head_waves(
    survey: xr.DataArray,
    *,
    velocity: ArrayLike,
    thickness: ArrayLike,
    wavelet: float | xr.DataArray,
    dip: float = 0,
    azimuth: float = 90,
    x: float = 0,
    y: float = 0,
    amplitude: ArrayLike = 1,
    spreading: float = 0,
) -> xr.DataArray:
    r"""The direct wave, and the head wave along the top of each layer that is faster than all above it.

    For flat layers of thickness $h_k$, the time along layer $n$ at offset $x$ is

    $$
    t = \frac{x}{v_n} + 2 \sum_{k < n} h_k \sqrt{\frac{1}{v_k^2} - \frac{1}{v_n^2}}
    $$

    Each head wave begins at its critical distance. Sources and receivers must lie in the top layer.

    Parameters
    ----------
    velocity
        Of each layer from the top, and of the half-space.
    thickness
        Of each layer, measured straight down from z = 0 at (`x`, `y`).
    dip, azimuth
        All interfaces deepen by `dip` degrees towards `azimuth` (clockwise from +y; by default towards +x).
    amplitude
        One value, or one per velocity. The first is the direct wave's, so 0 there leaves it out.
    survey, wavelet, spreading
        As in `direct_wave`.

    Examples
    --------
    >>> import daskseis as ds
    >>> empty = ds.modelling.acquisition(source_x=0, receiver_x=20, dt=0.0001, duration=0.05)
    >>> head = ds.modelling.head_waves(
    ...     empty, velocity=[500, 1000], thickness=3, wavelet=100, amplitude=[0, 1]
    ... )
    >>> head.idxmax("time").values
    array([[0.0304]])
    """
    speeds, thick = arguments.numbers("velocity", velocity).ravel(), arguments.numbers("thickness", thickness)
    thick, gains = thick.ravel(), arguments.numbers("amplitude", amplitude).ravel()
    if thick.size != speeds.size - 1 or gains.size not in (1, speeds.size):
        raise DaskseisError(
            f"{speeds.size} velocities need {speeds.size - 1} thicknesses (the last layer has no base) and 1 "
            f"or {speeds.size} amplitudes, but {thick.size} and {gains.size} were given."
        )
    if min(speeds.min(), thick.min()) <= 0:
        raise DaskseisError(f"velocity and thickness must be above zero, not {speeds} and {thick}.")
    point, normal = _plane(x, y, thick[0], dip, azimuth)
    full = placed(survey)
    sources, receivers = positions(full)
    live = full["live"].values
    stations = np.vstack([sources[live.any(axis=1)], receivers[live]])
    if (below := stations[(point - stations) @ normal < 0]).size:
        raise DaskseisError(
            f"the station at x = {below[0, 0]:g}, z = {below[0, 2]:g} m lies under the top layer. "
            "Make that layer thicker, lessen the dip, or model with acoustic."
        )
    layers = {"speeds": speeds, "thickness": thick * normal[2], "gains": np.broadcast_to(gains, speeds.shape)}
    return _events(_head_waves, survey, wavelet, spreading, speeds[0], point=point, normal=normal, **layers)


def _head_waves(
    sources: np.ndarray,
    receivers: np.ndarray,
    velocity: float,
    point: np.ndarray,
    normal: np.ndarray,
    speeds: np.ndarray,
    thickness: np.ndarray,
    gains: np.ndarray,
) -> Events:
    yield from _direct_wave(sources, receivers, velocity, gains[0])
    apart = receivers - sources
    along = _length(apart - (apart @ normal)[..., np.newaxis] * normal)
    crossed = [(point - sources) @ normal + (point - receivers) @ normal, *(2 * thickness[1:])]
    for n in range(1, speeds.size):
        if speeds[n] > speeds[:n].max():
            angles = np.arcsin(speeds[:n] / speeds[n])
            time = along / speeds[n] + sum(crossed[k] * np.cos(angles[k]) / speeds[k] for k in range(n))
            critical = sum(crossed[k] * np.tan(angles[k]) for k in range(n))
            yield np.where(along >= critical, time, np.nan), gains[n], [along]


@step
def ground_roll(
    survey: xr.DataArray,
    *,
    velocity: ArrayLike | Mapping[float, float],
    wavelet: float | xr.DataArray,
    amplitude: float = 1,
    spreading: float = 0,
    quality: float | None = None,
) -> xr.DataArray:
    r"""A surface wave, which may be dispersive and absorbed.

    At offset $r$, a wavelet of spectrum $W(f)$ becomes

    $$
    W(f) \exp\left(-\frac{2 \pi i f r}{c(f)} - \frac{\pi f r}{Q \, c(f)}\right)
    $$

    Parameters
    ----------
    velocity
        The phase velocity c: one number or, for a dispersive wave, ``{frequency: velocity}`` or a list of
        such pairs. The curve is smooth between those points, and constant beyond them.
    quality
        The quality factor Q. By default there is no absorption.
    survey, wavelet, amplitude, spreading
        As in `direct_wave`, with r the horizontal offset.

    Examples
    --------
    >>> import daskseis as ds
    >>> empty = ds.modelling.acquisition(source_x=0, receiver_x=range(5, 405, 5), dt=0.002, duration=1.5)
    >>> ds.modelling.ground_roll(empty, velocity={5: 520, 15: 440, 40: 380}, wavelet=16, spreading=0.5).shape
    (1, 80, 751)
    """
    curve = arguments.numbers(
        "velocity", list(velocity.items()) if isinstance(velocity, Mapping) else velocity
    )
    curve = np.array([[1, curve]]) if curve.ndim == 0 else curve
    if curve.shape[1:] != (2,) or curve.min() <= 0:
        raise DaskseisError(
            f"velocity must be one number or (frequency, velocity) pairs, all above zero, not {velocity!r}."
        )
    knots, speeds = curve[np.argsort(arguments.axis("velocity's frequency list", curve[:, 0]))].T
    t0, dt = sampling(survey)
    arguments.velocities("velocity", speeds, placed(survey))
    return record(
        _ground_roll,
        survey,
        name="ground_roll",
        time=(t0, dt, survey.sizes["time"]),
        pulse=as_pulse(wavelet, dt),
        # Level stretches at both ends keep the group velocity continuous.
        curve=(np.r_[0, knots, 2 * knots[-1]], 1 / np.r_[speeds[0], speeds, speeds[-1]]),
        amplitude=arguments.number("amplitude", amplitude),
        spreading=_exponent(spreading),
        loss=0 if quality is None else 0.5 / arguments.positive("quality", quality),
    )


def _ground_roll(
    sources: np.ndarray,
    receivers: np.ndarray,
    live: np.ndarray,
    *,
    time: tuple[float, float, int],
    pulse: Pulse,
    curve: tuple[np.ndarray, np.ndarray],
    amplitude: float,
    spreading: float,
    loss: float,
) -> np.ndarray:
    t0, dt, count = time
    traces = np.zeros((*live.shape, count), np.float32)
    offset = _length((receivers - sources[:, np.newaxis])[..., :2])
    slowness = scipy.interpolate.PchipInterpolator(*curve)
    dense = np.linspace(0, curve[0][-1], 2000)
    group = slowness(dense) + dense * slowness(dense, 1)
    wavelet = pulse(dt * np.arange(np.floor(pulse.start / dt), np.ceil(pulse.time[-1] / dt) + 1))
    lead = np.floor(pulse.start / dt) * dt
    # The transform spans both the record and the wave train, so nothing wraps round. Its length depends on
    # the trace alone, so the result does not depend on which traces share a block.
    first = np.minimum(t0, lead + offset * group.min())
    last = np.maximum(t0 + count * dt, pulse.time[-1] + offset * group.max())
    lengths = 2 ** np.ceil(np.log2(_PADDING * (last - first) / dt))
    recorded = live & (offset * group.min() * 0.5 + lead < t0 + count * dt)
    gain = amplitude / np.maximum(offset, 1 / (2 * np.pi * pulse.peak * slowness(0))) ** spreading
    for length in np.unique(lengths[recorded]).astype(int):
        frequency = scipy.fft.rfftfreq(length, dt)
        spectrum = scipy.fft.rfft(wavelet, length) * np.exp(2j * np.pi * frequency * (t0 - lead))
        per_metre = -2 * np.pi * frequency * slowness(np.minimum(frequency, curve[0][-1])) * (1j + loss)
        chosen = np.argwhere(recorded & (lengths == length))
        for batch in np.array_split(chosen, 1 + len(chosen) * length // 2**20):
            at = tuple(batch.T)
            waves = scipy.fft.irfft(spectrum * np.exp(np.outer(offset[at], per_metre)), length)
            traces[at] = gain[at][:, np.newaxis] * waves[:, :count]
    return traces


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def _exponent(spreading: float) -> float:
    if not 0 <= (exponent := arguments.number("spreading", spreading)) <= 2:
        raise DaskseisError(f"spreading is the power of distance, from 0 to 2, not {exponent:g}.")
    return exponent


def _plane(x: float, y: float, z: float, dip: float, azimuth: float) -> tuple[np.ndarray, np.ndarray]:
    """A point on a plane, and its downward normal."""
    point = np.array([arguments.number(name, value) for name, value in zip("xyz", (x, y, z), strict=True)])
    tilt, heading = np.radians([arguments.dip(dip), arguments.number("azimuth", azimuth)])
    return point, np.array([-np.sin(tilt) * np.sin(heading), -np.sin(tilt) * np.cos(heading), np.cos(tilt)])


def _events(
    events: Callable[..., Events],
    survey: xr.DataArray,
    wavelet: float | xr.DataArray,
    spreading: float,
    velocity: float,
    **parameters: Any,
) -> xr.DataArray:
    t0, dt = sampling(survey)
    arguments.velocities("velocity", velocity, placed(survey))
    return record(
        _draw,
        survey,
        name=events.__name__.lstrip("_"),
        events=events,
        time=(t0, dt, survey.sizes["time"]),
        pulse=as_pulse(wavelet, dt),
        spreading=_exponent(spreading),
        velocity=velocity,
        **parameters,
    )


def _draw(
    sources: np.ndarray,
    receivers: np.ndarray,
    live: np.ndarray,
    *,
    events: Callable[..., Events],
    time: tuple[float, float, int],
    pulse: Pulse,
    spreading: float,
    velocity: float,
    **parameters: Any,
) -> np.ndarray:
    t0, dt, count = time
    traces = np.zeros((live.size, count), np.float32)
    near_field = velocity / (2 * np.pi * pulse.peak)
    for arrival, amplitude, legs in events(sources[:, np.newaxis], receivers, velocity, **parameters):
        gain = np.full(live.shape, amplitude, np.float64)
        for leg in legs if spreading else ():
            gain /= np.maximum(leg, near_field) ** spreading
        onsets = np.where(live, (arrival + pulse.start - t0) / dt, np.nan)
        add_arrivals(traces, onsets.ravel(), gain.ravel(), np.array(pulse.values), dt / pulse.interval)
    return traces.reshape(*live.shape, count)

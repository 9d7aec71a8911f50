"""What the field does to a record. Each takes a survey and returns one, the same for the same seed.

Faults of the ground and of geophones belong to the receiver station, so every shot sees the same ones.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.fft
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.conditioning.statics import shift
from daskseis.errors import DaskseisError, warn
from daskseis.labels import step
from daskseis.modelling import draws
from daskseis.modelling.layout import positions
from daskseis.stations import station_numbers, station_tolerance
from daskseis.survey import DIMS, RECEIVER, drop_added_dims, map_traces, sampling, standard


@step
def add_noise(
    survey: xr.DataArray,
    *,
    snr: float | None = None,
    rms: float | None = None,
    time_range: tuple[float, float] | None = None,
    window_length: float | None = None,
    window: float | tuple[float, float] | None = None,
    band: tuple[float, float] | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """Add Gaussian noise, at one level on all the live traces of a shot.

    Parameters
    ----------
    snr
        Summed squared signal over summed squared noise, in a window across each shot's spread. It is a
        ratio of powers, not decibels. A section, with one receiver per shot, counts as one spread.
    rms
        In place of `snr`: the standard deviation of the noise.
    time_range, window_length
        The window for `snr`, in seconds: its ``(start, end)``, or the length of the one that holds the most
        signal. By default it is the whole record. Noise is added at all times.
    window
        Another name for either of those.
    band
        ``(low, high)`` in hertz. By default the noise is white.
    seed
        Chooses the draw, which does not depend on chunking.

    Examples
    --------
    >>> import daskseis as ds
    >>> empty = ds.modelling.acquisition(source_x=0, receiver_x=range(0, 400, 5), dt=0.002, duration=1)
    >>> clean = ds.modelling.reflection(empty, z=300, velocity=2000, wavelet=36)
    >>> noise = ds.modelling.add_noise(clean, snr=0.5) - clean
    >>> round(float((clean**2).sum() / (noise**2).sum()), 3)
    0.5
    """
    if sum(each is not None for each in (time_range, window_length, window)) > 1:
        raise DaskseisError("time_range, window_length and window each set the window for snr. Give one.")
    if time_range is not None:
        window = arguments.pair("time_range", time_range)
    elif window_length is not None:
        window = arguments.seconds("window_length", window_length, survey, records=4)
    if (snr is None) == (rms is None) or (rms is not None and window is not None):
        raise DaskseisError("give the level of the noise either as snr, with an optional window, or as rms.")
    full = standard(survey)
    level = (
        {"snr": arguments.positive("snr", snr)}
        if rms is None
        else {"rms": arguments.not_negative("rms", rms)}
    )
    noisy = _noise(full, np.ones(full.shape[:2], bool), "add_noise", seed, window, band, **level)
    return drop_added_dims(noisy, survey)


@step
def add_noisy_traces(
    survey: xr.DataArray,
    *,
    fraction: float,
    snr: float = 0.1,
    band: tuple[float, float] | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """Add Gaussian noise to a `fraction` of the receiver stations, marked in the coordinate ``noisy``.

    `snr` is the mean power of a shot's live traces over the power of the noise on a bad one. `band` and
    `seed` are as in `add_noise`.

    Examples
    --------
    >>> import daskseis as ds
    >>> empty = ds.modelling.acquisition(source_x=0, receiver_x=range(0, 400, 5), dt=0.002, duration=1)
    >>> clean = ds.modelling.reflection(empty, z=300, velocity=2000, wavelet=36)
    >>> int(ds.modelling.add_noisy_traces(clean, fraction=0.1).noisy.sum())
    8
    """
    full = standard(survey)
    station, count = _stations(positions(full)[1])
    bad = (draws.generator(seed, "bad stations").permutation(count) < _share(fraction, count))[station]
    noisy = _noise(full, bad, "add_noisy_traces", seed, None, band, snr=arguments.positive("snr", snr))
    bad = bad | _earlier(full, "noisy", False)
    return drop_added_dims(_marked(noisy, "noisy", bad, "trace was made noisy", "1"), survey)


def _noise(
    survey: xr.DataArray, chosen: np.ndarray, name: str, seed: int, window: Any, band: Any, **level: float
) -> xr.DataArray:
    draws.generator(seed, name)
    (_, dt), time = sampling(survey), survey["time"].values
    span: int | tuple[int, int] = (0, time.size)
    if window is not None and np.size(window) == 1:
        span = int(np.clip(round(arguments.positive("window", window) / dt), 1, time.size))
    elif window is not None:
        start, end = arguments.pair("window", window)
        inside = np.flatnonzero((time >= start - 1e-6 * dt) & (time <= end + 1e-6 * dt))
        if not inside.size:
            raise DaskseisError(f"window {window} misses the record, {time[0]:g} to {time[-1]:g} s.")
        span = (int(inside[0]), int(inside[-1]) + 1)
    passed = None
    if band is not None:
        low, high = arguments.pair("band", band)
        frequency = scipy.fft.rfftfreq(time.size, dt)
        if not (passed := (frequency >= low) & (frequency <= high)).any():
            raise DaskseisError(f"band {band} holds none of the record's frequencies, 0 to {0.5 / dt:g} Hz.")
    section = survey.sizes["receiver"] == 1
    return map_traces(
        _add_noise,
        survey,
        xr.Variable(DIMS[:2], chosen),
        xr.Variable("shot", np.arange(survey.sizes["shot"])),
        name=name,
        whole=DIMS[:2] if section and "snr" in level else ["receiver"],
        stream=(seed, name),
        span=span,
        passed=passed,
        **level,  # type: ignore[arg-type]
    )


def _add_noise(
    samples: np.ndarray,
    live: np.ndarray,
    chosen: np.ndarray,
    shots: np.ndarray,
    *,
    stream: tuple[int, str],
    span: int | tuple[int, int],
    passed: np.ndarray | None,
    snr: float | None = None,
    rms: float = 0,
) -> np.ndarray:
    noise = np.empty_like(samples)
    for shot, row in zip(shots, noise, strict=True):
        draws.generator(*stream, int(shot)).standard_normal(dtype=np.float32, out=row)
    if passed is not None:
        noise = scipy.fft.irfft(scipy.fft.rfft(noise) * passed, noise.shape[-1])
        noise /= np.float32(np.sqrt(passed.mean()))
    noise[~(live & chosen)] = 0
    if snr is None:
        return samples + np.float32(rms) * noise
    for spread in [slice(None)] if samples.shape[1] == 1 else range(len(samples)):
        signal, added = samples[spread][live[spread]], noise[spread][(live & chosen)[spread]]
        if not added.size:
            continue
        energy = np.einsum("ij,ij->j", signal, signal, dtype=np.float64)
        if isinstance(span, int):
            running = np.r_[0, np.cumsum(energy)]
            start = int(np.argmax(running[span:] - running[:-span]))
            inside = slice(start, start + span)
        else:
            inside = slice(*span)
        if not energy[inside].any():
            warn("a shot has no signal in the window, so snr adds no noise to it. Give rms instead.")
        power = np.mean(np.square(added[:, inside], dtype=np.float64))
        noise[spread] *= np.sqrt(energy[inside].mean() / len(signal) / (snr * power))
    return samples + noise


@step
def add_statics(
    survey: xr.DataArray, *, maximum: float, source_maximum: float = 0, block: int = 1, seed: int = 0
) -> xr.DataArray:
    """Shift traces by random surface-consistent statics, kept in the coordinate ``added_static``.

    Parameters
    ----------
    maximum, source_maximum
        Each receiver station, and each source station, is delayed by a time drawn evenly from minus to plus
        this many seconds.
    block
        This many neighbouring receiver stations share a static.
    seed
        Chooses the draw.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> empty = ds.modelling.acquisition(source_x=0, receiver_x=range(0, 400, 5), dt=0.002, duration=1)
    >>> np.unique(ds.modelling.add_statics(empty, maximum=0.008, block=10).added_static).size
    8
    """
    full = standard(survey)
    sources, receivers = positions(full)
    station, count = _stations(receivers)
    draw = draws.generator(seed, "receiver statics").uniform(-1, 1, count)
    maximum = arguments.not_negative("maximum", maximum)
    source_maximum = arguments.not_negative("source_maximum", source_maximum)
    static = maximum * draw[station // arguments.whole("block", block, 1)]
    station, count = _stations(sources[np.newaxis])
    draw = draws.generator(seed, "source statics").uniform(-1, 1, count)
    static += source_maximum * draw[station.T]
    if (longest := maximum + source_maximum) > (length := np.ptp(full["time"].values)):
        raise DaskseisError(f"maximum is in seconds, and {longest:g} exceeds the record's {length:g} s.")
    shifted = shift(full, static)
    static = static + _earlier(full, "added_static", 0)
    return drop_added_dims(_marked(shifted, "added_static", static, "added static", "s"), survey)


@step
def add_gain_errors(survey: xr.DataArray, *, deviation: float, seed: int = 0) -> xr.DataArray:
    """Scale each receiver station by a random gain, kept in the coordinate ``added_gain``.

    Gains are log-normal, so always positive, with mean 1 and standard deviation `deviation` (0.2 is 20%).

    Examples
    --------
    >>> import daskseis as ds
    >>> empty = ds.modelling.acquisition(source_x=0, receiver_x=range(5000), dt=0.002, duration=1)
    >>> round(float(ds.modelling.add_gain_errors(empty, deviation=0.2).added_gain.std()), 2)
    0.2
    """
    full = standard(survey)
    station, count = _stations(positions(full)[1])
    variance = np.log1p(arguments.not_negative("deviation", deviation) ** 2)
    gain = draws.generator(seed, "gains").lognormal(-variance / 2, np.sqrt(variance), count)[station]
    scaled = map_traces(_scale, full, xr.Variable(DIMS[:2], gain), name="add_gain_errors")
    gain = gain * _earlier(full, "added_gain", 1)
    return drop_added_dims(_marked(scaled, "added_gain", gain, "added gain", "1"), survey)


def _scale(samples: np.ndarray, live: np.ndarray, gain: ArrayLike = 1) -> np.ndarray:
    return samples * np.asarray(gain, np.float32)[..., np.newaxis]


@step
def add_position_errors(
    survey: xr.DataArray,
    *,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """Move each receiver station's coordinates by Gaussian errors, of `x`, `y` and `z` metres deviation.

    The samples stay, so a record gets wrong headers. For geophones that were planted off their pegs, model
    on the moved layout, then put the planned positions back, as below.

    Examples
    --------
    >>> import daskseis as ds
    >>> planned = ds.modelling.acquisition(source_x=0, receiver_x=range(0, 400, 5), dt=0.002, duration=1)
    >>> planted = ds.modelling.add_position_errors(planned, x=1)
    >>> record = ds.modelling.ground_roll(planted, velocity=440, wavelet=16).assign_coords(planned.coords)
    """
    if x is None and y is None and z is None:
        raise DaskseisError("give x, y or z: the deviation of the errors along that axis, in metres.")
    full = standard(survey)
    deviation = np.array(
        [arguments.not_negative(name, value or 0) for name, value in zip("xyz", (x, y, z), strict=True)]
    )
    receivers = positions(full)[1]
    station, count = _stations(receivers)
    moved = receivers + deviation * draws.generator(seed, "positions").standard_normal((count, 3))[station]
    coords = {name: full[name].variable.copy(data=moved[..., axis]) for axis, name in enumerate(RECEIVER)}
    return drop_added_dims(full.assign_coords(coords), survey)


@step
def add_gaps(
    survey: xr.DataArray,
    *,
    fraction: float | None = None,
    block: int | tuple[int, int] = 1,
    x: ArrayLike | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """Kill receiver stations, at random or in given stretches. Their traces become dead.

    Parameters
    ----------
    fraction
        The share of the stations to kill at random.
    block
        The number of neighbouring stations in each random gap, or ``(fewest, most)``. The last gap is cut
        short to fit `fraction`.
    x
        ``(from, to)`` in receiver x, or a list of such stretches, to kill. Both ends are included.
    seed
        Chooses the draw.

    Examples
    --------
    >>> import daskseis as ds
    >>> empty = ds.modelling.acquisition(source_x=0, receiver_x=range(0, 400, 5), dt=0.002, duration=1)
    >>> int(ds.modelling.add_gaps(empty, fraction=0.25, block=(2, 6)).live.sum())
    60
    """
    if fraction is None and x is None:
        raise DaskseisError("give fraction, for gaps at random, or x, for gaps in known places.")
    full = standard(survey)
    station, count = _stations(positions(full)[1])
    fewest, most = (
        arguments.whole("block", n, 1)
        for n in (arguments.pair("block", block) if np.ndim(block) else [block] * 2)
    )
    random, killed = draws.generator(seed, "gaps"), _share(fraction or 0, count)
    ends = np.unique(np.minimum(np.cumsum(random.integers(fewest, most + 1, killed)), killed))
    # Each gap gets a place of its own between the survivors, where there are enough, so that none merge.
    places = random.choice(count - killed + 1, ends.size, replace=ends.size > count - killed + 1)
    dead = np.zeros(count, bool)
    dead[np.repeat(np.sort(places), np.diff(ends, prepend=0)) + np.arange(killed)] = True
    live = full["live"].values & ~dead[station]
    for stretch in () if x is None else np.atleast_2d(arguments.numbers("x", x)):
        start, end = arguments.pair("x", stretch)
        inside = (full["receiver_x"].values >= start) & (full["receiver_x"].values <= end)
        if not inside.any():
            raise DaskseisError(f"no receiver lies between x = {start:g} and {end:g} m. Check x.")
        live &= ~inside
    gapped = full.assign_coords(live=full["live"].variable.copy(data=live))
    return drop_added_dims(map_traces(_scale, gapped, name="add_gaps"), survey)


def _stations(points: np.ndarray) -> tuple[np.ndarray, int]:
    """Station numbers for (shot, receiver, 3) positions, in order of x, y and z; and how many there are.

    Where positions are unknown, each channel is a station.
    """
    flat = points.reshape(-1, 3)
    known = np.isfinite(flat).all(axis=1)
    station = np.tile(np.arange(points.shape[1]), len(points))
    if known.any():
        tolerance = station_tolerance(points, known.reshape(points.shape[:2]))
        station[known] = station_numbers(flat[known], tolerance)
        station[~known] = station[known].max() + 1 + np.unique(station[~known], return_inverse=True)[1]
    return station.reshape(points.shape[:2]), int(station.max()) + 1


def _earlier(survey: xr.DataArray, name: str, default: float) -> Any:
    """What an earlier use of the same spoiler left in a coordinate."""
    sizes = {dim: survey.sizes[dim] for dim in DIMS[:2]}
    return survey[name].variable.set_dims(sizes).values if name in survey.coords else default


def _marked(survey: xr.DataArray, name: str, values: np.ndarray, meaning: str, units: str) -> xr.DataArray:
    return survey.assign_coords({name: (DIMS[:2], values, {"long_name": meaning, "units": units})})


def _share(fraction: float, count: int) -> int:
    if (fraction := arguments.not_negative("fraction", fraction)) > 1:
        raise DaskseisError(f"fraction must lie between 0 and 1, not {fraction:g}. For 10%, give 0.1.")
    return round(fraction * count)

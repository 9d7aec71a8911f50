"""Filters that keep, or remove, what neighbouring traces have in common."""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.conditioning.kernels import gathers, prediction
from daskseis.conditioning.spread import even_grid, trace_axis, trace_dim
from daskseis.conditioning.traces import offsets, velocity_function, window_seconds
from daskseis.errors import DaskseisError
from daskseis.kernels import summation
from daskseis.labels import step
from daskseis.survey import map_traces, sampling

_OVERSAMPLE, _MARGIN = 8, 1
# The usual 1% of prewhitening.
_DAMPING = 0.01


@step
def fx_decon(
    survey: xr.DataArray,
    *,
    length: int | None = None,
    traces: int = 32,
    window: float | None = None,
    damping: float = _DAMPING,
    along: str | None = None,
    spacing: float | None = None,
    window_length: float | None = None,
) -> xr.DataArray:
    """f-x deconvolution: keep what neighbouring traces predict, and so attenuate random noise.

    At one frequency, L straight events obey ``u[n] = a[1] u[n-1] + ... + a[L] u[n-L]`` across the traces,
    even where they are aliased. The filter is fitted by least squares in overlapping windows, and the output
    is the mean of the forward and backward predictions (Canales 1984). Dead traces are treated
    as in `fk_filter`.

    Parameters
    ----------
    survey
        A survey, gathers or a section.
    length
        L, the number of dips that one window can hold; at most a third of `traces`. The default is 6, or
        a quarter of `traces` if that is less.
    traces, window_length, window
        The size of a window, in traces and in seconds (by default 128 samples). Events should be nearly
        straight within it. Wider windows remove more noise. `window` is another name for `window_length`.
    damping
        Added to the diagonal of the normal equations, as a share of its mean.
    along, spacing
        As in `fk_filter`.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> noise = np.random.default_rng(0).normal(size=(48, 300))
    >>> survey = ds.from_arrays(noise, dt=0.004, source_x=0, receiver_x=np.arange(48) * 10)
    >>> bool(ds.fx_decon(survey).std() < 0.4)
    True
    """
    _, dt = sampling(survey)
    dim = trace_dim(survey, along, "fx_decon")
    traces = min(arguments.whole("traces", traces), survey.sizes[dim])
    length = min(6, max(traces // 4, 1)) if length is None else arguments.whole("length", length)
    if traces < 3 * length:
        raise DaskseisError(
            f"a filter of length {length} needs windows of {3 * length} traces, but they hold "
            f"{traces}. Lower length, or give more traces."
        )
    window = arguments.either(("window", window), ("window_length", window_length))
    samples = 128 if window is None else round(window_seconds("window", window, survey) / dt)
    if samples < 8:
        raise DaskseisError(f"window is {window:g} s, but must hold eight samples, {8 * dt:g} s.")
    return map_traces(
        gathers.each_gather,
        survey,
        even_grid(survey, dim, spacing, "fx_decon").slot,
        name="fx_decon",
        whole=[dim],
        axis=trace_axis(survey, dim),
        function=gathers.on_grid,
        work=prediction.predictable,
        steady=1,
        length=length,
        traces=traces,
        samples=samples,
        damping=arguments.positive("damping", damping),
    )


@step
def spatial_filter(
    survey: xr.DataArray,
    *,
    traces: int = 3,
    samples: int = 1,
    kind: str = "mean",
    along: str | None = None,
    method: str | None = None,
) -> xr.DataArray:
    """Replace each sample by the mean or median of a window of `traces` by `samples` centred on it.

    Both sizes are odd. Dead traces, and places beyond the gather, are left out of the window.
    `method` (or `kind`) is ``"mean"``, or ``"median"``, which removes spikes and keeps edges sharp. `along`
    is as in `fk_filter`.

    Examples
    --------
    >>> import daskseis as ds
    >>> survey = ds.from_arrays([[1, 1], [1, 90], [1, 1], [1, 1]], dt=1, source_x=0, receiver_x=range(4))
    >>> ds.spatial_filter(survey, traces=5, method="median").values[0, :, 1]
    array([1., 1., 1., 1.], dtype=float32)
    """
    kind = arguments.either(("kind", kind), ("method", method), "mean")
    arguments.choice("kind", kind, ("mean", "median"))
    dim = trace_dim(survey, along, "spatial_filter")
    return map_traces(
        gathers.each_gather,
        survey,
        name="spatial_filter",
        whole=[dim],
        axis=trace_axis(survey, dim),
        function=gathers.local_average,
        traces=arguments.whole("traces", traces, odd=True),
        samples=arguments.whole("samples", samples, odd=True),
        median=kind == "median",
    )


@step
def remove_flat_events(
    survey: xr.DataArray,
    *,
    velocity: float | xr.DataArray | None = None,
    traces: int | None = None,
    kind: str = "median",
    along: str | None = None,
    method: str | None = None,
) -> xr.DataArray:
    """Subtract reflections from flat layers, so that the diffractions under them can be seen.

    On a section such events are level, and the median trace is subtracted. On a shot record they follow
    ``t^2 = t0^2 + distance^2 / velocity^2``: give `velocity`, and the median is taken along those curves.
    Only the estimate is moved out and back, so what remains is not stretched.

    Parameters
    ----------
    survey
        A survey, gathers or a section.
    velocity
        Moveout velocity in m/s: one number, or a DataArray along ``time``. Without it, events are level.
    traces
        An odd number of neighbours for a running estimate. That follows gentle dips, but eats into
        diffractions unless it spans several Fresnel zones. The default is the whole gather; with `velocity`,
        a quadratic in ``distance^2`` is then fitted at each t0, to follow spreading and stretch.
    method, kind
        Two names for ``"median"``, or ``"mean"``, which is linear but smears strong diffractions sideways.
    along
        As in `fk_filter`.

    Examples
    --------
    >>> import daskseis as ds
    >>> section = ds.from_arrays([[5, 0], [5, 2], [5, 0]], dt=1, source_x=range(3), receiver_x=range(3))
    >>> ds.remove_flat_events(section).values[:, 0]
    array([[0., 0.],
           [0., 2.],
           [0., 0.]], dtype=float32)
    """
    t0, dt = sampling(survey)
    kind = arguments.either(("kind", kind), ("method", method), "median")
    arguments.choice("kind", kind, ("mean", "median"))
    dim = trace_dim(survey, along, "remove_flat_events")
    if traces is not None and (traces := arguments.whole("traces", traces, odd=True)) < 3:
        raise DaskseisError("traces must be 3 or more: a trace minus itself leaves nothing.")
    moving, curves = velocity is not None, {}
    if velocity is not None:
        speeds = arguments.velocities("velocity", velocity_function(survey, velocity), survey, each=True)
        curves = {"first": t0 / dt, "pace": 1 / (speeds * dt)}
    return map_traces(
        gathers.each_gather,
        survey,
        *([offsets(survey, "remove_flat_events")] if moving else []),
        name="remove_flat_events",
        whole=[dim],
        axis=trace_axis(survey, dim),
        function=_without_hyperbolas if moving else _without_level_events,
        traces=traces,
        median=kind == "median",
        **curves,
    )


def _without_level_events(
    gather: np.ndarray, live: np.ndarray, *, traces: int | None, median: bool
) -> np.ndarray:
    return gather - gathers.local_average(gather, live, traces or 2 * len(gather) + 1, 1, median)


def _without_hyperbolas(
    gather: np.ndarray,
    live: np.ndarray,
    distance: np.ndarray,
    *,
    traces: int | None,
    median: bool,
    first: float,
    pace: np.ndarray,
) -> np.ndarray:
    """Times are in samples: `first` is that of the first one, and `pace` is samples per metre at each."""
    # Events that the record cuts off are continued a little, or interpolation would miss their last samples.
    gather = np.pad(gather, ((0, 0), (_MARGIN, _MARGIN)), "reflect", reflect_type="odd")
    first, pace = first - _MARGIN, np.pad(pace, _MARGIN, "edge")
    time = first + np.arange(gather.shape[1])
    # A record that starts late still holds the far ends of reflections from before its start.
    earliest = np.sqrt(max(max(first, 0) ** 2 - (distance.max() * pace.max()) ** 2, 0))
    vertical = np.arange(np.floor(earliest), time[-1] + 1)
    if vertical.size < 2:
        return gather[:, _MARGIN:-_MARGIN]
    arrival = np.hypot(vertical, distance[:, np.newaxis] * np.interp(vertical, time, pace))
    flattened = _read(gather, arrival - first)
    if traces is None:
        estimate = gathers.trend(flattened, live, distance**2, median)
    else:
        estimate = gathers.local_average(flattened, live, traces, 1, median)
    # Where curves cross, the later reflection's is followed.
    rising = np.minimum.accumulate(arrival[:, ::-1], axis=1)[:, ::-1]
    back = np.stack([np.interp(time, curve, np.arange(vertical.size), left=-1, right=-1) for curve in rising])
    return (gather - np.nan_to_num(_read(estimate, back)))[:, _MARGIN:-_MARGIN]


def _read(gather: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Each trace at its own fractional indices; NaN outside the record."""
    fine = summation.prepare(gather, _OVERSAMPLE, unbias=False)[:, 0]
    inside = (index >= 0) & (index <= gather.shape[1] - 1)
    position = np.where(inside, index, 0) * _OVERSAMPLE + summation.PAD
    left = position.astype(np.intp)
    a, b = (np.take_along_axis(fine, left + side, axis=1) for side in (0, 1))
    return np.where(inside, a + (position - left).astype(np.float32) * (b - a), np.float32(np.nan))

"""Surface-consistent residual statics."""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis import arguments, masks
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks, sorting
from daskseis.imaging import statics_solver
from daskseis.imaging.gathers import GATHER_DIMS, per_trace, standard_gathers
from daskseis.imaging.kernels import trace_lags
from daskseis.labels import step
from daskseis.stations import station_numbers, station_tolerance
from daskseis.survey import RECEIVER, SOURCE, sampling, usable

# Each trace is compared with this many in its own gather, and with one in the next.
_PARTNERS = 5
_MOST_LAGS = 64


@step
def residual_statics(
    gathers: xr.DataArray,
    *,
    max_static: float,
    window: tuple[float, float] | None = None,
    time_range: tuple[float, float] | None = None,
) -> xr.Dataset:
    r"""Find the time shift of each shot and each receiver station that best aligns the gathers.

    Pairs of traces with the same or neighbouring midpoints are correlated in one pass over the data. Their
    lags are split by robust least squares (after Wiggins, Larner and Wisecup, 1976), with midpoint $m$ and
    offset $x$:

    $$\text{delay} = \text{shot} + \text{station} + \text{structure}(m) + \text{moveout}(m)\,x^2,$$

    and picked again near that solution, which mends skipped cycles. A parabola in the statics, and most else
    that is longer than about twice the longest offset, looks like structure and a change of velocity. Such
    patterns are found from the geometry and kept out: they are for `refraction_statics` to measure.

    Parameters
    ----------
    gathers
        From `cmp_gathers`, after `nmo`.
    max_static
        The largest static of any one shot or station, in seconds. One that reaches it is cut there, with a
        warning.
    time_range, window
        Two names for the start and end, in seconds, of the times to use. Choose clear reflections with
        little NMO stretch.

    Returns
    -------
    xarray.Dataset
        ``static`` (shot, receiver) is the correction, in seconds: give it to `shift` with the survey, or with
        the gathers before NMO. It is the sum of ``source_static`` (shot) and ``receiver_static`` (station).

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> x = np.arange(0, 600, 20)
    >>> line = ds.modelling.acquisition(source_x=x, offset=x[1:13], dt=0.004, duration=1)
    >>> line = ds.modelling.reflection(line, z=600, velocity=2000, wavelet=25)
    >>> late = ds.shift(line, 0.008 * (line.shot == 15))
    >>> statics = ds.residual_statics(ds.nmo(ds.cmp_gathers(late, bin_size=10), 2000), max_static=0.01)
    >>> int(statics.source_static.idxmin())
    15
    """
    gathers = masks.settled(standard_gathers(gathers, "residual_statics"))
    if lacking := [
        n for n in ("shot", "receiver", "midpoint", *SOURCE, *RECEIVER) if n not in gathers.coords
    ]:
        raise DaskseisError(f"residual_statics needs the coordinates {lacking}, which cmp_gathers gives.")
    largest, (_, dt) = arguments.positive("max_static", max_static), sampling(gathers)
    name = "window" if time_range is None else "time_range"
    if (window := arguments.either(("window", window), ("time_range", time_range))) is not None:
        ends = arguments.numbers(name, window)
        if ends.shape != (2,) or gathers["time"].sel(time=slice(*ends)).size < 2:
            raise DaskseisError(f"{name} must be (start, end) in seconds, inside the record, not {window!r}.")
        gathers = gathers.sel(time=slice(*arguments.times(name, ends, gathers)))
    if 4 * largest >= (length := dt * gathers.sizes["time"]):
        raise DaskseisError(
            f"max_static is in seconds, and {largest:g} is too long for {length:g} s of data."
        )
    live = gathers["live"].values
    if live.sum(axis=1).max() < 2:
        raise DaskseisError("no gather has two live traces to compare. Use larger bins.")
    stride = int(np.ceil(4 * largest / dt / _MOST_LAGS))
    reach = int(np.ceil(4 * largest / dt / stride)) + 1
    lags = stride * np.arange(-reach, reach + 1)

    partners, following = _pairs(live, gathers["offset"].values, gathers["cmp"].values)
    chunks = gathers.variable.chunksizes.get("cmp", live.shape[:1])
    correlations = blocks.map_blocks(
        _correlate,
        ("cmp", "trace", "partner", "lag"),
        gathers,
        xr.Variable(GATHER_DIMS, sorting.take_traces(gathers.data, following, chunks, name="next_gathers")),
        gathers["live"].variable,
        xr.Variable(("cmp", "trace", "partner"), partners),
        xr.Variable("lag", lags),
        name="statics_correlations",
        dtype=np.float16,
        whole=["trace"],
    )
    shots, first_of_shot, shot = np.unique(
        per_trace(gathers, "shot")[live], return_index=True, return_inverse=True
    )
    sources, receivers = (
        np.stack([per_trace(gathers, n)[live] for n in names], 1) for names in (SOURCE, RECEIVER)
    )
    channels, channel = np.unique(per_trace(gathers, "receiver")[live], return_inverse=True)
    if np.unique(shot * channels.size + channel).size < shot.size:
        raise DaskseisError("some traces have the same shot and receiver numbers. Number the shots apart.")
    station = _stations(receivers, shot)
    first_of_station = np.unique(station, return_index=True)[1]
    # Where each partner is among the live traces; its own gather comes first, and then the next.
    places = np.hstack([np.arange(live.size).reshape(live.shape), following])
    others = (np.cumsum(live) - 1)[places[np.nonzero(live)[0][:, np.newaxis], partners[live]]]
    midpoint = per_trace(gathers, "midpoint")[live]
    traces = statics_solver.Traces(
        shot=shot,
        station=shots.size + station,
        midpoint=midpoint,
        offset=gathers["offset"].values[live],
        reach=(receivers - sources) / 2 @ _heading(midpoint, (sources + receivers) / 2),
    )
    count = shots.size + first_of_station.size
    solution = blocks.map_blocks(
        statics_solver.solve,
        ("unknown",),
        xr.Variable(("cmp", "trace", "partner", "lag"), correlations),
        gathers["live"].variable,
        xr.Variable(("used", "partner"), np.where(partners[live] >= 0, others, -1)),
        xr.Variable(("used", "field"), np.column_stack(traces)),
        name="residual_statics",
        dtype=np.float64,
        sizes={"unknown": count},
        lags=lags * dt,
        max_static=largest,
        shots=shots,
        bin_size=float(np.median(np.abs(np.diff(gathers["cmp"].values)))) if len(live) > 1 else np.inf,
    )
    at = np.full((shots.size, channels.size), -1)
    at[shot, channel] = shots.size + station
    static = blocks.map_blocks(
        _per_trace,
        ("shot", "receiver"),
        xr.Variable("unknown", solution),
        xr.Variable(("shot", "receiver"), at),
        name="trace_statics",
        dtype=np.float64,
        whole=["shot"],
    )
    variables = {
        "static": (("shot", "receiver"), static, _seconds("residual static")),
        "source_static": ("shot", solution[: shots.size], _seconds("source static")),
        "receiver_static": ("station", solution[shots.size :], _seconds("receiver static")),
    }
    coords = {
        "shot": shots,
        "receiver": channels,
        **{name: ("shot", sources[first_of_shot, axis]) for axis, name in enumerate(SOURCE)},
        **{name: ("station", receivers[first_of_station, axis]) for axis, name in enumerate(RECEIVER)},
    }
    return xr.Dataset(variables, coords)


def _seconds(long_name: str) -> dict[str, str]:
    return {"long_name": long_name, "units": "s"}


def _heading(along: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The unit vector in which (n, 3) `points` move as their distance `along` the line grows."""
    if not np.ptp(along):
        return np.array([1.0, 0, 0])
    slope = (along - along.mean()) @ (points - points.mean(axis=0))
    return slope / np.linalg.norm(slope)


def _stations(receivers: np.ndarray, shot: np.ndarray) -> np.ndarray:
    """A station number for each (n, 3) receiver, rising along the line. Stations are known by position."""
    spread = receivers[np.newaxis, shot == np.bincount(shot).argmax()]
    station = station_numbers(
        receivers, station_tolerance(spread, np.ones(spread.shape[:2], bool)), "receivers"
    )
    along = receivers[np.unique(station, return_index=True)[1], np.ptp(receivers, axis=0).argmax()]
    return np.argsort(np.argsort(along))[station]


def _pairs(live: np.ndarray, offset: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each trace's partners (cmp, trace, partner), and the traces of each gather's next one (cmp, trace).

    Partners count through a gather and then through the next. Without the one in the next gather, stations
    that never share a midpoint, such as odd and even ones, could drift apart.
    """
    width = live.shape[1]
    partners, following = np.full((*live.shape, _PARTNERS + 1), -1, np.int32), np.full(live.shape, -1)
    filled = [number for number in np.argsort(places) if live[number].any()]
    for number, after in zip(filled, [*filled[1:], None], strict=True):
        own = np.flatnonzero(live[number])
        own = own[np.argsort(offset[number, own], kind="stable")]
        if own.size > 1:
            apart = np.geomspace(1, own.size // 2, _PARTNERS).astype(int)
            apart = np.unique(np.maximum(apart, np.arange(1, _PARTNERS + 1)).clip(1, own.size // 2))
            partners[number, own, : apart.size] = own[(np.arange(own.size)[:, np.newaxis] + apart) % own.size]
        if after is not None:
            theirs = np.flatnonzero(live[after])
            following[number, theirs] = after * width + theirs
            gaps = np.abs(offset[number, own, np.newaxis] - offset[after, theirs])
            partners[number, own, -1] = width + theirs[gaps.argmin(axis=1)]
    return partners, following


def _correlate(
    block: np.ndarray, following: np.ndarray, live: np.ndarray, partners: np.ndarray, lags: np.ndarray
) -> np.ndarray:
    result = np.zeros((*partners.shape, lags.size), np.float32)
    for own, after, flags, pairs, out in zip(block, following, live, partners, result, strict=True):
        traces, _ = usable(np.vstack([own, after]), np.append(flags, np.ones(flags.size, bool)))
        norms = np.linalg.norm(traces.astype(np.float64), axis=1, keepdims=True)
        traces = (traces / np.where(norms > 0, norms, 1)).astype(np.float32)
        trace_lags.correlate_pairs(traces, np.array(pairs), np.array(lags), out)
    return result.astype(np.float16)


def _per_trace(solution: np.ndarray, at: np.ndarray) -> np.ndarray:
    return solution[: len(at), np.newaxis] + np.where(at >= 0, solution[at], 0)

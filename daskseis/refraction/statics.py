"""Refraction statics: from the delays of the refracted arrival to the time that the cover adds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, geometry
from daskseis.errors import DaskseisError, warn
from daskseis.labels import step
from daskseis.refraction.breaks import breaks_of
from daskseis.refraction.delay_times import DEVIATION, Delays, StationLayout, fit_delays, linear_spline_basis
from daskseis.refraction.picking import picker
from daskseis.refraction.tables import TRACES, break_coordinates
from daskseis.survey import standard

# Where nothing measures the top velocity, it is taken as this share of the refractor's. For any share from
# 1/10 to 1/2 the statics are then within a quarter of the truth.
_ASSUMED_SHARE = 1 / 3
_FEWEST = 8
_LABELS = {
    "static": ("static", "s"),
    "source_static": ("source static", "s"),
    "receiver_static": ("receiver static", "s"),
    "source_static_error": ("standard error of the source static, against the others", "s"),
    "receiver_static_error": ("standard error of the receiver static, against the others", "s"),
    "mean_static_error": ("standard error of the mean static", "s"),
    "source_thickness": ("thickness of cover under the source", "m"),
    "receiver_thickness": ("thickness of cover under the receiver", "m"),
    "source_delay": ("source delay time", "s"),
    "receiver_delay": ("receiver delay time", "s"),
    "trigger_error": picker.FIELDS["trigger_error"],
    "residual": ("pick less fit", "s"),
    "misfit": ("robust RMS of the residuals", "s"),
    "refractor_velocity": ("velocity at the top of the refractor", "m/s"),
    "far_velocity": ("apparent velocity at the longest offsets", "m/s"),
    "top_velocity": ("velocity of the cover", "m/s"),
    "replacement_velocity": ("replacement velocity", "m/s"),
    "zero_phase": picker.FIELDS["zero_phase"],
}


@step
def refraction_statics(
    survey: xr.DataArray,
    breaks: xr.Dataset | None = None,
    *,
    datum: float | None = None,
    top_velocity: float | None = None,
    replacement_velocity: float | None = None,
    uphole: ArrayLike | None = None,
    velocity_range: tuple[float, float] | None = None,
    zero_phase: bool | None = None,
) -> xr.Dataset:
    r"""Statics that take the slow cover out of every trace, from its first breaks.

    Beyond the crossover, picks are fitted robustly by $t = D_s + D_r + f(d)$: a delay for each shot and each
    geophone station, and a curve in distance that starts at zero with slope $1 / v_2$, and may bend as the
    bedrock gets faster with depth. Under cover of velocity $v_1$, a delay means the thickness
    $h = D / \sqrt{1 / v_1^2 - 1 / v_2^2}$, and each end of a trace gets the static

    $$-h \left(\frac{1}{v_1} - \frac{1}{v_r}\right) - \frac{\text{elevation} - \text{datum}}{v_r}$$

    The picks are computed now, shot by shot; the result is in memory.

    Parameters
    ----------
    survey
        Raw records of two or more shots into a line or an areal spread. Shots may be buried.
    breaks
        From `first_breaks` or `read_first_breaks`. By default the survey is picked.
    datum
        Elevation in metres, positive upwards. Without one the second term is left out: the cover is replaced,
        and the stations stay where they are.
    top_velocity
        $v_1$ in metres per second. By default it comes from the direct wave or else from `uphole`. If there
        is neither, a third of $v_2$ is assumed, with a warning.
    replacement_velocity
        $v_r$ in metres per second; by default $v_2$.
    uphole
        For each shot, the seconds that its wave took to reach the surface above it; NaN where unknown.
    velocity_range, zero_phase
        As in `first_breaks`.

    Returns
    -------
    xarray.Dataset
        ``static`` (shot, receiver) is seconds to give to `shift`: the sum of ``source_static``, which also
        undoes ``trigger_error``, and ``receiver_static``. Each end has a ``_static_error``, a ``_thickness``
        and a ``_delay``; ``mean_static_error`` is what they all share. ``residual`` and ``misfit`` describe
        the fit. The velocities are ``refractor_velocity``, ``far_velocity``, ``top_velocity`` and
        ``replacement_velocity``. The attribute ``top_velocity_from`` is ``"given"``, ``"direct wave"``,
        ``"uphole times"`` or ``"assumed"``.

    Examples
    --------
    Under 4 m of 500 m/s on 2,000 m/s, each end is 6 ms late.

    >>> import daskseis as ds
    >>> spread = dict(source_x=[0, 25, 50], receiver_x=range(1, 50, 2))
    >>> empty = ds.modelling.acquisition(**spread, dt=0.00025, duration=0.1)
    >>> wavelet = ds.modelling.damped_sine(100)
    >>> line = ds.modelling.head_waves(empty, velocity=[500, 2000], thickness=4, wavelet=wavelet)
    >>> round(float(ds.refraction_statics(line).static.mean()), 3)
    -0.012
    """
    survey = standard(survey)
    datum = None if datum is None else arguments.number("datum", datum)
    top, replacement = (
        None if value is None else float(arguments.velocities(name, arguments.positive(name, value), survey))
        for name, value in (("top_velocity", top_velocity), ("replacement_velocity", replacement_velocity))
    )
    layout = _layout(survey)
    upholes = _upholes(survey, uphole)
    if breaks is None:
        picker.check_history(survey, "refraction_statics")
        breaks = picker.pick(survey, velocity_range, zero_phase).compute()
    else:
        breaks = breaks_of(survey, breaks, "refraction_statics")
    time, error = (breaks[name].transpose(*TRACES).values for name in ("picked", "error"))
    picked = np.isfinite(time + error) & (layout.distance > 0)
    _require_picks(layout, picked)
    periods = breaks["period"].values
    period = np.nanmedian(periods) if np.isfinite(periods).any() else picker.period_of(error[picked])
    cover = _Cover.fit(layout, picked, time, error, float(period), top, upholes)
    replacement = replacement or cover.refractor

    per_metre = 1 / cover.top - 1 / replacement
    per_delay = per_metre / cover.vertical
    delays = cover.delays
    shot_error, station_error, mean_error = delays.errors()
    source = -per_delay * delays.shot - breaks["trigger_error"].values
    receiver = -per_delay * delays.station[layout.station]
    if datum is not None:
        source = source + (layout.source[:, 2] + datum) / replacement
        receiver = receiver + (layout.receiver[..., 2] + datum) / replacement
    total = float(np.mean(delays.at(layout)[picked]))
    other = _Cover.static_per_delay(cover.top * (1 - cover.top_error), cover.refractor, replacement)
    mean_error = np.hypot(per_delay * np.hypot(mean_error, period / 16), (other - per_delay) * total)
    if cover.origin == "assumed" and total > period / 4:
        warn(
            f"no direct wave was recorded, so the cover is assumed to be {cover.top:.0f} m/s, a third of the "
            "refractor's velocity. Statics may be off by a quarter, and thicknesses by far more. Give "
            "top_velocity (--top-velocity) or uphole times."
        )
    values: dict[str, Any] = {
        "static": np.nan_to_num(source[:, np.newaxis] + receiver),
        "source_static": source,
        "receiver_static": receiver,
        "source_static_error": abs(per_delay) * shot_error,
        "receiver_static_error": abs(per_delay) * station_error[layout.station],
        "mean_static_error": mean_error,
        "source_thickness": np.maximum(delays.shot, 0) / cover.vertical,
        "receiver_thickness": np.maximum(delays.station, 0)[layout.station] / cover.vertical,
        "source_delay": delays.shot,
        "receiver_delay": delays.station[layout.station],
        "trigger_error": breaks["trigger_error"].values,
        "residual": cover.residual,
        "misfit": DEVIATION * np.nanmedian(np.abs(cover.residual)),
        "refractor_velocity": cover.refractor,
        "far_velocity": cover.far,
        "top_velocity": cover.top,
        "replacement_velocity": replacement,
        "zero_phase": bool(breaks["zero_phase"].any()),
    }
    variables = {
        name: (TRACES[: np.ndim(values[name])], values[name], {"long_name": long_name, "units": units})
        for name, (long_name, units) in _LABELS.items()
    }
    attrs = {"top_velocity_from": cover.origin} | ({} if datum is None else {"datum": datum})
    return xr.Dataset(variables, break_coordinates(survey), attrs)


def _layout(survey: xr.DataArray) -> StationLayout:
    geometry.require_positions(survey, "refraction_statics")
    source, receiver = (end.values for end in picker.stations(survey))
    layout = StationLayout(source, receiver, surface=True)
    live = survey["live"].values
    if live.sum(axis=1).max() < 2 or not layout.distance[live].any():
        raise DaskseisError("refraction_statics needs shot records, but this is a section, with one offset.")
    if not picker.on_the_surface(survey):
        raise DaskseisError("refraction_statics needs a surface spread, but the receivers are down a hole.")
    if np.ptp(source[live.any(axis=1), :2], axis=0).max() < layout.spacing:
        raise DaskseisError(
            "refraction_statics needs shots in two or more places, since one cannot tell the cover's "
            "thickness from the bedrock's velocity."
        )
    return layout


def _upholes(survey: xr.DataArray, uphole: ArrayLike | None) -> np.ndarray:
    count = survey.sizes["shot"]
    if uphole is None:
        return np.full(count, np.nan)
    try:
        if isinstance(uphole, xr.DataArray) and "shot" in uphole.indexes:
            uphole = uphole.reindex(shot=survey["shot"].values)
        times = np.broadcast_to(np.asarray(uphole, np.float64), count)
    except TypeError, ValueError:
        raise DaskseisError(f"uphole must be one time in seconds for each of the {count} shots.") from None
    if (times < 0).any() or (times >= survey["time"].values[-1]).any():
        raise DaskseisError(
            f"uphole times must lie between zero and the record's end, but run from {np.nanmin(times):g} to "
            f"{np.nanmax(times):g}. Give seconds."
        )
    return times


def _require_picks(layout: StationLayout, used: np.ndarray) -> None:
    shots = used.sum(axis=1) >= 3
    if used.sum() < _FEWEST or shots.sum() < 2 or not np.ptp(layout.distance[used]):
        raise DaskseisError(
            f"refraction_statics found a refracted arrival on {used.sum()} traces of {shots.sum()} shots, "
            "which is too few. Give raw records with time zero at the shot, and look at first_breaks."
        )


@dataclass(frozen=True)
class _Cover:
    """One slow layer on a refractor. Velocities are in metres per second."""

    delays: Delays
    residual: np.ndarray
    refractor: float
    far: float
    top: float
    top_error: float
    """A share of `top`."""
    origin: str

    @property
    def vertical(self) -> float:
        """The delay that one metre of cover makes."""
        return float(np.sqrt(1 / self.top**2 - 1 / self.refractor**2))

    @staticmethod
    def static_per_delay(top: float, refractor: float, replacement: float) -> float:
        return (1 / top - 1 / replacement) / np.sqrt(1 / top**2 - 1 / refractor**2)

    @classmethod
    def fit(
        cls,
        layout: StationLayout,
        picked: np.ndarray,
        time: np.ndarray,
        error: np.ndarray,
        period: float,
        given: float | None,
        uphole: np.ndarray,
    ) -> _Cover:
        """Sort the picks into direct and refracted ones, fit both, and repeat."""
        distance, to_shots = layout.distance, layout.beside[0]
        burial = np.nan_to_num(np.maximum(layout.source[:, 2] - to_shots @ layout.stations[:, 2], 0))
        level = np.linalg.norm((layout.receiver - layout.source[:, np.newaxis])[..., :2], axis=-1)
        used, path_length, head_start = (
            picked & (distance >= np.quantile(distance[picked], 1 / 4)),
            distance,
            0 * burial,
        )
        for turn in range(4):
            _require_picks(layout, used)
            # A steady gradient bends the curve by the cube of distance, and a deeper layer at one place.
            knots = np.quantile(
                path_length[used], [1 / 2, 3 / 4] if turn and used.sum() > 16 * _FEWEST else []
            )

            def basis(path_length: np.ndarray, knots: np.ndarray = knots) -> np.ndarray:
                return np.concatenate(
                    [
                        path_length[..., np.newaxis] ** np.array([1, 3]),
                        linear_spline_basis(path_length, knots),
                    ],
                    axis=-1,
                )

            delays = fit_delays(layout, used, time, error, basis(path_length[used]), period, head_start)
            if not delays.curve[0] > 0:
                raise DaskseisError(
                    "refraction_statics found first breaks that do not get later with distance. "
                    "Check the geometry."
                )
            refractor, residual = (
                1 / delays.curve[0],
                time - delays.at(layout) - basis(path_length) @ delays.curve,
            )
            fitted = used
            crossover = _crossover(distance[picked], residual[picked], period)
            # The direct wave is what comes clearly ahead of the refractor's line, and is clearly slower.
            direct = picked & (distance <= crossover) & (residual < -period / 16) & (time > 2 * error)
            top, top_error, origin = cover_velocity(
                distance[direct], time[direct], burial, uphole, refractor, given
            )
            cover = cls(delays, residual, refractor, np.nan, top, top_error, origin)

            under = np.maximum(to_shots @ delays.station, 0)
            climb = np.where(uphole > 0, uphole * top, burial)
            head_start = np.minimum(climb * cover.vertical, under)
            behind = distance / top - (time - residual) > period / 8 if origin != "assumed" else True
            used = picked & (distance > crossover) & behind
            used = used if used.sum() >= max(fitted.sum() / 2, _FEWEST) else fitted
            # The wave runs between the feet of the cover, which need not follow the surface.
            feet = (
                (layout.stations[:, 2] + np.maximum(delays.station, 0) / cover.vertical)[layout.station],
                layout.source[:, 2] + np.maximum(delays.shot, 0) / cover.vertical,
            )
            path_length = (
                np.hypot(level, feet[0] - feet[1][:, np.newaxis]) if origin != "assumed" else distance
            )
        ends = np.quantile(distance[fitted], [2 / 3, 1])
        slope = np.diff(basis(ends) @ delays.curve)[0] / np.ptp(ends) if np.ptp(ends) else 0
        far = max(1 / slope, refractor) if slope > 0 else refractor
        return cls(delays, np.where(fitted, residual, np.nan), refractor, far, top, top_error, origin)


def _crossover(distance: np.ndarray, residual: np.ndarray, period: float) -> float:
    """The distance from which the picks are, on the whole, no longer ahead of the refractor's line."""
    order = np.argsort(distance, kind="stable")
    for band in np.array_split(order, int(np.clip(order.size // 6, 1, 100))):
        if np.median(residual[band]) > -period / 32:
            return float(distance[band[0]])
    return float(np.median(distance))


def cover_velocity(
    distance: np.ndarray,
    time: np.ndarray,
    burial: np.ndarray,
    uphole: np.ndarray,
    refractor: float,
    given: float | None,
) -> tuple[float, float, str]:
    """The cover's velocity, its error as a share, and where it came from."""
    if given is not None:
        if given >= refractor:
            raise DaskseisError(
                f"top_velocity is {given:g} m/s, but the refractor under it has only {refractor:.0f} m/s."
            )
        return given, 0.0, "given"
    timed = (uphole > 0) & (burial > 0)
    for origin, path_length, traveltime in (
        ("direct wave", distance, time),
        ("uphole times", burial[timed], uphole[timed]),
    ):
        if path_length.size >= 2:
            # Longer ways are timed better, and have sampled more of the cover.
            slowness = np.quantile(traveltime / path_length, 1 / 2, weights=traveltime, method="inverted_cdf")
            if slowness * refractor > 9 / 8:
                scatter = DEVIATION * np.median(np.abs(traveltime / path_length / slowness - 1))
                return float(1 / slowness), float(np.clip(scatter, 1 / 32, 1 / 2)), origin
    return _ASSUMED_SHARE * refractor, 1 / 2, "assumed"

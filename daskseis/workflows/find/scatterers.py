"""`find_scatterers`: every step from raw records to targets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, conditioning, geometry, units
from daskseis.beamforming.acquisition import VELOCITY
from daskseis.detection.reflectors import reflector_table
from daskseis.errors import warn
from daskseis.survey import DIMS, as_survey, standard
from daskseis.workflows.find import focusing, limit, search_range, summary
from daskseis.workflows.find.body import Body
from daskseis.workflows.find.choices import Choices, FindOptions, rounded
from daskseis.workflows.find.listing import Listing
from daskseis.workflows.find.location import Locator
from daskseis.workflows.find.near_surface import NearSurface
from daskseis.workflows.find.preparation import Prepared, prepare
from daskseis.workflows.find.response import Response
from daskseis.workflows.find.screening import Screening
from daskseis.workflows.find.source import Source
from daskseis.workflows.find.sweep import Sweep, as_volume
from daskseis.workflows.find.traces import (
    TraceGeometry,
    cached,
    effective_shots,
    pilot_shots,
    spectral_moments,
)

_SEEDS = 1
"""Peaks of this significance may guide the focusing, since it is checked on other traces."""
_SPLIT = 3
"""Wavelengths over which wrong statics may split a body's image."""


@dataclass(frozen=True)
class Findings:
    """What `find_scatterers` found, and how.

    Attributes
    ----------
    targets
        One row per body, strongest first. It has the columns of `detect`; then ``depth`` below the ground,
        ``length``, ``dip`` in degrees down towards greater x, and ``strength`` in metres, as in
        `inject_scatterers`. On a line, ``cross_line`` is how far to its left the body lies, and
        ``cross_line_error`` is infinite where the stations cannot tell. A body that is too short to have a
        dip has NaN.
    candidates
        Every peak that was considered and is not a target, with its ``reason``. Those that no stronger peak
        explains come first, the most significant at the top.
    detection_limit
        ``(x, [y], z)``: the least ``strength`` that would be listed nine times in ten; infinite where the
        survey is blind.
    ambiguities
        For each target, sentences that say where else it may lie, as beside a straight line.
    reflectors
        One row per reflector: the ends ``x_start``, ``z_start``, ``x_end``, ``z_end`` of the line that fits
        it, its ``dip`` in degrees, its ``length`` and its ``power``.
    scan
        Beam power with the reflectors attenuated, ``(velocity, x, [y], z)``.
    reflector_image
        The power of the reflectors at the host's velocity; None if the beams had no phase to tell dips by.
    records
        The records as they were swept; lazy if the survey is.
    statics
        The seconds (shot, receiver) by which they were shifted; None if they were not.
    choices
        Each decision by name, with its ``value`` and ``reason``. Print it to read them.
    ridges
        For each target, its position in the scan at every velocity, its ``power``, and the
        ``cross_dip_power`` by which its velocity is chosen.
    period
        The dominant period in seconds.
    """

    targets: pd.DataFrame
    reflectors: pd.DataFrame
    scan: xr.DataArray
    reflector_image: xr.DataArray | None
    records: xr.DataArray
    statics: xr.DataArray | None
    choices: Choices
    ridges: list[pd.DataFrame]
    period: float
    candidates: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["reason"]))
    detection_limit: xr.DataArray = field(default_factory=xr.DataArray)
    ambiguities: list[list[str]] = field(default_factory=list)

    def __repr__(self) -> str:
        parts = [str(self.choices), _counted("target", self.targets)]
        parts += [*summary.ambiguity_notes(self.ambiguities), _counted("reflector", self.reflectors)]
        if self.detection_limit.ndim:
            limit = summary.limit_by_depth(self.detection_limit).to_string(index=False)
            parts += [f"{len(self.candidates)} candidates were not listed.", f"{summary.LIMIT}\n{limit}"]
        return "\n\n".join(parts)


def _counted(name: str, table: pd.DataFrame) -> str:
    heading = f"1 {name}" if len(table) == 1 else f"{len(table)} {name}s"
    if table.empty:
        return f"{heading}."
    size, unit = units.speed_unit(table)
    if size != 1:
        heading += f", with velocities in {unit}"
        table = table.assign(**table.filter(like="velocity") / size)
    return f"{heading}:\n{table.to_string()}"


def find_scatterers(
    survey: xr.DataArray,
    *,
    velocity: ArrayLike | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    z: ArrayLike | None = None,
    band: Sequence[float] | bool | None = None,
    mute: Sequence[float] | bool | None = None,
    agc: float | bool | None = None,
    statics: xr.Dataset | xr.DataArray | bool | None = None,
    time_zero: float | None = None,
    despike: bool = True,
    edit: bool = True,
    whiten: bool = True,
    focus: bool = True,
    threshold: float = 3.0,
    receiver_aperture: float | None = None,
    measure: str = "power",
    shots: str = "coherent",
    max_error: float | None = 0.02,
    frequency: float | None = None,
) -> Findings:
    """Find compact bodies in raw records. It needs no option, and it computes.

    It edits bad traces, applies refraction statics, filters, mutes and gains; sweeps a range of velocities
    with the stations at their true elevations; and lists the peaks that stand out from the survey's own
    clutter. It also measures how weak a body it would have listed at each place. A step that does not apply
    is skipped. What is None below is chosen from the data, and False turns a step off.

    Parameters
    ----------
    survey
        Shot records from a line, an areal spread or a borehole; or a section, or a radar line.
    velocity, x, y, z
        As in `beam_power`; the axes must be evenly spaced.
    band
        The four corners of the band-pass, in hertz.
    mute
        A velocity and a delay, as in `mute`. It comes after the statics.
    agc
        The window of the automatic gain control, in seconds. Without it, shots are scaled to equal strength.
    statics
        A result of `refraction_statics` or `residual_statics`, to apply in place of measured ones.
    time_zero
        The time on the records at which the wavelet's peak leaves the source.
    despike, edit
        Cut out spikes. Kill traces that are unlike their neighbours, and correct reversed geophones.
    whiten
        Attenuate ground roll, guided waves and ringing, in windows of each shot's f-k spectrum.
    focus
        Correct the statics by the focus of the targets, if held-out traces gain by it.
    threshold
        The least significance. At 3, clutter alone gives a target in about one survey of a thousand.
    receiver_aperture, measure, shots, max_error
        As in `beam_power`. Reflectors are attenuated only for the power of coherent shots.
    frequency
        The dominant frequency in hertz, from which the band, the gains and the grid follow.

    Returns
    -------
    Findings
        The targets, the candidates that were not listed, the detection limit, and the evidence for them.

    Examples
    --------
    >>> import daskseis as ds
    >>> spread = {"source_x": [100, 400, 700], "receiver_x": range(0, 800, 10)}
    >>> line = ds.modelling.acquisition(**spread, dt=0.002, duration=0.4)
    >>> echo = ds.modelling.diffractions(line, x=480, z=300, velocity=4500, wavelet=50)
    >>> direct = ds.modelling.direct_wave(line, velocity=4500, wavelet=50, amplitude=20)
    >>> found = ds.find_scatterers(ds.modelling.add_noise(echo + direct, rms=0.3))
    >>> found.targets[["x", "z"]].round(-1).values
    array([[480., 300.]])
    """
    given: dict[str, Any] = {"band": band, "mute": mute, "agc": agc}
    given = {name: None if value is True else value for name, value in given.items()}
    steps = {"despike": despike, "edit": edit, "whiten": whiten, "focus": focus}
    given |= {name: arguments.flag(name, value) for name, value in steps.items()}
    beam = {"aperture": receiver_aperture, "measure": measure, "shots": shots, "max_error": max_error or None}
    given |= {"statics": statics, "time_zero": time_zero, "frequency": frequency, "threshold": threshold}
    return find(survey, FindOptions(velocity, x, y, z, beam=beam, **given))


def find(
    survey: xr.DataArray,
    options: FindOptions,
    log: Callable[[str], None] | None = None,
    store: Callable[[xr.Dataset], xr.Dataset] | None = None,
) -> Findings:
    """Run `find_scatterers`, telling each choice to `log`. `store` computes and keeps the lazy scan."""
    survey, choices = standard(as_survey(survey) if "cmp" in survey.dims else survey), Choices(log)
    threshold = arguments.number("threshold", options.threshold)
    options = replace(options, threshold=threshold)
    arguments.choice("measure", options.beam.get("measure", "power"), ("power", "semblance"))
    arguments.choice("shots", options.beam.get("shots", "coherent"), ("coherent", "incoherent"))
    geometry.require_positions(survey, "find_scatterers")
    prepared = prepare(survey, options, choices)
    corrected = cached(prepared.corrected)
    cleaned = prepared.cleaning.apply(corrected)

    pilot = pilot_shots(cleaned)
    sweep, scan, trial = _trial_sweep(pilot, prepared, options, choices)
    if (residual := _residual_statics(cleaned, prepared, trial, options, choices)) is not None:
        prepared = replace(prepared, corrected=conditioning.apply_statics(prepared.corrected, residual))
        corrected = cached(prepared.corrected)
        cleaned = prepared.cleaning.apply(corrected)
    records = prepared.cleaning.apply(prepared.corrected) if prepared.corrected.chunks else cleaned

    unchanged = residual is None and pilot.shape == cleaned.shape
    if store is not None:
        scan = store(sweep.scan(records))
    elif scan is None or not unchanged:
        scan = sweep.scan(cleaned).compute()
    if trial is not None and unchanged and threshold >= _SEEDS:
        listing = replace(trial, threshold=threshold)
    else:
        listing = _listing(scan, cleaned, prepared, sweep, min(threshold, _SEEDS))
        listing = replace(listing, threshold=threshold)

    bodies = [body for body in listing.significant if listing.fault(body) is None]
    host = _host_velocity(bodies, sweep, prepared)
    image = sweep.image(cleaned, host)
    reflectors, parts = listing.reflectors(image, bodies) if sweep.coherent else ([], {})
    bodies = [body for body in bodies if body.peak not in parts]
    listing.warn_of_doubts(bodies)
    if not bodies and options.velocity is None and prepared.arrival is None:
        slowest, fastest = (units.speed(speed) for speed in sweep.velocity[[0, -1]])
        warn(
            "no first arrival and no target gives the ground's velocity, so the detection limit holds only "
            f"if that lies between {slowest} and {fastest}. If you know it, give velocity= (or --velocity)."
        )
    locations = _locator(cleaned, prepared, sweep, listing.traces).locate(bodies)

    response = Response(corrected, prepared.cleaning, listing.traces, Source.of(prepared, host), sweep, host)
    imaged = np.reshape([location.imaged for location in locations], (-1, 4))
    deepest = search_range.deepest_in_range(prepared, sweep)
    sensitivity = limit.measure(response, image, listing, imaged, deepest)
    choices.add("limit", None, sensitivity.check, f"stated at {units.speed(host)}")

    line = geometry.fit_line(cleaned)
    return Findings(
        listing.targets(bodies, locations, sensitivity.of_targets, line),
        reflector_table(reflectors),
        scan["power"].rename(scan["power"].attrs.get("measure", "power")),
        image["same_dip"].rename("power") if sweep.coherent else None,
        records,
        records.coords.get("static"),
        choices,
        [body.ridge for body in bodies],
        sweep.period,
        listing.candidates(bodies, parts, line),
        sensitivity.limit,
        [listing.ambiguities(*each) for each in zip(bodies, locations, strict=True)],
    )


def _trial_sweep(
    pilot: xr.DataArray, prepared: Prepared, options: FindOptions, choices: Choices
) -> tuple[Sweep, xr.Dataset | None, Listing | None]:
    """Choose the sweep, and return it with the pilot shots' scan and peaks, if those were needed.

    They show whether the velocity range is wide enough, and give bodies to focus on.
    """
    sweep = search_range.choose(prepared, pilot, options, choices, [])
    if options.velocity is not None and _why_not_focus(prepared, options):
        return sweep, None, None
    scan = sweep.scan(pilot).compute()
    trial = _listing(scan, pilot, prepared, sweep, _SEEDS)
    if options.velocity is None and (beyond := _beyond_range(trial, prepared, options.threshold)):
        sweep = search_range.choose(prepared, pilot, options, choices, beyond)
        scan = sweep.scan(pilot).compute()
        trial = _listing(scan, pilot, prepared, sweep, _SEEDS)
    return sweep, scan, trial


def _trace_geometry(records: xr.DataArray, prepared: Prepared, sweep: Sweep) -> TraceGeometry:
    aperture = sweep.beam.get("aperture") or np.inf
    return TraceGeometry.of(records, sweep.on_line, prepared.cleaning.start(records), aperture)


def _listing(
    scan: xr.Dataset, records: xr.DataArray, prepared: Prepared, sweep: Sweep, threshold: float
) -> Listing:
    traces = _trace_geometry(records, prepared, sweep)
    expected = search_range.ExpectedVelocity.of(prepared, sweep)
    time, gain = records["time"].values, prepared.cleaning.time_gain
    time_gain = (time, np.ones(time.size) if gain is None else gain)
    screening = Screening(
        traces,
        sweep.grid,
        sweep.period,
        spectral_moments(records),
        expected,
        _ground(prepared, sweep),
        prepared.cleaning.whitening is not None,
        time_gain,
    )
    screened = screening.screen(as_volume(scan), threshold)
    # Few shots count against a body only through its velocity, so without an expected one nothing is read.
    bodies = [] if expected is None else screened.bodies
    counts = effective_shots(records, traces, [body.brightest for body in bodies])
    shots = {body.peak: count for body, count in zip(bodies, counts, strict=True)}
    return Listing(screened, sweep, traces, threshold, expected, shots)


def _ground(prepared: Prepared, sweep: Sweep) -> NearSurface:
    """Return the ground above the targets. Its contacts lie along a line, so a volume has none."""
    if sweep.on_line:
        return prepared.near_surface
    return replace(prepared.near_surface, blocks=None, unreversed=None)


def _locator(records: xr.DataArray, prepared: Prepared, sweep: Sweep, traces: TraceGeometry) -> Locator:
    return Locator(records, traces, _ground(prepared, sweep), sweep.cross_line, sweep.on_line)


def _beyond_range(trial: Listing, prepared: Prepared, threshold: float) -> list[float]:
    """Return the ends of the velocity range at which significant peaks are still gaining."""
    bodies = replace(trial, threshold=threshold).significant
    if prepared.arrival is None:  # The range is already around the best focus, which faint peaks cannot move.
        surest = max((body.contrast for body in bodies), default=0)
        bodies = [body for body in bodies if body.contrast > surest / 3]
    bodies = [body for body in bodies if body.velocity.at_end]
    speeds = {float(body.point[-1]) for body in bodies if not trial.impostor(body)}
    # Slower than the first arrival are only guided waves.
    return sorted(speed for speed in speeds if prepared.arrival is None or speed > prepared.arrival.velocity)


def _why_not_focus(prepared: Prepared, options: FindOptions) -> str | None:
    reasons = {
        "as asked": not options.focus,
        "there are no statics to correct": prepared.near_surface.statics is None,
        "one shot cannot check another": prepared.corrected["live"].values.any(axis=1).sum() < 2,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _residual_statics(
    records: xr.DataArray, prepared: Prepared, trial: Listing | None, options: FindOptions, choices: Choices
) -> xr.DataArray | None:
    """Return the statics that focus the peaks of a trial sweep, if held-out traces gain by them."""
    seeds = [] if trial is None else _seeds(trial)
    if reason := _why_not_focus(prepared, options) or (None if seeds else "there is no peak to focus on"):
        choices.skip("focus", reason)
        return None
    assert trial is not None
    traces = _trace_geometry(records, prepared, trial.sweep)
    curves = _locator(records, prepared, trial.sweep, traces).curves(seeds)
    mean_square, variance = seeds[0].psf.spectral_moments[0]
    found = focusing.focus(records, traces, curves, np.sqrt(mean_square - variance))
    if not found.is_significant:
        choices.add("focus", True, "held-out traces would gain no more than by chance", "statics kept")
        return None
    seconds = np.zeros(traces.live.shape)
    seconds[traces.live] = found.statics
    labels: Any = {dim: records[dim].values for dim in DIMS[:2]}
    residual = xr.DataArray(seconds, labels)
    if focusing.blurs_image(records, residual, trial.sweep, seeds[0].point[VELOCITY]):
        choices.add("focus", True, "focusing the peaks would blur the rest of the image", "statics kept")
        return None
    reason = f"the peaks gain {100 * found.gain:.0f}% in amplitude on held-out traces"
    choices.add("focus", True, reason, f"statics corrected by {1000 * found.statics.std():.2g} ms RMS")
    return residual


def _seeds(trial: Listing) -> list[Body]:
    """Return the bodies to focus on. Of close ones only the strongest, as wrong statics split an image."""
    seeds: list[Body] = []
    for body in trial.significant:
        speed = body.point[-1]
        apart = [seed.imaged_at(speed).distance(body.point[:3]) for seed in seeds]
        if trial.fault(body) is None and min(apart, default=np.inf) > _SPLIT * speed * trial.sweep.period:
            seeds.append(body)
    return seeds


def _host_velocity(bodies: list[Body], sweep: Sweep, prepared: Prepared) -> float:
    """Return the velocity of the targets, or else of the bedrock, or else the middle of the sweep."""
    if bodies:
        return rounded(np.median([body.point[-1] for body in bodies]), 3)
    slowest, fastest = sweep.velocity[[0, -1]]
    speed = prepared.near_surface.bedrock_velocity(prepared.arrival) or np.sqrt(slowest * fastest)
    return rounded(np.clip(speed, slowest, fastest), 3)

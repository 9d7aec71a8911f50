"""`find_scatterers`: every step from raw records to targets."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, conditioning, geometry
from daskseis.detection import scans
from daskseis.detection.scan_peaks import POINT
from daskseis.errors import warn
from daskseis.finding import focusing, reflectors, sweeping
from daskseis.finding.choices import Asked, Choices, rounded
from daskseis.finding.preparing import Prepared, prepare
from daskseis.finding.sweeping import Sweep
from daskseis.finding.traces import Traces, pilot_shots
from daskseis.finding.vetting import Vetted, vet
from daskseis.survey import DIMS, as_survey, standard

_SEEDS = 1
"""Peaks of this significance may guide the focusing, since it is checked on other traces."""


@dataclass(frozen=True)
class Findings:
    """What `find_scatterers` found, and how.

    Attributes
    ----------
    targets
        One row per body, strongest first, with the columns of `detect`. Positions and velocities lie between
        the grid's cells, and their errors include those of the statics.
    reflectors
        One row per reflector: the ends ``x_start``, ``z_start``, ``x_end``, ``z_end`` of the line that fits
        it, its ``dip`` in degrees, its ``length`` and its ``power``.
    scan
        Beam power with the reflectors turned down, ``(velocity, x, [y], z)``.
    reflector_image
        The power of the reflectors at the host's velocity; None if the beams had no phase to tell dips by.
    records
        The records as they were swept; lazy if the survey is.
    statics
        The seconds (shot, receiver) by which they were shifted; None if they were not.
    choices
        Each decision by name, with its ``value`` and ``reason``. Print it to read them.
    ridges
        For each target, its ``power`` and position at every velocity.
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

    def __repr__(self) -> str:
        tables = [
            f"{len(table)} {name}{'s' * (len(table) != 1)}"
            + (f":\n{table.to_string()}" if len(table) else ".")
            for name, table in (("target", self.targets), ("reflector", self.reflectors))
        ]
        return "\n\n".join([str(self.choices), *tables])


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
) -> Findings:
    """Find compact bodies in raw records. It needs no option, and it computes.

    It edits bad traces, filters, applies refraction statics, mutes and gains; sweeps a range of velocities
    with the stations at their true elevations; turns the reflectors down; and mends the statics by the focus
    of what it found, if traces that had no say in that agree. A step that does not apply is skipped. What is
    None below is chosen from the data, and False turns a step off.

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
        Cut out spikes. Kill traces that are unlike their neighbours, and turn reversed geophones round.
    whiten
        Cut down the ridges that ground roll and guided waves make in each shot's f-k spectrum.
    focus
        Mend the statics by the focus of the targets.
    threshold
        The least significance, as in `detect`.
    receiver_aperture, measure, shots, max_error
        As in `beam_power`. Reflectors are turned down only for the power of coherent shots.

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
    return find(
        survey,
        Asked(
            velocity, x, y, z, statics=statics, time_zero=time_zero, threshold=threshold, beam=beam, **given
        ),
    )


def find(
    survey: xr.DataArray,
    asked: Asked,
    say: Callable[[str], None] | None = None,
    keep: Callable[[xr.DataArray], xr.DataArray] | None = None,
) -> Findings:
    """`find_scatterers`, telling each choice to `say`. `keep` computes the lazy scan, and may store it."""
    survey, choices = standard(as_survey(survey) if "cmp" in survey.dims else survey), Choices(say)
    threshold = arguments.number("threshold", asked.threshold)
    arguments.choice("measure", asked.beam.get("measure", "power"), ("power", "semblance"))
    arguments.choice("shots", asked.beam.get("shots", "coherent"), ("coherent", "incoherent"))
    geometry.require_positions(survey, "find_scatterers")
    prepared = prepare(survey, asked, choices)
    pilot = replace(prepared, records=pilot_shots(prepared.records))
    sweep = sweeping.choose(pilot, asked, choices)
    scan, seeds = None, pd.DataFrame()
    if asked.velocity is None or (asked.focus and prepared.statics is not None):
        scan, vetted = _trial(pilot, sweep)
        if asked.velocity is None and (beyond := _beyond_range(vetted, pilot, threshold)):
            sweep = sweeping.choose(pilot, asked, choices, around=beyond)
            scan, vetted = _trial(pilot, sweep)
        seeds = vetted.targets
    focused = _focused(prepared, pilot, seeds, sweep, asked, choices)
    if keep is not None:
        scan = keep(sweep.scan(focused.records))
    elif scan is None or focused is not prepared or pilot.records.shape != survey.shape:
        scan = sweep.scan(focused.records).compute()

    vetted = vet(scan, focused, sweep, threshold)
    if vetted.unfocused:
        warn(
            f"the velocity range, {sweep.velocity[0]:g} to {sweep.velocity[-1]:g} m/s, ends before "
            f"{len(vetted.unfocused)} of the peaks come into focus, so those are not listed. If the ground "
            "can be slower or faster, widen the range."
        )
    targets = scans.public_columns(vetted.targets, scan)
    host = _host_velocity(targets, sweep, prepared)
    image = sweep.reflectors(focused.records, host).compute() if sweep.coherent else None
    lines = reflectors.none()
    if image is not None:
        lines = reflectors.listed(image, scan.sel(velocity=host, method="nearest"), host * sweep.period)
    statics = focused.records.coords.get("static")
    return Findings(
        targets, lines, scan, image, focused.records, statics, choices, vetted.ridges, sweep.period
    )


def _trial(pilot: Prepared, sweep: Sweep) -> tuple[xr.DataArray, Vetted]:
    """A first sweep, on the current cluster if there is one."""
    scan = sweep.scan(pilot.records).compute()
    with warnings.catch_warnings(action="ignore"):
        return scan, vet(scan, pilot, sweep, _SEEDS)


def _beyond_range(vetted: Vetted, pilot: Prepared, threshold: float) -> float | None:
    """The end of the range to sweep on past, if the surest peak lies there."""
    speed, significance = max(vetted.unfocused, key=lambda peak: peak[1], default=(0, -np.inf))
    if significance < max([threshold, *vetted.targets["significance"]]):
        return None
    # Slower than the first arrival are only guided waves. Faster, a reflector looks like a point to one shot.
    plausible = pilot.arrival is None or (speed > pilot.arrival.velocity and pilot.records.sizes["shot"] > 2)
    return speed if plausible else None


def _focused(
    prepared: Prepared, pilot: Prepared, seeds: pd.DataFrame, sweep: Sweep, asked: Asked, choices: Choices
) -> Prepared:
    reasons = {
        "as asked": not asked.focus,
        "there are no statics to mend": prepared.statics is None,
        "one shot cannot check another": pilot.records.sizes["shot"] < 2,
        "there is no peak to focus on": seeds.empty,
    }
    if reason := next((reason for reason, holds in reasons.items() if holds), None):
        choices.skip("focus", reason)
        return prepared
    traces = Traces.of(pilot.records, "y" not in sweep.grid)
    found = focusing.focus(traces, seeds[POINT].to_numpy(float))
    if not found.holds:
        choices.add("focus", True, "held-out traces would gain no more than by chance", "statics kept")
        return prepared
    seconds = np.zeros(traces.live.shape)
    seconds[traces.live] = found.statics
    labels: Any = {dim: pilot.records[dim].values for dim in DIMS[:2]}
    statics = xr.DataArray(seconds, labels).reindex(shot=prepared.records["shot"].values, fill_value=0)
    reason = f"the peaks gain {100 * found.gain:.0f}% in amplitude on held-out traces"
    choices.add("focus", True, reason, f"statics mended by {1000 * found.statics.std():.2g} ms RMS")
    return replace(prepared, records=conditioning.apply_statics(prepared.records, statics))


def _host_velocity(targets: pd.DataFrame, sweep: Sweep, prepared: Prepared) -> float:
    """That of the targets, or else of the first arrival, or else the middle of the sweep."""
    if len(targets):
        return rounded(targets["velocity"].median(), 3)
    speed = sweeping.arrival_velocity(prepared) if prepared.arrival else np.median(sweep.velocity)
    return rounded(np.clip(speed, *sweep.velocity[[0, -1]]), 3)

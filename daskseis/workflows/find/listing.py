"""The tables of `find`: each body as a target or, with its reason, as a candidate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from daskseis import geometry, units
from daskseis.beamforming.acquisition import VELOCITY
from daskseis.detection import reflectors, ridges
from daskseis.detection.kernels.dips import LONGEST_BODY
from daskseis.detection.scan_peaks import AXES, POINT
from daskseis.detection.segments import Segment
from daskseis.errors import warn
from daskseis.stations import is_borehole
from daskseis.workflows.find.body import Body
from daskseis.workflows.find.location import Location
from daskseis.workflows.find.screening import Screened
from daskseis.workflows.find.search_range import FEW_SHOTS, ExpectedVelocity
from daskseis.workflows.find.summary import beside_line
from daskseis.workflows.find.sweep import Sweep, as_volume
from daskseis.workflows.find.traces import TraceGeometry

CONSIDERED = -1
"""The significance from which a peak is a candidate. Clutter alone makes ten such peaks in a scan."""
_IMPLAUSIBLE = 2.3
"""Standard deviations from the expected velocity, beyond which few shots cannot vouch for a body."""
_ODDS = {1: 7, 2: 7, 3: 1, 4: 1 / 7}
"""By the number of shots: how many times as likely its velocity must make a point as a plane reflector. One
shot's reflection can outweigh the noise of a few others."""
_WINGS = 1.6
"""With its wings, the image of a bright slab may be this many times as long as the slab."""
_EXTENDED = 2.5
"""A plane's image is over this many wavelengths long, and this many times as long as a point's."""
_FADING = 2
"""Wavelengths past its bright part, over which a reflector fades out where the survey ceases to light it."""
_END_SHARE = 0.5
"""A peak at the end of a reflector, or along it, is its own if the reflector has this share of the power."""
_UNFOCUSED = "not in focus within the velocity range"

Reflectors = list[tuple[Segment, float]]


def _part_of(reflector: Segment, body: Segment, wavelength: float) -> str | None:
    """Return which part of a reflector a body's image may be; None if it is apart, or lies across it."""
    if np.linalg.norm(reflector.ends - body.centre, axis=1).min() < (wavelength + body.length) / 2:
        return "the end"
    beyond, aside = reflector.offsets(body.centre)
    if 0 < beyond < _FADING * wavelength and aside < wavelength / 2:
        return "the end"
    along = body.length >= ridges.RESOLVED * wavelength and reflector.is_parallel(body)
    return "a stretch" if along and reflector.distance(body.centre) < wavelength / 2 else None


@dataclass(frozen=True)
class Listing:
    """A screened scan, and what decides which of its bodies are targets."""

    screened: Screened
    sweep: Sweep
    traces: TraceGeometry
    threshold: float
    expected: ExpectedVelocity | None
    shots: dict[int, float]
    """The `effective_shots` of each body, by its row among the peaks; empty if no velocity is expected."""

    def significance(self, body: Body) -> float:
        """Return minus log10 of the number of peaks as high as this body's that clutter puts in the scan."""
        return float(self.screened.tail.significance(body.contrast))

    @property
    def significant(self) -> list[Body]:
        """Return the bodies that reach the threshold, strongest first."""
        bodies = [body for body in self.screened.bodies if self.significance(body) >= self.threshold]
        return sorted(bodies, key=lambda body: -body.power)

    def impostor(self, body: Body) -> str | None:
        """Return what else a body may well be, if few shots make it. Only its velocity can then tell."""
        shots = self.traces.shots_seeing(body.point)
        # Beside a contact, shots disagree about a true body too.
        if shots > 1 and body.peak in self.shots and not body.is_beside_contact:
            shots = max(round(self.shots[body.peak]), 1)
        if self._is_like_plane(body.point, shots, body.velocity.misfit, body.velocity.spread):
            return "as like a plane reflector as a body, to so few shots"
        if shots <= FEW_SHOTS and abs(body.velocity.misfit) > _IMPLAUSIBLE:
            return "in focus only far from the ground's velocity, as a converted wave is"
        return None

    def _is_like_plane(self, point: np.ndarray, shots: int, misfit: float, spread: float) -> bool:
        """Return whether a peak's velocity, `misfit` times `spread` from the expected, suits a plane too."""
        if shots not in _ODDS or not 0 < spread < np.inf:
            return False
        as_plane = misfit + np.log(self.traces.plane_velocities(point) / point[VELOCITY]) / spread
        return bool((as_plane**2 / 2 < misfit**2 / 2 + np.log(_ODDS[shots])).any())

    def undecidable(self, points: np.ndarray) -> np.ndarray:
        """Return at which (n, 4) points so few shots cannot tell even a true body from a plane reflector."""
        shots = np.unique(self.traces.shot).size
        if self.expected is None or shots > FEW_SHOTS or self.sweep.velocity.size == 1:
            return np.zeros(len(points), bool)
        depths = points[:, 2] - self.traces.ground(points)
        spreads = [self.expected.at(x, depth)[1] for x, depth in zip(points[:, 0], depths, strict=True)]
        pairs = zip(points, spreads, strict=True)
        return np.array([self._is_like_plane(point, shots, 0, spread) for point, spread in pairs])

    def fault(self, body: Body) -> str | None:
        """Return why a body cannot be listed, whatever its significance; None if it can."""
        zones = self.traces.blind_zones(body.point[np.newaxis], body.wavelength, self.sweep.grid)
        for reason, inside in zones.items():
            if inside[0]:
                return reason
        for place, axis in zip(body.outline.peak, self._axes, strict=True):
            if axis.size > 2 and min(place - axis[0], axis[-1] - place) < 0.75 * (axis[1] - axis[0]):
                return "on the edge of the grid"
        if impostor := self.impostor(body):
            return impostor
        if body.velocity.at_end:
            return _UNFOCUSED
        segment = body.outline.segment
        if segment.length > (LONGEST_BODY + 1) * body.wavelength:
            return f"over {LONGEST_BODY} wavelengths long, and so a reflector"
        extended = segment.length > _EXTENDED * max(body.wavelength, body.psf.greatest_width())
        if extended and self.traces.could_be_plane(segment):
            return "as long as a shot's image of a plane, so it may be a reflector"
        return None

    @property
    def _axes(self) -> list[np.ndarray]:
        return [self.sweep.grid.get(axis, np.zeros(1)) for axis in AXES]

    def reflectors(self, image: xr.Dataset, bodies: list[Body]) -> tuple[Reflectors, dict[int, str]]:
        """Return the reflectors in an image, and the reasons of those `bodies` that are only parts of them.

        In a volume they are those of the middle y. The reasons go by the bodies' rows among the peaks.
        """
        volume, velocity = as_volume(image), float(image["velocity"])
        section = volume.isel(y=[volume.sizes["y"] // 2])
        axes, wavelength = [section[axis].values for axis in AXES], velocity * self.sweep.period
        beam = (section["real"] + 1j * section["imaginary"]).values[:, 0]

        def explained(places: np.ndarray) -> np.ndarray:
            points = np.column_stack([places, np.full(len(places), velocity)])
            power = np.zeros(len(places))
            for body in bodies:
                power += body.power * body.leaked(points) ** 2
            return power

        found = reflectors.find_reflectors(beam, axes, wavelength, explained)
        longest = (LONGEST_BODY + 1) * wavelength
        imaged = [body.imaged_at(velocity) for body in bodies]

        def is_image_of(event: Segment, body: Segment) -> bool:
            """Return whether an event runs through a body, and is short or hardly longer than that."""
            if event.distance(body.centre) >= wavelength:
                return False
            filled = event.length < _WINGS * body.length and not self.traces.could_be_plane(body)
            return event.length <= longest or filled

        kept = [
            (event, power) for event, power in found if not any(is_image_of(event, own) for own in imaged)
        ]
        reasons = {}
        for body, own in zip(bodies, imaged, strict=True):
            for number, (segment, power) in enumerate(kept, 1):
                bright = segment.length > longest and power > _END_SHARE * body.power
                if bright and (part := _part_of(segment, own, wavelength)):
                    reasons[body.peak] = f"{part} of reflector R{number}"
        return kept, reasons

    def targets(
        self, bodies: list[Body], locations: list[Location], responses: np.ndarray, line: geometry.Line
    ) -> pd.DataFrame:
        """Return the table of targets. `responses` are their beam amplitudes for a unit strength."""
        rows = []
        for body, location, response in zip(bodies, locations, responses, strict=True):
            segment = body.outline.segment
            # A point's own length adds in quadrature to a short body's, and by half to a long one's.
            own = body.psf.width(segment.direction)
            length = np.sqrt(max(segment.length**2 - own**2, 0) * max(1 - own / segment.length, 0))
            strength = np.sqrt(body.power) / response if response else np.nan
            row = dict(zip(POINT, location.point, strict=True)) | body.outline.measures
            row |= {f"{name}_error": error for name, error in zip(POINT, location.errors, strict=True)}
            row |= {"significance": self.significance(body), "length": length, "strength": strength}
            rows.append(row | {"dip": segment.dip if body.is_resolved and length else np.nan})
        axes = list(self.sweep.grid)
        widths = [f"width_{axis}" for axis in axes]
        measures = ["velocity", "power", *widths, "sidelobe_ratio", "significance"]
        errors = [f"{name}_error" for name in (*axes, "velocity")]
        columns = {*POINT, *measures, *errors, "y_error", "length", "dip", "strength"}
        table = pd.DataFrame(rows, columns=sorted(columns), dtype=float)
        table = self._placed(table, line)
        beside = []
        if self.sweep.on_line:
            table = table.rename(columns={"y": "cross_line", "y_error": "cross_line_error"})
            beside = ["cross_line", "cross_line_error"]
        mapped = [name for name in ("easting", "northing") if name in table]
        return table[[*axes, *measures, *mapped, *errors, "depth", "length", "dip", "strength", *beside]]

    def _placed(self, table: pd.DataFrame, line: geometry.Line) -> pd.DataFrame:
        """Return a table of points with their ``depth``; on a map line, also ``easting`` and ``northing``."""
        table = table.assign(depth=table["z"] - self.traces.ground(table[AXES].to_numpy(float)))
        if not (self.sweep.on_line and line.on_map):
            return table
        east, north = line.to_map(table["x"])
        return table.assign(
            easting=east - table["y"] * line.direction[1], northing=north + table["y"] * line.direction[0]
        )

    def candidates(self, targets: list[Body], parts: dict[int, str], line: geometry.Line) -> pd.DataFrame:
        """Return every peak that was considered and is not one of the `targets`, with its reason.

        `parts` holds the reasons of the bodies that are parts of reflectors, by their rows among the peaks.
        """
        peaks, bodies = self.screened.peaks.copy(), self.screened.bodies
        numbers = {body.peak: number for number, body in enumerate(targets, 1)}
        peaks["significance"] = self.screened.tail.significance(peaks["contrast"])
        high = peaks["significance"] >= self.threshold
        under = f"under the threshold of {self.threshold:g}"
        peaks["reason"] = np.where(high, "seen by too few traces to be measured", under)

        # Peaks that a stronger one explains.
        peaks["explained"] = peaks["left"] < np.where(high, 1, 1 / 2) * peaks["contrast"]
        for owner, body in enumerate(bodies):
            if body.peak in numbers:
                name = f"target {numbers[body.peak]}"
            else:
                name = f"the candidate at {self._where(body.point)}"
            own = peaks["explained"] & (peaks["owner"] == owner)
            peaks.loc[own, "reason"] = f"a part, sidelobe or multiple of {name}"
            peaks.loc[body.mirrors, "reason"] = f"the mirror image of {name}, and may be the body itself"

        # Peaks that were measured as bodies.
        for body in bodies:
            if self.significance(body) >= self.threshold:
                reason = parts.get(body.peak) or self.fault(body)
            elif high[body.peak]:
                reason = f"{under}, once the sidelobes of stronger peaks are allowed for"
            else:
                reason = under
            columns = [*POINT, "power", "significance", "reason", "explained"]
            peaks.loc[body.peak, columns] = [*body.point, body.power, self.significance(body), reason, False]

        considered = high | (peaks["significance"] >= CONSIDERED)
        table = self._placed(peaks[considered & ~peaks.index.isin(list(numbers))], line)
        table = table.sort_values(["explained", "significance"], ascending=[True, False], ignore_index=True)
        mapped = [name for name in ("easting", "northing") if name in table]
        return table[[*self.sweep.grid, "velocity", "power", "significance", *mapped, "depth", "reason"]]

    def ambiguities(self, body: Body, location: Location) -> list[str]:
        """Return in words the other places at which a body would have been recorded alike."""
        notes = []
        if np.isinf(location.errors[1]):
            notes.append(beside_line(is_borehole(self.traces.receiver_places)))
        if body.mirrors:
            notes.append(f"It has a mirror image at {self._mirror(body)}, which may be the body.")
        return notes

    def _mirror(self, body: Body) -> str:
        return self._where(self.screened.peaks.loc[body.mirrors[0], POINT].to_numpy(float))

    def _where(self, point: np.ndarray) -> str:
        digits = 1 - int(np.log10(point[VELOCITY] * self.sweep.period) // 1)
        return ", ".join(
            f"{axis} = {np.round(point[AXES.index(axis)], digits):.10g}" for axis in self.sweep.grid
        )

    def warn_of_doubts(self, targets: list[Body]) -> None:
        """Warn of significant peaks that a wider sweep could list, and of targets that have mirror images."""
        if unfocused := [body for body in self.significant if self.fault(body) == _UNFOCUSED]:
            slowest, fastest = (units.speed(speed) for speed in self.sweep.velocity[[0, -1]])
            warn(
                f"the velocity range, {slowest} to {fastest}, ends before {len(unfocused)} of the peaks "
                "come into focus, so those are only candidates. If the ground can be slower or faster, widen "
                "the range."
            )
        for number, body in enumerate(targets, 1):
            if body.mirrors:
                warn(
                    f"target {number}, at {self._where(body.point)}, has a mirror image at "
                    f"{self._mirror(body)}, and the stations cannot tell which of the two is the body. Add "
                    "a shot off their line, or keep the grid to the side that you know."
                )

"""Kirchhoff prestack depth migration."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, blocks, geometry, traveltimes
from daskseis.errors import DaskseisError
from daskseis.imaging import coverage
from daskseis.imaging.depth_tasks import FIELDS, Settings, migrate_block
from daskseis.imaging.stacking import stretch_limit
from daskseis.kernels import kirchhoff
from daskseis.labels import step
from daskseis.survey import DIMS, RECEIVER, SOURCE, as_survey, sampling, standard

# A task solves for its own stations' times, which pays only if it has this many traces to use them on.
_TRACES_PER_TASK = 2048


@step
def migrate_depth(
    survey: xr.DataArray,
    velocity: traveltimes.VelocityModel,
    *,
    x: ArrayLike,
    z: ArrayLike,
    offset: ArrayLike | None = None,
    aperture: float | None = None,
    stretch_mute: float | None = 1.0,
    antialias: bool = True,
) -> xr.DataArray:
    """Image shot records in depth, by summing them along first-arrival times from source and receiver.

    With times ts and tr, and the angles ds and dr that the steps from one trace to the next subtend at the
    image point (Bleistein's 2.5-D weight, with straight rays)::

        image = sum of |ds + dr| sqrt(ts tr / (2 pi (ts + tr))) D(ts + tr) / fold

    D is the trace filtered by ``sqrt(-i w)``. A well-lit reflector so comes out with the wavelet, sign and
    amplitude that it has on the traces; correct for spreading first, with `gain`. Sources and receivers may
    be on the surface, on hills or in boreholes.

    Parameters
    ----------
    survey
        Records with direct waves muted; or a stacked section, for post-stack migration.
    velocity
        Interval velocity in m/s along (x, z) or (z), covering the stations and the image; or a number.
    x, z
        The image's axes in metres; x is distance along the line.
    offset
        Centres of offset classes, in metres, for common-image gathers. Each trace joins the nearest, unless it
        is over half a class beyond the ends.
    aperture
        How far from its midpoint a trace reaches, in metres; the outer quarter is tapered. It is horizontal,
        unless sources and receivers share a borehole. Unset, it is as far as the record allows.
    stretch_mute
        Wide angles stretch the wavelet by ``1 / cos(incidence) - 1``, and are faded out before that reaches
        this value. The default is 60 degrees. None keeps all.
    antialias
        Filter out, point by point, the frequencies that the trace spacing cannot carry at the dip of the
        summation curve (Gray, 1992).

    Returns
    -------
    xarray.DataArray
        (x, z), or (offset, x, z) with `offset`.

    Examples
    --------
    >>> import daskseis as ds
    >>> x, t = np.arange(0, 1000, 10), np.arange(200) * 0.004
    >>> lag = np.pi * 20 * (t - np.hypot(600, x - 500)[:, None] / 2000)  # A reflector at 300 m.
    >>> survey = ds.from_arrays((1 - 2 * lag**2) * np.exp(-(lag**2)), dt=0.004, source_x=500, receiver_x=x)
    >>> image = migrate_depth(survey, 2000, x=[500], z=range(0, 600, 5))
    >>> image.idxmax("z").item(), round(image.max().item(), 1)
    (300.0, 1.0)
    """
    stacked = isinstance(survey, xr.Dataset) or set(getattr(survey, "dims", ())) == {"cmp", "time"}
    section, survey = survey, standard(as_survey(survey) if stacked else survey)
    geometry.require_positions(survey, "migrate_depth")
    x, z = arguments.axis("x", x), arguments.axis("z", z)
    reach = np.inf if aperture is None else arguments.positive("aperture", aperture)
    line = geometry.fit_line(survey)
    if stacked and line.fitted:
        survey, line = _straightened(survey, section["cmp"].values), geometry.Line((0.0, 0.0), (1.0, 0.0))
    if line.areal:
        raise DaskseisError(
            "the stations cover an area, but migrate_depth images a section under a line. Select one line."
        )
    centres = None if offset is None else arguments.axis("offset", offset)
    panel = _offset_classes(survey, centres)
    layout = _Layout.of(survey, line, panel)
    origin = np.array([layout.stations[0, 0], 0, layout.stations[0, 2]])
    slowness, mesh = traveltimes.prepare_model(velocity, layout.stations, x=x, z=z, origin=origin)
    t0, dt = sampling(survey)
    least, most = float(slowness.min()), float(slowness.max())
    settings = Settings(
        mesh,
        t0,
        dt,
        bands=kirchhoff.band_count(layout.longest_step * most / dt) if antialias else 1,
        aperture=reach,
        direction=layout.direction,
        least_cosine=-2.0 if stretch_mute is None else 2 / (1 + stretch_limit(stretch_mute)) ** 2 - 1,
        nearest=layout.longest_step / 2,
        panels=1 if centres is None else centres.size,
        farthest=(t0 + dt * survey.sizes["time"]) / least / 2,
        memory=blocks.block_bytes(),
    )
    layout.require_reach(x, z, settings)
    traces = xr.Variable((*DIMS[:2], "field"), layout.table(origin, cell=dt / most / 2))

    order, strips = np.argsort(x), []
    widths = blocks.even_chunks(x.size, settings.memory / (4 * settings.panels * z.size))
    data = _in_blocks(survey)
    for columns in np.split(x[order], np.cumsum(widths)[:-1]):
        shots = layout.shots_reaching(columns, settings)
        strip = blocks.sum_blocks(
            migrate_block,
            ("offset", "x", "z"),
            data[shots],
            traces[shots],
            slowness,
            xr.Variable("x", columns - origin[0]),
            xr.Variable("z", z - origin[2]),
            over=["shot"],
            name="migrate_depth",
            sizes={"offset": settings.panels},
            chunks={} if blocks.is_lazy(data) else {"shot": _shot_blocks(data[shots], least=2)},
            settings=settings,
        )
        strips.append(strip)
    coords = {"x": x[order], "z": z, **line.map_coordinates("x", x[order])}
    attrs = {"long_name": "migrated amplitude", "units": survey.attrs.get("units", "1")}
    image = xr.DataArray(np.concatenate(strips, axis=1), coords, ("offset", "x", "z"), "image", attrs)
    image = image if (np.diff(x) > 0).all() else image.isel(x=np.argsort(order))
    return image[0] if centres is None else image.assign_coords(offset=centres)


def _straightened(survey: xr.DataArray, cmp: np.ndarray) -> xr.DataArray:
    """A section from the map laid out along its own ``cmp``, so that it shares x with its velocities."""
    if np.ptp(survey["source_z"].values) > 0.7 * np.ptp(cmp):
        raise DaskseisError("this section runs down a bent borehole. Migrate the records themselves.")
    x, y = (
        {"source_x": ("shot", cmp), "receiver_x": (DIMS[:2], cmp[:, np.newaxis])},
        ("source_y", "receiver_y"),
    )
    return survey.assign_coords(x | {name: 0 * survey[name].variable for name in y})


def _offset_classes(survey: xr.DataArray, centres: np.ndarray | None) -> np.ndarray:
    """The class of each trace; -1 for one that is dead or in none."""
    live = survey["live"].values
    if centres is None:
        return np.where(live, 0, -1)
    if centres.size < 2 or centres.min() < 0:
        raise DaskseisError(f"offset must hold two or more class centres, none negative, not {centres}.")
    order, distance = np.argsort(centres), geometry.distance(survey).values
    rising = centres[order]
    edges = np.convolve(np.pad(rising, 1, "reflect", reflect_type="odd"), [0.5, 0.5], "valid")
    # The nudge sends every offset on an edge the same way, whatever rounding did to it.
    number = np.searchsorted(edges[1:-1], distance - 1e-9 * edges[-1]).clip(0, centres.size - 1)
    inside = live & (distance >= edges[0] * (1 - 1e-9)) & (distance <= edges[-1] * (1 + 1e-9))
    if not inside.any():
        raise DaskseisError(
            f"the offset classes run from {edges[0]:g} to {edges[-1]:g} m, but the traces' offsets from "
            f"{distance[live].min():g} to {distance[live].max():g} m."
        )
    return np.where(inside, order[number], -1)


def _shot_blocks(data: xr.Variable, *, least: int) -> tuple[int, ...]:
    """Blocks of shots as large as is allowed, but `least` of them if there are traces enough."""
    shots, receivers, samples = data.shape
    wanted = max(-(-_TRACES_PER_TASK // receivers), -(-shots // least))
    return blocks.even_chunks(shots, min(wanted, blocks.block_bytes() / (4 * receivers * samples)))


def _in_blocks(survey: xr.DataArray) -> xr.Variable:
    """The samples, with small chunks of shots joined."""
    data = survey.variable
    if not blocks.is_lazy(data):
        return data
    longest, joined = max(_shot_blocks(data, least=16)), [0]
    for length in data.chunksizes["shot"]:
        for part in blocks.even_chunks(length, 2 * longest) if length else ():
            joined[-1:] = [joined[-1] + part] if joined[-1] + part <= longest else [joined[-1], part]
    return data.chunk({"shot": tuple(filter(None, joined))})


@dataclass(frozen=True)
class _Layout:
    """The traces that take part, in the frame of the line: x along it, y across it."""

    used: np.ndarray
    """(shot, receiver). All other arrays hold only the used traces."""
    sources: np.ndarray
    receivers: np.ndarray
    steps: np.ndarray
    weight: np.ndarray
    panel: np.ndarray
    direction: tuple[float, float]
    """x and z of the direction in which the aperture is measured."""

    @classmethod
    def of(cls, survey: xr.DataArray, line: geometry.Line, panel: np.ndarray) -> _Layout:
        live, used = survey["live"].values, panel >= 0
        places = []
        for names in (SOURCE, RECEIVER):
            east, north, down = (survey[name].values.reshape(len(live), -1) for name in names)
            place = np.stack([line.along(east, north), line.across(east, north), down], axis=-1)
            places.append(np.broadcast_to(place, (*live.shape, 3)))
        ends = np.concatenate([place[..., ::2] for place in places], axis=-1)
        steps, family, blur = coverage.trace_steps(ends, live)
        direction, shared = _common_line(ends[live])
        ends, steps, family, panel = ends[used], steps[used], family[used], panel[used]
        midpoint, length = (
            (ends[:, :2] + ends[:, 2:]) @ direction / 2,
            (steps[:, :2] + steps[:, 2:]) @ direction / 2,
        )
        weight = np.empty(panel.size)
        for number in np.unique(panel):
            members = panel == number
            if shared and np.median(np.abs(length[members])) > 1e-3 * np.abs(steps).max():
                weight[members] = 1 / coverage.local_fold(midpoint[members], np.abs(length[members]), blur)
            else:  # Midpoints mean nothing here, so the image is the mean of those of the records.
                weight[members] = 1 / np.unique(family[members]).size
        steep = shared and abs(direction[1]) > abs(direction[0])
        aim = (float(direction[0]), float(direction[1])) if steep else (1.0, 0.0)
        return cls(used, places[0][used], places[1][used], steps, weight, panel, aim)

    @property
    def stations(self) -> np.ndarray:
        return np.concatenate([self.sources, self.receivers])

    @property
    def longest_step(self) -> float:
        return float((np.hypot(*self.steps[:, :2].T) + np.hypot(*self.steps[:, 2:].T)).max())

    def table(self, origin: np.ndarray, cell: float) -> np.ndarray:
        """What the tasks need to know, as (shot, receiver, `FIELDS`).

        Stations within one `cell`, which a wave crosses in half a sample, share the first one's table of mean
        slowness. Each still uses its own distances.
        """
        stations = self.stations - origin
        cells = np.rint(stations[:, 0] / cell) + 1j * np.rint(stations[:, 2] / cell)
        _, first, back = np.unique(cells, return_index=True, return_inverse=True)
        ends = np.hstack([stations, stations[first[back], ::2]])
        table = np.zeros((*self.used.shape, FIELDS), np.float32)
        table[self.used] = np.column_stack([*np.split(ends, 2), self.steps, self.weight, self.panel])
        return table

    def shots_reaching(self, columns: np.ndarray, settings: Settings) -> slice:
        """The run of shots that add to these rising columns; at least one."""
        midpoint = (self.sources[:, 0] + self.receivers[:, 0]) / 2
        near = (midpoint > columns[0] - settings.reach) & (midpoint < columns[-1] + settings.reach)
        shots = np.nonzero(self.used)[0][near]
        return slice(shots[0], shots[-1] + 1) if shots.size else slice(0, 1)

    def require_reach(self, x: np.ndarray, z: np.ndarray, settings: Settings) -> None:
        """Refuse an image that no trace can reach."""
        low, high = np.array([x.min(), z.min()]), np.array([x.max(), z.max()])
        middle = (self.sources + self.receivers)[:, ::2] / 2
        gaps = np.maximum(np.maximum(low - middle, middle - high), 0)
        if np.hypot(*gaps.T).min() > settings.farthest:
            raise DaskseisError(
                f"the record is too short to reach the image: it reaches {settings.farthest:.4g} m from the "
                f"midpoints, which lie at x {middle[:, 0].min():.7g} to {middle[:, 0].max():.7g} m and z "
                f"{middle[:, 1].min():.7g} to {middle[:, 1].max():.7g} m (z points down). Move the image, or "
                "check the velocity's units."
            )
        if gaps[:, 0].min() >= settings.reach:
            raise DaskseisError("no midpoint is within the aperture of the image. Widen the aperture.")


def _common_line(ends: np.ndarray) -> tuple[np.ndarray, bool]:
    """The (x, z) direction in which stations spread, and whether sources and receivers both keep to it."""
    points = ends.reshape(-1, 2)
    variances, axes = np.linalg.eigh(np.cov(points.T, bias=True))
    across = points @ axes[:, 0]
    apart = np.abs(across[0::2] - across[1::2]).mean()
    offset = np.hypot(*(ends[:, :2] - ends[:, 2:]).T).mean()
    return axes[:, 1], bool(variances[0] <= 0.04 * variances[1] and apart <= 0.2 * offset)

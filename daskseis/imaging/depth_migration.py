"""Kirchhoff prestack depth migration."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, geometry, masks, matching, traveltimes
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.imaging.depth_layout import Layout
from daskseis.imaging.depth_tasks import Settings, migrate_block
from daskseis.imaging.kernels import kirchhoff
from daskseis.imaging.stacking import stretch_limit
from daskseis.labels import step
from daskseis.survey import DIMS, as_survey, sampling, standard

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
    midpoint_aperture: float | None = None,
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
        Interval velocity in m/s along (x, z) or (z), covering the stations and the image; or a number. A
        model with ``easting`` and ``northing`` is matched on the map.
    x, z
        The image's axes in metres; x is distance along the line.
    offset
        Centres of offset classes, in metres, for common-image gathers. Each trace joins the nearest, unless
        it is over half a class beyond the ends.
    midpoint_aperture, aperture
        Two names for how far from its midpoint a trace reaches, in metres; the outer quarter is tapered. It
        is horizontal, unless sources and receivers share a borehole. Unset, it is as far as the record
        allows.
    stretch_mute
        Wide angles stretch the wavelet by ``1 / cos(incidence) - 1``, and are faded out before that reaches
        this value. The default is 60 degrees. None keeps all.
    antialias
        Filter out, point by point, the frequencies that the trace spacing cannot carry at the dip of the
        summation curve (Gray, 1992).

    Returns
    -------
    xarray.DataArray
        (x, z), or (offset, x, z) with `offset`. Above a surface line it is zero, since the sum there only
        mirrors the ground. The attribute ``surface`` is the z of the highest station.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> x, t = np.arange(0, 1000, 10), np.arange(200) * 0.004
    >>> lag = np.pi * 20 * (t - np.hypot(600, x - 500)[:, None] / 2000)  # A reflector at 300 m.
    >>> survey = ds.from_arrays((1 - 2 * lag**2) * np.exp(-(lag**2)), dt=0.004, source_x=500, receiver_x=x)
    >>> image = ds.migrate_depth(survey, 2000, x=[500], z=range(0, 600, 5))
    >>> image.idxmax("z").item(), round(image.max().item(), 1)
    (300.0, 1.0)
    """
    section = _laid_out(survey)
    survey, line = on_line(survey)
    velocity = matching.onto(velocity, line if section is None else section, "velocity")
    aperture = arguments.either(("aperture", aperture), ("midpoint_aperture", midpoint_aperture))
    x, z = arguments.axis("x", x), arguments.axis("z", z)
    reach = np.inf if aperture is None else arguments.positive("aperture", aperture)
    centres = None if offset is None else arguments.axis("offset", offset)
    panel = _offset_classes(survey, centres)
    layout = Layout.of(survey, line, panel)
    origin = np.array([layout.stations[0, 0], 0, layout.stations[0, 2]])
    t0, dt = sampling(survey)
    latest = t0 + dt * survey.sizes["time"]
    slowness, mesh = traveltimes.prepare_model(
        velocity, layout.stations, x=x, z=z, origin=origin, dt=dt, latest=latest
    )
    least, most = float(slowness.min()), float(slowness.max())
    settings = Settings(
        mesh,
        t0,
        dt,
        bands=kirchhoff.band_count(layout.longest_step * most / dt) if antialias else 1,
        aperture=reach,
        direction=layout.direction,
        least_cosine=-2 if stretch_mute is None else 2 / (1 + stretch_limit(stretch_mute)) ** 2 - 1,
        nearest=layout.longest_step / 2,
        common_offset=layout.common_offset,
        panels=1 if centres is None else centres.size,
        farthest=latest / least / 2,
        memory=blocks.block_bytes(),
    )
    layout.require_reach(x, z, settings)
    arguments.velocities("velocity", 1 / least, survey)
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
        air = layout.in_air(columns, z)
        strips.append(strip * ~air if air.any() else strip)
    places = (
        line.map_coordinates("x", x[order])
        if section is None
        else matching.map_coordinates(section, "x", x[order])
    )
    coords = {"x": x[order], "z": z, **places}
    attrs = {"long_name": "migrated amplitude", "units": survey.attrs.get("units", "1")}
    attrs["surface"] = float(layout.stations[:, 2].min())
    image = xr.DataArray(np.concatenate(strips, axis=1), coords, ("offset", "x", "z"), "image", attrs)
    image = image if (np.diff(x) > 0).all() else image.isel(x=np.argsort(order))
    return image[0] if centres is None else image.assign_coords(offset=centres)


def _is_section(traces: xr.DataArray | xr.Dataset) -> bool:
    return isinstance(traces, xr.Dataset) or set(getattr(traces, "dims", ())) == {"cmp", "time"}


def _laid_out(traces: xr.DataArray | xr.Dataset) -> xr.DataArray | xr.Dataset | None:
    """`traces` if they are a section along a line on the map, straight or not, whose ``cmp`` serves as x."""
    if not (_is_section(traces) and "cmp" in traces.coords and "northing" in traces.coords):
        return None
    due_east = not np.ptp(blocks.in_memory(traces["northing"]))  # There x is survey x.
    return None if due_east or matching.is_steep(traces) else traces


def on_line(traces: xr.DataArray | xr.Dataset) -> tuple[xr.DataArray, geometry.Line]:
    """Records or a section as a standard survey, and the line along which the image lies."""
    survey = masks.settled(standard(as_survey(traces) if _is_section(traces) else traces))  # type: ignore[arg-type]
    geometry.require_positions(survey, "migrate_depth")
    line = geometry.fit_line(survey)
    if _laid_out(traces) is not None:
        # A section is laid out along its own cmp, so that it shares x with its velocities.
        cmp = traces["cmp"].values.astype(np.float64)
        level: dict[str, Any] = {name: 0 * survey[name].variable for name in ("source_y", "receiver_y")}
        survey = survey.assign_coords(
            **level, source_x=("shot", cmp), receiver_x=(DIMS[:2], cmp[:, np.newaxis])
        )
        return survey, geometry.fit_line(survey)
    if line.areal:
        raise DaskseisError(
            "the stations cover an area, but migrate_depth images a section under a line. Select one line."
        )
    return survey, line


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

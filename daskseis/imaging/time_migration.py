"""Kirchhoff post-stack time migration."""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis import arguments, geometry, masks, matching
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.imaging import coverage
from daskseis.imaging.fields import RmsVelocity, velocity_field
from daskseis.imaging.kernels import kirchhoff
from daskseis.kernels.simd import LANES
from daskseis.labels import step
from daskseis.survey import has_moveout, live_traces, sampling, standard, usable

# The most output traces in a task, and input traces in a batch of filtered copies.
_COLUMNS = 1024
_BATCH_BYTES = 2**20


@step
def migrate_time(
    section: xr.DataArray,
    velocity: RmsVelocity,
    *,
    aperture: float | None = None,
    antialias: bool = True,
    midpoint_aperture: float | None = None,
) -> xr.DataArray:
    """Collapse diffractions and move dipping events of a stacked section to their places, in vertical time.

    Each sample is a sum over traces dx apart, along ``t^2 = t0^2 + 4 distance^2 / v^2`` (Schneider, 1978)::

        image(t0) = sum of dx (t0 / t) sqrt(2 / (pi t)) D(t) / v

    D is the trace filtered by ``sqrt(-i w)``, so plane events keep their wavelet and amplitude. On hills, t0
    counts from each midpoint's own ``z``, and a trace that stands h higher has ``t0 + 2 h / v`` for it.

    Parameters
    ----------
    section
        (cmp, time), on a line or down a borehole; or a survey with one receiver per shot, at the source.
        Traces may be unevenly spaced or dead.
    velocity
        RMS velocity, as for `nmo`.
    midpoint_aperture, aperture
        Two names for the farthest distance summed on each side, in metres; the outer quarter is tapered.
        Unset, it is as far as the record allows. On a long line, it also keeps each task's input small.
    antialias
        As in `migrate_depth`.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import daskseis as ds
    >>> x, t = np.arange(0, 1000.0, 10), np.arange(200) * 0.004
    >>> lag = np.pi * 20 * (t - np.hypot(0.4, (x - 500) / 1000)[:, None])  # A diffraction.
    >>> section = xr.DataArray((1 - 2 * lag**2) * np.exp(-(lag**2)), coords={"cmp": x, "time": t})
    >>> ds.migrate_time(section, 2000).max("time").idxmax().item()
    500.0
    """
    section = masks.settled(_as_section(section))
    aperture = arguments.either(("aperture", aperture), ("midpoint_aperture", midpoint_aperture))
    t0, dt = sampling(section)
    reach = np.inf if aperture is None else arguments.positive("aperture", aperture)
    places = arguments.numbers("cmp", section["cmp"].values)
    live = live_traces(section).values
    if "fold" in section.coords and section["fold"].dims == ("cmp",):
        live &= blocks.in_memory(section["fold"]) > 0
    if np.unique(places[live]).size < 2:
        raise DaskseisError("migrate_time needs live traces at two midpoints or more.")
    steps = np.zeros(places.size)
    steps[live] = np.abs(coverage.line_steps(places[live, np.newaxis])[:, 0])
    field = velocity_field(velocity, section).set_dims(section.sizes)
    if has_moveout(section):
        geometry.require_zero_offset(section, float(blocks.in_memory(field).min()), "migrate_time")
    within = (
        reach if blocks.is_lazy(field) else min(reach, section["time"].values[-1] * field.values.max() / 2)
    )

    level = np.zeros(places.size) if matching.is_steep(section) else matching.datum(section)
    points = np.column_stack([places, _filled(places, level)])

    longest = min(_COLUMNS, blocks.block_bytes() / (8 * section.sizes["time"]))
    parts = []
    for columns in np.array_split(np.arange(places.size), len(blocks.even_chunks(places.size, longest))):
        here, outputs = places[columns], slice(columns[0], columns[-1] + 1)
        near = np.flatnonzero((places >= here.min() - abs(within)) & (places <= here.max() + abs(within)))
        inputs = slice(int(near[0]), int(near[-1]) + 1)
        part = blocks.sum_blocks(
            _migrate,
            ("cmp", "time"),
            xr.Variable(("input", "time"), section.data[inputs]),
            xr.Variable(("input", "xz"), points[inputs]),
            xr.Variable("input", steps[inputs]),
            xr.Variable(("cmp", "xz"), points[outputs]),
            field[outputs],
            over=["input"],
            name="migrate_time",
            whole=["cmp", "time"],
            chunks={"input": blocks.even_chunks(inputs.stop - inputs.start, longest)},
            t0=t0,
            dt=dt,
            aperture=reach,
            widest=float(steps.max()) if antialias else 0.0,
        )
        parts.append(part)
    # An empty bin has an image too, which must not be taken for a dead trace.
    image = section.copy(data=np.concatenate(parts)).drop_vars(["live", "fold", "offset"], errors="ignore")
    return image.rename("image").assign_attrs(
        long_name="migrated amplitude", units=section.attrs.get("units", "1")
    )


def _filled(places: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The level of each midpoint, taken from its neighbours where it is unknown."""
    known = np.flatnonzero(np.isfinite(level))
    known = known[np.argsort(places[known])]
    return np.interp(places, places[known], level[known]) if known.size else np.zeros(places.size)


def _as_section(section: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """A (cmp, time) array from a section, a CRS stack or a survey with one receiver per shot."""
    if isinstance(section, xr.Dataset):
        if "stack" not in section:
            raise DaskseisError(f"the Dataset has no 'stack', only {list(section)}. Pass one of them.")
        section = section["stack"]
    sampling(section)
    if set(section.dims) == {"cmp", "time"} and "cmp" in section.coords and section.dtype.kind in "fiu":
        return section.transpose("cmp", "time")
    if "shot" not in section.dims or section.sizes.get("receiver", 1) > 1:
        raise DaskseisError(
            f"migrate_time needs real samples with coordinates (cmp, time), not {dict(section.sizes)}. "
            "Stack first, or use migrate_depth on the records."
        )
    survey = standard(section)
    geometry.require_positions(survey, "migrate_time")
    survey = survey.isel(shot=np.isfinite(survey["source_x"].values + survey["receiver_x"].values[:, 0]))
    east, north, down = (
        (survey[f"source_{a}"].values + survey[f"receiver_{a}"].values[:, 0]) / 2 for a in "xyz"
    )
    line = geometry.fit_line(survey)
    steep = np.ptp(down) > np.hypot(np.ptp(east), np.ptp(north))
    if line.areal and not steep:
        raise DaskseisError("the traces cover an area, but migrate_time works along a line. Select one line.")
    if steep:
        top = down.argmin()
        along = down[top] + np.linalg.norm([axis - axis[top] for axis in (east, north, down)], axis=0)
    else:
        along = line.along(east, north)
    coords = {"cmp": along, "time": survey["time"].variable, "live": ("cmp", survey["live"].values[:, 0])}
    coords |= {"easting": ("cmp", east), "northing": ("cmp", north), "z": ("cmp", down)}
    coords["offset"] = ("cmp", geometry.distance(survey).values[:, 0])
    return xr.DataArray(survey.data[:, 0], coords, ("cmp", "time"), attrs=survey.attrs)


def _migrate(
    block: np.ndarray,
    places: np.ndarray,
    steps: np.ndarray,
    x: np.ndarray,
    velocity: np.ndarray,
    *,
    t0: float,
    dt: float,
    aperture: float,
    widest: float,
) -> np.ndarray:
    samples, live = usable(block, steps > 0)
    count, rate = samples.shape[1], kirchhoff.OVERSAMPLE / dt
    slowness = np.pad(2 * rate / velocity, ((0, 0), (0, -count % LANES)), "edge").astype(
        np.float32, order="C"
    )
    times = (t0 * rate + kirchhoff.OVERSAMPLE * np.arange(slowness.shape[1])).astype(np.float32)
    bands = kirchhoff.band_count(2 * widest / (velocity.min() * dt))
    image = np.zeros(slowness.shape, np.float32)
    traces = np.flatnonzero(live)
    batch = max(1, _BATCH_BYTES // (4 * kirchhoff.OVERSAMPLE * bands * count))
    for start in range(0, traces.size, batch):
        some = traces[start : start + batch]
        rows = kirchhoff.filter_bank(samples[some], bands, t0=t0, dt=dt)
        kirchhoff.add_time_image(
            rows, places[some] - x[0], steps[some], x - x[0], slowness, times, aperture, image
        )
    return np.ascontiguousarray(image[:, :count])

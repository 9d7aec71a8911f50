"""``daskseis migrate``."""

from __future__ import annotations

from typing import Any

import click

from daskseis.cli.cleaning import Cleaning, cleaning_options
from daskseis.cli.imaging_options import Velocity, read_velocity
from daskseis.cli.inputs import SurveyFiles, survey_input
from daskseis.cli.jobs import Job, heavy
from daskseis.cli.values import Range

# SEG-Y has no depth axis. By custom, a metre is written as a millisecond.
_SECONDS_PER_METRE = 1e-3


@click.command("migrate")
@click.option(
    "--velocity",
    type=Velocity(scan=False),
    required=True,
    help="A number; RMS velocity as T=V,T=V,...; or a .nc or .zarr file of RMS velocity or of a depth model.",
)
@click.option("--z", type=Range(), help="Depths of the image, in metres. This asks for depth migration.")
@click.option(
    "--x", type=Range(), help="Distances along the line.  [default: the stations', at the step of --z]"
)
@click.option("--offset", type=Range(), help="Centres of offset classes, for common-image gathers.")
@click.option("--aperture", type=float, help="Metres that a trace reaches from its midpoint.  [default: all]")
@click.option("--stretch-mute", type=float, help="Largest wide-angle stretch, in depth.  [default: 1]")
@click.option(
    "--antialias/--no-antialias", default=True, show_default=True, help="Filter steep operator dips."
)
@cleaning_options()
@survey_input
@heavy
def command(
    files: SurveyFiles,
    job: Job,
    cleaning: Cleaning,
    velocity: Any,
    z: list[float] | None,
    aperture: float | None,
    antialias: bool,
    **depth_options: Any,
) -> None:
    """Migrate a stack in time, or records in depth (Kirchhoff).

    Without --z, FILES is a stacked section. With --z, FILES are shot records or a section, and RMS velocities
    are converted to depth by Dix's formula. Writes the image to --out (.zarr, .nc or .sgy), and a picture
    beside it. In SEG-Y, a millisecond stands for a metre of depth.

    \b
    daskseis migrate stack.zarr --velocity stack.velocity.nc --out time.sgy
    daskseis migrate line.sgy --velocity model.nc --z 0:1500:5 --offset 50:950:100 --out depth.zarr
    """
    given = {name: value for name, value in depth_options.items() if value is not None}
    segy = job.out.suffix.lower() in (".sgy", ".segy")
    if z is None and given:
        raise click.UsageError(
            f"--{next(iter(given)).replace('_', '-')} is for depth migration. Give --z too."
        )
    if z is not None and len(z) < 2:
        raise click.UsageError("--z needs two depths or more, as in 0:1500:5.")
    if segy and "offset" in given:
        raise click.UsageError("image gathers go to .zarr or .nc, not SEG-Y. Change --out, or drop --offset.")

    import matplotlib.pyplot as plt

    from daskseis import imaging
    from daskseis.plot import canvas
    from daskseis.plot import imaging as draw

    picture = job.beside(".png")
    velocity, traces = read_velocity(velocity), _open(files)
    options: dict[str, Any] = {"aperture": aperture, "antialias": antialias}
    if z is None:
        if traces.sizes.get("receiver", 1) > 1:
            raise click.UsageError(
                "these are shot records. Give --z to migrate them in depth, or stack first."
            )
        if "z" in getattr(velocity, "dims", ()):
            raise click.UsageError("--velocity is a depth model. Give --z too.")
        image = job.write(imaging.migrate_time(cleaning.apply(traces), velocity, **options))
    else:
        stations = _stations(traces)
        given.setdefault("x", _default_x(stations, z[1] - z[0]))
        model = _depth_model(velocity, stations, given["x"], z)
        image = imaging.migrate_depth(cleaning.apply(traces), model, z=z, **given, **options)
        if segy:
            image = image.rename(x="cmp", z="time").assign_coords(time=image["z"].values * _SECONDS_PER_METRE)
            image.attrs["history"] += "\nDEPTH SECTION: one millisecond stands for one metre"
        image = job.write(image)
        if segy:
            image = image.rename(cmp="x").drop_vars("time").rename(time="z").assign_coords(x=given["x"], z=z)

    rows = 1 + ("offset" in image.dims)
    figure, axes = plt.subplots(rows, figsize=(11, 5.5 * rows), layout="constrained", squeeze=False)
    draw.section(image, axes[0, 0])
    if "offset" in image.dims:
        draw.image_gathers(image, axes[1, 0])
    canvas.save(figure, picture)
    shape = ", ".join(f"{dim}: {size}" for dim, size in image.sizes.items())
    click.echo(f"{'Time' if z is None else 'Depth'} image ({shape}): {job.out}, {picture}")


def _open(files: SurveyFiles) -> Any:
    """The survey; or a stored section as it is, which keeps the ``cmp`` that its velocities have."""
    from daskseis import io
    from daskseis.io.stores import is_store

    if len(files.paths) == 1 and not files.options and is_store(files.paths[0]):
        stored = io.load(files.paths[0])
        stored = stored["stack"] if "stack" in getattr(stored, "data_vars", ()) else stored
        if set(stored.dims) == {"cmp", "time"}:
            return stored
    return files.open()


def _stations(traces: Any) -> Any:
    """The least and greatest x and z of the live stations, as rows."""
    import numpy as np

    from daskseis.imaging.depth_layout import station_places
    from daskseis.imaging.depth_migration import on_line

    survey, line = on_line(traces)
    points = np.concatenate([end[survey["live"].values] for end in station_places(survey, line)])[:, ::2]
    return np.stack([points.min(axis=0), points.max(axis=0)], axis=1)


def _default_x(stations: Any, step: float) -> Any:
    import numpy as np

    first, last = np.rint(stations[0] / step)
    if first == last:
        raise click.UsageError("the stations are all at one x, so say where the image lies with --x.")
    return step * np.arange(first, last + 1)


def _depth_model(velocity: Any, stations: Any, x: Any, z: list[float]) -> Any:
    """`velocity` as a model that covers stations and image, if it is not one already."""
    import numpy as np
    import xarray as xr

    from daskseis import imaging

    if isinstance(velocity, dict):
        velocity = xr.DataArray(list(velocity.values()), coords={"time": list(velocity)})
    if "time" not in getattr(velocity, "dims", ()):
        return velocity
    step = z[1] - z[0]
    depths = np.arange(min(z[0], stations[1, 0]), max(z[-1], stations[1, 1]) + step, step)
    if "cmp" not in velocity.dims:
        return imaging.interval_velocity(velocity, z=depths)
    ends, cmp = (min(x[0], stations[0, 0]), max(x[-1], stations[0, 1])), velocity["cmp"].values
    # Midpoints stop half a spread short of the stations, but a field from another line is a mistake.
    if min(ends[1], cmp.max()) - max(ends[0], cmp.min()) < 0.4 * np.ptp(stations[0]):
        raise click.UsageError(
            f"--velocity covers x from {cmp.min():g} to {cmp.max():g} m, but the stations lie from "
            f"{stations[0, 0]:g} to {stations[0, 1]:g} m."
        )
    return imaging.interval_velocity(velocity, x=np.union1d(cmp, ends), z=depths)

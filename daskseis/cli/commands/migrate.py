"""``daskseis migrate``."""

from __future__ import annotations

from typing import Any

import click

from daskseis.cli.cleaning import Cleaning, cleaning_options
from daskseis.cli.imaging_options import Velocity, read_velocity
from daskseis.cli.inputs import SurveyFiles, survey_input
from daskseis.cli.jobs import Job, job_options
from daskseis.cli.values import Numbers, Range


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
@click.option(
    "--velocity-limits",
    type=Numbers("LOW,HIGH"),
    help="Bounds on the interval velocities made from RMS velocities, in m/s.",
)
@click.option(
    "--aperture",
    "--midpoint-aperture",
    "aperture",
    type=float,
    help="Metres that a trace reaches from its midpoint.  [default: all]",
)
@click.option("--stretch-mute", type=float, help="Largest wide-angle stretch, in depth.  [default: 1]")
@click.option(
    "--antialias/--no-antialias", default=True, show_default=True, help="Filter steep operator dips."
)
@cleaning_options()
@survey_input
@job_options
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

    Without --z, FILES is a stacked section. With --z, FILES are shot records or a section. Depths count down
    from elevation zero, so ground at 350 m is at z = -350. Writes the image to --out (.zarr, .nc or .sgy),
    and a picture beside it. In SEG-Y, a millisecond stands for a metre of depth.

    RMS velocities are converted to depth from the ground, or from the datum that they were picked on. Those
    that daskseis stack picked are inverted with their errors, and the model goes to NAME.model.nc.

    \b
    daskseis migrate stack.zarr --velocity stack.velocity.nc --out time.sgy
    daskseis migrate line.sgy --velocity model.nc --z 0:1500:5 --offset 50:950:100 --out depth.zarr
    daskseis migrate line.sgy --velocity stack.velocity.nc --statics stack.statics.nc --z 0:1500:5 --out z.nc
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

    from daskseis import imaging, io
    from daskseis.cli import depth_model
    from daskseis.plot import canvas
    from daskseis.plot import imaging as draw

    picture = job.sidecar(".png")
    velocity, traces, model = read_velocity(velocity), _open(files), None
    if (limits := given.pop("velocity_limits", None)) and not depth_model.is_rms(velocity):
        raise click.UsageError("--velocity-limits is for RMS velocities, and --velocity is not one.")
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
        traces = cleaning.apply(traces)
        stations = depth_model.Stations.of(traces)
        given["x"] = given["x"] if "x" in given else stations.default_x(z[1] - z[0])
        if depth_model.is_rms(velocity):
            velocity = depth_model.from_rms(velocity, stations, given["x"], z, limits=limits)
            if "z_error" in velocity.coords:
                model, model_path = velocity, job.sidecar(".model.nc")
        image = imaging.migrate_depth(traces, velocity, z=z, **given, **options)
        image = job.write(image)

    panels = [(draw.section, image)] + [(draw.image_gathers, image)] * ("offset" in image.dims)
    if model is not None:
        io.save(model, model_path, overwrite=True)
        panels.append((draw.velocity_field, model))  # type: ignore[arg-type]
    figure, axes = plt.subplots(
        len(panels), figsize=(11, 5 * len(panels)), layout="constrained", squeeze=False
    )
    for (panel, array), ax in zip(panels, axes[:, 0], strict=True):
        panel(array, ax)
    canvas.save(figure, picture)
    shape = ", ".join(f"{dim}: {size}" for dim, size in image.sizes.items())
    click.echo(f"{'Time' if z is None else 'Depth'} image ({shape}): {job.out}, {picture}")
    if model is not None:
        click.echo(f"{_describe(model)}: {model_path}")


def _describe(model: Any) -> str:
    """What the picks say of an inverted model, and how deep."""
    from daskseis.imaging.dix import ERROR
    from daskseis.imaging.dix_inversion import UNCONSTRAINED

    known = (model[ERROR] < UNCONSTRAINED * model).mean("x") > 0.5
    if not known.any():
        return f"The picks fix no interval velocity to {UNCONSTRAINED:.0%}, so do not trust the depths"
    deepest = model["z"][known].max().item()
    return (
        f"Interval velocity {model.min().item():.4g} to {model.max().item():.4g} m/s. The picks constrain it "
        f"down to z = {deepest:g} m, where depths have a standard error of "
        f"{model['z_error'].sel(z=deepest).median().item():.2g} m"
    )


def _open(files: SurveyFiles) -> Any:
    """The survey; or a stored section as it is, which keeps the ``cmp`` that its velocities have."""
    from daskseis import io
    from daskseis.io.store.save_load import is_store

    if len(files.paths) == 1 and not files.options and is_store(files.paths[0]):
        stored = io.load(files.paths[0])
        stored = stored["stack"] if "stack" in getattr(stored, "data_vars", ()) else stored
        if set(stored.dims) == {"cmp", "time"}:
            return stored
    return files.open()

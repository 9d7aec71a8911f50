"""``daskseis group``."""

from __future__ import annotations

from typing import Any

import click

from daskseis.cli.cleaning import Cleaning, cleaning_options
from daskseis.cli.inputs import SurveyFiles, survey_input
from daskseis.cli.jobs import Job, job_options


def _elements(ctx: click.Context, param: click.Parameter, value: str) -> tuple[int, ...]:
    parts = value.lower().replace(",", "x").split("x")
    if len(parts) > 2 or not all(part.strip().isdecimal() and int(part) for part in parts):
        raise click.BadParameter(f"{value!r} is neither a count, such as 12, nor MxP, such as 6x5.")
    return tuple(map(int, parts))


@click.command("group")
@click.option(
    "--elements",
    required=True,
    metavar="M[xP]",
    callback=_elements,
    help="Sensors in a group: M along a line, or M on each of P parallel lines.",
)
@click.option("--interval", type=float, help="Metres between groups.  [default: keep every window]")
@click.option("--method", type=click.Choice(["standard", "mvdr", "lcmv"]), default="mvdr", show_default=True)
@click.option("--min-velocity", type=float, help="The lowest apparent velocity of signal, in m/s.")
@click.option(
    "--noise-velocity", type=float, multiple=True, help="For lcmv: a velocity to reject. May be repeated."
)
@click.option(
    "--eps", type=float, help="For mvdr: use the published eigenvector form, with this eps (0 to 1)."
)
@cleaning_options()
@survey_input
@job_options
def command(
    files: SurveyFiles, job: Job, cleaning: Cleaning, noise_velocity: tuple[float, ...], **options: Any
) -> None:
    """Sum single sensors into groups that reject ground roll.

    Writes the groups to --out (.sgy, .zarr or .nc), and beside it a picture of one shot before and after.

    \b
    daskseis group line.sgy --elements 12 --interval 10 --min-velocity 1500 --out groups.sgy
    """
    from daskseis.grouping import group_form
    from daskseis.plot import canvas
    from daskseis.plot.groups import group_comparison

    picture = job.sidecar(".png")
    survey = cleaning.apply(files.open())
    groups = group_form(survey, noise_velocity=noise_velocity or None, **options)
    shown = [int(groups["live"].values.sum(axis=1).argmax())]
    written = job.write(groups)

    records = {"single sensors": survey.isel(shot=shown)}
    if options["method"] != "standard":
        windows = {name: options[name] for name in ("elements", "interval")}
        records["standard"] = group_form(survey, method="standard", **windows).isel(shot=shown)
    records[options["method"]] = written.isel(shot=shown)
    figure = group_comparison(records, interval=options["interval"])
    figure.suptitle(canvas.literal(f"shot {survey['shot'].values[shown[0]]}"))
    canvas.save(figure, picture)
    click.echo(
        f"{survey.sizes['receiver']} sensors became {groups.sizes['receiver']} groups in each of "
        f"{groups.sizes['shot']} shot(s): {job.out}, {picture}"
    )

"""``daskseis virtual``."""

from __future__ import annotations

from typing import Any

import click

from daskseis.cli.cleaning import Cleaning, cleaning_options
from daskseis.cli.inputs import SurveyFiles, survey_input
from daskseis.cli.jobs import Job, job_options
from daskseis.cli.values import Numbers, Range


@click.command("virtual")
@click.option("--max-lag", type=float, required=True, help="Length of the virtual records, in seconds.")
@click.option(
    "--gate",
    type=click.Choice(["direct", "direct+coda", "coda", "none"]),
    default="none",
    show_default=True,
    help="What to keep of the trace at the virtual source.",
)
@click.option(
    "--arrivals",
    type=Numbers("V,DELAY", optional=1),
    help="The gate follows DELAY + distance / V, in place of automatic picks.",
)
@click.option("--gate-length", type=float, help="Seconds that the direct wave lasts.  [default: two periods]")
@click.option("--taper", default=0.0, show_default=True, help="Share of the source line tapered at each end.")
@click.option("--deeper-only", is_flag=True, help="Kill the receivers above each virtual source.")
@click.option(
    "--method", type=click.Choice(["correlation", "deconvolution"]), default="correlation", show_default=True
)
@click.option("--water-level", default=0.01, show_default=True, help="Damping of the deconvolution.")
@click.option("--minimum-phase", is_flag=True, help="Make --band a minimum-phase Butterworth, not an Ormsby.")
@click.option("--down-going", is_flag=True, help="Remove up-going waves first, with an f-k filter.")
@click.option("--sources", type=Range(), help="The receivers to turn into sources.  [default: all]")
@click.option("--tolerance", type=float, help="Metres within which receivers are one station.")
@cleaning_options()
@survey_input
@job_options
def command(
    files: SurveyFiles,
    job: Job,
    gate: str,
    arrivals: tuple[float, ...] | None,
    cleaning: Cleaning,
    minimum_phase: bool,
    down_going: bool,
    **options: Any,
) -> None:
    """Turn receivers into sources, by correlation.

    Writes a survey with one shot per receiver to --out (.zarr, .nc or .sgy), and a picture of three of its
    records beside it. The other commands take that survey as input.

    \b
    daskseis virtual walkaway.sgy --max-lag 0.4 --gate direct --deeper-only --out virtual.sgy
    """
    if minimum_phase and cleaning.band is None:
        raise click.UsageError("--minimum-phase goes with --band.")
    if gate == "none" and (arrivals is not None or options["gate_length"] is not None):
        raise click.UsageError("--arrivals and --gate-length go with --gate.")

    import xarray as xr

    from daskseis import arguments, conditioning, interferometry
    from daskseis.conditioning.traces import offsets
    from daskseis.plot import canvas
    from daskseis.plot.interferometry import virtual_shots

    picture = job.sidecar(".png")
    survey = cleaning.apply(files.open(), phase="minimum" if minimum_phase else "zero")
    if arrivals is not None:
        velocity = arguments.velocities("the velocity in --arrivals", arrivals[0], survey)
        delay = arguments.seconds("the delay in --arrivals", sum(arrivals[1:]), survey)
        options["arrivals"] = xr.DataArray(delay + offsets(survey, "--arrivals") / velocity)
    elif down_going and gate != "none":  # The f-k filter leaves precursors, which would be picked.
        options["arrivals"] = interferometry.first_arrivals(survey)
    if down_going:
        survey = conditioning.separate_waves(survey, "down")
    virtual = job.write(
        interferometry.virtual_sources(survey, gate=None if gate == "none" else gate, **options)
    )
    canvas.save(virtual_shots(virtual), picture)
    shots, receivers, samples = virtual.shape
    click.echo(f"{shots} virtual sources x {receivers} receivers x {samples} samples: {job.out}, {picture}")

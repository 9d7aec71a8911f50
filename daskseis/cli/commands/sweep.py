"""``daskseis sweep``."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from daskseis.cli import ground
from daskseis.cli.cleaning import Cleaning, cleaning_options
from daskseis.cli.inputs import SurveyFiles, survey_input
from daskseis.cli.jobs import Job, job_options
from daskseis.cli.targets import echo_targets
from daskseis.cli.values import Range


@click.command("sweep")
@click.option("--velocity", type=Range(), help="Velocities in m/s. Ranges include their end.")
@click.option("--x", type=Range(), help="Metres along the line.  [default: from the geometry and bandwidth]")
@click.option("--y", type=Range(), help="For a 3-D grid; x and y are then survey coordinates.")
@click.option("--z", type=Range(), help="Metres down from elevation zero.")
@ground.ground_options
@cleaning_options()
@click.option("--measure", type=click.Choice(["power", "semblance"]), default="power", show_default=True)
@click.option(
    "--shots",
    type=click.Choice(["coherent", "incoherent"]),
    default="coherent",
    show_default=True,
    help="Add the shots' beams before or after squaring.",
)
@click.option("--aperture", type=float, help="Use receivers within this many metres of each point.")
@click.option(
    "--max-error",
    type=float,
    help="Sum faster, with a beam amplitude within this share of the scan's peak, such as 0.02.",
)
@click.option(
    "--threshold", type=float, default=3.0, show_default=True, help="A target's least significance."
)
@click.option("--best", is_flag=True, help="Store only the best velocity and its power at each point.")
@click.option("--refine", is_flag=True, help="Sweep five times more finely around each target.")
@click.option(
    "--grow", is_flag=True, help="Keep the sums, so that later runs add only new shots or velocities."
)
@click.option("--watch", is_flag=True, help="Grow as files arrive in the folder FILES, until Ctrl-C.")
@job_options
@survey_input
def command(files: SurveyFiles, job: Job, **options: Any) -> None:
    """Find scatterers in shot records with a velocity sweep.

    The scan goes to --out NAME.zarr, the targets to NAME.csv and a picture to NAME.png. With another
    --threshold, only the last two are made again.

    \b
    daskseis sweep line/*.sgy --velocity 4000:5000:50 --mute 4500,0.03 --band 8,15,100,140 --out sweep.zarr
    """
    run(files, job, **options)


def run(
    files: SurveyFiles,
    job: Job,
    *,
    velocity: Sequence[float] | None = None,
    cleaning: Cleaning | None = None,
    threshold: float = 3.0,
    best: bool = False,
    refine: bool = False,
    grow: bool = False,
    watch: bool = False,
    **options: Any,
) -> None:
    """From files to a stored scan, a table of targets and a picture."""
    import daskseis as ds
    from daskseis import arguments
    from daskseis.cli import growth, watching

    axes = {name: axis for name in "xyz" if (axis := options.pop(name, None)) is not None}
    flags = {name: options.pop(name, None) for name in ground.NAMES}
    cleaning = cleaning or Cleaning(mute=options.pop("mute", None), band=options.pop("band", None))
    options = {name: value for name, value in options.items() if value is not None}
    if velocity is None and flags["model"] is None:
        raise click.UsageError("give --velocity, such as 4000:5000:50, or --model.")
    if best and refine:
        raise click.UsageError("--refine needs the whole scan, which --best does not keep. Give one.")
    if job.out.suffix.lower() not in (".zarr", ".nc"):
        raise click.UsageError(f"--out must end in .zarr or .nc, not {job.out.name!r}.")
    if watch and job.dry_run:
        raise click.UsageError("--dry-run estimates one run, not a watch. Give --grow in place of --watch.")
    given = ground.beam_arguments(velocity, **flags)
    speeds = arguments.axis("velocity", ground.swept_velocities(given), above_zero=True)
    arguments.number("threshold", threshold)
    table, picture = job.sidecar(".csv"), job.sidecar(".png")
    features = job.sidecar(".geojson") if files.options.get("crs") else None
    growing = None
    if grow or watch or (job.growth and not job.overwrite):
        growing = growth.Growth(job, dataclasses.asdict(cleaning) | files.options | flags | options)

    def build(files: SurveyFiles) -> tuple[Any, Any]:
        survey = cleaning.apply(growing.in_frame(files.open()) if growing else files.open(), mute_first=True)
        grid = _grid(survey, speeds, (growing.axes if growing else {}) | axes)
        swept = {"velocity": velocity} if velocity is not None else {"scale": given["scale"]}
        click.echo(f"{survey.sizes['shot']} x {survey.sizes['receiver']} traces; {_ranges(**swept, **grid)}")
        if not (
            job.dry_run or job.out.exists()
        ):  # Even the graph of a mistyped grid would take long to build.
            job.require_room(math.prod(map(len, grid.values())) * (12 if best else 4 * len(speeds)))
        scan = ds.beam_power(survey, **given, **grid, **options)
        return survey, scan

    def update(files: SurveyFiles, first: bool = True) -> None:
        from daskseis.io.tables import write_csv
        from daskseis.plot import canvas

        for each in [*growing.begun(files), files] if growing and first else [files]:
            survey, scan = build(each)
            result = ds.best_velocity(scan) if best else scan
            stored = growing.write(survey, result, strict=first) if growing else job.write(result)
        find = (lambda *given, **more: ds.refine_targets(survey, *given, **more)) if refine else ds.detect
        targets = find(stored, threshold=threshold)
        if growing:
            growing.found(targets, threshold)
        write_csv(targets, table, overwrite=True)
        if features:
            ds.io.write_geojson(targets, features, survey.attrs["crs"], overwrite=True)
        canvas.save(ds.plot.sweep(stored, targets), picture)
        echo_targets(targets, threshold)
        written: list[Path | None] = [job.out, table, features]
        click.echo(f"Wrote {', '.join(str(path) for path in written if path)} and {picture}")
        if watch:
            job.output.close_side_files()

    if watch:
        job.serve_page()
        watching.follow(files, job, update)
    else:
        update(files)


def _grid(survey: Any, speeds: Any, grid: dict[str, Any]) -> dict[str, Any]:
    """The axes that were given, and a choice for the others."""
    from daskseis import choose_grid

    if "x" in grid and "z" in grid:
        return grid
    chosen = choose_grid(survey, velocity=speeds)
    if ("y" in grid and "y" not in chosen and "x" not in grid) or (
        "y" in chosen and "y" not in grid and "x" in grid
    ):
        raise click.UsageError("a 3-D grid needs both --x and --y, in survey coordinates.")
    return chosen | grid


def _ranges(**axes: Sequence[float]) -> str:
    """The axes as they would be typed."""
    return " ".join(
        f"--{name} {axis[0]:.10g}" + (f":{axis[-1]:.10g}:{axis[1] - axis[0]:.6g}" if len(axis) > 1 else "")
        for name, axis in axes.items()
    )

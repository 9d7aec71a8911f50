"""``daskseis sweep``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from daskseis.cli.inputs import SurveyFiles, survey_input
from daskseis.cli.jobs import Job, heavy
from daskseis.cli.values import Numbers, Range

if TYPE_CHECKING:
    import pandas as pd

_PRINTED = 20


@click.command("sweep")
@click.option("--velocity", required=True, type=Range(), help="Velocities in m/s. Ranges include their end.")
@click.option("--x", type=Range(), help="Metres along the line.  [default: from the geometry and bandwidth]")
@click.option("--y", type=Range(), help="For a 3-D grid; x and y are then survey coordinates.")
@click.option("--z", type=Range(), help="Metres down from elevation zero.")
@click.option("--mute", type=Numbers("V,DELAY", optional=1), help="Zero all before DELAY + distance / V.")
@click.option("--band", type=Numbers("F1,F2,F3,F4"), help="Corners of an Ormsby band-pass, in Hz.")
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
    "--threshold", type=float, default=3.0, show_default=True, help="A target's least significance."
)
@click.option("--best", is_flag=True, help="Store only the best velocity and its power at each point.")
@click.option("--refine", is_flag=True, help="Sweep five times more finely around each target.")
@heavy
@survey_input
def command(files: SurveyFiles, job: Job, **options: Any) -> None:
    """Find scatterers in shot records with a velocity sweep.

    The scan goes to --out NAME.zarr, the targets to NAME.csv and a picture to NAME.png.

    \b
    daskseis sweep line/*.sgy --velocity 4000:5000:50 --mute 4500,0.03 --band 8,15,100,140 --out sweep.zarr
    """
    run(files, job, **options)


def run(
    files: SurveyFiles,
    job: Job,
    *,
    velocity: Sequence[float],
    x: Sequence[float] | None = None,
    y: Sequence[float] | None = None,
    z: Sequence[float] | None = None,
    mute: Sequence[float] | None = None,
    band: Sequence[float] | None = None,
    threshold: float = 3.0,
    best: bool = False,
    refine: bool = False,
    **beam_options: Any,
) -> None:
    """From files to a stored scan, a table of targets and a picture."""
    import daskseis as ds
    from daskseis import arguments
    from daskseis.io.outputs import check_output
    from daskseis.io.tables import write_csv
    from daskseis.plot import canvas

    if best and refine:
        raise click.UsageError("--refine needs the whole scan, which --best does not keep. Give one.")
    if job.out.suffix.lower() not in (".zarr", ".nc"):
        raise click.UsageError(f"--out must end in .zarr or .nc, not {job.out.name!r}.")
    arguments.axis("velocity", velocity, above_zero=True)
    arguments.number("threshold", threshold)
    table, picture = job.beside(".csv"), job.beside(".png")
    survey = files.open()
    if mute:
        survey = ds.mute(survey, velocity=mute[0], delay=mute[1] if len(mute) > 1 else 0)
    if band:
        survey = ds.bandpass(survey, band)
    grid: dict[str, Any] = {
        name: axis for name, axis in zip("xyz", (x, y, z), strict=True) if axis is not None
    }
    if x is None or z is None:
        chosen = ds.choose_grid(survey, velocity=velocity)
        if ("y" in grid and "y" not in chosen and x is None) or (
            "y" in chosen and y is None and x is not None
        ):
            raise click.UsageError("a 3-D grid needs both --x and --y, in survey coordinates.")
        grid = chosen | grid
    click.echo(
        f"{survey.sizes['shot']} x {survey.sizes['receiver']} traces; {_ranges(velocity=velocity, **grid)}"
    )

    if not (job.dry_run or job.out.exists()):  # Even the graph of a mistyped grid would take long to build.
        check_output(job.out, False, math.prod(map(len, grid.values())) * (12 if best else 4 * len(velocity)))
    scan = ds.beam_power(survey, velocity=velocity, **grid, **beam_options)
    stored = job.write(ds.best_velocity(scan) if best else scan)
    targets = (
        ds.refine_targets(survey, stored, threshold=threshold)
        if refine
        else ds.detect(stored, threshold=threshold)
    )
    write_csv(targets, table, overwrite=True)
    canvas.save(ds.plot.sweep(stored, targets), picture)
    _report(targets, velocity, threshold)
    click.echo(f"Wrote {job.out}, {table} and {picture}")


def _ranges(**axes: Sequence[float]) -> str:
    """The axes as they would be typed."""
    return " ".join(
        f"--{name} {axis[0]:.10g}" + (f":{axis[-1]:.10g}:{axis[1] - axis[0]:.6g}" if len(axis) > 1 else "")
        for name, axis in axes.items()
    )


def _report(targets: pd.DataFrame, velocity: Sequence[float], threshold: float) -> None:
    if targets.empty:
        click.echo(f"No target reaches a significance of {threshold:g}.")
        return
    shown = targets.head(_PRINTED).set_axis(range(1, min(len(targets), _PRINTED) + 1))
    exact = dict.fromkeys(("x", "y", "z", "velocity", "easting", "northing"), "{:.9g}".format)
    click.echo(f"\n{len(targets)} target{'s' * (len(targets) > 1)}, strongest first (metres, m/s):")
    click.echo(shown.to_string(formatters=exact, float_format="{:.3g}".format))
    if len(targets) > _PRINTED:
        click.echo(f"... and {len(targets) - _PRINTED} more.")
    unsure = shown.index[shown["velocity"].isin([velocity[0], velocity[-1]])]
    if len(velocity) > 2 and len(unsure):
        click.echo(
            f"Not in focus within the velocity range, so of uncertain depth: {', '.join(map(str, unsure))}."
        )
    click.echo()

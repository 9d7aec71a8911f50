"""``daskseis stack``."""

from __future__ import annotations

from typing import Any

import click

from daskseis.cli.cleaning import Cleaning, cleaning_options
from daskseis.cli.imaging_options import Velocity, read_velocity
from daskseis.cli.inputs import SurveyFiles, survey_input
from daskseis.cli.jobs import Job, heavy


@click.command("stack")
@click.option("--bin-size", type=float, required=True, help="Length of a midpoint bin, in metres.")
@click.option(
    "--velocity",
    type=Velocity(scan=True),
    required=True,
    help="A:B:STEP to scan and pick; or RMS velocity as a number, as T=V,T=V,... or in a .nc or .zarr file.",
)
@click.option(
    "--line",
    type=click.Choice(["straight", "crooked", "borehole"]),
    help="What the bins follow.  [default: by shape]",
)
@click.option(
    "--width", type=float, help="Width of the bins across the line, in metres.  [default: no limit]"
)
@click.option("--stretch-mute", default=0.5, show_default=True, help="Largest NMO stretch that is kept.")
@click.option("--max-static", type=float, help="Find and apply residual statics of up to this many seconds.")
@cleaning_options()
@survey_input
@heavy
def command(
    files: SurveyFiles,
    job: Job,
    cleaning: Cleaning,
    velocity: Any,
    stretch_mute: float,
    max_static: float | None,
    **bins: Any,
) -> None:
    """Sort to midpoints, correct moveout and stack.

    Writes the section to --out (.zarr, .nc or .sgy), and a picture beside it. Picked velocities go to
    NAME.velocity.nc, which daskseis migrate takes, and residual statics to NAME.statics.nc.

    \b
    daskseis stack line.sgy --bin-size 10 --velocity 1500:3500:25 --out stack.zarr
    daskseis stack virtual.sgy --bin-size 9 --velocity 6000 --out hole.sgy
    """
    import matplotlib.pyplot as plt

    from daskseis import conditioning, imaging, io
    from daskseis.plot import canvas
    from daskseis.plot import imaging as draw

    scanned = isinstance(velocity, list)
    picture = job.beside(".png")
    names = ["velocity"] * scanned + ["statics"] * (max_static is not None)
    paths = {name: job.beside(f".{name}.nc") for name in names}
    given = read_velocity(velocity)
    gathers = imaging.cmp_gathers(cleaning.apply(files.open()), **bins)

    def settled(result: Any, doing: str) -> Any:
        # Each pass reads the files again. In one graph, the whole line would wait in memory for the next.
        if job.dry_run:
            return result
        click.echo(f"{doing} ...", err=True)
        return result.compute()

    def scan(traces: Any) -> Any:
        return imaging.semblance(traces, velocity=given, stretch_mute=stretch_mute)

    def field(traces: Any) -> Any:
        return settled(imaging.pick_velocity(scan(traces)), "Picking velocities") if scanned else given

    found: dict[str, Any] = {}
    if max_static is not None:
        raw = gathers
        for _ in range(2):  # Statics blur the first velocities, and NMO stretch magnifies the first statics.
            flat = imaging.nmo(gathers, field(gathers), stretch_mute=stretch_mute)
            more = settled(imaging.residual_statics(flat, max_static=max_static), "Finding statics")
            found["statics"] = found["statics"] + more if "statics" in found else more
            gathers = conditioning.shift(raw, found["statics"]["static"])
    found["velocity"] = field(gathers)
    section = job.write(imaging.stack(imaging.nmo(gathers, found["velocity"], stretch_mute=stretch_mute)))
    for name, path in paths.items():
        io.save(found[name], path, overwrite=True)

    rows: list[Any] = [["section", "section", "section"], ["fold", "fold", "fold"]]
    rows += [["velocity", "velocity", "panel"]] * scanned + [["statics"] * 3] * (max_static is not None)
    heights = [{"section": 4.5, "fold": 1.1, "velocity": 3.5, "statics": 2}[row[0]] for row in rows]
    figure, axes = plt.subplot_mosaic(
        rows, figsize=(11, sum(heights) + 1), height_ratios=heights, layout="constrained"
    )
    draw.section(section, axes["section"], colorbar=False)
    draw.fold_profile(section, axes["fold"])
    if scanned:
        draw.velocity_field(found["velocity"], axes["velocity"])
        fullest = (gathers["fold"].values == gathers["fold"].values.max()).nonzero()[0]
        draw.semblance_panel(
            scan(gathers.isel(cmp=fullest[fullest.size // 2])), found["velocity"], axes["panel"]
        )
    if max_static is not None:
        draw.station_statics(found["statics"], axes["statics"])
    canvas.save(figure, picture)
    written = ", ".join(map(str, [job.out, *paths.values(), picture]))
    click.echo(f"{section.sizes['cmp']} midpoints, fold up to {gathers['fold'].values.max()}: {written}")

"""``daskseis stack``."""

from __future__ import annotations

from typing import Any

import click

from daskseis.cli.cleaning import Cleaning, cleaning_options
from daskseis.cli.imaging_options import Velocity, read_velocity
from daskseis.cli.inputs import SurveyFiles, survey_input
from daskseis.cli.jobs import Job, job_options
from daskseis.cli.values import Numbers
from daskseis.errors import warn

# Statics blur the first velocities, and NMO stretch magnifies the first statics.
_ROUNDS = 2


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
@click.option("--static-window", type=Numbers("T1,T2"), help="Seconds to find them on.  [default: all]")
@cleaning_options()
@survey_input
@job_options
def command(
    files: SurveyFiles,
    job: Job,
    cleaning: Cleaning,
    velocity: Any,
    stretch_mute: float,
    max_static: float | None,
    static_window: tuple[float, float] | None,
    **bins: Any,
) -> None:
    """Sort to midpoints, correct moveout and stack.

    Writes the section to --out (.zarr, .nc or .sgy), and a picture beside it. Picked velocities go to
    NAME.velocity.nc. With --max-static or --datum, the sum of all statics goes to NAME.statics.nc, those of
    --statics included. daskseis migrate takes both.

    \b
    daskseis stack line.sgy --bin-size 10 --velocity 1500:3500:25 --out stack.zarr
    daskseis stack virtual.sgy --bin-size 9 --velocity 6000 --out hole.sgy
    """
    if static_window and max_static is None:
        raise click.UsageError("--static-window goes with --max-static. Give that too.")

    from daskseis import conditioning, imaging, io
    from daskseis.plot import canvas

    scanned = isinstance(velocity, list)
    picture = job.sidecar(".png")
    names = ["velocity"] * scanned + ["statics"] * (max_static is not None or cleaning.datum is not None)
    own = job.out.with_name(f"{job.out.stem}.statics.nc")
    if "statics" in names and cleaning.statics and cleaning.statics.resolve() == own.resolve():
        raise click.UsageError(f"this would write its statics over {own}, which it reads. Change --out.")
    paths = {name: job.sidecar(f".{name}.nc") for name in names}
    given, records = read_velocity(velocity), files.open()
    moved = cleaning.apply(records)
    gathers = imaging.cmp_gathers(moved, **bins)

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

    residual, raw = None, gathers
    for _ in range(_ROUNDS if max_static is not None else 0):
        flat = imaging.nmo(gathers, field(gathers), stretch_mute=stretch_mute)
        more = imaging.residual_statics(flat, max_static=max_static, time_range=static_window)  # type: ignore[arg-type]
        more = settled(more, "Finding statics")
        residual = more if residual is None else residual + more
        gathers = conditioning.shift(raw, residual["static"])
    rms = field(gathers)
    section = job.write(imaging.stack(imaging.nmo(gathers, rms, stretch_mute=stretch_mute)))
    _check_hills(gathers, rms, residual is not None)
    for name, path in paths.items():
        io.save(rms if name == "velocity" else _all_statics(records, moved, residual), path, overwrite=True)

    fullest = (gathers["fold"].values == gathers["fold"].values.max()).nonzero()[0]
    panel = scan(gathers.isel(cmp=fullest[fullest.size // 2])) if scanned else None
    canvas.save(_picture(section, rms, panel, residual), picture)
    written = ", ".join(map(str, [job.out, *paths.values(), picture]))
    click.echo(f"{section.sizes['cmp']} midpoints, fold up to {gathers['fold'].values.max()}: {written}")


def _all_statics(records: Any, moved: Any, residual: Any) -> Any:
    """What leads from the `records` as they were opened to the traces that were stacked."""
    import xarray as xr

    from daskseis.survey import SOURCE

    traces = records["live"].reset_coords(drop=True)
    total = xr.zeros_like(traces, float)
    for sign, survey in ((1, moved), (-1, records)):
        total = total + sign * survey.coords.variables.get("static", 0)
    if residual is None:
        statics = records["live"].coords.to_dataset().drop_vars(["live", "static"], errors="ignore")
    else:
        # Shots and channels that took no part have no residual static.
        statics = residual.reindex(shot=traces["shot"], receiver=traces["receiver"])
        statics = statics.assign(statics.fillna(0).data_vars).rename(static="residual_static")
        total = total + statics["residual_static"].variable
    statics = statics.assign_coords({name: records[name].variable for name in SOURCE})
    statics["static"] = total.drop_attrs().assign_attrs(long_name="static", units="s")
    if not all(moved[name].variable.equals(records[name].variable) for name in ("source_z", "receiver_z")):
        statics.attrs["datum"] = 0 - float(moved["source_z"].values[0])
    return statics


def _check_hills(gathers: Any, velocity: Any, residual: bool) -> None:
    """Warn if the stations' heights differ enough, within the gathers, to blur the stack."""
    import numpy as np

    from daskseis.survey import sampling

    heights = (gathers["source_z"] + gathers["receiver_z"]).where(gathers["live"])
    scatter = float(np.sqrt(((heights - heights.mean("trace")) ** 2).mean()))
    delay = scatter / float(np.min(list(velocity.values()) if isinstance(velocity, dict) else velocity))
    if delay > 2 * sampling(gathers)[1] and _on_surface(gathers):
        harm = "Residual statics take up some of that, and migrate would count it twice. " * residual
        warn(
            f"the stations' heights scatter the times in a gather by {delay:.2g} s RMS. {harm}Give --datum "
            "and --replacement-velocity, or --statics that lead to a datum."
        )


def _on_surface(gathers: Any) -> bool:
    import numpy as np

    from daskseis.stations import is_borehole

    return not is_borehole(np.column_stack([gathers[f"receiver_{axis}"].values.ravel() for axis in "xyz"]))


def _picture(section: Any, velocity: Any, panel: Any, residual: Any) -> Any:
    import matplotlib.pyplot as plt

    from daskseis.plot import imaging as draw

    rows: list[Any] = [["section"] * 3, ["fold"] * 3]
    rows += [["velocity", "velocity", "panel"]] * (panel is not None) + [["statics"] * 3] * (
        residual is not None
    )
    heights = [{"section": 9, "fold": 2, "velocity": 7, "statics": 4}[row[0]] / 2 for row in rows]
    figure, axes = plt.subplot_mosaic(
        rows, figsize=(11, sum(heights) + 1), height_ratios=heights, layout="constrained"
    )
    draw.section(section, axes["section"], colorbar=False)
    draw.fold_profile(section, axes["fold"])
    if panel is not None:
        draw.velocity_field(velocity, axes["velocity"])
        draw.semblance_panel(panel, velocity, axes["panel"])
    if residual is not None:
        draw.station_statics(residual, axes["statics"])
    return figure

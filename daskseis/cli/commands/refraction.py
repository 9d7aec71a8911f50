"""``daskseis refraction``."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskseis.cli.inputs import SurveyFiles, survey_input
from daskseis.cli.jobs import Job, job_options
from daskseis.cli.values import Numbers

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_BESIDE = (
    *(".breaks.csv", ".sgt", ".csv", ".section.csv", ".statics.nc", ".tomography.nc"),
    *(".png", ".tomography.png", ".shots.pdf"),
)
_MOST_ROWS = 40
_TABLE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command("refraction")
@click.option("--picks", type=_TABLE, help="Edited or outside picks (.csv or .sgt), in place of picking.")
@click.option(
    "--velocity-range",
    type=Numbers("LEAST,GREATEST"),
    help="Bounds on a pick's distance over time, in m/s.  [default: 0,10000; for radar, up to light's]",
)
@click.option(
    "--zero-phase/--onset",
    default=None,
    help="Time the wavelet's middle, as for vibroseis, or its onset.  [default: as the near traces show]",
)
@click.option("--layers", type=int, help="Layers to look for, counting the top one.  [default: up to 4]")
@click.option(
    "--offsets",
    type=Numbers("NEAREST,FARTHEST"),
    multiple=True,
    help="A layer's offsets, in place of the automatic choice. Repeat from the top down; 0,0 skips a layer.",
)
@click.option("--top-velocity", type=float, help="For depths and statics.  [default: the direct wave's]")
@click.option("--datum", type=float, help="Elevation for the statics.  [default: only replace the cover]")
@click.option("--replacement-velocity", type=float, help="For the statics.  [default: the refractor's]")
@click.option("--uphole", type=_TABLE, help="A table with the columns shot and uphole, in seconds.")
@click.option("--cell", type=float, help="Tomography's cell, in metres.  [default: the station spacing]")
@click.option("--smoothing", type=float, help="Tomography's smoothing.  [default: fit within the errors]")
@click.option("--no-tomography", is_flag=True, help="Leave the tomography out.")
@click.option("--no-shot-pictures", is_flag=True, help="Leave NAME.shots.pdf out, as for a large survey.")
@click.option(
    "--sgt-times",
    type=click.Choice(["picked", "predicted"]),
    default="picked",
    show_default=True,
    help="Which first breaks are exported: the picks that passed, or the times of the sound branches.",
)
@survey_input
@job_options
def command(files: SurveyFiles, job: Job, **given: Any) -> None:
    """Pick first breaks, and find layers, statics and a velocity section.

    FILES are raw records, or one file of picks (.csv or .sgt). The branches of each shot go to --out (.zarr
    or .nc); for boreholes, which have none, the picks do. Beside it go:

    \b
    NAME.breaks.csv, NAME.sgt   the picks that passed; the latter for pyGIMLi
    NAME.csv                    branches, and flat-layer thicknesses
    NAME.section.csv            depths along the line, if layers fit
    NAME.statics.nc             for --statics of stack, migrate and sweep
    NAME.tomography.nc, .png    the smooth velocity section
    NAME.png, NAME.shots.pdf    a summary, and every shot with its picks

    \b
    daskseis refraction line/*.dat --layers 2 --out line.zarr
    """
    from daskseis import refraction
    from daskseis.errors import DaskseisError
    from daskseis.plot import refraction_report
    from daskseis.refraction import breaks as steps
    from daskseis.refraction.layers.branches import branches_from, layer_choice, standard_branches
    from daskseis.refraction.pick_files import read_upholes
    from daskseis.refraction.picking import picker

    if job.out.suffix.lower() not in (".zarr", ".nc"):
        raise DaskseisError(f"--out must end in .zarr or .nc, not {job.out.name}. The tables go beside it.")
    offsets = [None if pair == (0, 0) else pair for pair in given["offsets"]] or None
    layers, ranges = layer_choice(given["layers"], offsets)
    given["uphole"] = given["uphole"] and read_upholes(given["uphole"])
    survey, outside = _open(files, given)
    paths = {end: job.sidecar(end) for end in _BESIDE}
    if outside and any(path.exists() and path.samefile(outside) for path in paths.values()):
        raise DaskseisError(f"{outside} would be written over. Choose another --out, or rename the picks.")

    picks = _picks(survey, outside, job, given)
    surface = picker.on_the_surface(picks)
    found = (
        branches_from(picks, None if outside else survey, layers, ranges, given["velocity_range"])
        if surface
        else None
    )
    stored = steps.with_predictions(picks, None) if found is None else found
    stored = job.write(stored.assign_attrs(picks.attrs).chunk())[list(stored)].compute()
    # They were claimed above. One that this run does not write must not pass for its own.
    for path in paths.values():
        path.unlink(missing_ok=True)
    branches = standard_branches(stored, "refraction") if surface else None
    breaks = steps.with_predictions(picks, branches)

    _report_picks(breaks)
    if survey is not None and not given["no_shot_pictures"]:
        refraction_report.every_shot(survey, breaks, paths[".shots.pdf"])
    if branches is not None:
        _report_branches(branches, given["top_velocity"], paths[".csv"])
    if breaks["picked"].isnull().all() and breaks["predicted"].isnull().all():
        raise DaskseisError(
            "no first arrival was found. Check the geometry and time zero, or give --offsets."
        )
    for end in (".breaks.csv", ".sgt"):
        _attempt(end[1:], refraction.write_first_breaks, breaks, paths[end], times=given["sgt_times"])

    section = statics = model = None
    if branches is not None:
        count = layers or (ranges and len(ranges))
        section = _attempt(
            "depth section", _section, breaks, count, given["top_velocity"], paths[".section.csv"]
        )
    if branches is not None and survey is not None:
        statics = _attempt("statics", _statics, survey, breaks, given, paths[".statics.nc"])
    if not given["no_tomography"]:
        model = _attempt("tomography", _tomography, breaks, given, paths)
    refraction_report.summary(survey, breaks, section, statics, model, paths[".png"])
    click.echo(f"Wrote {', '.join(str(path) for path in (job.out, *paths.values()) if path.exists())}")


def _open(files: SurveyFiles, given: dict[str, Any]) -> tuple[xr.DataArray | None, Path | None]:
    """The records, and the file of picks; either may be missing."""
    from daskseis import arguments, geometry
    from daskseis.survey import standard

    for name in ("top_velocity", "replacement_velocity", "cell", "smoothing"):
        if given[name] is not None:
            arguments.positive(f"--{name.replace('_', '-')}", given[name])
    if len(files.paths) == 1 and files.paths[0].lower().endswith((".sgt", ".csv")) and not given["picks"]:
        return None, Path(files.paths[0])
    survey = standard(files.open())
    geometry.require_positions(survey, "refraction")
    for name in ("top_velocity", "replacement_velocity"):
        if given[name] is not None:
            arguments.velocities(f"--{name.replace('_', '-')}", given[name], survey)
    return survey, given["picks"]


def _picks(survey: Any, outside: Path | None, job: Job, given: dict[str, Any]) -> xr.Dataset:
    from daskseis.refraction import read_first_breaks
    from daskseis.refraction.breaks import breaks_of
    from daskseis.refraction.picking import picker
    from daskseis.refraction.tables import break_coordinates, pick_table

    if outside:
        read = read_first_breaks(outside)
        return pick_table(read, "--picks") if survey is None else breaks_of(survey, read, "--picks")
    picker.check_history(survey, "daskseis refraction")
    picks = picker.pick(survey, given["velocity_range"], given["zero_phase"])
    if job.dry_run:
        job.write(picks)
    return picks.compute().assign_coords(break_coordinates(survey)).assign_attrs(survey.attrs)


def _attempt(what: str, function: Any, *inputs: Any, **options: Any) -> Any:
    """Run a step that not every survey allows, and otherwise say why there is none."""
    from daskseis.errors import DaskseisError

    try:
        return function(*inputs, **options)
    except DaskseisError as error:
        click.echo(f"No {what}: {error}")
        return None


def _duration(seconds: float) -> str:
    from matplotlib.ticker import EngFormatter

    return EngFormatter("s")(float(f"{seconds:.2g}"))


def _report_picks(breaks: xr.Dataset) -> None:
    from daskseis.errors import warn
    from daskseis.refraction.breaks import trigger_report

    counts = breaks["status"].to_series().value_counts().drop("dead", errors="ignore")
    line = f"Picked {counts.get('ok', 0)} of {counts.sum()} traces"
    if "ok" in counts:
        error = float(breaks["error"].where(breaks["picked"].notnull()).median())
        line += (
            f" at the wavelet's {'middle' if breaks['zero_phase'].any() else 'onset'}, +- {_duration(error)}"
        )
    left = ", ".join(f"{count} {status}" for status, count in counts.drop("ok", errors="ignore").items())
    click.echo(f"{line}. Left out: {left}." if left else f"{line}.")
    if said := trigger_report(breaks):
        warn(said)


def _report_branches(branches: xr.Dataset, top_velocity: float | None, path: Path) -> None:
    from daskseis.io.tables import write_csv
    from daskseis.refraction import layer_thickness

    flat = layer_thickness(branches, top_velocity=top_velocity).rename(status="thickness_status")
    table = branches.assign(flat).to_dataframe(["shot", "side", "layer"])
    repeated = table["velocity"].isna() & (
        table["status"] == table.groupby(["shot", "side"])["status"].shift()
    )
    table = table[~repeated & ~table["status"].isin(["no traces", "not seen"])]
    write_csv(table, path)
    _print(table)


def _print(table: pd.DataFrame) -> None:
    rows = [
        ("shot", "side", "layer", "velocity (m/s)", "intercept (ms)", "offsets (m)", "depth (m)", "status")
    ]
    for labels, row in table.head(_MOST_ROWS).iterrows():
        cells = (
            f"{row.velocity:.0f} +- {row.velocity_error:.0f}",
            f"{1000 * row.intercept:.1f} +- {1000 * row.intercept_error:.1f}",
            f"{row.min_offset:.4g} to {row.max_offset:.4g}",
            f"{row.depth:.1f}",
        )
        rows.append((*map(str, labels), *("" if "nan" in cell else cell for cell in cells), row.status))  # type: ignore[call-overload,arg-type]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for *numbers, status in rows:
        click.echo("  ".join([*map(str.rjust, numbers, widths, strict=False), status]))
    if len(table) > _MOST_ROWS:
        click.echo(f"... and {len(table) - _MOST_ROWS} more rows")


def _section(breaks: xr.Dataset, layers: int | None, top_velocity: float | None, path: Path) -> xr.Dataset:
    from daskseis.errors import DaskseisError, DaskseisWarning
    from daskseis.io.tables import write_csv
    from daskseis.refraction.layers.section import MISFITS, refractor_section

    with warnings.catch_warnings(action="ignore", category=DaskseisWarning):
        section = refractor_section(breaks, layers=layers, top_velocity=top_velocity)
    reasons = []
    for layer in section["layer"].values[1:]:
        top = section.sel(layer=layer)
        if (status := top["status"].item()) == "ok":
            click.echo(
                f"Layer {layer} along the line: {top['velocity']:.0f} +- {top['velocity_error']:.0f} m/s, "
                f"{top['depth'].min():.1f} to {top['depth'].max():.1f} m deep "
                f"(+- {top['depth_error'].median():.1f} m)"
            )
        elif status in MISFITS:
            reasons.append(f"layers do not fit. For layer {layer}, {MISFITS[status]}. Use the tomography.")
        elif status == "no top velocity":
            reasons.append("there is no sound direct wave. Give --top-velocity.")
    if section["depth"][1:].isnull().all():
        raise DaskseisError([*reasons, "no refractor was seen."][0])
    if reasons:
        click.echo(f"Below that, {reasons[0]}")
    write_csv(section.to_dataframe(["layer", "x"]).dropna(subset="depth"), path)
    return section


def _statics(survey: xr.DataArray, breaks: xr.Dataset, given: dict[str, Any], path: Path) -> xr.Dataset:
    from daskseis.io.store.save_load import save
    from daskseis.refraction import refraction_statics

    names = ("datum", "top_velocity", "replacement_velocity", "uphole")
    statics = refraction_statics(survey, breaks, **{name: given[name] for name in names})
    save(statics, path)
    static = 1000 * statics["static"].values[survey["live"].values]
    click.echo(
        f"Statics: {static.min():.1f} to {static.max():.1f} ms, for {statics['top_velocity']:.0f} m/s "
        f"({statics.attrs['top_velocity_from']}) on {statics['refractor_velocity']:.0f} m/s; "
        f"misfit {_duration(float(statics['misfit']))}"
    )
    return statics


def _tomography(breaks: xr.Dataset, given: dict[str, Any], paths: dict[str, Path]) -> xr.Dataset:
    from daskseis.io.store.save_load import save
    from daskseis.plot import canvas, first_arrivals
    from daskseis.refraction.tomography.first_arrivals import first_arrival_tomography

    model = first_arrival_tomography(breaks, cell=given["cell"], smoothing=given["smoothing"])
    save(model, paths[".tomography.nc"])
    canvas.save(first_arrivals.tomogram_summary(model), paths[".tomography.png"])
    click.echo(
        f"Tomography: {model['velocity'].min():.0f} to {model['velocity'].max():.0f} m/s; "
        f"misfit {_duration(float(model['misfit']))}"
    )
    return model

"""``daskseis refraction``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from daskseis.cli.inputs import SurveyFiles, survey_input
from daskseis.cli.jobs import Job, heavy
from daskseis.cli.values import Numbers

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_BESIDE = (".csv", ".breaks.csv", ".sgt", ".section.csv", ".png")
_MOST_ROWS = 40


@click.command("refraction")
@click.option("--layers", type=int, help="Layers to look for, counting the top one.  [default: up to 4]")
@click.option(
    "--offsets",
    type=Numbers("NEAREST,FARTHEST"),
    multiple=True,
    help="A layer's offsets, in place of the automatic choice. Repeat from the top down; 0,0 skips a layer.",
)
@click.option("--top-velocity", type=float, help="For depths.  [default: that of the direct waves]")
@click.option(
    "--zero-phase/--onset",
    default=None,
    help="Time the wavelet's peak, as for vibroseis, or its onset.  [default: as the direct wave shows]",
)
@click.option(
    "--sgt-times",
    type=click.Choice(["predicted", "picked"]),
    default="predicted",
    show_default=True,
    help="Which first breaks go to the .sgt file.",
)
@survey_input
@heavy
def command(
    files: SurveyFiles,
    job: Job,
    layers: int | None,
    offsets: tuple[tuple[float, float], ...],
    top_velocity: float | None,
    zero_phase: bool | None,
    sgt_times: str,
) -> None:
    """Find refractors and their depths, without picks.

    Writes the branches to --out (.zarr or .nc). Beside it go NAME.csv (branches and flat-layer thicknesses),
    NAME.breaks.csv and NAME.sgt (first breaks, the latter for pyGIMLi), NAME.section.csv (depths along the
    line) and NAME.png.

    \b
    daskseis refraction line/*.dat --layers 2 --out line.zarr
    """
    from daskseis import refraction
    from daskseis.errors import DaskseisError, warn
    from daskseis.io.tables import write_csv
    from daskseis.refraction.layers import optional_velocity

    if job.out.suffix.lower() not in (".zarr", ".nc"):
        raise DaskseisError(f"--out must end in .zarr or .nc, not {job.out.name}. The tables go beside it.")
    optional_velocity(top_velocity)
    table_path, breaks_path, sgt_path, section_path, picture = beside = [job.beside(end) for end in _BESIDE]
    survey = files.open()
    ranges = [None if pair == (0, 0) else pair for pair in offsets] or None
    found = refraction.refractors(survey, layers=layers, offsets=ranges, zero_phase=zero_phase)
    branches = job.write(found)[list(found)].compute()
    # They were claimed above. One that this run does not write must not pass for its own.
    for path in beside:
        path.unlink(missing_ok=True)

    flat = refraction.layer_thickness(branches, top_velocity=top_velocity).rename(status="thickness_status")
    table = branches.assign(flat).to_dataframe(["shot", "side", "layer"])
    repeated = table["velocity"].isna() & (
        table["status"] == table.groupby(["shot", "side"])["status"].shift()
    )
    table = table[~repeated & ~table["status"].isin(["no traces", "not seen"])]
    write_csv(table, table_path)
    _print(table)
    if table["velocity"].isna().all():
        raise DaskseisError(
            f"no first arrival was found; {table_path} says why. Check the geometry and time zero, or "
            "give --offsets."
        )

    breaks = refraction.first_breaks(survey, branches).compute()
    refraction.write_first_breaks(breaks, breaks_path)
    refraction.write_first_breaks(breaks, sgt_path, times=sgt_times)
    written = [job.out, table_path, breaks_path, sgt_path, picture]
    section = None
    if branches["x"].isnull().all():
        warn("the spread covers an area, so there is no depth section.")
    else:
        count = layers or len(offsets) or None
        section = refraction.refractor_section(breaks, layers=count, top_velocity=top_velocity)
        if section["depth"][1:].isnull().all():
            seen = section["velocity"][1:].notnull().any() and section["velocity"][0].isnull()
            reason = "there is no direct wave; give --top-velocity" if seen else "no refractor was seen"
            warn(f"there is no depth section, as {reason}.")
            section = None
    if section is not None:
        write_csv(section.to_dataframe(["layer", "x"]).dropna(subset="depth"), section_path)
        written.insert(-1, section_path)
        _summarise(section)
    _draw(survey, branches, breaks, section, picture)
    click.echo(f"Wrote {', '.join(map(str, written))}")


def _print(table: pd.DataFrame) -> None:
    click.echo("shot side layer   velocity (m/s)  intercept (ms)     offsets (m)  depth (m)  status")
    for (shot, side, layer), row in table.head(_MOST_ROWS).iterrows():
        velocity = f"{row.velocity:.0f} +- {row.velocity_error:.0f}"
        intercept = f"{1e3 * row.intercept:.1f} +- {1e3 * row.intercept_error:.1f}"
        cells = (velocity, intercept, f"{row.min_offset:.4g} to {row.max_offset:.4g}", f"{row.depth:.1f}")
        shown = "{:>17}{:>16}{:>16}{:>11}".format(*("" if "nan" in cell else cell for cell in cells))
        click.echo(f"{shot:>4} {side:>4} {layer:>5}{shown}  {row.status}")
    if len(table) > _MOST_ROWS:
        click.echo(f"... and {len(table) - _MOST_ROWS} more rows")


def _summarise(section: xr.Dataset) -> None:
    for layer in section["layer"].values[1:]:
        top = section.sel(layer=layer)
        if top["depth"].notnull().any():
            click.echo(
                f"Layer {layer} along the line: {top['velocity']:.0f} +- {top['velocity_error']:.0f} m/s, "
                f"{top['depth'].min():.1f} to {top['depth'].max():.1f} m deep "
                f"(+- {top['depth_error'].median():.1f} m)"
            )


def _draw(
    survey: xr.DataArray, branches: xr.Dataset, breaks: xr.Dataset, section: xr.Dataset | None, path: Path
) -> None:
    import matplotlib.pyplot as plt

    from daskseis.plot import canvas, refraction
    from daskseis.survey import standard

    rows = [["record", "curves"]] + [["section", "section"]] * (section is not None)
    figure, axes = plt.subplot_mosaic(rows, figsize=(13, 2 + 3.5 * len(rows)), layout="constrained")  # type: ignore[arg-type]
    richest = int((branches["status"] == "ok").sum(["side", "layer"]).values.argmax())
    refraction.refractors(standard(survey)[[richest]], branches.isel(shot=[richest]), ax=axes["record"])
    refraction.first_breaks(breaks, ax=axes["curves"])
    if section is not None:
        refraction.refractor_section(section, ax=axes["section"])
    canvas.save(figure, path)

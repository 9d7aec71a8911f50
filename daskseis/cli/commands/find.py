"""``daskseis find``."""

from __future__ import annotations

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import click

from daskseis.cli.cleaning import Cleaning, cleaning_options
from daskseis.cli.inputs import SurveyFiles, survey_input
from daskseis.cli.jobs import Job, job_options
from daskseis.cli.values import Range
from daskseis.errors import DaskseisWarning, warn

if TYPE_CHECKING:
    from pathlib import Path

    import xarray as xr

    from daskseis.workflows.find import Findings

_CHOSEN = "  [default: chosen]"
_SIDECARS = (".csv", ".html", ".toml", ".reflectors.csv", ".candidates.csv", ".limit.nc")


@click.command("find")
@click.option("--velocity", type=Range(), help="Velocities in m/s. Ranges include their end." + _CHOSEN)
@click.option("--x", type=Range(), help="Metres along the line." + _CHOSEN)
@click.option("--y", type=Range(), help="For a 3-D grid; x and y are then survey coordinates.")
@click.option("--z", type=Range(), help="Metres down from elevation zero." + _CHOSEN)
@click.option(
    "--time-zero", type=float, metavar="SECONDS", help="When the wavelet's peak leaves the source." + _CHOSEN
)
@click.option(
    "--frequency", type=float, metavar="HERTZ", help="The dominant frequency: 400 MHz is 4e8." + _CHOSEN
)
@click.option("--whiten/--no-whiten", default=True, help="Attenuate ground roll and guided waves in f-k.")
@click.option("--focus/--no-focus", default=True, help="Correct the statics by the focus of the targets.")
@click.option(
    "--threshold", type=float, default=3.0, show_default=True, help="A target's least significance."
)
@click.option(
    "--aperture",
    "--receiver-aperture",
    type=float,
    help="Use receivers within this many metres of each point.",
)
@click.option("--measure", type=click.Choice(["power", "semblance"]), default="power", show_default=True)
@click.option(
    "--shots",
    type=click.Choice(["coherent", "incoherent"]),
    default="coherent",
    show_default=True,
    help="Add the shots' beams before or after squaring.",
)
@click.option(
    "--max-error",
    type=float,
    default=0.02,
    show_default=True,
    help="The share of the peak by which a faster sum may be off; 0 sums every trace.",
)
@click.option("--best", "--refine", "unused", is_flag=True, hidden=True)
@cleaning_options(
    without=("datum", "replacement_velocity"),
    help={
        "despike": "Cut out lone samples that are far too large.  [default: despike]",
        "kill_bad": "Kill traces that are unlike their neighbours.  [default: kill]",
        "band": "Corners of the band-pass in hertz, or off." + _CHOSEN,
        "mute": "After the statics, zero all before DELAY + distance / V; or off." + _CHOSEN,
        "agc": "The window of the automatic gain control, or off." + _CHOSEN,
        "statics": "Stored statics to apply, or off.  [default: measured]",
    },
)
@job_options
@survey_input
def command(files: SurveyFiles, job: Job, cleaning: Cleaning, **options: Any) -> None:
    """Find compact bodies in raw records, with no other option needed.

    It edits and filters the records, applies statics, sweeps, tells bodies from reflectors, and prints every
    choice that it makes, and how weak a body it would have listed. The scan goes to --out NAME.zarr, the
    targets to NAME.csv, the peaks that were not listed to NAME.candidates.csv, the detection limit to
    NAME.limit.nc, a report to NAME.html, and a flow file that repeats the run to NAME.toml.

    \b
    daskseis find line/*.sgy --out line.zarr
    """
    run(files, job, cleaning, **options)


def run(
    files: SurveyFiles,
    job: Job,
    cleaning: Cleaning,
    *,
    unused: bool = False,
    aperture: float | None = None,
    measure: str = "power",
    shots: str = "coherent",
    max_error: float = 0.02,
    **options: Any,
) -> Findings:
    """From files to a stored scan, tables and a report."""
    import daskseis as ds
    from daskseis.cli import find_flow, find_summary, report
    from daskseis.io.outputs import replacing
    from daskseis.io.tables import write_csv
    from daskseis.workflows.find.choices import FindOptions
    from daskseis.workflows.find.scatterers import find

    if unused:
        warn("find always refines its targets, from the whole scan, so --refine and --best change nothing.")
    if job.out.suffix.lower() not in (".zarr", ".nc"):
        raise click.UsageError(f"--out must end in .zarr or .nc, not {job.out.name!r}.")
    paths = {suffix: job.sidecar(suffix) for suffix in _SIDECARS}
    steps = {
        name: False if name in cleaning.off else getattr(cleaning, name)
        for name in ("band", "mute", "agc", "statics")
    }
    if cleaning.statics is not None:
        steps["statics"] = ds.load(cleaning.statics).compute()
    beam = {"aperture": aperture, "measure": measure, "shots": shots, "max_error": max_error or None}
    asked = FindOptions(
        **options,
        **steps,
        despike=cleaning.despike is not False,
        edit=cleaning.kill_bad is not False,
        beam=beam,
    )
    before = dataclasses.replace(cleaning, despike=None, kill_bad=None, band=None, mute=None, agc=None)

    said, show = [], warnings.showwarning
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*time zero is not in the file")

        def note(message: Any, category: Any, *others: Any, **more: Any) -> None:
            if str(message) not in said:
                said.extend([str(message)] * issubclass(category, DaskseisWarning))
                show(message, category, *others, **more)

        warnings.showwarning = note
        raw = files.open()
        if crs := raw.attrs.get("crs"):
            paths[".geojson"] = job.sidecar(".geojson")
        elif (earlier := paths[".csv"].with_suffix(".geojson")).exists():
            warn(
                f"{earlier} is left from an earlier run, and may hold other targets. Give --crs to renew it."
            )
        click.echo(f"{raw.sizes['shot']} x {raw.sizes['receiver']} traces")
        found = find(before.filter(raw), asked, click.echo, job.write_first)

    flow = find_flow.text(paths[".toml"], files, before, cleaning.statics, asked, found.choices)
    tables = {".csv": found.targets, ".reflectors.csv": found.reflectors, ".candidates.csv": found.candidates}
    for suffix, table in tables.items():
        write_csv(table, paths[suffix], overwrite=True)
    ds.save(found.detection_limit, paths[".limit.nc"], overwrite=True)
    if crs:
        _write_map(found, raw, paths[".geojson"])
    for suffix, text in ((".toml", flow), (".html", report.page(job.out.stem, raw, found, flow, said))):
        with replacing(paths[suffix], overwrite=True) as partial:
            partial.write_text(text, encoding="utf-8", errors="backslashreplace")
    find_summary.echo(found, asked.threshold)
    click.echo(f"Wrote {job.out}, {', '.join(map(str, paths.values()))}")
    return found


def _write_map(found: Findings, raw: xr.DataArray, path: Path) -> None:
    """Write the targets as GeoJSON, each with what is ambiguous in its position."""
    from daskseis import geometry
    from daskseis.io import write_geojson

    mapped = found.targets.assign(ambiguity=[" ".join(each) for each in found.ambiguities])
    if not {"y", "northing"} & set(mapped):  # The line runs due east.
        mapped["northing"] = geometry.fit_line(raw).origin[1] + mapped["cross_line"]
    write_geojson(mapped, path, raw.attrs["crs"], overwrite=True)

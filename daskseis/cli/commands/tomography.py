"""``daskseis tomography``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from daskseis.cli.cleaning import Cleaning, cleaning_options
from daskseis.cli.inputs import SurveyFiles, survey_input
from daskseis.cli.jobs import Job, job_options
from daskseis.cli.values import Range
from daskseis.errors import DaskseisError

if TYPE_CHECKING:
    import xarray as xr

_POSITIVE = click.FloatRange(min=0, min_open=True)
_POSITIVE.name = "number"


@click.command("tomography")
@click.option("--v0", type=_POSITIVE, required=True, help="Velocity near the surface, m/s; also the start.")
@click.option("--x", type=Range(), help="Metres along the line.  [default: the whole line]")
@click.option("--z", type=Range(), help="Depths in metres.  [default: to below the deepest pick]")
@click.option("--bin-size", type=_POSITIVE, help="Midpoint bins, m.  [default: half the receiver interval]")
@click.option("--midpoint-aperture", type=_POSITIVE, help="For the CRS stack, m.  [default: a Fresnel zone]")
@click.option("--offset-aperture", type=_POSITIVE, help="For the CRS stack, m.  [default: 1.2 v0 time]")
@click.option("--min-velocity", type=_POSITIVE, help="Lowest stacking velocity, m/s.  [default: 0.7 v0]")
@click.option("--max-velocity", type=_POSITIVE, help="Of a pick, dip aside, m/s.  [default: 7000]")
@click.option("--min-coherence", type=click.FloatRange(0, 1), help="For a pick.  [default: from the noise]")
@click.option("--cell-size", type=_POSITIVE, help="Of the finest splines, m.  [default: 1/14 of the depth]")
@click.option(
    "--smoothing", type=_POSITIVE, default=1.0, show_default=True, help="More for a smoother model."
)
@click.option(
    "--iterations", type=click.IntRange(min=1), default=15, show_default=True, help="Most on each grid."
)
@click.option("--offset", type=Range(), help="Offset classes of the image gathers, m.  [default: 8 classes]")
@cleaning_options()
@survey_input
@job_options
def command(
    files: SurveyFiles,
    job: Job,
    v0: float,
    bin_size: float | None,
    cleaning: Cleaning,
    **options: Any,
) -> None:
    """Build a depth velocity model and a depth image, with no hand picking.

    It makes a CRS stack, picks its events, inverts them by stereotomography, and migrates the records. --out
    (NAME.zarr or NAME.nc) gets the velocity, ray coverage, misfit, image and image gathers. Beside it go
    NAME.png, the picks in NAME.csv, and the CRS stack and attributes in NAME.crs.zarr. The stations must be
    on a flat datum: on hills, give --statics or --datum. A dry run estimates the CRS stack only.

    \b
    daskseis tomography line.sgy --v0 2000 --out model.zarr
    """
    if job.out.suffix.lower() not in (".zarr", ".nc"):
        raise DaskseisError(f"{job.out} must end in .zarr or .nc, to hold both the model and the image.")

    import numpy as np

    import daskseis as ds
    from daskseis import cluster
    from daskseis.io.tables import write_csv
    from daskseis.plot import canvas, tomography
    from daskseis.tomography.defaults import SurfaceLine
    from daskseis.tomography.inversion import TRUSTED

    def given(*names: str) -> dict[str, Any]:
        return {name: options[name] for name in names}

    picture, table = job.sidecar(".png"), job.sidecar(".csv")
    survey = cleaning.apply(files.open(), mute_first=True)
    line = SurfaceLine.of(survey)
    gathers = ds.cmp_gathers(survey, bin_size=bin_size or line.bin_size, line="straight")
    crs = ds.crs_stack(gathers, v0=v0, **given("midpoint_aperture", "offset_aperture", "min_velocity"))
    if job.dry_run:
        job.write(crs)
    crs = cluster.store(crs, job.out.with_name(f"{job.out.stem}.crs.zarr"), overwrite=job.overwrite).compute()
    picks = ds.pick_events(crs, **given("min_coherence", "max_velocity"))

    # Migration needs a velocity under every station, whatever part of the line is imaged.
    whole = line.grid(crs, picks)
    wanted: dict[str, Any] = {
        name: whole[name] if options[name] is None else np.array(options[name]) for name in whole
    }
    both: dict[str, Any] = {name: np.union1d(whole[name], wanted[name]) for name in whole}
    model = ds.stereotomography(picks, **both, v0=v0, **given("cell_size", "smoothing", "iterations"))
    offset = line.offset_classes() if options["offset"] is None else options["offset"]
    images = ds.migrate_depth(survey, model["velocity"], **wanted, offset=offset)
    result = job.write(
        _together(
            model.sel(wanted), images, f"{crs.history}\npick_events(min_coherence={options['min_coherence']})"
        )
    )

    write_csv(picks.join(result[["residual", "weight"]].to_dataframe().add_prefix("final_")), table, True)
    flatness = ds.gather_flatness(result["gathers"], surface=line.z[0])
    canvas.save(tomography.summary(crs, picks, result, line.z[0]), picture)
    covered = result["velocity"].where(result["coverage"] > 0)
    verdict = "converged" if model.attrs["converged"] else "NOT CONVERGED"
    click.echo(
        f"{len(picks)} picks, {int((result['weight'] <= TRUSTED).sum())} of them outliers. Misfit "
        f"{float(model['misfit'][0]):.2g} to {float(model['misfit'][-1]):.2g} in "
        f"{model.sizes['iteration'] - 1} iterations: {verdict}.\n"
        f"Velocity {float(covered.min()):.4g} to {float(covered.max()):.4g} m/s where rays pass, which is "
        f"{float(covered.notnull().mean()):.0%} of the model.\n"
        f"Flatness of the image gathers {float(flatness.mean()):.2f} (1 at best; noise lowers it too).\n"
        f"Wrote {job.out}, {picture} and {table}."
    )


def _together(model: xr.Dataset, images: xr.DataArray, earlier: str) -> xr.Dataset:
    history = [earlier, model.attrs["history"], images.history.splitlines()[-1]]
    images = images.reset_coords(drop=True)
    image = images.mean("offset", keep_attrs=True)
    return model.assign(gathers=images, image=image).assign_attrs(history="\n".join(history))

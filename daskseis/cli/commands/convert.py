"""``daskseis convert``."""

from __future__ import annotations

from pathlib import Path

import click

from daskseis.cli.cleaning import Cleaning, cleaning_options
from daskseis.cli.inputs import SurveyFiles, survey_input
from daskseis.errors import DaskseisError


@click.command()
@cleaning_options()
@survey_input
@click.option(
    "--out", required=True, help="NAME.zarr (or a URL), NAME.nc, NAME.sgy, or NAME.csv for the geometry."
)
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
def command(files: SurveyFiles, cleaning: Cleaning, out: str, overwrite: bool) -> None:
    """Write field files, or a saved result, as Zarr, NetCDF or SEG-Y.

    Geometry, the other reading options and any cleaning are applied on the way. A .csv gets one row for each
    trace, which can be corrected and given back with --geometry.
    """
    from daskseis import io
    from daskseis.io import discovery, tables
    from daskseis.io.store import save_load

    suffix = Path(out).suffix.lower()
    if suffix not in (".zarr", *save_load.NETCDF, ".sgy", ".segy", ".csv"):
        raise DaskseisError(f"--out {out}: the name must end in .zarr, .nc, .sgy or .csv.")
    as_saved = (
        len(files.paths) == 1
        and discovery.is_saved(files.paths[0])
        and not files.options
        and suffix != ".csv"
    )
    result = io.load(files.paths[0]) if as_saved else files.open() if suffix == ".csv" else files.open_any()
    result = cleaning.apply(result)
    if suffix == ".csv":
        tables.write_csv(tables.trace_table(result), out, overwrite)
    else:
        (io.write_segy if suffix in (".sgy", ".segy") else io.save)(result, out, overwrite=overwrite)
    click.echo(f"Wrote {out}: {', '.join(f'{dim} {size}' for dim, size in result.sizes.items())}")

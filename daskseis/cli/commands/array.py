"""``daskseis array``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskseis.cli.values import Numbers
from daskseis.errors import DaskseisError

if TYPE_CHECKING:
    import pandas as pd


def _read(path: str, columns: str | None) -> pd.DataFrame:
    """The receivers in a station table."""
    import pandas as pd

    from daskseis.io.geometry import delimited, station_tables

    found = station_tables.from_lines(path, delimited.read_lines(path), columns, True).columns
    prefix = "receiver_" if "receiver_x" in found else ""
    if f"{prefix}x" not in found:
        raise DaskseisError(f"{path} has no column x, only {', '.join(found)}. Name them with --columns.")
    table = pd.DataFrame({"x": found[f"{prefix}x"], "y": found.get(f"{prefix}y", 0.0)})
    table = table[found["is_receiver"] == 1] if "is_receiver" in found else table
    if table.isna().any(axis=None):
        raise DaskseisError(f"{path} has a receiver with no x or y. Fill it in, or remove the row.")
    return table.drop_duplicates()


def _layouts(names: tuple[str, ...], columns: str | None, shape: dict[str, Any]) -> dict[str, pd.DataFrame]:
    from daskseis import arrays

    layouts = {}
    for name in names:
        if name in arrays.LAYOUTS:
            # Of several layouts, each takes the options that apply to it.
            counted = name in ("triangle", "random") or (name in ("line", "circle") and shape["count"])
            unused: dict[str, Any] = {} if len(names) == 1 else {"spacing" if counted else "count": None}
            layouts[name] = arrays.layout(name, **shape | unused)
        elif Path(name).is_file():
            layouts[name] = _read(name, columns)
        else:
            raise DaskseisError(f"{name} is neither a file nor one of {', '.join(arrays.LAYOUTS)}.")
    return layouts


@click.command("array")
@click.argument("layouts", nargs=-1)
@click.option(
    "--size", type=float, default=320, show_default=True, help="Side of the square that holds a named layout."
)
@click.option("--spacing", type=float, help="Grid step of a named layout.  [default: size / 32]")
@click.option("--count", type=int, help="Receivers in a line, circle, triangle or random layout.")
@click.option("--columns", help="Names for a table's columns, such as x,y; '-' skips one.")
@click.option("--search", type=int, metavar="N", help="Also search for the best layout of N receivers.")
@click.option(
    "--area", type=Numbers("WIDTH,HEIGHT"), help="Where to search.  [default: the square of --size]"
)
@click.option("--beam-width", type=float, help="Widest beam for the search, in cycles per metre.")
@click.option(
    "--max-wavenumber",
    type=float,
    help="Sidelobes count out to here, in cycles per metre.  [default: Nyquist of the closest spacing]",
)
@click.option("--wavelength", type=float, help="Adds the beam's angle and the near-field limit.")
@click.option("--depth", type=float, help="With --wavelength, adds the Fresnel radius.")
@click.option("--position-error", default=0.0, help="Deviation of positions in the picture, in metres.")
@click.option("--gain-error", default=0.0, help="Deviation of gains in the picture, such as 0.2.")
@click.option("--seed", default=0, show_default=True, help="Fixes random layouts, errors and the search.")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="NAME.csv",
    help="Write the table, NAME.png, and NAME_layout.csv with the coordinates of the last layout.",
)
@click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
def command(layouts: tuple[str, ...], out: Path | None, overwrite: bool, **options: Any) -> None:
    """Compare receiver layouts, or search for the best one.

    LAYOUTS are tables with columns x and y, or any of line, square, triangle, random, cross, star, circle,
    circle_star and nested_squares. With none, and no search, all of those are compared.

    \b
    daskseis array cross star stations.csv --wavelength 90 --depth 500
    daskseis array star --search 65 --max-wavenumber 0.05 --out design.csv
    """
    if options["search"] is None and (options["area"] or options["beam_width"]):
        raise click.UsageError("--area and --beam-width go with --search.")
    if options["search"] is not None and not layouts and options["max_wavenumber"] is None:
        raise click.UsageError("--search needs --max-wavenumber, or a layout to take it from.")
    if out is not None and out.suffix.lower() not in (".csv", ".png"):
        raise click.UsageError(f"--out must end in .csv or .png, not {out.name!r}.")

    from daskseis import arrays
    from daskseis.arrays.responses import common_nyquist
    from daskseis.io import outputs, tables
    from daskseis.plot import canvas
    from daskseis.plot.arrays import array_comparison

    def chosen(*names: str) -> dict[str, Any]:
        return {name: options[name] for name in names}

    paths = [out.with_name(out.stem + end) for end in (".csv", "_layout.csv", ".png")] if out else []
    for path in paths:
        if any(path.exists() and Path(name).exists() and path.samefile(name) for name in layouts):
            raise DaskseisError(f"{path} is one of the inputs, so it is kept. Choose another --out.")
        outputs.check_output(path, overwrite)
    names = layouts if layouts or options["search"] is not None else arrays.LAYOUTS
    named = _layouts(names, options["columns"], chosen("size", "spacing", "count", "seed"))
    limit = common_nyquist(named.values(), options["max_wavenumber"])
    if options["search"] is not None:
        area = options["area"] or options["size"]
        named["searched"] = arrays.search(
            options["search"], area, max_wavenumber=limit, **chosen("beam_width", "seed")
        )
    table = arrays.compare(named, max_wavenumber=limit, **chosen("wavelength", "depth"))
    shown = table.drop(columns="max_wavenumber").rename_axis(None)
    click.echo(shown.to_string(float_format="{:.4g}".format, na_rep="-"))
    click.echo(f"Beams and aliasing limits are in cycles per metre; sidelobes are power, out to {limit:.4g}.")
    if paths:
        figure = array_comparison(
            named, max_wavenumber=limit, **chosen("position_error", "gain_error", "seed")
        )
        tables.write_csv(table, paths[0], overwrite)
        tables.write_csv([*named.values()][-1], paths[1], overwrite)
        canvas.save(figure, paths[2])
        click.echo(f"Wrote {', '.join(map(str, paths))}")
    elif options["search"] is not None:
        click.echo("Give --out NAME.csv to keep the coordinates that were found.")

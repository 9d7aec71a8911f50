"""``daskseis demo``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskseis.cli.cleaning import Cleaning
from daskseis.cli.commands import find
from daskseis.cli.inputs import SurveyFiles
from daskseis.cli.jobs import ClusterOptions, Job

if TYPE_CHECKING:
    import xarray as xr

_BODIES = {"x": [380, 820], "z": [300, 520]}
_ROCK, _COVER, _ROLL = 4500, 1500, 700
_FREQUENCY, _DT = 50, 0.002
_STRENGTHS: dict[str, Any] = {
    "bodies": [1, 0.8],
    "reflector": 1.5,
    "first arrival": 30,
    "ground roll": 10,
    "noise": 1,
}


def survey() -> xr.DataArray:
    """Two bodies and a dipping reflector under 8 to 28 m of cover, with ground roll, noise and bad traces."""
    import numpy as np

    import daskseis as ds

    model, loud = ds.modelling, _STRENGTHS
    line = model.acquisition(
        source_x=range(50, 1200, 220), receiver_x=range(0, 1200, 8), dt=_DT, duration=0.5
    )
    wave = {"velocity": _ROCK, "wavelet": _FREQUENCY}
    ends = (line["source_x"], line["receiver_x"])

    def through_cover(sines: list[Any]) -> Any:
        """The delay of rays that leave the rock at these angles."""
        return sum(
            (18 + 7 * np.sin(x / 130) + 3 * np.cos(x / 37))
            * (np.sqrt(_COVER**-2 - (sine / _ROCK) ** 2) - np.sqrt(1 - sine**2) / _ROCK)
            for x, sine in zip(ends, sines, strict=True)
        )

    records: Any = (
        sum(
            ds.shift(  # type: ignore[misc]
                model.diffractions(line, x=x, z=z, amplitude=strength, **wave),
                through_cover([(end - x) / np.hypot(end - x, z) for end in ends]),
            )
            for x, z, strength in zip(*_BODIES.values(), loud["bodies"], strict=True)  # type: ignore[call-overload]
        )
        + ds.shift(
            model.reflection(line, z=800, dip=-8, amplitude=loud["reflector"], **wave), through_cover([0, 0])
        )
        + ds.shift(model.direct_wave(line, amplitude=loud["first arrival"], **wave), through_cover([1, 1]))
        + model.direct_wave(line, velocity=_COVER, wavelet=_FREQUENCY, amplitude=loud["first arrival"] / 3)
        + model.ground_roll(line, velocity=_ROLL, wavelet=_FREQUENCY / 3, amplitude=loud["ground roll"])
    )
    noisy = model.add_noise(records, rms=loud["noise"], seed=1)
    return ds.reverse(model.add_gaps(noisy, fraction=1 / 30, seed=1), receiver=40)


@click.command("demo")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="A folder for the files.  [default: daskseis-demo, or the next free name]",
)
@click.option("--overwrite", is_flag=True, help="Replace the files of an earlier demo.")
def command(out: Path | None, overwrite: bool) -> None:
    """Model a small survey over covered ground, write it as SEG-Y, and find the bodies in it."""
    import daskseis as ds
    from daskseis.plot import canvas

    if out is None:
        out, number = Path("daskseis-demo"), 1
        while out.exists() and not overwrite:
            number += 1
            out = Path(f"daskseis-demo-{number}")
    path, job = out / "survey.sgy", Job(out / "sweep.zarr", overwrite)
    places = " and ".join(f"x {x}, z {z}" for x, z in zip(*_BODIES.values(), strict=True))
    click.echo(f"Modelling bodies at {places} in rock of {_ROCK} m/s, under uneven cover of {_COVER} m/s.")
    ds.write_segy(survey(), path, overwrite=overwrite)
    click.echo(f"\n$ daskseis find {path} --out {job.out}")
    with job.running(ClusterOptions()):
        picture = job.sidecar(".png")
        canvas.save(ds.plot.findings(find.run(SurveyFiles((str(path),)), job, Cleaning())), picture)
    click.echo(f"Open {job.out.with_suffix('.html')} in a browser.")

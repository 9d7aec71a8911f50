"""``daskseis demo``."""

from __future__ import annotations

from pathlib import Path

import click

from daskseis.cli.commands import sweep
from daskseis.cli.inputs import SurveyFiles
from daskseis.cli.jobs import Job

_BODIES = {"x": [380, 820], "z": [300, 520]}
_VELOCITY = 4500


@click.command("demo")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="A folder for the files.  [default: daskseis-demo, or the next free name]",
)
@click.option("--overwrite", is_flag=True, help="Replace the files of an earlier demo.")
def command(out: Path | None, overwrite: bool) -> None:
    """Model a small noisy survey, write it as SEG-Y, and sweep it."""
    import daskseis as ds

    if out is None:
        out, number = Path("daskseis-demo"), 1
        while out.exists() and not overwrite:
            number += 1
            out = Path(f"daskseis-demo-{number}")
    path, job = out / "survey.sgy", Job(out / "sweep.zarr", overwrite)
    places = " and ".join(f"x {x}, z {z}" for x, z in zip(*_BODIES.values(), strict=True))
    click.echo(
        f"Modelling bodies at {places} in rock of {_VELOCITY} m/s, with noise that hides their echoes."
    )

    model = ds.modelling
    empty = model.acquisition(source_x=[200, 600, 1000], receiver_x=range(0, 1200, 8), dt=0.001, duration=0.6)
    echoes = model.diffractions(
        empty, x=_BODIES["x"], z=_BODIES["z"], velocity=_VELOCITY, wavelet=50, amplitude=[1, 0.8]
    )
    direct = model.direct_wave(empty, velocity=_VELOCITY, wavelet=50, amplitude=10)
    ds.write_segy(model.add_noise(echoes + direct, rms=1.5, seed=1), path, overwrite=overwrite)

    options = "--velocity 4000:5000:50 --mute 4500,0.03 --band 8,15,100,140"
    click.echo(f"\n$ daskseis sweep {path} {options} --out {job.out}")
    sweep.run(
        SurveyFiles((str(path),)),
        job,
        velocity=range(4000, 5001, 50),
        mute=(4500, 0.03),
        band=(8, 15, 100, 140),
    )

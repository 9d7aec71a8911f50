"""``daskseis model``."""

from __future__ import annotations

from pathlib import Path

import click

from daskseis.cli.jobs import Job, job_options

EXAMPLE = """\
# A 50 m ore body at 250 m, under a line of 300 receivers. Units are metres, seconds, hertz and degrees.
# "A:B:STEP" is a range that includes B.

wavelet = 50  # A Ricker wavelet; or { kind = "minimum_phase", frequency = [20, 100] }

[acquisition]
source_x = [300, 600, 900]
receiver_x = "0:1196:4"
dt = 0.001
duration = 0.5

[model]
kind = "uniform"  # or gradient, layers
velocity = 4500
x = "0:1200:5"
z = "0:600:5"

[[body]]
kind = "box"  # or polygon, lens, dyke, layer, von_karman
x = [575, 625]
z = [225, 275]
velocity = 6500

[[record]]
kind = "acoustic"  # or elastic, direct_wave, diffractions, reflection, head_waves, ground_roll

[[spoiler]]
kind = "noise"  # or noisy_traces, statics, gaps, gain_errors, position_errors
snr = 200
seed = 1
"""


def _print_example(context: click.Context, option: click.Parameter, wanted: bool) -> None:
    if wanted:
        click.echo(EXAMPLE, nl=False)
        context.exit()


@click.command("model")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option(
    "--example",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_example,
    help="Print a TOML file to start from, and stop.",
)
@job_options
def command(file: Path, job: Job) -> None:
    """Model the survey that a TOML file describes.

    Writes it to --out (.sgy, .zarr or .nc), and beside it a picture of the model and the middle shot. Each
    table in FILE names a function of daskseis.modelling by its kind, and its keys are that function's
    arguments. Records are added together, and spoilers are applied in order.

    \b
    daskseis model --example > ore.toml
    daskseis model ore.toml --out ore.sgy
    """
    import matplotlib.pyplot as plt

    from daskseis import plot
    from daskseis.cli import model_file
    from daskseis.plot import canvas

    survey, model = model_file.build(file)
    picture = job.sidecar(".png")
    written = job.write(survey)
    shots, receivers, samples = survey.shape
    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5), layout="constrained")
    if model is None:
        plot.survey_map(survey, left)
    else:
        plot.earth_model(model, survey, left)
    plot.gather(written if receivers == 1 else written.isel(shot=shots // 2), ax=right)
    canvas.save(figure, picture)
    click.echo(f"{shots} shots x {receivers} receivers x {samples} samples: {job.out}, {picture}")

"""CMP, CRS and stereotomography (Panea 2007).

The study's field lines are not public, and its findings are comparisons, not numbers. They are tried here on
finite-difference records of five thin beds in a gradient with a lens that is 15% slow: 49 shots of 40
channels, 20 Hz. Noise is white, at a power SNR over the whole line. A stack's SNR is taken against its own
stack of the clean records. Velocity errors are RMS, for x from 600 to 2,200 m and z from 100 to 1,000 m.
Flatness is `gather_flatness` of the clean records, migrated with each model. The strip is five copies of the
line, 5 m apart, each with its own noise.
"""

import warnings

import numpy as np
import xarray as xr

import daskseis as ds
from daskseis.errors import DaskseisWarning
from published import Figure
from tests.tomography import experiments
from tests.tomography.experiments import LENS_GRID, LENS_REGION, with_noise
from tests.tomography.lines import rms_error

BIN = 25


def strip(clean, snr):
    lines = [
        with_noise(clean, snr, seed).assign_coords(
            receiver_y=clean.receiver_y + y, receiver=clean.receiver + 100 * seed
        )
        for seed, y in enumerate(np.arange(-10, 11, 5))
    ]
    return xr.concat(lines, "receiver", coords="minimal", compat="override")


def run():
    clean = experiments.lens_line()
    noisy = with_noise(clean, 0.25)

    def error(velocity):
        return rms_error(velocity, experiments.lens_velocity(velocity), **LENS_REGION)

    cmp, crs = experiments.stack_snrs(clean, noisy, BIN)
    yield Figure("CRS against CMP stack, SNR 0.25", "no figure", f"{crs:.1f} dB against {cmp:.1f} dB")

    gathers = ds.cmp_gathers(clean, bin_size=BIN)
    picks = ds.pick_events(ds.crs_stack(gathers, v0=2000))
    model = ds.stereotomography(picks, **LENS_GRID, v0=2000)
    dix = ds.interval_velocity(experiments.stacking_velocities(gathers), **LENS_GRID)
    ours, theirs, true = (
        experiments.flatness(clean, each) for each in (model.velocity, dix, experiments.lens_velocity(model))
    )
    yield Figure(
        "Image gathers, tomography against stacking velocities",
        "flatter",
        f"flatness {ours:.2f} against {theirs:.2f}; {true:.2f} with the true model",
        "" if ours > theirs else "Not reproduced.",
    )
    yield Figure(
        "Velocity error of the same two", "better", f"{error(model.velocity):.1%} against {error(dix):.1%}"
    )

    coarse = ds.stereotomography(picks, **LENS_GRID, v0=2000, cell_size=200)
    yield Figure(
        "Cells and iterations",
        "200 m, 10 iterations",
        f"200 m: {coarse.sizes['iteration'] - 1} iterations, error {error(coarse.velocity):.1%}; by default "
        f"{model.cell_size[-1].item():.0f} m: {model.sizes['iteration'] - 1}, {error(model.velocity):.1%}",
        "Ours count the iterations on the coarser grids too.",
    )

    crs = ds.crs_stack(ds.cmp_gathers(noisy, bin_size=BIN), v0=2000)
    with warnings.catch_warnings(action="ignore", category=DaskseisWarning):
        strict, adaptive = ds.pick_events(crs, min_coherence=0.75), ds.pick_events(crs)
    found = ds.stereotomography(adaptive, **LENS_GRID, v0=2000)
    yield Figure(
        "Least semblance of a pick, SNR 0.25",
        "0.75",
        f"0.75 keeps {len(strict)} picks; the default keeps {len(adaptive)}, for an error of "
        f"{error(found.velocity):.1%}",
        "We disagree with a fixed threshold: semblance cannot exceed the signal's share of the power, so in "
        "noise it drops good events. The default follows the noise.",
    )

    wide = strip(clean, 0.05)
    with warnings.catch_warnings(action="ignore", category=DaskseisWarning):
        single, stacked = (
            error(experiments.tomography(each, BIN, LENS_GRID).velocity)
            for each in (with_noise(clean, 0.05), ds.cross_line_stack(wide).pipe(on_axis))
        )
    yield Figure(
        "After a cross-line stack, SNR 0.05",
        "better again",
        f"error {stacked:.1%} against {single:.1%} from one line",
        "One draw of random noise; the study's noise was recorded."
        if stacked < single
        else "Not reproduced.",
    )


def on_axis(survey):
    """With y exactly zero, distance along the line stays survey x."""
    return survey.assign_coords(receiver_y=0 * survey.receiver_y)

"""Models and measures that the tests, the benchmark and the published figures share."""

import numpy as np

import daskseis as ds
from daskseis import modelling

LENS = {"x": 1500, "z": 450}
LENS_GRID = {"x": np.arange(-200, 3401, 20.0), "z": np.arange(0, 1201, 5.0)}
LENS_REGION = {"x": slice(600, 2200), "z": slice(100, 1000)}


def background(z):
    return 1900 + 0.6 * z


def lens_velocity(grid):
    """A gradient with a Gaussian lens that is 15% slow, 580 m wide and 250 m thick at half its strength."""
    shape = np.exp(-(((grid.x - LENS["x"]) / 350) ** 2) - ((grid.z - LENS["z"]) / 150) ** 2)
    return (1 - 0.15 * shape) * background(grid.z)


def lens_line():
    """Finite-difference records of five thin beds in that model, less the direct wave of the smooth model."""
    grid = modelling.uniform(2000, x=np.arange(-200, 3401, 10.0), z=np.arange(0, 1201, 10.0))
    beds = 1
    for depth, slope in ((220, 0), (400, 0), (650, 0.03), (820, -0.03), (1050, 0)):
        beds = beds + 0.04 * np.exp(-(((grid.z - depth - slope * (grid.x - 1500)) / 10) ** 2))
    shots, offsets = np.arange(-100, 2301, 50.0), np.arange(25, 1001, 25.0)
    empty = modelling.acquisition(source_x=shots, offset=offsets, dt=0.004, duration=1.2)
    smooth = lens_velocity(grid)
    whole, direct = (
        modelling.acoustic(empty, grid.copy(data=velocity), wavelet=20)
        for velocity in (smooth * beds, smooth)
    )
    return (whole - direct).compute()


def with_noise(survey, snr, seed=0):
    """White noise at one level, for a power ratio of `snr` over the whole survey."""
    return modelling.add_noise(survey, rms=float(np.sqrt((survey**2).mean() / snr)), seed=seed)


def tomography(survey, bin_size, grid, **options):
    picks = ds.pick_events(ds.crs_stack(ds.cmp_gathers(survey, bin_size=bin_size), v0=2000))
    return ds.stereotomography(picks, **grid, v0=2000, **options)


def stacking_velocities(gathers):
    return ds.pick_velocity(ds.semblance(gathers, velocity=np.arange(1500, 3201, 20))).compute()


def stack_snrs(clean, noisy, bin_size, **region):
    """The CMP and CRS stacks' SNR in dB: each against its own stack of the clean records.

    The CMP stack is given velocities picked on the clean records; the CRS search has to face the noise.
    """
    gathers = [ds.cmp_gathers(survey, bin_size=bin_size).compute() for survey in (clean, noisy)]
    velocity = stacking_velocities(gathers[0])
    ratios = []
    for stack in (lambda g: ds.stack(ds.nmo(g, velocity)), lambda g: ds.crs_stack(g, v0=2000)["stack"]):
        signal, both = (stack(each).sel(region) for each in gathers)
        ratios.append(float(10 * np.log10((signal**2).sum() / ((both - signal) ** 2).sum())))
    return ratios


def flatness(survey, velocity):
    """Of the image gathers under the lens and its flanks."""
    offset, x = np.arange(75, 1000, 125), np.arange(900, 2101, 50)
    return float(
        ds.gather_flatness(ds.migrate_depth(survey, velocity, x=x, z=LENS_GRID["z"], offset=offset)).mean()
    )

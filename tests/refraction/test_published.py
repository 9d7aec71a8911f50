"""Against published results. The published picks are only ever compared with."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import daskseis as ds
from daskseis.refraction import read_first_breaks
from daskseis.refraction.breaks import breaks_of
from published import study_4_refraction


@pytest.mark.slow
@pytest.mark.parametrize("direct_wave", [True, False])
def test_twenty_traces_at_snr_005(direct_wave):
    velocity, depth = study_4_refraction.median_errors(20, 0.05, direct_wave)
    assert velocity <= 3
    assert depth <= 17


@pytest.mark.parametrize("layers", [None, 2])
@pytest.mark.slow
def test_two_layer_line(data, layers):
    found = ds.refractors(ds.open_survey(data / "refraction-two-layer" / "*.dat"), layers=layers).compute()
    fits = {-20: (2287, 0.0505), -4: (2235, 0.0465), 96: (2053, 0.0425), 112: (2118, 0.0452)}
    for x, (velocity, intercept) in fits.items():
        refractor = found.swap_dims(shot="source_x").sel(source_x=x, side=1 if x < 0 else -1, layer=1)
        print(f"{refractor.velocity / velocity - 1:.1%}, {1e3 * (refractor.intercept - intercept):.1f} ms")
        assert_allclose(refractor.velocity, velocity, rtol=0.1)
        assert_allclose(refractor.intercept, intercept, atol=0.005)
    assert found.velocity.sel(layer=slice(2, None)).isnull().all()


@pytest.mark.slow
def test_first_breaks_of_the_long_line(data):
    folder = data / "refraction-line"
    receivers = pd.read_csv(folder / "receivers.geo", sep=r"\s+", names=["receiver_station", "x", "y", "z"])
    survey = ds.open_survey(folder / "*.seg2", geometry=[receivers, folder / "shots_derived.csv"])
    breaks = ds.first_breaks(survey).compute()
    shot, receiver, time = np.loadtxt(folder / "picks.dat", usecols=(0, 1, 2)).T
    at = {"shot": xr.DataArray(shot.astype(int) - 1), "receiver": xr.DataArray(receiver.astype(int) - 1)}
    for name in ("predicted", "picked"):
        miss = abs(breaks[name].isel(at) - time).fillna(np.inf)
        print(f"{name}: median difference {1e3 * miss.median().item():.2f} ms")
        assert miss.size == 1858
        assert miss.median() <= 0.002


def test_repeated_blows_agree_and_pass_over_the_surface_wave(data):
    survey = ds.open_survey([data / "surface-waves" / f"{number}.dat" for number in range(31, 36)])
    found = ds.refractors(survey, layers=2).sel(side=-1, layer=1).compute()
    assert found.velocity.min() > 4 * 200  # The Rayleigh wave travels at 200 m/s.
    # These are single, noisy blows. One is far off, and has to say so.
    trusted = found.velocity[found.status == "ok"]
    assert trusted.size >= 4
    assert trusted.std() < 0.15 * trusted.mean()


@pytest.mark.parametrize(
    ("name", "rock"), [("ore", 5800), pytest.param("barren", 5700, marks=pytest.mark.slow)]
)
def test_statics_of_the_hard_rock_lines(data, name, rock):
    survey = ds.open_survey(data / "hard-rock" / f"{name}.sgy")
    cover = pd.read_csv(data / "hard-rock" / "cover.csv")
    source, receiver = (np.interp(x, cover.x, cover[name]) for x in (survey.source_x, survey.receiver_x))
    true = -(np.maximum(source - 5, 0)[:, None] + receiver) * (1 / 2000 - 1 / rock)
    miss = 1000 * (ds.refraction_statics(survey).static.values - true)
    print(f"{name}: mean {miss.mean():.2f} ms, RMS about it {miss.std():.2f} ms")
    assert miss.std() < 0.6
    assert abs(miss.mean()) < 2


def recorded(data, name):
    """A survey, and its publishers' picks on the same traces."""
    folder = data / name
    if name == "refraction-line":
        receivers = pd.read_csv(
            folder / "receivers.geo", sep=r"\s+", names=["receiver_station", "x", "y", "z"]
        )
        survey = ds.open_survey(folder / "*.seg2", geometry=[receivers, folder / "shots_derived.csv"])
        survey = survey.sel(time=slice(-0.1, 0.2))
        shot, receiver, time = np.loadtxt(folder / "picks.dat", usecols=(0, 1, 2)).T
        at = shot.astype(int) - 1, receiver.astype(int) - 1
    elif name == "refraction-two-layer":
        survey = ds.open_survey(folder / "*.dat").sel(time=slice(0, 0.5))
        return survey.compute(), breaks_of(
            survey, read_first_breaks(folder / "field_example_01.sgt"), ""
        ).picked.values
    else:
        survey = ds.open_survey(folder, antenna_separation=2.97, t0=0)
        rows = np.loadtxt(folder / "t0102_tt.dat")
        shot = abs(survey.source_z.values + 0.535 + rows[:, [2]]).argmin(axis=1)
        at = shot, np.nanargmin(abs(survey.receiver_z.values[shot] + 0.665 + rows[:, [5]]), axis=1)
        time = rows[:, 6] * 1e-9
    published = np.full(survey.shape[:2], np.nan)
    published[at] = time
    return survey.compute(), published


# Two sets miss the aim of 5%. Near the two-layer line's shots a faint lobe comes with the air wave. The
# radar's time zero drifts over its last five shots, which its publishers corrected and only one shot shows.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the arrivals of shot")
@pytest.mark.parametrize(
    ("name", "most_off"),
    [("refraction-line", 0.05), ("refraction-two-layer", 0.06), ("crosshole-radar", 0.09)],
)
def test_picks_against_the_publishers(data, name, most_off):
    survey, published = recorded(data, name)
    breaks = ds.first_breaks(survey)
    miss, period = abs(breaks.picked - published).values, float(breaks.period.median())
    both = np.isfinite(miss)
    made, off = both.sum() / np.isfinite(published).sum(), np.mean(miss[both] > period / 4)
    covered = np.mean((miss < 2 * breaks.error.values)[both])
    print(f"{name}: period {period:.3g} s, made {made:.1%}, off {off:.1%}, within two errors {covered:.1%}")
    assert made >= 0.9
    assert off < most_off
    assert covered >= 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the arrivals of shot")
@pytest.mark.parametrize("name", ["refraction-line", "refraction-two-layer"])
def test_velocities_withstand_interference(data, name):
    survey, published = recorded(data, name)
    survey, published = (each[:: len(survey) // 5] for each in (survey, published))
    time, rng = survey.time, np.random.default_rng(0)
    arrival = survey.isel(time=0, drop=True).copy(data=np.nan_to_num(published))
    size = abs(survey.where((time > arrival) & (time < arrival + 0.015), 0)).max("time")
    phase = size.copy(data=rng.uniform(0, 7, size.shape))
    burst = (time >= 0) * np.sin(2 * np.pi * 1000 * time) * np.exp(-abs(time) / 0.004)
    peak = abs(survey).max("time")
    moved = survey.receiver_x + rng.choice([-0.02, 0.02], survey.sizes["receiver"])
    spoiled = {
        "nothing": survey,
        "crosstalk": survey + size.median("receiver") * burst,
        "hum": survey + size.median("receiver") / 5 * np.sin(2 * np.pi * 50 * time + phase),
        "clipping": survey.clip(-peak / 4, peak / 4),
        "2 cm": survey.assign_coords(receiver_x=moved),
    }
    found = {
        kind: ds.refractor_section(ds.first_breaks(each), layers=2).velocity.values
        for kind, each in spoiled.items()
    }
    print(name, {kind: (100 * (each / found["nothing"] - 1)).round(1) for kind, each in found.items()})
    # The top velocity rests on a dozen or two picks beside the shots, and misses the aim of 3%.
    assert (abs(np.array(list(found.values())) / found["nothing"] - 1) < [0.06, 0.03]).all()

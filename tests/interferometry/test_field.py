"""Virtual sources on independently modelled and recorded data, and the command."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray as xr
from click.testing import CliRunner

import daskseis as ds
from daskseis.cli import main
from tests.conditioning.records import noise, ricker


def dyke_section(data, **options):
    survey = ds.open_survey(data / "walkaway-dyke" / "walkaway.sgy")
    gathers = ds.cmp_gathers(ds.virtual_sources(survey, max_lag=0.4, **options), bin_size=9)
    return ds.resample(ds.stack(ds.nmo(gathers, 6000)).sel(cmp=slice(300, 1000)).compute(), 0.0002)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"gate": "direct", "deeper_only": True},
        {"gate": "direct+coda", "deeper_only": True},
        {"gate": "direct", "method": "deconvolution", "deeper_only": True},
    ],
)
def test_the_faces_of_the_dyke_stack_at_their_times(data, options):
    section = dyke_section(data, **options)
    assert section.sizes["cmp"] > 70
    # The dyke is slower than its host, so its near face is a trough and its far face a peak.
    near = section.sel(time=slice(0.07, 0.13)).idxmin("time")
    far = section.sel(time=slice(0.135, 0.2)).idxmax("time")
    assert abs(near - 0.1).max() <= 0.006
    assert abs(far - 0.167).max() <= 0.006


def test_envelopes_mark_the_faces_without_the_phase_that_the_sum_adds(data):
    section = dyke_section(data, gate="direct", deeper_only=True, taper=0.1)
    envelope = section.copy(data=np.abs(scipy.signal.hilbert(section.values)))
    assert abs(envelope.sel(time=slice(0.07, 0.13)).idxmax("time") - 0.1).max() <= 0.004
    assert abs(envelope.sel(time=slice(0.135, 0.2)).idxmax("time") - 0.167).max() <= 0.004


@pytest.fixture(scope="module")
def refraction_line(data):
    """The records that triggered on time."""
    obspy = pytest.importorskip("obspy")
    folder = data / "refraction-line"
    table = pd.read_csv(folder / "shots_derived.csv").query("time_of_first_sample_s == -0.2")
    with warnings.catch_warnings(action="ignore"):
        samples = [[trace.data[:2800] for trace in obspy.read(folder / name)] for name in table.file]
    x = np.loadtxt(folder / "receivers.geo")[:, 1]
    survey = ds.from_arrays(samples, dt=0.00025, t0=-0.2, source_x=table.x_m, receiver_x=x)
    return survey.assign_coords(shot=table.shot_point.values)


def test_a_virtual_shot_has_the_ground_roll_of_a_real_shot_at_that_place(refraction_line):
    survey = ds.balance(ds.resample(refraction_line, 0.002))
    virtual = ds.virtual_sources(survey.sel(shot=slice(1, 10)), max_lag=0.4, sources=21)

    def phase_velocity(record, frequency):
        record = record.sel(receiver=slice(25, 48))
        phase = record.values @ np.exp(-2j * np.pi * frequency * record.time.values)
        trial = np.arange(100, 500)
        steering = np.exp(2j * np.pi * frequency * np.outer(1 / trial, record.receiver_x))
        return trial[np.abs(steering @ (phase / np.abs(phase))).argmax()]

    for frequency in (30, 35):  # The records hold little energy outside these.
        real = phase_velocity(survey.sel(shot=11), frequency)
        assert phase_velocity(virtual[0], frequency) == pytest.approx(real, rel=0.05)


@pytest.mark.slow
def test_automatic_picks_are_near_the_publishers(data, refraction_line):
    names = ["shot", "receiver", "time", "earliest", "latest"]
    table = pd.read_csv(data / "refraction-line" / "picks.dat", sep=r"\s+", names=names)
    picks = xr.DataArray.from_series(table.set_index(names[:2]).time)
    misses = abs(ds.first_arrivals(refraction_line) - picks).to_series().dropna()
    assert misses.median() < 0.0015
    assert (misses < 0.003).mean() > 0.75


@pytest.fixture
def walkaway(tmp_path):
    x, z = -40.0 * np.arange(8), 20.0 * np.arange(1, 13)
    arrival = np.hypot(x[:, None], z)[..., None] / 3000
    samples = ricker(0.002 * np.arange(150) - 0.03 - arrival, 40) + 0.01 * noise(8, 12, 150)
    survey = ds.from_arrays(samples, dt=0.002, source_x=x, receiver_x=0, receiver_z=z)
    ds.write_segy(survey, tmp_path / "in.sgy")
    return survey


@pytest.mark.parametrize("suffix", [".zarr", ".sgy"])
def test_the_command_writes_what_the_library_gives(walkaway, tmp_path, suffix):
    out = tmp_path / f"out{suffix}"
    options = "--max-lag 0.1 --gate direct --arrivals 3000,0.03 --taper 0.2 --band 5,20,100,200"
    options += " --minimum-phase --down-going --deeper-only --sources 2:8:3"
    result = CliRunner().invoke(
        main, ["virtual", str(tmp_path / "in.sgy"), "--out", str(out), *options.split()]
    )
    assert result.exit_code == 0, result.output
    expected = ds.virtual_sources(
        ds.separate_waves(ds.bandpass(walkaway, (5, 20, 100, 200), phase="minimum"), "down"),
        max_lag=0.1,
        gate="direct",
        arrivals=0.03 + np.hypot(walkaway.source_x, walkaway.receiver_z) / 3000,
        taper=0.2,
        deeper_only=True,
        sources=[2, 5, 8],
    )
    written = ds.open_survey(out) if suffix == ".sgy" else ds.load(out)
    np.testing.assert_allclose(written, expected, atol=1e-4)
    np.testing.assert_array_equal(written.live, expected.live)
    np.testing.assert_allclose(written.source_z, [40, 100, 160])
    assert out.with_suffix(".png").stat().st_size > 10_000


def test_the_command_explains_a_lag_in_milliseconds(walkaway, tmp_path):
    arguments = ["virtual", str(tmp_path / "in.sgy"), "--max-lag", "100", "--out", str(tmp_path / "v.nc")]
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 1
    assert "in seconds" in result.output
    assert not (tmp_path / "v.nc").exists()

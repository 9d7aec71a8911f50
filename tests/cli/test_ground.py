"""The flags for ground that is not uniform."""

import click
import pytest
import xarray as xr
from click.testing import CliRunner

import daskseis as ds
from daskseis.cli.ground import beam_arguments, ground_options, swept_velocities


def parsed(*words, velocity=None):
    @click.command()
    @ground_options
    def command(**options):
        return beam_arguments(velocity, **options)

    return CliRunner().invoke(command, words, standalone_mode=False, catch_exceptions=False).return_value


def test_numbers_and_files_become_arguments(tmp_path):
    path, other = str(tmp_path / "model.nc"), str(tmp_path / "scan.nc")
    ds.save(xr.Dataset({"velocity": ("z", [2000.0, 4000])}, {"z": [0, 500]}), path)
    ds.save(xr.Dataset({"power": ("z", [1.0, 2])}, {"z": [0, 500]}), other)
    given = parsed("--gradient", "0.5", "--cover", "20,2000", velocity=[4000])
    assert given == {"velocity": [4000], "gradient": 0.5, "cover": (20, 2000)}
    assert parsed("--cover", path, velocity=[4000])["cover"].values.tolist() == [2000, 4000]
    assert swept_velocities(parsed("--model", path, "--scale", "1:1.5:0.5")).tolist() == [3000, 4500]
    for message, words in {"not both": ("--model", path), "multiplies a model": ("--scale", "1")}.items():
        with pytest.raises(click.UsageError, match=message):
            parsed(*words, velocity=[4000])
    with pytest.raises(click.UsageError, match="not a velocity model"):
        parsed("--model", other)

"""A recorded dynamite line, whose first breaks show no bow and whose deep reflectors are flat in time."""

import runpy

import numpy as np
import pytest

import daskseis as ds


@pytest.mark.slow
def test_statics_and_velocities_invent_no_structure(data):
    survey = runpy.run_path(str(data / "load.py"))["east_texas"]()[0]
    survey = ds.mute(ds.bandpass(ds.gain(survey, power=2), (10, 15, 60, 75)), velocity=1800, delay=0.1)
    raw = gathers = ds.cmp_gathers(ds.agc(survey, 0.5), bin_size=33.528)
    statics = 0
    for remaining in (2, 1, 0):
        velocity = ds.pick_velocity(ds.semblance(gathers, velocity=np.arange(1500, 4501, 25)))
        model = ds.interval_velocity(velocity, z=np.arange(0, 6000, 10.0))
        depths = [np.interp([2.06, 2.38], np.cumsum(20 / column), model.z) for column in model.values]
        print(f"relief {np.ptp(depths, axis=0).round()} m, up to {model.max().item():.0f} m/s")
        assert np.ptp(depths, axis=0).max() < 100
        assert model.max() < 7000
        if remaining:
            statics = statics + ds.residual_statics(ds.nmo(gathers, velocity), max_static=0.015)
            gathers = ds.shift(raw, statics.static)
    bow = sum(
        np.polyfit(statics[f"{end}_x"] / 1073 - 1, statics[f"{end}_static"], 2)[0]
        for end in ("source", "receiver")
    )
    power = (ds.stack(ds.nmo(gathers, velocity)).sel(time=slice(0.7, 2.9), cmp=slice(500, 1650)) ** 2).mean()
    print(f"bow {1000 * bow:.1f} ms, stack power {power.item():.4f}")
    assert abs(bow) < 0.01
    assert power > 0.4965  # What statics with a bow of 41 ms gave.

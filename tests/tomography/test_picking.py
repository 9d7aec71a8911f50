import warnings

import numpy as np
import pandas as pd
import pytest

import daskseis as ds
from daskseis.errors import DaskseisError, DaskseisWarning
from tests.tomography.lines import diffractor, line, plane

EVENTS = (plane(200, 6), diffractor(700, 520))


@pytest.fixture(scope="module")
def crs():
    records = line(*EVENTS, offsets=np.arange(40, 640, 40.0), samples=250)
    return ds.crs_stack(ds.cmp_gathers(ds.modelling.add_noise(records, snr=20, seed=1), bin_size=20), v0=2100)


def test_picks_have_the_closed_form_times_and_slopes(crs):
    picks = ds.pick_events(crs).query("300 <= cmp <= 1100")
    for event, part in zip(EVENTS, (picks[picks.t0 < 0.4], picks[picks.t0 > 0.4]), strict=True):
        source, receiver = part.source_x, part.receiver_x
        assert len(part) == 21
        assert (receiver - source).min() > 250
        np.testing.assert_allclose(part.time, event(source, receiver), atol=5e-4)
        for slopes, (ds_, dr) in ((part.source_slope, (0.5, 0)), (part.receiver_slope, (0, 0.5))):
            expected = event(source + ds_, receiver + dr) - event(source - ds_, receiver - dr)
            np.testing.assert_allclose(slopes, expected, atol=3e-6)


def test_thresholds_and_thinning(crs):
    picks = ds.pick_events(crs)
    assert set(np.diff(ds.pick_events(crs, spacing=100).cmp.unique())) == {100}
    strict = ds.pick_events(crs, min_coherence=picks.coherence.median())
    assert 0 < len(strict) < len(picks)
    assert strict.coherence.min() >= picks.coherence.median()
    faint = crs.assign(stack=crs["stack"].where(crs.time < 0.4, 0.01 * crs["stack"]))
    assert ds.pick_events(faint, min_amplitude=0.2).t0.max() < 0.4
    assert ds.pick_events(faint, min_amplitude=0).t0.max() > 0.4


def test_a_pick_unlike_its_neighbours_is_rejected(crs):
    spoilt = crs.assign(r_nip=crs.r_nip.where(crs.cmp != 620, 1.5 * crs.r_nip))
    assert 620 in ds.pick_events(crs).cmp.values
    assert 620 not in ds.pick_events(spoilt).cmp.values
    assert 620 in ds.pick_events(spoilt, tolerance=0.5).cmp.values


def test_it_takes_whatever_xarray_did(crs, tmp_path):
    ds.save(crs, tmp_path / "crs.nc")
    changed = ds.load(tmp_path / "crs.nc").transpose().isel(cmp=slice(None, None, -1))
    pd.testing.assert_frame_equal(ds.pick_events(changed), ds.pick_events(crs))
    assert ds.pick_events(crs.where(crs.time < 0.4)).t0.max() < 0.4
    assert len(ds.pick_events(crs[["stack", "coherence", "angle", "r_nip", "k_n"]])) > 40


def test_noise_gives_no_picks_and_no_model():
    noise = ds.modelling.add_noise(line(offsets=np.arange(40, 640, 40.0)), rms=1, band=(10, 50))
    with pytest.warns(DaskseisWarning, match="found no events"):
        picks = ds.pick_events(ds.crs_stack(ds.cmp_gathers(noise, bin_size=20), v0=2000))
    with pytest.raises(DaskseisError, match="too few picks"):
        ds.stereotomography(picks, x=[0], z=[0], v0=2000)


def test_events_slower_than_the_search_are_reported_and_not_picked():
    records = line(plane(200, 0, 1350), plane(700, 0), offsets=np.arange(40, 640, 40.0))
    with pytest.warns(DaskseisWarning, match="lowest stacking velocity"):
        picks = ds.pick_events(ds.crs_stack(ds.cmp_gathers(records, bin_size=20), v0=2000))
    assert picks.query("300 < cmp < 1100").t0.min() > 0.6


def test_picks_lie_on_the_datum_and_relief_is_reported(crs):
    assert set(ds.pick_events(crs.assign_coords(z=0 * crs.cmp - 120)).source_z) == {-120}
    with pytest.warns(DaskseisWarning, match="elevation statics"):
        ds.pick_events(crs.assign_coords(z=0.1 * crs.cmp))


def test_bad_input_is_refused(crs):
    for given, options, message in [
        (crs["stack"], {}, "whole Dataset"),
        (crs.drop_vars("angle"), {}, "no angle"),
        (crs.drop_attrs(), {}, "v0"),
        (crs.isel(cmp=3), {}, "several midpoints"),
        (crs, {"min_coherence": 75}, "between 0 and 1"),
    ]:
        with pytest.raises(DaskseisError, match=message):
            ds.pick_events(given, **options)


def test_events_too_fast_for_rock_or_without_moveout_are_left_out(crs):
    def deep_picks(factor, **options):
        faster = crs.assign(r_nip=crs.r_nip.where(crs.time < 0.4, factor**2 * crs.r_nip))
        with warnings.catch_warnings(action="ignore"):
            return (ds.pick_events(faster, **options).t0 > 0.4).sum()

    assert deep_picks(1) > 20
    assert deep_picks(1, max_velocity=1500) == 0
    assert deep_picks(4) == 0
    assert deep_picks(4, max_velocity=1e5) > 0
    assert deep_picks(14, max_velocity=1e5) == 0

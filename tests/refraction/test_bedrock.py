"""Weathering delays and bedrock velocities from few shots, on closed-form picks."""

import numpy as np
import pytest

from daskseis.refraction.bedrock import fit_bedrock
from daskseis.refraction.cycle_skips import cycle_skips
from daskseis.refraction.delay_times import StationLayout

X, PERIOD = np.arange(0, 2400, 15.0), 0.03
STATIONS = np.arange(X.size)


def delay(x):
    return 0.008 + 0.003 * np.sin(x / 130)


def head_waves(shots, left=5800, right=5800):
    def along(x):
        return np.minimum(x, 1200) / left + np.maximum(x - 1200, 0) / right

    shots = np.array(shots, float)[:, None]
    return delay(shots) + delay(X) + np.abs(along(X) - along(shots))


def fitted(shots, time):
    shots, along = np.array(shots, float), np.broadcast_to(X, time.shape)
    layout = StationLayout(*(np.stack([x, 0 * x, 0 * x], axis=-1) for x in (shots, along)), surface=True)
    time = time + 0.0002 * np.random.default_rng(0).normal(size=time.shape)
    return fit_bedrock(layout, (shots, along), time, np.full(time.shape, 0.001), (0.016, 1 / 5600), PERIOD)


def test_two_shots_with_skipped_cycles_give_the_bedrock():
    time = head_waves([150, 1450])
    time[0, 20:52] += 0.024
    time[1, 70:122] += 0.024
    bedrock = fitted([150, 1450], time)
    assert bedrock.velocity == pytest.approx(5800, rel=0.03)
    assert np.std(bedrock.receiver_delay[0] - delay(X)) < PERIOD / 20


@pytest.mark.parametrize("late", [0.5, 0.8, 2.1])
def test_shots_that_were_picked_on_a_later_lobe_get_their_stations_delay(late):
    shots = np.arange(150, 2400, 300)
    time = head_waves(shots)
    time[[0, 1, 5]] += late * PERIOD
    assert np.std(fitted(shots, time).source_delay[:, 0] - delay(shots)) < PERIOD / 15


def test_a_shots_own_small_delay_is_kept():
    shots = np.arange(150, 2400, 300)
    time = head_waves(shots)
    time[3] += PERIOD / 5
    excess = fitted(shots, time).source_delay[:, 0] - delay(shots)
    assert excess[3] - np.median(excess) == pytest.approx(PERIOD / 5, rel=0.2)


def test_support_is_the_share_of_picks_that_fit():
    shots, rng = np.arange(150, 2400, 300), np.random.default_rng(1)
    time = head_waves(shots)
    assert fitted(shots, time).support > 0.98
    wild = rng.random(time.shape) < 0.3
    assert fitted(shots, time + wild * rng.uniform(1, 3, time.shape) * PERIOD).support == pytest.approx(
        0.7, abs=0.1
    )


def test_reversed_shots_find_a_contact():
    shots = [150, 950, 1450, 2250]
    bedrock = fitted(shots, head_waves(shots, 5000, 6100))
    np.testing.assert_allclose(1 / bedrock.slowness, [5000, 6100], rtol=0.03)
    assert bedrock.knots[1] == pytest.approx(1200, abs=100)


def test_a_trend_beyond_the_last_shot_is_in_doubt():
    time = head_waves([100, 1200]) + 1e-5 * np.maximum(X - 1200, 0)
    doubt = fitted([100, 1200], time).unreversed.trends(np.array([600, 2400.0]))
    assert not doubt[:, 0].any()
    assert doubt[1, 1] == pytest.approx(0.012, rel=0.4)


def skips(reduced):
    return cycle_skips(reduced, np.broadcast_to(STATIONS, reduced.shape), PERIOD)


def test_late_runs_are_skips_even_where_two_shots_of_three_share_their_end():
    late = np.zeros((3, X.size), bool)
    late[0, 20:52] = late[1, 45:52] = True
    np.testing.assert_array_equal(skips(delay(X) + 0.022 * late), late)


def test_a_step_that_all_shots_have_is_the_grounds():
    assert not skips(np.tile(delay(X) + 0.015 * (X > 1000), (3, 1))).any()


def test_a_few_early_picks_do_not_condemn_the_rest():
    early = (STATIONS >= 80) & (STATIONS < 86)
    np.testing.assert_array_equal(skips((delay(X) - 0.025 * early)[None])[0], early)


def test_no_picks_have_no_skips():
    assert not skips(np.full((2, X.size), np.nan)).any()

"""The one answer to each basic question about stations and waves."""

import numpy as np
import pytest

import daskseis as ds
from daskseis import physics, stations
from daskseis.survey import standard


def line(x, z=0.0, y=0.0):
    return np.column_stack(np.broadcast_arrays(x, y, z)).astype(float)


@pytest.mark.parametrize("scatter", [0, 0.001, 0.2])
def test_a_station_that_is_surveyed_again_stays_one(scatter):
    spread = np.array([line(10.0 * np.arange(20))] * 6)
    spread += np.random.default_rng(0).uniform(-scatter, scatter, spread.shape)
    places, row = stations.receiver_stations(spread, np.ones((6, 20), bool))
    np.testing.assert_array_equal(row, [np.arange(20)] * 6)
    np.testing.assert_allclose(places[:, 0], 10 * np.arange(20), atol=scatter)


def test_a_streamer_that_creeps_is_cut_into_stations_or_refused():
    points = line(0.5 * np.arange(200))
    numbers = stations.station_numbers(points, 1)
    assert max(np.ptp(points[numbers == number, 0]) for number in np.unique(numbers)) <= 2
    with pytest.raises(ds.DaskseisError, match="receivers cannot be matched"):
        stations.station_numbers(points, 1, fixed="receivers")


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        (line(np.arange(50.0)), False),
        (line(np.arange(50.0), z=0.7 * np.arange(50)), False),
        (line(0, z=np.arange(50.0)), True),
        (line(0.8 * np.arange(50), z=np.arange(50.0)), True),
        (line(np.repeat([0, 500], 25), z=np.tile(np.arange(25.0), 2)), True),
        (line([3.0]), False),
    ],
    ids=["flat", "hillside", "upright hole", "deviated hole", "two holes", "one station"],
)
def test_boreholes(points, expected):
    assert stations.is_borehole(points) is expected


@pytest.mark.parametrize(
    ("dt", "step", "expected"),
    [(1e-10, 0.05, True), (3.2e-9, 0.5, True), (2e-8, 0.001, False), (0.001, 10, False)],
    ids=["radar", "low-frequency radar", "ultrasound", "seismic"],
)
def test_radar(dt, step, expected):
    x = step * np.arange(30)
    section = standard(ds.from_arrays(np.zeros((30, 500)), dt=dt, source_x=x, receiver_x=x[:, None]))
    assert physics.is_radar(section) is expected
    assert physics.is_radar(section.assign_attrs(wave="radar"))

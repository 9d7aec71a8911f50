import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskseis as ds
from daskseis.detection import scan_peaks
from daskseis.detection.kernels import peaks
from tests.beamforming.cases import record, with_noise

LINE = {"source_x": 600, "receiver_x": np.arange(0, 1200, 12.0), "samples": 600}
GRID = {"x": np.arange(0, 1200, 8.0), "z": np.arange(0, 1200, 6.0)}
SWEEP = np.arange(4000, 5001, 100.0)
BAND = (8, 15, 100, 140)


def places(targets, columns="x z"):
    return targets[columns.split()].to_numpy().tolist()


def blobs(*spots, shape=(200, 150)):
    """Gaussian peaks (x, z, height), 40 m by 20 m at a quarter of the peak, in exponential noise."""
    x, z = np.arange(shape[0]) * 4.0, np.arange(shape[1]) * 2.0
    power = np.random.default_rng(0).exponential(size=shape)
    for at_x, at_z, height in spots:
        power += height * 0.25 ** (((x[:, None] - at_x) / 20) ** 2 + ((z - at_z) / 10) ** 2)
    return xr.DataArray(power, {"x": x, "z": z})


def test_position_and_widths_of_a_known_peak():
    targets = ds.detect(blobs((400, 100, 1e4), (120, 220, 2e3)))
    assert list(targets) == [
        *("x", "z", "power", "width_x", "width_z", "sidelobe_ratio", "significance"),
        *("x_error", "z_error", "velocity_error"),
    ]
    assert places(targets) == [[400, 100], [120, 220]]
    np.testing.assert_allclose(targets[["width_x", "width_z"]], [[40, 20]] * 2, rtol=0.02)
    assert targets.significance[0] > targets.significance[1] > 3


def test_sidelobe_ratio_of_a_sinc():
    x, z = np.arange(-300, 301.0), np.arange(200.0)
    power = xr.DataArray(np.sinc(x / 20)[:, None] ** 2 * np.exp(-(((z - 90) / 6) ** 2)), {"x": x, "z": z})
    targets = ds.detect(power + 1e-9)
    assert len(targets) == 1
    assert targets.sidelobe_ratio[0] == pytest.approx(0.0472, abs=0.001)


@pytest.mark.parametrize("shots", ["coherent", "incoherent"])
@pytest.mark.parametrize(
    ("points", "gains"),
    [
        ([(600, 0, 252)], [1]),
        ([(904, 0, 900)], [1]),
        ([(496, 0, 600), (696, 0, 600)], [1, 0.7]),
        ([(304, 0, 300), (800, 0, 702), (600, 0, 1002)], [1, 0.4, 0.15]),
    ],
    ids=["shallow", "deep", "pair", "unequal"],
)
def test_each_body_is_reported_once(points, gains, shots):
    survey = record(points, gains=gains, **LINE | {"source_x": [400, 800]})
    targets = ds.detect(ds.beam_power(survey, velocity=SWEEP, shots=shots, **GRID))
    assert places(targets, "x z velocity") == [[x, z, 4500] for x, _, z in points]


@pytest.mark.parametrize("half", [60, 100, 200])
def test_a_grid_drawn_closely_round_the_target(half):
    survey = record([(600, 0, 400)], **LINE)
    around = np.arange(-half, half + 1, 5.0)
    assert places(ds.detect(ds.beam_power(survey, velocity=SWEEP, x=600 + around, z=400 + around))) == [
        [600, 400]
    ]


@pytest.mark.parametrize("step", [10, 20])
def test_a_scatterer_under_a_cross_spread(step):
    arm = np.arange(-300, 301, 15.0)
    where = {"source_x": [0], "receiver_x": np.r_[arm, 0 * arm], "receiver_y": np.r_[0 * arm, arm]}
    axis = np.arange(-160, 161, step)
    scan = ds.beam_power(
        record([(60, -80, 300)], **where), velocity=SWEEP[1::2], x=axis, y=axis, z=axis + 300
    )
    targets = ds.detect(scan)
    assert places(targets, "x y z velocity") == [[60, -80, 300, 4500]]
    assert list(targets)[:8] == ["x", "y", "z", "velocity", "power", "width_x", "width_y", "width_z"]


NOISES = {
    "white": (lambda s: s, {}),
    "muted": (lambda s: s.seis.mute(velocity=4500, delay=0.03).seis.bandpass(BAND), {}),
    "growing": (lambda s: s.seis.bandpass(BAND) * (1 + 15 * s.time), {}),
    "fading": (lambda s: s.seis.bandpass(BAND).seis.mute(velocity=4500, delay=0.03) / (0.05 + s.time), {}),
    "one wild trace": (lambda s: s.seis.bandpass(BAND) * (1 + 30 * (s.receiver == 20)), {}),
    "semblance": (lambda s: s.seis.bandpass(BAND), {"measure": "semblance"}),
    "incoherent": (lambda s: s.seis.bandpass(BAND), {"shots": "incoherent"}),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "seeds", [range(1), pytest.param(range(1, 31), marks=pytest.mark.slow)], ids=["one", "many"]
)
@pytest.mark.parametrize("kind", NOISES)
def test_pure_noise_gives_nothing(kind, seeds):
    condition, options = NOISES[kind]
    empty = record([], **LINE | {"source_x": [200, 600, 1000] if kind == "incoherent" else 600})
    for seed in seeds:
        scan = ds.beam_power(condition(with_noise(empty, 1, seed)), velocity=SWEEP, **GRID, **options)
        assert ds.detect(scan).empty, seed
        assert ds.detect(ds.best_velocity(scan)).empty, seed


@pytest.mark.parametrize("options", [{}, {"measure": "semblance"}, {"shots": "incoherent"}])
def test_a_body_hidden_in_noise(options):
    survey = with_noise(record([(704, 0, 450)], **LINE | {"source_x": [200, 600, 1000]}), 2.5).seis.bandpass(
        BAND
    )
    scan = ds.beam_power(survey, velocity=SWEEP, **GRID, **options)
    for targets in (ds.detect(scan), ds.detect(ds.best_velocity(scan.chunk()))):
        assert len(targets) == 1
        assert np.hypot(targets.x[0] - 704, targets.z[0] - 450) < 25
        assert abs(targets.velocity[0] - 4500) <= 100


def test_chunks_and_order_do_not_matter():
    survey = with_noise(record([(304, 0, 300), (800, 0, 702)], gains=[1, 0.6], **LINE), 0.5).seis.bandpass(
        BAND
    )
    scan = ds.beam_power(survey, velocity=SWEEP, **GRID)
    expected = ds.detect(scan)
    assert len(expected) == 2
    turned = scan.transpose("z", "velocity", "x").isel(
        z=slice(None, None, -1), velocity=slice(None, None, -1)
    )
    for other in (scan.chunk(velocity=2, x=38, z=50), turned):
        pd.testing.assert_frame_equal(ds.detect(other), expected)
    # With no geometry to predict sidelobes from, faint ones may follow the bodies in the list.
    pd.testing.assert_frame_equal(ds.detect(scan.drop_attrs()).iloc[:2, :7], expected.iloc[:, :7])


def test_a_large_map_is_searched_in_tiles(monkeypatch):
    seams = [(4.0 * 367, 2.0 * 300, 1e4), (4.0 * 733, 2.0 * 299, 5e3), (4.0 * 100, 2.0 * 100, 3e3)]
    power = blobs(*seams, shape=(1100, 600))
    sizes, maxima = [], peaks.maxima
    monkeypatch.setattr(peaks, "maxima", lambda tile, *a: sizes.append(tile.size) or maxima(tile, *a))
    monkeypatch.setitem(scan_peaks._TILES, 2, (512, 96))
    with dask.config.set(scheduler="synchronous"):
        targets = ds.detect(power.copy(data=da.from_array(power.values, (100, 600))))
    assert places(targets) == [[x, z] for x, z, _ in seams]
    assert len(sizes) == 6
    assert max(sizes) < power.size / 2


def test_a_peak_on_the_edge_is_not_a_position():
    scan = ds.beam_power(record([(600, 0, 400)], **LINE), velocity=4500, x=np.arange(0, 595, 5), z=GRID["z"])
    with pytest.warns(ds.DaskseisWarning, match="edge of the grid"):
        assert ds.detect(scan).empty


def test_a_turned_line_gives_map_positions():
    along = LINE["receiver_x"]
    where = {
        "source_x": 5e5 + 360,
        "source_y": 6.2e6 + 480,
        "receiver_x": 5e5 + 0.6 * along,
        "receiver_y": 6.2e6 + 0.8 * along,
    }
    survey = record([(5e5 + 0.6 * 400, 6.2e6 + 0.8 * 400, 300)], **where)
    targets = ds.detect(ds.beam_power(survey, velocity=4500, **GRID))
    np.testing.assert_allclose(
        places(targets, "x z easting northing"), [[400, 300, 500240, 6200320]], atol=1e-3, rtol=0
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda power: -power, "negative"),
        (lambda power: power.assign_attrs(measure="amplitude"), "signed amplitude"),
        (lambda power: power.expand_dims(shot=2), "'shot' axis"),
        (lambda power: power.rename(z="time"), "x and z"),
    ],
)
def test_other_arrays_are_refused(change, message):
    with pytest.raises(ds.DaskseisError, match=message):
        ds.detect(change(blobs()))


def test_refinement_finds_what_lies_between_the_coarse_cells():
    survey = record(
        [(416, 0, 346), (868, 0, 614)], gains=[1, 0.8], velocity=4380, **LINE | {"source_x": [200, 900]}
    )
    coarse = ds.beam_power(
        survey, velocity=np.arange(3500, 5501, 200), x=np.arange(0, 1200, 20), z=np.arange(0, 900, 10)
    )
    targets = ds.refine_targets(survey.chunk(), coarse, factor=10)
    assert places(targets, "x z velocity") == [[416, 346, 4380], [868, 614, 4380]]
    np.testing.assert_allclose(targets.power, [1, 0.64], atol=0.03)


def test_the_chosen_grid_follows_geometry_and_bandwidth():
    grid = ds.choose_grid(record([(600, 0, 400)], **LINE), velocity=SWEEP)
    assert (grid["x"][0], grid["x"][-1], grid["z"][0], grid["z"][1]) == (0, 1190, 0, 5)
    assert grid["z"][-1] == pytest.approx(4500 * 0.599 / 2, abs=5)
    assert ds.choose_grid(record([(600, 0, 400)], frequency=25, **LINE), velocity=SWEEP)["z"][1] == 10
    hole = record([(300, 0, 400)], source_x=10, receiver_x=np.zeros(50), receiver_z=np.arange(50) * 15.0)
    grid = ds.choose_grid(hole, velocity=4500)
    assert grid["x"][0] == 0 and grid["x"][-1] > 1000
    with pytest.raises(ds.DaskseisError, match="all zero"):
        ds.choose_grid(record([]), velocity=4500)

import numpy as np
import pandas as pd
import pytest
import scipy.special

import daskseis as ds
from daskseis import arrays
from daskseis.errors import DaskseisError, DaskseisWarning


def test_layouts_have_the_published_counts_and_fit_the_square():
    counts = {"square": 1089, "triangle": 10, "random": 24, "cross": 65, "star": 129}
    counts |= {"circle_star": 180, "nested_squares": 281}
    for name, count in counts.items():
        table = arrays.layout(name)
        assert len(table.drop_duplicates()) == count
        assert table.abs().max().max() <= 160
    assert len(arrays.layout("cross", size=1, spacing=0.1)) == 21
    assert not arrays.layout("random", seed=1).equals(arrays.layout("random"))


@pytest.mark.parametrize(("count", "spacing"), [(12, 5.0), (7, 0.02)])
def test_an_even_line_has_the_closed_form(count, spacing):
    k = np.linspace(-1.2, 1.2, 400) / spacing
    found = arrays.response(7e6 * spacing + spacing * np.arange(count), k)
    expected = np.sin(np.pi * count * spacing * k) / (count * np.sin(np.pi * spacing * k))
    np.testing.assert_allclose(found.amplitude * np.exp(1j * np.radians(found.phase)), expected, atol=1e-7)
    np.testing.assert_allclose(found.power, expected**2, atol=1e-7)


def test_weights_and_phase_follow_the_definition():
    x, k = np.array([0.0, 3, 10]), np.linspace(-0.2, 0.2, 9)
    expected = np.exp(-2j * np.pi * np.outer(k, x - x.mean())) @ np.array([1, 2, 5]) / 8
    for found in (
        arrays.response(x, k, weights=[1, 2, 5]),
        arrays.response(pd.DataFrame({"x": x, "weight": [1, 2, 5]}), k),
        arrays.response({"x": 0 * x, "y": x, "weight": [1, 2, 5]}, ky=k),
    ):
        np.testing.assert_allclose(found.amplitude * np.exp(1j * np.radians(found.phase)), expected)


@pytest.mark.parametrize("name", ["star", "random", "triangle"])
def test_response_equals_obspys_transfer_function(name):
    analysis = pytest.importorskip("obspy.signal.array_analysis")
    table = arrays.layout(name)
    kilometres = np.column_stack([table.x, table.y, 0 * table.x]) / 1000
    expected = analysis.array_transff_wavenumber(kilometres, 300.0, 10.0, coordsys="xy")
    k = np.linspace(-300, 300, 61) / (2000 * np.pi)
    np.testing.assert_allclose(arrays.response(table, k, k).power, expected, atol=1e-12)


def test_errors_fill_the_notches_as_theory_says():
    x, k = 5.0 * np.arange(12), np.linspace(0, 0.1, 25)
    found = arrays.response(x, k, position_error=1, gain_error=0.2, draws=1500)
    coherence = np.exp(-((2 * np.pi * k) ** 2))
    expected = arrays.response(x, k).power * coherence + (1.04 - coherence) / 12
    np.testing.assert_allclose(found.power, expected, rtol=0.12)


def test_a_shot_gives_its_live_receivers():
    x = [0, 5, np.nan, 15]
    shot = ds.from_arrays(np.zeros((4, 9)), dt=1, source_x=0, receiver_x=x, live=np.isfinite(x))
    assert arrays.response(shot).equals(arrays.response([0, 5, 15]))


def test_figures_of_merit_of_a_line_in_any_direction():
    along = 5.0 * np.arange(100)
    figures = arrays.describe(
        np.column_stack([5e5 + 0.6 * along, 7e6 + 0.8 * along]), wavelength=50, depth=400
    )
    expected = {
        "aperture": 495,
        "beam_width": 0.886 / 500,
        "sidelobe_ratio": 0.0472,
        "aliasing_limit": 0.1,
        "beam_angle": np.degrees(0.886 * 50 / 500),
        "near_field_limit": 495**2 / 200,
        "fresnel_radius": 100,
    }
    assert figures[list(expected)].to_dict() == pytest.approx(expected, rel=2e-3)


def test_comparison_has_the_closed_form_sidelobes():
    table = arrays.compare(["square", "circle", "triangle"])
    assert table.sidelobe_ratio["square"] == pytest.approx(0.0475, abs=2e-4)
    assert table.sidelobe_ratio["circle"] == pytest.approx(scipy.special.j0(3.8317) ** 2, rel=1e-3)
    assert table.sidelobe_ratio["triangle"] == pytest.approx(1, abs=1e-4)
    assert table.aliasing_limit["triangle"] == pytest.approx(1 / (np.sqrt(3) * 320 / 3), rel=1e-3)


def along_rays(table, limit):
    """The widest half-power width, and the highest power beyond the first minimum of any ray."""
    k, width, sidelobe = np.linspace(0, limit, 501), 0, 0
    for angle in np.radians(np.arange(0, 180, 1.0)):
        along = table.x.values * np.cos(angle) + table.y.values * np.sin(angle)
        power = np.abs(np.exp(2j * np.pi * np.outer(k, along)).mean(axis=1)) ** 2
        minimum = np.argmax(np.diff(power) > 0)
        width = max(width, 2 * np.interp(-0.5, -power[:minimum], k[:minimum]))
        sidelobe = max(sidelobe, power[minimum:].max())
    return width, sidelobe


@pytest.mark.slow
def test_65_searched_receivers_beat_the_star_of_129():
    star_width, star_sidelobe = along_rays(arrays.layout("star"), 0.05)
    found = arrays.search(65, 320, max_wavenumber=0.05, tries=1)
    width, sidelobe = along_rays(found, 0.05)
    assert len(found) == 65 and found.abs().max().max() <= 160 + 1e-9
    assert width <= 1.1 * star_width
    assert sidelobe < 0.4 * star_sidelobe
    figures = arrays.describe(found, max_wavenumber=0.05)
    assert (figures.beam_width, figures.sidelobe_ratio) == pytest.approx((width, sidelobe), rel=0.02)


@pytest.mark.slow
def test_search_stays_in_a_polygon_and_keeps_the_asked_beam():
    corners = np.array([(0, 0), (300, 0), (300, 100), (100, 100), (100, 300), (0, 300)])
    origin = np.array([5e5, 7e6])
    found = arrays.search(16, corners + origin, max_wavenumber=0.02, beam_width=0.005, tries=1) - origin
    assert (found.min(axis=1).between(-1e-6, 100 + 1e-6) & (found.max(axis=1) <= 300 + 1e-6)).all()
    assert arrays.describe(found).beam_width <= 0.00505
    with pytest.warns(DaskseisWarning, match="too narrow"):
        arrays.search(6, (100, 0), max_wavenumber=0.05, beam_width=0.002, tries=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: arrays.layout("spiral"), "name must be"),
        (lambda: arrays.layout("star", spacing=7), "divide"),
        (lambda: arrays.layout("star", count=7), "count"),
        (lambda: arrays.layout("triangle", count=7), "triangle holds"),
        (lambda: arrays.response([0, 1], weights=[1, -1]), "add up to zero"),
        (lambda: arrays.response([0, np.nan]), "finite"),
        (lambda: arrays.response(np.zeros((3, 3))), "shape"),
        (lambda: arrays.describe([1, 1]), "different places"),
        (lambda: arrays.describe("star", max_wavenumber=50), "cycles per metre"),
        (lambda: arrays.compare([[0, 1]]), "layouts must"),
        (lambda: arrays.search(10, -5, max_wavenumber=0.05), "area must"),
        (lambda: arrays.search(10, 320, max_wavenumber=1e-3), "main lobe"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(DaskseisError, match=message):
        call()

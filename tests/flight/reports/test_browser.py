"""Reports in a real browser."""

import numpy as np
import pytest

from compaware_flight.reports import build_comparison, build_report
from tests.flight.reports.browser import CHROMIUM, Browser
from tests.flight.reports.test_reports import HOSTILE, write_learned, write_replay
from tests.flight.runs.test_diagnosis import DRIFT, during, write_flight

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="there is no chromium on the PATH")

DISTURBANCE, PATH, HEIGHT = (f"document.querySelectorAll('figure.plot')[{i}]" for i in range(3))


PAINTED = """[...document.querySelectorAll('canvas')].map((canvas) => {
    const { data } = canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height);
    return data.filter((blue, i) => i % 4 == 2 && blue > data[i - 2] + 60).length > 50;
})"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture(scope="module")
def replay(tmp_path_factory):
    write_replay(folder := tmp_path_factory.mktemp("replay"))
    return build_report(folder)


@pytest.fixture
def page(browser, replay):
    if browser.evaluate("location.href") != replay.resolve().as_uri():
        browser.open(replay, height=1600)
    return browser


def view(page, figure, axis="x"):
    return np.array(page.evaluate(f"{figure}.dataset.{axis}").split(","), dtype=float)


def point(page, figure, x):
    """Return the pixel of a value on a plot's horizontal axis, which has margins of 54 and 12 pixels."""
    box = page.evaluate(f"{figure}.querySelector('canvas').getBoundingClientRect().toJSON()")
    return float(np.interp(x, view(page, figure), [box["left"] + 54, box["right"] - 12])), box["top"] + 80


def test_every_plot_is_drawn_without_an_error_or_another_file(page):
    assert page.evaluate(PAINTED) == [True] * 5
    assert page.problems == []
    assert [address.rpartition("/")[2] for address in page.requests] == ["report.html"]


def test_users_text_stays_text(page):
    page.mouse("mouseMoved", *point(page, DISTURBANCE, 2.0), button="none")
    assert HOSTILE in page.evaluate(f"{DISTURBANCE}.querySelector('output').textContent")
    assert page.evaluate("document.querySelector('header').textContent").count(HOSTILE) == 1
    assert page.evaluate("[document.images.length, document.scripts.length]") == [0, 2]
    assert page.problems == []


def test_one_outlier_does_not_flatten_an_axis(page):
    low, high = view(page, DISTURBANCE, "y")  # the labels are 5 to 15 % of the weight, and one is 500 %
    assert 3 < low < 5 < 15 < high < 17


def test_a_drag_zooms_every_plot_over_time_and_a_double_click_goes_back(page):
    whole, ground = view(page, HEIGHT), view(page, PATH)
    start, end = (point(page, DISTURBANCE, x) for x in (3.5, 4.5))
    for kind, where in [("mousePressed", start), ("mouseMoved", end), ("mouseReleased", end)]:
        page.mouse(kind, *where)
    np.testing.assert_allclose(view(page, HEIGHT), [3.5, 4.5], atol=0.05)
    np.testing.assert_array_equal(view(page, PATH), ground)
    assert view(page, DISTURBANCE, "y")[1] > 500
    for kind in ("mousePressed", "mouseReleased"):
        page.mouse(kind, *end, clickCount=2)
    np.testing.assert_array_equal(view(page, HEIGHT), whole)


def test_the_path_zooms_by_its_buttons(page):
    before = np.ptp(view(page, PATH))
    page.evaluate(f"{PATH}.querySelector('button').click()")
    assert np.ptp(view(page, PATH)) == pytest.approx(before / 2)


def test_a_bad_flight_shows_its_whole_error_and_names_a_red_stretch(browser, tmp_path):
    write_flight(
        tmp_path, error=DRIFT + 1e-4 * np.sin(np.arange(3000)).reshape(-1, 3), limit=during(10, 11, "max_tilt", "")
    )
    browser.open(build_report(tmp_path), height=1600)
    error, throttle = (f"document.querySelectorAll('figure.plot')[{i}]" for i in (1, 2))
    assert browser.evaluate("document.querySelector('.cause p').textContent").startswith("The tilt was saturated")
    assert view(browser, error, "y")[1] > 400
    browser.mouse("mouseMoved", *point(browser, throttle, 10.5), button="none")
    assert "lap 2 · the tilt was saturated" in browser.evaluate(f"{throttle}.querySelector('output').textContent")


def test_a_learned_field_and_a_comparison_are_drawn_and_fit_a_phone(browser, tmp_path):
    folders = write_learned(tmp_path / "learned"), write_flight(tmp_path / "other", error=DRIFT)
    for path, plots in ((build_report(folders[0]), 7), (build_comparison(folders)[0], 3)):
        browser.open(path, width=390)
        assert (browser.evaluate(PAINTED), browser.problems) == ([True] * plots, [])
        assert browser.evaluate("document.documentElement.scrollWidth") == 390

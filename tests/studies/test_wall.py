from concurrent.futures import ThreadPoolExecutor

import pytest

from compaware_flight import runs
from compaware_flight.config import FlightConfig
from compaware_flight.files import override, read_table
from compaware_flight.reports import build_report
from compaware_studies import wall


def test_the_study_finds_the_least_safe_margin_and_reports_every_row(tmp_path, monkeypatch):
    course = wall._course()
    monkeypatch.setattr(wall, "_course", lambda: course | {"reference.waypoints": course["reference.waypoints"][:17]})
    base = override(FlightConfig(), {"learner.adapt": False, "mission.landing_timeout": 10})
    with ThreadPoolExecutor(1) as executor:
        rows = wall.run(base, tmp_path, seeds=1, budgets=[1], executor=executor)
    assert [row.contender for row in rows] == ["aware", "agnostic", "fixed margin"] * 2
    for aware, agnostic, fixed in (rows[:3], rows[3:]):
        assert (aware.completed, aware.crossings, fixed.crossings) == (1, 0, 0)
        assert 0 < aware.closest[0] < aware.stand_off[0] < 0.15
        assert agnostic.stand_off[0] < aware.stand_off[0]
        assert fixed.margin > 0 and fixed.closest[0] < 0.01
    folder = tmp_path / "aware-1-with-accelerometer/flights/seed0"
    flown, table = runs.read_summary(folder)["barriers"], read_table(folder / runs.FLIGHT, ["py"], text=["phase"])
    # The filter also sees the state that ends the flight, whose row already belongs to the landing.
    last = wall.WALL + flown["origin"][1] - table["py"][list(table.text["phase"]).index("landing")]
    assert flown["closest"] == pytest.approx(min(rows[0].closest[0], last), abs=1e-4)
    assert "A path through a wall" in build_report(tmp_path).read_text("utf-8")

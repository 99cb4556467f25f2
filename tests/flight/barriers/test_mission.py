import numpy as np
import pytest

from compaware_flight import runs
from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.files import override, read_table
from compaware_flight.mission import fly
from compaware_flight.reports import build_report
from compaware_flight.reports.flight import flight_page

WALL = {"shape": "wall", "point": [0.3, 0, 0], "normal": [-1, 0, 0], "clearance": 0.1}
POLE = {"shape": "cylinder", "centre": [-1, 1], "radius": 0.2}
FLOOR = {"shape": "wall", "point": [0, 0, 0.5], "normal": [0, 0, 1]}


def test_a_reference_far_behind_a_wall_is_flown_to_its_end_and_drawn(tmp_path):
    keys = {"controller.law": "indi", "reference.duration": 5, "safety.max_error": 0.6, "barriers": [WALL, POLE, FLOOR]}
    summary = fly(override(FlightConfig(), keys), tmp_path)
    table = read_table(tmp_path / runs.FLIGHT, ["px", "ref_px"], text=["phase"])
    origin, tracking = summary["barriers"]["origin"], np.array(table.text["phase"]) == "tracking"
    assert summary["outcome"] == "completed" and summary["max_error"] > 0.8
    assert 0.1 < table["px"][tracking].max() - origin[0] < 0.2

    plots = {block.title: block for block in flight_page(tmp_path, summary).blocks}
    drawn = plots["Path"].panels[0].series[-1]
    x, y = (np.column_stack([drawn.x, drawn.y]) - origin[:2])[np.isfinite(drawn.x)].T
    assert x[:2] == pytest.approx(0.3) and np.hypot(x[2:] + 1, y[2:] - 1) == pytest.approx(0.2)
    assert "active" in [name for *_, name in plots["Barriers"].axis.shades]
    assert "closest approach" in build_report(tmp_path).read_text("utf-8")


@pytest.mark.parametrize("barrier", [WALL | {"normal": [1, 0, 0]}, POLE | {"radius": 2}, FLOOR | {"point": [0, 0, 2]}])
def test_a_take_off_on_the_wrong_side_is_refused_before_anything_is_written(tmp_path, barrier):
    with pytest.raises(InputError, match=r"barriers\.1: .* on the wrong side"):
        fly(override(FlightConfig(), {"barriers": [POLE, barrier]}), tmp_path / "run")
    assert not (tmp_path / "run").exists()

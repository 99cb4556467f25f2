import re
import shutil

import numpy as np
import pytest

from compaware_flight import runs
from tests.cli.test_stored_run import FIXTURES
from tests.flight.runs.test_diagnosis import DRIFT, Z, during, eight, write_flight


@pytest.fixture
def flights(tmp_path):
    """Two flights with errors of 20 and 10 mm, the second in a folder whose name is markup."""
    for name, error in {"stiff": 0.02, "<b>[red]soft": 0.01}.items():
        config = f"mass: 1\ncontroller: {{gain: {100 * error}}}\nsafety: {{max_tilt: 50}}\n"
        runs.write_summary(write_flight(tmp_path / name, error=error * Z, config=config), "flight", {"law": "pid"})
    return "stiff", "<b>[red]soft"


def test_two_flights_are_set_side_by_side(compaware, flights, tmp_path):
    result = compaware("report", *flights)
    assert result.code == 0
    for line in (r"tracking RMSE \(mm\) +20.0 +10.0", r"controller.gain +2.0 +1.0", r"^3 +20.0 +10.0"):
        assert re.search(line, result.out, re.MULTILINE)
    assert "The tracking error of <b>[red]soft is 0.5 times that of stiff." in result.out
    assert "mass" not in result.out and "same path" not in result.out
    assert "<b>" not in (tmp_path / flights[1] / "comparison.html").read_text(encoding="utf-8")
    assert not list(tmp_path.glob(f"*/{runs.REPORT}"))


def test_a_comparison_tells_of_a_bad_flight_and_of_another_path(compaware, flights, tmp_path):
    write_flight(tmp_path / "killed", eight(period=7), DRIFT, throttle=during(10, 11, 0.9, 0.4))
    out = compaware("report", flights[0], "killed", "--out", "both.html").out
    assert "killed: The throttle was saturated" in out and "killed did not track the same path" in out
    assert float(re.search(r"saturated +0.0% +([\d.]+)%", out)[1]) == pytest.approx(5, abs=0.5)
    assert (tmp_path / "both.html").is_file()


@pytest.mark.parametrize("names", [("run_v1", "release_0_2/run"), ("replay_v1", "release_0_2/replay")])
def test_runs_of_earlier_releases_can_be_compared(compaware, tmp_path, names):
    folders = [shutil.copytree(FIXTURES / name, tmp_path / name / "same") for name in names]
    first, second = (np.linalg.norm(runs.read_summary(folder)["rmse"]) for folder in folders)
    ratio = re.search(f"error of {names[1]}/same is ([\\d.]+) times", compaware("report", *folders).out)[1]
    assert float(ratio) == pytest.approx(second / first, rel=0.05)


def test_what_cannot_be_compared_is_refused(compaware, flights):
    for arguments, reason in [
        ((flights[0], FIXTURES / "replay_v1"), "replay_v1 is a replay"),
        ((flights[0], "nowhere"), "nowhere is not a run folder"),
        ((*flights, "--out", f"{flights[0]}/{runs.FLIGHT}"), "ends in .html"),
        ((flights[0], "--out", "one.html"), "is for a comparison"),
        (flights * 4, "not 8"),
    ]:
        result = compaware("report", *arguments)
        assert (result.code, reason in result.err) == (2, True)

import json
import statistics

import numpy as np
import pytest

from benchmarks.flights import MASSES
from compaware_flight.config import FlightConfig
from compaware_flight.replay import replay
from tests.flight.learning.flights import impulse, samples

HEADER = "t,px,py,pz,vx,vy,vz,qw,qx,qy,qz,thrust"


def write_log(path, seconds=3.0, rate=50, change=lambda rows: rows):
    rows = np.array([[s.time, *s.position, *s.velocity, *s.attitude, f] for s, f in samples(seconds, 2.0, rate)])
    rows[:, 1:4] = [0, 0, 2] + np.cumsum(rows[:, 4:7], 0) / rate
    np.savetxt(path, change(rows), delimiter=",", header=HEADER, comments="")
    return path


def predictions(folder):
    return np.loadtxt(folder / "predictions.csv", delimiter=",", skiprows=1)


def test_a_replay_writes_its_files_and_its_summary_is_that_of_its_predictions(compaware, tmp_path):
    result = compaware("replay", write_log(tmp_path / "log.csv"), "--mass", 2, "--out", "run")
    assert result.code == 0
    assert "report.html" in result.out
    files = {path.name for path in (tmp_path / "run").iterdir()}
    assert files == {"checkpoint.pt", "config.yaml", "context.csv", "predictions.csv", "report.html", "summary.json"}
    rows, summary = predictions(tmp_path / "run"), json.loads((tmp_path / "run/summary.json").read_text())
    start, end, label, mean, std = np.split(rows, [1, 2, 5, 8], axis=1)
    np.testing.assert_allclose(label, 2 * (impulse(end) - impulse(start)) / (end - start), atol=1e-6)
    last = 2 * (impulse(start) - impulse(start - 0.1)) / 0.1
    np.testing.assert_allclose(summary["rmse"], np.sqrt(np.mean((label - mean) ** 2, 0)))
    np.testing.assert_allclose(summary["last_value_rmse"], np.sqrt(np.mean((label - last) ** 2, 0)), rtol=1e-5)
    assert summary["coverage"] == pytest.approx(np.mean(abs(label - mean) < 1.96 * std))


def test_the_summary_says_how_much_time_was_left_out_and_why(compaware, tmp_path):
    (tmp_path / "heavy.yaml").write_text("mass: 2")
    lossy = write_log(tmp_path / "log.csv", 4, 10, lambda rows: np.delete(rows, [5, 12, *range(20, 29)], axis=0))
    result = compaware("replay", lossy, "heavy.yaml", "--out", "run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["left_out"] == pytest.approx({"gap in the data": 1.1, "start or end of a stretch": 0.1})
    assert (summary["labelled"], summary["duration"], summary["labels"]) == pytest.approx((2.8, 4, 26))
    assert "Labelled 2.8 s of 4.0 s. Left out: 1.1 s gap in the data" in result.out
    assert [each["seconds"] for each in summary["horizons"]] == [0.1, 0.3, 1.0]


def test_a_forecast_uses_nothing_after_the_start_of_its_interval(tmp_path):
    def other_future(rows):
        rows[rows[:, 0] > 2.001, 1:] *= 1.02
        return rows

    logs = write_log(tmp_path / "a.csv"), write_log(tmp_path / "b.csv", change=other_future)
    one, other = (predictions(replay(log, FlightConfig(mass=2), tmp_path / log.stem)[0]) for log in logs)
    past = one[:, 0] < 2.001
    np.testing.assert_array_equal(one[past, 5:], other[past, 5:])
    assert (one[~past, 5:8] != other[~past, 5:8]).all()


def test_real_flights_are_forecast_better_than_by_the_last_label(data, tmp_path):
    ratios = []
    for name, mass in MASSES.items():
        folder, summary = replay(data / "flights" / f"{name}.csv", FlightConfig(mass=mass), tmp_path / name)
        ratios.append(np.linalg.norm(summary["rmse"]) / np.linalg.norm(summary["last_value_rmse"]))
        assert 0.90 <= summary["coverage"] <= 0.99
        assert np.diff(predictions(folder)[:, :2]).max() < 0.2
    assert statistics.geometric_mean(ratios) <= 0.74
    assert max(ratios) <= 1.0


def test_an_autopilots_own_log_is_forecast_better_than_by_simple_filters(data, tmp_path):
    config = FlightConfig(mass=25, log={"end": 50})
    _, summary = replay(data / "onboard/quiver_87.bin", config, tmp_path)
    assert summary["accelerometer"]
    assert summary["horizons"][0]["ratio"] < 0.92
    assert 0.93 < summary["coverage"] < 0.97


@pytest.mark.parametrize(
    ("log", "arguments", "message"),
    [
        ({}, [], "--mass"),
        ({}, ["hover", "--config", "windy"], "two configs"),
        ({}, ["--mass", "-1"], "mass"),
        ({}, ["--mass", 2, "--set", "learner.windw=5"], "window"),
        ({"rate": 3}, ["--mass", 2], "too slow for labels at 10 Hz"),
        ({}, ["--mass", 2, "--set", "learner.rate=0.5"], "too short"),
    ],
)
def test_bad_input_is_named_and_leaves_no_folder(compaware, tmp_path, log, arguments, message):
    result = compaware("replay", write_log(tmp_path / "log.csv", **log), *arguments)
    assert result.code == 2
    assert message in result.err
    assert not (tmp_path / "runs").exists()

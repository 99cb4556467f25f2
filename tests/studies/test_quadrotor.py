import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from compaware_flight import runs
from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.files import load_config, override
from compaware_flight.reports import build_report
from compaware_flight.sweep.results import Estimate
from compaware_studies import quadrotor
from compaware_studies.quadrotor.contenders import CONTENDERS, MAP, PROTOCOL, TUNING_FLIGHTS
from compaware_studies.quadrotor.tuning import coordinate_search, stored_gains, tune

BRIEF = override(
    FlightConfig(),
    {
        "reference": {"duration": 2.0, "width": 0.5, "altitude": 0.6},
        "mission": {"settle_time": 0.5, "spool_time": 0, "throttle_ramp": 0.4},
        "link.rate": 20,  # A faster law raises it to its own rate.
    },
)


@pytest.fixture
def executor():
    with ThreadPoolExecutor(1) as one_thread:
        yield one_thread


def test_the_search_finds_the_bottom_of_a_bowl_beside_a_cliff():
    def cost(point):
        return math.inf if point["a"] > 6 else 1 + math.log(point["a"] / 5) ** 2 + math.log(point["b"] / 0.1) ** 2

    search = coordinate_search({"a": 1.0, "b": 1.0})
    tried = [next(search)]
    for _ in range(29):
        tried.append(search.send(cost(tried[-1])))
    assert min(tried, key=cost) == pytest.approx({"a": 5, "b": 0.1}, rel=0.1)


def test_an_interval_is_students():
    values = np.random.default_rng(0).normal(size=10)
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    estimate = Estimate.of([*values, None])
    assert (estimate.mean, estimate.half_width) == pytest.approx(((low + high) / 2, (high - low) / 2))
    assert (Estimate.of([0.002]).show(1e3), Estimate.of([]).show(1)) == ("2.0", "–")


def test_every_contender_has_stored_gains_for_just_its_tunable_keys():
    tunable = {name: set(each.tunable) for name, each in (CONTENDERS | {"protocol": PROTOCOL}).items() if each.tunable}
    assert {name: set(gains) for name, gains in stored_gains().items()} == tunable


def test_tuning_keeps_the_best_trial(tmp_path, executor, monkeypatch):
    monkeypatch.delitem(TUNING_FLIGHTS, "rough")
    gains = tune({"nominal": CONTENDERS["nominal"]}, BRIEF, tmp_path, budget=3, executor=executor)
    best = min(tmp_path.glob("round-*/flights/*"), key=lambda folder: np.prod(runs.read_summary(folder)["rmse"]))
    assert (
        gains["nominal"]["controller.bandwidth"] == load_config(FlightConfig, best / runs.CONFIG).controller.bandwidth
    )
    assert gains["nominal"]["controller.bandwidth"] > BRIEF.controller.bandwidth


def test_a_small_study_is_fair_tabulated_drawn_and_resumed(tmp_path, executor, monkeypatch):
    monkeypatch.setitem(quadrotor.study.ITERATIONS, "paper", (5,))
    for name in set(CONTENDERS) - {"pid", "ours"}:
        monkeypatch.delitem(CONTENDERS, name)
    tables = quadrotor.run(BRIEF, tmp_path, seeds=1, parts=["paper", "baselines"], executor=executor)

    aware, agnostic = (tmp_path / "paper" / "flights" / f"{side}5-seed0" for side in ("aware", "agnostic"))
    assert load_config(FlightConfig, agnostic / runs.CONFIG) == load_config(
        FlightConfig, aware / runs.CONFIG, ["learner.sigma=agnostic"]
    )
    errors, times, beyond = tables
    x, y, z = (f"{1e3 * error:.1f}" for error in runs.read_summary(aware)["rmse"])
    assert errors.rows[0] == ["5", "aware", x, y, z, "1 of 1", "91.5, 66.4, 142"]
    assert times.rows[1][-1] == "15.2"
    assert [row[-2] for row in beyond.rows] == ["1 of 1"] * 8
    assert len(runs.read_summary(tmp_path)["baselines"]) == 8
    assert {path.name for path in tmp_path.glob("*.png")} == {"paper.png", "baselines.png"}
    assert "91.5, 66.4, 142" in build_report(tmp_path).read_text(encoding="utf-8")

    executor.shutdown()
    assert quadrotor.run(BRIEF, tmp_path, seeds=1, parts=["paper", "baselines"], executor=executor) == tables
    with pytest.raises(InputError, match="different sweep"):
        quadrotor.run(FlightConfig(), tmp_path, seeds=1, parts=["paper"], executor=executor)


def test_the_map_flies_both_sides_alike_and_gives_their_ratio(tmp_path, executor, monkeypatch):
    for key, values in MAP.items():
        monkeypatch.setitem(MAP, key, values[:1])
    (table,) = quadrotor.run(BRIEF, tmp_path, seeds=1, parts=["map"], executor=executor)
    agnostic, aware = sorted(tmp_path.glob("map/flights/*"))
    config = load_config(FlightConfig, aware / runs.CONFIG, ["learner.sigma=agnostic"])
    assert load_config(FlightConfig, agnostic / runs.CONFIG) == config and config.learner.noise_factor == 0.05
    worse, better = (np.linalg.norm(runs.read_summary(side)["rmse"]) for side in (agnostic, aware))
    assert table.rows[0][5] == f"{worse / better:.2f}" and (tmp_path / "map.png").exists()


@pytest.mark.parametrize("part", ["weak", "baselines"])
def test_a_study_that_the_first_release_planned_goes_on_with_the_same_flights(tmp_path, executor, part):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures/study_v1", tmp_path / "study")
    runs.write_summary(folder, "quadrotor", {"outcome": "unfinished"})
    planned = (folder / part / "plan.json").read_text()
    base = override(FlightConfig(), {"reference": {"duration": 1, "width": 0.2}, "mission.settle_time": 0.2})
    executor.shutdown()  # so the study stops at its first flight, having checked and rewritten its plan
    with pytest.raises(RuntimeError, match="after shutdown"):
        quadrotor.run(base, folder, seeds=1, parts=[part], executor=executor)
    assert (folder / part / "plan.json").read_text() == planned

import numpy as np
import pytest

from compaware_flight import runs
from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.files import load_config, override
from compaware_flight.learning.checkpoint import read_checkpoint
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.mission import fly
from compaware_flight.tracking.metrics import Durations

EIGHT = {"reference.shape": "figure_eight", "reference.duration": 8.0, "mission.settle_time": 3.0}


def tracking(table, stem):
    return table.stack([stem + axis for axis in "xyz"])[np.array(table.text["phase"]) == "tracking"]


@pytest.mark.parametrize(("law", "firmware"), [("explicit", "px4"), ("socp", "arducopter")])
def test_learning_beats_the_nominal_law_on_the_figure_eight(fly_short, law, firmware):
    flown = fly_short(EIGHT | {"controller.law": law, "simulator.firmware": firmware})
    nominal = fly_short(EIGHT | {"controller.law": "nominal", "simulator.firmware": firmware})
    assert flown.outcome == "completed"
    flown.assert_landed_gently()
    assert np.ptp(tracking(flown.table, "p")[:, 0]) > 2
    assert max(flown.summary["rmse"]) < 0.05
    assert np.linalg.norm(flown.summary["rmse"]) < 0.5 * np.linalg.norm(nominal.summary["rmse"])
    assert 0.85 < flown.summary["coverage"] <= 1


@pytest.mark.parametrize(
    "lag",
    [
        {"simulator.faults.delay": 0.03, "simulator.vehicle.motor_lag": 0.05},
        {"simulator.sensors": {"latency": 0.04, "velocity_noise": 0.03}, "simulator.firmware": "arducopter"},
    ],
    ids=["slow link and motors", "late and noisy estimate"],
)
def test_the_default_gains_stay_calm_on_a_laggy_vehicle(fly_short, lag):
    flown = fly_short(EIGHT | lag | {"controller.law": "explicit"})
    assert max(flown.summary["rmse"]) < 0.045
    assert flown.summary["effort"] < 2.0  # The path and the drag ask for 1.5 N; a limit cycle takes over 4.


def test_a_drifting_velocity_estimate_is_corrected_from_the_position(fly_short):
    drifting = {"simulator.sensors.velocity_drift": 0.1, "reference.duration": 10.0}
    corrected, trusting = fly_short(drifting), fly_short(drifting | {"controller.drift_time": 1e6})
    assert np.linalg.norm(corrected.summary["rmse"]) < 0.7 * np.linalg.norm(trusting.summary["rmse"])


def test_the_summary_agrees_with_the_rows(fly_short):
    flown = fly_short({"reference.shape": "figure_eight"})
    errors, forces = tracking(flown.table, "p") - tracking(flown.table, "ref_p"), tracking(flown.table, "force_")
    assert flown.summary == runs.read_summary(flown.folder)
    np.testing.assert_allclose(flown.summary["rmse"], np.sqrt((errors**2).mean(0)), rtol=1e-2)
    assert flown.summary["max_error"] == pytest.approx(np.linalg.norm(errors, axis=1).max(), rel=1e-2)
    assert flown.summary["effort"] == pytest.approx(np.sqrt(((forces - [0, 0, 1.5 * 9.81]) ** 2).sum(1).mean()), 1e-3)
    assert (np.diff(flown.table["t"]) > 0).all()


@pytest.mark.parametrize(
    "vehicle",
    [
        {"mass": 0.03, "simulator.vehicle.thrust_to_weight": 1.8},
        {"mass": 2.0, "simulator.vehicle.thrust_to_weight": 6.0, "simulator.firmware": "arducopter"},
        {"mass": 0.5, "simulator.vehicle.mass": 1.5, "mission.rate": 10.0},
    ],
    ids=["weak", "strong", "wrong mass and slow loop"],
)
def test_hover_throttle_is_found_at_take_off(fly_short, vehicle):
    flown = fly_short(vehicle)
    assert flown.outcome == "completed"
    held = flown.table["throttle"][np.array(flown.table.text["phase"]) == "tracking"].mean()
    assert flown.summary["hover_throttle"] == pytest.approx(held, rel=0.03)
    assert flown.table["pz"].max() < 0.8 + 0.2


def test_a_run_repeats_from_its_folder_alone(fly_short, tmp_path):
    waypoints = tmp_path / "path.csv"
    waypoints.write_text("t,x,y,z\n0,0.3,0,0.8\n2,0.8,0.4,1\n")
    first = fly_short({"reference.file": str(waypoints), "seed": 7, "controller.law": "explicit"})
    waypoints.unlink()
    again = fly(load_config(FlightConfig, first.folder / runs.CONFIG), tmp_path / "again")
    assert again["rmse"] == first.summary["rmse"]
    np.testing.assert_allclose(tracking(first.table, "p")[-1], [0.8, 0.4, 1], atol=0.1)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"reference.width": 7, "reference.period": 30}, "safety.radius"),
        ({"reference.altitude": 3}, "safety.ceiling"),
        ({"reference.period": 3}, "safety.max_tilt"),
        ({"reference.waypoints": [[0, 0, 0, 1], [5, 0, 0, 0]]}, "safety.floor"),
        ({"mission.rate": 5}, "learner.rate"),
    ],
)
def test_an_impossible_flight_is_refused_before_anything_is_written(tmp_path, changes, reason):
    with pytest.raises(InputError, match=reason):
        fly(override(FlightConfig(), changes), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_checkpoint_starts_the_next_flight_warm_unless_it_does_not_fit(fly_short, tmp_path):
    learning = {"controller.law": "explicit", "reference.duration": 1.5}
    cold = fly_short(learning)
    checkpoint = cold.folder / runs.CHECKPOINT
    warm = fly_short(learning | {"learner.checkpoint": str(checkpoint)})
    first, second = (read_checkpoint(each.folder / runs.CHECKPOINT, LearnerConfig(), 1.5) for each in (cold, warm))
    assert len(second.samples[0]) == 2 * len(first.samples[0]) > 20

    (tmp_path / "cut.pt").write_bytes(checkpoint.read_bytes()[:-100])
    for unfit in ({"checkpoint": str(tmp_path / "cut.pt")}, {"checkpoint": str(checkpoint), "inputs": ["velocity"]}):
        with pytest.raises(InputError, match=r"\.pt"):
            fly(override(FlightConfig(), {"learner": unfit}), tmp_path / "run")
        assert not (tmp_path / "run").exists()


def test_quantiles_of_tick_times_are_within_a_percent():
    times, durations = np.random.default_rng(0).lognormal(-7, 1, 20_000), Durations()
    assert durations.summary() is None
    for time in times.tolist():
        durations.add(time)
    expected = {"median": np.median(times), "p99": np.quantile(times, 0.99), "worst": times.max()}
    assert durations.summary() == pytest.approx(expected, rel=0.015)


def test_a_load_that_swings_six_times_a_lap_is_not_learned_as_a_place(tmp_path):
    load = {"mass": 0.32, "slosh": 0.9, "frequency": 1.19, "damping": 0.005}
    keys = {"seed": 11, "simulator.payload": load, "reference": {"period": 5, "duration": 9}}
    with_gp, without = (
        np.linalg.norm(fly(override(FlightConfig(), keys | {"controller.law": law}), tmp_path / law)["rmse"])
        for law in ("predictive", "indi")
    )
    assert with_gp < 1.2 * without

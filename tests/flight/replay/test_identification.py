"""Drag, wind, hover throttle and lags against the simulator's truth."""

import math

import numpy as np
import pytest

from compaware_flight.config import FlightConfig
from compaware_flight.files import override
from compaware_flight.logs import LogConfig, read_log
from compaware_flight.mission import fly
from compaware_flight.replay.identification import identify
from tests.flight.logs.test_true_labels import fly as level_flight

DRAG, WIND, MOTOR_LAG, LATENCY, THRUST_TO_WEIGHT = 0.5, [-2.0, 1.0], 0.06, 0.012, 2.5


def test_the_simulators_truth_is_inside_narrow_intervals(tmp_path):
    path = [[t, 1.2 * math.sin(0.9 * t), 0.8 * math.sin(1.3 * t), 1.5 + 0.15 * math.sin(3 * t)] for t in np.r_[:28:0.1]]
    vehicle = {"rotor_drag": DRAG, "body_drag": 0, "motor_lag": MOTOR_LAG, "thrust_curvature": 0}
    simulator = {
        "vehicle": vehicle | {"thrust_to_weight": THRUST_TO_WEIGHT},
        "wind": {"velocity": [*WIND, 0]},
        "payload": {"mass": 0},
        "battery": {"endurance": 1e6},
        "sensors": {"latency": LATENCY},
    }
    fly(
        override(FlightConfig(), {"controller.law": "pid", "reference.waypoints": path, "simulator": simulator}),
        tmp_path,
    )
    figures = identify(read_log(tmp_path / "flight.tlog", LogConfig(), 1.5), 1.5)
    truths = {"drag": DRAG, "wind": WIND, "hover_throttle": 1 / THRUST_TO_WEIGHT, "thrust_lag": MOTOR_LAG + LATENCY}
    for name, truth in truths.items():
        assert (abs(np.subtract(figures[name]["value"], truth)) < figures[name]["error"]).all(), name
        assert np.max(figures[name]["error"]) < 0.5 * np.linalg.norm(truth), name


def identified(columns, folder):
    np.savetxt(folder / "flight.csv", np.column_stack(list(columns.values())), delimiter=",", header=",".join(columns))
    return identify(read_log(folder, LogConfig(), 1.5), 1.5)


def test_a_still_hover_identifies_only_its_thrust_and_its_sag(tmp_path):
    columns = level_flight(20, seconds=60)
    columns["thrust"] *= 1.1 * (1 + 0.03 * (columns["t"] - 30) / 60)
    figures = identified(columns, tmp_path)
    assert figures.keys() == {"hover_thrust", "hover_drift"}
    assert figures["hover_thrust"]["value"] == pytest.approx(1.1 * 1.5 * 9.81, rel=0.002)
    assert figures["hover_drift"]["value"] == pytest.approx(0.03, rel=0.05)


def test_the_attitude_lag_is_how_late_the_tilt_follows_its_command(tmp_path):
    columns = level_flight(50, seconds=20)
    command, pitch = (0.1 * np.sin(2 * t) + 0.05 * np.sin(5 * t) for t in (columns["t"], columns["t"] - 0.14))
    columns |= {"force_x": np.sin(command), "force_y": 0 * command, "force_z": np.cos(command)}
    figures = identified(columns | {"qw": np.cos(pitch / 2), "qy": np.sin(pitch / 2)}, tmp_path)
    assert figures["attitude_lag"]["value"] == pytest.approx(0.14, abs=0.006)

"""Flights written in closed form, each with one known fault, and a few from the simulator."""

import math

import numpy as np
import pytest

from compaware_flight import geometry, runs
from compaware_flight.config import FlightConfig
from compaware_flight.files import dump_config, override
from compaware_flight.mission import fly
from compaware_flight.runs.columns import vector
from compaware_flight.runs.diagnosis import explain
from compaware_flight.runs.diagnosis.flight import stored_settings

TIME = np.arange(1000) / 50
X, Y, Z = np.eye(3)
DRIFT = np.outer(np.clip(TIME - 10, 0, 1) ** 2 * np.exp(-(np.maximum(TIME - 11, 0) ** 2)), 0.4 * X)


def eight(time=TIME, period=6):
    return np.sin(np.outer(time, [1, 2, 0]) * math.tau / period) * [1.5, 0.75, 0] + Z


def write_flight(folder, reference=None, error=0.0, rows=slice(None), config=None, **changes):
    """Write the columns of the first release, for a vehicle of 1 kg in still air that has exactly this error."""
    reference = eight() if reference is None else reference
    position = reference + error
    velocity = np.gradient(position, TIME, axis=0, edge_order=2)
    force = np.gradient(velocity, TIME, axis=0, edge_order=2) + 9.81 * Z
    thrust = np.linalg.norm(force, axis=1)
    attitude = geometry.normalise(np.column_stack([thrust + force[:, 2], np.cross(Z, force)]))  # the shortest turn
    names = ["t", *vector("p", "v", "ref_p", "force_"), "qw", *vector("q"), "thrust", "throttle"]
    values = np.column_stack([TIME + 100, position, velocity, reference, force, attitude, thrust, thrust / 25])
    columns = dict(zip(names, values.round(6).T, strict=True)) | changes
    cells = zip(*(map(str, np.broadcast_to(each, len(TIME))[rows].tolist()) for each in columns.values()), strict=True)
    folder.mkdir(exist_ok=True)
    (folder / runs.FLIGHT).write_text("\n".join(map(",".join, [columns, *cells])) + "\n")
    (folder / runs.CONFIG).write_text(config or "mass: 1\nsafety: {max_tilt: 50}\n")
    return folder


def during(start, end, value, otherwise):
    return np.where((start <= TIME) & (end > TIME), value, otherwise)


def ringing(frequency, size, axis=Y):
    return np.outer(size * np.sin(math.tau * frequency * TIME) * np.exp(-(((TIME - 10) / 3) ** 4)), axis)


FAULTS = {
    "oscillated along y at 1.5 Hz": {"error": ringing(1.5, 0.02)},
    "oscillated along z at 0.8 Hz": {"error": ringing(0.8, 0.15, Z), "throttle": during(9, 12, 0.9, 0.4)},
    "upper limit (safety.max_throttle is 0.9) for 1.0 s from 10.0 s on": {
        "error": DRIFT,
        "throttle": during(10, 11, 0.9, 0.4),
    },
    "for 7.0 s from 4.0 s on": {
        "error": DRIFT,
        "limit": during(4, 11, "min_throttle", during(1, 2, "min_throttle", "")),
    },
    "oscillated along y at 0.6 Hz": {"error": ringing(0.6, 0.055), "oscillations": during(10, 99, 1, 0)},
    "throttle could not change": {
        "error": DRIFT,
        "limit": during(5, 7, "throttle_slew", during(7, 11, "max_tilt", "")),
    },
    "attitude could not turn": {
        **{"error": DRIFT, "force_y": during(9.5, 11, 9, 0)},
        "limit": during(9.5, 11, "attitude_slew", ""),
    },
    "tilt was saturated": {"error": DRIFT, "limit": during(10, 11, "max_tilt", "")},
    "own loop sent something else": {"error": DRIFT, "limit": during(10, 11, "applied", "")},
    "barrier kept the vehicle": {"error": DRIFT, "barrier": during(10, 12, "active", "free")},
    "safety filter kept": {"error": DRIFT, "filtered": during(10, 12, 1, 0)},
    "No state came for 0.62 s": {"error": DRIFT, "rows": np.r_[:500, 530:1000]},
    "moved by 0.30 m that its velocity does not explain": {"pz": during(10, 99, 1.3, 1), "limit": ""},
    "reference jumped 0.50 m": {"ref_pz": during(10, 99, 1.5, 1)},
    "reference began 0.50 m": {"error": np.outer(0.5 * np.exp(-TIME), Z)},
    "began with a velocity 1.0 m/s from": {"error": np.outer(TIME * np.exp(-(TIME**2)), X)},
    "at 1.0 s. Besides, the vehicle oscillated along y at 1.5 Hz": {
        "error": np.roll(DRIFT, -500, axis=0) + ringing(1.5, 0.02),
        "limit": during(0, 1, "applied", ""),
    },
    "from the one that it was sent": {"error": DRIFT, "force_y": during(9.5, 11, 9, 0)},
}


@pytest.mark.parametrize("words", FAULTS)
def test_the_fault_that_came_first_is_named(tmp_path, words):
    assert words in explain(write_flight(tmp_path, **FAULTS[words]), {"outcome": "completed"})["cause"]


def test_a_good_flight_has_no_cause_nor_has_noise_a_gentle_swing_or_a_lag_behind_a_brisk_path(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.01, len(TIME))
    assert explain(write_flight(tmp_path, vz=noise), {"outcome": "completed"})["cause"] is None
    assert explain(write_flight(tmp_path, error=ringing(0.6, 0.055)), {})["cause"] is None  # as eddies would
    lag = eight(TIME - 0.035 * np.tanh(TIME / 2), 3.5) - (brisk := eight(period=3.5))
    found = explain(write_flight(tmp_path, brisk, lag, limit=""), {"outcome": "completed"})
    assert found["cause"].startswith("No limit, oscillation or fault showed")


def test_a_quick_tilt_in_the_first_rows_is_no_sudden_force(tmp_path):
    push = 6 * (1 - np.exp(-np.maximum(TIME - 1, 0) / 0.04))
    way = np.cumsum(np.cumsum(push)) / 50**2
    write_flight(tmp_path, np.tile(Z, (len(TIME), 1)), np.outer(way, X), rows=slice(48, 65), limit="")
    assert explain(tmp_path, {})["cause"].startswith("No limit, oscillation or fault showed")


@pytest.mark.parametrize("source", ["config", "function", "live"])
def test_time_scale_is_advised_only_for_a_path_that_it_slows(tmp_path, source):
    write_flight(tmp_path, error=DRIFT, limit=during(10, 11, "attitude_slew", ""))
    assert ("time_scale" in explain(tmp_path, {"reference": source})["cause"]) == (source == "config")


def test_a_limit_that_ended_before_the_error_grew_is_not_blamed(tmp_path):
    write_flight(tmp_path, error=DRIFT, limit=during(5, 7, "throttle_slew", ""))
    assert "throttle" not in explain(tmp_path, {})["cause"]


def test_an_ending_that_is_its_own_cause_is_given_even_without_readable_rows(tmp_path):
    (tmp_path / runs.FLIGHT).write_text("t,px\n1,2,3\n")
    found = explain(tmp_path, {"outcome": "low battery", "detail": "19% left"})
    assert found == {"cause": "The flight was cut short (low battery: 19% left).", "lap_rmse": None}


EASED = TIME - 1.5 * (1 - np.exp(-TIME / 1.5))
LOOPS = {
    "an eight that starts slowly": (eight(EASED), EASED // 6),
    "to and fro": (np.outer(np.sin(TIME * math.tau / 6), X), TIME // 6),
    "a loop with a way to it": (eight(np.maximum(TIME - 1, 0)) - np.outer(np.maximum(1 - TIME, 0), Z), (TIME - 1) // 6),
}


@pytest.mark.parametrize("name", LOOPS)
def test_each_whole_lap_has_its_error(tmp_path, name):
    reference, lap = LOOPS[name]
    found = explain(write_flight(tmp_path, reference, np.outer(0.01 * (3 - lap), Z)), {})["lap_rmse"]
    assert found == pytest.approx([0.03, 0.02, 0.01], abs=6e-4)


@pytest.mark.parametrize("path", [eight(period=22), np.sin(np.outer(TIME, [1, 2**0.5, 0.3])), 0 * eight()])
def test_a_path_that_does_not_repeat_has_no_laps(tmp_path, path):
    assert explain(write_flight(tmp_path, path), {})["lap_rmse"] is None


def test_settings_are_read_without_parsing_the_rows_of_a_path(tmp_path):
    def settings(height):
        rows = {"waypoints": [(time, time, 0, height) for time in range(60)], "yaws": [0.123456] * 60, "ramp": 1}
        (tmp_path / runs.CONFIG).write_text(dump_config(FlightConfig(mass=2, reference=rows)))
        return stored_settings(tmp_path)

    low, high = settings(1), settings(2)
    assert (low["mass"], low["reference"]["ramp"], "checksum" in low["reference"]["yaws"]) == (2, 1, True)
    assert [key for key, value in low["reference"].items() if value != high["reference"][key]] == ["waypoints"]


def test_a_load_that_falls_off_in_the_simulator_is_told_by_its_size(tmp_path):
    changes = {"simulator.payload.mass": 0.5, "simulator.faults.payload_drop.at": 5, "controller.law": "pid"}
    short = {"reference.shape": "hover", "reference.duration": 3, "mission.settle_time": 2}
    cause = fly(override(FlightConfig(), changes | short), tmp_path)["cause"]
    assert "suddenly pushed the vehicle up" in cause
    assert int(cause.split()[3]) == pytest.approx(100 * 0.5 / 1.5, abs=5)
    assert runs.read_summary(tmp_path)["cause"] == cause

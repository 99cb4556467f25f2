"""A planner takes part in a flight through a live reference and a callback."""

import math
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.mission import fly
from compaware_flight.mission.planner import Planner
from compaware_flight.state import State
from compaware_flight.tracking import LiveReference

INDI = {"controller.law": "indi", "reference.duration": 20}


def rows(flown, phase, *names):
    table = flown.table
    return table.stack(names)[np.array(table.text["phase"]) == phase]


def test_a_callback_steers_turns_moves_a_barrier_and_ends_the_flight(fly_short):
    live, seen = LiveReference(), []

    def plan(time, state, flight):
        seen.append((time, *state.position))
        live.update(time, [0.4 * time, 0, 0.8], [0.4, 0, 0], yaw=1.0)
        flight.move_barrier("other", time, [0.8, 0.1 + (2 - time), 0.8], [0, -1, 0])
        if time > 4.5:
            flight.end()

    ball = {"shape": "sphere", "name": "other", "centre": [0.8, 2.1, 0.8], "radius": 0.2}
    flown = fly_short(INDI | {"barriers": [ball], "safety.max_error": 0.25}, trajectory=live, callback=plan)
    assert (flown.outcome, flown.summary["reference"]) == ("completed", "live")
    flown.assert_landed_gently()
    time, x, y, z = np.array(seen).T
    assert time[0] < 0.03 and 4.5 < time[-1] < 4.53
    assert [x[-1], y[-1], z[-1]] == pytest.approx([1.8, 0, 0.8], abs=0.1)
    assert 0.2 < np.linalg.norm([x - 0.8, y - 2.1 + time, z - 0.8], axis=0).min() < 0.9
    *velocity, yaw = rows(flown, "braking", "vx", "vy", "vz", "yaw")[-1]
    assert math.hypot(*velocity) < 0.1 and yaw == pytest.approx(1.0, abs=0.05)


def test_the_geofence_ends_a_live_flight(fly_short):
    live, reach = LiveReference(), []
    live.update(0.0, [50, 0, 0.8])
    flown = fly_short(INDI, lambda truth: reach.append(truth.position[0]), trajectory=live)
    assert flown.outcome == "geofence" and 1 < max(reach) - reach[0] < 3.5


def test_a_callback_that_raises_brakes_and_lands(fly_short):
    flown = fly_short(
        INDI | {"reference.shape": "circle", "reference.width": 1}, callback=lambda time, _: 1 / (time < 2)
    )
    assert (flown.outcome, flown.summary["detail"]) == ("callback error", "ZeroDivisionError: division by zero")
    speeds = np.linalg.norm(rows(flown, "braking", "vx", "vy"), axis=1)
    assert speeds[0] > 0.3 and speeds[-1] < 0.1
    flown.assert_landed_gently()


@pytest.mark.parametrize("given", [{"callback": lambda time: 0}, {"callback": "plan"}, {"trajectory": LiveReference}])
def test_a_bad_callback_or_trajectory_is_refused_before_anything_is_written(tmp_path, given):
    with pytest.raises(InputError, match=f"{next(iter(given))} should be a function"):
        fly(FlightConfig(), tmp_path / "run", **given)
    assert not (tmp_path / "run").exists()


def test_in_real_time_a_slow_callback_holds_nothing_up_and_gets_the_newest_state():
    entered, released, done, times = threading.Event(), threading.Event(), threading.Event(), []

    def slow(time, state):
        times.append(time)
        (done if time else entered).set()
        released.wait()

    with Planner(slow, lockstep=False) as planner:
        for time in range(5):
            planner.tell(State(time, *np.zeros((3, 3))), SimpleNamespace(ending=None))
            entered.wait()
        released.set()
        done.wait()
    assert times == [0, 4]

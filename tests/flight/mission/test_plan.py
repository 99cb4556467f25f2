"""The check of a route before arming, on motions whose peaks are known in closed form."""

import math
import re

import pytest

from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.files import override
from compaware_flight.mission import fly
from compaware_flight.mission.plan import check_thrust, make_plan
from compaware_flight.tracking.config import ReferenceConfig

HEAVY = {"controller.law": "pid", "simulator.vehicle.thrust_to_weight": 1.6, "mission.settle_time": 0}


def swing(axis, acceleration, frequency, **safety):
    def position(time):
        offset = acceleration / frequency**2 * math.sin(frequency * time)
        return (offset, 0, 1.3) if axis == "x" else (0, 0, 1.3 + offset)

    path = ReferenceConfig.from_function(position, 7, step=0.02)
    return FlightConfig(reference=path, safety={"ceiling": 5, "floor": -2} | safety)


def check(config, hover):
    check_thrust(make_plan(config), config, hover)


@pytest.mark.parametrize(
    ("config", "hover", "words", "slower"),
    [
        (swing("x", 8, 2), 0.4, "tilt of 39°", math.sqrt(8 / 9.81 / math.tan(math.pi / 6))),
        (swing("z", 8.8, 4), 0.5, "upward thrust of 0.10", math.sqrt(8.8 / 9.81 / 0.7)),
        (swing("z", 5, 3), 0.7, "throttle of 1.06", math.sqrt(5 / 9.81 / (0.9 / 0.7 - 1))),
        (swing("z", 4, 5, throttle_slew=0.5), 0.5, "throttle_slew is 0.5", (20 / 9.81) ** (1 / 3)),
        (swing("x", 2, 5, attitude_slew=30), 0.5, "attitude_slew is 30", (10 / 9.81 / (math.pi / 6)) ** (1 / 3)),
    ],
)
def test_a_path_beyond_a_limit_is_refused_with_the_slowdown_that_mends_it(config, hover, words, slower):
    with pytest.raises(InputError, match=words) as refusal:
        check(config, hover)
    advice = float(re.search(r"set reference.time_scale to ([\d.]+)", str(refusal.value))[1])
    assert advice == pytest.approx(slower, rel=0.04)
    check(override(config, {"reference.time_scale": advice}), hover)


def test_a_heavy_vehicle_is_refused_a_path_that_a_light_one_could_fly_before_it_is_armed(tmp_path):
    config = override(swing("z", 5, 3), HEAVY | {"simulator.firmware": "arducopter"})
    make_plan(config)
    with pytest.raises(InputError, match=r"safety\.max_throttle"):
        fly(config, tmp_path)
    assert len((tmp_path / "flight.csv").read_text().splitlines()) == 1


def test_a_hover_throttle_that_the_autopilot_only_guessed_leaves_a_note(tmp_path):
    summary = fly(override(swing("z", 5, 3), HEAVY), tmp_path)
    assert any("safety.max_throttle" in note and "reference.time_scale" in note for note in summary["notes"])
    assert summary["cause"].startswith("The throttle was saturated at its upper limit (safety.max_throttle is 0.9)")


def test_a_path_in_millimetres_is_told_its_size():
    with pytest.raises(InputError, match=r"radius of 500\.00 m, and heights from 1\.00 to 1200\.00 m"):
        make_plan(FlightConfig(reference={"waypoints": [(0, 0, 0, 1), (4, 300, 400, 1200)]}))


def test_a_path_at_ground_level_is_told_of_the_offset():
    low = {"waypoints": [(0, 0, 0, 0), (4, 1, 0, 0)]}
    with pytest.raises(InputError, match=r"reference\.offset"):
        make_plan(FlightConfig(reference=low))
    assert make_plan(FlightConfig(reference=low | {"offset": (0, 0, 1)})).route.at(1e3).position.tolist() == [1, 0, 1]

import math
import random

import mujoco
import numpy as np
import pytest

from compaware_flight import geometry
from compaware_flight.simulator import SimulatorConfig
from compaware_flight.simulator.airframe import Airframe
from compaware_flight.simulator.config import BatteryConfig, PayloadConfig, VehicleConfig, WindConfig
from compaware_flight.simulator.environment import BatteryPack, Wind
from compaware_flight.simulator.model import STEP, Frame, build_model
from compaware_flight.state import GRAVITY, Setpoint
from tests.flight.link.rig import FIRMWARES, STILL_AIR, rig

IDEAL = {"wind": STILL_AIR, "battery": {"sag": 0, "endurance": 1e9}}


def settled(vehicle):
    vehicle.take_off(14)
    return vehicle.throttle, vehicle.truth()


@pytest.mark.parametrize(("payload", "curvature"), [(0, 0), (0.3, 0), (0.3, 0.5)])
def test_hover_throttle_follows_from_weight_and_thrust_map(payload, curvature):
    with rig(**IDEAL, payload={"mass": payload, "offset": (0, 0, -0.3)}, vehicle={"thrust_curvature": curvature}) as v:
        throttle, _ = settled(v)
    force = 2.5 * 1.5 * ((1 - curvature) * throttle + curvature * throttle**2)
    assert force == pytest.approx(1.5 + payload, rel=0.01)


def test_it_leans_into_the_wind_by_its_drag():
    with rig(payload={"mass": 0}, wind={"velocity": (4, 0, 0), "gust": 0}) as vehicle:
        _, truth = settled(vehicle)
    assert geometry.body_z(truth.attitude)[0] == pytest.approx(-(0.25 * 4 + 0.02 * 4**2) / GRAVITY, rel=0.05)


def test_a_rotor_reaches_63_percent_after_its_lag():
    config = SimulatorConfig(**IDEAL, payload={"mass": 0}, vehicle={"motor_lag": 0.04})
    airframe = Airframe(config, 1.5, random.Random(0))
    climbs = []
    for _ in range(100):
        airframe.step([1.0] * 4)
        climbs.append(airframe.twist[2])
    thrust = (np.diff(climbs) / STEP + GRAVITY) / (2.5 * GRAVITY)  # entry i is over step i + 1
    assert thrust[19] == pytest.approx(1 - math.exp(-2), abs=0.02)


def test_the_slosh_has_the_set_frequency_and_damping():
    frame = Frame.of(VehicleConfig(), 50.0)  # so heavy that the pivot stands still
    model = build_model(frame, 0.03, PayloadConfig(mass=0.2, frequency=2.0, damping=0.05))
    data = mujoco.MjData(model)
    data.qpos[7] = 0.1
    angles = []
    for _ in range(600):
        mujoco.mj_step(model, data)
        angles.append(data.qpos[7])
    peaks = [i for i in range(1, 599) if angles[i - 1] < angles[i] >= angles[i + 1]]
    assert np.diff(peaks).mean() * STEP == pytest.approx(0.5, rel=0.03)
    assert math.log(angles[peaks[1]] / angles[peaks[2]]) / (2 * math.pi) == pytest.approx(0.05, rel=0.1)


def test_a_dropped_payload_takes_its_weight_along():
    with rig(**IDEAL, vehicle={"thrust_curvature": 0}, faults={"payload_drop": {"at": 10}}) as vehicle:
        vehicle.take_off(9.9)
        loaded = vehicle.throttle
        assert max(telemetry.state.position[2] for telemetry in vehicle.hover(10)) > 2.15
        assert loaded / vehicle.throttle == pytest.approx(7 / 6, rel=0.02)


def test_the_battery_sags_under_load_and_runs_down():
    battery = BatteryPack(BatteryConfig(endurance=100, sag=0.2))
    assert battery.voltage == pytest.approx(16.8)
    battery.drain(1.0, 0.0)
    assert (battery.voltage, battery.thrust_scale) == pytest.approx((16.0, 1.0))
    battery.drain(1.0, 50.0)
    assert (battery.charge, battery.thrust_scale) == pytest.approx((0.5, (3.65 / 4.0) ** 2))


def test_gusts_have_the_set_spread_and_memory():
    wind = Wind(WindConfig(velocity=(1, 0, 0), gust=0.5, gust_time=2), random.Random(0))
    speeds = np.array([wind.blow(0, 0, 0.5)[0] for _ in range(20_000)])
    assert (speeds.mean(), speeds.std()) == pytest.approx((1, 0.5), abs=0.03)
    assert np.corrcoef(speeds[:-4], speeds[4:])[0, 1] == pytest.approx(math.exp(-1), abs=0.04)


def test_the_wind_field_depends_on_place_alone():
    wind = Wind(WindConfig(**STILL_AIR, field=3, wavelength=4), random.Random(0))
    assert wind.blow(1, 0, 1) == pytest.approx((3, 0, 0))
    assert wind.blow(0, 1, 1) == pytest.approx((0, -3, 0))
    assert wind.blow(5, 0, 1) == pytest.approx((3, 0, 0))


def test_reports_are_noisy_and_late():
    with rig(sensors={"latency": 0.1, "position_noise": 0.004}) as vehicle:
        assert np.std([t.state.position for t in vehicle.hold(4)]) == pytest.approx(0.004, rel=0.15)
        vehicle.take_off(1)
        truth = vehicle.truth()
        lag = (truth.position[2] - vehicle.telemetry.state.position[2]) / truth.velocity[2]
    assert lag == pytest.approx(0.11, abs=0.025)


def test_a_velocity_error_can_last_for_seconds():
    with rig(sensors={"velocity_drift": 0.1}) as vehicle:
        errors = np.array([t.state.velocity for t in vehicle.hold(20)])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(0.1, rel=0.4)
    assert np.std(np.diff(errors, axis=0)) < 0.02


@pytest.mark.parametrize(("firmware", "rise"), [("px4", 0.28), ("arducopter", 0.38)])
def test_a_roll_step_matches_the_real_firmware(firmware, rise):
    with rig(firmware, payload={"mass": 0}) as vehicle:
        vehicle.take_off(8)
        step = Setpoint(geometry.from_euler(math.radians(10), 0, 0), vehicle.throttle)
        rolls = np.degrees([geometry.to_euler(t.state.attitude)[0] for t in vehicle.hold(1, step)])
    times = [0.02 * (1 + np.argmax(rolls > angle)) for angle in (6.3, 9.0)]
    assert times == pytest.approx([0.21, rise], abs=0.04)
    assert rolls.max() < 11.5


def test_a_heading_that_lags_does_not_misdirect_the_thrust():
    with rig("px4", payload={"mass": 0}) as vehicle:
        vehicle.take_off(4)
        wanted = geometry.tilted((0.3, 0.0, 1.0), 2.5)
        attitude = vehicle.hold(0.4, Setpoint(wanted, vehicle.throttle))[-1].state.attitude
    assert geometry.yaw(attitude) < 1.5
    assert geometry.body_z(attitude) == pytest.approx(geometry.body_z(wanted), abs=0.06)


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize("mass", [0.03, 10.0])
def test_vehicles_of_any_size_hover(firmware, mass):
    with rig(firmware, mass=mass) as vehicle:
        vehicle.take_off(7)
        assert vehicle.truth().position == pytest.approx([0, 0, 2], abs=0.15)

"""A `Tracker` flying RotorPy's vehicles, unmodified, on its `cmd_ctatt` interface: paths, winds, sensors and the loop.

RotorPy is slow, so gains are searched for on `Surrogate`, a compiled model with the same parameters. No reported
figure comes from the surrogate.
"""

import importlib
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from compaware_flight import geometry
from compaware_flight.config import FlightConfig
from compaware_flight.files import override
from compaware_flight.runtime.extras import import_extra
from compaware_flight.safety.limits import limit
from compaware_flight.state import GRAVITY, Array, Setpoint, State, Vector
from compaware_flight.tracking import Target, Tracker
from compaware_flight.tracking.trajectory import Chain, Eased

VEHICLES = ("hummingbird", "crazyflie")
PERIOD, SUBSTEPS = 0.02, 2  # The attitude loop runs at RotorPy's usual 100 Hz.
HOVER = 0.5
SETTLE, RAMP, LAP = 1.0, 2.5, 9.0  # s


def waves(
    sizes: list[float], turns: list[float], phases: tuple[float, ...] = (0, 0, 0), lap: float = LAP
) -> Callable[[float], Target]:
    """Return a sum of sine waves along x, y and z in turn, with their sizes in m and their cycles in one lap."""
    size, frequency = np.reshape(sizes, (-1, 3)), np.reshape(turns, (-1, 3)) * math.tau / lap
    scales = np.array([size * frequency**order for order in range(4)])
    shifts = np.array(phases) + np.arange(4)[:, None, None] * math.pi / 2
    return lambda time: Target(*(scales * np.sin(frequency * time + shifts)).sum(1))


PATHS = {
    "eight": waves([2.0, 1.0, 0.0], [1, 2, 0]),
    "circle": waves([1.3, 1.3, 0.2], [2, 2, 1], (0, math.pi / 2, 0)),
    "clover": waves([1.2, 1.2, 0.3, 0.5, -0.5, 0.0], [1, 1, 2, 3, 3, 0], (0, math.pi / 2, 0)),
    "wander": waves([1.4, 1.2, 0.25, 0.5, 0.5, 0.1], [0.83, 1.19, 0.71, 2.23, 2.65, 1.73]),  # never repeats
}

WINDS: dict[str, Callable[[Array], tuple[float, float, float]]] = {
    "fan": lambda p: (0.0, 5.0 * math.exp(-(((p[0] - 0.7) / 0.5) ** 2) / 2), 0.0),
    "crossing fan": lambda p: (-4.0 * math.exp(-(((p[1] + 0.3) / 0.6) ** 2) / 2), 0.0, 0.0),
    "steady": lambda p: (3.0, -2.0, 0.0),
    "eddies": lambda p: (
        3 * math.sin(1.5 * p[0]) * math.cos(1.5 * p[1]),
        -3 * math.cos(1.5 * p[0]) * math.sin(1.5 * p[1]),
        0,
    ),
}
GUST, GUST_TIME = np.array([0.4, 0.4, 0.2]), 2.0  # m/s and s, of an Ornstein-Uhlenbeck process on top of every wind
NOISE = np.array([[0.002], [0.01], [0.002], [0.2]])  # position, velocity, attitude and accelerometer, in SI units
BIAS = 0.05  # m/s², of the accelerometer


@dataclass(frozen=True)
class Scenario:
    """One flight's conditions.

    Attributes:
        path: A key of `PATHS`.
        wind: A key of `WINDS`.
        laps: How long to fly.
        delay: How late each state arrives, in s: a multiple of `PERIOD`. Its time stamp is right.
        mass_error: The factor from the mass that the hover throttle was set for to the true one.
        drop: The share of the true mass that falls off halfway.
        gusts: The factor on `GUST`.
    """

    path: str
    wind: str
    laps: float = 2.0
    delay: float = 0.02
    mass_error: float = 1.0
    drop: float = 0.0
    gusts: float = 1.0


class RotorPy:
    """One of RotorPy's vehicles, hovering at a position."""

    def __init__(self, parameters: dict[str, Any], position: Array) -> None:
        self._multirotor = import_extra("rotorpy.vehicles.multirotor", "rotorpy").Multirotor
        speeds = np.full(4, math.sqrt(parameters["mass"] * GRAVITY / 4 / parameters["k_eta"]))
        still, level = np.zeros(3), np.array([0.0, 0.0, 0.0, 1.0])
        self._state = {"x": position, "v": still, "q": level, "w": still, "wind": still, "rotor_speeds": speeds}
        self.load(parameters)

    def load(self, parameters: dict[str, Any]) -> None:
        integrator = {"method": "RK23", "first_step": PERIOD / SUBSTEPS}
        self._vehicle = self._multirotor(parameters, self._state, "cmd_ctatt", integrator_kwargs=integrator)

    def step(self, attitude: Array, thrust: float, wind: Array) -> tuple[Array, Array, Array, Array]:
        """Fly for one period, and return the position, velocity, attitude and world-frame acceleration."""
        control = {"cmd_q": np.roll(attitude, -1), "cmd_thrust": thrust}  # Its quaternions are x, y, z, w.
        for _ in range(SUBSTEPS):
            self._state = state = self._vehicle.step(self._state | {"wind": wind}, control, PERIOD / SUBSTEPS)
        return state["x"], state["v"], np.roll(state["q"], 1), self._vehicle.statedot(state, control, PERIOD)["vdot"]


class Surrogate:
    """A rigid body with the same attitude loop, motor lag and drag, but with the four rotors lumped into one."""

    def __init__(self, parameters: dict[str, Any], position: Array) -> None:
        self._state = np.concatenate([position, np.zeros(3), [1.0], np.zeros(9), [parameters["mass"] * GRAVITY]])
        self.load(parameters)

    def load(self, parameters: dict[str, Any]) -> None:
        keys = "mass", "kp_att", "kd_att", "tau_m", "k_eta", "k_d", "k_z", "k_h", "c_Dx", "c_Dz"
        self._parameters = tuple(float(parameters[key]) for key in keys)

    def step(self, attitude: Array, thrust: float, wind: Array) -> tuple[Array, Array, Array, Array]:
        """As `RotorPy.step`."""
        acceleration = _advance(self._state, attitude, thrust, wind, self._parameters)
        return self._state[:3].copy(), self._state[3:6].copy(), self._state[6:10].copy(), acceleration


@numba.njit(cache=True)
def _advance(state: Array, wanted: Array, command: float, wind: Array, parameters: tuple[float, ...]) -> Array:
    """The state is position, velocity, attitude, body rates, angular acceleration and thrust."""
    mass, stiffness, damping, motor_lag, k_thrust, k_drag, k_inflow, k_lift, side_drag, top_drag = parameters
    position, velocity, attitude, rates, torque = state[:3], state[3:6], state[6:10], state[10:13], state[13:16]
    step, acceleration, wanted_torque = PERIOD / SUBSTEPS / 5, np.zeros(3), np.zeros(3)
    for count in range(5 * SUBSTEPS):
        w, vector = attitude[0], attitude[1:].copy()
        if count % 5 == 0:
            error = wanted[0] * vector - w * wanted[1:] - np.cross(wanted[1:], vector)
            wanted_torque = -2 * stiffness * (wanted * attitude).sum() * error - damping * rates
        share = 1 - math.exp(-step / motor_lag)
        torque += share * (wanted_torque - torque)
        state[16] += share * (command - state[16])
        axis = 2 * (vector * vector[2] + w * np.array([vector[1], -vector[0], w])) - np.array([0.0, 0.0, 1.0])
        air = velocity - wind
        through = (air * axis).sum()
        across, speed = air - through * axis, math.sqrt((air * air).sum())
        spin = 4 * math.sqrt(max(state[16], 0.0) / 4 / k_thrust)
        lift = state[16] + 4 * k_lift * (across * across).sum() - (spin * k_inflow + speed * top_drag) * through
        acceleration = (lift * axis - (spin * k_drag + speed * side_drag) * across) / mass
        acceleration[2] -= GRAVITY
        position += step * velocity + step**2 / 2 * acceleration
        velocity += step * acceleration
        rates += step * torque
        attitude[0] -= step / 2 * (vector * rates).sum()
        attitude[1:] += step / 2 * (w * rates + np.cross(vector, rates))
        attitude /= math.sqrt((attitude * attitude).sum())
    return acceleration


def path_of(scenario: Scenario) -> Callable[[float], Target]:
    """Return a scenario's reference on the flight's clock. Row i of what `fly` returns is at SETTLE + i × PERIOD."""
    return Chain([Eased(PATHS[scenario.path], 10 * scenario.laps * LAP, RAMP)]).placed(SETTLE, np.zeros(3))


def fly(
    config: FlightConfig,
    vehicle: str,
    scenario: Scenario,
    plant: type[RotorPy | Surrogate] = RotorPy,
    path: Callable[[float], Target] | None = None,
    air: Callable[[float, Array], Vector] | None = None,
    **arguments: Any,
) -> tuple[Array, dict[str, Any]]:
    """Hover for a second, ease into the path, and follow it.

    Args:
        config: The controller and the seed. The mass is set here.
        vehicle: One of `VEHICLES`.
        scenario: The conditions.
        plant: What simulates the vehicle.
        path: From the flight's time to the reference, in place of the scenario's.
        air: From the flight's time and the position to the wind in m/s, in place of the scenario's.
        **arguments: For `Tracker`.

    Returns:
        The `ticks × 3` true position errors after the hover, in m, and the tracker's summary. A flight that strays by
        2 m is cut short, and its last error is infinite.
    """
    import_extra("rotorpy", "rotorpy")
    parameters = importlib.import_module(f"rotorpy.vehicles.{vehicle}_params").quad_params
    nominal, true_mass = parameters["mass"], parameters["mass"] * scenario.mass_error
    path, air = path or path_of(scenario), air or (lambda _, position: WINDS[scenario.wind](position))
    position, velocity, attitude, acceleration = path(0.0).position, np.zeros(3), geometry.IDENTITY, np.zeros(3)
    body, random = plant(parameters | {"mass": true_mass}, position), np.random.default_rng(config.seed)
    gust, bias, kept = GUST * random.normal(size=3), random.normal(0, BIAS, 3), math.exp(-PERIOD / GUST_TIME)
    on_the_way: deque[State] = deque(maxlen=round(scenario.delay / PERIOD) + 1)
    ticks, errors = round((SETTLE + RAMP / 2 + scenario.laps * LAP) / PERIOD), []
    config = override(config, {"mass": nominal, "mission.rate": 1 / PERIOD, "safety.max_tilt": 40})
    setpoint = Setpoint(attitude, HOVER)
    with Tracker(config, HOVER, path, heading=0.0, **arguments) as tracker:
        for tick in range(ticks):
            time, noise = tick * PERIOD, NOISE * random.normal(size=(4, 3))
            felt = (acceleration + np.array([0, 0, GRAVITY])) @ geometry.rotation_matrix(attitude) + bias + noise[3]
            seen = geometry.normalise(geometry.multiply(attitude, [1.0, *noise[2] / 2]))
            on_the_way.append(State(time, position + noise[0], velocity + noise[1], seen, felt))
            setpoint = limit(tracker.step(on_the_way[0]), setpoint, config.safety, PERIOD)  # as in `compaware fly`
            tracker.applied(setpoint)
            errors.append(position - path(time).position)
            if not math.hypot(*errors[-1]) < 2:
                errors += [np.full(3, math.inf)] * ticks
                break
            if scenario.drop and tick == ticks // 2:
                body.load(parameters | {"mass": true_mass * (1 - scenario.drop)})
            gust = kept * gust + GUST * math.sqrt(1 - kept**2) * random.normal(size=3)
            thrust, wind = setpoint.throttle / HOVER * nominal * GRAVITY, scenario.gusts * gust + air(time, position)
            position, velocity, attitude, acceleration = body.step(setpoint.attitude, thrust, wind)
        return np.array(errors[round(SETTLE / PERIOD) : ticks]), tracker.summary()

"""The simulated autopilot's own controllers. They read the true state."""

import math
from collections.abc import Sequence

from compaware_flight.geometry import from_thrust_direction, hamilton_product, to_world, yaw
from compaware_flight.simulator.airframe import Airframe
from compaware_flight.simulator.model import ROTORS, STEP, Frame
from compaware_flight.state import GRAVITY

NO_RATES: Sequence[float] = (0.0, 0.0, 0.0)

_INTEGRAL_RATE = 1.5  # 1/s
_YAW_SHARE = 0.4  # of the roll and pitch gains: rotors have little torque about z
_MOST_YAW = 0.15  # of a motor's range
_MOST_ACCELERATION = tuple(map(math.radians, (1100, 1100, 270)))  # the defaults of ATC_ACCEL_R_MAX, _P_MAX and _Y_MAX


class InputShaper:
    """ArduCopter's smoothed target, which nears the attitude asked for with a time constant and bounded acceleration.

    Attributes:
        attitude: `4`, the target.
        rates: `3`, its body rates in rad/s, which the attitude loop feeds forward.
    """

    def __init__(self, attitude: Sequence[float]) -> None:
        self.attitude, self.rates = attitude, NO_RATES

    def step(self, attitude: Sequence[float], rates: Sequence[float], time_constant: float) -> None:
        """Advance by one `STEP`.

        Args:
            attitude: `4`, as asked for.
            rates: `3`, the body rates asked for, in rad/s.
            time_constant: ATC_INPUT_TC, in s.
        """
        turned = hamilton_product(self.attitude, (1.0, *(rate * STEP / 2 for rate in self.rates)))
        length = math.hypot(*turned)
        self.attitude = [part / length for part in turned]
        w, *axis = _turn_between(self.attitude, attitude)
        sine = math.hypot(*axis)
        scale = math.copysign(2 * math.atan2(sine, abs(w)) / sine, w) if sine else 0.0
        shaped = []
        for part, asked, rate, most in zip(axis, rates, self.rates, _MOST_ACCELERATION, strict=True):
            error, linear = abs(scale * part), most * time_constant**2
            # Far from the goal, the rate is the one from which it can still brake.
            closing = error / time_constant if error <= linear else math.sqrt(most * (2 * error - linear))
            change = asked + math.copysign(closing, scale * part) - rate
            shaped.append(rate + min(max(change, -most * STEP), most * STEP))
        self.rates = shaped


class AttitudeLoop:
    """A proportional attitude loop around a proportional-integral rate loop, and the mixer.

    As in both firmwares, an error is split into a tilt and then a turn about the thrust, so that a heading which lags
    does not misdirect the thrust.

    Args:
        frame: Gives the rotors' authority, as a tuning would.
        attitude_gain: In 1/s.
        rate_gain: In 1/s.
    """

    def __init__(self, frame: Frame, attitude_gain: float, rate_gain: float) -> None:
        lever = frame.arm / math.sqrt(2)
        self._roll_signal = rate_gain * frame.inertia[0] / (4 * lever * frame.rotor_thrust)
        self._yaw_signal = _YAW_SHARE * rate_gain * frame.inertia[2] / (4 * frame.torque_ratio * frame.rotor_thrust)
        self._gain = attitude_gain
        self._integral = (0.0, 0.0)

    def signals(
        self, airframe: Airframe, attitude: Sequence[float], throttle: float, rates: Sequence[float]
    ) -> list[float]:
        """Return the four motor signals for one step towards an attitude, with body rates in rad/s fed forward.

        Args:
            airframe: Gives the true attitude and rates.
            attitude: `4`, the target.
            throttle: From 0 to 1.
            rates: `3`, in the target's body frame.
        """
        if throttle <= 0:
            return [0.0] * 4
        w, x, y, z = error = _turn_between(airframe.pose[3:], attitude)
        ahead = rates if rates is NO_RATES else to_world(error, rates)
        gain = 2 * self._gain / (math.hypot(w, z) or 1.0)
        roll = gain * (w * x - y * z) + ahead[0] - airframe.twist[3]
        pitch = gain * (w * y + x * z) + ahead[1] - airframe.twist[4]
        turn = _YAW_SHARE * math.copysign(gain, w) * z + ahead[2] - airframe.twist[5]  # the short way
        if not airframe.touching:
            growth = _INTEGRAL_RATE * STEP
            self._integral = self._integral[0] + growth * roll, self._integral[1] + growth * pitch
        roll = self._roll_signal * (roll + self._integral[0])
        pitch = self._roll_signal * (pitch + self._integral[1])
        turn = min(max(self._yaw_signal * turn, -_MOST_YAW), _MOST_YAW)
        signals = [throttle + side * roll - front * pitch + spin * turn for front, side, spin in ROTORS]
        return [0.0 if signal < 0 else 1.0 if signal > 1 else signal for signal in signals]


class VelocityLoop:
    """Flies the autopilot's own modes: it holds a place or a given attitude, and climbs at a given rate.

    Args:
        airframe: Gives the true state. Its present place and heading are held until `hold_here` is called again.
    """

    def __init__(self, airframe: Airframe) -> None:
        self._airframe = airframe
        self.hold_here()

    def hold_here(self) -> None:
        """Take the present place and heading as those to hold."""
        self._place = self._airframe.pose[:2]
        self._heading = float(yaw(self._airframe.pose[3:]))

    def level(self) -> list[float]:
        """Return the level attitude at the held heading."""
        return from_thrust_direction((0, 0, 1), self._heading).tolist()

    def attitude(self) -> list[float]:
        """Return the attitude that steers back to the held place."""
        pose, twist = self._airframe.pose, self._airframe.twist
        push = [min(max(1.5 * (self._place[axis] - pose[axis]) - 2 * twist[axis], -4), 4) for axis in (0, 1)]
        return from_thrust_direction((*push, GRAVITY), self._heading).tolist()

    def throttle(self, climb_rate: float) -> float:
        """Return the throttle, from 0 to 1, for a climb rate in m/s. It is zero once a descent has met the floor."""
        airframe = self._airframe
        if airframe.touching and climb_rate <= 0:
            return 0.0
        upright = max(1 - 2 * (airframe.pose[4] ** 2 + airframe.pose[5] ** 2), 0.5)
        lift = 1 + max(4 * (climb_rate - airframe.twist[2]) / GRAVITY, -0.6)
        return min(airframe.hover_throttle * lift / upright, 1.0)


def _turn_between(start: Sequence[float], end: Sequence[float]) -> tuple[float, float, float, float]:
    """Return the quaternion from one attitude to another, in the body frame of the first."""
    w, x, y, z = start
    return hamilton_product((w, -x, -y, -z), end)

"""Turns a setpoint into SET_ATTITUDE_TARGET."""

import math

import numpy as np

from compaware_flight.geometry import ZERO
from compaware_flight.link.autopilots import Autopilot
from compaware_flight.link.frames import flip_wxyz, flip_xyz
from compaware_flight.link.wire import Message, mavlink
from compaware_flight.state import Setpoint

_IGNORE_RATES = 7  # the only mask that means attitude and thrust on both autopilots

MOST_COASTING = math.radians(20)
"""The angle by which body rates may turn the vehicle after our last setpoint.

If this process dies, the autopilot goes on turning the last attitude at the last rates until its timeout.
"""


def require_finite(setpoint: Setpoint) -> None:
    """Check a setpoint before it is sent, since one that is not finite could stop the motors.

    Raises:
        ValueError: If its throttle, attitude or body rates are not finite, or its quaternion is zero.
    """
    if not (0 < math.hypot(*setpoint.attitude) < math.inf and math.isfinite(setpoint.throttle)):
        raise ValueError(f"a setpoint needs a finite throttle and a finite, non-zero attitude; got {setpoint}")
    if setpoint.body_rates is not None and not math.isfinite(sum(setpoint.body_rates)):
        raise ValueError(f"a setpoint needs finite body rates, or none; got {setpoint}")


def encode(setpoint: Setpoint, autopilot: Autopilot, target: tuple[int, int], now: float, fastest: float) -> Message:
    """Return the message for a finite setpoint.

    Args:
        setpoint: In the autopilot's frame, with z up.
        autopilot: Says how it reads body rates.
        target: Its system and component id.
        now: The time stamp, in s.
        fastest: The largest body rate to send, in rad/s. With zero, none is sent.
    """
    attitude, throttle = flip_wxyz(*np.asarray(setpoint.attitude).tolist()), min(max(setpoint.throttle, 0.0), 1.0)
    mask, rates = _IGNORE_RATES, ZERO
    if fastest and setpoint.body_rates is not None:
        x, y, z = np.asarray(setpoint.body_rates).tolist()
        share = fastest / max(math.hypot(x, y, z), fastest)
        mask, rates = 0, autopilot.encode_body_rates(attitude, flip_xyz(share * x, share * y, share * z))
    stamp = round(now * 1000) % 2**32
    return mavlink.MAVLink_set_attitude_target_message(stamp, *target, mask, attitude, *rates, throttle)

"""The topics of MAVROS. Its world is east-north-up and its body forward-left-up, so nothing is turned."""

import re

import numpy as np

from compaware_flight.geometry import body_z
from compaware_flight.logs.setpoints import IGNORE_THRUST, sent, throttles
from compaware_flight.logs.sources import Sources, StateSource, ThrustSource
from compaware_flight.logs.timeline import Stream
from compaware_flight.logs.topics import ACCELERATION, ORIENTATION, POSES, TWISTS, TimedBag

ESTIMATES = ("local_position/odom", "local_position/pose", "local_position/pose_cov")
"""The autopilot's own estimate. The poses under `vision_pose`, `mocap` and `odometry` are sent to it."""

# Whether each is in the body frame. Older releases call the one in the world frame `velocity`.
_VELOCITIES = {
    "odom": True,
    "velocity_local": False,
    "velocity": False,
    "velocity_body": True,
    "velocity_body_cov": True,
}
_TARGETS = {"setpoint_raw/target_attitude": "thrust"}
SETPOINTS = {"setpoint_raw/attitude": "thrust", "setpoint_attitude/thrust": "thrust"}
_OUTPUTS = {"target_actuator_control": "controls[3]", "vfr_hud": "throttle"}
THRUSTS = _TARGETS | SETPOINTS | _OUTPUTS
"""The field of each topic that holds a throttle."""

_IMUS = ("imu/data", "imu/data_raw")
_TOPICS = (*ESTIMATES, *(f"local_position/{name}" for name in _VELOCITIES), *THRUSTS, *_IMUS)
TOPIC = re.compile(f"(.*)/({'|'.join([*_TOPICS, 'state', 'extended_state', 'battery'])})")
"""Matches a whole topic of use, and captures the node's namespace and the rest."""

FIELDS = [*THRUSTS.values(), "type_mask", "armed", "mode", "landed_state", "voltage"]

_OBEYING = ("OFFBOARD", "GUIDED", "GUIDED_NOGPS")
_ARDUCOPTER = re.compile("GUIDED.*|STABILIZE|ALT_HOLD|LOITER|POSHOLD|AUTO|RTL|LAND|BRAKE")
_PX4 = re.compile(r"OFFBOARD|POSCTL|ALTCTL|STABILIZED|MANUAL|AUTO\..*")
_ON_GROUND = 1  # a value of landed_state


def velocities(bag: TimedBag, node: str) -> dict[str, bool]:
    """Return the topics of velocity under a node's namespace, and whether each is in the body frame."""
    topics = {f"{node}/local_position/{name}": in_body for name, in_body in _VELOCITIES.items()}
    return {topic: in_body for topic, in_body in topics.items() if bag.stream(topic, *TWISTS)}


def states(bag: TimedBag, node: str, differenced: bool) -> list[StateSource]:
    """Return the readings of the autopilot's estimate.

    Args:
        bag: The bag.
        node: The namespace of MAVROS, such as `/uav1/mavros`.
        differenced: Whether the velocity is to come from the position even if there is one.
    """
    poses = [topic for name in ESTIMATES if bag.stream(topic := f"{node}/{name}", *POSES)]
    if not poses:
        return []
    fullest, twists = max(poses, key=lambda topic: len(bag.time(topic))), velocities(bag, node)
    if differenced or not twists:
        return bag.states(fullest, None)
    pairs = [(twist if twist in poses else fullest, twist, in_body) for twist, in_body in twists.items()]
    return [source for pair in pairs for source in bag.states(*pair)]


def obeys(bag: TimedBag, node: str) -> Stream | None:
    """Return the `m × 1` reports of whether the autopilot flies by the setpoints that it is sent, if there are any."""
    # Until it has heard the autopilot, MAVROS gives no mode or only its number.
    meanings = np.array([text in _OBEYING if text and "CMODE" not in text else np.nan for text in bag.bag.texts], float)
    mode = bag.stream(f"{node}/state", ["mode"])
    return mode.map(lambda numbers: meanings[numbers.astype(int)]) if mode and len(meanings) else None


def context(bag: TimedBag, node: str) -> Sources:
    """Return the throttles, and all else but the state, under a node's namespace."""
    texts, mode = list(bag.bag.texts), bag.stream(f"{node}/state", ["mode"])
    modes = mode.named_changes(texts.__getitem__) if mode and texts else []
    names = [event.name for event in modes]
    ardupilot = True if any(map(_ARDUCOPTER.fullmatch, names)) else False if any(map(_PX4.fullmatch, names)) else None
    targets, setpoints, outputs = (_throttles(bag, node, fields) for fields in (_TARGETS, SETPOINTS, _OUTPUTS))
    attitudes = (bag.stream(f"{node}/{name}", ORIENTATION) for name in (*_TARGETS, *SETPOINTS))
    target = next(filter(None, attitudes), None)
    armed, landed = bag.stream(f"{node}/state", ["armed"]), bag.stream(f"{node}/extended_state", ["landed_state"])
    flags = [armed and armed.map(lambda values: 1 - values), landed and landed.map(lambda v: 1.0 * (v == _ON_GROUND))]
    return Sources(
        (),
        throttles(
            [ThrustSource(*each) for each in targets],
            [sent(*each, obeys(bag, node)) for each in setpoints],
            [ThrustSource(*each) for each in outputs],
            ardupilot,
            {},
        ),
        accelerometer=next(filter(None, (bag.stream(f"{node}/{name}", ACCELERATION) for name in _IMUS)), None),
        commanded_axis=target and target.map(body_z),
        voltage=bag.stream(f"{node}/battery", ["voltage"]),
        grounded=[flag for flag in flags if flag],
        modes=modes,
    )


def _throttles(bag: TimedBag, node: str, fields: dict[str, str]) -> list[tuple[str, Stream]]:
    found = []
    for name, field in fields.items():
        if stream := bag.stream(topic := f"{node}/{name}", [field]):
            if mask := bag.stream(topic, ["type_mask"]):
                stream.values[mask.values.astype(int) & IGNORE_THRUST > 0] = np.nan
            found += bag.on_either_clock(topic, stream)
    return found

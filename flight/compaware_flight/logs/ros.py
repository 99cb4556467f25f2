"""Flights in ROS bags: which topics belong to which vehicle, be they of px4_msgs, of MAVROS, or named in the config."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

from compaware_flight.logs import mavros, px4
from compaware_flight.logs.bags import ARRIVAL, Bag, absolute, read_topics
from compaware_flight.logs.config import LogConfig, ThrustModel
from compaware_flight.logs.csv import modelled_thrust, thrust_columns
from compaware_flight.logs.salvage import Channel
from compaware_flight.logs.setpoints import sent
from compaware_flight.logs.sources import Progress, Sources, StateSource, ThrustSource
from compaware_flight.logs.timeline import Stream
from compaware_flight.logs.topics import ACCELERATION, FIELDS, TWISTS, TimedBag, lacks
from compaware_flight.logs.vehicles import choose_vehicle
from compaware_flight.state import Array

_UORB_FIELDS = px4.FIELDS | {px4.MOTORS: px4.MOTOR_FIELDS}
# From PX4 1.14 on, /fmu/in/NAME is sent to the autopilot; before that, /fmu/NAME/in.
_SENT = re.compile(r"/in(/|$)|(visual|mocap)_?odometry", re.IGNORECASE)


@dataclass
class _VehicleTopics:
    """The topics under one vehicle's namespace.

    Attributes:
        estimates: Those that hold its autopilot's estimate, the most trusted first.
        has_thrust: Whether any holds a thrust.
        node: The namespace of its MAVROS.
        reported: For each uORB message that PX4 publishes, its topic.
        received: Likewise for those that PX4 is sent.
    """

    estimates: list[str] = field(default_factory=list)
    has_thrust: bool = False
    node: str | None = None
    reported: dict[str, str] = field(default_factory=dict)
    received: dict[str, str] = field(default_factory=dict)


def read_bag(path: Path, config: LogConfig, mass: float, progress: Progress) -> list[Sources]:
    """Return one vehicle's sources, by their stamps and then by their times of arrival.

    Args:
        path: A file, or the folder of a ROS 2 bag.
        config: Its `vehicle`, `topics`, `velocity` and `thrust` are used.
        mass: Nominal mass in kg.
        progress: Is given the messages read and their total.

    Raises:
        InputError: If it lacks the state or the thrust, or holds several vehicles; the message lists what it has.
    """
    given = config.topics.model_dump(include={"pose", "odometry", "velocity", "imu"}, exclude_none=True)
    named = {key: absolute(topic) for key, topic in given.items()}
    commands = list(map(absolute, thrust_columns(config.thrust))) * (config.thrust.columns != ThrustModel().columns)

    def fields(channel: Channel) -> list[str]:
        topic = absolute(channel.topic)
        own = [name.removeprefix(f"{topic}/") for name in commands if name.startswith(f"{topic}/")]
        if uorb := _UORB_FIELDS.get(_uorb_name(channel.type)):
            return ["timestamp", *uorb, *own]
        return [*FIELDS, *mavros.FIELDS, *own] * bool(own or topic in named.values() or mavros.TOPIC.fullmatch(topic))

    bag = read_topics(path, fields, config.topics.definitions, progress)
    pose = named.get("pose") or named.get("odometry")
    vehicle = _choose(_vehicles(bag), config, pose, [*named.values(), *commands], bool(commands), path)
    if not (leading := pose or max(vehicle.estimates, key=lambda topic: len(bag.topics[topic][ARRIVAL]), default="")):
        raise lacks(bag, path, "no state from MAVROS or px4_msgs; name its topic in log.topics.odometry")
    readings = []
    # Positions alone cannot show that their stamps run at the wrong pace.
    for stamped in (True,) if config.velocity == "from_position" else (True, False):
        timed = TimedBag(bag, path, leading, stamped)
        families = _families(timed, vehicle, config, named)
        thrusts = _named_thrust(timed, config.thrust, commands, mass) or [t for each in families for t in each.thrusts]
        if not any(each.states for each in families):
            raise lacks(bag, path, f"no attitude to go with {leading}; name a whole pose in log.topics.odometry")
        if not thrusts:
            raise lacks(bag, path, "no thrust from MAVROS or px4_msgs; name a topic and field in log.thrust.columns")
        imu = timed.required(named["imu"], ACCELERATION) if "imu" in named else None
        grounded = [flag for each in families for flag in each.grounded]
        notes = bag.notes + ["The stamps do not fit the motion, so the times of arrival are used."] * (not stamped)
        readings += [
            replace(each, accelerometer=imu or each.accelerometer, notes=notes, thrusts=thrusts, grounded=grounded)
            for each in families
        ]
    return readings


def _vehicles(bag: Bag) -> dict[str, _VehicleTopics]:
    """Group the topics by namespace, less its `/fmu` or `/mavros`. The vehicle without one is called `/`."""
    vehicles = defaultdict[str, _VehicleTopics](_VehicleTopics)
    # One type has several topics, such as the ground truth's. The one that is named after it has the shortest name.
    for topic in sorted(bag.topics, key=len):
        if (uorb := _uorb_name(bag.types[topic])) in _UORB_FIELDS:
            vehicle = vehicles[re.sub(r"/fmu/.*|(/in|/out)?/[^/]*$", "", topic, count=1) or "/"]
            (vehicle.received if _SENT.search(topic) else vehicle.reported).setdefault(uorb, topic)
            vehicle.has_thrust |= uorb in px4.THRUST_TOPICS
            if uorb in (px4.POSITION, px4.ODOMETRY) and vehicle.reported.get(uorb) == topic:
                vehicle.estimates.append(topic)
        elif (match := mavros.TOPIC.fullmatch(topic)) and match[2] in (*mavros.ESTIMATES, *mavros.THRUSTS):
            vehicle = vehicles[match[1].removesuffix("/mavros") or "/"]
            vehicle.node = match[1] if vehicle.node is None or match[2] in mavros.ESTIMATES else vehicle.node
            vehicle.has_thrust |= match[2] in mavros.THRUSTS
            vehicle.estimates += [topic] * (match[2] in mavros.ESTIMATES)
    return vehicles


def _choose(
    vehicles: dict[str, _VehicleTopics], config: LogConfig, pose: str | None, named: list[str], thrust: bool, path: Path
) -> _VehicleTopics:
    """Return the vehicle that `log.vehicle` names, or else the one whose name is in a named topic, or the only one."""
    names = [name for name, vehicle in vehicles.items() if pose or vehicle.estimates]
    if config.vehicle is None:
        for topic in [pose, *named] if pose else named:
            inside = [
                name for name in names if re.search(f"{re.escape(name)}/" if name != "/" else "^/(mavros|fmu)/", topic)
            ]
            if inside:
                return vehicles[max(inside, key=len)]
        if pose and thrust and len(names) > 1:
            return _VehicleTopics()  # nothing more is needed
        # A namespace with a state alone may be a tracker's, and could not be replayed anyway.
        names = [name for name in names if thrust or vehicles[name].has_thrust] or names
    wanted = re.sub("(^|/)(mavros|fmu)/?$", "/", config.vehicle) if isinstance(config.vehicle, str) else config.vehicle
    return vehicles[choose_vehicle(names, wanted, path)] if names else _VehicleTopics()


def _families(bag: TimedBag, vehicle: _VehicleTopics, config: LogConfig, named: dict[str, str]) -> list[Sources]:
    """Return the sources of px4_msgs and those of MAVROS, which have different worlds, or first the named ones."""
    differenced, own = config.velocity == "from_position", not ("pose" in named or "odometry" in named)
    reported, received = _uorb(bag, vehicle.reported), _uorb(bag, vehicle.received)
    thrusts = [
        ThrustSource(*each) if topics is reported else sent(*each, px4.obeys(reported))
        for topics, names in ((reported, vehicle.reported), (received, vehicle.received))
        for source in px4.thrusts(topics)
        for each in bag.on_either_clock(names[source.name], source.stream)
    ]
    setpoints = {name: data for name, data in received.items() if name.endswith("_setpoint")}
    of_px4 = replace(px4.context(setpoints | reported), thrusts=thrusts)
    of_mavros = Sources((), ()) if vehicle.node is None else mavros.context(bag, vehicle.node)
    if own:
        of_px4 = replace(of_px4, states=px4.states(reported, bag.path, differenced))
        if vehicle.node is not None and "velocity" in named and not differenced:
            pose = max(
                vehicle.estimates, key=lambda topic: (topic.startswith(f"{vehicle.node}/"), len(bag.time(topic)))
            )
            of_mavros = replace(of_mavros, states=_named_states(bag, vehicle, config, named | {"pose": pose}))
        elif vehicle.node is not None:
            of_mavros = replace(of_mavros, states=mavros.states(bag, vehicle.node, differenced))
        return [of_px4, of_mavros]
    pose = named.get("pose") or named["odometry"]
    if (uorb := _uorb_name(bag.bag.types.get(pose, ""))) in (px4.POSITION, px4.ODOMETRY):
        others = {name: data for name, data in reported.items() if name not in (px4.POSITION, px4.ODOMETRY)}
        states = px4.states(others | _uorb(bag, {uorb: pose}), bag.path, differenced)
        return [replace(of_px4, states=[replace(each, name=pose) for each in states]), of_mavros]
    beside = of_mavros if vehicle.node is not None else replace(of_px4, thrusts=(), commanded_axis=None, breaks=())
    return [replace(beside, states=_named_states(bag, vehicle, config, named)), of_px4]


def _named_states(
    bag: TimedBag, vehicle: _VehicleTopics, config: LogConfig, named: dict[str, str]
) -> list[StateSource]:
    pose = named.get("pose") or named["odometry"]
    odometry, known = named.get("odometry", pose), {} if vehicle.node is None else mavros.velocities(bag, vehicle.node)
    if config.velocity == "from_position":
        return bag.states(pose, None)
    if twist := named.get("velocity"):
        return bag.states(pose, twist, known.get(twist, config.velocity == "body"), "log.velocity")
    if ("odometry" in named and "pose" in named) or bag.stream(odometry, TWISTS[1]):
        return bag.states(pose, odometry, config.topics.odometry_twist == "body", "log.topics.odometry_twist")
    return [each for twist in known for each in bag.states(pose, twist, known[twist])] or bag.states(pose, None)


def _named_thrust(bag: TimedBag, model: ThrustModel, commands: list[str], mass: float) -> list[ThrustSource]:
    """Return the thrust from the fields that the config names, at the times of the first, if it names any."""
    if not commands:
        return []
    topics = [max((t for t in bag.bag.topics if name.startswith(f"{t}/")), key=len, default=name) for name in commands]
    streams = [bag.required(t, [name.removeprefix(f"{t}/")]) for t, name in zip(topics, commands, strict=True)]
    time = streams[0].time
    columns = {name: each.fresh(time)[:, 0] for name, each in zip(thrust_columns(model), streams, strict=True)}
    source, label = modelled_thrust("", time, columns, model, mass), ", ".join(commands)
    return [
        replace(source, name=name.replace(topics[0], label, 1), stream=stream, ignored=_ignored(bag, topics[0], stream))
        for name, stream in bag.on_either_clock(topics[0], source.stream)
    ]


def _ignored(bag: TimedBag, topic: str, stream: Stream) -> Stream | None:
    """Return when the autopilot ignores a named topic, if that is one of those that it is sent."""
    for vehicle in _vehicles(bag.bag).values():
        if topic in vehicle.received.values():
            return sent(topic, stream, px4.obeys(_uorb(bag, vehicle.reported))).ignored
        if topic in [f"{vehicle.node}/{name}" for name in mavros.SETPOINTS]:
            return sent(topic, stream, mavros.obeys(bag, str(vehicle.node))).ignored
    return None


def _uorb(bag: TimedBag, topics: dict[str, str]) -> dict[str, dict[str, Array]]:
    return {name: bag.bag.topics[topic] | {"timestamp": 1e6 * bag.time(topic)} for name, topic in topics.items()}


def _uorb_name(kind: str) -> str:
    """Return `vehicle_attitude` for `px4_msgs/msg/VehicleAttitude`, and nothing for a type of another package."""
    package, _, name = kind.partition("/msg/")
    words = re.sub("(?<!^)(?=[A-Z])", "_", re.sub(r"V\d+$", "", name)).lower()
    return words if package in ("px4_msgs", "px4_msgs_old") else ""

"""What the flight loop knows of the vehicle at one tick."""

from dataclasses import dataclass
from enum import Enum

from compaware_flight.state import State


class Mode(Enum):
    """The autopilot's modes, as far as they matter to us."""

    EXTERNAL = "external"
    """It follows our setpoints: OFFBOARD or GUIDED."""
    LAND = "land"
    OTHER = "other"


class Release(Enum):
    """Why we no longer command the vehicle."""

    TAKEOVER = "takeover"
    FAILSAFE = "failsafe"
    LINK_LOST = "link lost"
    REBOOT = "reboot"
    DISARMED = "disarmed"
    LANDING = "landing"
    """We asked the autopilot to land."""
    MOTORS_STOPPED = "motors stopped"
    """By a kill switch, an emergency stop or flight termination."""
    WITHDRAWN = "withdrawn"
    """We stopped the setpoints, for the autopilot's failsafe to act."""


@dataclass(frozen=True)
class Shift:
    """How far the estimator's jumps have moved its frame from that of the flight, as of the last jump.

    Attributes:
        jumps: How many there have been. When this grows, take no difference between this state and an earlier one.
        position: In m.
        velocity: In m/s.
        yaw: In rad.
    """

    jumps: int = 0
    position: float = 0.0
    velocity: float = 0.0
    yaw: float = 0.0


@dataclass(frozen=True)
class Telemetry:
    """The newest reports. Times are on the link's clock, in s; the age of what has never come is infinite.

    Attributes:
        time: When this was taken.
        state: Position, velocity and attitude; the same object until a new position arrives. Its own time ticks with
            the autopilot's clock, so use `state_age` for its age.
        state_age: Time since the older of position and attitude was measured.
        mocap_age: Time since the last good motion capture pose, or None without motion capture.
        mocap_stale: Whether that is past its timeout.
        armed: Whether the motors are armed.
        in_air: False only while the autopilot freshly reports that it is on the ground. It turns true with the
            throttle, a moment before the vehicle lifts.
        mode: The kind of flight mode.
        mode_name: The autopilot's own name for it.
        failsafe: Whether the autopilot reports a failsafe.
        battery: Charge left, from 0 to 1, if known.
        estimator_ok: Whether the autopilot trusts its attitude, velocity and position.
        can_arm: Whether the autopilot's own arming checks pass.
        released: Why we no longer command the vehicle. Once set, it stays set.
        motors_stopped: Whether a kill switch or the like holds the motors, or has since we armed.
        receiver: Whether the autopilot hears a pilot's transmitter or joystick.
        shift: The jumps of the estimate since the first setpoint. They have been taken out of `state`.
        mocap_error: Distance of the autopilot's own estimate from the last good pose, in m; zero without one.
        silence: Time since the autopilot's last message.
    """

    time: float
    state: State | None
    state_age: float
    mocap_age: float | None
    mocap_stale: bool
    armed: bool
    in_air: bool
    mode: Mode
    mode_name: str
    failsafe: bool
    battery: float | None
    estimator_ok: bool
    can_arm: bool
    released: Release | None
    motors_stopped: bool = False
    receiver: bool = True
    shift: Shift = Shift()
    mocap_error: float = 0.0
    silence: float = 0.0

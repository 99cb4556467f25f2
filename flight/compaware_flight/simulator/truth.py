"""What really happened in a simulation, for tests. No controller sees it."""

from dataclasses import dataclass

from compaware_flight.state import Array


@dataclass(frozen=True)
class Truth:
    """The simulated vehicle now.

    Attributes:
        position: `3`, in m; zero at rest on the starting point.
        velocity: `3`, in m/s.
        attitude: `4`, a unit quaternion.
        armed: Whether the motors are armed.
        mode_name: The autopilot's name for its mode.
        airborne: Whether it is off the ground.
        impact_speed: The fastest descent at which it has met the ground, in m/s.
        disarmed_in_air: Whether a command has ever disarmed it off the ground.
        setpoints: How many it has received.
        longest_setpoint_gap: The longest time between two of them while armed, in s.
        arm_commands: How many commands to arm it has received.
        throttle: What the autopilot gives the motors, or would if they were not stopped, from 0 to 1.
        hover_throttle: The throttle that would hold it up.
        pose_age: The time since the autopilot last fused a pose, in s.
    """

    position: Array
    velocity: Array
    attitude: Array
    armed: bool
    mode_name: str
    airborne: bool
    impact_speed: float
    disarmed_in_air: bool
    setpoints: int
    longest_setpoint_gap: float
    arm_commands: int
    throttle: float
    hover_throttle: float
    pose_age: float

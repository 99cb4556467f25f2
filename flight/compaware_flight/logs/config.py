"""How to read a recorded flight."""

from pathlib import Path
from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from compaware_flight.files.section import Section


class Columns(Section):
    """What a CSV file calls each quantity."""

    t: str = "t"
    px: str = "px"
    py: str = "py"
    pz: str = "pz"
    vx: str = "vx"
    vy: str = "vy"
    vz: str = "vz"
    qw: str = "qw"
    qx: str = "qx"
    qy: str = "qy"
    qz: str = "qz"
    roll: str = "roll"
    pitch: str = "pitch"
    yaw: str = "yaw"
    ax: str = "ax"
    ay: str = "ay"
    az: str = "az"
    voltage: str = "voltage"
    vehicle: str = "vehicle"


class Topics(Section):
    """Which topics of a ROS bag to read. Those of MAVROS and px4_msgs are found without being named."""

    odometry: str | None = None
    """An `Odometry`: the pose and the velocity."""
    odometry_twist: Literal["body", "world"] = "body"
    """The frame of its velocity. ROS specifies `body`, but some estimators publish `world`."""
    pose: str | None = None
    """A `PoseStamped`, `PoseWithCovarianceStamped` or `TransformStamped`, in place of the odometry's pose."""
    velocity: str | None = None
    """A `TwistStamped` or `TwistWithCovarianceStamped` in the frame that `log.velocity` gives."""
    imu: str | None = None
    """An `Imu`, for the accelerometer."""
    definitions: Path | None = None
    """A folder with the `.msg` files of your packages, for a ROS 2 bag that does not carry them."""


class ThrustModel(Section):
    """Thrust from a CSV file's columns c: gain · Σ (volts · (c − zero) / (full − zero)) ^ exponent."""

    columns: tuple[str, ...] = Field(default=("thrust",), min_length=1)
    """One column of collective thrust, or one for each motor. In a bag, a topic and a field: `/command/thrust.z`."""
    zero: float = 0.0
    """The value of a column at no thrust."""
    full: float = 1.0
    """The value of a column that counts as 1; negative where thrust is logged along a z axis that points down."""
    voltage: str | None = None
    """A column of battery voltage, in V, to multiply by."""
    exponent: PositiveFloat = 1.0
    """2 for rotor speeds and PWM."""
    gain: PositiveFloat = 1.0
    """Scales the sum to `unit`."""
    unit: Literal["newtons", "acceleration", "throttle"] = "newtons"
    """`newtons`, an `acceleration` in m/s², or a `throttle`: a share of full thrust."""

    @model_validator(mode="after")
    def _has_a_range(self) -> "ThrustModel":
        if self.full == self.zero:
            raise ValueError("full and zero must differ")
        return self


class LogConfig(Section):
    """Which part of a log to use, and, from `columns` on, what a table or a bag holds."""

    start: NonNegativeFloat = 0.0
    """Skip this much of the log, in s from its first sample."""
    end: PositiveFloat | None = None
    """Stop here, in s from the first sample."""
    airborne: Literal["detect", "all"] = "detect"
    """Whether to `detect` the airborne samples, or take `all`."""
    hover_throttle: PositiveFloat | None = None
    """The share of full thrust that holds the weight. By default it is fitted to the first steady flight."""
    vehicle: str | int | None = None
    """Which vehicle to read: its namespace in a bag, its system number in a `.tlog`, or its name in a table."""
    physics: Literal["refuse", "warn"] = "refuse"
    """Whether to `refuse` a log that contradicts physics, or `warn`."""
    columns: Columns = Columns()
    """The file's name for each of ours."""
    time_unit: Literal["s", "ms", "us", "ns"] = "s"
    """`s`, `ms`, `us` or `ns`."""
    length_unit: Literal["m", "cm", "mm"] = "m"
    """`m`, `cm` or `mm`, for positions and velocities."""
    frame: Literal["z_up", "ned"] = "z_up"
    """`z_up` with the body forward-left-up, or `ned`, north-east-down, with the body forward-right-down."""
    attitude: Literal["quaternion", "radians", "degrees"] = "quaternion"
    """Body to world: a `quaternion`, or roll, pitch and yaw in `radians` or `degrees`."""
    velocity: Literal["world", "body", "from_position"] = "world"
    """In the `world` or `body` frame, or `from_position`: the slope of the last positions."""
    thrust: ThrustModel = ThrustModel()
    """How thrust follows from the columns."""
    topics: Topics = Topics()
    """The topics of a ROS bag."""

    @model_validator(mode="after")
    def _ends_after_its_start(self) -> "LogConfig":
        if self.end is not None and self.end <= self.start:
            raise ValueError("end must be after start")
        return self

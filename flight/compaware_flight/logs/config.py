"""How to read a recorded flight."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from compaware_flight.section import Section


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


class ThrustModel(Section):
    """Thrust from a CSV file's columns c: gain · Σ (volts · (c − zero) / (full − zero)) ^ exponent."""

    columns: tuple[str, ...] = Field(default=("thrust",), min_length=1)
    """One column of collective thrust, or one for each motor."""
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
    """N, m/s² (multiplied by the mass), or a share of full thrust (see `hover_throttle`)."""

    @model_validator(mode="after")
    def _has_a_range(self) -> "ThrustModel":
        if self.full == self.zero:
            raise ValueError("full and zero must differ")
        return self


class LogConfig(Section):
    """Which part of a log to use, and, from `columns` on, what a CSV file holds."""

    start: NonNegativeFloat = 0.0
    """Skip this much of the log, in s from its first sample."""
    end: PositiveFloat | None = None
    """Stop here, in s from the first sample."""
    airborne: Literal["detect", "all"] = "detect"
    """Find the airborne parts, or take every sample as airborne."""
    hover_throttle: PositiveFloat | None = None
    """The share of full thrust that holds the weight. By default it is fitted to the first 2 s in the air."""
    columns: Columns = Columns()
    """The file's name for each of ours."""
    time_unit: Literal["s", "ms", "us", "ns"] = "s"
    """The unit of the time column."""
    length_unit: Literal["m", "cm", "mm"] = "m"
    """The unit of positions and, per second, of velocities."""
    frame: Literal["z_up", "ned"] = "z_up"
    """World z up with the body forward-left-up, or north-east-down with the body forward-right-down."""
    attitude: Literal["quaternion", "radians", "degrees"] = "quaternion"
    """Body to world: the columns qw, qx, qy, qz, or roll, pitch, yaw in that unit."""
    velocity: Literal["world", "body", "from_position"] = "world"
    """The frame of the velocity columns, or backward differences of position where there are none."""
    thrust: ThrustModel = ThrustModel()
    """How thrust follows from the columns."""

    @model_validator(mode="after")
    def _ends_after_its_start(self) -> "LogConfig":
        if self.end is not None and self.end <= self.start:
            raise ValueError("end must be after start")
        return self

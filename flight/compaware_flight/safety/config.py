"""The limits that the supervisor holds a flight to."""

from pydantic import Field, model_validator

from compaware_flight.files.section import Section


class SafetyConfig(Section):
    """Limits on what is commanded, and the conditions that end a flight."""

    radius: float = Field(default=3.0, gt=0)
    """Geofence: the furthest horizontal distance from the take-off point, in m."""

    ceiling: float = Field(default=2.5, gt=0)
    """Geofence: the greatest height above the take-off point, in m."""

    floor: float = 0.2
    """Geofence: the least height above the take-off point while tracking, in m."""

    lookahead: float = Field(default=0.4, ge=0)
    """The fence also applies to where the present velocity leads in this time, in s."""

    max_error: float = Field(default=1.5, gt=0)
    """The vehicle lands when it is this far from its reference, in m."""

    max_tilt: float = Field(default=30.0, gt=0, le=60)
    """The most tilt commanded, in degrees."""

    upset_tilt: float = Field(default=60.0, gt=0, le=90)
    """The vehicle lands when its measured tilt passes this, in degrees."""

    min_throttle: float = Field(default=0.1, ge=0, lt=1)
    """The least throttle commanded in the air, from 0 to 1."""

    max_throttle: float = Field(default=0.9, gt=0, le=1)
    """The most throttle commanded, from 0 to 1."""

    attitude_slew: float = Field(default=180.0, gt=0)
    """How fast the commanded attitude may turn, in degrees a second."""

    throttle_slew: float = Field(default=2.0, gt=0)
    """How fast the commanded throttle may change, in full ranges a second."""

    telemetry_timeout: float = Field(default=0.5, gt=0)
    """The vehicle lands when its position or attitude is this old, in s."""

    min_battery: float = Field(default=0.2, ge=0, lt=1)
    """The vehicle lands, or does not arm, below this share of a full battery."""

    max_position_jump: float = Field(default=0.5, ge=0)
    """The vehicle lands once jumps have moved the autopilot's position this far, in m. Less is taken out."""

    max_velocity_jump: float = Field(default=0.5, ge=0)
    """The same for its velocity, in m/s."""

    max_yaw_jump: float = Field(default=30.0, ge=0, le=60)
    """The same for its heading, in degrees."""

    max_mocap_error: float = Field(default=0.75, gt=0)
    """The vehicle lands when the autopilot's position is this far from the motion capture pose, in m."""

    @model_validator(mode="after")
    def _ordered(self) -> "SafetyConfig":
        for low, high in (("floor", "ceiling"), ("max_tilt", "upset_tilt"), ("min_throttle", "max_throttle")):
            if getattr(self, low) >= getattr(self, high):
                raise ValueError(f"{low} must be less than {high}")
        return self

"""Settings of the link."""

from pydantic import Field

from compaware_flight.section import Section


class LinkConfig(Section):
    """How to talk to the autopilot."""

    rate: float = Field(default=50.0, ge=10, le=250)
    """Rate at which position and attitude are requested, in Hz."""
    system: int = Field(default=1, ge=1, le=255)
    """Our MAVLink system id. ArduCopter's SYSID_MYGCS must equal it."""
    component: int = Field(default=191, ge=2, le=255)
    """Our MAVLink component id. It is never 1, the autopilot's own, whose arm commands PX4 drops."""
    target_system: int | None = Field(default=None, ge=1, le=255)
    """System id of the vehicle. By default the only one heard."""
    heartbeat_timeout: float = Field(default=5.0, gt=0)
    """How long to wait for the first heartbeat, in s."""
    ready_timeout: float = Field(default=20.0, ge=0)
    """How long the checks wait for the estimator to start, in s."""
    command_timeout: float = Field(default=5.0, gt=0)
    """How long a command is retried, in s."""
    accelerometer: bool = True
    """Whether to request the accelerometer. The checks give it up, with a warning, on a link too slow for it."""
    accelerometer_rate: float | None = Field(default=None, ge=10, le=250)
    """Rate at which it is requested, in Hz; by default `rate`. Readings between two states are averaged."""

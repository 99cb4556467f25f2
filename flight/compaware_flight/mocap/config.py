"""Settings of motion capture."""

from typing import Annotated, Literal

from pydantic import Field, model_validator

from compaware_flight.files.section import Section

Source = Literal["simulator", "vicon", "optitrack", "qualisys", "vrpn", "nokov", "motionanalysis", "mock"]


class MocapConfig(Section):
    """Where poses come from, and which are believed."""

    source: Source | None = None
    """The system to read. Without one the autopilot must find its position by itself."""
    host: str | None = None
    """Name or IP address of its server; for a simulator started on its own, the mocap address it printed."""
    body: str | None = None
    """Name of the vehicle's rigid body. By default the only one in view."""
    options: dict[str, str] = Field(default_factory=dict)
    """Further settings for the `motioncapture` package, such as `interface_ip`."""
    up: Literal["z", "y"] = "z"
    """Whether `z` or `y` of the system's right-handed frame points up."""
    rate: float = Field(default=30.0, ge=10, le=50)
    """How often poses go to the autopilot, in Hz."""
    timeout: float = Field(default=0.3, gt=0)
    """Age past which the last good pose is stale, in s."""
    jump: float = Field(default=0.25, gt=0)
    """Distance from where the vehicle should be at which a pose is refused, in m. An occlusion up to doubles it."""
    connect_timeout: float = Field(default=10.0, gt=0)
    """How long the server may take to answer, in s."""
    origin: tuple[Annotated[float, Field(ge=-90, le=90)], Annotated[float, Field(ge=-180, le=180)], float] = (
        51.4779,
        0.0,
        0.0,
    )
    """Latitude and longitude in degrees and altitude in m of the room. ArduCopter needs some place; any will do."""

    @model_validator(mode="after")
    def _needs_host(self) -> "MocapConfig":
        if self.source not in (None, "simulator", "mock") and not self.host:
            raise ValueError(f"source {self.source} needs mocap.host, the address of its server")
        return self

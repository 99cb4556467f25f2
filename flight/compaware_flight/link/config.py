"""Settings of the link."""

from pydantic import Field, model_validator

from compaware_flight.files.section import Section


class LinkConfig(Section):
    """How to talk to the autopilot."""

    rate: float = Field(default=50.0, ge=10, le=250)
    """How often position and attitude are requested, in Hz."""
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
    """How often it is requested, in Hz; by default `rate`. Readings between two states are averaged."""
    require_pilot: bool = True
    """Whether a flight needs a live RC receiver, and lands when it is lost. A firmware's own simulator needs none."""
    filtered_route: bool = False
    """Whether your router keeps our poses from the other vehicles that are heard."""
    battery_cells: int | None = Field(default=None, ge=1, le=24)
    """Cells in series. By default the autopilot's own setting, or else a guess from the voltage."""
    cell_voltages: tuple[float, float] = (3.5, 4.2)
    """Of an empty and of a full cell at rest, in V. The default suits LiPo; for Li-ion try [3.1, 4.2]."""

    @model_validator(mode="after")
    def _ordered(self) -> "LinkConfig":
        if not 0 < self.cell_voltages[0] < self.cell_voltages[1]:
            raise ValueError("cell_voltages must be positive, with the empty cell's first")
        return self

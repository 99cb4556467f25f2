"""Settings of the simulated vehicle, its surroundings and its faults."""

from typing import Literal

from pydantic import Field, field_validator

from compaware_flight.files.section import Section

Vector = tuple[float, float, float]


class VehicleConfig(Section):
    """The airframe. Its size and inertia follow from its mass; at 1.5 kg it is a 450 mm quadrotor."""

    mass: float | None = Field(default=None, ge=0.01, le=100)
    """Without the payload, in kg. By default the flight's nominal mass."""
    thrust_to_weight: float = Field(default=2.5, gt=1, le=10)
    """Full thrust on a fresh battery over the weight without the payload."""
    thrust_curvature: float = Field(default=0.15, ge=0, le=1)
    """The thrust-map error c: force goes as (1 - c)·throttle + c·throttle²."""
    motor_lag: float = Field(default=0.03, ge=0.004, le=0.06)
    """Time constant of each rotor, in s."""
    rotor_drag: float = Field(default=0.25, ge=0, le=5)
    """Deceleration in the rotors' plane for each m/s of airspeed, in 1/s."""
    body_drag: float = Field(default=0.02, ge=0, le=1)
    """Deceleration over the airspeed squared, in 1/m."""


class PayloadConfig(Section):
    """A part-filled bottle under the frame. The controller is not told of it."""

    mass: float | None = Field(default=None, ge=0, le=100)
    """In kg. By default a sixth of the airframe's."""
    slosh: float = Field(default=0.5, ge=0, le=0.9)
    """Share of that mass which swings as a pendulum."""
    frequency: float = Field(default=1.5, ge=0.5, le=5)
    """Of the swing, in Hz. The default is that of 4 cm of water in a bottle 20 cm long."""
    damping: float = Field(default=0.05, ge=0, le=1)
    """Damping ratio of the swing."""
    offset: Vector = (0.13, 0.09, -0.3)
    """Where it is mounted in the body frame, in arm lengths."""


class WindConfig(Section):
    """The air's velocity: a steady part, gusts in time and a fixed pattern in space."""

    velocity: Vector = (0.5, 0.3, 0.0)
    """The steady part, world frame, in m/s."""
    gust: float = Field(default=0.2, ge=0, le=20)
    """Standard deviation of each horizontal component's gusts, in m/s; vertical ones are half as strong."""
    gust_time: float = Field(default=2.0, ge=0.1)
    """Correlation time of the gusts, in s."""
    field: float = Field(default=0.0, ge=0, le=30)
    """Peak speed of a grid of eddies that stand still, in m/s."""
    wavelength: float = Field(default=4.0, gt=0)
    """Distance over which the eddies repeat, in m."""


class BatteryConfig(Section):
    """A four-cell lithium pack. Thrust goes as the square of its voltage."""

    charge: float = Field(default=1.0, gt=0, le=1)
    """At the start, from 0 to 1."""
    endurance: float = Field(default=600.0, gt=0)
    """How long a full pack hovers the airframe without its payload, in s."""
    sag: float = Field(default=0.2, ge=0, le=0.5)
    """Drop of each cell under that load, in V."""


class SensorConfig(Section):
    """Errors of the estimate that the autopilot reports. Noise is white, given as a standard deviation an axis."""

    position_noise: float = Field(default=0.002, ge=0)
    """In m."""
    velocity_noise: float = Field(default=0.005, ge=0)
    """In m/s."""
    velocity_drift: float = Field(default=0.0, ge=0)
    """A further error of the velocity that is not white but lasts about 2 s, in m/s."""
    attitude_noise: float = Field(default=0.002, ge=0, le=0.1)
    """In rad."""
    latency: float = Field(default=0.012, ge=0, le=0.5)
    """How much older a report is than its time stamp, in s."""
    position_drift: float = Field(default=0.0, ge=0)
    """A further error of the position that lasts about 10 s, in m."""
    accelerometer: bool = True
    """Whether the autopilot can stream its accelerometer."""
    vibration: float = Field(default=0.3, ge=0, le=20)
    """What the rotors add to each accelerometer reading in a hover, in m/s². It grows with the thrust."""
    accelerometer_bias: float = Field(default=0.05, ge=0, le=5)
    """Standard deviation of each axis's constant offset, in m/s²."""
    accelerometer_delay: float = Field(default=0.012, ge=0, le=0.5)
    """How much older a reading is than its time stamp, in s."""


class TimedFault(Section):
    """A fault that happens once."""

    at: float = Field(ge=0)
    """Time after lift-off, in s."""


class Outage(TimedFault):
    """A fault that lasts."""

    duration: float | None = Field(default=None, gt=0)
    """In s. By default it never ends."""


class Takeover(TimedFault):
    """The pilot takes the vehicle, holds it where it is, and later lands it without another change of mode."""

    mode: Literal["position", "return"] = "position"
    """A position hold, or a return to launch."""
    duration: float = Field(default=40.0, gt=0)
    """How long it is held, in s."""


class EstimatorJump(TimedFault):
    """The estimate steps, while the vehicle does not."""

    position: Vector = (0.0, 0.0, 0.0)
    """World frame, in m."""
    velocity: Vector = (0.0, 0.0, 0.0)
    """World frame, in m/s."""
    yaw: float = Field(default=0.0, ge=-180, le=180)
    """In degrees."""
    announced: bool = False
    """Whether PX4 counts it as a reset in ODOMETRY."""


class FaultConfig(Section):
    """What goes wrong. Those without a time act from power-on, and those of packets in both directions."""

    packet_loss: float = Field(default=0.0, ge=0, le=1)
    """Share of packets lost."""
    delay: float = Field(default=0.0, ge=0, le=5)
    """Delay of every packet, in s."""
    reordering: float = Field(default=0.0, ge=0, le=1)
    """Share of packets held back by up to 60 ms, so that later ones overtake them."""
    garbage: float = Field(default=0.0, ge=0, le=1)
    """Share of packets that follow a burst of random bytes."""
    other_system: bool = False
    """Whether a ground station, a gimbal and their reports share the link."""
    other_vehicle: bool = False
    """Whether a second autopilot, system 2, is heard on the same route."""
    no_receiver: bool = False
    """Whether the pilot's transmitter is off."""
    arming_delay: float = Field(default=0.0, ge=0)
    """How long the autopilot refuses to arm after it is first asked, in s."""
    link_cut: Outage | None = None
    """No packet passes."""
    uplink_cut: Outage | None = None
    """No packet reaches the autopilot."""
    telemetry_stall: Outage | None = None
    """Position and attitude stop while all else goes on."""
    mocap_dropout: Outage | None = None
    """The cameras lose the vehicle."""
    mocap_freeze: Outage | None = None
    """The cameras repeat their last pose."""
    mocap_jump: Outage | None = None
    """The cameras put the vehicle 1 m from where it is."""
    takeover: Takeover | None = None
    """The pilot changes the mode."""
    reboot: TimedFault | None = None
    """The autopilot restarts, which stops the motors."""
    payload_drop: TimedFault | None = None
    """The bottle comes off."""
    kill_switch: Outage | None = None
    """PX4's kill switch, or ArduCopter's emergency stop, is engaged."""
    kill_switch_on_ground: Outage | None = None
    """The same, but with `at` counted from arming."""
    estimator_jump: EstimatorJump | None = None
    """The estimate steps."""
    estimator_failure: Outage | None = None
    """The autopilot calls its position invalid."""
    land_refused: Outage | None = None
    """The autopilot refuses to enter its landing mode."""
    radio_loss: Outage | None = None
    """The autopilot stops hearing the pilot's transmitter."""


class SimulatorConfig(Section):
    """The embedded simulator."""

    lockstep: bool = True
    """Whether time waits for the controller, which is fast and repeatable. Otherwise it runs in real time."""
    firmware: Literal["px4", "arducopter"] = "px4"
    """The autopilot to imitate: `px4` or `arducopter`."""
    px4_version: Literal["1.14", "1.15", "1.16"] = "1.16"
    """Before 1.16, PX4 has no CURRENT_MODE and refuses to land without a valid position."""
    parameters: dict[str, float | None] = Field(default_factory=dict)
    """Changes to the autopilot's parameters, which start out right. `null` removes one."""
    vehicle: VehicleConfig = VehicleConfig()
    """The airframe."""
    payload: PayloadConfig = PayloadConfig()
    """The bottle."""
    wind: WindConfig = WindConfig()
    """The air."""
    battery: BatteryConfig = BatteryConfig()
    """The battery."""
    sensors: SensorConfig = SensorConfig()
    """The estimate's errors."""
    faults: FaultConfig = FaultConfig()
    """What goes wrong."""

    @field_validator("px4_version", mode="before")
    @classmethod
    def _as_text(cls, version: object) -> object:
        return str(version) if isinstance(version, float) else version  # YAML reads 1.15 as a number

"""Settings of the simulated vehicle, its surroundings and its faults."""

from typing import Literal

from pydantic import Field

from compaware_flight.section import Section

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
    accelerometer: bool = True
    """Whether the autopilot can stream its accelerometer."""
    vibration: float = Field(default=0.3, ge=0, le=20)
    """What the rotors add to each accelerometer reading in a hover, in m/s². It grows with the thrust."""
    accelerometer_bias: float = Field(default=0.05, ge=0, le=5)
    """Standard deviation of each axis's constant offset, in m/s²."""
    accelerometer_delay: float = Field(default=0.012, ge=0, le=0.5)
    """How much older a reading is than its time stamp, in s."""


class Event(Section):
    """A fault that happens once."""

    at: float = Field(ge=0)
    """Time after lift-off, in s."""


class Outage(Event):
    """A fault that lasts."""

    duration: float | None = Field(default=None, gt=0)
    """In s. By default it never ends."""


class FaultConfig(Section):
    """What goes wrong. The first five act from power-on, the first four in both directions."""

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
    takeover: Event | None = None
    """The pilot switches to a position hold."""
    reboot: Event | None = None
    """The autopilot restarts, which stops the motors."""
    payload_drop: Event | None = None
    """The bottle comes off."""


class SimulatorConfig(Section):
    """The embedded simulator."""

    lockstep: bool = True
    """Whether time waits for the controller, which is fast and repeatable. Otherwise it runs in real time."""
    firmware: Literal["px4", "arducopter"] = "px4"
    """The autopilot to imitate."""
    parameters: dict[str, float | None] = Field(default_factory=dict)
    """Changes to the autopilot's parameters, which start out right for us. A null removes the parameter."""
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

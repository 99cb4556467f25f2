"""The interface of an autopilot."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from compaware_flight.link.findings import Rule, Switch, pilot_rule
from compaware_flight.link.telemetry import Mode
from compaware_flight.link.wire import Message, mavlink
from compaware_flight.state import Vector


class Autopilot(ABC):
    """One firmware's use of MAVLink. It holds no state.

    Attributes:
        name: For people.
        mav_autopilot: The `autopilot` field of its heartbeat.
        mode_stream: Id of the message that reports its mode quickly.
        estimator_stream: Id of the message whose `flags` report its estimator's health.
        accelerometer_stream: Id of the message that carries its accelerometer.
        healthy_flags: Those of them that are all set when attitude, velocity and position can be flown on.
        timeout_parameter: Holds how long it follows an old setpoint, in s.
        timeout_is_failsafe: Whether it then starts a failsafe, which our next setpoint would cancel.
        needs_origin: Whether it must be told where on Earth it is before it flies on motion capture.
        watches_system_id: Whether its failsafe takes any heartbeat with our system id as a sign of our life.
        arms_only_on_setpoints: Whether its arming checks fail in the external mode until setpoints flow.
        arming_hint: Where to look when it refuses to arm.
        switches: Those that its pilot needs.
        reset_streams: Ids of the messages that count its estimator's resets.
        motor_streams: Ids of the messages that are needed only to see that its motors were stopped.
        link_parameters: Names of the parameters that the methods below are given, as far as they could be read.
        hover_parameter: Holds its own idea of the hover throttle.
        least_throttle_parameters: Hold throttles that a vehicle must hover above for the autopilot to land it.
        counts_battery: Whether its battery percentage starts at 100 whatever the voltage.
        in_air_means_spooled: Whether it leaves the landed state as soon as its motors follow the throttle.
        simulator_uid: The `uid` in the AUTOPILOT_VERSION of its software-in-the-loop (SITL) build.
        simulator_parameter: A parameter that only that build has.
    """

    name: str
    mav_autopilot: int
    mode_stream: int
    estimator_stream: int
    accelerometer_stream: int
    healthy_flags: int = (
        mavlink.ESTIMATOR_ATTITUDE
        | mavlink.ESTIMATOR_VELOCITY_HORIZ
        | mavlink.ESTIMATOR_VELOCITY_VERT
        | mavlink.ESTIMATOR_POS_HORIZ_REL
    )
    timeout_parameter: str
    timeout_is_failsafe: bool
    needs_origin: bool
    watches_system_id: bool
    arms_only_on_setpoints: bool
    arming_hint: str
    switches: tuple[Switch, ...] = ()
    reset_streams: tuple[int, ...] = ()
    motor_streams: tuple[int, ...] = ()
    link_parameters: tuple[str, ...] = ()
    hover_parameter: str = ""
    least_throttle_parameters: tuple[str, ...] = ()
    counts_battery: bool = False
    in_air_means_spooled: bool = False
    simulator_uid: int | None = None
    simulator_parameter: str = ""

    def timeout_rule(self) -> Rule:
        """Return the rule for `timeout_parameter`: long enough to ride out a lost packet, too short to fly away."""
        longest = 1.0 if self.timeout_is_failsafe else 0.5
        return Rule(
            "loss timeout",
            self.timeout_parameter,
            "the last setpoint stays in force this many seconds after a lost link",
            f"set {self.timeout_parameter} " + ("between 0.3 and 1" if self.timeout_is_failsafe else "to 0.3"),
            good=lambda seconds: 0.299 <= seconds <= longest,
            tolerable=lambda seconds: 0.2 <= seconds <= 2,
        )

    @staticmethod
    def radio_timeout_rule(parameter: str) -> Rule:
        """Return the rule for how long a silent transmitter still counts as heard. The defaults are 0.5 and 1 s."""
        problem = "the transmitter can be dead for this many seconds unseen"
        return pilot_rule("radio loss", parameter, problem, f"set {parameter} to 1", good=lambda seconds: seconds <= 2)

    def motor_outputs(self, parameters: Mapping[str, float]) -> tuple[list[int], float]:
        """Return the channels of SERVO_OUTPUT_RAW to watch for stopped motors, and their value at rest in µs."""
        return [], 0.0

    def battery_cells(self, parameters: Mapping[str, float]) -> int | None:
        """Return the number of cells in series, if its parameters tell."""
        return None

    def heartbeat_timeout(self, parameters: Mapping[str, float]) -> float | None:
        """Return the time in s after our last heartbeat at which it starts a failsafe, or None if it never does."""
        return None

    def failsafe_spares(self, mode_name: str, parameters: Mapping[str, float]) -> bool:
        """Return whether that failsafe leaves a vehicle in this mode.

        Args:
            mode_name: As `read_mode` gives it.
            parameters: Those of `link_parameters` that could be read, by name.
        """
        return True

    def takes_body_rates(self, version: str) -> bool:
        """Return whether this release, such as "4.6.2", is known to feed body rates forward beside an attitude."""
        return False

    def encode_body_rates(self, attitude: Sequence[float], rates: Vector) -> Vector:
        """Return the rate fields of SET_ATTITUDE_TARGET, `3`, that make the autopilot feed these rates forward.

        Args:
            attitude: `4`, the setpoint's quaternion, from FRD to NED.
            rates: `3`, FRD, in rad/s.
        """
        return rates

    @abstractmethod
    def read_mode(self, custom_mode: int) -> tuple[Mode, str]:
        """Return the kind and name of any reported mode."""

    @abstractmethod
    def select_mode(self, mode: Mode) -> tuple[int, ...]:
        """Return the parameters of MAV_CMD_DO_SET_MODE that select `Mode.EXTERNAL` or `Mode.LAND`."""

    @abstractmethod
    def read_parameter(self, message: Message) -> float:
        """Return the number in a PARAM_VALUE."""

    @abstractmethod
    def rules(self, system: int, version: str = "unknown") -> list[Rule]:
        """Return what its parameters should be for a companion with this system id."""

    @abstractmethod
    def mocap_rules(self) -> list[Rule]:
        """Return what they should be to fuse motion capture."""

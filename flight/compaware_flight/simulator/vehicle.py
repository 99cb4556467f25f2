"""The whole simulated vehicle: packets in, packets out."""

import math
import random

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.link.wire import Decoder, Message, mavlink
from compaware_flight.simulator.airframe import Airframe
from compaware_flight.simulator.config import SimulatorConfig
from compaware_flight.simulator.faults import Bystanders, FaultyChannel, Schedule
from compaware_flight.simulator.firmware import FIRMWARES, OLDER_PX4, Server
from compaware_flight.simulator.model import STEP
from compaware_flight.simulator.sensors import Cameras, SimulatedAccelerometer, SimulatedEstimator
from compaware_flight.simulator.truth import Truth

_SLOW_STEPS = 5  # steps between runs of everything but physics and attitude
_LIFT_OFF = 0.05  # m of height from which faults are timed
_REBOOT_TIME = 3.0  # s, as PX4 takes in SITL


class Vehicle:
    """An airframe, its autopilot, its link and the cameras that watch it.

    Args:
        config: What to simulate.
        mass: The nominal mass in kg, which is the airframe's unless the config says otherwise.
        seed: Fixes every random draw. Each part has its own generator, so a link fault changes no gust.
        mocap: Whether the autopilot depends on motion capture.

    Raises:
        InputError: The config names a parameter that the firmware lacks, or a mocap fault without mocap.
    """

    def __init__(self, config: SimulatorConfig, mass: float, seed: int, mocap: bool) -> None:
        def noise(part: str) -> random.Random:
            return random.Random(f"{part} {seed}")

        faults = config.faults
        if not mocap and (faults.mocap_dropout or faults.mocap_freeze or faults.mocap_jump):
            raise InputError("a mocap fault needs motion capture: set mocap.source to simulator")
        older = OLDER_PX4.get(config.px4_version) if config.firmware == "px4" else None
        self._kind = older or FIRMWARES[config.firmware]
        self._schedule = Schedule(faults)
        self._airframe = Airframe(config, mass, noise("wind"))
        self._parameters = self._resolve_parameters(config, mocap)
        self._estimator = SimulatedEstimator(config.sensors, self._airframe, noise("sensors"), mocap)
        self._accelerometer = SimulatedAccelerometer(config.sensors, self._airframe, noise("accelerometer"))
        self._cameras = Cameras(self._airframe, self._schedule, noise("cameras"))
        self._uplink = FaultyChannel(self._schedule, (faults.link_cut, faults.uplink_cut), noise("uplink"))
        self._downlink = FaultyChannel(self._schedule, (faults.link_cut,), noise("downlink"))
        self._bystanders = Bystanders(faults.other_system, faults.other_vehicle)
        self._decoder = Decoder()
        self._steps = self._setpoints = self._arm_commands = 0
        self.time = self._longest_gap = 0.0
        self._last_setpoint = math.inf
        self._disarmed_in_air = False
        self._boot(delay=0.0)

    def exchange(self, packets: list[bytes], until: float) -> list[bytes]:
        """Deliver packets to the vehicle, run the simulation, and return the packets that have come back.

        Args:
            packets: MAVLink bytes, which are sent at the present `time` and pass through the link's faults.
            until: The simulated time to run to, in s. Only whole steps are taken, so it may stop a little short.
        """
        for packet in packets:
            self._uplink.put(packet, self.time)
        while self.time + STEP <= until + 1e-9:
            self._step()
        return self._downlink.take(self.time)

    def photograph(self) -> bytes:
        """Return the motion capture frame for now."""
        return self._cameras.frame(self.time)

    def truth(self) -> Truth:
        """Return what is really going on."""
        airframe, firmware = self._airframe, self._server.firmware
        return Truth(
            position=np.array(airframe.pose[:3]),
            velocity=np.array(airframe.twist[:3]),
            attitude=np.array(airframe.pose[3:]),
            armed=firmware.armed,
            mode_name=firmware.mode,
            airborne=not airframe.touching,
            impact_speed=airframe.impact_speed,
            disarmed_in_air=self._disarmed_in_air,
            setpoints=self._setpoints,
            longest_setpoint_gap=self._longest_gap,
            arm_commands=self._arm_commands,
            throttle=firmware.throttle * firmware.armed,
            hover_throttle=airframe.hover_throttle,
            pose_age=self.time - self._estimator.fused,
        )

    def _resolve_parameters(self, config: SimulatorConfig, mocap: bool) -> dict[str, float]:
        changes = {name.upper(): value for name, value in config.parameters.items()}
        if unknown := changes.keys() - self._kind.defaults.keys():
            raise InputError(
                f"simulator.parameters: the simulated {config.firmware} has no {', '.join(sorted(unknown))}; "
                f"it has {', '.join(self._kind.defaults)}"
            )
        kind = self._kind
        values = {**kind.defaults, **(kind.for_mocap if mocap else {}), **kind.for_airframe(self._airframe), **changes}
        return {name: value for name, value in values.items() if value is not None}

    def _boot(self, delay: float) -> None:
        self._estimator.fused = -math.inf
        firmware = self._kind(self._parameters, self._airframe, self._estimator, self._accelerometer, self.time + delay)
        firmware.receiver = not self._schedule.faults.no_receiver
        firmware.arming_delay = self._schedule.faults.arming_delay
        self._server = Server(firmware, self._parameters, lambda frame: self._downlink.put(frame, self.time))

    def _step(self) -> None:
        firmware, packets = self._server.firmware, self._uplink.take(self.time)
        running = self.time >= firmware.booted
        if running and packets:
            for message in self._decoder.feed(b"".join(packets)):
                self._deliver(message)
        self._airframe.step(firmware.signals())
        self._estimator.record()
        self._accelerometer.record()
        self._steps += 1
        self.time = self._steps * STEP
        if running:
            firmware.now = self.time
            self._server.stream()
        if self._steps % _SLOW_STEPS == 0:
            self._airframe.update_surroundings(_SLOW_STEPS)
            firmware.supervise()
            self._inject_faults()

    def _deliver(self, message: Message) -> None:
        firmware, kind = self._server.firmware, message.get_type()
        was_armed = firmware.armed
        self._server.receive(message)
        if kind == "SET_ATTITUDE_TARGET":
            firmware.steer()
            self._setpoints += 1
            self._longest_gap = max(self._longest_gap, self.time - self._last_setpoint)
            self._last_setpoint = self.time if was_armed else math.inf
        elif kind == "COMMAND_LONG" and message.command == mavlink.MAV_CMD_COMPONENT_ARM_DISARM:
            self._arm_commands += message.param1 == 1
            self._disarmed_in_air |= was_armed and not firmware.armed and not self._airframe.touching

    def _inject_faults(self) -> None:
        schedule, faults, firmware, now = self._schedule, self._schedule.faults, self._server.firmware, self.time
        if firmware.armed:
            schedule.armed = min(schedule.armed, now)
        if self._airframe.pose[2] > _LIFT_OFF:
            schedule.lift_off = min(schedule.lift_off, now)
        self._server.stalled = schedule.lasts(faults.telemetry_stall, now)
        self._estimator.failed = schedule.lasts(faults.estimator_failure, now)
        firmware.refuses_landing = schedule.lasts(faults.land_refused, now)
        firmware.receiver = not (faults.no_receiver or schedule.lasts(faults.radio_loss, now))
        on_ground = schedule.lasts(faults.kill_switch_on_ground, now, schedule.armed)
        firmware.set_kill_switch(on_ground or schedule.lasts(faults.kill_switch, now))
        if faults.takeover and schedule.strikes("takeover", now):
            firmware.pilot_switch(faults.takeover)
        if faults.estimator_jump and schedule.strikes("estimator_jump", now):
            self._estimator.jump(faults.estimator_jump)
        if schedule.strikes("payload_drop", now):
            self._airframe.drop_payload()
        if schedule.strikes("reboot", now):
            self._boot(_REBOOT_TIME)
        if self._steps % (5 * _SLOW_STEPS) == 0:
            for packet in self._bystanders.chatter():
                self._downlink.put(packet, now)

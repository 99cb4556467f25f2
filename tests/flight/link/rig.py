"""A link to the lockstep simulator, and just enough of a pilot to get it into the air."""

from contextlib import contextmanager

import numpy as np

from compaware_flight import geometry
from compaware_flight.link import Command, Link, LinkConfig, Progress, Severity, preflight
from compaware_flight.link.wire import Decoder
from compaware_flight.mocap import MocapConfig, open_mocap
from compaware_flight.simulator import SimulatorConfig, simulate
from compaware_flight.state import GRAVITY, Setpoint

FIRMWARES = ["px4", "arducopter"]
IDLE = Setpoint(geometry.IDENTITY, 0.0)
STILL_AIR = {"velocity": (0, 0, 0), "gust": 0}
TICK = 0.02


class Rig:
    def __init__(self, link, truth, records):
        self.link, self.truth, self.records = link, truth, records
        self.telemetry = link.poll()
        self.throttle = 0.0
        self._integral = np.zeros(3)

    def tick(self, setpoint=None):
        if setpoint is not None:
            self.link.send(setpoint)
        self.link.wait_until(self.link.clock.now() + TICK)
        self.telemetry = self.link.poll()
        return self.telemetry

    def hold(self, seconds, setpoint=None):
        return [self.tick(setpoint) for _ in range(round(seconds / TICK))]

    def command(self, command, setpoint=IDLE):
        request = self.link.request(command)
        for _ in range(1000):
            if request.progress is not Progress.PENDING:
                break
            self.tick(setpoint)
        return request

    def problems(self):
        return [finding for finding in preflight(self.link) if finding.severity is not Severity.OK]

    def arm(self):
        assert all(finding.severity is not Severity.DANGER for finding in self.problems())
        self.hold(0.2, IDLE)
        for command in (Command.EXTERNAL, Command.ARM):
            request = self.command(command)
            assert request.progress is Progress.CONFIRMED, request.reason

    def hover(self, seconds, target=(0, 0, 2)):
        """Fly a PID towards a point, sending setpoints whatever happens."""
        history = []
        for _ in range(round(seconds / TICK)):
            state = self.telemetry.state
            error = np.clip(target - state.position, -0.7, 0.7)
            self._integral += TICK * error * self.telemetry.in_air
            push = 5 * error - 3.5 * state.velocity + 2.5 * self._integral + (0, 0, GRAVITY)
            self.throttle = 0.5 * np.linalg.norm(push) / GRAVITY
            history.append(self.tick(Setpoint(geometry.from_thrust_direction(push, 0.0), self.throttle)))
        return history

    def take_off(self, seconds=4.0):
        """Arm, and hover until that long after lift-off."""
        self.arm()
        for _ in range(500):
            if self.truth().position[2] > 0.05:
                return self.hover(seconds)
            self.hover(TICK)
        raise AssertionError("the vehicle did not lift off")

    def messages(self, kind=None, ours=True):
        """Return from the log what we have sent, or what the others have."""
        messages = Decoder().feed(b"".join(record[8:] for record in self.records))
        return [m for m in messages if (m.get_srcComponent() == 191) == ours and kind in (None, m.get_type())]


@contextmanager
def rig(firmware="px4", *, mocap=False, link=None, seed=0, mass=1.5, **simulator):
    records = []
    with (
        simulate(SimulatorConfig(firmware=firmware, **simulator), mass=mass, seed=seed, mocap=mocap) as simulation,
        open_mocap(MocapConfig(source="simulator" if mocap else None), simulation.mocap_address) as feed,
        Link.connect(
            simulation.address, simulation.clock, LinkConfig(**link or {}), mocap=feed, tlog=records.append
        ) as connection,
    ):
        yield Rig(connection, simulation.truth, records)

"""The checks before a flight. They change no parameter, no mode and nothing that outlasts a reboot."""

import math
from dataclasses import replace

import numpy as np

from compaware_flight.files.wording import count
from compaware_flight.geometry import conjugate, multiply
from compaware_flight.link.bandwidth import measure_latency, measure_streams
from compaware_flight.link.findings import Finding, Severity, grade, graded
from compaware_flight.link.link import Link
from compaware_flight.link.telemetry import Mode, Telemetry

_MOCAP_TOLERANCE = 0.1  # m between the estimate and the pose


def preflight(link: Link) -> list[Finding]:
    """Check that the vehicle is safe to fly from this computer.

    This waits up to `link.config.ready_timeout` for the autopilot to start, then measures the link for a second.

    Args:
        link: An open link to a vehicle on the ground.

    Returns:
        Every finding, the good ones too.
    """
    rules = link.autopilot.rules(link.config.system) + (link.autopilot.mocap_rules() if link.mocap else [])
    parameters = link.read_parameters(rule.parameter for rule in rules)
    parameters |= link.read_parameters(r.renamed for r in rules if r.renamed and r.parameter not in parameters)
    link.wait_until(link.clock.now() + link.config.ready_timeout, lambda: _is_ready(link))
    streams, waiver = measure_streams(link), _pilot_waiver(link)
    rules = [replace(rule, tolerable=None) if rule.for_pilot and waiver else rule for rule in rules]
    findings = [*(rule.judge(parameters) for rule in rules), *streams, measure_latency(link)]
    telemetry = link.poll()
    if link.autopilot.watches_system_id and link.port.namesakes:
        message = f"components {sorted(link.port.namesakes)} share our system id; their heartbeats would hide our loss"
        findings.append(Finding(Severity.WARNING, "loss action", message, "move link.system to an id of its own"))
    if link.mocap:
        findings.append(_mocap(link, telemetry))
    findings += [_receiver(telemetry, waiver), _kill_switch(link, telemetry)]
    return [*findings, _estimator(telemetry), _battery(link), _arming(link, telemetry)]


def _is_ready(link: Link) -> bool:
    telemetry = link.poll()
    # Between two flights the estimate has drifted without poses, and takes a moment to come back.
    located = telemetry.estimator_ok and telemetry.state is not None and telemetry.mocap_error < _MOCAP_TOLERANCE
    settled = telemetry.can_arm or _verdict_is_pending(link, telemetry)
    return telemetry.armed or telemetry.motors_stopped or link.misdirects_poses or (settled and located)


def _verdict_is_pending(link: Link, telemetry: Telemetry) -> bool:
    """PX4 is back in OFFBOARD after a flight, where its checks fail for as long as no setpoints flow."""
    return link.autopilot.arms_only_on_setpoints and telemetry.mode is Mode.EXTERNAL


def _pilot_waiver(link: Link) -> str | None:
    """Return why the flight needs no pilot, if it needs none."""
    if not link.config.require_pilot:
        return "link.require_pilot is false"
    simulated, name = link.monitor.simulated, link.autopilot.simulator_parameter
    if name and not link.monitor.receiver:  # Asking a real vehicle for it takes seconds, so only when it matters.
        simulated = bool(link.read_parameters([name]))
    return "this is the firmware's own simulator" if simulated else None


def _receiver(telemetry: Telemetry, waiver: str | None) -> Finding:
    if telemetry.receiver:
        return Finding(Severity.OK, "receiver", "the autopilot hears the pilot")
    message = "the autopilot hears no transmitter, so nobody can take over"
    if waiver:
        return Finding(Severity.WARNING, "receiver", f"{message}; allowed, as {waiver}", "switch the transmitter on")
    fix = "switch the transmitter on; to fly without a pilot, set link.require_pilot to false"
    return Finding(Severity.DANGER, "receiver", message, fix)


def _kill_switch(link: Link, telemetry: Telemetry) -> Finding:
    if telemetry.motors_stopped:
        return Finding(Severity.DANGER, "kill switch", "it is engaged", "release it, or reboot after a termination")
    if link.autopilot.motor_streams and not link.monitor.motors.channels:
        message = "no motor was found on outputs 1 to 16, so an emergency stop may go unseen"
        return Finding(Severity.WARNING, "kill switch", message, "check the outputs' functions")
    return Finding(Severity.OK, "kill switch", "a stop of the motors would be seen")


def _mocap(link: Link, telemetry: Telemetry) -> Finding:
    assert link.mocap is not None
    pose, state = link.mocap.pose, telemetry.state
    if link.misdirects_poses:
        message = f"vehicles {sorted(link.port.neighbours)} share the route, and would take our poses for their own"
        fix = "give the vehicle a link of its own, or filter the poses in the router and set link.filtered_route"
        return Finding(Severity.DANGER, "mocap", message, fix)
    if pose is None or telemetry.mocap_stale:
        fix = "check mocap.host and mocap.body, and that the cameras see every marker"
        return Finding(Severity.DANGER, "mocap", f"no usable pose: {link.mocap.trouble}", fix)
    if state is None:
        return Finding(Severity.DANGER, "mocap", "poses arrive but give no estimate", "see the mocap fusion findings")
    distance = float(np.linalg.norm(state.position - pose.position))
    angle = math.degrees(2 * math.acos(min(abs(multiply(conjugate(state.attitude), pose.attitude)[0]), 1.0)))
    return graded(
        grade(max(distance / _MOCAP_TOLERANCE, angle / 5), warning=1, danger=3),
        "mocap",
        f"the autopilot's estimate is {distance:.2f} m and {angle:.0f}° from the pose",
        "check mocap.up and the fusion parameters, and define the rigid body level and facing along x",
    )


def _estimator(telemetry: Telemetry) -> Finding:
    if telemetry.estimator_ok and telemetry.state is not None:
        return Finding(Severity.OK, "estimator health", "attitude, velocity and position are valid")
    fix = "give it GPS or motion capture (mocap.source), or more time to start (link.ready_timeout)"
    return Finding(Severity.DANGER, "estimator health", "the autopilot has no valid position", fix)


def _battery(link: Link) -> Finding:
    battery = link.monitor.battery
    if battery.charge is None:
        fix = "set up the autopilot's battery monitor"
        return Finding(Severity.WARNING, "battery", "no charge is reported, so a low battery will go unseen", fix)
    severity, message = grade(1 - battery.charge, warning=0.6, danger=0.85), f"{battery.charge:.0%} left"
    if battery.voltage is None:
        return graded(severity, "battery", message, "charge the battery")
    message += f", at {battery.voltage:.1f} V on {count(battery.cells[0], 'cell')}"
    if severity is Severity.OK and len(battery.cells) > 1:
        message += f"; but a nearly empty pack of {battery.cells[1]} has that voltage too"
        return Finding(Severity.WARNING, "battery", message, "set link.battery_cells")
    return graded(severity, "battery", message, "charge the battery, or correct link.battery_cells and cell_voltages")


def _arming(link: Link, telemetry: Telemetry) -> Finding:
    if telemetry.armed:
        return Finding(Severity.DANGER, "arming", f"already armed in {telemetry.mode_name}", "land and disarm first")
    if telemetry.can_arm:
        return Finding(Severity.OK, "arming", "disarmed, and the autopilot's own checks pass")
    if _verdict_is_pending(link, telemetry):
        return Finding(Severity.OK, "arming", "disarmed; the autopilot's own checks follow once setpoints flow")
    reasons = dict.fromkeys(text for text in link.texts if text.startswith("PreArm"))
    message = "; ".join([f"the autopilot's own checks do not pass in {telemetry.mode_name}", *reasons])
    return Finding(Severity.WARNING, "arming", message, link.autopilot.arming_hint)

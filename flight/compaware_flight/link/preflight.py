"""The checks before a flight. They change no parameter, no mode and nothing that outlasts a reboot."""

import math
from dataclasses import replace

from compaware_flight.files.wording import count
from compaware_flight.link.bandwidth import measure_latency, measure_streams
from compaware_flight.link.findings import Finding, Severity, grade, graded
from compaware_flight.link.link import Link
from compaware_flight.link.telemetry import Mode, Telemetry
from compaware_flight.mocap.feed import angle_between

_MOCAP_TOLERANCE = 0.1  # m between the estimate and the pose; about twice what fusion leaves in SITL


def preflight(link: Link) -> list[Finding]:
    """Check that the vehicle is safe to fly from this computer.

    This waits up to `link.config.ready_timeout` for the autopilot to start, then measures the link for a second.

    Args:
        link: An open link to a vehicle on the ground.

    Returns:
        Every finding, the good ones too.
    """
    general, for_pilot = _judge_parameters(link)
    link.wait_until(link.clock.now() + link.config.ready_timeout, lambda: _is_ready(link))
    streams = measure_streams(link)
    for_pilot += [switch.judge(link.read_parameters, link.monitor.channels) for switch in link.autopilot.switches]
    findings = [*general, *_waive(link, [*for_pilot, _receiver(link.poll())]), *streams, measure_latency(link)]
    telemetry = link.poll()
    if link.autopilot.watches_system_id and link.port.namesakes:
        message = f"components {sorted(link.port.namesakes)} share our system id; their heartbeats would hide our loss"
        findings.append(Finding(Severity.WARNING, "loss action", message, "move link.system to an id of its own"))
    if link.mocap:
        findings.append(_mocap(link, telemetry))
    return [*findings, _kill_switch(link, telemetry), _estimator(telemetry), _battery(link), _arming(link, telemetry)]


def _judge_parameters(link: Link) -> tuple[list[Finding], list[Finding]]:
    """Return the findings that matter to any flight, and those that matter only with a pilot."""
    autopilot, read = link.autopilot, link.read_parameters
    rules = autopilot.rules(link.config.system, link.version) + (autopilot.mocap_rules() if link.mocap else [])
    values = read(rule.parameter for rule in rules)
    values |= read(rule.successor.parameter for rule in rules if rule.successor and rule.parameter not in values)
    general, for_pilot = ([r.judge(values) for r in rules if r.for_pilot is wanted] for wanted in (False, True))
    return general, for_pilot


def _is_ready(link: Link) -> bool:
    telemetry = link.poll()
    # Between two flights the estimate has drifted without poses, and takes a moment to come back.
    located = telemetry.estimator_ok and telemetry.state is not None and telemetry.mocap_error < _MOCAP_TOLERANCE
    settled = telemetry.can_arm or _verdict_is_pending(link, telemetry)
    return telemetry.armed or telemetry.motors_stopped or link.misdirects_poses or (settled and located)


def _verdict_is_pending(link: Link, telemetry: Telemetry) -> bool:
    """PX4 is back in OFFBOARD after a flight, where its checks fail for as long as no setpoints flow."""
    return link.autopilot.arms_only_on_setpoints and telemetry.mode is Mode.EXTERNAL


def _waive(link: Link, findings: list[Finding]) -> list[Finding]:
    """Turn the dangers among the findings on the pilot into warnings, if the flight needs no pilot."""
    if all(finding.severity is not Severity.DANGER for finding in findings):
        return findings  # Asking a real vehicle whether it is a simulator takes seconds.
    marker = link.autopilot.simulator_parameter
    if not link.config.require_pilot:
        reason = "link.require_pilot is false"
    elif link.monitor.simulated or (marker and link.read_parameters([marker])):
        reason = "this is the firmware's own simulator"
    else:
        return findings
    return [
        replace(finding, severity=Severity.WARNING, message=f"{finding.message}; allowed, as {reason}")
        if finding.severity is Severity.DANGER
        else finding
        for finding in findings
    ]


def _receiver(telemetry: Telemetry) -> Finding:
    if telemetry.receiver:
        return Finding(Severity.OK, "receiver", "the autopilot hears the pilot")
    fix = "switch the transmitter on; only link.require_pilot: false lets a vehicle fly without one"
    return Finding(Severity.DANGER, "receiver", "the autopilot hears no transmitter, so nobody can take over", fix)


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
    distance = math.dist(state.position, pose.position)
    angle = math.degrees(angle_between(state.attitude, pose.attitude))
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

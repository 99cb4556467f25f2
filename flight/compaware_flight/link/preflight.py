"""The checks before a flight. They change no parameter, no mode and nothing that outlasts a reboot."""

import math

import numpy as np

from compaware_flight.geometry import conjugate, multiply
from compaware_flight.link.findings import Finding, Severity
from compaware_flight.link.link import Link
from compaware_flight.link.streams import STATE_STREAMS
from compaware_flight.link.telemetry import Mode, Telemetry
from compaware_flight.state import GRAVITY

_MEASURING_TIME = 1.0
_BANDWIDTH_FIX = (
    "use 921600 baud, turn off streams that nothing reads, raise PX4's MAV_n_RATE, or lower link.rate and mission.rate"
)


def preflight(link: Link) -> list[Finding]:
    """Check that the vehicle is safe to fly from this computer.

    This waits up to `link.config.ready_timeout` for the autopilot to start, then measures the link for a second.

    Returns:
        Every finding, the good ones too.
    """
    rules = link.autopilot.rules(link.config.system) + (link.autopilot.mocap_rules() if link.mocap else [])
    parameters = link.read_parameters(rule.parameter for rule in rules)
    parameters |= link.read_parameters(r.renamed for r in rules if r.renamed and r.parameter not in parameters)
    link.wait_until(link.clock.now() + link.config.ready_timeout, lambda: _is_ready(link))
    bandwidth = _streams(link)
    findings = [*(rule.judge(parameters) for rule in rules), *bandwidth, _latency(link)]
    telemetry = link.poll()
    if link.autopilot.watches_system_id and link.port.namesakes:
        message = f"components {sorted(link.port.namesakes)} share our system id; their heartbeats would hide our loss"
        findings.append(Finding(Severity.WARNING, "loss action", message, "move link.system to an id of its own"))
    if link.mocap:
        findings.append(_mocap(link, telemetry))
    return [*findings, _estimator(telemetry), _battery(telemetry), _arming(link, telemetry)]


def _is_ready(link: Link) -> bool:
    telemetry = link.poll()
    settled = telemetry.can_arm or _verdict_is_pending(link, telemetry)
    return telemetry.armed or (settled and telemetry.estimator_ok and telemetry.state is not None)


def _verdict_is_pending(link: Link, telemetry: Telemetry) -> bool:
    """PX4 is back in OFFBOARD after a flight, where its checks fail for as long as no setpoints flow."""
    return link.autopilot.arms_only_on_setpoints and telemetry.mode is Mode.EXTERNAL


def _streams(link: Link) -> list[Finding]:
    """Measure the streams, and give up the accelerometer if it is of no use or crowds out the state."""
    for _ in range(2):  # one hiccup is not a slow link
        start, counts = link.poll().time, link.monitor.counts.copy()
        bandwidth = _bandwidth(link)
        readings = (link.monitor.counts - counts)[link.autopilot.accelerometer_stream]
        accelerometer = _accelerometer(link, readings / (link.clock.now() - start)) if link.config.accelerometer else []
        if all(finding.severity is Severity.OK for finding in bandwidth + accelerometer):
            return bandwidth + accelerometer
    if not accelerometer or (accelerometer[0].severity is Severity.OK and link.poll().state is None):
        return bandwidth + accelerometer
    link.drop_accelerometer()
    if accelerometer[0].severity is Severity.OK:
        accelerometer = [_no_accelerometer("the link is too slow to carry it beside the state", _BANDWIDTH_FIX)]
    return _bandwidth(link) + accelerometer


def _accelerometer(link: Link, rate: float) -> list[Finding]:
    telemetry = link.poll()
    if rate == 0:
        return [_no_accelerometer("the autopilot does not send it", "set link.accelerometer to false")]
    if rate < 0.7 * min(link.config.accelerometer_rate or math.inf, link.config.rate):
        return [_no_accelerometer(f"it arrives at only {rate:.0f} Hz", _BANDWIDTH_FIX)]
    force = telemetry.state.specific_force if telemetry.state and not telemetry.armed else None
    if force is not None and abs(math.hypot(*force) - GRAVITY) > 0.15 * GRAVITY:
        return [_no_accelerometer(f"it reads {math.hypot(*force):.1f} m/s² at rest", "calibrate the accelerometer")]
    return [Finding(Severity.OK, "accelerometer", f"arrives at {rate:.0f} Hz")]


def _no_accelerometer(cause: str, fix: str) -> Finding:
    message = f"{cause}, so disturbances are taken from changes of velocity, which tracks less well"
    return Finding(Severity.WARNING, "accelerometer", message, fix)


def _bandwidth(link: Link) -> list[Finding]:
    start, counts, received = link.poll().time, link.monitor.counts.copy(), link.port.received
    link.wait_until(start + _MEASURING_TIME)
    elapsed = link.poll().time - start
    findings = []
    for name, stream in STATE_STREAMS.items():
        rate, wanted = (link.monitor.counts[stream] - counts[stream]) / elapsed, link.config.rate
        severity = _grade(1 - rate / wanted, warning=0.2, danger=0.6)
        fix = _BANDWIDTH_FIX if rate else "see the estimator's finding: ArduCopter sends no position until it has one"
        findings.append(_finding(severity, "link bandwidth", f"{name} arrives at {rate:.0f} of {wanted:g} Hz", fix))
    if capacity := link.port.transport.capacity:
        load = (link.port.received - received) / elapsed / capacity
        severity = Severity.WARNING if load > 0.8 else Severity.OK
        findings.append(_finding(severity, "link bandwidth", f"the serial line is {load:.0%} full", _BANDWIDTH_FIX))
    return findings


def _latency(link: Link) -> Finding:
    round_trip = link.sync.round_trip
    message = f"clocks are synchronised over a round trip of at most {round_trip * 1000:.0f} ms"
    return _finding(_grade(round_trip, warning=0.08, danger=0.3), "link latency", message, "use a wire, not a radio")


def _mocap(link: Link, telemetry: Telemetry) -> Finding:
    assert link.mocap is not None
    pose, state = link.mocap.pose, telemetry.state
    if pose is None or telemetry.mocap_stale:
        fix = "check mocap.host and mocap.body, and that the cameras see every marker"
        return Finding(Severity.DANGER, "mocap", f"no usable pose: {link.mocap.trouble}", fix)
    if state is None:
        return Finding(Severity.DANGER, "mocap", "poses arrive but give no estimate", "see the mocap fusion findings")
    distance = float(np.linalg.norm(state.position - pose.position))
    angle = math.degrees(2 * math.acos(min(abs(multiply(conjugate(state.attitude), pose.attitude)[0]), 1.0)))
    return _finding(
        _grade(max(distance / 0.1, angle / 5), warning=1, danger=3),
        "mocap",
        f"the autopilot's estimate is {distance:.2f} m and {angle:.0f}° from the pose",
        "check mocap.up and the fusion parameters, and define the rigid body level and facing along x",
    )


def _estimator(telemetry: Telemetry) -> Finding:
    if telemetry.estimator_ok and telemetry.state is not None:
        return Finding(Severity.OK, "estimator health", "attitude, velocity and position are valid")
    fix = "give it GPS or motion capture (mocap.source), or more time to start (link.ready_timeout)"
    return Finding(Severity.DANGER, "estimator health", "the autopilot has no valid position", fix)


def _battery(telemetry: Telemetry) -> Finding:
    if telemetry.battery is None:
        fix = "set up the autopilot's battery monitor"
        return Finding(Severity.WARNING, "battery", "no charge is reported, so a low battery will go unseen", fix)
    severity = _grade(1 - telemetry.battery, warning=0.6, danger=0.85)
    return _finding(severity, "battery", f"{telemetry.battery:.0%} left", "charge the battery")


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


def _grade(badness: float, warning: float, danger: float) -> Severity:
    return Severity.DANGER if badness > danger else Severity.WARNING if badness > warning else Severity.OK


def _finding(severity: Severity, check: str, message: str, fix: str) -> Finding:
    return Finding(severity, check, message, "" if severity is Severity.OK else fix)

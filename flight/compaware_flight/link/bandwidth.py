"""The checks of the link itself: what arrives, and how late."""

import math

from compaware_flight.link.findings import Finding, Severity, grade, graded
from compaware_flight.link.link import Link
from compaware_flight.link.streams import STATE_STREAMS
from compaware_flight.state import GRAVITY

_MEASURING_TIME = 1.0  # s, in which the slowest allowed stream brings ten messages
_BANDWIDTH_FIX = (
    "use 921600 baud, turn off streams that nothing reads, raise PX4's MAV_n_RATE, or lower link.rate and mission.rate"
)


def measure_streams(link: Link) -> list[Finding]:
    """Return the findings on each stream's rate, and give up an accelerometer that is of no use or crowds the link.

    This takes a second, or up to three on a poor link.

    Args:
        link: An open link to a vehicle at rest.
    """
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
        severity = grade(1 - rate / wanted, warning=0.2, danger=0.6)
        fix = _BANDWIDTH_FIX if rate else "see the estimator's finding: ArduCopter sends no position until it has one"
        findings.append(graded(severity, "link bandwidth", f"{name} arrives at {rate:.0f} of {wanted:g} Hz", fix))
    if capacity := link.port.transport.capacity:
        load = (link.port.received - received) / elapsed / capacity
        severity = Severity.WARNING if load > 0.8 else Severity.OK
        findings.append(graded(severity, "link bandwidth", f"the serial line is {load:.0%} full", _BANDWIDTH_FIX))
    return findings


def measure_latency(link: Link) -> Finding:
    """Return the finding on the shortest TIMESYNC round trip: a warning above 80 ms, and a danger above 300 ms."""
    round_trip = link.sync.round_trip
    message = f"clocks are synchronised over a round trip of at most {round_trip * 1000:.0f} ms"
    return graded(grade(round_trip, warning=0.08, danger=0.3), "link latency", message, "use a wire, not a radio")

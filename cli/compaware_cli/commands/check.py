"""`compaware check`."""

from typing import Annotated

from compaware_cli import terminal
from compaware_cli.options import CONNECT, Config, ConfigOption, Overrides, load_settings
from compaware_flight.errors import FlightError

_STYLES = {"ok": "green", "warning": "yellow", "danger": "bold red"}


def check(
    address: Annotated[str, CONNECT],
    config: Config = None,
    overrides: Overrides = None,
    config_option: ConfigOption = None,
) -> None:
    """Check that an autopilot is ready to fly, changing no parameter.

    Prints each finding with its fix, and exits with code 1 on one that would make `fly` refuse. Give the flight's
    CONFIG, so that its motion capture and rates are checked too.
    """
    from compaware_flight.clock import RealClock
    from compaware_flight.files.wording import count
    from compaware_flight.link import Link, Severity, preflight
    from compaware_flight.mocap import open_mocap

    settings = load_settings(config, config_option, overrides)
    with open_mocap(settings.mocap) as feed, Link.connect(address, RealClock(), settings.link, mocap=feed) as link:
        terminal.say(f"{link.autopilot.name} {link.version}, system {link.port.target[0]}, on {address}", "bold")
        findings = preflight(link)
        link.stay_while_needed()  # Someone may have armed it meanwhile.
    for finding in findings:
        severity = finding.severity.value
        terminal.say(f"{severity:8} {finding.check:17} {finding.message}", _STYLES[severity])
        if finding.fix:
            terminal.say(f"{'':26} fix: {finding.fix}")
    dangers = dict.fromkeys(finding.check for finding in findings if finding.severity is Severity.DANGER)
    if dangers:
        raise FlightError(f"not safe to fly: {', '.join(dangers)}")
    warnings = sum(finding.severity is Severity.WARNING for finding in findings)
    terminal.say(f"Ready to fly, with {count(warnings, 'warning')}.", "bold")

"""The results of the preflight checks, and the rules that judge a parameter."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum


class Severity(Enum):
    """How much a finding matters. A flight is refused on a danger."""

    OK = "ok"
    WARNING = "warning"
    DANGER = "danger"


@dataclass(frozen=True)
class Finding:
    """The result of one check.

    Attributes:
        severity: How much it matters.
        check: Its topic, such as "thrust meaning".
        message: What was found.
        fix: What to do about it; empty when all is well.
    """

    severity: Severity
    check: str
    message: str
    fix: str = ""


Test = Callable[[float], bool]


@dataclass(frozen=True)
class Rule:
    """What one autopilot parameter should be.

    Attributes:
        check: The topic of its finding.
        parameter: Its name.
        problem: What happens when it is wrong.
        fix: How to set it right.
        good: Passes the values that need no remark.
        tolerable: Passes the other values that earn only a warning. Without it no value is dangerous.
        if_absent: The fix when the autopilot has no such parameter.
        renamed: Its name in later firmware.
        for_pilot: Whether it only matters with a pilot, so that without one a danger is a warning.
    """

    check: str
    parameter: str
    problem: str
    fix: str
    good: Test
    tolerable: Test | None = None
    if_absent: str = "check the firmware's version and the link"
    renamed: str | None = None
    for_pilot: bool = False

    def judge(self, parameters: Mapping[str, float]) -> Finding:
        """Return the finding on this rule's parameter.

        Args:
            parameters: The values that could be read, by name. If this one is missing, the finding has the worst
                severity that any value could earn.
        """
        name = self.renamed if self.renamed is not None and self.renamed in parameters else self.parameter
        value = parameters.get(name)
        if value is None:
            severity = Severity.WARNING if self.tolerable is None else Severity.DANGER
            return Finding(severity, self.check, f"{self.parameter} could not be read", self.if_absent)
        setting = f"{name} is {value:g}" if value % 1 else f"{name} is {value:.0f}"
        if self.good(value):
            return Finding(Severity.OK, self.check, setting)
        severity = Severity.WARNING if self.tolerable is None or self.tolerable(value) else Severity.DANGER
        return Finding(severity, self.check, f"{setting}: {self.problem}", self.fix.replace(self.parameter, name))


def one_of(*values: float) -> Test:
    """Return a test that passes these values. With none it passes nothing."""
    return lambda value: value in values


def bits(mask: int) -> Test:
    """Return a test that passes a bit field with all of these bits set.

    Args:
        mask: The bits that must be set, as a value and not an index: bit 3 is 8.
    """
    return lambda value: int(value) & mask == mask


def no_bits(mask: int) -> Test:
    """Return a test that passes a bit field with none of these bits set.

    Args:
        mask: The bits that must be clear, as a value and not an index: bit 2 is 4.
    """
    return lambda value: not int(value) & mask


def grade(badness: float, warning: float, danger: float) -> Severity:
    """Return the severity of a measured value.

    Args:
        badness: The value, for which larger is worse.
        warning: Above this it is a warning, in the same unit.
        danger: Above this it is a danger.
    """
    return Severity.DANGER if badness > danger else Severity.WARNING if badness > warning else Severity.OK


def graded(severity: Severity, check: str, message: str, fix: str) -> Finding:
    """Return a finding that carries its fix only if it needs one.

    Args:
        severity: How much it matters.
        check: Its topic, such as "link latency".
        message: What was found.
        fix: What to do about it. It is left out if the severity is `Severity.OK`.
    """
    return Finding(severity, check, message, "" if severity is Severity.OK else fix)

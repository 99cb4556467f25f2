"""The results of the preflight checks, and the rules that judge a parameter."""

from collections.abc import Callable, Iterable, Mapping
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

Reader = Callable[[Iterable[str]], Mapping[str, float]]
"""Returns the values of those of some parameters that the autopilot has, by name."""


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
        successor: The rule for the parameter that replaces it in later firmware.
        for_pilot: Whether it only matters with a pilot, so that without one a danger is a warning.
    """

    check: str
    parameter: str
    problem: str
    fix: str
    good: Test
    tolerable: Test | None = None
    if_absent: str = "check the firmware's version and the link"
    successor: "Rule | None" = None
    for_pilot: bool = False

    def judge(self, parameters: Mapping[str, float]) -> Finding:
        """Return the finding. A parameter that is missing gets the worst severity that any value could earn."""
        if self.successor and self.successor.parameter in parameters:
            return self.successor.judge(parameters)
        value = parameters.get(self.parameter)
        if value is None:
            severity = Severity.WARNING if self.tolerable is None else Severity.DANGER
            return Finding(severity, self.check, f"{self.parameter} could not be read", self.if_absent)
        if self.good(value):
            return Finding(Severity.OK, self.check, _setting(self.parameter, value))
        severity = Severity.WARNING if self.tolerable is None or self.tolerable(value) else Severity.DANGER
        return Finding(severity, self.check, f"{_setting(self.parameter, value)}: {self.problem}", self.fix)


def pilot_rule(check: str, parameter: str, problem: str, fix: str, good: Test, tolerable: Test | None = None) -> Rule:
    """Return a rule that keeps the pilot's transmitter alive. Any value that is not good or tolerable is a danger."""
    return Rule(check, parameter, problem, fix, good, tolerable or one_of(), for_pilot=True)


@dataclass(frozen=True)
class Switch:
    """A switch that the pilot needs, and that any one of several parameters can provide.

    Attributes:
        check: The topic of its finding.
        problem: What the pilot lacks without it.
        fix: How to provide it.
        providers: For each parameter, the test of the values that provide it. The usual parameter comes first.
        channel: Returns the radio channel that a provider's name and value stand for, or 0 if none.
    """

    check: str
    problem: str
    fix: str
    providers: Mapping[str, Test]
    channel: Callable[[str, float], float] = lambda name, value: 0

    def judge(self, read: Reader, channels: int = 0) -> Finding:
        """Return the finding. The others are read only if the first fails, since an unknown name costs seconds.

        Args:
            read: Gives the parameters.
            channels: How many the receiver delivers, or 0 if that is unknown.
        """
        usual, unsent = next(iter(self.providers)), ""
        for names in ([usual], self.providers):
            values = read(names)
            for name, value in values.items():
                if self.providers[name](value):
                    if not 0 < channels < self.channel(name, value):
                        return Finding(Severity.OK, self.check, _setting(name, value))
                    unsent = f"{_setting(name, value)}, but the receiver delivers only {channels} channels"
        found = unsent or (_setting(usual, values[usual]) if usual in values else f"{usual} could not be read")
        return Finding(Severity.DANGER, self.check, f"{found}: {self.problem}", self.fix)


def _setting(name: str, value: float) -> str:
    return f"{name} is {value:g}" if value % 1 else f"{name} is {value:.0f}"


def positive(value: float) -> bool:
    """Pass any value above zero."""
    return value > 0


def one_of(*values: float) -> Test:
    """Return a test that passes these values. With none it passes nothing."""
    return lambda value: value in values


def bits(mask: int) -> Test:
    """Return a test that passes a bit field with all of a mask's bits set."""
    return lambda value: int(value) & mask == mask


def no_bits(mask: int) -> Test:
    """Return a test that passes a bit field with none of a mask's bits set."""
    return lambda value: not int(value) & mask


def grade(badness: float, warning: float, danger: float) -> Severity:
    """Return the severity of a measured value, given the limits above which it is a warning and a danger."""
    return Severity.DANGER if badness > danger else Severity.WARNING if badness > warning else Severity.OK


def graded(severity: Severity, check: str, message: str, fix: str) -> Finding:
    """Return a finding that carries its fix only if it needs one."""
    return Finding(severity, check, message, "" if severity is Severity.OK else fix)

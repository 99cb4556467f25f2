"""`Controller.for_loop`: the user's functions traced once onto a tape of instructions, which compiled code runs."""

from compaware_control.loop.step import ControlLoop, SlowLoopWarning

__all__ = ["ControlLoop", "SlowLoopWarning"]

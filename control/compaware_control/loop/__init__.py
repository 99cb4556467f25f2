"""`Controller.for_loop`: the user's functions traced once onto a tape of instructions, which compiled code runs."""

from compaware_control.loop.conditions import Conditions, Rows
from compaware_control.loop.step import ControlLoop, SlowLoopWarning
from gpytorch_compaware import compiled

compiled.register("tape", "compaware_control.loop.interpreter")

__all__ = ["Conditions", "ControlLoop", "Rows", "SlowLoopWarning"]

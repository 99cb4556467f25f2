"""A safety filter that learns its model's error as it runs.

| A call | Module |
|---|---|
| The last transition measures the error, and a disturbance observer smooths it | `observer` |
| A GP predicts how the error changes from there with the state and the input | `learner`, `forecast` |
| A reset or a glitch is told from a measurement | `jumps` |
| The last prediction is scored, and the bound widened if it fell short | `coverage` |
| What sampling and wrong kinematics do to each barrier is added | `levels` |
| Inputs that have yet to act give the state at which the next one will | `delay` |
| A quadratic program gives the input | `program` |
"""

from compaware_control.online.filter import OnlineSafetyFilter
from compaware_control.online.step import FilterStep, Verdict

__all__ = ["FilterStep", "OnlineSafetyFilter", "Verdict"]
